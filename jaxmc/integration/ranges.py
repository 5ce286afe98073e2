"""Ranges of integration as calculus has them: in either direction, or of no length."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_box, eagerly, require
from jaxmc.core.pytree import PyTree, select
from jaxmc.estimation.estimate import Estimate
from jaxmc.status import Fault, Status, is_concrete
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import require_callable

Integrand = Callable[[Array], PyTree]


def over_any_range(
    integral: Callable[[Integrand, Array, Array], Estimate],
    f: Integrand,
    low: Any,
    high: Any,
    log: bool,
) -> Estimate:
    """`integral(f, low, high)`, for an `integral` that needs low < high."""
    require_callable(f, "f")
    low, high = as_box(low, high)
    with eagerly():
        require(~jnp.isnan(low) & ~jnp.isnan(high), "low and high must not be NaN.")
        backwards, empty = low > high, low == high
        require(~(backwards & log), "With log=True, low must not be above high.")
        if is_concrete((low, high)) and np.all(low < high):
            first, last = low, high
        else:
            # An axis of no length becomes the unit interval, along which f stays at its point.
            first = jnp.where(empty, 0, jnp.where(backwards, high, low))
            last = jnp.where(empty, 1, jnp.where(backwards, low, high))
    if first is low:
        return _in_own_words(integral(f, low, high))
    estimate = integral(lambda x: f(jnp.where(empty, stop_gradient(low), x)), first, last)
    return _in_own_words(_oriented(estimate, low, high, log))


def _in_own_words(estimate: Estimate) -> Estimate:
    return dataclasses.replace(estimate, fault=estimate.fault.about_an_integrand())


@compiled("log")
def _oriented(estimate: Estimate, low: Array, high: Array, log: bool) -> Estimate:
    # The width of an empty axis is 0, and carries the derivative.
    width = jnp.where(jnp.isfinite(low), high - low, 0)
    factor = jnp.prod(jnp.where(low == high, width, jnp.where(low > high, -1, 1)))
    invalid = jnp.any(jnp.isnan(low) | jnp.isnan(high) | ((low > high) & log))
    empty = jnp.any(low == high)
    fault = Fault.when(invalid, Status.INVALID_PARAMETER) | select(
        empty, Fault.none(), estimate.fault
    )

    def value(x: Array) -> Array:
        if log:
            return jnp.where(empty, -jnp.inf, x)
        return factor.astype(x.dtype) * jnp.where(empty & ~estimate.ok, 0, x)

    def exact(tree: PyTree, value: float) -> PyTree:
        return jax.tree.map(lambda x: jnp.where(empty, value, x), tree)

    return dataclasses.replace(
        estimate,
        value=fault.nan_if_failed(jax.tree.map(value, estimate.value)),
        mcse=fault.nan_if_failed(exact(estimate.mcse, 0)),
        ess=exact(estimate.ess, jnp.inf),
        df=exact(estimate.df, jnp.inf),
        fault=fault,
        doubts=jnp.where(empty, 0, estimate.doubts),
    )
