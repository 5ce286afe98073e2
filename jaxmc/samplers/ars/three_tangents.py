"""A few draws from a three-tangent hull: the schedule for many densities under `vmap`.

Every quantity is a scalar, so that `vmap` makes plain elementwise code of it. It handles
only well-behaved densities. Whatever looks odd is left to the general schedule, which
tells rounding from a real fault and names it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select
from jaxmc.numerics.floats import USELESS_GRAIN, eps, next_towards
from jaxmc.points.stream import Stream
from jaxmc.samplers.ars.hull import Hull, Piece, crossing
from jaxmc.tracing.functions import Traced

_ROUNDS = 40
# Under vmap all batch elements wait for the unluckiest, so the last few are handed on.
_TRIES = 3
# Three tangents accept most where the outer two have fallen by about 1 from the peak.
_LEAST_FALL, _MOST_FALL = 0.3, 4.0
_PROBE_DISTANCE = 16


class Attempt(NamedTuple):
    """Draws that stand unless `odd`. `suspect` is a point that broke the hull, or NaN."""

    values: Array
    hull: Hull
    rejections: Array
    evaluations: Array
    odd: Array
    suspect: Array


class _Tangent(NamedTuple):
    x: Array
    value: Array
    slope: Array

    def at(self, x: Array) -> Array:
        return self.value + self.slope * (x - self.x)


class _ModeSearch(NamedTuple):
    here: _Tangent
    # The nearest point on the other side of the mode: a bound, until one is evaluated.
    far: Array
    far_slope: Array
    stride: Array
    rounds: Array


class _Trial(NamedTuple):
    values: Array
    rejections: Array
    suspect: Array


def draw_few(stream: Stream, target: Traced, low: Array, high: Array, n: int) -> Attempt:
    """Tries for `n` exact draws."""
    search = _find_mode(target, low, high)
    mode = search.here
    (left, right), adjustments = _find_flanks(target, search, low, high)
    tolerance = 4 * eps(low) ** 0.5 + 32 * eps(low) * jnp.abs(mode.value)

    def between(a: _Tangent, b: _Tangent) -> Array:
        return crossing(a.x, b.x, b.value - a.value, a.slope, b.slope)

    ends = low, between(left, mode), between(mode, right), high
    pieces = [
        Piece.of_line(t.x, t.value - mode.value, t.slope, ends[i], ends[i + 1])
        for i, t in enumerate((left, mode, right))
    ]
    masses = [piece.mass for piece in pieces]
    sound = (
        (jnp.maximum(search.rounds, adjustments) < _ROUNDS)
        & jnp.isfinite(sum(masses))
        & (right.x - left.x > 64 * eps(low) * jnp.abs(mode.x))
        & (eps(low) * jnp.abs(mode.value) < USELESS_GRAIN / 8)
        & _concave(left, mode, tolerance)
        & _concave(mode, right, tolerance)
        & _covers_tail(target, left, mode, low, high)
        & _covers_tail(target, right, mode, low, high)
    )

    interior = fusion_barrier(lambda: (next_towards(low, high), next_towards(high, low)))

    def propose(trial: _Trial, number: Array) -> _Trial:
        u, v = (stream.uniform((n,), low.dtype, 2 * number + i) for i in (0, 1))
        position = u * sum(masses)
        first, last = position < masses[0], position > masses[0] + masses[1]
        piece = Piece(
            *(jnp.where(first, a, jnp.where(last, c, b)) for a, b, c in zip(*pieces, strict=True))
        )
        # What is left of u after picking the piece is uniform still, and sets the height.
        height = jnp.where(
            first,
            position / masses[0],
            jnp.where(last, (1 - u) * sum(masses) / masses[2], (position - masses[0]) / masses[1]),
        )
        x = fusion_barrier(lambda: jnp.clip(piece.quantile(v), *interior))
        value, roof = jax.vmap(target)(x) - mode.value, piece.log_density(x)
        flank_x, flank_value = (
            jnp.where(x < mode.x, a, b) for a, b in zip(left[:2], right[:2], strict=True)
        )
        fraction = (x - mode.x) / (flank_x - mode.x)
        floor = jnp.where(fraction <= 1, fraction * (flank_value - mode.value), -jnp.inf)
        pending = jnp.isnan(trial.values)
        broken = pending & ~((value <= roof + tolerance) & (value >= floor - tolerance))
        accepted = height < jnp.exp(value - roof)
        return _Trial(
            jnp.where(pending & accepted, x, trial.values),
            trial.rejections + jnp.sum(pending & ~accepted, dtype=jnp.int32),
            jnp.max(jnp.where(broken, x, -jnp.inf)),
        )

    def unfinished(trial: _Trial) -> Array:
        return jnp.any(jnp.isnan(trial.values))

    trial, tries = iterate(
        propose,
        _Trial(jnp.full(n, jnp.nan, low.dtype), jnp.int32(0), jnp.full_like(low, -jnp.inf)),
        lambda trial: sound & unfinished(trial) & (trial.suspect == -jnp.inf),
        cap=_TRIES + n,
    )
    x, values, slopes = (jnp.stack(part) for part in zip(left, mode, right, strict=True))
    return Attempt(
        trial.values,
        Hull(x, values, slopes, slopes, low, high),
        trial.rejections,
        5 + search.rounds + 2 * adjustments + n * tries,
        unfinished(trial) | (trial.suspect > -jnp.inf),
        jnp.where(trial.suspect > -jnp.inf, trial.suspect, jnp.nan),
    )


def _tangent(target: Traced, x: Array) -> _Tangent:
    return _Tangent(x, *target.value_and_derivative(x))


def _usable(tangent: _Tangent) -> Array:
    return jnp.isfinite(tangent.value) & jnp.isfinite(tangent.slope)


def _find_mode(target: Traced, low: Array, high: Array) -> _ModeSearch:
    """A point whose log density is within 1 of the peak, by stepping out and false position."""
    margin = jnp.minimum(1, (high - low) / 2)
    start = _tangent(target, jnp.clip(0, low + margin, high - margin))
    unknown = jnp.full_like(low, jnp.nan)

    def step(search: _ModeSearch) -> _ModeSearch:
        here, span = search.here, search.far - search.here.x
        fraction = jnp.clip(here.slope / (here.slope - search.far_slope), 0.15, 0.85)
        outwards = jnp.sign(span) * jnp.minimum(search.stride, 0.8 * jnp.abs(span))
        move = jnp.where(jnp.isnan(search.far_slope), outwards, fraction * span)
        new = _tangent(target, here.x + move)
        onwards = _usable(new) & (new.slope * span > 0)
        # Beyond the mode, keep the flatter of the two points, which is the nearer to it.
        swap = ~onwards & _usable(new) & (jnp.abs(new.slope) < jnp.abs(here.slope))
        wall = jnp.where(_usable(new), new.slope, -span * jnp.inf)
        # A point above the last tangent ends the search, as if it had run out of rounds.
        convex = new.value > here.at(new.x) + 0.25 + 64 * eps(low) * jnp.abs(here.value)
        return _ModeSearch(
            select(onwards | swap, new, here),
            jnp.where(onwards, search.far, jnp.where(swap, here.x, new.x)),
            jnp.where(onwards, search.far_slope, jnp.where(swap, here.slope, wall)),
            3 * search.stride,
            jnp.where(convex, _ROUNDS, search.rounds + 1),
        )

    rounds = jnp.where(_usable(start) & (low < high), 0, _ROUNDS).astype(jnp.int32)
    return jax.lax.while_loop(
        lambda c: (c.here.slope * (c.far - c.here.x) > 1) & (c.rounds < _ROUNDS),
        step,
        _ModeSearch(
            start, jnp.where(start.slope > 0, high, low), unknown, jnp.ones_like(low), rounds
        ),
    )


def _find_flanks(
    target: Traced, search: _ModeSearch, low: Array, high: Array
) -> tuple[tuple[_Tangent, _Tangent], Array]:
    """A tangent on each side where the density has fallen enough, or which is near the bound."""
    mode = search.here
    curvature = (mode.slope - search.far_slope) / (search.far - mode.x)
    reach = jnp.where((curvature > 0) & (curvature < jnp.inf), jnp.sqrt(2 / curvature), 1)
    limit = 0.8 * (low - mode.x), 0.8 * (high - mode.x)

    def place(offset: Array, limit: Array) -> _Tangent:
        return _tangent(target, mode.x + jnp.where(jnp.abs(offset) < jnp.abs(limit), offset, limit))

    def settled(flank: _Tangent, limit: Array) -> Array:
        fall, at_bound = mode.value - flank.value, jnp.abs(flank.x - mode.x) > 0.9 * jnp.abs(limit)
        return _usable(flank) & (fall < _MOST_FALL) & ((fall > _LEAST_FALL) | at_bound)

    def adjust(flank: _Tangent, limit: Array) -> _Tangent:
        offset, fall = flank.x - mode.x, mode.value - flank.value
        # Newton's step inwards cannot overshoot a concave density, but it crawls down a cliff.
        newton = 1 + (fall - 1.2) / (flank.slope * offset)
        inwards = jnp.where(_usable(flank) & (fall < 50), jnp.clip(newton, 0.1, 0.95), 0.45)
        factor = jnp.where(_usable(flank) & (fall < _MOST_FALL), 2, inwards)
        return place(offset * jnp.where(settled(flank, limit), 1, factor), limit)

    return iterate(
        lambda pair, _: (adjust(pair[0], limit[0]), adjust(pair[1], limit[1])),
        (place(-reach, limit[0]), place(reach, limit[1])),
        lambda pair: (
            ~(settled(pair[0], limit[0]) & settled(pair[1], limit[1])) & (search.rounds < _ROUNDS)
        ),
        cap=_ROUNDS,
    )


def _concave(a: _Tangent, b: _Tangent, tolerance: Array) -> Array:
    return (b.value <= a.at(b.x) + tolerance) & (a.value <= b.at(a.x) + tolerance) & (a.x < b.x)


def _covers_tail(target: Traced, flank: _Tangent, mode: _Tangent, low: Array, high: Array) -> Array:
    """One look far out, where a heavy tail or a second mode would show."""
    x = mode.x + _PROBE_DISTANCE * (flank.x - mode.x)
    x = jnp.where((x > low) & (x < high), x, flank.x)
    far = _tangent(target, x)
    # Overflow and rounding are common this far out, so only a gross breach counts.
    slack = 1 + 0.01 * jnp.abs(far.value - mode.value)
    return ~((far.value > flank.at(x) + slack) | (flank.value > far.at(flank.x) + slack))
