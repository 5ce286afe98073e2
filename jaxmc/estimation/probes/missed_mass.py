"""Mass that no draw has reached: outside a proposal's support, or in a far mode.

Draws cannot tell where they have not been, so a few are shifted. A shift s keeps volumes: for draws
x of q, the mean of p(x + s) / q(x) over those that land in a region is at most the mass of p there.
So it needs no density of the shifts, and raises no false alarm but by chance. The first shifts are
heavy-tailed multiples of the difference of two draws. Later rounds search locally from the best
points.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import PyTree, as_columns, flatten, is_float, select, take
from jaxmc.distributions.base import Distribution
from jaxmc.points.stream import Stream
from jaxmc.status import Doubt, doubt_if
from jaxmc.tracing.functions import Traced

# The rounds of wide search and the range of their steps, then the steps of each local round.
_WIDE_ROUNDS, _LEAST_FACTOR, _MOST_FACTOR, _LOCAL_STEPS = 3, 0.7, 48.0, (3.0, 1.0, 0.0)
# A lead lies this many standard deviations out, and is forgiven these fractions of a normal's fall.
_AWAY, _FORGIVEN = 5.0, (0.3, 0.3, 0.3, 0.0, 0.0, 0.0)
# No verdict rests on fewer than three points. One alone may have rounded onto a bound.
_MOST_OF_ONE = 0.4
# Chains are in doubt if this fraction of the mass lies well beyond the range of their draws.
_MOST_BEYOND, _MARGIN = 0.05, 0.25


class Probed(NamedTuple):
    """What shifted draws show.

    Attributes:
        log_density: log p(x + s).
        log_masses: log(p(x + s) / q(x)), in units of the mass that may be missed.
        outside: Where no draw can fall.
        far: Where none is likely to.
    """

    log_density: Array
    log_masses: Array
    outside: Array
    far: Array


class Missed(NamedTuple):
    """Whether mass that matters lies outside, or far away; and the point that shows most of it."""

    outside: Array
    far: Array
    point: PyTree


class _Lead(NamedTuple):
    """A point worth following, as a row of the numbers that move, and which of them were moved."""

    log_density: Array
    squared_distance: Array
    row: Array
    moved: Array


def missed_mass(probe: Callable[[PyTree], Probed], draws: PyTree, moves: Sequence[bool]) -> Missed:
    """Probes six shifts of the leaves of `draws` that may move. Takes no gradient."""
    rows, whole, shifted = _as_rows(draws, moves)
    (count, dim), dtype = rows.shape, rows.dtype
    low, centre, high = jnp.sort(rows, axis=0)[np.array([count // 6, count // 2, 5 * count // 6])]
    scales = jnp.where(high > low, (high - low) / 2, 1)
    index, columns = jnp.arange(count), jnp.arange(dim)[None]
    follows = index[None] % 2 == jnp.arange(2)[:, None]

    def one_round(leads: _Lead, inputs: tuple[Array, ...]) -> tuple[_Lead, tuple[Array, PyTree]]:
        number, factors, forgiven = inputs
        is_local = number >= _WIDE_ROUNDS
        steps = factors * (jnp.roll(rows, 1 + number, 0) - jnp.roll(rows, 2 + 2 * number, 0))
        if whole.any():  # An integer that never moved has no differences.
            noise = 4 * fixed_stream().uniform(rows.shape, dtype, number) - 2
            steps += jnp.where(whole[None] & ~is_local, noise, 0)
        # In many dimensions a shift of all coordinates finds no mass, so some move only one.
        moved = (index % 3 > 0)[:, None] | (columns == (index + number * count)[:, None] // 3 % dim)
        own = take(leads, index % 2)
        moved = jnp.where(is_local, own.moved, moved)
        shifts = jnp.where(moved, steps + jnp.where(is_local, own.row - centre[None], 0), 0)
        shifts = jnp.where(whole[None], jnp.round(shifts), shifts)

        points = shifted(shifts)
        found = probe(points)
        missed = jnp.stack([found.outside, found.far])
        fractions = jnp.minimum(jnp.nan_to_num(jnp.exp(found.log_masses)) / count, _MOST_OF_ONE)
        totals = jnp.sum(jnp.where(missed, fractions[None], 0), axis=1)
        example = take(points, jnp.argmax(jnp.where(found.outside, fractions, -1)))

        # One lead is the highest point that is missed. The other is the highest for its distance,
        # which a far mode shows from well outside its own bulk.
        log_densities = jnp.where(jnp.isnan(found.log_density), -jnp.inf, found.log_density).astype(
            dtype
        )
        squares = jnp.sum(
            jnp.where(moved, (rows + shifts - centre[None]) / scales[None], 0) ** 2, 1
        )
        wanted = jnp.stack([jnp.any(missed, axis=0), found.outside | (squares > _AWAY**2)])
        bonus = jnp.stack([0 * forgiven, forgiven / 2])
        scores = log_densities[None] + bonus[:, None] * squares[None]
        scores = jnp.where(wanted & (follows | ~is_local), scores, -jnp.inf)
        top = jnp.argmax(scores, axis=1)
        new = _Lead(log_densities[top], squares[top], (rows + shifts)[top], moved[top])
        better = jnp.max(scores, axis=1) > leads.log_density + bonus * leads.squared_distance
        return select(better, new, leads), (totals, example)

    # Heavy-tailed steps, and then ever shorter ones about the leads.
    levels = np.random.default_rng(0).permutation(_WIDE_ROUNDS * count) / (_WIDE_ROUNDS * count)
    wide = _LEAST_FACTOR * (_MOST_FACTOR / _LEAST_FACTOR) ** levels.reshape(_WIDE_ROUNDS, count)
    factors = np.vstack([wide, np.repeat(np.array(_LOCAL_STEPS)[:, None], count, axis=1)])[
        ..., None
    ]
    nothing, start = jnp.full(2, -jnp.inf, dtype), jnp.stack([centre, centre])
    inputs = (
        jnp.arange(len(factors), dtype=jnp.int32),
        *(jnp.asarray(x, dtype) for x in (factors, _FORGIVEN)),
    )
    first = _Lead(nothing, jnp.zeros_like(nothing), start, jnp.zeros(start.shape, bool))
    totals, examples = jax.lax.scan(one_round, first, inputs)[1]
    outside, far = jnp.max(totals, axis=0) > 1
    return Missed(outside, far, take(examples, jnp.argmax(totals[:, 0])))


def _as_rows(
    draws: PyTree, moves: Sequence[bool]
) -> tuple[Array, np.ndarray, Callable[[Array], PyTree]]:
    """The numbers that move, which of them are integers, and the function that shifts them."""
    leaves, structure = flatten(draws)
    moving = list(itertools.compress(leaves, moves))
    sizes = [x[0].size for x in moving]

    def shifted(shifts: Array) -> PyTree:
        parts = iter(jnp.split(shifts, np.cumsum(sizes)[:-1], axis=1))
        return structure.unflatten(
            x + next(parts).reshape(x.shape).astype(x.dtype) if m else x
            for x, m in zip(leaves, moves, strict=True)
        )

    whole = np.repeat([not is_float(x) for x in moving], sizes)
    return as_columns(moving, float_dtype(moving))[0], whole, shifted


def fixed_stream() -> Stream:
    """The same bits for every call, so that a `vmap` over keys shares the work."""
    return Stream(jnp.uint32(1), jnp.uint32(0))


def missed_by_proposal(
    log_integrand: Callable[[PyTree], Array],
    proposal: Distribution,
    draws: PyTree,
    integers: bool,
    log_tolerances: tuple[Array, Array],
    log_limit: Array,
) -> Missed:
    """What a proposal misses of an integrand.

    Args:
        log_integrand: At each of a batch of points.
        proposal: Its entries with a structure, such as a simplex, do not move.
        draws: A few of its own, one for each point of a round.
        integers: Whether its integers may move.
        log_tolerances: Of the mass outside its support, and of the mass far away.
        log_limit: A point is far if its log ratio of integrand to proposal is above this.
    """
    leaves, structure = flatten(draws)
    support = proposal._constraint()
    supports = (
        structure.flatten_up_to(support) if isinstance(support, dict) else [support] * len(leaves)
    )
    moves = [
        not isinstance(own, str) and x.dtype != bool and (is_float(x) or integers)
        for x, own in zip(leaves, supports, strict=True)
    ]
    if not any(moves):
        return Missed(jnp.array(False), jnp.array(False), ())
    nudged = structure.unflatten(
        x + 1e-3 * (jnp.roll(x, 1, 0) - x) if m and is_float(x) else x
        for x, m in zip(leaves, moves, strict=True)
    )
    both = jax.tree.map(lambda *x: jnp.concatenate(x), draws, nudged)
    at_draws, beside = jnp.split(jax.vmap(proposal._log_density)(both), 2)
    # On a sphere or a lattice, what the formula gives beside the support is no mass.
    has_volume = 2 * jnp.sum(beside > -jnp.inf) > len(beside)

    def probe(points: PyTree) -> Probed:
        above, below = log_integrand(points), jax.vmap(proposal._log_density)(points)
        outside = has_volume & (below == -jnp.inf)
        far = (below > -jnp.inf) & (above - below > log_limit)
        return Probed(above, above - at_draws - jnp.where(outside, *log_tolerances), outside, far)

    return missed_mass(probe, draws, moves)


def beyond_the_draws(
    log_density: Callable[[PyTree], Array],
    draws: PyTree,
    rows: Array,
    moves: Sequence[bool],
) -> Array:
    """The doubt if a density has mass well beyond the range of its own draws.

    Draws of p itself give the ratios p(x + s) / p(x), in which its normaliser cancels.
    """
    if not any(moves):
        return jnp.zeros((), jnp.int32)

    def is_beyond(point: Array, x: Array) -> Array:
        low, high = jnp.min(x, axis=0, keepdims=True), jnp.max(x, axis=0, keepdims=True)
        margin = _MARGIN * (high - low) if is_float(x) else 0
        return ((point < low - margin) | (point > high + margin)).reshape(len(rows), -1).any(1)

    def probe(points: PyTree) -> Probed:
        far = jnp.any(jnp.stack(jax.tree.leaves(jax.tree.map(is_beyond, points, draws))), axis=0)
        above = log_density(points)
        return Probed(above, above - at_draws - np.log(_MOST_BEYOND), far & False, far)

    at_draws = log_density(some := take(draws, rows))
    return doubt_if(missed_mass(probe, some, moves).far, Doubt.UNCOVERED)


def round_size(function: Traced, n: int, most: int = 64) -> int:
    """The points in a round: few for a black box, and few beside a small `n`."""
    return 10 if function.is_black_box else 16 if n < 256 else most
