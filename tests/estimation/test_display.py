"""Results as text and as HTML."""

from xml.etree import ElementTree as ET

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc

X = np.random.default_rng(0).random((2, 500))
NAME = "<script>a & b</script>"

# Compiling the results is the cost, and formatting is in Python's floats either way.
pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


def page(result):
    """The parsed HTML. Parsing fails unless it is well formed."""
    return ET.fromstring(result._repr_html_().replace("<br>", "<br/>"))


def rows(result):
    return [[cell.text for cell in row] for row in page(result).findall(".//tbody/tr")]


def stacked(*results):
    return jax.tree.map(lambda *x: jnp.stack(x), *results)


def laplace(shift):
    def log_density(p):
        return -(((p["a"] - shift) / 3) ** 2) / 2 - jnp.sum((p[NAME] * jnp.array([2, 4])) ** 2) / 2

    return mc.laplace(log_density, {"a": 0.0, NAME: jnp.ones(2)}, throw=False)


def fitted(shift):
    def family(p):
        return mc.Normal(p[NAME], 1)

    key, start = jax.random.key(0), {NAME: 0.0}
    return mc.fit_proposal(key, lambda x: -((x - shift) ** 2) / 2, family, start, 64, throw=False)


RESULTS = {
    "Sample": lambda shift: mc.as_sample({NAME: X[0]}, X[1] + shift, throw=False),
    "Estimate": lambda shift: RESULTS["Sample"](shift).expectation(),
    "SmoothedWeights": lambda shift: mc.psis(X.T + shift, throw=False),
    "LeaveOneOut": lambda shift: mc.loo(X.T + shift, throw=False),
    "LaplaceApproximation": laplace,
    "FittedProposal": fitted,
}


@pytest.mark.parametrize("kind", RESULTS)
def test_every_result_shows_itself_alone_failed_in_lanes_and_traced(kind):
    good, bad = RESULTS[kind](1.0), RESULTS[kind](np.nan)
    lanes = stacked(stacked(good, bad, good), stacked(good, good, good))
    for result, failed in [(good, False), (bad, True), (lanes, True)]:
        shown = "".join(page(result).itertext())
        assert shown.startswith(kind) and page(result).find(".//script") is None
        assert (NAME in shown) == (kind not in ("SmoothedWeights", "LeaveOneOut"))
        assert ("failed" in shown) == ("failed" in repr(result)) == failed
    assert "2 x 3 batch elements" in lanes._repr_html_()

    seen = []
    jax.eval_shape(lambda x: seen.extend([repr(x), x._repr_html_()]), good)
    assert seen[0].startswith(f"{kind}(") and seen[1] is None
    assert repr(jax.tree.map(lambda x: None, good)).startswith(f"{kind}(")


def test_each_lanes_numbers_stand_by_its_name():
    lanes = jax.vmap(lambda x: mc.as_sample(x).expectation(lambda u: {"a": u, "b": 10 * u}))(X)
    assert rows(lanes) == [
        [f"element {i}: {name}", f"{x.mean():.{digits}f}", f"{stats.sem(x):.{digits}f}", "500"]
        for name, scale, digits in [("a", 1, 2), ("b", 10, 1)]
        for i, x in enumerate(scale * X)
    ]


def test_laplaces_table_pairs_each_mode_with_its_sd():
    table = rows(stacked(laplace(1.0), laplace(5.0)))
    found = {name: (round(float(mode), 2), sd) for name, mode, sd in table}
    assert found["element 1: a"] == (5, "3") and found[f"element 0: {NAME}[1]"] == (0, "0.25")


def test_doubts_are_counted_by_lane():
    def hits(limit):
        return mc.as_sample(X[0]).probability(lambda x: x > limit)

    assert "unreliable in 1 of 3 batch elements" in repr(jax.vmap(hits)(jnp.array([0.3, 2, 0.6])))


def test_a_long_estimate_is_abridged():
    estimate = mc.as_sample(X[0]).expectation(lambda u: u + jnp.arange(3000))
    table = rows(estimate)
    assert len(table) == 21 and table[-1][:2] == ["x[2999]", f"{2999 + X[0].mean():.2f}"]
    assert len(repr(estimate)) < 200


def test_the_names_of_compared_models_are_escaped():
    table = mc.compare({NAME: mc.loo(X.T), "other": mc.loo(X.T - 1)})
    assert [row[0] for row in rows(table)] == [NAME, "other"]


def test_sure_quantiles_of_counts_print_as_whole_numbers():
    table = mc.as_sample(np.repeat([0, 3, 12], [100, 300, 100])).summary()
    assert [table.cells[level] for level in ("5%", "50%", "95%")] == [["0"], ["3"], ["12"]]


def test_a_high_k_that_raises_no_doubt_is_explained():
    heavy = -0.9 * np.log((np.arange(20_000) + 0.5) / 20_000)
    capped = mc.as_sample(np.arange(20_000), np.minimum(heavy, heavy[15]))
    assert capped.pareto_k > 0.5 and "level off" in repr(capped)
    with pytest.warns(mc.ReliabilityWarning):
        assert "level off" not in repr(mc.as_sample(np.arange(20_000), heavy))
