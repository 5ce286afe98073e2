"""One step of ARMS, for one variable or for an array of independent ones.

The hull must not depend on the current point, or the chain has the wrong stationary distribution
(Gilks, Neal, Best and Tan 1997). So that point is first looked at in the Metropolis test.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, vmap_over
from jaxmc.numerics.floats import USELESS_GRAIN, eps
from jaxmc.points.stream import Stream
from jaxmc.samplers.markov.arms_hull import ArmsHull, Knots, shortfall
from jaxmc.status import Fault, Status

GRID = 13

_DEPTH, _GROWTH = 5.0, 4.0
_ZOOMS, _TRIES = 60, 100


class ConditionalDensity(NamedTuple):
    """A log density along each variable's own line. Points lie on the last axis.

    Attributes:
        on_grid: Its values on an even grid, up to a constant for each variable.
        at: Its values anywhere, given that grid's middle; with about the same constant.
    """

    on_grid: Callable[[Array], Array]
    at: Callable[[Array, Array], Array]

    @staticmethod
    def of(log_density: Callable[[Array], Array]) -> "ConditionalDensity":
        """The line of one variable."""
        return ConditionalDensity(jax.vmap(log_density), lambda x, _: jax.vmap(log_density)(x))

    def around(self, centre: Array, step: Array) -> Array:
        """Its values on a grid of three points."""
        return self.on_grid(jnp.stack([centre - step, centre, centre + step], axis=-1))


class Move(NamedTuple):
    """Where the variables went, whether they moved, and the rise of their log densities."""

    x: Array
    accepted: Array
    rise: Array
    fault: Fault


class _Zoom(NamedTuple):
    left: Array
    right: Array
    x: Array
    values: Array
    settled: Array


class _Search(NamedTuple):
    knots: Knots
    candidate: Array
    value: Array
    # The hull at the candidate and at the current point.
    hull_values: Array
    found: Array
    broken: Array


def arms_move(
    stream: Stream,
    line: ConditionalDensity,
    x: Array,
    bounds: tuple[Array, Array],
    start: tuple[Array, Array],
    *,
    warmup: int,
    spare: int,
    skip: Array,
) -> Move:
    """Moves every variable once.

    Args:
        stream: The random bits.
        line: The log density.
        x: The current values.
        bounds: Their supports.
        start: The ends of the first grid, which must not depend on `x`.
        warmup: How many draws from the hull are spent on improving it, also where it is too low.
        spare: How many points can join the hull.
        skip: Whether to return at once, after an earlier failure.
    """
    (low, high), axes = bounds, x.ndim
    grid, fault = _find_grid(line, low, high, start, skip)
    centre = grid.x[..., GRID // 2]
    padding = [(0, 0)] * axes + [(0, spare)]
    knots = Knots(
        *(
            jnp.pad(a, padding, mode="edge")
            for a in (grid.x, jnp.where(jnp.isnan(grid.values), -jnp.inf, grid.values))
        )
    )
    current = line.at(x[..., None], centre)[..., 0]

    def propose(knots: Knots, low: Array, high: Array, x: Array, u: Array) -> tuple[Array, Array]:
        hull = ArmsHull.of(knots, low, high)
        candidate = hull.draw(u[0], u[1])
        return candidate, jax.vmap(hull.log_density)(jnp.stack([candidate, x]))

    def attempt(search: _Search, rounds: Array) -> _Search:
        u = stream.uniform((*x.shape, 3), x.dtype, rounds + 1)
        candidate, hull_values = vmap_over(propose, axes)(search.knots, low, high, x, u)
        within = (candidate > low) & (candidate < high)
        raw = line.at(jnp.where(within, candidate, centre)[..., None], centre)[..., 0]
        # Beyond the grid a NaN is taken for an overflow.
        broken = (
            within & (candidate > grid.x[..., 0]) & (candidate < grid.x[..., -1]) & ~(raw < jnp.inf)
        )
        broken &= hull_values[..., 0] > jnp.max(knots.values, axis=-1) - 4 * _DEPTH
        value = jnp.where(within & (raw < jnp.inf), raw, -jnp.inf)
        under = u[..., 2] < jnp.exp(value - hull_values[..., 0])
        useful = within & (~under | (shortfall(value, hull_values[..., 0]) > 0))
        joined = select(
            useful, vmap_over(Knots.joined, axes)(search.knots, candidate, value), search.knots
        )
        new = (joined, candidate, value, hull_values, under & (rounds >= warmup), broken)
        return _Search(*select(search.found | search.broken, search[:], new))

    no = jnp.zeros(x.shape, bool)
    end, _ = iterate(
        attempt,
        _Search(knots, x, current, jnp.zeros((*x.shape, 2), x.dtype), no, no),
        lambda search: ~jnp.all(search.found | search.broken) & fault.ok & ~skip,
        cap=_TRIES + warmup,
    )
    # Finding no candidate does not depend on x, so to stay put then keeps the distribution.
    odds = jnp.exp(
        shortfall(end.value, end.hull_values[..., 0]) - shortfall(current, end.hull_values[..., 1])
    )
    accepted = end.found & (stream.uniform(x.shape, x.dtype) < odds)
    fault |= Fault.first(end.broken.ravel(), Status.NAN_DENSITY, end.candidate.ravel())
    fault |= Fault.first(jnp.isnan(current).ravel(), Status.NAN_DENSITY, x.ravel())
    return Move(
        jnp.where(accepted, end.candidate, x),
        accepted,
        jnp.where(accepted, end.value - current, 0),
        fault,
    )


def _find_grid(
    line: ConditionalDensity, low: Array, high: Array, start: tuple[Array, Array], skip: Array
) -> tuple[_Zoom, Fault]:
    """Zooms until about half of a grid lies near the peak, with lower points on both sides.

    It demands less than the search of `ars`: the density may have any shape, and a poor grid
    costs only efficiency.
    """
    index = jnp.broadcast_to(jnp.arange(GRID), (*low.shape, GRID))

    def core_of(values: Array) -> tuple[Array, Array, Array]:
        peak = jnp.max(jnp.where(jnp.isnan(values), -jnp.inf, values), axis=-1)
        core = values >= (peak - _DEPTH - 16 * eps(low) * jnp.abs(peak))[..., None]
        return (
            peak,
            jnp.min(jnp.where(core, index, GRID), axis=-1),
            jnp.max(jnp.where(core, index, -1), axis=-1),
        )

    def zoom(state: _Zoom, rounds: Array) -> _Zoom:
        left, right, width = state.left, state.right, state.right - state.left
        sliver = jnp.maximum(
            1e-6 * width, 2 * eps(low) * jnp.maximum(jnp.abs(left), jnp.abs(right))
        )
        x = left[..., None] + (width / (GRID - 1))[..., None] * index.astype(low.dtype)
        x = jnp.clip(x, (low + sliver)[..., None], (high - sliver)[..., None])
        values = line.on_grid(x)
        peak, first, last = core_of(values)
        blind = peak == -jnp.inf
        open_left, open_right = (first == 0) & (left > low), (last == GRID - 1) & (right < high)
        settled = ~blind & ~open_left & ~open_right & (last - first >= GRID // 3)
        settled |= (peak == jnp.inf) | (width < 32 * eps(low) * jnp.abs(left))
        # With no finite value to follow, try wider and narrower grids alternately.
        attempt = rounds + 2
        reach = (start[1] - start[0]) * jnp.asarray(3, low.dtype) ** jnp.where(
            attempt % 2 == 0, attempt // 2, -(attempt // 2)
        )
        step, middle = width / (GRID - 1), (start[0] + start[1]) / 2
        growth = width * jnp.where(rounds < 2, 0.5, _GROWTH)
        # A growing grid also keeps some of its other side, or the peak would swap ends for ever.
        inner_left = jnp.minimum(
            left + (first - 1) * step, right - jnp.where(open_right, growth / 4, 0)
        )
        inner_right = jnp.maximum(
            left + (last + 1) * step, left + jnp.where(open_left, growth / 4, 0)
        )
        new_left = jnp.where(
            blind, middle - reach, jnp.where(first == 0, left - growth, inner_left)
        )
        new_right = jnp.where(
            blind, middle + reach, jnp.where(last == GRID - 1, right + growth, inner_right)
        )
        new = (jnp.maximum(new_left, low), jnp.minimum(new_right, high), x, values, settled)
        return _Zoom(*select(state.settled, state[:], new))

    blank = jnp.zeros(index.shape, low.dtype)
    ends = jnp.maximum(start[0], low), jnp.minimum(start[1], high)
    unsettled = _Zoom(*ends, blank, blank, jnp.zeros(low.shape, bool))
    grid, _ = iterate(zoom, unsettled, lambda state: ~jnp.all(state.settled) & ~skip, cap=_ZOOMS)
    peak, first, last = core_of(grid.values)
    beside = (index >= first[..., None] - 1) & (index <= last[..., None] + 1) | (peak == -jnp.inf)[
        ..., None
    ]
    narrow = grid.x[..., -1] - grid.x[..., 0] < 32 * eps(low) * jnp.abs(grid.x[..., 0])
    status = jnp.select(
        [
            peak == jnp.inf,
            ~grid.settled & (peak > -jnp.inf) & ((first == 0) | (last == GRID - 1)),
            jnp.any(jnp.isnan(grid.values) & beside, axis=-1),
            peak == -jnp.inf,
            narrow | (eps(low) * jnp.abs(peak) > USELESS_GRAIN),
        ],
        [
            Status.INFINITE_DENSITY,
            Status.NOT_INTEGRABLE,
            Status.NAN_DENSITY,
            Status.NO_MASS,
            Status.PRECISION_LIMIT,
        ],
    ).ravel()
    worst = jnp.argmax(status != 0)
    return grid, Fault.when(~skip, status[worst], grid.x[..., GRID // 2].ravel()[worst])
