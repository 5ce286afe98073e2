import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import jaxmc as mc
from tests.datasets import data_file
from tests.oracles import Z

REFERENCE = pd.read_csv(pathlib.Path(__file__).parents[1] / "reference" / "loo.csv")
INDEX = np.arange(1, 1001)
NORMALS = stats.norm.ppf(((INDEX**2 * 7919 + INDEX * 104729) % 1000003 + 0.5) / 1000003)
Y = np.array([-1.2, -0.4, 0, 0.3, 0.9, 1.1, 2.5, 9])


def logs(sd):
    return stats.norm.logpdf(Y, 0.4 * NORMALS[:, None], sd)


def test_bounded_weights_of_a_proposal_are_not_blamed_on_the_observations():
    """Two crowds of weights give a high k. Only the second observation has a heavy tail."""
    levels = (np.arange(2000) + 0.5) / 2000
    weights = np.where(levels > 0.975, np.log(3), 0) + levels / 10
    likelihood = np.stack([0.001 * levels, np.log(levels)], axis=1)
    with pytest.warns(mc.ReliabilityWarning):
        assert np.all(mc.psis(weights[:, None] - likelihood).pareto_k > 0.7)
    with pytest.warns(mc.ReliabilityWarning, match="leaving out an observation"):
        fit = mc.loo(likelihood, log_weights=weights)
    assert fit.pareto_k[0] == -np.inf and fit.pareto_k[1] > 0.7


@pytest.mark.quick
def test_results_tables_and_comparison_are_those_of_r(dtype):
    with pytest.warns(mc.ReliabilityWarning, match="leaving out an observation"):
        narrow = mc.loo(logs(1))
    fits = {"narrow": narrow, "wide": mc.loo(logs(2), r_eff=np.arange(3, 11) / 10)}
    with pytest.warns(mc.ReliabilityWarning):
        table = mc.compare(fits)
    # Log likelihoods reach 50, and the fit of a tail magnifies their rounding some tenfold.
    tolerance = max(1e-8, 500 * np.finfo(dtype).eps)
    for name, rows in REFERENCE.groupby("model"):
        # R withholds the total MCSE where a k is high.
        for field in rows.dropna(axis=1).columns[1:]:
            found = (
                table[field][table.names.index(name)]
                if "diff" in field
                else getattr(fits[name], field)
            )
            np.testing.assert_allclose(found, rows[field], tolerance, tolerance, err_msg=field)
    assert table.names == ["wide", "narrow"]
    assert "narrow is unreliable" in repr(table)
    assert "1 of 8 observations (index 7)" in repr(narrow)
    assert not narrow.reliable
    assert f"<td>{narrow.elpd:.1f}</td>" in narrow._repr_html_()
    assert "Monte Carlo error" in repr(fits["wide"])


def test_weighted_draws_give_exact_leave_one_out_and_its_gradient():
    """Poisson counts, with a Gamma(a, 1) prior on their rate, and draws from a wider law."""
    counts, rng = np.array([0, 1, 1, 2, 2, 3, 4, 6]), np.random.default_rng(0)
    proposal = stats.gamma(8, scale=0.3)
    rates = proposal.rvs((40, 1000), rng)
    likelihood = stats.poisson.logpmf(counts, rates[..., None])
    base = likelihood.sum(axis=-1) - rates - proposal.logpdf(rates)
    likelihood[:, 0], base[:, 0] = np.nan, -np.inf

    def exact(a):
        return stats.nbinom.logpmf(counts, a + counts.sum() - counts, 8 / 9)

    def elpd(a, likelihood, base, rates):
        fit = mc.loo(likelihood, log_weights=base + (a - 1) * jnp.log(rates))
        return fit.elpd, fit

    run = jax.jit(jax.vmap(jax.grad(elpd, has_aux=True), (None, 0, 0, 0)))
    slopes, fits = run(2.0, likelihood, base, rates)
    assert fits.ok.all()
    assert "element 39: looic" in repr(fits)
    errors = np.asarray(fits.pointwise) - exact(2.0)
    assert np.all(np.abs(errors.mean(axis=0)) < Z * np.mean(fits.pointwise_mcse, axis=0) / 40**0.5)
    squares = np.sum((errors.sum(axis=1) / fits.joint_mcse) ** 2)
    assert stats.chi2.ppf(1e-5, 40) < squares < stats.chi2.isf(1e-5, 40)
    slope = np.sum(exact(2.001) - exact(1.999)) / 0.002
    assert abs(np.mean(slopes) - slope) < Z * np.std(slopes) / 39**0.5


def test_bad_input_is_named():
    for bad in (np.nan, -np.inf):
        matrix = logs(1)
        matrix[5, 3] = bad
        with pytest.raises(mc.SamplingError, match="observation 3 "):
            mc.loo(matrix)
    failed = mc.loo(matrix, throw=False)
    assert np.isnan(failed.pointwise).all()
    assert "failed" in repr(failed)
    with pytest.raises(mc.SamplingError):
        mc.compare({"failed": failed})
    with pytest.raises(ValueError, match="draws, observations"):
        mc.loo(NORMALS)
    with pytest.raises(ValueError, match="log_weights"):
        mc.loo(matrix, log_weights=Y)
    with pytest.raises(ValueError, match="r_eff"):
        mc.loo(matrix, r_eff=[1, 1])
    with pytest.raises(TypeError, match="names"):
        mc.compare([failed])
    with pytest.raises(ValueError, match="same observations"):
        mc.compare({"one": failed, "two": jax.tree.map(lambda x: x[None], failed)})


@pytest.mark.long
def test_roaches_need_a_negative_binomial(key):
    data = pd.read_csv(data_file("roaches.csv"))
    x = data[["roach1", "treatment", "senior"]].to_numpy(float)
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    y, offset = data["y"].to_numpy(float), np.log(data["exposure2"].to_numpy())

    @jax.jit
    def fit(dispersed):
        def likelihood(p):
            log_mean, phi = offset + p[0] + x @ p[1:4], jnp.exp(p[4])
            total = jnp.logaddexp(log_mean, p[4])
            mixed = gammaln(y + phi) - gammaln(phi) + phi * p[4] - (y + phi) * total
            return y * log_mean - gammaln(y + 1) + jnp.where(dispersed, mixed, -jnp.exp(log_mean))

        def log_density(p):
            prior = p[4] - jnp.exp(p[4]) - (p[0] / 5) ** 2 / 2 - jnp.sum((p[1:4] / 2.5) ** 2) / 2
            return prior + jnp.sum(likelihood(p))

        sample = mc.adaptive_importance(key, log_density, jnp.zeros(5), 4096, reach=0)
        return mc.loo(jax.vmap(likelihood)(sample.values), log_weights=sample.log_weights)

    negative_binomial, poisson = fit(True), fit(False)
    # loo's vignette, to one decimal, from 4,000 MCMC draws: an error like ours adds to ours.
    allowed = 0.05 + Z * 2**0.5 * negative_binomial.mcse
    assert abs(negative_binomial.elpd + 895.6) < allowed
    assert abs(negative_binomial.se - 37.7) < allowed
    # The vignette finds row 93 the most influential by its k, which here is the proposal's too.
    assert np.argmax(negative_binomial.pointwise_p_loo) == 92
    assert poisson.ok
    assert not poisson.reliable
    assert np.sum(poisson.pareto_k > 0.7) > 5


def terms(mean):
    return mc.Normal(mean, 1).log_prob(Y[:-1])


def exact_elpd(y=Y[:-1], shift=0.0):
    """For a normal mean with a flat prior, tilted by exp(shift mean)."""
    others = (y.sum() - y + shift) / (len(y) - 1)
    return stats.norm.logpdf(y, others, np.sqrt(1 + 1 / (len(y) - 1))).sum()


def weighted(key, shift=0.0):
    return mc.importance(key, lambda x: terms(x).sum() + shift * x, mc.Normal(-0.5, 1.5), 4096)


@pytest.mark.quick
def test_a_sample_brings_its_weights(key):
    sample = weighted(key)
    fit = mc.loo(sample, terms)
    assert abs(fit.elpd - exact_elpd()) < Z * fit.joint_mcse < 0.2
    assert mc.loo(sample.resample(key, 50), terms).elpd == fit.elpd


def test_a_batch_of_samples_has_the_gradient_of_its_weights(key):
    def elpd(shift):
        batch = jax.vmap(weighted, (0, None))(jax.random.split(key, 8), shift)
        return mc.loo(batch, terms).elpd.mean()

    exact = (exact_elpd(shift=2.001) - exact_elpd(shift=1.999)) / 0.002
    assert jax.jit(jax.grad(elpd))(2.0) == pytest.approx(exact, rel=0.1)


def test_a_sample_brings_its_chains_its_doubts_and_its_failure():
    draws = Y[:-1].mean() + NORMALS / np.sqrt(7)
    alone = mc.loo(jax.vmap(terms)(draws))
    # Ten copies of each draw tell no more than one.
    repeated = mc.loo(mc.as_sample(np.repeat(draws, 10), chains=4), terms)
    assert repeated.mcse == pytest.approx(alone.mcse, rel=0.25)
    with pytest.warns(mc.ReliabilityWarning):
        apart = mc.loo(mc.as_sample(np.sort(np.repeat(draws, 10)), chains=4), terms, r_eff=1)
    assert apart.doubts & mc.Doubt.HIGH_R_HAT
    failed = mc.as_sample(np.append(np.repeat(draws, 10)[1:], np.nan), chains=4, throw=False)
    fit = mc.loo(failed, terms, r_eff=1)
    assert fit.status == mc.Status.NONFINITE_VALUE and np.isnan(fit.elpd)


def test_a_sample_needs_pointwise_terms_and_no_other_weights():
    sample = mc.as_sample(NORMALS)
    for call in (
        lambda: mc.loo(sample),
        lambda: mc.loo(sample, terms, log_weights=NORMALS),
        lambda: mc.loo(NORMALS, terms),
    ):
        with pytest.raises(TypeError, match=r"loo\(sample, pointwise\)"):
            call()
    with pytest.raises(ValueError, match="Do not sum"):
        mc.loo(sample, lambda x: terms(x).sum())
