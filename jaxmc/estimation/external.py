"""Draws that were made elsewhere."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_count, as_floats, as_tree
from jaxmc.core.pytree import PyTree
from jaxmc.estimation.assembly import equally_weighted, weighted
from jaxmc.estimation.designs.chains import chained
from jaxmc.estimation.sample import Sample
from jaxmc.status import Fault, Status


def as_sample(
    values: PyTree, log_weights: Any = None, *, chains: int | None = None, throw: bool = True
) -> Sample:
    """Wraps draws made elsewhere, so that they give estimates with error bars.

    Gradients pass through `values` and `log_weights` as they are.

    Args:
        values: An array, a pytree of arrays or a data frame, with draws on the first axis.
        log_weights: One for each draw, up to a constant; -inf is a zero weight.
        chains: The number of Markov chains, of equal length and one after another, that made
            the draws. Without it they are taken to be independent.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample. For chains its errors allow for autocorrelation, `info` has `r_hat`,
        `ess_bulk` and `ess_tail`, each shaped like one draw, and `ess` is the least bulk ESS.
        It is not `.reliable` if a chain never moves, an ESS is below 50, or an R-hat is above
        1.1, or above 1.01 and too high to be chance.

    Raises:
        SamplingError: A log weight is NaN or +inf, all are -inf, or a draw is NaN.

    Examples:
        >>> import numpy as np, jaxmc as mc
        >>> mc.as_sample(np.linspace(0, 1, 900)).expectation()
        0.50 ± 0.01
    """
    values = as_tree(values, "values")
    lengths = {x.shape[:1] for x in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "values must hold the same number of draws, at least one, on the first axis of "
            f"every array, not shapes {jax.tree.map(jnp.shape, values)}."
        )
    if log_weights is not None:
        (log_weights,) = as_floats(log_weights=log_weights)
        if {log_weights.shape} != lengths:
            raise ValueError(
                f"log_weights must have shape {lengths.pop()}, one a draw, not {log_weights.shape}."
            )
    if chains is not None:
        chains, (n,) = as_count(chains, "chains"), lengths.pop()
        if n % chains or n == chains:
            raise ValueError(
                f"The first axis of values has {n:,} draws, which do not make {chains:,} equal "
                "chains of two or more. Lay the chains one after another: an array of shape "
                "(chains, draws, ...) needs x.reshape(-1, *x.shape[2:])."
            )
    sample: Sample = _as_sample(values, log_weights, chains)
    return sample._reported(throw)


@functools.partial(jax.jit, static_argnames="chains")
def _as_sample(values: PyTree, log_weights: Array | None, chains: int | None) -> Sample:
    leaves = jax.tree.leaves(values)
    missing = jnp.any(jnp.stack([jnp.isnan(x).reshape(len(x), -1).any(1) for x in leaves]), 0)
    if log_weights is not None:
        missing &= log_weights > -jnp.inf
    fault = Fault.first(missing, Status.NONFINITE_VALUE)
    if chains is not None:
        return chained(values, chains, fault, log_ratios=log_weights)
    if log_weights is None:
        return equally_weighted(values, fault)
    return weighted(values, log_weights, fault)[0]
