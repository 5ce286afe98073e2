"""Finds where lines cross the thresholds of a function's switches.

The function is evaluated at stations along each line. A stretch between two stations holds a
crossing if a switch differs at its ends, and may hold two if a margin dips towards zero. Each of a
fixed number of searches takes one of these crossings, by systematic sampling, and narrows it down.
A search's weight undoes its chance, so sums over the searches are unbiased. If there are searches
to spare they are exact.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.tracing.switches import Run, Trait

# A stretch is cut into this many at each level of a search.
_PARTS = 8
# Random lines have few stations, so this fraction of searches goes to any stretch, to look closer.
_DEFENSIVE = 0.1

Probe = Callable[[Array], Run]
# Maps a function over rows, given at how many points it evaluates the probe for each.
Mapper = Callable[[Callable[..., Any], Any, int], Any]


class Lines(NamedTuple):
    """Lines `origin + t * direction`, which take the unit `directions` in turn.

    Attributes:
        origins: One row a line.
        directions: One row each.
        stations: The values of t to start from, in order.
        normal: Whether t has the standard normal distribution, and not unit density.
    """

    origins: Array
    directions: Array
    stations: Array
    normal: bool

    @property
    def are_random(self) -> bool:
        """Whether they are a sample of many, and not the one line that is the whole space."""
        return len(self.origins) > 1

    def direction(self, line: Array) -> Array:
        """That of a line."""
        return self.directions[line % len(self.directions)]

    def points(self, line: Array, t: Array) -> Array:
        """The points of a line at a vector of t."""
        return self.origins[line] + t[:, None] * self.direction(line)

    def density(self, t: Array) -> Array:
        """The density of t, shared among the lines."""
        return (jax.scipy.stats.norm.pdf(t) if self.normal else jnp.ones_like(t)) / len(
            self.origins
        )


class Crossing(NamedTuple):
    """Two values of t, all but equal, between which a switch changes. Its weight may be zero."""

    line: Array
    switch: Array
    ends: Array
    weight: Array


class _Search(NamedTuple):
    crossing: Crossing
    rank: Array  # A uniform, which says which of its stretch's crossings it is after.
    passed: Array  # How many thresholds of its switch it stands for.
    level: Array


def find_crossings(
    probe: Probe, traits: np.ndarray, lines: Lines, searches: int, offset: Array, mapped: Mapper
) -> tuple[Crossing, Array]:
    """The crossings of the switches that move, and the total variation of the first output.

    Weights include the density of t. `offset` is a uniform for the systematic sample.
    """
    t = lines.stations
    density = lines.density(jnp.clip(0, t[:-1], t[1:]))

    def survey(line: Array) -> tuple[Array, Array, Array]:
        run = jax.vmap(probe)(lines.points(line, t))
        counts = jnp.sum(_counts(t, run, traits, True), axis=1, where=traits & Trait.MOVES > 0)
        steps = density[:, None] * _steps(run)
        return counts, jnp.sum(steps, axis=1), jnp.sum(steps, axis=0)

    counts, steps, variation = mapped(survey, jnp.arange(len(lines.origins)), len(t))
    # The expected number of searches in each stretch.
    if lines.are_random:
        rates = _priorities(counts * density, steps) + _DEFENSIVE * _normalized(
            density + 0 * counts
        )
        rates = searches * _normalized(rates)
    else:
        enough = 2 * jnp.sum(counts) <= searches
        rates = searches * jnp.where(
            enough, _normalized(counts), _priorities(counts * density, steps)
        )
    rates = rates.ravel()
    ends, places = jnp.cumsum(rates), jnp.arange(searches, dtype=t.dtype) + offset
    index = jnp.minimum(jnp.searchsorted(ends, places, side="right"), len(ends) - 1)
    line, stretch = jnp.divmod(index, len(t) - 1)
    first = Crossing(
        line,
        jnp.zeros(searches, jnp.int32),
        t[stretch[:, None] + jnp.arange(2)],
        jnp.where((places < ends[-1]) & (rates[index] > 0), 1 / rates[index], 0),
    )
    start = _Search(first, 1 - (ends[index] - places) / rates[index], first.weight, first.switch)
    found, _, count, _ = mapped(
        functools.partial(_narrowed, probe, traits, lines), start, _PARTS + 3
    )
    weight = found.weight
    if not lines.are_random:  # A crossing that is sure to be found is shared by those that did.
        same = (found.ends[:, :1] == found.ends[:, 0]) & (found.switch[:, None] == found.switch)
        finders = jnp.sum(same & (weight > 0), axis=1)
        weight = jnp.where((weight > 0) & (weight <= count), count / finders, weight)
    weight *= lines.density(found.ends[:, 0])
    return found._replace(weight=weight), jnp.sum(variation, axis=0)


def _narrowed(probe: Probe, traits: np.ndarray, lines: Lines, start: _Search) -> _Search:
    """The first levels count the crossings anew. Below them, rounding would add false ones."""
    dtype, counted = lines.stations.dtype, 4 if lines.are_random else 3
    levels = 2 * counted + (4 if dtype == jnp.float64 else 0)

    def narrow(search: _Search) -> _Search:
        (line, switch, (low, high), weight), rank, count, level = search
        places = np.arange(-1, _PARTS + 2)
        t = low + (high - low) / _PARTS * places.astype(dtype)
        t = jnp.where(places == _PARTS, high, jnp.where(places < _PARTS, jnp.minimum(t, high), t))
        run = jax.vmap(probe)(lines.points(line, t))
        moving, own = traits & Trait.MOVES > 0, jnp.arange(len(traits)) == switch
        counts = _counts(t, run, traits, level < counted - 1)[1:-1]
        counts = jnp.where(jnp.where(level < counted, moving, own), counts, 0)
        sums = jnp.sum(counts, axis=1)
        steps = jnp.sum(_steps(run)[1:-1], axis=1)
        chances = _priorities(sums, steps) if lines.are_random else _normalized(sums)
        part, rank = _pick(chances, jnp.where(level < counted, rank, 0))
        gain = jnp.where(level == counted - 1, sums[part], 1) / chances[part]
        weight = jnp.where(sums[part] > 0, weight * jnp.where(level < counted, gain, 1), 0)
        switch = _pick(_normalized(counts[part]), rank)[0]
        crossing = Crossing(line, switch, t[part + jnp.arange(1, 3)], weight)
        count = jnp.where(level < counted, counts[part, switch], count)
        return _Search(crossing, rank, count, level + 1)

    def going(search: _Search) -> Array:
        return (search.level < levels) & (search.crossing.weight > 0)

    return jax.lax.while_loop(going, narrow, start)


def _steps(run: Run) -> Array:
    return jnp.nan_to_num(jnp.abs(jnp.diff(run.outputs[0], axis=0)), posinf=0)


def _normalized(sizes: Array) -> Array:
    return jnp.nan_to_num(sizes / jnp.sum(sizes))


def _priorities(counts: Array, steps: Array) -> Array:
    """Most crossings of a path's barrier change nothing, so the function's steps count for more."""
    return _normalized(_normalized(counts) + 3 * _normalized(jnp.where(counts > 0, steps, 0)))


def _pick(chances: Array, rank: Array) -> tuple[Array, Array]:
    """The entry that a uniform picks, and the uniform that is left of it."""
    ends = jnp.cumsum(chances)
    place = jnp.clip(rank, 0, 1 - 1e-6) * ends[-1]
    index = jnp.minimum(jnp.sum(ends <= place, dtype=jnp.int32), len(chances) - 1)
    return index, 1 - (ends[index] - place) / chances[index]


def _counts(t: Array, run: Run, traits: np.ndarray, with_dips: Array | bool) -> Array:
    """How many crossings of each switch there seem to be between neighbouring stations.

    A convex margin lies above the lines through the stations on either side of a stretch. If those
    both reach zero within it, so may the margin, as for a narrow window `abs(x - a) < w`.
    """
    changes = jnp.nan_to_num(jnp.abs(jnp.diff(run.states, axis=0)), posinf=0)
    changes = jnp.where(traits & Trait.COUNTS > 0, changes, changes > 0)
    size, width = jnp.abs(run.margins), jnp.diff(t)[:, None]
    slope = jnp.diff(size, axis=0) / width
    reach = size[1:-2] / -slope[:-2] + size[2:-1] / slope[2:]
    dips = (slope[:-2] < 0) & (slope[2:] > 0) & (reach < 1.25 * width[1:-1])
    dips &= (changes[:-2] + changes[1:-1] + changes[2:] == 0) & (traits & Trait.OPAQUE == 0)
    return changes + 2 * jnp.pad(dips & with_dips, ((1, 1), (0, 0)))
