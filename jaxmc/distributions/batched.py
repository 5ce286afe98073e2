"""A distribution that came out of `vmap`, seen as the product of its batch elements."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_tree
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, broadcasting, pytree, spec_of, tree_map
from jaxmc.distributions.base import (
    BoundaryTerm,
    Distribution,
    RareTerm,
    SingularTerm,
    marked_terms,
    product_over_batch,
)
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.moments import CellRule
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault


@pytree
class Batched(Distribution):
    """Independent distributions of one kind. One that failed spoils only its own entries."""

    stacked: Distribution

    def __init__(self, stacked: Distribution) -> None:
        self._store(stacked=stacked)

    @property
    def _count(self) -> int:
        return self.stacked._vmap_shape[0]

    @property
    def _element(self) -> Any:
        """One batch element, with shapes in place of its arrays."""
        return spec_of(self.stacked, drop=1)._unbatched()

    def _each(
        self, method: Callable[..., Any], *arguments: Any, axis: int = 0, terms: bool = False
    ) -> Any:
        def of_element(element: Distribution, *inputs: Any) -> Any:
            element = element._unbatched()
            found = method(element, *inputs)
            return (
                marked_terms(broadcasting(element._valid)(), found)
                if terms
                else element._nan_if_failed(found)
            )

        return jax.vmap(of_element, (0, *[axis] * len(arguments)), axis)(self.stacked, *arguments)

    def _nan_if_failed(self, output: PyTree) -> PyTree:
        return output

    def _valid(self) -> Array:
        return jnp.asarray(True)  # Each batch element marks its own terms.

    def _stacked(self) -> Distribution:
        each: Distribution = jax.vmap(lambda element: element._unbatched()._stacked())(self.stacked)
        return each

    def _element_fault(self) -> Fault:
        return self.stacked._fault.any()

    def _element_doubts(self) -> Array:
        return jnp.bitwise_or.reduce(jnp.ravel(self.stacked._doubts))

    def _conditional_doubts(self, x: PyTree) -> Array:
        each = jax.vmap(lambda element, x: element._unbatched()._doubts_at(x))(self.stacked, x)
        return jnp.bitwise_or.reduce(each)

    def _atom_near(self, x: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        return cast(
            tuple[PyTree, PyTree], self._each(lambda element, *a: element._atom_near(*a), x, radius)
        )

    def _separated(self) -> Array:
        return jnp.any(jax.vmap(lambda element: element._unbatched()._separated())(self.stacked))

    @property
    def _spec(self) -> PyTree:
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self._count, *x.shape), x.dtype), self._element._spec
        )

    @property
    def _dim(self) -> int:
        return cast(int, self._count * self._element._dim)

    @property
    def _float(self) -> Any:
        return self._element._float

    @property
    def _pathwise(self) -> bool:
        return cast(bool, self._element._pathwise)

    def _constraint(self) -> Any:
        names: list[Any] = []

        def of_element(element: Distribution) -> Any:
            names.append(element._unbatched()._constraint())
            return _widened(names[0], element._unbatched()._spec)

        bounds = jax.vmap(of_element)(self.stacked)
        return jax.tree.map(lambda a, b: a if isinstance(a, str) else b, names[0], bounds)

    @property
    def _is_bounded(self) -> bool:
        return cast(bool, self._element._is_bounded)

    def _mean(self) -> PyTree:
        return self._each(lambda element: element._mean())

    def _variance(self) -> PyTree:
        return self._each(lambda element: element._variance())

    def _entropy(self) -> Array:
        return cast(Array, self._each(lambda element: element._entropy()))

    def _conform(self, x: PyTree) -> PyTree:
        def widen(leaf: Array, spec: jax.ShapeDtypeStruct) -> Array:
            return jnp.broadcast_to(leaf, jnp.broadcast_shapes(leaf.shape, spec.shape))

        return jax.tree.map(widen, as_tree(x, "x"), self._spec)

    def _log_prob(self, x: PyTree) -> Array:
        # An axis of one broadcasts, so its element takes all the points along it.
        x = jax.tree.map(lambda leaf: leaf[None], x) if self._count == 1 else x
        terms: Array = self._each(lambda element, x: element._log_probs(x), x, terms=True)
        return terms[0] if self._count == 1 else terms

    def _from_level(self, level: TailProbability) -> PyTree:
        level = level.map(lambda x: x.reshape(self._count, -1))
        return self._each(lambda element, level: element._from_levels(level), level)

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        streams = jax.vmap(stream.fork)(jnp.arange(self._count))
        draws = self._each(lambda element, stream: element._draw(stream, shape), streams)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, len(shape)), draws)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        each = jax.vmap(lambda element: element._unbatched()._boundary_terms(stream, 1))(
            self.stacked
        )
        bounds = [edge.position for edge in each if not isinstance(edge, RareTerm | SingularTerm)]
        forbid_gradient(
            bounds, "Differentiate the batch elements of this distribution inside jax.vmap."
        )
        rare = [edge for edge in each if isinstance(edge, RareTerm)]
        singular = [_merged(edge) for edge in each if isinstance(edge, SingularTerm)]
        return [self._completed(stream, edge) for edge in rare] + singular

    def _completed(self, stream: Stream, edge: BoundaryTerm) -> BoundaryTerm:
        """Each batch element's points, among fresh draws of the other batch elements."""
        element = jnp.repeat(jnp.arange(self._count), edge.density.shape[1])
        edge = tree_map(lambda x: x.reshape(len(element), *x.shape[2:]), edge)
        draws = jax.lax.stop_gradient(self)._draw(stream.fork(Fork.RARE_OUTCOMES), element.shape)
        points = jax.tree.map(
            lambda x, own: x.at[jnp.arange(len(element)), element].set(own), draws, edge.points
        )
        return edge._replace(points=points)

    def _scored_density(self, x: PyTree) -> Array:
        # The sum is marked, not each of its terms, for the reason that `marked_terms` gives.
        each = jax.vmap(lambda element, x: element._unbatched()._scored_density(x))(self.stacked, x)
        return self._element_fault().nan_if_failed(jnp.sum(each))

    def _refuse_bare_gradient(self) -> None:
        jax.vmap(lambda element: element._unbatched()._refuse_bare_gradient())(self.stacked)


@pytree
class BatchedUnivariate(Batched, Univariate):
    """Univariate batch elements, which behave like parameters that broadcast."""

    __init__ = Batched.__init__
    _conform = Univariate._conform
    _draw = Univariate._draw
    _from_level = Univariate._from_level
    _constraint = Univariate._constraint

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self._count, *self._element._shape)

    @property
    def _discrete(self) -> bool:
        return cast(bool, self._element._discrete)

    @property
    def _periodic(self) -> bool:
        return cast(bool, self._element._periodic)

    def _drawable(self) -> tuple[Any, str]:
        return True, ""  # Each batch element marks its own draws and quantiles.

    def _elementwise(self, method: str, argument: Any) -> Any:
        shape = jax.tree.leaves(argument)[0].shape
        axis = len(shape) - len(self._shape)
        if shape[axis] != self._count:  # One batch element takes all points along its axis.
            found = self._elementwise(
                method, tree_map(lambda x: jnp.expand_dims(x, axis + 1), argument)
            )
            return tree_map(lambda x: jnp.squeeze(x, axis + 1), found)
        return self._each(
            lambda element, x: getattr(element, method)(x),
            argument,
            axis=axis,
            terms=method == "_log_prob",
        )

    def _atom_near(self, x: Array, radius: Array) -> tuple[Array, Array]:
        axis = x.ndim - len(self._shape)
        found = self._each(lambda element, *a: element._atom_near(*a), x, radius, axis=axis)
        return cast(tuple[Array, Array], found)

    def _bounds(self) -> tuple[Array, Array]:
        return cast(tuple[Array, Array], self._each(lambda element: element._support()))

    def _rule(self) -> CellRule:
        rule: CellRule = self._each(lambda element: element._rule())
        # The entries come after a rule's own axes.
        return tree_map(lambda x: jnp.moveaxis(x, 0, x.ndim - len(self._shape)), rule)

    def _log_prob(self, x: Array) -> Array:
        return cast(Array, self._elementwise("_log_prob", x))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return cast(tuple[Array, Array], self._elementwise("_tails", x))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return cast(tuple[Array, Array], self._elementwise("_log_tails", x))

    def _level(self, p: Array, upper: bool) -> TailProbability:
        return cast(TailProbability, self._element._level(p, upper))

    def _lower_quantile(self, p: Array) -> Array:
        return cast(Array, self._elementwise("_lower_quantile", self._widen(p)))

    def _upper_quantile(self, p: Array) -> Array:
        return cast(Array, self._elementwise("_upper_quantile", self._widen(p)))

    def _invert(self, level: TailProbability) -> Array:
        return cast(Array, self._elementwise("_marked_inverse", level))

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return cast(Array, Batched._draw(self, stream, shape[: len(shape) - len(self._shape)]))


def _merged(edge: SingularTerm) -> SingularTerm:
    """The batch elements' terms as one, which is NaN if any of them is."""
    points = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), edge.points)
    return SingularTerm(points, jnp.sum(edge.position, 0), jnp.sum(edge.density, 0))


def _widened(support: Any, spec: PyTree) -> Any:
    """Bounds with the shape of their draws, so that a batch axis can lead; zeros for the names."""
    if isinstance(support, dict):
        return {name: _widened(part, spec[name]) for name, part in support.items()}
    if isinstance(support, str):
        return 0
    return jax.tree.map(lambda bound: jnp.broadcast_to(bound, getattr(spec, "shape", ())), support)


product_over_batch.register(Distribution, Batched)
product_over_batch.register(Univariate, BatchedUnivariate)
