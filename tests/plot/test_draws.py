"""Histograms, pairs, points and traces."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.plot.reading import bars, float32_only, labelled, remarks

N = 2000
LEVELS = (np.arange(N) + 0.5) / N
GAMMA = stats.gamma(2.5)
X, Y = np.random.default_rng(0).gamma([[2], [9]], size=(2, N))


@pytest.mark.quick
def test_weighted_bars_hold_the_targets_mass_in_each_bin():
    x = 20 * LEVELS
    sample = mc.as_sample(x, GAMMA.logpdf(x) + 7)
    ax = mc.plot.histogram(sample, bins=10, limits=(1, 6), log_density=mc.Gamma(2.5, 1))
    heights, edges = bars(ax)
    np.testing.assert_allclose(edges, np.linspace(1, 6, 11), atol=1e-5)
    # The midpoint rule's relative error is h^2 f'' / 24 f, below 1e-5; float32 adds as much.
    np.testing.assert_allclose(heights * np.diff(edges), np.diff(GAMMA.cdf(edges)), rtol=1e-4)
    assert remarks(ax) == f"{GAMMA.cdf(1) + GAMMA.sf(6):.1%} of the mass is out of view"
    at, curve = labelled(ax, "target").get_data()
    np.testing.assert_allclose(curve, GAMMA.pdf(at), rtol=1e-4)


@pytest.mark.parametrize(
    ("law", "log_density"),
    [
        (stats.cauchy(), lambda x: 50 - jnp.log1p(x**2)),
        (stats.gamma(0.3), lambda x: -0.7 * jnp.log(x) - x),
    ],
    ids=["cut tails", "pole"],
)
def test_an_unnormalised_target_is_drawn_at_its_true_height(law, log_density):
    ax = mc.plot.histogram(mc.as_sample(law.ppf(LEVELS)), log_density=log_density)
    at, curve = labelled(ax, "target").get_data()
    # The mass that sets the scale is above 1/4, and right to one draw.
    np.testing.assert_allclose(curve, law.pdf(at), rtol=4 / N)


def test_counts_get_a_bar_each():
    counts = stats.poisson(3).ppf(LEVELS).astype(np.int32)
    ax = mc.plot.histogram(mc.as_sample(counts), log_density=mc.Poisson(3))
    heights, edges = bars(ax)
    np.testing.assert_array_equal(edges, np.arange(counts.max() + 2) - 0.5)
    np.testing.assert_allclose(heights, np.bincount(counts) / N)
    at, curve = labelled(ax, "target").get_data()
    np.testing.assert_allclose(curve, stats.poisson(3).pmf(at), rtol=1e-4)
    assert ax.get_ylabel() == "probability"


def test_evenly_spaced_values_show_no_comb():
    heights, _ = bars(mc.plot.histogram(mc.as_sample(np.repeat(LEVELS[5::10], 10)), bins=60))
    np.testing.assert_allclose(heights, 1, rtol=1e-5)


def test_names_pick_outputs_of_f():
    sample = mc.as_sample({"_b": np.stack([X, Y], 1), "_beta": X})
    ax = mc.plot.histogram(sample, lambda p: {**p, "_b": -p["_b"]}, names="_b", bins=1)
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["_b[0]", "_b[1]"]
    np.testing.assert_allclose(bars(ax, 1)[1], [-Y.max(), -Y.min()], rtol=1e-6)


@pytest.mark.quick
def test_pairs_put_each_draws_weight_in_its_cell():
    axes = mc.plot.pairs(mc.as_sample({"a": X, "b": Y}, -X / 4), bins=6)
    weights, mesh = np.exp(-X / 4) / np.exp(-X / 4).sum(), axes[1, 0].collections[0]
    (left, bottom), (right, top) = mesh.get_coordinates()[[2, 3], [1, 2]]
    column = (left < X) & (right > X)
    cell = column & (bottom < Y) & (top > Y)
    np.testing.assert_allclose(mesh.get_array()[2, 1], weights[cell].sum(), rtol=1e-5)
    density = weights[column].sum() / (right - left)
    np.testing.assert_allclose(bars(axes[0, 0])[0][1], density, rtol=1e-5)
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("a", "b")


@pytest.mark.quick
def test_points_have_areas_in_proportion_to_their_weights():
    dots = mc.plot.points(mc.as_sample({"a": X, "b": Y}, -X / 4), names=["b", "a"]).collections[0]
    np.testing.assert_allclose(dots.get_offsets(), np.stack([Y, X], 1), rtol=1e-6)
    sizes = dots.get_sizes()
    np.testing.assert_allclose(sizes / sizes[0], np.exp((X[0] - X) / 4), rtol=1e-5)


def test_points_of_the_unit_square_are_shown_in_it():
    square = np.random.default_rng(0).random((50, 3))
    ax = mc.plot.points(square)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), square[:, :2], rtol=1e-6)
    assert ax.get_xlim() == ax.get_ylim() == (0, 1)


@float32_only
@pytest.mark.quick
def test_traces_show_each_chain_and_each_coordinates_r_hat():
    stray = Y + np.repeat([0, 0, 0, 30], N // 4)
    with pytest.warns(mc.ReliabilityWarning):
        sample = mc.as_sample({"a": X, "b": stray}, chains=4)
    figure, whole = plt.subplots()
    first, second = mc.plot.trace(sample, names=["b", "a"], ax=whole)
    assert figure.axes == [first, second]
    paths = [line.get_ydata() for line in first.lines]
    np.testing.assert_allclose(paths, stray.reshape(4, -1), rtol=1e-6)
    assert float(first.get_title("left").split()[1]) > 1.3
    assert second.get_title("left") == "R-hat 1.00"
    assert "HIGH_R_HAT" in remarks(first)
