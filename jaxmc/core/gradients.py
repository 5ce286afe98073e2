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
# Names of scopes. `switches.py` seeks jumps only in the first, which holds a user's function, and
# never in the second, whose derivatives are complete. The third is a plain call, for all its rule.
WATCHED, IGNORED, BOTH_MODES = "jaxmc_watched", "jaxmc_ignored", "jaxmc_both_modes"
# The scope of a rule that may raise. A search must take care when it differentiates such a
# function.
REFUSING = "jaxmc_refusing"
# The functions below that have rules. Those read only their arguments, and are dear to trace.
RULES = {"_borrow", "_implicit", "_untaped", "_by_jacobian", "_refuse", "_first_order"}


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _tangent(function: Callable[[PyTree], T], params: PyTree, tangents: PyTree) -> T:
    return _jvp(function, params, tangents)[1]


@default_modes()
def _jvp(function: Callable[[PyTree], T], params: PyTree, tangents: PyTree) -> tuple[T, T]:
    """The JVP in the moving leaves alone; a zero tangent times an infinite derivative is NaN."""
    leaves, structure = flatten(params)
    moving = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if _is_moving(t)}

    def of_moving(values: dict[int, Array]) -> T:
        return function(structure.unflatten(values.get(i, x) for i, x in enumerate(leaves)))

    both: tuple[T, T] = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
    return both


def with_derivatives(value: T, surrogate: Callable[[PyTree], T], params: PyTree) -> T:
    """`value`, with the derivatives of every order of `surrogate(params)`."""
    return cast(T, _borrow(surrogate, stop_gradient(value), params))


def derivative_term(like: Array, surrogate: Callable[[PyTree], Array], params: PyTree) -> Array:
    """Zeros `like` an array, with the derivatives of `surrogate(params)`."""
    # Within a `jit` that is mapped, JAX needs a rule's value to be mapped wherever its tangent is.
    zeros = jnp.full(like.shape, zero_of(stop_gradient(params)), like.dtype)
    return with_derivatives(zeros, surrogate, params)


def zero_of(tree: PyTree) -> Array:
    """Zero with no derivative, which JAX takes for a function of every number in a pytree."""
    leaves = [
        x for x in map(jnp.asarray, jax.tree.leaves(tree)) if jnp.issubdtype(x.dtype, jnp.number)
    ]
    return jnp.sum(
        jnp.concatenate([jnp.zeros(0), *(x.ravel()[:0].real.astype(float) for x in leaves)])
    )


def sum_of(tree: PyTree) -> Array:
    """A number that moves with every float in a pytree, to be the `moving` of a NaN gradient."""
    return sum(
        (jnp.sum(x) for x in jax.tree.leaves(tree) if is_float(jax.typeof(x))), jnp.zeros(())
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _borrow(surrogate: Any, value: PyTree, params: PyTree) -> PyTree:
    return value


@functools.partial(_borrow.defjvp, symbolic_zeros=True)
def _borrow_jvp(surrogate: Any, primals: Any, tangents: Any) -> Any:
    return _borrow(surrogate, *primals), _tangent(surrogate, primals[1], tangents[1])


def implicit_root(
    root: Array, residual: Callable[[PyTree, Array], Any], params: PyTree, coupled: bool = False
) -> Array:
    """`root`, moving so that `residual(params, root)` keeps its value.

        d root = -(d residual / d root)^-1 (d residual / d params) d params

    The residual is elementwise unless it is `coupled`. The rule calls itself for the root, which
    makes it right at every order. An elementwise residual that knows its derivative in the root
    may return it second in a pair, which compiles faster.
    """
    return _implicit(residual, coupled and root.size > 1, stop_gradient(root), params)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(residual: Any, coupled: bool, root: Array, params: PyTree) -> Array:
    return root


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
@default_modes()
def _implicit_jvp(residual: Any, coupled: bool, primals: Any, tangents: Any) -> Any:
    root, params = _implicit(residual, coupled, *primals), primals[1]
    found, change = _jvp(lambda p: residual(p, root), params, tangents[1])
    if coupled:
        jacobian = jax.jacfwd(lambda x: residual(params, x))(root).reshape(root.size, root.size)
        return root, -jnp.linalg.solve(jacobian, change.ravel()).reshape(root.shape)
    if isinstance(found, tuple):
        derivative, change = found[1], change[0]
    else:
        derivative = jax.jvp(lambda x: residual(params, x), (root,), (jnp.ones_like(root),))[1]
    # A second derivative divides by the square of the derivative, which would underflow in a tail.
    # So would quotients by the derivative's size, which XLA merges.
    gain = stop_gradient(1 / jnp.abs(derivative))
    gain = jnp.where((gain > 0) & (gain < jnp.inf), gain, 1)
    return root, -(change * gain) / (derivative * gain)


def untaped_root(root: Array, residual: Callable[..., Any], *params: Array) -> Array:
    """`implicit_root` for many roots of `residual(*params, root)`, elementwise in `params` too.

    Each derivative is found forwards, so reverse mode keeps it and no tape of the residual.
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

    def derivative(index: int) -> Array:
        def moved(x: Array) -> Array:
            others = (*params[:index], x, *params[index + 1 :])
            return implicit_root(root, lambda p, root: residual(*p, root), others)

        found: Array = jax.jvp(moved, (params[index],), (jnp.ones_like(params[index]),))[1]
        return found

    changes = (derivative(i) * t for i, t in enumerate(tangents[1]) if _is_moving(t))
    return _untaped(residual, *primals), sum(changes, jnp.zeros_like(root))


def in_both_modes(function: Callable[..., Any], jacobian: Any, inputs: list[Any]) -> list[Any]:
    """`function(*inputs)`, with both modes of derivative from `jacrev` or `jacfwd` alone."""
    with jax.named_scope(BOTH_MODES):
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


def moving_only_if(condition: Array, tree: T) -> T:
    """`tree`, held still unless the condition holds.

    A result that `where` discards still passes its NaN derivatives back. This stops them.
    """

    def held(x: Any) -> Any:
        inexact = jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)
        return jnp.where(condition, x, stop_gradient(x)) if inexact else x

    return cast(T, jax.tree.map(held, tree))


def forbid_gradient(tree: T, message: str) -> T:
    """`tree`, raising `TypeError(message)` if anything in it is differentiated."""
    with jax.named_scope(REFUSING):
        return cast(T, _refuse(message, tree))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuse(message: str, tree: PyTree) -> PyTree:
    return tree


@functools.partial(_refuse.defjvp, symbolic_zeros=True)
def _refuse_jvp(message: str, primals: Any, tangents: Any) -> Any:
    if any(map(_is_moving, jax.tree.leaves(tangents))):
        raise TypeError(message)
    return primals[0], tangents[0]


def nan_gradient_where(unknown: Array, value: Array, moving: Array) -> Array:
    """`value`, whose derivative in `moving` is NaN where it is `unknown`. All three broadcast."""
    mark = jnp.broadcast_to(jnp.where(unknown, jnp.nan, 0), jnp.shape(value)).astype(value.dtype)
    return with_derivatives(value, _marked, (value, mark, moving))


def _marked(params: tuple[Array, Array, Array]) -> Array:
    value, mark, moving = params
    return value + mark * jnp.broadcast_to(moving, mark.shape).astype(mark.dtype)


def first_order_term(position: Array, rate: Array, message: str | None) -> Array:
    """Zero, with the derivative `rate @ d position`. A second derivative in `position` raises.

    Without a message it is NaN instead, and only if some rate is not zero. `rate` may hold
    anything, even NaN, where the position is not differentiated.
    """
    return _first_order(message, position, rate)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_order(message: str | None, position: Array, rate: Array) -> Array:
    return jnp.zeros(rate.shape[:-1], rate.dtype)


@functools.partial(_first_order.defjvp, symbolic_zeros=True)
@default_modes()
def _first_order_jvp(message: str | None, primals: Any, tangents: Any) -> Any:
    position, rate = primals
    if message is None:
        zero = _first_order(message, position, rate)
        if not _is_moving(tangents[0]):
            return zero, SymbolicZero(jax.typeof(zero).to_tangent_aval())
        spread = jnp.broadcast_to(position, rate.shape).astype(rate.dtype)
        rate = nan_gradient_where(rate != 0, stop_gradient(rate), spread)
        return zero, jnp.sum(rate * jnp.broadcast_to(tangents[0], rate.shape), -1, rate.dtype)
    # Both outputs depend on the refusal, or it would be dropped as dead code.
    mark = jnp.where(jnp.any(jnp.isnan(forbid_gradient(position, message))), jnp.nan, 0)
    zero = jnp.zeros(rate.shape[:-1], rate.dtype)
    if not _is_moving(tangents[0]):
        return zero + mark, zero
    flow = (forbid_gradient(rate, message) + mark) * jnp.broadcast_to(tangents[0], rate.shape)
    return zero + mark, jnp.sum(flow, axis=-1, dtype=rate.dtype)
