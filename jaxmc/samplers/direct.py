"""Draws straight from a distribution."""

import functools
from typing import Any

import jax
from jax import Array

from jaxmc.distributions.base import Distribution, draws_fault
from jaxmc.distributions.foreign import as_distribution
from jaxmc.estimation.assembly import equally_weighted
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Origin
from jaxmc.numerics.arguments import as_count, as_key, one_of
from jaxmc.points.stream import Stream


def draw(key: Array, dist: Any, n: int, *, points: str = "random", throw: bool = True) -> Sample:
    """Draws from a distribution, as a Sample that gives estimates with error bars.

    Continuous draws are differentiable in the distribution's parameters.

    Args:
        key: A PRNG key.
        dist: A jaxmc, NumPyro or Distrax distribution, or any object with `sample` and
            `log_prob`.
        n: The number of draws.
        points: "random", for independent draws.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Examples:
        >>> import jax, jaxmc as mc
        >>> mc.draw(jax.random.key(0), mc.Exponential(2.0), 100_000).expectation()
        0.500 ± 0.002
    """
    one_of(points, ("random",), "points")
    sample: Sample = _draw(as_key(key), as_distribution(dist, "dist"), as_count(n))
    return sample.reported(throw)


@functools.partial(jax.jit, static_argnames="n")
def _draw(key: Array, dist: Distribution, n: int) -> Sample:
    stream = Stream.from_key(key)
    values = dist._draw(stream, (n,))
    return equally_weighted(
        values,
        dist._problem() | draws_fault(values),
        doubts=dist._concerns(),
        _origin=Origin.of(dist, stream),
    )
