"""A density integrated on a fixed partition, as a differentiable function of its parameters.

The draws of any exact sampler can be given the gradient of inversion: each moves so that
its CDF keeps its value (Figurnov, Mohamed and Mnih 2018). All draws share one table.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.cpu_fusion import count_by_pairs, lookup
from jaxmc.core.gradients import IGNORED, implicit_root
from jaxmc.core.pytree import pytree, take, tree_map
from jaxmc.numerics.density.cells import CAP_SPAN, Cells, Partition
from jaxmc.numerics.density.walls import DensityMass, NodeMasses, TailMasses
from jaxmc.numerics.floats import eps
from jaxmc.numerics.jumps.terms import jump_term
from jaxmc.numerics.moments import CellRule
from jaxmc.numerics.quadrature_rules import gauss_rule
from jaxmc.tracing.functions import Traced, elementwise

# Enough for a cell of a far tail, across which the log density falls by tens.
_NODES = 10
# For many draws, the motion is found at these places in each cell and interpolated.
_STATIONS = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_CAP_DEPTH = 60.0
# Up to this many pairs of a point and a cell, to look at all of them compiles much sooner than to
# search and to take running sums, and costs less than the density at the nodes.
_FEW_PAIRS = 2**16


@pytree
class Quadrature:
    """A density with cells that resolve it.

    The cells stand still. When a mark (a bound or a breakpoint) moves, the line is stretched
    along with it, and everything is integrated in the coordinates from before the stretch.

    Attributes:
        target: The log density.
        marks: The lower bound, any breakpoints in order, and the upper bound.
        partition: The cells.
        log_total: Roughly log Z, which keeps the exponentials in range.
        typical: A point of positive density.
        pivot: The first cell of the upper half of the mass, roughly.
    """

    target: Traced
    marks: Array
    partition: Partition
    log_total: Array
    typical: Array
    pivot: Array

    def log_normalizer(self) -> Array:
        """The log of the integral."""
        masses = self.masses(stop_gradient(self.partition).cells)
        return stop_gradient(self.log_total) + jnp.log(self.total(masses))

    def total(self, masses: Array) -> Array:
        """The sum of the cells' masses, with the terms of the density's moving jumps."""
        return jnp.sum(masses) + jump_term(DensityMass(self), masses[:1])[0]

    def density(self, x: Array) -> Array:
        """Over exp(log_total), in the coordinates from before the stretch."""
        return jnp.exp(self._pulled_back(x) - stop_gradient(self.log_total))

    def masses(self, cells: Cells) -> Array:
        """The integral over each cell, over exp(log_total)."""
        return jnp.sum(self._nodes(cells)[1], axis=0)

    def rule(self) -> CellRule:
        """For the mean of any function, with the derivatives of the density and of the marks."""
        partition = stop_gradient(self.partition)
        x, masses, _ = self._nodes(partition.cells)
        finite, typical = jnp.isfinite(partition.edges), stop_gradient(self.typical)
        edges = self._carry(jnp.where(finite, partition.edges, typical))[0]
        nodes = stop_gradient(jnp.where(masses > 0, x, jnp.nan)).ravel()
        masses += jump_term(NodeMasses(self, nodes), nodes).reshape(masses.shape)
        return CellRule(
            self._carry(jnp.where(masses > 0, x, typical))[0],
            masses / jnp.sum(masses),
            jnp.where(finite, edges, partition.edges),
            typical,
            stop_gradient(self.marks[jnp.array([0, -1])]),
        )

    def _nodes(self, cells: Cells, points: Array | None = None) -> tuple[Array, Array, Array]:
        """Each cell's nodes and their masses, and the density at any further `points`.

        A cap's mass is all on its first node. One evaluation serves nodes and points alike,
        since XLA compiles the density and its derivative again at every call.
        """
        empty = ~(cells.right > cells.left)
        shape = jnp.ones_like(cells.left)
        cells = Cells(
            *(jnp.where(empty, a * shape, b) for a, b in zip((1, 1, 0), cells, strict=True))
        )
        span = cells.span
        places, weights = gauss_rule(_NODES, span.dtype)
        even = np.linspace(0, 1, _NODES, dtype=span.dtype)
        t = jnp.where(cells.cap[None], even[:, None], places[:, None]) * span[None]
        x = jax.vmap(cells.place)(t)
        every = x.ravel() if points is None else jnp.append(x, points)
        usable = self._alive(every)
        found = self._pulled_back(jnp.where(usable, every, stop_gradient(self.typical)))
        found = jnp.where(usable, found - stop_gradient(self.log_total), -jnp.inf)
        alive = usable[: x.size].reshape(x.shape) & ~empty[None]
        logs = found[: x.size].reshape(x.shape) + t + jnp.log(jnp.abs(cells.radius))[None]
        logs = jnp.where(alive, logs, 0)
        values = jnp.where(alive, jnp.exp(logs), 0)
        power = jnp.abs(logs[-1] - logs[0]) / CAP_SPAN
        in_cap = values[0] / jnp.where(alive[-1] & (power > 0), power, 1)
        in_cell = weights[:, None] * values * (span * jnp.sign(cells.radius))[None]
        in_cap = jnp.where((np.arange(_NODES) == 0)[:, None], in_cap[None], 0)
        return x, jnp.where(cells.cap[None], in_cap, in_cell), jnp.exp(found[x.size :])

    def log_tail(self, x: Array, upper: Array) -> Array:
        """The log probability above `x` where `upper`, and below it elsewhere."""
        tail = self._tail(self._carry(x, back=True)[0].ravel(), upper.ravel())[0]
        return _log(tail).reshape(x.shape)

    def quantile(self, x: Array, upper: Array, log_tail: Array) -> Array:
        """The quantile `x` at that tail, moving with it and with the density."""
        params = self, upper.ravel(), log_tail.ravel()
        return self._carry(implicit_root(x.ravel(), _shortfall, params))[0].reshape(x.shape)

    def moved(self, x: Array) -> Array:
        """Draws that keep their CDF as the density changes."""
        edges = stop_gradient(self.partition.edges)
        flat = jnp.clip(stop_gradient(x).ravel(), edges[0], edges[-1])
        if flat.size > 4 * len(_STATIONS) * len(self.partition.anchors):
            return self._carry(flat + self._interpolated_motion(flat))[0].reshape(x.shape)
        return self._carry(implicit_root(flat, _own_tail, self))[0].reshape(x.shape)

    def beside_marks(self, x: Array) -> Array:
        """Places from before the stretch, with the motion that no mark's own term has counted."""
        on_mark = jnp.any(jnp.isclose(x[:, None], self.marks[None], 64 * eps(x), 1e-30), axis=1)
        return jnp.where(on_mark, x, self._carry(x)[0])

    def _interpolated_motion(self, x: Array) -> Array:
        partition = stop_gradient(self.partition)
        cells = partition.cells
        span = jnp.where(cells.cap, jnp.where(cells.outer, _CAP_DEPTH, -_CAP_DEPTH) / 4, cells.span)
        stations = jax.vmap(cells.place)(jnp.asarray(_STATIONS, x.dtype)[:, None] * span[None])
        usable = (stations > cells.left[None]) & (stations < cells.right[None])
        # In a sliver of a cell, which no draw falls in, second derivatives would overflow.
        index = partition.find(x)
        drawn = jnp.zeros(len(span), bool).at[index].set(True)
        usable &= self._alive(stations, depth=0.6) & drawn[None]
        stations = jnp.where(usable, stations, stop_gradient(self.typical))
        motion = implicit_root(stations.ravel(), _own_tail, self).reshape(stations.shape) - stations
        # Relative to the distance from the anchor, the motion in a power law is linear in t.
        motion = jnp.where(usable, motion, 0) / jnp.where(usable, stations - cells.anchor[None], 1)

        own = take(cells, index)
        fraction = jnp.clip(jnp.nan_to_num(own.coordinate(x) / span[index]), 0, 1)
        total = jnp.zeros_like(x)
        for row, station in enumerate(_STATIONS.tolist()):
            weight = x - own.anchor
            for other in _STATIONS.tolist():
                weight *= 1 if other == station else (fraction - other) / (station - other)
            total += weight * motion[row][index]
        return total

    def _tail(self, x: Array, upper: Array | None) -> tuple[Array, Array]:
        """The probability above `x` where `upper` and below it elsewhere, and its derivative in x.

        Each tail is summed from its own end, so far ones keep their relative accuracy. With no
        `upper`, it is the tail that leads away from the pivot.
        """
        partition, still = stop_gradient((self.partition, x))
        count = len(partition.anchors)
        is_small = x.size * (count + x.size) <= _FEW_PAIRS
        if is_small:
            index = jnp.minimum(count_by_pairs(partition.edges[1:-1], still), partition.used - 1)
        else:
            index = partition.find(still)
        left, right, anchor = lookup(jnp.stack(partition.cells, axis=1), index).T
        upper = index >= self.pivot if upper is None else upper
        parts = Cells(jnp.where(upper, x, left), jnp.where(upper, right, x), anchor)
        _, masses, density = self._nodes(tree_map(jnp.append, partition.cells, parts), x)
        masses, place = jnp.sum(masses, axis=0), np.arange(count + x.size)
        total = jnp.sum(jnp.where(place < count, masses, 0))
        if is_small:
            beyond = jnp.where(
                upper[:, None], place[None] > index[:, None], place[None] < index[:, None]
            )
            counted = jnp.where(place[None] < count, beyond, place[None] == place[count:, None])
            tail = jnp.sum(jnp.where(counted, masses[None], 0), axis=1)
        else:
            ends = jnp.stack([jnp.append(0, masses[:count]), jnp.append(0, masses[:count][::-1])])
            sums = jnp.cumsum(ends, axis=1).ravel()
            tail = lookup(sums, jnp.where(upper, 2 * count - index, index)) + masses[count:]
        derivative = jnp.where(upper, -density, density)
        # A part of no width counts as empty, so its derivative in x is added by hand.
        sliver = jnp.where(still == jnp.where(upper, right, left), derivative, 0) * (x - still)
        flows = jump_term(TailMasses(self, still, upper), jnp.zeros(x.size + 1, tail.dtype))
        total += flows[-1]
        return (tail + sliver + flows[:-1]) / total, derivative / total

    def _alive(self, x: Array, depth: float = 2.0) -> Array:
        """Where the mass matters. Elsewhere the density's derivatives may be NaN."""
        x, dist = stop_gradient((x, self))
        logs: Array = elementwise(dist.target)(x) + jnp.log(
            jnp.abs(x) + jnp.abs(dist.typical) + eps(x)
        )
        return jnp.isfinite(logs) & (
            logs - dist.log_total > depth * math.log(jnp.finfo(x.dtype).tiny)
        )

    def _pulled_back(self, x: Array) -> Array:
        moved, log_stretch = self._carry(x)
        value: Array = elementwise(self.target)(moved) + log_stretch
        return value

    @jax.named_scope(IGNORED)
    def _carry(self, x: Array, back: bool = False) -> tuple[Array, Array]:
        """Moves points linearly between the marks as those move; also the log of the stretch."""
        finite = jnp.isfinite(self.marks)
        marks = jnp.where(finite, self.marks, 0)
        start, shift = stop_gradient(marks), marks - stop_gradient(marks)
        first = jnp.searchsorted(
            stop_gradient(self.marks[1:-1]), stop_gradient(x), method="compare_all"
        )
        if len(marks) == 2:
            first = jnp.int32(0)
        width = start[first + 1] - start[first]
        both = finite[first] & finite[first + 1] & (width > 0)
        stretch = jnp.where(both, (shift[first + 1] - shift[first]) / jnp.where(both, width, 1), 0)
        offset = jnp.where(finite[first], shift[first], shift[first + 1])
        motion = offset + stretch * (x - start[first])
        return (x - motion / (1 + stretch) if back else x + motion), jnp.log1p(stretch)


def _own_tail(quadrature: Quadrature, x: Array) -> tuple[Array, Array]:
    return quadrature._tail(x, None)


def _shortfall(params: tuple[Quadrature, Array, Array], x: Array) -> Array:
    quadrature, upper, log_tail = params
    return _log(quadrature._tail(x, upper)[0]) - log_tail


def _log(tail: Array) -> Array:
    """Its second derivative would otherwise divide by the square of a tiny tail."""
    unit = stop_gradient(jnp.where(tail > 0, tail, 1))
    # Not a quotient: XLA turns (a / u) / (b / u) into (a u) / (b u), which underflows too.
    return jnp.log(tail * stop_gradient(1 / unit)) + jnp.log(unit)
