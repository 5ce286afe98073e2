"""Importance sampling with a given proposal."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.bounds import without_names
from jaxmc.constraints.periodic import periods_of
from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.pytree import PyTree
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.constructors import weighted_sample, with_mean_weight_as_evidence
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, ScoreSource
from jaxmc.points.stream import Stream
from jaxmc.samplers.direct import check_points, draw_at, log_densities_at
from jaxmc.samplers.proposal_checks import trace_target, with_proposal_checks, with_weight_check
from jaxmc.status import Doubt
from jaxmc.status.detection import density_fault, draws_fault
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced


def importance(
    key: Array,
    log_density: Callable[[PyTree], Any],
    proposal: Any,
    n: int,
    *,
    support: Any = None,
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
    `.reliable` if the weights' Pareto k is above 0.5, their ESS is tiny, or a probe of up to 384
    further points finds mass far from the draws. Estimates and
    log Z are differentiable in whatever the density closes over. The draws of a continuous
    proposal move with its parameters, so log Z has the gradient of the importance-weighted bound.
    A discrete proposal or a mixture is held still.

    Args:
        key: A PRNG key.
        log_density: Takes one draw of the proposal; -inf where there is no mass.
        proposal: A distribution.
        n: The number of draws.
        support: Bounds `(low, high)`, or a dict of them, beyond which the density has no mass
            whatever its formula gives. `proposal.support` cuts it to the proposal's. What is
            `Periodic`, here or in the proposal, is an angle to the Sample's summaries.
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
        SamplingError: The density is NaN or +inf at a draw, zero at all of them, or has mass
            outside the proposal's support.

    Examples:
        >>> import jax, jaxmc as mc
        >>> draws = mc.importance(jax.random.key(0), lambda x: -x**4 / 4, mc.Normal(0, 1), 10_000)
        >>> draws.log_normalizer
        0.937 ± 0.003

    References:
        Owen (2013). Monte Carlo theory, methods and examples, chapter 9.
        Burda, Grosse and Salakhutdinov (2016). Importance weighted autoencoders.
    """
    if target_normalized and not proposal_normalized:
        raise ValueError("target_normalized=True needs a normalised proposal too.")
    dist = as_distribution(proposal, "proposal")
    target = trace_target(log_density, dist, support, batch_size)
    count = as_count(n)
    points = check_points(points, dist, count)
    plain = bool(target_normalized)
    sample: Sample = importance_sample(as_key(key), target, dist, count, points=points, plain=plain)
    assert sample.log_normalizer is not None
    # A plain average may leave the bulk to one side on purpose, as for a rare event.
    log_z, margin = (0.0, math.inf) if plain else (sample.log_normalizer.value, math.log(count))
    draws = sample._values if points == "random" else None
    sample = with_proposal_checks(sample, target, dist, log_z, count, (log_z, margin), draws)
    sample = with_weight_check(sample, target, dist)
    if periods := periods_of(dist._spec, without_names(support)):
        sample = dataclasses.replace(sample, _periods=sample._periods | periods)
    if not proposal_normalized:
        sample = dataclasses.replace(sample, _evidence=None)
    return sample._reported(throw)


@compiled("n", "points", "plain", "tilted")
def importance_sample(
    key: Array,
    target: Traced,
    proposal: Distribution,
    n: int,
    *,
    points: str = "random",
    plain: bool = False,
    tilted: bool = False,
) -> Sample:
    """The compiled core of `importance`. If `tilted`, `target` is the log ratio itself."""
    stream = Stream.from_key(key)
    source = proposal if proposal._pathwise else stop_gradient(proposal)
    moves = proposal._pathwise and not (proposal._may_separate or proposal._may_have_atoms)
    values, design = draw_at(stream, source, n, points)
    # `self_normalize` makes weights of these ratios, and `mean_estimate` beside it uses them.
    log_ratios = log_target = jax.vmap(target)(values)
    if not tilted:
        log_ratios = log_target - log_densities_at(source, values)
        log_ratios = jnp.where(log_target == -jnp.inf, -jnp.inf, log_ratios)

    fault = proposal._element_fault() | draws_fault(values) | density_fault(log_target, values)
    info = Info(num_evaluations=jnp.int32(n), proposal=proposal)
    sample, log_mean = weighted_sample(
        values, log_ratios, fault, design, info=info, _periods=proposal._periods()
    )
    distribution = Reweighted(
        target, proposal, stop_gradient(log_mean), tilted, reparameterised=moves
    )
    origin = ScoreSource.of(distribution, stream)
    sample = dataclasses.replace(
        sample, _score_source=origin, _log_mass=log_mean if plain else None
    )
    sample = dataclasses.replace(sample, doubts=sample.doubts | proposal._doubts_at(values))
    sample = with_mean_weight_as_evidence(sample, log_mean)
    # A plain average never sums the weights alone, so each is judged on its own terms.
    ignored = int(Doubt.HEAVY_WEIGHTS | Doubt.LOW_ESS) if plain else 0
    return dataclasses.replace(sample, doubts=sample.doubts & ~ignored)
