"""Exact selection of the largest entries of a vector.

On a CPU, XLA has a fast `top_k` for float32 alone and sorts the whole vector otherwise.
So float64 entries are ranked by their float32 roundings, and the result is then mended
and proved in full precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.backend.cpu_fusion import lookup
from jaxmc.backend.prefix_sums import pack

# Candidates beyond those asked for, in case rounding ties the last of them with the next.
_SPARE = 4
# Runs of entries that round alike are put in order up to this length.
_RUN = 4
# A shortlist is ranked in strips of this many entries: XLA vectorises only a short sum.
_STRIP, _LONGEST_SHORTLIST, _MOST_HALVINGS = 16, 1024, 16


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


def top_k_by_shortlist(x: Array, count: int) -> Array:
    """`top_k_indices` for many vectors: faster on a CPU, and slower to compile.

    XLA's heap mispredicts most of its branches. This halves an interval until a few more than
    `count` entries lie above its middle, and ranks those by comparing all pairs.
    """
    x, capacity = stop_gradient(x), _STRIP * -(-5 * count // (4 * _STRIP))
    if capacity > min(x.size, _LONGEST_SHORTLIST):
        return top_k_indices(x, count)

    def missed(search: _Search) -> Array:
        return (search.above < count) | (search.above > capacity)

    def halve(last: _Search) -> _Search:
        step = last.step / 2
        level = last.level + jnp.where(last.above < count, -step, step)
        return _Search(level, step, jnp.sum(x > level, dtype=jnp.int32), last.halvings + 1)

    def on_a_cpu() -> Array:
        top = jnp.max(x[:capacity])
        start = _Search(top, top - jnp.min(x[:capacity]), jnp.int32(0), jnp.int32(0))
        end = jax.lax.while_loop(lambda s: missed(s) & (s.halvings < _MOST_HALVINGS), halve, start)
        places = jnp.arange(x.size, dtype=jnp.int32)
        listed = pack(jnp.zeros(capacity, jnp.int32), jnp.int32(0), places, x > end.level)[0]
        values = jnp.where(places[:capacity] < end.above, lookup(x, listed), -jnp.inf)
        order = _count_greater(values)
        # Without ties the listed entries have every rank once. Any ties go by place.
        ranked = jnp.sum(jnp.where(places[:capacity] < end.above, order, 0), dtype=jnp.int32)
        tied = 2 * ranked != end.above * (end.above - 1)
        order = lazy_cond(tied, lambda x: _count_greater(places[:capacity] - capacity * x), order)
        found = jnp.zeros(count, jnp.int32).at[order].set(listed, mode="drop")
        # Many ties, or first entries that are far out or all low, defeat the search.
        return lazy_cond(missed(end), lambda wrong: top_k_indices(_tied(x, wrong), count), found)

    indices: Array = jax.lax.platform_dependent(
        cpu=on_a_cpu, default=lambda: top_k_indices(x, count)
    )
    return indices


class _Search(NamedTuple):
    level: Array
    step: Array
    above: Array
    halvings: Array


def _count_greater(values: Array) -> Array:
    """How many entries are greater than each."""

    def add(counts: Array, strip: Array) -> tuple[Array, None]:
        return counts + jnp.sum(strip[:, None] > values[None], 0, jnp.int32), None

    return jax.lax.scan(add, jnp.zeros(len(values), jnp.int32), values.reshape(-1, _STRIP))[0]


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
        return x.size - 1 - _top_indices(_tied(x, wrong)[::-1], indices.size)

    return lazy_cond(~right, sort, indices)


def _tied(x: Array, indices: Array) -> Array:
    """`x`, made to depend on a loop's state. XLA would hoist work on it out, and always do it."""
    return jnp.where(indices[0] < x.size, x, 0)
