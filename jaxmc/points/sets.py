"""Randomised point sets, any block of which can be made without the others."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.points.halton import halton_levels
from jaxmc.points.lattice import lattice_levels
from jaxmc.points.permutations import FREE_BLOCK, permute
from jaxmc.points.sobol import sobol_levels
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import compiled


@compiled("points", "count", "size", "dim", "dtype")
def replicate_levels(
    points: str, stream: Stream, start: Array, count: int, size: int, dim: int, dtype: Any
) -> TailProbability:
    """Points `start` to `start + count - 1` of one randomised set of `size` points.

    Every point is uniform on the open cube, and is the same in whichever block it is made.

    Args:
        points: "sobol", "lattice", "halton" or "latin".
        stream: What randomises the set. Use it for nothing else.
        start: The first index: 0, or a multiple of a `count` that is a power of two.
        count: The number of points to make.
        size: The number of points in the whole set.
        dim: The number of coordinates.
        dtype: The float type.

    Returns:
        Levels of shape `(count, dim)`.
    """
    if dim == 0:
        return TailProbability.random(stream, (count, 0), dtype)
    return _MAKERS[points](stream, start.astype(jnp.uint32), count, size, dim, dtype)


def sobol_or_lattice(
    on_lattice: Array | None, levels: Callable[[str], TailProbability]
) -> TailProbability:
    """`levels("lattice")` if the running program says so, and otherwise `levels("sobol")`."""
    if on_lattice is None:
        return levels("sobol")
    chosen: TailProbability = jax.lax.cond(
        on_lattice, lambda: levels("lattice"), lambda: levels("sobol")
    )
    return chosen


def latin_levels(
    stream: Stream, start: Array, count: int, size: int, dim: int, dtype: Any
) -> TailProbability:
    """`count` points from `start` on, of a Latin hypercube (McKay, Beckman and Conover 1979)."""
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


_MAKERS = {
    "sobol": sobol_levels,
    "lattice": lattice_levels,
    "halton": halton_levels,
    "latin": latin_levels,
}
