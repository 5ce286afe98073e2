"""The estimate from a fitted proposal: fresh draws, their weights, and the Sample."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.defensive import is_far
from jaxmc.adapt.effort import FEW_PROBES
from jaxmc.adapt.local_modes import best_of_groups
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.modes import weigh_modes
from jaxmc.adapt.refitting import LEAST_EFFICIENCY, Draws, weigh
from jaxmc.adapt.search import Fit
from jaxmc.adapt.tails import changing_tails_fault
from jaxmc.adapt.target import Target
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.constraints.bounds import free_reach
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.pytree import PyTree, take
from jaxmc.estimation.constructors import weighted_sample, with_mean_weight_as_evidence
from jaxmc.estimation.derivatives import with_scored_weights
from jaxmc.estimation.designs.design import Replicates
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Scored, ScoreSource
from jaxmc.estimation.weighted_mean import Weights, self_normalize
from jaxmc.numerics.logspace import log_sum
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.direct import REPLICATES, draw_at
from jaxmc.status import Doubt, Fault, doubt_if
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import padded_size, stage
from jaxmc.tracing.functions import Traced

# With more mass than this where squares are about to overflow, some lies beyond it.
_MOST_AT_THE_END = 1e-3
# So much of the mass may lie where the density is NaN, judged along so many paths.
_MOST_LOST, _PATHS = 1e-4, 8
# A bare density is probed so many times as far from its mode as these many draws.
_FURTHER, _PROBES = 30, 2048
_SETS, _TAIL_CHECKS = REPLICATES["sobol"], 256
FOR_LARGE_MODELS = (
    "Integrate groups of latent variables out with `marginalize`. Or draw with `gibbs`, or with "
    "NUTS from NumPyro or BlackJAX, and take the evidence from `bridge`."
)


class Weighted(NamedTuple):
    """Fresh draws of a fit, as vectors and as the user's `values`. None is differentiable."""

    fit: Fit
    draws: Draws
    values: PyTree
    weights: Weights
    num_evaluations: Array
    doubts: Array
    fault: Fault


def weighted_draws(
    stream: Stream, target: Target, fit: Fit, n: int, decode: Traced | None = None
) -> Weighted:
    """`n` draws of the fit in 8 independent Sobol sets, with their weights, doubts and failure.

    A NaN or +inf gets no weight if it is far from every fitted component, or lies behind a stretch
    of negligible mass. It is then taken for an overflow.
    `decode` turns a point of the target into the user's, if they differ.
    """
    mixture = fit.proposal.base
    assert isinstance(mixture, StudentMixture)
    # A longer run of Sobol points starts with the shorter one.
    size = padded_size(n, target.dim) if n >= _SETS else n
    z = _sobol_draws(stream, mixture, size)[:n]
    draws, log_ratios = weigh(target, fit.proposal, z)
    # Far from the mass, the user's formula may overflow, and so may the transport map.
    broken, overflowed = ~(log_ratios < jnp.inf), ~jnp.all(jnp.isfinite(draws.y), axis=1)

    def excused(state: tuple[Array, Array]) -> tuple[Array, Array]:
        near = broken & ~(overflowed | is_far(mixture, z) | _is_beyond(draws.y, log_ratios))
        slight, count = _holds_no_mass(target, fit, z, log_ratios, near)
        return broken & (slight | ~near), count

    skipped, probes = lazy_cond(jnp.any(broken), excused, (broken, jnp.int32(0)))
    skipped |= overflowed
    draws = draws._replace(y=jnp.where(overflowed[:, None], fit.best[None], draws.y))
    weights = _defended_weights(jnp.where(skipped, -jnp.inf, log_ratios))
    values = target.points(draws.y)
    values = values if decode is None else jax.vmap(decode)(values)

    at_the_end = _at_the_end(target.coordinates, draws.y)
    overflows = jnp.sum(jnp.exp(weights.log_weights), where=at_the_end) > _MOST_AT_THE_END
    # Far more mass in an earlier round than now means that some has been lost.
    lost = fit.state.highest_log_normalizer > weights.log_mean + 1
    return Weighted(
        fit,
        draws,
        values,
        weights,
        fit.state.num_evaluations + n + probes,
        doubt_if(~fit.settled | lost, Doubt.UNSETTLED) | doubt_if(overflows, Doubt.PRECISION_LIMIT),
        density_fault(jnp.where(skipped, -jnp.inf, draws.log_target), values),
    )


def _is_beyond(y: Array, log_ratios: Array) -> Array:
    """The rows far outside the range of all that have any weight, as a steep map can throw them."""
    sound = jnp.where(log_ratios < jnp.inf, log_ratios, -jnp.inf)
    weighty = (sound > jnp.max(sound) - 10)[:, None]
    low = jnp.min(y, axis=0, where=weighty, initial=jnp.inf, keepdims=True)
    high = jnp.max(y, axis=0, where=weighty, initial=-jnp.inf, keepdims=True)
    return jnp.any((jnp.abs(y - (low + high) / 2) > 3 * (high - low)) & (high > low), axis=1)


def _holds_no_mass(
    target: Target, fit: Fit, z: Array, log_ratios: Array, broken: Array
) -> tuple[Array, Array]:
    """Whether the mass at the `broken` draws is negligible, and the evaluations that showed it.

    A few of them stand for all. Each is given the importance ratio of the last sound point on the
    way to it from the nearest component.
    """
    mixture, rows = fit.state.mixture, best_of_groups(broken.astype(z.dtype), min(_PATHS, len(z)))
    starts = mixture.means[mixture._nearest(z[rows])[0]]
    fractions = jnp.linspace(0, 1, FEW_PROBES // _PATHS, endpoint=False, dtype=z.dtype)
    paths = starts[None] + fractions[:, None, None] * (z[rows] - starts)[None]
    along = weigh(target, fit.proposal, paths.reshape(-1, z.shape[1]))[1].reshape(len(paths), -1)
    last = jnp.sum(jnp.cumprod(along < jnp.inf, axis=0), axis=0) - 1
    edges = jnp.where(last < 0, jnp.inf, jnp.take_along_axis(along, last[None], axis=0)[0])
    lost = jnp.max(edges, where=broken[rows], initial=-jnp.inf) + jnp.log(jnp.sum(broken))
    total = log_sum(jnp.where(log_ratios < jnp.inf, log_ratios, -jnp.inf))
    return lost < total + math.log(_MOST_LOST), jnp.int32(along.size)


@stage("n")
def _sobol_draws(stream: Stream, mixture: StudentMixture, n: int) -> Array:
    draws: Array = draw_at(stream.fork(Fork.FINAL_DRAWS), mixture, n, "sobol")[0]
    return draws


def _at_the_end(coordinates: Coordinates, y: Array) -> Array:
    """The rows that are nearly too large for floats, with no power law to go on beyond them."""
    end, bounded = (
        0.9 * free_reach(y),
        jnp.isfinite(coordinates.low) | jnp.isfinite(coordinates.high),
    )
    ends = jnp.abs(y) > jnp.where(bounded, end, math.exp(end))[None]
    if (tails := coordinates.tails) is not None:
        ends &= jnp.where(y < 0, tails.rates[None, :, 0], tails.rates[None, :, 1]) == 0
    return jnp.any(ends, axis=1)


def with_divergence_check(found: Weighted, target: Target, frugal: bool) -> Weighted:
    """Doubted if there is about as much mass much further out, as where Z diverges like a log."""
    mode, rows = found.fit.best, slice(FEW_PROBES if frugal else _PROBES)
    draws, log_weights = take((found.draws, found.weights.log_weights), rows)
    far = target.log_densities(mode[None] + _FURTHER * (draws.y - mode[None]))
    level, weights = (
        far + len(mode) * math.log(_FURTHER) > draws.log_target - 1,
        jnp.exp(log_weights),
    )
    diverges = jnp.sum(weights, where=level) > jnp.sum(weights) / 2
    return found._replace(
        num_evaluations=found.num_evaluations + len(far),
        doubts=found.doubts | doubt_if(diverges, Doubt.UNSETTLED),
    )


def with_tails_check(found: Weighted, measured: Target, counted: bool) -> Weighted:
    """Failed if the power laws next to the bounds change with the other parameters.

    If `counted`, the evaluations that measured them are added, the first ones too.
    """
    if measured.coordinates.tails is None:
        return found
    values, log_weights = take((found.values, found.weights.log_weights), slice(_TAIL_CHECKS))
    fault, count = changing_tails_fault(
        measured.log_density, measured.coordinates, values, jnp.exp(log_weights)
    )
    spent = found.num_evaluations + counted * count
    return found._replace(fault=found.fault | fault, num_evaluations=spent)


def _defended_weights(log_ratios: Array) -> Weights:
    """The weights of draws from a defended mixture, and the doubts about them.

    The defensive components raise a few weights where the others end, and with them Pareto's k.
    That is no sign of an infinite variance unless one weight makes up a good part of the squares.
    """
    weights, n = self_normalize(log_ratios), len(log_ratios)
    slight = weights.ess * jnp.exp(2 * jnp.max(weights.log_weights)) < min(3 / math.sqrt(n), 0.02)
    doubts = weights.doubts & ~doubt_if(slight, Doubt.HEAVY_WEIGHTS)
    poor = (doubts & int(Doubt.HEAVY_WEIGHTS) != 0) | (weights.ess < LEAST_EFFICIENCY * n)
    return weights._replace(doubts=doubts | doubt_if(poor, Doubt.NEEDS_MCMC))


def modes_of(found: Weighted) -> dict[str, PyTree]:
    """The `modes`, `shares` and `num_modes` of a Sample's `info`."""
    rows = found.draws.z, found.draws.y, jnp.exp(found.weights.log_weights)
    spare = padded_size(len(rows[0])) - len(rows[0])
    padded = (jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1)) for x in rows)
    means, masses = weigh_modes(found.fit.state.mixture, *padded)
    modes = jax.vmap(found.fit.proposal._constraints.constrain)(means)[0]
    return {"modes": modes, "shares": masses, "num_modes": jnp.sum(masses > 0, dtype=jnp.int32)}


def as_sample_with_evidence(
    stream: Stream, found: Weighted, scored: Callable[[Array], Scored], **figures: PyTree
) -> Sample:
    """The Sample, whose log Z is the log of the mean weight.

    `scored(log_z)` is the differentiable density whose score gives the estimates their gradients.
    """
    info = {"proposal": found.fit.proposal, "num_evaluations": found.num_evaluations, **figures}
    design = Replicates(min(_SETS, len(found.weights.log_weights)), "sobol")
    sample, log_mean = weighted_sample(found.values, found.weights, found.fault, design)
    for name in info.keys() & {"mode", "modes", "shares"}:
        info[name] = sample.fault.nan_if_failed(info[name])
    sample = dataclasses.replace(
        sample,
        info=Info(**info),
        _periods=info["proposal"]._periods(),
        doubts=found.doubts | sample.doubts,
        _score_source=ScoreSource.of(scored(log_mean), stream),
    )
    return with_mean_weight_as_evidence(with_scored_weights(sample), log_mean)
