"""Tails, quantiles and densities against mpmath, and their ends."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from benchmarks import accuracy, references

# A result passes through a few dozen roundings, each of which can cost the unit of error.
ROUNDINGS = 64


@pytest.mark.parametrize("name", accuracy.FAMILIES)
@pytest.mark.long
def test_errors_are_those_of_rounding(name, dtype):
    found = accuracy.errors(name, dtype)
    assert len(found["cdf"]) >= 4 * len(accuracy.FAMILIES[name][1])
    for method, errors in found.items():
        assert [e for e in errors if not e.size <= ROUNDINGS * e.through_logs] == [], method


@pytest.mark.parametrize(
    ("make", "reference", "z"),
    [
        (mc.Gamma, lambda x, a: references.gamma(x, a, 1), [141] * 3 + [-141]),
        (
            lambda a: mc.Beta(a, 2.0**20),
            lambda x, a: references.beta(x, a, mp.mpf(2**20)),
            [141] * 3 + [-141],
        ),
    ],
    ids=["Gamma", "Beta"],
)
@mp.workdps(60)
def test_quantiles_reach_log_probabilities_of_minus_ten_thousand(make, reference, z, dtype):
    shapes = np.array([1e-3, 2.5, 1e6, 1e3], dtype)
    points = make(shapes).from_normal(np.array(z, dtype))
    for x, a in zip(points.tolist(), shapes.tolist(), strict=True):
        cdf, sf, density = reference(mp.mpf(x), mp.mpf(a))
        tail = min(cdf, sf)
        allowed = ROUNDINGS * np.finfo(dtype).eps * (1e4 + x * density / tail)
        assert abs(mp.log(tail / mp.ncdf(-141))) < allowed


def test_a_beta_tail_below_the_range_of_float32():
    assert mc.Beta(241945, 251527).log_sf(0.5) == pytest.approx(-96.57262, abs=3e-5)


def test_densities_and_tails_at_and_beyond_the_bounds(dtype):
    x, a = np.array([-np.inf, -1, 0, 1, 2, np.inf, np.nan])[:, None], np.array([0.5, 1, 6])
    close = {"rtol": 0, "atol": 16 * ROUNDINGS * np.finfo(dtype).eps}
    for ours, theirs in (
        (mc.Gamma(a, 2), stats.gamma(a, scale=0.5)),
        (mc.Beta(a, 1), stats.beta(a, 1)),
    ):
        with np.errstate(invalid="ignore"):
            log_pdf = np.where(np.isinf(x), -np.inf, theirs.logpdf(x))
        np.testing.assert_allclose(ours.log_prob(x), log_pdf, **close)
        np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), **close)


def test_counts_between_integers_and_with_degenerate_parameters(dtype):
    x = np.array([-np.inf, -1, -0.5, 0, 0.5, 1, 2.5, 3, 4, 1e12, np.inf, np.nan])[:, None]
    n, p, rate = [0, 3, 3, 3, 0], [0, 0, 1, 0.3, 1], [0, 2.5]
    tolerance = ROUNDINGS * np.finfo(dtype).eps
    for ours, theirs in (
        (mc.Binomial(n, p), stats.binom(n, p)),
        (mc.Poisson(rate), stats.poisson(rate)),
        (mc.Bernoulli(p), stats.bernoulli(p)),
    ):
        with np.errstate(invalid="ignore"):
            log_pmf = np.where(np.isinf(x), -np.inf, theirs.logpmf(x))
        np.testing.assert_allclose(ours.log_prob(x), log_pmf, rtol=tolerance)
        np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=tolerance)


@pytest.mark.parametrize(
    "name", ["Poisson", "Binomial", "Bernoulli", "Geometric", "NegativeBinomial"]
)
@pytest.mark.long
def test_discrete_quantiles_undo_both_tails(name, dtype):
    columns = map(np.array, zip(*accuracy.FAMILIES[name][1], strict=True))
    dist, p = getattr(mc, name)(*columns), accuracy.levels(dtype)[:, None]
    lower, upper = np.asarray(dist.quantile(p)), np.asarray(dist.upper_quantile(p))
    k = np.concatenate([lower, upper])
    cdf, sf, cdf_before, sf_before = (
        np.asarray(tail(at)) for at in (k, k - 1) for tail in (dist.cdf, dist.sf)
    )
    half, slack = len(p), 1 + 16 * np.finfo(dtype).eps * (1 - np.log(p))
    assert np.all((cdf_before[:half] < p) & (p <= cdf[:half] * slack))
    assert np.all((sf[half:] <= p * slack) & (p < sf_before[half:]))
    for inverse, tail, before in (
        (dist.quantile, cdf, cdf_before),
        (dist.upper_quantile, sf, sf_before),
    ):
        back = np.concatenate([inverse(part) for part in np.split(tail, 2)])
        # Jumps that are finer than the quantile's slack count as one.
        small = np.maximum(np.minimum(tail, 1 - tail), np.finfo(dtype).tiny)
        finest = 16 * np.finfo(dtype).eps * (1 - np.log(small)) * small
        distinct = (np.abs(tail - before) > finest) & (tail > 0) & (tail < 1)
        np.testing.assert_array_equal(back[distinct], k[distinct])


def test_multivariate_t_tends_to_the_normal(dtype):
    x, df = np.array([0.3, -1.0, 2.0]), 1e7
    with mp.workdps(60):
        h = mp.mpf(df) / 2
        constant = mp.loggamma(h + 1.5) - mp.loggamma(h) - 1.5 * mp.log(2 * h * mp.pi)
        truth = float(constant - (h + 1.5) * mp.log1p(x @ x / df))
    ours = mc.MultivariateStudentT(df, jnp.zeros(3), jnp.eye(3)).log_prob(x)
    assert ours == pytest.approx(truth, rel=ROUNDINGS * float(np.finfo(dtype).eps))


def test_bad_lanes_return_and_fail_alone():
    @jax.jit
    @jax.vmap
    def medians(a):
        return mc.Gamma(a).quantile(0.5), mc.Poisson(a).quantile(0.5)

    x, k = medians(jnp.array([1, jnp.nan, -1, jnp.inf]))
    np.testing.assert_allclose(x, [np.log(2), np.nan, np.nan, np.nan], rtol=1e-5)
    assert k.tolist() == [1] + [jnp.iinfo(k.dtype).min] * 3
