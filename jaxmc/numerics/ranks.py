"""Ranks, and ranks of distances from a centre, both from one sorted vector.

Ranks count from 0 and tied entries share their average. They are held doubled, which
makes them whole numbers.
"""

import jax
import jax.numpy as jnp
from jax import Array


def _tie_bounds(ordered: Array) -> tuple[Array, Array]:
    """How many entries lie below each entry, and how many at or below it."""
    index = jnp.arange(len(ordered), dtype=jnp.int32)
    step = ordered[1:] != ordered[:-1]
    below = jax.lax.cummax(jnp.where(jnp.pad(step, (1, 0)), index, 0))
    through = jax.lax.cummin(jnp.where(jnp.pad(step, (0, 1)), index + 1, len(index)), reverse=True)
    return below, through


def doubled_ranks(ordered: Array, centre: Array) -> tuple[Array, Array]:
    """Twice the rank of each entry of an ascending vector, and of its distance from `centre`."""
    offsets = ordered - centre
    # The subtraction can round distinct entries together, so each has its own ties.
    below, through = jax.vmap(_tie_bounds)(jnp.stack([ordered, offsets]))
    places = below + through
    # The entries nearer the centre are those between an entry and its mirror image, so a
    # search takes the place of a second sort.
    found = jnp.searchsorted(offsets, -offsets).astype(jnp.int32)
    at = jnp.minimum(found, len(ordered) - 1)
    mirror = jnp.where(offsets[at] == -offsets, places[1, at], 2 * found)
    folded = jnp.where(offsets == 0, through[1] - below[1], jnp.abs(places[1] - mirror))
    return places[0] - 1, folded - 1


def order_statistic(ordered: Array, extra: Array, rank: int) -> Array:
    """The entry of that rank among an ascending vector and a few `extra` entries."""
    if not len(extra):
        return ordered[rank]
    start = max(rank - len(extra), 0)
    return jnp.sort(jnp.concatenate([ordered[start : rank + 1], extra]))[rank - start]
