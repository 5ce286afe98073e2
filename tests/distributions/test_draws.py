"""The generators of the gamma, beta, t and counting laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc.distributions.families import binomial, poisson
from jaxmc.distributions.variates import count_draws
from jaxmc.points.tail_probability import TailProbability
from tests.oracles import FALSE_ALARM, Z, assert_counts, assert_law, assert_mean

N = 50_000


def test_gamma_draws_with_a_shape_each(key, dtype):
    a = np.array([1e-3, 0.2, 0.999, 1, 2.5, 40, 1e6])
    x = np.asarray(mc.Gamma(a, 2).sample(key, N))  # Enough for several blocks.
    assert np.all((x > 0) & (x < np.inf))
    for column, shape in zip(x.T[1:], a[1:], strict=True):
        assert_law(column, stats.gamma(shape, scale=0.5).cdf)
    small = 1e-100 if dtype is np.float64 else 1e-30
    assert_mean(2 * x[:, 0] < small, special.gammainc(1e-3, small))


def test_single_gamma_draws_under_vmap(key):
    x = jax.vmap(mc.Gamma(1.0).sample)(jax.random.split(key, N))
    assert_law(x, stats.expon.cdf)


def test_beta_and_t_draws(key):
    a, b = np.array([0.3, 2.5, 1e6, 0.5, 1e-3]), np.array([2, 1, 3e6, 1e6, 2e-3])
    x = np.asarray(mc.Beta(a, b).sample(key, N))
    assert np.all((x > 0) & (x < 1))
    for i in range(4):
        assert_law(x[:, i], stats.beta(a[i], b[i]).cdf)
    assert_mean(x[:, 4], 1 / 3)
    df = np.array([0.5, 3, 1e6])
    for column, own in zip(mc.StudentT(df, 1, 2).sample(key, N).T, df, strict=True):
        assert_law(column, stats.t(own, 1, 2).cdf)


def test_multivariate_t_from_uniforms():
    dist = mc.MultivariateStudentT(3, jnp.zeros(2), jnp.eye(2))
    x = dist.from_uniform(np.random.default_rng(0).uniform(size=(10_000, dist.uniform_dim)))
    assert_law(np.sum(np.square(x), axis=1) / 2, stats.f(2, 3).cdf)


def assert_wide_counts(draws, law):
    jitter = np.random.default_rng(0).uniform(size=len(draws))
    assert_law(law.cdf(draws - 1) + jitter * law.pmf(draws), lambda u: u)
    assert abs(np.var(draws) / law.var() - 1) < Z * np.sqrt(2 / len(draws))
    assert_counts(draws % 64, np.full(64, 1 / 64))  # Not stuck on the grid of floats.


def test_poisson_draws(key):
    rate = np.array([0, 1e-3, 1, 9.99, 10, 47.3, 1e5, 1e9])
    k = np.asarray(mc.Poisson(rate).sample(key, N))
    assert not k[:, 0].any()
    for i in range(1, 6):
        assert_counts(k[:, i], stats.poisson.pmf(np.arange(120), rate[i]))
    for i in (6, 7):
        assert_wide_counts(k[:, i], stats.poisson(rate[i]))


def test_binomial_draws(key, dtype):
    n = np.array([0, 3, 3, 1, 19, 20, 100, 60, 2 * 10**9, 10**8, 2 * 10**9 + 1])
    p = np.array([0, 0, 1, 0.3, 0.5, 0.5, 0.97, 0.7, 1e-8, 0.3, 0.9], dtype).astype(float)
    k = np.asarray(mc.Binomial(n, p).sample(key, N))
    assert np.all(k[:, :3] == [0, 0, 3])
    for i in range(3, 9):
        assert_counts(k[:, i], stats.binom.pmf(np.arange(101), n[i], p[i]))
    for i in (9, 10):
        assert_wide_counts(k[:, i], stats.binom(n[i], p[i]))


def test_inversion_of_small_means_is_fine_in_both_tails():
    rate, tail = np.array([1e-9, 0.5, 9.9]), np.geomspace(2.0**-65, 0.4, 40)[:, None]
    cdf, sf = (f(np.arange(80)[:, None, None], rate) for f in (stats.poisson.cdf, stats.poisson.sf))
    tails = jnp.broadcast_to(tail, (2, 40, 3))
    level = TailProbability(tails, jnp.zeros_like(tails, bool).at[1].set(True), "tail")
    with jax.numpy_rank_promotion("allow"):
        k = jax.jit(count_draws._walk)(poisson._Counts(jnp.asarray(rate)), level)
    np.testing.assert_array_equal(k, [np.sum(cdf < tail, axis=0), np.sum(sf > tail, axis=0)])


def largest_ratio_to_hat(hat, mean, law):
    a, b, shift, log_bound = (np.asarray(x, float) for x in hat)
    u = np.linspace(-0.499, 0.499, 2000)[:, None]
    t = 0.5 - np.abs(u)
    k = np.floor(mean + shift + (2 * a / t + b) * u)
    return np.max(np.exp(law.logpmf(k) - log_bound) * (a / t**2 + b))


def test_the_hats_lie_above_the_masses():
    mean = np.concatenate([np.linspace(10, 50, 150), np.geomspace(50, 1e6, 50)])
    hat = jax.jit(lambda rate: poisson._Counts(rate).hat())(mean)
    assert largest_ratio_to_hat(hat, mean, stats.poisson(mean)) <= 1
    hat_of = jax.jit(lambda n, p: binomial._Counts.of(n, p).hat())
    for p in (0.5, 0.31, 0.1, 1e-3):
        n = np.ceil(mean / p).astype(int)
        assert largest_ratio_to_hat(hat_of(n, p), n * p, stats.binom(n, p)) <= 1


def test_bernoulli_resolves_tiny_probabilities(key):
    # A 23-bit uniform cannot tell these two levels apart.
    dist = mc.Bernoulli(1e-10)
    assert dist.from_normal(stats.norm.isf([[0.9e-10], [1.1e-10]])).tolist() == [1, 0]
    hits = mc.Bernoulli([1e-10, 0.3, 1]).sample(key, N).sum(axis=0).tolist()
    assert (hits[0], hits[2]) == (0, N)
    assert stats.binomtest(hits[1], N, 0.3).pvalue > FALSE_ALARM


def test_degenerate_and_bad_lanes_return(key):
    @jax.jit
    @jax.vmap
    def draw(n, p):
        return mc.Binomial(n, p).sample(key), mc.Poisson(p).sample(key)

    k, events = draw(jnp.array([0, 3, 2.5, 3]), jnp.array([0, 0, 0, jnp.nan]))
    failed = jnp.iinfo(k.dtype).min
    assert (k.tolist(), events.tolist()) == ([0, 0, failed, failed], [0, 0, 0, failed])


def test_wrong_parameters_are_named(dtype):
    for make, words in [
        (lambda: mc.Poisson(np.inf), "rate must be finite"),
        (lambda: mc.Gamma(0), "shape"),
        (lambda: mc.Beta(1, -1), "b must"),
        (lambda: mc.StudentT(np.nan), "df"),
        (lambda: mc.Bernoulli(1.5), "p must"),
        (lambda: mc.Binomial(2.5, 0.5), "whole number"),
        (lambda: mc.Poisson(1e30).quantile(0.5), "jax_enable_x64"),
        (lambda: mc.Binomial(1e30, 0.5), "jax_enable_x64"),
    ]:
        with pytest.raises(ValueError, match=words):
            make()
    assert mc.Binomial(123456789.0, 0.5).n == 123456789
    if dtype is np.float32:
        with pytest.raises(ValueError, match="jax_enable_x64"):
            mc.Binomial(np.array([2**32 + 5]), 0.5)
    else:
        assert mc.Poisson(1e12).ok
