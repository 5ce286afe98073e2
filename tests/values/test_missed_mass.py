"""Mass that a proposal, a grid or a chain does not reach is loud, and good input is not."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.oracles import assert_near


def bell(x):
    return -jnp.sum(x**2) / 2


def two_modes(apart):
    return lambda x: jnp.logaddexp(bell(x), bell(x - apart))


MEANS = {
    "importance": lambda key, *a, **k: mc.importance(key, *a, 4000, **k).expectation(),
    "rejection": lambda key, *a, **k: mc.rejection(key, *a, 4000, **k).expectation(),
    "casella_robert": lambda key, *a, **k: mc.casella_robert(
        key, lambda x: x, *a, 1000, log_bound=0.6, **k
    ),
}


@pytest.mark.long("importance", "rejection", "casella")
@pytest.mark.parametrize("name", MEANS)
def test_mass_outside_the_support_fails_unless_the_cut_is_declared(key, name):
    with pytest.raises(mc.SamplingError, match=r"UNCOVERED.* at x = -.*support="):
        MEANS[name](key, bell, mc.Exponential(1))
    cut = MEANS[name](key, bell, mc.Exponential(1), support=(0, np.inf))
    assert_near(cut, (2 / np.pi) ** 0.5)


CUTS = {
    "an upper tail": (bell, lambda: mc.Uniform(-8, 1.5)),
    "far from 0": (lambda x: bell((x - 1e3) / 0.01), lambda: mc.Uniform(1e3, 1e3 + 0.05)),
    "one of twenty": (
        lambda p: bell(p["a"]) + bell(p["b"]),
        lambda: mc.Joint({"a": mc.Normal(np.zeros(19), 1), "b": mc.HalfNormal(1)}),
    ),
    "counts": (mc.Poisson(4).log_prob, lambda: mc.Binomial(6, 0.6)),
    "a black box": (mc.black_box(lambda x: -x * x / 2), lambda: mc.Exponential(1)),
}
SILENT = {
    "NaN": (lambda x: 2 * jnp.log(x) - x, lambda: mc.Exponential(0.3)),
    "tails of no account": (bell, lambda: mc.Uniform(-5, 5)),
    "a table": (lambda k: jnp.array([0.0, 1.0, 2.0])[k], lambda: mc.DiscreteUniform(0, 2)),
    "a simplex": (lambda p: p[0] - p[1], lambda: mc.Dirichlet([1, 1, 1])),
    "counts with a sum": (lambda k: -0.1 * k[0], lambda: mc.Multinomial(5, [0.5, 0.5])),
    "a black box that raises": (
        mc.black_box(lambda x: math.log(x) - x),
        lambda: mc.Exponential(0.5),
    ),
}


@pytest.mark.long("counts", "twenty")
@pytest.mark.parametrize("name", CUTS)
def test_other_cuts_fail(key, name):
    found = mc.importance(key, CUTS[name][0], CUTS[name][1](), 4000, throw=False)
    assert found.status == found.log_normalizer.status == mc.Status.UNCOVERED
    assert np.isnan(found.log_normalizer.value)


@pytest.mark.parametrize("name", SILENT)
def test_what_is_no_mass_stays_silent(key, name):
    assert mc.importance(key, SILENT[name][0], SILENT[name][1](), 4000).reliable


def test_a_black_box_is_probed_with_few_calls(key):
    calls = []
    f = mc.black_box(lambda x: calls.append(x) or x)
    with pytest.raises(mc.SamplingError, match="UNCOVERED"):
        mc.expectation(key, f, mc.Normal(), 1000, proposal=mc.Exponential(1))
    assert len(calls) <= 1000 + 64


FAR = {
    "importance": lambda key, f: mc.importance(key, f, mc.Normal(0, 2), 4000),
    "grid": lambda key, f: mc.grid(f, -5 * np.ones(2), 5, 60),
    "bridge": lambda key, f: mc.bridge(key, f, mc.draw(key, mc.Normal(np.zeros(2), 1), 4000)),
    "gibbs": lambda key, f: mc.gibbs(key, f, np.zeros(2), 1000),
}


@pytest.mark.long(*FAR)
@pytest.mark.parametrize("name", FAR)
def test_a_mode_out_of_reach_is_doubted(key, name):
    for apart in (-12.0, 20.0) if name == "importance" else (8.0, -12.0):
        with pytest.warns(mc.ReliabilityWarning, match="far from all the draws"):
            assert FAR[name](key, two_modes(apart)).doubts & mc.Doubt.UNCOVERED
    assert FAR[name](key, two_modes(0.1)).reliable


def test_a_label_that_never_moves_is_doubted_unless_the_data_settle_it(key):
    def run(log_odds):
        def log_density(p):
            return mc.Normal(10.0 * p["z"], 0.5).log_prob(p["x"]) + log_odds * p["z"]

        options = {"support": {"z": (0, 1)}, "updates": {"z": "enumerate"}}
        return mc.gibbs(key, log_density, {"x": 0.0, "z": 0}, 1000, **options)

    with pytest.warns(mc.ReliabilityWarning, match="far from all the draws"):
        run(0.0)
    assert run(-20.0).reliable
    assert mc.gibbs(key, lambda z: 30.0 * z, 1, 1000, support=(0, 1), updates="enumerate").reliable


def test_each_batch_element_has_its_own_verdict(key):
    def run(low):
        return mc.importance(key, bell, mc.Uniform(low, 6), 1000).log_normalizer

    found = jax.jit(jax.vmap(run))(jnp.array([-6.0, 0.0]))
    np.testing.assert_array_equal(found.status, [0, mc.Status.UNCOVERED])
    np.testing.assert_array_equal(np.isnan(found.value), [False, True])


def test_rare_indicators_with_good_weights_are_not_doubted(key):
    def run(key):
        draws = mc.importance(key, bell, mc.StudentT(5, 0, 1.3), 1000)
        return draws.probability(lambda x: jnp.abs(x - jnp.array([0, 1, 2.3])) < 0.1)

    assert np.mean(jax.jit(jax.vmap(run))(jax.random.split(key, 200)).reliable) > 0.98


@pytest.mark.long
def test_many_light_tailed_outputs_are_seldom_doubted(key):
    def run(key):
        return mc.draw(key, mc.Exponential(np.ones(50)), 300).expectation()

    assert np.mean(jax.jit(jax.vmap(run))(jax.random.split(key, 400)).reliable) > 0.98
