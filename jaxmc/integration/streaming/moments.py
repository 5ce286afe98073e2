"""Sums that can be merged, and the mean and error of any number of draws from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import PyTree, as_row
from jaxmc.estimation.controls import WRONG_MEAN_Z, regress
from jaxmc.estimation.delta import jacobian_at
from jaxmc.estimation.designs.design import (
    UNSEEN,
    block_variance,
    extremes,
    jump_of,
    replicate_error,
    satterthwaite_of,
)
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.weighted_mean import Error
from jaxmc.estimation.weights.diagnostics import dominance_doubts, hit_doubts
from jaxmc.integration.streaming.plan import Plan
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.status import Doubt, Fault, doubt_if
from jaxmc.tracing.functions import Traced

# The exponent of a column that has seen only zeros.
_EMPTY = -(2**28)
_LOG_2 = 0.6931471805599453


class _Totals(NamedTuple):
    """The fields of a moments that grow with every merge."""

    size: Array
    sums: Array
    squares: Array
    fourths: Array
    cross: Array

    def scaled(self, ratio: Array) -> "_Totals":
        """With each column multiplied by its ratio."""
        return _Totals(
            self.size,
            self.sums * ratio[None],
            self.squares * ratio**2,
            self.fourths * ratio**4,
            self.cross * jnp.outer(ratio[len(ratio) - len(self.cross) :], ratio),
        )


class Moments(NamedTuple):
    """Statistics of the rows of a matrix whose last columns are controls.

    Each column is held in units of 2^exponent, so nothing under- or overflows.

    Attributes:
        size: The number of rows.
        sums: Each column's sum within each block of each replicate.
        squares: The sum of squared deviations from the mean.
        fourths: About the same for fourth powers.
        cross: The sums of products of the last columns' deviations with every column's: those of
            the controls, or for the delta method of all.
        carries: What rounding has dropped from those five. Without it, float32 sums stall.
        exponent: Of each column's unit.
        extremes: As `extremes` gives them.
    """

    size: Array
    sums: Array
    squares: Array
    fourths: Array
    cross: Array
    carries: _Totals
    exponent: Array
    extremes: Array

    @staticmethod
    def of(
        rows: Array,
        log_factor: Array,
        used: Array,
        slot: Array,
        slots: int,
        crossed: int,
    ) -> "Moments":
        """Tallies `rows * exp(log_factor)`, of shape (units, draws, columns).

        Args:
            rows: The values.
            log_factor: Broadcasts against them; -inf voids a value, even NaN.
            used: Which draws of each unit count.
            slot: Which of the sums each unit adds to.
            slots: How many there are.
            crossed: How many of the last columns have their products with the others summed.
        """
        rows, exponent = in_units(rows, log_factor, used)
        count, by_unit = jnp.sum(used, dtype=rows.dtype), jnp.sum(rows, axis=1)
        member = slot[None] == jnp.arange(slots)[:, None]
        sums = jnp.sum(jnp.where(member[..., None], by_unit[None], 0), axis=1)
        mean = jnp.sum(by_unit, axis=0) / jnp.maximum(count, 1)
        flat, kept = rows.reshape(-1, rows.shape[-1]), used.reshape(-1, 1)
        deviations = jnp.where(kept, flat - mean[None], 0)
        totals = _Totals(
            count,
            sums,
            jnp.sum(deviations**2, axis=0),
            jnp.sum(deviations**4, axis=0),
            matmul(deviations[:, flat.shape[1] - crossed :].T, deviations),
        )
        carries = jax.tree.map(jnp.zeros_like, totals)
        return Moments(*totals, carries, exponent, extremes(jnp.where(kept, flat, jnp.nan)))

    @staticmethod
    def empty(like: "Moments") -> "Moments":
        """The moments of no rows."""
        zero: Moments = jax.tree.map(jnp.zeros_like, like)
        return zero._replace(exponent=zero.exponent + _EMPTY, extremes=zero.extremes + jnp.nan)

    @property
    def mean(self) -> Array:
        """Each column's mean, in its unit."""
        total = jnp.sum(self.sums, axis=0) + jnp.sum(self.carries.sums, axis=0)
        return total / jnp.maximum(self.size, 1)

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows (Chan, Golub and LeVeque 1983)."""
        exponent = jnp.maximum(self.exponent, other.exponent)
        a, b = self._in_units(exponent), other._in_units(exponent)
        gap, weight = b.mean - a.mean, a.size * b.size / jnp.maximum(a.size + b.size, 1)
        b = b._replace(
            squares=b.squares + weight * gap**2,
            cross=b.cross + weight * jnp.outer(gap[len(gap) - len(a.cross) :], gap),
        )
        totals, carries = zip(*map(_add, a._totals, a.carries, b._totals, b.carries), strict=True)
        bounds = extremes(jnp.concatenate([a.extremes, b.extremes]))
        return Moments(*_Totals(*totals), _Totals(*carries), exponent, bounds)

    def coarsened(self, blocks: int, times: Array) -> "Moments":
        """With its sums over blocks that are that many `times` as long."""
        member = jnp.arange(blocks)[:, None] == jnp.arange(blocks)[None] // times

        def joined(sums: Array) -> Array:
            return matmul(member.astype(sums.dtype), sums.reshape(blocks, -1)).reshape(sums.shape)

        carries = self.carries._replace(sums=joined(self.carries.sums))
        return self._replace(sums=joined(self.sums), carries=carries)

    def unscaled(self, x: Array) -> Array:
        """Values of the first columns, which lie on the last axis, times their units."""
        return _times_power_of_two(x, jnp.broadcast_to(self.exponent[: x.shape[-1]], x.shape))

    def log_unit(self) -> Array:
        """The log of each column's unit."""
        return self.exponent.astype(self.sums.dtype) * _LOG_2

    @property
    def _totals(self) -> _Totals:
        return _Totals(self.size, self.sums, self.squares, self.fourths, self.cross)

    def _in_units(self, exponent: Array) -> "Moments":
        ratio = _power_of_two(self.exponent - exponent, self.sums)
        totals, carries = self._totals.scaled(ratio), self.carries.scaled(ratio)
        return Moments(*totals, carries, exponent, self.extremes * ratio[None])


def in_units(rows: Array, log_factor: Array, used: Array) -> tuple[Array, Array]:
    """`rows * exp(log_factor)` in units of 2^exponent that bring each column near 1; and those."""
    live = used[..., None] & (log_factor > -jnp.inf) & (rows != 0)
    top = _greatest(jnp.where(live, log_factor, -jnp.inf))
    shift = jnp.clip(jnp.floor(top / _LOG_2), _EMPTY, -_EMPTY)
    rows = jnp.where(live, rows * jnp.exp(log_factor - (shift * _LOG_2)[None, None]), 0)
    # An `abs` would join the maximum in a library call that is twenty times as slow.
    largest, limits = _greatest(jnp.where(rows > 0, rows, 0 - rows)), jnp.finfo(rows.dtype)
    biased = jax.lax.bitcast_convert_type(largest, f"int{limits.bits}") >> limits.nmant
    own = jnp.minimum(biased + limits.minexp, limits.maxexp - 2).astype(jnp.int32)
    rows *= _power_of_two(-own, largest)[None, None]
    return rows, jnp.where(largest > 0, own + shift.astype(jnp.int32), _EMPTY)


def mean_of_batch(rows: Array, log_factor: Array, used: Array, log: bool) -> Array:
    """The value that `mean_of_moments` gives for one batch without controls."""
    rows, exponent = in_units(rows, log_factor, used)
    mean = jnp.sum(jnp.sum(rows, axis=1), axis=0) / jnp.sum(used, dtype=rows.dtype)
    if log:
        return jnp.log(mean) + exponent.astype(mean.dtype) * _LOG_2
    return _times_power_of_two(mean, exponent)


def _greatest(x: Array) -> Array:
    """Of each column. A CPU is much quicker along one whole vector."""
    return jnp.max(x.reshape(-1, x.shape[-1]).T, axis=1)


def _add(a: Array, a_carry: Array, b: Array, b_carry: Array) -> tuple[Array, Array]:
    """A sum and its carry. The carry is folded back each time, or it would stall in its turn."""
    rough = a + b
    virtual = rough - a
    carry = (a - (rough - virtual)) + (b - virtual) + a_carry + b_carry
    total = rough + carry
    return total, carry - (total - rough)


def _power_of_two(exponent: Array, like: Array) -> Array:
    """Exactly; zero below the normal floats."""
    info = jnp.finfo(like.dtype)
    biased = jnp.maximum(exponent + (info.maxexp - 1), 0).astype(f"int{info.bits}")
    return jax.lax.bitcast_convert_type(biased << info.nmant, like.dtype)


def _times_power_of_two(x: Array, exponent: Array) -> Array:
    """`ldexp` in a tenth of its steps. Two factors reach a power that is itself out of range."""
    most = jnp.finfo(x.dtype).maxexp - 1
    first = jnp.clip(exponent, 1 - most, most)
    return x * _power_of_two(jnp.minimum(exponent - first, most), x) * _power_of_two(first, x)


class Linear(NamedTuple):
    """A transform of the estimate, its Jacobian, and the error of the average of J f(x)."""

    value: Array
    jacobian: Array
    mcse: Array
    ess: Array
    df: Array


class StreamedMean(NamedTuple):
    """The fields of an Estimate, with one entry for each output."""

    value: Array
    mcse: Array
    ess: Array
    df: Array
    bulk_mcse: Array
    num_draws: Array
    doubts: Array
    coefficients: Array | None
    variance_saved: Array | None
    linear: Linear | None = None

    def without_errors(self) -> "StreamedMean":
        """What a gradient needs. A derivative rule would keep the rest alive as its arguments."""
        unread: Any = dict.fromkeys({*self._fields} - {"value", "num_draws", "coefficients"})
        return self._replace(**unread)

    def meets(self, tol: Array, rtol: Array) -> Array:
        """Whether every MCSE is within tolerance, and can be believed."""
        wanted = self.linear or self
        within = jnp.all(wanted.mcse <= jnp.maximum(tol, rtol * jnp.abs(wanted.value)))
        return within & (self.doubts & int(Doubt.NO_HITS | Doubt.LOW_ESS) == 0)

    def estimate(
        self,
        restore: Callable[[Array], PyTree],
        proportions: tuple[bool, ...],
        fault: Fault,
        origin: Array,
    ) -> Estimate:
        """Shapes the fields like the output. For a transform, `info.linear` has its error."""
        value, mcse, ess, df, bulk = map(restore, fault.nan_if_failed(self[:5]))
        figures: dict[str, Any] = {"num_draws": self.num_draws}
        if self.coefficients is not None and self.variance_saved is not None:
            figures["variance_saved"] = restore(self.variance_saved)
            figures["coefficients"] = self.coefficients
        if self.linear is not None:
            figures["linear"] = Estimate(None, *self.linear[2:], fault=fault, doubts=self.doubts)
        fields = proportions, Info(**figures), bulk, (origin,)
        return Estimate(value, mcse, ess, df, *fields, fault=fault, doubts=self.doubts)


def mean_of_moments(
    moments: Moments, plan: Plan, events: Array, log: bool, weighted: bool, g: Traced | None
) -> StreamedMean:
    """The estimate so far, and that of a transform `g`. `events` marks the boolean outputs."""
    outputs, n = len(events), moments.size
    mean, sums = moments.mean, moments.sums
    # How much of each column's variance a few terms make up, and the jump that it may hide.
    concentration = moments.fourths / jnp.where(moments.squares > 0, moments.squares, 1) ** 2
    jumps = jump_of(moments.extremes)
    variance, df = _error(plan, n, sums, moments.squares, concentration, jumps)
    spread = moments.squares / jnp.maximum(n - 1, 1)
    blank = jnp.all(jnp.nan_to_num(moments.extremes[:, :outputs], posinf=0, neginf=0) == 0, axis=0)
    doubts = hit_doubts(blank, events | log)
    coefficients = saved = fit = None
    if controls := len(mean) - outputs:
        allowed = WRONG_MEAN_Z * jnp.sqrt(jnp.maximum(variance, spread / n))
        stray = jnp.abs(mean) > allowed + 8 * eps(n)
        doubts |= doubt_if(stray[outputs:], Doubt.WRONG_MEAN)
        products = moments.cross[-controls:] / n**2
        fit = regress(products[:, outputs:], products[:, :outputs], mean[outputs:], n)
        sums = sums[:, :outputs] - matmul(sums[:, outputs:], fit.coefficients)
        # A near-perfect fit leaves less than the rounding of this difference.
        squares = moments.squares[:outputs]
        explained = jnp.sum(moments.cross[-controls:, :outputs] * fit.coefficients, axis=0)
        left = jnp.maximum(squares - explained, 16 * eps(n) * squares)
        controlled, df = _error(plan, n, sums, left, concentration[:outputs], jumps[:outputs])
        saved = 1 - controlled * fit.inflation / variance[:outputs]
        mean = mean[:outputs] - matmul(mean[outputs:], fit.coefficients)
        variance = controlled * fit.inflation
        exponents = moments.exponent[None, :outputs] - moments.exponent[outputs:, None]
        coefficients = _times_power_of_two(fit.coefficients, exponents)

    draws, spread = n * plan.per_term, spread[:outputs]
    error = Error.of(variance, df, spread, draws, n)
    if weighted or log:
        largest = jnp.maximum(jnp.abs(moments.extremes[0]), jnp.abs(moments.extremes[-1]))
        doubts |= dominance_doubts(largest[:outputs], n * jnp.abs(mean) + 3 * jnp.sqrt(n * spread))
    if log:
        value = jnp.log(mean) + moments.log_unit()
        relative = error.floored(mean, blank).mcse / mean
        mcse = jnp.where(blank, jnp.inf, jnp.hypot(relative, 2 * eps(n) * value))
        error = error._replace(mcse=mcse)
    else:
        value = moments.unscaled(mean)
        unanimous = events & (blank | ((spread == 0) & (not weighted)))
        df = jnp.where(events & (plan.most_replicates == 1), jnp.maximum(n - 1, 1), df)
        error = Error(moments.unscaled(error.mcse), error.ess, df).floored(value, unanimous)
    linear = None
    if g is not None:
        jacobian = jacobian_at(g, value)
        # The derivatives of `g` in each column's mean, in the unit of that column.
        each = jacobian / mean[None] if log else moments.unscaled(jacobian)
        mix = each.T if fit is None else jnp.vstack([each.T, -matmul(fit.coefficients, each.T)])
        own = _error_of_mix(moments, plan, mix, concentration, jumps)
        mcse = own.mcse * (1 if fit is None else jnp.sqrt(fit.inflation))
        linear = Linear(as_row(g(value), value.dtype), jacobian, mcse, own.ess, own.df)
    return StreamedMean(value, *error, error.mcse, draws, doubts, coefficients, saved, linear)


def _error_of_mix(
    moments: Moments, plan: Plan, mix: Array, concentration: Array, jumps: Array
) -> Error:
    """The error of the means of `columns @ mix`, whose sums of squares are diag(mix' C mix)."""
    n, size = moments.size, jnp.max(jnp.abs(mix), axis=0)
    mix /= jnp.where(size > 0, size, 1)[None]
    # Where columns all but cancel, what is left is less than the rounding of this sum.
    rounding = 16 * eps(n) * matmul(jnp.sqrt(moments.squares), jnp.abs(mix)) ** 2
    squares = jnp.maximum(jnp.sum(mix * matmul(moments.cross, mix), axis=0), rounding)
    worst = jnp.max(jnp.where(mix != 0, concentration[:, None], 0), axis=0)
    sums = matmul(moments.sums, mix)
    variance, df = _error(plan, n, sums, squares, worst, matmul(jumps, jnp.abs(mix)))
    error = Error.of(variance, df, squares / jnp.maximum(n - 1, 1), n * plan.per_term, n)
    return error._replace(mcse=error.mcse * size)


def _error(
    plan: Plan, n: Array, sums: Array, squares: Array, concentration: Array, jumps: Array
) -> tuple[Array, Array]:
    """The variance of the means of some columns of `n` terms, and its degrees of freedom."""
    unseen = 0 if plan.points == "random" else (UNSEEN * jumps / n) ** 2
    if plan.most_replicates == 1:
        return squares / n / jnp.maximum(n - 1, 1) + unseen, satterthwaite_of(concentration, n)
    blocks = sums.reshape(plan.blocks, plan.most_replicates, -1) / n
    real, sums = (jnp.arange(plan.most_replicates) < plan.replicates)[:, None], blocks.sum(0)
    centred = jnp.where(real, sums - jnp.mean(sums, axis=0, keepdims=True, where=real), 0)
    variance, df = replicate_error(centred, plan.replicates)
    if plan.blocks > 1:
        filled = jnp.arange(plan.blocks) < n / (plan.replicates * plan.unit) - 0.5
        variance = jnp.maximum(variance, block_variance(blocks, filled[:, None] & real.T))
    return variance + unseen, df
