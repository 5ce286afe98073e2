"""Gamma, beta and Dirichlet variables on the log scale, where no draw rounds onto a bound."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import gammaln, polygamma

from jaxmc.core.pytree import broadcasting, pytree
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.parameters import parameter, positive
from jaxmc.distributions.univariate import Univariate
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.logspace import with_tail_limits
from jaxmc.numerics.special import incomplete_beta, incomplete_gamma
from jaxmc.numerics.special.stirling import digamma
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

# The shares may miss a sum of 1 by this much.
_SLACK = 1e-5


class LogGamma(Univariate):
    """The distribution of log X for a Gamma(shape, rate) variable X."""

    shape: Array = parameter("(0, inf)")
    rate: Array = parameter("(0, inf)")

    @property
    def _log_mean(self) -> Array:
        return jnp.log(self.shape) - jnp.log(self.rate)

    def _point(self, y: Array) -> tuple[incomplete_gamma.Point, Array]:
        """Also where y is infinite, or exp(y) is."""
        a, u = jnp.broadcast_arrays(self.shape.astype(y.dtype), y - self._log_mean)
        endless = (u == -jnp.inf) | (a * jnp.exp(u) == jnp.inf)
        return incomplete_gamma.Point.from_log_ratio(a, jnp.where(endless, 0, u)), endless

    def _log_prob(self, x: Array) -> Array:
        point, endless = self._point(x)
        return jnp.where(endless, -jnp.inf, incomplete_gamma.log_kernel(point))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        point, endless = self._point(x)
        low = x == -jnp.inf
        return with_tail_limits(incomplete_gamma.log_tails(point), low, endless & ~low)

    def _invert(self, level: TailProbability) -> Array:
        return self._log_mean + incomplete_gamma.inverse(self.shape, level.log_cdf - level.log_sf)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        a = jnp.broadcast_to(self.shape, self._shape)
        return self._log_mean + gamma_draws.log_ratios(stream, a, shape)

    @property
    def mean(self) -> Array:
        return digamma(self.shape) - jnp.log(self.rate)

    @property
    def variance(self) -> Array:
        return polygamma(1, self.shape)


class LogitBeta(Univariate):
    """The distribution of log(X / (1 - X)) for a Beta(a, b) variable X."""

    a: Array = parameter("(0, inf)")
    b: Array = parameter("(0, inf)")

    @property
    def _log_odds(self) -> Array:
        return jnp.log(self.a) - jnp.log(self.b)

    def _point(self, y: Array) -> incomplete_beta.Point:
        u = jnp.where(jnp.isinf(y), 0, y - self._log_odds)
        a, b, u = jnp.broadcast_arrays(self.a.astype(y.dtype), self.b.astype(y.dtype), u)
        return incomplete_beta.Point.from_log_ratio(a, b, u)

    def _log_prob(self, x: Array) -> Array:
        return jnp.where(jnp.isinf(x), -jnp.inf, incomplete_beta.log_kernel(self._point(x)))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        tails = incomplete_beta.log_tails(self._point(x))
        return with_tail_limits(tails, x == -jnp.inf, x == jnp.inf)

    def _invert(self, level: TailProbability) -> Array:
        odds = level.log_cdf - level.log_sf
        return self._log_odds + incomplete_beta.inverse(self.a, self.b, odds)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        shapes = jnp.stack(jnp.broadcast_arrays(self.a, self.b), axis=-1)
        both = gamma_draws.log_ratios(stream, shapes, (*shape, 2))
        return self._log_odds + both[..., 0] - both[..., 1]

    @property
    def mean(self) -> Array:
        return digamma(self.a) - digamma(self.b)

    @property
    def variance(self) -> Array:
        return polygamma(1, self.a) + polygamma(1, self.b)


class GammaShares(Distribution):
    """A distribution that is made of one gamma variate for each concentration."""

    concentration: Array

    def _requirements(self) -> list[tuple[Array, str]]:
        return [positive(self.concentration, "concentration")]

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.concentration.shape, self.concentration.dtype)

    @property
    def _dim(self) -> int:
        return len(self.concentration)

    def _log_ratios(self, level: TailProbability) -> Array:
        """The log of each variate over its mean."""
        odds = jnp.nan_to_num(level.log_cdf - level.log_sf, nan=jnp.nan, posinf=1e4, neginf=-1e4)
        return incomplete_gamma.inverse(self.concentration, odds)


@pytree
class LogDirichlet(GammaShares):
    """The distribution of the logs of Dirichlet shares.

    `log_prob` is the density of the log ratios of all the other shares to the last.
    """

    concentration: Array

    def __init__(self, concentration: Array) -> None:
        self._store(concentration=concentration)

    def _constraint(self) -> Any:
        return -jnp.inf, 0.0

    def _log_prob(self, x: Array) -> Array:
        a = self.concentration
        value = jnp.sum(a * x - gammaln(a)) + gammaln(jnp.sum(a))
        off = jnp.abs(jax.nn.logsumexp(stop_gradient(x))) > _SLACK
        return jnp.where(off, -jnp.inf, value)

    def _from_level(self, level: TailProbability) -> Array:
        u = self._log_ratios(level)
        return jax.nn.log_softmax(jnp.log(self.concentration) + u)

    @broadcasting
    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        a = self.concentration
        return jax.nn.log_softmax(jnp.log(a) + gamma_draws.log_ratios(stream, a, shape + a.shape))

    def _mean(self) -> Array:
        return digamma(self.concentration) - digamma(jnp.sum(self.concentration))

    def _variance(self) -> Array:
        return polygamma(1, self.concentration) - polygamma(1, jnp.sum(self.concentration))
