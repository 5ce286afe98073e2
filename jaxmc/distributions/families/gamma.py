"""The gamma distribution, and the chi-squared and inverse gamma distributions that come from it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import vmap_over
from jaxmc.distributions.families.log_scale import LogGamma
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.univariate import Univariate, moment_if
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.logspace import with_tail_limits
from jaxmc.numerics.special import incomplete_gamma
from jaxmc.numerics.special.stirling import digamma, digamma_gap, log_peak
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log

# Up to this shape the textbook log density cancels little. It is kept there because its
# derivative is exact at shape 1, where the deviance form subtracts 1 / x from 1 / x.
PLAIN_SHAPE = 4


class _GammaFamily(Univariate):
    """A distribution with a gamma's `shape` and `rate`, which need not be its parameters."""

    shape: Array
    rate: Array
    support: Any = (0, jnp.inf)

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
        rim = jnp.where(
            x == 0, log_power_of_zero(a - 1) - self.rate * jnp.where(x == 0, x, 0), -jnp.inf
        )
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

    @property
    def mean(self) -> Array:
        return self.shape / self.rate

    @property
    def variance(self) -> Array:
        return self.shape / self.rate / self.rate

    def entropy(self) -> Array:
        return _standard_entropy(self.shape) - jnp.log(self.rate)


class Gamma(_GammaFamily):
    """The gamma distribution on [0, inf), with mean shape / rate.

    Draws come from Marsaglia and Tsang's (2000) rejection method, and have the derivatives of
    the quantile at their level. One below the smallest normal float, as is common for a
    shape under 0.01, is returned as that float; `log()` keeps its digits.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Gamma(2, 1).upper_quantile(1e-30):.3f}")
        73.387
    """

    shape: Array = parameter("(0, inf)")
    rate: Array = parameter("(0, inf)")

    def __init__(self, shape: Any, rate: Any = 1.0) -> None:
        super().__init__(shape, rate)

    def log(self) -> Univariate:
        """The distribution of log X, whose draws never underflow.

        Examples:
            >>> import jaxmc as mc
            >>> print(f"{mc.Gamma(0.001, 1).log().quantile(0.5):.1f}")
            -693.7
        """
        scaled: Univariate = vmap_over(lambda x: LogGamma(x.shape, x.rate), len(self._vmap_shape))(
            self
        )
        return scaled


class ChiSquared(_GammaFamily):
    """The distribution of a sum of `df` squared standard normals, which is Gamma(df / 2, 1 / 2).

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.ChiSquared(1).upper_quantile(0.05):.3f}")
        3.841
    """

    df: Array = parameter("(0, inf)")

    def __init__(self, df: Any) -> None:
        super().__init__(df)

    @property
    def shape(self) -> Array:  # type: ignore[override]
        """As a gamma distribution."""
        return self.df / 2

    @property
    def rate(self) -> Array:  # type: ignore[override]
        """As a gamma distribution."""
        return jnp.full((), 0.5, self._float)


class InverseGamma(Univariate):
    """The distribution of `scale` over a Gamma(shape, 1) variable.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.InverseGamma(2, 3).mean} {mc.InverseGamma(2, 3).variance}")
        3.0 inf
    """

    shape: Array = parameter("(0, inf)")
    scale: Array = parameter("(0, inf)")
    support: Any = (0, jnp.inf)

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        super().__init__(shape, scale)

    @property
    def _reciprocal(self) -> Gamma:
        return Gamma(self.shape, self.scale)

    def log_prob(self, x: Array) -> Array:
        return jnp.where(x == 0, -jnp.inf, self._reciprocal._log_prob(1 / x) - 2 * jnp.log(x))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        tails = self._reciprocal._log_tails(1 / jnp.where((x <= 0) | (x == jnp.inf), 1, x))
        return with_tail_limits(tails[::-1], x <= 0, x == jnp.inf)

    def _invert(self, level: TailProbability) -> Array:
        u = incomplete_gamma.inverse(self.shape, level.log_sf - level.log_cdf)
        return self.scale / self.shape * jnp.exp(-u)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        dist = self._reciprocal
        return 1 / dist._inside(dist._generate(stream, shape))

    @property
    def mean(self) -> Array:
        return moment_if(self.shape, 1, lambda a: self.scale / (a - 1))

    @property
    def variance(self) -> Array:
        return moment_if(self.shape, 2, lambda a: (self.scale / (a - 1)) ** 2 / (a - 2))

    def entropy(self) -> Array:
        return _standard_entropy(self.shape) + jnp.log(self.scale) - 2 * digamma(self.shape)


def _standard_entropy(a: Array) -> Array:
    return (a - 1) * digamma_gap(a) + jnp.log(a) - log_peak(a)


def dirichlet_entropy(a: Array) -> Array:
    """For concentrations on the first axis: that of the gamma variates, less that of their sum."""
    total = jnp.sum(a, axis=0)
    whole = _standard_entropy(total) + (len(a) - 1) * digamma(total)
    return jnp.sum(_standard_entropy(a), axis=0) - whole


def log_power_of_zero(power: Array) -> Array:
    """log(0 ** power)."""
    return jnp.where(power == 0, jnp.zeros_like(power), jnp.where(power > 0, -jnp.inf, jnp.inf))
