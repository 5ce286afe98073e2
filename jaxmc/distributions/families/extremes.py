"""Distributions of lifetimes, maxima and exceedances. Each is a map of an exponential variable."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.distributions.families.continuous import standardize
from jaxmc.distributions.families.gamma import log_power_of_zero
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.univariate import Univariate, moment_if
from jaxmc.numerics.logspace import log1mexp
from jaxmc.numerics.special.stirling import log_product, log_rising
from jaxmc.points.tail_probability import TailProbability

# Below this log, an exponential variable and its CDF are equal to rounding.
_SMALL = -40.0


def _log_cdf_at_log(u: Array) -> Array:
    """Of a standard exponential variable, at exp(u)."""
    return jnp.where(u < _SMALL, u, log1mexp(-jnp.exp(jnp.clip(u, _SMALL, -_SMALL))))


def _log_quantile(level: TailProbability) -> Array:
    """The log of its quantile."""
    small = ~level.upper & (level.log_tail < _SMALL)
    return jnp.where(small, level.log_tail, jnp.log(jnp.where(small, 1, -level.log_sf)))


def _exp(u: Array) -> Array:
    """With a derivative of 0, not NaN, where it overflows."""
    over = u > math.log(jnp.finfo(u.dtype).max)
    return jnp.where(over, jnp.inf, jnp.exp(jnp.where(over, 0, u)))


def _log_ratio(x: Array, scale: Array) -> Array:
    near = jnp.abs(x - scale) < scale / 2
    far = log_product(x, 1 / scale, jnp.log(x) - jnp.log(scale))
    return jnp.where(near, jnp.log1p(jnp.where(near, x - scale, 0) / scale), far)


class Weibull(Univariate):
    """The distribution with P(X > x) = exp(-(x / scale)^shape).

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Weibull(2, 1).log_sf(30):.0f}")
        -900
    """

    shape: Array = parameter("(0, inf)")
    scale: Array = parameter("(0, inf)")
    support: Any = (0, jnp.inf)

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        super().__init__(shape, scale)

    def log_prob(self, x: Array) -> Array:
        u = _log_ratio(jnp.where(x == 0, self.scale, x), self.scale)
        rim = log_power_of_zero(self.shape - 1) - x / self.scale
        inside = (self.shape - 1) * u - _exp(self.shape * u)
        return jnp.log(self.shape / self.scale) + jnp.where(x == 0, rim, inside)

    def log_cdf(self, x: Array) -> Array:
        return _log_cdf_at_log(self.shape * _log_ratio(x, self.scale))

    def log_sf(self, x: Array) -> Array:
        return -_exp(self.shape * _log_ratio(x, self.scale))

    def _invert(self, level: TailProbability) -> Array:
        return self.scale * jnp.exp(_log_quantile(level) / self.shape)

    @property
    def mean(self) -> Array:
        return self.scale * jnp.exp(log_rising(jnp.ones_like(self.shape), 1 / self.shape))

    @property
    def variance(self) -> Array:
        # log Gamma(1 + 2a) - 2 log Gamma(1 + a), whose first order cancels for a small a.
        a = 1 / self.shape
        gap = log_rising(1 + a, a) + a * jnp.log1p(a) - log_rising(jnp.ones_like(a), a)
        return self._mean() ** 2 * jnp.expm1(gap)

    def entropy(self) -> Array:
        return np.euler_gamma * (1 - 1 / self.shape) + jnp.log(self.scale / self.shape) + 1


class Gumbel(Univariate):
    """The distribution of maxima, with P(X <= x) = exp(-exp(-(x - loc) / scale)).

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Gumbel(0, 1).upper_quantile(1e-30):.3f}")
        69.078
    """

    loc: Array = parameter()
    scale: Array = parameter("(0, inf)")

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

    def log_prob(self, x: Array) -> Array:
        u = -standardize(x, self.loc, self.scale)
        return u - _exp(u) - jnp.log(self.scale)

    def log_cdf(self, x: Array) -> Array:
        return -_exp(-standardize(x, self.loc, self.scale))

    def log_sf(self, x: Array) -> Array:
        return _log_cdf_at_log(-standardize(x, self.loc, self.scale))

    def _invert(self, level: TailProbability) -> Array:
        return self.loc - self.scale * _log_quantile(level.mirrored())

    @property
    def mean(self) -> Array:
        return self.loc + np.euler_gamma * self.scale

    @property
    def variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 6

    def entropy(self) -> Array:
        return jnp.log(self.scale) + np.euler_gamma + 1


class Pareto(Univariate):
    """The distribution on [scale, inf) with P(X > x) = (scale / x)^shape.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Pareto(2, 1).mean} {mc.Pareto(2, 1).variance}")
        2.0 inf
    """

    shape: Array = parameter("(0, inf)")
    scale: Array = parameter("(0, inf)")

    def __init__(self, shape: Any, scale: Any = 1.0) -> None:
        super().__init__(shape, scale)

    @property
    def support(self) -> tuple[Any, Any]:
        return self.scale, jnp.inf

    def log_prob(self, x: Array) -> Array:
        return jnp.log(self.shape / self.scale) - (self.shape + 1) * _log_ratio(x, self.scale)

    def log_sf(self, x: Array) -> Array:
        return -self.shape * _log_ratio(x, self.scale)

    def _invert(self, level: TailProbability) -> Array:
        return self.scale * jnp.exp(-level.log_sf / self.shape)

    @property
    def mean(self) -> Array:
        return moment_if(self.shape, 1, lambda a: self.scale * a / (a - 1))

    @property
    def variance(self) -> Array:
        return moment_if(self.shape, 2, lambda a: (self.scale / (a - 1)) ** 2 * a / (a - 2))

    def entropy(self) -> Array:
        return jnp.log(self.scale / self.shape) + 1 / self.shape + 1
