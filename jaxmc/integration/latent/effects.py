"""Independent draws of each group's effects, by rejection from the proposal of its rule."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.integration.latent.groups import Groups
from jaxmc.integration.latent.refinement import Nodes, Sums
from jaxmc.integration.latent.rules import Rule
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

# The bound is this far above the largest weight at any node, for what lies between the nodes.
_MARGIN = 1.25
_LEAST_ACCEPTANCE = 1e-5


def draw_effects(
    stream: Stream, groups: Groups, rule: Rule, nodes: Nodes, sums: Sums, n: int, wanted: Array
) -> Array:
    """Coordinates of shape (n, G, k), if they are `wanted`. Those that were not filled are NaN."""
    (count, dim), dtype = groups.shape, nodes.log_unit.dtype
    bound = _MARGIN * sums.largest
    acceptance = jnp.min(sums.total / bound) / sums.size / nodes.components.used

    def add(state: tuple[Array, Array], iteration: Array) -> tuple[Array, Array]:
        draws, filled = state
        level = TailProbability.random(stream, (rule.block, count, dim), dtype, 2 * iteration)
        picks, uniforms = stream.uniform((2, rule.block, count), dtype, 2 * iteration + 1)
        index = (picks * nodes.components.used).astype(jnp.int32)
        z, logs = rule.to_line(level)
        y, offsets = jax.vmap(nodes.place)(index, z, jnp.sum(logs, axis=-1))
        accepted = uniforms * bound[None] < nodes.weights(jax.vmap(groups)(y), offsets)
        counts = filled[None] + jnp.cumsum(accepted, axis=0, dtype=jnp.int32)
        places = jnp.where(accepted, counts - 1, n), jnp.arange(count)[None]
        return draws.at[places].set(y, mode="drop"), counts[-1]

    start = jnp.full((n, count, dim), jnp.nan, dtype), jnp.zeros(count, jnp.int32)
    cap = jnp.where(
        wanted, (2 * n + 64) / jnp.maximum(acceptance, _LEAST_ACCEPTANCE) / rule.block + 1, 0
    )
    return iterate(add, start, lambda state: jnp.any(state[1] < n), cap=cap)[0][0]
