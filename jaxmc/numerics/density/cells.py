"""Cells that cover the line, each measured by the log of its distance from an anchor.

On that scale power laws are exponentials, so heavy tails and poles at the anchors are as
easy as anything else. A cell that touches its anchor or infinity is a cap: the density
there is taken to be the power law that it follows next to the cap's other edge.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import count_at_most, lookup
from jaxmc.backend.prefix_sums import running_sum
from jaxmc.tracing.elementary import expm1, log1p

# A cap's power is measured over this stretch of log distance.
CAP_SPAN = 2.0
MOST_CELLS = 2**20


class Cells(NamedTuple):
    """Intervals, each on one side of its anchor. Elementwise.

    A point's coordinate t is the log of its distance from the anchor over that of `base`.
    """

    left: Array
    right: Array
    anchor: Array

    @property
    def outer(self) -> Array:
        """Where the cell reaches infinity."""
        return jnp.isinf(self.left) | jnp.isinf(self.right)

    @property
    def cap(self) -> Array:
        """Where the cell reaches infinity or its anchor."""
        return self.outer | (self.left == self.anchor) | (self.right == self.anchor)

    @property
    def base(self) -> Array:
        """The edge at t = 0: the left one, unless that is a cap's far end."""
        return jnp.where(jnp.isinf(self.left) | (self.left == self.anchor), self.right, self.left)

    @property
    def radius(self) -> Array:
        """The signed distance of `base` from the anchor."""
        return self.base - self.anchor

    @property
    def span(self) -> Array:
        """The t of the right edge; `CAP_SPAN` for a cap."""
        other = jnp.where(self.cap, self.base, self.right)
        return jnp.where(self.cap, CAP_SPAN, self.coordinate(other))

    def place(self, t: Array) -> Array:
        """The point at t, from whichever of anchor and base loses nothing to cancellation."""
        near, far = self.anchor + self.radius * jnp.exp(t), self.base + self.radius * expm1(t)
        return jnp.where(t < -0.5, near, far)

    def coordinate(self, x: Array) -> Array:
        """The t of a point."""
        # Measured from whichever of the two is nearer the anchor, the growth is never negative.
        inwards = (x < self.base) == (self.radius > 0)
        growth = jnp.where(inwards, self.base - x, x - self.base)
        size = log1p(growth / jnp.where(inwards, x - self.anchor, self.radius))
        return jnp.where(inwards, -size, size)


class Partition(NamedTuple):
    """Consecutive cells in fixed storage. Those past `used` are empty."""

    edges: Array
    anchors: Array
    used: Array

    @property
    def cells(self) -> Cells:
        """All the cells."""
        return Cells(self.edges[:-1], self.edges[1:], self.anchors)

    def find(self, x: Array) -> Array:
        """The cell that holds each point."""
        return jnp.minimum(count_at_most(self.edges[1:-1], x), self.used - 1)


def subdivide(pieces: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Lays out cells that are each cut into that many pieces.

    Returns:
        For each new cell its parent and its rank among the parent's pieces, and their count.
    """
    ends = running_sum(pieces.astype(jnp.int32))
    parent = running_sum(jnp.zeros(capacity, jnp.int32).at[ends].add(1, mode="drop"))
    parent = jnp.minimum(parent, len(pieces) - 1)
    return parent, jnp.arange(capacity, dtype=jnp.int32) - lookup(ends - pieces, parent), ends[-1]


def scale_to_budget(extra: Array, spare: Array) -> Array:
    """Scales requests for extra cells down, if need be, so that they sum to at most `spare`."""
    wanted = running_sum(extra.astype(jnp.int32))
    given = jnp.minimum(jnp.floor(wanted * (spare / jnp.maximum(wanted[-1], 1))), spare)
    return jnp.where(wanted[-1] <= spare, extra, jnp.diff(given.astype(jnp.int32), prepend=0))
