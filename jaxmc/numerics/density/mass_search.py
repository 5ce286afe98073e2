"""Finds the mass of a log-concave density from its values alone, at any location and scale."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.cpu_fusion import lookup
from jaxmc.core.loops import iterate
from jaxmc.numerics.floats import USELESS_GRAIN, eps
from jaxmc.status import Fault, Status

GRID = 17

_GROWTH = 16
_BLIND_ROUNDS = 48
# Enough to cross the whole range of float64 outwards and then inwards.
_ROUNDS = 700
# A window must hold this many floats.
_LEAST_FLOATS = 64
# Bounds and cliffs are approached to within this fraction of the window.
_SLIVER = 2.0**-20


class Window(NamedTuple):
    """An interval outside which the density is negligible, and the support as far as known."""

    left: Array
    right: Array
    low: Array
    high: Array
    evaluations: Array
    fault: Fault


class _Search(NamedTuple):
    left: Array
    right: Array
    best: Array
    peak: Array
    # The two ends of the last grid's core, and the points just outside them.
    inner: Array
    outer: Array
    outer_values: Array
    settled: Array
    fault: Fault


def find_window(
    log_density: Callable[[Array], Array], low: Array, high: Array, start: Array, depth: float
) -> Window:
    """Zooms a grid in or out until a third of it lies within `depth` of the peak.

    Args:
        log_density: Maps a vector of points to their values.
        low: The lower bound of the support. Bounds are never evaluated.
        high: Its upper bound.
        start: The two ends of the first grid.
        depth: How far the log density has fallen at the window's ends, at least.
    """
    nothing = jnp.full_like(low, -jnp.inf)
    first = _Search(
        start[0], start[1], start[0], nothing, start, start, start, jnp.bool_(False),
        Fault.when(~(low < high), Status.INVALID_PARAMETER),
    )  # fmt: skip
    zoom = functools.partial(_zoom, log_density, low, high, start, depth)
    found, rounds = iterate(zoom, first, lambda search: ~search.settled)
    ends, bounds, steps, fault = _trim(log_density, jnp.stack([low, high]), depth, found)
    coarse = eps(low) * jnp.abs(found.peak) > USELESS_GRAIN
    fault = found.fault | fault | Fault.when(coarse, Status.PRECISION_LIMIT, found.best)
    return Window(ends[0], ends[1], bounds[0], bounds[1], GRID * rounds + 2 * steps, fault)


def default_start(low: Array, high: Array) -> Array:
    """A first grid round the point of the support that is nearest to 0."""
    centre = jnp.clip(0, low, high)
    reach = jnp.maximum(8, 1e3 * eps(low) * jnp.abs(centre))
    return jnp.stack([jnp.maximum(low, centre - reach), jnp.minimum(high, centre + reach)])


def _zoom(
    log_density: Callable[[Array], Array],
    low: Array,
    high: Array,
    start: Array,
    depth: float,
    search: _Search,
    rounds: Array,
) -> _Search:
    left, right, width = search.left, search.right, search.right - search.left
    x = _grid(search, low, high)
    raw = log_density(x)
    # A NaN far from the mass is usually an overflow. `_trim` reports one that borders on it.
    values = jnp.where(jnp.isnan(raw), -jnp.inf, raw)
    peak = jnp.max(values)
    blind = peak == -jnp.inf
    core = values >= peak - depth - 16 * eps(x) * jnp.abs(peak)
    first, last = jnp.argmax(core), GRID - 1 - jnp.argmax(core[::-1])
    picked = jnp.clip(
        jnp.stack([first, last, first - 1, last + 1, jnp.argmax(values)]), 0, GRID - 1
    )
    seen = lookup(jnp.stack([x, raw], axis=1), picked)
    inner, outer, outer_values, best = seen[:2, 0], seen[2:4, 0], seen[2:4, 1], seen[4, 0]
    open_left, open_right = (first == 0) & (left > low), (last == GRID - 1) & (right < high)
    settled = ~blind & ~open_left & ~open_right & (last - first >= GRID // 3)

    left = jnp.where(first == 0, left - _GROWTH * width, outer[0])
    right = jnp.where(last == GRID - 1, right + _GROWTH * width, outer[1])
    # With no finite value to follow, try ever wider and ever narrower grids alternately.
    attempt = rounds + 2
    factor = jnp.asarray(3, x.dtype) ** jnp.where(attempt % 2 == 0, attempt // 2, -(attempt // 2))
    anchor = jnp.clip(0, start[0], start[1])
    left = jnp.maximum(low, jnp.where(blind, anchor - factor * (start[1] - start[0]), left))
    right = jnp.minimum(high, jnp.where(blind, anchor + factor * (start[1] - start[0]), right))

    size = jnp.maximum(jnp.abs(left), jnp.abs(right))
    floats = (right - left) / jnp.maximum(eps(x) * size, jnp.finfo(x.dtype).tiny / _SLIVER)
    lost = blind & (rounds >= _BLIND_ROUNDS)
    endless = ~blind & (open_left | open_right) & (size > float(jnp.finfo(x.dtype).max) ** 0.9)
    sag, place = _worst_sag(x, values, core, first, last)
    status = jnp.select(
        [
            peak == jnp.inf,
            lost & jnp.any(jnp.isnan(raw)),
            lost,
            ~blind & (sag > 0),
            endless,
            ~blind & (floats < _LEAST_FLOATS),
            rounds >= _ROUNDS,
        ],
        [
            Status.INFINITE_DENSITY,
            Status.NAN_DENSITY,
            Status.NO_MASS,
            Status.NOT_LOG_CONCAVE,
            Status.NOT_INTEGRABLE,
            Status.PRECISION_LIMIT,
            Status.NO_MASS,
        ],
    )
    place = jnp.where(status == Status.NOT_LOG_CONCAVE, place, best)
    fault = Fault.when(True, status, place, sag)
    return _Search(left, right, best, peak, inner, outer, outer_values, settled, fault)


def _grid(search: _Search, low: Array, high: Array) -> Array:
    """Evenly spaced points strictly inside the support, with the best point so far among them."""
    width = search.right - search.left
    x = search.left + width * np.linspace(0, 1, GRID, dtype=low.dtype)
    nearest = jnp.clip(jnp.round((search.best - search.left) / width * (GRID - 1)), 1, GRID - 2)
    keep = (search.peak > -jnp.inf) & (search.best > x[0]) & (search.best < x[-1])
    x = jnp.where(keep & (np.arange(GRID) == nearest), search.best, x)
    margin = jnp.maximum(_SLIVER * width, 2 * eps(x) * jnp.abs(x))
    return jnp.minimum(jnp.maximum(x, low + margin), high - margin)


def _worst_sag(
    x: Array, values: Array, core: Array, first: Array, last: Array
) -> tuple[Array, Array]:
    """How far a point near the peak lies below its neighbours' chord, if grossly, and where."""
    # Some write -1e10 for -inf, and a flat stretch down there is no sign of convexity.
    values = jnp.where(values < jnp.max(values) - 1e6, -jnp.inf, values)
    fraction = (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    sag = values[:-2] + fraction * (values[2:] - values[:-2]) - values[1:-1]
    allowed = 0.25 + 64 * eps(x) * jnp.abs(jnp.max(values))
    sag = jnp.where((core[:-2] | core[2:]) & (sag > allowed), sag, 0)
    # A hole between two points of the core is a sag too, however wide.
    between = (np.arange(GRID) > first) & (np.arange(GRID) < last)
    sag = jnp.where((between & (values == -jnp.inf))[1:-1], jnp.inf, sag)
    return jnp.max(sag), x[1 + jnp.argmax(sag)]


def _trim(
    log_density: Callable[[Array], Array], bounds: Array, depth: float, found: _Search
) -> tuple[Array, Array, Array, Fault]:
    """Pulls in an end that lies over a cliff. A sheer cliff is a bound that was not declared."""
    floor = found.peak - 4 * depth
    sliver = jnp.maximum(
        _SLIVER * (found.right - found.left), 2 * eps(bounds) * jnp.abs(found.outer)
    )

    def unsettled(inner: Array, outer: Array, values: Array) -> Array:
        return ~(values >= floor) & (jnp.abs(outer - inner) > sliver) & found.fault.ok

    def bisect(state: tuple[Array, Array, Array], attempt: Array) -> tuple[Array, Array, Array]:
        inner, outer, values = state
        middle, active = inner + (outer - inner) / 2, unsettled(inner, outer, values)
        value = log_density(middle)
        high_up = value >= found.peak - depth
        return (
            jnp.where(active & high_up, middle, inner),
            jnp.where(active & ~high_up, middle, outer),
            jnp.where(active & ~high_up, value, values),
        )

    start = found.inner, found.outer, found.outer_values
    (inner, outer, values), steps = iterate(bisect, start, lambda s: jnp.any(unsettled(*s)), cap=32)
    sheer = ~(values >= floor)
    # NaN where the density has not yet died away: the user meant a bound, or has a fault.
    fault = Fault.first(jnp.isnan(values), Status.NAN_DENSITY, outer)
    return jnp.where(sheer, inner, outer), jnp.where(sheer, outer, bounds), steps, fault
