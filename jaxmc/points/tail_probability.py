"""Probability levels that keep both tails fine.

A float32 uniform cannot tell 1 - 1e-9 from 1. A `TailProbability` holds the smaller tail and which
side it is on, in whichever form its maker had, and converts only when asked.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxmc.backend.cpu_fusion import on_flat
from jaxmc.core.pytree import pytree, static, tree_map
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import log1mexp
from jaxmc.numerics.special import normal
from jaxmc.points.stream import Stream, fraction

# The rounding of a tail, in units of eps (1 - log tail), that a quantile forgives.
_SLACK = 8


@pytree
class TailProbability:
    """An array of points of (0, 1).

    Attributes:
        value: The smaller tail probability, its log, or the absolute normal score.
        upper: True where the smaller tail is the upper one.
        form: Which of the three `value` is.
    """

    value: Array
    upper: Array
    form: Literal["tail", "log", "normal"] = static()

    @staticmethod
    def from_uniform(u: Array) -> "TailProbability":
        """The level with `u` below it."""
        return TailProbability(jnp.where(u > 0.5, 1 - u, u), u > 0.5, "tail")

    @staticmethod
    def from_normal(z: Array) -> "TailProbability":
        """The level of a standard normal score."""
        return TailProbability(jnp.where(z > 0, z, -z), z > 0, "normal")

    @staticmethod
    def from_log_tails(log_cdf: Array, log_sf: Array) -> "TailProbability":
        """The level with these log probabilities below and above it."""
        return TailProbability(
            jnp.where(log_sf < log_cdf, log_sf, log_cdf), log_sf < log_cdf, "log"
        )

    @staticmethod
    def from_bits(high: Array, low: Array, dtype: Any) -> "TailProbability":
        """The level at the binary fraction 0.high low, never 0 or 1."""
        upper = high >= jnp.uint32(2**31)
        high, low = jnp.where(upper, ~high, high), jnp.where(upper, ~low, low)
        # XLA recomputes cheap operations, the whole cipher included, in every kernel that uses
        # them, but it stores a quotient. So both fields pass through one.
        signed = fraction(high, low, dtype) / jnp.where(upper, -1, 1).astype(dtype)
        return TailProbability(jnp.abs(signed), signed < 0, "tail")

    @staticmethod
    def random(
        stream: Stream, shape: tuple[int, ...], dtype: Any, block: ArrayLike = 0
    ) -> "TailProbability":
        """Independent uniform levels, reaching 2^-65 in both tails."""
        return TailProbability.from_bits(*stream.bits(shape, block), dtype)

    def map(self, function: Callable[[Array], Array]) -> "TailProbability":
        """Reshapes or indexes the levels."""
        return tree_map(function, self)

    def astype(self, dtype: Any) -> "TailProbability":
        """The same levels in another precision."""
        return TailProbability(self.value.astype(dtype), self.upper, self.form)

    def mirrored(self) -> "TailProbability":
        """The levels 1 - u."""
        return TailProbability(self.value, ~self.upper, self.form)

    @property
    def tail(self) -> Array:
        """min(u, 1 - u)."""
        if self.form == "normal":
            return normal.sf(self.value)
        return self.value if self.form == "tail" else jnp.exp(self.value)

    @property
    def log_tail(self) -> Array:
        """log min(u, 1 - u), which never underflows."""
        if self.form == "normal":
            return normal.log_sf(self.value)
        return self.value if self.form == "log" else jnp.log(self.value)

    @property
    def cdf(self) -> Array:
        """u."""
        return jnp.where(self.upper, 1 - self.tail, self.tail)

    @property
    def sf(self) -> Array:
        """1 - u."""
        return self.mirrored().cdf

    @property
    def log_cdf(self) -> Array:
        """log u."""
        rest = log1mexp(self.value) if self.form == "log" else jnp.log1p(-self.tail)
        return jnp.where(self.upper, rest, self.log_tail)

    @property
    def log_sf(self) -> Array:
        """log(1 - u)."""
        return self.mirrored().log_cdf

    @property
    def absolute_normal(self) -> Array:
        """The size of the standard normal quantile of u."""
        if self.form == "log":
            return normal.upper_quantile_from_log(self.value)
        return self.value if self.form == "normal" else on_flat(normal.upper_quantile, self.value)

    @property
    def normal(self) -> Array:
        """The standard normal quantile of u."""
        z = self.absolute_normal
        return jnp.where(self.upper, z, -z)


def forgiving_level(p: Array, upper: bool) -> TailProbability:
    """The level with `p` below it (above it, if `upper`), lowered by what rounding can add.

    The quantile jumps exactly at `cdf(k)`. Without this, rounding would pick k or k + 1.
    """
    p = stop_gradient(p)
    level = TailProbability.from_uniform(p).mirrored() if upper else TailProbability.from_uniform(p)
    tail = level.value
    relative = _SLACK * eps(p) * (1 - jnp.log(tail))
    absolute = jnp.where(p > 0.5, eps(p) / 4, 0)
    sign = jnp.where(level.upper, 1, -1).astype(p.dtype)
    moved = tail * (1 + sign * relative) + sign * absolute
    return TailProbability(jnp.where(tail > 0, moved, tail), level.upper, "tail")
