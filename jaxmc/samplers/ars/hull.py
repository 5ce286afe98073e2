"""The piecewise-exponential envelope and squeeze of a log-concave density."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.cpu_fusion import count_at_most, lookup
from jaxmc.backend.prefix_sums import running_sum
from jaxmc.core.pytree import pytree, tree_map
from jaxmc.estimation.display.columns import has_values
from jaxmc.estimation.display.printing import range_text
from jaxmc.numerics.floats import eps
from jaxmc.tracing.elementary import log1p

# A new knot keeps its cell's width over this from all others.
CLEARANCE = 16


class Piece(NamedTuple):
    """The exponential of a line on an interval, measured from its higher end. Elementwise."""

    start: Array
    direction: Array
    width: Array
    top: Array
    rate: Array

    @staticmethod
    def of_line(knot: Array, value: Array, slope: Array, left: Array, right: Array) -> "Piece":
        """The line through (knot, value), between `left` and `right`."""
        slope = jnp.where(right > left, slope, 0)
        rising = (slope > 0) | ((slope == 0) & (left == -jnp.inf))
        start = jnp.where(rising, right, left)
        direction = jnp.where(rising, -1, 1).astype(start.dtype)
        return Piece(start, direction, right - left, value + slope * (start - knot), jnp.abs(slope))

    @property
    def decay(self) -> Array:
        """The fall of the line over the piece, kept above 0 so that flat pieces need no case."""
        return jnp.maximum(self.rate * self.width, eps(self.rate) / 8)

    @property
    def length(self) -> Array:
        """The distance over which the line falls by one."""
        return jnp.where(self.width == jnp.inf, 1 / self.rate, self.width / self.decay)

    @property
    def mass(self) -> Array:
        """The integral; not finite if an unbounded piece does not fall."""
        return -jnp.exp(self.top) * jnp.expm1(-self.decay) * self.length

    @property
    def log_mass(self) -> Array:
        """Its log, which does not underflow."""
        return self.top + jnp.log(-jnp.expm1(-self.decay) * self.length)

    def quantile(self, fraction: Array) -> Array:
        """The point with that fraction of the mass between it and the higher end."""
        return self.place(log1p(fraction * jnp.expm1(-self.decay)))

    def place(self, fall: Array) -> Array:
        """The point at which the line is `top + fall`."""
        return self.start + self.direction * jnp.minimum(-fall * self.length, self.width)

    def log_density(self, x: Array) -> Array:
        """The line at `x`."""
        return self.top - self.rate * jnp.abs(x - self.start)


class Chord(NamedTuple):
    """The line between two neighbouring knots. Elementwise."""

    left: Array
    right: Array
    start: Array
    end: Array

    def log_density(self, x: Array) -> Array:
        """The line at `x`; -inf beyond its ends."""
        left, right, start, end = self
        fraction = jnp.where(right > left, (x - left) / (right - left), 0)
        return jnp.where((x < left) | (x > right), -jnp.inf, start + fraction * (end - start))


def crossing(left: Array, right: Array, rise: Array, out_slope: Array, in_slope: Array) -> Array:
    """Where the line leaving one knot meets the line entering the next, `rise` higher.

    An infinite slope stands for a missing line. Nearly parallel lines cross anywhere,
    so the answer is clamped between the knots.
    """
    offset = (rise - in_slope * (right - left)) / (out_slope - in_slope)
    middle = jnp.clip(left + jnp.where(jnp.isnan(offset), 0, offset), left, right)
    return jnp.where(in_slope == -jnp.inf, right, middle)


@pytree
class Hull:
    """Lines through evaluated points that lie above a concave log density, and chords below it.

    Attributes:
        knots: The evaluated points, ascending. Spare places repeat the last.
        values: The log density there.
        left_slopes: The slope of the envelope just left of each knot.
        right_slopes: The same on its right.
        low: The lower bound of the support.
        high: Its upper bound.
    """

    knots: Array
    values: Array
    left_slopes: Array
    right_slopes: Array
    low: Array
    high: Array

    def __repr__(self) -> str:
        if not has_values(self) or self.knots is None:
            return f"Hull(knots={self.knots!r})"
        batch = self.knots.shape[:-1]
        count = 1 + np.max(np.sum(np.diff(self.knots) > 0, axis=-1))
        facts = [
            f"{' x '.join(f'{size:,}' for size in batch)} batch elements" if batch else "",
            f"{count:,} knots",
            range_text("at", self.knots, ".4g"),
            range_text("support", [self.low, self.high], ".4g"),
        ]
        return f"Hull({', '.join(filter(None, facts))})"

    @staticmethod
    def through(
        knots: Array, values: Array, slopes: Array, low: Array, high: Array, method: str
    ) -> "Hull":
        """The hull of tangents, or of chords extended beyond their ends (Gilks 1992)."""
        if method == "tangent":
            return Hull(knots, values, slopes, slopes, low, high)

        def chord(other: Array, missing: float) -> Array:
            exists = (other >= 0) & (other < len(knots))
            return jnp.where(exists, (values[other] - values) / (knots[other] - knots), missing)

        # Knots can round to the same float, so a neighbour is the nearest distinct one.
        after = _count(knots[None] <= knots[:, None])
        before = _count(knots[None] < knots[:, None]) - 1
        return Hull(knots, values, chord(after, -jnp.inf), chord(before, jnp.inf), low, high)

    def log_envelope(self, x: Any) -> Array:
        """The upper bound on the log density."""
        x = jnp.asarray(x, self.knots.dtype)
        return self._bounds_at(x)[1] + self._peak

    def log_squeeze(self, x: Any) -> Array:
        """The lower bound on the log density; -inf beyond the outer knots."""
        x = jnp.asarray(x, self.knots.dtype)
        return self._bounds_at(x)[0] + self._peak

    def _bounds_at(self, x: Array) -> tuple[Array, Array]:
        """The squeeze and the envelope, less the peak."""
        piece, chord = lookup((self._pieces(), self._chords()), self._piece_at(x))
        outside = (x < self.low) | (x > self.high)
        return chord.log_density(x), jnp.where(outside, -jnp.inf, piece.log_density(x))

    def _padded(self, capacity: int) -> "Hull":
        """With spare places, up to that many knots."""
        spare = (0, capacity - len(self.knots))
        return tree_map(lambda x: jnp.pad(x, spare, "edge") if x.ndim else x, self)

    def _joined(self, x: Array, values: Array, slopes: Array, wanted: Array, method: str) -> "Hull":
        """With the `wanted` points as knots too, as far as its capacity allows."""
        knots, size = self.knots, len(self.knots)
        cell = _count(knots[None] < x[:, None])
        left, right = knots[jnp.maximum(cell - 1, 0)], knots[jnp.minimum(cell, size - 1)]
        # The chord between two knots that all but coincide is mostly rounding.
        reach = jnp.where(right > left, right - left, (knots[-1] - knots[0]) / 4) / CLEARANCE
        wanted &= jnp.minimum(jnp.abs(x - left), jnp.abs(x - right)) > reach
        near = wanted[None] & (jnp.abs(x[:, None] - x[None]) <= reach[:, None])
        wanted &= ~jnp.any(jnp.tril(near, -1), axis=1)
        used = 1 + jnp.sum(knots < knots[-1])
        wanted &= jnp.cumsum(wanted) <= size - used

        # Each point's place is the number of those that lie below it, which needs no sort.
        old = jnp.arange(size) + _count(wanted[None] & (x[None] < knots[:, None]))
        new = jnp.minimum(cell, used) + _count(wanted[None] & (x[None] < x[:, None]))
        places = jnp.append(
            jnp.where(jnp.arange(size) < used, old, size), jnp.where(wanted, new, size)
        )
        points = jnp.hstack(
            [jnp.stack([knots, self.values, self.left_slopes]), jnp.stack([x, values, slopes])]
        )
        merged = points[:, :size].at[:, places].set(points, mode="drop")
        knots, values, slopes = merged[:, jnp.minimum(jnp.arange(size), used + jnp.sum(wanted) - 1)]
        return Hull.through(knots, values, slopes, self.low, self.high, method)

    @property
    def _peak(self) -> Array:
        """Log densities are relative to this, so that no constant in the density can overflow."""
        return jnp.max(self.values)

    def _breaks(self) -> tuple[Array, Array]:
        """The left and right ends of the pieces: two a knot, which meet at it."""
        x, slopes = self.knots, (self.right_slopes[:-1], self.left_slopes[1:])
        middle = crossing(x[:-1], x[1:], jnp.diff(self.values), *slopes)
        before, after = jnp.append(self.low, middle), jnp.append(middle, self.high)
        return _interleave(before, x), _interleave(x, after)

    def _pieces(self) -> Piece:
        slopes = _interleave(self.left_slopes, self.right_slopes)
        knots, values = jnp.repeat(self.knots, 2), jnp.repeat(self.values - self._peak, 2)
        return Piece.of_line(knots, values, slopes, *self._breaks())

    def _normalized(self) -> tuple[Piece, Array]:
        """The pieces, lowered until their masses sum to one, and by how much."""
        pieces = self._pieces()
        # Between distant knots the envelope can rise far enough above the peak to overflow.
        top = jnp.max(pieces.top)
        log_total = top + jnp.log(jnp.sum(pieces._replace(top=pieces.top - top).mass))
        return pieces._replace(top=pieces.top - log_total), log_total

    def _piece_at(self, x: Array) -> Array:
        return jnp.searchsorted(self._breaks()[1][:-1], x)

    def _chords(self) -> Chord:
        """The squeeze under each piece."""

        def by_piece(x: Array) -> Array:  # An outer piece gets the chord next to it.
            return jnp.concatenate([x[:1], jnp.repeat(x, 2), x[-1:]])

        x, values = self.knots, self.values - self._peak
        return Chord(*map(by_piece, (x[:-1], x[1:], values[:-1], values[1:])))

    def _sure_fractions(self) -> Array:
        """The fraction of each piece's height that lies under the squeeze all along it."""
        pieces, index = self._pieces(), jnp.arange(2 * len(self.knots))
        left, right = (
            self._chords().log_density(x) - pieces.log_density(x) for x in self._breaks()
        )
        outer = (index == 0) | (index == index[-1])
        return jnp.where(outer, 0, jnp.exp(jnp.minimum(jnp.minimum(left, right), 0)))

    def _log_bounds(self) -> tuple[Array, Array]:
        """The logs of the squeeze's and the envelope's integrals, widened by rounding."""
        x, values = self.knots, self.values - self._peak
        chords = Piece.of_line(x[:-1], values[:-1], jnp.diff(values) / jnp.diff(x), x[:-1], x[1:])
        lower, upper = jnp.log(jnp.sum(chords.mass)), self._normalized()[1]
        slack = 4 * eps(x) * (2 + jnp.abs(self._peak) + jnp.abs(upper))
        return self._peak + lower - slack, self._peak + upper + slack

    def _excess(self) -> tuple[Array, Array]:
        """How far a knot rises above a neighbour's line, at worst, and which knot that is."""
        step, rise = jnp.diff(self.knots), jnp.diff(self.values)
        above = jnp.fmax(rise - self.right_slopes[:-1] * step, self.left_slopes[1:] * step - rise)
        above = jnp.where(step > 0, above, 0)
        return jnp.max(above), self.knots[jnp.argmax(above)]

    def _quantile(self, tail: Array, upper: Array) -> Array:
        """The envelope's quantiles with that probability below them or, where `upper`, above."""
        pieces = self._normalized()[0]
        mass, count = pieces.mass, len(pieces.top)
        # Each tail is summed from its own end, so far ones keep their relative accuracy.
        ends = running_sum(jnp.stack([jnp.append(0, mass), jnp.append(0, mass[::-1])])).ravel()
        origin = jnp.where(upper, count + 1, 0)
        passed = count_at_most(ends, jnp.nextafter(tail, 0), origin + 1, count - 1)
        piece, own = lookup((pieces, mass), jnp.where(upper, count - 1 - passed, passed))
        fraction = jnp.clip((tail - lookup(ends, origin + passed)) / own, 0, 1)
        # The log of the density at the quantile over that at the piece's higher end. A small
        # fraction next to the lower end would be lost in 1 - fraction.
        from_top, drop = (piece.direction < 0) == upper, jnp.expm1(-piece.decay)
        near = log1p(jnp.where(from_top, fraction, 1 - fraction) * drop)
        far = jnp.log(fraction + (1 - fraction) * jnp.exp(-piece.decay))
        return piece.place(jnp.where(~from_top & (piece.decay > 1), far, near))


def _count(rows: Array) -> Array:
    """How many are true in each row. XLA writes the terms out first, so they are kept narrow."""
    return jnp.sum(rows, axis=1, dtype=jnp.int16).astype(jnp.int32)


def _interleave(even: Array, odd: Array) -> Array:
    return jnp.stack([even, odd], axis=-1).ravel()
