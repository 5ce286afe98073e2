"""Distributions of points for integrating over a box that may be unbounded."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.cpu_fusion import count_at_most
from jaxmc.backend.lane_loops import lazy_cond
from jaxmc.core.driver import compiled
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import PyTree, as_columns, pytree, select, take
from jaxmc.core.tracing import Traced, scalar_spec, trace_scalar
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.density.cell_integrals import STOPS
from jaxmc.numerics.density.cells import CAP_SPAN, Partition
from jaxmc.numerics.density.tabulate import TableFit, tabulate
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.logspace import log_sum, safe_log
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Doubt, Fault, Status, doubt_if, is_concrete

# The table only places the points: the weights are exact whatever its error.
_TOLERANCE, _CELLS = 1e-5, 512
_SWEEPS, _SCATTER, _SCATTERS = 3, 2**13, 32
# This share of the points is spread evenly over the cells, for outputs far smaller than others.
_DEFENSIVE = 0.2


def box_proposal(
    f: Traced, low: Array, high: Array, log: bool, proposal: Distribution | None
) -> Distribution:
    """Where to put the points."""
    if proposal is not None:
        return BoxedProposal(proposal, low, high)
    if is_concrete((low, high)) and np.all(np.isfinite(low) & np.isfinite(high)):
        return Uniform(low, high)
    return _search(stop_gradient(f), low, high, log)


@compiled("log")
def _search(f: Traced, low: Array, high: Array, log: bool) -> Distribution:
    def log_size(x: Array) -> Array:
        row = as_columns(take(f(x), None), low.dtype)[0][0]
        return log_sum(row if log else safe_log(jnp.abs(row)))

    def sizes(points: Array) -> Array:
        return jax.vmap(log_size)(points.reshape(-1, *low.shape))

    lows, highs = stop_gradient((low.ravel(), high.ravel()))
    open_ended = jnp.isinf(lows) | jnp.isinf(highs)

    @jax.jit
    def along_axis(point: Array, axis: Array) -> TableFit:
        section = trace_scalar(
            lambda x: log_size(point.at[axis].set(x).reshape(low.shape)), scalar_spec(low.dtype)
        )
        return tabulate(
            section,
            jnp.stack([lows[axis], highs[axis]]),
            jnp.asarray(_TOLERANCE, low.dtype),
            _CELLS,
        )

    margin = jnp.minimum(1, highs / 2 - lows / 2)
    # Not 0 itself, where many integrands vanish.
    start = jnp.clip(0.1, lows + margin, highs - margin)
    if low.size == 1:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(along_axis, start, 0))
        made = lazy_cond(open_ended[0], lambda _: along_axis(start, 0), blank)
        x = _about_the_mass(made)
        within = (x > lows) & (x < highs) & open_ended
        gaps = jnp.isnan(sizes(jnp.where(within, x, start))) & within
        made = made._replace(fault=made.fault | Fault.first(gaps, Status.NAN_DENSITY, x))
        several = sum(leaf.size for leaf in jax.tree.leaves(f.output_spec)) > 1
        return Histogram(low, high, made, _DEFENSIVE if several else 0)

    def visit(state: tuple[Array, Array, Fault], turn: Array) -> tuple[Array, Array, Fault]:
        point, scale, fault = state
        axis = turn % low.size
        made = along_axis(point, axis)
        levels = jnp.array([0.05, 0.5, 0.95], low.dtype)
        first, median, last = made.table.quantile(jnp.log(levels), jnp.log1p(-levels))
        # The median may lie on a zero of `f`, through which the other axes would see nothing.
        place = jnp.where(
            turn >= (_SWEEPS - 1) * low.size, median + 1e-3 * (last - first), made.typical
        )
        point = point.at[axis].set(jnp.where(made.fault.ok, place, point[axis]))
        final = (turn >= (_SWEEPS - 1) * low.size) & open_ended[axis]
        fault |= select(final, made.fault, Fault.none())
        return point, scale.at[axis].set((last - first) / 4), fault

    blind = jnp.any(open_ended) & ~jnp.isfinite(sizes(start)[0])
    start = lazy_cond(blind, lambda x: _point_with_mass(sizes, x, lows, highs), start)
    first = start, jnp.ones_like(start), Fault.none()
    centre, scale, fault = iterate(
        visit, first, lambda _: jnp.any(open_ended), cap=_SWEEPS * low.size
    )[0]
    return HeavyTailed(low, high, centre.reshape(low.shape), scale.reshape(low.shape), fault)


def _about_the_mass(made: TableFit) -> Array:
    """A point on either side of the bulk, at half its width.

    A table passes over NaN beyond a zero, as of sqrt(x). So near the mass, `f` must be defined.
    """
    below = jnp.cumsum(jnp.sum(made.shares, axis=0))
    ends = jnp.stack([jnp.sum(below < 0.1), jnp.sum(below < 0.9) + 1])
    first, last = made.table.partition.edges[ends]
    return jnp.stack([first - (last - first) / 2, last + (last - first) / 2])


def _point_with_mass(
    sizes: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> Array:
    """The best of points at all scales round `start`, where `f` has underflowed."""
    finite = jnp.isfinite(high - low)[None]

    def scatter(state: tuple[Array, Array], turn: Array) -> tuple[Array, Array]:
        u = Stream(jnp.uint32(0), jnp.uint32(0)).uniform((_SCATTER, len(low) + 1), low.dtype, turn)
        scale, u = 10 ** (7 * u[:, :1] - 2), u[:, 1:]
        x = jnp.where(finite, low[None] + u * (high - low)[None], start[None] + scale * (2 * u - 1))
        x = jnp.where(
            x < low[None], 2 * low[None] - x, jnp.where(x > high[None], 2 * high[None] - x, x)
        )
        found = sizes(x)
        best = jnp.argmax(jnp.where(found < jnp.inf, found, -jnp.inf))
        return jnp.where(jnp.isfinite(found[best]), x[best], start), jnp.isfinite(found[best])

    return iterate(scatter, (start, jnp.bool_(False)), lambda s: ~s[1], cap=_SCATTERS)[0][0]


class Box(Univariate):
    """Uniform along finite ranges; a subclass says what happens along the others."""

    low: Array
    high: Array
    _own_fault: Fault

    def _open_log_prob(self, x: Array) -> Array:
        raise NotImplementedError

    def _open_quantile(self, level: TailProbability) -> Array:
        raise NotImplementedError

    def _lane_fault(self) -> Fault:
        return self._own_fault

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def _float(self) -> Any:
        return self.low.dtype

    def _bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _closed(self) -> tuple[Array, Uniform]:
        finite = jnp.isfinite(self.low) & jnp.isfinite(self.high)
        return finite, Uniform(jnp.where(finite, self.low, 0), jnp.where(finite, self.high, 1))

    def _log_prob(self, x: Array) -> Array:
        finite, uniform = self._closed()
        return jnp.where(finite, uniform._log_prob(x), stop_gradient(self)._open_log_prob(x))

    def _invert(self, level: TailProbability) -> Array:
        finite, uniform = self._closed()
        return jnp.where(finite, uniform._invert(level), stop_gradient(self)._open_quantile(level))


@pytree
class HeavyTailed(Box):
    """Student's t with two degrees of freedom, whose CDF is algebraic, cut to the box."""

    low: Array
    high: Array
    centre: Array
    scale: Array
    _own_fault: Fault

    def __init__(self, low: Array, high: Array, centre: Array, scale: Array, fault: Fault) -> None:
        self._store(low=low, high=high, centre=centre, scale=scale, _own_fault=fault)

    def _cut_off(self) -> tuple[Array, Array]:
        distances = ((self.centre - self.low) / self.scale, (self.high - self.centre) / self.scale)
        below, above = (1 / (2 + z**2 + z * jnp.sqrt(2 + z**2)) for z in distances)
        return below, above

    def _open_log_prob(self, x: Array) -> Array:
        z = (x - self.centre) / self.scale
        return -1.5 * jnp.log(2 + z**2) - jnp.log(self.scale * (1 - sum(self._cut_off())))

    def _open_quantile(self, level: TailProbability) -> Array:
        below, above = self._cut_off()
        p = jnp.where(level.upper, above, below) + level.tail * (1 - below - above)
        distance = (1 - 2 * p) / jnp.sqrt(2 * p * (1 - p))
        return self.centre + jnp.where(level.upper, self.scale, -self.scale) * distance


@pytree
class Histogram(Box):
    """The stretches between a table's stops, each with its share of the points spread evenly."""

    low: Array
    high: Array
    _partition: Partition
    _shares: Array
    _powers: Array
    _guessed: Array
    _own_fault: Fault

    def __init__(self, low: Array, high: Array, made: TableFit, defensive: float) -> None:
        alive = jnp.any(made.shares > 0, axis=0) & ~made.table.partition.cells.cap
        widths = jnp.asarray(np.diff(STOPS), low.dtype)[:, None]
        even = widths * alive[None] / jnp.maximum(jnp.sum(alive), 1)
        # Some go everywhere in a live cell, whose nodes may have missed where `f` is not zero.
        share = 0.98 * made.shares + 0.02 * jnp.sum(made.shares, axis=0)[None] * widths
        shares = (share + defensive * even).T.ravel()
        # Half the power, so that the points' tail is the heavier.
        powers = jnp.where(
            made.powers > 0, jnp.maximum(made.powers / 2, jnp.minimum(made.powers, 0.5)), 1
        )
        shares = (shares / jnp.sum(shares)).astype(low.dtype)
        self._store(
            low=low,
            high=high,
            _partition=made.table.partition,
            _shares=shares,
            _powers=powers,
            _guessed=made.guessed,
            _own_fault=made.fault,
        )

    def _lane_doubts(self) -> Array:
        return doubt_if(self._guessed > _TOLERANCE, Doubt.PRECISION_LIMIT)

    def _open_log_prob(self, x: Array) -> Array:
        index = self._partition.find(x)
        cells, power = take(self._partition.cells, index), self._powers[index]
        t = cells.coordinate(x)
        within = jnp.where(
            cells.cap, jnp.log(power) - power * jnp.abs(t), -jnp.log(jnp.abs(cells.span))
        )
        stops = jnp.asarray(STOPS, x.dtype)
        part = jnp.where(
            cells.cap, 0, jnp.searchsorted(stops[1:-1], t / cells.span, method="compare_all")
        )
        share = self._shares[index * (len(STOPS) - 1) + part] / jnp.diff(stops)[part]
        return jnp.log(share) + within - jnp.log(jnp.abs(x - cells.anchor))

    def _open_quantile(self, level: TailProbability) -> Array:
        def from_end(shares: Array) -> tuple[Array, Array]:
            ends = jax.lax.cummax(jnp.cumsum(shares))
            index = count_at_most(ends[:-1], level.tail)
            within = (level.tail - jnp.append(0, ends)[index]) / shares[index]
            return index, jnp.clip(within, 1e-12, 1)

        both = jnp.stack([self._shares, self._shares[::-1]])
        (first, last), (rising, falling) = jax.vmap(from_end)(both)
        index = jnp.where(level.upper, len(self._shares) - 1 - last, first)
        index, part = jnp.divmod(index, len(STOPS) - 1)
        cells, stops = take(self._partition.cells, index), jnp.asarray(STOPS, self._float)
        width = jnp.diff(stops)[part]
        from_left = stops[part] + width * jnp.where(level.upper, 1 - falling, rising)
        from_right = 1 - stops[part + 1] + width * jnp.where(level.upper, falling, 1 - rising)
        from_far_end = jnp.maximum(
            jnp.where(cells.base == cells.left, from_right, from_left), 1e-12
        )
        in_cap = jnp.where(cells.outer, -1, 1) * jnp.log(from_far_end) / self._powers[index]
        # Further out x or f would leave the floats. Along a power law their ratio stays the same.
        in_cap = jnp.minimum(in_cap, CAP_SPAN)
        return cells.place(jnp.where(cells.cap, in_cap, from_left * cells.span))


@pytree
class BoxedProposal(Distribution):
    """A user's proposal, with the box's walls as the edges that a gradient must follow."""

    proposal: Distribution
    low: Array
    high: Array

    def __init__(self, proposal: Distribution, low: Array, high: Array) -> None:
        self._store(proposal=stop_gradient(proposal), low=low, high=high)

    def _lane_fault(self) -> Fault:
        return self.proposal._lane_fault()

    @property
    def _spec(self) -> PyTree:
        return self.proposal._spec

    @property
    def _dim(self) -> int:
        return self.proposal._dim

    def _log_prob(self, x: Array) -> Array:
        return self.proposal._log_density(x)

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return self.proposal._draw(stream, shape)

    def _from_levels(self, level: TailProbability) -> PyTree:
        return self.proposal._from_levels(level)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        if self.low.size > 1:
            forbid_gradient(
                (self.low, self.high),
                "Cannot differentiate in the bounds with a proposal of several dimensions.",
            )
            return []
        walls = jnp.stack([self.low, self.high])
        points = stop_gradient(
            clip_inside(jnp.where(jnp.isfinite(walls), walls, 0), self.low[None], self.high[None])
        )
        density = jnp.exp(jax.vmap(self._log_density)(points)) * jnp.array([-1, 1])
        return [
            BoundaryTerm(points, walls.ravel(), jnp.where(jnp.isfinite(walls.ravel()), density, 0))
        ]
