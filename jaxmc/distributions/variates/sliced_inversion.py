"""Very many draws by inversion, with no search and no logarithm.

The unit interval is cut into equal slices, and the quantile on each is fitted by a short
polynomial. The few slices where that misses the tolerance, such as the tails, are left to
the full quantile function, in slots that are picked by geometric skips.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.blocks import map_positions
from jaxmc.backend.cpu_fusion import fusion_barrier, lookup
from jaxmc.backend.words import high_product
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.points.skips import next_slots
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

# Below this many draws, fitting the slices costs more than it saves.
WORTHWHILE = 2**16

_SLICES, _BATCH = 2048, 4096


def draw_by_slices(
    stream: Stream, quantile: Callable[[TailProbability], Array], tol: Array, n: int, dtype: Any
) -> Array:
    """`n` draws whose u-error exceeds that of `quantile` by at most `tol`."""
    quantile = jax.jit(quantile)
    coefficients, easy = _fit_slices(quantile, tol, dtype)
    order = jnp.argsort(~easy, stable=True)
    count = jnp.sum(easy, dtype=jnp.uint32)
    columns = fusion_barrier(lambda: tuple(row[order] for row in coefficients))

    def from_words(high: Array, low: Array) -> tuple[Array, Array]:
        return high_product(high, count), low.astype(dtype) * 2.0**-32

    def from_easy(slots: Array) -> Array:
        # The product of 64 random bits and `count` is an index and a fraction, both uniform.
        if dtype == jnp.float64:
            position = fusion_barrier(lambda: _wide_fraction(*stream.stored_bits(slots)) * count)
            index = position.astype(jnp.int32)
            offset = position - index
        else:
            index, offset = fusion_barrier(lambda: from_words(*stream.stored_bits(slots)))
        value: Array = lookup(columns[-1], index)
        for column in columns[-2::-1]:
            value = lookup(column, index) + (2 * offset - 1) * value
        return value

    def from_hard(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, last, block = state
        u = stream.uniform((3, _BATCH), dtype, block)
        hard = _SLICES - count.astype(jnp.int32)
        slots = next_slots(last, u[0], hard.astype(dtype) / _SLICES, n)
        index = order[_SLICES - 1 - (u[1] * hard).astype(jnp.int32)]
        return (
            values.at[slots].set(quantile(_level(index, u[2])), mode="drop"),
            slots[-1],
            block + 1,
        )

    first = map_positions(lambda slots: fusion_barrier(lambda: from_easy(slots)), n)
    start = first, jnp.int32(-1), jnp.int32(1)
    return jax.lax.while_loop(lambda state: state[1] < n - 1, from_hard, start)[0]


def _wide_fraction(high: Array, low: Array) -> Array:
    """52 of the bits as a float64 in [0, 1), by filling the mantissa of a number in [1, 2)."""
    bits = (high.astype(jnp.uint64) << 20) | (low >> 12) | jnp.uint64(0x3FF << 52)
    return jax.lax.bitcast_convert_type(bits, jnp.float64) - 1


def _level(index: Array, outwards: Array) -> TailProbability:
    """The level at that fraction of a slice, counted from its end nearer the tail."""
    upper = index >= _SLICES // 2
    whole = jnp.where(upper, _SLICES - 1 - index, index).astype(outwards.dtype)
    return TailProbability(
        (whole + outwards) / _SLICES, jnp.broadcast_to(upper, outwards.shape), "tail"
    )


def _fit_slices(
    quantile: Callable[[TailProbability], Array], tol: Array, dtype: Any
) -> tuple[Array, Array]:
    """Each slice's polynomial on [-1, 1], lowest power first, and whether it is good enough."""
    terms = 5 if dtype == jnp.float64 else 3
    nodes = (1 - np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    tests = np.array([0.0, (nodes[1] + nodes[2]) / 2, 1.0])
    places = jnp.asarray(np.append(nodes, tests), dtype)[:, None] + jnp.zeros((1, _SLICES), dtype)
    x = quantile(_level(jnp.arange(_SLICES)[None], places))

    def powers(points: np.ndarray) -> np.ndarray:
        return np.vander(2 * points - 1, terms, increasing=True)

    offsets = x - x[:1]
    coefficients = matmul(jnp.asarray(np.linalg.inv(powers(nodes)), dtype), offsets[:terms])
    miss = jnp.abs(matmul(jnp.asarray(powers(tests), dtype), coefficients) - offsets[terms:])
    allowed = tol * _SLICES * jnp.abs(x[-1] - x[terms]) + 2 * eps(x) * jnp.abs(x[0])
    index = jnp.arange(_SLICES)
    easy = jnp.all(miss <= allowed[None], axis=0) & (index > 0) & (index < _SLICES - 1)
    return coefficients.at[0].add(x[0]), easy
