"""Frozen dataclasses as pytrees, and small helpers over the leaves of draws."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array

PyTree: TypeAlias = Any
T = TypeVar("T")
P = ParamSpec("P")


def static(**options: Any) -> Any:
    """Declares a field that is part of the pytree's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    eq_default=False, frozen_default=True, field_specifiers=(static, dataclasses.field)
)
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass and registers it with JAX.

    A class may check its arguments in an `__init__` of its own. JAX then rebuilds it
    without that call, because it rebuilds pytrees from tracers and placeholders.
    """
    own_init = "__init__" in vars(cls)
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not own_init)(cls)
    if not own_init:
        return jax.tree_util.register_dataclass(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in fixed]

    def split(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in data], tuple(getattr(node, n) for n in fixed)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = split(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip([*fixed, *data], [*structure, *children], strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, split)
    return cls


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """Lets `function` broadcast parameters against draws, even if the user forbids it.

    Distributions broadcast, and mix counts with floats, by contract.
    """

    @functools.wraps(function)
    def allowed(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return allowed


def flatten(tree: PyTree) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose structure type checkers cannot see into."""
    return jax.tree.flatten(tree)


def tree_map(function: Callable[..., Any], tree: T, *others: PyTree) -> T:
    """`jax.tree.map`, for a function that keeps the tree's type."""
    return cast(T, jax.tree.map(function, tree, *others))


def take(tree: T, index: Any) -> T:
    """Indexes the leading axis of every leaf."""
    return tree_map(lambda x: x[index], tree)


def expand_like(vector: Array, leaf: Array) -> Array:
    """`vector` with trailing axes added, to broadcast along the leading axes of `leaf`."""
    return jnp.reshape(vector, jnp.shape(vector) + (1,) * (jnp.ndim(leaf) - jnp.ndim(vector)))


def select(condition: Array, yes: T, no: T) -> T:
    """`jnp.where` on every leaf, with `condition` on the leading axes."""
    return tree_map(lambda a, b: jnp.where(expand_like(condition, a), a, b), yes, no)


def spec_of(tree: PyTree, drop: int = 0) -> PyTree:
    """The shapes and dtypes of `tree`, without its first `drop` axes."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[drop:], x.dtype), tree)


def vmap_over(function: Callable[..., T], axes: int, in_axes: Any = 0) -> Callable[..., T]:
    """Maps `function` over that many leading axes."""
    for _ in range(axes):
        function = jax.vmap(function, in_axes)
    return function


def as_columns(tree: PyTree, dtype: Any) -> tuple[Array, Callable[[Array], PyTree]]:
    """Lays a batch of pytrees out as a matrix with one row a draw.

    Returns:
        The matrix, and the function that turns rows (on the last axis) back into pytrees.
    """
    leaves, structure = flatten(tree)
    blocks = [jnp.reshape(x, (x.shape[0], -1)).astype(dtype) for x in leaves]

    def restore(row: Array) -> PyTree:
        parts, start = [], 0
        for leaf, block in zip(leaves, blocks, strict=True):
            stop = start + block.shape[1]
            parts.append(row[..., start:stop].reshape(row.shape[:-1] + leaf.shape[1:]))
            start = stop
        return structure.unflatten(parts)

    return jnp.concatenate(blocks, axis=1), restore


def as_row(tree: PyTree, dtype: Any) -> Array:
    """All the numbers of one pytree, as a vector."""
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in jax.tree.leaves(tree)])


def from_row(row: Array, like: PyTree) -> PyTree:
    """The inverse of `as_row`, with the shapes of `like` and the dtype of `row`."""
    leaves, structure = flatten(like)
    parts = jnp.split(row, list(itertools.accumulate(x.size for x in leaves[:-1])))
    return structure.unflatten(x.reshape(y.shape) for x, y in zip(parts, leaves, strict=True))


def tree_size(tree: PyTree) -> int:
    """How many numbers a pytree holds."""
    return sum(int(x.size) for x in jax.tree.leaves(tree))


def has_floats(tree: PyTree) -> bool:
    """Whether any leaf holds floats."""
    return any(map(is_float, jax.tree.leaves(tree)))


def is_float(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether a leaf holds floats, and so can have a derivative."""
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def blank(shapes: PyTree, *leading: int) -> PyTree:
    """Zeros of these shapes, behind further axes."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)
