"""The fresh draws of a fitted proposal, and the Sample that is made of them."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.constraints.bounds import free_reach
from jaxmc.core.pytree import PyTree, take
from jaxmc.estimation.constructors import weighted_sample, with_mean_weight_as_evidence
from jaxmc.estimation.derivatives import with_scored_weights
from jaxmc.estimation.designs.design import Replicates
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Scored, ScoreSource
from jaxmc.estimation.weighted_mean import Weights, self_normalize
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.direct import REPLICATES, draw_at
from jaxmc.samplers.importance.blocks import log_targets
from jaxmc.samplers.importance.fitting import LEAST_EFFICIENCY
from jaxmc.samplers.importance.search.explore import Explored
from jaxmc.samplers.importance.search.modes import weigh_modes
from jaxmc.samplers.importance.search.refitting import guarded, weigh
from jaxmc.samplers.importance.search.terrain import Terrain
from jaxmc.samplers.importance.search.warp import Warped
from jaxmc.samplers.importance.student_mixture import StudentMixture, Unwhitened
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.status import Doubt, Fault, doubt_if
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import padded_size, stage

# With more mass than this where squares are about to overflow, some lies beyond it.
_MOST_AT_THE_END = 1e-3
_FURTHER, _PROBES = 30, 2048
_SETS = REPLICATES["sobol"]


class Drawn(NamedTuple):
    """Weighted draws and how they came about. None of it is differentiable.

    Attributes:
        whitening: Maps the vectors of everything else here to points.
        proposal: What made the draws.
        straight: A mixture like it, without a warp.
        values: The points.
        weights: Theirs, by `guarded_weights`.
        modes: The centre of each, as a vector.
        shares: Of the modes.
    """

    whitening: Whitening
    proposal: Warped
    straight: StudentMixture
    values: PyTree
    weights: Weights
    modes: Array
    shares: Array
    evaluations: Array
    doubts: Array
    fault: Fault


def final_draws(stream: Stream, mixture: StudentMixture, n: int) -> Array:
    """Sobol points of the mixture."""
    # A longer run of Sobol points starts with the shorter one.
    size = padded_size(n, mixture.means.shape[1]) if n >= _SETS else n
    return _sobol_draws(stream.fork(Fork.FINAL_DRAWS), mixture, size)[:n]


@stage("n")
def _sobol_draws(stream: Stream, mixture: StudentMixture, n: int) -> Array:
    draws: Array = draw_at(stream, mixture, n, "sobol")[0]
    return draws


def draw_explored(
    stream: Stream, terrain: Terrain, found: Explored, n: int, decode: Callable[[PyTree], PyTree]
) -> Drawn:
    """`n` draws from what a search found. `decode` turns a batch of points into the user's."""
    fit, bounds = found.fit, terrain.plain.coordinates
    proposal = fit.proposal(terrain)
    z = final_draws(stream, proposal.mixture, n)
    y, log_target, log_proposal, values = weigh(terrain, proposal, z)
    log_ratios = jnp.where(log_target == -jnp.inf, -jnp.inf, log_target - log_proposal)
    judged, evaluations = guarded_weights(log_ratios), fit.evaluations + n
    weights = jnp.exp(judged.log_weights)
    values, bounded = decode(values), jnp.isfinite(bounds.low) | jnp.isfinite(bounds.high)
    end = 0.9 * free_reach(y)
    ends = jnp.abs(y) > jnp.where(bounded, end, math.exp(end))[None]
    if bounds.tails is not None:  # A power law goes on beyond the end.
        ends &= (
            jnp.where(y < 0, bounds.tails.rates[None, :, 0], bounds.tails.rates[None, :, 1]) == 0
        )
    at_the_end = jnp.any(ends, axis=1)
    # Far more mass in an earlier round than now means that some has been lost.
    lost = fit.most_log_mass > judged.log_mean + 1
    if terrain.prior is None:
        lost |= _goes_on(terrain, fit.known.summit, *take((y, log_target, weights), slice(_PROBES)))
        evaluations += min(n, _PROBES)
    doubts = doubt_if(~found.settled | lost, Doubt.UNSETTLED) | doubt_if(
        jnp.sum(weights, where=at_the_end) > _MOST_AT_THE_END, Doubt.PRECISION_LIMIT
    )
    return Drawn(
        terrain.plain,
        proposal,
        guarded(fit.straight, terrain.centre, terrain.scales),
        values,
        judged,
        *weigh_modes(fit.known.components, *jax.tree.map(_padded, (z, y, weights))),
        evaluations,
        doubts,
        density_fault(log_target, values),
    )


def _padded(x: Array) -> Array:
    return jnp.pad(x, [(0, padded_size(len(x)) - len(x))] + [(0, 0)] * (x.ndim - 1))


def _goes_on(terrain: Terrain, top: Array, y: Array, log_target: Array, weights: Array) -> Array:
    """Whether there is about as much mass much further out, as where it diverges like a log."""
    far = log_targets(terrain.target, terrain.plain, top[None] + _FURTHER * (y - top[None]))
    level = far + len(top) * math.log(_FURTHER) > log_target - 1
    return jnp.sum(weights, where=level) > jnp.sum(weights) / 2


def guarded_weights(log_ratios: Array) -> Weights:
    """The weights of draws from a guarded mixture, and the doubts about them.

    The guards raise a few weights where the components end, and with them Pareto's k. That is
    no sign of an infinite variance unless one weight makes up a good share of the squares.
    """
    weights, n = self_normalize(log_ratios), len(log_ratios)
    slight = weights.ess * jnp.exp(2 * jnp.max(weights.log_weights)) < min(3 / math.sqrt(n), 0.02)
    doubts = weights.doubts & ~doubt_if(slight, Doubt.HEAVY_WEIGHTS)
    poor = (doubts & int(Doubt.HEAVY_WEIGHTS) != 0) | (weights.ess < LEAST_EFFICIENCY * n)
    return weights._replace(doubts=doubts | doubt_if(poor, Doubt.NEEDS_MCMC))


def as_answer(
    stream: Stream, drawn: Drawn, dist: Callable[[Array], Scored], **figures: PyTree
) -> Sample:
    """The Sample, with log Z. `distribution` takes that, and gives what the gradients follow."""
    info = {
        "proposal": Unwhitened(drawn.proposal, drawn.whitening),
        "modes": jax.vmap(drawn.whitening.point)(drawn.modes)[0],
        "shares": drawn.shares,
        "num_modes": jnp.sum(drawn.shares > 0, dtype=jnp.int32),
        "num_evaluations": drawn.evaluations,
        **figures,
    }
    design = Replicates(min(_SETS, len(drawn.weights.log_weights)), "sobol")
    sample, log_mean = weighted_sample(drawn.values, drawn.weights, drawn.fault, design)
    for name in info.keys() & {"mode", "modes", "shares"}:
        info[name] = sample.fault.nan_if_failed(info[name])
    sample = dataclasses.replace(
        sample,
        info=Info(**info),
        doubts=drawn.doubts | sample.doubts,
        _score_source=ScoreSource.of(dist(log_mean), stream),
    )
    return with_mean_weight_as_evidence(with_scored_weights(sample), log_mean)
