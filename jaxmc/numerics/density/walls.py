"""The jumps and kinks of a density of one variable, sought between the edges of its cells."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.pytree import pytree
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.jumps.crossings import Lines
from jaxmc.numerics.jumps.piecewise import Piecewise


class OnLine(Piecewise):
    """An integral over a support on the real line, whose z is the point itself."""

    n = 2**10

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """One number."""
        return jax.ShapeDtypeStruct((1,), self.bounds().dtype)

    def bounds(self) -> Array:
        """The two ends of the support."""
        raise NotImplementedError

    def stations(self) -> Array:
        """Points in order that resolve the mass."""
        raise NotImplementedError

    def lines(self) -> Lines:
        """One, which goes on beyond the mass to find a wall at its end."""
        edges, (low, high) = self.stations(), self.bounds()
        first = jnp.min(edges, where=jnp.isfinite(edges), initial=jnp.inf)
        last = jnp.max(edges, where=jnp.isfinite(edges), initial=-jnp.inf)
        ends = jnp.nan_to_num(jnp.stack([2 * first - last, 2 * last - first]))
        stations = jnp.concatenate([ends[:1], jnp.clip(edges, first, last), ends[1:]])
        unit = jnp.ones((1, 1), edges.dtype)
        return Lines(0 * unit, unit, clip_inside(stations, low, high), False)

    def inside(self, z: Array) -> Array:
        """The scalar of a point, kept within the support."""
        low, high = stop_gradient(self.bounds())
        return clip_inside(z[0], low, high)


@pytree
class DensityMass(OnLine):
    """The integral of a density, over exp(log_total), before its marks have stretched the line."""

    quadrature: Any  # A `Quadrature`, which uses this module.

    def bounds(self) -> Array:
        """The first and the last mark."""
        return jnp.stack([self.quadrature.marks[0], self.quadrature.marks[-1]])

    def stations(self) -> Array:
        """The edges of the cells."""
        edges: Array = self.quadrature.partition.edges
        return edges

    def integrand(self, z: Array) -> tuple[Array, Array]:
        """The density."""
        x = self.inside(z)[None]
        return self.quadrature.density(x), x


@pytree
class TailMasses(DensityMass):
    """The mass above each `x` where `upper` and below it elsewhere, and then the whole mass."""

    x: Array
    upper: Array

    def total(self, z: Array, masses: Array) -> Array:
        """Each edge counts in the tails that hold it."""
        places, masses = jnp.mean(z, axis=(1, 2)), jnp.sum(masses, axis=(1, 2))
        within = jnp.where(self.upper[:, None], places > self.x[:, None], places < self.x[:, None])
        return jnp.append(jnp.sum(jnp.where(within, masses, 0), axis=1), jnp.sum(masses))

    def is_first_order(self, below: Array, above: Array) -> Array:
        """A quantile has a kink as it passes a jump between two positive densities."""
        return jnp.minimum(below, above) > 0


@pytree
class NodeMasses(DensityMass):
    """The masses of a rule's nodes `x`, of which those that are NaN have none."""

    x: Array

    def total(self, z: Array, masses: Array) -> Array:
        """What each side of an edge gains goes to the nearest node on that side."""
        gaps = (self.x - jnp.mean(z, axis=1, keepdims=True)) * jnp.sign(z - z[:, ::-1])
        nearest = jnp.argmin(jnp.where(gaps > 0, gaps, jnp.inf), axis=-1, keepdims=True)
        return jnp.sum(jnp.where(nearest == jnp.arange(len(self.x)), masses, 0), axis=(0, 1))

    def is_first_order(self, below: Array, above: Array) -> bool:
        """The nodes do not follow a jump."""
        return True
