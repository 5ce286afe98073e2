"""`posterior`, and the search that `adaptive_importance` shares with it."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc as mc
from benchmarks.evidence_problems import PROBLEMS, cube, dyes, narrow_and_broad, unknown_period
from tests.oracles import FALSE_ALARM, Z, assert_near, optimised

N = 2**13
# Tests of the same dimension and layout share most of their compiled code.
PLANE = cube(-8, 8, 2)
# Good runs are doubted at a rate of up to 2%. Of 20 runs, more than 5 doubts refute that.
RUNS, DOUBTED = 20, 0.02
# A sweep of some 100,000 draws, for tests that are not about small basins.
BRISK = {"effort": 0.01}
SMALL_BASINS = ["unknown period", "narrow and broad, 8-d", "thin support"]


def two_modes(x):
    left, right = (norm.logpdf(x, mean, 0.1).sum() for mean in (-4, 4))
    return jnp.logaddexp(np.log(0.3) + left, np.log(0.7) + right)


@pytest.mark.long("bare: banana")
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_evidence_and_the_share_of_every_mode(key, name):
    """Every run is within its error, doubted or not, and doubts are as rare as stated."""
    problem = PROBLEMS[name]()
    options = {} if problem.prior is None or name in SMALL_BASINS else BRISK

    def run(key):
        sample = problem.run(key, **options)
        return sample.log_normalizer, sample.reliable, sample.info.shares, sample.ess

    keys = jnp.concatenate([key[None], jax.random.split(key, RUNS - 1)])
    log_z, reliable, shares, ess = optimised(lambda keys: jax.lax.map(run, keys))(keys)
    assert_near(log_z, problem.log_z, slack=1e-4)
    assert np.sum(~reliable) <= stats.binom.isf(FALSE_ALARM, RUNS, DOUBTED)
    first = np.argmax(reliable)
    assert log_z.mcse[first] < 0.03
    right = np.pad(problem.shares, (0, shares.shape[1] - len(problem.shares)))
    np.testing.assert_allclose(shares[first], right, atol=Z * 0.5 / ess[first] ** 0.5)
    if name == "egg box":  # Its modes lie in rows, which one component can span.
        np.testing.assert_array_equal(np.count_nonzero(shares, axis=1), len(problem.shares))


def test_modes_are_placed_and_the_proposal_serves_again(key):
    sample = mc.posterior(key, two_modes, PLANE, N, **BRISK)
    np.testing.assert_allclose(sample.info.modes[:2], [[4, 4], [-4, -4]], atol=0.01)
    assert sample.info.num_modes == 2 and not sample.info.shares[2:].any()
    assert_near(sample.expectation(), np.full(2, 1.6))
    again = mc.importance(jax.random.key(1), two_modes, sample.info.proposal, N)
    assert_near(again.log_normalizer, 0)
    assert again.ess > N / 2


def test_a_narrow_peak_that_annealing_passes_is_climbed(key):
    """The peak's basin is 1e-5 of the slab's mass, so no particle falls into it."""

    def log_likelihood(x):
        return jnp.logaddexp(norm.logpdf(x, 0, 1).sum(), norm.logpdf(x, 0, 5e-4).sum())

    assert_near(
        mc.posterior(key, log_likelihood, PLANE, N, **BRISK).log_normalizer, np.log(2 / 256)
    )


@pytest.mark.parametrize(
    "make",
    [
        functools.partial(unknown_period, seed=1, period=2.9, span=800.0),
        functools.partial(narrow_and_broad, dim=5, sd=0.05),
        PROBLEMS["thin support"],
    ],
    ids=["by height", "by surprise", "thin support"],
)
def test_a_cheap_likelihood_is_swept_for_tiny_basins(key, make):
    problem = make()
    sample = problem.run(key, N)
    assert sample.reliable and sample.info.num_evaluations > 1e6
    assert_near(sample.log_normalizer, problem.log_z, 1e-3)


def test_a_likelihood_may_be_zero_on_most_of_the_prior(key):
    sample = mc.posterior(key, lambda x: jnp.where(x.sum() > 13, 0.0, -jnp.inf), PLANE, N, **BRISK)
    assert sample.reliable
    assert_near(sample.log_normalizer, np.log(4.5 / 256))


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, r"NaN at .*7\.\d"), (np.inf, r"inf.* at .*7\.\d"), (-np.inf, "no mass")],
)
def test_a_broken_likelihood_is_a_failure_that_says_where(key, value, message):
    edge = 7.0 if value != -np.inf else -9.0
    value, edge = jnp.asarray(value), jnp.asarray(edge)
    with pytest.raises(mc.SamplingError, match=message):
        mc.posterior(key, lambda x: jnp.where(x[0] > edge, value, two_modes(x)), PLANE, N, **BRISK)


def test_nan_counts_as_no_mass_only_behind_a_stretch_of_none(key):
    """The wider copies of the fit reach 7 standard deviations, and the prior's draws go further."""

    def run(edge):
        def log_likelihood(x):
            return jnp.where(x[0] > edge, jnp.nan, norm.logpdf(x, 7, 0.1).sum())

        return mc.posterior(key, log_likelihood, PLANE, N, **BRISK)

    assert_near(run(7.6).log_normalizer, -np.log(256))
    with pytest.raises(mc.SamplingError, match=r"NaN at .*7\.\d"):
        run(7.25)


def test_a_phase_near_the_end_of_its_circle_is_one_mode(key):
    def log_likelihood(x):
        return 70 * jnp.cos(x - 6.2).sum()

    circles = mc.Uniform(np.zeros(2), 2 * np.pi, periodic=True)
    sample = mc.posterior(key, log_likelihood, circles, N, **BRISK)
    assert sample.info.num_modes == 1 and sample.ess > N / 2
    np.testing.assert_allclose(sample.info.modes[0], 6.2, atol=0.01)
    assert_near(sample.expectation(), np.full(2, 6.2))
    assert_near(sample.log_normalizer, 2 * (70 + np.log(special.i0e(70))), 1e-4)


@pytest.mark.long("NumPyro")
@pytest.mark.parametrize("form", ["Joint", "NumPyro", "bare"])
def test_vague_priors_on_variance_components(key, form):
    problem = dyes(form)
    sample = problem.run(key, N, **({} if form == "bare" else BRISK))
    assert sample.reliable
    assert_near(sample.log_normalizer, problem.log_z, 1e-3)
    assert_near(sample.probability(lambda p: p["between"] > 1), 0.0888, 1e-4)


def test_a_large_model_is_told_at_once_what_to_use(key):
    def never(x):
        raise AssertionError("The model was traced.")

    with pytest.raises(ValueError, match=r"`marginalize`.*`gibbs`.*`bridge`"):
        mc.posterior(key, never, cube(0, 1, 300), N)
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match="`marginalize`"):
        mc.posterior(key, never, cube(0, 1, 100), N)


def test_a_black_box_is_called_as_often_as_is_said_with_a_bar(key, capsys):
    calls = []

    def log_likelihood(x):
        calls.append(len(x))
        return special.logsumexp([stats.norm.logpdf(x, m, 0.3).sum(axis=1) for m in (-4, 4)], 0)

    sample = mc.posterior(
        key, mc.black_box(log_likelihood, vectorized=True), PLANE, N, progress=True
    )
    assert_near(sample.log_normalizer, np.log(2 / 256))
    assert sample.info.num_evaluations == sum(calls) < 40_000
    assert "100/100" in capsys.readouterr().err


@pytest.mark.long
def test_too_many_modes_are_doubted(key):
    with pytest.warns(mc.ReliabilityWarning):
        assert not mc.posterior(
            key, lambda x: 3000 * jnp.cos(9 * x).sum(), PLANE, N, **BRISK
        ).reliable


@pytest.mark.long
def test_a_discrete_node_and_its_child(key):
    counts = np.array([1, 0, 2, 1, 1, 5, 3, 6, 4, 7])
    prior = mc.Joint(
        {"change": mc.DiscreteUniform(1, 9), "rate": lambda change: mc.Exponential(change)}
    )

    def log_likelihood(p):
        return (
            mc.Poisson(jnp.where(np.arange(10) < p["change"], 1, p["rate"])).log_prob(counts).sum()
        )

    changes = np.arange(1, 10)
    later = np.array([counts[k:].sum() for k in changes])
    logs = np.log(changes / 9) - changes + special.gammaln(later + 1) - (later + 1) * np.log(10)
    logs -= special.gammaln(counts + 1).sum()
    sample = mc.posterior(key, log_likelihood, prior, N, **BRISK)
    assert_near(sample.log_normalizer, special.logsumexp(logs))
    assert_near(sample.expectation(lambda p: p["change"]), special.softmax(logs) @ changes)
    with pytest.raises(TypeError, match="normal scores"):
        sample.info.proposal.log_prob({"change": 1, "rate": 1.0})


@pytest.mark.long
def test_a_prior_with_an_atom_and_its_gradient(key):
    def log_z(share):
        prior = mc.Mixture(jnp.stack([share, 1 - share]), [mc.PointMass(0.0), mc.Normal(0, 3)])
        return mc.posterior(
            key, lambda x: norm.logpdf(2, x), prior, N, **BRISK
        ).log_normalizer.value

    null, other = stats.norm.pdf(2), stats.norm.pdf(2, 0, 10**0.5)
    value, slope = jax.value_and_grad(log_z)(0.6)
    total = 0.6 * null + 0.4 * other
    assert (value, slope) == pytest.approx((np.log(total), (null - other) / total), abs=0.02)


@pytest.mark.long
def test_the_gradient_in_a_bound_that_the_posterior_presses_on(key):
    def log_z(high):
        prior = mc.Uniform(np.full(3, -50.0), high)
        sample = mc.posterior(key, lambda x: norm.logpdf(x, 1, 0.1).sum(), prior, N, **BRISK)
        return sample.log_normalizer.value

    assert jax.grad(log_z)(1.0) == pytest.approx(3 * (20 * stats.norm.pdf(0) - 1 / 51), rel=0.05)


@pytest.mark.long
def test_mass_that_underflows_is_not_lost(key):
    sample = mc.posterior(key, lambda x: -x, mc.Gamma(1e-3, 1e-3), N, **BRISK)
    assert_near(sample.log_normalizer, -1e-3 * np.log(1001))


@pytest.mark.long
def test_a_bare_density_is_searched_within_its_reach(key):
    wide = mc.adaptive_importance(key, two_modes, -np.ones(2), N)
    assert_near(wide.expectation(), np.full(2, 1.6))
    np.testing.assert_allclose(wide.info.mode, [4, 4], atol=0.01)
    near = mc.adaptive_importance(key, two_modes, -np.ones(2), N, reach=0)
    assert_near(near.log_normalizer, np.log(0.3))
    with pytest.raises(ValueError, match="reach"):
        mc.adaptive_importance(key, two_modes, -np.ones(2), N, reach=-1)


def test_a_density_that_raises_far_away_keeps_its_mode_with_a_warning(key):
    def log_density(x):
        if np.any(np.abs(x - 3) > 2):
            raise ArithmeticError("The solver gave up.")
        return stats.norm.logpdf(x, 3, 1e-3).sum(axis=1)

    box = mc.black_box(log_density, vectorized=True)
    with pytest.warns(mc.ReliabilityWarning, match="ArithmeticError.*no other modes"):
        sample = mc.adaptive_importance(key, box, np.full(2, 3.001), N)
    assert_near(sample.log_normalizer, 0)
