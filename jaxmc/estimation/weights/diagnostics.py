"""What makes a vector of log weights unusable, and what shows that they are bounded."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmc.core.gradients import frozen
from jaxmc.status import Fault, Status

_CROWD = 10


def is_bounded(log_weights: Array) -> Array:
    """Whether ten weights of a column come within a factor 1.5 of its largest.

    A tail with k = 1/2 does so once in 200 samples. A defensive mixture's weights often do, and
    their k is then high only because the tail's cutoff falls between two crowds.
    """
    top = jnp.max(log_weights, axis=0, keepdims=True)
    return jnp.sum(log_weights > top - math.log(1.5), axis=0) >= _CROWD


def weights_fault(log_weights: Array) -> Fault:
    """`INVALID_WEIGHTS` at the first NaN or +inf, or `NO_MASS` if every weight is zero."""
    log_weights = frozen(log_weights)
    size = log_weights.size
    # A minimum of positions vectorises; the argmax of `Fault.first` does not.
    first = jnp.min(jnp.where(log_weights < jnp.inf, size, jnp.arange(size, dtype=jnp.int32)))
    invalid = Fault.when(first < size, Status.INVALID_WEIGHTS, amount=first)
    return invalid | Fault.when(jnp.max(log_weights) == -jnp.inf, Status.NO_MASS)
