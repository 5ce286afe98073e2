"""A pilot's first look at an integrand of several variables, before it fits anything."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.axes.peaks import POOL, Pool, scattered
from jaxmc.adapt.axes.pilot import Pilot
from jaxmc.adapt.axes.trials import Trial, try_dist
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, take, tree_map
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.points.lattice import GENERATOR
from jaxmc.points.stream import Stream

# Rounds of scattered points on an infinite box: the least, the most, and if all of them are zero.
_LEAST_SCATTERS, _MOST_SCATTERS, _BLIND_SCATTERS = 2, 32, 512
# An integrand oscillates if its signs cancel this much, and its size is even enough for no peak.
_CANCELLATION, _EVEN = 0.1, 0.4
# With normal errors, one of two equal variances seems this much less once in 200 trials.
_CLEAR_GAIN = 4.0


class FirstLook(NamedTuple):
    """What a pilot sees before it fits anything.

    Attributes:
        trial: Of uniform Sobol points.
        pool: The highest of those points and of scattered ones.
        spent: How many evaluations it all took.
        on_lattice: Whether a lattice clearly beat them; None in too many dimensions for one.
    """

    trial: Trial
    pool: Pool
    spent: Array
    on_lattice: Array | None


def may_use_lattice(pilot: Pilot) -> bool:
    """Whether it has a coordinate for each of a mixture's, which takes two more than the box."""
    return pilot.low.size + 2 <= len(GENERATOR)


def _look_uniformly(stream: Stream, pilot: Pilot, size: int) -> FirstLook:
    """A trial of a finite box and, if the integrand oscillates, another on a lattice."""
    either = may_use_lattice(pilot)

    def attempt(last: FirstLook, number: Array) -> FirstLook:
        dist, second = Uniform(pilot.low, pilot.high), number > 0
        found = try_dist(stream, pilot, dist, size, second if either else None)
        trial, pool = select(second, last[:2], (found.trial, _highest(found.pool)))
        better = _CLEAR_GAIN * jnp.max(found.trial.variance) < jnp.max(trial.variance)
        return FirstLook(trial, pool, last.spent + size, better if either else None)

    def going(last: FirstLook) -> Any:
        oscillates = (last.trial.cancellation > _CANCELLATION) & (last.trial.efficiency > _EVEN)
        # Up to an eighth of n, the pilot costs the run one Sobol set however much it takes.
        free = 2 * size + POOL + pilot.reserved <= pilot.n // 8
        return pilot.finite & (last.spent == 0) | either & oscillates & free

    zero, on_lattice = (
        jnp.zeros(pilot.outputs, pilot.low.dtype),
        jnp.bool_(False) if either else None,
    )
    unknown = Trial(zero - jnp.inf, zero + 1, zero[0], zero[0])
    start = FirstLook(unknown, _empty_pool(pilot), jnp.int32(0), on_lattice)
    return iterate(attempt, start, going, cap=2)[0]


def _empty_pool(pilot: Pilot) -> Pool:
    origins = jnp.tile(pilot.spans.origin[None], (POOL // 2, 1))
    return Pool(origins, jnp.full_like(origins[:, 0], -jnp.inf))


def first_look(stream: Stream, pilot: Pilot, size: int) -> FirstLook:
    """At uniform points, and at points scattered over all scales."""
    uniform = _look_uniformly(stream.fork(0), pilot, size)
    high = uniform.pool

    def scatter(state: tuple[Pool, Array], number: Array) -> tuple[Pool, Array]:
        more = _highest(scattered(stream.fork(1), pilot, number, number > 0))
        return select(more.logs > state[0].logs, more, state[0]), number + 1

    def going(state: tuple[Pool, Array]) -> Array:
        blind = jnp.maximum(jnp.max(state[0].logs), jnp.max(high.logs)) == -jnp.inf
        fraction = pilot.n // (16 * POOL)
        usual = jnp.where(pilot.finite, 1, jnp.clip(fraction, _LEAST_SCATTERS, _MOST_SCATTERS))
        most = jnp.where(pilot.finite, 4 * fraction, _BLIND_SCATTERS)
        return (state[1] < usual) | blind & (state[1] < most)

    (wide, _), count = iterate(scatter, (_empty_pool(pilot), jnp.int32(0)), going)
    pool = tree_map(lambda a, b: jnp.concatenate([a, b]), high, wide)
    return uniform._replace(
        pool=pool, spent=(uniform.spent + POOL * count + pilot.reserved).astype(jnp.int32)
    )


def _highest(pool: Pool) -> Pool:
    """Half a pool: the highest of each run of rows."""
    groups = pool.logs.reshape(POOL // 2, -1)
    return take(pool, jnp.arange(len(groups)) * groups.shape[1] + jnp.argmax(groups, axis=1))
