"""The ways in which a Gibbs sweep can redraw one named variable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.cells import gauss_rule
from jaxmc.numerics.floats import eps
from jaxmc.numerics.gradients import frozen
from jaxmc.numerics.pytree import along
from jaxmc.numerics.tracing import scalar_spec, trace_scalar
from jaxmc.points.stream import Stream
from jaxmc.samplers.ars import run_ars
from jaxmc.samplers.markov.step import Line, Move, arms_move
from jaxmc.samplers.markov.student import student_move
from jaxmc.samplers.supports import to_bounded, to_free
from jaxmc.samplers.targets import density_fault
from jaxmc.status import Fault, Status

# Knots that can join a hull, and the half-width of the first grid in standard deviations.
_SPARE, _REACH = 5, 4.0
_NODES = 4
# A block leans less: its sum of squares, on which a variance depends, would mix slowly.
_LEAN, _BLOCK_LEAN = 0.75, 0.25


class Conditional(NamedTuple):
    """One variable, flattened, with all others held fixed.

    Attributes:
        log_density: The joint log density as a function of it.
        x: Its current value.
        low: Its lower bounds.
        high: Its upper bounds.
        centre: Where its mass has been, on the unbounded scale.
        spread: How widely.
        skip: Whether the chain has failed already.
    """

    log_density: Callable[[Array], Array]
    x: Array
    low: Array
    high: Array
    centre: Array
    spread: Array
    skip: Array


class Outcome(NamedTuple):
    """The new value, and the share of its entries that moved."""

    x: Array
    accepted: Array
    fault: Fault


# Redraws entry `index` of `x`, given the conditional log density of that entry.
EntryUpdate = Callable[[Stream, Callable[[Array], Array], Conditional, Array], Outcome]


def entry_by_entry(update: EntryUpdate, stream: Stream, given: Conditional) -> Outcome:
    """Redraws the entries in turn, in a loop whose program does not grow with their number."""

    def redraw(index: Array, state: Outcome) -> Outcome:
        def log_density(value: Array) -> Array:
            return given.log_density(jnp.where(jnp.arange(len(state.x)) == index, value, state.x))

        now = given._replace(x=state.x, skip=given.skip | ~state.fault.ok)
        new = update(stream.fork(index) if len(state.x) > 1 else stream, log_density, now, index)
        return Outcome(
            state.x.at[index].set(new.x),
            state.accepted + new.accepted / len(state.x),
            state.fault | new.fault,
        )

    start = Outcome(given.x, jnp.zeros((), given.centre.dtype), Fault.none())
    outcome: Outcome = jax.lax.fori_loop(0, len(given.x), redraw, start)
    return outcome


def by_metropolis(
    method: str,
    stream: Stream,
    log_density: Callable[[Array], Array],
    given: Conditional,
    index: Array,
) -> Outcome:
    """A step of `method` on the log or logit scale, where a pole at a bound is an ordinary tail."""
    x, low, high, centre, spread = (a[index] for a in given[1:6])

    def free(y: Array) -> Array:
        point, log_slope = to_bounded(y, low, high)
        return jnp.where(log_slope == -jnp.inf, -jnp.inf, log_density(point) + log_slope).astype(
            y.dtype
        )

    y, accepted, _, fault = _free_move(
        method, stream, Line.of(free), to_free(x, low, high), centre, spread, given.skip
    )
    fault = Fault.when(True, fault.status, to_bounded(fault.where[0].astype(x.dtype), low, high)[0])
    return Outcome(
        jnp.where(accepted, to_bounded(y, low, high)[0], x), accepted.astype(x.dtype), fault
    )


def by_ars(
    stream: Stream, log_density: Callable[[Array], Array], given: Conditional, index: Array
) -> Outcome:
    """An exact draw from a log-concave conditional."""
    dtype = given.x.dtype
    target = trace_scalar(log_density, scalar_spec(dtype), dtype=dtype)
    run = run_ars(stream, frozen(target), given.low[index], given.high[index], None, 1, "tangent")
    return Outcome(run.values[0], jnp.ones((), dtype), run.fault)


def by_enumeration(
    size: int,
    stream: Stream,
    log_density: Callable[[Array], Array],
    given: Conditional,
    index: Array,
) -> Outcome:
    """An exact draw from all the integers of the support, of which there are at most `size`."""
    options = jnp.ceil(given.low[index]).astype(given.x.dtype) + jnp.arange(
        size, dtype=given.x.dtype
    )
    allowed = options <= given.high[index]
    logs = jnp.where(
        allowed, jax.vmap(log_density)(jnp.where(allowed, options, options[0])), -jnp.inf
    )
    fault = density_fault(logs, options) | Fault.when(jnp.max(logs) == -jnp.inf, Status.NO_MASS)
    # The first of exponential clocks to ring; a tiny weight wins on a finely spaced small time.
    times = -jnp.log1p(-stream.uniform((size,), logs.dtype))
    return Outcome(
        options[jnp.argmax(logs - jnp.max(logs) - jnp.log(times))],
        jnp.ones((), given.centre.dtype),
        fault,
    )


def all_at_once(method: str, stream: Stream, given: Conditional) -> Outcome:
    """A step for a whole block of conditionally independent entries, in linear time.

    The joint density gives only the sum of the entries' log densities, but its gradient
    gives each one's slope. Their values are integrated from those. A last Metropolis test,
    against the joint density itself, takes out the error of that quadrature.
    """
    x, low, high = given.x, given.low, given.high

    def free(y: Array) -> Array:
        point, log_slopes = to_bounded(y, low, high)
        return given.log_density(point) + jnp.sum(
            jnp.where(log_slopes == -jnp.inf, -jnp.abs(y), log_slopes)
        )

    def slopes(y: Array) -> Array:
        flat: Array = jax.vmap(jax.grad(free), 1, 1)(y.reshape(len(y), -1))
        return flat.reshape(y.shape)

    def on_grid(y: Array) -> Array:
        rises = slopes((y[:, 1:] + y[:, :-1]) / 2) * jnp.diff(y)
        # Outwards from the middle, so that an overflow spoils only what lies beyond it.
        half = y.shape[1] // 2
        values = {half: jnp.zeros_like(y[:, 0])}
        for out in range(half):
            values[half + out + 1] = values[half + out] + rises[:, half + out]
            values[half - out - 1] = values[half - out] - rises[:, half - out - 1]
        return jnp.stack([values[index] for index in sorted(values)], axis=1)

    def at(y: Array, centre: Array) -> Array:
        places, weights = gauss_rule(_NODES, y.dtype)
        length = y - centre[:, None]
        nodes = along(centre, y[..., None]) + length[..., None] * places[None, None]
        return length * jnp.sum(slopes(nodes) * weights[None, None], axis=-1)

    old = to_free(x, low, high)
    new, accepted, rise, fault = _free_move(
        method, stream.fork(0), Line(on_grid, at), old, given.centre, given.spread, given.skip
    )
    u = stream.uniform((len(x) + 1,), x.dtype)
    half = u[1:] < 0.5
    values, gradients = jax.vmap(jax.value_and_grad(free))(
        jnp.stack([old, new, jnp.where(half, new, old)])
    )
    rounding = 16 * eps(x) * (jnp.abs(values[0]) + jnp.sum(jnp.abs(rise)))
    kept = jnp.log(u[0]) < values[1] - values[0] - jnp.sum(rise) + rounding

    # If the entries are independent, no entry's slope knows where the others are.
    change = jnp.abs(gradients[2] - jnp.where(half, gradients[1], gradients[0])) * jnp.abs(
        new - old
    )
    tied = change > 0.01 + rounding
    fault |= Fault.first(tied, Status.NOT_INDEPENDENT) | Fault.when(
        jnp.isnan(values[1]), Status.NAN_DENSITY
    )
    moved = accepted & kept
    return Outcome(
        jnp.where(moved, to_bounded(new, low, high)[0], x), jnp.mean(moved, dtype=x.dtype), fault
    )


def _free_move(
    method: str, stream: Stream, line: Line, y: Array, centre: Array, spread: Array, skip: Array
) -> Move:
    if method == "student":
        return student_move(stream, line, y, centre, spread, _BLOCK_LEAN if y.ndim else _LEAN)
    endless = jnp.full_like(y, jnp.inf)
    start = centre - _REACH * spread, centre + _REACH * spread
    return arms_move(stream, line, y, (-endless, endless), start, scouts=0, spare=_SPARE, skip=skip)
