import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

import jaxmc as mc
from jaxmc.backend import words
from jaxmc.points.limits import check_limits
from jaxmc.points.permutations import permute
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.tracing.versions import enable_x64
from tests.oracles import FALSE_ALARM, assert_counts, assert_law, assert_mean

KINDS = ["sobol", "halton", "latin"]
PRIMES = [2, 3, 5, 7, 11, 13, 17, 19]


def streams(number):
    words = np.random.default_rng(0).integers(2**32, size=(2, number), dtype=np.uint32)
    return Stream(*words)


def uniforms(level):
    """In float64, from the smaller tail, so that nothing is lost."""
    tail = np.asarray(level.tail, float)
    return np.where(level.upper, 1 - tail, tail)


@functools.cache
def whole_sets(points, dtype, size=64, dim=8, number=2000):
    def one(stream):
        return replicate_levels(points, stream, jnp.uint32(0), size, size, dim, dtype)

    return jax.jit(jax.vmap(one))(streams(number))


def assert_one_in_each(u, cells, dtype):
    """Along axis 1, up to the few roundings that make a point."""
    distance = np.abs(np.sort(u, axis=1) - (np.arange(cells) + 0.5) / cells)
    assert distance.max() <= 0.5 / cells + 4 * np.finfo(dtype).eps


@pytest.mark.parametrize("points", KINDS)
def test_each_point_is_uniform_on_the_open_cube(points, dtype):
    level = whole_sets(points, dtype)
    assert level.value.dtype == dtype
    assert 0 < np.min(np.asarray(level.tail)) <= np.max(np.asarray(level.tail)) <= 0.5
    u = uniforms(level)
    for index in (0, 45):
        assert_law(u[:, index], lambda x: x)
        assert_counts((u[:, index, -2:] * 5).astype(int) @ [5, 1], np.full(25, 1 / 25))
    # A point's place within its stratum is uniform too.
    assert_law(u[:, 7] * 4096 % 1, lambda x: x)


@pytest.mark.parametrize("points", KINDS)
def test_both_tails_are_finer_than_the_floats_near_one(points, dtype):
    level = whole_sets(points, dtype)
    tail, upper = np.asarray(level.tail), np.asarray(level.upper)
    for side in (upper, ~upper):
        small = tail[side & (tail < 2**-10)]
        # Such a tail has 9 bits or more that 1 - tail lacks, and all are zero once in 512.
        assert np.mean(1 - (1 - small) == small) < 0.05


@pytest.mark.parametrize("points", KINDS)
def test_every_coordinate_is_stratified(points, dtype):
    u = uniforms(whole_sets(points, dtype))
    for axis, prime in enumerate(PRIMES):
        cells = max(prime**k for k in range(7) if prime**k <= 64) if points == "halton" else 64
        assert_one_in_each(u[:, :cells, axis], cells, dtype)


@pytest.mark.parametrize("points", KINDS)
def test_a_point_is_the_same_in_any_block(points, dtype):
    def block(stream, start):
        return replicate_levels(points, stream, start, 8, 64, 8, dtype)

    first = jax.tree.map(lambda x: np.repeat(x[:1], 8), streams(2000))
    blocks = jax.jit(jax.vmap(block))(first, np.arange(0, 64, 8, dtype=np.uint32))
    whole = uniforms(whole_sets(points, dtype))[0]
    np.testing.assert_allclose(uniforms(blocks).reshape(64, 8), whole, 4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("points", KINDS)
def test_the_last_block_of_the_largest_set(points, dtype):
    def block(stream):
        return replicate_levels(points, stream, jnp.uint32(2**32 - 16), 16, 2**32, 2, dtype)

    u = uniforms(jax.jit(jax.vmap(block))(streams(1000)))
    assert_law(u[:, -1], lambda x: x)
    if points != "latin":
        assert_one_in_each(u[..., 0], 16, dtype)
    if points == "halton":
        assert_one_in_each(u[:, -9:, 1], 9, dtype)


def test_sobol_levels_are_the_public_points(key, dtype):
    level = replicate_levels("sobol", Stream.from_key(key), jnp.uint32(64), 64, 128, 3, dtype)
    expected = mc.sobol(key, 128, 3)[64:]
    np.testing.assert_allclose(uniforms(level), expected, atol=2 * np.finfo(dtype).eps, rtol=0)


def test_halton_points_share_boxes_as_scipys_do(dtype):
    u, plain = uniforms(whole_sets("halton", dtype))[0], qmc.Halton(8, scramble=False).random(64)
    for axis, prime in enumerate(PRIMES):
        # SciPy's points lie on the edges of the boxes, and may be rounded to just below.
        ours, theirs = np.floor(u[:, axis] * prime), np.floor(plain[:, axis] * prime + 1e-9)
        np.testing.assert_array_equal(ours[:, None] == ours, theirs[:, None] == theirs)


@pytest.mark.parametrize(("points", "dim"), [("halton", 200), ("latin", 2)])
def test_coordinates_are_paired_at_random(points, dim, dtype):
    # Under a uniformly random pairing of n values, their correlation r has E[r^2] = 1/(n - 1).
    u = uniforms(whole_sets(points, dtype, size=30, dim=dim, number=500))[..., -2:]
    r = stats.pearsonr(u[..., 0], u[..., 1], axis=1).statistic
    assert_mean(r, 0.0)
    assert_mean(r**2, 1 / 29)
    if points == "latin":
        assert_one_in_each(u[..., 0], 30, dtype)


@pytest.mark.parametrize("points", KINDS)
def test_a_set_of_one_point_is_uniform(points, dtype):
    assert_law(uniforms(whole_sets(points, dtype, size=1, dim=1)), lambda x: x)


def test_tiny_permutations_are_all_equally_likely():
    sizes = np.repeat(np.arange(2, 6, dtype=np.uint32), 6000)[:, None]
    entries = np.arange(5, dtype=np.uint32) % sizes
    images = np.asarray(jax.jit(permute)(Stream(np.uint32(1), np.uint32(2)), entries, sizes))
    for size in range(2, 6):
        number = {order: i for i, order in enumerate(itertools.permutations(range(size)))}
        seen = [number[tuple(row)] for row in images[sizes[:, 0] == size, :size].tolist()]
        assert stats.chisquare(np.bincount(seen, minlength=len(number))).pvalue > FALSE_ALARM


def test_word_arithmetic_is_pythons():
    edges = [2, 3, 2**16 - 1, 2**16, 2**16 + 1, 2**31, 2**32 - 1]
    values = edges + np.random.default_rng(0).integers(2, 2**32, 12).tolist()
    a, b, m = np.array(list(itertools.product([0, *values], values, values)), object).T

    @jax.jit
    def compute(a, b, m, reciprocal):
        return words.high_product(a, b), *words.divide(a, m, reciprocal), words.residue(a, b, m)

    results = compute(*(x.astype(np.uint32) for x in (a, b, m, 2**32 // m)))
    expected = (a * b >> 32, a // m, a % m, ((a << 32) + b) * m >> 64)
    np.testing.assert_array_equal(results, np.array(expected, np.uint32))


@pytest.mark.parametrize("points", KINDS)
def test_sets_lower_for_accelerators_in_32_bits(points):
    def block(stream, start):
        return replicate_levels(points, stream, start, 4, 8, 2, jnp.float32).cdf

    with enable_x64(False):
        word = np.uint32(0)
        traced = jax.jit(block).trace(Stream(word, word), word)
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "ui64" not in text
    assert "f64" not in text


@pytest.mark.parametrize(
    ("points", "size", "dim", "limit"),
    [("sobol", 1, 21_201, "21,201"), ("halton", 1, 100_000, "100,000")]
    + [(points, 2**32, 1, "4,294,967,296") for points in KINDS],
)
def test_limits_are_named(points, size, dim, limit):
    check_limits(points, size, dim)
    with pytest.raises(ValueError, match=limit):
        check_limits(points, size + 1, dim + 1)
