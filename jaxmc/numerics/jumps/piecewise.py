"""What an integral must say of itself, for its moving jumps to be found."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.jumps.crossings import Lines


class Piecewise:
    """An integral whose integrand may have switches. A subclass is a pytree of its parameters.

    Attributes:
        n: How many points the integral's own estimate has, which sets the effort.
        key: For the lines and the choice of crossings; None for a fixed one.
        measured: Whether the lines stand for the measure. If not, they only show that jumps exist.
        otherwise: A pytree that gives the whole term where that would be NaN.
    """

    n: int
    key: Array | None = None
    measured: bool = True
    otherwise: Callable[[], Array] | None = None

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of the vector z. Without `lines`, it holds standard normals."""
        raise NotImplementedError

    def integrand(self, z: Array) -> tuple[Array, Array]:
        """A vector of values, and the point for which z stands, as a vector too."""
        raise NotImplementedError

    def lines(self) -> Lines | None:
        """Lines of its own, if z is not normal."""
        return None

    def drift(self, z: Array) -> Array:
        """Zeros, with the motion of the points at these values of a scalar z."""
        return jnp.zeros_like(z)

    def total(self, z: Array, masses: Array) -> Array:
        """The term, from the parts of S on the two sides of each edge and the points there."""
        return jnp.sum(masses, axis=(0, 1))

    def is_first_order(self, below: Array, above: Array) -> Array | bool:
        """Whether `total` has only a first derivative across a jump between these values."""
        return bool(self.point.size > 1)
