"""Terms of value zero whose derivatives are traced only once their order is known.

A derivative rule cannot tell whether it will be differentiated in its turn. A deferred term leaves
one equation, which notes every `vmap` and derivative round it. So a first derivative
compiles nothing that only a second one needs.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, broadcasting, flatten
from jaxmc.tracing.evaluations import Recipe, differentiated_in, following, recording_primitive

# Takes the parameters, the order, and which leaves move. Gives None for a term that stays zero.
Term = Callable[[PyTree, int, list[bool]], Array | None]


@dataclasses.dataclass(frozen=True)
class _Slot:
    terms: tuple[Term, ...]
    structure: Any
    shape: tuple[int, ...]
    dtype: Any


def deferred(terms: tuple[Term, ...], params: PyTree, like: Array) -> Array:
    """Zeros `like` an array, with the derivatives of the first term that does not refuse them."""
    leaves, structure = flatten(params)
    slot = _Slot(terms, structure, like.shape, like.dtype)
    output = jax.core.ShapedArray(like.shape, like.dtype)
    zeros: Array = _deferred.bind(*leaves, slot=slot, recipe=(), outputs=(output,))[0]
    return zeros


@default_modes()
@broadcasting
def _expand(*inputs: Any, slot: _Slot, recipe: Recipe, outputs: Any) -> Sequence[Any]:
    if not (orders := differentiated_in(recipe)):
        return [jnp.zeros(x.shape, x.dtype) for x in outputs]
    moving = [any(i in order for order in orders) for i in range(slot.structure.num_leaves)]

    def flat(term: Term, *leaves: Any) -> list[Array]:
        found = term(slot.structure.unflatten(leaves), len(orders), moving)
        return [jnp.zeros(slot.shape, slot.dtype) if found is None else found.astype(slot.dtype)]

    for term in slot.terms[:-1]:
        try:
            return following(recipe, functools.partial(flat, term))(*inputs)
        except TypeError:  # That is how `forbid_gradient` refuses.
            continue
    return following(recipe, functools.partial(flat, slot.terms[-1]))(*inputs)


_deferred = recording_primitive("jaxmc_deferred", _expand)
