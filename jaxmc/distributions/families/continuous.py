"""Continuous families whose CDF and quantile are elementary."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import pytree
from jaxmc.distributions.univariate import Family, finite, positive
from jaxmc.numerics.logspace import log1mexp, log_of_tails, safe_log
from jaxmc.numerics.special import normal
from jaxmc.points.tail_probability import TailProbability


@pytree
class Uniform(Family):
    """The uniform law on [low, high].

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.Uniform(2, 6).quantile(0.25))
        3.0
    """

    low: Array
    high: Array

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self._parameters(low=low, high=high)

    def _requirements(self) -> list[tuple[Array, str]]:
        ordered = self.low < self.high, "low must be below high"
        return [finite(self.low, "low"), finite(self.high, "high"), ordered]

    def _bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_prob(self, x: Array) -> Array:
        level = jnp.where(jnp.isnan(x), jnp.nan, -jnp.log(self.high - self.low))
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, level)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        x = jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))
        return (x - self.low) / (self.high - self.low), (self.high - x) / (self.high - self.low)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_of_tails(*self._tails(x))

    def _invert(self, level: TailProbability) -> Array:
        offset = level.tail * (self.high - self.low)
        return jnp.where(level.upper, self.high - offset, self.low + offset)


@pytree
class Exponential(Family):
    """The exponential law on [0, inf), with mean 1 / rate.

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.Exponential(2.0).log_sf(500))
        -1000.0
    """

    rate: Array

    def __init__(self, rate: Any = 1.0) -> None:
        self._parameters(rate=rate)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [positive(self.rate, "rate")]

    def _bounds(self) -> tuple[float, float]:
        return 0.0, jnp.inf

    def _log_prob(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, jnp.log(self.rate) + self._log_tails(x)[1])

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        decay = standardize(jnp.where(x < 0, 0, x), 0, 1 / self.rate)
        log_cdf = log1mexp(-jnp.where(x <= 0, 1, decay))
        return jnp.where(x <= 0, -jnp.inf, log_cdf), -decay

    def _invert(self, level: TailProbability) -> Array:
        return -level.log_sf / self.rate


def standardize(x: Array, loc: Any, scale: Array) -> Array:
    """(x - loc) / scale. An infinite x stays out of the sum, or every gradient would be NaN."""
    return jnp.where(jnp.isinf(x), x, (jnp.where(jnp.isinf(x), 0, x) - loc) / scale)


class Symmetric(Family):
    """A law `loc + scale * Z`, for a Z that is symmetric about 0."""

    loc: Array
    scale: Array

    def _standard_log_prob(self, z: Array) -> Array:
        raise NotImplementedError

    def _standard_log_sf(self, z: Array) -> Array:
        """log P(Z > z) for finite z >= 0."""
        raise NotImplementedError

    def _standard_quantile(self, level: TailProbability) -> Array:
        """The z >= 0 beyond which the level's tail lies."""
        raise NotImplementedError

    def _requirements(self) -> list[tuple[Array, str]]:
        return [finite(self.loc, "loc"), positive(self.scale, "scale")]

    def _log_prob(self, x: Array) -> Array:
        z = standardize(x, self.loc, self.scale)
        value = self._standard_log_prob(jnp.where(jnp.isinf(z), 0, z)) - jnp.log(self.scale)
        return jnp.where(jnp.isinf(z), -jnp.inf, value)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        z = standardize(x, self.loc, self.scale)
        small = self._standard_log_sf(jnp.where(jnp.isinf(z), 1, jnp.where(z < 0, -z, z)))
        small = jnp.where(jnp.isinf(z), -jnp.inf, small)
        large = jnp.log1p(-jnp.exp(small))
        return jnp.where(z < 0, small, large), jnp.where(z < 0, large, small)

    def _invert(self, level: TailProbability) -> Array:
        z = self._standard_quantile(level)
        return self.loc + self.scale * jnp.where(level.upper, z, -z)


@pytree
class Normal(Symmetric):
    """The normal law with mean `loc` and standard deviation `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Normal(0, 1).upper_quantile(1e-30):.3f}")
        11.464
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._parameters(loc=loc, scale=scale)

    def _standard_log_prob(self, z: Array) -> Array:
        return -0.5 * z**2 - normal.LOG_SQRT_2PI

    def _standard_log_sf(self, z: Array) -> Array:
        return normal.log_sf(z)

    def _standard_quantile(self, level: TailProbability) -> Array:
        return level.absolute_normal


@pytree
class Cauchy(Symmetric):
    """The Cauchy law with median `loc` and quartiles at `loc` ± `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Cauchy(0, 1).sf(1e20):.4g}")
        3.183e-21
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._parameters(loc=loc, scale=scale)

    def _standard_log_prob(self, z: Array) -> Array:
        far = jnp.abs(z) > 1  # There z ** 2 may overflow.
        outer = jnp.where(far, jnp.abs(z), 1)
        return (
            -math.log(math.pi) - 2 * jnp.log(outer) - jnp.log1p(jnp.where(far, 1 / outer, z) ** 2)
        )

    def _standard_log_sf(self, z: Array) -> Array:
        angle = jnp.arctan(jnp.where(z > 1, 1 / jnp.where(z > 1, z, 1), z))
        return jnp.log(jnp.where(z > 1, angle / math.pi, 0.5 - angle / math.pi))

    def _standard_quantile(self, level: TailProbability) -> Array:
        p = level.tail
        slope = jnp.tan(math.pi * jnp.where(p < 0.25, p, 0.5 - p))
        return jnp.where(p < 0.25, 1 / jnp.where(p < 0.25, slope, 1), slope)


@pytree
class Logistic(Symmetric):
    """The logistic law, whose CDF is the sigmoid of (x - loc) / scale.

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.Logistic(0, 1).log_cdf(-1000))
        -1000.0
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._parameters(loc=loc, scale=scale)

    def _standard_log_prob(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    def _standard_log_sf(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(-z)

    def _standard_quantile(self, level: TailProbability) -> Array:
        # Near the median, log(1 - p) - log(p) would cancel.
        p = level.tail
        central = jnp.log1p((1 - 2 * p) / jnp.where(p > 0.25, p, 1))
        return jnp.where(p > 0.25, central, jnp.log1p(-p) - level.log_tail)


@pytree
class LogNormal(Family):
    """The law of exp(Y), for a normal Y with mean `loc` and standard deviation `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.LogNormal(0, 2).quantile(0.5))
        1.0
    """

    loc: Array
    scale: Array

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        self._parameters(loc=loc, scale=scale)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [finite(self.loc, "loc"), positive(self.scale, "scale")]

    def _bounds(self) -> tuple[float, float]:
        return 0.0, jnp.inf

    @property
    def _logs(self) -> Normal:
        return Normal(self.loc, self.scale)

    def _log_prob(self, x: Array) -> Array:
        y = jnp.log(jnp.where(x <= 0, 1, x))
        return jnp.where(x <= 0, -jnp.inf, self._logs._log_prob(y) - y)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._logs._log_tails(safe_log(jnp.where(x < 0, 0, x)))

    def _invert(self, level: TailProbability) -> Array:
        return jnp.exp(self._logs._invert(level))
