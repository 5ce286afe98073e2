"""A differentiable sum of very many terms."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

_LONGEST_LOOP = 1024


def nested_sum(term: Callable[[Array], Array], count: int, zero: Array) -> Array:
    """The sum of `term(0)` to `term(count - 1)`. Later terms may be asked for, and must be zero.

    Reverse mode adds up cotangents plainly, so in one long loop a float32 gradient would
    stall. In short loops within loops it does not. Terms are computed again in the backward
    pass, so that memory does not grow with their number.
    """
    depth = max(math.ceil(math.log(count, _LONGEST_LOOP)), 1)
    length = next(n for n in range(1, 2 * _LONGEST_LOOP) if n**depth >= count)

    def span(first: Array, stride: int) -> Array:
        part = jax.checkpoint(term if stride == 1 else lambda at: span(at, stride // length))
        starts = first + stride * jnp.arange(length, dtype=jnp.int32)
        return jax.lax.scan(lambda total, at: (total + part(at), None), zero, starts)[0]

    return span(jnp.int32(0), length ** (depth - 1))
