"""Draws that rounding has piled on the last float before a bound.

A fifth of Beta(1, 0.1) lies within one float32 of 1. Those draws stand for a cell in which a
function may vary without limit. On the scale of the log distance from the bound the cell is a long
tail, whose mean depth is its mass over the density at its edge. The bias of an average is about

    the pile's mass * that depth * the function's change over a unit of log distance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.pytree import PyTree, flatten, is_float, take
from jaxmc.estimation.probes.verdict import TOLERABLE_BIAS
from jaxmc.numerics.floats import eps
from jaxmc.status import Fault, Status

# The density at a pile's edge is that over this stretch of log distance.
_STRETCH = 8.0
_MOST_NUMBERS = 2**20


def probe_count(n: int, spec: PyTree) -> int:
    """How many draws show a pile that could bias the mean of `n`, which holds about 1 / sqrt(n)."""
    width = sum(x.size for x in jax.tree.leaves(spec))
    count = 64 if n <= 2**8 else 512 if n <= 2**15 else 4096
    return max(min(count, _MOST_NUMBERS // max(width, 1)), 2)


class _Piles(NamedTuple):
    """For each number its distance from the bound, signed inwards; for each draw its depth."""

    gaps: Array
    depths: Array


def rounding_fault(
    terms: Callable[[PyTree], Array], draws: PyTree, weights: Array, mcse: Array
) -> Fault:
    """The failure if piles among some draws bias an average. Takes no input with a gradient.

    Args:
        terms: Gives a row of what is averaged for each of a batch of points.
        draws: Some of the draws.
        weights: Theirs, up to a constant.
        mcse: Of each column's average.
    """
    leaves, structure = flatten(draws)
    weights = weights / jnp.sum(weights)
    piles = {i: _piles(x, weights) for i, x in enumerate(leaves) if is_float(x)}
    depths = jnp.max(jnp.stack([0 * weights, *(x.depths for x in piles.values())]), axis=0)

    def measured(_: Fault) -> Fault:
        points = [
            _off_piles(x, piles[i].gaps) if i in piles else jnp.concatenate([x] * 3)
            for i, x in enumerate(leaves)
        ]
        on, near, further = jnp.split(terms(structure.unflatten(points)), 3)
        first, second = near - on, further - near
        # A jump at an atom shows in the first step alone, and rounding has no steady sign.
        change = jnp.minimum(jnp.abs(first), jnp.abs(second))
        steady = (jnp.sign(first) == jnp.sign(second)) & (change > 1e3 * eps(on) * jnp.abs(on))
        each = jnp.where(steady, change / math.log(2), 0) * (weights * depths)[:, None]
        biased = jnp.nansum(each, axis=0) > TOLERABLE_BIAS * mcse
        return Fault.when(jnp.any(biased), Status.ROUNDED_TO_BOUND, take(draws, jnp.argmax(depths)))

    return lazy_cond(jnp.any(depths > 0), measured, Fault.none())


def _piles(leaf: Array, weights: Array) -> _Piles:
    x, weights = leaf.reshape(1, len(leaf), -1), weights[None, :, None]
    ends = jnp.stack([jnp.min(x, axis=1), jnp.max(x, axis=1)])
    size, other, tiny = jnp.abs(ends), jnp.abs(ends[::-1]), float(jnp.finfo(x.dtype).tiny)
    # A pile next to 0 or to infinity lies far from the other draws, or at the end of the floats.
    small = (size > 0) & (size < jnp.clip(1e-6 * other, tiny**0.8, tiny**0.4))
    huge = size > jnp.clip(1e6 * other, tiny**-0.4, tiny**-0.8)
    inwards = jnp.array([1, -1], x.dtype).reshape(2, 1, 1)
    gap = jnp.where(small, ends, jnp.where(huge, -ends / 4, inwards * 2 * eps(x) * size))
    on = (x == ends) & (weights > 0)
    near = jnp.where(
        huge,
        jnp.abs(x) * math.exp(_STRETCH) > size,
        jnp.abs(x - ends) < math.exp(_STRETCH) * jnp.abs(gap),
    )
    mass, beside = (jnp.sum(weights * m, axis=1, keepdims=True) for m in (on, near & ~on))
    # Chains and resampled draws repeat their extremes too, but far from any other draw.
    below_one = (size < 1) & (size > 1 - 4 * eps(x))
    is_pile = (jnp.sum(on, axis=1, keepdims=True) > 1) & (small | huge | below_one | (beside > 0))
    depth = jnp.maximum(_STRETCH * mass / jnp.maximum(beside, 1 / len(leaf)), 1)
    gaps, depths = (jnp.where(on & is_pile, a, 0) for a in (gap, depth))
    gaps = jnp.where(on[0], gaps[0], gaps[1])
    return _Piles(gaps.reshape(leaf.shape), jnp.max(depths, axis=(0, 2)).astype(weights.dtype))


def _off_piles(x: Array, gaps: Array) -> Array:
    """The draws, and then with their piled numbers two and four times as far from the bound."""
    return jnp.concatenate([x, x + gaps, x + 3 * gaps])
