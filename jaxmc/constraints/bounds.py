"""A starting point with its bounds, and the map that makes the bounds disappear."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.elementary import log1p
from jaxmc.core.arguments import as_array, as_tree, float_dtype, require
from jaxmc.core.pytree import PyTree, pytree, static
from jaxmc.numerics.floats import clip_inside


def as_start(init: PyTree, name: str = "init") -> PyTree:
    """A pytree of at least one number, in which Python's numbers and lists are arrays."""
    start = as_tree(init, name)
    if not sum(leaf.size for leaf in jax.tree.leaves(start)):
        raise ValueError(f"{name} holds no numbers.")
    return start


def bounds_like(
    start: PyTree, support: Any, dtype: Any, name: str = "init"
) -> tuple[PyTree, PyTree]:
    """The lower and upper bound of every entry of `start`, from a pair or a dict of pairs."""
    if isinstance(support, Mapping):
        if not isinstance(start, Mapping) or (unknown := [k for k in support if k not in start]):
            names = (
                f"names {unknown}, which are not in"
                if isinstance(start, Mapping)
                else "is a dict, unlike"
            )
            raise ValueError(f"support {names} {name}.")
        pairs = {
            k: bounds_like(v, support.get(k), dtype, f"{name}[{k!r}]") for k, v in start.items()
        }
        return {k: v[0] for k, v in pairs.items()}, {k: v[1] for k, v in pairs.items()}
    if support is not None and (not isinstance(support, tuple | list) or len(support) != 2):
        raise TypeError(f"The support of {name} must be a pair (low, high), not {support!r}.")

    def spread(bound: Any, default: float) -> PyTree:
        given = as_array(default if bound is None else bound, "support").astype(dtype)
        return jax.tree.map(lambda x: jnp.broadcast_to(given, x.shape), start)

    with jax.ensure_compile_time_eval():
        low, high = map(spread, support or (None, None), (-np.inf, np.inf))
        for a, b in zip(*map(jax.tree.leaves, (low, high)), strict=True):
            require(a < b, f"The support of {name} needs low < high.")
    return low, high


@pytree
class Coordinates:
    """Maps unconstrained vectors to pytrees within bounds."""

    low: Array
    high: Array
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @staticmethod
    def of(init: PyTree, support: Any) -> tuple["Coordinates", PyTree]:
        """The coordinates for a user's start, and that start as floats."""
        start = as_start(init)
        dtype = float_dtype(start)
        start = jax.tree.map(lambda x: x.astype(dtype), start)
        low, high = bounds_like(start, support, dtype)
        for (path, x), a, b in zip(
            jax.tree.leaves_with_path(start), *map(jax.tree.leaves, (low, high)), strict=True
        ):
            require(
                (x > a) & (x < b),
                f"init{jax.tree_util.keystr(path)} must be finite and strictly inside its support.",
            )
        shapes = tuple(x.shape for x in jax.tree.leaves(start))
        return Coordinates(_flat(low), _flat(high), jax.tree.structure(start), shapes), start

    def constrain(self, y: Array) -> tuple[PyTree, Array]:
        """The point for `y`, and the log of the map's Jacobian determinant."""
        x, log_slopes = to_bounded(y, self.low, self.high)
        return self.unflatten(x), jnp.sum(log_slopes)

    def unflatten(self, x: Array) -> PyTree:
        """The point whose entries are those of a vector."""
        sizes = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])[:-1]
        return self.structure.unflatten(map(jnp.reshape, jnp.split(x, sizes), self.shapes))

    def unconstrain(self, point: PyTree) -> Array:
        """The vector for a point; not finite if that lies outside the bounds."""
        return to_free(_flat(point).astype(self.low.dtype), self.low, self.high)


def to_bounded(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Maps the line into bounds, by exp or the sigmoid; also the log slope. Elementwise."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    both, bounded = has_low & has_high, has_low | has_high
    # Further out, squares of the point would overflow, so there is no mass there.
    reach = 0.45 * float(np.log(jnp.finfo(y.dtype).max))
    t = jnp.where(jnp.abs(y) > reach, jnp.sign(y) * reach, y)
    first, last = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    width = jnp.where(both, last - first, 1)
    # From the nearer bound, so that a point close to it keeps its digits.
    mirrored = both & (t > 0)
    t = jnp.where(mirrored, -t, t)
    growth = jnp.exp(t)
    crowding = jnp.where(both, growth, 0)
    distance = width * growth / (1 + crowding)
    x = jnp.where(has_low & ~mirrored, first + distance, last - distance)
    slope = jnp.where(jnp.abs(y) > reach, -jnp.inf, jnp.log(width) + t - 2 * log1p(crowding))
    return jnp.where(bounded, clip_inside(x, low, high), y), jnp.where(bounded, slope, 0)


def to_free(x: Array, low: Array, high: Array) -> Array:
    """The inverse of `to_bounded`."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    above, below = (
        jnp.log(jnp.where(has_low, x - low, 1)),
        jnp.log(jnp.where(has_high, high - x, 1)),
    )
    return jnp.where(has_low, above - below, jnp.where(has_high, below, x))


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
