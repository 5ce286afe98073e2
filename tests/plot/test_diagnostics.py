"""Running estimates, errors against n, and weights."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.plot.reading import float32_only, labelled, remarks

pytestmark = float32_only

N = 2000
X = np.random.default_rng(0).random(N)


@pytest.mark.quick
def test_the_running_estimate_and_its_band():
    ax = mc.plot.running(mc.as_sample(X), jnp.exp, level=0.8, truth=1.7)
    counts, values = ax.lines[0].get_data()
    assert counts[-1] == N
    np.testing.assert_allclose(values, np.cumsum(np.exp(X))[counts - 1] / counts, rtol=1e-5)
    outline = ax.collections[0].get_paths()[0].vertices
    ends = outline[outline[:, 0] == N, 1]
    # Student's multiplier exceeds the normal's by about 0.7 / df.
    half = stats.norm.ppf(0.9) * stats.sem(np.exp(X))
    np.testing.assert_allclose([ends.min(), ends.max()] - values[-1], [-half, half], rtol=1e-3)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 1.7, rtol=1e-6)


@pytest.mark.quick
def test_the_running_ess_is_kishs():
    counts, ess = mc.plot.running_ess(mc.as_sample(X, -3 * X)).lines[0].get_data()
    kish = np.cumsum(np.exp(-3 * X)) ** 2 / np.cumsum(np.exp(-6 * X))
    np.testing.assert_allclose(ess, kish[counts - 1], rtol=1e-4)


@pytest.mark.quick
def test_convergence_shows_errors_by_rising_size_and_guides_of_the_right_slope():
    estimates = [mc.as_sample(X[:n]).expectation() for n in (N, 100)]
    ax = mc.plot.convergence({"plain": estimates}, truth=0.5, rates=[1.5])
    line, dots, guide = ax.lines
    np.testing.assert_allclose(
        line.get_xydata(), [[100, stats.sem(X[:100])], [N, stats.sem(X)]], rtol=1e-4
    )
    misses = [[100, abs(X[:100].mean() - 0.5)], [N, abs(X.mean() - 0.5)]]
    np.testing.assert_allclose(sorted(dots.get_xydata().tolist()), misses, atol=1e-6)
    run, rise = np.diff(np.log(guide.get_xydata()), axis=0)[0]
    np.testing.assert_allclose(rise / run, -1.5)
    given = mc.plot.convergence(estimates, n=[7, 3]).lines[0]
    np.testing.assert_allclose(given.get_xydata()[1], [7, stats.sem(X)], rtol=1e-4)


@pytest.mark.quick
def test_weights_fall_by_rank_and_an_exact_pareto_tail_is_fitted():
    k = 0.8
    weights = ((np.arange(N) + 0.5) / N) ** -k
    ax = mc.plot.weights(np.log(np.random.default_rng(0).permutation(weights)) + 30)
    dots = labelled(ax, "k = ")
    ranks, heights = dots.get_data()
    np.testing.assert_allclose(heights, weights[ranks - 1] / weights.mean(), rtol=1e-4)
    # The fit's prior, worth 10 of 145 draws, pulls k by 0.02: a factor of 135^0.02 at most.
    assert abs(float(dots.get_label()[4:]) - k) < 0.04
    ranks, fitted = labelled(ax, "Pareto fit").get_data()
    np.testing.assert_allclose(fitted, weights[ranks - 1] / weights.mean(), rtol=0.15)
    assert "HEAVY_WEIGHTS" in remarks(ax)


@pytest.mark.quick
def test_the_influential_observation_is_numbered():
    # The weights of column j are exactly Pareto, of index k[j].
    k = np.array([0.2, 1.1, 0.4])
    with pytest.warns(mc.ReliabilityWarning):
        fit = mc.loo(np.log((np.arange(N) + 0.5) / N)[:, None] * k)
    ax = mc.plot.pareto_k(fit)
    low, high, threshold = ax.lines
    np.testing.assert_allclose(low.get_xydata(), [[0, 0.2], [2, 0.4]], atol=0.06)
    np.testing.assert_allclose(high.get_xydata(), [[1, 1.1]], atol=0.06)
    np.testing.assert_allclose(threshold.get_ydata(), 1 - 1 / np.log10(N))
    assert [text.get_text() for text in ax.texts] == ["1"]
