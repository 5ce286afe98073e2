import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import cauchy, norm
from scipy import stats

import jaxmc as mc
from tests import models
from tests.datasets import data_file
from tests.oracles import Z, assert_near

N = 2**15
POSITIVE = {"sigma": (0, np.inf)}


def regression(
    design, y, prior_mean=0.0, prior_sd=np.inf, cauchy_scale=np.inf, normal_scale=np.inf
):
    """Padded to a common number of rows, so that all two-coefficient models are one program."""
    pad = 1200 - len(y)
    design, used, y = (
        np.pad(design, ((0, pad), (0, 0))),
        np.arange(1200) < len(y),
        np.pad(y, (0, pad)),
    )
    mean, sd = (
        np.broadcast_to(np.asarray(x, float), design.shape[1]) for x in (prior_mean, prior_sd)
    )

    def log_density(p):
        prior = -jnp.sum(((p["b"] - mean) / sd) ** 2) / 2 - (p["sigma"] / normal_scale) ** 2 / 2
        fit = jnp.where(used, norm.logpdf(y, design @ p["b"], p["sigma"]), 0)
        return prior - jnp.log1p((p["sigma"] / cauchy_scale) ** 2) + jnp.sum(fit)

    return (
        log_density,
        {"b": np.zeros(design.shape[1]), "sigma": 1},
        lambda p: jnp.append(p["b"], p["sigma"]),
    )


def line(x):
    return np.stack([np.ones(len(x)), np.asarray(x, float)], axis=1)


def eight_schools(data):
    def log_density(p):
        effects = p["mu"] + p["sigma"] * p["z"]
        prior = (
            jnp.sum(norm.logpdf(p["z"]))
            + norm.logpdf(p["mu"], 0, 5)
            + cauchy.logpdf(p["sigma"], 0, 5)
        )
        return prior + jnp.sum(norm.logpdf(np.array(data["y"]), effects, np.array(data["sigma"])))

    return (
        log_density,
        {"z": np.zeros(8), "mu": 0, "sigma": 1},
        lambda p: jnp.hstack([p["mu"] + p["sigma"] * p["z"], p["mu"], p["sigma"]]),
    )


def autoregression(data):
    y = np.array(data["y"])
    design = np.stack([np.ones(195), *(y[5 - lag : -lag] for lag in range(1, 6))], axis=1)
    return regression(design, y[5:], prior_sd=10, cauchy_scale=2.5)


POSTERIORS = {
    "kidiq": lambda d: regression(
        line(d["mom_iq"]), np.array(d["kid_score"], float), cauchy_scale=2.5
    ),
    "earnings": lambda d: regression(line(d["height"]), np.log(d["earn"])),
    "kilpisjarvi_mod": lambda d: regression(
        line(d["x"]), np.array(d["y"]), [9.31290322580645, 0], [100, 1 / 30]
    ),
    "arK": autoregression,
    "eight_schools": eight_schools,
}


def moments(sample, f):
    mean = sample.expectation(f)
    return mean, sample.expectation(lambda p: (f(p) - mean.value) ** 2)


@pytest.mark.parametrize("name", POSTERIORS)
@pytest.mark.long
def test_posteriordb_references(key, name):
    log_density, init, f = POSTERIORS[name](
        json.loads(data_file(f"posteriordb/{name}.json").read_text())
    )
    reference = json.loads(data_file("posteriordb/reference.json").read_text())[name]
    mean, variance = moments(mc.adaptive_importance(key, log_density, init, N, support=POSITIVE), f)
    assert mean.reliable and variance.reliable
    error, sd = np.array(reference["mcse_mean"]), np.array(reference["sd"])
    assert np.all(np.abs(mean.value - np.array(reference["mean"])) < Z * np.hypot(mean.mcse, error))
    # An sd's error is sqrt((kurtosis - 1) / 4) of the mean's; the schools' kurtosis is up to 9.
    factor = 2**0.5 if name == "eight_schools" else 0.5**0.5
    assert np.all(
        np.abs(np.sqrt(variance.value) - sd)
        < Z * np.hypot(variance.mcse / (2 * sd), factor * error)
    )


@pytest.mark.long
def test_bioassay_with_any_optimizer_and_the_proposal_reused(key):
    sample = mc.adaptive_importance(
        key, models.bioassay, [0, 0], N, optimizer=optax.sgd(0.05, momentum=0.5)
    )
    mean, variance = moments(sample, lambda theta: theta)
    assert_near(mean, [1.3147, 11.6356], slack=1e-4)
    assert_near(variance, [1.1021**2, 5.7731**2], slack=1e-3)
    again = mc.importance(key, models.bioassay, sample.info.proposal, N, points="sobol")
    assert_near(
        again.log_normalizer, float(sample.log_normalizer), slack=Z * sample.log_normalizer.mcse
    )
    assert again.ess > 0.6 * N


@pytest.mark.long
def test_evidence_and_its_gradient_over_data_sets_with_wild_scales(key):
    rng = np.random.default_rng(0)
    scales = np.array([1e3, 1.0, 1e-3])
    design = rng.normal(size=(30, 3))
    design[:, 1] = design[:, 0] + 1e-3 * design[:, 1]
    outcomes = 50 * design[:, 2] + rng.normal(size=(3, 30))

    def evidence(spread, y):
        def log_density(b):
            return jnp.sum(norm.logpdf(b, 0, spread * scales)) + jnp.sum(
                norm.logpdf(y, design / scales @ b)
            )

        estimate = mc.adaptive_importance(key, log_density, jnp.zeros(3), 2**13).log_normalizer
        return estimate.value, estimate

    def exact(spread):
        return stats.multivariate_normal(cov=spread**2 * design @ design.T + np.eye(30)).logpdf(
            outcomes
        )

    slopes, estimate = jax.jit(jax.vmap(jax.grad(evidence, has_aux=True), (None, 0)))(
        40.0, outcomes
    )
    assert estimate.reliable.all()
    assert_near(estimate, exact(40))
    # The score is a chi-squared over 40, averaged over some 5,000 effective draws.
    np.testing.assert_allclose(
        slopes, (exact(40.01) - exact(39.99)) / 0.02, atol=Z * 2**0.5 / 40 / 5000**0.5
    )


HARD = {
    "flat direction": lambda x: -jnp.sum(jnp.diff(x) ** 2),
    "separated": lambda x: jnp.sum(jax.nn.log_sigmoid(x)),
    "slow tails": lambda x: -jnp.log1p(jnp.sum(x**2)),
    "quartic": lambda x: -jnp.sum(x**4) / 4,
    "walled": lambda x: jnp.sum(jnp.log(x + 0.5) - x),
}


def hard(key, name):
    return mc.adaptive_importance(key, HARD[name], jnp.zeros(10), 2**13, throw=False)


@pytest.mark.parametrize("name", ["flat direction", "separated", "slow tails"])
@pytest.mark.long("slow tails")
@pytest.mark.filterwarnings("ignore::jaxmc.ReliabilityWarning")
def test_what_cannot_work_points_to_mcmc(key, name):
    for own in jax.random.split(key, 3):
        sample = hard(own, name)
        assert not sample.reliable and "MCMC" in repr(sample)


@pytest.mark.long
def test_a_flat_top_works_and_an_undeclared_bound_is_named(key):
    assert_near(hard(key, "quartic").log_normalizer, 9.414489)
    with pytest.raises(mc.SamplingError, match="NaN.*support"):
        hard(key, "walled").check()


@pytest.mark.long
def test_hundreds_of_skewed_dimensions_are_flagged(key):
    with pytest.warns(mc.ReliabilityWarning, match="MCMC"):
        mc.adaptive_importance(key, lambda x: jnp.sum(x - jnp.exp(x)), jnp.zeros(200), 2**12)


def test_the_laplace_approximation():
    fit, (mode, cov) = mc.laplace(models.bioassay, [30, -30]), models.bioassay_laplace()
    np.testing.assert_allclose(fit.mode, mode, rtol=2e-3)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-2)
    peer = stats.multivariate_normal(fit.mode, fit.cov)
    np.testing.assert_allclose(
        fit.as_proposal(df=None).log_prob([0, 5]), peer.logpdf([0, 5]), rtol=1e-4
    )
    np.testing.assert_allclose(
        fit.log_normalizer, models.bioassay(fit.mode) - peer.logpdf(fit.mode), rtol=1e-4
    )


def test_bounds_of_every_kind(key):
    def log_density(p):
        return 2 * jnp.log(p["share"] - 1) + jnp.log(3 - p["share"]) + p["below"]

    support = {"share": (1, 3), "below": (None, 2)}
    proposal = mc.laplace(log_density, {"share": 2, "below": 0}, support=support).as_proposal()
    sample = mc.importance(key, log_density, proposal, 20_000)
    assert_near(sample.expectation(), {"share": 2.2, "below": 1})
    assert_near(sample.log_normalizer, 2 + np.log(4 / 3))
    with pytest.raises(ValueError, match=r"init\['share'\] must be .* inside"):
        mc.laplace(log_density, {"share": 1, "below": 0}, support=support)
    with pytest.raises(ValueError, match="sigma"):
        mc.laplace(log_density, {"share": 2, "below": 0}, support=POSITIVE)


def test_any_parametrised_proposal_can_be_fitted(key):
    target = mc.Poisson(30.0).log_prob
    fit = mc.fit_proposal(
        key, target, lambda p: mc.Binomial(200, jax.nn.sigmoid(p["logit"])), {"logit": 0}
    )
    # The best Binomial has the target's mean. One step's estimate of it has an sd of 0.3.
    assert abs(200 * fit.proposal.p - 30) < 0.3 and fit.efficiency[-1] > 0.9


def test_slow_climbs_along_a_ridge_start_no_search(key):
    rng = np.random.default_rng(0)
    years = 4000.0 + np.arange(60)
    log_density, init, _ = regression(line(years), 9 + rng.normal(size=60), prior_sd=[100, 1 / 30])
    sample = mc.adaptive_importance(key, log_density, init, N, support=POSITIVE)
    assert sample.reliable and sample.info.num_evaluations < 1.5 * N
