"""Draws from a distribution at each kind of points, with the design that judges them."""

import jax
import jax.numpy as jnp

from jaxmc.core.arguments import one_of
from jaxmc.core.pytree import PyTree
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.designs.design import Design, Independent, Midpoints, Replicates
from jaxmc.points.sets import check_limits, replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import Level

# With fewer, the spread of the replicates is too poorly known for intervals to cover.
REPLICATES = 32
REPLICATED = ("sobol", "halton", "latin")


def check_points(points: str, dist: Distribution, n: int) -> str:
    """Checks that the distribution can be fed `n` of these points."""
    one_of(points, ("random", *REPLICATED, "antithetic", "midpoint"), "points")
    dim = 0 if points == "random" else dist._dim
    if points in REPLICATED:
        check_limits(points, -(-n // REPLICATES), dim)
    if points == "midpoint" and dim != 1:
        raise ValueError(
            f"points='midpoint' is for one dimension, not {dim}. Use 'sobol' or `grid`."
        )
    return points


def draw_at(stream: Stream, dist: Distribution, n: int, points: str) -> tuple[PyTree, Design]:
    """`n` draws. Replicates are interleaved, so that the first draws are balanced too."""
    if points == "random":
        return dist._draw(stream, (n,)), Independent()
    if points == "midpoint":
        index = jnp.arange(n)[:, None]
        tail = (jnp.minimum(index, n - 1 - index).astype(dist._float) + 0.5) / n
        return dist._from_levels(Level(tail, index >= n / 2, "tail")), Midpoints()
    if points == "antithetic":
        return dist._from_levels(
            mirrored_pairs(stream, -(-n // 2), dist).map(lambda x: x[:n])
        ), Replicates(-(-n // 2), points)
    count = min(REPLICATES, n)
    size = -(-n // count)

    def replicate(index: jax.Array) -> Level:
        own, start = stream.fork(index), jnp.uint32(0)
        level: Level = replicate_levels(points, own, start, size, size, dist._dim, dist._float)
        return level

    levels = jax.vmap(replicate, out_axes=1)(jnp.arange(count))
    return dist._from_levels(levels.map(lambda x: x.reshape(size * count, -1)[:n])), Replicates(
        count, points
    )


def mirrored_pairs(stream: Stream, pairs: int, dist: Distribution) -> Level:
    """Random levels u, and then every 1 - u."""
    half = Level.random(stream, (pairs, dist._dim), dist._float)
    both: Level = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), half, half.mirrored())
    return both
