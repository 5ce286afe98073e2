"""The log density of a NumPyro site: -inf outside its support, and NaN for invalid parameters.

NumPyro checks parameters only while they are concrete. Under a trace its formulas run on, and
Poisson(-2) gives a count of 0 a probability above 1.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.hints import optional_library
from jaxmc.distributions.foreign.supports import within_support

_SIMPLEX_SLACK = 1e-4


@contextlib.contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Turns NumPyro's checks on or off. They do not warn."""
    numpyro = optional_library("numpyro", "from_numpyro")
    with (
        numpyro.validation_enabled(enabled),
        jax.numpy_rank_promotion("allow"),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Out-of-support values")
        yield


def site_terms(site: dict[str, Any]) -> Array:
    """One term for each of the site's independent values."""
    dist, x = site["fn"], jnp.asarray(site["value"])
    # The checks are what confine the distributions inside a transform or a mixture to their
    # supports.
    with validation(True):
        terms = dist.log_prob(x) * (1 if site["scale"] is None else site["scale"])
        penalty = _penalty(dist, x, site["is_observed"])
        return jnp.where(penalty == 0, terms, penalty)


def _penalty(dist: Any, x: Array, observed: bool, used: Any = True) -> Array:
    """For each term 0, or the -inf or NaN that replaces it.

    Masked data may hold anything. But NumPyro's inference keeps a latent site within its support,
    masked or not.
    """
    if type(dist).__name__ in ("Independent", "ExpandedDistribution", "MaskedDistribution"):
        axes = dist.event_dim - dist.base_dist.event_dim
        used = jnp.logical_and(used, getattr(dist, "_mask", True))
        inner = _penalty(dist.base_dist, x, observed, used.reshape(used.shape + (1,) * axes))
        return _sum_last(inner, axes)
    # Data are the model's to judge if it has turned the checks off, or are an endless interval.
    excused = observed and (vars(dist).get("_validate_args") is False or _is_censored(dist))
    outside = jnp.where(excused or within_support(dist, x), 0, -jnp.inf)
    outside = _sum_last(outside, dist.event_dim - dist.support.event_dim)
    invalid = _sum_last(jnp.where(jnp.isnan(x), jnp.nan, 0), dist.event_dim) + _invalid(dist)
    return jnp.where(used, outside + invalid, 0 if observed else outside)


def _is_censored(dist: Any) -> bool:
    return "Censored" in type(dist).__name__


def _invalid(dist: Any) -> Array:
    """NaN where a parameter of `dist`, or of a part of it, is out of range, and otherwise 0."""
    total = jnp.zeros(())
    for name, value in vars(dist).items():
        constraint = dist.arg_constraints.get(name)
        if type(constraint).__name__ == "_Simplex":
            fine = jnp.all(value >= 0, -1) & (jnp.abs(jnp.sum(value, -1) - 1) < _SIMPLEX_SLACK)
            total += jnp.where(fine, 0, jnp.nan)
        elif hasattr(constraint, "lower_bound") or hasattr(constraint, "upper_bound"):
            # On a bound, such as a rate of 0, the formula decides.
            low = getattr(constraint, "lower_bound", -jnp.inf)
            high = getattr(constraint, "upper_bound", jnp.inf)
            total += jnp.where((value >= low) & (value <= high), 0, jnp.nan)
        for inner in value if isinstance(value, list | tuple) else [value]:
            if hasattr(inner, "arg_constraints"):
                total += _sum_last(_invalid(inner), len(inner.batch_shape) - len(dist.batch_shape))
    return total


def _sum_last(x: Array, axes: int) -> Array:
    return jnp.sum(x, range(-min(axes, x.ndim), 0))
