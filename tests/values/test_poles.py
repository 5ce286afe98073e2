"""Mass nearer to a bound than floats resolve gives the right answer, or a failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_law, assert_mean, assert_near

COUNTS, RATES, NOISE = np.array([12, 5, 0]), np.array([3, 5, 4, 2]), np.array([1.0, -2.0, 0.5])
POSITIVE = 0, np.inf


def of_shares(p):
    return mc.Multinomial(17, p).log_prob(COUNTS)


def of_rate(rate):
    return mc.Poisson(rate).log_prob(RATES).sum()


def sparse_evidence(a):
    return stats.dirichlet_multinomial.logpmf(COUNTS, [a] * 3, 17)


def gamma_evidence(a):
    tops = special.gammaln(a + 14) - (a + 14) * np.log(a + 4) - special.gammaln(RATES + 1).sum()
    return tops + a * np.log(a) - special.gammaln(a)


EVIDENCE = {
    "sparse shares": (of_shares, lambda: mc.Dirichlet([0.001] * 3), sparse_evidence(0.001)),
    "a vague rate": (of_rate, lambda: mc.Gamma(0.001, 0.001), gamma_evidence(0.001)),
    "no events": (lambda r: -4 * r, lambda: mc.Gamma(0.001, 0.001), -0.001 * np.log(4001)),
    "next to one": (
        lambda p: 7 * jnp.log(p),
        lambda: mc.Beta(0.05, 0.05),
        special.betaln(7.05, 0.05) - special.betaln(0.05, 0.05),
    ),
    "a vague variance": (
        lambda v: mc.Normal(0, jnp.sqrt(v)).log_prob(NOISE).sum(),
        lambda: mc.InverseGamma(0.001, 0.001),
        stats.multivariate_t.logpdf(NOISE, shape=np.eye(3), df=0.002),
    ),
    "rates too large to draw": (lambda b: of_rate(jnp.exp(b)), lambda: mc.Normal(0, 10), -10.5357),
}


@pytest.mark.long("sparse", "vague rate")
@pytest.mark.parametrize("name", EVIDENCE)
def test_the_evidence_under_a_vague_prior(key, name):
    log_likelihood, prior, truth = EVIDENCE[name]
    draws = mc.posterior(key, log_likelihood, prior(), 2**12)
    assert_near(draws.log_normalizer, truth, 1e-4)
    assert draws.log_normalizer.mcse < 0.02


SLOPES = {
    "a rate": (lambda r: -4 * r, lambda a: mc.Gamma(a, 1), lambda a: -a * np.log(5)),
    "shares": (of_shares, lambda a: mc.Dirichlet(a * jnp.ones(3)), sparse_evidence),
}


@pytest.mark.long("rate")
@pytest.mark.parametrize("name", SLOPES)
def test_the_evidence_has_its_slope_in_a_small_shape(key, name):
    log_likelihood, prior, exact = SLOPES[name]

    def log_z(a):
        return mc.posterior(key, log_likelihood, prior(a), 2**12).log_normalizer.value

    # A draw's score has an sd of 1 / a, so that is four standard errors of independent draws.
    truth = (exact(0.0101) - exact(0.0099)) / 0.0002
    assert jax.jit(jax.grad(log_z))(0.01) == pytest.approx(truth, abs=4 * 100 / 2**6)


def test_a_likelihood_that_still_changes_beyond_the_floats_fails(key):
    with pytest.raises(mc.SamplingError, match="ROUNDED_TO_BOUND"):
        mc.posterior(key, lambda r: 0.001 * jnp.log(r), mc.Gamma(0.001, 0.001), 2**12)


@pytest.mark.parametrize("a", [0.01, 0.001])
def test_a_bridge_from_draws_that_have_underflowed(key, a):
    draws = mc.draw(jax.random.key(1), mc.Dirichlet(COUNTS + a), 4000)

    def log_density(p):
        return of_shares(p) + mc.Dirichlet([a] * 3).log_prob(p)

    assert_near(mc.bridge(key, log_density, draws, support="simplex"), sparse_evidence(a))


@pytest.mark.long
def test_adaptive_importance_between_two_poles(key):
    draws = mc.adaptive_importance(key, mc.Beta(0.1, 0.002).log_prob, 0.5, 2**12, support=(0, 1))
    assert_near(draws.log_normalizer, 0)
    assert_near(draws.probability(lambda x: x < 0.5), stats.beta.cdf(0.5, 0.1, 0.002))


@pytest.mark.long("alone")
@pytest.mark.parametrize("shape", [(), (8,)], ids=["alone", "a block"])
def test_gibbs_keeps_the_mass_beyond_the_floats(key, shape, dtype):
    a = 0.01 if dtype is np.float32 else 0.002

    def log_density(x):
        return mc.Gamma(a, 20.01).log_prob(x).sum()

    draws = mc.gibbs(key, log_density, np.ones(shape), 2000, support=POSITIVE)
    found = draws.expectation(lambda x: jnp.mean(x > 0.001))
    assert_near(found, stats.gamma.sf(0.02001, a))
    with pytest.raises(mc.SamplingError, match="ROUNDED_TO_BOUND"):
        draws.expectation(jnp.log)


@pytest.mark.long("gibbs")
@pytest.mark.parametrize("sampler", [mc.gibbs, mc.adaptive_importance])
def test_a_pole_whose_power_is_another_parameter_fails(key, sampler):
    def log_density(p):
        return mc.Gamma(2, 1000).log_prob(p["a"]) + mc.Gamma(p["a"], 1).log_prob(p["x"])

    with pytest.raises(mc.SamplingError, match="ROUNDED_TO_BOUND"):
        sampler(key, log_density, {"a": 0.002, "x": 1.0}, 1024, support=POSITIVE)


def piled(name, dtype):
    """A distribution with a fifth of its mass out of reach, and a function that sees how far."""
    a, b = (np.log(0.2) / np.log(float(x)) for x in (np.finfo(dtype).tiny, np.finfo(dtype).eps))
    return {
        "zero": (mc.Gamma(a, 3), jnp.log),
        "one": (mc.Beta(b, b), lambda x: jnp.log1p(-x)),
        "infinity": (mc.InverseGamma(a, 1), jnp.log),
        "a share": (mc.Dirichlet([a, 1, 1]), lambda p: p[0] ** a),
    }[name]


@pytest.mark.long("one", "zero")
@pytest.mark.filterwarnings("ignore:.*heavy-tailed")  # Nearly all of the terms are 0.
@pytest.mark.parametrize("name", ["zero", "one", "infinity", "a share"])
@pytest.mark.parametrize("held", [False, True], ids=["streamed", "held"])
def test_an_average_that_rounding_spoils_fails_and_others_do_not(key, name, held, dtype):
    dist, f = piled(name, dtype)

    def mean(f):
        return (
            mc.draw(key, dist, 4096).expectation(f) if held else mc.expectation(key, f, dist, 4096)
        )

    with pytest.raises(mc.SamplingError, match=r"Gamma\.log\(\)"):
        mean(f)
    assert mean(lambda x: jnp.tanh(x)).ok


def test_an_atom_on_a_bound_is_no_pile(key):
    dist = mc.Mixture([1, 1], [mc.PointMass(1.0), mc.Beta(2, 1)])
    found = mc.draw(key, dist, 20_000).expectation(lambda x: jnp.where(x < 1, jnp.log1p(-x), 0))
    assert_near(found, -0.75)


@pytest.mark.quick
def test_draws_on_the_log_scale(key):
    gamma, beta = mc.Gamma(0.02, 3).log(), mc.Beta(0.01, 0.1).logit()
    assert_law(gamma.sample(key, 20_000), lambda y: stats.loggamma.cdf(y + np.log(3), 0.02))
    assert_mean(jax.nn.log_sigmoid(-beta.sample(key, 20_000)), special.psi(0.1) - special.psi(0.11))
    a = np.array([0.001, 0.02, 3])
    logs = mc.Dirichlet(a).log().sample(key, 20_000)
    assert_mean(logs, special.psi(a) - special.psi(a.sum()))


@pytest.mark.long
def test_the_log_scales_have_densities_quantiles_and_gradients(key):
    y, a = np.array([-900.0, -3.0, 1.0]), np.array([0.5, 1, 3])
    gamma, beta = mc.Gamma(0.02, 1).log(), mc.Beta(0.01, 0.1).logit()
    np.testing.assert_allclose(gamma.log_prob(y), stats.loggamma.logpdf(y, 0.02), rtol=1e-5)
    exact = 0.01 * special.log_expit(y) + 0.1 * special.log_expit(-y) - special.betaln(0.01, 0.1)
    np.testing.assert_allclose(beta.log_prob(y), exact, rtol=1e-5)
    for dist in gamma, beta:
        np.testing.assert_allclose(dist.quantile(dist.cdf(y)), y, rtol=2e-3)
        assert_near(mc.expectation(key, lambda y: y, dist, 4096, points="sobol"), dist.mean)
    shares = np.array([0.2, 0.3, 0.5])
    found = mc.Dirichlet(a).log().log_prob(np.log(shares))
    assert found == pytest.approx(stats.dirichlet.logpdf(shares, a) + np.log(shares).sum(), 1e-5)
    slopes = jax.jit(jax.jacfwd(lambda a: mc.Gamma(a).log().sample(key, 20_000)))(0.02)
    assert_mean(slopes, special.polygamma(1, 0.02))


@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
def test_a_density_has_no_limit_of_its_sampler(key):
    for dist, x, oracle in [
        (mc.Poisson(3e9), 3.0001e9, stats.poisson(3e9)),
        (mc.Geometric(1e-9), 7, stats.geom(1e-9)),
        (mc.NegativeBinomial(2, 1e-9), 7, stats.nbinom(2, 1e-9)),
        (mc.DiscreteUniform(-(2 * 10**9), 2 * 10**9), 7, stats.randint(-2e9, 2e9 + 1)),
    ]:
        found = jax.jit(lambda dist, x=x: dist.log_prob(x))(dist)
        assert found == pytest.approx(oracle.logpmf(x), rel=1e-3)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            dist.sample(key)
    for wrapped in (lambda x: x, lambda x: mc.Truncated(x, 5, np.inf)):
        found = jax.vmap(lambda rate, f=wrapped: mc.draw(key, f(mc.Poisson(rate)), 10).ok)
        np.testing.assert_array_equal(found(jnp.array([9, 3e9])), [True, False])
