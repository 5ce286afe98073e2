"""The faults that evaluated densities, weights and draws reveal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.status.codes import Status
from jaxmc.status.reporting import Fault, places


def density_fault(log_densities: Array, points: Any) -> Fault:
    """A failure at the first point where a log density is NaN or +inf."""
    log_densities, points = jax.lax.stop_gradient((log_densities, points))
    size = np.uint32(log_densities.size)
    # One pass finds the first NaN or, placed after all of them, the first infinity.
    order = places(int(size)) + size * (log_densities == jnp.inf)
    first = jnp.min(jnp.where(log_densities < jnp.inf, 2 * size, order)).astype(jnp.uint32)
    status = jnp.where(first < size, Status.NAN_DENSITY, Status.INFINITE_DENSITY)
    index = jax.lax.rem(first, size)
    return Fault.when(first < 2 * size, status, jax.tree.map(lambda x: x[index], points), index)


def weights_fault(log_weights: Array) -> Fault:
    """`INVALID_WEIGHTS` at the first NaN or +inf, or `NO_MASS` if every weight is zero."""
    log_weights, size = jax.lax.stop_gradient(log_weights), len(log_weights)
    # One pass finds the first invalid weight or, placed after all of them, any positive one.
    later = jnp.where(log_weights > -jnp.inf, size, size + 1)
    first = jnp.min(jnp.where(log_weights < jnp.inf, later, places(size))).astype(jnp.int32)
    invalid = Fault.when(first < size, Status.INVALID_WEIGHTS, amount=first)
    return invalid | Fault.when(first > size, Status.NO_MASS)


def is_marked(x: Array) -> Array:
    """Where draws are marked as failed: NaN, or the lowest integer of 32 bits or more."""
    is_count = x.dtype.kind == "i" and x.dtype.itemsize >= 4
    return x == jnp.iinfo(x.dtype).min if is_count else x != x


def draws_fault(values: Any) -> Fault:
    """A failure if any draw is marked as failed."""
    # A maximum of floats compiles to fewer kernels than `any`.
    marks = [jnp.max(is_marked(x).astype(jnp.float32), initial=0) for x in jax.tree.leaves(values)]
    return Fault.when(sum(marks) > 0, Status.INVALID_PARAMETER)


def nonfinite_fault(rows: Array, values: Any) -> Fault:
    """A failure at the first draw whose row is not finite."""
    return Fault.first(~jnp.all(jnp.isfinite(rows), axis=1), Status.NONFINITE_VALUE, values)


def start_fault(value: Array, x: Any) -> Fault:
    """The failure of a start whose log density is not finite."""
    status = jnp.select(
        [jnp.isnan(value), value == jnp.inf],
        [Status.NAN_DENSITY, Status.INFINITE_DENSITY],
        Status.BAD_START,
    )
    return Fault.when(~jnp.isfinite(value), status, x)
