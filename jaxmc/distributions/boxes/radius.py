"""The radius of a Student's t, which is a normal over radius = sqrt(chi-squared / df).

Given the radius, a box is a normal one whose bounds it multiplies. The normals are tilted for one
typical radius. The log weight is concave in the radius too, so at e^u times the typical one it is
at most `log_bound + growth (e^u - 1)`. A gamma proposal for e^u cancels that term.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.loops import iterate
from jaxmc.distributions.boxes.tilt import Tilt, minimax_tilt
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.special.cut_normal import Interval
from jaxmc.numerics.special.stirling import exp_remainder, log_peak
from jaxmc.points.stream import Stream
from jaxmc.tracing.elementary import log, log1p

# The log of the typical radius is sought this far below a guess, and this far above.
_BELOW, _ABOVE, _MOST_HALVINGS = 15.0, 1.0, 64
# A radius whose weight is this far below the bound, on the log scale, counts for nothing.
_NEGLIGIBLE = 100


class Radius(NamedTuple):
    """The distribution of u, the log of the radius over the typical one.

    Attributes:
        df: The degrees of freedom.
        log_typical: The log of the typical radius.
        offset: The log of the mean of the gamma proposal; near 0 if that radius is typical.
    """

    df: Array
    log_typical: Array
    offset: Array

    @property
    def log_bound(self) -> Array:
        """What the radius adds to the bound on the log weights of `by_gamma`."""
        return self._log_density(jnp.zeros_like(self.df)) - _log_gamma(self.df, -self.offset)

    def by_gamma(self, stream: Stream, n: int) -> tuple[Array, Array]:
        """Random e^u, and their log weights."""
        u = gamma_draws.variates(stream, self.df, (n,)).log_ratio(self.df)
        return self._weighed(u + self.offset, _log_gamma(self.df, u))

    def by_logistic(self, levels: Array) -> tuple[Array, Array]:
        """e^u at these levels, as `tilted_draw` takes them, and their log weights.

        A gamma quantile would cost more than all the coordinates. These tails are heavier than the
        target's, so the weights fall to zero at both ends, which suits Sobol points.
        """
        scale, tail = 1 / self.df + 0.4 / jnp.sqrt(self.df), jnp.abs(levels)
        small, large = log(tail), log1p(-tail)
        u = scale * jnp.where(levels < 0, large - small, small - large)
        return self._weighed(u, small + large - jnp.log(scale))

    def _log_density(self, u: Array) -> Array:
        return math.log(2) + _log_gamma(self.df / 2, 2 * (u + self.log_typical))

    def _weighed(self, u: Array, log_proposal: Array) -> tuple[Array, Array]:
        # Further out a bound would overflow or vanish, and its derivative would be NaN.
        excess = _NEGLIGIBLE / stop_gradient(self.df)
        u = jnp.minimum(u, jnp.log1p(excess + jnp.sqrt(2 * excess)))
        least = 0.75 * math.log(jnp.finfo(u.dtype).tiny)
        return jnp.exp(jnp.maximum(u, least)), self._log_density(u) - log_proposal


def _log_gamma(shape: Array, u: Array) -> Array:
    """The log density of the log of a gamma variate of mean 1."""
    return log_peak(shape) - shape * exp_remainder(u)


def guess_log_radius(df: Array, root: Array, sides: Interval) -> Array:
    """From the coordinate whose side is the most standard deviations away."""
    distance = jnp.max(jnp.abs(sides.nearest) / jnp.linalg.norm(root, axis=1))
    return (jnp.log1p(len(root) / df) - jnp.logaddexp(0, 2 * jnp.log(distance) - jnp.log(df))) / 2


class _Bracket(NamedTuple):
    low: Array
    high: Array
    radius: Radius
    tilt: Tilt


def typical_radius(
    df: Array, coupling: Array, sides: Interval, guess: Array
) -> tuple[Radius, Tilt]:
    """The radius at which the bound times the radius's density peaks, by bisection."""

    def halve(state: _Bracket, _: Array) -> _Bracket:
        middle = (state.low + state.high) / 2
        centres = state.tilt.centres * jnp.exp(jnp.minimum(middle - state.radius.log_typical, 0))
        tilt = minimax_tilt(coupling, sides.times(jnp.exp(middle)), centres)
        gap = jnp.expm1(2 * middle) - tilt.growth / df
        low, high = jnp.where(gap < 0, middle, state.low), jnp.where(gap < 0, state.high, middle)
        return _Bracket(low, high, Radius(df, middle, -jnp.log1p(jnp.maximum(gap, -1))), tilt)

    def going(state: _Bracket) -> Array:
        return jnp.abs(state.radius.offset) * jnp.sqrt(1 + df) > 0.1

    tilt = Tilt.unsought(jnp.zeros_like(sides.low))
    start = _Bracket(guess - _BELOW, guess + _ABOVE, Radius(df, guess, jnp.zeros_like(df)), tilt)
    end = iterate(halve, start, going, cap=_MOST_HALVINGS, at_least_once=True)[0]
    return end.radius, end.tilt
