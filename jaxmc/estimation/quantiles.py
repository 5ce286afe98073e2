"""Quantiles of a Sample, with their errors and implicit gradients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.sorting import ascending
from jaxmc.core.arguments import float_dtype
from jaxmc.core.gradients import IGNORED, first_order_term, forbid_gradient, with_derivatives
from jaxmc.core.pytree import PyTree, as_columns, has_floats, take
from jaxmc.estimation.derivatives import is_discontinuous, needs_score, reweighted_totals
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.jump_terms import Columns, moving_jumps_term
from jaxmc.estimation.resampled import with_parent_error
from jaxmc.estimation.weighted_mean import (
    Error,
    column_error,
    evaluate,
)
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import effective_size
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import nonfinite_fault
from jaxmc.tracing.driver import compiled, stage
from jaxmc.tracing.functions import Traced, trace

# With fewer effective draws than this beyond a quantile, its error cannot be judged.
_LEAST_BEYOND = 5

_DISCRETE = "A quantile of discrete values moves in jumps, so it has no gradient."
_SECOND_ORDER = "Second derivatives of a sample quantile are not offered."


@compiled()
@with_parent_error
def quantile_estimate(sample: Draws, q: Array, f: Traced) -> Estimate:
    """The generalised inverse of the weighted empirical CDF of each output of `f`."""
    sample = sample._self_normalized()
    dtype = float_dtype(f.output_spec, sample._values, sample.log_weights)
    values, weights = stop_gradient((sample._usable_values(), sample._weights(dtype)))
    rows, restore = as_columns(jax.vmap(stop_gradient(f))(values), dtype)
    levels = jnp.broadcast_to(q.astype(dtype).reshape(-1, 1), (q.size, rows.shape[1]))
    fault = sample.fault | nonfinite_fault(rows, values)
    fault |= Fault.when(jnp.any(jnp.isnan(q)), Status.INVALID_PARAMETER)
    inputs = sample._without_draws(), *sample._design.padded(rows, weights), len(rows), levels
    value, error, window, reach, doubts = _quantiles_and_error(*stop_gradient(inputs))
    params = sample._for_gradients(), f, levels, value, window, reach
    value = with_derivatives(value, _linearised, params)
    parts = fault.nan_if_failed([value, *error])
    value, mcse, ess, df = (restore(x.reshape(*q.shape, -1)) for x in parts)
    info = Info(num_draws=jnp.asarray(len(rows), dtype))
    return Estimate(
        value, mcse, ess, df, info=info, _origins=sample._origins, fault=fault, doubts=doubts
    )


@stage()
def _quantiles_and_error(
    sample: Draws, rows: Array, weights: Array, real: Array, n: Any, p: Array
) -> tuple[Array, Error, tuple[Array, Array], Array, Array]:
    """Also the doubts and, for gradients, a window round each quantile and half of its mass."""
    inverse = _EmpiricalQuantile(rows, None if sample.log_weights is None else weights, real, n)
    value = inverse(p)

    def indicator_ess(point: Array) -> Array:
        below = (rows <= point[None]).astype(rows.dtype)
        deviations = below - jnp.sum(weights[:, None] * below, axis=0, keepdims=True)
        terms = weights[:, None] * deviations
        return column_error(sample._design, weights, deviations, terms, n).ess

    # The level at which the true quantile lies is about Beta(ess p + 1, ess (1 - p) + 1).
    ess = jax.lax.map(indicator_ess, value)
    centre = (ess * p + 1) / (ess + 2)
    sd = jnp.sqrt(centre * (1 - centre) / (ess + 3))
    gridded, count = sample._design.deterministic, effective_size(weights)
    if not gridded:  # A grid's error counts the spacing already.
        # However even the points, the quantile is not known more finely than their spacing.
        sd = jnp.maximum(sd, 1 / count)
    count = jnp.minimum(ess, count)
    reach = 2 * sd if gridded else count ** (-1 / 3) * jnp.sqrt(p * (1 - p))
    reach = jnp.minimum(reach, jnp.minimum(p, 1 - p) / 2)
    below, above = (
        jax.vmap(inverse)(jnp.stack([centre + z * sd, centre + 2 * z * sd, p + z * reach]))
        for z in (-1, 1)
    )
    near, wide, window = (above[0] - below[0]) / 2, (above[1] - below[1]) / 4, (below[2], above[2])
    mcse = jnp.hypot(jnp.where(near > 0, near, wide), eps(value) * value)
    if gridded:  # The window's ends are the middles of whole cells, so measure what it holds.
        sides = [jnp.sign(rows[:, None] - end[None]) for end in window]
        reach = jnp.sum(weights[:, None, None] * (sides[0] - sides[1]), axis=0) / 4
    thin = doubt_if(ess * jnp.minimum(p, 1 - p) < _LEAST_BEYOND, Doubt.TOO_FEW_DRAWS)
    # The spacing rests on 2 * sd * count gaps between draws.
    df = jnp.full_like(sd, jnp.inf) if gridded else jnp.maximum(sd * count, 2)
    return value, Error(mcse, ess, df), window, reach, sample.doubts | thin


class _EmpiricalQuantile:
    """The quantile function of each column, from one sort."""

    def __init__(self, rows: Array, weights: Array | None, real: Array, n: Any) -> None:
        rows, self.n = jnp.where(real[:, None], rows, jnp.inf), n
        self.cumulative: Array | None = None
        if weights is None:
            self.ordered = ascending(rows)
        else:
            both = rows, jnp.broadcast_to(weights[:, None], rows.shape)
            self.ordered, mass = jax.lax.sort(both, dimension=0, is_stable=False)
            self.cumulative = jnp.cumsum(mass, axis=0)

    def __call__(self, p: Array) -> Array:
        """Takes one row of levels for each quantile."""
        p = p * (1 - eps(p))  # A level that rounding put just above a step stays on it.
        if self.cumulative is None:
            index = jnp.ceil(p * self.n).astype(jnp.int32) - 1
        else:
            index = jax.vmap(jnp.searchsorted, 1, 1)(self.cumulative, p * self.cumulative[-1:])
        return jnp.take_along_axis(self.ordered, jnp.clip(index, 0, self.n - 1), 0)


def _linearised(params: tuple[Draws, Traced, Array, Array, tuple[Array, Array], Array]) -> Array:
    """Moves as the quantile does: d q = E[df | f = q] + (d level - d P(f <= q)) / density."""
    sample, f, levels = params[:3]
    value, (low, high), reach = stop_gradient(params[3:])
    if is_discontinuous(f) or not has_floats(sample._values):
        forbid_gradient((sample, f, levels), _DISCRETE)
    values, weights = sample._usable_values(), sample._weights(value.dtype)

    def is_below(x: PyTree) -> Array:
        row = evaluate(f, take(x, None), value.dtype)
        with jax.named_scope(IGNORED):  # The drift accounts for this threshold, but not for f's.
            return (row <= value).astype(value.dtype)

    below = Columns(trace(is_below, sample._spec, name="f"), stop_gradient(levels).ravel())
    if needs_score(sample, f, "auto"):
        values, totals = stop_gradient(values), reweighted_totals(sample, below)
    else:
        totals = jnp.sum(weights[:, None] * below(values), axis=0)
        totals += moving_jumps_term(sample, below, True)
    mass_below = totals[:-1] / totals[-1]

    rows = evaluate(f, values, value.dtype)[:, None]
    nearby = stop_gradient(weights[:, None, None] * ((rows >= low[None]) & (rows <= high[None])))
    drift = jnp.sum(nearby * rows, axis=0) / jnp.sum(nearby, axis=0)
    # At an atom the window has no width, and the implicit formula does not hold.
    sparsity = jnp.where(high > low, (high - low) / (2 * reach), jnp.nan)
    moved = drift + (levels - mass_below.reshape(value.shape)) * sparsity
    unit = jnp.ones((1,), value.dtype)
    linear: Array = jnp.vectorize(lambda x: first_order_term(x[None], unit, _SECOND_ORDER))(moved)
    return linear
