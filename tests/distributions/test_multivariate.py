import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_law, assert_mean

MEAN = np.array([1.0, -2.0, 0.5])
ROOT = np.array([[2.0, 0, 0], [-1, 0.5, 0], [0.3, 3, 1]])
COV = ROOT @ ROOT.T


def test_densities_and_draws_agree_with_scipy(key):
    for dist, peer, radial in [
        (mc.MultivariateNormal(MEAN, COV), stats.multivariate_normal(MEAN, COV), stats.chi2(3)),
        (
            mc.MultivariateStudentT(3.5, MEAN, COV),
            stats.multivariate_t(MEAN, COV, 3.5),
            stats.f(3, 3.5, scale=3),
        ),
    ]:
        x = np.asarray(dist.sample(key, 50_000), float)
        np.testing.assert_allclose(dist.log_prob(x[:50]), peer.logpdf(x[:50]), rtol=1e-4)
        assert_law(np.sum(np.linalg.solve(ROOT, (x - MEAN).T) ** 2, axis=0), radial.cdf)
    np.testing.assert_allclose(
        mc.MultivariateNormal(MEAN, COV).from_normal([1, 2, -9]),
        MEAN + ROOT @ [1, 2, -9],
        rtol=1e-5,
    )


def test_degenerate_and_badly_scaled_covariances(key):
    def draws(cov):
        return np.asarray(mc.MultivariateNormal([0, 0], cov).sample(key, 20_000), float)

    same = draws(np.ones((2, 2)))
    np.testing.assert_array_equal(same[:, 0], same[:, 1])
    assert_law(same[:, 0], stats.norm.cdf)
    assert not draws(np.zeros((2, 2))).any()
    assert_law(draws(np.diag([1e-12, 1e12])) / [1e-6, 1e6], stats.norm.cdf)
    for bad in [[1, 2], [2, 1]], [[1, 0], [0, -1e-20]], [[1, 0.5], [0, 1]], [[0, 1], [1, 0]]:
        with pytest.raises(ValueError, match="indefinite"):
            draws(bad)


def test_a_singular_density_lives_on_its_span(key):
    cov = ROOT[:, :2] @ ROOT[:, :2].T
    dist = mc.MultivariateNormal(MEAN, cov)
    expected = stats.multivariate_normal(MEAN, cov, allow_singular=True)
    x = expected.rvs(50, random_state=0)
    np.testing.assert_allclose(dist.log_prob(x), expected.logpdf(x), rtol=1e-4)
    assert np.all(dist.log_prob(x + np.array([0, 1, 0])) == -np.inf)
    assert np.isfinite(dist.log_prob(dist.sample(key, 50_000))).all()


def test_a_numerically_singular_kernel_has_right_draws_and_gradients(key):
    t = np.linspace(0, 1, 60)
    distances = (t[:, None] - t[None]) ** 2

    def products(length):
        x = mc.MultivariateNormal(np.zeros(60), jnp.exp(-distances / length)).sample(key, 20_000)
        return x[:, 0] * x[:, 30]

    values, slopes = jax.jit(lambda: jax.jvp(products, (0.5,), (1.0,)))()
    exact = np.exp(-distances[0, 30] / 0.5)
    assert_mean(values, exact)
    assert_mean(slopes, exact * distances[0, 30] / 0.25)
