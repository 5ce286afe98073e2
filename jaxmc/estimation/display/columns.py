"""The numbers in a result, by name and in NumPy, for tables, plots and other libraries."""

import math
from typing import Any

import jax
import numpy as np

from jaxmc.core.pytree import PyTree
from jaxmc.status import Result


def has_values(tree: Any) -> bool:
    """Whether the leaves are numbers, not tracers or JAX's placeholders."""
    return all(
        isinstance(x, jax.Array | np.ndarray | np.generic) and not isinstance(x, jax.core.Tracer)
        for x in jax.tree.leaves(tree)
    )


def require_single(result: Result, caller: str) -> None:
    """Raises unless `result` is no batch, has its numbers and did not fail."""
    if not has_values(result):
        raise TypeError(
            f"{caller} needs numbers. Return the result from jit or vmap, and call it outside."
        )
    if result.status.ndim:
        raise ValueError(
            f"{caller} takes one result, but this {type(result).__name__} is a batch of shape "
            f"{result.status.shape} from vmap. Pick one: jax.tree.map(lambda x: x[0], result)."
        )
    result.check()


def named_leaves(tree: PyTree) -> list[tuple[str, Any]]:
    """Each array in a pytree with a name, such as `prior.beta`; one that has none is `x`."""

    def name(path: Any) -> str:
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        if not stem:
            return "x"
        return (
            stem
            if isinstance(getattr(path[0], "key", 0), str) or not stem[0].isdigit()
            else f"x.{stem}"
        )

    return [(name(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]


def entry_name(stem: str, index: tuple[Any, ...], batch_axes: int = 0) -> str:
    """For example `beta[2]`, or `element 0: beta[2]`."""
    element, own = (", ".join(map(str, part)) for part in (index[:batch_axes], index[batch_axes:]))
    return (f"element {element}: " if element else "") + stem + (f"[{own}]" if own else "")


def entry_names(tree: PyTree, batch_axes: int = 0) -> list[str]:
    """A name for every number in a pytree, in the order of `flat`."""
    return [
        entry_name(stem, index, batch_axes)
        for stem, leaf in named_leaves(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def name_at(tree: PyTree, place: int, batch_axes: int = 0) -> str:
    """One of `entry_names`, without making the others."""
    for stem, leaf in named_leaves(tree):
        if place < (size := math.prod(np.shape(leaf))):
            return entry_name(stem, np.unravel_index(place, np.shape(leaf)), batch_axes)
        place -= size
    raise IndexError("There are not so many entries.")


def flat(tree: PyTree) -> np.ndarray:
    """Every number in a pytree, as one vector."""
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def named_columns(draws: PyTree) -> dict[str, np.ndarray]:
    """A vector for each coordinate of a batch of pytrees, in its own dtype."""
    arrays = [(stem, np.asarray(leaf)) for stem, leaf in named_leaves(draws)]
    return distinct(
        [
            (entry_name(stem, index), array[(slice(None), *index)])
            for stem, array in arrays
            for index in np.ndindex(array.shape[1:])
        ]
    )


def distinct(pairs: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The pairs as a dict, unless that would lose one."""
    found: dict[str, np.ndarray] = {}
    for name, array in pairs:
        if name in found:
            raise ValueError(f"Two entries would both be named {name!r}. Rename a variable.")
        found[name] = array
    return found
