"""An estimate with heavy-tailed terms is in doubt, or its interval holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from benchmarks import tails
from tests.oracles import FALSE_ALARM, optimised

RUNS = 500


def assert_at_most(shares, rate):
    assert np.all(shares * RUNS <= stats.binom.isf(1e3 * FALSE_ALARM / np.size(shares), RUNS, rate))


def repeated(estimate, key, runs=RUNS):
    return optimised(lambda keys: jax.lax.map(estimate, keys))(jax.random.split(key, runs))


@pytest.mark.parametrize("points", tails.POINTS)
@pytest.mark.long
def test_few_runs_are_reliable_and_miss_and_good_problems_are_seldom_doubted(points):
    heavy = [tails.heavy(kind, k) for kind in tails.KINDS for k in (0.3, 0.5, 0.7, 0.9)]
    doubted, wrong = tails.rates([*heavy, *tails.GOOD.values()], points, 2**12, RUNS)
    assert_at_most(wrong, 0.07)
    assert_at_most(doubted[len(heavy) :], 0.02)


def test_a_streamed_integral_at_the_edge_of_infinite_variance(key):
    def run(key):
        return mc.integrate(key, lambda x: (1 - x * x) ** -0.5, 0, 1, 2**14, adapt=False)

    found = repeated(run, key)
    low, high = found.interval()
    assert_at_most(np.mean(found.reliable & ((low > np.pi / 2) | (high < np.pi / 2))), 0.07)


@pytest.mark.long
def test_an_infinite_mean_of_few_distinct_values_is_doubted(key):
    law = mc.from_log_pmf(lambda k: -6.5 * jnp.log(k), support=(1, 1000))
    found = repeated(
        lambda key: mc.expectation(key, lambda k: (1.0 * k) ** 6, law, 2**16), key, 100
    )
    assert np.mean(found.reliable) < 0.07


def test_a_tolerance_is_met_by_the_widened_error(key):
    found = mc.expectation(key, lambda u: u**-0.3, mc.Uniform(), 2**22, points="sobol", tol=1e-3)
    assert 1e-4 < found.mcse <= 1e-3
