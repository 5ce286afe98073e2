"""Draws straight from a distribution, at each kind of points, with the design that judges them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_count, as_key, one_of
from jaxmc.core.pytree import PyTree, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.multivariate import for_points
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.constructors import unweighted_sample
from jaxmc.estimation.designs.design import Design, Independent, Midpoints, Replicates
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import ScoreSource
from jaxmc.points.limits import check_limits
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status.detection import draws_fault
from jaxmc.tracing.driver import compiled, padded_size, stage
from jaxmc.tracing.functions import holds_function

# How many sets there are. With fewer, their spread is too poorly known for intervals to cover.
# Long Sobol sets gain most, and their blocks make up for their small number.
REPLICATES = {"sobol": 8, "halton": 32, "latin": 32}


def draw(key: Array, dist: Any, n: int, *, points: str = "random", throw: bool = True) -> Sample:
    """Draws from a distribution, as a Sample that gives estimates with error bars.

    Continuous draws are differentiable in the distribution's parameters.

    Args:
        key: A PRNG key.
        dist: A jaxmc, NumPyro or Distrax distribution, or any object with `sample` and
            `log_prob`.
        n: The number of draws.
        points: "random" gives independent draws. "sobol" gives 8, and "halton" and "latin" 32,
            independently randomised sets, whose spread is the error; Sobol sets are most
            even when `n` is a power of two. "antithetic" pairs each u with 1 - u. "midpoint"
            takes evenly spaced quantiles of one variable, and ignores the key.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Examples:
        >>> import jax, jaxmc as mc
        >>> mc.draw(jax.random.key(0), mc.Exponential(2.0), 100_000).expectation()
        0.498 ± 0.002
    """
    distribution, count = as_distribution(dist, "dist"), as_count(n)
    return draw_sample(
        as_key(key), distribution, count, check_points(points, distribution, count)
    )._reported(throw)


@compiled("n", "points")
def draw_sample(key: Array, dist: Distribution, n: int, points: str) -> Sample:
    """The compiled core of `draw`."""
    stream = Stream.from_key(key)
    values, design = draw_at(stream, dist, n, points)
    fault, origin = dist._element_fault() | draws_fault(values), ScoreSource.of(dist, stream)
    doubts = dist._doubts_at(values)
    return unweighted_sample(values, fault, doubts=doubts, _design=design, _score_source=origin)


def check_points(points: str, dist: Distribution, n: int) -> str:
    """Checks that the distribution can be fed `n` of these points."""
    one_of(points, ("random", *REPLICATES, "antithetic", "midpoint"), "points")
    dim = 0 if points == "random" else dist._dim
    if points in REPLICATES:
        check_limits(points, -(-n // REPLICATES[points]), dim)
    if points == "midpoint" and dim != 1:
        raise ValueError(
            f"points='midpoint' is for one dimension, not {dim}. Use 'sobol' or `grid`."
        )
    return points


def draw_at(stream: Stream, dist: Distribution, n: int, points: str) -> tuple[PyTree, Design]:
    """`n` draws. Replicates are interleaved, so that the first draws are balanced too."""
    if points == "random":
        return take(_random_draws(stream, dist, _capacity_for(dist, n)), slice(n)), Independent()
    if points == "midpoint":
        index = jnp.arange(n)[:, None]
        tail = (jnp.minimum(index, n - 1 - index).astype(dist._float) + 0.5) / n
        return dist._from_levels(TailProbability(tail, index >= n / 2, "tail")), Midpoints()
    if points == "antithetic":
        return dist._from_levels(
            mirrored_pairs(stream, -(-n // 2), dist).map(lambda x: x[:n])
        ), Replicates(-(-n // 2), points)
    count = min(REPLICATES[points], n)
    size = -(-n // count)

    def replicate(index: jax.Array) -> TailProbability:
        own, start = stream.fork(index), jnp.uint32(0)
        return replicate_levels(points, own, start, size, size, dist._dim, dist._float)

    levels = jax.vmap(replicate, out_axes=1)(jnp.arange(count))
    levels = levels.map(lambda x: x.reshape(size * count, -1)[:n])
    return for_points(dist, points)._from_levels(levels), Replicates(count, points)


def log_densities_at(dist: Distribution, values: PyTree) -> Array:
    """The distribution's log density at each draw."""
    n = len(jax.tree.leaves(values)[0])
    rows = jnp.minimum(jnp.arange(_capacity_for(dist, n)), n - 1)
    return _log_densities(dist, take(values, rows) if len(rows) > n else values)[:n]


def _capacity_for(dist: Distribution, n: int) -> int:
    """More random draws begin with the same ones. The user's functions are not run on padding."""
    numbers = sum(leaf.size for leaf in jax.tree.leaves(dist._spec))
    return n if holds_function(dist) else padded_size(n, numbers)


@stage("n")
def _random_draws(stream: Stream, dist: Distribution, n: int) -> PyTree:
    return dist._draw(stream, (n,))


@stage()
def _log_densities(dist: Distribution, values: PyTree) -> Array:
    return jax.vmap(dist._log_density)(values)


def mirrored_pairs(stream: Stream, pairs: int, dist: Distribution) -> TailProbability:
    """Random levels u, and then every 1 - u."""
    half = TailProbability.random(stream, (pairs, dist._dim), dist._float)
    both: TailProbability = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b]), half, half.mirrored()
    )
    return both
