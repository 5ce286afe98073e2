"""Distributions from NumPyro, Distrax or the user, without importing any of them."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import float_dtype
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, pytree, static
from jaxmc.core.tracing import Traced, trace, trace_scalar
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

# Distrax declares no supports, and these of its formulas do not test them.
_DISTRAX_SUPPORTS: dict[str | None, Callable[[Array], Array]] = {
    "Bernoulli": lambda x: (x == 0) | (x == 1),
    "Beta": lambda x: (x >= 0) & (x <= 1),
    "Dirichlet": lambda x: x >= 0,
    "Gamma": lambda x: x >= 0,
}


def as_distribution(dist: Any, name: str) -> Distribution:
    """Any object with `sample` and `log_prob`, as a jaxmc Distribution of one lane."""
    if isinstance(dist, Distribution):
        return dist._unbatched()
    if type(dist).__module__.startswith("scipy.stats"):
        raise TypeError(
            f"{name} is a SciPy distribution, which JAX cannot trace. Use jaxmc's own, such as "
            "mc.Normal(loc, scale) or mc.Gamma(shape, rate=1 / scale), or give a density from "
            "jax.scipy.stats to mc.from_log_density."
        )
    if isinstance(dist, type) or not (hasattr(dist, "sample") and hasattr(dist, "log_prob")):
        raise TypeError(
            f"{name} must be a distribution with `sample` and `log_prob`, such as "
            f"mc.Normal(0, 1), not {dist!r}."
        )
    return Foreign(dist, name)


@pytree
class Foreign(Distribution):
    """The traced methods of another library's distribution."""

    _sample: Traced
    _density: Traced
    _map: Traced | None
    _limits: tuple[Array, ...]
    _uniforms: int = static()
    _reparametrised: bool = static()
    label: str = static()

    def __init__(self, dist: Any, name: str) -> None:
        sample = trace(
            lambda key: _sample_once(dist, key),
            jax.eval_shape(jax.random.key, 0),
            name=f"{name}.sample",
        )
        spec = sample.output_spec
        density = trace_scalar(lambda x: _log_prob_once(dist, x), spec, f"{name}.log_prob")
        uniforms = int(dist.uniform_dim) if hasattr(dist, "from_uniform") else 0
        point = jax.ShapeDtypeStruct((uniforms,), float_dtype(spec))
        continuous = all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(spec))
        self._store(
            _sample=sample,
            _density=density,
            _map=trace(dist.from_uniform, point, name=f"{name}.from_uniform") if uniforms else None,
            _limits=bounds_of(dist, sample.captured),
            _uniforms=uniforms,
            # Unless the draws are known to be reparametrised, the score function is the safe rule.
            _reparametrised=continuous
            and bool(getattr(dist, "has_rsample", follows_its_bounds(dist))),
            label=type(dist).__name__,
        )

    @property
    def _spec(self) -> PyTree:
        return self._sample.output_spec

    @property
    def _pathwise(self) -> bool:
        return self._reparametrised

    @property
    def _dim(self) -> int:
        if not self._uniforms:
            raise TypeError(
                f"{self.label} has no `from_uniform` and `uniform_dim`, so it cannot be fed chosen "
                "points. Use points='random', or one of jaxmc's distributions."
            )
        return self._uniforms

    def _log_prob(self, x: PyTree) -> Array:
        value: Array = self._density(x)
        return value

    def _from_level(self, level: TailProbability) -> PyTree:
        assert self._map is not None
        return self._map(jnp.minimum(level.cdf, 1 - jnp.finfo(self._float).epsneg))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        keys = jax.random.split(stream.key(), shape)
        draws = jax.vmap(self._sample)(keys.ravel())
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), draws)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        forbid_gradient(
            self._limits,
            f"The score function cannot follow the moving bounds of {self.label}. "
            "Use one of jaxmc's distributions.",
        )
        return []


def _sample_once(dist: Any, key: Array) -> PyTree:
    parameters = inspect.signature(dist.sample).parameters
    if "seed" in parameters:
        return dist.sample(seed=key)
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    required = [p for p in positional if p.default is p.empty]
    return dist.sample(key, ()) if len(required) > 1 else dist.sample(key)


def _log_prob_once(dist: Any, x: PyTree) -> Array:
    return jnp.where(within_support(dist, x), jnp.sum(dist.log_prob(x)), -jnp.inf)


def within_support(dist: Any, x: PyTree) -> Array | bool:
    """Whether a draw lies in the support, past which `log_prob` may run on; True if unknown."""
    while _distrax_name(dist) == "Independent":
        dist = dist.distribution
    if test := _DISTRAX_SUPPORTS.get(_distrax_name(dist)):
        return jnp.all(test(x))
    constraint = _numpyro_support(dist)
    try:
        return constraint is None or jnp.all(constraint(x))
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
