"""The beta distribution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import take, vmap_over
from jaxmc.distributions.families.gamma import PLAIN_SHAPE, dirichlet_entropy, log_power_of_zero
from jaxmc.distributions.families.log_scale import LogitBeta
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.univariate import Univariate
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.logspace import with_tail_limits
from jaxmc.numerics.special import incomplete_beta
from jaxmc.numerics.special.incomplete_beta import Point
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log, log1p


class Beta(Univariate):
    """The beta distribution on [0, 1], with mean a / (a + b).

    A draw is one gamma variate's share of the sum of two, and has the derivatives of the
    quantile at its level. Floats are coarse near 1: if the mass lies there, use `logit()`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Beta(241945, 251527).log_sf(0.5):.3f}")
        -96.573
    """

    a: Array = parameter("(0, inf)")
    b: Array = parameter("(0, inf)")
    support: Any = (0, 1)

    def __init__(self, a: Any, b: Any) -> None:
        super().__init__(a, b)

    def logit(self) -> Univariate:
        """The distribution of Y = log(X / (1 - X)), which keeps its digits next to both bounds.

        Then log X is `jax.nn.log_sigmoid(y)`, and log(1 - X) is `jax.nn.log_sigmoid(-y)`.
        """
        scaled: Univariate = vmap_over(lambda x: LogitBeta(x.a, x.b), len(self._vmap_shape))(self)
        return scaled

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
        near, far = jnp.where(x == 0, a, b), jnp.where(x == 0, b, a)
        gap = jnp.where(x == 0, x, jnp.where(x == 1, 1 - x, 0))  # It is 0, but has a derivative.
        rim = log_power_of_zero(near - 1) + (far - 1) * jnp.log1p(-gap) - constant
        return jnp.where((x < 0) | (x > 1), -jnp.inf, jnp.where((x == 0) | (x == 1), rim, value))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return with_tail_limits(incomplete_beta.log_tails(self._point(x)), x <= 0, x >= 1)

    def _invert(self, level: TailProbability) -> Array:
        u = incomplete_beta.inverse(self.a, self.b, level.log_cdf - level.log_sf)
        return _share(self.a, self.b, u)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        shapes = stop_gradient(jnp.stack(jnp.broadcast_arrays(self.a, self.b)))
        # A loop of two iterations, so that the generator compiles once.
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

    @property
    def mean(self) -> Array:
        return self.a / (self.a + self.b)

    @property
    def variance(self) -> Array:
        total = self.a + self.b
        return (self.a / total) * (self.b / total) / (total + 1)

    def entropy(self) -> Array:
        return dirichlet_entropy(jnp.stack(jnp.broadcast_arrays(self.a, self.b)))


def _share(left: Array, right: Array, u: Array) -> Array:
    """The x with odds exp(u) left / right, rounded once where it is near 1."""
    root = jnp.exp(0.5 * jnp.where(u < 0, u, -u))  # In halves, to put off underflow.
    lower, upper = jnp.where(u < 0, root, 1), jnp.where(u < 0, 1, root)
    left, right = left * lower * lower, right * upper * upper
    return jnp.where(left < right, left / (left + right), 1 - right / (left + right))
