"""A proposal that leaves out part of an integral fails, and one that need not cover does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_near

N = 2**13


def mean(f, dist, proposal, **options):
    return lambda key: mc.expectation(key, f, dist(), N, proposal=proposal(), **options)


def normal():
    return mc.Normal(0, 1)


def bell(x):
    return jnp.exp(-jnp.sum(x**2))


def with_child(parent):
    return mc.Joint({"a": parent, "b": lambda a: mc.Normal(a * jnp.ones(19), 1)})


SHORT = {
    "half a line": mean(jnp.cos, normal, lambda: mc.Exponential(1)),
    "far tails": mean(jnp.square, normal, lambda: mc.Uniform(-3.5, 3.5), points="sobol"),
    "midpoints": mean(jnp.square, normal, lambda: mc.Uniform(-2, 2), points="midpoint"),
    "the start of a rare event": mean(
        lambda x: x > 6, normal, lambda: mc.Truncated(mc.Normal(0, 1), 6.05, np.inf)
    ),
    "a hole": mean(
        jnp.cos,
        lambda: mc.Uniform(0, 3),
        lambda: mc.Mixture([1, 1], [mc.Uniform(0, 1), mc.Uniform(1.3, 3)]),
    ),
    "a log": mean(lambda x: x - 1000, normal, lambda: mc.Uniform(-5, 2), log=True),
    "one output": mean(lambda x: [x > 0, x < -1], normal, lambda: mc.HalfNormal(1)),
    "counts": mean(lambda k: k, lambda: mc.Poisson(4), lambda: mc.Binomial(6, 0.6)),
    "a constant": mean(
        lambda k: k + 1, lambda: mc.Categorical([1, 1]), lambda: mc.Categorical([1, 0])
    ),
    "one coordinate of twenty": mean(
        lambda p: 1 + p["b"][0] ** 2,
        lambda: with_child(normal()),
        lambda: with_child(mc.Exponential(1)),
    ),
    "a range": lambda key: mc.integrate(key, bell, -np.inf, np.inf, N, proposal=mc.Exponential(1)),
    "a box": lambda key: mc.integrate(key, bell, [0, 0], 1, N, proposal=mc.Uniform(0, [1, 0.9])),
}
ENOUGH = {
    "a rare event": (
        mean(lambda x: x > 6, normal, lambda: mc.Truncated(mc.Normal(0, 1), 5.9, np.inf)),
        stats.norm.sf(6),
    ),
    "tails of no account": (mean(jnp.square, normal, lambda: mc.Uniform(-6, 6)), 1),
    "a log": (
        mean(
            lambda x: jnp.where(x > 0, 1000, -jnp.inf), normal, lambda: mc.HalfNormal(2), log=True
        ),
        1000 - np.log(2),
    ),
    "equal bounds": (
        mean(jnp.sqrt, lambda: mc.Gamma(1.5, 1), lambda: mc.Exponential(0.5)),
        2 / np.pi**0.5,
    ),
    "a simplex": (
        mean(lambda x: x[0], lambda: mc.Dirichlet([2, 3, 5]), lambda: mc.Dirichlet([1, 1, 1])),
        0.2,
    ),
    "counts": (
        mean(lambda k: k < 7, lambda: mc.Poisson(4), lambda: mc.DiscreteUniform(0, 6)),
        stats.poisson.cdf(6, 4),
    ),
    "a range": (
        lambda key: mc.integrate(key, bell, 0, np.inf, N, proposal=mc.Exponential(1)),
        np.pi**0.5 / 2,
    ),
}


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.long
def test_a_part_that_is_left_out_fails(key, name):
    with pytest.raises(mc.SamplingError, match="proposal has no mass"):
        SHORT[name](key)


@pytest.mark.parametrize("name", ENOUGH)
@pytest.mark.long
def test_a_proposal_need_cover_only_what_counts(key, name):
    estimate, truth = ENOUGH[name][0](key), ENOUGH[name][1]
    assert estimate.reliable
    assert_near(estimate, truth)


def test_each_lane_has_its_own_status_and_keeps_its_gradient(key):
    def run(scale, low):
        proposal = mc.Uniform(low, 8)
        estimate = mc.expectation(key, jnp.square, mc.Normal(0, scale), N, proposal=proposal)
        return estimate.value, estimate.status

    lanes = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))
    slopes, status = lanes(1.0, jnp.array([-8.0, 0.0]))
    np.testing.assert_array_equal(status, [0, mc.Status.UNCOVERED])
    assert slopes[0] == pytest.approx(2, abs=0.25)  # Four standard errors.
