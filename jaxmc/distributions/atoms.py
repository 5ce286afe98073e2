"""Atoms: single points that hold mass, in a law whose draws are floats."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import PyTree
from jaxmc.numerics.floats import next_towards


def just_below(x: Array) -> Array:
    """The float before `x`, with the derivatives of `x`. Its CDF leaves out an atom at `x`."""
    return with_derivatives(next_towards(x, jnp.full_like(x, -jnp.inf)), lambda x: x, x)


def nan_gradient_at_atoms(value: Array, atom: Array, moving: PyTree) -> Array:
    """`value`, whose derivative in `moving` is NaN at an atom.

    The score function cannot see an atom move, and would give a believable wrong gradient.
    """
    knobs = sum((jnp.sum(x) for x in jax.tree.leaves(moving)), jnp.zeros((), value.dtype))
    rate = jnp.where(atom, jnp.nan, jnp.zeros_like(stop_gradient(value)))
    return value + with_derivatives(
        jnp.zeros_like(rate), lambda p: p[0] * p[1], (knobs.astype(value.dtype), rate)
    )
