"""Bridge sampling, and the comparison of evidences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxmc as mc
from tests.oracles import assert_covers, assert_near, optimised

ALPHA = np.array([2.0, 0.7, 5.0])
SUPPORT = {"shares": "simplex", "rate": (0, np.inf)}


def standard(x):
    return -jnp.sum(x**2) / 2


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_constraints_and_a_far_narrow_entry_count_with_their_jacobians(key):
    def log_density(p):
        shares = jnp.sum((ALPHA - 1) * jnp.log(p["shares"]))
        return shares + 3 * jnp.log(p["rate"]) - p["rate"] + standard((p["far"] - 500) / 0.1)

    rng = np.random.default_rng(0)
    draws = {
        "shares": rng.dirichlet(ALPHA, 4000),
        "rate": rng.gamma(4, size=4000),
        "far": rng.normal(500, 0.1, 4000),
    }
    log_z = mc.bridge(key, log_density, draws, support=SUPPORT)
    log_beta = special.gammaln(ALPHA).sum() - special.gammaln(ALPHA.sum())
    assert_near(log_z, log_beta + np.log(6 * 0.1 * np.sqrt(2 * np.pi)))
    assert log_z.mcse < 0.02


@pytest.mark.long
def test_intervals_cover_on_slow_chains(key):
    runs, rho = 1000, 0.9
    z = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], normals(runs, 2, 2200))[..., 200:]
    chains = stats.logistic.ppf(special.ndtr(z)).reshape(runs, -1)

    def run(key, x):
        return mc.bridge(key, jax.scipy.stats.logistic.logpdf, mc.as_sample(x, chains=2))

    log_z = optimised(jax.vmap(run))(jax.random.split(key, runs), chains)
    assert_covers(*log_z.interval(), 0)
    assert np.mean(log_z.doubts & mc.Doubt.WRONG_DRAWS > 0) < 0.005


def test_draws_of_another_density_and_a_poor_overlap_are_doubted(key):
    x = mc.as_sample(normals(2000))
    with pytest.warns(mc.ReliabilityWarning, match="do not follow this density"):
        mc.bridge(key, lambda x: standard(x - 0.5), x)
    apart = mc.as_sample(np.sign(x.values[::-1]) + 1e-3 * x.values)
    with pytest.warns(mc.ReliabilityWarning, match="effective sample size"):
        mc.bridge(key, lambda x: standard((jnp.abs(x) - 1) / 1e-3), apart)


def test_draws_that_cannot_serve_are_refused_with_the_cause(key):
    x = normals(2000)
    with pytest.raises(TypeError, match="log_normalizer"):
        mc.bridge(key, standard, mc.as_sample(x, 0 * x))
    with pytest.raises(TypeError, match=r"sample\['k'\] is discrete"):
        mc.bridge(key, lambda p: 0.0, mc.as_sample({"k": np.arange(2000)}))
    with pytest.raises(ValueError, match="at least 84 draws"):
        mc.bridge(key, standard, mc.as_sample(x.reshape(100, 20)[:50]))
    with pytest.raises(mc.SamplingError, match="IMPOSSIBLE_DRAW"):
        mc.bridge(key, standard, mc.as_sample(x), support=(-2, np.inf))
    with pytest.raises(mc.SamplingError, match="IMPOSSIBLE_DRAW"):
        mc.bridge(key, lambda x: jnp.where(x > -2, standard(x), -jnp.inf), mc.as_sample(x))
    with pytest.raises(mc.SamplingError, match="DEGENERATE_DRAWS"):
        mc.bridge(key, standard, mc.as_sample(np.stack([x, 1 - x], 1)))


def test_evidences_give_bayes_factors_with_their_errors(key):
    def fit(seed, sd):
        prior = mc.Joint({"mean": mc.Normal(0, sd), "y": lambda mean: mc.Normal(mean, 1)})
        return mc.likelihood_weighting(jax.random.fold_in(key, seed), prior, {"y": 1.0}, 4000)

    wide, narrow = fit(0, 10.0), fit(1, 1.0)
    table = mc.compare({"wide": wide, "narrow": narrow.log_normalizer})
    truth = stats.norm(0, np.sqrt([2, 101])).pdf(1)
    assert table.names == ["narrow", "wide"] and table["mcse_diff"][0] == 0
    assert table["mcse_diff"][1] == pytest.approx(np.linalg.norm(table["mcse"]))
    error = table["log_bayes_factor"][1] - np.log(truth[1] / truth[0])
    assert abs(error) < 4 * table["mcse_diff"][1] < 0.2
    np.testing.assert_allclose(table["probability"], truth / truth.sum(), atol=0.03)
    with pytest.raises(TypeError, match="log_normalizer"):
        mc.compare({"wide": wide, "bare": mc.as_sample(normals(100))})
