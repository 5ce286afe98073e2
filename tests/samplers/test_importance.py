import math

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jaxmc as mc
from tests import models
from tests.oracles import assert_covers, assert_mean, assert_near

N = 10_000


def cauchy_prior(theta, offset=0.0):
    return -((1 - theta) ** 2) / 2 - jnp.log1p(theta**2) + offset


@pytest.mark.parametrize("offset", [0.0, -100.0, 1000.0])
def test_posterior_moments_and_evidence_at_any_offset(key, offset):
    sample = mc.importance(key, lambda x: cauchy_prior(x, offset), mc.Normal(1, 1), 1e4)
    moments = sample.expectation(lambda x: {"mean": x, "variance": (x - 0.5542021) ** 2})
    assert_near(moments, {"mean": 0.5542021, "variance": 0.7827853**2})
    assert_near(sample.log_normalizer, 0.2666692 + offset)
    ratios = 1 / (1 + np.asarray(sample.values, float) ** 2)
    weights = ratios / ratios.sum()
    np.testing.assert_allclose(np.exp(sample.log_weights), weights, rtol=2e-4)
    np.testing.assert_allclose(sample.ess, 1 / np.sum(weights**2), rtol=1e-4)
    terms = weights * (sample.values - moments.value["mean"])
    np.testing.assert_allclose(moments.mcse["mean"], np.linalg.norm(terms), rtol=1e-3)


def test_weighted_answers_cover(key):
    truth = stats.gamma(2.5)

    def intervals(key):
        sample = mc.importance(key, lambda x: 1.5 * jnp.log(x) - x, mc.Exponential(0.3), 1000)
        answers = sample.probability(lambda x: x > 6), sample.quantile(0.9), sample.log_normalizer
        return jnp.array([answer.interval() for answer in answers]).T

    bounds = jax.jit(jax.vmap(intervals))(jax.random.split(key, 3000))
    assert_covers(bounds[:, 0], bounds[:, 1], [truth.sf(6), truth.ppf(0.9), math.lgamma(2.5)])


def test_plain_estimate_of_a_far_tail_is_unbiased_and_covers(key):
    def tail(key):
        target = mc.Normal(0, 1).log_prob
        sample = mc.importance(key, target, mc.Normal(7, 1), 2000, target_normalized=True)
        return sample.probability(lambda x: x > 7)

    estimates = jax.jit(jax.vmap(tail))(jax.random.split(key, 1000))
    assert_mean(estimates.value, 1.279813e-12)
    assert_covers(*estimates.interval(), 1.279813e-12)
    # The weights are wild, but not where the event happens.
    assert np.mean(estimates.reliable) > 0.97


def test_answers_that_must_normalise_plain_weights_are_judged_on_them(key):
    target = mc.Normal(0, 1).log_prob
    sample = mc.importance(key, target, mc.Normal(2, 0.5), 2000, target_normalized=True)
    with pytest.warns(mc.ReliabilityWarning, match="weights are heavy-tailed"):
        median = sample.quantile(0.5)
    with pytest.warns(mc.ReliabilityWarning, match="weights are heavy-tailed"):
        sample.resample(key, 100)
    for estimate in median, sample.log_normalizer:
        assert estimate.draws_needed(estimate.mcse / 2) == pytest.approx(8000, abs=1)


def test_light_tailed_proposals_are_flagged_and_heavy_ones_silent(key):
    def reliable(key):
        normal, cauchy = mc.Normal(0, 1), mc.Cauchy(0, 1)
        light = mc.importance(key, cauchy.log_prob, normal, N)
        return light.reliable, mc.importance(key, normal.log_prob, cauchy, N).expectation().reliable

    light, heavy = jax.jit(jax.vmap(reliable))(jax.random.split(key, 100))
    assert np.mean(light) < 0.2
    assert heavy.all()


def test_bioassay_flags_its_normal_approximation_and_not_a_heavy_tailed_one(key):
    mode, cov = models.bioassay_laplace()

    def flagged(key):
        proposal = mc.MultivariateNormal(mode, cov)
        return ~mc.importance(key, models.bioassay, proposal, N).expectation().reliable

    assert np.mean(jax.jit(jax.vmap(flagged))(jax.random.split(key, 100))) > 0.8
    sample = mc.importance(key, models.bioassay, mc.MultivariateStudentT(3, mode, 2 * cov), N)
    assert_near(sample.expectation(), [1.3147, 11.6356], slack=1e-4)


def test_failures_name_their_cause(key):
    def run(bad, above, **options):
        return mc.importance(
            key, lambda x: jnp.where(x > above, bad, -x), mc.Exponential(), 100, **options
        )

    for bad, above, message in [
        (np.nan, 1.0, "NaN at x = "),
        (np.inf, 1.0, r"\+inf"),
        (-np.inf, 0.0, "no mass"),
    ]:
        with pytest.raises(mc.SamplingError, match=message):
            run(bad, above)
    carried = run(np.nan, 1.0, throw=False)
    assert np.isnan(carried.values).all()
    assert "failed" in repr(carried)
    for estimate in carried.expectation(), carried.log_normalizer:
        assert estimate.status == mc.Status.NAN_DENSITY
        assert np.isnan(estimate.value)
    assert run(-1.0, 1e3, proposal_normalized=False, throw=False).log_normalizer is None


def test_gradients_see_the_target_and_the_bounds_and_the_proposal(key):
    def answers(params, key):
        rate, high = params
        sample = mc.importance(
            key, lambda x: -rate * x, mc.Uniform(0, high), 2000, support=(0, high)
        )
        return jnp.stack([sample.expectation().value, sample.log_normalizer.value])

    def exact(params):
        rate, high = params
        return jnp.stack(
            [1 / rate - high / jnp.expm1(rate * high), jnp.log(-jnp.expm1(-rate * high) / rate)]
        )

    params = jnp.array([1.5, 2.0])
    slopes = jax.jit(jax.vmap(jax.jacfwd(answers), (None, 0)))(params, jax.random.split(key, 100))
    assert_mean(slopes, jax.jacfwd(exact)(params))

    def mean(scale):
        return mc.importance(key, cauchy_prior, mc.Normal(1, scale), 100).expectation().value

    assert jax.jit(jax.grad(mean))(1.5) == pytest.approx(
        float(mean(1.51) - mean(1.49)) / 0.02, abs=1e-3
    )


class Homemade:
    def __init__(self, loc):
        self.loc = loc

    def sample(self, key, shape):
        return {"theta": self.loc + jax.random.normal(key, shape)}

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x["theta"], self.loc)


@pytest.mark.parametrize("make", [Homemade, numpyro.Normal, lambda loc: distrax.Normal(loc, 1.0)])
def test_foreign_proposals(key, make):
    def log_density(x):
        return cauchy_prior(jax.tree.leaves(x)[0])

    assert_near(mc.importance(key, log_density, make(1.0), N).log_normalizer, 0.2666692)
    with pytest.raises(TypeError, match="`sample` and `log_prob`"):
        mc.importance(key, log_density, mc.Normal, N)
