"""Latin hypercubes (McKay, Beckman and Conover 1979)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.points.permutations import FREE_BLOCK, permute
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability


def latin_levels(
    stream: Stream, start: Array, count: int, size: int, dim: int, dtype: Any
) -> TailProbability:
    """`count` points from `start` on, of a set with one in each of `size` slices of every axis."""
    # Points lie along the last axis, which is the one that a CPU vectorises.
    index = (start + jax.lax.iota(jnp.uint32, count))[None]
    sizes = jnp.full((dim, 1), jnp.uint32(size % 2**32))
    slices = permute(stream, index, sizes)
    blocks = FREE_BLOCK + jax.lax.iota(jnp.uint32, dim)[:, None]
    jitter = fusion_barrier(
        lambda: TailProbability.from_bits(*stream.bits_at(index, blocks), dtype)
    )
    below = slices.astype(dtype) + jitter.cdf
    above = (sizes - 1 - slices).astype(dtype) + jitter.sf
    return TailProbability(jnp.minimum(below, above) / float(size), above < below, "tail").map(
        jnp.transpose
    )
