"""Moves a Sample to another target, by multiplying its weights."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import PyTree, pytree
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.derivatives import with_scored_weights
from jaxmc.estimation.designs.grid import Grid
from jaxmc.estimation.draws import D, Draws
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.jump_terms import Columns, moving_jumps_term
from jaxmc.estimation.probes.averages import with_draws_checked
from jaxmc.estimation.resampled import Resampled
from jaxmc.estimation.score import Reweighted
from jaxmc.estimation.weighted_mean import (
    log_mean_error,
    mean_estimate,
    self_normalize,
    with_serial_weights,
)
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import effective_size, log_product
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace


@pytree
class _Product:
    """The log of the product of two densities."""

    first: Callable[[PyTree], Array]
    second: Traced

    def __call__(self, x: PyTree) -> Array:
        value: Array = log_product(self.first(x), self.second(x))
        return value


def reweighted(sample: D, log_ratio: Traced) -> D:
    """One batch element of `Sample.reweight`."""
    found: D = _reweighted(sample, log_ratio)
    # A change in the log ratio is a relative one in the weight.
    return with_draws_checked(found, found, log_ratio, found.ess**-0.5)


@compiled()
def _reweighted(sample: D, log_ratio: Traced) -> D:
    found, log_mean = _with_ratios(sample, log_ratio)
    source = sample._score_source and sample._score_source.dist
    if sample._evidence is None and not isinstance(source, Distribution):
        return found
    from_weights = sample._weights_give_evidence or sample._evidence is None
    evidence = _evidence(sample, found, log_ratio, stop_gradient(log_mean), from_weights)
    return dataclasses.replace(found, _evidence=evidence, _weights_give_evidence=from_weights)


def _with_ratios(sample: D, log_ratio: Traced) -> tuple[D, Array]:
    """The draws with their new weights and diagnostics, and the log of the mean ratio."""
    sample, n = sample._self_normalized(), sample._size
    if sample.log_weights is None:
        even = jnp.full(n, -jnp.log(n), float_dtype(log_ratio.output_spec))
        sample = dataclasses.replace(sample, log_weights=even)
    source = sample._score_source
    follows = source is not None and isinstance(source.dist, Distribution | Reweighted)
    if source is not None and not follows:
        # The weights or the draws must then carry the derivatives alone.
        moves = source.dist._pathwise
        sample = (sample if moves else with_scored_weights(sample, alone=True))._without_source()

    old, values = sample.log_weights, sample._usable_values()
    assert old is not None
    ratios = jax.vmap(log_ratio)(values)
    weights = self_normalize(log_product(old, ratios))
    log_mean, log_weights = weights.log_mean + jnp.log(n), weights.log_weights
    if not follows:
        # Zero, whose derivative is NaN if a jump in the ratio moves past the draws.
        columns = Columns(_relative(sample, log_ratio, log_mean), jnp.zeros(1, old.dtype))
        log_weights += moving_jumps_term(sample, columns, True)[0]

    design, doubts, k = sample._design, weights.doubts, weights.pareto_k
    if isinstance(design, Resampled):
        design = Resampled(_with_ratios(design.parent, log_ratio)[0])
        doubts = design.parent.doubts | doubts
    elif isinstance(design, Grid):
        doubts, k = design.doubts(jnp.exp(stop_gradient(log_weights))), jnp.full_like(k, -jnp.inf)
    # Scaled, not replaced: for chains it also counts their autocorrelation.
    ess = stop_gradient(sample.ess * weights.ess / effective_size(jnp.exp(old)))
    fault = sample.fault | density_fault(ratios, values) | weights.fault
    values, log_weights, ess, k = fault.nan_if_failed((sample._values, log_weights, ess, k))
    found = dataclasses.replace(
        sample,
        _values=values,
        log_weights=log_weights,
        ess=ess,
        pareto_k=k,
        # Of the method's figures, only those of chains as they ran still hold.
        info=sample.info if design.serial else Info(),
        _design=design,
        fault=fault,
        doubts=doubts,
    )
    found = with_serial_weights(found) if design.serial else found
    found = dataclasses.replace(found, doubts=found.doubts | sample.doubts)
    if source is not None and follows:
        dist = _tilted(source.dist, log_ratio, stop_gradient(log_mean))
        found = dataclasses.replace(found, _score_source=dataclasses.replace(source, dist=dist))
        found = with_scored_weights(found, alone=True)
    return found, log_mean


def _tilted(dist: object, log_ratio: Traced, log_mean: Array) -> Reweighted:
    """What the reweighted draws stand for, for their gradients."""
    if isinstance(dist, Distribution):
        moves = dist._pathwise and not (dist._may_separate or dist._may_have_atoms)
        return Reweighted(log_ratio, dist, log_mean, tilted=True, reparameterised=moves)
    assert isinstance(dist, Reweighted)
    return dataclasses.replace(
        dist, target=_Product(dist.target, log_ratio), log_normalizer=dist.log_normalizer + log_mean
    )


def _relative(sample: Draws, log_ratio: Traced, log_mean: Array) -> Traced:
    """The ratio over its mean."""
    return trace(lambda x: jnp.exp(log_ratio(x) - stop_gradient(log_mean)), sample._spec, name="f")


def _evidence(
    old: Draws, new: Draws, log_ratio: Traced, log_mean: Array, from_weights: bool
) -> Estimate:
    """Log Z' = log Z + log E[ratio], whose second term the old draws can differentiate."""
    mean = mean_estimate(old._self_normalized(), _relative(old, log_ratio, log_mean), "auto")
    value, mcse, df, doubts = log_mean + jnp.log(mean.value), mean.mcse, mean.df, new.doubts
    fault = new.fault | mean.fault
    if (before := old._evidence) is not None:
        before = before if isinstance(before, Estimate) else before._log_normalizer()
        value, mcse, df = value + before.value, mcse + before.mcse, jnp.minimum(df, before.df)
        fault, doubts = fault | before.fault, doubts | before.doubts
    if from_weights:  # Then the two terms are one mean of the raw weights.
        mcse, _, df = log_mean_error(new._design, stop_gradient(new._weights(value.dtype)))[0]
    mcse = jnp.hypot(mcse, 2 * eps(value) * (1 + jnp.abs(stop_gradient(value))))
    fields = fault.nan_if_failed((value, mcse, new.ess, df))
    return Estimate(*fields, (), mean.info, fault=fault, doubts=doubts)
