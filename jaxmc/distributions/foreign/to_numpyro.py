"""A jaxmc distribution as a site of a NumPyro model."""

import importlib
from typing import Any

import jax

from jaxmc.core.hints import optional_library
from jaxmc.distributions.base import Distribution


def to_numpyro(dist: Distribution) -> Any:
    """`dist` as a NumPyro distribution, for an observed or a latent site of `numpyro.sample`.

    Its batch shape is that of `dist.log_prob` at one draw, and a draw's other axes are its event
    shape. Its support follows `dist.support`, also where other sites move the bounds. Continuous
    draws are reparametrised, and raise where `dist.sample` does, as in a mixture's weights.
    Discrete draws carry no gradient, and can be enumerated if their bounds are finite and concrete.
    Its `mean`, `variance`, `entropy`, `cdf` and `icdf` are jaxmc's, and raise `NotImplementedError`
    where jaxmc has none.

    Raises:
        TypeError: `dist` is not jaxmc's, or its draws are not single arrays, as a `Joint`'s.

    Examples:
        >>> import jax, jaxmc as mc, numpyro
        >>> def model():
        ...     with numpyro.plate("rows", 3):
        ...         return numpyro.sample("count", mc.to_numpyro(mc.Truncated(mc.Poisson(0.01), 1)))
        >>> print(numpyro.handlers.seed(model, jax.random.key(0))())
        [1 1 1]
    """
    optional_library("numpyro", "to_numpyro")
    if not isinstance(dist, Distribution):
        raise TypeError(f"dist must be a jaxmc distribution, not {type(dist).__name__}.")
    if not isinstance(dist._unbatched()._spec, jax.ShapeDtypeStruct):
        raise TypeError(
            f"A NumPyro site holds one array, but this {type(dist).__name__} draws several. Give "
            "each of its parts a `numpyro.sample` of its own."
        )
    # That module subclasses NumPyro's classes, so it can be imported only now.
    return importlib.import_module("jaxmc.distributions.foreign.numpyro_site").Site(dist)
