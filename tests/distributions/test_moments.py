"""Means, variances and entropies against SciPy, and the draws of the newer families."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_counts, assert_law

INF = np.inf
TWINS = {
    "Uniform": ((1, 4), stats.uniform(1, 3)),
    "Normal": ((1, 2), stats.norm(1, 2)),
    "Exponential": ((4,), stats.expon(0, 0.25)),
    "Logistic": ((1, 2), stats.logistic(1, 2)),
    "Cauchy": ((1, 2), stats.cauchy(1, 2)),
    "LogNormal": ((1, 0.5), stats.lognorm(0.5, 0, np.e)),
    "Gamma": (([0.3, 1e6], 2), stats.gamma([0.3, 1e6], 0, 0.5)),
    "Beta": (([0.3, 3e3], [2, 1e3]), stats.beta([0.3, 3e3], [2, 1e3])),
    "StudentT": (([1.5, 5, 1e5], 1, 2), stats.t([1.5, 5, 1e5], 1, 2)),
    "Bernoulli": (([0, 0.3],), stats.bernoulli([0, 0.3])),
    "Binomial": ((30, 0.2), stats.binom(30, 0.2)),
    "Poisson": (([0.1, 40],), stats.poisson([0.1, 40])),
}
NEW = {
    "HalfNormal": ((2,), stats.halfnorm(0, 2)),
    "HalfCauchy": ((2,), stats.halfcauchy(0, 2)),
    "InverseGamma": (([0.7, 1.5, 6], 2), stats.invgamma([0.7, 1.5, 6], 0, 2)),
    "ChiSquared": ((3,), stats.chi2(3)),
    "Laplace": ((1, 2), stats.laplace(1, 2)),
    "Weibull": (([0.5, 1, 9], 2), stats.weibull_min([0.5, 1, 9], 0, 2)),
    "Gumbel": ((1, 2), stats.gumbel_r(1, 2)),
    "Pareto": (([0.7, 1.5, 6], 2), stats.pareto([0.7, 1.5, 6], 0, 2)),
    "Geometric": ((0.2,), stats.geom(0.2)),
    "NegativeBinomial": ((2.5, 0.2), stats.nbinom(2.5, 0.2)),
    "DiscreteUniform": ((2, 8), stats.randint(2, 9)),
}


def assert_moments(dist, truth, rtol):
    for found, right in zip((dist.mean, dist.variance, dist.entropy()), truth, strict=True):
        np.testing.assert_allclose(found, right, rtol, rtol)


def moments_of(oracle):
    return oracle.mean(), oracle.var(), oracle.entropy()


@pytest.fixture
def rtol(dtype):
    return 2e-5 if dtype is np.float32 else 1e-8


@pytest.mark.parametrize("name", TWINS | NEW)
@pytest.mark.long
def test_families(name, rtol):
    parameters, oracle = (TWINS | NEW)[name]
    mean, variance, entropy = moments_of(oracle)
    # SciPy's variance is NaN in some families where the mean is infinite.
    truth = mean, np.where(mean == INF, INF, variance), entropy
    assert_moments(getattr(mc, name)(*parameters), truth, rtol)


@pytest.mark.parametrize("name", NEW)
def test_draws_and_the_ends_of_the_support(name, key, rtol):
    parameters, oracle = NEW[name]
    dist = getattr(mc, name)(*parameters)
    draws = np.asarray(dist.sample(key, 30_000))
    if draws.dtype.kind == "i":
        assert_counts(draws, oracle.pmf(np.arange(draws.max() + 1)))
    else:
        assert_law(oracle.cdf(draws.astype(float)), lambda u: u)
    x = np.array([-INF, -1, 0, 2, 2.5, 3, INF, np.nan])[:, None]
    with np.errstate(all="ignore"):
        density = (oracle.logpmf if draws.dtype.kind == "i" else oracle.logpdf)(x)
    np.testing.assert_allclose(dist.log_prob(x), np.where(np.isinf(x), -INF, density), rtol)
    np.testing.assert_allclose(dist.cdf(x), oracle.cdf(x), rtol)


def test_the_entropy_of_a_wide_count(rtol):
    masses = stats.poisson(2e5).pmf(np.arange(190_000, 210_000))
    found = mc.Poisson([2e5, 1e9]).entropy()
    np.testing.assert_allclose(
        found, [stats.entropy(masses), stats.norm(0, 1e9**0.5).entropy()], rtol
    )


def test_wide_laws_of_counts_reach_every_integer_equally(key, dtype):
    top = 2 * 10**9 if dtype is np.float32 else 3 * 2**60
    for dist in (mc.Geometric(1e-7), mc.DiscreteUniform(0, top - 1)):
        draws = np.asarray(dist.sample(key, 50_000))
        assert_counts(draws % 16, np.full(16, 1 / 16))
    assert_law(draws / top, lambda u: u)
    with pytest.raises(ValueError, match="counts to fit"):
        mc.Geometric(1e-20).sample(key)


def exp_of(dist):
    return mc.Transformed(dist, jnp.exp, jnp.log)


def power_law(tail):
    return mc.from_log_density(lambda x: -(tail + 1) / 2 * jnp.log1p(x * x / tail))


def separated():
    normals = [mc.Normal(-30, 1), mc.Normal(30, 0.01)]
    return mc.Truncated(mc.Mixture([1, 3], normals), -40, 40)


BY_QUADRATURE = {
    "table": (lambda: power_law(2.5), moments_of(stats.t(2.5))),
    "table with an infinite variance": (lambda: power_law(2.0), (0, INF, stats.t(2).entropy())),
    "table with no mean": (lambda: power_law(1.0), moments_of(stats.cauchy)),
    "table with a pole": (
        lambda: mc.from_log_density(lambda x: -0.7 * jnp.log(x) - x, support=(0, INF)),
        moments_of(stats.gamma(0.3)),
    ),
    "far cut": (
        lambda: mc.Truncated(mc.Normal(), np.array([-1, 5]), 9),
        moments_of(stats.truncnorm([-1, 5], 9)),
    ),
    "cut of separated modes": (
        separated,
        (
            15,
            675 + 0.25 + 0.75e-4,
            stats.norm.entropy() + 0.75 * np.log(0.01) + stats.entropy([1, 3]),
        ),
    ),
    "map": (lambda: exp_of(mc.Normal(1, 1.5)), moments_of(stats.lognorm(1.5, 0, np.e))),
    "map with an infinite variance": (
        lambda: exp_of(mc.Exponential(2)),
        moments_of(stats.pareto(2)),
    ),
    "map with a pole": (
        lambda: mc.Transformed(mc.Uniform(), jnp.reciprocal, jnp.reciprocal),
        moments_of(stats.pareto(1)),
    ),
    "masses": (
        lambda: mc.from_log_pmf(lambda k: -2.5 * jnp.log(k), support=(1, INF)),
        (
            special.zeta(1.5) / special.zeta(2.5),
            INF,
            np.log(special.zeta(2.5)) - 2.5 * float(mp.zeta(2.5, 1, 1) / mp.zeta(2.5)),
        ),
    ),
    "cut counts": (
        lambda: mc.Truncated(mc.Poisson(3), 1, 3),
        moments_of(stats.rv_discrete(values=([1, 2, 3], [0.25, 0.375, 0.375]))),
    ),
}


@pytest.mark.parametrize("name", BY_QUADRATURE)
@pytest.mark.long
def test_quadrature_and_infinite_moments(name, dtype):
    make, truth = BY_QUADRATURE[name]
    assert_moments(make(), truth, 2e-4 if dtype is np.float32 else 1e-6)


@pytest.mark.long
def test_quadrature_has_the_slopes_of_parameters_and_bounds():
    def oracle(scale, low):
        law = stats.truncnorm(low / scale, 40, 0, scale)
        return np.array(moments_of(law))

    def moments(scale, low):
        dist = mc.Truncated(mc.Normal(0, scale), low)
        return jnp.stack([dist.mean, dist.variance, dist.entropy()])

    step = 1e-5
    truth = [
        (oracle(2 + a, 1 + b) - oracle(2 - a, 1 - b)) / (2 * step) for a, b in step * np.eye(2)
    ]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(moments, (0, 1)))(2.0, 1.0), truth, 1e-3)


@pytest.mark.long
def test_what_lies_beyond_the_floats_is_nan_and_not_a_guess():
    def squashed(scale):
        return mc.Transformed(mc.Normal(0, scale), jnp.tanh, jnp.arctanh).entropy()

    slope = stats.norm.expect(lambda x: -2 * np.log(np.cosh(x)), lb=-40, ub=40)
    assert squashed(1.0) == pytest.approx(stats.norm.entropy() + slope, rel=1e-4)
    assert np.isnan(squashed(9.0))
    assert np.isnan(mc.from_quantile(lambda u: jnp.exp(4 * jax.scipy.special.ndtri(u))).variance)


def test_laws_given_by_their_cdf_or_quantile():
    def censored(rate):
        return mc.from_cdf(lambda x: 1 - 0.5 * jnp.exp(-rate * x), support=(0, INF))

    assert (censored(2.0).mean, censored(2.0).variance) == pytest.approx((0.25, 0.1875), rel=1e-3)
    assert jax.grad(lambda rate: censored(rate).mean)(2.0) == pytest.approx(-0.125, rel=1e-3)
    pareto = mc.from_quantile(lambda u: (1 - u) ** (-1 / 1.5))
    assert pareto.mean == pytest.approx(3, rel=1e-3) and pareto.variance == INF


@pytest.mark.long
def test_a_zero_inflated_law(key, rtol):
    def spend(p, loc=1.0):
        return mc.Mixture([p, 1 - p], [mc.PointMass(0), mc.LogNormal(loc, 1)])

    dist, part = spend(0.9), stats.lognorm(1, 0, np.e)
    np.testing.assert_allclose(dist.log_prob([0, 2]), np.log([0.9, 0.1 * part.pdf(2)]), rtol)
    np.testing.assert_allclose(dist.quantile([0.5, 0.95]), [0, np.e], 10 * rtol)
    mean, square = 0.1 * part.mean(), 0.1 * part.moment(2)
    entropy = stats.entropy([0.9, 0.1]) + 0.1 * part.entropy()
    assert_moments(dist, (mean, square - mean**2, entropy), 10 * rtol)
    # Each draw is 0, or in proportion to exp(loc).
    total, slope = jax.value_and_grad(lambda loc: spend(0.9, loc).sample(key, 100).sum())(1.0)
    assert slope == pytest.approx(float(total), rel=1e-3) and total > 0
    counts = mc.Mixture([1, 1], [mc.PointMass(0.0), mc.Poisson(2)])
    assert counts.log_prob(0) == pytest.approx(np.log((1 + np.exp(-2)) / 2))


def test_vectors_lanes_and_what_has_no_formula(rtol):
    cov = np.array([[2, 0.5], [0.5, 1]])
    normal, t = stats.multivariate_normal([1, 2], cov), stats.multivariate_t([1, 2], cov, 5)
    assert_moments(mc.MultivariateNormal([1, 2], cov), ([1, 2], [2, 1], normal.entropy()), rtol)
    assert_moments(
        mc.MultivariateStudentT(5, [1, 2], cov), ([1, 2], [10 / 3, 5 / 3], t.entropy()), rtol
    )
    assert_moments(mc.Categorical([1, 0, 3]), (1.5, 0.75, stats.entropy([1, 3])), rtol)
    np.testing.assert_allclose(jax.vmap(mc.Exponential)(jnp.array([2.0, -1])).mean, [0.5, np.nan])
    assert mc.Joint({"a": mc.Normal(1, 2), "b": mc.Poisson(3)}).variance == {"a": 4, "b": 3}
    with pytest.raises(TypeError, match="expectation"):
        _ = mc.Joint({"a": mc.Normal(), "b": lambda a: mc.Normal(a)}).mean
