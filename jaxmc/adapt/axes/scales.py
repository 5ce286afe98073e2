"""Points at every scale of a range, and the power laws that go on beyond them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import log_sum

# The distances of an end's three probes grow by this factor.
_APART = 8.0
PROBES = 6
# The fraction of the grid's nodes below each power of ten.
_DECADES = np.array([-60, -7, -2, 4, 8, 60]) * math.log(10)
_FRACTIONS = np.array([0, 0.05, 0.17, 0.87, 0.96, 1])
# Mass that dies away more slowly than this power of the distance does not die away.
LEAST_POWER = 1e-3
_NEGLIGIBLE = 1e-7


class Range(NamedTuple):
    """The bounds of one coordinate."""

    low: Array
    high: Array

    @property
    def finite(self) -> Array:
        """Whether both are."""
        return jnp.isfinite(self.high - self.low)

    @property
    def origin(self) -> Array:
        """Its point nearest to 0."""
        return jnp.clip(0, self.low, self.high)

    @property
    def is_coarse(self) -> Array:
        """Whether it holds too few floats for its ends to be probed."""
        return self.high - self.low < 4 * _APART**2 * self._nearest(
            jnp.maximum(-self.low, self.high)
        )

    def probes(self) -> Array:
        """Three points at each end, outermost first."""
        bounds, inwards = jnp.stack(self)[:, None], jnp.array([[1], [-1]], self.low.dtype)
        steps = jnp.asarray(_APART ** np.arange(3), self.low.dtype)[None]
        near = bounds + inwards * jnp.minimum(
            self._nearest(bounds) * steps, (self.high - self.low) / 4
        )
        far = (
            self.origin - inwards * jnp.maximum(self._farthest, 1e3 * jnp.abs(self.origin)) / steps
        )
        return jnp.where(jnp.isfinite(bounds), near, far).ravel()

    def log_grid(self, index: Array, count: Array | int) -> Array:
        """These of `count` points, at all distances from 0 and from finite bounds.

        On a finite range the first half are spread evenly instead.
        """
        (low, high), dtype = self, self.low.dtype
        uniform = jnp.where(self.finite, count // 2, 0)
        inside = (low < 0) & (high > 0)
        anchors, signs = (
            jnp.stack([low, 0 * self.origin, 0 * self.origin, high]),
            np.array([1, -1, 1, -1]),
        )
        lengths = jnp.where(inside, jnp.abs(jnp.stack([low, low, high, high])), high - low) / 2
        used = jnp.stack([jnp.isfinite(low), inside, inside, jnp.isfinite(high)])
        place = (
            (index - uniform + 0.5).astype(dtype) / (count - uniform) * jnp.sum(used, dtype=dtype)
        )
        arm = jnp.sum(jnp.cumsum(used)[None, :-1] <= place[:, None], axis=1)

        first, last = jnp.log(self._nearest(anchors)), jnp.log(jnp.minimum(lengths, self._farthest))
        decades, fractions = (jnp.asarray(x, dtype) for x in (_DECADES, _FRACTIONS))
        shift = jnp.minimum(last - decades[3], 0)
        start, end = (_piecewise(x - shift, decades, fractions)[arm] for x in (first, last))
        distance = jnp.exp(
            shift[arm] + _piecewise(start + place % 1 * (end - start), fractions, decades)
        )
        nodes = anchors[arm] + jnp.asarray(signs, dtype)[arm] * distance
        # Off the middle of each step, where symmetric integrands have their poles and zeros.
        grid = low + (high - low) * ((index + 0.4).astype(dtype) / uniform.astype(dtype))
        return jnp.clip(jnp.where(index < uniform, grid, nodes), *self.probes()[::3])

    def log_base(self, x: Array, dim: int = 1) -> Array:
        """A log density that favours no place: uniform, or alike in every decade that is usual.

        Among `dim` coordinates it spans fewer decades, since what each wastes multiplies up.
        """
        distance, near, far = jnp.abs(x - self.origin), 0.01 ** (1 / dim), 1e4 ** (1 / dim)
        return jnp.where(self.finite, 0, -jnp.log(near + distance) - jnp.log1p(distance / far))

    @property
    def _farthest(self) -> float:
        return 1e60 if self.low.dtype == jnp.float64 else 1e18

    def _nearest(self, anchor: Array) -> Array:
        least = (1e-60 if self.low.dtype == jnp.float64 else 1e-30) * jnp.clip(
            self.high - self.low, 1e-5, 1
        )
        return jnp.maximum(
            2 * eps(anchor) * jnp.abs(jnp.where(jnp.isfinite(anchor), anchor, 0)), least
        )


class Ends(NamedTuple):
    """What lies beyond the outermost probes of a range.

    Attributes:
        reach: For each end, the log of that mass over the density at the probe.
        unsure: For each, the error in taking it for a power law, as a fraction of the integral.
        diverges: For each end, whether it is infinite.
    """

    reach: Array
    unsure: Array
    diverges: Array

    @staticmethod
    def of(span: Range, logs: Array, log_totals: Array | None) -> "Ends":
        """From the log size of each output at the `probes`, and of its integral.

        Without those integrals, `unsure` is a fraction of the mass beyond the probe.
        """
        bounds = jnp.stack(span)[:, None]
        anchors = jnp.where(jnp.isfinite(bounds), bounds, span.origin)
        distances = jnp.log(jnp.abs(span.probes().reshape(2, 3) - anchors))[..., None]
        masses, steps = logs.reshape(2, 3, -1) + distances, jnp.abs(jnp.diff(distances, axis=1))
        own, inner = jnp.moveaxis(jnp.diff(masses, axis=1) / steps, 1, 0)
        outer = jnp.abs(own) if log_totals is None else jnp.exp(masses[:, 0] - log_totals[None])
        counts = (outer > _NEGLIGIBLE) & jnp.isfinite(own) | (own == 0) & (log_totals is None)
        usable = jnp.where(counts & (own > LEAST_POWER), own, jnp.inf)
        power = jnp.min(usable, axis=1, keepdims=True)
        power = jnp.where(power < jnp.inf, power, 1)
        drift = jnp.abs(own - inner) / (steps[:, 0] * own**2) + jnp.abs(own / power - 1)
        unsure = jnp.where(counts, outer / jnp.abs(own) * jnp.fmin(drift, 1), 0)
        return Ends(
            jnp.maximum(distances[:, 0, 0], -1e3) - jnp.log(power[:, 0]),
            jnp.fmin(jnp.max(unsure, axis=1), 1),
            jnp.any(counts & (own <= LEAST_POWER), axis=1),
        )


def total_size(logs: Array) -> Array:
    """The log of each row's summed sizes; -inf if one is NaN or infinite."""
    return jnp.where(jnp.all(logs < jnp.inf, axis=1), log_sum(logs.T), -jnp.inf)


def _piecewise(x: Array, knots: Array, values: Array) -> Array:
    """`jnp.interp` for a few knots, without its search."""
    fractions = (x[..., None] - knots[None, :-1]) / jnp.diff(knots)[None]
    return values[0] + jnp.sum(jnp.clip(fractions, 0, 1) * jnp.diff(values)[None], axis=-1)
