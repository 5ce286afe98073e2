import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_counts, assert_law, assert_mean

INF = np.inf


def normal(low, high):
    return mc.Truncated(mc.Normal(0, 1), float(low), float(high))


@pytest.mark.parametrize(
    ("low", "high"),
    [
        (5.5, 1e6),
        (8, INF),
        (40, INF),
        (-INF, -40),
        (13, 15),
        (-1, 2),
        (0, 1e-9),
        (-3, -2.999),
        (-INF, INF),
    ],
)
def test_normal_draws_are_right_and_fine_however_far_or_narrow(key, dtype, low, high):
    low, high = float(dtype(low)), float(dtype(high))
    x = np.asarray(normal(low, high).sample(key, 20_000), float)
    # SciPy itself cancels on a sliver, where the law is uniform to 1e-18.
    peer = stats.uniform(low, high - low) if high - low < 1e-6 else stats.truncnorm(low, high)
    assert_law(x, peer.cdf)
    assert low < x.min() and x.max() < high
    assert len(np.unique(x)) > 3000


def test_tails_are_relative_next_to_a_bound(dtype):
    np.testing.assert_allclose(normal(13, 15).cdf(14), 0.9999987260, rtol=1e-7)
    half = normal(0, INF)
    x = np.geomspace(1e-30, 10, 60).astype(dtype)
    exact = np.array([float(mp.erf(mp.mpf(float(point)) / mp.sqrt(2))) for point in x])
    rtol = 1e-4 if dtype is np.float32 else 1e-10
    np.testing.assert_allclose(half.cdf(x), exact, rtol=rtol)
    np.testing.assert_allclose(half.quantile(exact[x < 1]), x[x < 1], rtol=rtol)
    np.testing.assert_allclose(half.sf(x), 2 * stats.norm.sf(x.astype(float)), rtol=rtol)
    assert half.cdf([-1, 0, INF]).tolist() == [0, 0, 1]
    assert half.quantile([0, 1]).tolist() == [0, INF]


def test_a_far_gamma_tail(key):
    assert_mean(mc.Truncated(mc.Gamma(2, 1), 50, INF).sample(key, 20_000), 51.019608)


def test_discrete_bounds_are_inclusive_however_far(key):
    dist = mc.Truncated(mc.Poisson(3.0), [1.5, 200], [4, INF])
    draws, counts = dist.sample(key, 5000), np.arange(260)
    for column, inside in enumerate([(counts >= 2) & (counts <= 4), counts >= 200]):
        logs = np.where(inside, stats.poisson(3).logpmf(counts), -INF)
        weights = np.exp(logs - logs.max())
        assert_counts(draws[:, column], weights / weights.sum())
    k = np.array([[2, 200], [3, 201]])
    np.testing.assert_array_equal(dist.quantile(dist.cdf(k)), k)
    np.testing.assert_array_equal(dist.support[0], [2, 200])


def test_gradients_in_the_parameters_and_the_bounds(key):
    slope = jax.jit(jax.grad(lambda s: mc.Truncated(mc.Normal(0, s), 0, INF).log_prob(2)))(1.0)
    np.testing.assert_allclose(slope, 3, rtol=1e-5)

    def answers(low, key):
        sample = mc.draw(key, mc.Truncated(mc.Normal(0, 1), low, INF), 1000)
        return jnp.stack([sample.expectation().value, sample.probability(lambda x: x > 2).value])

    slopes = jax.jit(jax.vmap(jax.jacrev(answers), (None, 0)))(1.0, jax.random.split(key, 100))
    hazard = stats.norm.pdf(1) / stats.norm.sf(1)
    assert_mean(slopes, [hazard * (hazard - 1), hazard * stats.norm.sf(2) / stats.norm.sf(1)])


def test_impossible_cuts_are_named(dtype):
    with pytest.raises(ValueError, match="low must be below high"):
        normal(1, 1)
    with pytest.raises(ValueError, match="no mass"):
        mc.Truncated(mc.Uniform(0, 1), 2, 3)
    with pytest.raises(TypeError, match="univariate"):
        mc.Truncated(stats.norm(), 0, 1)
    with pytest.raises(mc.SamplingError, match="PRECISION_LIMIT"):
        normal(1e4 if dtype is np.float32 else 1e9, INF)


def test_an_unbounded_discrete_law_stays_unbounded():
    counts = mc.Truncated(mc.Poisson(3.0), 2)
    assert [float(x) for x in counts.support] == [2, np.inf]
    assert [float(x) for x in mc.Truncated(counts, None, 7.5).support] == [2, 7]
    assert mc.Truncated(mc.Poisson(3.0), 1, [4.0, np.inf]).support[1].tolist() == [4, np.inf]
    two_sided = mc.from_log_pmf(lambda k: -jnp.abs(k), support=(-np.inf, np.inf))
    below = mc.Truncated(two_sided, None, 0)
    assert [float(x) for x in below.support] == [-np.inf, 0]
    # P(X <= -k) = exp(-k).
    assert below.quantile([0.1, 0.2, 0.5]).tolist() == [-2, -1, 0]
