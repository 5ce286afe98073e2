"""What every law on the real line or the integers has."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_array, as_floats, as_probability
from jaxmc.core.gradients import implicit_root
from jaxmc.core.pytree import broadcasting
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.numerics.floats import clip_inside, saturating_cast
from jaxmc.numerics.roots import least_where
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability


class Univariate(Distribution):
    """A law of one variable, or an array of independent ones if parameters broadcast.

    Every method works elementwise, and is accurate in relative terms in both tails.
    """

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return self._at("_cdf", x)

    def sf(self, x: Any) -> Array:
        """P(X > x)."""
        return self._at("_sf", x)

    def log_cdf(self, x: Any) -> Array:
        """log P(X <= x)."""
        return self._at("_log_cdf", x)

    def log_sf(self, x: Any) -> Array:
        """log P(X > x)."""
        return self._at("_log_sf", x)

    def quantile(self, p: Any) -> Array:
        """The least x with `cdf(x) >= p`; the support's bounds at 0 and 1."""
        x: Array = self._unbatched()._call("_lower_quantile", as_probability(p, "p"))
        return x

    def upper_quantile(self, p: Any) -> Array:
        """The least x with `sf(x) <= p`."""
        x: Array = self._unbatched()._call("_upper_quantile", as_probability(p, "p"))
        return x

    @property
    def support(self) -> tuple[Array, Array]:
        """The lower and upper bound, inclusive."""
        bounds: tuple[Array, Array] = self._unbatched()._call("_support")
        return bounds

    # What a subclass supplies, with `_log_prob`. Arguments have the shape of a draw behind
    # any leading axes.

    @property
    def _shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return ()

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """`log_cdf` and `log_sf`."""
        raise NotImplementedError

    def _invert(self, level: TailProbability) -> Array:
        """The quantile at a level strictly inside (0, 1)."""
        raise NotImplementedError

    # What a subclass may refine.

    @property
    def _discrete(self) -> bool:
        return False

    def _bounds(self) -> tuple[Any, Any]:
        return -jnp.inf, jnp.inf

    def _tails(self, x: Array) -> tuple[Array, Array]:
        log_cdf, log_sf = self._log_tails(x)
        return jnp.exp(log_cdf), jnp.exp(log_sf)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        """Draws of the full `shape`, for a law with something faster than inversion."""
        return self._invert(TailProbability.random(stream, shape, self._float))

    def _level(self, p: Array, upper: bool) -> TailProbability:
        """The level with a user's probability below it or, if `upper`, above it."""
        return (
            TailProbability.from_uniform(p).mirrored() if upper else TailProbability.from_uniform(p)
        )

    # Shared machinery.

    @property
    def _float(self) -> Any:
        raise NotImplementedError

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        dtype = jnp.result_type(int) if self._discrete else self._float
        return jax.ShapeDtypeStruct(self._shape, dtype)

    @property
    def _dim(self) -> int:
        return math.prod(self._shape)

    @property
    def _pathwise(self) -> bool:
        return not self._discrete

    def _support(self) -> tuple[Array, Array]:
        def full(bound: Any) -> Array:
            exact = self._discrete and jnp.issubdtype(jnp.result_type(bound), jnp.integer)
            return jnp.full(self._shape, bound, int if exact else self._float)

        low, high = self._bounds()
        return full(low), full(high)

    def _conform(self, x: Any) -> Array:
        point = as_array(x, "x")
        try:
            jnp.broadcast_shapes(point.shape, self._shape)
        except ValueError as error:
            raise ValueError(
                f"x has shape {point.shape}, which does not broadcast with the parameters' "
                f"{self._shape}."
            ) from error
        return point

    def _widen(self, x: Array) -> Array:
        """`x` with the shape of a draw, and the working precision unless it is a count."""
        counts = self._discrete and not jnp.issubdtype(x.dtype, jnp.floating)
        x = x.astype(int if counts else jnp.promote_types(x.dtype, self._float))
        return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self._shape))

    def _at(self, method: str, x: Any) -> Array:
        dist = self._unbatched()
        value: Array = dist._call(method, dist._conform(x))
        return value

    def _cdf(self, x: Array) -> Array:
        return self._tails(self._widen(x))[0]

    def _sf(self, x: Array) -> Array:
        return self._tails(self._widen(x))[1]

    def _log_cdf(self, x: Array) -> Array:
        return self._log_tails(self._widen(x))[0]

    def _log_sf(self, x: Array) -> Array:
        return self._log_tails(self._widen(x))[1]

    @broadcasting
    def _log_probs(self, x: Array) -> Array:
        return self._log_prob(self._widen(x))

    def _log_density(self, x: Array) -> Array:
        return jnp.sum(self._log_probs(x))

    def _lower_quantile(self, p: Array) -> Array:
        return self._quantile(self._level(self._widen(p), upper=False))

    def _upper_quantile(self, p: Array) -> Array:
        return self._quantile(self._level(self._widen(p), upper=True))

    def _quantile(self, level: TailProbability) -> Array:
        """`_invert`, closed at 0 and 1."""
        at_end = level.value == {"tail": 0, "log": -jnp.inf, "normal": jnp.inf}[level.form]
        harmless = {"tail": 0.25, "log": -1, "normal": 1}[level.form]
        x = self._invert(
            TailProbability(jnp.where(at_end, harmless, level.value), level.upper, level.form)
        )
        low, high = (saturating_cast(bound, x.dtype) for bound in self._support())
        x = jnp.where(at_end, jnp.where(level.upper, high, low), x)
        missing = jnp.iinfo(x.dtype).min if self._discrete else jnp.nan
        return jnp.where(jnp.isnan(level.value), missing, x)

    def _inside(self, x: Array) -> Array:
        may_rest_on_a_bound = self._discrete or self._may_have_atoms
        return x if may_rest_on_a_bound else clip_inside(x, *self._support())

    @broadcasting
    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return self._inside(self._generate(stream, shape + self._shape))

    def _from_level(self, level: TailProbability) -> Array:
        return self._from_levels(level)

    @broadcasting
    def _from_levels(self, level: TailProbability) -> Array:
        level = level.map(lambda x: x.reshape(x.shape[:-1] + self._shape))
        return self._inside(self._quantile(level.astype(self._float)))

    def _solve(self, level: TailProbability) -> Array:
        """`_invert` for a law that has only its tails, by bisection."""
        law, target = stop_gradient((self, level))

        def reached(x: Array) -> Array:
            # In the level's own form, so that a quantile undoes the rounded CDF exactly.
            if target.form == "tail":
                (below, above), tail = law._tails(x), target.tail
            else:
                (below, above), tail = law._log_tails(x), target.log_tail
            return jnp.where(target.upper, above <= tail, below >= tail)

        shape, dtype = level.value.shape, self._spec.dtype
        bounds = (jnp.full(shape, saturating_cast(b, dtype)) for b in law._support())
        x = least_where(reached, *bounds)
        return (
            x
            if self._discrete
            else implicit_root(x, _shortfall, (self, level.upper, level.log_tail))
        )

    def _moving(self, x: Array) -> Array:
        """Continuous draws, however they were made, with the derivatives of inversion."""
        return implicit_root(x, _own_tail, self)

    def _jumps(self) -> list[tuple[Array, Array]]:
        """The places where the density jumps, each with the density lost on passing it."""
        low, high = self._support()
        rim = [jnp.exp(self._log_prob(clip_inside(bound, low, high))) for bound in (low, high)]
        if self._may_have_atoms:
            # An atom on a bound moves with it, which the score function cannot follow.
            ends = stop_gradient(jnp.stack([low, high]))
            atoms = stop_gradient(self)._atom_near(ends, jnp.zeros_like(ends))[1]
            rim = list(jnp.where(atoms, jnp.nan, jnp.stack(rim)))
        return [(low, -rim[0]), (high, rim[1])]

    @broadcasting
    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        """Each point is a draw with one of its coordinates moved onto a jump."""
        if self._discrete:
            return []
        repeats = 1 if self._dim == 1 else -(-n // self._dim)
        row = jnp.arange(repeats * self._dim)
        column = row % self._dim
        draws = jnp.zeros((1, 1), self._float)
        if self._dim > 1:
            draws = stop_gradient(self)._draw(stream, row.shape).reshape(len(row), self._dim)
        edges = []
        for position, lost in self._jumps():
            at = jnp.ravel(stop_gradient(clip_inside(position, *self._support())))[column]
            points = draws.at[row, column].set(at).reshape(len(row), *self._shape)
            density = jnp.where(jnp.isfinite(position), lost, 0) / repeats
            edges.append(
                BoundaryTerm(points, jnp.ravel(position)[column], jnp.ravel(density)[column])
            )
        return edges


@broadcasting
def _shortfall(params: tuple[Univariate, Array, Array], x: Array) -> Array:
    law, upper, log_tail = params
    log_cdf, log_sf = law._log_tails(x)
    # The level may be finer than the law, and the root's tangent must have the root's type.
    return (jnp.where(upper, log_sf, log_cdf) - log_tail).astype(x.dtype)


@broadcasting
def _own_tail(law: Univariate, x: Array) -> Array:
    log_cdf, log_sf = law._log_tails(x)
    return jnp.where(log_sf < log_cdf, log_sf, log_cdf)


def as_univariate(dist: Any, name: str) -> Univariate:
    """One of jaxmc's univariate laws, of one lane."""
    if not isinstance(dist, Univariate):
        raise TypeError(
            f"{name} must be one of jaxmc's univariate distributions, not {type(dist).__name__}. "
            "`from_log_density(dist.log_prob)` makes one from any other."
        )
    return cast(Univariate, dist._unbatched())


class Family(Univariate):
    """A univariate law whose leaves are its parameters."""

    def _parameters(self, **named: Any) -> None:
        """Ends `__init__` with the parameters as floats of one precision."""
        self._broadcastable(**dict(zip(named, as_floats(**named), strict=True)))

    def _broadcastable(self, **arrays: Array) -> None:
        """Ends `__init__` with parameters that are arrays already."""
        try:
            jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError as error:
            shapes = {name: array.shape for name, array in arrays.items()}
            raise ValueError(
                f"{type(self).__name__}: the parameters' shapes do not broadcast: {shapes}."
            ) from error
        self._store(**arrays)

    @property
    def _shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    def _float(self) -> Any:
        return jnp.result_type(*jax.tree.leaves(self), float)


def finite(value: Array, name: str) -> tuple[Array, str]:
    """The requirement that a parameter be finite."""
    return jnp.isfinite(value), f"{name} must be finite"


def positive(value: Array, name: str) -> tuple[Array, str]:
    """The requirement that a parameter be positive and finite."""
    return (value > 0) & (value < jnp.inf), f"{name} must be positive and finite"


def with_tail_limits(
    log_tails: tuple[Array, Array], below: Array, above: Array
) -> tuple[Array, Array]:
    """`log_cdf` and `log_sf`, replaced where x is below or above all of the mass."""
    log_cdf, log_sf = log_tails
    return (
        jnp.where(below, -jnp.inf, jnp.where(above, 0, log_cdf)),
        jnp.where(below, 0, jnp.where(above, -jnp.inf, log_sf)),
    )
