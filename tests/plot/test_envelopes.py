"""Rejection's points and the hulls of ARS."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.plot.reading import float32_only, labelled, remarks

pytestmark = float32_only


def log_density(x):
    return 1.5 * jnp.log(x) - x + 20


def exact(x):
    return special.xlogy(1.5, x) - x + 20


# The ratio to Exponential(0.4) peaks at x = 2.5.
BOUND = exact(2.5) + 1 - np.log(0.4)


@pytest.mark.quick
def test_accepted_points_lie_under_the_density_and_the_others_above(key):
    n = 4000
    ax = mc.plot.rejection(key, log_density, mc.Exponential(0.4), n, log_bound=BOUND)
    kept, lost = (np.asarray(labelled(ax, x).get_offsets()).T for x in ("accepted", "rejected"))
    assert np.all(kept[1] < np.exp(exact(kept[0]) - BOUND))
    assert np.all(lost[1] > np.exp(exact(lost[0]) - BOUND))
    x, heights = np.concatenate([kept, lost], axis=1)
    assert stats.kstest(heights / stats.expon.pdf(x, scale=2.5), "uniform").pvalue > 1e-4
    rate = special.gamma(2.5) * np.exp(20 - BOUND)
    assert stats.binomtest(kept.shape[1], n, rate).pvalue > 1e-4
    at, curve = labelled(ax, "density").get_data()
    np.testing.assert_allclose(curve, np.exp(exact(at) - BOUND), rtol=1e-4)
    assert not remarks(ax)


def test_a_bound_or_a_squeeze_that_does_not_hold_is_named(key):
    def squeeze(x):
        return log_density(x) + 0.1

    options = {"log_bound": BOUND - 0.1, "log_squeeze": squeeze}
    ax = mc.plot.rejection(key, log_density, mc.Exponential(0.4), 4000, **options)
    assert remarks(ax).splitlines() == [
        "the density rises above the envelope",
        "the squeeze rises above the density",
    ]


@pytest.mark.parametrize("method", ["tangent", "secant"])
@pytest.mark.quick
def test_hulls_enclose_the_density_and_tighten(key, method):
    sample = mc.ars(key, log_density, 1000, support=(0, np.inf), method=method)
    ax = mc.plot.hull(sample, num_knots=(3, 8), limits=(0.1, 9))
    (x, loose), (_, tight) = (labelled(ax, f"{n} knots").get_data() for n in (3, 8))
    rounding = 1e-4  # Of a secant's slope, from values near 20 in float32.
    assert np.all(loose >= tight) and np.all(tight >= exact(x) - rounding)
    assert np.mean(loose - tight) > 0.01
    squeezes = [line.get_data() for line in ax.lines if line.get_linestyle() == "--"]
    assert [len(knots) for knots, _ in squeezes] == [3, 8]
    for knots, heights in squeezes:
        np.testing.assert_allclose(heights, exact(knots), atol=rounding)
    if method == "tangent":
        knots = squeezes[0][0][:, None]
        tangents = exact(knots) + (1.5 / knots - 1) * (x - knots)
        np.testing.assert_allclose(loose, tangents.min(axis=0), atol=rounding)
