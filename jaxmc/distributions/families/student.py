"""Student's t distribution."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.distributions.families.continuous import Symmetric
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.univariate import moment_if
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import LOG_HALF, log1mexp
from jaxmc.numerics.special import incomplete_beta
from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.numerics.special.stirling import digamma_rise, log_rising
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log, log1p


def finite_df(df: Array) -> Array:
    """`df`, with infinity replaced by a number at which the t is the normal to rounding."""
    return jnp.where(df == jnp.inf, 2.0**20 / eps(df), df)


def log_constant(df: Array, dim: Array | int) -> Array:
    """The log density at the centre of the standard t distribution in `dim` dimensions."""
    return log_rising(df / 2, jnp.asarray(dim, df.dtype) / 2) - dim * LOG_SQRT_2PI


def standard_entropy(df: Array, dim: Array | int) -> Array:
    """The entropy of that distribution."""
    return (df + dim) / 2 * digamma_rise(df / 2, dim / 2) - log_constant(df, dim)


class StudentT(Symmetric):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`.

    A draw is a normal over the root of a gamma variate, differentiable in all three
    parameters. For `df` below about 0.2 in float32, or 0.02 in float64, draws can overflow.
    An infinite `df` gives the normal distribution.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.StudentT(4).quantile(0.975):.4f}")
        2.7764
    """

    df: Array = parameter("(0, inf]")
    loc: Array = parameter()
    scale: Array = parameter("(0, inf)")

    def __init__(self, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> None:
        super().__init__(df, loc, scale)

    @property
    def _df(self) -> Array:
        return finite_df(self.df)

    def _standard_log_prob(self, z: Array) -> Array:
        root = jnp.sqrt(self._df)
        far = jnp.abs(z) > root  # There z ** 2 may overflow.
        outer = jnp.where(far, jnp.abs(z), root)
        spread = log1p((jnp.where(far, root, z) / outer) ** 2)
        spread += jnp.where(far, 2 * (log(outer) - log(root)), 0)
        return log_constant(self._df, 1) - (self._df + 1) / 2 * spread

    def _centre(self) -> tuple[Array, Array, Array]:
        """The f, c and reach with P(0 < Z < z) = f (z - c z^3) to rounding for z < reach.

        The beta function takes log z, which has no derivative at 0.
        """
        cubic = (1 + 1 / self._df) / 6
        return jnp.exp(log_constant(self._df, 1)), cubic, eps(cubic) ** 0.25 / jnp.sqrt(6 * cubic)

    def _standard_log_sf(self, z: Array) -> Array:
        # Z^2 / (df + Z^2) is Beta(1/2, df/2), and the odds of its mean are those at Z = 1.
        density, cubic, reach = self._centre()
        near, half = z < reach, self._df.astype(z.dtype) / 2
        u = 2 * log(jnp.where(near, 1, z))
        point = incomplete_beta.Point.from_log_ratio(jnp.full_like(half, 0.5), half, u)
        z = jnp.where(near, z, 0)
        central = jnp.log1p(-2 * density * z * (1 - cubic * z * z))
        return LOG_HALF + jnp.where(near, central, incomplete_beta.log_tails(point)[1])

    def _standard_quantile(self, level: TailProbability) -> Array:
        density, cubic, reach = self._centre()
        linear = (0.5 - level.tail) / density
        near, inner = linear < reach, level.tail > 0.25
        doubled = log(2 * jnp.where(inner, level.tail, 0.25))  # Exact, unlike adding log 2.
        beyond = jnp.where(near, -1, jnp.where(inner, doubled, level.log_tail + math.log(2)))
        half = self._df / 2
        u = incomplete_beta.inverse(jnp.full_like(half, 0.5), half, log1mexp(beyond) - beyond)
        return jnp.where(near, linear * (1 + cubic * linear**2), jnp.exp(u / 2))

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        df = self._df if self._df.size == 1 else jnp.broadcast_to(self._df, self._shape)
        z = TailProbability.random(stream, shape, self._float).normal
        u = gamma_draws.log_ratios(stream.fork(Fork.CHI_SQUARED), df / 2, shape)
        return self._place(z * jnp.exp(-u / 2))

    @property
    def mean(self) -> Array:
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    @property
    def variance(self) -> Array:
        ratio = moment_if(self._df, 2, lambda df: self.scale**2 * df / (df - 2))
        return jnp.where(self.df > 1, ratio, jnp.nan)

    def entropy(self) -> Array:
        return standard_entropy(self._df, 1) + jnp.log(self.scale)
