"""A smooth stand-in for a learnt proposal, along which the jumps of an integrand can be measured.

The learnt density steps where the integrand does, and there its quantiles have no one slope.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import pytree
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.floats import clip_inside
from jaxmc.points.tail_probability import TailProbability


@pytree
class SmoothProposal(Distribution):
    """On each axis a t with 2 degrees of freedom, cut to the box; or else `uniform`."""

    low: Array
    high: Array
    centre: Array
    scale: Array
    uniform: Array

    def __init__(self, low: Array, high: Array, draws: Array, uniform: Array) -> None:
        levels = jnp.array([0.1, 0.5, 0.9], draws.dtype)
        first, centre, last = jnp.quantile(draws, levels, axis=0)
        self._store(low=low, high=high, centre=centre, scale=(last - first) / 2, uniform=uniform)

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.low.shape, self.low.dtype)

    @property
    def _dim(self) -> int:
        return self.low.size

    def _beyond(self, bound: Array) -> Array:
        """The mass of the uncut t beyond a bound, in a form that does not cancel."""
        y = jnp.abs(bound - self.centre) / self.scale
        root = jnp.sqrt(2 + y * y)
        return 1 / (root * (root + y))

    @property
    def _mass(self) -> Array:
        return 1 - self._beyond(self.low) - self._beyond(self.high)

    @property
    def _width(self) -> Array:
        return jnp.where(self.uniform, self.high - self.low, 1)

    def _from_level(self, level: TailProbability) -> Array:
        level = level.map(lambda x: x.reshape(self.low.shape))
        bound, inwards = jnp.where(level.upper, self.high, self.low), jnp.where(level.upper, -1, 1)
        tail = self._beyond(bound) + self._mass * level.tail
        x = self.centre + inwards * self.scale * (2 * tail - 1) / jnp.sqrt(2 * tail * (1 - tail))
        x = jnp.where(self.uniform, bound + inwards * self._width * level.tail, x)
        return clip_inside(x, self.low, self.high)

    def _log_prob(self, x: Array) -> Array:
        y = (x - self.centre) / self.scale
        own = -1.5 * jnp.log(2 + y * y) - jnp.log(self.scale * self._mass)
        return jnp.where(self.uniform, -jnp.log(self._width), own)
