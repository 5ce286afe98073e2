"""The search for all of a target's mass, from the parts: anneal, add modes, and refit."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.annealing import Annealing, AnnealingState, Particles
from jaxmc.adapt.defensive import defend
from jaxmc.adapt.effort import Effort, round_size
from jaxmc.adapt.em import FEW_DIMENSIONS, fit_mixture, weighted_rows
from jaxmc.adapt.loop import run
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.multistart import Multistart
from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.refitting import (
    KEPT_PARTICLES,
    LEAST_EFFICIENCY,
    Refitting,
    RefittingState,
)
from jaxmc.adapt.sweep import Sweep
from jaxmc.adapt.target import Target
from jaxmc.adapt.transport import TriangularMap, fit_transport
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.pytree import PyTree, select
from jaxmc.numerics.cholesky import matmul
from jaxmc.points.stream import Fork, Stream
from jaxmc.tracing.driver import stage
from jaxmc.tracing.progress import Progress

# Beyond this many dimensions a transport map has too many parameters for the draws of a round.
MOST_TRANSPORTED = 64
_TEMPERATURES, _ROUNDS = 400, 50
# The steps of a progress bar: those of annealing, and all.
_ANNEALING_STEPS = 50
PROGRESS_STEPS = _ANNEALING_STEPS + _ROUNDS
# The sweep's plan is split into at most so many rounds, and it may go on for so many times as long.
_SWEEPS, _LONGER = 8, 8
_CUT_DRAWS = 1024


def capacity(dim: int) -> int:
    """The most components. Each needs draws in proportion to its dim^2 parameters."""
    return 64 if dim <= FEW_DIMENSIONS else 32 if dim <= 16 else 16 if dim <= 32 else 8


class Explored(NamedTuple):
    """Where refitting starts from.

    Attributes:
        mixture: With a component for each mode.
        particles: Those of annealing, if any.
        best: The highest point.
        has_mass: Whether any density was found.
        settled: Whether annealing reached the target, and the search for modes settled.
        num_evaluations: So far.
    """

    mixture: StudentMixture
    particles: Particles | None
    best: Array
    has_mass: Array
    settled: Array
    num_evaluations: Array


def explore(
    stream: Stream,
    annealing: Annealing,
    first: AnnealingState,
    sweep: Sweep,
    effort: Effort,
    hints: Array | None = None,
    bar: Progress | None = None,
) -> Explored:
    """Anneals, and adds the modes that annealing passed by. Two rounds are left for refitting.

    `hints` are starting points. A sweep of no blocks is not made.
    """

    def tick(state: AnnealingState) -> None:
        if bar:  # The inverse temperature grows about geometrically.
            bar.tick((_ANNEALING_STEPS * state.beta**0.2).astype(jnp.int32))

    limit = effort.max_evaluations - 2 * effort.round_size
    annealing = dataclasses.replace(annealing, max_evaluations=limit)
    last = run(stream.fork(Fork.ANNEALING).key(), annealing, first, _TEMPERATURES, callback=tick)

    rounds = jnp.clip(sweep.blocks // _SWEEPS, 1, _SWEEPS)
    widths = 5 * jnp.linalg.norm(first.mixture.scales[0], axis=1)
    multistart = Multistart(
        annealing.target,
        dataclasses.replace(sweep, blocks=sweep.blocks // rounds),
        effort.num_starts,
        patience=rounds,
        log_volume=jnp.sum(jnp.log(widths)),
        max_evaluations=limit - last.num_evaluations,
    )
    state = multistart.init(last.mixture, last.particles)
    state = state._replace(done=state.done | (sweep.blocks == 0))
    if hints is not None:
        state = state._replace(hints=jnp.vstack([hints, state.hints]))
    state = run(stream.fork(Fork.SWEEP).key(), multistart, state, _LONGER * rounds)
    # Without enough live particles there was nothing to anneal, and the modes are all there is.
    settled = state.settled & ((last.beta == 1) | first.done)
    spent, has_mass = last.num_evaluations + state.num_evaluations, state.log_normalizer > -jnp.inf
    return Explored(state.mixture, last.particles, state.best, has_mass, settled, spent)


class Fit(NamedTuple):
    """The end of a search.

    Attributes:
        proposal: On the user's scale.
        state: The last of `Refitting`, without its particles.
        reference: The defensive component, unless there is a transport map.
        best: The highest point.
        settled: Whether the exploration settled, and refitting converged or stalled in time.
    """

    proposal: Proposal
    state: RefittingState
    reference: StudentMixture
    best: Array
    settled: Array

    @staticmethod
    def of(refitting: Refitting, last: RefittingState, start: Explored) -> "Fit":
        """From the last state."""
        proposal, settled = refitting.proposal(last), last.done & start.settled
        return Fit(
            proposal, last._replace(particles=None), refitting.reference, start.best, settled
        )

    def in_own_coordinates(self, target: Target) -> Target:
        """The target, with its circles cut where the proposal's are."""
        cut = self.proposal._constraints.cut
        return Target(target.log_density, dataclasses.replace(target.coordinates, cut=cut))


def refine(
    key: Array, refitting: Refitting, start: Explored, transport: bool, bar: Progress | None = None
) -> Fit:
    """Refits from what was explored, for up to 50 rounds, unless no density was found.

    If the fit diverges, or ends with an ESS below 0.002 a draw, the result is the last mixture that
    had no transport map, and is not settled.
    """

    def tick(state: RefittingState) -> None:
        if bar:
            bar.tick(jnp.where(state.done, PROGRESS_STEPS, _ANNEALING_STEPS + state.rounds))

    if refitting.target.coordinates.periodic:
        target, start = _cut_anew(key, refitting.target, start)
        refitting = dataclasses.replace(refitting, target=target)
    transport &= 1 < refitting.target.dim <= MOST_TRANSPORTED
    first = refitting.init(start.mixture, start.particles, transport=transport)
    spent = start.num_evaluations > refitting.max_evaluations - refitting._size
    first = first._replace(done=~start.has_mass | spent, num_evaluations=start.num_evaluations)
    last = run(key, refitting, first, _ROUNDS, callback=tick)
    # A map that was fitted to a handful of draws may overflow, as on an improper density.
    # If every draw does, the efficiency is NaN.
    useless = ~(last.efficiency >= LEAST_EFFICIENCY / 10) | (last.highest_log_normalizer == jnp.inf)
    unmapped = last._replace(
        mixture=last.plain_mixture, transport=first.transport, done=jnp.array(False)
    )
    return Fit.of(refitting, select(useless, unmapped, last), start)


@stage()
def _cut_anew(key: Array, target: Target, start: Explored) -> tuple[Target, Explored]:
    """With each circle cut where the mixture has no mass, so that no mode lies across a cut."""
    old, mixture = target.coordinates, start.mixture
    # Half of the way to each draw, since the tails of a t would go round the whole circle.
    bulk = mixture._replace(scales=mixture.scales / 2).sample(key, _CUT_DRAWS)
    new = old.cut_away_from(jax.vmap(old.constrain)(bulk)[0])

    def change(y: Array) -> Array:
        return new.unconstrain(old.constrain(y)[0])

    means, scales = mixture._carried(change)
    sound = jnp.all(jnp.isfinite(scales), axis=(1, 2))
    means, scales = select(sound, (means, scales), (mixture.means, mixture.scales))
    start = start._replace(
        mixture=mixture._replace(means=means, scales=scales), best=change(start.best)
    )
    if (particles := start.particles) is not None:
        y = jax.vmap(change)(particles.y)
        gains = jax.vmap(new.constrain)(y)[1] - jax.vmap(old.constrain)(particles.y)[1]
        log_target = jnp.where(jnp.isfinite(gains), particles.log_target + gains, -jnp.inf)
        start = start._replace(particles=particles._replace(y=y, log_target=log_target))
    return Target(target.log_density, new), start


def reference_of(y: Array) -> StudentMixture:
    """A t with the median of the finite entries, and as wide as their middle 68%."""
    levels = jnp.array([0.16, 0.5, 0.84], y.dtype)
    low, middle, high = jnp.nanquantile(jnp.where(jnp.isfinite(y), y, jnp.nan), levels, axis=0)
    return StudentMixture.single(middle, jnp.diag((high - low) / 2))


def with_capacity(single: StudentMixture, count: int) -> StudentMixture:
    """A mixture with `count` places: this component in the first, and the others free."""
    return StudentMixture.single(single.means[0], single.scales[0], capacity=count)


@stage()
def fit_to_draws(
    coordinates: Coordinates, points: PyTree, weights: Array, log_density: Array, one_mode: Array
) -> Proposal:
    """A proposal from weighted draws that were made by other means, with no evaluation."""
    dim, coordinates = len(coordinates.low), coordinates.cut_away_from(points, weights)
    y = jax.vmap(coordinates.unconstrain)(points)
    log_target = log_density + jax.vmap(coordinates.constrain)(y)[1]
    # The size that `Refitting` fits to, so that an eager call compiles the parts once.
    spare = max(KEPT_PARTICLES + round_size(dim) - len(y), 0)
    y, weights, log_target = (
        jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1))[: KEPT_PARTICLES + round_size(dim)]
        for x in (
            y,
            jnp.where(jnp.isfinite(log_target + jnp.sum(y, axis=1)), weights, 0),
            log_target,
        )
    )
    transport, z = None, y
    if 1 < dim <= MOST_TRANSPORTED:
        transport = select(one_mode, fit_transport(y, weights), TriangularMap.identity(y[0]))
        z, log_dets = jax.vmap(transport.inverse)(y)
        log_target += log_dets
    z, weights = weighted_rows(z, weights)
    mean = matmul(weights, z)
    whole = StudentMixture.single(mean, jnp.diag(jnp.sqrt(matmul(weights, (z - mean[None]) ** 2))))
    mixture = jax.lax.fori_loop(
        0,
        3,
        lambda _, old: fit_mixture(old, z, weights, log_target),
        with_capacity(whole, capacity(dim)),
    )
    return Proposal(defend(mixture, whole), coordinates, transport)
