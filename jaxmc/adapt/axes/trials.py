"""Small runs that show how well a distribution of points suits an integrand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.axes.peaks import POOL, Pool, scattered
from jaxmc.adapt.axes.pilot import Pilot
from jaxmc.adapt.axes.scales import total_size
from jaxmc.adapt.weighting import efficiency_of
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, take, tree_map
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.logspace import finite_max
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

_SETS = 16
# Rounds of scattered points on an infinite box: the least, the most, and if all of them are zero.
_LEAST_SCATTERS, _MOST_SCATTERS, _BLIND_SCATTERS = 2, 32, 512


class Trial(NamedTuple):
    """What some Sobol sets of a distribution say.

    Attributes:
        log_mass: For each output, the log of the integral of its size.
        variance: That of the integral of each, as a fraction of the square of this.
        efficiency: The ESS a draw, for the summed sizes.
    """

    log_mass: Array
    variance: Array
    efficiency: Array


class Tried(NamedTuple):
    """A trial with its points, and at each the distribution's log density and the log weight."""

    trial: Trial
    pool: Pool
    log_dist: Array
    log_ratios: Array


def trial_size(n: int) -> int:
    """The points in a trial."""
    return POOL * (1 if n < 2**16 else 4 if n < 2**20 else 32)


def try_dist(stream: Stream, pilot: Pilot, dist: Distribution, size: int) -> Tried:
    """On that many points."""
    each, (low, high) = size // _SETS, take(pilot.spans, None)

    def levels(index: Array) -> TailProbability:
        own, start = stream.fork(index), jnp.uint32(0)
        return replicate_levels("sobol", own, start, each, each, dist._dim, low.dtype)

    x = dist._from_levels(jax.vmap(levels)(jnp.arange(_SETS))).reshape(size, *pilot.low.shape)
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
    trial = Trial(jnp.log(mass) + top[0], variance, efficiency_of(log_ratios))
    return Tried(trial, Pool(x, total_size(sizes)), log_dist, log_ratios)


def first_look(stream: Stream, pilot: Pilot, size: int) -> tuple[Trial, Pool, Array]:
    """A trial of uniform points; the highest of those and of scattered ones; and their number."""

    def uniformly(_: tuple[Trial, Pool]) -> tuple[Trial, Pool]:
        found = try_dist(stream.fork(0), pilot, Uniform(pilot.low, pilot.high), size)
        return found.trial, _highest(found.pool)

    zero = jnp.zeros(pilot.outputs, pilot.low.dtype)
    origins = jnp.tile(pilot.spans.origin[None], (POOL // 2, 1))
    empty = Pool(origins, jnp.full_like(origins[:, 0], -jnp.inf))
    plain, high = lazy_cond(
        pilot.finite, uniformly, (Trial(zero - jnp.inf, zero + 1, zero[0]), empty)
    )

    def scatter(state: tuple[Pool, Array], number: Array) -> tuple[Pool, Array]:
        more = _highest(scattered(stream.fork(1), pilot, number, number > 0))
        return select(more.logs > state[0].logs, more, state[0]), number + 1

    def going(state: tuple[Pool, Array]) -> Array:
        blind = jnp.maximum(jnp.max(state[0].logs), jnp.max(high.logs)) == -jnp.inf
        fraction = pilot.n // (16 * POOL)
        usual = jnp.where(pilot.finite, 1, jnp.clip(fraction, _LEAST_SCATTERS, _MOST_SCATTERS))
        most = jnp.where(pilot.finite, 4 * fraction, _BLIND_SCATTERS)
        return (state[1] < usual) | blind & (state[1] < most)

    (wide, _), count = iterate(scatter, (empty, jnp.int32(0)), going)
    pool = tree_map(lambda a, b: jnp.concatenate([a, b]), high, wide)
    return plain, pool, (POOL * count + size * pilot.finite).astype(jnp.int32)


def _highest(pool: Pool) -> Pool:
    """Half a pool: the highest of each run of rows."""
    groups = pool.logs.reshape(POOL // 2, -1)
    return take(pool, jnp.arange(len(groups)) * groups.shape[1] + jnp.argmax(groups, axis=1))
