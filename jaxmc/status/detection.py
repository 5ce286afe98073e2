"""What the values of a log density can reveal."""

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import PyTree
from jaxmc.status import Fault, Status


def density_fault(log_densities: Array, points: PyTree) -> Fault:
    """A failure at the first point where a log density is NaN or +inf."""
    status = jnp.where(
        jnp.any(jnp.isnan(log_densities)), Status.NAN_DENSITY, Status.INFINITE_DENSITY
    )
    broken = jnp.where(
        status == Status.NAN_DENSITY, jnp.isnan(log_densities), log_densities == jnp.inf
    )
    return Fault.first(broken, status, points)
