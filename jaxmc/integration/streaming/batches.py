"""Averages over any number of draws, batch by batch, on one device or many."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.sharding import Mesh, PartitionSpec

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.backend.devices import Device
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import tree_size
from jaxmc.distributions.families.multivariate import for_points
from jaxmc.estimation.delta import error_parts
from jaxmc.estimation.derivatives import (
    refuse_hidden_jump,
)
from jaxmc.estimation.designs.design import UNSEEN, satterthwaite
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.weighted_mean import evaluate, event_columns
from jaxmc.estimation.weights.diagnostics import judge_tails
from jaxmc.integration.streaming.derivatives import moving_batch, moving_value
from jaxmc.integration.streaming.integral import Draws, Integral, device_index, draw_batch
from jaxmc.integration.streaming.moments import (
    Linear,
    Moments,
    StreamedMean,
    mean_of_batch,
    mean_of_moments,
)
from jaxmc.integration.streaming.plan import Plan, handovers
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import finite_max
from jaxmc.numerics.pareto import Count
from jaxmc.points.stream import Stream
from jaxmc.status import NO_DOUBTS, Doubt, Fault, doubt_if
from jaxmc.status.detection import nonfinite_fault
from jaxmc.tracing.driver import compiled, is_eager, sized_for_device, stage
from jaxmc.tracing.on_demand import on_demand
from jaxmc.tracing.progress import Progress

# The tail of the terms is judged on about this many of the first ones.
_TAIL_DRAWS, _TAIL_NUMBERS = 2**14, 2**20
# A batch of so few draws costs less to compute twice than a barrier costs to compile.
_SMALL_BATCH = 2**10

T = TypeVar("T")


class _State(NamedTuple):
    moments: Moments
    first_terms: Array
    fault: Fault
    doubts: Array
    met: Array


@compiled("points", "n", "batch_size", "mesh", "progress")
def streamed_estimate(
    key: Array,
    integral: Integral,
    tolerances: tuple[Array, Array] | None,
    points: str,
    n: int,
    batch_size: int | None,
    mesh: Mesh | None,
    progress: bool,
    spent: Array | None = None,
) -> Estimate:
    """The compiled core of `expectation` and `integrate`. A pilot may have `spent` part of `n`."""
    numbers = tree_size(integral.source._spec) + integral.outputs
    devices = 1 if mesh is None else math.prod(mesh.axis_sizes)
    stops = tolerances is not None
    refuse_hidden_jump(integral.f)
    integral = dataclasses.replace(integral, source=for_points(integral.source, points))

    def plans_for(device: Device) -> tuple[Plan, ...]:
        plan = Plan.of(points, n, batch_size, numbers, devices, stops, device)
        grows = stops and batch_size is None and not device.is_cpu
        return plan.growing(devices * device.batch_numbers // numbers) if grows else (plan,)

    inputs = Stream.from_key(key), integral, tolerances, n, mesh, progress, spent
    return sized_for_device(plans_for, functools.partial(_by_plans, *inputs))


def _by_plans(
    stream: Stream,
    integral: Integral,
    tolerances: tuple[Array, Array] | None,
    n: int,
    mesh: Mesh | None,
    progress: bool,
    spent: Array | None,
    plans: tuple[Plan, ...],
) -> Estimate:
    plan, most = plans[-1], plans[-1].batches
    bar = Progress.wanted(progress, "batches", sum(handovers(plans, most)) - len(plans) + 1)
    capacity = min(_TAIL_DRAWS, _TAIL_NUMBERS // (integral.outputs + integral.control_count) + 32)
    judged = Count.of(int(min(plan.terms, capacity)))
    is_one_batch = most == 1 and not (plan.stops or mesh or bar or is_eager())
    if spent is not None:  # Shorter sets can fit more points in.
        units = -(-n // (plan.unit * plan.per_term))
        if is_one_batch:
            plans = (dataclasses.replace(plan, per_batch=max(plan.per_batch, units)),)
        plans, most = (
            tuple(x.after(spent, n) for x in plans),
            max(most, -(-units // plan.per_batch)),
        )
        judged = Count.of(jnp.minimum(plans[0].terms, capacity).astype(jnp.int32))
    capacity = min(capacity, plan.most_replicates * plan.most_terms)
    if is_one_batch:
        reading, fault = _in_one_batch(stream, integral, plans[0], judged, capacity)
    else:
        run = functools.partial(_run, capacity=capacity, mesh=mesh, bar=bar)
        inputs = stream, *stop_gradient((integral, tolerances)), plans, judged
        reading, ends, fault = _on_every_device(run, mesh)(*inputs)
        moving = _on_every_device(functools.partial(moving_value, most=most, mesh=mesh), mesh)
        params = stream, integral, reading.without_errors(), ends, plans
        reading = reading._replace(value=with_derivatives(reading.value, moving, params))
    return reading.estimate(integral.restore, _is_probability(integral), fault, stream.key0)


def _in_one_batch(
    stream: Stream, integral: Integral, plan: Plan, judged: Count, capacity: int
) -> tuple[StreamedMean, Fault]:
    """A short run under a transformation needs no loop, and draws once for value and gradient."""
    batch = _stored(plan, lambda: draw_batch(stream, integral, plan, None, jnp.int32(0)))
    still, still_batch = stop_gradient((integral, batch))
    rows, logs, fault = _terms(still, plan, still_batch)
    fault = integral.fault | integral.source._element_fault() | fault
    # Read twice, so that a check which needs only the bulk MCSE traces no fit of a tail.
    like, inputs = _like_reading(integral), (still, plan, still_batch, rows, logs)
    bulk = on_demand(like, _read_one_batch, *inputs)
    reading = on_demand(like, _read_one_batch, *inputs, judged, capacity=capacity)
    if integral.controls is None:
        count = plan.per_term * jnp.sum(batch.used, dtype=rows.dtype)
        value = mean_of_batch(rows, logs, batch.used, integral.log)
        bulk = bulk._replace(value=value, num_draws=count)
    params = stream, integral, bulk.without_errors(), plan, batch
    return reading._replace(
        value=with_derivatives(bulk.value, moving_batch, params),
        bulk_mcse=bulk.mcse,
        num_draws=bulk.num_draws,
        doubts=reading.doubts | still.doubts(still_batch.values),
    ), fault


def _read_one_batch(
    integral: Integral,
    plan: Plan,
    batch: Draws,
    rows: Array,
    logs: Array,
    judged: Count | None = None,
    capacity: int = 0,
) -> StreamedMean:
    moments, first = _tally(integral, plan, jnp.int32(0), batch, rows, logs)
    reading = _read(integral, plan, moments)
    if judged is None:
        return reading
    return _with_tail(judged, reading, moments, first[None], capacity=capacity, log=integral.log)


def _like_reading(integral: Integral) -> StreamedMean:
    """Has the shapes and dtypes of a reading."""

    def like(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, integral.dtype)

    row, count = like(integral.outputs), integral.control_count
    coefficients, saved = (like(count, integral.outputs), row) if count else (None, None)
    linear = None
    if integral.transform is not None:
        own = like(size := tree_size(integral.transform.output_spec))
        linear = Linear(own, like(size, integral.outputs), own, own, own)
    return StreamedMean(row, row, row, row, row, like(), NO_DOUBTS, coefficients, saved, linear)


def _is_probability(integral: Integral) -> tuple[bool, ...]:
    direct = integral.target is None and integral.controls is None and not integral.log
    return tuple(direct and leaf.dtype == bool for leaf in jax.tree.leaves(integral.f.output_spec))


def _on_every_device(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    if mesh is None:
        return function
    return jax.shard_map(
        function, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
    )


def _stored(plan: Plan, compute: Callable[[], T]) -> T:
    """Or a CPU would compute it again for each statistic. An eager call stores it anyway."""
    is_small = plan.per_batch * plan.unit <= _SMALL_BATCH
    return compute() if is_small or is_eager() else fusion_barrier(compute)


def _terms(integral: Integral, plan: Plan, batch: Draws) -> tuple[Array, Array, Fault]:
    """A batch's terms, as rows * exp(logs) of shape (units, terms, columns); and its failure."""
    values, f = batch.values, integral.f
    log_ratios, fault = integral.log_ratios(values)
    needed = jnp.tile(batch.used, (1, plan.per_term)).ravel() & (log_ratios > -jnp.inf)
    rows = _stored(plan, lambda: evaluate(f, f.sparing(needed, values), integral.dtype))
    logs = log_ratios[:, None]
    if integral.log:
        checked = jnp.where(rows == -jnp.inf, 0, rows)
        rows, logs = jnp.ones_like(rows), jnp.where(needed[:, None], rows + logs, -jnp.inf)
    else:
        if integral.controls is not None:
            rows = jnp.hstack([rows, jax.vmap(integral.controls)(values).astype(rows.dtype)])
        checked = rows
    fault |= nonfinite_fault(jnp.where(needed[:, None], checked, 0), values)

    rows, logs = (x.reshape(len(batch.units), plan.per_term, plan.unit, -1) for x in (rows, logs))
    if plan.per_term == 1:
        return rows[:, 0], logs[:, 0], fault
    top = jnp.max(logs, axis=1, keepdims=True)
    return jnp.mean(jnp.where(logs > -jnp.inf, rows * jnp.exp(logs - top), 0), 1), top[:, 0], fault


def _tally(
    integral: Integral, plan: Plan, number: Array, batch: Draws, rows: Array, logs: Array
) -> tuple[Moments, Array]:
    """The moments of a batch's terms, and the first of those."""
    slots = plan.slots(number, batch.units), plan.blocks * plan.most_replicates
    crossed = integral.control_count if integral.transform is None else rows.shape[-1]
    moments = Moments.of(rows, logs, batch.used, *slots, crossed)
    logs = jnp.where(batch.used[..., None] & (logs > -jnp.inf), logs, -jnp.inf)
    terms = jnp.stack([rows, jnp.broadcast_to(logs, rows.shape)])
    return moments, terms.reshape(2, -1, rows.shape[-1])[:, :_TAIL_DRAWS]


def _read(integral: Integral, plan: Plan, moments: Moments) -> StreamedMean:
    """The estimate from these moments, with what a jump can hide from low-discrepancy points."""
    events, weighted = event_columns(integral.f), integral.target is not None
    found = mean_of_moments(moments, plan, events, integral.log, weighted, integral.transform)
    if integral.log_jumps is None:
        return found
    jumps = jnp.exp(integral.log_jumps - (found.value if integral.log else 0))
    hidden = jnp.nan_to_num(UNSEEN * jumps / found.num_draws).astype(found.mcse.dtype)
    mcse, linear = jnp.maximum(found.mcse, hidden), found.linear
    if linear is not None:
        bound = jnp.sum(error_parts(linear.jacobian, hidden), axis=1)
        linear = linear._replace(mcse=jnp.maximum(linear.mcse, bound))
    return found._replace(mcse=mcse, bulk_mcse=mcse, linear=linear)


def _moments(
    stream: Stream, integral: Integral, mesh: Mesh | None, plan: Plan, number: Array
) -> tuple[Moments, Array, Fault, Array]:
    """The moments of a batch over all devices, some of its terms, its failure and its doubts."""
    batch = _stored(plan, lambda: draw_batch(stream, integral, plan, mesh, number))
    rows, logs, fault = _terms(integral, plan, batch)
    moments, terms = _tally(integral, plan, number, batch, rows, logs)
    doubts = integral.doubts(batch.values)
    if mesh is None:
        return moments, terms, fault, doubts
    parts, terms, faults, doubts = jax.lax.all_gather(
        (moments, terms, fault, doubts), mesh.axis_names
    )
    moments = jax.lax.scan(lambda a, b: (a.merged(b), None), Moments.empty(moments), parts)[0]
    terms = jnp.concatenate(list(terms), axis=1)[:, :_TAIL_DRAWS]
    return moments, terms, faults.any(), jnp.bitwise_or.reduce(doubts)


@stage("capacity", "mesh", "bar")
def _run(
    stream: Stream,
    integral: Integral,
    tolerances: tuple[Array, Array] | None,
    plans: tuple[Plan, ...],
    judged: Count,
    *,
    capacity: int,
    mesh: Mesh | None,
    bar: Progress | None,
) -> tuple[StreamedMean, list[Array], Fault]:
    """The reading, the batch before which each plan stopped, and the failure."""
    measure = jax.jit(functools.partial(_moments, stream, integral, mesh))
    like, terms, *_ = jax.eval_shape(measure, plans[0], jnp.int32(0))
    length, columns = terms.shape[1:]
    kept = math.ceil(capacity / length)
    read = functools.partial(_read, integral, plans[0])
    with_tail = functools.partial(_with_tail, judged, capacity=capacity, log=integral.log)

    def add_batch(plan: Plan, earlier: Any, state: _State, iteration: Array) -> _State:
        number = iteration if plan is plans[0] else iteration + 1
        moments, terms, fault, doubts = measure(plan, number)
        before, batches = state.moments, number + 1
        if plan.stops and plan.blocks > 1:
            growth = plan.block_rows(batches) // plan.block_rows(number)
            before = before.coarsened(plan.blocks, growth)
        moments, first, met = before.merged(moments), state.first_terms, state.met
        if plan is plans[0]:
            first = first.at[number].set(terms, mode="drop")
        if tolerances is not None:
            balanced = plan.may_stop(batches) | (batches == plan.batches)
            reading = read(moments)
            met = reading.meets(*tolerances) & balanced
            met = lazy_cond(
                met, lambda _: with_tail(reading, moments, first).meets(*tolerances), met
            )
        if bar is not None:  # Under vmap a batch element that has finished still runs this.
            running = ~state.met & state.fault.ok & (number < plan.batches)
            last = met | ~fault.ok | (batches == plan.batches)
            bar.tick(earlier + iteration + 1, last, running & (device_index(mesh) == 0))
        return _State(moments, first, fault, state.doubts | doubts, met)

    nothing = jnp.stack([jnp.zeros((length, columns)), jnp.full((length, columns), -jnp.inf)])
    first = jnp.broadcast_to(nothing.astype(terms.dtype), (kept, *terms.shape))
    fault = integral.fault | integral.source._element_fault()
    end = _State(Moments.empty(like), first, fault, jnp.int32(0), jnp.array(False))
    ends, earlier = list[Array](), jnp.int32(0)
    for plan, limit in zip(plans, handovers(plans, plans[-1].batches), strict=True):
        start = int(plan is not plans[0])
        cap = jnp.minimum(limit, plan.batches) - start
        end, iterations = iterate(
            functools.partial(add_batch, plan, earlier), end, lambda s: ~s.met, cap=cap
        )
        ends, earlier = [*ends, start + iterations], earlier + iterations

    reading = read(end.moments)
    inputs = judged, reading, end.moments, end.first_terms
    widened = on_demand(reading, _with_tail, *inputs, capacity=capacity, log=integral.log)
    missed = doubt_if(~end.met & (tolerances is not None), Doubt.TOLERANCE_MISSED)
    doubts = widened.doubts | end.doubts | missed
    return (
        reading._replace(mcse=widened.mcse, doubts=doubts, linear=widened.linear),
        ends,
        end.fault,
    )


def _with_tail(
    judged: Count,
    reading: StreamedMean,
    moments: Moments,
    first: Array,
    *,
    capacity: int,
    log: bool,
) -> StreamedMean:
    """With the error and the doubts that the tail of the `first` terms shows."""
    outputs = len(reading.value)
    rows, logs = jnp.moveaxis(first, 1, 0).reshape(2, -1, first.shape[-1])[:, :capacity]
    top = finite_max(logs, 0)[0]
    terms = jnp.where(logs > -jnp.inf, rows * jnp.exp(logs - top[None]), 0)
    farthest = jnp.nanmax(jnp.abs(moments.extremes - moments.mean[None]), axis=0)
    largest = jnp.nan_to_num(jnp.exp(jnp.log(farthest) + moments.log_unit() - top), posinf=0)
    if reading.coefficients is not None:
        terms, largest = terms[:, :outputs] - terms[:, outputs:] @ reading.coefficients, 0 * largest
    seen, more = (logs > -jnp.inf)[:, :outputs], jnp.maximum(moments.size / judged.n, 1)
    # What turns a term into its part of the estimate.
    log_unit = top[:outputs] - jnp.log(moments.size) - (reading.value if log else 0)

    def widened(
        mcse: Array, terms: Array, seen: Array, largest: Any, log_unit: Array
    ) -> tuple[Array, Array]:
        count = jnp.maximum(jnp.sum(seen, axis=0, keepdims=True), 1)
        deviations = jnp.where(seen, terms - jnp.sum(terms, axis=0, keepdims=True) / count, 0)
        tails = judge_tails(deviations, judged, None, more, largest)
        unseen = jnp.where(tails.unseen > 0, jnp.exp(jnp.log(tails.unseen) + log_unit), 0)
        return tails._replace(unseen=unseen).widen(mcse, len(moments.sums) > 1), tails.doubts

    mcse, doubts = widened(reading.mcse, terms, seen, largest[:outputs] * (more > 1), log_unit)
    if (linear := reading.linear) is not None:
        common = jnp.max(log_unit)
        mixed = matmul(terms * jnp.exp(log_unit - common)[None], linear.jacobian.T)
        own, heavy = widened(linear.mcse, mixed, jnp.any(seen, 1, keepdims=True), 0, common)
        linear, doubts = linear._replace(mcse=own), doubts | heavy
        if len(moments.sums) == 1:  # A few terms may dominate a difference, and none of its parts.
            squares = (mixed - jnp.sum(mixed, axis=0, keepdims=True) / judged.n) ** 2
            df = more * satterthwaite(
                jnp.where(jnp.any(seen, 1, keepdims=True), squares, 0), judged.n
            )
            linear = linear._replace(df=jnp.minimum(linear.df, df))
    return reading._replace(mcse=mcse, doubts=reading.doubts | doubts, linear=linear)
