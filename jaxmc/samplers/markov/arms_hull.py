"""The hull of ARMS: an envelope where the density is log-concave, and a fair guess elsewhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import take
from jaxmc.numerics.cholesky import matmul
from jaxmc.samplers.ars.hull import Piece, crossing
from jaxmc.tracing.elementary import log1p

# Between two knots without mass the hull stays this far below its peak, so that all is reachable.
_VOID = 30.0
# It never rises further above the peak than this, so that its mass is finite.
_CEILING = 30.0
# Above this many pieces, a binary search beats comparing with all.
_FEW_PIECES = 64


class Knots(NamedTuple):
    """Evaluated points, ascending. Spare places repeat the last point."""

    x: Array
    values: Array

    def joined(self, x: Array, value: Array) -> "Knots":
        """With one more point, if there is a spare place."""
        fits = (self.x[-1] == self.x[-2]) & jnp.all(self.x != x)

        def insert(old: Array, new: Array) -> Array:
            earlier = jnp.append(-jnp.inf, self.x[:-1])
            merged = jnp.where(self.x < x, old, jnp.where(earlier < x, new, jnp.roll(old, 1)))
            return jnp.where(
                fits, jnp.where((x > self.x[-1]) & (earlier == self.x[-1]), new, merged), old
            )

        return Knots(insert(self.x, x), insert(self.values, value))


class ArmsHull(NamedTuple):
    """Exponential pieces between the knots, and a tail like 1 / x^2 beyond each outer one.

    That tail lies above the secant's exponential, and also serves heavy-tailed densities.
    All log densities are relative to `peak`.
    """

    peak: Array
    pieces: Piece
    breaks: Array
    ends: Array
    rims: Array
    tail_tops: Array
    tail_scales: Array
    tail_reach: Array

    @staticmethod
    def of(knots: Knots, low: Array, high: Array) -> "ArmsHull":
        """The hull of Gilks, Best and Tan (1995), with changes where that would lie far too low."""
        x, peak = knots.x, jnp.max(knots.values)
        values, step = knots.values - peak, jnp.diff(knots.x)
        left, right = values[:-1], values[1:]
        chord = (right - left) / step
        known = jnp.isfinite(chord)
        out_slope = jnp.append(jnp.inf, jnp.where(known, chord, jnp.inf)[:-1])
        in_slope = jnp.append(jnp.where(known, chord, -jnp.inf)[1:], -jnp.inf)
        lined = (out_slope < jnp.inf) | (in_slope > -jnp.inf)
        concave = lined & ~(known & ((out_slope < chord) | (in_slope > chord)))
        convex = (
            known
            & ~concave
            & ((out_slope <= chord) | (out_slope == jnp.inf))
            & ((in_slope >= chord) | (in_slope == -jnp.inf))
        )
        # Across a jump or an inflection the chord may be far too low; the higher end is not.
        flat = jnp.where(jnp.maximum(left, right) > -jnp.inf, jnp.maximum(left, right), -_VOID)
        middle = jnp.where(
            concave, crossing(x[:-1], x[1:], right - left, out_slope, in_slope), x[1:]
        )
        first = Piece.of_line(
            x[:-1],
            jnp.where(concave | convex, left, flat),
            jnp.where(concave, out_slope, jnp.where(convex, chord, 0)),
            x[:-1],
            middle,
        )
        second = Piece.of_line(x[1:], right, in_slope, middle, x[1:])
        # A steep line's height at the crossing is lost to rounding, but the other line bounds it.
        roof = jnp.fmin(
            left + jnp.maximum(out_slope, 0) * step, right - jnp.minimum(in_slope, 0) * step
        )
        roof = jnp.fmin(jnp.maximum(roof, flat), _CEILING)
        first, second = (part._replace(top=jnp.minimum(part.top, roof)) for part in (first, second))
        pieces = Piece(
            *(jnp.stack(pair, axis=1).ravel() for pair in zip(first, second, strict=True))
        )

        rims = jnp.stack([x[0], x[-1]])
        to_bound = jnp.stack([x[0] - low, high - x[-1]])
        last = jnp.sum(jnp.where((x[1:] == x[-1]) & known, chord, 0))
        fall = jnp.stack([jnp.where(known[0], chord[0], 0), -last])
        rises = (fall <= 0) & (to_bound < x[-1] - x[0])
        tops = jnp.stack([values[0], values[-1]]) + jnp.where(rises, 0.01 - fall * to_bound, 0)
        scales = jnp.where(
            fall > 0,
            jnp.minimum(2 / fall, 1e3 * to_bound),
            jnp.where(rises, 1e3 * to_bound, x[-1] - x[0]),
        )
        tops += jnp.where((fall > 0) & (2 / fall > 1e3 * to_bound), 0.01, 0)
        tops = jnp.minimum(tops, _CEILING)
        reach = jnp.where(to_bound > 0, 1 / (1 + scales / to_bound), 0)
        tails = jnp.exp(tops) * scales * reach
        masses = jnp.concatenate([tails, pieces.mass])
        if len(masses) <= _FEW_PIECES:  # On a CPU a short cumsum costs far more than a product.
            ends = matmul(masses, jnp.triu(jnp.ones((len(masses),) * 2, masses.dtype)))
        else:
            ends = jnp.cumsum(masses)
        return ArmsHull(
            peak,
            pieces,
            jnp.stack([middle, x[1:]], axis=1).ravel(),
            ends,
            rims,
            tops,
            scales,
            reach,
        )

    def draw(self, u: Array, v: Array) -> Array:
        """The point for two uniforms."""
        index = jnp.minimum(self._search(self.ends, u * self.ends[-1]), len(self.ends) - 1)
        side = jnp.minimum(index, 1)
        fraction = v * self.tail_reach[side]
        beyond = self.rims[side] + (2 * side - 1) * self.tail_scales[side] * fraction / (
            1 - fraction
        )
        return jnp.where(
            index < 2, beyond, take(self.pieces, jnp.maximum(index - 2, 0)).quantile(v)
        )

    def log_density(self, x: Array) -> Array:
        """The hull at a point, on the scale of the log density."""
        index = jnp.minimum(self._search(self.breaks, x), len(self.breaks) - 1)
        side = (x > self.rims[0]).astype(jnp.int32)
        beyond = self.tail_tops[side] - 2 * log1p(
            jnp.abs(x - self.rims[side]) / self.tail_scales[side]
        )
        within = (x > self.rims[0]) & (x <= self.rims[1])
        return self.peak + jnp.where(within, take(self.pieces, index).log_density(x), beyond)

    def _search(self, ordered: Array, x: Array) -> Array:
        return jnp.searchsorted(
            ordered, x, method="compare_all" if len(ordered) <= _FEW_PIECES else "scan"
        )


def shortfall(value: Array, hull: Array) -> Array:
    """How far the hull lies below the log density, beyond rounding; else 0.

    A move from x to y is accepted with probability exp(shortfall(y) - shortfall(x)).
    """
    rounding = 32 * jnp.finfo(value.dtype).eps * (4 + jnp.abs(value))
    return jnp.where(value - hull > rounding, value - hull, 0)
