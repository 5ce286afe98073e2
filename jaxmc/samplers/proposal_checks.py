"""Whether a user's proposal reaches all of a target's mass, and resolves it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.tree_util import Partial

from jaxmc.constraints.bounds import bounds_like, without_names
from jaxmc.constraints.periodic import Periodic, wrap
from jaxmc.core.pytree import PyTree, flatten, has_floats, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.binomial import Bernoulli
from jaxmc.distributions.univariate import Univariate
from jaxmc.estimation.probes.averages import with_draws_checked
from jaxmc.estimation.probes.missed_mass import fixed_stream, missed_by_proposal, round_size
from jaxmc.estimation.probes.rounding import with_rounding_check
from jaxmc.estimation.probes.verdict import TOLERABLE_BIAS, R, with_verdict
from jaxmc.estimation.sample import Sample
from jaxmc.status import NO_DOUBTS, Doubt, Fault, Status, doubt_if
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace_scalar
from jaxmc.tracing.on_demand import on_demand
from jaxmc.tracing.switches import looks_up

# The fraction of the mass that may lie outside the support is that of an MCSE, but between these.
_LEAST_OUTSIDE, _MOST_OUTSIDE = 1e-3, 0.02
_LEAST_FAR = 0.01
_MOST_PERIODS = 4


def trace_target(
    log_density: Callable[[PyTree], Any], proposal: Distribution, support: Any, batch_size: Any
) -> Traced:
    """A log density of the proposal's draws, cut to the `support` if one is declared."""
    target = trace_scalar(log_density, proposal._spec, batch_size=batch_size)
    if support is None:
        return target
    bounds = bounds_like(proposal._spec, without_names(support), proposal._float, "a draw")

    def cut(x: PyTree) -> Array:
        each = jax.tree.map(lambda x, low, high: jnp.all((x >= low) & (x <= high)), x, *bounds)
        inside = jnp.all(jnp.stack(jax.tree.leaves(each)))
        return jnp.where(inside, target(target.sparing(inside, x)), -jnp.inf)

    return trace_scalar(cut, proposal._spec)


def with_proposal_checks(
    result: R,
    target: Traced,
    proposal: Distribution,
    log_z: Any,
    n: int,
    log_limit: tuple[Any, float],
    draws: PyTree = None,
) -> R:
    """The result, failed by mass outside the proposal's support and doubted for mass far away.

    Args:
        result: Of `n` draws.
        target: The log density.
        proposal: What drew them.
        log_z: The log of the mass that they found.
        n: Their number.
        log_limit: No draw can stand for a log ratio of target to proposal above the sum of these.
        draws: The proposal's own, if they are at hand. They spare compiling its sampler again.
    """
    # A lookup is clamped beyond the end of its table, which would pass for mass.
    counts = isinstance(proposal, Univariate) and not isinstance(proposal, Bernoulli)
    integers = counts and not looks_up(target)
    outside = min(max(TOLERABLE_BIAS / math.sqrt(n), _LEAST_OUTSIDE), _MOST_OUTSIDE)
    fractions = math.log(outside), math.log(max(2 / math.sqrt(n), _LEAST_FAR))
    count = round_size(target, n)
    draws = None if draws is None or n < count else _first(stop_gradient(draws), count)
    inputs = stop_gradient((forgiving(target), proposal, log_z, log_limit))
    fault, doubts = _missed(*inputs, fractions, draws, count, integers)
    return with_verdict(result, fault if proposal._is_bounded else None, doubts)


def with_weight_check(sample: Sample, target: Traced, proposal: Distribution) -> Sample:
    """Weighted draws, failed if the weight still changes where they have rounded onto a bound."""
    if not (proposal._is_bounded and has_floats(proposal._spec)) or proposal._may_have_atoms:
        return sample
    log_z = sample.log_normalizer
    assert log_z is not None
    weights = Partial(_relative_weights, forgiving(target), proposal, log_z.value)
    return with_rounding_check(sample, weights, log_z._bias_scale, sample._values)


def with_likelihood_check(
    sample: Sample, likelihood: Traced, prior: Distribution, **options: Any
) -> Sample:
    """A posterior, failed if its likelihood still changes where draws have rounded onto a bound."""
    if not prior._is_bounded:
        return sample
    # A change in the log likelihood is a relative one in the evidence.
    assert sample.log_normalizer is not None
    return with_draws_checked(
        sample, sample, likelihood, sample.log_normalizer._bias_scale, **options
    )


def _relative_weights(
    target: Traced, proposal: Distribution, log_z: Array, points: PyTree
) -> Array:
    log_ratios = jax.vmap(target)(points) - jax.vmap(proposal._log_density)(points)
    return jnp.exp(log_ratios - log_z)[:, None]


@compiled("count")
def _first(draws: PyTree, count: int) -> PyTree:
    return take(draws, slice(count))


@compiled("count", "integers")
def _missed(
    target: Traced,
    proposal: Distribution,
    log_z: Array,
    log_limit: tuple[Any, float],
    log_fractions: tuple[float, float],
    draws: PyTree,
    count: int,
    integers: bool,
) -> tuple[Fault, Array]:
    tolerances, limit = (
        (log_z + log_fractions[0], log_z + log_fractions[1]),
        log_limit[0] + log_limit[1],
    )
    inputs = target, proposal, draws, tolerances, limit
    return on_demand((Fault.none(), NO_DOUBTS), _probe, *inputs, count=count, integers=integers)


def _without_repeats(target: Traced, periods: dict[int, Periodic]) -> Callable[[PyTree], Array]:
    """The target, with no mass beyond the ends of a circle where it only repeats itself."""

    def once(x: PyTree) -> Array:
        leaves, structure = flatten(x)
        beyond = far = jnp.array(False)
        for i, (low, high) in periods.items():
            beyond |= jnp.any((leaves[i] < low) | (leaves[i] > high))
            # Many periods away, floats no longer tell where on the circle a point lies.
            far |= jnp.any(jnp.abs(leaves[i] - low) > _MOST_PERIODS * (high - low))
            leaves[i] = wrap(leaves[i], low, high)
        value = target(x)
        same = jnp.isclose(value, target(structure.unflatten(leaves)), rtol=0.01, atol=0.1)
        return jnp.where(far | (beyond & same), -jnp.inf, value)

    return once if periods else target


def _probe(
    target: Traced,
    proposal: Distribution,
    draws: PyTree,
    tolerances: tuple[Array, Array],
    limit: Array,
    count: int,
    integers: bool,
) -> tuple[Fault, Array]:
    draws = proposal._draw(fixed_stream(), (count,)) if draws is None else draws
    once = jax.vmap(_without_repeats(target, proposal._periods()))
    missed = missed_by_proposal(once, proposal, draws, integers, tolerances, limit)
    fault = Fault.when(missed.outside, Status.UNCOVERED, missed.point)
    return fault, doubt_if(missed.far, Doubt.UNCOVERED)
