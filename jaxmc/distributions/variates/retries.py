"""Rejection sampling for a whole array, where each entry may have its own parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.blocks import map_positions
from jaxmc.backend.cpu_fusion import fusion_barrier, lookup
from jaxmc.core.pytree import tree_map

P = TypeVar("P")

_WORD = 32
FEW = 256
# No sampler here refuses more than a third of its candidates, so this is never reached.
_MOST_TRIES = 64


def entries(params: P, position: Array) -> P:
    """The parameters at flat positions of the draws. Each is a scalar or shaped like a draw."""

    def pick(x: Array) -> Array:
        if x.size == 1:
            return x.reshape(())
        return fusion_barrier(lambda: lookup(x.ravel(), position % jnp.uint32(x.size)))

    return tree_map(pick, params)


def fill(compute: Callable[[Array], Array], shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """An array of `shape` from an elementwise function of flat positions."""
    size = math.prod(shape)
    return map_positions(compute, size).reshape(shape) if size else jnp.zeros(shape, dtype)


class _Repair(NamedTuple):
    draws: Array
    pending: Array
    tries: Array


def until_accepted(
    attempt: Callable[[Array, Array], Array], position: Array, dtype: jnp.dtype
) -> Array:
    """The first `attempt(position, tries)` that is not negative, for each position.

    After one attempt at everything, the refusals are noted as the bits of words, and each
    round retries one entry a word. A round then costs a 32nd of the first, and needs neither
    a sort nor a cumulative sum. Not differentiable.
    """
    n = len(position)
    if n <= FEW:  # One entry a word and no first pass, so that `attempt` compiles once.
        words = n
        ones = jnp.ones_like(position)
        start = _Repair(jnp.full_like(position, -1, dtype), ones, ones - 1)
    else:
        words = -(-n // _WORD)
        draws = fusion_barrier(lambda: attempt(position, jnp.uint32(0)))
        refused = jnp.pad(draws < 0, (0, words * _WORD - n)).reshape(_WORD, words)
        bits = refused.astype(jnp.uint32) << jax.lax.broadcasted_iota(jnp.uint32, refused.shape, 0)
        pending = jnp.sum(bits, axis=0, dtype=jnp.uint32)
        start = _Repair(draws, pending, jnp.ones_like(pending))

    def retry(state: _Repair) -> _Repair:
        live = state.pending > 0
        bit = _WORD - 1 - jax.lax.clz(state.pending | 1)
        index = bit * words + jax.lax.iota(jnp.uint32, words)
        where = position if n <= FEW else fusion_barrier(lambda: lookup(position, index))
        fresh = fusion_barrier(lambda: attempt(where, state.tries))
        if n <= FEW:
            draws = jnp.where(live, fresh, state.draws)
        else:
            draws = state.draws.at[jnp.where(live, index, n)].set(fresh, mode="drop")
        done = live & (~(fresh < 0) | (state.tries >= _MOST_TRIES))
        pending = state.pending ^ (done.astype(jnp.uint32) << bit)
        return _Repair(draws, pending, jnp.where(done, 1, state.tries + 1))

    draws = jax.lax.while_loop(lambda state: jnp.any(state.pending > 0), retry, start).draws
    failed = jnp.nan if jnp.issubdtype(dtype, jnp.floating) else jnp.iinfo(dtype).min
    return jnp.where(draws < 0, failed, draws)
