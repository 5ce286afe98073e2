"""Dirichlet, Multinomial, Wishart and LKJ."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_counts, assert_law, assert_mean

ALPHA, P = np.array([0.4, 3, 1, 7]), np.array([0.6, 0, 0.1, 0.3])
SCALE = np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 3]])
either = pytest.mark.parametrize("points", ["random", "latin"])


def draws_of(dist, key, points):
    if points == "random":
        return np.asarray(dist.sample(key, 20_000))
    return np.asarray(dist.from_uniform(mc.Uniform().sample(key, (20_000, dist.uniform_dim))))


def assert_same_law(dist, oracle, x, log_prob, variance):
    close = {"rtol": 3e-5 if dist.mean.dtype == np.float32 else 1e-9}
    np.testing.assert_allclose(dist.log_prob(x), log_prob, **close)
    np.testing.assert_allclose(dist.mean, oracle.mean(), **close)
    np.testing.assert_allclose(dist.variance, variance, **close)
    np.testing.assert_allclose(dist.entropy(), oracle.entropy(), **close)


@either
@pytest.mark.long
def test_dirichlet_draws(key, points):
    x = draws_of(mc.Dirichlet(ALPHA), key, points)
    assert_law(x[:, 0], stats.beta(0.4, 11).cdf)
    assert_law(x[:, 1] / (x[:, 1] + x[:, 3]), stats.beta(3, 7).cdf)
    sparse = draws_of(mc.Dirichlet(1e-3 * np.array([1, 1, 2])), key, points)
    assert np.all(sparse > 0) and np.abs(sparse.sum(1) - 1).max() < 4 * np.finfo(x.dtype).eps
    assert_mean(sparse, [0.25, 0.25, 0.5])


@pytest.mark.parametrize("alpha", [ALPHA, 2.0**12 * np.array([1, 2, 1, 4])])
def test_dirichlet_density_and_moments(alpha):
    oracle, x = stats.dirichlet(alpha), np.array([1, 2, 1, 4]) / 8
    assert_same_law(mc.Dirichlet(alpha), oracle, x, oracle.logpdf(x), oracle.var())
    np.testing.assert_allclose(jax.grad(mc.Dirichlet(alpha).log_prob)(x), (alpha - 1) / x, 1e-5)
    assert np.all(mc.Dirichlet(alpha).log_prob([[0.5] * 4, [-0.5, 0.5, 0.5, 0.5]]) == -np.inf)


@either
def test_multinomial_draws(key, points):
    x = draws_of(mc.Multinomial(50, P), key, points)
    assert np.all(x.sum(1) == 50) and not x[:, 1].any()
    assert_counts(x[:, 2], stats.binom(50, 0.1).pmf(np.arange(51)))
    assert_counts(x[:, 0] + x[:, 3], stats.binom(50, 0.9).pmf(np.arange(51)))
    assert_mean(x[:, 0] * x[:, 3], 50 * 49 * 0.18)


@pytest.mark.long
def test_multinomial_mass_and_moments():
    dist, oracle, x = mc.Multinomial(9, P), stats.multinomial(9, P), [4, 0, 2, 3]
    assert_same_law(dist, oracle, x, oracle.logpmf(x), np.diag(oracle.cov()))
    assert np.all(dist.log_prob([[4, 1, 1, 3], [4, 0, 2, 2]]) == -np.inf)


@either
def test_wishart_draws(key, points):
    x, v = draws_of(mc.Wishart(4.5, SCALE), key, points), np.array([1, -2, 0.5])
    assert np.all(x == x.transpose(0, 2, 1))
    assert_law(x @ v @ v / (v @ SCALE @ v), stats.chi2(4.5).cdf)
    assert_law(np.linalg.solve(SCALE, v) @ v / (np.linalg.inv(x) @ v @ v), stats.chi2(2.5).cdf)


def test_wishart_density_and_moments():
    dist, oracle, x = mc.Wishart(4.5, SCALE), stats.wishart(4.5, SCALE), SCALE @ SCALE
    assert_same_law(dist, oracle, x, oracle.logpdf(x), oracle.var())
    assert np.all(dist.log_prob(np.stack([-x, np.triu(x)])) == -np.inf)


@either
@pytest.mark.long
def test_lkj_draws(key, points):
    x = draws_of(mc.LKJ(4, 1.5), key, points)
    assert np.all(np.diagonal(x, 0, 1, 2) == 1) and np.all(x == x.transpose(0, 2, 1))
    for row, column in ((1, 0), (3, 2), (3, 1)):
        assert_law(x[:, row, column], stats.beta(2.5, 2.5, -1, 2).cdf)
    assert_mean(-mc.LKJ(4, 1.5).log_prob(x), mc.LKJ(4, 1.5).entropy())
    assert_mean(x[:, 2, 0] ** 2, mc.LKJ(4, 1.5).variance[2, 0])


def test_lkj_density():
    x = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    # The correlation matrices of order 3 have the volume pi^2 / 2.
    assert mc.LKJ(3, 1).log_prob(x) == pytest.approx(-np.log(np.pi**2 / 2))
    constant = 2 * special.betaln(0.5, 3) + special.betaln(0.5, 2.5)
    truth = 1.5 * np.linalg.slogdet(x)[1] - constant
    assert mc.LKJ(3, 2.5).log_prob(x) == pytest.approx(truth, rel=1e-5)
    assert mc.LKJ(3, 2.5).log_prob(2 * x) == -np.inf


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.Dirichlet([1, 0]), "concentration must be positive"),
        (lambda: mc.Multinomial(2, jnp.eye(2)), "vmap"),
        (lambda: mc.Multinomial(2.5, P), "whole number"),
        (lambda: mc.Multinomial(3, [0.5, 0.6]), "sum to 1"),
        (lambda: mc.Wishart(2, SCALE), "above 2"),
        (lambda: mc.Wishart(5, -SCALE), "positive definite"),
        (lambda: mc.LKJ(1, 1), "dim must"),
    ],
)
def test_a_bad_parameter_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
