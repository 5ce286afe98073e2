"""The probes of an average over a Sample."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import PyTree, as_columns, flatten, has_floats, is_float
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.designs.design import UNSEEN
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.probes.jumps import STEPS, largest_jumps, paths
from jaxmc.estimation.probes.rounding import with_rounding_check
from jaxmc.estimation.probes.verdict import R
from jaxmc.estimation.weighted_mean import evaluate
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced
from jaxmc.tracing.on_demand import on_demand
from jaxmc.tracing.switches import may_jump


def probed_average(estimate: Estimate, sample: Draws, f: Traced) -> Estimate:
    """The average of `f` over one batch element, allowing for hidden jumps and for rounding."""
    even = sample._design.even and sample.log_weights is None and sample._size >= STEPS
    if even and (may_jump(f) or not all(map(is_float, jax.tree.leaves(sample._spec)))):
        errors = estimate.mcse, estimate._bias_scale
        mcse, bulk = _with_jumps(errors, sample._values, forgiving(f))
        estimate = dataclasses.replace(estimate, mcse=mcse, _bulk_mcse=bulk)
    return with_draws_checked(estimate, sample, f, estimate._bias_scale)


def with_draws_checked(result: R, sample: Draws, f: Traced, mcse: PyTree, **options: Any) -> R:
    """The result, failed if draws on a bound bias the average of `f` beyond that error.

    The `options` are those of `with_rounding_check`.
    """
    dist = sample._score_source and sample._score_source.dist
    dist = dist if isinstance(dist, Distribution) else getattr(dist, "proposal", None)
    is_whole = isinstance(dist, Distribution) and not dist._is_bounded and not dist._parts
    if is_whole or not has_floats(sample._spec):
        return result
    return with_rounding_check(
        result, Partial(_rows, f), mcse, sample._values, sample.log_weights, **options
    )


def _rows(f: Traced, points: PyTree) -> Array:
    return evaluate(f, points, float_dtype(f.output_spec, points))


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
