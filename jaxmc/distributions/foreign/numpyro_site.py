"""The NumPyro classes behind `to_numpyro`. Importing this module imports NumPyro."""

# NumPyro has no annotations for type checkers.
# mypy: disable-error-code="import-untyped, import-not-found, misc, untyped-decorator"

import copy
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import biject_to, constraints, transforms
from numpyro.distributions.batch_util import promote_batch_shape

from jaxmc.constraints.bounds import to_bounded, to_free
from jaxmc.constraints.periodic import Periodic
from jaxmc.core.arguments import eagerly
from jaxmc.core.pytree import broadcasting, is_float
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.categorical import Categorical
from jaxmc.distributions.families.shares import Multinomial
from jaxmc.distributions.univariate import Univariate
from jaxmc.status import is_concrete

_NAMED = {
    "simplex": constraints.simplex,
    "ordered": constraints.ordered_vector,
    "positive_ordered": constraints.positive_ordered_vector,
    "correlation": constraints.corr_matrix,
    "covariance": constraints.positive_definite,
    "corr_cholesky": constraints.corr_cholesky,
    "lower_cholesky": constraints.lower_cholesky,
    "zero_sum": constraints.zero_sum(1),
    "zero_sum_matrix": constraints.zero_sum(2),
}


class Site(distributions.Distribution):
    """A jaxmc distribution with NumPyro's methods."""

    pytree_data_fields = ("_original",)

    def __init__(self, dist: Distribution) -> None:
        self._original = dist
        super().__init__(*_shapes(self._dist))

    def __repr__(self) -> str:
        return f"to_numpyro({self._original!r})"

    @property
    def _dist(self) -> Distribution:
        return self._original._unbatched()

    @property
    def support(self) -> Any:
        """NumPyro's own constraint, unless the bounds are arrays."""
        dist = self._dist
        if isinstance(dist, Multinomial):
            return constraints.multinomial(dist.n)
        support = _support(dist)
        entry = _NAMED[support] if isinstance(support, str) else _between(support, self.is_discrete)
        if entry.event_dim == self.event_dim:
            return entry
        whole = _Box if isinstance(entry, _Bounds) else constraints.independent
        return whole(entry, self.event_dim - entry.event_dim)

    @property
    def is_discrete(self) -> bool:
        """Whether the draws are integers."""
        return not is_float(self._dist._spec)

    @property
    def has_rsample(self) -> bool:
        """Continuous draws have the right gradient, or raise."""
        return not self.is_discrete

    @property
    def has_enumerate_support(self) -> bool:
        """Traced bounds may be finite, so for them it is `enumerate_support` that raises."""
        if not self.is_discrete or self.event_shape:
            return False
        bounds = _support(self._dist)
        return all(not is_concrete(x) or np.isfinite(x).all() for x in bounds)

    def enumerate_support(self, expand: bool = True) -> Array:
        """Every count that some batch element can take, on a new first axis."""
        if not (self.has_enumerate_support and is_concrete(bounds := _support(self._dist))):
            raise NotImplementedError(
                f"{self} can be enumerated only if it draws one count, between bounds that are "
                "finite and not traced."
            )
        counts = jnp.arange(
            int(np.min(np.asarray(bounds[0]))), int(np.max(np.asarray(bounds[1]))) + 1
        )
        counts = counts.reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(counts, (len(counts), *self.batch_shape)) if expand else counts

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws. NumPyro's objectives add the score of a discrete one themselves."""
        dist = jax.lax.stop_gradient(self._original) if self.is_discrete else self._original
        draws: Array = dist.sample(key, sample_shape)
        return draws

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """One term for each batch element; -inf outside the support."""
        return self._original.log_prob(value)

    @property
    def mean(self) -> Array:
        """Shaped like a draw."""
        return self._moment("_mean")

    @property
    def variance(self) -> Array:
        """Of each entry of a draw."""
        return self._moment("_variance")

    def entropy(self) -> Array:
        """Of each batch element."""
        return self._moment("_entropy")

    def cdf(self, value: Any) -> Array:
        """P(X <= value), for a distribution of one variable."""
        return self._line().cdf(value)

    def icdf(self, q: Any) -> Array:
        """Its inverse."""
        return self._line().quantile(q)

    def _moment(self, method: str) -> Array:
        try:
            moment: Array = self._dist._call(method)
        except TypeError as error:  # NumPyro falls back on draws, but only after its own error.
            raise NotImplementedError(str(error)) from error
        return moment

    def _line(self) -> Univariate:
        if not isinstance(self._original, Univariate):
            raise NotImplementedError(f"{self} is not a distribution of one variable.")
        return self._original


@promote_batch_shape.register
def _promoted(site: Site) -> Site:
    """After NumPyro's `scan` has stacked the sites of all its steps."""
    promoted = copy.copy(site)
    promoted._batch_shape = _shapes(site._dist)[0]
    return promoted


def _shapes(dist: Distribution) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The batch shape and the event shape."""
    spec = dist._spec
    batch = (
        spec.shape if isinstance(dist, Univariate) else jax.eval_shape(dist.log_prob, spec).shape
    )
    return batch, spec.shape[len(batch) :]


@broadcasting
def _support(dist: Distribution) -> Any:
    """As `dist.support`, but a bound that no parameter moves stays a Python number."""
    if isinstance(dist, Categorical):
        return 0, dist.weights.shape[-1] - 1
    with eagerly():
        plain = isinstance(dist, Univariate) and not dist._periodic
        return cast(Univariate, dist)._bounds() if plain else dist._constraint()


def _between(bounds: Any, discrete: bool) -> Any:
    low, high = bounds
    fixed = isinstance(low, int | float) and isinstance(high, int | float)
    if discrete:
        if fixed and (low, high) == (0, 1):
            return constraints.boolean
        endless = fixed and high == math.inf
        return (
            constraints.integer_greater_than(low)
            if endless
            else constraints.integer_interval(low, high)
        )
    if isinstance(bounds, Periodic):
        return _Circular(low, high)
    if not fixed:
        return _Bounds(low, high)
    if high < math.inf:
        return (
            constraints.interval(low, high) if low > -math.inf else constraints.less_than_eq(high)
        )
    return constraints.greater_than_eq(low) if low > -math.inf else constraints.real


class _Bounds(constraints.interval):
    """An interval whose ends may be infinite, which under a trace only their values can tell."""

    def feasible_like(self, prototype: Any) -> Any:
        return _OntoBounds(self)(jnp.zeros(jnp.shape(prototype)))


class _Circular(_Bounds):
    """One whose ends are one point. `constraint_of` knows it, as NumPyro's own, by this name."""


class _Box(constraints.independent, constraints.interval):
    """Such intervals for a vector. NumPyro looks for bounds that move only in an `interval`."""

    def __init__(self, entry: _Bounds, axes: int) -> None:
        self.base_constraint, self.reinterpreted_batch_ndims = entry, axes

    lower_bound = property(lambda self: self.base_constraint.lower_bound)
    upper_bound = property(lambda self: self.base_constraint.upper_bound)


class _OntoBounds(transforms.Transform):
    """`to_bounded`, as NumPyro's map from the unconstrained line."""

    def __init__(self, bounds: _Bounds) -> None:
        self._bounds = bounds

    @property
    def codomain(self) -> _Bounds:
        return self._bounds

    def _apply(self, function: Any, x: Any) -> Any:
        return function(
            *jnp.broadcast_arrays(x, self._bounds.lower_bound, self._bounds.upper_bound)
        )

    def __call__(self, x: Any) -> Any:
        return self._apply(to_bounded, x)[0]

    def _inverse(self, y: Any) -> Any:
        return self._apply(to_free, y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return self._apply(to_bounded, x)[1]

    def tree_flatten(self) -> Any:
        return (self._bounds,), (("_bounds",), {})


biject_to.register(_Bounds, _OntoBounds)
biject_to.register(_Circular, _OntoBounds)
biject_to.register(
    _Box, lambda box: biject_to(constraints.independent(box.base_constraint, box.event_dim))
)
