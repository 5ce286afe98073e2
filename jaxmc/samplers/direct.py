"""Draws straight from a distribution."""

import functools
from typing import Any

import jax
from jax import Array

from jaxmc.core.arguments import as_count, as_key
from jaxmc.distributions.base import Distribution, draws_fault
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.assembly import equally_weighted
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Origin
from jaxmc.points.stream import Stream
from jaxmc.samplers.designs import check_points, draw_at


def draw(key: Array, dist: Any, n: int, *, points: str = "random", throw: bool = True) -> Sample:
    """Draws from a distribution, as a Sample that gives estimates with error bars.

    Continuous draws are differentiable in the distribution's parameters.

    Args:
        key: A PRNG key.
        dist: A jaxmc, NumPyro or Distrax distribution, or any object with `sample` and
            `log_prob`.
        n: The number of draws.
        points: "random" gives independent draws. "sobol", "halton" and "latin" give 32
            independently randomised sets, whose spread is the error; Sobol sets are most
            even when `n` is a power of two. "antithetic" pairs each u with 1 - u. "midpoint"
            takes evenly spaced quantiles of one variable, and ignores the key.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Examples:
        >>> import jax, jaxmc as mc
        >>> mc.draw(jax.random.key(0), mc.Exponential(2.0), 100_000).expectation()
        0.498 ± 0.002
    """
    law, count = as_distribution(dist, "dist"), as_count(n)
    sample: Sample = draw_sample(as_key(key), law, count, check_points(points, law, count))
    return sample._reported(throw)


@functools.partial(jax.jit, static_argnames=("n", "points"))
def draw_sample(key: Array, dist: Distribution, n: int, points: str) -> Sample:
    """The compiled core of `draw`."""
    stream = Stream.from_key(key)
    values, design = draw_at(stream, dist, n, points)
    fault, origin = dist._problem() | draws_fault(values), Origin.of(dist, stream)
    doubts = dist._concerns_at(values)
    return equally_weighted(values, fault, doubts=doubts, _design=design, _origin=origin)
