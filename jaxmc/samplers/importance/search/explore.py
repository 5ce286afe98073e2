"""The whole search: anneal, climb, and refit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.importance.search.annealing import ANNEALING_STEPS, anneal
from jaxmc.samplers.importance.search.peaks import straying
from jaxmc.samplers.importance.search.refitting import Fit, refit
from jaxmc.samplers.importance.search.terrain import Particles, Terrain, best_of_groups
from jaxmc.tracing.driver import stage
from jaxmc.tracing.progress import Progress

_ROUNDS = 40
STEPS = ANNEALING_STEPS + _ROUNDS + 1
# Climbs from the first population's highest points and its strays, and from the last population.
_HIGHEST, _STRAYS, _LAST = 16, 16, 4
# If this many climbs each found a peak that annealing missed, there are likely more.
_MANY_PEAKS = 8


class Explored(NamedTuple):
    """The last fit, whether the search came to rest there, and its rounds of refitting."""

    fit: Fit
    settled: Array
    rounds: Array


@stage("bar")
def explore(
    stream: Stream, terrain: Terrain, start: Particles, hints: Array, bar: Progress | None
) -> Explored:
    """From draws of the reference. Climbs begin at the rows of `hints`, among others."""
    annealed = anneal(stream.fork(Fork.ANNEALING), terrain, start, bar)
    last = annealed.particles
    scores = straying(terrain, start, annealed.components, jnp.max(last.log_target))
    starts = jnp.vstack(
        [
            best_of_groups(start.y, start.log_target, _HIGHEST),
            best_of_groups(start.y, scores, _STRAYS),
            best_of_groups(last.y, last.log_target, _LAST),
            hints,
        ]
    )

    def turn(fit: Fit, number: Array) -> Fit:
        if bar:
            bar.tick(ANNEALING_STEPS + 1 + number)
        return refit(stream.fork(Fork.REFITTING), terrain, starts, fit, number)

    first = Fit.of(annealed.components, last, annealed.evaluations + len(scores))
    fit, rounds = iterate(turn, first, lambda x: ~x.done & (annealed.power > 0), cap=_ROUNDS)
    if bar:
        bar.tick(jnp.int32(STEPS))
    settled = fit.done & (annealed.power == 1) & (fit.known.added < _MANY_PEAKS)
    return Explored(fit, settled, rounds)
