"""Draws that have rounded onto the last float before a bound.

A fifth of Beta(1, 0.1) lies within one float32 of 1. Those draws stand for a cell in which a
function may vary without limit. On the scale of the log distance from the bound the cell is a long
tail, whose mean depth is its mass over the density at its edge. The bias of an average is about

    the cell's mass * that depth * the function's change over a unit of log distance.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.tree_util import Partial

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.arguments import num_draws
from jaxmc.core.pytree import PyTree, as_row, flatten, is_float, spec_of, take, tree_size
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.probes.verdict import TOLERABLE_BIAS, R, scattered_rows, with_verdict
from jaxmc.numerics.floats import eps
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import compiled

# The density at the edge of the last cell is that over this stretch of log distance.
_STRETCH = 8.0
_MOST_NUMBERS = 2**20


def with_rounding_check(
    result: R,
    terms: Partial,
    mcse: PyTree,
    draws: PyTree,
    log_weights: Array | None = None,
    count: int | None = None,
    counted: bool = False,
) -> R:
    """The result, failed if draws that have rounded onto a bound bias an average.

    Args:
        result: What rests on that average.
        terms: Gives a row of what is averaged for each of a batch of points.
        mcse: Of the averages, against which their bias is measured.
        draws: Those of the average, or others like them.
        log_weights: Theirs, normalised.
        count: How many to look at; by default the `probe_count` of their number.
        counted: Whether to add its evaluations of `terms` to the result's `num_evaluations`.
    """
    n = num_draws(draws)
    count = probe_count(n, spec_of(draws, 1)) if count is None else count
    rows = scattered_rows(n, count) if n > count else None
    fault, spent = _fault(*stop_gradient((terms, mcse, draws, log_weights)), rows)
    if counted:
        figures = vars(result.info) | {"num_evaluations": result.info.num_evaluations + spent}
        result = dataclasses.replace(result, info=Info(**figures))
    return with_verdict(result, fault)


def probe_count(n: int, spec: PyTree) -> int:
    """How many draws show a last cell that could bias the mean of `n`. It holds 1 / sqrt(n)."""
    count = 64 if n <= 2**8 else 512 if n <= 2**15 else 4096
    return max(min(count, _MOST_NUMBERS // max(tree_size(spec), 1)), 2)


class _Rounded(NamedTuple):
    """For each number its distance from the bound, signed inwards; for each draw its depth."""

    gaps: Array
    depths: Array


@compiled()
def _fault(
    terms: Callable[[PyTree], Array], mcse: PyTree, draws: PyTree, log_weights: Any, rows: Any
) -> tuple[Fault, Array]:
    if rows is not None:
        draws, log_weights = take((draws, log_weights), rows)
    weights = jnp.full(num_draws(draws), 1 / num_draws(draws))
    if log_weights is not None:
        weights = jnp.exp(log_weights) / jnp.sum(jnp.exp(log_weights))
        # The function need not even return at a draw of no weight.
        draws = take(draws, jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights)))
    leaves, structure = flatten(draws)
    rounded = {i: _rounded(x, weights) for i, x in enumerate(leaves) if is_float(x)}
    depths = jnp.max(jnp.stack([x.depths for x in rounded.values()]), axis=0)

    def measured(_: Fault) -> Fault:
        # The draws, and then with their rounded numbers two and four times as far from the bound.
        points = [
            jnp.concatenate([x + k * rounded[i].gaps if i in rounded else x for k in (0, 1, 3)])
            for i, x in enumerate(leaves)
        ]
        on, near, further = jnp.split(terms(structure.unflatten(points)), 3)
        first, second = near - on, further - near
        # A jump at an atom shows in the first step alone, and rounding has no steady sign.
        change = jnp.minimum(jnp.abs(first), jnp.abs(second))
        steady = (jnp.sign(first) == jnp.sign(second)) & (change > 1e3 * eps(on) * jnp.abs(on))
        each = jnp.where(steady, change / math.log(2), 0) * (weights * depths)[:, None]
        biased = jnp.nansum(each, axis=0) > TOLERABLE_BIAS * as_row(mcse, on.dtype)
        return Fault.when(jnp.any(biased), Status.ROUNDED_TO_BOUND, take(draws, jnp.argmax(depths)))

    due = jnp.max(depths) > 0
    return lazy_cond(due, measured, Fault.none()), due * jnp.int32(3 * len(weights))


def _rounded(leaf: Array, weights: Array) -> _Rounded:
    """The first axis of what follows is for each coordinate's least and greatest value."""
    x, weights = leaf.reshape(1, len(leaf), -1), weights[None, :, None]
    ends = jnp.stack([jnp.min(x, axis=1), jnp.max(x, axis=1)])
    size, other, tiny = jnp.abs(ends), jnp.abs(ends[::-1]), float(jnp.finfo(x.dtype).tiny)
    # A last cell next to 0 or to infinity lies far from other draws, or at the end of the floats.
    small = (size > 0) & (size < jnp.clip(1e-6 * other, tiny**0.8, tiny**0.4))
    huge = size > jnp.clip(1e6 * other, tiny**-0.4, tiny**-0.8)
    inwards = jnp.array([1, -1], x.dtype).reshape(2, 1, 1)
    gap = jnp.where(small, ends, jnp.where(huge, -ends / 4, inwards * 2 * eps(x) * size))
    on = (x == ends) & (weights > 0)
    near = jnp.where(
        huge,
        jnp.abs(x) * math.exp(_STRETCH) > size,
        jnp.abs(x - ends) < math.exp(_STRETCH) * jnp.abs(gap),
    )
    tallies = jnp.stack([on, weights * on, weights * (near & ~on)], dtype=weights.dtype)
    repeats, mass, beside = jnp.sum(tallies, axis=2, keepdims=True)
    # Chains and resampled draws repeat their extremes too, but far from any other draw.
    below_one = (size < 1) & (size > 1 - 4 * eps(x))
    on &= (repeats > 1) & (small | huge | below_one | (beside > 0))
    depth = jnp.maximum(_STRETCH * mass / jnp.maximum(beside, 1 / len(leaf)), 1)
    gaps = jnp.where(on[0], gap[0], jnp.where(on[1], gap[1], 0))
    return _Rounded(gaps.reshape(leaf.shape), jnp.max(jnp.where(on, depth, 0), axis=(0, 2)))
