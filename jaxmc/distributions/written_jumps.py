"""The jumps of a density that come from the cases in a user's formula, CDF, quantile or map."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import pytree, static
from jaxmc.numerics.density.walls import OnLine
from jaxmc.numerics.jumps.terms import moving_jumps
from jaxmc.points.tail_probability import TailProbability

_STATIONS = 257


def written_jumps(dist: Any, density: Callable[[Any, Array], Array]) -> tuple[Array, Array]:
    """The places at which a density of a scalar `Univariate` jumps, and how far it falls."""
    return moving_jumps(_Density(dist, density))


@pytree
class _Density(OnLine):
    dist: Any
    density: Callable[[Any, Array], Array] = static()

    def bounds(self) -> Array:
        return jnp.stack(self.dist._support())

    def stations(self) -> Array:
        z = jnp.linspace(-4.5, 4.5, _STATIONS, dtype=self.dist._float)
        quantiles: Array = self.dist._invert(TailProbability.from_normal(z))
        return jax.lax.cummax(quantiles)

    def integrand(self, z: Array) -> tuple[Array, Array]:
        x = self.inside(z)
        return self.density(self.dist, x)[None], x[None]
