"""Finds every group's modes, and a normal approximation about each.

A round takes Newton steps from a start, and then evaluates the density along the axes of the
approximation, out to thousands of standard deviations. Those rays correct a scale that the
curvature gave wrongly, as at a kink or on a flat top. Where the mass along one rises again there is
another mode or a wide shoulder, and the next round starts there.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batched_loops import most_in_batch
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, tree_map
from jaxmc.integration.latent.groups import GOLDEN, Groups
from jaxmc.integration.latent.newton import Laplace, newton
from jaxmc.numerics.floats import eps
from jaxmc.tracing.elementary import log, log1p

MOST_COMPONENTS = 8
# Below a ratio of 2, a mode as wide as the first always shows as a rise between two distances.
_DISTANCES, _RATIO = 16, 1.7
_MOST_ROUNDS, _MOST_RESCALINGS = 64, 8
# A component counts down to this log of its share of the mass.
_NEGLIGIBLE = -20
# A rule about one centre reaches another this many standard deviations away.
_COVERED = 3
# A restart is no further down than this, or Newton's method would take long to come back.
_DEEPEST_START = 1e4
_KERNEL_DF = 40
_FOCAL_WIDTH = 4


class Components(NamedTuple):
    """Up to `MOST_COMPONENTS` approximations for each group. Spare ones have no density.

    Attributes:
        each: With the components on the first axis.
        focus: For a group with one effect, how much closer the nodes lie about its first mode.
        used: The most that any group has.
        several: Whether that is above 1, in any batch element of a `vmap`.
    """

    each: Laplace
    focus: Array
    used: Array
    several: Array

    def counted(self, used: Array) -> "Components":
        """A condition that is common to a batch keeps `cond` from taking both branches."""
        return self._replace(used=used, several=most_in_batch(used) > 1)

    def at(self, index: Array) -> Laplace:
        """The component of that number, which may be another in each group."""
        return Laplace(_picked(self.each.packed, index))

    def focused(self, index: Array, z: Array) -> tuple[Array, Array]:
        """Draws nodes in to the mode, by a map whose derivative is `focus` there and 1 far away.

        A vague prior under a logistic likelihood makes a wide density with a wall beside its mode.
        Also returns the log Jacobian.
        """
        if z.shape[1] > 1:
            return z, jnp.zeros_like(z[:, 0])
        pull, ease = (
            jnp.where(index == 0, 1 - self.focus, 0),
            1 / (1 + z[:, 0] ** 2 / _FOCAL_WIDTH**2),
        )
        return z * (1 - pull * ease)[:, None], log(1 - pull * ease * (2 * ease - 1))

    def log_share(self, index: Array, y: Array) -> Array:
        """A partition of unity: the part of the integrand at `y` that is left to one component.

        It is in proportion to a Student density about each centre. A Cauchy one would leave each
        component a part of the others' peaks, which its nodes do not resolve.
        """

        def log_kernel(component: Laplace) -> Array:
            spread = log1p(jnp.minimum(component.squared_distance(y), 1e30) / _KERNEL_DF)
            return component.log_density - (_KERNEL_DF + y.shape[1]) / 2 * spread

        def shared() -> Array:
            return _picked(jax.nn.log_softmax(jax.vmap(log_kernel)(self.each), axis=0), index)

        def whole() -> Array:
            return jnp.zeros(len(y), y.dtype)

        found: Array = jax.lax.cond(self.several, shared, whole)
        return found


class Found(NamedTuple):
    """What the search knows of each group.

    Attributes:
        components: All of its approximations.
        main: The one with the most mass.
        regular: Whether that is the only one, with the scale that the curvature gave.
        log_lost: The log mass of modes for which there was no room.
        unbounded: Whether its density never fell along some ray.
        extreme: Whether any log density was not finite.
    """

    components: Components
    main: Laplace
    regular: Array
    log_lost: Array
    unbounded: Array
    extreme: Array


class _Start(NamedTuple):
    """Newton's method runs from a `wanted` start, unless it is a `shoulder` with its own scale."""

    guess: Laplace
    wanted: Array
    shoulder: Array


class _State(NamedTuple):
    found: Found
    counts: Array
    start: _Start
    patience: Array


def search(groups: Groups, start: Array, gain: float) -> Found:
    """Runs rounds until several in a row find nothing new. `gain` is as for `newton`."""
    count, dim = groups.shape
    # On a line the rays see all that a restart would, but between their distances. Few groups can
    # afford to look there too.
    least_rounds = 1 + min(2 * dim, 16) if dim > 1 else 4 * (count < 64)

    def run_round(state: _State, number: Array) -> _State:
        known, (guess, wanted, shoulder) = state.found, state.start
        each = known.components.each
        climbed = newton(groups, guess.centre, wanted & ~shoulder, gain)
        fresh = select(shoulder, guess.moved(guess.centre, climbed.log_density), climbed)
        if dim > 1:  # Steps can stall on a ridge. A mode has a valley between it and the main one.
            nearer = fresh.centre + (known.main.centre - fresh.centre) / 4
            is_lower = fresh.log_density < known.main.log_density
            wanted &= shoulder | ~is_lower | ~(groups(nearer) > fresh.log_density)
        is_new = (number == 0) | (wanted & _is_apart(fresh, each, known.main))
        old = known.components.at(jax.lax.rem(number, jnp.maximum(state.counts, 1)))
        rays = _settled_rays(groups, select(is_new, fresh, old), is_new, number)

        has_room = state.counts < MOST_COMPONENTS
        kept, lost = is_new & has_room, is_new & ~has_room & ~shoulder
        is_own = (jnp.arange(MOST_COMPONENTS)[:, None] == state.counts[None]) & kept[None]
        each, counts = jax.vmap(select, (0, None, 0))(is_own, rays.about, each), state.counts + kept
        focus = jnp.where(number == 0, rays.focus, known.components.focus)
        is_main = kept & ((number == 0) | (rays.about.log_mass > known.main.log_mass))
        found = Found(
            known.components._replace(each=each, focus=focus),
            select(is_main, rays.about, known.main),
            jnp.where(number == 0, ~rays.rescaled, known.regular & ~kept),
            jnp.where(lost, jnp.maximum(known.log_lost, rays.about.log_mass), known.log_lost),
            known.unbounded | (is_new & rays.unsettled),
            known.extreme | ~jnp.all(jnp.isfinite(rays.log_densities)),
        )
        following, has_peak = _next_start(rays, number)
        if dim > 1:  # Modes often lie on both sides of the start, as when a sign is free.
            opposite = rays.about.moved(2 * start - rays.about.centre, rays.about.log_density)
            mirrored = (number == 0) & ~has_peak
            following = following._replace(guess=select(mirrored, opposite, following.guess))
        at_first = jnp.maximum(least_rounds, 4 * jnp.any(has_peak))
        later = jnp.where(jnp.any(kept), 16, state.patience - 1)
        return _State(found, counts, following, jnp.where(number == 0, at_first, later))

    zeros, no = jnp.zeros(count, start.dtype), jnp.zeros(count, bool)
    blank = Laplace.blank(start)
    slots = tree_map(lambda x: jnp.broadcast_to(x, (MOST_COMPONENTS, *x.shape)), blank)
    none = Components(slots, zeros, jnp.int32(1), jnp.bool_(False))
    first = _State(
        Found(none, blank, no, zeros - np.inf, no, jnp.bool_(False)),
        jnp.zeros(count, jnp.int32),
        _Start(blank, ~no, no),
        jnp.int32(1),
    )
    end, _ = iterate(run_round, first, lambda state: state.patience > 0, cap=_MOST_ROUNDS)
    used = jnp.max(end.counts)
    return end.found._replace(components=end.found.components.counted(used))


def _picked(x: Array, index: Array) -> Array:
    index = index.astype(jnp.uint32)
    return x[index, jnp.arange(len(index), dtype=index.dtype)] if index.ndim else x[index]


def _is_apart(fresh: Laplace, each: Laplace, main: Laplace) -> Array:
    """Whether it has mass that matters, and no known component covers it."""

    def is_covered(known: Laplace) -> Array:
        apart = jnp.maximum(
            known.squared_distance(fresh.centre), fresh.squared_distance(known.centre)
        )
        return (apart < _COVERED**2) & (known.log_density > -np.inf)

    matters = fresh.log_mass > main.log_mass + _NEGLIGIBLE
    return matters & ~jnp.any(jax.vmap(is_covered)(each), axis=0)


class _Rays(NamedTuple):
    """Log densities, of shape (k axes, 2 sides, distances, G), along the axes of `about`."""

    about: Laplace
    log_densities: Array
    factors: Array
    rescaled: Array
    focus: Array

    @property
    def unsettled(self) -> Array:
        return jnp.any(self.factors > 1, axis=1)


def _distances(number: Array, like: Array, steps: Array) -> Array:
    """Of shape (steps, G). Each round, and each group, looks between those of the others."""
    turns = number.astype(like.dtype) + (jnp.arange(len(like)) & 1023).astype(like.dtype)
    return jnp.exp(math.log(_RATIO) * (steps.astype(like.dtype) - _fraction(turns * GOLDEN)[None]))


def _fraction(x: Array) -> Array:
    return x - jnp.floor(x)


def _settled_rays(groups: Groups, about: Laplace, may_rescale: Array, number: Array) -> _Rays:
    """Rescales each axis until the density falls along it within twice the distance of a normal."""
    (count, dim), dtype = groups.shape, about.centre.dtype
    distances = _distances(number, about.log_det, jnp.arange(_DISTANCES)[:, None])
    offsets = jnp.concatenate([-distances, distances])[..., None]

    def evaluate(rays: _Rays, _: Array) -> _Rays:
        about = rays.about.stretched(rays.factors)

        def along(axis: Array) -> Array:
            return jax.vmap(groups)(about.centre[None] + offsets * axis[None])

        found = jax.lax.map(along, about.scale.transpose(2, 0, 1)).reshape(dim, 2, -1, count)
        found = jnp.where(found < np.inf, found, -np.inf)
        # A normal falls by 4.5 at 3 sd. A point that falls less stands for where a parabola through
        # it would get there. So does the nearest, and any other that falls more stands for itself.
        falls = jnp.maximum(about.log_density[None, None, None] - found, 0)
        least = np.where(np.arange(_DISTANCES) == 0, 1e-3, 1).astype(dtype)[None, None, :, None]
        reaches = distances[None, None] * jnp.maximum(jnp.sqrt(4.5 / falls), least)
        reaches = jnp.min(reaches, axis=2)
        factors = jnp.minimum(jnp.mean(reaches, axis=1).T / 3, 1e3)
        evenness = jnp.minimum(*reaches[0]) / jnp.maximum(*reaches[0])
        focus = jnp.where(evenness < 0.25, jnp.maximum(4 * evenness, 0.03) ** 2, 1)
        is_resolved = (about.grain < 0.25) & ~about.is_coarse
        is_off = (may_rescale & is_resolved)[:, None] & ((factors < 0.5) | (factors > 2))
        rescaled = rays.rescaled | jnp.any(is_off, axis=1)
        # A curvature that was wrong is the mark of a kink at the mode.
        focus = jnp.where(rescaled, jnp.minimum(focus, 0.03**2), focus)
        return _Rays(about, found, jnp.where(is_off, factors, 1), rescaled, focus)

    blank = _Rays(
        about,
        jnp.zeros((dim, 2, _DISTANCES, count), dtype),
        jnp.ones((count, dim), dtype),
        jnp.zeros(count, bool),
        jnp.ones(count, dtype),
    )
    return iterate(
        evaluate,
        blank,
        lambda rays: jnp.any(rays.factors != 1),
        cap=_MOST_RESCALINGS,
        at_least_once=True,
    )[0]


def _next_start(rays: _Rays, number: Array) -> tuple[_Start, Array]:
    """One of the further peaks of mass along the rays, and whether there is any.

    The mass at a distance r goes as r times the density, and its first peak is the component's own.
    In several dimensions a mode may lie off all rays. So with no peak the start is far out on one.
    """
    about, found = rays.about, rays.log_densities
    dim, _, _, count = found.shape
    centre = about.log_density[None, None, None]
    noise = 1e-3 + 16 * eps(found) * jnp.abs(found)
    inner = jnp.concatenate([jnp.broadcast_to(centre, (dim, 2, 1, count)), found[:, :, :-1]], 2)
    outer = jnp.concatenate([found[:, :, 1:], jnp.full_like(found[:, :, :1], -np.inf)], 2)
    place = np.arange(_DISTANCES, dtype=found.dtype)[None, None, :, None]
    step = math.log(_RATIO)
    is_peak = ((found + step > inner + noise) | (place == 0)) & (found > outer + step)
    is_later = place > jnp.min(jnp.where(is_peak, place, np.inf), axis=2, keepdims=True)
    is_peak &= is_later | (found > centre + noise)
    # A narrow mode may only lift one point above the parabolas through its neighbours.
    before, own, after = (
        (centre - x) / _RATIO ** (2 * i) for i, x in enumerate((inner, found, outer))
    )
    is_lifted = (own + noise < 0.9 * jnp.minimum(before, after)) & (after < np.inf)
    is_peak |= is_lifted & (own > 0)
    is_peak &= (about.grain < 0.25)[None, None, None]  # Or rounding would make steps of the rays.

    # Peaks take their turns in an order that changes with the round.
    numbers = np.arange(2 * dim * _DISTANCES).reshape(dim, 2, -1, 1)
    turns = 2 + _fraction((number + 1) * numbers * GOLDEN).astype(found.dtype)
    is_far = (numbers // _DISTANCES == number % (2 * dim)) & (found > centre - _DEEPEST_START)
    turns += is_lifted | (found > inner + noise)  # Otherwise the peak is a shoulder.
    ranks = jnp.where(is_peak, turns, jnp.where(is_far & (dim > 1), place / _DISTANCES, -1))
    ranks = ranks.reshape(-1, count)
    best, rank = jnp.argmax(ranks, axis=0), jnp.max(ranks, axis=0)
    axis, side, at = jnp.unravel_index(best, found.shape[:3])
    distance = _distances(number, about.log_det, at[None])[0]
    z = jax.nn.one_hot(axis, dim, dtype=found.dtype) * ((2 * side - 1) * distance)[:, None]
    widths = jnp.broadcast_to(distance[:, None] / 2, z.shape)
    guess = about.stretched(widths).moved(about.place(z), about.log_density)
    return _Start(guess, rank >= 0, (rank >= 2) & (rank < 3)), rank >= 2
