"""The family that every fit uses: mixtures of multivariate t distributions."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.adapt.target import as_rows
from jaxmc.core.arguments import as_count, as_floats
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import PyTree, pytree, static, take
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.cholesky import matmul, squared_lengths, triangular_root
from jaxmc.numerics.logspace import log_add, safe_log
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import expm1, log, log1p

S = TypeVar("S")
T = TypeVar("T")
Loop = Callable[[Array, Callable[[Array, Any], Any], Any], Any]

DF = 6


class Component(NamedTuple):
    """One component, whose methods take vectors as columns: sums then run along whole rows.

    Attributes:
        scale: The Cholesky factor of its scale matrix.
        log_peak: The log of its weight times its density at the mean.
    """

    weight: Array
    mean: Array
    scale: Array
    df: Array
    log_peak: Array

    def whiten(self, columns: Array) -> Array:
        """The z for which each column is `mean + scale @ z`."""
        return matmul(self._inverse, columns - self.mean[:, None])

    def log_density(self, distances: Array, dim: int | None = None) -> Array:
        """The log of its weight times its density, at these squared lengths of z."""
        power = (self.df + (len(self.mean) if dim is None else dim)) / 2
        return self.log_peak - power * log1p(distances / self.df)

    def log_marginal(self, columns: Array, dropped: Array) -> Array:
        """The same for all coordinates of each column but its `dropped` one.

        A marginal of a t is a t. Its z is the whole z less the part along the dropped axis.
        """
        z, axes = self.whiten(columns), self._inverse[:, dropped]
        lengths = jnp.linalg.norm(axes, axis=0, keepdims=True)
        z -= axes / lengths * jnp.sum(axes / lengths * z, axis=0, keepdims=True)
        return self.log_density(squared_lengths(z), len(z) - 1) - jnp.log(lengths[0])

    @property
    def _inverse(self) -> Array:
        identity = jnp.eye(len(self.mean), dtype=self.mean.dtype)
        return solve_triangular(self.scale, identity, lower=True)


@pytree
class StudentMixture(Distribution):
    """A mixture of multivariate t distributions, with free places for components to come.

        x = means[k] + scales[k] @ z / sqrt(chi_squared(df[k]) / df[k]),    k ~ weights

    A place of weight 0 is free and costs no time, so a mixture can grow inside a compiled loop.

    Args:
        weights: Of shape `(capacity,)`, up to a constant.
        means: Of shape `(capacity, dim)`.
        scales: Cholesky factors, of shape `(capacity, dim, dim)`.
        df: The degrees of freedom: one even number, or one for each place. A chi-squared draw is
            then a sum of exponentials, with no quantile to solve for.

    Examples:
        >>> import jaxmc as mc
        >>> mixture = mc.adapt.StudentMixture([1, 3], [[-2.0], [2.0]], [[[1.0]], [[0.5]]], df=2)
        >>> print(f"{mixture.log_prob([2.0]):.3f}")
        -0.628
    """

    weights: Array
    means: Array
    scales: Array
    df: tuple[float, ...] = static()
    _pathwise = False

    def __init__(self, weights: Any, means: Any, scales: Any, df: Any = DF) -> None:
        weights, means, scales = as_floats(weights=weights, means=means, scales=scales)
        square = *means.shape, *means.shape[1:]
        if means.ndim != 2 or weights.shape != means.shape[:1] or scales.shape != square:
            raise ValueError(
                "StudentMixture takes weights (capacity,), means (capacity, dim) and scales "
                f"(capacity, dim, dim), not {weights.shape}, {means.shape} and "
                f"{scales.shape}."
            )
        each = np.broadcast_to(np.asarray(df, float), weights.shape)
        if not all(0 < x < np.inf and x % 2 == 0 for x in each):
            raise ValueError(f"df must be even and positive, not {df}.")
        total = jnp.abs(jnp.sum(weights))
        self._store(weights=weights / total, means=means, scales=scales, df=tuple(each.tolist()))

    @staticmethod
    def single(mean: Any, scale: Any, *, df: float = DF, capacity: int = 1) -> "StudentMixture":
        """One component, in the first of so many places."""
        places, parts = np.arange(as_count(capacity, "capacity")), as_floats(mean=mean, scale=scale)
        means, scales = (jnp.broadcast_to(x, (len(places), *x.shape)) for x in parts)
        return StudentMixture((places == 0).astype(means.dtype), means, scales, df)

    def log_densities(self, y: Any) -> Array:
        """The log density of each row."""
        return _differentiably(_log_densities, self, as_rows(y, self.means.shape[1]).T, None)

    def _log_marginals(self, y: Array, dropped: Array) -> Array:
        """For each row, the log density of all its coordinates but the `dropped` one."""
        return _differentiably(_log_densities, self, y.T, dropped)

    def _nearest(self, y: Array) -> tuple[Array, Array]:
        """For each row, the nearest component by Mahalanobis distance, and that squared."""

        def visit(place: Array, one: Component, best: tuple[Array, Array]) -> tuple[Array, Array]:
            distances = squared_lengths(one.whiten(y.T))
            return jnp.where(distances < best[1], place, best[0]), jnp.fmin(distances, best[1])

        return self._fold(visit, (jnp.zeros(len(y), int), jnp.full_like(y[:, 0], jnp.inf)))

    def _carried(self, change: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The means and scales in other coordinates, by linearising the change at each mean."""

        def carry(mean: Array, scale: Array) -> tuple[Array, Array]:
            moved, linear = jax.linearize(change, mean)
            return moved, triangular_root(jax.vmap(linear, 1, 1)(scale))

        return jax.vmap(carry)(self.means, self.scales)

    def _put(self, place: Any, weight: Any, mean: Array, scale: Array) -> "StudentMixture":
        """With this component in that place. The weights are not normalised again."""
        return self._replace(
            weights=self.weights.at[place].set(weight),
            means=self.means.at[place].set(mean),
            scales=self.scales.at[place].set(scale),
        )

    def _replace(self, **fields: Any) -> "StudentMixture":
        """With other values for some fields, which are not checked."""
        new = object.__new__(StudentMixture)
        vars(new).update(vars(self) | fields)
        return new

    def _fold(
        self, visit: Callable[[Array, Component, S], S], start: S, loop: Loop = over_flagged
    ) -> S:
        """Passes a state through `visit`, with the place of each component in use and itself."""
        rows = self._components()
        end: S = loop(self.weights > 0, lambda i, state: visit(i, take(rows, i), state), start)
        return end

    def _components(self, dim: int | None = None) -> Component:
        """All places, one a row. With a `dim`, the peaks are those of marginals of that size."""
        dtype, dim = self.means.dtype, self.means.shape[1] if dim is None else dim
        constants = np.array([_log_constant(df, dim) for df in self.df], dtype)
        log_peaks = safe_log(self.weights) + constants - jnp.sum(jnp.log(self._diagonals), axis=1)
        df = jnp.asarray(np.array(self.df, dtype))
        return Component(self.weights, self.means, self.scales, df, log_peaks)

    @property
    def _diagonals(self) -> Array:
        diagonals: Array = jnp.diagonal(self.scales, axis1=1, axis2=2)
        return diagonals

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.means.shape[-1:], self.means.dtype)

    @property
    def _dim(self) -> int:
        """One level picks the component; then come those of the chi-squared, and the normals."""
        dim = self.means.shape[-1]
        return 1 + (0 if dim == 2 else int(max(self.df)) // 2) + dim

    @property
    def _is_bounded(self) -> bool:
        return False

    def _requirements(self) -> list[tuple[Array, str]]:
        free = self.weights[:, None] == 0
        is_upper = jnp.any(jnp.triu(self.scales, 1) != 0, axis=2)
        return [
            (self.weights >= 0, "weights must be finite, not negative, and not all zero"),
            (free | jnp.isfinite(self.means), "means must be finite"),
            (
                free | (self._diagonals > 0) & ~is_upper,
                "scales must be lower triangular, with a positive diagonal",
            ),
        ]

    def _log_prob(self, x: Array) -> Array:
        value = self.log_densities(x[None].astype(self._float))[0]
        return jnp.where(jnp.any(jnp.isinf(x)), -jnp.inf, value)

    def _from_level(self, level: TailProbability) -> Array:
        return self._from_levels(level)

    def _from_levels(self, level: TailProbability) -> Array:
        dim, rows = (
            self._spec.size,
            level.astype(self._float).map(lambda x: x.reshape(-1, self._dim).T),
        )
        # The pick and the radius come first, since Sobol's first coordinates are its best.
        pick, radial, z = (take(rows, i) for i in (0, slice(1, -dim), slice(-dim, None)))
        return self._columns_at(pick.cdf, radial, z.normal).T.reshape(*level.value.shape[:-1], dim)

    def _columns_at(self, pick: Array, radial: TailProbability, z: Array) -> Array:
        """Draws as columns, from a uniform each, the chi-squared's levels, and standard normals."""
        return _differentiably(_draws, self, pick, radial, z)


def _log_densities(
    loop: Loop, mixture: StudentMixture, columns: Array, dropped: Array | None
) -> Array:
    rows = mixture._components(len(columns) - (dropped is not None))

    def add(place: Array, total: Array) -> Array:
        one = take(rows, place)
        if dropped is not None:
            return log_add(total, one.log_marginal(columns, dropped))
        return log_add(total, one.log_density(squared_lengths(one.whiten(columns))))

    found: Array = loop(mixture.weights > 0, add, jnp.full_like(columns[0], -jnp.inf))
    return found


def _draws(
    loop: Loop, mixture: StudentMixture, pick: Array, radial: TailProbability, z: Array
) -> Array:
    """Each component in turn takes over the columns whose `pick` lies beyond its start."""
    starts = jnp.cumsum(mixture.weights) - mixture.weights
    kinds, kind = np.unique(mixture.df, return_inverse=True)
    stretches = jnp.stack([_stretch(z, radial, df) for df in kinds.tolist()])

    def visit(place: Array, one: Component, columns: Array) -> Array:
        own = one.mean[:, None] + matmul(one.scale, z) * stretches[jnp.asarray(kind)[place]][None]
        return jnp.where((pick >= starts[place])[None], own, columns)

    return mixture._fold(visit, jnp.zeros_like(z), loop)


def _stretch(z: Array, radial: TailProbability, df: float) -> Array:
    """The factors that turn columns of normals into those of a t, from df / 2 rows of levels."""
    if len(z) == 2:
        # In a plane one radius maps to the other in closed form (Bailey 1994). With three
        # coordinates fewer, Sobol points give a third of the squared error.
        depth = squared_lengths(z) / df + 1e-30
        return jnp.sqrt(expm1(depth) / depth)
    level = take(radial, slice(int(df) // 2))
    exponentials = -log(level.cdf) + jnp.where(level.cdf == 1, level.tail, 0)
    return jax.lax.rsqrt(jnp.mean(exponentials, axis=0))


def _log_constant(df: float, dim: int) -> float:
    """The log density of a standard t vector at 0."""
    return math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)


def _differentiably(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(loop, *arguments)`, with a loop that skips free places but has no reverse mode.

    So derivatives come from a scan over all places, each of which costs some microseconds.
    """

    def scan(flags: Array, visit: Callable[[Array, S], S], start: S) -> S:
        def step(state: S, place: Array) -> tuple[S, None]:
            return jax.lax.cond(flags[place], visit, lambda _, state: state, place, state), None

        return jax.lax.scan(step, start, jnp.arange(len(flags)))[0]

    value = function(over_flagged, *jax.lax.stop_gradient(arguments))
    return with_derivatives(value, lambda arguments: function(scan, *arguments), arguments)
