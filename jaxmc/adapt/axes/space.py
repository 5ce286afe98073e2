"""Learns the distribution of the points for an integral of several variables.

Each peak that a first look shows gets a component. Trials of the mixture then refit the
components, and may show further peaks. The last trial decides between it and uniform points.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.axes.components import PLACES, PeakFits
from jaxmc.adapt.axes.first_look import first_look, may_use_lattice
from jaxmc.adapt.axes.peaks import (
    POOL,
    Pool,
    beyond_a_valley,
    round_cost,
    scattered,
    sections_at_peak,
)
from jaxmc.adapt.axes.pilot import Pilot, PilotFit
from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.adapt.axes.trials import Trial, try_dist
from jaxmc.adapt.weighting import tempered
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import blank, select
from jaxmc.numerics.logspace import log_sum, normalize
from jaxmc.points.stream import Stream
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import stage

_TRIALS, _MISSES, _MOST_SEEKS = 10, 2, 64
# With this ESS a draw, uniform points or a mixture are left as they are.
_GOOD = 0.8
# A pilot may take an eighth of n; below these a quarter, and seeks more peaks; or even half.
_FAIR, _POOR = 0.4, 0.05
# Uniform points gain more from a long run, so a mixture must beat their variance by this factor.
_GAIN = 7.0
# A draw with this fraction of the weight lies on a peak that has no component.
_DOMINANT = 0.05
# An infinite box gets at least so many rounds of sections.
_LEAST_ROUNDS = 5


class _State(NamedTuple):
    mixture: PeakFits
    dist: AxisMixture
    pool: Pool
    # Where the search for the next peak starts, unless its log size is -inf.
    start: Pool
    trial: Trial
    trials: Array
    misses: Array
    spent: Array
    done: Array


@stage("size")
def fit_space(stream: Stream, pilot: Pilot, wanted: Array, size: int) -> PilotFit:
    """With trials of that size. If it is not `wanted`, the points stay uniform."""
    dist = blank(jax.eval_shape(PeakFits.none(pilot).dist, pilot))
    uniform = dist._replaced(low=pilot.low, high=pilot.high, weights=dist.weights.at[-1].set(1))
    on_lattice = jnp.bool_(False) if may_use_lattice(pilot) else None
    unfitted = PilotFit.at_no_cost(uniform)._replace(on_lattice=on_lattice)
    return lazy_cond(wanted, lambda x: _fit_space(stream, pilot, x, size), unfitted)


def _fit_space(stream: Stream, pilot: Pilot, uniform: PilotFit, size: int) -> PilotFit:
    plain, pool, spent, on_lattice = first_look(stream, pilot, size)
    best, needed = pool.best(), ~pilot.finite | pilot.forced
    # Scattered points can show a narrow peak that leaves no trace among the uniform ones.
    log_volume = jnp.sum(jnp.log(pilot.spans.high - pilot.spans.low))
    towering = best.logs + log_volume > log_sum(plain.log_mass) + math.log(size)
    efficiency = jnp.where(needed | towering, 0, plain.efficiency)
    least = spent + size + round_cost(pilot) * jnp.where(pilot.finite, 1, _LEAST_ROUNDS)
    parts = jnp.select([efficiency < _POOR, efficiency < _FAIR], [2, 4], 8)
    allowed = jnp.maximum(pilot.n // parts, least * needed).astype(jnp.int32)

    def fitted(uniform: PilotFit) -> PilotFit:
        none, mixture = jnp.int32(0), PeakFits.none(pilot)
        first = _State(mixture, uniform.proposal, pool, best, plain, none, none, spent, none > 0)
        end = _fit(stream, pilot, first, allowed, size, efficiency < _FAIR)
        diverges = end.mixture.fault.status == Status.NOT_INTEGRABLE
        kept = needed | diverges | _beats(end.trial, plain) & end.mixture.fault.ok
        # The mixture was tried on Sobol points alone.
        sobol = jax.tree.map(jnp.zeros_like, on_lattice)
        result = uniform._replace(proposal=end.dist, unsure=end.mixture.unsure, on_lattice=sobol)
        return select(kept, result, uniform)._replace(spent=end.spent)

    seen = best.logs > -jnp.inf
    dist = uniform.proposal._replaced(_own_fault=Fault.when(~seen & ~pilot.finite, Status.NO_MASS))
    going = seen & (allowed >= least) & (efficiency < _GOOD)
    return lazy_cond(
        going, fitted, uniform._replace(proposal=dist, spent=spent, on_lattice=on_lattice)
    )


def _beats(trial: Trial, plain: Trial) -> Array:
    gain = 1 + (_GAIN - 1) * jnp.minimum(plain.efficiency / _POOR, 1)
    # Uniform points that miss much of the mass can agree very well.
    missed = -jnp.expm1(plain.log_mass - trial.log_mass)
    differs = jnp.any(missed > 5 * jnp.sqrt(trial.variance + plain.variance) + 1e-4)
    return differs | (gain * jnp.max(trial.variance) < jnp.max(plain.variance))


def _fit(
    stream: Stream, pilot: Pilot, first: _State, allowed: Array, size: int, peaked: Array
) -> _State:
    def has_budget(state: _State) -> Array:
        spare = allowed - size - state.spent >= 2 * round_cost(pilot) + POOL
        return spare & (state.mixture.used < PLACES) & (state.misses < _MISSES)

    def grow(state: _State) -> _State:
        peak = sections_at_peak(pilot, state.start.x, allowed - size - state.spent)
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
        return lazy_cond(peaked & has_budget(state) & ~state.done, seek, state)

    def seek(state: _State) -> _State:
        """For another peak: among the first look's points, and then among fresh ones."""
        rows = state.mixture.rows

        def block(state: _State, number: Array) -> _State:
            fresh = stream.fork(2), pilot, state.spent, True
            pool = lazy_cond(number > 0, lambda _: scattered(*fresh), state.pool)
            start = beyond_a_valley(pilot, pool, rows.centre, rows.scales).best()
            return state._replace(start=start, spent=state.spent + POOL * (1 + (number > 0)))

        # As many blocks as cost no Sobol set, or a few if there is room.
        free, spare = ((x - size - state.spent) // (2 * POOL) for x in (pilot.n // 8, allowed))
        most = jnp.clip(jnp.maximum(free, jnp.minimum(spare - 1, 3)), 1, _MOST_SEEKS)
        return iterate(block, state, lambda state: state.start.logs == -jnp.inf, cap=most)[0]

    def test(state: _State) -> _State:
        own, dist, old = stream.fork(3 + state.trials), state.dist, state.trial.efficiency
        trial, pool, log_dist, log_ratios = try_dist(own, pilot, dist, size)
        good, poor = trial.efficiency > _GOOD, (state.trials == 0) & (trial.efficiency < _FAIR)
        stalled = (state.trials > 0) & (trial.efficiency < 1.1 * old)

        def refitted(mixture: PeakFits) -> PeakFits:
            weights = tempered(log_ratios, size / 16)
            return mixture.refitted(pilot, dist, pool.x, log_dist, weights, poor)

        state = state._replace(trial=trial, trials=state.trials + 1, spent=state.spent + size)
        dominant = jnp.max(normalize(log_ratios)[0]) > math.log(_DOMINANT)
        exhausted = (state.trials >= _TRIALS) | (state.spent + size > allowed)
        return state._replace(
            mixture=lazy_cond(~good, refitted, state.mixture),
            start=Pool(
                pool.x, jnp.where(dominant & has_budget(state), log_ratios, -jnp.inf)
            ).best(),
            done=exhausted | ~dominant & (good | stalled),
        )

    def step(state: _State, _: Array) -> _State:
        state = jax.lax.cond(state.start.logs > -jnp.inf, grow, test, state)
        return state._replace(dist=state.mixture.dist(pilot))

    return iterate(step, first, lambda state: ~state.done, cap=_TRIALS + PLACES + _MISSES)[0]
