"""Prefix sums, and counting and packing the true entries of a mask."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_WORD = 32
# From this length on, a CPU sums fastest one entry at a time. Up to the other, XLA needs no tree.
_LONG, _SHORT = 4096, 16


def running_sum(x: Array) -> Array:
    """The inclusive prefix sums along the last axis. Integers wrap round on overflow."""
    if x.shape[-1] <= _SHORT:
        return _running_sum_by_tree(x)
    is_long = x.ndim == 1 and len(x) >= _LONG and jnp.issubdtype(x.dtype, jnp.integer)
    on_a_cpu = _running_sum_in_order if is_long else functools.partial(_by_doubling, jnp.add, 0)
    sums: Array = jax.lax.platform_dependent(x, cpu=on_a_cpu, default=_running_sum_by_tree)
    return sums


def running_max(x: Array) -> Array:
    """The greatest float so far, along the last axis."""
    tops: Array = jax.lax.platform_dependent(
        x,
        cpu=functools.partial(_by_doubling, jnp.maximum, -jnp.inf),
        default=lambda x: jax.lax.cummax(x, x.ndim - 1),
    )
    return tops


@functools.partial(jax.jit, static_argnums=(0, 1))
def _by_doubling(join: Callable[[Array, Array], Array], neutral: float, x: Array) -> Array:
    """Step k joins each entry with the one 2^k before it (Hillis and Steele 1986).

    That is one kernel on a CPU, where XLA's own tree has seven.
    """
    n = x.shape[-1]

    def step(k: Array, x: Array) -> Array:
        padded = jnp.concatenate([jnp.full_like(x, neutral), x], axis=-1)
        return join(x, jax.lax.dynamic_slice_in_dim(padded, n - (1 << k), n, axis=-1))

    joined: Array = jax.lax.fori_loop(0, (n - 1).bit_length(), step, x)
    return joined


def _running_sum_by_tree(x: Array) -> Array:
    return jnp.cumsum(x, axis=-1, dtype=x.dtype)


def _running_sum_in_order(x: Array) -> Array:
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


def first_true(mask: Array, count: int) -> tuple[Array, Array]:
    """The places of the first `count` true entries of a short vector, and which of those exist.

    Places of false entries make up the number. XLA has a library for `top_k`, so this compiles
    next to nothing.
    """
    order = jnp.where(mask, np.arange(len(mask), 0, -1, dtype=np.float32), 0)
    # If a later slice reached its outputs, XLA would fall back on a full sort.
    # One barrier round both would crash its compiler for several devices.
    rank, places = map(jax.lax.optimization_barrier, jax.lax.top_k(order, count))
    return places, rank > 0


def pack(buffer: Any, start: Array, entries: Any, mask: Array) -> tuple[Any, Array]:
    """Writes the `entries` that `mask` picks into `buffer`, in order, from row `start` on.

    Returns:
        The buffer, without the entries that did not fit, and how many were picked.
    """
    chex.assert_tree_shape_prefix(entries, mask.shape)
    before, count = ranks(mask)
    capacity = len(jax.tree.leaves(buffer)[0])
    # Unsigned, so that the sum cannot wrap round to a negative index.
    rows = jnp.where(
        mask, start.astype(jnp.uint32) + before.astype(jnp.uint32), jnp.uint32(capacity)
    )
    return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), buffer, entries), count
