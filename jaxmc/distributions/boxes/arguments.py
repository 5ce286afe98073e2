"""The distributions and the bounds that make a box."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import as_array, eagerly, require
from jaxmc.distributions.families.multivariate import (
    Elliptical,
    MultivariateNormal,
    MultivariateStudentT,
)
from jaxmc.distributions.foreign.supports import library_of
from jaxmc.numerics.cholesky import matmul


def elliptical_twin(dist: Any) -> Elliptical | None:
    """jaxmc's own form of any library's multivariate normal or t; None for another distribution."""
    twin = dist if isinstance(dist, Elliptical) else _from_a_library(dist)
    if twin is not None and twin._centre.ndim > 1:
        raise ValueError(
            f"This {type(dist).__name__} has batch axes, or came out of jax.vmap, and a box takes "
            "one distribution. Map over several with jax.vmap."
        )
    return twin


def _from_a_library(dist: Any) -> Elliptical | None:
    library, name = library_of(dist), type(dist).__name__
    if library == "distrax" and name.startswith("MultivariateNormal"):
        return MultivariateNormal(dist.mean(), dist.covariance())
    if library == "numpyro" and name in ("MultivariateNormal", "LowRankMultivariateNormal"):
        return MultivariateNormal(dist.loc, dist.covariance_matrix)
    if library == "numpyro" and name == "MultivariateStudentT":
        root = jnp.asarray(dist.scale_tril)
        return MultivariateStudentT(dist.df, dist.loc, matmul(root, root.mT))
    return None


def as_bounds(dist: Elliptical, low: Any, high: Any) -> tuple[Array, Array]:
    """The corners of a box, shaped like a draw. None is no bound."""

    def corner(given: Any, name: str, default: float) -> Array:
        bound = as_array(default if given is None else given, name).astype(dist._float)
        if bound.shape not in ((), (1,), shape := dist._spec.shape):
            raise ValueError(
                f"{name} must be a scalar or have shape {shape}, not {bound.shape}. Map over "
                "several boxes with jax.vmap."
            )
        require(~jnp.isnan(bound), f"{name} must not be NaN; an open side is infinite.")
        return jnp.broadcast_to(bound, shape)

    with eagerly():
        return corner(low, "low", -np.inf), corner(high, "high", np.inf)
