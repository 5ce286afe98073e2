"""Sobol points, with a linear matrix scramble and a digital shift (Matoušek 1998).

A point is linear in the bits of its index, over the field of two elements, and the scramble
keeps it so. Each point is therefore the XOR of two entries of small tables, one for the low
bits of its index and one for the high bits. Only those entries need to be scrambled.

The scramble and the shift are 64 bits deep, held as a high and a low word on a leading axis.
"""

import functools
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.core.arguments import as_count, as_key, float_dtype
from jaxmc.points.limits import check_limits
from jaxmc.points.stream import Stream, fraction
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import compiled

BITS = 32
_GROUP = 8


def sobol(key: Array | None, n: int, dim: int) -> Array:
    """The first `n` points of a Sobol sequence in the unit cube.

    With a key the sequence gets a linear matrix scramble and a digital shift. Each point is
    then uniform and strictly inside the cube, and the points together stay as even as before.
    They are most even where `n` is a power of two. A smaller `n` or `dim` gives a corner of the
    same array.

    The points are not independent, so their spread says nothing about the error of a mean.
    `draw`, `expectation` and `integrate` with `points="sobol"` give error bars.

    Args:
        key: A PRNG key; different keys give independent scrambles. `None` gives the plain
            sequence, which starts at the origin, as `scipy.stats.qmc.Sobol` does unscrambled.
        n: The number of points.
        dim: The number of coordinates, up to 21,201.

    Returns:
        An array of shape `(n, dim)`, in JAX's default float type. Float32 holds 24 bits, so
        more than 2^24 points repeat values within a coordinate.

    Raises:
        ValueError: The sequence has fewer dimensions, or the array would be too large.

    Examples:
        >>> import jax, jaxmc as mc
        >>> mc.sobol(None, 4, 2).tolist()
        [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
        >>> x = mc.sobol(jax.random.key(0), 8, 3)
        >>> sorted((8 * x[:, 2]).astype(int).tolist())  # One point in each eighth.
        [0, 1, 2, 3, 4, 5, 6, 7]

    References:
        Joe and Kuo (2008), Constructing Sobol sequences with better two-dimensional projections.
        Matoušek (1998), On the L2-discrepancy for anchored boxes.
    """
    n, dim = as_count(n), as_count(dim, "dim")
    check_limits("sobol", n, dim)
    as_count(n * dim, "n * dim")
    return _sobol(None if key is None else as_key(key), n, dim, float_dtype())


@compiled("n", "dim", "dtype")
def _sobol(key: Array | None, n: int, dim: int, dtype: Any) -> Array:
    stream = None if key is None else Stream.from_key(key)
    tables = _tables(stream, jnp.uint32(0), n, n, dim)
    if dtype == jnp.float64:
        # One conversion of 52 bits is cheaper than two of 32, and it never rounds.
        wide = [table.astype(jnp.uint64) for table in tables]
        coarse, fine = fusion_barrier(lambda: [(high << 20) | (low >> 12) for high, low in wide])
        cells = _spread(coarse, fine, n).astype(jnp.int64).astype(dtype)
        return (cells if key is None else cells + 0.5) * 2.0**-52
    high, low = (_spread(coarse, fine, n) for coarse, fine in zip(*tables, strict=True))
    # Rounding up would move some points into the next stratum. Clearing the 25th significant
    # bit makes the conversion to float32 round down.
    high, low = high & ~(high >> 24), low & ~((high << 8) | (low >> 24))
    return high.astype(dtype) * 2.0**-BITS if key is None else fraction(high, low, dtype)


def sobol_levels(
    stream: Stream, start: Array, count: int, size: int, dim: int, dtype: Any
) -> TailProbability:
    """`count` points from `start` on, which shares no bit with a number below `count`."""
    tables = _tables(stream, start, count, size, dim)
    coarse, fine = tables
    # Several points share the last axis, since a CPU does not vectorise a short one.
    group = min(fine.shape[1], _GROUP)
    words = jnp.tile(coarse, (1, 1, group))[:, :, None], fine.reshape(2, 1, -1, group * dim)
    coarse, fine = fusion_barrier(lambda: words)
    levels = TailProbability.from_bits(coarse[0] ^ fine[0], coarse[1] ^ fine[1], dtype)
    return levels.map(lambda x: x.reshape(-1, dim)[:count])


def _spread(coarse: Array, fine: Array, count: int) -> Array:
    """The first `count` points that a pair of tables makes."""
    return (coarse[:, None] ^ fine[None]).reshape(-1, fine.shape[1])[:count]


def _tables(
    stream: Stream | None, start: Array, count: int, size: int, dim: int
) -> tuple[Array, Array]:
    """The tables for an index's high and low bits, each of shape (2 words, entries, dim)."""
    bits, varying = max((size - 1).bit_length(), 1), max((count - 1).bit_length(), 1)
    split = (varying + 1) // 2
    width, rows = 1 << split, -(-count // (1 << split))
    directions = direction_numbers(dim)[:bits]
    # The sequence is in Gray code order, where bit b of an index flips directions b and b - 1.
    columns = directions ^ np.pad(directions[:-1], ((1, 0), (0, 0)))
    first = combine_columns(jnp.asarray(columns), start[None])
    plain = jnp.concatenate([first, columns[:varying]])
    basis = jnp.stack([plain, 0 * plain]) if stream is None else _scramble(stream, plain, bits)

    def tables() -> tuple[Array, Array]:
        fine = combine_columns(basis[:, 1 : 1 + split], jax.lax.iota(jnp.uint32, width))
        coarse = combine_columns(basis[:, 1 + split :], jax.lax.iota(jnp.uint32, rows))
        return coarse ^ basis[:, :1], fine

    return fusion_barrier(tables)


def combine_columns(columns: Array, indices: Array) -> Array:
    """For each index, the XOR of the `columns[..., b, :]` for which its bit b is set."""
    *leading, bits, _ = columns.shape
    chosen = (indices[:, None] >> jax.lax.iota(jnp.uint32, bits)[None]) & 1
    chosen = chosen.reshape(*(1 for _ in leading), len(indices), bits, 1)
    terms = chosen * columns[..., None, :, :]
    return jax.lax.reduce_xor(terms, (terms.ndim - 2,))


def _scramble(stream: Stream, plain: Array, bits: int) -> Array:
    """Multiplies fractions of that many bits by a random matrix, and shifts the first of them.

    Each dimension has a lower-triangular matrix with a unit diagonal: a digit flips later
    digits only, so every stratum goes to a stratum.
    """
    axes = jax.lax.iota(jnp.uint32, plain.shape[1])[None]
    blocks = jax.lax.iota(jnp.uint32, bits + 1)[:, None]
    high, low = fusion_barrier(lambda: stream.bits_at(axes, blocks))
    diagonal = jnp.uint32(2**31) >> blocks[:-1]
    matrix = jnp.stack([diagonal | (high[1:] & (diagonal - 1)), low[1:]])
    present = (plain[:, None] & diagonal[None]) != 0
    product = jax.lax.reduce_xor(jnp.where(present[None], matrix[:, None], 0), (2,))
    shift = jnp.stack([high[:1], low[:1]])
    return jnp.concatenate([product[:, :1] ^ shift, product[:, 1:]], axis=1)


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int) -> NDArray[np.uint32]:
    """Joe and Kuo's numbers as 32-bit fractions, of shape (32, dim). `data/` has their licence."""
    source = resources.files("jaxmc.points") / "data" / "joe_kuo.npz"
    with source.open("rb") as file, np.load(file) as table:
        polynomials, planes = table["polynomials"][:dim], table["initial"][..., :dim]
    degrees = np.frexp(polynomials)[1] - 1
    odd = np.zeros((BITS, dim), np.int64)
    for byte, plane in enumerate(planes):
        odd[: len(plane)] |= plane.astype(np.int64) << 8 * byte
    for row in range(1, BITS):
        # Sobol's recurrence, in the dimensions whose initial numbers have run out.
        following = odd[np.maximum(row - degrees, 0), np.arange(dim)]
        for lag in range(1, min(row, degrees.max()) + 1):
            coefficient = (lag <= degrees) * (polynomials >> np.maximum(degrees - lag, 0) & 1)
            following ^= coefficient * (odd[row - lag] << lag)
        odd[row] = np.where(row < degrees, odd[row], following)
    odd[:, 0] = 1  # The first coordinate is van der Corput's sequence, which has no polynomial.
    numbers = (odd << np.arange(BITS - 1, -1, -1)[:, None]).astype(np.uint32)
    numbers.setflags(write=False)
    return numbers
