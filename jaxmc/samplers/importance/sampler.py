"""Importance sampling with a given proposal."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.driver import compiled, stage
from jaxmc.core.pytree import PyTree, take
from jaxmc.core.tracing import Traced, trace_scalar
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.constructors import weighted_sample, with_mean_weight_as_evidence
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, ScoreSource
from jaxmc.numerics.floats import eps
from jaxmc.points.stream import Stream
from jaxmc.samplers.direct import check_points, draw_at, log_densities_at
from jaxmc.samplers.importance.piles import PROBES, pile_doubt
from jaxmc.status import Doubt
from jaxmc.status.detection import density_fault, draws_fault


def importance(
    key: Array,
    log_density: Callable[[PyTree], Any],
    proposal: Any,
    n: int,
    *,
    points: str = "random",
    target_normalized: bool = False,
    proposal_normalized: bool = True,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Draws from `proposal`, weighted towards the density.

        r = exp(log_density(x) - proposal.log_prob(x))      w = r / sum(r)
        E[f] = sum(w f(x))        mcse^2 = sum(w^2 (f(x) - E[f])^2 / (1 - w))
        log Z = log(mean(r))      mcse = sd(r) / (mean(r) sqrt(n))

    The proposal must cover the target and should have heavier tails. The Sample is not
    `.reliable` if the weights' Pareto k is above 0.5 or their ESS is tiny. Estimates and
    log Z are differentiable in whatever the density closes over.

    Args:
        key: A PRNG key.
        log_density: Takes one draw of the proposal; -inf where there is no mass.
        proposal: A distribution.
        n: The number of draws.
        points: As for `draw`.
        target_normalized: If the density integrates to one, averages divide by `n`, not by
            the sum of the weights. That is unbiased, and better for rare events. Each
            Estimate is then judged on weight times `f`, not on the weights alone.
        proposal_normalized: Pass False if `proposal.log_prob` lacks its constant. There is
            then no `log_normalizer`.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample; `info` has `num_evaluations` and the `proposal`.

    Raises:
        SamplingError: The density is NaN or +inf at a draw, or zero at all of them.

    Examples:
        >>> import jax, jaxmc as mc
        >>> draws = mc.importance(jax.random.key(0), lambda x: -x**4 / 4, mc.Normal(0, 1), 10_000)
        >>> draws.log_normalizer
        0.937 ± 0.003

    References:
        Owen (2013). Monte Carlo theory, methods and examples, chapter 9.
    """
    if target_normalized and not proposal_normalized:
        raise ValueError("target_normalized=True needs a normalised proposal too.")
    dist = as_distribution(proposal, "proposal")
    target = trace_scalar(log_density, dist._spec, batch_size=batch_size)
    count = as_count(n)
    points = check_points(points, dist, count)
    options = {"plain": bool(target_normalized), "evidence": bool(proposal_normalized)}
    sample = importance_sample(as_key(key), target, dist, count, points=points, **options)
    return sample._reported(throw)


@compiled("n", "points", "plain", "evidence", "tilted")
def importance_sample(
    key: Array,
    target: Traced,
    proposal: Distribution,
    n: int,
    *,
    points: str = "random",
    plain: bool = False,
    evidence: bool = True,
    tilted: bool = False,
) -> Sample:
    """The compiled core of `importance`. If `tilted`, `target` is the log ratio itself."""
    stream = Stream.from_key(key)
    source = proposal if proposal._pathwise else stop_gradient(proposal)
    values, design = draw_at(stream, source, n, points)
    # `self_normalize` makes weights of these ratios, and `mean_estimate` beside it uses them.
    log_ratios = log_target = jax.vmap(target)(values)
    if not tilted:
        log_ratios = log_target - log_densities_at(source, values)
        log_ratios = jnp.where(log_target == -jnp.inf, -jnp.inf, log_ratios)

    fault = proposal._lane_fault() | draws_fault(values) | density_fault(log_target, values)
    info = Info(num_evaluations=jnp.int32(n), proposal=proposal)
    sample, log_mean = weighted_sample(values, log_ratios, fault, design, info=info)
    origin = ScoreSource.of(Reweighted(target, proposal, stop_gradient(log_mean), tilted), stream)
    sample = dataclasses.replace(
        sample, _score_source=origin, _log_mass=log_mean if plain else None
    )
    doubts = sample.doubts | proposal._doubts_at(values)
    if not tilted and not target.is_black_box:
        error = jnp.sqrt(jnp.maximum(1 / sample.ess - 1 / n, eps(log_mean) / n))
        inputs = target, proposal, take(values, slice(PROBES)), log_mean + jnp.log(error)
        doubts |= _pile_doubt(*stop_gradient(inputs))
    sample = dataclasses.replace(sample, doubts=doubts)
    if evidence:
        sample = with_mean_weight_as_evidence(sample, log_mean)
    # A plain average never sums the weights alone, so each is judged on its own terms.
    ignored = int(Doubt.HEAVY_WEIGHTS | Doubt.LOW_ESS) if plain else 0
    return dataclasses.replace(sample, doubts=sample.doubts & ~ignored)


@stage()
def _pile_doubt(target: Traced, proposal: Distribution, draws: PyTree, log_mcse: Array) -> Array:
    return pile_doubt(lambda x: jax.vmap(target)(x)[:, None] - log_mcse, proposal, draws)
