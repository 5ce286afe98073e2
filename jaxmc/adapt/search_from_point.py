"""The fit to a bare density, which has a starting point in place of a prior."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.annealing import Annealing, Particles
from jaxmc.adapt.effort import Effort
from jaxmc.adapt.local_modes import OtherModes, other_modes, search_range
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.refitting import UNEVEN, Refitting
from jaxmc.adapt.search import (
    MOST_TRANSPORTED,
    Explored,
    Fit,
    capacity,
    explore,
    refine,
    with_capacity,
)
from jaxmc.adapt.sweep import Sweep
from jaxmc.adapt.target import Target
from jaxmc.adapt.whitening import Mode, find_mode
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import PyTree, blank, pytree, select, static
from jaxmc.numerics.cholesky import triangular_root
from jaxmc.points.stream import Fork, Stream
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import stage

# The ESS a draw that a fit about one mode aims at; and that below which a search is worth its time.
_GOOD, _FAIR = 0.7, 0.1
# That fit ends at its first round without progress, since the search stands behind it. It has no
# widened copies either, which would double the squared error on a nearly normal target.
_PATIENCE = 1
# A search is begun only if so many evaluations are left for each particle.
_SEARCH_COST = 32
# Without a search, another mode is a doubt unless its log density is this much lower a dimension.
_NEGLIGIBLE = 5.0


def capacity_from_point(dim: int, searches: bool) -> int:
    """The most components. In many dimensions the draws of a round can pin down only one."""
    return 1 if dim > MOST_TRANSPORTED else capacity(dim) if searches else 4


@stage()
def fit_from_point(
    stream: Stream, target: Target, origin: Array, reach: Array | None, effort: Effort
) -> tuple[Fit, Fault]:
    """Refits the Laplace approximation, and searches widely if that is not enough.

    Returns:
        The fit, and the failure to find a mode, if any. A search may have made up for that.
    """
    mode = find_mode(target, origin, effort.max_evaluations // 2)
    whitening, ok = mode.whitening, mode.fault.ok
    laplace = StudentMixture.single(whitening.shift, triangular_root(whitening.matrix))
    mixture = with_capacity(laplace, capacity_from_point(target.dim, reach is not None))
    near = Explored(
        mixture, None, jnp.where(ok, whitening.shift, origin), ok, ok, mode.num_evaluations
    )
    if reach is not None:
        left = dataclasses.replace(
            effort, max_evaluations=effort.max_evaluations - mode.num_evaluations
        )
        others = other_modes(stream.fork(Fork.SCOUTS), target, whitening, origin, reach, left)
        near = near._replace(
            settled=ok & (others.highest < -_NEGLIGIBLE * target.dim),
            num_evaluations=near.num_evaluations + others.num_evaluations,
        )
        if target.dim <= MOST_TRANSPORTED:
            fit = _near_or_wide(stream, target, mode, near, others, origin, reach, effort)
            return fit, mode.fault
    refitting = _refitting(target, laplace, effort, False)
    return refine(stream.fork(Fork.REFITTING).key(), refitting, near, transport=False), mode.fault


def _refitting(
    target: Target, reference: StudentMixture, effort: Effort, searches: Any
) -> Refitting:
    return Refitting(
        target,
        reference,
        efficiency=jnp.where(searches, Refitting.efficiency, _GOOD),
        memory=searches * Refitting.memory,
        widened=searches * Refitting.widened,
        explore=searches,
        patience=jnp.where(searches, Refitting.patience, _PATIENCE),
        n=effort.round_size,
        max_evaluations=effort.max_evaluations,
    )


def _near_or_wide(
    stream: Stream,
    target: Target,
    mode: Mode,
    near: Explored,
    others: OtherModes,
    origin: Array,
    reach: Array,
    effort: Effort,
) -> Fit:
    """The fit about the mode, then the search: two iterations of a loop, compiled once."""
    ok, centre, laplace = mode.fault.ok, near.best, with_capacity(near.mixture, 1)
    sds = jnp.where(ok, jnp.linalg.norm(mode.whitening.matrix, axis=1), 0)
    wide = StudentMixture.single(
        origin, jnp.diag(jnp.maximum(search_range(origin, centre, reach), 3 * sds))
    )
    y = jnp.broadcast_to(centre, (effort.particles, target.dim))
    near = near._replace(particles=Particles(y, 0 * y[:, 0], 0 * y[:, 0]))

    def can_search(spent: Array) -> Array:
        affordable: Array = effort.max_evaluations - spent >= _SEARCH_COST * effort.particles
        return affordable

    def annealed(start: Explored) -> Explored:
        reference = wide._replace(df=(4.0,))
        annealing = Annealing(target, reference)
        draws = reference._draw(stream.fork(Fork.POPULATION), (len(y),))
        first = annealing.init(draws, with_capacity(wide, capacity(target.dim)))
        first = first._replace(num_evaluations=first.num_evaluations + start.num_evaluations)
        points = _Draws(Proposal(reference, target.coordinates), len(y))
        sweep = Sweep(target.log_density, points, effort.blocks)
        hints = jnp.vstack([centre, jnp.where(ok, others.maxima, origin[None])])
        return explore(stream, annealing, first, sweep, effort, hints)

    def step(state: tuple[Fit, Array], number: Array) -> tuple[Fit, Array]:
        old, searches = state[0].state, at_once | (number > 0)
        spent = jnp.maximum(old.num_evaluations, near.num_evaluations)
        start = lazy_cond(searches, annealed, near._replace(num_evaluations=spent))
        refitting = _refitting(target, select(searches, wide, laplace), effort, searches)
        fit = refine(stream.fork(Fork.REFITTING).key(), refitting, start, transport=True)
        last = fit.state
        poor = (
            ~fit.settled | (last.efficiency < _FAIR) | (last.max_weight * last.efficiency > UNEVEN)
        )
        poor |= last.transport_fits > 0  # Only annealing reaches the ends of such a target.
        again = poor & ~searches & ok & can_search(last.num_evaluations)
        return fit._replace(state=last._replace(rounds=old.rounds + last.rounds)), again

    # Even a low mode shows that there may be high ones.
    at_once = ok & (others.highest > -jnp.inf) | (mode.fault.status == Status.NO_MODE)
    at_once &= can_search(near.num_evaluations)
    unfitted = Refitting(target, laplace)
    state = unfitted.init(near.mixture, transport=target.dim > 1)
    first: tuple[Fit, Array] = blank(jax.eval_shape(Fit.of, unfitted, state, near)), jnp.array(True)
    return iterate(step, first, lambda state: state[1])[0][0]


@pytree
class _Draws:
    """Maps a stream to a block of a distribution's draws."""

    dist: Proposal
    size: int = static()

    def __call__(self, stream: Stream) -> PyTree:
        return self.dist._draw(stream, (self.size,))
