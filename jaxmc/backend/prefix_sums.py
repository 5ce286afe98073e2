"""Prefix sums, and counting and packing the true entries of a mask."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

_WORD = 32
# Below this length a loop costs more to compile than it saves.
_LONG = 4096


def running_sum(x: Array) -> Array:
    """The inclusive prefix sums of a vector of integers, which wrap round on overflow."""
    if len(x) < _LONG:
        return _running_sum_by_tree(x)
    sums: Array = jax.lax.platform_dependent(
        x, cpu=_running_sum_in_turn, default=_running_sum_by_tree
    )
    return sums


def _running_sum_by_tree(x: Array) -> Array:
    return jnp.cumsum(x, dtype=x.dtype)


def _running_sum_in_turn(x: Array) -> Array:
    """Several times faster than `cumsum` on a CPU, and hopeless on an accelerator."""
    zero = jnp.zeros((), x.dtype)
    return jax.lax.scan(lambda total, term: (total + term,) * 2, zero, x, unroll=8)[1]


def ranks(mask: Array) -> tuple[Array, Array]:
    """How many true entries come before each entry of a vector, and how many there are."""
    if len(mask) % _WORD:
        return _ranks_by_sum(mask)
    found: tuple[Array, Array] = jax.lax.platform_dependent(
        mask, cpu=_ranks_by_words, default=_ranks_by_sum
    )
    return found


def _ranks_by_sum(mask: Array) -> tuple[Array, Array]:
    totals = jnp.cumsum(mask, dtype=jnp.int32)
    return totals - mask, totals[-1]


def _ranks_by_words(mask: Array) -> tuple[Array, Array]:
    """A prefix sum is slow on a CPU, so sum over words of bits and count within each."""
    bit = (jnp.uint32(1) << jnp.arange(_WORD, dtype=jnp.uint32))[None]
    words = jnp.sum(jnp.where(mask.reshape(-1, _WORD), bit, 0), axis=1, dtype=jnp.uint32)
    counts = jax.lax.population_count(words).astype(jnp.int32)
    totals = jnp.cumsum(counts, dtype=jnp.int32)
    within = jax.lax.population_count(words[:, None] & (bit - 1)).astype(jnp.int32)
    return ((totals - counts)[:, None] + within).ravel(), totals[-1]


def pack(buffer: Any, start: Array, entries: Any, mask: Array) -> tuple[Any, Array]:
    """Writes the `entries` that `mask` picks into `buffer`, in order, from row `start` on.

    Returns:
        The buffer, without the entries that did not fit, and how many were picked.
    """
    chex.assert_tree_shape_prefix(entries, mask.shape)
    before, count = ranks(mask)
    room = len(jax.tree.leaves(buffer)[0])
    # Unsigned, so that the sum cannot wrap round to a negative index.
    rows = jnp.where(mask, start.astype(jnp.uint32) + before.astype(jnp.uint32), jnp.uint32(room))
    return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), buffer, entries), count
