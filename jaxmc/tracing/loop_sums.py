"""A sum whose number of terms only the running program knows, with derivatives in both modes.

JAX cannot reverse a `while` loop. But derivatives, transposes and maps all pass through a sum. So
the sum leaves one equation, which notes them, and as it is lowered they are applied to the term
inside the loop. Reverse mode then keeps no tape across the terms.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import mlir

from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, broadcasting
from jaxmc.tracing.evaluations import Flat, Recipe, following, num_points_of, recording_primitive
from jaxmc.tracing.on_demand import Call
from jaxmc.tracing.versions import enable_x64

# From so many numbers in a term, a CPU gains little from taking batch elements together.
WORTH_A_LOOP = 16


def loop_sum(
    like: Array, term: Callable[..., Array], count: Array, *arguments: PyTree, **static: Any
) -> Array:
    """The sum of `term(i, *arguments, **static)` for i below `count`.

    Args:
        like: Has the shape and dtype of a term.
        term: It must close over no array.
        count: At least 1.
        *arguments: Pytrees of arrays.
        **static: Hashable options.
    """
    call, leaves = Call.of(like, term, (count, *arguments), static)
    total: Array = _loop_sum.bind(*leaves, slot=call, recipe=(), outputs=call.outputs)[0]
    return total


@default_modes()
@broadcasting
def _expand(on_cpu: bool, *inputs: Any, slot: Call, recipe: Recipe, outputs: Any) -> Sequence[Any]:
    def term(index: Array, count: Array, *leaves: Any) -> list[Any]:
        def nothing() -> list[Any]:
            return [jnp.zeros(x.shape, x.dtype) for x in slot.outputs]

        if num_points_of(recipe) == 1:
            return slot(index, *leaves)
        last = jnp.minimum(index, count - 1)
        return list(jax.lax.cond(index < count, lambda: slot(last, *leaves), nothing))

    def add(index: Array, totals: list[Any]) -> list[Any]:
        mapped = _one_by_one if on_cpu and slot.outputs[0].size >= WORTH_A_LOOP else None
        terms = following(recipe, functools.partial(term, index), mapped)(*inputs)
        return [total + x for total, x in zip(totals, terms, strict=True)]

    with enable_x64(slot.x64):
        zeros = [jnp.zeros(x.shape, x.dtype) for x in outputs]
        # No transformation moves the first argument, which is an integer, from its place.
        return list(jax.lax.fori_loop(jnp.int32(0), jnp.max(inputs[0]), add, zeros))


def _one_by_one(
    function: Flat, axes: tuple[Any, ...], size: int, inner: int, *arguments: Any
) -> Sequence[Any]:
    """Batch elements with counts of their own go in turn, so that each can skip its spare terms."""
    if axes[0] is None:
        return jax.vmap(function, axes)(*arguments)
    rows = {i: jnp.moveaxis(arguments[i], x, 0) for i, x in enumerate(axes) if x is not None}
    return list(
        jax.lax.map(lambda row: function(*(row.get(i, x) for i, x in enumerate(arguments))), rows)
    )


_loop_sum = recording_primitive("jaxmc_loop_sum", functools.partial(_expand, False))
mlir.register_lowering(_loop_sum, mlir.lower_fun(functools.partial(_expand, True)), "cpu")
