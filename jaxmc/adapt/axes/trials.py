"""Small runs that show how well a distribution of points suits an integrand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.axes.peaks import POOL, Pool
from jaxmc.adapt.axes.pilot import Pilot
from jaxmc.adapt.axes.scales import total_size
from jaxmc.adapt.weighting import efficiency_of
from jaxmc.core.pytree import take
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.logspace import finite_max
from jaxmc.points.sets import replicate_levels, sobol_or_lattice
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

_SETS = 16


class Trial(NamedTuple):
    """What some Sobol sets of a distribution say.

    Attributes:
        log_mass: For each output, the log of the integral of its size.
        variance: That of the integral of each, as a fraction of the square of this.
        efficiency: The ESS a draw, for the summed sizes.
        cancellation: The most that opposite signs take from an output's integral, as a fraction.
    """

    log_mass: Array
    variance: Array
    efficiency: Array
    cancellation: Array


class Tried(NamedTuple):
    """A trial with its points, and at each the distribution's log density and the log weight."""

    trial: Trial
    pool: Pool
    log_dist: Array
    log_ratios: Array


def trial_size(n: int) -> int:
    """The points in a trial."""
    return POOL * (1 if n < 2**16 else 4 if n < 2**20 else 32)


def try_dist(
    stream: Stream, pilot: Pilot, dist: Distribution, size: int, on_lattice: Array | None = None
) -> Tried:
    """On that many points."""
    each, (low, high) = size // _SETS, take(pilot.spans, None)

    def levels(points: str) -> TailProbability:
        def one_set(index: Array) -> TailProbability:
            own, start = stream.fork(index), jnp.uint32(0)
            return replicate_levels(points, own, start, each, each, dist._dim, low.dtype)

        return jax.vmap(one_set)(jnp.arange(_SETS))

    x = dist._from_levels(sobol_or_lattice(on_lattice, levels)).reshape(size, *pilot.low.shape)
    log_dist, x = jax.vmap(dist._log_density)(x), x.reshape(size, -1)
    sizes, signs = pilot.evaluate(clip_inside(x, low, high))
    sizes = jnp.where(jnp.all((x >= low) & (x <= high), axis=1, keepdims=True), sizes, -jnp.inf)
    logs = sizes - log_dist[:, None]
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    top = finite_max(logs, 0)
    terms = jnp.exp(logs - top)
    mass = jnp.mean(terms, axis=0)
    weights = terms / jnp.where(mass > 0, mass, 1)[None]
    means = jnp.mean((jnp.nan_to_num(signs) * weights).reshape(_SETS, each, -1), axis=1)
    variance, log_ratios = jnp.var(means, axis=0, ddof=1) / _SETS, jnp.log(jnp.sum(weights, axis=1))
    cancellation = jnp.max(jnp.where(mass > 0, 1 - jnp.abs(jnp.mean(means, axis=0)), 0))
    trial = Trial(jnp.log(mass) + top[0], variance, efficiency_of(log_ratios), cancellation)
    return Tried(trial, Pool(x, total_size(sizes)), log_dist, log_ratios)
