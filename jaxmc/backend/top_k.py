"""Exact selection of the largest entries of a vector.

On a CPU, XLA has a fast `top_k` for float32 alone and sorts the whole vector otherwise.
So float64 entries are ranked by their float32 roundings, and the result is then mended
and proved in full precision.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.lane_loops import lazy_cond

# Candidates beyond those asked for, in case rounding ties the last of them with the next.
_SPARE = 4
# Runs of entries that round alike are put in order up to this length.
_RUN = 4


def top_k_indices(x: Array, count: int) -> Array:
    """The indices of the `count` largest entries of the vector `x`, largest first.

    Among equal entries the later comes first, so this is the end of a stable ascending
    sort, read backwards. With a NaN in `x` the indices are valid but mean nothing.
    """
    backwards = stop_gradient(x)[::-1]
    if x.dtype == jnp.float32:
        return x.size - 1 - _top_indices(backwards, count)
    # Without the shift, a large common offset would make all entries round alike.
    top = jnp.max(backwards)
    rounded = (backwards - jnp.where(jnp.isfinite(top), top, 0)).astype(jnp.float32)
    candidates = x.size - 1 - _top_indices(rounded, min(count + _SPARE, x.size))
    return _verified(stop_gradient(x), _reordered(stop_gradient(x), candidates)[:count])


def _top_indices(x: Array, count: int) -> Array:
    # top_k ranks -0.0 below 0.0, which would break the order of ties.
    return jax.lax.top_k(jnp.where(x == 0, 0, x), count)[1]


def _reordered(x: Array, indices: Array) -> Array:
    """`indices` in falling order of `x`, if no entry is `_RUN` or more places from its own."""
    values, place = x[indices], jnp.arange(indices.size)
    padded = jnp.pad(values, _RUN, constant_values=jnp.nan)
    for step in range(1, _RUN):
        place += padded[_RUN + step :][: indices.size] > values
        place -= padded[_RUN - step :][: indices.size] < values
    # Longer runs can send two entries to one place; the gap they leave fails the proof.
    return jnp.full_like(indices, -1).at[place].set(indices)


def _verified(x: Array, indices: Array) -> Array:
    """`indices` if they are the answer, and otherwise the answer by a full sort."""
    values = x[indices]
    ties_in_order = (values[:-1] == values[1:]) & (indices[:-1] > indices[1:])
    in_order = jnp.all((values[:-1] > values[1:]) | ties_in_order) & jnp.all(indices >= 0)
    position = jnp.arange(x.size, dtype=indices.dtype)
    ahead = (x > values[-1]) | ((x == values[-1]) & (position > indices[-1]))
    right = in_order & (jnp.sum(ahead, dtype=jnp.int32) == indices.size - 1)

    def sort(wrong: Array) -> Array:
        # Tied to the loop's state, or XLA could hoist the sort out and always pay for it.
        entries = jnp.where(wrong[0] < x.size, x, 0)
        return x.size - 1 - _top_indices(entries[::-1], indices.size)

    return lazy_cond(~right, sort, indices)
