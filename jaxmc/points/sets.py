"""Randomised point sets, any block of which can be made without the others."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.core.compilation import compiled
from jaxmc.points.halton import halton_levels
from jaxmc.points.latin import latin_levels
from jaxmc.points.limits import check_limits
from jaxmc.points.sobol import sobol_levels
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

__all__ = ["check_limits", "replicate_levels"]

_MAKERS = {"sobol": sobol_levels, "halton": halton_levels, "latin": latin_levels}


@compiled("points", "count", "size", "dim", "dtype")
def replicate_levels(
    points: str, stream: Stream, start: Array, count: int, size: int, dim: int, dtype: Any
) -> TailProbability:
    """Points `start` to `start + count - 1` of one randomised set of `size` points.

    Every point is uniform on the open cube, and is the same in whichever block it is made.

    Args:
        points: "sobol", "halton" or "latin".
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
