"""The protocol by which users write families, and the helper that checks them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_law, assert_near


class Density(mc.Univariate):
    """The Rayleigh law."""

    scale = mc.parameter("(0, inf)", default=1.0)
    support = (0, np.inf)

    def log_prob(self, x):
        return jnp.log(x / self.scale**2) - (x / self.scale) ** 2 / 2


class WithCdf(Density):
    def cdf(self, x):
        return -jnp.expm1(-((x / self.scale) ** 2) / 2)


class WithQuantile(WithCdf):
    def quantile(self, p):
        return self.scale * jnp.sqrt(-2 * jnp.log1p(-p))


class WithLogSf(Density):
    def log_sf(self, x):
        return -((x / self.scale) ** 2) / 2


class Logarithmic(mc.Univariate, discrete=True):
    p = mc.parameter("(0, 1)")
    support = (1, None)

    def log_prob(self, k):
        return k * jnp.log(self.p) - jnp.log(-k * jnp.log1p(-self.p))


@pytest.mark.parametrize("family", [Density, WithCdf, WithQuantile, WithLogSf])
@pytest.mark.long
def test_whatever_is_stated_the_rest_follows(family, key):
    scales, x = np.array([1.0, 2.0]), np.array([-1, 0, 1e-4, 1, 9, np.inf])[:, None]
    dist, oracle = family(scales), stats.rayleigh(0, scales)
    np.testing.assert_allclose(dist.log_prob(x[:-1]), oracle.logpdf(x[:-1]), 1e-5)
    np.testing.assert_allclose(dist.sf(x), oracle.sf(x), 1e-4)
    z = np.array([-9, 0.3, 9])[:, None] + 0 * scales
    truth = np.where(z < 0, oracle.ppf(stats.norm.cdf(z)), oracle.isf(stats.norm.sf(z)))
    np.testing.assert_allclose(dist.from_normal(z), truth, 1e-4)
    slope = jax.grad(lambda scale: family(scale).upper_quantile(jnp.array([1e-12, 0.7])).sum())
    assert slope(2.0) == pytest.approx(stats.rayleigh.isf([1e-12, 0.7]).sum(), rel=1e-3)


def test_it_goes_wherever_a_law_goes(key):
    assert_law(WithQuantile(2).sample(key, 20_000), stats.rayleigh(0, 2).cdf)
    cut = mc.Truncated(WithLogSf(), 20, np.inf).quantile(0.5)
    assert cut == pytest.approx(np.sqrt(400 + 2 * np.log(2)))
    model = mc.Joint({"s": mc.Uniform(1, 2), "x": lambda s: WithLogSf(s)})
    found = mc.expectation(key, lambda v: v["x"] ** 2, model, 1024, points="sobol")
    assert_near(found, 14 / 3)


@pytest.mark.long
def test_a_family_of_counts(key):
    dist, oracle, k = Logarithmic(0.6), stats.logser(0.6), np.array([0, 1, 2.5, 30])
    np.testing.assert_allclose(dist.sf(k), oracle.sf(np.floor(k)), 1e-4)
    assert dist.quantile(dist.cdf(3)) == 3 and dist.log_prob(2.5) == -np.inf
    assert dist.variance == pytest.approx(oracle.var(), rel=1e-5)
    mc.check_univariate(key, dist)


@pytest.mark.quick
def test_parameters_are_checked_and_are_leaves():
    assert repr(WithCdf(scale=2)) == "WithCdf(scale=2.)" and Density().scale == 1
    assert jax.vmap(WithCdf)(jnp.array([1.0, -1.0])).ok.tolist() == [True, False]
    with pytest.raises(ValueError, match=r"Logarithmic: p must lie in \(0, 1\)"):
        Logarithmic(1)
    with pytest.raises(TypeError, match="Logarithmic.*'p'"):
        Logarithmic()
    with pytest.raises(ValueError, match="interval"):
        mc.parameter("positive")


class Unnormalised(WithLogSf):
    def log_prob(self, x):
        return jnp.log(x) - x**2


class WrongTail(Density):
    def log_sf(self, x):
        return -(x**2) / 2.02


class WrongMean(WithLogSf):
    mean = 1.3


@pytest.mark.parametrize(
    ("family", "words"), [(Unnormalised, "mass is 0.5"), (WrongTail, "cdf"), (WrongMean, "mean")]
)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.long
def test_the_check_names_a_wrong_formula(family, words, key):
    with pytest.raises(AssertionError, match=words):
        mc.check_univariate(key, family())
