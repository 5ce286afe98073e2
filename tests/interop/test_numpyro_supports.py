"""NumPyro's circles, Cholesky factors and zero sums."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from tests.oracles import assert_near

PRIORS = {
    "corr_cholesky": lambda: dist.LKJCholesky(4, 1.5),
    "lower_cholesky": lambda: dist.WishartCholesky(5.0, scale_tril=jnp.eye(2)),
    "zero_sum": lambda: dist.ZeroSumNormal(1.5, (4,)),
    "zero_sum_matrix": lambda: dist.ZeroSumNormal(0.7, (2, 3)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_alone_integrates_to_one(name, key):
    read = mc.from_numpyro(lambda: numpyro.sample("x", PRIORS[name]()))
    assert read.support == read.prior.support == {"x": name}
    target = mc.adapt.Target.of(read.log_density, read.init, support=read.support)
    rows = stats.t(5).rvs((2**15, target.dim), random_state=0)
    logs = np.asarray(jax.jit(jax.vmap(target))(rows), float)
    # NumPyro's own test of its support lets every point through.
    assert np.isfinite(logs[np.abs(rows).max(axis=1) < 8]).all()
    ratios = np.exp(logs - stats.t(5).logpdf(rows).sum(axis=1))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


def test_a_zero_sum_over_three_axes_is_refused(key):
    with pytest.raises(ValueError, match="zero_sum over 3 axes"):
        mc.posterior(key, jnp.sum, dist.ZeroSumNormal(1.0, (2, 2, 2)), 64)


def test_circular_distributions_declare_their_period():
    distrax = pytest.importorskip("distrax")
    hours = mc.to_numpyro(mc.Uniform(0, 24, periodic=True))

    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("angle", dist.VonMises(numpyro.sample("hour", hours), 2.0))

    read = mc.from_numpyro(model)
    joint = mc.Joint({"angle": dist.VonMises(0.0, 1.0), "other": distrax.VonMises(0.0, 1.0)})
    for support in (read.support, read.prior.support, joint.support):
        assert all(isinstance(own, mc.Periodic) for own in support.values())
        np.testing.assert_allclose(np.ravel(support["angle"])[[0, -1]], [-np.pi, np.pi], 1e-6)


@pytest.mark.long
def test_the_evidence_of_a_model_with_all_three(key):
    pairs, y = np.array([[1.0, 0.8], [-0.5, -0.9], [0.3, -0.2]]), np.array([1.0, -2.0, 0.5])

    def model():
        root = numpyro.sample("root", dist.LKJCholesky(2, 2.0))
        numpyro.sample("pairs", dist.MultivariateNormal(jnp.zeros(2), scale_tril=root), obs=pairs)
        effects = numpyro.sample("effects", dist.ZeroSumNormal(2.0, (3,)))
        numpyro.sample("y", dist.Normal(effects, 1), obs=y)
        numpyro.factor("phase", 5 * jnp.cos(numpyro.sample("angle", dist.VonMises(3.1, 2.0)) - 3.1))

    def of_correlation(r):
        return 0.75 * (1 - r**2) * stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(pairs).prod()

    exact = np.log(integrate.quad(of_correlation, -1, 1)[0] * special.i0(7) / special.i0(2))
    exact += stats.multivariate_normal(cov=4 * (np.eye(3) - 1 / 3) + np.eye(3)).logpdf(y)
    read = mc.from_numpyro(model)
    sample = mc.posterior(key, read.log_likelihood, read.prior, 4096)
    assert_near(sample.log_normalizer, exact)
    mean = sample.expectation()
    assert abs(mean.value["angle"] - 3.1) < 5 * mean.mcse["angle"] < 0.05
