"""Scalar distributions of NumPyro and Distrax, with the tails and quantiles that they lack."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.constraints.periodic import Periodic
from jaxmc.core.pytree import is_float, pytree, static
from jaxmc.distributions.base import broadcast_leading
from jaxmc.distributions.families import continuous, extremes, half
from jaxmc.distributions.families.beta import Beta
from jaxmc.distributions.families.binomial import Bernoulli, Binomial
from jaxmc.distributions.families.categorical import Categorical
from jaxmc.distributions.families.even import DiscreteUniform
from jaxmc.distributions.families.gamma import Gamma, InverseGamma
from jaxmc.distributions.families.poisson import Poisson
from jaxmc.distributions.families.student import StudentT
from jaxmc.distributions.foreign.supports import (
    constraint_of,
    library_of,
    original_of,
    within_support,
)
from jaxmc.distributions.univariate import Univariate
from jaxmc.tracing.functions import Traced, trace

_SHIFTED = ("loc", "scale")
# For a class of either library: the same distribution here, and the attributes that are its
# parameters.
_TWINS: dict[str, tuple[Callable[..., Univariate], tuple[str, ...]]] = {
    "Normal": (continuous.Normal, _SHIFTED),
    "LogNormal": (continuous.LogNormal, _SHIFTED),
    "Cauchy": (continuous.Cauchy, _SHIFTED),
    "Laplace": (continuous.Laplace, _SHIFTED),
    "Logistic": (continuous.Logistic, _SHIFTED),
    "Gumbel": (extremes.Gumbel, _SHIFTED),
    "StudentT": (StudentT, ("df", *_SHIFTED)),
    "Uniform": (continuous.Uniform, ("low", "high")),
    "Exponential": (continuous.Exponential, ("rate",)),
    "HalfNormal": (half.HalfNormal, ("scale",)),
    "HalfCauchy": (half.HalfCauchy, ("scale",)),
    "Gamma": (Gamma, ("concentration", "rate")),
    "InverseGamma": (InverseGamma, ("concentration", "rate")),
    "Beta": (Beta, ("concentration1", "concentration0")),
    "Poisson": (Poisson, ("rate",)),
    "DiscreteUniform": (DiscreteUniform, ("low", "high")),
    "CategoricalProbs": (Categorical, ("probs",)),
    "CategoricalLogits": (lambda logits: Categorical(log_weights=logits), ("logits",)),
    "BernoulliLogits": (lambda logits: Bernoulli(logits=logits), ("logits",)),
    "BinomialLogits": (lambda n, logits: Binomial(n, logits=logits), ("total_count", "logits")),
    # Not others that may be given logits, whose small tail `probs` rounds away.
    "BernoulliProbs": (Bernoulli, ("probs",)),
    "BinomialProbs": (Binomial, ("total_count", "probs")),
}


def as_line(dist: Any, spec: Any) -> Univariate | None:
    """The same distribution as a `Univariate`, if its draws are arrays of independent numbers."""
    if not library_of(dist) or not isinstance(spec, jax.ShapeDtypeStruct):
        return None
    while type(dist).__name__ in ("Independent", "ExpandedDistribution"):
        dist = dist.base_dist if library_of(dist) == "numpyro" else dist.distribution
    if isinstance(own := original_of(dist), Univariate):
        return _expanded(cast(Univariate, own._unbatched()), spec.shape)
    if not library_of(dist) or dist.event_shape != ():
        return None
    family, names = _TWINS.get(type(dist).__name__, (None, ()))
    if family and all(hasattr(dist, name) for name in names):
        first, *others = (getattr(dist, name) for name in names)
        try:
            options = jnp.shape(first)[-1:] if "Categorical" in type(dist).__name__ else ()
            twin = family(jnp.broadcast_to(first, spec.shape + options), *others)
        except (TypeError, ValueError):  # Its parameters are for its own library to judge.
            return None
        if twin._spec == spec:
            return twin

    def terms(x: Array) -> Array:
        value = dist.log_prob(x)
        # Distrax declares no supports, and its formulas are NaN beyond them.
        void = jnp.isnan(value) & (library_of(dist) == "distrax")
        return jnp.where(within_support(dist, x) & ~void, value, -jnp.inf)

    bounds = constraint_of(dist)
    if isinstance(bounds, str) or spec.dtype == bool:
        return None
    low, high = (jnp.broadcast_to(jnp.asarray(x, float), spec.shape) for x in bounds)
    with jax.numpy_rank_promotion("allow"):
        counts = getattr(dist, "is_discrete", False) or not is_float(spec)
        density = trace(terms, spec, name="log_prob")
        return Tabulated(density, low, high, counts, isinstance(bounds, Periodic))


def _expanded(dist: Univariate, shape: tuple[int, ...]) -> Univariate | None:
    """Independent copies of a Univariate's entries, to fill that shape; None if it cannot split."""
    if dist._shape == shape:
        return dist
    try:
        stacked = dist._stacked()
    except TypeError:
        return None
    return cast(Univariate, broadcast_leading(stacked, len(dist._shape), shape)._unbatched())


@pytree
class Tabulated(Univariate):
    """A distribution of which only the density is known, entry by entry."""

    low: Array
    high: Array
    _terms: Traced
    _counts: bool = static()
    _circle: bool = static()

    def __init__(self, terms: Traced, low: Array, high: Array, counts: bool, circle: bool) -> None:
        self._store(low=low, high=high, _terms=terms, _counts=counts, _circle=circle)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.low.shape

    @property
    def _float(self) -> Any:
        return self._terms.output_spec.dtype

    @property
    def _discrete(self) -> bool:
        return self._counts

    @property
    def _periodic(self) -> bool:
        return self._circle

    def _bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_prob(self, x: Array) -> Array:
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self._shape))
        value = jax.vmap(self._terms)(x.reshape(-1, *self._shape)).reshape(x.shape)
        return jnp.where((x > jnp.floor(x)) & self._discrete, -jnp.inf, value)
