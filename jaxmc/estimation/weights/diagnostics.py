"""Whether weights, and the terms of an average, are even enough for an error bar to hold."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.pareto import MIN_TAIL, Count, tail_index
from jaxmc.status import Doubt, doubt_if

_CROWD = 10
# Above this Pareto k the variance is infinite.
K_LIMIT = 0.5
# The normal approximation to a weighted average needs about this many effective draws.
_LEAST_ESS = 30
# A plain average is in doubt if one term is more than the inverse of this share of it.
_LEAST_TERMS = 5


def is_bounded(log_weights: Array) -> Array:
    """Whether ten weights of a column come within a factor 1.5 of its largest.

    A tail with k = 1/2 does so once in 200 samples. A defensive mixture's weights often do, and
    their k is then high only because the tail's cutoff falls between two crowds.
    """
    top = jnp.max(log_weights, axis=0, keepdims=True)
    return jnp.sum(log_weights > top - math.log(1.5), axis=0) >= _CROWD


def serial_margin(count: Count, ess: Array) -> Array:
    """Three times what a chain's repeats and clusters add to the standard error of its k."""
    return 3 * (jnp.sqrt(jnp.fmax(count.n / ess, 1)) - 1) / jnp.sqrt(count.tail)


def tail_doubts(terms: Array, count: Count, serial_ess: Array | None = None) -> Array:
    """Doubts about the variance of sums of `terms`, one column a sum; chains give their ESS."""
    # The k of a short tail is noisy; without this margin light tails would raise alarms.
    margin = jnp.maximum(1.5 * (1 / jnp.sqrt(count.tail) - 0.1), 0)
    limit = K_LIMIT + margin + (0 if serial_ess is None else serial_margin(count, serial_ess))
    sizes = jnp.abs(terms)
    heavy = jax.vmap(tail_index, (1, None))(sizes, count.tail) > limit
    # Under an infinite variance one term holds a good share of the sum of squares. A bounded
    # side that ends near the tail's cutoff raises k too, but not that share.
    squares = jnp.sum((sizes / jnp.max(sizes, axis=0, keepdims=True)) ** 2, axis=0)
    heavy &= (squares < jnp.maximum(jnp.sqrt(count.n) / 3, 5)) & (count.tail >= MIN_TAIL)
    return doubt_if(heavy, Doubt.HEAVY_TERMS) | doubt_if(count.tail < MIN_TAIL, Doubt.TOO_FEW_DRAWS)


def weight_doubts(log_weights: Array, ess: Array, pareto_k: Array, n: Any) -> Array:
    """Doubts about any answer that divides by the sum of the weights."""
    heavy = doubt_if((pareto_k > K_LIMIT) & ~is_bounded(log_weights), Doubt.HEAVY_WEIGHTS)
    return heavy | doubt_if(ess < jnp.minimum(_LEAST_ESS, n / 2), Doubt.LOW_ESS)


def hit_doubts(blank: Array, events: Array) -> Array:
    """The doubt if an event's column, or every column, is zero at all draws."""
    return doubt_if((blank & events) | jnp.all(blank), Doubt.NO_HITS)


def dominance_doubts(largest: Array, total: Array) -> Array:
    """The doubt if one term of a plain average is much of the total of their sizes."""
    return doubt_if(total < _LEAST_TERMS * largest, Doubt.LOW_ESS)
