"""Intervals: the bounds of a starting point, and the map that makes them disappear."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.periodic import Periodic
from jaxmc.core.arguments import (
    as_array,
    as_floats,
    as_tree,
    eagerly,
    refuse_named_support,
    require,
)
from jaxmc.core.pytree import PyTree, take
from jaxmc.numerics.floats import clip_inside
from jaxmc.tracing.elementary import log1p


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
    refuse_named_support(support)
    if support is not None and (not isinstance(support, tuple | list) or len(support) != 2):
        raise TypeError(f"The support of {name} must be a pair (low, high), not {support!r}.")

    def spread(bound: Any, default: float) -> PyTree:
        given = as_array(default if bound is None else bound, "support").astype(dtype)
        return jax.tree.map(lambda x: jnp.broadcast_to(given, x.shape), start)

    with eagerly():
        low, high = map(spread, support or (None, None), (-np.inf, np.inf))
        for a, b in zip(*map(jax.tree.leaves, (low, high)), strict=True):
            require(a < b, f"The support of {name} needs low < high.")
            if isinstance(support, Periodic):
                require(b - a < np.inf, f"The periodic support of {name} needs finite ends.")
    return low, high


def without_names(support: Any) -> Any:
    """The support with no bounds in place of each named constraint."""
    if isinstance(support, Mapping):
        return {name: without_names(part) for name, part in support.items()}
    return None if isinstance(support, str) else support


def enclosing(supports: list[Any]) -> Any:
    """One support that holds all of these."""
    first = supports[0]
    if all(isinstance(support, Mapping) for support in supports):
        return {name: enclosing([support[name] for support in supports]) for name in first}
    if all(isinstance(support, tuple) for support in supports):
        lows, highs = zip(*supports, strict=True)
        return functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)
    same = all(isinstance(support, str) and support == first for support in supports)
    return first if same else (-jnp.inf, jnp.inf)


def free_reach(y: Array) -> float:
    """Further out, squares of a bounded point would overflow, so there is no mass there."""
    return 0.45 * float(np.log(jnp.finfo(y.dtype).max))


def to_bounded(y: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Maps the line into bounds, elementwise. Returns x and log |dx/dy|.

        x = low + exp(y)     x = high - exp(y)     x = low + (high - low) * sigmoid(y)     x = y

    Which one depends on the bounds that are finite. An x is strictly inside them. Where it would
    be too large to square, or as near a bound, the log derivative is -inf.
    """
    y, low, high = as_floats(y=y, low=low, high=high)
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    both, bounded = has_low & has_high, has_low | has_high
    reach = free_reach(y)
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
    log_derivative = jnp.where(
        jnp.abs(y) > reach, -jnp.inf, jnp.log(width) + t - 2 * log1p(crowding)
    )
    return jnp.where(bounded, clip_inside(x, low, high), y), jnp.where(bounded, log_derivative, 0)


def to_free(x: Array, low: Array, high: Array) -> Array:
    """The inverse of `to_bounded`. It is not finite on or beyond a bound."""
    x, low, high = as_floats(x=x, low=low, high=high)
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    above, below = (
        jnp.log(jnp.where(has_low, x - low, 1)),
        jnp.log(jnp.where(has_high, high - x, 1)),
    )
    return jnp.where(has_low, above - below, jnp.where(has_high, below, x))


def fixed_bounds(support_at: Callable[[PyTree], PyTree], point: PyTree) -> PyTree:
    """The support at a point, with no bound where the point moves one."""

    def fixed(path: Any, bound: Any) -> Any:
        def of_point(x: PyTree) -> Any:
            return dict(jax.tree.leaves_with_path(support_at(x)))[path]

        if isinstance(bound, str | int | float):
            return bound
        try:  # `vmap` knows which of its outputs depend on its inputs.
            return jax.vmap(of_point, 0, None)(take(point, None))
        except ValueError:
            return None

    def opened(own: Any) -> Any:
        if isinstance(own, str) or all(bound is not None for bound in own):
            return own
        low, high = own  # With an end that moves it is no longer `Periodic`.
        return -jnp.inf if low is None else low, jnp.inf if high is None else high

    def is_pair(node: Any) -> bool:
        return isinstance(node, tuple) and not isinstance(node[0], tuple | list | dict | str)

    return jax.tree.map(opened, jax.tree.map_with_path(fixed, support_at(point)), is_leaf=is_pair)
