"""Builds Samples from raw draws, with their diagnostics: plain, weighted, or from Markov chains."""

import dataclasses
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_count, as_tree, float_dtype, num_draws
from jaxmc.core.pytree import PyTree, as_columns
from jaxmc.estimation.derivatives import with_log_mass_gradient
from jaxmc.estimation.designs.chains import (
    SHORTEST_CHAIN,
    Chains,
    Unlabelled,
    mixing,
    unlabelled_error,
)
from jaxmc.estimation.designs.design import ConsecutiveSets, Design, Independent
from jaxmc.estimation.estimate import Estimate, Info, fingerprint
from jaxmc.estimation.export import read_frame
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.weighted_mean import (
    Weights,
    log_mean_error,
    self_normalize,
    with_serial_weights,
)
from jaxmc.estimation.weights.tempering import as_log_weights, is_narrowed
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import normalize
from jaxmc.numerics.pareto import Count
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import is_marked
from jaxmc.tracing.driver import compiled, stage

# With fewer effective draws than this, neither R-hat nor the ESS itself can be trusted.
_LEAST_ESS = 50
# Without R-hat to serve, the limit is that for weights. The ESS itself errs by a third near it.
_LEAST_SEEN_ESS = 30


def as_sample(
    values: PyTree,
    log_weights: Any = None,
    *,
    log_ratios: Any = None,
    chains: int | None = None,
    replicates: int | None = None,
    throw: bool = True,
) -> Sample:
    """Wraps draws made elsewhere, so that they give estimates with error bars.

    Gradients pass through `values` and `log_weights`, which may hold the scores of
    `sample_and_score` and `resample_and_score`.

    Args:
        values: An array, a pytree of arrays or a data frame, with draws on the first axis. A frame
            from `Sample.to_pandas` brings its `log_weight` and its chains with it.
        log_weights: One for each draw, up to a constant; -inf is a zero weight.
        log_ratios: In place of `log_weights`: the log of the target over a normalised proposal, or
            any log weights whose mean estimates Z without bias, as those of annealed importance
            sampling do. The Sample then has a `log_normalizer`, log(mean(exp(log_ratios))).
        chains: The number of Markov chains, of equal length and one after another, that made
            the draws. Without it, errors allow for any autocorrelation that 100 or more draws
            show, unless they are sorted.
        replicates: The number of independent sets, of equal size and one after another, within
            which the draws may depend on each other in any way: scrambles of Sobol points, or runs
            of a particle method. Errors come from the spread between the sets; use 8 or more.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample. For chains its errors allow for autocorrelation, `info` has `r_hat`,
        `ess_bulk` and `ess_tail`, each shaped like one draw, and `ess` is the least bulk ESS.
        It is not `.reliable` if a chain never moves, an ESS is below 50, or an R-hat is above
        1.1, or above 1.01 and too high to be chance.

    Raises:
        SamplingError: A log weight is NaN or +inf, all are -inf, a draw is NaN or marked as
            failed, or float32 would blur the draws.

    Examples:
        >>> import numpy as np, jaxmc as mc
        >>> mc.as_sample(np.linspace(0, 1, 900)).expectation()
        0.50 ± 0.01
    """
    name, has_ratios = "log_weights", log_ratios is not None
    if has_ratios and log_weights is not None:
        raise ValueError("Pass log_weights or log_ratios, not both. Add any scores to the ratios.")
    if chains is not None and replicates is not None:
        raise ValueError("Pass chains or replicates, not both.")
    if has_ratios:
        name, log_weights = "log_ratios", log_ratios
    if hasattr(values, "columns"):
        # The frame's own chains give way to replicates.
        values, log_weights, found = read_frame(values, log_weights, chains)
        chains = found if replicates is None else None
    given, values = values, as_tree(values, "values")
    n, shift = num_draws(values), None
    if log_weights is not None:
        log_weights, shift = as_log_weights(log_weights, name)
        if log_weights.shape != (n,):
            raise ValueError(f"{name} must have shape {(n,)}, one a draw, not {log_weights.shape}.")
    design: Design | None = None
    if chains is not None:
        design = Chains(_equal_parts(n, as_count(chains, "chains"), "chains", 2))
    elif replicates is not None:
        count = _equal_parts(n, as_count(replicates, "replicates", least=2), "replicates", 1)
        design = ConsecutiveSets(count, "independent")
    shift = np.asarray(shift, log_weights.dtype) if has_ratios else None
    sample: Sample = _as_sample(values, log_weights, shift, design, _is_blurred(given, values))
    return sample._reported(throw)


def _equal_parts(n: int, count: int, name: str, least: int) -> int:
    if n % count or n < least * count:
        raise ValueError(
            f"The first axis of values has {n:,} draws, which do not make {count:,} equal {name}"
            f"{' of two or more' * (least > 1)}. Lay the {name} one after another: an array of "
            f"shape ({name}, draws, ...) needs x.reshape(-1, *x.shape[2:])."
        )
    return count


def _is_blurred(given: PyTree, values: PyTree) -> np.bool_:
    """Whether rounding to JAX's precision is more than a tenth of some coordinate's spread."""

    def blurs(kept: Array, x: Any) -> bool:
        if not is_narrowed(x) or not jnp.issubdtype(kept.dtype, jnp.floating):
            return False
        with np.errstate(all="ignore"):
            exact = np.asarray(x, float)
            spread = np.std(exact, axis=0)
            lost = np.std(exact.astype(kept.dtype) - exact, axis=0) > spread / 10
            return bool(np.any(lost & (spread > 1e-13 * np.abs(exact[0]))))

    return np.bool_(any(jax.tree.leaves(jax.tree.map(blurs, values, given))))


@compiled()
def _as_sample(
    values: PyTree,
    log_weights: Array | None,
    shift: Any,
    design: Design | None,
    blurred: Any,
) -> Sample:
    """If there is a `shift`, the log weights plus that are log ratios."""
    leaves = jax.tree.leaves(values)
    missing = jnp.any(jnp.stack([is_marked(x).reshape(len(x), -1).any(1) for x in leaves]), 0)
    if log_weights is not None:
        missing &= log_weights > -jnp.inf
    fault = Fault.first(missing, Status.NONFINITE_VALUE)
    fault |= Fault.when(blurred, Status.BLURRED_DRAWS)
    if isinstance(design, Chains):
        sample = chain_sample(values, design.count, fault, log_ratios=log_weights)
    else:
        fields = {"_inherited": (fingerprint(values),)}
        if log_weights is None:
            sample = unweighted_sample(values, fault, _design=design or Independent(), **fields)
        else:
            sample = weighted_sample(values, log_weights, fault, design, **fields)[0]
        sample = _with_seen_correlation(sample) if design is None else sample
    if log_weights is None:
        return sample
    if shift is not None:
        log_mean = shift + normalize(log_weights)[1] - math.log(len(log_weights))
        sample = with_mean_weight_as_evidence(sample, log_mean)
    if len(log_weights) > 1:
        return sample
    # Normalising would erase a lone draw's score.
    assert sample.log_weights is not None
    score = jnp.where(log_weights == 0, log_weights, 0)
    return dataclasses.replace(sample, log_weights=sample.log_weights + score)


def _with_seen_correlation(sample: Sample) -> Sample:
    """Draws of unknown origin, with an ESS that allows for any autocorrelation that they show."""
    n = sample._size
    if n < 2 * _LEAST_ESS:
        return sample
    rows = as_columns(stop_gradient(sample._usable_values()), float_dtype(sample._values))[0]
    rows, weights, _ = sample._design.padded(rows, jnp.full(n, 1 / n, rows.dtype))
    design, inflation = _seen_correlation(rows, weights[:, None], Count.of(n))
    ess = sample.ess / inflation.astype(sample.ess.dtype)
    doubts = sample.doubts | doubt_if((inflation > 2) & (ess < _LEAST_SEEN_ESS), Doubt.LOW_ESS)
    return dataclasses.replace(sample, ess=ess, doubts=doubts, _design=design)


@stage()
def _seen_correlation(rows: Array, weights: Array, count: Count) -> tuple[Unlabelled, Array]:
    """The design, and the most by which it multiplies the variance of a coordinate's mean."""
    steps = jnp.sign(rows[1:] - rows[:-1])
    moves = jnp.sum(jnp.abs(steps), axis=0)
    # Sorted draws look like the slowest of chains, but nothing is lost by sorting.
    monotone = jnp.abs(jnp.sum(steps, axis=0)) == moves
    is_sorted = jnp.any(monotone & (moves > count.n / 10)) | jnp.all(monotone)
    rows -= rows[:1]
    terms = weights * (rows - jnp.sum(weights * rows, axis=0, keepdims=True))
    terms = jnp.nan_to_num(terms / jnp.max(jnp.abs(terms), axis=0, keepdims=True))
    worst = unlabelled_error(terms, weights, count.n, is_sorted)[2]
    # Among many coordinates, some show a little autocorrelation by chance.
    return Unlabelled(is_sorted), jnp.where(worst > 1 + 30 / jnp.sqrt(count.n), worst, 1)


def unweighted_sample(values: PyTree, fault: Fault, **fields: Any) -> Sample:
    """A Sample of unweighted draws, marked if they failed."""
    ess = jnp.asarray(len(jax.tree.leaves(values)[0]), float)
    values, ess = fault.nan_if_failed((values, ess))
    return Sample(values, None, ess, fault=fault, **{"doubts": jnp.int32(0), **fields})


def weighted_sample(
    values: PyTree,
    log_ratios: Array | Weights,
    fault: Fault,
    design: Design | None = None,
    **fields: Any,
) -> tuple[Sample, Array]:
    """A Sample with these log ratios, or the weights made of them; and the log of their mean."""
    weights = log_ratios if isinstance(log_ratios, Weights) else self_normalize(log_ratios)
    chex.assert_tree_shape_prefix(values, weights.log_weights.shape)
    fault |= weights.fault
    fields |= {"_design": design or Independent(), "fault": fault, "doubts": weights.doubts}
    return Sample(*fault.nan_if_failed((values, *weights[:3])), **fields), weights.log_mean


def with_mean_weight_as_evidence(sample: Sample, log_mean: Array) -> Sample:
    """Adds log Z, estimated by the log of the mean raw weight."""
    error, bulk = log_mean_error(sample._design, stop_gradient(sample._weights(log_mean.dtype)))
    rounding = 2 * eps(log_mean) * (1 + jnp.abs(stop_gradient(log_mean)))
    mcse, bulk = jnp.hypot(error.mcse, rounding), jnp.hypot(bulk, rounding)
    if sample._score_source is not None:
        log_mean = with_log_mass_gradient(log_mean, sample)
    value, mcse, ess, df = sample.fault.nan_if_failed(
        (log_mean, mcse, stop_gradient(sample.ess), error.df)
    )
    info = Info(num_draws=jnp.asarray(sample._size, value.dtype))
    evidence = Estimate(
        value, mcse, ess, df, (), info, bulk, fault=sample.fault, doubts=sample.doubts
    )
    return dataclasses.replace(sample, _evidence=evidence, _weights_give_evidence=True)


def chain_sample(
    values: PyTree,
    chains: int,
    fault: Fault,
    *,
    log_ratios: Array | None = None,
    may_rest: bool = False,
    **fields: Any,
) -> Sample:
    """A Sample of that many chains, laid one after another, with their diagnostics.

    Its `info` gains `r_hat`, `ess_bulk` and `ess_tail`, each shaped like one draw, and `ess`
    is the least bulk ESS. These judge the chains as they ran; with `log_ratios`, `ess` is
    then scaled by the efficiency of the weights. Any `info` and `doubts` passed are kept.
    Chains that `may_rest` are of exact draws of labels, which the data can settle.
    """
    rows, restore = as_columns(stop_gradient(values), float_dtype(values))
    n, length = len(rows), len(rows) // chains
    draws = rows.T.reshape(-1, chains, length)
    found = mixing(draws)
    stuck = jnp.all(draws == draws[..., :1], axis=(0, 2)) & (not may_rest)
    ess = jnp.where(jnp.all(stuck) | (length < SHORTEST_CHAIN), chains, jnp.min(found.ess_bulk))
    doubts = (
        fields.pop("doubts", 0)
        | doubt_if(length < SHORTEST_CHAIN, Doubt.TOO_FEW_DRAWS)
        | doubt_if(jnp.minimum(found.ess_bulk, found.ess_tail) < _LEAST_ESS, Doubt.LOW_ESS)
        | doubt_if(found.disagree, Doubt.HIGH_R_HAT)
        | doubt_if(stuck, Doubt.STUCK_CHAIN)
    )
    fields["_inherited"] = (fingerprint(values),)
    if log_ratios is None:
        sample = unweighted_sample(values, fault, _design=Chains(chains), **fields)
    else:
        sample = weighted_sample(values, log_ratios, fault, Chains(chains), **fields)[0]
        sample = with_serial_weights(sample)
        ess *= stop_gradient(sample.ess) / n
    figures = {name: restore(getattr(found, name)) for name in ("r_hat", "ess_bulk", "ess_tail")}
    figures, ess = sample.fault.nan_if_failed((figures, ess))
    info = Info(**{**vars(sample.info), **figures})
    return dataclasses.replace(sample, ess=ess, info=info, doubts=sample.doubts | doubts)
