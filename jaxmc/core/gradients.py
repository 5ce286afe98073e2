"""Derivatives for values that were computed by loops and accept steps.

Each tool leaves the value alone and does its work only when it is differentiated, so a
caller who does not differentiate pays nothing. The functions passed in must take every
array through `params`: a closure over a tracer would leak it.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, flatten, is_float

T = TypeVar("T")
# A Jacobian is formed at every point, so only a small one can be afforded.
_LARGEST_JACOBIAN = 2**12


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


@default_modes()
def _tangent(function: Callable[[PyTree], T], params: PyTree, tangents: PyTree) -> T:
    """The JVP in the moving leaves alone; a zero tangent times an infinite slope is NaN."""
    leaves, structure = flatten(params)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if _is_moving(t)}

    def of_moving(values: dict[int, Array]) -> T:
        return function(structure.unflatten(values.get(i, x) for i, x in enumerate(leaves)))

    tangent: T = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
    return tangent


def with_derivatives(value: T, surrogate: Callable[[PyTree], T], params: PyTree) -> T:
    """`value`, with the derivatives of every order of `surrogate(params)`."""
    return cast(T, _borrow(surrogate, stop_gradient(value), params))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _borrow(surrogate: Any, value: PyTree, params: PyTree) -> PyTree:
    return value


@functools.partial(_borrow.defjvp, symbolic_zeros=True)
def _borrow_jvp(surrogate: Any, primals: Any, tangents: Any) -> Any:
    return _borrow(surrogate, *primals), _tangent(surrogate, primals[1], tangents[1])


def implicit_root(root: Array, residual: Callable[[PyTree, Array], Array], params: PyTree) -> Array:
    """`root`, moving so that the elementwise `residual(params, root)` keeps its value.

    The rule calls itself for the root, which makes it right at every order.
    """
    return _implicit(residual, stop_gradient(root), params)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(residual: Any, root: Array, params: PyTree) -> Array:
    return root


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@default_modes()
def _implicit_jvp(residual: Any, primals: Any, tangents: Any) -> Any:
    root, params = _implicit(residual, *primals), primals[1]
    slope = jax.jvp(lambda x: residual(params, x), (root,), (jnp.ones_like(root),))[1]
    change = _tangent(lambda p: residual(p, root), params, tangents[1])
    # A second derivative divides by the square of the slope, which would underflow in a tail.
    # So would quotients by the slope's size, which XLA merges.
    gain = stop_gradient(1 / jnp.abs(slope))
    gain = jnp.where((gain > 0) & (gain < jnp.inf), gain, 1)
    return root, -(change * gain) / (slope * gain)


def untaped_root(root: Array, residual: Callable[..., Array], *params: Array) -> Array:
    """`implicit_root` for many roots of `residual(*params, root)`, elementwise in `params` too.

    Each slope is found forwards, so reverse mode keeps it and no tape of the residual.
    """
    spread = tuple(jnp.broadcast_to(x, root.shape) for x in params)
    return _untaped(residual, stop_gradient(root), spread)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _untaped(residual: Any, root: Array, params: tuple[Array, ...]) -> Array:
    return root


@functools.partial(_untaped.defjvp, symbolic_zeros=True)
@default_modes()
def _untaped_jvp(residual: Any, primals: Any, tangents: Any) -> Any:
    root, params = primals

    def slope(index: int) -> Array:
        def moved(x: Array) -> Array:
            others = (*params[:index], x, *params[index + 1 :])
            return implicit_root(root, lambda p, root: residual(*p, root), others)

        found: Array = jax.jvp(moved, (params[index],), (jnp.ones_like(params[index]),))[1]
        return found

    changes = (slope(i) * t for i, t in enumerate(tangents[1]) if _is_moving(t))
    return _untaped(residual, *primals), sum(changes, jnp.zeros_like(root))


def in_both_modes(function: Callable[..., Any], jacobian: Any, inputs: list[Any]) -> list[Any]:
    """`function(*inputs)`, with both modes of derivative from `jacrev` or `jacfwd` alone."""
    return list(_by_jacobian(function, jacobian, *inputs))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _by_jacobian(function: Any, jacobian: Any, *inputs: Any) -> Any:
    return function(*inputs)


@functools.partial(_by_jacobian.defjvp, symbolic_zeros=True)
def _by_jacobian_jvp(function: Any, jacobian: Any, primals: Any, tangents: Any) -> Any:
    values = _by_jacobian(function, jacobian, *primals)
    moving = tuple(i for i, t in enumerate(tangents) if _is_moving(t))
    floats = [i for i, y in enumerate(values) if is_float(y)]
    # Mapped, a reverse rule has no other way to be differentiated, however many its inputs.
    columns = (
        1
        if jacobian is jax.jacrev and values[0].ndim == 0
        else sum(primals[i].size for i in moving)
    )
    if columns * sum(y.size for y in values) > _LARGEST_JACOBIAN:
        return values, _tangent(lambda x: function(*x), primals, tangents)

    def blocks(*inputs: Any) -> list[Array]:
        found = jacobian(lambda *x: [y for y in function(*x) if is_float(y)], moving)(*inputs)
        return jax.tree.leaves(found)

    found = iter(_by_jacobian(blocks, jacobian, *primals) if moving else ())
    changes: list[Any] = [SymbolicZero(jax.typeof(y).to_tangent_aval()) for y in values]
    for i in floats if moving else ():
        terms = [
            jnp.tensordot(next(found), tangents[j], primals[j].ndim, precision="highest").astype(
                values[i].dtype
            )
            for j in moving
        ]
        changes[i] = sum(terms[1:], terms[0])
    return values, changes


def forbid_gradient(tree: T, message: str) -> T:
    """`tree`, raising `TypeError(message)` if anything in it is differentiated."""
    return cast(T, _refuse(message, tree))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, tree: PyTree) -> PyTree:
    return tree


@functools.partial(_refuse.defjvp, symbolic_zeros=True)
def _refuse_jvp(message: str, primals: Any, tangents: Any) -> Any:
    if any(map(_is_moving, jax.tree.leaves(tangents))):
        raise TypeError(message)
    return primals[0], tangents[0]


def forbid_second_derivative(tree: T, message: str) -> T:
    """`tree`, raising `TypeError(message)` if it is differentiated twice."""
    return cast(T, _once(message, tree))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(message: str, tree: PyTree) -> PyTree:
    return tree


@functools.partial(_once.defjvp, symbolic_zeros=True)
def _once_jvp(message: str, primals: Any, tangents: Any) -> Any:
    moves = any(map(_is_moving, jax.tree.leaves(tangents)))
    return _refuse(message, *primals) if moves else primals[0], tangents[0]


def first_order_term(position: Array, rate: Array, message: str) -> Array:
    """Zero, with the derivative `rate @ d position`. A second derivative in `position` raises.

    `rate` may hold anything, even NaN, where the position is not differentiated.
    """
    return _first_order(message, position, rate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_order(message: str, position: Array, rate: Array) -> Array:
    return jnp.zeros(rate.shape[:-1], rate.dtype)


@functools.partial(_first_order.defjvp, symbolic_zeros=True)
@default_modes()
def _first_order_jvp(message: str, primals: Any, tangents: Any) -> Any:
    position, rate = primals
    # Both outputs depend on the refusal, or it would be dropped as dead code.
    mark = jnp.where(jnp.any(jnp.isnan(forbid_gradient(position, message))), jnp.nan, 0)
    zero = jnp.zeros(rate.shape[:-1], rate.dtype)
    if not _is_moving(tangents[0]):
        return zero + mark, zero
    flow = (forbid_gradient(rate, message) + mark) * jnp.broadcast_to(tangents[0], rate.shape)
    return zero + mark, jnp.sum(flow, axis=-1, dtype=rate.dtype)
