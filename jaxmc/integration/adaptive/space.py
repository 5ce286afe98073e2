"""Learns the law of the points for an integral of several variables, and tries it.

A first look is at even points and at points of every scale. Each peak that it shows gets a
component. Trials of the mixture then widen the components, and may show further peaks.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.lane_loops import lazy_cond
from jaxmc.core.driver import stage
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import blank, select, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.integration.adaptive.components import PLACES, Components
from jaxmc.integration.adaptive.peaks import (
    POOL,
    Pool,
    beyond_a_valley,
    climbed,
    round_cost,
    scattered,
)
from jaxmc.integration.adaptive.pilot import Learnt, Pilot
from jaxmc.integration.adaptive.proposal import LearntProposal
from jaxmc.integration.adaptive.scales import total_size
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.logspace import finite_max, log_sum, normalize
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.samplers.importance.fitting import efficiency_of, tempered
from jaxmc.status import Fault, Status

_SETS, _TRIALS, _MISSES, _MOST_SEEKS = 16, 10, 2, 64
# Above this ESS a draw, even points are kept without more ado; and a mixture is left as it is.
_MILD, _GOOD = 0.8, 0.8
# Below this, even points are so poor that a map may take half of n. Else it takes an eighth.
_POOR = 0.05
# A map must lower the variance by so much; by less, the poorer even points are.
_GAIN = 6.0
# A draw with this share of the weight lies on a peak that has no component.
_DOMINANT = 0.05
# On an infinite box: the least and the most rounds of scattered points, and those of sections.
_SCATTERS, _MOST_SCATTERS, _LEAST_ROUNDS = 2, 512, 5


class _Trial(NamedTuple):
    """What some Sobol sets of a law say.

    Attributes:
        log_mass: For each output, the log of the integral of its size.
        variance: That of the integral of each, as a share of the square of this.
        efficiency: The ESS a draw, for the summed sizes.
    """

    log_mass: Array
    variance: Array
    efficiency: Array


class _State(NamedTuple):
    mixture: Components
    law: LearntProposal
    pool: Pool
    # Where the next climb starts, if its log size is not -inf.
    start: Pool
    trial: _Trial
    trials: Array
    misses: Array
    spent: Array
    done: Array


def trial_size(n: int) -> int:
    """The points in a trial."""
    return POOL * (1 if n < 2**16 else 4 if n < 2**20 else 32)


@stage("size")
def learn_space(stream: Stream, pilot: Pilot, wanted: Array, size: int) -> Learnt:
    """If it is not `wanted`, the points stay even."""
    zero, law = (
        jnp.zeros((), pilot.low.dtype),
        blank(jax.eval_shape(Components.none(pilot).law, pilot)),
    )
    even = law._replaced(low=pilot.low, high=pilot.high, shares=law.shares.at[-1].set(1))
    start = Learnt(even, jnp.int32(0), zero, zero)
    return lazy_cond(wanted, lambda start: _learnt(stream, pilot, start, size), start)


def _learnt(stream: Stream, pilot: Pilot, start: Learnt, size: int) -> Learnt:
    plain, pool, spent = _first_look(stream, pilot, size)
    best, needed = take(pool, jnp.argmax(pool.logs)), ~pilot.finite | pilot.forced
    # Scattered points can show a narrow peak that leaves no trace among the even ones.
    log_volume = jnp.sum(jnp.log(pilot.spans.high - pilot.spans.low))
    towering = best.logs + log_volume > log_sum(plain.log_mass) + math.log(size)
    poor = towering | (plain.efficiency < _POOR)
    allowed = jnp.where(poor | needed, pilot.n // 2, pilot.n // 8)
    least = spent + size + round_cost(pilot) * jnp.where(pilot.finite, 1, _LEAST_ROUNDS)
    allowed = jnp.where(needed, jnp.maximum(allowed, least), allowed)
    seen = best.logs > -jnp.inf
    going = seen & (allowed >= least) & (needed | poor | (plain.efficiency < _MILD))

    def fitted(learnt: Learnt) -> Learnt:
        none = jnp.int32(0)
        first = _State(
            Components.none(pilot), learnt.proposal, pool, best, plain, none, none, spent, none > 0
        )
        end = _fit(
            stream, pilot, first, allowed, size, poor | needed | (plain.efficiency < 4 * _POOR)
        )
        gain = 1 + _GAIN * jnp.minimum(plain.efficiency / _POOR, 1)
        better = gain * jnp.max(end.trial.variance) < jnp.max(plain.variance)
        # Even points that miss much of the mass can agree very well.
        error = jnp.sqrt(end.trial.variance + plain.variance)
        missed = jnp.any(-jnp.expm1(plain.log_mass - end.trial.log_mass) > 5 * error + 1e-4)
        kept = needed | (better | missed) & end.mixture.fault.ok
        law = select(kept, end.law, learnt.proposal)
        return Learnt(law, end.spent, jnp.where(kept, end.mixture.unsure, 0), learnt.jump)

    nothing = Fault.when(~seen & ~pilot.finite, Status.NO_MASS)
    return lazy_cond(
        going,
        fitted,
        start._replace(proposal=start.proposal._replaced(_own_fault=nothing), spent=spent),
    )


def _first_look(stream: Stream, pilot: Pilot, size: int) -> tuple[_Trial, Pool, Array]:
    """A trial of even points; the highest of all points; and the evaluations."""

    def evenly(_: tuple[_Trial, Pool]) -> tuple[_Trial, Pool]:
        trial, x, logs, *_ = _tried(stream.fork(0), pilot, Uniform(pilot.low, pilot.high), size)
        return trial, _highest(Pool(x, logs), POOL // 2)

    zero = jnp.zeros((), pilot.low.dtype)
    empty = Pool(
        jnp.tile(pilot.spans.origin[None], (POOL // 2, 1)), jnp.full(POOL // 2, zero - jnp.inf)
    )
    untried = _Trial(*(jnp.full(pilot.outputs, zero + x) for x in (-jnp.inf, 1)), zero)
    plain, high = lazy_cond(pilot.finite, evenly, (untried, empty))

    def scatter(state: tuple[Pool, Array], number: Array) -> tuple[Pool, Array]:
        more = _highest(scattered(stream.fork(1), pilot, number, 0), POOL // 2)
        return select(more.logs > state[0].logs, more, state[0]), number + 1

    def going(state: tuple[Pool, Array]) -> Array:
        blind = jnp.maximum(jnp.max(state[0].logs), jnp.max(high.logs)) == -jnp.inf
        most = jnp.where(pilot.finite, pilot.n // (8 * POOL), _MOST_SCATTERS)
        least = jnp.where(pilot.finite, 1, jnp.clip(pilot.n // (16 * POOL), _SCATTERS, 32))
        return (state[1] < least) | blind & (state[1] < most)

    (wide, _), turns = iterate(scatter, (empty, jnp.int32(0)), going)
    pool: Pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), high, wide)
    return plain, pool, (POOL * turns + size * pilot.finite).astype(jnp.int32)


def _highest(pool: Pool, count: int) -> Pool:
    """The highest of each of that many runs of rows."""
    groups = pool.logs.reshape(count, -1)
    return take(pool, jnp.arange(count) * groups.shape[1] + jnp.argmax(groups, axis=1))


def _fit(
    stream: Stream, pilot: Pilot, first: _State, allowed: Array, size: int, peaked: Array
) -> _State:
    def has_room(state: _State) -> Array:
        spare = allowed - size - state.spent >= 2 * round_cost(pilot) + POOL
        return spare & (state.mixture.count < PLACES) & (state.misses < _MISSES)

    def grow(state: _State) -> _State:
        peak = climbed(pilot, state.start.x, allowed - size - state.spent)
        mixture, new = state.mixture.grown(pilot, peak)
        tried = jnp.all(state.pool.x == state.start.x[None], axis=1)
        state = state._replace(
            mixture=mixture,
            pool=state.pool._replace(logs=jnp.where(tried, -jnp.inf, state.pool.logs)),
            start=state.start._replace(logs=state.start.logs - jnp.inf),
            misses=state.misses + ~new,
            spent=state.spent + peak.spent,
            done=~mixture.fault.ok,
        )
        return lazy_cond(peaked & has_room(state) & ~state.done, seek, state)

    def seek(state: _State) -> _State:
        """Among the first look's points, and then among fresh ones."""
        rows = state.mixture.rows

        def block(state: _State, number: Array) -> _State:
            fresh = stream.fork(2), pilot, state.spent, 0.75
            pool = lazy_cond(number > 0, lambda _: scattered(*fresh), state.pool)
            logs = beyond_a_valley(pilot, pool, rows.centre, rows.scales)
            start = take(Pool(pool.x, logs), jnp.argmax(logs))
            return state._replace(start=start, spent=state.spent + POOL * (1 + (number > 0)))

        # As many as cost no Sobol set, or a few if there is room.
        free, spare = ((x - size - state.spent) // (2 * POOL) for x in (pilot.n // 8, allowed))
        most = jnp.clip(jnp.maximum(free, jnp.minimum(spare - 1, 3)), 1, _MOST_SEEKS)
        return iterate(block, state, lambda state: state.start.logs == -jnp.inf, cap=most)[0]

    def test(state: _State) -> _State:
        law = state.law
        trial, x, logs, log_law, log_ratios = _tried(
            stream.fork(3 + state.trials), pilot, law, size
        )
        good = trial.efficiency > _GOOD
        weights, poor = (
            tempered(log_ratios, size / 16),
            (state.trials == 0) & (trial.efficiency < 0.5),
        )
        mixture = lazy_cond(
            ~good, lambda old: old.refitted(pilot, law, x, log_law, weights, poor), state.mixture
        )
        stalled = (state.trials > 0) & (trial.efficiency < 1.1 * state.trial.efficiency)
        state = state._replace(
            mixture=mixture, trial=trial, trials=state.trials + 1, spent=state.spent + size
        )
        dominant = jnp.max(normalize(log_ratios)[0]) > math.log(_DOMINANT)
        more = dominant & has_room(state)
        start = take(Pool(x, jnp.where(more, logs, -jnp.inf)), jnp.argmax(log_ratios))
        spent = (state.trials >= _TRIALS) | (state.spent + size > allowed)
        return state._replace(start=start, done=spent | ~dominant & (good | stalled))

    def turn(state: _State, _: Array) -> _State:
        state = jax.lax.cond(state.start.logs > -jnp.inf, grow, test, state)
        return state._replace(law=state.mixture.law(pilot))

    return iterate(turn, first, lambda state: ~state.done, cap=_TRIALS + PLACES + _MISSES)[0]


def _tried(
    stream: Stream, pilot: Pilot, law: Distribution, size: int
) -> tuple[_Trial, Array, Array, Array, Array]:
    """Also its points, their log sizes, the law's log density and the log ratios."""
    each, dtype = size // _SETS, pilot.low.dtype

    def levels(index: Array) -> Array:
        return replicate_levels(
            "sobol", stream.fork(index), jnp.uint32(0), each, each, law._dim, dtype
        )

    x = law._from_levels(jax.vmap(levels)(jnp.arange(_SETS))).reshape(size, *pilot.low.shape)
    log_law, x = jax.vmap(law._log_density)(x), x.reshape(size, -1)
    low, high = (end[None] for end in pilot.spans)
    sizes, signs = pilot.evaluate(clip_inside(x, low, high))
    sizes = jnp.where(jnp.all((x >= low) & (x <= high), axis=1, keepdims=True), sizes, -jnp.inf)
    logs = sizes - log_law[:, None]
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    top = finite_max(logs, 0)
    terms = jnp.exp(logs - top)
    mass = jnp.mean(terms, axis=0)
    shares = terms / jnp.where(mass > 0, mass, 1)[None]
    means = jnp.mean((jnp.nan_to_num(signs) * shares).reshape(_SETS, each, -1), axis=1)
    log_ratios = jnp.log(jnp.sum(shares, axis=1))
    variance = jnp.var(means, axis=0, ddof=1) / _SETS
    trial = _Trial(jnp.log(mass) + top[0], variance, efficiency_of(log_ratios))
    return trial, x, total_size(sizes), log_law, log_ratios
