"""Learns the distribution of the points for an integral of one variable.

A first look covers every scale. Rounds of further nodes go to the mass and to any peak that is
not resolved, and no node is dropped.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.axes.axis import AxisMap
from jaxmc.adapt.axes.pilot import ROUND, Pilot, PilotFit
from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.adapt.axes.scales import PROBES
from jaxmc.adapt.axes.section import Section
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, take, tree_map
from jaxmc.estimation.designs.design import UNSEEN
from jaxmc.numerics.logspace import finite_max
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import stage

# In rounds: the first look, at least so long on an infinite range; and all that follows.
_LOOK, _LEAST_LOOK, _LATER, _LEAST_LATER = 32, 16, 14, 6
_CAPACITIES = 8, 30
# Rounds end once the log of the integral moves by less than this.
_STILL = 0.002
# Uniform points are kept if their terms are smoother than this, or within this factor of a map's.
_SMOOTH, _GAIN = 100.0, 8.0
# A power law strays from a cell's curve by about this times the square of its fall in log.
_STRAY = 0.05


class _State(NamedTuple):
    x: Array
    sizes: Array
    signs: Array
    rounds: Array
    # The next nodes, and the last estimate of the log integral.
    ahead: Array
    log_total: Array
    fitted: PilotFit
    done: Array


def rounds_for(n: int, finite: bool) -> int:
    """A capacity for as many as a pilot makes, from a few sizes so that calls share their code."""
    whole = n // ROUND
    most = min(whole // 2, whole // 8 + _LATER) if finite else _LOOK + _LATER
    return next((capacity for capacity in _CAPACITIES if capacity >= most), _LOOK + _LATER)


@stage("capacity")
def fit_line(pilot: Pilot, wanted: Array, capacity: int) -> PilotFit:
    """With a capacity of so many rounds. If it is not `wanted`, the points stay uniform."""
    span, dtype, whole = take(pilot.spans, 0), pilot.low.dtype, pilot.n // ROUND
    look = jnp.where(span.finite, jnp.maximum(whole // 8, 1), jnp.maximum(whole // 2, _LEAST_LOOK))
    look = jnp.minimum(look, _LOOK)
    most = jnp.where(span.finite, whole // 2, jnp.maximum(3 * whole // 4, look + _LEAST_LATER))
    most = jnp.minimum(most, look + _LATER)

    def evaluated(state: _State, _: Array) -> _State:
        index = state.rounds * ROUND + jnp.arange(ROUND, dtype=jnp.int32)
        first = span.log_grid(jnp.maximum(index - PROBES, 0), look * ROUND - PROBES)
        first = jnp.where(index < PROBES, jnp.resize(span.probes(), (ROUND,)), first)
        x = jnp.where(state.rounds < look, first, state.ahead)
        new = zip(state[:3], (x, *pilot.evaluate(x)), strict=True)
        x, sizes, signs = (jax.lax.dynamic_update_slice_in_dim(a, b, index[0], 0) for a, b in new)
        return state._replace(x=x, sizes=sizes, signs=signs, rounds=state.rounds + 1)

    def step(state: _State, number: Array) -> _State:
        state = iterate(evaluated, state, lambda state: state.rounds < look + number)[0]
        # Spare places repeat the last probe, and so make cells of no width.
        index, spent = jnp.arange(len(state.x)), state.rounds * ROUND
        x, sizes, signs = take(state[:3], jnp.where(index < spent, index, PROBES // 2))
        section = Section.of(span, x, sizes)
        fitted, helps = _judged(pilot, section, *take((sizes, signs), section.order), spent)
        sharp, still = jnp.any(section.sharp), jnp.abs(section.log_total - state.log_total) < _STILL
        blind = section.log_total == -jnp.inf
        done = ~sharp & ~blind & (still | ~helps) | (state.rounds >= most)
        ahead = section.next_nodes(span, ROUND, number, blind)
        return state._replace(ahead=ahead, log_total=section.log_total, fitted=fitted, done=done)

    x, zero = jnp.zeros(capacity * ROUND + 1, dtype), jnp.zeros((), dtype)
    rows, box = jnp.zeros((len(x), pilot.outputs), dtype), (pilot.low, pilot.high)
    axes, weights = take(AxisMap(x, x, x, x > 0), (None, None)), jnp.array([0, 1], dtype)
    uniform = AxisMixture(box, weights, axes, jnp.zeros((1, 2), dtype), None, Fault.none())
    blank = PilotFit.at_no_cost(uniform, pilot.outputs)
    start = _State(x, rows, rows, jnp.int32(0), x[:ROUND], zero + jnp.inf, blank, ~wanted)
    return iterate(step, start, lambda state: ~state.done)[0].fitted


def _judged(
    pilot: Pilot, section: Section, sizes: Array, signs: Array, spent: Array
) -> tuple[PilotFit, Array]:
    """The better of the section's map and the uniform one, and whether the section's helps."""
    span, nodes = take(pilot.spans, 0), section.nodes
    log_densities, finest = section.defended(span), 8 / pilot.n.astype(nodes.dtype)
    axis = AxisMap.of(nodes, log_densities, section.live, section.ends.reach)

    def roughness(levels: Array, log_density: Array) -> tuple[Array, Array]:
        """Of the terms, and their jumps. A Sobol set of m points errs by its root over m^1.5."""
        logs = jnp.where(sizes < jnp.inf, sizes - log_density[:, None], -jnp.inf)
        terms, widths = signs * jnp.exp(logs - finite_max(logs, 0)), jnp.diff(levels)[:, None]
        mean = jnp.nansum(jnp.abs(terms[1:]) * widths, axis=0, keepdims=True)
        steps = jnp.where(section.live[:, None], jnp.abs(jnp.diff(terms, axis=0)) / mean, 0)
        steps = jnp.minimum(jnp.nan_to_num(steps), 1e15)
        rough = jnp.sum(steps**2 / jnp.maximum(widths, finest), axis=0)
        # What lies nearer an end than any point will come is no jump to them.
        within = (levels[:-1] > finest / 8) & (levels[1:] < 1 - finest / 8)
        jumps = jnp.minimum(jnp.max(steps * within[:, None], axis=0), 2)
        # Next to a pole a cell spans decades, and its curve strays from f between the nodes.
        # Too few points fall there for the sets to show that variance.
        stray = jnp.minimum(_STRAY * jnp.diff(log_density)[:, None] ** 2, 1) * terms[1:] / mean
        seldom = widths * jnp.minimum(finest / widths, 1) ** 2
        hidden = jnp.nansum(jnp.where(section.live[:, None], seldom * stray**2, 0), axis=0)
        return jnp.max(rough), jnp.maximum(jumps, jnp.sqrt(hidden * pilot.n) / UNSEEN)

    levels = jnp.stack([(nodes - span.low) / (span.high - span.low), axis.below])
    (plain, mapped), jumps = jax.vmap(roughness)(
        levels, jnp.stack([0 * log_densities, log_densities])
    )
    needed = ~span.finite | pilot.forced
    helps = needed | (plain > jnp.maximum(_SMOOTH, _GAIN * mapped))
    # A NaN beyond the reach of uniform points is left to their own checks. No check of theirs can
    # see that an integral diverges.
    kept = needed | helps & section.fault.ok | (section.fault.status == Status.NOT_INTEGRABLE)
    axes, reach = take(tree_map(jnp.nan_to_num, axis), (None, None)), section.ends.reach[None]
    weights = jnp.stack([kept, ~kept]).astype(nodes.dtype)
    fault, unsure = select(kept, (section.fault, section.unsure), (Fault.none(), 0 * finest))
    proposal = AxisMixture((pilot.low, pilot.high), weights, axes, reach, None, fault)
    return PilotFit(proposal, spent, unsure, jnp.where(kept, jumps[1], jumps[0])), helps
