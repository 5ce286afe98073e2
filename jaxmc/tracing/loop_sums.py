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

from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, broadcasting
from jaxmc.tracing.evaluations import Recipe, following, recording_primitive
from jaxmc.tracing.on_demand import Call
from jaxmc.tracing.versions import enable_x64


def loop_sum(
    like: Array, term: Callable[..., Array], count: Array, *arguments: PyTree, **static: Any
) -> Array:
    """The sum of `term(i, *arguments, **static)` for i below `count`.

    Args:
        like: Has the shape and dtype of a term.
        term: It must close over no array. Under `vmap` it is also evaluated up to the other batch
            elements' counts, at the last i of its own.
        count: At least 1.
        *arguments: Pytrees of arrays.
        **static: Hashable options.
    """
    call, leaves = Call.of(like, term, (count, *arguments), static)
    total: Array = _loop_sum.bind(*leaves, slot=call, recipe=(), outputs=call.outputs)[0]
    return total


@default_modes()
@broadcasting
def _expand(*inputs: Any, slot: Call, recipe: Recipe, outputs: Any) -> Sequence[Any]:
    def term(index: Array, count: Array, *leaves: Any) -> list[Any]:
        return [
            jnp.where(index < count, x, 0) for x in slot(jnp.minimum(index, count - 1), *leaves)
        ]

    def add(index: Array, totals: list[Any]) -> list[Any]:
        terms = following(recipe, functools.partial(term, index))(*inputs)
        return [total + x for total, x in zip(totals, terms, strict=True)]

    with enable_x64(slot.x64):
        zeros = [jnp.zeros(x.shape, x.dtype) for x in outputs]
        # No transformation moves the first argument, which is an integer, from its place.
        return list(jax.lax.fori_loop(jnp.int32(0), jnp.max(inputs[0]), add, zeros))


_loop_sum = recording_primitive("jaxmc_loop_sum", _expand)
