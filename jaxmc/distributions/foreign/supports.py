"""What NumPyro's and Distrax's distributions say of their supports.

NumPyro's supports are read from the distribution. Of Distrax's, those of `Gamma`, `Beta`,
`Dirichlet`, `VonMises` and `Bernoulli` are known.
"""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.periodic import Periodic
from jaxmc.core.pytree import PyTree

# Distrax declares no supports, and these of its formulas do not test them.
_DISTRAX_SUPPORTS: dict[str | None, Callable[[Array], Array]] = {
    "Bernoulli": lambda x: (x == 0) | (x == 1),
    "Beta": lambda x: (x >= 0) & (x <= 1),
    "Dirichlet": lambda x: x >= 0,
    "Gamma": lambda x: x >= 0,
    "VonMises": lambda x: jnp.abs(x) <= np.pi,
}


_NUMPYRO_SUPPORTS: dict[str, Any] = {
    "_Boolean": (0, 1),
    "_Simplex": "simplex",
    "_OrderedVector": "ordered",
    "_PositiveOrderedVector": "positive_ordered",
    "_CorrMatrix": "correlation",
    "_PositiveDefinite": "covariance",
    "_CorrCholesky": "corr_cholesky",
    "_LowerCholesky": "lower_cholesky",
}
_ZERO_SUMS = {1: "zero_sum", 2: "zero_sum_matrix"}


def within_support(dist: Any, x: PyTree) -> Array | bool:
    """Which entries of a draw lie in the support, past which `log_prob` may run on."""
    while _distrax_name(dist) == "Independent":
        dist = dist.distribution
    if test := _DISTRAX_SUPPORTS.get(_distrax_name(dist)):
        return test(x)
    constraint = _numpyro_support(dist)
    try:
        return constraint is None or constraint(x)
    except (NotImplementedError, ValueError):  # A support that cannot be tested.
        return True


def bounds_of(dist: Any, parameters: tuple[Array, ...]) -> tuple[Array, ...]:
    """The arrays that place the bounds of the support, as far as the distribution declares any."""
    layers = _layers(dist)
    declared = [x for layer in layers for x in _low_and_high(layer)]
    if declared and any(hasattr(x, "bijector") or hasattr(x, "transforms") for x in layers):
        return parameters  # The map carries the bounds along.
    return (*declared, *_numbers(jax.tree.leaves(_numpyro_support(dist))))


def follows_its_bounds(dist: Any) -> bool:
    """Whether it has a `low` or a `high`, with which its draws are taken to move smoothly."""
    layers = _layers(dist)
    smooth = all(_distrax_name(x) in ("Independent", "Transformed") for x in layers[:-1])
    return smooth and bool(_low_and_high(layers[-1]))


def _layers(dist: Any) -> list[Any]:
    """The distribution, and then those that it wraps."""
    name = "distribution" if _distrax_name(dist) else "base_dist"
    inner = getattr(dist, name, None)
    return [dist] if inner is None else [dist, *_layers(inner)]


def _distrax_name(dist: Any) -> str | None:
    kind = type(dist)
    return kind.__name__ if kind.__module__.startswith("distrax.") else None


def _numpyro_support(dist: Any) -> Any:
    support = getattr(dist, "support", None)
    return support if hasattr(support, "feasible_like") else None


def _low_and_high(dist: Any) -> list[Array]:
    return _numbers([getattr(dist, name, None) for name in ("low", "high")])


def _numbers(values: list[Any]) -> list[Array]:
    return [jnp.asarray(x) for x in values if isinstance(x, jax.Array | np.ndarray | numbers.Real)]


def library_of(dist: Any) -> str:
    """The name of NumPyro or Distrax for one of their own classes, and otherwise nothing."""
    library = type(dist).__module__.partition(".")[0]
    return library if library in ("numpyro", "distrax") else ""


def original_of(dist: Any) -> Any:
    """What `to_numpyro` was given, for one of its results; anything else as it is."""
    return dist._original if type(dist).__module__.endswith("foreign.numpyro_site") else dist


def constraint_of(dist: Any) -> Any:
    """Its support as `support=` takes it; the whole line if it is unknown."""
    if _distrax_name(dist) == "Dirichlet":
        return "simplex"
    if _distrax_name(dist) == "VonMises":
        return Periodic(-np.pi, np.pi)
    support = _entry_support(dist)
    name = type(support).__name__
    if name in _NUMPYRO_SUPPORTS:
        return _NUMPYRO_SUPPORTS[name]
    if name == "_ZeroSum":  # Over more axes it has a name that no function takes.
        return _ZERO_SUMS.get(support.event_dim, f"zero_sum over {support.event_dim} axes")
    if name == "_Circular":
        return Periodic(support.lower_bound, support.upper_bound)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def has_known_support(dist: Any) -> bool:
    """Whether `constraint_of` tells the whole of a NumPyro distribution's support."""
    support = _entry_support(dist)
    if type(support).__name__ == "_ZeroSum":
        return support.event_dim in _ZERO_SUMS
    bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    named = type(support).__name__ in ("_Real", *_NUMPYRO_SUPPORTS)
    return named or (bounded and support.event_dim == 0)


def _entry_support(dist: Any) -> Any:
    support = _numpyro_support(dist)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support
