"""Diagnostics that are traced only if something reads them.

A loss that returns an Estimate's value never reads its MCSE or its doubts. JAX would trace them,
batch them and carry them through its derivatives, and only then find them dead. So they leave one
equation, which notes every `vmap` round it. JAX drops dead equations before it lowers a program,
and one that is left is expanded then.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, broadcasting, flatten
from jaxmc.tracing.driver import is_eager, programs_in
from jaxmc.tracing.evaluations import Recipe, following, recording_primitive
from jaxmc.tracing.programs import BLACK_BOX
from jaxmc.tracing.versions import enable_x64

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Call:
    """A function with its static arguments, and the types that it takes and gives."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Any], ...]
    structure: Any
    outputs: tuple[Any, ...]
    x64: bool

    @staticmethod
    def of(
        like: PyTree, function: Callable[..., Any], arguments: PyTree, static: dict[str, Any]
    ) -> tuple["Call", list[Any]]:
        """Also the leaves of the arguments."""
        leaves, structure = flatten(arguments)
        outputs = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in jax.tree.leaves(like))
        x64 = jnp.result_type(float) == jnp.float64
        return Call(function, tuple(static.items()), structure, outputs, x64), leaves

    def __call__(self, *leaves: Any) -> list[Any]:
        found = self.function(*self.structure.unflatten(leaves), **dict(self.static))
        pairs = list(zip(jax.tree.leaves(found), self.outputs, strict=True))
        assert all(jnp.shape(x) == like.shape for x, like in pairs)
        return [jnp.asarray(x, like.dtype) for x, like in pairs]


def on_demand(like: T, function: Callable[..., T], *arguments: PyTree, **static: Any) -> T:
    """`function(*arguments, **static)`, with no derivative. For use within a `compiled` function.

    Args:
        like: Has the structure, shapes and dtypes of the result. To find those would be to trace.
        function: It must close over no array.
        *arguments: Pytrees of arrays.
        **static: Hashable options.
    """
    call, leaves = Call.of(like, function, stop_gradient(arguments), static)
    output, outputs = flatten(like)[1], call.outputs
    if _must_trace_now(arguments):
        return cast(T, output.unflatten(call(*leaves)))
    return cast(
        T, output.unflatten(_on_demand.bind(*leaves, slot=call, recipe=(), outputs=outputs))
    )


def _must_trace_now(arguments: PyTree) -> bool:
    """An eager call reads everything. And the equation would hide effects, and types on a mesh."""
    return (
        is_eager()
        or any(x.jaxpr.effects or BLACK_BOX in x.marks for x in programs_in(arguments))
        or not jax.sharding.get_abstract_mesh().empty
        or any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(arguments))
    )


@default_modes()
@broadcasting
def _expand(*inputs: Any, slot: Call, recipe: Recipe, outputs: Any) -> Sequence[Any]:
    with enable_x64(slot.x64):  # The program may be lowered outside the context that traced it.
        return following(recipe, slot)(*inputs)


_on_demand = recording_primitive("jaxmc_on_demand", _expand)
