"""Integrals whose even points could agree and be wrong, and ordinary ones that must be taken."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc.tracing.versions import enable_x64
from tests.oracles import assert_near


def assert_seldom_wrong(run, key, truth):
    """At most 7% of the runs are reliable and miss. With 5%, 400 runs pass 19 times in 20."""
    runs = jax.jit(jax.vmap(run))(jax.random.split(key, 400))
    low, high = runs.interval()
    assert np.mean(runs.reliable) > 0.98
    assert np.mean(runs.reliable & ((truth < low) | (truth > high))) <= 0.07
    return runs


def stepped(x):
    return jnp.sum(jnp.sin(x)) - 0.5 * (x.ravel()[-1] < 0.24995)


SINE = 1 - np.cos(1)
JUMPS = {
    "streamed": lambda k: mc.expectation(k, stepped, mc.Uniform(), 4096, points="sobol"),
    "held": lambda k: mc.draw(k, mc.Uniform(), 4096, points="sobol").expectation(stepped),
    "latin": lambda k: mc.expectation(k, stepped, mc.Uniform(), 4096, points="latin"),
    "a box": lambda k: mc.integrate(k, stepped, [0, 0], 1, 4096, adapt=False),
}


@pytest.mark.long("streamed", "held")
@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_next_to_the_edge_of_a_stratum(key, name):
    truth = SINE * (1 + (name == "a box")) - 0.5 * 0.24995
    assert np.max(assert_seldom_wrong(JUMPS[name], key, truth).mcse) < 1.5 / 4096


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float64], indirect=True, ids=["f64"])
@pytest.mark.parametrize("n", [2**14, 2**16])
def test_a_pole_that_the_learnt_proposal_follows_only_roughly(key, n):
    def run(key):
        return mc.integrate(key, lambda x: jnp.exp(-x) / jnp.sqrt(x), 0, 1, n)

    assert np.max(assert_seldom_wrong(run, key, np.pi**0.5 * special.erf(1)).mcse) < 1e-4


@pytest.mark.parametrize(
    "f", [lambda x: jnp.exp(x) + 1e-4 / x, lambda x: x**-2.0, lambda x: 1 - 1e-3 / (1 - x) ** 1.5]
)
def test_divergence_on_a_finite_range(key, f):
    with pytest.raises(mc.SamplingError, match="NOT_INTEGRABLE"):
        mc.integrate(key, f, 0, 1, 2**14)


def test_a_box_under_a_singular_covariance(key):
    contrasts = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]]) / 2**0.5
    t = mc.MultivariateStudentT(60, np.zeros(3), contrasts @ contrasts.T)
    found = mc.box_probability(key, t, -3.4 / 2**0.5, 3.4 / 2**0.5, 2**14)
    assert_near(found, stats.studentized_range.cdf(3.4, 3, 60))
    assert found.mcse < 2e-3


@pytest.mark.long
def test_a_singular_box_in_a_tail_has_no_silent_gradient(key):
    def tail(low):
        same = mc.MultivariateNormal(np.zeros(4), np.ones((4, 4)))
        return mc.box_probability(key, same, low + jnp.arange(4) / 10, np.inf, 2**12)

    assert_near(tail(4.0), stats.norm.sf(4.3))
    assert np.isnan(jax.jit(jax.grad(lambda low: tail(low).value))(4.0))


@pytest.mark.parametrize("noise", [np.random.default_rng(0).normal, random.Random(0).gauss])
def test_a_generator_on_the_host_is_refused_even_after_its_fixed_twin(key, noise):
    assert mc.expectation(key, lambda x: (x + 3.0) ** 2, mc.Normal(), 1000).reliable
    for _ in range(2):
        with pytest.raises(TypeError, match="black_box"):
            mc.expectation(key, lambda x: (x + noise(0, 3)) ** 2, mc.Normal(), 1000)
    noisy = mc.black_box(lambda x: (x + noise(0, 3)) ** 2)
    assert_near(mc.expectation(key, noisy, mc.Normal(), 1000), 10)


def on_the_host(function, x):
    like = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(lambda x: np.float32(function(float(x))), like, x).astype(x.dtype)


def called_back(x):
    return on_the_host(lambda x: -x * x / 2, x)


@jax.custom_vjp
def with_a_rule(x):
    return called_back(x)


with_a_rule.defvjp(lambda x: (called_back(x), x), lambda x, g: (-g * on_the_host(float, x),))
CALLBACKS = {
    "custom_vjp": with_a_rule,
    "cond": lambda x: jax.lax.cond(x > 0, called_back, lambda x: -x * x / 2, x),
    "scan": lambda x: jax.lax.scan(lambda c, _: (c + called_back(x) / 2, None), 0 * x, length=2)[0],
}


@pytest.mark.near_jax
@pytest.mark.parametrize("name", CALLBACKS)
def test_a_callback_for_one_point_inside_control_flow(key, name):
    draws = mc.importance(key, CALLBACKS[name], mc.Normal(0, 1.2), 500)
    assert_near(draws.log_normalizer, np.log(2 * np.pi) / 2)


@pytest.mark.long
def test_a_circular_distribution_of_another_library_takes_sobol_points(key):
    distrax = pytest.importorskip("distrax")
    found = mc.expectation(key, jnp.cos, distrax.VonMises(0.0, 2.0), 4096, points="sobol")
    assert_near(found, special.i1(2) / special.i0(2))


def test_the_choice_of_a_component_is_not_taken_for_a_hidden_jump(key):
    """As a jump in the terms it would put a floor under the MCSE, many times the true error."""

    def f(x):
        return jnp.exp(-4 * jnp.sum((x - 0.4) ** 2))

    with enable_x64(True):
        found = mc.integrate(key, f, np.zeros(3), 1, 2**17, adapt=True)
        exact = (np.pi**0.5 / 4 * (special.erf(0.8) + special.erf(1.2))) ** 3
        assert_near(found, exact)
        assert found.mcse < 1e-6 * exact
