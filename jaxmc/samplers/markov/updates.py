"""The ways in which a Gibbs sweep can redraw a variable, and how its warm-up picks among them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.bounds import to_bounded, to_free
from jaxmc.constraints.poles import Edges, Tails
from jaxmc.core.pytree import take
from jaxmc.numerics.floats import eps
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.ars.sampler import run_ars
from jaxmc.samplers.markov.arms_step import ConditionalDensity, Move, arms_move
from jaxmc.samplers.markov.student_step import student_move
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault
from jaxmc.tracing.functions import scalar_spec, trace_scalar

# Knots that can join a hull, and the half-width of the first grid in standard deviations.
_SPARE, _REACH = 5, 4.0
# How often the Student step is accepted on a conditional that is fairly normal, and nearly so.
_FAIR_FIT, _GOOD_FIT = 0.7, 0.8
# Sweeps between steps of ARMS for a poor, a fair and a good fit, in the warm-up and after it.
_WARMUP_PERIODS, _PERIODS = (2, 8, 16), (1, 8, 64)


class Tuning(NamedTuple):
    """Running averages that soon forget the start. They stand still after the warm-up.

    Attributes:
        centre: Where the mass has been, on the unbounded scale. Searches start there.
        spread: How widely.
        fit: How often the Student step has been accepted.
    """

    centre: Array
    spread: Array
    fit: Array

    @staticmethod
    def blank(like: Array) -> "Tuning":
        """It ignores the chain's start, as a run without warm-up needs."""
        return Tuning(jnp.zeros_like(like), jnp.full_like(like, 2), jnp.zeros_like(like))

    def updated(self, y: Array, accepted: Array, by_arms: Array, number: Array) -> "Tuning":
        """After sweep `number` has left the coordinates at `y`."""
        rate = jnp.minimum(8 / (number + 8), 0.7).astype(y.dtype)
        variance = (1 - rate) * (self.spread**2 + rate * (y - self.centre) ** 2)
        return Tuning(
            self.centre + rate * (y - self.centre),
            jnp.maximum(jnp.sqrt(variance), 16 * eps(y) * jnp.abs(y) + 1e-15),
            jnp.where(by_arms, self.fit, self.fit + rate / 2 * (accepted - self.fit)),
        )


class Conditional(NamedTuple):
    """Some variables, flattened, with all others held fixed.

    Attributes:
        log_density: The joint log density as a function of them.
        along_entry: The same at `(x, index, value)`, where that entry of `x` takes that value.
        x: Their current values.
        low: Their lower bounds.
        high: Their upper bounds.
        tuning: What the warm-up has learnt of them.
        by_arms: Which of them take a step of ARMS, if the method is "auto".
        skip: Whether the chain has failed already.
        bounded: False if no bound can be finite, which saves mapping the values.
        edges: The last points that floats resolve, if the density is carried on beyond them.
    """

    log_density: Callable[[Array], Array]
    along_entry: Callable[[Array, Array, Array], Array]
    x: Array
    low: Array
    high: Array
    tuning: Tuning
    by_arms: Array
    skip: Array
    bounded: bool
    edges: Edges | None = None

    def entry(self, index: Array) -> "Conditional":
        """With the arrays of one entry."""
        names = ("x", "low", "high", "tuning", "by_arms", "edges")
        return self._replace(**{name: take(getattr(self, name), index) for name in names})

    def to_free(self, x: Array) -> Array:
        """Values on the unbounded scale."""
        return to_free(x, self.low, self.high) if self.bounded else x

    def to_bounded(self, y: Array) -> tuple[Array, Array]:
        """The inverse of `to_free`, and the log of its Jacobian."""
        return to_bounded(y, self.low, self.high) if self.bounded else (y, jnp.zeros_like(y))


class Outcome(NamedTuple):
    """The new values, which of them moved, and the entry that failed if one did."""

    x: Array
    accepted: Array
    fault: Fault
    culprit: Any = np.int32(0)


# Redraws entry `index` of `x`, given the conditional log density of that entry.
EntryUpdate = Callable[[Stream, Callable[[Array], Array], Conditional, Array], Outcome]


def entry_by_entry(update: EntryUpdate, stream: Stream, given: Conditional) -> Outcome:
    """Redraws the entries in turn, in a loop whose program does not grow with their number."""

    def redraw(index: Array, state: Outcome) -> Outcome:
        log_density = functools.partial(given.along_entry, state.x, index)
        now = given._replace(x=state.x, skip=given.skip | ~state.fault.ok)
        new = update(stream.fork(index) if len(state.x) > 1 else stream, log_density, now, index)
        return Outcome(
            jnp.where(places == index, new.x, state.x),
            jnp.where(places == index, new.accepted, state.accepted),
            state.fault | new.fault,
            jnp.where(state.fault.ok, index, state.culprit).astype(jnp.int32),
        )

    places = jnp.arange(len(given.x))
    start = Outcome(given.x, jnp.zeros(given.x.shape, bool), Fault.none())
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
    own = given.entry(index)

    def free(y: Array) -> Array:
        point, log_jacobian = own.to_bounded(y)
        value = jnp.where(log_jacobian == -jnp.inf, -jnp.inf, log_density(point) + log_jacobian)
        return value.astype(y.dtype)

    y, accepted, _, fault = free_move(method, stream, ConditionalDensity.of(free), own, own.by_arms)
    fault = Fault.when(True, fault.status, own.to_bounded(fault.where[0].astype(y.dtype))[0])
    return Outcome(jnp.where(accepted, own.to_bounded(y)[0], own.x), accepted, fault)


def by_ars(
    stream: Stream, log_density: Callable[[Array], Array], given: Conditional, index: Array
) -> Outcome:
    """An exact draw from a log-concave conditional."""
    dtype = given.x.dtype
    target = trace_scalar(log_density, scalar_spec(dtype), dtype=dtype)
    run = run_ars(
        stream, stop_gradient(target), given.low[index], given.high[index], None, 1, "tangent"
    )
    return Outcome(run.values[0], jnp.bool_(True), run.fault)


def by_enumeration(
    size: int,
    stream: Stream,
    log_density: Callable[[Array], Array],
    given: Conditional,
    index: Array,
) -> Outcome:
    """An exact draw from all the integers of the support, of which there are at most `size`."""
    x, fault = enumerated(size, stream, log_density, given.entry(index))
    return Outcome(x, jnp.bool_(True), fault)


def enumerated(
    size: int, stream: Stream, log_density: Callable[[Array], Array], given: Conditional
) -> tuple[Array, Fault]:
    """`by_enumeration` for one entry, or for many with an elementwise `log_density`."""
    first = jnp.ceil(given.low).astype(given.x.dtype)
    options = jax.vmap(lambda step: first + step)(jnp.arange(size, dtype=first.dtype))
    allowed = options <= given.high[None]
    logs = jax.vmap(log_density)(jnp.where(allowed, options, first[None]))
    logs = jnp.where(allowed, logs, -jnp.inf)
    top = jnp.max(logs, axis=0, keepdims=True)
    fault = density_fault(logs.ravel(), options.ravel())
    fault |= Fault.when(jnp.any(top == -jnp.inf), Status.NO_MASS)
    # The first of exponential clocks to ring; a tiny weight wins on a finely spaced small time.
    times = -jnp.log1p(-stream.uniform(logs.shape, logs.dtype))
    return first + jnp.argmax(logs - top - jnp.log(times), axis=0).astype(first.dtype), fault


def free_move(
    method: str, stream: Stream, line: ConditionalDensity, given: Conditional, by_arms: Array
) -> Move:
    """A step of `method` on the unbounded scale."""
    y, (centre, spread, _), edges = given.to_free(given.x), given.tuning, given.edges

    def student() -> Move:
        move = student_move(stream, line, y, centre, spread)
        if edges is None:
            return move
        # Only ARMS knows the density beyond an edge, so only it may go there or come back.
        accepted = move.accepted & ~jnp.any(edges.reached(y) | edges.reached(move.x), axis=-1)
        return move._replace(x=jnp.where(accepted, move.x, y), accepted=accepted)

    def arms() -> Move:
        endless = jnp.full_like(y, jnp.inf)
        start = centre - _REACH * spread, centre + _REACH * spread
        # Under a user's vmap both branches run, and this keeps the unwanted one out of its loops.
        idle = given.skip | ~by_arms
        options: Any = {"warmup": 0, "spare": _SPARE, "skip": idle}
        if edges is None:
            return arms_move(stream, line, y, (-endless, endless), start, **options)
        tails, whole = _with_tails(line, edges, centre)
        deep = tails.redrawn(y, stream.fork(Fork.TAILS).uniform(y.shape, y.dtype))
        move = arms_move(stream, whole, deep, (-endless, endless), start, **options)
        return move._replace(x=tails.held(move.x)[0])

    if method != "auto":
        return student() if method == "student" else arms()
    move: Move = jax.lax.cond(by_arms, arms, student)
    return move


def _with_tails(
    line: ConditionalDensity, edges: Edges, centre: Array
) -> tuple[Tails, ConditionalDensity]:
    """The conditional's power laws beyond its edges, and the conditional with them."""
    places = jnp.concatenate(edges, axis=-1)
    logs = line.at(jnp.where(jnp.isfinite(places), places, centre[..., None]), centre)
    tails = Tails(edges, edges.rates(*jnp.split(logs, 2, axis=-1)))

    def at(y: Array, centre: Array) -> Array:
        held, falls = jax.vmap(tails.held, -1, -1)(y)
        return line.at(held, centre) - falls

    return tails, ConditionalDensity(lambda y: at(y, centre), at)


def takes_arms(fits: Array, number: Array, warmup: Array, together: bool) -> Array:
    """Which coordinates take a step of ARMS in this sweep, given each chain's `fit`.

    All do now and then, since only ARMS can leave a mode or see that a density is improper. The
    chains agree, so that only one of the two steps is run. After the warm-up the choice
    depends on nothing but the sweep's number, so every sweep keeps the target's distribution.

    Entries that move `together` go by the worst of their fits. The worst of many is low by chance,
    so it counts as fair where a lone variable's would be poor.
    """
    fit = jnp.mean(fits, axis=0)
    if together:
        fit = jnp.full_like(fit, jnp.min(fit, initial=1))
    grade = jnp.where(fit > _GOOD_FIT, 2, together & (fit > _FAIR_FIT))
    periods = jnp.where(number < warmup, np.array(_WARMUP_PERIODS), np.array(_PERIODS))
    return number % periods[grade] == 0
