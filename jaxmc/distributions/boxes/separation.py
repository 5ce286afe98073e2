"""A box as one interval after another, each given the coordinates before it (Genz 1992).

With x = centre + sd * (coupling @ z + z) and `coupling` strictly lower triangular, the box bounds
each standard normal z[k] by an interval that the earlier ones shift.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.pytree import take, tree_map
from jaxmc.numerics.cholesky import matmul, triangular_root
from jaxmc.numerics.special.cut_normal import WHOLE_LINE, Interval, moments, tilted_draw

# Up to this many coordinates are one block.
_ONE_BLOCK = 12


class Separated(NamedTuple):
    """A box with its coordinates in the order in which they are drawn.

    Attributes:
        order: The coordinate that each place stands for.
        sd: Of each coordinate, given those before it.
        coupling: How the earlier normals move it, in that unit.
        sides: Its bounds, from the centre and in that unit.
    """

    order: Array
    sd: Array
    coupling: Array
    sides: Interval


def separate(root: Array, sides: Interval, radius: Array, leads: Array) -> Separated:
    """Separates a box about 0, under the covariance `root @ root.T`.

    The order suits the box as `radius` stretches it. Coordinate 0 comes first if it `leads`.
    """
    order = _tightest_first(*stop_gradient((root, sides.times(radius))), leads)
    lower = triangular_root(root[order])
    sd = jnp.diag(lower)
    return Separated(order, sd, jnp.tril(lower / sd[:, None], -1), take(sides, order).times(1 / sd))


class _Choosing(NamedTuple):
    rest: Array
    shift: Array
    chosen: Array


def _tightest_first(root: Array, sides: Interval, leads: Array) -> Array:
    """Next comes the least likely interval, with the earlier coordinates at their means."""

    def choose(state: _Choosing, _: None) -> tuple[_Choosing, Array]:
        sd = jnp.where(state.chosen, 1, jnp.linalg.norm(state.rest, axis=1))
        own = sides.less(state.shift).times(1 / sd).finite()
        cut = moments(own)
        # Without NaN, so that this is a permutation whatever the parameters are.
        log_mass = jnp.nan_to_num(cut.log_area - own.nearest**2 / 2)
        log_mass = log_mass.at[0].set(jnp.where(leads, -jnp.inf, log_mass[0]))
        pivot = jnp.argmin(jnp.where(state.chosen, jnp.inf, log_mass)).astype(jnp.int32)
        direction = state.rest[pivot] / sd[pivot]
        column = matmul(state.rest, direction)
        rest = state.rest - jnp.outer(column, direction)
        shift = state.shift + column * cut.mean[pivot]
        return _Choosing(rest, shift, state.chosen.at[pivot].set(True)), pivot

    start = _Choosing(root, jnp.zeros_like(sides.low), jnp.zeros_like(sides.low, bool))
    return jax.lax.scan(choose, start, length=len(root))[1]


class Walk(NamedTuple):
    """Points of a box, along the last axis.

    Attributes:
        log_weights: The log of the normal density over the density that drew each point.
        places: Each coordinate, in the units of `Separated.sides`.
        insets: Each less one of its bounds: the upper where the sign is negative.
    """

    log_weights: Array
    places: Array
    insets: Array


def walk(box: Separated, tilts: Array, levels: Array, stretch: Array | None) -> Walk:
    """Draws each z[k] from Normal(tilts[k], 1), cut to its interval.

    Args:
        box: The box.
        tilts: One for each coordinate.
        levels: As `tilted_draw` takes them, of shape (coordinates, points).
        stretch: For each point, a factor on the bounds.
    """
    dim, n = levels.shape
    # The earlier blocks shift a whole block by one matrix product.
    size = _block_size(dim)
    blocks = -(-dim // size)
    spare = blocks * size - dim

    def folded(x: Array, fill: float) -> Array:
        x = jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), constant_values=fill)
        return x.reshape(blocks, size, *x.shape[1:])

    coupling = folded(jnp.pad(box.coupling, ((0, 0), (0, spare))), 0)
    sides = Interval(*map(folded, box.sides, WHOLE_LINE))
    tilts, levels = folded(tilts, 0), folded(levels, 0.5)

    def block(earlier: Array, number: Array) -> tuple[Array, Walk]:
        rows = coupling[number]
        own = jax.lax.dynamic_slice_in_dim(rows, number * size, size, axis=1)
        shifts = matmul(rows, earlier) if blocks > 1 else jnp.zeros_like(earlier)
        z, found = _through_block(own, shifts, *take((sides, tilts, levels), number), stretch)
        return jax.lax.dynamic_update_slice_in_dim(earlier, z, number * size, 0), found

    start = jnp.zeros((blocks * size, n), levels.dtype)
    found = jax.lax.scan(block, start, jnp.arange(blocks, dtype=jnp.int32))[1]
    places, insets = (x.reshape(-1, n)[:dim] for x in found[1:])
    return Walk(jnp.sum(found.log_weights, axis=0), places, insets)


def _block_size(dim: int) -> int:
    """About the root of `dim`, and such that the last block has few spare places."""
    largest = max(_ONE_BLOCK, math.isqrt(2 * dim))
    return min(range(min(largest, dim), min(largest, dim) // 2, -1), key=lambda size: -dim % size)


def _through_block(
    coupling: Array,
    shifts: Array,
    sides: Interval,
    tilts: Array,
    levels: Array,
    stretch: Array | None,
) -> tuple[Array, Walk]:
    def coordinate(
        state: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        z, log_weights = state
        shift = shifts[k] + matmul(coupling[k], z)
        side = take(sides, k) if stretch is None else take(sides, k).times(stretch)
        side = tree_map(lambda x: jnp.broadcast_to(x, shift.shape), side.less(shift))
        draw = tilted_draw(side, tilts[k], levels[k])
        return (z.at[k].set(draw.z), log_weights + draw.log_weight), (shift + draw.z, draw.inset)

    start = jnp.zeros_like(shifts), jnp.zeros_like(shifts[0])
    (z, log_weights), found = jax.lax.scan(coordinate, start, jnp.arange(len(tilts), dtype="int32"))
    return z, Walk(log_weights, *found)
