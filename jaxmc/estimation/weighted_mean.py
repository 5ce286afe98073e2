"""The weighted mean and its MCSE: the estimator of self-normalised importance sampling.

    weights   w = ratios / sum(ratios)                    `self_normalize`
    estimate  m = sum(w f)                                `mean_estimate`
    MCSE      sqrt(sum(w^2 (f - m)^2 / (1 - w)))          `column_error`

Unweighted draws have w = 1 / n. That MCSE is for independent draws: `column_error` hands the
terms w (f - m) to the draws' `Design`, which knows how they depend on each other.
"""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import float_dtype
from jaxmc.core.gradients import IGNORED, with_derivatives
from jaxmc.core.pytree import PyTree, as_columns, take
from jaxmc.estimation.derivatives import needs_score, with_mean_gradient
from jaxmc.estimation.designs.design import UNSEEN, Design, extremes, jump_of
from jaxmc.estimation.draws import D, Draws
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.resampled import with_parent_error
from jaxmc.estimation.weights.diagnostics import (
    K_LIMIT,
    dominance_doubts,
    hit_doubts,
    judge_tails,
    serial_margin,
    weight_doubts,
)
from jaxmc.estimation.weights.psis import smooth_log_weights
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import effective_size, normalize
from jaxmc.numerics.pareto import Count
from jaxmc.status import NO_DOUBTS, Doubt, Fault, doubt_if
from jaxmc.status.detection import nonfinite_fault, weights_fault
from jaxmc.tracing.driver import compiled, padded_size, stage
from jaxmc.tracing.functions import Traced
from jaxmc.tracing.on_demand import on_demand

# A grid has not resolved f if its error is above this fraction of f's mean deviation.
_GROSS_ERROR = 0.3


class Weights(NamedTuple):
    """Normalised importance weights, their diagnostics, and the log of the mean raw weight."""

    log_weights: Array
    ess: Array
    pareto_k: Array
    doubts: Array
    log_mean: Array
    fault: Fault


class Error(NamedTuple):
    """The accuracy of each column's mean, whether its draws are held or streamed."""

    mcse: Array
    ess: Array
    df: Array

    @staticmethod
    def of(variance: Array, df: Array, spread: Array, count: Array, n: Array | int) -> "Error":
        """From the variances of a mean of `n` terms and of one; `count` is the weights' ESS."""
        ess = jnp.where((variance > 0) & (spread > 0), spread / variance, count)
        return Error(jnp.where(n > 1, jnp.sqrt(variance), jnp.inf), ess, df)

    def floored(self, mean: Array, unanimous: Array) -> "Error":
        """At least the mean's rounding; if all draws agree on an event, what they can miss."""
        mcse = jnp.where(unanimous, UNSEEN / self.ess, jnp.hypot(self.mcse, eps(mean) * mean))
        return self._replace(mcse=mcse)


def self_normalize(log_ratios: Array) -> Weights:
    """The weights of draws with these log ratios of target to proposal."""
    n = len(log_ratios)
    padded = jnp.pad(log_ratios, (0, padded_size(n) - n), constant_values=-jnp.inf)
    weights = _self_normalize(padded, Count.of(n))
    return weights._replace(log_weights=weights.log_weights[:n])


@stage()
def _self_normalize(log_ratios: Array, count: Count) -> Weights:
    log_weights, log_total = normalize(log_ratios)
    ess = effective_size(jnp.exp(log_weights))
    k, doubts = on_demand((ess, NO_DOUBTS), _judge_weights, log_ratios, log_weights, ess, count)
    log_mean = log_total - jnp.log(jnp.asarray(count.n, ess.dtype))
    return Weights(log_weights, ess, k, doubts, log_mean, weights_fault(log_ratios))


def _judge_weights(
    log_ratios: Array, log_weights: Array, ess: Array, count: Count
) -> tuple[Array, Array]:
    """The Pareto k and the doubts."""
    tail = smooth_log_weights(log_ratios, count.tail)
    doubts = tail.doubts & ~int(Doubt.HEAVY_WEIGHTS)
    return tail.pareto_k, doubts | weight_doubts(log_weights, ess, tail.pareto_k, count.n)


def event_columns(f: Traced) -> Array:
    """Which of the numbers that `f` returns are booleans."""
    leaves = jax.tree.leaves(f.output_spec)
    return jnp.asarray(np.repeat([x.dtype == bool for x in leaves], [x.size for x in leaves]))


def evaluate(f: Traced, values: PyTree, dtype: object) -> Array:
    """`f` at every draw, as a matrix with one row a draw."""
    return as_columns(jax.vmap(f)(values), dtype)[0]


def column_error(design: Design, weights: Array, deviations: Array, terms: Array, n: Any) -> Error:
    """The error of sums of `terms`, for columns that stray from their mean by `deviations`."""
    chex.assert_equal_shape([deviations, terms])
    chex.assert_shape(terms, (len(weights), None))
    # Rescaled, since the squares of a rare event's terms underflow in float32.
    size = jnp.max(jnp.abs(terms), axis=0)
    size = jnp.where(size > 0, size, 1)
    variance, df = design.error(terms / size[None], weights[:, None], n)
    count = effective_size(weights)
    if design.unseen:
        jump = jump_of(extremes(jnp.where(weights[:, None] > 0, deviations, jnp.nan)))
        # The draws at the jump may weigh far less than others, as in a rare event's estimate.
        variance += (design.unseen * jnp.minimum(jump / count / size, 1)) ** 2
    spread = jnp.sum((jnp.sqrt(weights)[:, None] * deviations / size[None]) ** 2, axis=0)
    spread /= jnp.maximum(1 - 1 / count, eps(spread))
    error = Error.of(variance, df, spread, count, n)
    return error._replace(mcse=error.mcse * size)


@compiled("gradient")
@with_parent_error
@jax.named_scope(IGNORED)
def mean_estimate(sample: Draws, f: Traced, gradient: str) -> Estimate:
    """The average of `f` over one batch element of a Sample."""
    dtype = float_dtype(f.output_spec, sample._values, sample.log_weights)
    values, weights = sample._usable_values(), sample._weights(dtype)
    # The score rule holds the draws still, and so needs no derivative of `f` along them.
    values = stop_gradient(values) if needs_score(sample, f, gradient) else values
    rows, restore = as_columns(jax.vmap(f)(values), dtype)
    fault, leaves = sample.fault | nonfinite_fault(rows, values), jax.tree.leaves(f.output_spec)
    padded = sample._design.padded(rows, weights)
    value, mean, error, bulk, doubts = _mean_and_error(
        sample._without_draws(), *padded, Count.of(len(rows)), event_columns(f), fault
    )
    value = with_mean_gradient(value, mean, sample, f, gradient)
    value, mcse, ess, df, bulk = map(restore, (fault.nan_if_failed(value), *error, bulk))
    proportions = tuple(x.dtype == bool and sample._log_mass is None for x in leaves)
    info = Info(num_draws=jnp.asarray(len(rows), dtype))
    return Estimate(
        value, mcse, ess, df, proportions, info, bulk, sample._origins, fault=fault, doubts=doubts
    )


@stage()
def _mean_and_error(
    sample: Draws,
    rows: Array,
    weights: Array,
    real: Array,
    count: Count,
    events: Array,
    fault: Fault,
) -> tuple[Array, Array, Error, Array, Array]:
    """Each column's estimate, self-normalised mean, error and bulk MCSE; and the doubts."""
    # The second pass removes the rounding of the first.
    rough = stop_gradient(jnp.sum(weights[:, None] * rows, axis=0))
    mean = rough + jnp.sum(weights[:, None] * (rows - rough[None]), axis=0)
    if sample._log_mass is None:
        value = jnp.where(events, _at_most_one(mean), mean)
    else:
        value = jnp.exp(sample._log_mass).astype(rows.dtype) * mean

    mean = stop_gradient(mean)
    like = Error(mean, mean, mean), rows, NO_DOUBTS
    bulk, terms, doubts = on_demand(
        like, _bulk_error, sample, rows, weights, real, count, events, mean
    )
    error, design = bulk, sample._design
    if not design.deterministic:
        # An event's terms are at most the weights, which have been judged already.
        bounded = events & (sample._log_mass is None)
        mcse, heavy = on_demand((mean, NO_DOUBTS), _with_tails, design, bulk, terms, count, bounded)
        error, doubts = bulk._replace(mcse=mcse), doubts | heavy
    return value, mean, fault.nan_if_failed(error), bulk.mcse, doubts


def _bulk_error(
    sample: Draws,
    rows: Array,
    weights: Array,
    real: Array,
    count: Count,
    events: Array,
    mean: Array,
) -> tuple[Error, Array, Array]:
    """The error that the spread of the terms shows, those terms, and the doubts."""
    design, plain = sample._design, sample._log_mass is not None
    mass = 1 if sample._log_mass is None else jnp.exp(sample._log_mass).astype(rows.dtype)
    deviations = rows - mean[None]
    if plain:
        terms = mass * jnp.where(real[:, None], weights[:, None] * rows - mean[None] / count.n, 0)
    else:
        terms = weights[:, None] * deviations
    error = column_error(design, weights, deviations, terms, count.n)

    blank = jnp.all(rows == 0, axis=0)
    unanimous = events & (blank | (jnp.all(rows == 1, axis=0) & (not plain)))
    if design.serial:  # A constant shows no autocorrelation, but its chain has some.
        most = jnp.where(unanimous, sample.ess.astype(rows.dtype), jnp.inf)
        error = error._replace(ess=jnp.minimum(error.ess, most))
    elif sample.log_weights is None:  # Wilson's interval already allows for few hits.
        even = design.error(jnp.zeros_like(terms), weights[:, None], count.n)[1]
        error = error._replace(df=jnp.where(events, even, error.df))
    error = error.floored(mass * mean, unanimous)

    doubts = sample.doubts | hit_doubts(blank, events)
    if design.deterministic:
        tolerable = _GROSS_ERROR * jnp.sum(jnp.abs(terms), axis=0) + 4 * eps(mean) * jnp.abs(mean)
        whole = sample.doubts & int(Doubt.MASS_AT_EDGE) == 0  # Or the error has another cause.
        doubts |= doubt_if(whole & ~unanimous & (error.mcse > tolerable), Doubt.UNRESOLVED)
    if plain:
        sizes = jnp.abs(weights[:, None] * rows)
        doubts |= dominance_doubts(jnp.max(sizes, axis=0), jnp.sum(sizes, axis=0))
    return error, terms, doubts


def _with_tails(
    design: Design, error: Error, terms: Array, count: Count, bounded: Any
) -> tuple[Array, Array]:
    """The MCSE with the error from terms too rare to have been seen, and the doubts about those."""
    tails = judge_tails(terms, count, error.ess if design.serial else None, bounded=bounded)
    # Designs without runs have a rule's error, or their parent's.
    return tails.widen(error.mcse, design.even) if design.runs else error.mcse, tails.doubts


def log_mean_error(design: Design, weights: Array) -> tuple[Error, Array]:
    """The error of the log of the mean raw weight, which is the relative error of that mean.

    Also its bulk MCSE.
    """
    _, padded, real = design.padded(weights, weights)
    found: tuple[Error, Array] = _log_mean_error(design, padded, real, Count.of(len(weights)))
    return found


@stage()
def _log_mean_error(
    design: Design, weights: Array, real: Array, count: Count
) -> tuple[Error, Array]:
    n, one = count.n, weights[:1]
    ratios = jnp.where(real, n * weights - 1, 0)[:, None]
    inputs = design, real.astype(weights.dtype) / n, ratios, ratios / n, n
    error = bulk = on_demand(Error(one, one, one), column_error, *inputs)
    if design.runs:
        mcse = on_demand((one, NO_DOUBTS), _with_tails, design, bulk, ratios / n, count, False)[0]
        error = bulk._replace(mcse=mcse)
    return take((error, bulk.mcse), 0)


def _at_most_one(p: Array) -> Array:
    """Undoes rounding beyond [0, 1] without touching the gradient."""
    return with_derivatives(jnp.clip(p, 0, 1), lambda p: p, p)


def with_serial_weights(sample: D) -> D:
    """Withdraws an alarm about the weights' tail that their repeats can explain."""
    assert sample.pareto_k is not None
    n, weights = sample._size, stop_gradient(sample._weights(sample.pareto_k.dtype))[:, None]
    terms = n * weights - 1
    variance = sample._design.error(terms, jnp.full_like(weights, 1 / n), n)[0][0]
    excused = sample.pareto_k <= K_LIMIT + serial_margin(
        Count.of(n), n * jnp.sum(terms**2) / variance
    )
    return dataclasses.replace(
        sample, doubts=sample.doubts & ~doubt_if(excused, Doubt.HEAVY_WEIGHTS)
    )
