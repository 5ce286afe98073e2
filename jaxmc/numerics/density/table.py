"""A table of a distribution's tails, and the polynomials that it is made of.

They run between a cell's coordinate and its log tail probability, in both directions. On these
scales both are smooth however far out the cell lies, so the tails need no cut-off.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.cpu_fusion import count_at_most, fusion_barrier, lookup, max_of_rows
from jaxmc.core.pytree import pytree
from jaxmc.numerics.density.cell_integrals import DEGREE, STOPS
from jaxmc.numerics.density.cells import Cells, Partition
from jaxmc.numerics.logspace import from_smaller, log1mexp
from jaxmc.tracing.elementary import log, log1p


class Curve(NamedTuple):
    """A polynomial in Newton's form from [0, 1] to [0, 1]; cells lie on the last axis.

    It passes through the origin, so its first node and difference are left out. With no `nodes`
    they are those of the cell's own coordinate.
    """

    nodes: Array | None
    differences: Array

    def at(self, x: Array) -> Array:
        """The value for each cell."""
        nodes = STOPS[2:-1:2].tolist() if self.nodes is None else self.nodes
        value = self.differences[-1]
        for order in reversed(range(DEGREE - 1)):
            value = self.differences[order] + (x - nodes[order]) * value
        return x * value

    def or_identity(self, keep: Array) -> "Curve":
        """The identity in the cells where this is not to be kept."""
        line = (np.arange(DEGREE) == 0).astype(self.differences.dtype)[:, None]
        nodes = None if self.nodes is None else jnp.where(keep[None], self.nodes, 0)
        return Curve(nodes, jnp.where(keep[None], self.differences, line))


def _divided_differences(x: Array, y: Array) -> Array:
    """Of the origin and the points that lie on the first axis."""
    rows = np.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))

    def eliminate(j: Array, y: Array) -> Array:
        """Row k > j becomes the difference over the points up to j, and k."""
        x_j, y_j = (jax.lax.dynamic_slice_in_dim(z, j, 1) for z in (x, y))
        return jnp.where(rows > j, (y - y_j) / (x - x_j), y)

    differences: Array = jax.lax.fori_loop(0, len(x) - 1, eliminate, y / x)
    return differences


class CurveFit(NamedTuple):
    """Curves from the end of each cell that is nearer its tail.

    Attributes:
        rise: How much the log tail grows across the cell.
        forward: From the fraction of the cell's span to the fraction of that rise.
        inverse: The other way.
        relative: The largest error in the log tail at the test points.
        absolute: The largest error in the tail itself.
    """

    rise: Array
    forward: Curve
    inverse: Curve
    relative: Array
    absolute: Array


def fit_curves(parts: Array, beyond: Array, straight: Array) -> CurveFit:
    """Fits cells whose masses between stops are `parts`, with the mass `beyond` outside them."""
    # A CPU vectorises these sums, and not a `cumsum` along the first axis.
    stop = np.arange(len(STOPS))[:, None]
    within: Any = fusion_barrier(
        lambda: sum(jnp.where(stop > j, row[None], 0) for j, row in enumerate(parts))
    )
    ratio = within / beyond[None]
    # The ratio overflows only where the density leaps from nothing.
    rises = log1p(jnp.minimum(ratio, jnp.finfo(ratio.dtype).max))
    rise = jnp.where(ratio[-1] < jnp.inf, rises[-1], log(within[-1]) - log(beyond))
    fractions = rises / jnp.where(rise > 0, rise, 1)[None]
    stops = jnp.broadcast_to(jnp.asarray(STOPS, parts.dtype)[:, None], fractions.shape)
    pairs = (stops, fractions), (fractions, stops)
    both = _divided_differences(*(jnp.stack([a[2::2], b[2::2]], 1) for a, b in pairs))
    forward, inverse = Curve(None, both[:, 0]), Curve(fractions[2:-1:2], both[:, 1])

    slope = (fractions[2::2] - fractions[:-2:2]) / (stops[2::2] - stops[:-2:2])
    miss = fusion_barrier(
        lambda: jnp.maximum(
            jnp.abs(jax.vmap(forward.at)(stops[1::2]) - fractions[1::2]),
            jnp.abs(jax.vmap(inverse.at)(fractions[1::2]) - stops[1::2]) * slope,
        )
    )
    usable = (max_of_rows(miss) < 0.05) & ~straight
    miss = jnp.where(usable[None], miss, 1) * rise[None]
    absolute = max_of_rows(miss * (beyond[None] + within[1::2]))
    absolute = jnp.where(usable, absolute, within[-1])
    return CurveFit(
        rise, forward.or_identity(usable), inverse.or_identity(usable), max_of_rows(miss), absolute
    )


@pytree
class Table:
    """The tails of a distribution, cell by cell. Not differentiable.

    Cells from `pivot` on hold the upper tail, and the others the lower. As a fraction s goes
    from 0 to 1, a cell's coordinate goes from `start` by `run`, and its log tail from
    `log_tail` by `rise`. In the two end caps s is negative and unbounded.
    """

    partition: Partition
    pivot: Array
    start: Array
    run: Array
    log_tail: Array
    rise: Array
    forward: Curve
    inverse: Curve
    # The lower log tail at each cell's left edge or, from the pivot on, minus the upper.
    keys: Array
    # Log tails below this have underflowed.
    floor: Array

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """`log_cdf` and `log_sf`."""
        index = self.partition.find(x)
        cells, run = self._cells(index), lookup(self.run, index)
        fraction = (
            cells.coordinate(jnp.clip(x, cells.left, cells.right)) - lookup(self.start, index)
        ) / run
        fraction = self._read(self.forward, index, jnp.where(run == 0, 0.5, fraction))
        own = jnp.minimum(lookup(self.log_tail, index) + lookup(self.rise, index) * fraction, 0)
        own = jnp.where((own < self.floor) | (fraction == -jnp.inf), -jnp.inf, own)
        upper, other = index >= self.pivot, log1mexp(own)
        return from_smaller(jnp.where(upper, other, own), jnp.where(upper, own, other))

    def quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The point with these tails; NaN beyond the floor."""
        upper = -log_sf >= self.keys[self.pivot]
        own = jnp.where(upper, log_sf, log_cdf)
        key = jnp.where(upper, -own, own)
        index = jnp.minimum(count_at_most(self.keys[1:], key), self.partition.used - 1)
        rise, cells = lookup(self.rise, index), self._cells(index)
        fraction = self._read(
            self.inverse, index, jnp.where(rise > 0, (own - lookup(self.log_tail, index)) / rise, 0)
        )
        x = jnp.clip(
            cells.place(lookup(self.start, index) + lookup(self.run, index) * fraction),
            cells.left,
            cells.right,
        )
        return jnp.where(own < self.floor, jnp.nan, x)

    def _cells(self, index: Array) -> Cells:
        return lookup(self.partition.cells, index)

    def _read(self, curve: Curve, index: Array, fraction: Array) -> Array:
        # Row by row: one gather of whole columns would be stored and transposed.
        own: Curve = jax.tree.map(lambda x: [lookup(row, index) for row in x], curve)
        end = (index == 0) | (index == self.partition.used - 1)
        return jnp.where(
            end, jnp.minimum(fraction, 1), jnp.clip(own.at(jnp.clip(fraction, 0, 1)), 0, 1)
        )
