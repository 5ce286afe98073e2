"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024)."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.blocks import map_in_cache
from jaxmc.backend.top_k import top_k_by_shortlist, top_k_indices
from jaxmc.core.arguments import as_floats, eagerly, require
from jaxmc.core.pytree import pytree
from jaxmc.estimation.display.displayed import Displayed, Rows, entry_table
from jaxmc.estimation.display.printing import count_text, range_text
from jaxmc.numerics.floats import DOUBTFUL_GRAIN
from jaxmc.numerics.logspace import finite_max
from jaxmc.numerics.pareto import (
    MIN_TAIL,
    ParetoFit,
    fit_pareto,
    is_few_valued,
    lower_quartile_index,
    pareto_upper_quantile,
    tail_length,
)
from jaxmc.status import Doubt, Fault, Status, doubt_if, is_concrete
from jaxmc.status.detection import weights_fault
from jaxmc.tracing.driver import compiled

# Fewer effective draws than this are a doubt, whatever the tail looks like.
_TINY_ESS = 5
# From so many columns on, a faster search for their tails is worth compiling.
_MANY_COLUMNS = 256


@pytree
class SmoothedWeights(Displayed):
    """Pareto-smoothed importance weights, with their diagnostics.

    Attributes:
        log_weights: Shaped like the log ratios, and normalised along the first axis.
        pareto_k: The tail index of each column's raw weights. It is -inf where they have
            no tail, NaN where there are too few draws to tell, and +inf where the tail is
            too heavy to fit. Such columns are normalised but not smoothed.
        ess: The effective sample size of each column, `r_eff / sum(weights**2)`.
    """

    log_weights: Array
    pareto_k: Array
    ess: Array

    def _facts(self) -> list[str]:
        shape = f"shape {self.log_weights.shape[self.status.ndim :]}"
        return [
            shape,
            range_text("Pareto k", self.pareto_k, ".2f"),
            range_text("ESS", self.ess, ",.0f"),
        ]

    def _table(self) -> Rows:
        if not self.ess.ndim:
            return []
        columns = {"Pareto k": {"column": self.pareto_k}, "ess": self.ess}
        return entry_table(columns, lambda k, ess: [f"{k:.2f}", count_text(ess)], self.status.ndim)


def psis(log_ratios: Any, *, r_eff: Any = 1.0, throw: bool = True) -> SmoothedWeights:
    """Stabilises importance weights by smoothing their tail, and says how heavy it is.

    Of S ratios, the largest M = ceil(min(S / 5, 3 sqrt(S / r_eff))) are replaced by the
    quantiles of a generalised Pareto distribution fitted to them, capped at the largest raw ratio.
    The results are those of R's loo wherever that finds a finite k, except that a zero
    weight always stays zero. Gradients are those of the smoothing itself, fit included.

    Args:
        log_ratios: Log target less log proposal, up to a constant; -inf is a zero weight.
            Draws lie on the first axis, and each column is smoothed on its own.
        r_eff: The relative efficiency (ESS / S) of draws from Markov chains: a scalar, or
            one for each column.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        The weights. They are not `.reliable`, and an eager call warns, if any column has k
        above min(1 - 1 / log10(S), 0.7), too few draws to fit (20 or fewer), or a tiny ESS.

    Raises:
        SamplingError: A log ratio is NaN or +inf, or a column is all -inf. Where this is
            not raised, that column's results are NaN and the others are unharmed.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxmc as mc
        >>> levels = (jnp.arange(1000) + 0.5) / 1000
        >>> mc.psis(-0.3 * jnp.log(levels))  # Pareto ratios with k = 0.3.
        SmoothedWeights(shape (1000,), Pareto k 0.32, ESS 832)

    References:
        Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance
        sampling. Journal of Machine Learning Research 25(72).
    """
    (ratios,) = as_floats(log_ratios=log_ratios)
    if ratios.ndim == 0 or ratios.size == 0:
        raise ValueError(f"log_ratios needs draws on its first axis, not shape {ratios.shape}.")
    tails = checked_efficiency(r_eff, ratios.shape, "log_ratios")
    return smooth_columns(ratios, *tails)._reported(throw)


def checked_efficiency(r_eff: Any, shape: tuple[int, ...], name: str) -> tuple[Array, Any, int]:
    """`r_eff` for an array of that shape, its tails' lengths, and a static bound on them."""
    with eagerly():
        (efficiency,) = as_floats(r_eff=r_eff)
    if efficiency.shape not in ((), (1,), shape[1:]):
        raise ValueError(
            f"r_eff must be a scalar or have shape {shape[1:]}, one for each column of "
            f"{name}, not {efficiency.shape}."
        )
    if is_concrete(efficiency):
        # From the argument itself: rounding it to float32 could change the tail's length.
        exact = np.asarray(r_eff, float)
        require((exact > 0) & (exact < np.inf), f"r_eff must be positive and finite, not {r_eff}.")
    return efficiency, *_tail_lengths(shape[0], r_eff if is_concrete(efficiency) else efficiency)


def smooth_log_weights(log_ratios: Array, length: Any = None) -> SmoothedWeights:
    """`psis` for one vector inside compiled code: it checks no argument and reports nothing.

    Ratios that are padded with -inf need the `length` of their own tail.
    """
    capacity = tail_length(log_ratios.size)
    return _smooth_column(
        log_ratios, 1.0, capacity if length is None else length, capacity, top_k_indices
    )


def k_threshold(draws: int) -> float:
    """The largest k at which that many smoothed draws give a usable estimate."""
    return min(1 - 1 / math.log10(max(draws, 2)), 0.7)


def _tail_lengths(draws: int, r_eff: Any) -> tuple[Any, int]:
    """The length of each tail, and a static bound on them."""
    lengths = tail_length(draws, r_eff)
    return lengths, int(np.max(lengths)) if is_concrete(lengths) else math.ceil(0.2 * draws)


@compiled("capacity")
def smooth_columns(
    log_ratios: Array, r_eff: Array, lengths: Array, capacity: int
) -> SmoothedWeights:
    """The compiled core of `psis`, which takes the results of `checked_efficiency`."""
    shape = log_ratios.shape[1:]
    rows = log_ratios.reshape(len(log_ratios), -1).T
    inputs = (rows, *(jnp.broadcast_to(jnp.ravel(x), len(rows)) for x in (r_eff, lengths)))
    select = top_k_by_shortlist if len(rows) >= _MANY_COLUMNS else top_k_indices
    columns = map_in_cache(lambda x: _smooth_column(x[0], x[1], x[2], capacity, select), inputs)
    return SmoothedWeights(
        columns.log_weights.T.reshape(log_ratios.shape),
        columns.pareto_k.reshape(shape),
        columns.ess.reshape(shape),
        fault=columns.fault.any(),
        doubts=jnp.bitwise_or.reduce(columns.doubts),
    )


@compiled("capacity", "select")
def _smooth_column(
    log_ratios: Array, r_eff: Any, length: Any, capacity: int, select: Callable[[Array, int], Array]
) -> SmoothedWeights:
    indices = select(log_ratios, capacity + 1) if capacity >= MIN_TAIL else np.s_[:]
    dtype, top = log_ratios.dtype, finite_max(log_ratios[indices])
    usable = (r_eff > 0) & (r_eff < jnp.inf)
    fault = Fault.when(~usable, Status.INVALID_PARAMETER) | weights_fault(log_ratios)
    shifted, k = log_ratios - top, jnp.full((), jnp.nan, dtype)
    if capacity >= MIN_TAIL:
        tail, k = _smooth_tail(shifted[indices], length)
        shifted = shifted.at[indices].set(tail)
        shifted -= finite_max(tail)
    weights = jnp.exp(shifted)
    total = jnp.sum(weights)
    # Divided first, or XLA would take the squares from a second exponential.
    log_weights, weights = shifted - jnp.log(total), weights / total
    ess = (r_eff / (weights @ weights)).astype(dtype)
    doubts = (
        doubt_if(jnp.isnan(k), Doubt.TOO_FEW_DRAWS)
        | doubt_if(k > k_threshold(log_ratios.size), Doubt.HEAVY_WEIGHTS)
        | doubt_if(~jnp.isnan(k) & (ess < _TINY_ESS), Doubt.LOW_ESS)
        | doubt_if(jnp.abs(top) * jnp.finfo(dtype).eps > DOUBTFUL_GRAIN, Doubt.PRECISION_LIMIT)
    )
    return SmoothedWeights(*fault.nan_if_failed((log_weights, k, ess)), fault=fault, doubts=doubts)


def _smooth_tail(tail: Array, length: Any) -> tuple[Array, Array]:
    """Smooths the first `length` of the largest log ratios, and gives their k."""
    rank, cutoff = jnp.arange(tail.size), tail[length]
    count, k_unfitted, fitted = _fitted_count(stop_gradient(tail), length)
    # A tail that is left alone is fitted on a stand-in, which keeps gradients finite.
    count = jnp.where(fitted, count, MIN_TAIL)
    inside = fitted & (rank < count)
    relative = jnp.where(inside, tail - tail[0], -1.0 * rank)
    floor = jnp.where(fitted, cutoff - tail[0], -jnp.inf)
    # exp(tail) - exp(cutoff), without the cancellation of nearly equal weights.
    excesses = -jnp.exp(relative) * jnp.expm1(jnp.where(inside, floor - relative, -1))
    fit = fit_pareto(excesses[:-1], count)

    finite = jnp.isfinite(fit.k)
    log_p = jnp.log((jnp.minimum(rank, count - 1).astype(tail.dtype) + 0.5) / count)
    quantiles = pareto_upper_quantile(log_p, ParetoFit(jnp.where(finite, fit.k, 0), fit.scale))
    smoothed = tail[0] + jnp.log(jnp.minimum(jnp.exp(floor) + quantiles, 1))
    return jnp.where(inside & finite, smoothed, tail), jnp.where(fitted, fit.k, k_unfitted)


def _fitted_count(tail: Array, length: Any) -> tuple[Array, Array, Array]:
    """How many entries to fit, the k to report if there is no fit, and whether there is one."""
    cutoff = tail[length]
    above = jnp.sum(tail > cutoff, dtype=jnp.int32)
    # The fit breaks down once a quarter of the tail ties with the cutoff, and it would give
    # mass to zero weights. Then the tail is only what lies strictly above the cutoff.
    tied = (above <= lower_quartile_index(length)) | (cutoff == -jnp.inf)
    count = jnp.where(tied, above, length)
    too_few = (length < MIN_TAIL) | (tail[MIN_TAIL - 1] == -jnp.inf)
    constant = tail[0] - tail[jnp.maximum(count - 1, 0)] <= 4 * jnp.finfo(tail.dtype).eps
    no_tail = constant | (count < MIN_TAIL) | (tied & is_few_valued(tail, length))
    return count, jnp.where(too_few, jnp.nan, -jnp.inf), ~too_few & ~no_tail
