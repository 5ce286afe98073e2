"""Averages over any number of draws, batch by batch, on one device or many."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.sharding import Mesh, PartitionSpec

from jaxmc.backend.batched_loops import lazy_cond, most_in_batch
from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.backend.devices import Device
from jaxmc.core.arguments import float_dtype
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import PyTree, as_row, from_row, pytree, static, tree_size
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.multivariate import for_points
from jaxmc.estimation.controls import Controlled, Controls
from jaxmc.estimation.delta import error_parts
from jaxmc.estimation.derivatives import (
    is_discontinuous,
    needs_score,
    refuse_hidden_jump,
    with_mean_gradient,
)
from jaxmc.estimation.designs.design import UNSEEN, satterthwaite
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, Scored, ScoreSource
from jaxmc.estimation.weighted_mean import evaluate, event_columns
from jaxmc.estimation.weights.diagnostics import judge_tails
from jaxmc.integration.streaming.moments import (
    Linear,
    Moments,
    StreamedMean,
    mean_of_batch,
    mean_of_moments,
)
from jaxmc.integration.streaming.plan import Batch, Plan
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import finite_max, normalize
from jaxmc.numerics.pareto import Count
from jaxmc.points.stream import Stream
from jaxmc.status import NO_DOUBTS, Doubt, Fault, doubt_if
from jaxmc.status.detection import density_fault, draws_fault, nonfinite_fault
from jaxmc.tracing.driver import compiled, is_eager, sized_for_device, stage
from jaxmc.tracing.functions import Traced, trace
from jaxmc.tracing.on_demand import on_demand
from jaxmc.tracing.progress import Progress

# The tail of the terms is judged on about this many of the first ones.
_TAIL_DRAWS, _TAIL_NUMBERS = 2**14, 2**20
_LONGEST_LOOP = 1024
# A batch of so few draws costs less to compute twice than a barrier costs to compile.
_SMALL_BATCH = 2**10

T = TypeVar("T")


@pytree
class Integral:
    """The integral of `f` times exp(target), or E[f] under `source` if there is no target."""

    f: Traced
    source: Distribution
    target: Traced | None
    controls: Controls | None
    fault: Fault
    log: bool = static(default=False)
    gradient: str = static(default="auto")
    # The distribution whose density `target` is, if it is one.
    dist: Distribution | None = None
    # For each output, the log of the largest jump in its terms, if that has been measured.
    log_jumps: Array | None = None
    # A function of the vector of the outputs' estimates, whose error is wanted too.
    transform: Traced | None = None
    # If a pilot has compared the two, whether a lattice takes the place of Sobol points.
    on_lattice: Array | None = None

    @property
    def dtype(self) -> Any:
        """The working precision."""
        return float_dtype(self.f.output_spec, self.source._spec)

    @property
    def outputs(self) -> int:
        """How many numbers `f` returns."""
        return tree_size(self.f.output_spec)

    @property
    def control_count(self) -> int:
        """How many controls there are."""
        return 0 if self.controls is None else len(self.controls.means)

    def doubts(self, values: PyTree) -> Array:
        """Those of the distributions, at these draws."""
        doubts = self.source._doubts_at(values)
        return doubts if self.dist is None else doubts | self.dist._doubts_at(values)

    def reweighted(self, log_mass: Array) -> Reweighted:
        """What weighted draws stand for, given the log of their mean weight."""
        assert self.target is not None
        return Reweighted(self.target, self.source, log_mass, bounded=self.dist)

    def restore(self, row: Array) -> PyTree:
        """A vector with one entry for each output, shaped like the output."""
        return from_row(row, self.f.output_spec)

    def log_ratios(self, values: PyTree) -> tuple[Array, Fault]:
        """The draws' log importance ratios."""
        if self.target is None:
            return jnp.zeros(len(jax.tree.leaves(values)[0]), self.dtype), draws_fault(values)
        above = jax.vmap(self.target)(values)
        ratios = jnp.where(
            above == -jnp.inf, -jnp.inf, above - jax.vmap(self.source._log_density)(values)
        )
        return ratios.astype(self.dtype), draws_fault(values) | density_fault(ratios, values)


class _Batch(NamedTuple):
    """A device's draws of a batch, their units, and which terms of each unit count."""

    values: PyTree
    units: Array
    used: Array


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
    bar = Progress.wanted(progress, "batches", sum(_ends(plans, most)) - len(plans) + 1)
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
        moving = _on_every_device(functools.partial(_moving_value, most=most, mesh=mesh), mesh)
        params = stream, integral, reading.without_errors(), ends, plans
        reading = reading._replace(value=with_derivatives(reading.value, moving, params))
    return reading.estimate(integral.restore, _is_probability(integral), fault, stream.key0)


def _in_one_batch(
    stream: Stream, integral: Integral, plan: Plan, judged: Count, capacity: int
) -> tuple[StreamedMean, Fault]:
    """A short run under a transformation needs no loop, and draws once for value and gradient."""
    batch = _stored(plan, lambda: _batch(stream, integral, plan, None, jnp.int32(0)))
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
        value=with_derivatives(bulk.value, _moving_batch, params),
        bulk_mcse=bulk.mcse,
        num_draws=bulk.num_draws,
        doubts=reading.doubts | still.doubts(still_batch.values),
    ), fault


def _read_one_batch(
    integral: Integral,
    plan: Plan,
    batch: _Batch,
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


def _ends(plans: tuple[Plan, ...], last: Any) -> list[Any]:
    """The number of the batch before which each plan hands over."""
    return [*(b.per_batch // a.per_batch for a, b in itertools.pairwise(plans)), last]


def _is_probability(integral: Integral) -> tuple[bool, ...]:
    direct = integral.target is None and integral.controls is None and not integral.log
    return tuple(direct and leaf.dtype == bool for leaf in jax.tree.leaves(integral.f.output_spec))


def _on_every_device(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    if mesh is None:
        return function
    return jax.shard_map(
        function, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False
    )


def _device(mesh: Mesh | None) -> Array:
    return jnp.int32(0) if mesh is None else jax.lax.axis_index(mesh.axis_names)


def _batch(
    stream: Stream, integral: Integral, plan: Plan, mesh: Mesh | None, number: Array
) -> _Batch:
    units, used = plan.units_of(number, _device(mesh))
    return _Batch(plan.draws(stream, integral.source, units, integral.on_lattice), units, used)


def _stored(plan: Plan, compute: Callable[[], T]) -> T:
    """Or a CPU would compute it again for each statistic. An eager call stores it anyway."""
    is_small = plan.per_batch * plan.unit <= _SMALL_BATCH
    return compute() if is_small or is_eager() else fusion_barrier(compute)


def _terms(integral: Integral, plan: Plan, batch: _Batch) -> tuple[Array, Array, Fault]:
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
    integral: Integral, plan: Plan, number: Array, batch: _Batch, rows: Array, logs: Array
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
    batch = _stored(plan, lambda: _batch(stream, integral, plan, mesh, number))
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
            bar.tick(earlier + iteration + 1, last, running & (_device(mesh) == 0))
        return _State(moments, first, fault, state.doubts | doubts, met)

    nothing = jnp.stack([jnp.zeros((length, columns)), jnp.full((length, columns), -jnp.inf)])
    first = jnp.broadcast_to(nothing.astype(terms.dtype), (kept, *terms.shape))
    fault = integral.fault | integral.source._element_fault()
    end = _State(Moments.empty(like), first, fault, jnp.int32(0), jnp.array(False))
    ends, earlier = list[Array](), jnp.int32(0)
    for plan, limit in zip(plans, _ends(plans, plans[-1].batches), strict=True):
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


def _moving_value(
    params: tuple[Stream, Integral, StreamedMean, list[Array], tuple[Plan, ...]],
    *,
    most: int,
    mesh: Mesh | None,
) -> Array:
    """The same average over again, from Samples, which know their own gradients."""
    stream, integral, reading, ends, plans = params[0], params[1], *stop_gradient(params[2:])
    averaged = _averaged(integral, reading)

    def part(plan: Plan, batches: Array, iteration: Array) -> Array:
        number = iteration if plan is plans[0] else iteration + 1

        def compute() -> Array:
            batch = _batch(stream, integral, plan, mesh, number)
            found = _batch_total(stream, integral, plan, batch, *averaged)
            return jnp.where(number < batches, found, 0) / reading.num_draws

        # A branch that differs between the batch elements of `vmap` cannot be transposed.
        found: Array = jax.lax.cond(
            number < most_in_batch(batches), compute, lambda: jnp.zeros_like(reading.value)
        )
        return found

    total = zero = jnp.zeros_like(reading.value)
    for plan, end, count in zip(plans, ends, _ends(plans, most), strict=True):
        total += nested_sum(functools.partial(part, plan, end), count, zero)
    total = total if mesh is None else jax.lax.psum(total, mesh.axis_names)
    return jnp.log(total) if integral.log else total


def _moving_batch(params: tuple[Stream, Integral, StreamedMean, Plan, _Batch]) -> Array:
    """`_moving_value` for a run of one batch, whose draws are at hand."""
    stream, integral, reading, plan, batch = params
    reading = stop_gradient(reading)
    mean = _batch_total(stream, integral, plan, batch, *_averaged(integral, reading))
    return jnp.log(mean) if integral.log else mean / reading.num_draws


def _averaged(integral: Integral, reading: StreamedMean) -> tuple[Traced, str]:
    """The row whose plain average moves as the estimate does, and the gradient that suits it."""
    f: Callable[[PyTree], PyTree] = integral.f
    jumps = is_discontinuous(integral.f)
    if integral.controls is not None and reading.coefficients is not None:
        f = Controlled(integral.f, integral.controls, reading.coefficients)
        jumps |= is_discontinuous(integral.controls.functions)

    def row(x: PyTree) -> Array:
        own = as_row(f(x), integral.dtype)
        return jnp.exp(own - reading.value) if integral.log else own

    return trace(row, integral.source._spec, name="f"), "score" if jumps else integral.gradient


def _batch_total(
    stream: Stream, integral: Integral, plan: Plan, batch: _Batch, f: Traced, gradient: str
) -> Array:
    """The sum of `f` over a batch, with every derivative."""
    sample, count = _batch_sample(stream, integral, plan, batch)
    values, dtype = sample._usable_values(), f.output_spec.dtype
    inputs = stop_gradient((f, values)) if needs_score(sample, f, gradient) else (f, values)
    mean = jnp.sum(sample._weights(dtype)[:, None] * evaluate(*inputs, dtype), axis=0)
    value = mean if sample._log_mass is None else mean * jnp.exp(sample._log_mass).astype(dtype)
    return jnp.where(count > 0, with_mean_gradient(value, mean, sample, f, gradient), 0) * count


def _batch_sample(
    stream: Stream, integral: Integral, plan: Plan, batch: _Batch
) -> tuple[Sample, Array]:
    """This device's part of a batch as a Sample, and how many of its draws count."""
    values, units, used = batch
    used = jnp.tile(used, (1, plan.per_term)).ravel()
    count = jnp.sum(used, dtype=integral.dtype)
    ratios = stop_gradient(integral).log_ratios(stop_gradient(values))[0]
    ratios = jnp.where(used, ratios, -jnp.inf)
    # A batch with no weight at all still needs weights that sum to one.
    void = jnp.all(ratios == -jnp.inf)
    log_weights, log_total = normalize(jnp.where(void, 0, ratios))
    dist: Scored = integral.source
    log_mass = None
    if integral.target is not None:
        log_mass = log_total - jnp.log(jnp.maximum(count, 1))
        dist = integral.reweighted(log_mass)
    sample = Sample(
        values,
        log_weights,
        count,
        _design=Batch(plan, units),
        _score_source=ScoreSource.of(dist, stream.fork(units[0])),
        _log_mass=log_mass,
        fault=Fault.none(),
        doubts=jnp.int32(0),
    )
    return sample, jnp.where(void, 0, count)


def nested_sum(term: Callable[[Array], Array], count: int, zero: Array) -> Array:
    """The sum of `term(0)` to `term(count - 1)`. Later terms may be evaluated, and must be zero.

    Reverse mode adds up cotangents plainly, so in one long loop a float32 gradient would
    stall. In short loops within loops it does not. Terms are computed again in the backward
    pass, so that memory does not grow with their number.
    """
    depth = max(math.ceil(math.log(count, _LONGEST_LOOP)), 1)
    length = next(n for n in range(1, 2 * _LONGEST_LOOP) if n**depth >= count)

    def span(first: Array, stride: int) -> Array:
        part = jax.checkpoint(term if stride == 1 else lambda at: span(at, stride // length))
        starts = first + stride * jnp.arange(length, dtype=jnp.int32)
        return jax.lax.scan(lambda total, at: (total + part(at), None), zero, starts)[0]

    return span(jnp.int32(0), length ** (depth - 1))
