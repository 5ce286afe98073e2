"""An expectation from all the proposals of a rejection run, the rejected ones too."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.prefix_sums import pack, ranks
from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.pytree import PyTree, pytree, static, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.constructors import unweighted_sample
from jaxmc.estimation.controls import with_variance_saved
from jaxmc.estimation.designs.design import Design, Independent, satterthwaite
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, ScoreSource
from jaxmc.estimation.weighted_mean import mean_estimate
from jaxmc.numerics.floats import DOUBTFUL_GRAIN, eps
from jaxmc.numerics.logspace import effective_size, log1mexp, normalize
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.proposal_checks import trace_target, with_proposal_checks
from jaxmc.samplers.rejection.ratios import Ratio
from jaxmc.samplers.rejection.sampler import as_bound, propose
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import draws_fault
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace_output

_PROPOSALS_A_DRAW, _SPARE_PROPOSALS = 16, 256
_MOST_PROPOSALS = 2**27
# With the period below, the characteristic function is under 1e-16 at all later frequencies.
_FREQUENCIES = 40
_BISECTIONS = 32
_MOST_TILT = 128.0


def casella_robert(
    key: Array,
    f: Callable[[PyTree], PyTree],
    log_density: Callable[[PyTree], Any],
    proposal: Any,
    n: int,
    *,
    log_bound: Any,
    support: Any = None,
    max_proposals: int | None = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimates E[f(X)] by rejection sampling, with the accept step averaged out.

        value = sum(p f(x)) / n      mcse^2 = sum((p (f(x) - value) / n)^2) + the count's own noise

    Proposals are made until `n` are accepted. Each then counts by the chance p that it was
    accepted, given all the proposals and their number. Like the plain mean of the accepted
    draws this is unbiased, and its variance is never larger. Importance sampling on the same
    proposals usually has less still, but is biased. Time and memory are linear in
    `max_proposals`. The value has a score-function gradient in whatever the density closes
    over, and is differentiable in what a continuous `f` does.

    Args:
        key: A PRNG key.
        f: Takes one draw and returns any pytree of arrays.
        log_density: Takes one draw of the proposal; -inf where there is no mass.
        proposal: A distribution that covers the target.
        n: The number of acceptances.
        log_bound: At least `log_density(x) - proposal.log_prob(x)` for every x. `rejection`
            finds one, and gives it as `info.log_bound`.
        support: As for `importance`.
        max_proposals: How many proposals are made and held, needed or not. The default,
            16 n + 256, serves acceptance rates down to about 8%.
        batch_size: The most points at which a function is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate. Its `info` has two more from the same run, `plain` and `importance`, which
        count as constants; `variance_saved`, as a fraction of the plain mean's; and
        `num_proposals`, the count up to the last acceptance.

    Raises:
        SamplingError: The bound is exceeded, the density or `f` is NaN or infinite, the density
            has mass outside the proposal's support, or `max_proposals` gave fewer than `n`
            acceptances.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> estimate = mc.casella_robert(
        ...     jax.random.key(0), jnp.square, lambda x: -x**4 / 4, mc.Normal(0, 1), 1000,
        ...     log_bound=2.0,
        ... )
        >>> bool(estimate.mcse < estimate.info.plain.mcse)
        True

    References:
        Casella and Robert (1996). Rao-Blackwellisation of sampling schemes. Biometrika 83.
    """
    dist = as_distribution(proposal, "proposal")
    target = trace_target(log_density, dist, support, batch_size)
    integrand = trace_output(f, dist._spec, "f", batch_size)
    bound, n = as_bound(log_bound), as_count(n)
    if max_proposals is None:
        max_proposals = _PROPOSALS_A_DRAW * n + _SPARE_PROPOSALS
    size = as_count(max_proposals, "max_proposals", least=n, most=_MOST_PROPOSALS)
    estimate: Estimate
    estimate, log_z = _casella_robert(as_key(key), integrand, target, dist, bound, n, size)
    return with_proposal_checks(estimate, target, dist, log_z, n, (bound, 1.0))._reported(throw)


@pytree
class _Accepted(Independent):
    """Independent draws whose MCSE, like the recycled one, is not widened for a tail."""

    runs = 0


@pytree
class _Recycled(Design):
    """Proposals, each weighted by its chance of being one of the `accepted`, over that count."""

    accepted: int = static()

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        # Beside the proposals' own noise there is that of their number. A run that ends early
        # raises each chance in proportion to its variance, and the estimate moves with them.
        chance = jnp.minimum(self.accepted * weights, 1)
        variances = chance * (1 - chance)
        slope = jnp.sum((1 - chance) * terms, axis=0) / jnp.maximum(jnp.sum(variances), 1)
        squares = terms**2 / jnp.maximum(1 - weights, eps(terms)) + slope[None] ** 2 * variances
        return jnp.sum(squares, axis=0), satterthwaite(squares, n)

    def describe(self) -> str:
        return "proposals of a rejection run"


def acceptance_chances(log_accept: Array, last: Array, n: int) -> Array:
    """The chance that each proposal was accepted, given that number `last` was the n-th."""
    index = jnp.arange(len(log_accept))
    logits = jnp.where(index < last, log_accept - log1mexp(log_accept), -jnp.inf)
    return jnp.where(index == last, 1, inclusion_probabilities(logits, n - 1))


@compiled("n", "size")
def _casella_robert(
    key: Array, f: Traced, target: Traced, proposal: Distribution, bound: Array, n: int, size: int
) -> tuple[Estimate, Array]:
    """The estimate, and log Z."""
    stream, source, dtype = Stream.from_key(key), stop_gradient(proposal), target.output_spec.dtype
    bound = stop_gradient(bound).reshape(()).astype(dtype)
    points, uniforms = propose(stream.fork(Fork.REJECTION), jnp.int32(0), source, size, dtype)
    ratio = Ratio(jax.vmap(stop_gradient(target))(points), jax.vmap(source._log_density)(points))
    log_accept = jnp.minimum(ratio.log - bound, 0)
    accepted = uniforms < jnp.exp(log_accept)
    before, count = ranks(accepted)
    used = before < n
    proposals = jnp.sum(used, dtype=jnp.int32)

    fault = source._element_fault() | Fault.when(~jnp.isfinite(bound), Status.INVALID_PARAMETER)
    fault |= draws_fault(points) | ratio.fault(bound, points)
    fault |= Fault.when(jnp.all(ratio.above == -jnp.inf), Status.NO_MASS)
    fault |= Fault.when(count < n, Status.TOO_FEW_ACCEPTED, amount=count / size)
    grain = eps(ratio.above) * jnp.max(jnp.where(accepted, jnp.abs(ratio.above), 0))
    doubts = source._doubts_at(points) | doubt_if(grain > DOUBTFUL_GRAIN, Doubt.PRECISION_LIMIT)

    draws = pack(take(points, slice(n)), jnp.int32(0), points, accepted)[0]
    alone = unweighted_sample(draws, fault, doubts=doubts, _design=_Accepted())
    plain = mean_estimate(alone, stop_gradient(f), "auto")

    def average(f: Traced, log_weights: Array, **fields: Any) -> Estimate:
        log_weights = normalize(log_weights)[0]
        ess = effective_size(jnp.exp(log_weights))
        sample = Sample(points, log_weights, ess, fault=fault, doubts=doubts, **fields)
        estimate: Estimate = mean_estimate(sample, f, "auto")
        # Unused proposals distort a fitted tail. With bounded weights it is no heavier than
        # that of the accepted draws, which also know how few they are.
        kept = estimate.doubts & (plain.doubts | ~int(Doubt.HEAVY_TERMS))
        return dataclasses.replace(estimate, doubts=kept | plain.doubts & int(Doubt.TOO_FEW_DRAWS))

    log_z = bound + jnp.log(n / proposals.astype(dtype))
    origin = ScoreSource.of(Reweighted(target, proposal, log_z), stream)
    chances = acceptance_chances(log_accept, proposals - 1, n)
    better = average(f, jnp.log(chances), _design=_Recycled(n), _score_source=origin)
    importance = average(stop_gradient(f), jnp.where(used, log_accept, -jnp.inf))
    better = dataclasses.replace(better, info=plain.info)
    return with_variance_saved(
        better, plain, plain=plain, importance=importance, num_proposals=proposals
    ), log_z


def inclusion_probabilities(logits: Array, heads: int) -> Array:
    """P(coin i is heads | `heads` coins are), for log odds that may be infinite.

    With S the number of heads, that is p P(S without this coin = k - 1) / P(S = k). Tables of
    those probabilities cost coins times k. Here they come from the characteristic function of S,
    at a fixed number of frequencies. Multiplying all the odds by one factor leaves the answer
    alone, so the factor is chosen to make k the mean of S. Then P(S = k) is near the largest of
    its kind, and the Fourier sum for it neither underflows nor cancels.
    """
    logits = logits + _centring_tilt(logits, heads)
    p, q = jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)
    rare, sign, surplus = _from_likelier_side(logits, heads)
    # The sum also picks up P(S = k +- period), which Bernstein's inequality puts below 1e-19.
    # An odd period avoids the angle pi, at which a fair coin's factor is zero.
    period = 2 * jnp.ceil(5 * jnp.sqrt(jnp.sum(p * q))) + 31

    def add(sums: tuple[Array, Array], frequency: Array) -> tuple[tuple[Array, Array], None]:
        used = 2 * frequency < period
        angle = jnp.where(used, 2 * jnp.pi * frequency / period, 0)
        versine = 2 * jnp.sin(angle / 2) ** 2
        shrink = 2 * p * q * versine  # One less the squared modulus of a coin's factor.
        phases = jnp.arctan2(rare * jnp.sin(angle), 1 - rare * versine)
        phase = jnp.sum(sign * phases) + surplus * angle
        size = 2 * used * jnp.exp(jnp.sum(jnp.log1p(-shrink)) / 2)
        own = size * (p * jnp.cos(phase) + q * jnp.cos(phase + angle)) / (1 - shrink)
        return (sums[0] + own, sums[1] + size * jnp.cos(phase)), None

    frequencies = jnp.arange(1, _FREQUENCIES + 1, dtype=p.dtype)
    without, whole = jax.lax.scan(add, (jnp.ones_like(p), jnp.ones((), p.dtype)), frequencies)[0]
    return jnp.clip(p * without / whole, 0, 1)


def _from_likelier_side(logits: Array, heads: int) -> tuple[Array, Array, Array]:
    """S - heads as a whole number plus or minus rare events, whose sums do not cancel."""
    likely = logits > 0
    surplus = (jnp.sum(likely) - heads).astype(logits.dtype)
    return jax.nn.sigmoid(-jnp.abs(logits)), 1 - 2 * likely.astype(logits.dtype), surplus


def _centring_tilt(logits: Array, heads: int) -> Array:
    """What to add to every log odds so that `heads` are expected."""

    def halve(tilt: Array, step: Array) -> tuple[Array, None]:
        rare, sign, surplus = _from_likelier_side(logits + tilt, heads)
        return tilt - step * jnp.sign(jnp.sum(sign * rare) + surplus), None

    steps = _MOST_TILT * 0.5 ** jnp.arange(1, _BISECTIONS + 1, dtype=logits.dtype)
    return jax.lax.scan(halve, jnp.zeros((), logits.dtype), steps)[0]
