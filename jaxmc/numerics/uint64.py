"""Unsigned 64-bit integers as pairs of words, for sums of weights that must not round.

A float32 running sum of ten million weights moves in steps larger than the weights. Whole
numbers add exactly and in any order, and JAX has 64-bit ones only with `jax_enable_x64`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.prefix_sums import running_sum
from jaxmc.core.pytree import pytree, select


@pytree
class UInt64Pair:
    """An array of the numbers `high * 2**32 + low`. Arithmetic wraps round at 2**64."""

    high: Array
    low: Array

    @staticmethod
    def of(number: int) -> "UInt64Pair":
        """A constant."""
        return UInt64Pair(*(jnp.asarray(np.uint32(word)) for word in divmod(number, 2**32)))

    @staticmethod
    def nearest(x: Array) -> "UInt64Pair":
        """The whole numbers nearest to floats that are not negative."""
        x = jnp.rint(x)
        high = jnp.floor(x * 2.0**-32)
        return UInt64Pair(high.astype(jnp.uint32), (x - high * 2.0**32).astype(jnp.uint32))

    def astype(self, dtype: Any) -> Array:
        """Rounded to floats."""
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)

    def __getitem__(self, index: Any) -> "UInt64Pair":
        return UInt64Pair(self.high[index], self.low[index])

    def __add__(self, other: "UInt64Pair") -> "UInt64Pair":
        low = self.low + other.low
        return UInt64Pair(self.high + other.high + (low < other.low).astype(jnp.uint32), low)

    def __sub__(self, other: "UInt64Pair") -> "UInt64Pair":
        borrow = (self.low < other.low).astype(jnp.uint32)
        return UInt64Pair(self.high - other.high - borrow, self.low - other.low)

    def __lt__(self, other: "UInt64Pair") -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def distance(self, other: "UInt64Pair") -> "UInt64Pair":
        """The absolute difference."""
        return select(self < other, other - self, self - other)

    def split(self, bits: int) -> tuple[Array, "UInt64Pair"]:
        """The quotient and remainder on division by `2**bits`, for 32 to 63 bits."""
        mask = np.uint32(2 ** (bits - 32) - 1)
        return (self.high >> (bits - 32)).astype(jnp.int32), UInt64Pair(self.high & mask, self.low)

    def sum(self) -> "UInt64Pair":
        """The sum of a vector."""
        total: UInt64Pair = jax.lax.reduce(self, UInt64Pair.of(0), UInt64Pair.__add__, (0,))
        return total

    def running_sum(self) -> "UInt64Pair":
        """The inclusive prefix sums of a vector."""
        if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
            sums = running_sum((self.high.astype(jnp.uint64) << 32) | self.low)
            return UInt64Pair((sums >> 32).astype(jnp.uint32), sums.astype(jnp.uint32))
        low = running_sum(self.low)
        # A sum that is less than its last term has just wrapped round.
        return UInt64Pair(running_sum(self.high + (low < self.low).astype(jnp.uint32)), low)


def apportion(weights: Array, total: int) -> UInt64Pair:
    """Whole numbers in proportion to a vector of weights; zero for a zero weight.

    Their sum is `total`, at most 2**63, to 1e-13 of itself and half a unit for each weight.
    """
    shares = weights * (float(total) / jnp.sum(weights))
    rough = UInt64Pair.nearest(shares)
    if weights.dtype == jnp.float64:
        return rough
    # In float32 the sum is now off by more than a whole weight of a large table. The gap is
    # known exactly, so it can be shared out in turn.
    reached, wanted = rough.sum(), UInt64Pair.of(total)
    gap = reached.distance(wanted).astype(weights.dtype) / reached.astype(weights.dtype)
    correction = UInt64Pair.nearest(shares * gap)
    return select(reached < wanted, rough + correction, rough - correction)
