"""Calls Python from a compiled program.

JAX's own callbacks put their arguments on a CPU device first, and with `JAX_PLATFORMS=cuda` there
is none. So a program for one CPU or GPU hands them over as NumPy arrays. Any other goes through
JAX's callbacks, which alone can say where among several devices the call is made.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir


def host_value(function: Callable[..., Any], spec: Any, *arguments: Array) -> Array:
    """`jax.pure_callback` for one array, with no rule for `vmap` or derivatives."""
    output = jax.core.ShapedArray(spec.shape, spec.dtype)
    value: Array = _call.bind(*arguments, function=function, outputs=(output,))[0]
    return value


def host_effect(function: Callable[..., None], *arguments: Any) -> None:
    """`jax.debug.callback`, which under `vmap` is called for each batch element."""
    _call.bind(*arguments, function=function, outputs=())


@functools.cache
def _effects() -> Any:
    return jax.make_jaxpr(lambda: jax.debug.callback(print))().effects


def _through_jax(*arguments: Any, function: Any, outputs: Sequence[Any]) -> Sequence[Any]:
    if outputs:
        return [jax.pure_callback(function, outputs[0], *arguments)]
    jax.debug.callback(function, *arguments)
    return []


def _batch(arguments: Any, axes: Any, **params: Any) -> tuple[Sequence[Any], Sequence[int]]:
    def element(index: int, x: Array, axis: int | None) -> Array:
        return x if axis is None else jax.lax.index_in_dim(x, index, axis, keepdims=False)

    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    for index in range(size):
        _call.bind(*map(functools.partial(element, index), arguments, axes), **params)
    return (), ()


def _lower(context: Any, *operands: Any, function: Any, outputs: Sequence[Any]) -> Any:
    if getattr(context.module_context.axis_context, "num_devices", None) != 1:
        return mlir.lower_fun(_through_jax)(context, *operands, function=function, outputs=outputs)

    def call(*arguments: Any) -> Sequence[Any]:
        # If the function uses JAX, it must not wait for the device that is waiting for it.
        with jax.default_device("cpu"):
            return [function(*arguments)][: len(outputs)]

    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(
        context, call, None, list(operands), *types, has_side_effect=not outputs
    )[0]


_call = core.Primitive("jaxmc_callback")
_call.multiple_results = True
_call.def_impl(_through_jax)
_call.def_effectful_abstract_eval(
    lambda *_, function, outputs: (outputs, frozenset() if outputs else _effects())
)
batching.primitive_batchers[_call] = _batch
# On a TPU each call has a channel of its own, so no two may share their lowering.
mlir.register_lowering(_call, mlir.lower_fun(_through_jax), cacheable=False)
mlir.register_lowering(_call, _lower, "cpu")
mlir.register_lowering(_call, _lower, "gpu")
