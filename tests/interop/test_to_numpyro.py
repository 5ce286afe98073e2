"""jaxmc's distributions as sites of NumPyro's models, against SciPy and NumPyro's own."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as theirs
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_law, assert_near

TWINS = {
    "Normal": lambda: (mc.Normal(np.zeros(3), 2), theirs.Normal(np.zeros(3), 2.0)),
    "Exponential": lambda: (mc.Exponential(2), theirs.Exponential(2.0)),
    "Uniform": lambda: (mc.Uniform(1, [2, 3]), theirs.Uniform(1.0, np.array([2, 3.0]))),
    "Bernoulli": lambda: (mc.Bernoulli(logits=[1, 2]), theirs.Bernoulli(logits=np.array([1, 2.0]))),
    "Binomial": lambda: (mc.Binomial(4, 0.3), theirs.Binomial(4, 0.3)),
    "Categorical": lambda: (mc.Categorical([1, 1, 2]), theirs.Categorical(np.array([1, 1, 2]) / 4)),
    "MultivariateNormal": lambda: (
        mc.MultivariateNormal(np.ones((3, 2)), np.eye(2)),
        theirs.MultivariateNormal(np.ones((3, 2)), np.eye(2)),
    ),
    "Dirichlet": lambda: (
        mc.Dirichlet([[2, 3], [4, 1]]),
        theirs.Dirichlet(np.array([[2, 3], [4, 1.0]])),
    ),
}


@pytest.fixture(autouse=True)
def _numpyro_broadcasts():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("name", TWINS)
def test_a_site_behaves_as_numpyro_s_own(name, key):
    own, twin = TWINS[name]()
    site = jax.jit(lambda site: site)(pickle.loads(pickle.dumps(mc.to_numpyro(own))))
    for attribute in ("batch_shape", "event_shape", "is_discrete", "has_enumerate_support"):
        assert getattr(site, attribute) == getattr(twin, attribute), attribute
    assert site.has_rsample != twin.is_discrete
    x = twin.sample(key, (5,))
    np.testing.assert_allclose(site.log_prob(x), twin.log_prob(x), 1e-5, 1e-6)
    if twin.has_enumerate_support:
        np.testing.assert_array_equal(site.enumerate_support(), twin.enumerate_support())
    else:
        np.testing.assert_allclose(site.variance, twin.variance, 1e-5)
    for point in (x, -x, x + 0.5, x + 9):
        np.testing.assert_array_equal(site.support(point), twin.support(point))


def test_plates_masks_and_predictions(key):
    def model(y=None):
        with numpyro.plate("rows", 3), numpyro.handlers.mask(mask=np.array([True, False, True])):
            rate = numpyro.sample("rate", mc.to_numpyro(mc.Exponential(1)))
            numpyro.sample("y", mc.to_numpyro(mc.Truncated(mc.Normal(rate, 1), 0)), obs=y)

    def log_density(rate):
        return numpyro.infer.util.log_density(
            model, (jnp.array([1, np.nan, 2]),), {}, {"rate": rate}
        )[0]

    value, gradient = jax.jit(jax.value_and_grad(log_density))(jnp.ones(3))
    np.testing.assert_allclose(value, stats.truncnorm(-1, np.inf, 1).logpdf([1, 2]).sum() - 2, 1e-5)
    assert gradient[1] == 0
    draws = numpyro.infer.Predictive(model, num_samples=2000, parallel=True)(key)
    assert_law(draws["rate"].sum(1), stats.gamma(3).cdf)
    assert draws["y"].shape == (2000, 3)


def test_nuts_follows_bounds_that_another_site_moves(key):
    def model():
        low = numpyro.sample("low", mc.to_numpyro(mc.Normal(0, 3)))
        numpyro.sample("x", mc.to_numpyro(mc.Truncated(mc.Laplace(low, 1), low)))

    nuts = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False
    )
    nuts.run(key)
    found = nuts.get_samples()
    assert np.all(found["x"] >= found["low"])
    assert_near(mc.as_sample(found["x"] - found["low"], chains=1).expectation(), 1)


def test_a_box_that_moves_is_replayed(key):
    def model():
        low = numpyro.sample("low", theirs.Normal(0, 1))
        numpyro.sample(
            "x", mc.to_numpyro(mc.Transformed(mc.Normal(np.zeros(2), 1), jnp.sinh, jnp.arcsinh))
        )
        numpyro.sample("y", mc.to_numpyro(mc.Mixture([1], [mc.Uniform(low, low + np.ones(2))])))

    constrain = numpyro.infer.util.initialize_model(key, model, validate_grad=False).postprocess_fn
    found = constrain({"low": jnp.array(10.0), "x": jnp.zeros(2), "y": jnp.zeros(2)})
    assert found["y"].tolist() == [10.5, 10.5]


@pytest.mark.parametrize("discrete", [False, True])
def test_svi_has_the_right_gradient(discrete, key):
    def site(a):
        numpyro.sample("z", mc.to_numpyro(mc.Bernoulli(logits=a) if discrete else mc.Normal(a, 1)))

    def loss(a, key):
        objective = numpyro.infer.TraceGraph_ELBO()
        return objective.loss(key, {}, lambda: site(0.0), lambda: site(a))

    gradients = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(1.0, jax.random.split(key, 4000))
    # Of the Kullback-Leibler divergence from the distribution at 0.
    assert_near(mc.as_sample(gradients).expectation(), stats.logistic.pdf(1) if discrete else 1)


def test_sites_in_a_scan_are_stacked(key):
    def model():
        def step(last, _):
            with numpyro.plate("walks", 2):
                return last + numpyro.sample("step", mc.to_numpyro(mc.Normal(last, 1))).sum(), None

        scan(step, 0.0, None, 3)

    steps = jnp.arange(6.0).reshape(3, 2)
    found = numpyro.infer.util.log_density(
        numpyro.handlers.seed(model, key), (), {}, {"step": steps}
    )[0]
    np.testing.assert_allclose(
        found, stats.norm.logpdf(np.asarray(steps), [[0], [1], [6]]).sum(), 1e-6
    )


def test_a_model_of_such_sites_is_read_back():
    def model():
        share = numpyro.sample("share", mc.to_numpyro(mc.Beta(2, 3)))
        with numpyro.plate("rows", 2):
            k = numpyro.sample("k", mc.to_numpyro(mc.Binomial(4, share)))
            numpyro.sample("y", mc.to_numpyro(mc.Exponential(1.0 + k)), obs=np.array([0, 2.0]))

    read, k = mc.from_numpyro(model), np.array([1, 3])
    right = stats.beta.logpdf(0.25, 2, 3) + stats.binom.logpmf(k, 4, 0.25).sum() + np.log(8) - 8
    np.testing.assert_allclose(read.log_density({"share": 0.25, "k": k}), right, 1e-5)
    assert read.support["share"] == (0, 1)
    assert read.prior.uniform_dim == 3


def test_a_fixed_number_of_trials_is_enumerated_under_jit():
    counts = jax.jit(lambda p: mc.to_numpyro(mc.Binomial(2, p)).enumerate_support())(0.3)
    assert counts.tolist() == [0, 1, 2]


def test_what_a_site_cannot_be_or_give_is_refused():
    with pytest.raises(TypeError, match="holds one array"):
        mc.to_numpyro(mc.Joint({"x": mc.Normal(0, 1)}))
    with pytest.raises(TypeError, match="must be a jaxmc distribution"):
        mc.to_numpyro(theirs.Normal())
    with pytest.raises(NotImplementedError, match="finite"):
        mc.to_numpyro(mc.Poisson(1)).enumerate_support()
    with pytest.raises(NotImplementedError, match="one variable"):
        mc.to_numpyro(mc.Dirichlet([1, 1])).cdf([0.5, 0.5])
