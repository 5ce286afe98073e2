"""What can be learnt of a map and its inverse by evaluating them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import (
    PyTree,
    as_columns,
    flatten,
    has_floats,
    is_float,
    take,
)
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.floats import eps, saturating_cast
from jaxmc.points.stream import Stream
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced

# Fixed draws on which the two maps are checked against each other.
_TRIALS = 32
# The rounding that a map is allowed.
ULPS = 8


def is_saturated(inverse: Traced, y: PyTree) -> Array:
    """Whether `y` is among the last floats that have a preimage, and so stands for many."""
    flat, restore = as_vector(y)
    step = jnp.maximum(ULPS / 2 * eps(flat) * jnp.abs(flat), jnp.finfo(flat.dtype).tiny)
    sides = [as_vector(inverse(restore(x)))[0] for x in (flat - step, flat + step)]
    return ~jnp.all(jnp.isfinite(jnp.stack(sides)))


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
        shifts = jnp.abs(_continuous_jacobian(inverse, y)) * moves[None]
        reach += jnp.sum(jnp.nan_to_num(shifts, posinf=0), axis=1).astype(x.dtype)
    return restore(jnp.nan_to_num(reach, posinf=0))


def free_jacobian(forward: Traced, x: PyTree, atoms: PyTree) -> Array:
    """`_continuous_jacobian`, with zeros for the coordinates that are on atoms."""
    if not has_floats(x):
        return jnp.zeros((len(ravel_pytree(forward(x))[0]), 0))
    return jnp.where(of_floats(atoms, x)[None], 0, _continuous_jacobian(forward, x))


def _continuous_jacobian(forward: Traced, x: PyTree) -> Array:
    """The Jacobian of every output of `forward` in the float coordinates of `x`."""
    leaves, structure = flatten(x)
    point, restore = ravel_pytree({i: leaf for i, leaf in enumerate(leaves) if is_float(leaf)})

    def image(point: Array) -> Array:
        moved = restore(point)
        source = structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves))
        return ravel_pytree(forward(source))[0]

    jacobian: Array = jax.jacfwd(image)(point)
    return jacobian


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
    if scalar and isinstance(dist, Univariate) and dist._discrete:
        # The draws may all be one count, so its neighbours are tried too.
        counts = jnp.sort(jnp.append(draws, draws[order[_TRIALS // 2]] + jnp.arange(-64, 65)))
        low, high = (saturating_cast(bound, counts.dtype) for bound in dist._support())
        path = jax.vmap(forward)(jnp.clip(counts, low, high))
        rising = path[-1] >= path[0]
        monotone = jnp.all(jnp.where(rising, path[1:] >= path[:-1], path[1:] <= path[:-1]))
    elif scalar and isinstance(dist, Univariate):
        # The bounds count too: a pole or a fold in a far tail would give a false support.
        first, last = (limit_at(forward, bound)[None] for bound in dist._support())
        rising = jnp.where(y[order[-1], 0] == y[order[0], 0], last[0] > first[0], rising)
        path = jnp.where(rising, 1, -1) * jnp.concatenate([first, y[order, 0], last])
        monotone = jnp.all((path[:-1] <= path[1:]) | jnp.isclose(path[:-1], path[1:], 1e-4, 0))
    # A failed distribution reports itself, and its draws say nothing about the maps.
    excused = ~dist._element_fault().ok
    return take(images, order[_TRIALS // 2]), ~jnp.any(wrong) | excused, monotone | excused, rising
