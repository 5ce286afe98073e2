"""What makes a vector of log weights unusable."""

import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.gradients import frozen
from jaxmc.status import Fault, Status


def weights_fault(log_weights: Array) -> Fault:
    """`INVALID_WEIGHTS` at the first NaN or +inf, or `NO_MASS` if every weight is zero."""
    log_weights = frozen(log_weights)
    size = log_weights.size
    # A minimum of positions vectorises; the argmax of `Fault.first` does not.
    first = jnp.min(jnp.where(log_weights < jnp.inf, size, jnp.arange(size, dtype=jnp.int32)))
    invalid = Fault.when(first < size, Status.INVALID_WEIGHTS, amount=first)
    return invalid | Fault.when(jnp.max(log_weights) == -jnp.inf, Status.NO_MASS)
