"""Gradients of draws that were made in unconstrained coordinates, moving bounds included."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.defensive import defend, is_far
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.search import Fit
from jaxmc.adapt.target import Target
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.constraints.tails import stepped_inwards
from jaxmc.core.pytree import PyTree, pytree
from jaxmc.distributions.base import BoundaryTerm
from jaxmc.estimation.score import Reweighted
from jaxmc.numerics.floats import clip_inside
from jaxmc.points.stream import Stream
from jaxmc.tracing.functions import Traced

# A density that falls by this factor over so many floats from a bound has a pole there.
_POLE_FALL, _POLE_FLOATS = 1.1, 16


@pytree
class BoundedTarget:
    """The target that adaptive importance draws stand for.

    Attributes:
        target: Its log density, which may move.
        bounds: Which may move too.
        coordinates: The same held still, with any power laws next to them.
        mixture: The last fit that had no transport map, whose marginals have a formula.
    """

    target: Traced
    bounds: Coordinates
    coordinates: Coordinates
    mixture: StudentMixture
    log_normalizer: Array
    _pathwise = False

    @staticmethod
    def of(target: Target, fit: Fit, log_normalizer: Array) -> "BoundedTarget":
        """For the draws of this fit."""
        mixture, still = defend(fit.state.plain_mixture, fit.reference), fit.proposal._constraints
        return BoundedTarget(
            target.log_density,
            fit.in_own_coordinates(target).coordinates,
            still,
            mixture,
            log_normalizer,
        )

    def _cover(self) -> Reweighted:
        proposal = Proposal(self.mixture, self.coordinates)
        return Reweighted(self.target, proposal, self.log_normalizer)

    def _scored_density(self, x: PyTree) -> Array:
        value: Array = self.target(x)
        coordinates = self.coordinates
        if coordinates.tails is None:
            return value
        # A point on an edge stands for its tail, whose score is that at the tail's mean depth.
        # The log density is linear in the depth, so a step inwards gives it.
        inwards, factor = stepped_inwards(*stop_gradient((coordinates, x)))
        change = factor * (value - self.target(inwards))
        return value + jnp.where(factor > 0, change - stop_gradient(change), 0)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        if not self.bounds.bounded:
            return []
        still, rows = stop_gradient(self), max(n, len(self.bounds.low))
        y = still.mixture._draw(stream, (rows,))
        edges = []
        for sign, bound in ((-1, self.bounds.low), (1, self.bounds.high)):
            points, column, density = still._face(stop_gradient(bound), y)
            edges.append(BoundaryTerm(points, bound[column], sign * density))
        return edges

    def _face(self, bound: Array, y: Array) -> tuple[PyTree, Array, Array]:
        """Each draw with one coordinate put on its bound, which one, and the draw's weight.

        The weights of a coordinate's draws estimate its marginal density on the bound. Nothing
        flows at the cut of a circle, but its own bounds count as any do, should its period change.
        """
        low, high, finite = self.bounds.low, self.bounds.high, jnp.isfinite(bound)
        rank = jnp.arange(len(y)) % jnp.maximum(jnp.sum(finite), 1)
        column = jnp.argsort(~finite)[rank]
        pinned = column[:, None] == jnp.arange(len(bound))[None]
        x, log_derivatives = jax.vmap(self.bounds._to_bounded)(y)
        log_scale = jnp.sum(jnp.where(pinned, 0, log_derivatives), axis=1) - self.log_normalizer
        log_scale -= self.mixture._log_marginals(y, column)
        log_scale -= jnp.log(jnp.sum(pinned, axis=0, dtype=y.dtype))[column]
        used, far = finite[column] & (log_scale > -jnp.inf), is_far(self.mixture, y)

        def weigh(place: Array) -> tuple[PyTree, Array]:
            moved = jnp.where(pinned & finite[None], place[None], x)
            points, log_jacobian = jax.vmap(self.bounds.assemble)(moved)
            log_target = jax.vmap(self.target)(points)
            alive = used & (log_jacobian > -jnp.inf) & ((log_target < jnp.inf) | ~far)
            return points, jnp.where(alive, jnp.exp(log_target + log_jacobian + log_scale), 0)

        rim = clip_inside(bound, low, high)
        points, density = weigh(rim)
        further = weigh(bound + _POLE_FLOATS * (rim - bound))[1]
        on, near = (jnp.sum(jnp.where(pinned, w[:, None], 0), axis=0) for w in (density, further))
        # Across a pole the flow is infinite, and no sample of scores can cancel it.
        return points, column, jnp.where((on > _POLE_FALL * near)[column], jnp.nan, density)
