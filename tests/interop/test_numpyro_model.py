"""NumPyro's models, read by `from_numpyro`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_near

COUNTS, LABELS = np.array([3, 0, 7, 2]), np.array([0, 2, 2, 1, 2])
# Of the conjugate Gamma(2, 1) and Dirichlet(1, 1, 1) priors.
LOG_Z = special.gammaln(14) - 14 * np.log(5) - special.gammaln(COUNTS + 1).sum() + np.log(12 / 5040)


def conjugate(counts, *, labels):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("days", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.sample("labels", dist.Categorical(shares), obs=labels)


@pytest.fixture
def model():
    return mc.from_numpyro(conjugate, COUNTS, labels=LABELS)


def test_the_terms_keep_their_constants(model):
    shares = np.array([0.25, 0.25, 0.5])
    at = {"rate": 2.0, "shares": shares}
    terms = np.append(stats.poisson(2).logpmf(COUNTS), np.log(shares[LABELS]))
    prior = stats.gamma(2).logpdf(2) + np.log(2)
    np.testing.assert_allclose(model.pointwise(at), terms, 1e-5)
    assert model.log_likelihood(at) == pytest.approx(terms.sum(), 1e-5)
    assert model.log_density(at) == pytest.approx(terms.sum() + prior, 1e-5)
    assert model.log_density({**at, "rate": -1.0}) == -np.inf
    assert model.support == {"rate": (0, np.inf), "shares": "simplex"}
    with pytest.raises(ValueError, match="Leave out deterministic sites"):
        model.log_density({**at, "wait": 0.5})


@pytest.mark.long
def test_the_evidence_by_importance_by_the_prior_and_by_a_bridge_from_nuts(model, key):
    fit = mc.adaptive_importance(key, model.log_density, model.init, 4096, support=model.support)
    assert_near(fit.log_normalizer, LOG_Z)
    assert_near(mc.importance(key, model.log_density, model.prior, 4096).log_normalizer, LOG_Z)
    nuts = numpyro.infer.MCMC(
        numpyro.infer.NUTS(conjugate), num_warmup=200, num_samples=2000, progress_bar=False
    )
    with jax.numpy_rank_promotion("allow"):
        nuts.run(jax.random.fold_in(key, 1), COUNTS, labels=LABELS)
    draws = {name: nuts.get_samples()[name] for name in model.init}
    assert_near(mc.bridge(key, model.log_density, draws, support=model.support), LOG_Z)


@pytest.mark.long
def test_posterior_takes_discrete_sites_or_names_what_stands_in_the_way(key):
    def choice(matrix):
        which = numpyro.sample("which", dist.Categorical(jnp.array([0.2, 0.3, 0.5])))
        with numpyro.plate("pair", 2):
            x = numpyro.sample("x", dist.Normal(which, 1.0))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=jnp.zeros(2))
        if matrix:
            numpyro.sample("matrix", dist.LKJ(2))

    with jax.numpy_rank_promotion("allow"):
        model, harder = mc.from_numpyro(choice, False), mc.from_numpyro(choice, True)
        found = mc.posterior(key, model.log_likelihood, model.prior, 4096).log_normalizer
        with pytest.raises(TypeError, match="site 'matrix'"):
            mc.posterior(key, harder.log_likelihood, harder.prior, 4096)
    assert_near(found, np.log([0.2, 0.3, 0.5] @ np.exp(-(np.arange(3) ** 2) / 2) / (4 * np.pi)))


def test_gibbs_takes_a_discrete_site(key):
    def switch():
        on = numpyro.sample("on", dist.Bernoulli(0.3))
        numpyro.sample("y", dist.Normal(on, 1.0), obs=1.0)

    model = mc.from_numpyro(switch)
    updates = {"on": "enumerate"}
    draws = mc.gibbs(
        key, model.log_density, model.init, 500, support=model.support, updates=updates
    )
    assert_near(draws.expectation(lambda p: p["on"]), 0.3 / (0.3 + 0.7 * np.exp(-0.5)))


def test_moving_bounds_masks_scales_and_traced_arguments():
    def nested(top, y):
        outer = numpyro.sample("outer", dist.Uniform(0.0, top))
        inner = numpyro.sample("inner", dist.Uniform(0.0, outer))
        with numpyro.handlers.mask(mask=np.array([True, False])), numpyro.handlers.scale(scale=2):
            numpyro.sample("y", dist.Exponential(inner), obs=y)
        numpyro.factor("tilt", -outer)

    def log_density(top, inner, y=1.0):
        model = mc.from_numpyro(nested, top, jnp.array([y, -1.0]))
        return model.log_density({"outer": 2.0, "inner": inner})

    model = mc.from_numpyro(nested, 4.0, np.ones(2))
    assert model.support == {"outer": (0, 4), "inner": (0, np.inf)}
    assert model.pointwise(model.init).shape == (2,)
    value, slope = jax.jit(jax.value_and_grad(log_density))(4.0, 1.0)
    assert (value, slope) == pytest.approx((-np.log(8) - 4, -0.25), 1e-5)
    assert log_density(4.0, 3.0) == -np.inf and np.isnan(log_density(4.0, 1.0, np.nan))


def test_no_density_lies_outside_a_support_or_follows_from_an_invalid_parameter():
    def log_likelihood(make, y, a):
        def model():
            numpyro.sample("y", make(numpyro.sample("a", dist.Normal())), obs=y)

        return jax.jit(mc.from_numpyro(model).log_likelihood)({"a": a})

    def shifted(a):
        return dist.TransformedDistribution(dist.Exponential(), AffineTransform(a, 1.0))

    def mixed(a):
        return dist.MixtureSameFamily(
            dist.Categorical(logits=np.ones(2)), dist.Poisson(a + LABELS[:2])
        )

    assert log_likelihood(lambda a: dist.Uniform(0.0, a), 3.0, 1.0) == -np.inf
    assert log_likelihood(shifted, -2.0, 1.0) == -np.inf
    assert log_likelihood(shifted, 3.0, 1.0) == pytest.approx(-2)
    assert np.isnan(log_likelihood(dist.Poisson, np.zeros(3, int), -2.0))
    assert np.isnan(log_likelihood(lambda a: dist.Categorical(a * np.ones(2)), 1, 0.9))
    assert np.isnan(log_likelihood(mixed, np.zeros(3, int), -1.0))
    assert np.isfinite(log_likelihood(mixed, np.zeros(3, int), 1.0))


def test_what_cannot_be_handled_is_named():
    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=5):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match="Plate 'rows' subsamples"):
        mc.from_numpyro(subsampled)
    with pytest.raises(ValueError, match="Site 'root' has the support"):
        mc.from_numpyro(lambda: numpyro.sample("root", dist.ZeroSumNormal(1.0, (2, 2, 2))))
    with pytest.raises(ValueError, match="no latent site"):
        mc.from_numpyro(lambda: numpyro.sample("y", dist.Normal(), obs=1.0))
    positive = dist.ImproperUniform(dist.constraints.positive, (), (2,))
    flat = mc.from_numpyro(lambda: numpyro.sample("sd", positive))
    assert flat.init["sd"].tolist() == [1, 1]
    with pytest.raises(ValueError, match="Site 'sd' is improper"):
        _ = flat.prior


def regression(x, y=None):
    slope = numpyro.sample("slope", dist.Normal(0, 10))
    numpyro.factor("tilt", slope)
    numpyro.sample("y", dist.Normal(numpyro.deterministic("line", slope * x), 0.5), obs=y)
    numpyro.sample("noise", dist.Normal(), obs=np.zeros(2))


def test_deterministic_sites_and_predictions_keep_the_weights(key):
    x, other = np.array([1.0, -2.0]), jax.random.key(1)
    read = mc.from_numpyro(regression, x, np.array([9.0, 9.0]))
    wide = mc.Joint({"slope": mc.Normal(0, 2)})
    sample = mc.importance(key, lambda p: -((p["slope"] - 1) ** 2) / 2, wide, 4096)
    assert_near(sample.expectation(read.deterministic), {"line": x})
    predicted = read.predict(other, sample)
    np.testing.assert_array_equal(predicted.log_weights, sample.log_weights)
    assert jax.tree.map(jnp.shape, predicted.values) == {"y": (4096, 2), "noise": (4096, 2)}
    moments = predicted.expectation(lambda p: (p["y"], p["y"] ** 2, p["noise"].prod()))
    assert_near(moments, (x, 2 * x**2 + 0.25, 0))
    assert_near(read.predict(other, sample, 3.0).expectation(lambda p: p["y"]), 3)


def test_what_cannot_be_predicted_is_named(key):
    def effects(rows):
        with numpyro.plate("rows", rows):
            numpyro.sample("u", dist.Normal())

    read, sample = mc.from_numpyro(effects, 1), mc.as_sample({"u": np.arange(9.0)[:, None]})
    with pytest.raises(ValueError, match="no site to predict"):
        read.predict(key, sample)
    with pytest.raises(ValueError, match=r"site 'u' has shape \(3,\)"):
        read.predict(key, sample, 3)
    with pytest.raises(TypeError, match="as_sample"):
        read.predict(key, sample.values)
