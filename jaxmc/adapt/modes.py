"""Groups a mixture's components into modes, and weighs those."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.mixture import Component, StudentMixture
from jaxmc.backend.segment_sums import add_by_label
from jaxmc.numerics.cholesky import matmul, squared_lengths
from jaxmc.tracing.driver import stage

_JUDGED_ON = 4096
# Two components belong to one mode if their overlap is this much of their masses' geometric mean,
# or if it is the greatest of one of them and this much of its mass.
_MUTUAL, _ONE_SIDED = 0.02, 0.1
_LEAST_MASS = 1e-4


@stage()
def weigh_modes(mixture: StudentMixture, z: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The mean `y` and the mass of each mode, largest first. Spare places repeat the first.

    The rows of `z` are the same draws, in the mixture's coordinates.
    """
    count, columns = len(mixture.weights), z.T

    def claim(place: Array, one: Component, state: Any) -> Any:
        labels, highest, parts = state
        part = one.log_density(squared_lengths(one.whiten(columns)))
        labels = jnp.where(part > highest, place, labels)
        return labels, jnp.fmax(part, highest), parts.at[place].set(part[:_JUDGED_ON])

    nothing = jnp.full_like(weights, -jnp.inf)
    blank = jnp.zeros(len(z), int), nothing, jnp.tile(nothing[None, :_JUDGED_ON], (count, 1))
    labels, _, parts = mixture._fold(claim, blank)
    claims = jnp.nan_to_num(jax.nn.softmax(parts, axis=0))
    modes = _connected(matmul(claims * weights[None, :_JUDGED_ON], claims.T))[labels]

    moments = jnp.where(weights[:, None] > 0, weights[:, None] * y, 0)
    by_mode = functools.partial(add_by_label, jnp.zeros(count, weights.dtype), modes)
    masses, totals = by_mode(weights), jax.vmap(by_mode, 1, 1)(moments)
    order = jax.lax.top_k(masses, count)[1]
    real = masses[order] > _LEAST_MASS
    order = jnp.where(real, order, order[0])
    return totals[order] / masses[order][:, None], jnp.where(real, masses[order], 0)


def _connected(overlaps: Array) -> Array:
    """For each component, the first one of its mode."""
    masses, same = jnp.sum(overlaps, axis=1), jnp.eye(len(overlaps), dtype=bool)
    others = jnp.where(same, 0, overlaps)
    closest = others == jnp.max(others, axis=1, keepdims=True)
    linked = same | closest & (others > _ONE_SIDED * masses[:, None])
    linked |= linked.T | (others > _MUTUAL * jnp.sqrt(jnp.outer(masses, masses)))
    paths = jax.lax.fori_loop(
        0,
        len(overlaps).bit_length(),
        lambda _, x: jnp.minimum(matmul(x, x), 1),
        linked.astype(overlaps.dtype),
    )
    return jnp.argmax(paths, axis=1)
