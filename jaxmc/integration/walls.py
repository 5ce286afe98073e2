"""The walls of a box of integration, which a gradient in the bounds must follow."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, pytree
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.numerics.floats import clip_inside
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault


@pytree
class BoxedProposal(Distribution):
    """A user's proposal, with the box's walls as the edges that a gradient must follow."""

    proposal: Distribution
    low: Array
    high: Array

    def __init__(self, proposal: Distribution, low: Array, high: Array) -> None:
        self._store(proposal=stop_gradient(proposal), low=low, high=high)

    def _element_fault(self) -> Fault:
        return self.proposal._element_fault()

    @property
    def _spec(self) -> PyTree:
        return self.proposal._spec

    @property
    def _dim(self) -> int:
        return self.proposal._dim

    @property
    def _is_bounded(self) -> bool:
        return self.proposal._is_bounded

    def _log_prob(self, x: Array) -> Array:
        return self.proposal._log_density(x)

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return self.proposal._draw(stream, shape)

    def _from_levels(self, level: TailProbability) -> PyTree:
        return self.proposal._from_levels(level)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        if self.low.size > 1:
            forbid_gradient(
                (self.low, self.high),
                "Cannot differentiate in the bounds with a proposal of several dimensions.",
            )
            return []
        walls = jnp.stack([self.low, self.high])
        points = stop_gradient(
            clip_inside(jnp.where(jnp.isfinite(walls), walls, 0), self.low[None], self.high[None])
        )
        density = jnp.exp(jax.vmap(self._log_density)(points)) * jnp.array([-1, 1])
        return [
            BoundaryTerm(points, walls.ravel(), jnp.where(jnp.isfinite(walls.ravel()), density, 0))
        ]


@pytree
class Faces(Distribution):
    """The walls of a box, which a gradient must follow, with points on them from a proposal."""

    low: Array
    high: Array
    proposal: AxisMixture

    def __init__(self, low: Array, high: Array, proposal: AxisMixture) -> None:
        self._store(low=low, high=high, proposal=proposal)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        dim, (low, high) = self.low.size, stop_gradient((self.low.ravel(), self.high.ravel()))
        repeats = 1 if dim == 1 else -(-n // dim)
        column = jnp.arange(repeats * dim) % dim
        pinned = column[:, None] == jnp.arange(dim)[None]
        draws = self.proposal._draw(stream, column.shape).reshape(pinned.shape)
        within = jnp.all(pinned | (draws >= low[None]) & (draws <= high[None]), axis=1)
        draws = clip_inside(draws, low[None], high[None])
        weights = jnp.exp(-jax.vmap(self.proposal._log_marginal)(draws, column)) / repeats
        edges = []
        for sign, wall, rim in ((-1, self.low, low), (1, self.high, high)):
            points = jnp.where(
                pinned & jnp.isfinite(rim)[None], clip_inside(rim, low, high)[None], draws
            )
            density = jnp.where(jnp.isfinite(rim)[column] & within, sign * weights, 0)
            edges.append(
                BoundaryTerm(points.reshape(-1, *wall.shape), wall.ravel()[column], density)
            )
        return edges
