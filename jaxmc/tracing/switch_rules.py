"""The primitives whose output, or its derivative, jumps as their input passes a threshold.

Each entry of such an equation is a switch. Its `state` is a whole number that says which branch it
takes. Its `margin` is a smooth function that is zero where the state changes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import is_float


class Switch(NamedTuple):
    """The switches of one equation. `output` gives what it would return in other states."""

    state: Array
    margin: Array
    output: Callable[[Array], Array]


Rule = Callable[..., Switch]


def _comparison(step: Any, output: Array, a: Array, b: Array) -> Switch:
    return Switch(output, a - b, lambda state: state)


def _sign(step: Any, output: Array, x: Array) -> Switch:
    # As one switch with three states, it would be crossed twice where a point lands on zero.
    return Switch(jnp.stack([x > 0, x >= 0]), jnp.stack([x, x]), lambda state: state.sum(0) - 1)


def _sign_bit(step: Any, output: Array, x: Array) -> Switch:
    def bits(state: Array) -> Array:
        return jax.lax.bitcast_convert_type(jnp.where(state, -1, 1) * jnp.abs(x), output.dtype)

    return Switch(jnp.signbit(x), x, bits)


def _whole_part(step: Any, output: Array, x: Array) -> Switch:
    shifted = x + 0.5 if step.primitive.name == "round" else x
    return Switch(output, shifted - jnp.round(shifted), lambda state: state)


def _remainder(step: Any, output: Array, a: Array, b: Array) -> Switch:
    quotient = jnp.round((a - output) / b)
    return Switch(quotient, a / b - jnp.round(a / b), lambda state: a - b * state)


def _angle(step: Any, output: Array, y: Array, x: Array) -> Switch:
    def turned(state: Array) -> Array:
        return output + 2 * jnp.pi * jnp.where(x < 0, state - (output > 0), 0)

    return Switch(output > 0, jnp.broadcast_to(y, output.shape), turned)


def _either(step: Any, output: Array, a: Array, b: Array) -> Switch:
    first = a > b if step.primitive.name == "max" else a < b
    return Switch(first, a - b, lambda state: jnp.where(state, a, b))


def _absolute(step: Any, output: Array, x: Array) -> Switch:
    return Switch(x >= 0, x, lambda state: jnp.where(state, x, -x))


def _clamp(step: Any, output: Array, low: Array, x: Array, high: Array) -> Switch:
    margin = jnp.stack([low - x, x - high])
    return Switch(margin > 0, margin, lambda s: jnp.where(s[0], low, jnp.where(s[1], high, x)))


def _extreme(step: Any, output: Array, x: Array) -> Switch:
    """The state is the place of the greatest entry, and the margin its lead over the next."""
    name, axes = step.primitive.name, step.params["axes"]
    rows = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*output.shape, -1)
    signed = rows if name.endswith("max") else -rows

    def picked(state: Array) -> Array:
        return jnp.arange(rows.shape[-1]) == state[..., None]

    def entry(state: Array) -> Array:
        return state if name.startswith("arg") else jnp.sum(rows, -1, where=picked(state))

    place = jnp.argmax(signed, axis=-1)
    next_best = jnp.max(jnp.where(picked(place), -jnp.inf, signed), axis=-1)
    return Switch(place, jnp.max(signed, axis=-1) - next_best, entry)


# The states of these count how many thresholds have been passed.
COUNTING: dict[str, Rule] = {
    "floor": _whole_part,
    "ceil": _whole_part,
    "round": _whole_part,
    "convert_element_type": _whole_part,
    "rem": _remainder,
}
_COMPARISONS: dict[str, Rule] = dict.fromkeys(
    ("lt", "le", "gt", "ge", "lt_to", "le_to"), _comparison
)
JUMPS: dict[str, Rule] = {
    **COUNTING,
    **_COMPARISONS,
    "argmax": _extreme,
    "argmin": _extreme,
    "sign": _sign,
    "bitcast_convert_type": _sign_bit,
    "atan2": _angle,
}
KINKS: dict[str, Rule] = {
    "max": _either,
    "min": _either,
    "reduce_max": _extreme,
    "reduce_min": _extreme,
    "abs": _absolute,
    "clamp": _clamp,
}
# These pick among their inputs by order, in too many ways to give each a margin.
SELECTIONS = {
    *("sort", "top_k", "cummax", "cummin", "scatter-max", "scatter-min"),
    *("reduce_window_max", "reduce_window_min"),
}


def selection_state(step: Any, inputs: list[Any]) -> Array:
    """A number that changes when a selection picks otherwise: a directional derivative."""
    floats = {i: jnp.asarray(x) for i, x in enumerate(inputs) if is_float(step.invars[i].aval)}

    def selected(floats: dict[int, Array]) -> Array:
        outputs = step.primitive.bind(*(dict(enumerate(inputs)) | floats).values(), **step.params)
        return digest([x for x in jax.tree.leaves(outputs) if is_float(x)])

    state: Array = jax.jvp(selected, (floats,), ({i: _irregular(x) for i, x in floats.items()},))[1]
    return state


def digest(arrays: list[Array]) -> Array:
    """One number that is all but sure to change if any entry does."""
    return functools.reduce(jnp.add, [jnp.sum(x * _irregular(x) ** 2) for x in arrays])


def _irregular(like: Array) -> Array:
    return jnp.sin(1 + jnp.arange(like.size, dtype=like.dtype)).reshape(like.shape)
