"""The image of a distribution under an invertible map."""

from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc.distributions.base import Distribution, Edge
from jaxmc.distributions.foreign import as_distribution
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.arguments import as_tree
from jaxmc.numerics.floats import eps
from jaxmc.numerics.gradients import frozen, refusing
from jaxmc.numerics.pytree import PyTree, as_columns, pytree, take, vmap_over
from jaxmc.numerics.tracing import Traced, elementwise, require_callable, trace
from jaxmc.points.level import Level
from jaxmc.points.stream import Stream
from jaxmc.status import Fault

# Fixed draws on which the two maps are checked against each other.
_TRIALS = 32


@pytree
class Transformed(Distribution):
    """The law of `forward(X)`. The Jacobian of `inverse` is found by autodiff.

    Both maps take one draw, which may be a vector or a pytree. They are checked against each
    other on a few draws. The image of a continuous scalar law is `Univariate`, and `forward`
    may then rise or fall. The image of a discrete law has no Jacobian.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> pareto = mc.Transformed(mc.Exponential(2.0), jnp.exp, jnp.log)
        >>> print(f"{pareto.sf(10):.4f}")
        0.0100
    """

    dist: Distribution
    _forward: Traced
    _inverse: Traced
    # A point of the support, to stand in where a map is undefined.
    _typical: PyTree
    _invertible: Array
    _rising: Array

    def __new__(cls, dist: Any = None, forward: Any = None, inverse: Any = None) -> Self:
        """Picks the univariate kind for a map between real numbers."""
        scalar = isinstance(dist, Univariate) and not dist._discrete
        if scalar and (spec := dist._unbatched()._spec).shape == ():
            image = _trace_map(forward, spec, "forward").output_spec
            if getattr(image, "shape", None) == ():
                return cast(Self, object.__new__(UnivariateTransformed))
        return object.__new__(cls)

    def __init__(
        self, dist: Any, forward: Callable[[PyTree], PyTree], inverse: Callable[[PyTree], PyTree]
    ) -> None:
        dist = as_distribution(dist, "Transformed: dist")
        there = _trace_map(forward, dist._spec, "forward")
        back = _trace_map(inverse, there.output_spec, "inverse")
        shapes = [
            jax.tree.map(lambda x: x.shape, s)
            for s in (dist._spec, there.output_spec, back.output_spec)
        ]
        sizes = [sum(x.size for x in jax.tree.leaves(s)) for s in (dist._spec, there.output_spec)]
        if shapes[0] != shapes[2] or sizes[0] != sizes[1]:
            raise ValueError(
                "Transformed: forward must keep the number of coordinates and inverse must undo "
                "it, but the shapes go {} -> {} -> {}.".format(*shapes)
            )
        typical, invertible, rising = _try_maps(*frozen((dist, there, back)))
        self._store(
            dist=dist,
            _forward=there,
            _inverse=back,
            _typical=typical,
            _invertible=invertible,
            _rising=rising,
        )

    def _requirements(self) -> list[tuple[Array, str]]:
        return [
            (self._invertible, "forward must be one-to-one on the support, and inverse undo it")
        ]

    def _problem(self) -> Fault:
        return self.dist._problem() | super()._problem()

    @property
    def _spec(self) -> PyTree:
        return self._forward.output_spec

    @property
    def _float(self) -> Any:
        return self.dist._float

    @property
    def _dim(self) -> int:
        return self.dist._dim

    @property
    def _pathwise(self) -> bool:
        return self.dist._pathwise

    @property
    def _counts(self) -> bool:
        return not all(
            jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(self.dist._spec)
        )

    def _from_level(self, level: Level) -> PyTree:
        return self._forward(self.dist._from_levels(level))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return vmap_over(self._forward, len(shape))(self.dist._draw(stream, shape))

    def _log_prob(self, y: PyTree) -> Array:
        flat, restore = ravel_pytree(
            jax.tree.map(lambda y, s: y.astype(jnp.result_type(y, s)), y, self._typical)
        )
        if self._counts:
            x = _rounded_like(self._inverse(y), self.dist._spec)
            hit = jnp.allclose(
                ravel_pytree(self._forward(x))[0], flat, rtol=8 * jnp.finfo(self._float).eps, atol=0
            )
            return jnp.where(hit, self.dist._log_density(x), -jnp.inf)

        def back(flat: Array) -> Array:
            return ravel_pytree(self._inverse(restore(flat)))[0]

        outside = ~jnp.all(jnp.isfinite(frozen(back(flat)))) & ~jnp.any(jnp.isnan(flat))
        flat = jnp.where(outside, ravel_pytree(self._typical)[0], flat)
        value = self.dist._log_density(self._inverse(restore(flat)))
        value += jnp.linalg.slogdet(jax.jacfwd(back)(flat))[1]
        return jnp.where(outside, -jnp.inf, value)

    def _edges(self, stream: Stream, n: int) -> list[Edge]:
        if self._counts:
            refusing(
                self._forward, "Cannot differentiate in the map of a discrete law. Apply it in f."
            )
        edges = [
            e._replace(points=jax.vmap(self._forward)(e.points))
            for e in self.dist._edges(stream, n)
        ]
        # If the map moves a bound that has density on it, the score misses that flow: NaN.
        bounded = jnp.any(jnp.asarray([jnp.any(jnp.abs(e.density) > 1e-20) for e in edges], bool))
        knobs = sum((jnp.sum(x) for x in self._forward.captured), jnp.zeros((), self._float))
        flow = jnp.where(bounded, jnp.nan, 0).astype(self._float)
        return [*edges, Edge(take(self._typical, None), knobs[None], flow[None])]


@pytree
class UnivariateTransformed(Transformed, Univariate):
    """A monotone function of a continuous scalar."""

    dist: Univariate

    __init__ = Transformed.__init__
    _edges = Univariate._edges
    _from_level = Univariate._from_level

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()

    def _image(self, x: Array) -> Array:
        """`forward` at a bound, which may be infinite or a pole of the map."""
        far = float(jnp.finfo(x.dtype).max) ** 0.4
        limit, near = frozen(self._forward(x)), jnp.clip(x, -far, far)
        steady = jnp.isfinite(frozen(self._forward(near))) & ~jnp.isinf(limit)
        moving = self._forward(jnp.where(steady, near, frozen(self._inverse(self._typical))))
        return jnp.where(jnp.isnan(limit), frozen(self._forward(near)), limit) + jnp.where(
            steady, moving - frozen(moving), 0
        )

    def _bounds(self) -> tuple[Array, Array]:
        first, last = map(self._image, self.dist._support())
        return jnp.where(self._rising, first, last), jnp.where(self._rising, last, first)

    def _log_prob(self, y: Array) -> Array:
        low, high = self._support()
        outside = (y < low) | (y > high) | jnp.isinf(frozen(elementwise(self._inverse)(y)))
        x, slope = elementwise(jax.value_and_grad(self._inverse))(
            jnp.where(outside, self._typical, y)
        )
        value = self.dist._log_prob(x)
        return jnp.where(outside | (value == -jnp.inf), -jnp.inf, value + jnp.log(jnp.abs(slope)))

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        low, high = self._support()
        below, above = y <= low, y >= high
        x = elementwise(self._inverse)(jnp.where(below | above, self._typical, y))
        first, second = self.dist._log_tails(x)
        log_cdf, log_sf = (
            jnp.where(self._rising, first, second),
            jnp.where(self._rising, second, first),
        )
        return (
            jnp.where(below, -jnp.inf, jnp.where(above, 0, log_cdf)),
            jnp.where(above, -jnp.inf, jnp.where(below, 0, log_sf)),
        )

    def _invert(self, level: Level) -> Array:
        level = Level(level.value, level.upper == self._rising, level.form)
        return cast(Array, elementwise(self._forward)(self.dist._invert(level)))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return self._inside(Transformed._draw(self, stream, shape))

    def _jumps(self) -> list[tuple[Array, Array]]:
        jumps, (low, high) = super()._jumps(), self.dist._support()
        for x, lost in self.dist._jumps():
            slope = jax.grad(frozen(self._forward))(frozen(x))
            jumps.append((self._image(x), jnp.where((x > low) & (x < high), lost / slope, 0)))
        return jumps


def _trace_map(function: Callable[[PyTree], PyTree], spec: PyTree, name: str) -> Traced:
    require_callable(function, name)
    return trace(lambda x: as_tree(function(x), f"the value of {name}"), spec, name=name)


def _rounded_like(x: PyTree, spec: PyTree) -> PyTree:
    def cast_leaf(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
        return (leaf if jnp.issubdtype(like.dtype, jnp.floating) else jnp.round(leaf)).astype(
            like.dtype
        )

    return jax.tree.map(cast_leaf, x, spec)


@jax.jit
def _try_maps(dist: Distribution, forward: Traced, inverse: Traced) -> tuple[PyTree, Array, Array]:
    """A typical image point, whether `inverse` undoes `forward`, and whether that rises."""
    draws = dist._draw(Stream(jnp.uint32(0), jnp.uint32(0)), (_TRIALS,))
    images = jax.vmap(forward)(draws)
    x, y = as_columns(draws, dist._float)[0], as_columns(images, dist._float)[0]

    def undone(nudge: float) -> Array:
        nudged = (
            jax.tree.map(lambda y: (y * (1 + nudge)).astype(y.dtype), images) if nudge else images
        )
        return as_columns(jax.vmap(inverse)(nudged), dist._float)[0]

    back = undone(0)
    # Where the map saturates, rounding its value moves the inverse a long way.
    allowed = (
        0.01 * jnp.abs(x)
        + 0.01 * jnp.std(x, axis=0, keepdims=True)
        + 2 * jnp.abs(undone(8 * eps(x)) - back)
    )
    wrong = (jnp.abs(back - x) > allowed) | jnp.isnan(y) | (jnp.isnan(back) & jnp.isfinite(y))
    order = jnp.argsort(x[:, 0])
    invertible = ~jnp.any(wrong) | ~dist._problem().ok
    return take(images, order[_TRIALS // 2]), invertible, y[order[-1], 0] > y[order[0], 0]
