"""Moves a population from the reference to the target, by sequential Monte Carlo.

It follows Del Moral, Doucet and Jasra (2006). The moves keep a mixture invariant, which is
refitted at each temperature: leaps to fresh draws, and Crank-Nicolson steps within a component.
They need not be exact, since the answer comes from later draws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, take
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import effective_size, log_add, normalize
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.search.components import Components
from jaxmc.samplers.importance.search.growth import regrown
from jaxmc.samplers.importance.search.terrain import Particles, Sizes, Terrain
from jaxmc.samplers.importance.student_mixture import DF
from jaxmc.tracing.progress import Progress

_TEMPERATURES, _MOVES = 400, 20
# A step of the temperature leaves this share of the ESS.
_KEPT = 0.5
# Moves go on until the particles have been renewed this many times, on average.
_RENEWED = 0.8
_LEAPS, _ACCEPTED = 0.25, 0.3
# Its part of a progress bar.
ANNEALING_STEPS = 59


class Annealed(NamedTuple):
    """The population at a `power` of the likelihood, and what moved it."""

    particles: Particles
    components: Components
    power: Array
    stride: Array
    evaluations: Array


def anneal(stream: Stream, terrain: Terrain, start: Particles, bar: Progress | None) -> Annealed:
    """From draws of the reference. It has arrived if `power` is 1."""

    def cool(state: Annealed, number: Array) -> Annealed:
        own, old = stream.fork(number), state.particles
        power, weights = _next_power(old, state.power)
        kept = _survivors(own, weights)
        fit = regrown(state.components, old.y, weights, old.log_density(power), terrain.scales)
        state = state._replace(particles=take(old, kept), components=fit, power=power)
        if bar:  # Powers grow about geometrically.
            bar.tick((ANNEALING_STEPS * power**0.2).astype(jnp.int32))
        return _moved(own, terrain, state)

    (size, dim), zero = start.y.shape, jnp.zeros((), start.y.dtype)
    one = Components.one(terrain.centre, jnp.diag(terrain.scales), Sizes.of(dim).components)
    alive = jnp.any(start.log_density(zero) > -jnp.inf)
    first = Annealed(start, one, zero, zero + 1, zero + size)
    return iterate(cool, first, lambda state: (state.power < 1) & alive, cap=_TEMPERATURES)[0]


def _survivors(stream: Stream, weights: Array) -> Array:
    """The indices that systematic resampling keeps."""
    ends, count = jnp.cumsum(weights), len(weights)
    places = (jnp.arange(count, dtype=ends.dtype) + stream.uniform((), ends.dtype)) / count
    return jnp.minimum(jnp.searchsorted(ends, places * ends[-1]), len(ends) - 1)


def _next_power(particles: Particles, power: Array) -> tuple[Array, Array]:
    """The next power, and the particles' weights there."""
    gains = particles.log_target - particles.log_reference
    alive = jnp.isfinite(gains)
    gains -= jnp.max(jnp.where(alive, gains, -jnp.inf))

    def weights(log_step: Array) -> Array:
        return jnp.exp(normalize(jnp.where(alive, jnp.exp(log_step) * gains, -jnp.inf))[0])

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        safe = effective_size(weights(middle)) >= _KEPT * jnp.sum(alive)
        return jnp.where(safe, middle, ends[0]), jnp.where(safe, ends[1], middle)

    least = jnp.full_like(power, 0.9 * jnp.log(jnp.finfo(power.dtype).tiny))
    log_step = jax.lax.fori_loop(0, 14, halve, (least, jnp.ones_like(power)))[0]
    found = weights(jnp.minimum(log_step, jnp.log1p(-power)))
    return jnp.minimum(power + jnp.exp(log_step), 1), found


def _moved(stream: Stream, terrain: Terrain, state: Annealed) -> Annealed:
    """Metropolis moves. The stride adapts, and at its longest a step is as good as a leap."""
    (size, dim), dtype, mixture = state.particles.y.shape, state.power.dtype, state.components

    def move(walk: tuple[Annealed, Array], number: Array) -> tuple[Annealed, Array]:
        state, renewed = walk
        old, leaping = state.particles, state.stride == 1
        levels = TailProbability.random(stream.fork(number), (dim + 4, size), dtype)
        (pick, fate, kind), noise = take(levels, slice(3)).cdf, take(levels, slice(3, None)).normal
        leaps = leaping | (kind < _LEAPS)
        lengths = jnp.where(leaps, 1, state.stride)
        y, log_mixture = _proposed(mixture, old.y, leaps, lengths, pick, noise)
        new = terrain.particles(y)
        gain = new.log_density(state.power) - old.log_density(state.power)
        taken = jnp.log(fate) < gain - mixture.log_densities(y) + log_mixture
        rate = jnp.mean(taken, where=leaping | ~leaps, dtype=dtype)
        state = state._replace(
            particles=select(taken, new, old),
            stride=jnp.clip(state.stride * jnp.exp(2 * (rate - _ACCEPTED)), 1e-3, 1),
            evaluations=state.evaluations + size,
        )
        return state, renewed + jnp.mean(jnp.where(taken, lengths**2, 0))

    first = state, jnp.zeros((), dtype)
    return iterate(move, first, lambda walk: walk[1] < _RENEWED, cap=min(2 + dim, _MOVES))[0][0]


def _proposed(
    mixture: Components, y: Array, leaps: Array, lengths: Array, pick: Array, noise: Array
) -> tuple[Array, Array]:
    """Each row's proposal, and the mixture's log density at the row itself."""
    columns, dim = y.T, y.shape[1]
    # Given a point, Student's hidden precision is a gamma variate (Wilson and Hilferty 1931).
    freedom = jnp.where(leaps, DF, DF + dim).astype(y.dtype)
    bend = 2 / (9 * freedom)
    squares = freedom * jnp.maximum(1 - bend + jnp.sqrt(bend) * noise[0], 0.1) ** 3

    def offer(_: Array, one: Components, state: Any) -> Any:
        chosen, pick, log_total, shares = state
        _, distances, part = one.at(columns)
        log_total, shares = log_add(log_total, part), shares + one.shares
        # Each component takes a row over with its share of the total so far.
        chance = jnp.where(leaps, one.shares / shares, jnp.exp(part - log_total))
        takes = pick <= chance
        pick = jnp.where(takes, pick / chance, (pick - chance) / (1 - chance))
        kick = lengths * jnp.sqrt((DF + jnp.where(leaps, 0, distances)) / squares)
        kept = jnp.sqrt(1 - lengths**2)[None] * (columns - one.means[:, None])
        moved = one.means[:, None] + kept + matmul(one.roots, noise[1:]) * kick[None]
        return jnp.where(takes[None], moved, chosen), pick, log_total, shares

    start = columns, pick, jnp.full_like(pick, -jnp.inf), jnp.zeros((), y.dtype)
    chosen, _, log_total, _ = mixture.fold(offer, start)
    return chosen.T, log_total
