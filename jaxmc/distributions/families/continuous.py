"""Continuous families whose CDF and quantile are elementary."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.pytree import static
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.logspace import LOG_HALF, log1mexp, log_of_tails, safe_log
from jaxmc.numerics.special import normal
from jaxmc.points.tail_probability import TailProbability


class Uniform(Univariate):
    """The uniform distribution on [low, high].

    With `periodic=True` it is that of an angle: its `support` is `Periodic(low, high)`, so a
    `posterior` under it may lie across the ends. Its own draws, tails and moments stay the same.

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.Uniform(2, 6).quantile(0.25))
        3.0
    """

    low: Array = parameter()
    high: Array = parameter()
    _circle: bool = static(default=False)

    def __init__(self, low: Any = 0.0, high: Any = 1.0, *, periodic: bool = False) -> None:
        if not isinstance(periodic, bool | np.bool_):
            raise TypeError(f"Uniform: periodic must be True or False, not {periodic!r}.")
        vars(self).update(_circle=bool(periodic))
        super().__init__(low, high)

    def __repr__(self) -> str:
        return super().__repr__()[:-1] + ", periodic=True" * self._circle + ")"

    @property
    def _periodic(self) -> bool:
        return self._circle

    @property
    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _log_prob(self, x: Array) -> Array:
        width, unit = _difference(self.high, self.low)
        level = jnp.where(jnp.isnan(x), jnp.nan, -jnp.log(width) + jnp.log(unit))
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, level)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        x = jnp.where(x < self.low, self.low, jnp.where(x > self.high, self.high, x))
        width, unit = _difference(self.high, self.low)
        return (x * unit - self.low * unit) / width, (self.high * unit - x * unit) / width

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_of_tails(*self._tails(x))

    def _invert(self, level: TailProbability) -> Array:
        width, unit = _difference(self.high, self.low)
        offset = level.tail * width / unit
        return jnp.where(level.upper, self.high - offset, self.low + offset)

    @property
    def mean(self) -> Array:
        return self.low / 2 + self.high / 2

    @property
    def variance(self) -> Array:
        return (self.high - self.low) ** 2 / 12

    def entropy(self) -> Array:
        width, unit = _difference(self.high, self.low)
        return jnp.log(width) - jnp.log(unit)


class Exponential(Univariate):
    """The exponential distribution on [0, inf), with mean 1 / rate.

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.Exponential(2.0).log_sf(500))
        -1000.0
    """

    rate: Array = parameter("(0, inf)")
    support: Any = (0, jnp.inf)

    def __init__(self, rate: Any = 1.0) -> None:
        super().__init__(rate)

    def _log_prob(self, x: Array) -> Array:
        return jnp.where(x < 0, -jnp.inf, jnp.log(self.rate) + self._log_tails(x)[1])

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        decay = standardize(jnp.where(x < 0, 0, x), 0, 1 / self.rate)
        log_cdf = log1mexp(-jnp.where(x <= 0, 1, decay))
        return jnp.where(x <= 0, -jnp.inf, log_cdf), -decay

    def _invert(self, level: TailProbability) -> Array:
        return -level.log_sf / self.rate

    @property
    def mean(self) -> Array:
        return 1 / self.rate

    @property
    def variance(self) -> Array:
        return (1 / self.rate) ** 2

    def entropy(self) -> Array:
        return 1 - jnp.log(self.rate)


def _difference(a: Array, b: Any) -> tuple[Array, Array]:
    """a - b times a unit that keeps it from overflowing, and that unit."""
    unit = jnp.where(jnp.isinf(a - b), 0.25, 1).astype(a.dtype)
    return a * unit - b * unit, unit


def standardize(x: Array, loc: Any, scale: Array) -> Array:
    """(x - loc) / scale. An infinite x stays out of the sum, or every gradient would be NaN."""
    gap, unit = _difference(jnp.where(jnp.isinf(x), 0, x), loc)
    return jnp.where(jnp.isinf(x), x, gap / (scale * unit))


class Symmetric(Univariate):
    """A distribution `loc + scale * Z`, for a Z that is symmetric about 0."""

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
        return self._place(jnp.where(level.upper, z, -z))

    def _place(self, z: Array) -> Array:
        """loc + scale z, also where only the product would overflow."""
        unit = jnp.where(self.scale > 2.0**64, 2.0**-32, 1).astype(self._float)
        return (self.loc * unit + self.scale * unit * z) * (1 / unit)


class Normal(Symmetric):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Normal(0, 1).upper_quantile(1e-30):.3f}")
        11.464
    """

    loc: Array = parameter()
    scale: Array = parameter("(0, inf)")

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

    def _standard_log_prob(self, z: Array) -> Array:
        return -0.5 * z**2 - normal.LOG_SQRT_2PI

    def _standard_log_sf(self, z: Array) -> Array:
        return normal.log_sf(z)

    def _standard_quantile(self, level: TailProbability) -> Array:
        return level.absolute_normal

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def variance(self) -> Array:
        return self.scale**2

    def entropy(self) -> Array:
        return jnp.log(self.scale) + normal.LOG_SQRT_2PI + 0.5


class Cauchy(Symmetric):
    """The Cauchy distribution with median `loc` and quartiles at `loc` ± `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Cauchy(0, 1).sf(1e20):.4g}")
        3.183e-21
    """

    loc: Array = parameter()
    scale: Array = parameter("(0, inf)")
    mean: Any = jnp.nan
    variance: Any = jnp.nan

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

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

    def entropy(self) -> Array:
        return jnp.log(self.scale) + math.log(4 * math.pi)


class Logistic(Symmetric):
    """The logistic distribution, whose CDF is the sigmoid of (x - loc) / scale.

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.Logistic(0, 1).log_cdf(-1000))
        -1000.0
    """

    loc: Array = parameter()
    scale: Array = parameter("(0, inf)")

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

    def _standard_log_prob(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)

    def _standard_log_sf(self, z: Array) -> Array:
        return jax.nn.log_sigmoid(-z)

    def _standard_quantile(self, level: TailProbability) -> Array:
        # Near the median, log(1 - p) - log(p) would cancel.
        p = level.tail
        central = jnp.log1p((1 - 2 * p) / jnp.where(p > 0.25, p, 1))
        return jnp.where(p > 0.25, central, jnp.log1p(-p) - level.log_tail)

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def variance(self) -> Array:
        return (math.pi * self.scale) ** 2 / 3

    def entropy(self) -> Array:
        return jnp.log(self.scale) + 2


class Laplace(Symmetric):
    """The distribution with a density in proportion to exp(-|x - loc| / scale).

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Laplace(0, 2).variance} {mc.Laplace(0, 2).cdf(0)}")
        8.0 0.5
    """

    loc: Array = parameter()
    scale: Array = parameter("(0, inf)")

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

    def _standard_log_prob(self, z: Array) -> Array:
        return LOG_HALF - jnp.abs(z)

    def _standard_log_sf(self, z: Array) -> Array:
        return LOG_HALF - z

    def _standard_quantile(self, level: TailProbability) -> Array:
        # Near the median, adding log 2 would cancel.
        return -jnp.log(2 * level.tail) if level.form == "tail" else LOG_HALF - level.log_tail

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def variance(self) -> Array:
        return 2 * self.scale**2

    def entropy(self) -> Array:
        return 1 + jnp.log(self.scale) - LOG_HALF


class LogNormal(Univariate):
    """The distribution of exp(Y), for a normal Y with mean `loc` and standard deviation `scale`.

    Examples:
        >>> import jaxmc as mc
        >>> float(mc.LogNormal(0, 2).quantile(0.5))
        1.0
    """

    loc: Array = parameter()
    scale: Array = parameter("(0, inf)")
    support: Any = (0, jnp.inf)

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(loc, scale)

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

    @property
    def mean(self) -> Array:
        return jnp.exp(self.loc + self.scale**2 / 2)

    @property
    def variance(self) -> Array:
        return -jnp.expm1(-(self.scale**2)) * jnp.exp(2 * (self.loc + self.scale**2))

    def entropy(self) -> Array:
        return self._logs._entropy() + self.loc
