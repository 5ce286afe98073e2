"""The sizes of normal and Cauchy variables, the usual priors for a scale."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.distributions.families.continuous import Cauchy, Normal
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.special import normal
from jaxmc.points.tail_probability import TailProbability

_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)


class HalfNormal(Univariate):
    """The distribution of |X|, for a normal X with mean 0 and standard deviation `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.HalfNormal(1).quantile(0.95):.3f}")
        1.960
    """

    scale: Array = parameter("(0, inf)")
    support: Any = (0, jnp.inf)

    def __init__(self, scale: Any = 1.0) -> None:
        super().__init__(scale)

    def log_prob(self, x: Array) -> Array:
        return _LOG_2 + Normal(0.0, self.scale)._log_prob(x)

    def cdf(self, x: Array) -> Array:
        return jax.lax.erf(x / self.scale / _ROOT_2)

    def log_sf(self, x: Array) -> Array:
        return _LOG_2 + normal.log_sf(x / self.scale)

    def _invert(self, level: TailProbability) -> Array:
        # Halving a lower tail, as 1/2 - p/2, would round it away.
        near = _ROOT_2 * jax.lax.erf_inv(level.tail)
        if level.form == "tail":
            far = normal.upper_quantile(level.tail / 2)
        else:
            far = normal.upper_quantile_from_log(level.log_tail - _LOG_2)
        return self.scale * jnp.where(level.upper, far, near)

    @property
    def mean(self) -> Array:
        return self.scale * math.sqrt(2 / math.pi)

    @property
    def variance(self) -> Array:
        return self.scale**2 * (1 - 2 / math.pi)

    def entropy(self) -> Array:
        return Normal(0.0, self.scale)._entropy() - _LOG_2


class HalfCauchy(Univariate):
    """The distribution of |X|, for a Cauchy X with median 0. Its own median is `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.HalfCauchy(5).cdf(5):.2f} {mc.HalfCauchy(5).mean}")
        0.50 inf
    """

    scale: Array = parameter("(0, inf)")
    support: Any = (0, jnp.inf)
    mean: Any = jnp.inf
    variance: Any = jnp.inf

    def __init__(self, scale: Any = 1.0) -> None:
        super().__init__(scale)

    def log_prob(self, x: Array) -> Array:
        return _LOG_2 + Cauchy(0.0, self.scale)._log_prob(x)

    def cdf(self, x: Array) -> Array:
        return jnp.arctan(x / self.scale) * (2 / math.pi)

    def log_sf(self, x: Array) -> Array:
        return _LOG_2 + Cauchy(0.0, self.scale)._log_tails(x)[1]

    def _invert(self, level: TailProbability) -> Array:
        slope = jnp.tan(level.tail * (math.pi / 2))
        return self.scale * jnp.where(level.upper, 1 / jnp.where(level.upper, slope, 1), slope)

    def entropy(self) -> Array:
        return jnp.log(2 * math.pi * self.scale)
