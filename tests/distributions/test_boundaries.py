"""Derivatives on closed boundaries against one-sided limits, and the limits of parameters."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_law, assert_mean, assert_near


def poisson(rate):
    return [mp.exp(-rate) * rate**k / mp.factorial(k) for k in range(40)]


def binomial(n, p):
    return [mp.binomial(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)] + [0] * (39 - n)


def scaled(weights):
    return [w / mp.fsum(weights) for w in weights] + [0] * (40 - len(weights))


def blend(p, first, second):
    return [p * a + (1 - p) * b for a, b in zip(first, second, strict=True)]


# A law of the parameter, its masses from 0 in mpmath, and the parameter's closed ends.
COUNTS = {
    "Poisson": (mc.Poisson, poisson, [0]),
    "Bernoulli": (mc.Bernoulli, lambda p: binomial(1, p), [0, 1]),
    "Binomial": (lambda p: mc.Binomial(3, p), lambda p: binomial(3, p), [0, 1]),
    "Categorical": (
        lambda w: mc.Categorical([w, 1, w, 2, w]),
        lambda w: scaled([w, 1, w, 2, w]),
        [0],
    ),
    "Truncated": (
        lambda r: mc.Truncated(mc.Poisson(r), 0, 2),
        lambda r: scaled(poisson(r)[:3]),
        [0],
    ),
    "Transformed": (
        lambda p: mc.Transformed(mc.Binomial(3, p), lambda k: 3 - k, lambda k: 3 - k),
        lambda p: binomial(3, 1 - p),
        [0, 1],
    ),
    "weight": (
        lambda p: mc.Mixture([p, 1 - p], [mc.Poisson(0), mc.Poisson(2)]),
        lambda p: blend(p, poisson(0), poisson(2)),
        [0, 1],
    ),
    "component": (
        lambda r: mc.Mixture([1, 3], [mc.Poisson(r), mc.Poisson(0.5)]),
        lambda r: blend(0.25, poisson(r), poisson(0.5)),
        [0],
    ),
}


def outputs(dist, x):
    logs = [dist.log_prob(x), dist.log_cdf(x), dist.log_sf(x)]
    return jnp.stack([*logs, dist.cdf(x), dist.sf(x)])


def assert_slopes(found, exact, at, inwards):
    """`exact` gives the probability and both tails; a log of 0 has no slope to check."""
    with mp.workdps(60):
        step = inwards * mp.mpf(10) ** -25
        here, there = exact(mp.mpf(at)), exact(at + step)
        slopes = [(b - a) / step for a, b in zip(here, there, strict=True)]
        logs = [s / a if a > 1e-40 else np.nan for s, a in zip(slopes, here, strict=True)]
    truth = np.array([*logs, *slopes[1:]], float)
    assert not np.isnan(found).any()
    np.testing.assert_allclose(np.where(np.isnan(truth), np.nan, found), truth, 1e-4, 1e-5)


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.long
def test_slopes_in_a_parameter_on_its_bound(name):
    make, masses, ends = COUNTS[name]
    slopes = jax.jit(jax.jacrev(lambda a: outputs(make(a), jnp.arange(5))))
    for end in ends:
        found = np.asarray(slopes(float(end)))
        for k in range(5):

            def exact(a, k=k):
                return masses(a)[k], mp.fsum(masses(a)[: k + 1]), mp.fsum(masses(a)[k + 1 :])

            assert_slopes(found[:, k], exact, end, 1 - 2 * end)


@pytest.mark.parametrize("name", ["Poisson", "Bernoulli", "Binomial", "Categorical", "Truncated"])
def test_an_expectation_sees_an_outcome_about_to_become_possible(name, key):
    make, masses, ends = COUNTS[name]
    slope = jax.grad(lambda a, key: mc.draw(key, make(a), 100).expectation(jnp.square).value)
    slopes = jax.jit(jax.vmap(slope, (None, 0)))
    for end in ends:
        truth = mp.diff(lambda a: mp.fdot(masses(a), np.arange(40.0) ** 2), end)
        assert_mean(slopes(float(end), jax.random.split(key, 50)), float(truth), 1e-5)


def decaying(x):
    return mp.exp(-x) / (1 - mp.exp(-2)), -mp.expm1(-x) / (1 - mp.exp(-2))


# A law, its density and CDF in mpmath, and the ends of its support.
ENDS = {
    "Uniform": (lambda: mc.Uniform(0, 2), lambda x: (0.5, x / 2), [0, 2]),
    "Exponential": (
        lambda: mc.Exponential(3),
        lambda x: (3 * mp.exp(-3 * x), -mp.expm1(-3 * x)),
        [0],
    ),
    "Gamma": (lambda: mc.Gamma(1, 3), lambda x: (3 * mp.exp(-3 * x), -mp.expm1(-3 * x)), [0]),
    "Beta(1, 8)": (lambda: mc.Beta(1, 8), lambda x: (8 * (1 - x) ** 7, 1 - (1 - x) ** 8), [0, 1]),
    "Beta(3, 1)": (lambda: mc.Beta(3, 1), lambda x: (3 * x**2, x**3), [0, 1]),
    "Truncated": (lambda: mc.Truncated(mc.Exponential(1), 0, 2), decaying, [0, 2]),
    "table": (lambda: mc.from_log_density(lambda x: -x, support=(0, 2)), decaying, [0, 2]),
    "Transformed": (
        lambda: mc.Transformed(mc.Uniform(0, 2), jnp.expm1, jnp.log1p),
        lambda x: (0.5 / (1 + x), mp.log1p(x) / 2),
        [0],
    ),
    "Mixture": (
        lambda: mc.Mixture([1, 1], [mc.Uniform(0, 2), mc.Exponential(1)]),
        lambda x: (0.25 + mp.exp(-x) / 2, x / 4 - mp.expm1(-x) / 2),
        [0],
    ),
}


@pytest.mark.parametrize("name", ENDS)
@pytest.mark.long
def test_slopes_on_an_end_of_the_support(name):
    make, exact, ends = ENDS[name]
    slopes = jax.jit(jax.jacrev(lambda x, p: (outputs(make(), x), make().quantile(p)), (0, 1)))
    for upper, end in enumerate(ends):
        (found, _), (_, inverse) = slopes(float(end), float(upper))
        assert_slopes(found, lambda x: (*exact(x), 1 - exact(x)[1]), end, 1 - 2 * upper)
        density = float(exact(mp.mpf(end))[0])
        assert inverse == pytest.approx(1 / density if density else np.inf, rel=1e-4)


def test_an_end_that_moves_past_the_point():
    assert jax.grad(lambda low: mc.Uniform(low, 5).cdf(1.0))(1.0) == pytest.approx(-0.25)
    assert jax.grad(lambda rate: mc.Gamma(0.5, rate).cdf(0.0))(1.0) == 0


def test_the_curvature_in_a_weight_of_zero():
    curvature = jax.hessian(lambda p: COUNTS["weight"][0](p).log_prob(0))(0.0)
    assert curvature == pytest.approx(-(np.expm1(2) ** 2), rel=1e-5)


def test_parameters_near_the_largest_float(dtype):
    big = np.finfo(dtype).max
    assert mc.Normal(-big, big).sf(big / 2) == pytest.approx(stats.norm.sf(1.5), rel=1e-5)
    assert mc.Normal(-big, big).quantile(stats.norm.cdf(1.5)) / big == pytest.approx(0.5, rel=1e-4)
    wide = mc.Uniform(-big, big)
    assert (wide.cdf(big / 2), wide.quantile(0.75) / big) == pytest.approx((0.75, 0.5))
    assert wide.log_prob(0) == pytest.approx(-np.log(2) - np.log(float(big)))


def test_infinite_degrees_of_freedom_give_the_normal(key, dtype):
    t, x, close = mc.StudentT(np.inf), np.array([-9, 0, 1.0]), 300 * np.finfo(dtype).eps
    np.testing.assert_allclose(t.cdf(x), stats.norm.cdf(x), close)
    np.testing.assert_allclose(t.log_prob(x), stats.norm.logpdf(x), close)
    np.testing.assert_allclose(t.quantile(1e-9), stats.norm.ppf(1e-9), close)
    assert_law(t.sample(key, 20_000), stats.norm.cdf)
    vector = mc.MultivariateStudentT(np.inf, np.zeros(3), np.eye(3))
    np.testing.assert_allclose(vector.log_prob(x), stats.norm.logpdf(x).sum(), close)


@pytest.mark.parametrize(
    ("forward", "inverse"),
    [
        (lambda k: -k, lambda y: -y),
        (lambda k: 2 * k + 1, lambda y: (y - 1) // 2),
        (lambda k: 0.1 * k - 3, lambda y: (y + 3) / 0.1),
        (lambda k: 1 / (1.0 + k), lambda y: 1 / y - 1),
    ],
)
def test_a_monotone_map_of_counts_has_tails_and_quantiles(forward, inverse):
    dist, k = mc.Transformed(mc.Poisson(3), forward, inverse), np.arange(60)
    atoms, masses = forward(k), stats.poisson(3).pmf(k)
    y = np.concatenate([atoms[:9], (atoms[:9] + atoms[1:10]) / 2, [-1e3, 1e3, -np.inf]])
    cdf = (atoms[None] <= y[:, None]) @ masses
    np.testing.assert_allclose(dist.cdf(y), cdf, 1e-5, 1e-30)
    np.testing.assert_allclose(dist.quantile(dist.cdf(y[:9])), y[:9], 1e-6)
    np.testing.assert_allclose(dist.log_prob(atoms[:9]), np.log(masses[:9]), 1e-5)


def test_other_maps_of_counts_have_all_but_those(key):
    negated = mc.Transformed(mc.Bernoulli(0.7), lambda k: -k, lambda y: -y)
    assert negated.cdf(-1) == pytest.approx(0.7)
    swap = lambda k: jnp.array([1, 0, 2])[k]  # noqa: E731
    shuffled = mc.Transformed(mc.Categorical([1, 2, 5]), swap, swap)
    assert_near(mc.draw(key, shuffled, 1024, points="sobol").expectation(), 11 / 8)
    with pytest.raises(ValueError, match="monotone"):
        shuffled.cdf(0)


def test_a_map_that_saturates_is_doubted(key, dtype):
    def entropy(dist):
        return mc.expectation(key, lambda y: -jnp.sum(dist.log_prob(y)), dist, 2**14)

    def squashed(loc, scale):
        return mc.Transformed(mc.Normal(loc, scale), jnp.tanh, jnp.arctanh)

    scale = 5 if dtype is np.float32 else 20
    with pytest.raises(mc.SamplingError, match="ROUNDED_TO_BOUND"):
        entropy(squashed(0, scale))
    with pytest.warns(mc.ReliabilityWarning, match="saturates"):
        mc.draw(key, squashed(np.zeros(2), scale), 1000)
    exact = stats.norm.entropy() - 2 * stats.norm.expect(
        lambda x: np.log(np.cosh(x)), lb=-30, ub=30
    )
    assert_near(entropy(squashed(0, 1)), exact)
    assert np.all(squashed(40, 1).sample(key, 10) == 1)
