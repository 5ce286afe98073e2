"""Draws that rounding has piled on the last float before a bound.

A fifth of Beta(1, 0.1) lies within one float32 of 1. Those draws all get the weight of that float,
and stand for a cell in which the weight may vary without limit. If proposal and integrand go as
t^(a - 1) and t^(b - 1) at a distance t from the bound, the cell's mean weight is a / b times that.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.lane_loops import lazy_cond
from jaxmc.core.pytree import PyTree, is_float
from jaxmc.distributions.base import Distribution
from jaxmc.status import Doubt, doubt_if

# So many draws show a pile of 1%.
PROBES = 512
# A bias of this many MCSE takes a 95% interval's coverage to 92%.
TOLERABLE_BIAS = 0.5
# A smaller error in a cell's weight may be the rounding of the two exponents.
_NOISE = 0.02


def pile_doubt(
    log_integrand: Callable[[PyTree], Array], proposal: Distribution, draws: PyTree
) -> Array:
    """The doubt if piles among some `draws` bias an integral. Takes no input with a gradient.

    `log_integrand` gives a row for each of a batch of points, in units of each integral's MCSE.
    """
    if proposal._may_have_atoms:
        return jnp.zeros((), jnp.int32)
    moved = jax.tree.map(_off_piles, draws)
    changes = jax.tree.leaves(jax.tree.map(lambda a, b: (a != b).reshape(len(a), -1), draws, moved))
    piled = jnp.sum(jnp.hstack(changes), axis=1, keepdims=True)

    def matters(_: Array) -> Array:
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), draws, moved)
        logs = jnp.hstack([jax.vmap(proposal._log_density)(both)[:, None], log_integrand(both)])
        here, there = jnp.split(logs, 2)
        powers = piled.astype(logs.dtype) + (there - here) / math.log(2)
        error = jnp.minimum(jnp.abs(powers[:, :1] / powers[:, 1:] - 1), 1)
        counts = (piled > 0) & (error > _NOISE) & jnp.isfinite(powers[:, :1] + powers[:, 1:])
        bias = jnp.where(counts, error * jnp.exp(here[:, 1:] - here[:, :1]), 0)
        return jnp.any(jnp.mean(bias, axis=0) > TOLERABLE_BIAS)

    return doubt_if(lazy_cond(jnp.any(piled), matters, jnp.any(piled)), Doubt.PRECISION_LIMIT)


def _off_piles(x: Array) -> Array:
    """With a coordinate's least or greatest value, if it repeats, twice as far from the bound."""
    if not is_float(x):
        return x
    low, high = jnp.min(x, axis=0, keepdims=True), jnp.max(x, axis=0, keepdims=True)
    moved = x
    for end, other in (low, high), (high, low):
        # XLA reads subnormals as 0, so next to 0 the pile is at the least normal float.
        step = jnp.maximum(jnp.abs(jnp.nextafter(end, other) - end), jnp.finfo(x.dtype).tiny)
        repeats = (x == end) & (jnp.sum(x == end, axis=0, keepdims=True) > 1)
        moved = jnp.where(repeats, end + jnp.sign(other - end) * step, moved)
    return moved
