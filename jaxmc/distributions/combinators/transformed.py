"""The image of a distribution under an invertible map."""

from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient

from jaxmc.core.arguments import require
from jaxmc.core.gradients import IGNORED, forbid_gradient, with_derivatives
from jaxmc.core.pytree import (
    PyTree,
    has_floats,
    is_float,
    pytree,
    select,
    take,
    tree_map,
    vmap_over,
)
from jaxmc.distributions.atoms import just_below, nan_gradient_at_atoms
from jaxmc.distributions.base import BoundaryTerm, Distribution, RareTerm
from jaxmc.distributions.combinators.maps import (
    ULPS,
    as_vector,
    free_jacobian,
    is_saturated,
    limit_at,
    matches,
    of_floats,
    preimage_reach,
    rounded_like,
    try_maps,
    within_reach,
)
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.univariate import Jump, Univariate, rare_jumps
from jaxmc.distributions.written_jumps import written_jumps
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import with_tail_limits
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability, forgiving_level
from jaxmc.status import Doubt, Fault, Status, doubt_if, is_concrete
from jaxmc.tracing.functions import Traced, elementwise, trace_output
from jaxmc.tracing.switches import has_switches

_NOT_INVERTIBLE = "forward must be one-to-one on the support, and inverse undo it"
_NOT_MONOTONE = (
    "forward must be monotone, and not NaN, out to both ends of the support. Cut the distribution "
    "with Truncated or, if the map overflows, use a stable form such as jax.nn.sigmoid"
)
# The fraction of so many draws at which a map may saturate without a doubt.
_MOST_SATURATED, _WATCHED = 1e-3, 4096


@pytree
class Transformed(Distribution):
    """The distribution of `forward(X)`. The Jacobian of `inverse` is found by autodiff.

    Both maps take one draw, which may be a vector or a pytree. They are checked against each
    other on a few draws. The image of a scalar distribution is `Univariate`, and `forward` may then
    rise or fall, but must do so over the whole support; for a discrete distribution, only if its
    tails or quantiles are asked for. Discrete coordinates and atoms keep their mass, with no
    Jacobian. Results are in doubt if the map saturates, as `tanh` does, at over one draw in a
    thousand.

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
        scalar = isinstance(dist, Univariate) and dist._has_tails
        if scalar and (spec := dist._unbatched()._spec).shape == ():
            image = trace_output(forward, spec, "forward").output_spec
            if getattr(image, "shape", None) == () and image.dtype != bool:
                kind = TransformedCount if dist._discrete else UnivariateTransformed
                return cast(Self, object.__new__(kind))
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

    def _element_fault(self) -> Fault:
        return self.dist._element_fault() | super()._element_fault()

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

    def _doubts_at(self, y: PyTree) -> Array:
        doubts, axes = super()._doubts_at(y), self._batch_axes(y)
        if self._may_have_atoms or not has_floats(y):
            return doubts
        rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[axes:])[:_WATCHED], stop_gradient(y))
        lost = jax.vmap(is_saturated, (None, 0))(stop_gradient(self._inverse), rows)
        return doubts | doubt_if(jnp.mean(lost) > _MOST_SATURATED, Doubt.PRECISION_LIMIT)

    def _conditional_doubts(self, y: PyTree) -> Array:
        return self.dist._doubts_at(rounded_like(self._inverse(y), self.dist._spec))

    def _source(self, y: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        """The preimage, and which of its coordinates are on atoms. `inverse` alone misses them."""
        x = rounded_like(self._inverse(y), self.dist._spec)
        return self.dist._atom_near(x, preimage_reach(*stop_gradient((self._inverse, y, radius))))

    def _atom_near(self, y: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        x, atoms = self._source(y, radius)
        image, free = self._forward(x), jnp.any(free_jacobian(self._forward, x, atoms) != 0, axis=1)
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
        return self._carried(y, "_log_density")

    def _carried(self, y: PyTree, density: str) -> Array:
        """The log density of the image, from that method of its source."""
        y = jax.tree.map(lambda y, like: y.astype(jnp.result_type(y, like)), y, self._typical)
        if self._counts or self.dist._may_have_atoms:
            return self._log_prob_with_atoms(y, density)
        flat, restore = ravel_pytree(y)

        def back(flat: Array) -> Array:
            return ravel_pytree(self._inverse(restore(flat)))[0]

        outside = ~jnp.all(jnp.isfinite(stop_gradient(back(flat)))) & ~jnp.any(jnp.isnan(flat))
        flat = jnp.where(outside, ravel_pytree(self._typical)[0], flat)
        value = getattr(self.dist, density)(self._inverse(restore(flat)))
        value += jnp.linalg.slogdet(jax.jacfwd(back)(flat))[1]
        return jnp.where(outside, -jnp.inf, value)

    def _log_prob_with_atoms(self, y: PyTree, density: str) -> Array:
        """Continuous coordinates of the source get a Jacobian; the rest must be hit exactly."""
        x, atoms = self._source(y, jax.tree.map(jnp.zeros_like, y))
        hits = ravel_pytree(jax.tree.map(matches, self._forward(x), y))[0]
        value = getattr(self.dist, density)(x)
        if has_floats(x):
            jacobian, fixed = free_jacobian(self._forward, x, atoms), of_floats(atoms, x)
            hits |= jnp.any(jacobian != 0, axis=1)
            # A unit row for each atom leaves the volume that the other columns span.
            padded = jnp.vstack([jacobian, jnp.diag(fixed).astype(jacobian.dtype)])
            value -= jnp.sum(jnp.log(jnp.abs(jnp.diag(jnp.linalg.qr(padded)[1]))))
            value = nan_gradient_at_atoms(value, jnp.any(fixed), self._forward)
        inverted = jnp.all(jnp.isfinite(ravel_pytree(x)[0]))
        return jnp.where(jnp.all(hits) & inverted, value, -jnp.inf)

    def _refuse_bare_gradient(self) -> None:
        self.dist._refuse_bare_gradient()

    def _scored_density(self, x: PyTree) -> Array:
        return self._carried(x, "_scored_density")

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        if self._counts:
            forbid_gradient(
                self._forward,
                "Cannot differentiate in the map of a discrete distribution. Apply it in f.",
            )
        edges = [
            e._replace(points=jax.vmap(self._forward)(e.points))
            for e in self.dist._boundary_terms(stream, n)
        ]
        # If the map moves a bound that has density on it, the score misses that flow: NaN.
        bounds = [e for e in edges if not isinstance(e, RareTerm)]
        bounded = jnp.any(jnp.asarray([jnp.any(jnp.abs(e.density) > 1e-20) for e in bounds], bool))
        knobs = sum((jnp.sum(x) for x in self._forward.captured), jnp.zeros((), self._float))
        flow = jnp.where(bounded, jnp.nan, 0).astype(self._float)
        return [*edges, BoundaryTerm(take(self._typical, None), knobs[None], flow[None])]


@pytree
class UnivariateTransformed(Transformed, Univariate):
    """A monotone function of a continuous scalar."""

    dist: Univariate

    __init__ = Transformed.__init__
    _boundary_terms = Univariate._boundary_terms
    _scored_density = Univariate._scored_density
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
        distribution, y, radius = stop_gradient((self, y, radius))
        x, atom = jax.vmap(distribution._source)(y.ravel(), radius.ravel())
        x, atom = x.reshape(y.shape), atom.reshape(y.shape)
        return x, elementwise(distribution._forward)(x), atom

    def _log_prob(self, y: Array) -> Array:
        low, high = self._support()
        outside = (y < low) | (y > high) | jnp.isinf(stop_gradient(elementwise(self._inverse)(y)))
        if self._may_have_atoms:
            source, image, atom = self._nearest_atom(y, jnp.zeros_like(y))
            atom &= matches(image, y)
            outside |= atom
        x, derivative = elementwise(jax.value_and_grad(self._inverse))(
            jnp.where(outside, self._typical, y)
        )
        value = self.dist._log_prob(x)
        value = jnp.where(
            outside | (value == -jnp.inf), -jnp.inf, value + jnp.log(jnp.abs(derivative))
        )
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

    def _expect(self, g: Callable[[Array], Array]) -> Array:
        return self.dist._expect(lambda x: g(elementwise(self._forward)(x)))

    def _entropy(self) -> Array:
        def lost(x: Array) -> Array:
            return is_saturated(*stop_gradient((self._inverse, self._forward(x)))).astype(x.dtype)

        def log_jacobian(x: Array) -> Array:
            return jnp.log(jnp.abs(jnp.where(lost(x) > 0, 1, jax.grad(self._forward)(x))))

        if self._may_have_atoms:
            self._no_moments()
        value = self.dist._entropy() + self.dist._expect(elementwise(log_jacobian))
        # Where the map saturates, its derivative is lost to rounding.
        return value * jnp.where(self.dist._expect(elementwise(lost)) < 1e-6, 1, jnp.nan)

    def _landmarks(self) -> list[Array]:
        return [self._forward(x) for x in self.dist._landmarks()]

    def _inside(self, y: Array) -> Array:
        low, high = self._support()
        # If even the middle of the distribution rounds onto a bound, that is where its draws are.
        return jnp.where((self._typical == low) | (self._typical == high), y, super()._inside(y))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return self._inside(Transformed._draw(self, stream, shape))

    def _jumps(self) -> list[Jump]:
        jumps, (low, high) = super()._jumps(), self.dist._support()
        for x, lost, kind in self.dist._jumps():
            derivative = jax.grad(stop_gradient(self._forward))(stop_gradient(x))
            inner = (x > low) & (x < high)
            jumps.append(Jump(self._image(x), jnp.where(inner, lost / derivative, 0), kind))
        return jumps

    def _written_jumps(self) -> list[Jump]:
        if not has_switches(self._inverse, kinks=True):
            return []
        return rare_jumps(*written_jumps(self, _stretched_density))


def _stretched_density(distribution: UnivariateTransformed, y: Array) -> Array:
    x, derivative = jax.jvp(distribution._inverse, (y,), (jnp.ones_like(y),))
    with jax.named_scope(IGNORED):  # The source's own jumps are carried over by `_jumps`.
        return jnp.exp(distribution.dist._log_prob(x)) * jnp.abs(derivative)


@pytree
class TransformedCount(Transformed, Univariate):
    """A function of a discrete scalar. Its tails and quantiles need it to be monotone."""

    dist: Univariate

    __init__ = Transformed.__init__
    _from_level = Univariate._from_level

    def _requirements(self) -> list[tuple[Array, str]]:
        return [(self._invertible, _NOT_INVERTIBLE)]

    @property
    def _discrete(self) -> bool:
        return not has_floats(self._spec)

    @property
    def _has_tails(self) -> bool:
        return not is_concrete(self._monotone) or bool(np.asarray(self._monotone).all())

    def _call(self, method: str, *arguments: Any) -> Any:
        if not method.endswith(("cdf", "sf", "quantile", "support")):
            return super()._call(method, *arguments)
        require(self._monotone, "Transformed: tails and quantiles need a monotone `forward`.")
        fault = Fault.when(~self._monotone, Status.INVALID_PARAMETER)
        return fault.nan_if_failed(super()._call(method, *arguments))

    def _bounds(self) -> tuple[Array, Array]:
        def image(k: Array) -> Array:
            if not is_float(k):
                return cast(Array, self._forward(k))
            endless = jnp.where(self._rising, k, -k)
            return jnp.where(jnp.isinf(k), endless, self._forward(jnp.where(jnp.isinf(k), 0, k)))

        first, last = map(image, self.dist._support())
        return jnp.where(self._rising, first, last), jnp.where(self._rising, last, first)

    def _log_prob(self, y: Array) -> Array:
        return cast(Array, elementwise(super()._log_prob)(y))

    def _atom_near(self, y: Array, radius: Array) -> tuple[Array, Array]:
        moved, atom = jax.vmap(super()._atom_near)(y.ravel(), radius.ravel())
        return moved.reshape(y.shape), atom.reshape(y.shape)

    def _log_tails(self, y: Array) -> tuple[Array, Array]:
        y = stop_gradient(jnp.floor(y) if self._discrete else y)
        source = elementwise(stop_gradient(self._inverse))(y)
        k = rounded_like(jnp.nan_to_num(source), self.dist._spec)
        image, (first, last) = elementwise(stop_gradient(self._forward))(k), self.dist._support()
        reached = (image <= y) | matches(image, y)
        tails = self.dist._log_tails(jnp.where(reached == self._rising, k, k - 1))
        tails = select(self._rising, tails, tails[::-1])
        # Where no count is near, y lies beyond all of the images.
        low, high = self._support()
        beyond = ~jnp.isfinite(source) | (k < first) | (k > last) | (y < low) | (y > high)
        tails = with_tail_limits(tails, beyond & (y < self._typical), beyond & (y > self._typical))
        return tree_map(lambda x: jnp.where(jnp.isnan(y), jnp.nan, x), tails)

    def _level(self, p: Array, upper: bool) -> TailProbability:
        return forgiving_level(p, upper)

    def _invert(self, level: TailProbability) -> Array:
        level = TailProbability(level.value, level.upper == self._rising, level.form)
        return cast(Array, elementwise(self._forward)(self.dist._invert(level)))

    def _expect(self, g: Callable[[Array], Array]) -> Array:
        return self.dist._expect(lambda k: g(elementwise(self._forward)(k)))

    def _entropy(self) -> Array:
        return self.dist._entropy()

    def _jumps(self) -> list[Jump]:
        return []
