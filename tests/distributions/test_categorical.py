import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc.distributions.variates.index_draws import AliasTable, CumulativeTable
from jaxmc.numerics.uint64 import UInt64Pair
from jaxmc.points.stream import Stream
from tests.oracles import FALSE_ALARM, assert_counts

SHORT = np.array([0, 2, 0, 0.5, 1e-10, 4, 2, 0])


def skewed(size, seed=0):
    weights = np.random.default_rng(seed).gamma(0.4, size=size)
    weights[::5], weights[-1], weights[size // 2 + 1] = 0, 0, 1e-10
    return weights


def implied(table):
    """The probabilities that an alias table stands for, read from its cells."""
    heads, rests = np.asarray(table.heads), np.asarray(table.rests)
    cells = len(heads)
    kept = ((heads // cells) * 2.0**32 + rests) / 2.0**63
    return kept + np.bincount(heads % cells, 1 / cells - kept, cells)


@pytest.mark.parametrize("weights", [SHORT, skewed(200)], ids=["short", "long"])
def test_rows_follow_the_whole_protocol(weights, key, dtype):
    p = np.stack([weights, weights[::-1]]) / weights.sum()
    dist, size = mc.Categorical(7 * p), len(weights)
    draws = np.asarray(dist.sample(key, 50_000))
    for row in range(2):
        assert_counts(draws[:, row], p[row])
    assert stats.pearsonr(*draws.T).pvalue > FALSE_ALARM

    k, tolerance = np.arange(size)[:, None], 16 * np.finfo(dtype).eps
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(dist.log_prob(k), np.log(p.T), tolerance, tolerance)
    cdf, sf = np.asarray(dist.cdf(k)), np.asarray(dist.sf(k))
    np.testing.assert_allclose(cdf, np.cumsum(p.T, 0), tolerance)
    np.testing.assert_allclose(sf[:-1], np.cumsum(p.T[::-1], 0)[-2::-1], tolerance)
    # Where rounding hides an entry's step, no inverse can find it.
    for inverse, levels in ((dist.quantile, cdf), (dist.upper_quantile, sf)):
        found = np.asarray(inverse(levels))
        assert np.all((found == k)[tolerance < p.T])
        assert np.all(np.take_along_axis(p.T, found, 0) > 0)

    u = np.repeat(np.linspace(0, 1, 4001)[:, None], 2, 1)
    mapped = np.asarray(dist.from_uniform(u))
    assert np.all(np.diff(mapped, axis=0) >= 0)
    assert np.all(np.take_along_axis(p.T, mapped, 0) > 0)
    np.testing.assert_array_less(abs(np.bincount(mapped[:, 0], minlength=size) - 4000 * p[0]), 2)
    np.testing.assert_array_equal(mapped[[0, -1]], dist.support)


def test_points_off_the_support():
    dist, x = mc.Categorical([1, 3]), [-np.inf, -0.5, 0.5, 2, np.inf, np.nan]
    np.testing.assert_array_equal(dist.log_prob(x), [-np.inf] * 5 + [np.nan])
    np.testing.assert_array_equal(dist.cdf(x), [0, 0, 0.25, 1, 1, np.nan])


def test_alias_tables_hold_their_weights(dtype):
    rng, size = np.random.default_rng(1), 256
    rows = [np.ones(size), np.full(size, 0.1), np.eye(size)[17], 0.5 ** np.arange(size)]
    rows += [np.arange(size), 1 + np.eye(size)[0], np.append(np.ones(size - 1), 1e-10)]
    rows += [1 + 1e-7 * rng.random(size), rng.integers(3, size=size)]
    weights = np.array(rows + [skewed(size, seed) for seed in range(50)], dtype)
    tables = jax.jit(jax.vmap(AliasTable.build))(weights)
    for row, heads, rests in zip(
        weights.astype(float), *jax.device_get(jax.tree.leaves(tables)), strict=True
    ):
        found = implied(AliasTable(heads, rests))
        assert not found[row == 0].any()
        # One unit of 2^-63 is 1e-19, and the last heavy entry settles up to 1e-13.
        allowed = 4 * np.finfo(dtype).eps * found + 2e-19 + 1e-13 * (found > 0.99 / size)
        assert np.all(abs(found - row / row.sum()) <= allowed)


def test_a_tiny_weight_owns_its_true_share_of_the_random_bits(dtype):
    ladder = CumulativeTable.build(jnp.array([0.5, 0, 1e-10, 0.5]))
    assert ladder.pick(jnp.array([2.0**-65, 0.9999e-10, 1.0001e-10, 1])).tolist() == [2, 2, 0, 3]

    table = jax.jit(AliasTable.build)(jnp.full(64, 1 / 63).at[32].set(1e-10))
    bits = [2**63 + int(share * 2**64) for share in (0, 0.9999e-10, 1.0001e-10)]
    # The high word gives up its last bit, so that 63 are used.
    words = np.array([[x >> 32, (x >> 1) % 2**32] for x in bits], np.uint32)
    assert (jax.jit(AliasTable.pick)(table, UInt64Pair(*words.T)) == 32).tolist() == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
def test_twenty_million_equal_weights_are_equally_likely(key, dtype):
    """Only float32 runs out of digits here."""
    size = 20_000_000
    table = jax.jit(lambda w: mc.Categorical(w)._table)(np.ones(size, dtype))
    found = implied(table)
    assert not found[size:].any()
    # Half a unit of rounding for each weight can fall on the one entry that settles it.
    assert np.sum(abs(found[:size] * size - 1) > np.finfo(dtype).eps) <= 1
    assert np.max(abs(found[:size] - 1 / size)) < 1e-13 + size * 2.0**-64
    draws = np.asarray(jax.jit(lambda t: t.draw(Stream.from_key(key), (300_000,)))(table))
    assert_counts(draws % 64, np.full(64, 1 / 64))
    assert_counts(draws // 200_000, np.full(100, 1 / 100))


def test_tails_far_below_the_smallest_float(dtype):
    logs = np.array([-2000, -np.inf, 0, 1, -1000, -np.inf, -1001])
    dist, total = mc.Categorical(log_weights=logs + 500), special.logsumexp(logs)
    tolerance = 8 * np.finfo(dtype).eps
    np.testing.assert_allclose(dist.log_cdf([0, 1]), -2000 - total, tolerance)
    right = np.array([np.logaddexp(-1000, -1001), -1001, -1001, -np.inf]) - total
    np.testing.assert_allclose(dist.log_sf([3, 4, 5, 6]), right, tolerance)
    assert dist.from_normal([[-70], [-50], [0], [40], [50]]).tolist() == [0, 2, 3, 3, 6]


def test_weights_at_the_ends_of_the_floats(dtype):
    big, small = float(np.finfo(dtype).max), float(np.finfo(dtype).tiny)
    found = mc.Categorical([[big, big, small], [small, small, 2 * small]]).log_prob(2)
    right = [np.log(small) - np.log(big) - np.log(2), -np.log(2)]
    np.testing.assert_allclose(found, right, 4 * np.finfo(dtype).eps)


def test_gradients_are_exact_with_zero_weights(dtype):
    def answers(weights, logs):
        dist = mc.Categorical(weights)
        return dist.log_prob(2), dist.log_cdf(1), mc.Categorical(log_weights=logs).log_prob(2)

    weights, logs = jnp.array([1.0, 0, 3]), jnp.array([0, -np.inf, np.log(3)])
    mass, tail, from_logs = jax.jit(jax.jacrev(answers, (0, 1)))(weights, logs)
    right = [[-1 / 4, -1 / 4, 1 / 12], [3 / 4, 3 / 4, -1 / 4], [-1 / 4, 0, 1 / 4]]
    np.testing.assert_allclose([mass[0], tail[0], from_logs[1]], right, 16 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, -1, 3]}, "negative"),
        ({"weights": [1, np.nan, 3]}, "NaN"),
        ({"weights": [1, np.inf, 3]}, "infinite"),
        ({"weights": [0, 0, 0]}, "all weights are zero"),
        ({"log_weights": [0, np.nan, 0]}, "NaN"),
        ({"log_weights": [0, np.inf, 0]}, r"\+inf"),
        ({"log_weights": [-np.inf] * 3}, "all weights are zero"),
        ({"weights": []}, "shape"),
        ({"weights": 1.0}, "shape"),
        ({}, "exactly one"),
        ({"weights": [1], "log_weights": [0]}, "exactly one"),
    ],
)
def test_invalid_weights_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mc.Categorical(**arguments)


def test_accelerators_get_no_wide_type_no_sort_and_no_long_loop(key, dtype):
    stream = Stream.from_key(key)

    def text(size):
        use = jax.jit(lambda w: mc.Categorical(w)._draw(stream, (10,)))
        return use.trace(jnp.ones(size)).lower(lowering_platforms=("cuda", "tpu")).as_text()

    long, short = text(5000), text(5)
    assert dtype is np.float64 or not re.search(r"x(f|u?i)64>", re.sub(r"dense<.*", "", long))
    # The bisection and one stretch of the sweep.
    assert long.count("stablehlo.while") - short.count("stablehlo.while") == 2
    assert "stablehlo.sort" not in long + short


def test_lanes_and_truncation_keep_the_round_trip(dtype):
    weights, k = np.array([[2.0, 6, 0, 1, 1], [1, 1, 0, 1, 7]]), np.array([[0], [1], [3], [4]])
    lanes = jax.vmap(mc.Categorical)(weights)
    assert np.all(np.asarray(lanes.quantile(lanes.cdf(k))) == k)
    cut = mc.Truncated(mc.Categorical(log_weights=[0, -800, -np.inf, -801, -799]), 1, 3)
    assert cut.quantile(cut.cdf([1, 2, 3])).tolist() == [1, 1, 3]
    np.testing.assert_allclose(cut.cdf(1), special.expit(1), 4 * 800 * np.finfo(dtype).eps)
