"""A distribution of unconstrained vectors as one of the user's own parameters."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.transport import TriangularMap
from jaxmc.adapt.whitening import AffineMap
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.pytree import PyTree, pytree, vmap_over
from jaxmc.distributions.base import Distribution
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault


@pytree
class Proposal(Distribution):
    """A fitted distribution on the user's own scale. It holds only arrays, so it can be pickled.

        z ~ base        y = transport.forward(z)        x = coordinates.constrain(y)

    Args:
        base: Any distribution of vectors, such as a `StudentMixture`.
        coordinates: Those of a `Target`, or from `mc.constraints.Coordinates.of`.
        transport: A `TriangularMap` or an `AffineMap`; by default the identity.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> target = mc.adapt.Target.of(lambda rate: -rate, 1.0, support=(0, jnp.inf))
        >>> base = mc.adapt.StudentMixture.single([-0.5], [[1.2]])
        >>> proposal = mc.adapt.Proposal(base, target.coordinates)
        >>> draws = mc.importance(jax.random.key(0), lambda rate: -rate, proposal, 10_000)
        >>> print(f"{draws.expectation().value:.1f}")
        1.0
    """

    base: Distribution
    _constraints: Coordinates
    _transport: AffineMap | TriangularMap | None

    def __init__(
        self,
        base: Distribution,
        coordinates: Coordinates,
        transport: AffineMap | TriangularMap | None = None,
    ) -> None:
        wanted = coordinates.low.shape[-1:]
        if getattr(getattr(base, "_spec", None), "shape", None) != wanted:
            raise ValueError(f"base must be a distribution of vectors of shape {wanted}.")
        self._store(base=base, _constraints=coordinates, _transport=transport)

    @property
    def _pathwise(self) -> bool:
        return self.base._pathwise

    @property
    def _spec(self) -> PyTree:
        layout = self._constraints
        specs = (jax.ShapeDtypeStruct(shape, self.base._float) for shape in layout.shapes)
        return layout.structure.unflatten(specs)

    @property
    def _dim(self) -> int:
        return self.base._dim

    @property
    def _is_bounded(self) -> bool:
        return False  # Its bounds are the target's own, as the user declared them for the fit.

    def _constraint(self) -> Any:
        return self._constraints.support()

    def _element_fault(self) -> Fault:
        return self.base._element_fault()

    def _log_prob(self, x: PyTree) -> Array:
        y = self._constraints.unconstrain(x)
        z, log_det = (y, 0) if self._transport is None else self._transport.inverse(y)
        value = self.base._log_density(z) - log_det - self._constraints.constrain(y)[1]
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def _from_level(self, level: TailProbability) -> PyTree:
        return self._from_levels(level)

    def _from_levels(self, level: TailProbability) -> PyTree:
        return vmap_over(self._point, level.value.ndim - 1)(self.base._from_levels(level))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return vmap_over(self._point, len(shape))(self.base._draw(stream, shape))

    def _point(self, z: Array) -> PyTree:
        y = z if self._transport is None else self._transport.forward(z)[0]
        return self._constraints.constrain(y)[0]
