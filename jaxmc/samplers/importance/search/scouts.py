"""A quick look beyond the basin of a mode, and a reference distribution for a search from there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.cholesky import matmul
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.blocks import log_targets
from jaxmc.samplers.importance.search.peaks import climb
from jaxmc.samplers.importance.search.terrain import Particles, Sizes, Terrain, best_of_groups
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced

_SCOUTS, _CLIMBERS = 2048, 16
# The widest scouts about the mode spread over this many of its standard deviations.
_WIDEST = 32
# A path that dips by this much leads to another mode.
_DIP, _FAR_BELOW = 0.5, 50.0


class Scouted(NamedTuple):
    """Where climbs from afar ended, which of them found another mode, and what they cost."""

    ends: Array
    rivals: Array
    evaluations: Array


def spans(start: Array, mode: Array, reach: Array) -> Array:
    """How far from the start to look, along each unconstrained coordinate."""
    return reach * jnp.maximum(jnp.maximum(jnp.abs(mode - start), jnp.abs(mode)), 2)


@stage()
def scout(
    stream: Stream, target: Traced, whitening: Whitening, start: Array, reach: Array
) -> Scouted:
    """Climbs from points about the mode and about `start`, an unconstrained vector."""
    half, mode = _SCOUTS // 2, whitening.mode
    noise = TailProbability.random(stream, (2, half, len(mode)), mode.dtype).normal
    widths = jnp.linspace(-1, 0, half, dtype=mode.dtype)[:, None]
    wide = (start - mode)[None] + spans(start, mode, reach)[None] * 2**widths * noise[0]
    z = jnp.vstack([matmul(wide, whitening.inverse.T), reach * _WIDEST * 8**widths * noise[1]])
    heights = log_targets(target, whitening, z)
    # Half of the climbs start from the highest points, and half from those that this mode
    # explains least.
    surprises = jnp.where(jnp.arange(_SCOUTS) // (_SCOUTS // _CLIMBERS) % 2, 0, 0.5).astype(z.dtype)
    starts = best_of_groups(z, heights + surprises * jnp.sum(z**2, axis=1), _CLIMBERS)
    tops = climb(target, whitening, starts, jnp.asarray(1e-6, z.dtype))

    steps = _SCOUTS // _CLIMBERS
    paths = jnp.linspace(0, 1, steps, dtype=z.dtype)[None, :, None] * tops.point[:, None]
    along = log_targets(target, whitening, paths.reshape(z.shape)).reshape(-1, steps)
    top, lowest = along[:, 0], jnp.min(jnp.where(jnp.isnan(along), -jnp.inf, along), axis=1)
    dips = lowest < tops.value - _DIP - 0.01 * jnp.abs(top - tops.value)
    # A straight path may leave a curved ridge, along which a slow climb is still on its way here.
    dips &= tops.converged | (tops.value > top - _FAR_BELOW)
    rivals = jnp.isfinite(tops.value) & (dips | (tops.value > top + _DIP))
    ends = mode[None] + matmul(tops.point, whitening.root.T)
    return Scouted(ends, rivals, (2 * _SCOUTS + jnp.sum(tops.evaluations)).astype(z.dtype))


def reference_draws(stream: Stream, terrain: Terrain) -> Particles:
    """Of a terrain that has no prior: Student's distribution with 4 degrees of freedom, by its quantile."""
    dim = len(terrain.centre)
    level = TailProbability.random(stream, (Sizes.of(dim).particles, dim), terrain.centre.dtype)
    root = jnp.sqrt(4 * level.tail * (1 - level.tail))
    sizes = 2 * jnp.sqrt(jnp.maximum(jnp.cos(jnp.arccos(root) / 3) / root - 1, 0))
    white = jnp.where(level.upper, sizes, -sizes)
    return terrain.particles(terrain.centre[None] + terrain.scales[None] * white)
