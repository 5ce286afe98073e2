"""Gradients of draws that were made in unconstrained coordinates, moving bounds included."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import betaln

from jaxmc.constraints.bounds import to_bounded
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.constraints.tails import stepped_inwards
from jaxmc.core.pytree import PyTree, pytree
from jaxmc.distributions.base import BoundaryTerm
from jaxmc.estimation.score import Reweighted
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.logspace import log_add
from jaxmc.points.stream import Stream
from jaxmc.samplers.importance.student_mixture import StudentMixture, Unwhitened
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.tracing.functions import Traced

# A density that falls by this factor over so many floats from a bound has a pole there.
_POLE_FALL, _POLE_FLOATS = 1.1, 16


@pytree
class BoundedTarget:
    """The target that adaptive importance draws stand for. Only `target` and `bounds` may move."""

    target: Traced
    bounds: Coordinates
    proposal: StudentMixture
    whitening: Whitening
    log_normalizer: Array
    _pathwise = False

    def _cover(self) -> Reweighted:
        proposal = Unwhitened(self.proposal, self.whitening)
        return Reweighted(self.target, proposal, self.log_normalizer)

    def _scored_density(self, x: PyTree) -> Array:
        value: Array = self.target(x)
        coordinates = self.whitening.coordinates
        if coordinates.tails is None:
            return value
        # A point on an edge stands for its tail, whose score is that at the tail's mean depth.
        # The log density is linear in the depth, so a step inwards gives it.
        inwards, factor = stepped_inwards(*stop_gradient((coordinates, x)))
        change = factor * (value - self.target(inwards))
        return value + jnp.where(factor > 0, change - stop_gradient(change), 0)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        still, rows = stop_gradient(self), max(n, len(self.bounds.low))
        z = still.proposal._draw(stream, (rows,))
        edges = []
        for sign, bound in ((-1, self.bounds.low), (1, self.bounds.high)):
            points, column, density = still._face(stop_gradient(bound), z)
            edges.append(BoundaryTerm(points, bound[column], sign * density))
        return edges

    def _face(self, bound: Array, z: Array) -> tuple[PyTree, Array, Array]:
        """Each draw with one coordinate put on its bound, which one, and the draw's weight.

        The weights of a coordinate's draws estimate its marginal density on the bound.
        """
        low, high, finite = self.bounds.low, self.bounds.high, jnp.isfinite(bound)
        turn = jnp.arange(len(z)) % jnp.maximum(jnp.sum(finite), 1)
        column = jnp.argsort(~finite)[turn]
        pinned = column[:, None] == jnp.arange(len(bound))[None]
        y = self.whitening.mode[None] + matmul(z, self.whitening.root.T)
        x, log_slopes = jax.vmap(to_bounded, (0, None, None))(y, low, high)
        log_scale = jnp.sum(jnp.where(pinned, 0, log_slopes), axis=1) - self.log_normalizer
        log_scale -= self._log_marginals(z, column)
        log_scale -= jnp.log(jnp.sum(pinned, axis=0, dtype=z.dtype))[column]
        used = finite[column] & (log_scale > -jnp.inf)

        def weigh(place: Array) -> tuple[PyTree, Array]:
            moved = jnp.where(pinned & finite[None], place[None], x)
            points, log_jacobian = jax.vmap(self.bounds.assemble)(moved)
            log_target = self.proposal.without_overflows(jax.vmap(self.target)(points), z)[0]
            alive = used & (log_jacobian > -jnp.inf)
            return points, jnp.where(alive, jnp.exp(log_target + log_jacobian + log_scale), 0)

        rim = clip_inside(bound, low, high)
        points, density = weigh(rim)
        further = weigh(bound + _POLE_FLOATS * (rim - bound))[1]
        on, near = (jnp.sum(jnp.where(pinned, w[:, None], 0), axis=0) for w in (density, further))
        # Across a pole the flow is infinite, and no sample of scores can cancel it.
        return points, column, jnp.where((on > _POLE_FALL * near)[column], jnp.nan, density)

    def _log_marginals(self, z: Array, column: Array) -> Array:
        """For each row, the proposal's log density of the coordinates other than its `column`."""
        mixture, dim = self.proposal, z.shape[1]
        heights, freedom = mixture.heights()
        # Along a line a Student-t integrates to its peak times sqrt(df + distance) B(1/2, power).
        heights += betaln(0.5, (freedom + dim - 1) / 2) - self.whitening.log_det

        def add(total: Array, component: tuple[Array, ...]) -> tuple[Array, None]:
            mean, inverse, height, df = component
            axes = matmul(inverse, self.whitening.inverse)
            lengths = jnp.linalg.norm(axes, axis=0)
            axes = (axes / lengths[None]).T[column]
            # As a sum of products, JAX 0.10's CPU compiler fuses this with the next sums, wrongly.
            offsets = matmul(z - mean[None], inverse.T)
            along = jnp.sum(axes * offsets, axis=1, keepdims=True)
            distances = jnp.sum((offsets - axes * along) ** 2, axis=1)
            part = height - (df + dim) / 2 * jnp.log1p(distances / df)
            part += jnp.log(df + distances) / 2 - jnp.log(lengths)[column]
            return jnp.where(height > -jnp.inf, log_add(total, part), total), None

        components = mixture.means, mixture._inverses, heights, freedom
        return jax.lax.scan(add, jnp.full_like(z[:, 0], -jnp.inf), components)[0]
