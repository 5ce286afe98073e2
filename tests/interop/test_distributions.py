"""NumPyro's and Distrax's distributions, wherever jaxmc takes a distribution."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_law, assert_mean, assert_near

N = 20_000
both = pytest.mark.parametrize("library", [numpyro, distrax], ids=["numpyro", "distrax"])


def slopes(estimate, at, key):
    """Independent estimates of a derivative."""
    slope = jax.grad(lambda a, key: estimate(key, a).value)
    return jax.jit(jax.vmap(slope, (None, 0)))(at, jax.random.split(key, 32))


@both
def test_as_a_proposal_for_importance(library, key):
    draws = mc.importance(key, lambda x: 2.5 * jnp.log(x) - x, library.Gamma(2.0, 0.4), N)
    assert_near(draws.expectation(), 3.5)
    assert_near(draws.log_normalizer, special.gammaln(3.5))


@both
def test_as_a_proposal_for_rejection(library, key):
    draws = mc.rejection(key, lambda x: 2 * x - jnp.exp(x), library.Laplace(0.5, 1.5), N)
    assert_law(draws.values, stats.loggamma(2).cdf)


@both
def test_as_the_law_of_an_expectation(library, key):
    assert_near(
        mc.expectation(key, jnp.log, library.Gamma(2.5, 2.0), N), special.psi(2.5) - np.log(2)
    )
    shares = jnp.array([0.7, 0.2, 0.1])
    assert_near(mc.expectation(key, jnp.square, library.Categorical(probs=shares), N), 0.6)


@both
@pytest.mark.long
def test_event_and_batch_axes_make_one_draw(library, key):
    alpha = np.array([[1.0, 2.0, 5.0], [3.0, 1.0, 1.0]])
    law, proposal = library.Dirichlet(jnp.asarray(alpha)), library.Dirichlet(jnp.ones((2, 3)))
    estimate = mc.expectation(key, lambda x: x, law, N, proposal=proposal)
    assert_near(estimate, alpha / alpha.sum(axis=1, keepdims=True))


@both
@pytest.mark.parametrize(
    ("make", "proposal", "mean"),
    [
        (lambda library: library.Gamma(3.0, 2.0), mc.StudentT(3, 1.5, 1), 1.5),
        (lambda library: library.Beta(2.0, 5.0), mc.Normal(0.3, 0.5), 2 / 7),
        (lambda library: library.Bernoulli(probs=0.3), mc.Poisson(1.0), 0.3),
    ],
    ids=["gamma", "beta", "bernoulli"],
)
@pytest.mark.long
def test_a_proposal_may_reach_beyond_the_support(library, make, proposal, mean, key):
    assert_near(mc.expectation(key, lambda x: x, make(library), N, proposal=proposal), mean)


@both
@pytest.mark.long
def test_as_nodes_of_a_joint(library, key):
    model = mc.Joint({"p": library.Beta(2.0, 5.0), "y": lambda p: library.Bernoulli(probs=p)})
    assert_near(mc.expectation(key, lambda x: x["p"] * x["y"], model, N), 2 * 3 / (7 * 8))
    posterior = mc.likelihood_weighting(key, model, {"y": [1, 1, 0, 1]}, N)
    assert_near(posterior.expectation(), {"p": 5 / 11})
    assert_near(posterior.log_normalizer, special.betaln(5, 6) - special.betaln(2, 5))


@both
@pytest.mark.parametrize(
    ("make", "slope"),
    [
        (lambda library, a: library.Gamma(2.0, a), -12 / 0.4**3),
        (lambda library, a: library.Uniform(0.0, a), 2 * 0.4 / 3),
        (lambda library, a: library.Bernoulli(probs=a), 1.0),
    ],
    ids=["gamma", "uniform", "bernoulli"],
)
@pytest.mark.long
def test_gradients_in_their_parameters(library, make, slope, key):
    runs = slopes(
        lambda k, a: mc.expectation(k, lambda x: 1.0 * x**2, make(library, a), 2000), 0.4, key
    )
    assert_mean(runs, slope)


@pytest.mark.parametrize(
    "make",
    [
        lambda a: numpyro.Uniform(0.0, a),
        lambda a: numpyro.Pareto(a, 3.0),
        lambda a: numpyro.Uniform(0.0, a).expand([2]).to_event(1),
        lambda a: distrax.Uniform(0.0, a),
        lambda a: distrax.Independent(distrax.Uniform(jnp.zeros(2), a * jnp.ones(2)), 1),
    ],
    ids=["uniform", "pareto", "wrapped", "distrax", "distrax-wrapped"],
)
def test_the_score_function_refuses_their_moving_bounds(make, key):
    with pytest.raises(TypeError, match="moving bounds"):
        jax.grad(lambda a: mc.expectation(key, lambda x: jnp.sum(x) > 1.5, make(a), 100).value)(1.2)


def test_rounded_draws_are_not_differentiated_through(key):
    def mean(key, loc):
        return mc.expectation(
            key, lambda x: x, distrax.Quantized(distrax.Normal(loc, 1.0), low=0.0), 2000
        )

    # The mean is the sum over k >= 0 of P(X > k).
    assert_mean(slopes(mean, 0.4, key), stats.norm.pdf(np.arange(20), 0.4).sum())


@both
def test_sobol_points_truncation_and_rare_events_reach_their_far_tails(library, key):
    normal = library.Normal(1.0, 2.0)
    even = mc.expectation(key, jnp.square, normal, 4096, points="sobol")
    assert_near(even, 5)
    assert even.mcse < 0.03
    cut = mc.Truncated(normal, 17, np.inf).quantile(0.5)
    assert cut == pytest.approx(stats.truncnorm(8, np.inf, 1, 2).median())
    assert_near(mc.rare_event(key, lambda x: 15 - x, normal, 4000), stats.norm.sf(7))


@pytest.mark.parametrize(
    ("make", "oracle"),
    [
        (lambda: numpyro.Weibull(jnp.array([2.0, 3.0]), 1.5), stats.weibull_min(1.5, 0, [2, 3])),
        (lambda: numpyro.BetaBinomial(2.0, 3.0, 40), stats.betabinom(40, 2, 3)),
        (lambda: numpyro.Geometric(0.3), stats.geom(0.3, -1)),  # Its draws are floats.
        (lambda: distrax.LogStddevNormal(1.0, 0.0), stats.norm(1)),
    ],
    ids=["vector", "counts", "counts as floats", "distrax"],
)
@pytest.mark.long
def test_laws_that_jaxmc_lacks_go_through_a_table(make, oracle, key):
    law = make()
    assert_near(mc.draw(key, law, 1024, points="sobol").expectation(), oracle.mean())
    tail = mc.Truncated(law, 4, np.inf).log_sf(6)
    below = 3 if hasattr(oracle, "pmf") else 4
    np.testing.assert_allclose(tail, oracle.logsf(6) - oracle.logsf(below), 1e-4)


@both
@pytest.mark.long
def test_logits_keep_their_small_tail(library):
    coin = mc.Truncated(library.Bernoulli(logits=20.0), 0, 1)
    assert coin.cdf(0) == pytest.approx(special.expit(-20), rel=1e-4)


def test_their_supports_are_known_and_their_vectors_are_refused_with_the_way_out(key):
    shares = numpyro.Dirichlet(jnp.ones(3))
    support = mc.Joint({"shares": shares, "rate": numpyro.Weibull(1.0, 2.0)}).support
    assert support == {"shares": "simplex", "rate": (0, np.inf)}
    with pytest.raises(TypeError, match="points='random'"):
        mc.expectation(key, jnp.square, shares, 1024, points="sobol")
