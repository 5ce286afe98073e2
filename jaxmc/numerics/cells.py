"""Gauss quadrature on a fixed partition, and the motion of draws that it implies.

The draws of any exact sampler can be given the gradient of inversion: each moves so that
its CDF keeps its value (Figurnov, Mohamed and Mnih 2018). All draws share one table.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.numerics.gradients import frozen

LogDensity = Callable[[Array], Array]

NODES = 6


def gauss_rule(count: int, dtype: Any) -> tuple[Array, Array]:
    """The nodes and weights of Gauss-Legendre quadrature on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return jnp.asarray((nodes + 1) / 2, dtype), jnp.asarray(weights / 2, dtype)


def integrate_cells(
    log_density: LogDensity, left: Array, right: Array, shift: Array, nodes: int = NODES
) -> Array:
    """The integral of `exp(log_density - shift)` from each `left` to its `right`."""
    places, weights = gauss_rule(nodes, left.dtype)
    x = left[None] + places[:, None] * (right - left)[None]
    values = jax.vmap(jax.vmap(log_density))(x)
    return jnp.sum(weights[:, None] * jnp.exp(values - shift), axis=0) * (right - left)


def tail_residual(log_density: LogDensity, edges: Array, shift: Array, x: Array) -> Array:
    """The CDF at `x`, or minus the survival function where that is smaller.

    Each is summed from its own end, so the far tails keep their relative accuracy.
    """
    masses = integrate_cells(log_density, edges[:-1], edges[1:], shift)
    below = jnp.append(0, jnp.cumsum(masses))
    above = jnp.append(jnp.cumsum(masses[::-1])[::-1], 0)
    cell = jnp.searchsorted(frozen(edges[1:-1]), frozen(x), method="scan_unrolled")
    upper = above[cell] < below[cell + 1] + below[cell] - above[cell + 1]
    start = cell + upper
    beyond = jnp.where(upper, -above[start], below[start])
    return (beyond + integrate_cells(log_density, edges[start], x, shift)) / below[-1]
