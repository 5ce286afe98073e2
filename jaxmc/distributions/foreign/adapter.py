"""Distributions from NumPyro, Distrax or the user, without importing any of them."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import float_dtype
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, pytree, static
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.foreign.line import as_line
from jaxmc.distributions.foreign.supports import (
    bounds_of,
    constraint_of,
    follows_its_bounds,
    library_of,
    original_of,
    within_support,
)
from jaxmc.distributions.univariate import Univariate
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.functions import Traced, trace, trace_scalar


def as_distribution(dist: Any, name: str) -> Distribution:
    """Any object with `sample` and `log_prob`, as a jaxmc Distribution with no batch axes."""
    if isinstance(own := original_of(dist), Distribution):
        return own._unbatched()
    if type(dist).__module__.startswith("scipy.stats"):
        raise TypeError(
            f"{name} is a SciPy distribution, which JAX cannot trace. Use jaxmc's own, such as "
            "mc.Normal(loc, scale) or mc.Gamma(shape, rate=1 / scale), or give a density from "
            "jax.scipy.stats to mc.from_log_density."
        )
    if type(dist) is dict:
        raise TypeError(f"{name} must be a distribution. Make one of a dict with mc.Joint(...).")
    if isinstance(dist, type) or not (hasattr(dist, "sample") and hasattr(dist, "log_prob")):
        raise TypeError(
            f"{name} must be a distribution with `sample` and `log_prob`, such as "
            f"mc.Normal(0, 1), not {dist!r}."
        )
    return Foreign(dist, name)


def own_kind(dist: Any) -> Any:
    """A scalar distribution of NumPyro or Distrax as a `Univariate`; anything else as it is."""
    return (Foreign(dist, "dist")._line or dist) if library_of(dist) else original_of(dist)


@pytree
class Foreign(Distribution):
    """The traced methods of another library's distribution."""

    _sample: Traced
    _density: Traced
    _map: Traced | None
    _limits: tuple[Array, ...]
    # The same distribution with tails and quantiles, if its entries are independent numbers.
    _line: Univariate | None
    # The support, with None in place of each named constraint, and those by their paths.
    _ends: Any
    _names: tuple[tuple[Any, str], ...] = static()
    _uniforms: int = static()
    # Whether `_map` takes normal scores, as that of a NumPyro model does, and not uniforms.
    _in_scores: bool = static()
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
        in_scores = hasattr(dist, "_from_normal")
        decode: Any = getattr(dist, "_from_normal" if in_scores else "from_uniform", None)
        uniforms = int(dist.uniform_dim) if decode else 0
        point = jax.ShapeDtypeStruct((uniforms,), float_dtype(spec))
        continuous = all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(spec))
        line, support = None if uniforms else as_line(dist, spec), getattr(dist, "_supports", None)
        support = support or constraint_of(dist)
        self._store(
            _sample=sample,
            _density=density,
            _map=trace(decode, point, name=f"{name}.from_uniform") if uniforms else None,
            _limits=bounds_of(dist, sample.captured),
            _line=line,
            _ends=jax.tree.map(lambda x: None if isinstance(x, str) else jnp.asarray(x), support),
            _names=tuple(x for x in jax.tree.leaves_with_path(support) if isinstance(x[1], str)),
            _uniforms=uniforms,
            _in_scores=in_scores,
            # Unless the draws are known to be reparametrised, the score function is the safe rule.
            _reparametrised=continuous
            and bool(getattr(dist, "has_rsample", follows_its_bounds(dist))),
            label=getattr(dist, "_label", type(dist).__name__),
        )

    @property
    def _spec(self) -> PyTree:
        return self._sample.output_spec

    @property
    def _pathwise(self) -> bool:
        return self._reparametrised

    @property
    def _has_conditionals(self) -> bool:
        return self._in_scores

    @property
    def _dim(self) -> int:
        if self._line is not None:
            return self._line._dim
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
        if self._map is None:
            return self._from_levels(level)
        if self._in_scores:
            return self._map(level.normal)
        return self._map(jnp.minimum(level.cdf, 1 - jnp.finfo(self._float).epsneg))

    def _from_levels(self, level: TailProbability) -> PyTree:
        if self._line is None:
            return super()._from_levels(level)
        return self._line._from_levels(level).astype(self._spec.dtype)

    def _constraint(self) -> Any:
        if self._line:
            return self._line._constraint()
        return jax.tree.map_with_path(
            dict(self._names).get, self._ends, is_leaf=lambda x: x is None
        )

    @property
    def _is_bounded(self) -> bool:
        return self._line is None or self._line._is_bounded

    def _mean(self) -> Array:
        return (self._line or self._no_moments())._mean()

    def _variance(self) -> Array:
        return (self._line or self._no_moments())._variance()

    def _entropy(self) -> Array:
        return jnp.sum((self._line or self._no_moments())._entropy())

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
    return jnp.where(jnp.all(within_support(dist, x)), jnp.sum(dist.log_prob(x)), -jnp.inf)
