"""The beta law."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.elementary import log, log1p
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import pytree, take
from jaxmc.distributions.families.gamma import PLAIN_SHAPE, log_power_of_zero
from jaxmc.distributions.univariate import Family, positive, with_tail_limits
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.special import incomplete_beta
from jaxmc.numerics.special.incomplete_beta import Point
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability


@pytree
class Beta(Family):
    """The beta law on [0, 1], with mean a / (a + b).

    A draw is one gamma variate's share of the sum of two, and has the derivatives of the
    quantile at its level. Floats are coarse near 1: if the mass lies there, draw 1 - X from
    `Beta(b, a)`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Beta(241945, 251527).log_sf(0.5):.3f}")
        -96.573
    """

    a: Array
    b: Array

    def __init__(self, a: Any, b: Any) -> None:
        self._parameters(a=a, b=b)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [positive(self.a, "a"), positive(self.b, "b")]

    def _bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _point(self, x: Array) -> Point:
        """`x`, or a harmless point where it is not interior."""
        a, b = self.a.astype(x.dtype), self.b.astype(x.dtype)
        x = jnp.where((x <= 0) | (x >= 1), 0.5, x)
        return Point.at(a, b, x, b * x - a * (1 - x))

    def _log_prob(self, x: Array) -> Array:
        point = self._point(x)
        a, b, log_x, log_y = point.a, point.b, log(point.x), log1p(-point.x)
        constant = incomplete_beta.log_beta(a, b)
        plain = (a - 1) * log_x + (b - 1) * log_y - constant
        stable = incomplete_beta.log_kernel(point) - log_x - log_y
        value = jnp.where(jnp.minimum(a, b) < PLAIN_SHAPE, plain, stable)
        rim = log_power_of_zero(jnp.where(x == 0, a, b) - 1) - constant
        return jnp.where((x < 0) | (x > 1), -jnp.inf, jnp.where((x == 0) | (x == 1), rim, value))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return with_tail_limits(incomplete_beta.log_tails(self._point(x)), x <= 0, x >= 1)

    def _invert(self, level: TailProbability) -> Array:
        u = incomplete_beta.inverse(self.a, self.b, level.log_cdf - level.log_sf)
        return _share(self.a, self.b, u)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        shapes = stop_gradient(jnp.stack(jnp.broadcast_arrays(self.a, self.b)))
        # A loop of two turns, so that the generator compiles once.
        both = jax.lax.map(
            lambda i: gamma_draws.variates(stream.fork(i), shapes[i], shape), jnp.arange(2)
        )
        left, right = take(both, 0), take(both, 1)
        x = _share(left.base, right.base, left.log_factor - right.log_factor)
        u = left.log_ratio(shapes[0]) - right.log_ratio(shapes[1])

        def moving(params: list[Array]) -> Array:
            a, b, u = params
            return _share(a, b, incomplete_beta.at_fixed_level(a, b, u))

        return with_derivatives(x, moving, jnp.broadcast_arrays(self.a, self.b, u))


def _share(left: Array, right: Array, u: Array) -> Array:
    """The x with odds exp(u) left / right, rounded once where it is near 1."""
    root = jnp.exp(0.5 * jnp.where(u < 0, u, -u))  # In halves, to put off underflow.
    lower, upper = jnp.where(u < 0, root, 1), jnp.where(u < 0, 1, root)
    left, right = left * lower * lower, right * upper * upper
    return jnp.where(left < right, left / (left + right), 1 - right / (left + right))
