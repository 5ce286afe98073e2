"""Adaptive rejection sampling (Gilks and Wild 1992; Gilks 1992).

`_round` is the paper's loop, for a batch of proposals: propose from the envelope, accept what lies
under the squeeze, evaluate the density at the rest, test those, and add them to the hull.

One shortcut makes it fast. Nearly all of the envelope is sure to lie under the squeeze, so most
slots of the sample are filled from that part with no test, and geometric skips pick the few whose
proposal fell in the gap above it. The draws have exactly the distribution of testing each proposal
in turn.

Small samples take simpler schedules, which compile sooner: `_under_fixed_hull` up to 256 draws, and
`three_tangents.py` up to 8.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import cond_on_gathered
from jaxmc.backend.cpu_fusion import (
    count_at_most,
    count_by_pairs,
    fusion_barrier,
    lookup,
    small_sum,
)
from jaxmc.backend.devices import Device
from jaxmc.backend.prefix_sums import first_true, pack, running_sum
from jaxmc.core.arguments import as_count, as_floats, as_key, as_support, one_of, require
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import blank
from jaxmc.estimation.constructors import unweighted_sample
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import ScoreSource
from jaxmc.numerics.density.mass_search import GRID
from jaxmc.numerics.floats import clip_inside, eps
from jaxmc.points.skips import next_slots
from jaxmc.points.stream import Fork, Stream, fraction
from jaxmc.samplers.ars.first_hull import (
    FirstHull,
    bounds_fault,
    find_hull,
    refined,
    values_and_derivatives,
)
from jaxmc.samplers.ars.hull import Hull, Piece
from jaxmc.samplers.ars.normalizer import HullDistribution
from jaxmc.samplers.ars.three_tangents import draw_few
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import compiled, padded_size, size_bucket, sized_for_device, stage
from jaxmc.tracing.elementary import log1p
from jaxmc.tracing.functions import Traced, scalar_spec, trace_scalar

# Up to this many draws, three tangents cost less than a hull that is refined.
_FEW = 8
# Up to this many, the first hull serves: a tighter one would save a handful of evaluations.
_SOME = 256
_MOST_KNOTS = 512
# A hull that needs this many tries a draw does not fit its density.
_TRIES = 200
_TICK_BITS = 30


class Run(NamedTuple):
    """The outcome of either schedule."""

    values: Array
    hull: Hull
    rejections: Array
    evaluations: Array
    fault: Fault


class _Sizes(NamedTuple):
    """The knots of the hull, the proposals of a round, and how many of those it may evaluate."""

    knots: int
    proposals: int
    evaluations: int

    @staticmethod
    def of(n: int) -> "_Sizes":
        # About 3 n^(1/3) points miss the squeeze of tangents, and half as many again of secants.
        knots = min(GRID + round(5 * size_bucket(n) ** (1 / 3)), _MOST_KNOTS)
        evaluations = (
            8 if knots < 128 else 16 if knots < 256 else 64 if knots < _MOST_KNOTS else 256
        )
        return _Sizes(knots, min(max(size_bucket(n) // 1024, 4 * evaluations), 4096), evaluations)


class _State(NamedTuple):
    """A run so far. Its slots up to `last` are filled, but for those just `rejected`."""

    run: Run
    last: Array
    rejected: Array


class _Proposals(NamedTuple):
    """Points, each with its slot, a uniform height under the envelope, and both bounds there."""

    slots: Array
    x: Array
    height: Array
    envelope: Array
    squeeze: Array


def ars(
    key: Array,
    log_density: Callable[[Array], Any],
    n: int,
    *,
    support: tuple[Any, Any] = (-np.inf, np.inf),
    knots: Any = None,
    method: str = "tangent",
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Exact, independent draws from a log-concave density of one variable.

    Lines through evaluated points bound the log density from above, and chords from below.
    The density is evaluated only for proposals that fall between the two, and each of those
    tightens both. So n draws take about 3 n^(1/3) evaluations, after some 120 that find the mass.
    Up to 256 draws come from the first hull, which is not worth tightening for so few.

    The draws are differentiable, to any order, in whatever the density closes over and in
    `support`. They move as inversion would move them, so gradients agree with finite
    differences in expectation, not at a fixed key.

    Args:
        key: A PRNG key.
        log_density: Takes one scalar. It must be concave, and need not be normalised.
        n: The number of draws.
        support: The bounds `(low, high)`, either of which may be infinite.
        knots: Points that span where the search for the mass starts; rarely needed.
        method: "tangent" takes slopes from `jax.grad`; "secant" needs no derivative, and is
            taken whenever the density has none, as for a `black_box`.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample whose `log_normalizer` is computed by quadrature when it is asked for.
        `info` has `acceptance_rate`, `num_evaluations`, the final `hull`, and
        `log_normalizer_bounds`, the hard bounds `(lower, upper)` on log Z that it gives.

    Raises:
        SamplingError: The density is not log-concave, not integrable, NaN, nowhere positive,
            or beyond the precision of floats, as far as the evaluated points show.

    Examples:
        >>> import jax, jaxmc as mc
        >>> draws = mc.ars(jax.random.key(0), lambda x: -x**4 / 4, 1_000_000)
        >>> draws.expectation(lambda x: x**2)
        0.67... ± 0.0007

    References:
        Gilks and Wild (1992). Adaptive rejection sampling for Gibbs sampling.
        Gilks (1992). Derivative-free adaptive rejection sampling for Gibbs sampling.
    """
    one_of(method, ("tangent", "secant"), "method")
    low, high = as_support(support)
    if knots is not None:
        knots = jnp.ravel(as_floats(knots=knots)[0]).astype(low.dtype)
        within = jnp.isfinite(knots) & (knots >= low) & (knots <= high)
        require(jnp.all(within) & (knots.size > 0), "knots must be finite points of the support.")
    target = trace_scalar(
        log_density, scalar_spec(low.dtype), dtype=low.dtype, batch_size=batch_size
    )
    return _ars(as_key(key), target, low, high, knots, as_count(n), method)._reported(throw)


@compiled("n", "method")
def _ars(
    key: Array, target: Traced, low: Array, high: Array, knots: Array | None, n: int, method: str
) -> Sample:
    stream = Stream.from_key(key)
    run = run_ars(stream, *stop_gradient((target, low, high, knots)), n, method)
    dist = HullDistribution(target, low, high, run.hull)
    rate, bounds = run.fault.nan_if_failed(
        (n / (n + run.rejections.astype(low.dtype)), _log_bounds(run.hull))
    )
    info = Info(
        acceptance_rate=rate,
        num_evaluations=run.evaluations,
        hull=run.hull,
        log_normalizer_bounds=bounds,
    )
    return unweighted_sample(
        dist.moving(run.values),
        run.fault,
        info=info,
        _score_source=ScoreSource.of(dist, stream),
        _evidence=dist,
    )


def run_ars(
    stream: Stream,
    target: Traced,
    low: Array,
    high: Array,
    knots: Array | None,
    n: int,
    method: str,
) -> Run:
    """Picks the schedule for `n` draws and runs it. Not differentiable."""
    method = method if target.has_gradient else "secant"
    if n > _FEW or method == "secant" or knots is not None:
        depth = 6 if n <= _FEW else math.log(size_bucket(n)) + 2
        first = find_hull(target, low, high, knots, depth, method)
        capacity = n if n <= _FEW else padded_size(n)
        if n <= _SOME:
            run = _under_fixed_hull(stream, target, first, n, capacity)
        else:
            run = _adapting(stream, target, first, n, capacity, _Sizes.of(n), method)
        return run._replace(values=run.values[:n])
    attempt = draw_few(stream, target, low, high, n)
    inputs = stream, target, low, high, attempt.suspect
    return cond_on_gathered(attempt.odd, _start_again, inputs, Run(*attempt[:4], Fault.none()))


@stage("capacity")
def _under_fixed_hull(
    stream: Stream, target: Traced, first: FirstHull, n: Any, capacity: int
) -> Run:
    """`n` exact draws, at the start of an array of that length. NaN marks a slot that waits."""
    hull, slots = first.hull, np.arange(capacity, dtype=np.int32)
    pieces, batch = hull._pieces(), min(capacity, _FEW)
    ends, chords = running_sum(pieces.mass), hull._chords()

    def step(run: Run, number: Array) -> Run:
        # A slot's bits depend on its number alone, so padding changes no draw.
        counters = jnp.asarray(3 * slots[None] + np.arange(3)[:, None])
        u = fraction(*stream.stored_bits(counters, number + 1), ends.dtype)
        piece, chord = lookup((pieces, chords), count_by_pairs(ends[:-1], u[0] * ends[-1]))
        x = clip_inside(piece.quantile(u[1]), hull.low, hull.high)
        envelope, squeeze = piece.log_density(x), chord.log_density(x)
        proposals = _Proposals(jnp.asarray(slots), x, envelope + jnp.log(u[2]), envelope, squeeze)
        waiting = jnp.isnan(run.values)
        missed = waiting & (proposals.height > squeeze)
        # The round ends with the last miss that can be evaluated in it. Later slots wait whatever
        # their proposals were: to keep those under the squeeze would bias them.
        order, used = first_true(missed, batch)
        misses = lookup(proposals, order)
        values = jax.vmap(target)(target.sparing(used, misses.x))
        run, rejected = _tested(run, target, first.tolerance, misses, values, used, n)
        refused = jnp.any(rejected[None] & (order[None] == slots[:, None]), axis=1)
        kept = waiting & ~refused & (~used[-1] | (slots <= order[-1]))
        return run._replace(values=jnp.where(kept, x, run.values))

    blank_slots = jnp.where(slots < n, jnp.nan, 0).astype(ends.dtype)
    start = Run(blank_slots, hull, jnp.int32(0), first.evaluations, first.fault)
    return iterate(step, start, lambda run: small_sum(jnp.isnan(run.values)) > 0)[0]


@stage("capacity", "sizes", "method")
def _adapting(
    stream: Stream,
    target: Traced,
    first: FirstHull,
    n: Any,
    capacity: int,
    sizes: _Sizes,
    method: str,
) -> Run:
    """The same, under a hull that each evaluation tightens."""
    hull, zero, n = first.hull._padded(sizes.knots), jnp.int32(0), jnp.asarray(n, jnp.int32)
    run = Run(jnp.zeros(capacity, hull.knots.dtype), hull, zero, first.evaluations, first.fault)
    return iterate(
        functools.partial(_round, stream, target, first.tolerance, n, sizes, method),
        _State(run, zero - 1, jnp.full(sizes.evaluations, n)),
        lambda state: state.run.fault.ok & ((state.last < n - 1) | jnp.any(state.rejected < n)),
    )[0].run


def _round(
    stream: Stream,
    target: Traced,
    tolerance: Array,
    n: Array,
    sizes: _Sizes,
    method: str,
    state: _State,
    number: Array,
) -> _State:
    run, hull = state.run, state.run.hull
    pieces = hull._pieces()
    sure = _sure_fractions(hull, pieces)
    u = stream.uniform((4, sizes.evaluations + sizes.proposals), sure.dtype, number + 1)
    proposals = _propose(u, state, pieces, sure, n)

    # The squeeze test. The round ends with the last miss that can be evaluated in it.
    missed = (proposals.slots < n) & (proposals.height > proposals.squeeze)
    order, used = first_true(missed, sizes.evaluations)
    misses = lookup(proposals, order)
    reached = ~used[-1] | (jnp.arange(len(missed)) <= order[-1])
    last = jnp.clip(
        jnp.max(jnp.where(reached, proposals.slots, -1)[sizes.evaluations :]), state.last, n - 1
    )

    # The accept test.
    values, slopes = values_and_derivatives(target, target.sparing(used, misses.x), method)
    run, rejected = _tested(run, target, tolerance, misses, values, used, last + 1)
    draws = _fill_sure(stream, run.values, pieces, sure, state.last, last)
    # A rejected proposal is written too, and replaced in a later round.
    draws = draws.at[jnp.where(reached, proposals.slots, len(draws))].set(proposals.x, mode="drop")

    # The evaluated points join the hull. Where the bounds are within rounding of each other, a knot
    # would add only noise.
    useful = used & (misses.envelope - misses.squeeze > tolerance)
    hull, fault = refined(hull, misses.x, values, slopes, useful, tolerance, method)
    run = run._replace(values=draws, hull=hull, fault=run.fault | fault)
    return _State(run, last, jnp.where(rejected, misses.slots, n))


def _tested(
    run: Run,
    target: Traced,
    tolerance: Array,
    misses: _Proposals,
    values: Array,
    used: Array,
    slots: Any,
) -> tuple[Run, Array]:
    """Which evaluated proposals lie above the density, and the run with them counted and checked.

    The run has begun on that many `slots`.
    """
    rejected = used & ~(misses.height <= values - run.hull._peak)
    rejections = run.rejections + jnp.sum(rejected, dtype=jnp.int32)
    stuck, rate = rejections > _TRIES * (slots + 1.0), slots / (slots + 0.0 + rejections)
    bounds = misses.squeeze, misses.envelope
    fault = bounds_fault(run.hull, tolerance, misses.x, values, bounds, used)
    fault |= Fault.when(stuck, Status.LOOP_CAP, amount=rate)
    calls = jnp.sum(used, dtype=jnp.int32) if target.is_black_box else len(used)
    return Run(run.values, run.hull, rejections, run.evaluations + calls, fault), rejected


def _sure_fractions(hull: Hull, pieces: Piece) -> Array:
    """The fraction of each piece of the envelope that is accepted with no test."""
    sure = hull._sure_fractions()
    # Pieces lighter than a cell of the guide table go to the gap, so a lookup takes one step.
    heavy = sure * pieces.mass > 1.01 * 2.0 ** -_guide_bits(pieces) * jnp.sum(pieces.mass)
    return jnp.where(heavy, sure, 0)


def _propose(u: Array, state: _State, pieces: Piece, sure: Array, n: Array) -> _Proposals:
    """One for each rejected slot, and then for the next slots whose proposal is in the gap."""
    hull, again = state.run.hull, len(state.rejected)
    ends = running_sum(jnp.concatenate([pieces.mass * (1 - sure), pieces.mass * sure]))
    gap, total = ends[len(sure) - 1], ends[-1]
    slots = next_slots(state.last, u[0, again:], jnp.minimum(gap / total, 1), n)
    # A rejected slot starts afresh, so its proposal may fall in the sure part too.
    is_new = jnp.arange(u.shape[1]) >= again
    place = count_at_most(ends[:-1], u[1] * jnp.where(is_new, gap, total))
    place = jnp.where(is_new, jnp.minimum(place, len(sure) - 1), place)
    index = place % len(sure)
    piece, chord, floor = lookup((pieces, hull._chords(), sure), index)
    x = clip_inside(piece.quantile(u[2]), hull.low, hull.high)
    envelope, squeeze = piece.log_density(x), chord.log_density(x)
    height = jnp.where(place == index, envelope + jnp.log(floor + u[3] * (1 - floor)), -jnp.inf)
    return _Proposals(jnp.append(state.rejected, slots), x, height, envelope, squeeze)


def _guide_bits(pieces: Piece) -> int:
    return math.ceil(math.log2(32 * len(pieces.top)))


def _fill_sure(
    stream: Stream, draws: Array, pieces: Piece, sure: Array, after: Array, last: Array
) -> Array:
    """Fills the slots from `after` to `last` from the sure part, through a guide table."""
    # Masses are counted in whole ticks, whose running sum is exact in any precision.
    mass, shift = sure * pieces.mass, _TICK_BITS - _guide_bits(pieces)
    ticks = jnp.round(mass / jnp.sum(mass) * 2**_TICK_BITS).astype(jnp.int32)
    ticks = ticks.at[jnp.argmax(ticks)].add(2**_TICK_BITS - jnp.sum(ticks, dtype=jnp.int32))
    columns = (
        ticks,
        jnp.expm1(-pieces.decay) / ticks,
        pieces.direction * pieces.length,
        pieces.start,
    )
    ticks, *lines = pack(blank(columns), jnp.int32(0), columns, ticks > 0)[0]
    ends = running_sum(ticks)
    cells = jnp.zeros(2 ** _guide_bits(pieces), jnp.int32)
    guide = running_sum(cells.at[(ends + (2**shift - 1)) >> shift].add(1, mode="drop"))
    tables = fusion_barrier(lambda: (jnp.clip(guide, 0, len(ticks) - 2), ends, *lines))

    def size_on(device: Device) -> int:
        return len(draws) if len(draws) <= 256 else min(len(draws) // 8, device.numbers(2**16))

    def fill(size: int, number: Array, draws: Array) -> Array:
        start = jnp.minimum(after + 1 + number * size, len(draws) - size)
        slots = start + jnp.arange(size, dtype=jnp.int32)
        old = jax.lax.dynamic_slice_in_dim(draws, start, size)
        new = jnp.where(slots > after, _invert(stream, slots, shift, *tables), old)
        return jax.lax.dynamic_update_slice_in_dim(draws, new, start, 0)

    def fill_all(size: int) -> Array:
        blocks = (last - after + size - 1) // size
        filled: Array = jax.lax.fori_loop(
            jnp.int32(0), blocks, functools.partial(fill, size), draws
        )
        return filled

    return sized_for_device(size_on, fill_all)


def _invert(stream: Stream, slots: Array, shift: int, *tables: Array) -> Array:
    guide, ends, slopes, lengths, starts = tables
    high, low = stream.stored_bits(slots)
    tick = (high >> (32 - _TICK_BITS)).astype(jnp.int32)
    cell = lookup(guide, tick >> shift)
    index = cell + (tick >= lookup(ends, cell))
    part = (low.astype(starts.dtype) + 0.5) * 2.0**-32
    # Rounding must not take the fraction of a steep piece up to 1.
    drop = ((lookup(ends, index) - tick).astype(starts.dtype) - part) * lookup(slopes, index)
    fall = fusion_barrier(lambda: log1p(jnp.maximum(drop, eps(drop) / 2 - 1)))
    return fusion_barrier(lambda: lookup(starts, index) - fall * lookup(lengths, index))


@stage()
def _log_bounds(hull: Hull) -> tuple[Array, Array]:
    return hull._log_bounds()


def _start_again(inputs: tuple[Stream, Traced, Array, Array, Array], first: Run) -> Run:
    """The general schedule, after the quick one met something odd, perhaps at `suspect`."""
    stream, target, low, high, suspect = inputs
    n = len(first.values)
    general = find_hull(target, low, high, None, 6, "tangent")
    hull = general.hull
    x = jnp.where(jnp.isnan(suspect), hull.knots[1], suspect)[None]
    fault = bounds_fault(hull, general.tolerance, x, jax.vmap(target)(x), hull._bounds_at(x), True)
    general = general._replace(fault=general.fault | fault)
    run = _under_fixed_hull(stream.fork(Fork.ARS_RESTART), target, general, n, n)
    return run._replace(hull=_three_knots(hull), evaluations=first.evaluations + run.evaluations)


def _three_knots(hull: Hull) -> Hull:
    """The tangents at the ends and the peak, so that all hulls of a batch have one shape."""
    last = len(hull.knots) - 1
    kept = jnp.stack([0, jnp.clip(jnp.argmax(hull.values), 1, last - 1), last])
    slopes = hull.left_slopes[kept]
    return dataclasses.replace(
        hull,
        knots=hull.knots[kept],
        values=hull.values[kept],
        left_slopes=slopes,
        right_slopes=slopes,
    )
