"""Builds Samples from raw draws, with their diagnostics."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.gradients import frozen
from jaxmc.core.pytree import PyTree
from jaxmc.estimation.designs.design import Design, Independent
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.info import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.weighted_mean import column_error, weight_doubts, with_log_mass_gradient
from jaxmc.estimation.weights.diagnostics import weights_fault
from jaxmc.estimation.weights.psis import smooth_log_weights
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import normalize
from jaxmc.status import Doubt, Fault


def equally_weighted(values: PyTree, fault: Fault, **fields: Any) -> Sample:
    """A Sample of unweighted draws, marked if they failed."""
    ess = jnp.asarray(len(jax.tree.leaves(values)[0]), float)
    values, ess = fault.spoil((values, ess))
    return Sample(values, None, ess, fault=fault, **{"doubts": jnp.int32(0), **fields})


def weighted(
    values: PyTree, log_ratios: Array, fault: Fault, design: Design | None = None, **fields: Any
) -> tuple[Sample, Array]:
    """A Sample with these unnormalised log weights, and the log of their mean."""
    fault |= weights_fault(log_ratios)
    log_weights, log_total = normalize(log_ratios)
    ess = 1 / jnp.sum(jnp.exp(2 * log_weights))
    tail = smooth_log_weights(frozen(log_ratios))
    doubts = tail.doubts & ~int(Doubt.HEAVY_WEIGHTS)
    doubts |= weight_doubts(log_weights, ess, tail.pareto_k)
    values, log_weights, ess, k = fault.spoil((values, log_weights, ess, tail.pareto_k))
    design = design or Independent()
    sample = Sample(
        values, log_weights, ess, k, _design=design, fault=fault, doubts=doubts, **fields
    )
    return sample, log_total - math.log(len(log_ratios))


def with_mean_weight_as_evidence(sample: Sample, log_mean: Array) -> Sample:
    """Adds log Z, estimated by the log of the mean raw weight."""
    n, weights = sample._size, frozen(sample._weights(log_mean.dtype))
    # The relative error of the mean weight is the error of its log.
    ratios = (n * weights - 1)[:, None]
    error = column_error(sample._design, jnp.full_like(weights, 1 / n), ratios, ratios / n)
    mcse = jnp.hypot(error.mcse[0], 2 * eps(log_mean) * (1 + jnp.abs(frozen(log_mean))))
    if sample._origin is not None:
        log_mean = with_log_mass_gradient(log_mean, sample)
    value, mcse, ess, df = sample.fault.spoil((log_mean, mcse, frozen(sample.ess), error.df[0]))
    info = Info(num_draws=jnp.asarray(n, value.dtype))
    evidence = Estimate(value, mcse, ess, df, info=info, fault=sample.fault, doubts=sample.doubts)
    return dataclasses.replace(sample, _evidence=evidence)
