"""Climbs from many starts, and gives a component to each peak that a mixture lacks."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, take
from jaxmc.numerics.cholesky import matmul, triangular_root
from jaxmc.numerics.optimize import Maximum, maximize
from jaxmc.samplers.importance.blocks import log_targets
from jaxmc.samplers.importance.search.components import Components
from jaxmc.samplers.importance.search.terrain import Particles, Terrain
from jaxmc.samplers.importance.whitening import Whitening, find_whitening
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced

_TURNS, _MISSES = 60, 4
# A peak is lacking if its weight is this many times the usual, and it has this share of the mass.
_LACKING, _LEAST_SHARE = 5.0, 1e-4
# The share of the way to a known mode over which a point's slope is taken.
_STEP = 0.01


def straying(terrain: Terrain, points: Particles, known: Components, top: Array) -> Array:
    """How steeply each point falls towards the nearest component, beside its depth below `top`.

    In a known mode's basin it rises instead. The basin of a far, narrow mode lies so low that no
    choice by height would lead there.
    """
    bounds, columns = terrain.plain.coordinates, points.y.T

    def nearer(_: Array, one: Components, best: tuple[Array, Array]) -> tuple[Array, Array]:
        distances = one.at(columns)[1]
        return select(distances < best[0], (distances, one.means[None]), best)

    def step(y: Array, goal: Array) -> tuple[Array, Array]:
        # On the natural scale, where a ridge is more often straight. Every support is convex.
        (x, log_slope), end = bounds.constrain(y), bounds.constrain(goal)[0]
        moved = bounds.unconstrain(jax.tree.map(lambda a, b: a + _STEP * (b - a), x, end))
        return moved, bounds.constrain(moved)[1] - log_slope

    goals = known.fold(nearer, (jnp.full_like(columns[0], jnp.inf), points.y))[1]
    moved, stretch = jax.vmap(step)(points.y, goals)
    falls = points.log_target + stretch - log_targets(terrain.target, terrain.plain, moved)
    return falls / (1 + jnp.abs(top - points.log_target))


@stage()
def climb(target: Traced, whitening: Whitening, starts: Array, tol: Any) -> Maximum:
    """From each row, in the whitening's coordinates."""

    def one(start: Array) -> Maximum:
        return maximize(
            lambda z: whitening.log_density(target, z),
            start,
            tol=tol,
            cap=_TURNS,
            exact=target.has_gradient,
            sparing=target.is_black_box,
        )

    tops = jax.vmap(one)(starts)
    each = 1 if target.has_gradient else 1 + 2 * starts.shape[1]
    return tops._replace(evaluations=each * tops.evaluations)


class Peaked(NamedTuple):
    """Components, and the log of the mass that they are thought to cover.

    `added` counts the peaks that climbs gave, and `summit` is the highest point that they reached.
    """

    components: Components
    log_mass: Array
    added: Array
    summit: Array
    height: Array


def with_peaks(
    terrain: Terrain, known: Peaked, starts: Array, efficiency: Array
) -> tuple[Peaked, Array]:
    """Adds Laplace's approximation at the peaks above `starts`. Also counts the evaluations."""
    target, coordinates, dim = terrain.target, terrain.plain.coordinates, starts.shape[1]
    _, mean, root = take(known.components, jnp.argmax(known.components.shares))
    inverse = solve_triangular(root, terrain.plain.root, lower=True)
    frame = Whitening(coordinates, mean, root, inverse, terrain.plain.log_det)
    tops = climb(
        target, frame, matmul(starts - mean[None], inverse.T), jnp.asarray(1e-7, mean.dtype)
    )
    ends = mean[None] + matmul(tops.point, root.T)

    # No peak is much wider than the reference.
    most_log_masses = tops.value + jnp.sum(jnp.log(5 * terrain.scales))

    def lacking(known: Peaked) -> Array:
        excess = tops.value - known.components.log_densities(ends) - known.log_mass
        return (excess > jnp.log(_LACKING / jnp.maximum(efficiency, 0.05))) & (
            most_log_masses > known.log_mass + math.log(_LEAST_SHARE)
        )

    def add(state: tuple[Peaked, Array, Array], _: Array) -> tuple[Peaked, Array, Array]:
        known, untried, misses = state
        best = jnp.argmax(jnp.where(untried, tops.value, -jnp.inf))
        peak, _, fault = find_whitening(target, coordinates, coordinates.constrain(ends[best])[0])
        log_mass = peak.log_density(target, jnp.zeros_like(mean)) + dim / 2 * math.log(2 * math.pi)
        total = jnp.logaddexp(known.log_mass, log_mass)
        share = jnp.exp(log_mass - total)
        shares = known.components.shares * jnp.maximum(1 - share, _LEAST_SHARE)
        one = Components(share, peak.mode, triangular_root(peak.root))
        grown = known.components._replace(shares=shares).put(jnp.argmin(shares), one)
        hit = fault.ok & (share > _LEAST_SHARE)
        known = select(
            hit, known._replace(components=grown, log_mass=total, added=known.added + 1), known
        )
        apart = jnp.sum(matmul(ends - peak.mode[None], peak.inverse.T) ** 2, axis=1) > 1
        return known, untried.at[best].set(False) & apart & lacking(known), misses + ~hit

    highest = jnp.argmax(tops.value)
    higher = known._replace(summit=ends[highest], height=tops.value[highest])
    known = select(higher.height > known.height, higher, known)
    first = known, lacking(known), jnp.int32(0)
    known = iterate(add, first, lambda state: jnp.any(state[1]) & (state[2] < _MISSES))[0][0]
    return known, jnp.sum(tops.evaluations, dtype=jnp.int32)
