"""The error of a smooth function of averages, by the delta method.

    g(m) - g(mu) = J (m - mu) + O(|m - mu|^2),    J = the Jacobian of g at m

So g(m) has the error of the average of J f(x). An estimator finds that as it finds any other, which
takes in the covariance of the outputs of f under every design.

References:
    van der Vaart (1998). Asymptotic Statistics, chapter 3.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import PyTree, as_row, from_row, is_float, tree_size
from jaxmc.estimation.complex_values import in_real_parts, joined
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, require_callable, trace, trace_output

# The most that the quadratic term, at one standard error, may be of the linear one. For a square
# that is a mean 3.3 standard errors from zero, and about 6% of runs at most then miss undoubted.
_MOST_CURVATURE = 0.15


def trace_transform(g: Callable[[PyTree], PyTree], like: PyTree, name: str) -> Traced:
    """A function of values `like` these, as one of the vector of all their real numbers."""
    require_callable(g, name)
    row = jax.ShapeDtypeStruct((tree_size(like),), float_dtype(like))
    traced = trace_output(in_real_parts(lambda x: g(joined(from_row(x, like)))), row, name)
    if not all(map(is_float, jax.tree.leaves(traced.output_spec))):
        raise TypeError(f"{name} must be smooth, so it cannot return booleans or integers.")
    return traced


def jacobian_at(g: Traced, row: Array) -> Array:
    """One row for each number that `g` returns."""
    differentiate = jax.jacfwd if len(row) <= tree_size(g.output_spec) else jax.jacrev
    matrix: Array = differentiate(lambda x: as_row(stop_gradient(g)(x), row.dtype))(
        stop_gradient(row)
    )
    return matrix


def error_parts(jacobian: Array, errors: Array) -> Array:
    """|J| times each input's error. A row's sum bounds its error, whatever the correlations."""
    return jnp.where(jacobian == 0, 0, jnp.abs(jacobian) * errors[None])


def linearized(g: Traced, f: Traced, spec: PyTree, means: PyTree) -> Traced:
    """The function J f(x), for the Jacobian of `g` at the `means` of `f`."""
    jacobian, f = _jacobian(g, means), stop_gradient(f)
    return trace(lambda x: matmul(jacobian, as_row(f(x), jacobian.dtype)), spec, name="f")


@compiled()
def _jacobian(g: Traced, means: PyTree) -> Array:
    return jacobian_at(g, as_row(means, float_dtype(means)))


@compiled()
def transformed(g: Traced, estimate: Estimate, linear: Estimate) -> Estimate:
    """`g` of an Estimate, with the error of the `linear` one, which is that of J f(x)."""
    dtype = float_dtype(estimate.value)
    row, errors = as_row(estimate.value, dtype), as_row(estimate.mcse, dtype)
    still, jacobian = stop_gradient(row), jacobian_at(g, row)
    sizes = [x.size for x in jax.tree.leaves(estimate.value)]
    events = np.repeat(estimate._proportions or [False] * len(sizes), sizes)
    # The terms show neither the rounding of a mean, nor what an event can hide that all draws hit.
    unanimous = events & (jnp.minimum(still, 1 - still) <= eps(still))
    hidden = error_parts(jacobian, jnp.where(unanimous, errors, eps(still) * jnp.abs(still)))
    mcse = jnp.hypot(linear.mcse.astype(dtype), jnp.sum(hidden, axis=1))
    # Terms that cancel exactly are no miss.
    doubts = estimate.doubts | (linear.doubts & ~int(Doubt.NO_HITS))
    found = dataclasses.replace(linear, mcse=mcse, fault=estimate.fault, doubts=doubts)
    info = Info(num_draws=estimate.info.num_draws)
    found = dataclasses.replace(found, info=info, _origins=estimate._origins)
    return with_value(found, g, row, errors, jacobian)


def with_value(found: Estimate, g: Traced, row: Array, errors: Array, jacobian: Array) -> Estimate:
    """An Estimate of `g(row)`, from one whose figures are vectors. Checks that `g` suits them."""
    value, finite = g(row), jnp.all(jnp.isfinite(jacobian))
    flat = as_row(stop_gradient(value), row.dtype)
    finite &= jnp.all(jnp.isfinite(flat))
    fault = found.fault | Fault.when(~finite, Status.NONFINITE_TRANSFORM, row)
    curved = _is_curved(*stop_gradient((g, row, flat, errors, found.mcse, jacobian)))

    def shaped(figure: Array | None) -> Any:
        return None if figure is None else from_row(figure.astype(row.dtype), value)

    figures = map(shaped, (found.mcse, found.ess, found.df))
    value, mcse, ess, df = fault.nan_if_failed((value, *figures))
    doubts = found.doubts | doubt_if(curved, Doubt.NOT_LINEAR)
    return Estimate(
        value, mcse, ess, df, info=found.info, _origins=found._origins, fault=fault, doubts=doubts
    )


def _is_curved(
    g: Traced, row: Array, value: Array, errors: Array, mcse: Array, jacobian: Array
) -> Array:
    """Whether each output's second difference is large beside its error.

    Each input takes a step in proportion to its own error, in the direction that raises the output.
    Together the steps move the linear part by two standard errors, as far as an interval reaches.
    """
    bound = jnp.sum(error_parts(jacobian, errors), axis=1)
    reach = 2 * jnp.where(bound > 0, jnp.minimum(mcse / bound, 1), 1)
    steps = reach[:, None] * jnp.where(jacobian < 0, -1, 1) * errors[None]

    def ends(output: Array, step: Array) -> Array:
        both = jax.vmap(lambda x: as_row(g(x), row.dtype))(jnp.stack([row - step, row + step]))
        return both[:, output]

    sides = jax.vmap(ends)(jnp.arange(len(value)), steps)
    quadratic = jnp.abs(jnp.sum(sides - value[:, None], axis=1)) / 8
    rounding = eps(row) * (jnp.abs(value) + matmul(jnp.abs(jacobian), jnp.abs(row)))
    return jnp.isfinite(mcse) & ~(quadratic <= _MOST_CURVATURE * mcse + 2 * rounding)
