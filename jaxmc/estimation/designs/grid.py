"""The design of a grid, whose error is that of the midpoint rule and not of chance."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import pytree, static
from jaxmc.estimation.designs.design import Design
from jaxmc.numerics.floats import clip_inside, eps
from jaxmc.numerics.quadrature_error import midpoint_error
from jaxmc.points.stream import Stream
from jaxmc.status import Doubt, doubt_if

# Beyond an edge, f is usually further from its mean than on the edge.
_TAIL_MARGIN = 1.5
# The fraction of the mass beyond one face that puts a grid in doubt: a normal distribution cut at
# 3.1 sd.
_MOST_BEYOND = 1e-3
# The relative error of Z along one axis that does so: a normal distribution with cells of about 1
# sd.
_MOST_ERROR = 0.1


@pytree
class Grid(Design):
    """The midpoints of the cells of a box, with the last axis running fastest.

    Attributes:
        low: One corner.
        high: The other.
        beyond: For each axis and end, the mass outside the box over that of the end cells.
        n: The number of cells on each axis.
        dimensions: The number of axes.
        jittered: Whether each point stands for draws that are spread over its cell.
    """

    low: Array
    high: Array
    beyond: Array
    n: int = static()
    dimensions: int = static()
    jittered: bool = static(default=False)
    deterministic = True

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        """The square of the summed errors of all axes, and infinite degrees of freedom."""
        error = 2 * eps(terms) * jnp.sum(jnp.abs(terms), axis=0)
        for axis in range(self.dimensions):
            lines = self.lines(terms, axis)
            ends = jnp.abs(jnp.sum(jnp.stack([lines[0], lines[-1]]), axis=1))
            cut = jnp.sum(self.beyond[axis].astype(terms.dtype)[:, None] * ends, axis=0)
            error += midpoint_error(lines) + _TAIL_MARGIN * cut
            if self.jittered:
                error += _jitter_bias(lines, self.lines(weights, axis))
        return error**2, jnp.full_like(error, jnp.inf)

    def doubts(self, weights: Array) -> Array:
        """Whether the cells are too coarse for these weights, or the box too small."""
        lines = [self.lines(weights[:, None], axis) for axis in range(self.dimensions)]
        ends = jnp.stack([jnp.sum(x[:: max(self.n - 1, 1)], axis=(1, 2)) for x in lines])
        coarse = jnp.stack([midpoint_error(x) for x in lines]) > _MOST_ERROR
        cut = self.beyond * jnp.where(ends > 0, ends, 1) > _MOST_BEYOND
        return doubt_if(coarse, Doubt.UNRESOLVED) | doubt_if(cut, Doubt.MASS_AT_EDGE)

    def lines(self, rows: Array, axis: int) -> Array:
        """A matrix with one row a point, as (place along `axis`, line, column)."""
        blocks = rows.reshape(self.n**axis, self.n, -1, rows.shape[1])
        return jnp.swapaxes(blocks, 0, 1).reshape(self.n, -1, rows.shape[1])

    def jitter(self, stream: Stream, points: Array) -> tuple[Array, "Grid"]:
        """Each midpoint moved uniformly within its cell, and the design that allows for it."""
        offsets = stream.uniform(points.shape, points.dtype) - 0.5
        moved = points + offsets * ((self.high - self.low) / self.n)[None]
        return clip_inside(moved, self.low, self.high), dataclasses.replace(self, jittered=True)

    def describe(self) -> str:
        """The draws, in words."""
        return "grid points"


def _jitter_bias(lines: Array, weights: Array) -> Array:
    """Spreading a point over its cell adds 1/24 of the second difference of f."""
    f = lines / jnp.where(weights > 0, weights, jnp.nan)
    return jnp.abs(jnp.nansum(weights[1:-1] * jnp.diff(f, 2, axis=0), axis=(0, 1))) / 24
