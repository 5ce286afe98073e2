"""The image of a distribution under an invertible map."""

from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from jaxmc.core.arguments import float_dtype
from jaxmc.core.driver import compiled
from jaxmc.core.gradients import forbid_gradient, with_derivatives
from jaxmc.core.pytree import (
    PyTree,
    as_columns,
    flatten,
    has_floats,
    is_float,
    pytree,
    take,
    vmap_over,
)
from jaxmc.core.tracing import Traced, elementwise, trace_output
from jaxmc.distributions.atoms import just_below, nan_gradient_at_atoms
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.discrete import forgiving_level
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.univariate import Univariate, with_tail_limits
from jaxmc.numerics.floats import eps
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault

_NOT_INVERTIBLE = "forward must be one-to-one on the support, and inverse undo it"
_NOT_MONOTONE = (
    "forward must be monotone, and not NaN, out to both ends of the support. Cut the distribution "
    "with Truncated or, if the map overflows, use a stable form such as jax.nn.sigmoid"
)
# Fixed draws on which the two maps are checked against each other.
_TRIALS = 32
# The rounding that a map is allowed.
ULPS = 8


@pytree
class Transformed(Distribution):
    """The law of `forward(X)`. The Jacobian of `inverse` is found by autodiff.

    Both maps take one draw, which may be a vector or a pytree. They are checked against each
    other on a few draws. The image of a continuous scalar law is `Univariate`, and `forward`
    may then rise or fall, but must do so over the whole support. Discrete coordinates and
    atoms keep their mass, with no Jacobian.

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
    _monotone: Array
    _rising: Array

    def __new__(cls, dist: Any = None, forward: Any = None, inverse: Any = None) -> Self:
        """Picks the univariate kind for a map between real numbers."""
        scalar = isinstance(dist, Univariate) and not dist._discrete
        if scalar and (spec := dist._unbatched()._spec).shape == ():
            image = trace_output(forward, spec, "forward").output_spec
            if getattr(image, "shape", None) == ():
                return cast(Self, object.__new__(UnivariateTransformed))
        return object.__new__(cls)

    def __init__(
        self, dist: Any, forward: Callable[[PyTree], PyTree], inverse: Callable[[PyTree], PyTree]
    ) -> None:
        dist = as_distribution(dist, "Transformed: dist")
        there = trace_output(forward, dist._spec, "forward")
        back = trace_output(inverse, there.output_spec, "inverse")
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
        scalar = isinstance(self, Univariate)
        typical, invertible, monotone, rising = try_maps(
            *stop_gradient((dist, there, back)), scalar
        )
        self._store(
            dist=dist,
            _forward=there,
            _inverse=back,
            _typical=typical,
            _invertible=invertible,
            _monotone=monotone,
            _rising=rising,
        )

    def _requirements(self) -> list[tuple[Array, str]]:
        return [(self._invertible, _NOT_INVERTIBLE), (self._monotone, _NOT_MONOTONE)]

    def _lane_fault(self) -> Fault:
        return self.dist._lane_fault() | super()._lane_fault()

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
        return not all(map(is_float, jax.tree.leaves(self.dist._spec)))

    @property
    def _may_have_atoms(self) -> bool:
        floats = has_floats(self._spec)
        return self.dist._may_have_atoms or (self._counts and floats)

    def _conditional_doubts(self, y: PyTree) -> Array:
        return self.dist._doubts_at(rounded_like(self._inverse(y), self.dist._spec))

    def _source(self, y: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        """The preimage, and which of its coordinates are on atoms. `inverse` alone misses them."""
        x = rounded_like(self._inverse(y), self.dist._spec)
        return self.dist._atom_near(x, preimage_reach(*stop_gradient((self._inverse, y, radius))))

    def _atom_near(self, y: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        x, atoms = self._source(y, radius)
        image, free = self._forward(x), jnp.any(free_slopes(self._forward, x, atoms) != 0, axis=1)
        flat, restore = as_vector(y)
        near = jnp.abs(as_vector(image)[0] - flat) <= as_vector(radius)[0] + ULPS * eps(
            flat
        ) * jnp.abs(flat)
        fixed = jax.tree.map(lambda a: a > 0, restore((~free & near).astype(flat.dtype)))
        return jax.tree.map(jnp.where, fixed, image, y), fixed

    def _from_level(self, level: TailProbability) -> PyTree:
        return self._forward(self.dist._from_levels(level))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return vmap_over(self._forward, len(shape))(self.dist._draw(stream, shape))

    def _log_prob(self, y: PyTree) -> Array:
        y = jax.tree.map(lambda y, like: y.astype(jnp.result_type(y, like)), y, self._typical)
        if self._counts or self.dist._may_have_atoms:
            return self._log_prob_with_atoms(y)
        flat, restore = ravel_pytree(y)

        def back(flat: Array) -> Array:
            return ravel_pytree(self._inverse(restore(flat)))[0]

        outside = ~jnp.all(jnp.isfinite(stop_gradient(back(flat)))) & ~jnp.any(jnp.isnan(flat))
        flat = jnp.where(outside, ravel_pytree(self._typical)[0], flat)
        value = self.dist._log_density(self._inverse(restore(flat)))
        value += jnp.linalg.slogdet(jax.jacfwd(back)(flat))[1]
        return jnp.where(outside, -jnp.inf, value)

    def _log_prob_with_atoms(self, y: PyTree) -> Array:
        """Continuous coordinates of the source get a Jacobian; the rest must be hit exactly."""
        x, atoms = self._source(y, jax.tree.map(jnp.zeros_like, y))
        hits = ravel_pytree(jax.tree.map(matches, self._forward(x), y))[0]
        value = self.dist._log_density(x)
        if has_floats(x):
            slopes, fixed = free_slopes(self._forward, x, atoms), of_floats(atoms, x)
            hits |= jnp.any(slopes != 0, axis=1)
            # A unit row for each atom leaves the volume that the other columns span.
            padded = jnp.vstack([slopes, jnp.diag(fixed).astype(slopes.dtype)])
            value -= jnp.sum(jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(padded)[1]))))
            value = nan_gradient_at_atoms(value, jnp.any(fixed), self._forward)
        inverted = jnp.all(jnp.isfinite(ravel_pytree(x)[0]))
        return jnp.where(jnp.all(hits) & inverted, value, -jnp.inf)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        if self._counts:
            forbid_gradient(
                self._forward, "Cannot differentiate in the map of a discrete law. Apply it in f."
            )
        edges = [
            e._replace(points=jax.vmap(self._forward)(e.points))
            for e in self.dist._boundary_terms(stream, n)
        ]
        # If the map moves a bound that has density on it, the score misses that flow: NaN.
        bounded = jnp.any(jnp.asarray([jnp.any(jnp.abs(e.density) > 1e-20) for e in edges], bool))
        knobs = sum((jnp.sum(x) for x in self._forward.captured), jnp.zeros((), self._float))
        flow = jnp.where(bounded, jnp.nan, 0).astype(self._float)
        return [*edges, BoundaryTerm(take(self._typical, None), knobs[None], flow[None])]


@pytree
class UnivariateTransformed(Transformed, Univariate):
    """A monotone function of a continuous scalar."""

    dist: Univariate

    __init__ = Transformed.__init__
    _boundary_terms = Univariate._boundary_terms
    _from_level = Univariate._from_level

    def _image(self, x: Array) -> Array:
        """`forward` at a bound, which may be infinite or a pole of the map."""
        limit, near = stop_gradient(limit_at(self._forward, x)), within_reach(x)
        steady = jnp.isfinite(stop_gradient(self._forward(near))) & ~jnp.isinf(limit)
        moving = self._forward(jnp.where(steady, near, stop_gradient(self._inverse(self._typical))))
        return limit + jnp.where(steady, moving - stop_gradient(moving), 0)

    def _bounds(self) -> tuple[Array, Array]:
        first, last = map(self._image, self.dist._support())
        return jnp.where(self._rising, first, last), jnp.where(self._rising, last, first)

    def _atom_near(self, y: Array, radius: Array) -> tuple[Array, Array]:
        _, image, atom = self._nearest_atom(y, radius)
        atom &= jnp.abs(image - y) <= radius + ULPS * eps(y) * jnp.abs(y)
        return jnp.where(atom, image, y), atom

    def _nearest_atom(self, y: Array, radius: Array) -> tuple[Array, Array, Array]:
        """The preimage and the image of an atom near `y`, and whether there is one."""
        law, y, radius = stop_gradient((self, y, radius))
        x, atom = jax.vmap(law._source)(y.ravel(), radius.ravel())
        x, atom = x.reshape(y.shape), atom.reshape(y.shape)
        return x, elementwise(law._forward)(x), atom

    def _log_prob(self, y: Array) -> Array:
        low, high = self._support()
        outside = (y < low) | (y > high) | jnp.isinf(stop_gradient(elementwise(self._inverse)(y)))
        if self._may_have_atoms:
            source, image, atom = self._nearest_atom(y, jnp.zeros_like(y))
            atom &= matches(image, y)
            outside |= atom
        x, slope = elementwise(jax.value_and_grad(self._inverse))(
            jnp.where(outside, self._typical, y)
        )
        value = self.dist._log_prob(x)
        value = jnp.where(outside | (value == -jnp.inf), -jnp.inf, value + jnp.log(jnp.abs(slope)))
        if not self._may_have_atoms:
            return value
        mass = self.dist._log_prob(jnp.where(atom, source, stop_gradient(x)))
        return nan_gradient_at_atoms(jnp.where(atom, mass, value), atom, self._forward)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        low, high = self._support()
        below, above = y <= low, y >= high
        x = elementwise(self._inverse)(jnp.where(below | above, self._typical, y))
        if self._may_have_atoms:
            source, image, atom = self._nearest_atom(y, jnp.zeros_like(y))
            # The atom belongs to the lower tail of the image from its own place on.
            cut = jnp.where((y >= image) == self._rising, source, just_below(source))
            x, below = jnp.where(atom, cut, x), below & ~atom
        first, second = self.dist._log_tails(x)
        log_cdf = jnp.where(self._rising, first, second)
        log_sf = jnp.where(self._rising, second, first)
        return with_tail_limits((log_cdf, log_sf), below, above)

    def _level(self, p: Array, upper: bool) -> TailProbability:
        level = super()._level(p, upper)
        if not self._may_have_atoms:
            return level
        # Where the CDF is flat at p, a falling map would give the far end of the stretch.
        value = with_derivatives(forgiving_level(p, upper).value, lambda x: x, level.value)
        return TailProbability(value, level.upper, level.form)

    def _invert(self, level: TailProbability) -> Array:
        level = TailProbability(level.value, level.upper == self._rising, level.form)
        return cast(Array, elementwise(self._forward)(self.dist._invert(level)))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return self._inside(Transformed._draw(self, stream, shape))

    def _jumps(self) -> list[tuple[Array, Array]]:
        jumps, (low, high) = super()._jumps(), self.dist._support()
        for x, lost in self.dist._jumps():
            slope = jax.grad(stop_gradient(self._forward))(stop_gradient(x))
            jumps.append((self._image(x), jnp.where((x > low) & (x < high), lost / slope, 0)))
        return jumps


def rounded_like(x: PyTree, spec: PyTree) -> PyTree:
    """`x` in the dtypes of `spec`, rounded where those are not floats."""

    def cast_leaf(leaf: Array, like: jax.ShapeDtypeStruct) -> Array:
        return (leaf if is_float(like) else jnp.round(leaf)).astype(like.dtype)

    return jax.tree.map(cast_leaf, x, spec)


def matches(image: Array, y: Array) -> Array:
    """Equality, up to rounding if the map returns floats."""
    return jnp.isclose(image, y, rtol=ULPS * eps(image), atol=0) if is_float(image) else image == y


def as_vector(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All leaves as one vector of floats, and the way back."""
    dtype = float_dtype(tree)
    return ravel_pytree(jax.tree.map(lambda x: x.astype(dtype), tree))


def of_floats(tree: PyTree, like: PyTree) -> Array:
    """The entries of `tree` where `like` has floats, as a vector."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(like), strict=True)
    return ravel_pytree([leaf for leaf, other in pairs if is_float(other)])[0]


def preimage_reach(inverse: Traced, y: PyTree, radius: PyTree) -> PyTree:
    """How far the preimage can move when `y` moves by `radius`, or is rounded."""
    x, restore = as_vector(inverse(y))
    reach = ULPS * eps(x) * jnp.abs(x)
    if has_floats(y):
        moves = of_floats(radius, y) + ULPS * eps(x) * jnp.abs(of_floats(y, y))
        shifts = jnp.abs(_continuous_slopes(inverse, y)) * moves[None]
        reach += jnp.sum(jnp.nan_to_num(shifts, posinf=0), axis=1).astype(x.dtype)
    return restore(jnp.nan_to_num(reach, posinf=0))


def free_slopes(forward: Traced, x: PyTree, atoms: PyTree) -> Array:
    """`_continuous_slopes`, with zeros for the coordinates that are on atoms."""
    if not has_floats(x):
        return jnp.zeros((len(ravel_pytree(forward(x))[0]), 0))
    return jnp.where(of_floats(atoms, x)[None], 0, _continuous_slopes(forward, x))


def _continuous_slopes(forward: Traced, x: PyTree) -> Array:
    """The Jacobian of every output of `forward` in the float coordinates of `x`."""
    leaves, structure = flatten(x)
    point, restore = ravel_pytree({i: leaf for i, leaf in enumerate(leaves) if is_float(leaf)})

    def image(point: Array) -> Array:
        moved = restore(point)
        source = structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves))
        return ravel_pytree(forward(source))[0]

    slopes: Array = jax.jacfwd(image)(point)
    return slopes


def within_reach(x: Array) -> Array:
    """`x`, or in place of infinity a large number whose square does not overflow."""
    far = float(jnp.finfo(x.dtype).max) ** 0.4
    return jnp.clip(x, -far, far)


def limit_at(forward: Traced, bound: Array) -> Array:
    """`forward` at a bound or, where that is NaN (inf / inf, say), on the way to it."""
    value = forward(bound)
    return jnp.where(jnp.isnan(value), forward(within_reach(bound)), value)


@compiled("scalar")
def try_maps(
    dist: Distribution, forward: Traced, inverse: Traced, scalar: bool
) -> tuple[PyTree, Array, Array, Array]:
    """A typical image point, and whether `forward` is undone, is monotone, and rises."""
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
        + 2 * jnp.abs(undone(ULPS * eps(x)) - back)
    )
    wrong = (jnp.abs(back - x) > allowed) | jnp.isnan(y) | (jnp.isnan(back) & jnp.isfinite(y))
    order = jnp.argsort(x[:, 0])
    rising, monotone = y[order[-1], 0] > y[order[0], 0], jnp.array(True)
    if scalar and isinstance(dist, Univariate):
        # The bounds count too: a pole or a fold in a far tail would give a false support.
        first, last = (limit_at(forward, bound)[None] for bound in dist._support())
        path = jnp.where(rising, 1, -1) * jnp.concatenate([first, y[order, 0], last])
        monotone = jnp.all((path[:-1] <= path[1:]) | jnp.isclose(path[:-1], path[1:], 1e-4, 0))
    # A failed distribution reports itself, and its draws say nothing about the maps.
    excused = ~dist._lane_fault().ok
    return take(images, order[_TRIALS // 2]), ~jnp.any(wrong) | excused, monotone | excused, rising
