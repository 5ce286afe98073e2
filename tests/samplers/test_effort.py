"""What a search spends: by the cost of the likelihood, and under `max_evaluations`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc as mc
from benchmarks.evidence_problems import cube, growth_curve
from jaxmc.adapt.effort import Effort
from jaxmc.tracing.cost import nanoseconds
from jaxmc.tracing.functions import trace_scalar
from tests.oracles import assert_near

N, CAP = 2**12, 10_000
BOX = cube(-8, 8, 4)


def run(name, key, log_likelihood, prior, start, **options):
    if name == "posterior":
        return mc.posterior(key, log_likelihood, prior, N, **options)

    def log_density(x):
        return log_likelihood(x) + prior.log_prob(x).sum()

    return mc.adaptive_importance(key, log_density, start, N, support=prior.support, **options)


@pytest.mark.parametrize("name", ["posterior", "adaptive_importance"])
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_the_cap_holds_and_every_call_is_counted(key, name):
    calls = []
    curve = growth_curve(calls.append)
    sample = run(name, key, curve.log_density, curve.prior, [5, 1, 5, 1], max_evaluations=CAP)
    assert sample.reliable and sample.info.num_evaluations == sum(calls) <= CAP
    assert abs(sample.log_normalizer.value - curve.log_z) < 0.05
    assert_near(sample.log_normalizer, curve.log_z, 1e-3)

    def needles(x):  # No search of this size can settle.
        calls.append(len(x))
        return 3000 * np.cos(9 * x).sum(axis=1)

    calls.clear()
    box = mc.black_box(needles, vectorized=True)
    sample = run(name, key, box, curve.prior, [5, 1, 5, 1], max_evaluations=CAP, throw=False)
    assert not sample.reliable and sum(calls) <= sample.info.num_evaluations <= CAP


def test_the_calls_that_check_draws_on_a_bound_are_counted(key):
    calls = []

    def log_likelihood(x):
        calls.append(len(x))
        return stats.poisson.logpmf(0, x)

    box = mc.black_box(log_likelihood, vectorized=True)
    sample = mc.posterior(key, box, mc.Beta(1, 0.02), N, max_evaluations=CAP)
    assert sum(calls) <= sample.info.num_evaluations <= CAP  # A few points are beyond the floats.
    assert_near(sample.log_normalizer, np.log(special.hyp1f1(1, 1.02, -1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evaluations": 5000}, r"4 parameters and n = 4,096 final draws need at least 7,072"),
        ({"max_evaluations": 0.5}, "whole number"),
        ({"effort": 0}, "effort must be positive"),
    ],
)
def test_an_impossible_budget_is_refused(key, options, message):
    with pytest.raises(ValueError, match=message):
        mc.posterior(key, jnp.sum, BOX, N, **options)


def test_effort_multiplies_the_sweep_of_a_black_box_too():
    def draws(factor):
        effort = Effort.of(4, np.inf, N, None, factor)
        return effort.blocks * effort.block

    assert draws(1024) == 1024 * draws(1)


def test_the_cost_follows_the_work_that_depends_on_the_point(dtype):
    def cost(function):
        return nanoseconds(trace_scalar(function, jax.ShapeDtypeStruct((4,), dtype)))

    def normal(rows):
        return lambda x: norm.logpdf(np.ones((rows, 4)) @ x).sum()

    def scanned(x):
        return jax.lax.scan(lambda total, _: (total + normal(100)(x), None), x[0], length=50)[0]

    assert cost(normal(10_000)) == pytest.approx(100 * cost(normal(100)), rel=0.1)
    assert cost(scanned) == pytest.approx(50 * cost(normal(100)), rel=0.1)
    assert cost(lambda x: x.sum() + jnp.sin(np.ones(10**5)).sum()) < cost(normal(100))
    assert cost(lambda x: jnp.linalg.cholesky(x[0] + jnp.eye(100)).sum()) > cost(normal(10_000))
    assert cost(mc.black_box(np.sum)) == np.inf
