"""Bisection over the floats themselves, which needs no scale and no starting bracket."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def least_where(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least float or integer in [low, high] at which a monotone condition holds.

    Elementwise, in at most one step a bit. It is `high` if the condition holds nowhere
    before. Not differentiable.
    """
    dtype = low.dtype

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = bounds
        middle = (first >> 1) + (last >> 1) + (first & last & 1)
        found = holds(_from_rank(middle, dtype)) | (first == last)
        return jnp.where(found, first, middle + 1), jnp.where(found, middle, last)

    start = _rank(low), jnp.maximum(_rank(low), _rank(high))
    return _from_rank(jax.lax.while_loop(lambda b: jnp.any(b[0] < b[1]), halve, start)[0], dtype)


def _rank(x: Array) -> Array:
    """Numbers the floats in order, leaving out the subnormals, which XLA reads as 0."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    bits = jax.lax.bitcast_convert_type(jnp.abs(x), jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    size = jnp.maximum(bits - _subnormals(x.dtype), 0)
    return jnp.where(x < 0, -size, size)


def _from_rank(rank: Array, dtype: jnp.dtype) -> Array:
    if not jnp.issubdtype(dtype, jnp.floating):
        return rank
    size = jax.lax.bitcast_convert_type(jnp.abs(rank) + _subnormals(dtype), dtype)
    return jnp.sign(rank).astype(dtype) * size


def _subnormals(dtype: jnp.dtype) -> int:
    return int(2 ** jnp.finfo(dtype).nmant - 1)
