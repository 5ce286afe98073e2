"""Power laws that carry a density on beyond the last point that floats resolve.

Under Gamma(0.01), two thirds of the mass lies below 1e-17. Next to a bound a density goes as a
power of the distance, so on the unconstrained scale its log falls at a constant rate. Beyond an
edge the point therefore stays at that edge, and the log density falls at the rate measured there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.constraints.bounds import free_reach, to_bounded, to_free
from jaxmc.numerics.floats import eps

# A rate is measured over this stretch of log distance; the second, where floats are coarse.
STRETCH, _SHORT_STRETCH = 8.0, 3.0
# Above this rate the mass beyond an edge is negligible.
_STEEPEST = 0.9


def last_log_distance(like: Array) -> float:
    """That of an edge from a bound of 0."""
    return 1 - free_reach(like)


class Edges(NamedTuple):
    """Unconstrained coordinates of points that floats hold exactly. A last axis has both ends.

    Attributes:
        outer: The last that are resolved; infinite where there is no edge.
        inner: Others a little further in.
    """

    outer: Array
    inner: Array

    @staticmethod
    def of(low: Array, high: Array) -> "Edges":
        """For these bounds."""
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        both = has_low & has_high
        bounds = jnp.stack([jnp.where(has_low, low, high), jnp.where(both, high, 0)], axis=-1)
        grain = jnp.log(2 * eps(low) * jnp.abs(bounds) / jnp.where(both, high - low, 1)[..., None])
        last = last_log_distance(low)
        outer = jnp.maximum(grain, last)
        inner = outer + jnp.where(grain > last, _SHORT_STRETCH, STRETCH)
        exists = (has_low | has_high)[..., None] & (inner < -STRETCH / 2)
        signs = jnp.broadcast_to(jnp.array([1, -1], low.dtype), bounds.shape)
        ends = low[..., None], high[..., None]
        exact = (to_free(to_bounded(signs * y, *ends)[0], *ends) for y in (outer, inner))
        return Edges(*(jnp.where(exists, y, -signs * jnp.inf) for y in exact))

    def rates(self, at_outer: Array, at_inner: Array) -> Array:
        """From the log density at both, on the unconstrained scale."""
        return rates_of(at_outer, at_inner, jnp.abs(self.outer - self.inner))

    def reached(self, y: Array) -> Array:
        """Whether each coordinate lies on or beyond each of its edges."""
        return jnp.stack([y < self.outer[..., 0] + 1e-3, y > self.outer[..., 1] - 1e-3], axis=-1)


def rates_of(at_outer: Array, at_inner: Array, stretch: Array | float) -> Array:
    """How fast a log density falls outwards; 0 where it has no pole, or one of infinite mass."""
    rise = at_inner - at_outer
    rounding = 4 * eps(rise) * (jnp.abs(at_outer) + free_reach(rise))
    return jnp.where((rise > rounding) & (rise < _STEEPEST * stretch), rise / stretch, 0)


class Tails(NamedTuple):
    """The power laws of some coordinates. Where a rate is 0 there is none."""

    edges: Edges
    rates: Array

    def held(self, y: Array) -> tuple[Array, Array]:
        """The coordinates, kept within their edges; and what the log density falls beyond them."""
        (low, high), (down, up) = (jnp.moveaxis(x, -1, 0) for x in (self.edges.outer, self.rates))
        below, above = (down > 0) & (y < low), (up > 0) & (y > high)
        held = jnp.where(below, low, jnp.where(above, high, y))
        return held, jnp.where(below, down * (held - y), jnp.where(above, up * (y - held), 0))

    def redrawn(self, y: Array, uniforms: Array) -> Array:
        """With each coordinate that has reached an edge drawn afresh from the tail beyond it."""
        lost = (self.rates > 0) & self.edges.reached(y)
        depths = -jnp.log(uniforms)[..., None] / self.rates
        fresh = self.edges.outer + jnp.stack([-depths[..., 0], depths[..., 1]], axis=-1)
        return jnp.where(jnp.any(lost, axis=-1), jnp.sum(jnp.where(lost, fresh, 0), axis=-1), y)


def reached_shares(shares: Array) -> Array:
    """`Edges.reached` for a simplex's shares."""
    return jnp.log(shares) < last_log_distance(shares) + 1e-3


def held_shares(logs: Array, rates: Array) -> tuple[Array, Array]:
    """`Tails.held` for the logs of a simplex's shares."""
    held = jnp.where(rates > 0, jnp.maximum(logs, last_log_distance(logs)), logs)
    return held, jnp.where(rates > 0, rates * (held - logs), 0)


def redrawn_shares(shares: Array, rates: Array, uniforms: Array) -> Array:
    """`Tails.redrawn` for a simplex: from its shares, to its unconstrained coordinates."""
    logs, last = jnp.log(shares), last_log_distance(shares)
    logs = jnp.where((rates > 0) & reached_shares(shares), last + jnp.log(uniforms) / rates, logs)
    return logs[:-1] - jax.lax.cumlogsumexp(logs, reverse=True)[1:]
