"""Fits components to weighted points by EM, and adds more where they fit badly."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, take
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import effective_size
from jaxmc.samplers.importance.search.components import Components
from jaxmc.tracing.driver import stage

# Shares go as this power of the mass, so that small modes and far tails get draws to learn from.
_LEVELLING = 0.75
# Points count less beyond this squared distance. Student's own rule would leave tails uncovered.
_ROBUST = 40.0
# The halves of a component lie this many of its scales from its centre.
_APART = 0.7
# Each change is followed by two steps of EM, up to this many steps in all.
_STEPS = 9
# In this few dimensions modes come by the dozen, and a few points show one. So components are
# split several times over, born at stray points, and dropped when idle.
FEW_DIMENSIONS = 4
# A point whose log ratio is this far above the usual lies in a mode that has no component.
_STRAY = 5.0


class _Step(NamedTuple):
    """Components after a step of EM, how much each needs splitting, and along what."""

    components: Components
    needs: Array
    skews: Array


@stage()
def regrown(
    components: Components, y: Array, weights: Array, log_target: Array, scales: Array
) -> Components:
    """Some steps of weighted EM, amid which the components that fit badly are split.

    Args:
        components: Where to start.
        y: Points, one a row.
        weights: Normalised, so that the points stand for the target.
        log_target: Its log density at them, up to a constant.
        scales: The units in which a component's longest axis is judged.
    """
    used = weights > 0
    y = jnp.where(used[:, None], y, y[jnp.argmax(weights)][None])
    columns, few = y.T, y.shape[1] <= FEW_DIMENSIONS

    def step(state: tuple[Components, Array], number: Array) -> tuple[Components, Array]:
        old, left = state
        total = old.log_densities(y)
        log_ratios = jnp.where(used, log_target - total, 0)

        def update(place: Array, one: Components, found: _Step) -> _Step:
            own = _updated(one, columns, weights, total, log_ratios, number == 0)
            filled: _Step = jax.tree.map(lambda x, new: x.at[place].set(new), found, own)
            return filled

        new, needs, skews = old.fold(update, _Step(old, 0 * old.shares, 0 * old.means))
        due = (number % 2 == 0) & (number + 2 < _STEPS)
        grown = _split(new, needs * due, skews, scales)
        if few:
            excess = jnp.where(used, log_ratios - jnp.sum(weights * log_ratios), 0)
            stray, free = jnp.argmax(excess), jnp.argmin(grown.shares)
            born = due & (excess[stray] > _STRAY) & (grown.shares[free] == 0)
            seed = Components(weights[stray], y[stray], new.roots[jnp.argmax(new.shares)])
            grown = select(born, grown.put(free, seed), grown)
        return grown, jnp.where(jnp.any((grown.shares > 0) & (new.shares == 0)), 2, left - 1)

    return iterate(step, (components, jnp.int32(3)), lambda state: state[1] > 0)[0][0]


def levelled(components: Components) -> Components:
    """With the shares in which to draw."""
    shares = components.shares**_LEVELLING
    return components._replace(shares=shares / jnp.sum(shares))


def _updated(
    one: Components, columns: Array, weights: Array, total: Array, log_ratios: Array, first: Array
) -> _Step:
    """One component's step, taken in its own units, which keeps the digits of a thin ridge."""
    (dim, size), identity = columns.shape, jnp.eye(len(columns), dtype=columns.dtype)
    offsets, distances, part = one.at(columns)
    claims = jnp.exp(part - total)
    mass = jnp.sum(weights * claims)
    owned = weights * claims / jnp.maximum(mass, 1e-30)
    count, pull = effective_size(owned), owned / (_ROBUST + distances)
    pull /= jnp.maximum(jnp.sum(pull), 1e-30)
    shift = matmul(offsets, pull)
    offsets -= shift[:, None]
    seen = _denoised(matmul(offsets * pull[None], offsets.T), count)
    trust = count / (count + 4)
    factor = jnp.linalg.cholesky(identity + trust * (seen - identity))
    root = matmul(one.roots, jnp.where(jnp.all(jnp.isfinite(factor)), factor, identity))

    # Student's distribution leaves about this variance in the log ratios of a normal target.
    expected, parameters = 0.05 + 0.1 * math.sqrt(dim), 10 + dim * (dim + 3) // 2
    misfit = jnp.sum(owned * (log_ratios - jnp.sum(owned * log_ratios)) ** 2) - expected
    share, wanted = jnp.where(mass * size > 1e-3, mass, 0), first
    if dim <= FEW_DIMENSIONS:
        wanted = (first | (misfit > math.sqrt(dim))) & (count * misfit > 3 * parameters)
        # One that has few points, and shares those, fades (after Figueiredo and Jain 2002).
        purity = jnp.sum(owned * claims)
        worth = 1 - parameters * (1 - purity) / jnp.maximum(count * purity, 1e-3)
        share *= jnp.where((worth < 0) & (purity < 0.2), 0, jnp.maximum(worth, 0.3))
    return _Step(
        Components(share, one.means + matmul(one.roots, trust * shift), root),
        jnp.where(wanted & (count > 2 * parameters), misfit * share**_LEVELLING, 0),
        matmul(offsets, pull * distances) * jnp.sqrt(count / (2 * dim * (dim + 2))),
    )


def _denoised(seen: Array, count: Array) -> Array:
    """Shrinks a scatter matrix towards a sphere, by what chance explains (James and Stein)."""
    dim = len(seen)
    size = jnp.trace(seen) / dim
    sphere = size * jnp.eye(dim, dtype=seen.dtype)
    noise = size**2 * dim * (dim + 1) / jnp.maximum(count, 1)
    kept = 1 - noise / jnp.maximum(jnp.sum((seen - sphere) ** 2), 1e-30)
    return sphere + jnp.minimum(jnp.maximum(kept, 0.1), count / (count + dim)) * (seen - sphere)


def _split(components: Components, needs: Array, skews: Array, scales: Array) -> Components:
    """Halves the neediest while there is room: along a clear skew, or else the longest axis."""

    def halve(state: tuple[Components, Array]) -> tuple[Components, Array]:
        components, needs = state
        place = jnp.argmax(needs)
        (share, mean, root), skew = take(components, place), skews[place]
        scaled = root / scales[:, None]
        gram = matmul(scaled.T, scaled) / jnp.sum(scaled**2)
        longest = jax.lax.fori_loop(0, 4, lambda _, x: matmul(gram, x), skew)
        axis = jnp.where(jnp.sum(skew**2) > 3, skew, longest)
        axis *= _APART / jnp.maximum(jnp.linalg.norm(axis), 1e-30)
        identity = jnp.eye(len(axis), dtype=axis.dtype)
        half = matmul(root, jnp.linalg.cholesky(identity - jnp.outer(axis, axis)))
        for where, side in ((jnp.argmin(components.shares), 1), (place, -1)):
            moved = mean + side * matmul(root, axis)
            components = components.put(where, Components(share / 2, moved, half))
        return components, needs.at[place].set(0)

    def going(state: tuple[Components, Array]) -> Array:
        return jnp.any(state[1] > 0) & jnp.any(state[0].shares == 0)

    return jax.lax.while_loop(going, halve, (components, needs))[0]
