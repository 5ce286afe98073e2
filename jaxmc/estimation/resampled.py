"""Samples made by resampling, whose estimates still count their parent's error.

An estimate from them strays from the parent's estimate by the noise of resampling, and
that strays from the truth. The two errors are uncorrelated, so their variances add. The
parent is kept whole and given to the same estimator, which works whatever its own design.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import forbid_gradient, with_derivatives
from jaxmc.core.pytree import PyTree, pytree, take
from jaxmc.distributions.base import BARE_DRAWS, Distribution
from jaxmc.distributions.univariate import is_scalar_line
from jaxmc.estimation.designs.design import Design, Independent
from jaxmc.estimation.designs.grid import Grid
from jaxmc.estimation.draws import D, Draws
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.score import Reweighted
from jaxmc.estimation.weights.resampling import draw_indices
from jaxmc.points.stream import Fork, Stream
from jaxmc.status import Doubt, doubt_if
from jaxmc.tracing.driver import compiled

Estimator = TypeVar("Estimator", bound=Callable[..., Estimate])

# A bias of this many standard errors takes the coverage of a 95% interval to 94%.
_TOLERABLE_BIAS = 0.3


@pytree
class Resampled(Design):
    """Draws picked from `parent`. It has no `error`: estimators use `with_parent_error`."""

    parent: Draws

    def describe(self) -> str:
        """The draws, in words."""
        return f"draws resampled from {self.parent._size:,}"


@compiled("n", "method", "jitter")
def resampled(sample: D, key: Array, n: int, method: str, jitter: bool = False) -> D:
    """One batch element of `Sample.resample`."""
    # Equal weights sum to one, so it is the self-normalised parent that they follow.
    sample = sample._self_normalized()
    stream, size = Stream.from_key(key), sample._size
    log_weights = jnp.zeros(size) if sample.log_weights is None else sample.log_weights
    if method == "systematic" and not isinstance(sample._design, Independent):
        # Even steps can keep time with a pattern: every other Sobol point is in one half.
        order = jax.random.permutation(stream.fork(Fork.SHUFFLE).key(), size)
        places, fault = draw_indices(stream, log_weights[order], n, method)
        indices = order[places]
    else:
        indices, fault = draw_indices(stream, log_weights, n, method)

    fault, doubts = sample.fault | fault, sample.doubts
    ess = 1 / (1 / stop_gradient(sample.ess) + 1 / n)
    if method == "without_replacement" and sample.log_weights is not None:
        bias = _depletion_bias(stop_gradient(jnp.exp(sample.log_weights)), n)
        doubts |= doubt_if(bias * jnp.sqrt(ess) > _TOLERABLE_BIAS, Doubt.DEPLETED_WEIGHTS)
    values = take(sample._values, indices)
    if jitter:
        values, design = cast(Grid, sample._design).jitter(stream.fork(Fork.JITTER), values)
        sample = dataclasses.replace(sample, _design=design)
    values, ess = fault.nan_if_failed((values, ess))
    return dataclasses.replace(
        sample,
        _values=values,
        log_weights=None,
        ess=ess,
        pareto_k=None,
        fault=fault,
        doubts=doubts,
        _design=Resampled(sample),
        _score_source=None,
        _weights_give_evidence=False,
        _inherited=(*sample._origins, stream.key0),
    )


def bare_values(sample: Draws) -> PyTree:
    """One batch element's draws, for the user to compute with. Weights have their own gradient."""
    if isinstance(sample._design, Resampled):
        parent = sample._design.parent
        forbid_gradient(parent.log_weights, BARE_DRAWS)
        bare_values(parent)
    elif sample._score_source is not None and sample.log_weights is None:
        dist = sample._score_source.dist
        if isinstance(dist, Distribution):
            return dist._bare(sample._values)
        if isinstance(dist, Reweighted) and not is_scalar_line(dist.proposal):
            forbid_gradient(dist.target, BARE_DRAWS)
    return sample._values


def _depletion_bias(weights: Array, n: int) -> Array:
    """The worst bias of a mean of `n` draws without replacement, in standard deviations.

    To first order, a draw of weight w is picked too rarely by the fraction n w / 2. The bias
    is then n Cov(w, f) / 2 under the target, which the Cauchy-Schwarz inequality bounds.
    """
    return n / 2 * jnp.sqrt(jnp.sum(weights * (weights - jnp.sum(weights**2)) ** 2))


def with_parent_error(estimator: Estimator) -> Estimator:
    """Makes `estimator(sample, ...)` right for a resampled Sample too."""

    @functools.wraps(estimator)
    def estimate(sample: Draws, *arguments: Any, **options: Any) -> Estimate:
        if not isinstance(sample._design, Resampled):
            return estimator(sample, *arguments, **options)
        # Multinomial noise is that of independent draws. The other methods have less.
        alone = dataclasses.replace(sample, _design=Independent())
        own = estimator(stop_gradient(alone), *arguments, **options)
        return _combined(own, estimate(sample._design.parent, *arguments, **options))

    return cast(Estimator, estimate)


def _combined(own: Estimate, parent: Estimate) -> Estimate:
    """The value of `own`, with both errors and with the parent's gradient.

    The choice of indices has no derivative, so only the parent sees the weights move.
    """

    def moving(value: Array, source: Array) -> Array:
        return with_derivatives(value, lambda x: x, source.astype(value.dtype))

    def welch(mcse: Array, df: Array, other_mcse: Array, other_df: Array) -> Array:
        fraction = jnp.nan_to_num((mcse / jnp.hypot(mcse, other_mcse)) ** 2, nan=0.5)
        return 1 / (fraction**2 / df + (1 - fraction) ** 2 / other_df)

    value = jax.tree.map(moving, own.value, parent.value)
    mcse = jax.tree.map(jnp.hypot, own.mcse, parent.mcse)
    ess = jax.tree.map(lambda a, b: 1 / (1 / a + 1 / b), own.ess, parent.ess)
    df = jax.tree.map(welch, own.mcse, own.df, parent.mcse, parent.df)
    fault = own.fault | parent.fault
    # Repeated draws distort a fitted tail, and the parent has judged the same one.
    doubts = (own.doubts & ~int(Doubt.HEAVY_TERMS)) | parent.doubts
    value, mcse, ess, df = fault.nan_if_failed((value, mcse, ess, df))
    bulk = jax.tree.map(jnp.hypot, own._bias_scale, parent._bias_scale)
    return dataclasses.replace(
        own, _bulk_mcse=bulk, value=value, mcse=mcse, ess=ess, df=df, fault=fault, doubts=doubts
    )
