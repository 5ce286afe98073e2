"""Sums by label, with the same bits in every run.

A GPU adds the floats of a scatter in whatever order its threads arrive. That changes the last bit,
which can flip an acceptance, and the rest of a Markov chain with it. Integers add up alike in any
order, so there each term is split into fixed-point digits, scaled to the largest term of its
segment.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


def add_by_label(totals: Array, labels: Array, terms: Array) -> Array:
    """`totals.at[labels].add(terms)` for vectors, without the terms whose label is negative.

    Not differentiable.
    """
    sums: Array = jax.lax.platform_dependent(
        totals, labels, terms, cpu=_in_order, default=_in_fixed_point
    )
    return sums


def _in_order(totals: Array, labels: Array, terms: Array) -> Array:
    return totals.at[labels].add(terms, **_DROP)


@jax.jit
def _in_fixed_point(totals: Array, labels: Array, terms: Array) -> Array:
    # A digit has so few bits that no sum of them overflows.
    bits, floats = 31 - len(terms).bit_length(), jnp.finfo(terms.dtype)
    places = -(-(floats.nmant + 2) // bits)
    finite = jnp.where(jnp.isfinite(terms), terms, 0)
    largest = jnp.zeros_like(totals).at[labels].max(jnp.abs(finite), **_DROP)
    exponents = jnp.frexp(largest)[1]

    rest, digits = jnp.ldexp(finite, -exponents[labels]), []
    for _ in range(places):
        digits.append(jnp.round(rest * 2.0**bits))
        rest = rest * 2.0**bits - digits[-1]
    # A NaN counts as both infinities, whose sum it is.
    columns = jnp.stack([*digits, ~(terms < jnp.inf), ~(terms > -jnp.inf)], 1, dtype=jnp.int32)
    counts = jnp.zeros((len(totals), places + 2), jnp.int32).at[labels].add(columns, **_DROP)

    sums = jnp.zeros_like(totals)
    for place in reversed(range(places)):
        sums = (sums + counts[:, place].astype(sums.dtype)) / 2.0**bits
    above, below = (jnp.where(counts[:, place] > 0, jnp.inf, 0) for place in (-2, -1))
    return totals + jnp.ldexp(sums, exponents) + above - below
