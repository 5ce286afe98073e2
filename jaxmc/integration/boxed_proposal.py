"""A user's proposal for an integral over a box."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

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
