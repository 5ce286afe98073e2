"""The probes of an average over a Sample."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import PyTree, as_columns, flatten, has_floats, is_float, take
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.designs.design import UNSEEN
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.probes.jumps import STEPS, largest_jumps, may_jump, paths
from jaxmc.estimation.probes.piles import probe_count, rounding_fault
from jaxmc.estimation.probes.verdict import scattered_rows, with_verdict
from jaxmc.estimation.weighted_mean import evaluate
from jaxmc.status import Fault
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced
from jaxmc.tracing.on_demand import on_demand


def probed_average(estimate: Estimate, sample: Draws, f: Traced) -> Estimate:
    """The average of `f` over one lane, allowing for hidden jumps and failed if piles spoil it."""
    even = sample._design.even and sample.log_weights is None and sample._size >= STEPS
    if even and (may_jump(f) or not all(map(is_float, jax.tree.leaves(sample._spec)))):
        errors = estimate.mcse, estimate._bias_scale
        mcse, bulk = _with_jumps(errors, sample._values, forgiving(f))
        estimate = dataclasses.replace(estimate, mcse=mcse, _bulk_mcse=bulk)
    if not may_round_onto_bound(sample):
        return estimate
    return with_verdict(estimate, sample_rounding_fault(sample, f, estimate._bias_scale))


def may_round_onto_bound(sample: Draws) -> bool:
    """False if the draws hold no floats, or are known to come from the whole line."""
    dist = sample._score_source and sample._score_source.dist
    dist = dist if isinstance(dist, Distribution) else getattr(dist, "proposal", None)
    is_whole = isinstance(dist, Distribution) and not dist._is_bounded and not dist._parts
    return has_floats(sample._spec) and not is_whole


def sample_rounding_fault(sample: Draws, f: Traced, mcse: PyTree) -> Fault:
    """The failure if piles among the draws bias the average of `f` beyond that error."""
    rows = scattered_rows(sample._size, probe_count(sample._size, sample._spec))
    inputs = stop_gradient((sample._values, sample.log_weights, f, mcse))
    fault: Fault = _pile_fault(*inputs, rows)
    return fault


@compiled()
def _pile_fault(
    values: PyTree, log_weights: Array | None, f: Traced, mcse: PyTree, rows: Array
) -> Fault:
    dtype, n = float_dtype(f.output_spec, values), len(jax.tree.leaves(values)[0])
    weights = jnp.ones(len(rows)) if log_weights is None else jnp.exp(log_weights[rows])
    weights = jnp.where(jnp.arange(len(rows)) < n, weights, 0) if n < len(rows) else weights
    # `f` need not even return at a draw of no weight.
    draws = take(values, jnp.where(weights > 0, rows, rows[jnp.argmax(weights)]))
    errors = as_columns(take(mcse, None), dtype)[0][0]
    return rounding_fault(functools.partial(evaluate, f, dtype=dtype), draws, weights, errors)


@compiled()
def _with_jumps(errors: tuple[PyTree, ...], values: PyTree, f: Traced) -> tuple[PyTree, ...]:
    """Each kind of error, raised to what a jump in `f` can hide."""
    hidden = on_demand(errors[0], _hidden_error, values, f)
    return tuple(jax.tree.map(jnp.maximum, mcse, hidden) for mcse in errors)


def _hidden_error(values: PyTree, f: Traced) -> PyTree:
    """The paths run through the quantiles of each coordinate of the first draws."""
    leaves, structure = flatten(values)
    n, sizes = len(leaves[0]), [x[0].size for x in leaves]
    stride = min(n // STEPS, 8)
    ranks, start, points = stride * paths(sum(sizes)).reshape(-1, sum(sizes)), 0, list[Array]()
    for x, size in zip(leaves, sizes, strict=True):
        ordered = jnp.sort(x[: stride * STEPS].reshape(-1, size), axis=0)
        own = jnp.take_along_axis(ordered, ranks[:, start : start + size], axis=0)
        points, start = [*points, own.reshape(-1, *x.shape[1:])], start + size
    outputs = jax.vmap(f)(structure.unflatten(points))
    rows, restore = as_columns(outputs, float_dtype(f.output_spec, values))
    return restore(UNSEEN * largest_jumps(rows) / n)
