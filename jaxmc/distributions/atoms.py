"""Atoms: single points that hold mass, in a distribution whose draws are floats."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import implicit_root, nan_gradient_where, sum_of, with_derivatives
from jaxmc.core.pytree import PyTree
from jaxmc.numerics.floats import next_towards
from jaxmc.tracing.functions import Traced, elementwise
from jaxmc.tracing.switches import has_switches, jumps_of

_MOST_AT_ONE_PLACE = 4


def just_below(x: Array) -> Array:
    """The float before `x`, with the derivatives of `x`. Its CDF leaves out an atom at `x`."""
    return with_derivatives(next_towards(x, jnp.full_like(x, -jnp.inf)), lambda x: x, x)


def nan_gradient_at_atoms(value: Array, atom: Array, moving: PyTree) -> Array:
    """`value`, whose derivative in `moving` is NaN at an atom.

    The score function cannot see an atom move, and would give a believable wrong gradient.
    """
    return nan_gradient_where(atom, value, sum_of(moving))


def step_motion(cdf: Traced, x: Array) -> tuple[Array, Array]:
    """Zeros, with the motion of a step of `cdf` at each x; and whether a switch makes one there."""
    if not has_switches(cdf, kinks=False):
        return jnp.zeros_like(x), jnp.zeros(x.shape, bool)
    watched = jumps_of(cdf, x.dtype)

    def at(x: Array) -> tuple[Array, Array]:
        still = stop_gradient(cdf.captured)
        (ends,), states, _ = jax.vmap(lambda y: watched.run([*still, y], None))(
            jnp.stack([just_below(x), x])
        )
        # Of several switches at one place, the step is that of the one which changes the most.
        changed, index = states[0] != states[1], jnp.arange(states.shape[1])
        (few,) = jnp.nonzero(changed, size=_MOST_AT_ONE_PLACE, fill_value=jnp.argmax(changed))
        forced = jnp.where(index[None] == few[:, None], states[:1], jnp.nan)
        undone = jax.vmap(lambda state: watched.run([*still, x], state).outputs[0])(forced)
        switch, found = few[jnp.nanargmax(jnp.abs(undone - ends[1]))], jnp.any(changed)

        def residual(params: tuple[Any, Array, Array], x: Array) -> Array:
            captured, switch, found = params
            return jnp.where(found, watched.run([*captured, x], None).margins[switch], x)

        return implicit_root(x, residual, (cdf.captured, switch, found)) - x, found

    motion, found = elementwise(at)(stop_gradient(x))
    return motion, found
