"""The derivatives of a long run's average, batch by batch and in fixed memory."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.sharding import Mesh

from jaxmc.backend.batched_loops import most_in_batch
from jaxmc.core.pytree import PyTree, as_row
from jaxmc.estimation.controls import Controlled
from jaxmc.estimation.derivatives import (
    is_discontinuous,
    needs_score,
    with_mean_gradient,
)
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Scored, ScoreSource
from jaxmc.estimation.weighted_mean import evaluate
from jaxmc.integration.streaming.integral import Draws, Integral, draw_batch
from jaxmc.integration.streaming.moments import (
    StreamedMean,
)
from jaxmc.integration.streaming.plan import Batch, Plan, handovers
from jaxmc.numerics.logspace import normalize
from jaxmc.points.stream import Stream
from jaxmc.status import Fault
from jaxmc.tracing.functions import Traced, trace

_LONGEST_LOOP = 1024


def moving_value(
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
            batch = draw_batch(stream, integral, plan, mesh, number)
            found = _batch_total(stream, integral, plan, batch, *averaged)
            return jnp.where(number < batches, found, 0) / reading.num_draws

        # A branch that differs between the batch elements of `vmap` cannot be transposed.
        found: Array = jax.lax.cond(
            number < most_in_batch(batches), compute, lambda: jnp.zeros_like(reading.value)
        )
        return found

    total = zero = jnp.zeros_like(reading.value)
    for plan, end, count in zip(plans, ends, handovers(plans, most), strict=True):
        total += nested_sum(functools.partial(part, plan, end), count, zero)
    total = total if mesh is None else jax.lax.psum(total, mesh.axis_names)
    return jnp.log(total) if integral.log else total


def moving_batch(params: tuple[Stream, Integral, StreamedMean, Plan, Draws]) -> Array:
    """`moving_value` for a run of one batch, whose draws are at hand."""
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
    stream: Stream, integral: Integral, plan: Plan, batch: Draws, f: Traced, gradient: str
) -> Array:
    """The sum of `f` over a batch, with every derivative."""
    sample, count = _batch_sample(stream, integral, plan, batch)
    values, dtype = sample._usable_values(), f.output_spec.dtype
    inputs = stop_gradient((f, values)) if needs_score(sample, f, gradient) else (f, values)
    mean = jnp.sum(sample._weights(dtype)[:, None] * evaluate(*inputs, dtype), axis=0)
    value = mean if sample._log_mass is None else mean * jnp.exp(sample._log_mass).astype(dtype)
    return jnp.where(count > 0, with_mean_gradient(value, mean, sample, f, gradient), 0) * count


def _batch_sample(
    stream: Stream, integral: Integral, plan: Plan, batch: Draws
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
