"""The fit to a bare density, which has a starting point in place of a prior."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.annealing import Annealing, Particles
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.multistart import other_modes, search_range
from jaxmc.adapt.refitting import UNEVEN, Refitting
from jaxmc.adapt.search import (
    MOST_TRANSPORTED,
    NUM_STARTS,
    Explored,
    Fit,
    capacity,
    explore,
    num_particles,
    refine,
    with_capacity,
)
from jaxmc.adapt.target import Target
from jaxmc.adapt.whitening import Mode, find_mode
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import blank, select
from jaxmc.numerics.cholesky import triangular_root
from jaxmc.points.stream import Fork, Stream
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import stage

# The ESS a draw that a fit about one mode aims at; and that below which a search is worth its time.
_GOOD, _FAIR = 0.7, 0.1
# That fit ends at its first round without progress, since the search stands behind it. It has no
# widened copies either, which would double the squared error on a nearly normal target.
_PATIENCE = 1


def capacity_from_point(dim: int, searches: bool) -> int:
    """The most components. In many dimensions the draws of a round can pin down only one."""
    return 1 if dim > MOST_TRANSPORTED else capacity(dim) if searches else 4


@stage()
def fit_from_point(
    stream: Stream, target: Target, origin: Array, reach: Array | None
) -> tuple[Fit, Fault]:
    """Refits the Laplace approximation, and searches widely if that is not enough.

    Returns:
        The fit, and the failure to find a mode, if any. A search may have made up for that.
    """
    mode = find_mode(target, origin)
    whitening, zero = mode.whitening, jnp.zeros_like(origin[0])
    laplace = StudentMixture.single(whitening.shift, triangular_root(whitening.matrix))
    mixture = with_capacity(laplace, capacity_from_point(target.dim, reach is not None))
    near = Explored(mixture, None, origin[None], zero + mode.fault.ok, zero)
    maxima, has_others = origin[None], jnp.array(False)
    if reach is not None:
        maxima, has_others, count = other_modes(
            stream.fork(Fork.SCOUTS), target, whitening, origin, reach
        )
        near, has_others = near._replace(num_evaluations=count), has_others & mode.fault.ok
    if reach is None or target.dim > MOST_TRANSPORTED:
        refitting = Refitting(
            target, laplace, efficiency=_GOOD, widened=0.0, explore=False, patience=_PATIENCE
        )
        fit = refine(stream.fork(Fork.REFITTING).key(), refitting, near, transport=False)
        return fit._replace(settled=fit.settled & ~has_others), mode.fault
    at_once = has_others | (mode.fault.status == Status.NO_MODE)
    return _near_or_wide(
        stream, target, mode, laplace, near, at_once, origin, reach, maxima
    ), mode.fault


def _near_or_wide(
    stream: Stream,
    target: Target,
    mode: Mode,
    laplace: StudentMixture,
    near: Explored,
    at_once: Array,
    origin: Array,
    reach: Array,
    maxima: Array,
) -> Fit:
    """The fit about the mode, then the search: two iterations of a loop, compiled once."""
    centre = jnp.where(mode.fault.ok, mode.whitening.shift, origin)
    sds = jnp.where(mode.fault.ok, jnp.linalg.norm(mode.whitening.matrix, axis=1), 0)
    wide = StudentMixture.single(
        origin, jnp.diag(jnp.maximum(search_range(origin, centre, reach), 3 * sds))
    )
    hints = jnp.vstack([centre, jnp.where(mode.fault.ok, maxima, origin[None])])
    y = jnp.broadcast_to(centre, (num_particles(target.dim), target.dim))
    near = near._replace(particles=Particles(y, 0 * y[:, 0], 0 * y[:, 0]), starts=y[:NUM_STARTS])

    def annealed(start: Explored) -> Explored:
        reference = wide._replace(df=(4.0,))
        annealing = Annealing(target, reference)
        draws = reference._draw(stream.fork(Fork.POPULATION), (len(y),))
        first = annealing.init(draws, with_capacity(wide, capacity(target.dim)))
        found = explore(stream.fork(Fork.ANNEALING).key(), annealing, first)
        return found._replace(num_evaluations=start.num_evaluations + found.num_evaluations)

    def attempt(searches: Array, spent: Array) -> Fit:
        start = lazy_cond(searches, annealed, near._replace(num_evaluations=spent))
        refitting = Refitting(
            target,
            select(searches, wide, laplace),
            jnp.vstack([start.starts, hints]),
            efficiency=jnp.where(searches, Refitting.efficiency, _GOOD),
            memory=searches * Refitting.memory,
            widened=searches * Refitting.widened,
            explore=searches,
            patience=jnp.where(searches, Refitting.patience, _PATIENCE),
        )
        return refine(stream.fork(Fork.REFITTING).key(), refitting, start, transport=True)

    def step(state: tuple[Fit, Array], number: Array) -> tuple[Fit, Array]:
        old, searches = state[0].state, at_once | (number > 0)
        fit = attempt(searches, jnp.maximum(old.num_evaluations, near.num_evaluations))
        last = fit.state
        poor = (
            ~fit.settled | (last.efficiency < _FAIR) | (last.max_weight * last.efficiency > UNEVEN)
        )
        return fit._replace(
            state=last._replace(rounds=old.rounds + last.rounds)
        ), poor & ~searches & mode.fault.ok

    unfitted = Refitting(target, laplace)
    state = unfitted.init(near.mixture, transport=target.dim > 1)
    first: tuple[Fit, Array] = (
        blank(jax.eval_shape(Fit.of, unfitted, state, at_once)),
        jnp.array(True),
    )
    return iterate(step, first, lambda state: state[1])[0][0]
