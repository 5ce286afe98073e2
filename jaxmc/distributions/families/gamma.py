"""The gamma law."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.elementary import log
from jaxmc.core.pytree import pytree
from jaxmc.distributions.univariate import Family, positive, with_tail_limits
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.special import incomplete_gamma
from jaxmc.numerics.special.stirling import log_peak
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

# Up to this shape the textbook log density cancels little. It is kept there because its
# derivative is exact at shape 1, where the deviance form subtracts 1 / x from 1 / x.
PLAIN_SHAPE = 4


@pytree
class Gamma(Family):
    """The gamma law on [0, inf), with mean shape / rate.

    Draws come from Marsaglia and Tsang's (2000) rejection method, and have the derivatives of
    the quantile at their level. One below the smallest normal float, as is common for a
    shape under 0.01, is returned as that float.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Gamma(2, 1).upper_quantile(1e-30):.3f}")
        73.387
    """

    shape: Array
    rate: Array

    def __init__(self, shape: Any, rate: Any = 1.0) -> None:
        self._parameters(shape=shape, rate=rate)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [positive(self.shape, "shape"), positive(self.rate, "rate")]

    def _bounds(self) -> tuple[float, float]:
        return 0.0, jnp.inf

    def _point(self, x: Array) -> tuple[incomplete_gamma.Point, Array, Array]:
        """`x` at rate 1 and its log, harmless where it is not interior; and where that is."""
        a, rate = self.shape.astype(x.dtype), self.rate.astype(x.dtype)
        outside = (x <= 0) | (x * rate == jnp.inf)
        x = jnp.where(outside, 1, x)
        log_x = log(x) + log(rate)
        return incomplete_gamma.Point.at(a, x * rate, x * rate - a, log_x), log_x, outside

    def _log_prob(self, x: Array) -> Array:
        point, log_x, outside = self._point(x)
        a = point.a
        plain = (a - 1) * log_x - point.x + (log_peak(a) + a - a * log(a))
        value = jnp.where(a < PLAIN_SHAPE, plain, incomplete_gamma.log_kernel(point) - log_x)
        rim = jnp.where(x == 0, log_power_of_zero(a - 1), -jnp.inf)
        return jnp.where(outside, rim, value) + jnp.log(self.rate)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        point, _, outside = self._point(x)
        return with_tail_limits(incomplete_gamma.log_tails(point), x <= 0, outside & (x > 0))

    def _invert(self, level: TailProbability) -> Array:
        u = incomplete_gamma.inverse(self.shape, level.log_cdf - level.log_sf)
        mean, root = self.shape / self.rate, jnp.exp(0.5 * u)
        near = jnp.abs(u) < 0.5
        return jnp.where(near, mean + mean * jnp.expm1(jnp.where(near, u, 0)), mean * root * root)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        a = self.shape if self.shape.size == 1 else jnp.broadcast_to(self.shape, self._shape)
        return gamma_draws.draws(stream, a, self.rate, shape)


def log_power_of_zero(power: Array) -> Array:
    """log(0 ** power)."""
    return jnp.where(power == 0, jnp.zeros_like(power), jnp.where(power > 0, -jnp.inf, jnp.inf))
