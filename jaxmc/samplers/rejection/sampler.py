"""Rejection sampling under a multiple of a proposal's density."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import batch_in_groups, while_with_stragglers
from jaxmc.backend.devices import Device
from jaxmc.backend.prefix_sums import pack, ranks
from jaxmc.core.arguments import as_count, as_floats, as_key, eagerly, require
from jaxmc.core.pytree import PyTree, blank, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.from_function.from_log_density import with_inversion_gradient
from jaxmc.distributions.univariate import is_scalar_line
from jaxmc.estimation.constructors import unweighted_sample
from jaxmc.estimation.derivatives import with_log_mass_gradient
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, ScoreSource
from jaxmc.numerics.floats import DOUBTFUL_GRAIN, USELESS_GRAIN, eps
from jaxmc.points.stream import Fork, Stream, fraction
from jaxmc.samplers.proposal_checks import trace_target, with_proposal_checks
from jaxmc.samplers.rejection.bound_search import find_bound
from jaxmc.samplers.rejection.ratios import Ratio
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.tracing.driver import (
    compiled,
    is_eager,
    padded_size,
    size_bucket,
    sized_for_device,
    stage,
)
from jaxmc.tracing.functions import Traced, trace_scalar

_MOST_ATTEMPTS = Fork.BOUND_SEARCH
# A density that changes this much in log between neighbouring floats is not resolved.
_USELESS_STEP = 0.25
_PROBES = 3
# The error of log Z is skewed for few draws; a Student interval this wide makes up for it.
_DF_PER_DRAW = 6.0
# On a CPU a block holds at most this many numbers, so that its arrays stay in the cache.
_BLOCK_NUMBERS = 2**15
_LEAST_BLOCK = 8
# Under `vmap`, runs with blocks of this size take so nearly the same number of them that they can
# go in groups, of about this many proposals. With smaller blocks the unlucky ones finish apart.
_EVEN_BLOCK, _GROUP_PROPOSALS = 64, 2**12
# Under a squeeze the density is evaluated in parts of a block, as many as are needed.
_PARTS = 16
# One proposal in this many is evaluated whatever the squeeze says, to check the squeeze.
_AUDIT = 128
# Keeps the counts of blocks and of their parts within 32 bits.
_MOST_BLOCKS = 2**31 // _PARTS - 1


class Problem(NamedTuple):
    """What stays fixed during one attempt."""

    target: Traced
    proposal: Distribution
    squeeze: Traced | None
    log_bound: Array
    max_tries: float
    stream: Stream
    n: Any


class _Block(NamedTuple):
    """Judged proposals. Where the squeeze spared the density, it stands in for it."""

    points: PyTree
    ratio: Ratio
    log_squeeze: Array | None
    accepted: Array


class _Run(NamedTuple):
    """One attempt so far. A block that breaks a rule is its last, and is diagnosed afterwards."""

    values: PyTree
    filled: Array
    before: Array  # How many were filled before the last block.
    blocks: Array
    parts: Array
    reached: Array  # Whether any proposal had mass.
    broken: Array
    last: _Block


class Outcome(NamedTuple):
    """A finished attempt."""

    values: PyTree
    log_bound: Array
    proposals: Array
    evaluations: Array
    magnitude: Array  # Of the log densities at accepted points.
    fault: Fault


def rejection(
    key: Array,
    log_density: Callable[[PyTree], Any],
    proposal: Any,
    n: int,
    *,
    support: Any = None,
    log_bound: Any = None,
    log_squeeze: Callable[[PyTree], Any] | None = None,
    max_tries: int = 2**21,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Exactly `n` independent draws, by accepting some of the draws of `proposal`.

        log Z = log_bound - log((N - 1/2) / (n - 1/2))      mcse^2 = 1 / (n - 1/2) - 1 / (N + 3/2)

    A proposal x is accepted with probability
    `exp(log_density(x) - proposal.log_prob(x) - log_bound)`. Every evaluation is checked
    against the bound. Estimates and log Z have score-function gradients in whatever the
    density closes over. Continuous scalar draws are differentiable themselves, as inversion
    would move them.

    Args:
        key: A PRNG key.
        log_density: Takes one draw of the proposal; -inf where there is no mass.
        proposal: A distribution that covers the target, with tails at least as heavy.
        n: The number of draws.
        support: As for `importance`.
        log_bound: At least `log_density(x) - proposal.log_prob(x)` for every x. If None, pilot
            draws and an optimiser find one, and sampling starts afresh under a higher one
            whenever it is exceeded. A peak too narrow for any evaluation to meet goes unseen.
        log_squeeze: A cheap function below `log_density`. Proposals that it accepts skip the
            density, but for a few that check it.
        max_tries: Gives up on having made this many proposals for each accepted draw and one
            more. The default serves acceptance rates down to 1e-5.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample with a `log_normalizer`. Its `info` has the `log_bound` in force;
        `num_proposals`, the count N up to the last acceptance; the unbiased `acceptance_rate`
        (n - 1) / (N - 1), which for one draw is 1 or 0; and `num_evaluations` of the density,
        with those of the search, of void attempts and of the rest of the last block. The
        counts are floats, since they can pass 2^31.

    Raises:
        SamplingError: The bound or the squeeze does not hold, the ratio is unbounded, the
            density is NaN, +inf or beyond the precision, it has mass outside the proposal's
            support, or too little is accepted.

    Examples:
        >>> import jax, jaxmc as mc
        >>> draws = mc.rejection(jax.random.key(0), lambda x: -x**4 / 4, mc.Normal(0, 1), 10_000)
        >>> print(f"{draws.info.log_bound:.2f} {draws.log_normalizer.value:.1f}")
        1.18 0.9

    References:
        Devroye (1986). Non-Uniform Random Variate Generation, section II.3.
    """
    dist = as_distribution(proposal, "proposal")
    target = trace_target(log_density, dist, support, batch_size)
    squeeze = None
    if log_squeeze is not None:
        squeeze = trace_scalar(log_squeeze, dist._spec, "log_squeeze", target.output_spec.dtype)
    bound = None if log_bound is None else as_bound(log_bound)
    tries = float(as_count(max_tries, "max_tries", most=2**63))
    n = as_count(n)
    sample: Sample = rejection_sample(as_key(key), target, dist, squeeze, bound, tries, n)
    assert sample.log_normalizer is not None
    log_z, limit = sample.log_normalizer.value, (sample.info.log_bound, 1.0)
    return with_proposal_checks(sample, target, dist, log_z, n, limit)._reported(throw)


def as_bound(log_bound: Any) -> Array:
    """A user's bound as one finite number."""
    with eagerly():
        (bound,) = as_floats(log_bound=log_bound)
        if bound.size != 1:
            raise ValueError(f"log_bound must be one number, not shape {bound.shape}.")
        require(jnp.isfinite(bound), "log_bound must be finite. `rejection` finds one for None.")
        return bound.reshape(())


@compiled("n")
def rejection_sample(
    key: Array,
    target: Traced,
    proposal: Distribution,
    squeeze: Traced | None,
    log_bound: Array | None,
    max_tries: float,
    n: int,
) -> Sample:
    """The compiled core of `rejection`."""
    stream = Stream.from_key(key)
    bound = jnp.asarray(0 if log_bound is None else log_bound, target.output_spec.dtype)
    problem = stop_gradient(
        Problem(target, proposal, squeeze, bound, max_tries, stream.fork(Fork.REJECTION), n)
    )
    fault = problem.proposal._element_fault() | Fault.when(
        ~jnp.isfinite(bound), Status.INVALID_PARAMETER
    )
    numbers = max(sum(leaf.size for leaf in jax.tree.leaves(proposal._spec)), 1)
    # Small blocks spare a black box most of the calls that would follow the last acceptance.
    size = functools.partial(_block_size, min(n // 8, 32) if target.is_black_box else n, numbers)
    run, found = attempt, None
    if log_bound is None:
        found = find_bound(problem.stream.fork(Fork.BOUND_SEARCH), problem.target, problem.proposal)
        run, fault = _attempts, fault | found.fault
        problem = problem._replace(log_bound=found.value.astype(bound.dtype))

    def run_in_blocks_of(size: int) -> Outcome:
        sized = functools.partial(run, capacity=padded_size(n, numbers), size=size)
        if size < _EVEN_BLOCK or is_eager():
            return sized(problem, fault)
        return batch_in_groups(sized, problem, fault, group=max(_GROUP_PROPOSALS // size, 1))

    outcome = sized_for_device(size, run_in_blocks_of)
    outcome = outcome._replace(values=take(outcome.values, slice(n)))

    probes = take(outcome.values, slice(_PROBES))
    grain = eps(outcome.magnitude) * outcome.magnitude
    coarse = (grain > USELESS_GRAIN) | _too_narrow(problem.target, probes)
    fault = outcome.fault | Fault.when(coarse, Status.PRECISION_LIMIT, take(probes, 0))
    doubts = doubt_if(grain > DOUBTFUL_GRAIN, Doubt.PRECISION_LIMIT)
    doubts |= problem.proposal._doubts_at(outcome.values)

    log_z, mcse = log_normalizer(outcome.log_bound, n, outcome.proposals)
    rate = jnp.where(outcome.proposals == 1, 1, (n - 1.0) / jnp.maximum(outcome.proposals - 1, 1))
    info = Info(
        acceptance_rate=fault.nan_if_failed(rate),
        num_proposals=outcome.proposals,
        num_evaluations=outcome.evaluations
        + (found.evaluations if found else 0)
        + 2 * min(n, _PROBES),
        log_bound=outcome.log_bound,
    )
    # Gradients divide by Z, and this estimate of its reciprocal is unbiased.
    log_scale = outcome.log_bound - jnp.log(outcome.proposals / n).astype(log_z.dtype)
    origin = ScoreSource.of(Reweighted(target, proposal, log_scale), stream)
    values = outcome.values
    if is_scalar_line(proposal):
        values = with_inversion_gradient(values, target, *proposal._support())
    sample = unweighted_sample(values, fault, info=info, doubts=doubts, _score_source=origin)
    log_z, mcse = fault.nan_if_failed((with_log_mass_gradient(log_z, sample), mcse))
    df = jnp.full_like(mcse, _DF_PER_DRAW * n)
    evidence = Estimate(log_z, mcse, sample.ess, df, fault=fault, doubts=doubts)
    return dataclasses.replace(sample, _evidence=evidence)


@stage("capacity", "size")
def _attempts(problem: Problem, fault: Fault, capacity: int, size: int) -> Outcome:
    """Starts again with fresh bits under a higher bound whenever the one in force is exceeded."""

    def exceeded(outcome: Outcome) -> Array:
        return outcome.fault.status == Status.BOUND_EXCEEDED

    def again(state: tuple[Array, Outcome]) -> Array:
        number, last = state
        hopeful = exceeded(last) & jnp.isfinite(last.fault.amount)
        return (number == 0) | (hopeful & (number < _MOST_ATTEMPTS))

    def retry(state: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        number, last = state
        # Each miss shows that the peak is less well known, so the headroom grows.
        raised = last.fault.amount + jnp.minimum(0.1 * number, 1)
        bound = jnp.where(number == 0, problem.log_bound, raised).astype(problem.log_bound.dtype)
        fresh = problem._replace(log_bound=bound, stream=problem.stream.fork(number))
        outcome = attempt(fresh, fault, capacity, size)
        return number + 1, outcome._replace(evaluations=outcome.evaluations + last.evaluations)

    count = jnp.zeros((), float)
    magnitude = jnp.zeros_like(problem.log_bound)
    values = blank(problem.proposal._spec, capacity)
    nothing = Outcome(values, problem.log_bound, count, count, magnitude, fault)
    outcome = jax.lax.while_loop(again, retry, (jnp.int32(0), nothing))[1]
    status = jnp.where(exceeded(outcome), jnp.int32(Status.UNBOUNDED_RATIO), outcome.fault.status)
    return outcome._replace(fault=dataclasses.replace(outcome.fault, status=status))


def _too_narrow(target: Traced, points: PyTree) -> Array:
    """Whether the density leaps between neighbouring floats next to most of the points.

    The points themselves are left out, since a distribution on a lattice does leap at them.
    """

    def nearby(steps: Array, point: PyTree) -> Array:
        def nudge(x: Array) -> Array:
            inexact = jnp.issubdtype(x.dtype, jnp.floating)
            return x + x * (steps * eps(x)).astype(x.dtype) if inexact else x

        value: Array = target(jax.tree.map(nudge, point))
        return value

    near, far = jax.vmap(jax.vmap(nearby, (None, 0)), (0, None))(jnp.array([1.0, 2.0]), points)
    leap = jnp.abs(far - near)
    return 2 * jnp.sum(jnp.isfinite(leap) & (leap > _USELESS_STEP)) > len(leap)


def log_normalizer(log_bound: Array, n: int, proposals: Array) -> tuple[Array, Array]:
    """Log Z and its standard error, from the proposals that `n` acceptances took.

    The sum of 1 / k for n <= k < N is unbiased for minus the log of the rate, and the sum of
    1 / k^2 for its variance. Both are taken as integrals, which do not cancel in float32.
    The variance counts two more rejections, or a run with none would claim to be exact.
    """
    rejected = (proposals - n).astype(log_bound.dtype)
    value = log_bound - jnp.log1p(rejected / (n - 0.5))
    variance = (rejected + 2) / (rejected + (n + 1.5)) / (n - 0.5)
    return value, jnp.hypot(jnp.sqrt(variance), eps(value) * (1 + jnp.abs(log_bound)))


def _block_size(n: int, numbers: int, device: Device) -> int:
    """A power of two: small for few draws, since `vmap` multiplies it by the batch size."""
    # Sizes in one bucket share their code, unless that would be too wasteful.
    wanted = 2 * n if n <= 256 else size_bucket(n) // 2
    wanted = max(min(wanted, device.numbers(_BLOCK_NUMBERS) // numbers), _LEAST_BLOCK)
    return 1 << math.floor(math.log2(wanted))


def propose(
    stream: Stream, block: Array, proposal: Distribution, size: int, dtype: Any
) -> tuple[PyTree, Array]:
    """The proposals of one block of a run, and the uniforms that decide them.

    The uniforms have 32 bits of their own and share the next 32, which halves their cost.
    Each is still right to 2^-64, and the shared bits decide one proposal in 2^32.
    """
    own, shared = stream.fork(block), stream.stored_bits(jnp.uint32(size), block)[0]
    words = jnp.stack(stream.stored_bits(jax.lax.iota(jnp.uint32, -(-size // 2)), block), -1)
    return proposal._draw(own, (size,)), fraction(words.ravel()[:size], shared, dtype)


def _judge(problem: Problem, points: PyTree, uniforms: Array) -> tuple[_Block, Array]:
    """The verdicts on a block, and how many of its parts the density was evaluated on."""
    log_proposal = jax.vmap(problem.proposal._log_density)(points)

    def accepts(ratio: Ratio) -> Array:
        return uniforms < jnp.exp(ratio.log - problem.log_bound)

    if problem.squeeze is None:
        ratio = Ratio(jax.vmap(problem.target)(points), log_proposal)
        return _Block(points, ratio, None, accepts(ratio)), jnp.int32(_parts(len(uniforms)))

    # A squeeze that is NaN, like log(1 - x^2) beyond its arch, says nothing there.
    log_squeeze = jax.vmap(problem.squeeze)(points)
    floor = Ratio(jnp.where(jnp.isnan(log_squeeze), -jnp.inf, log_squeeze), log_proposal)
    audited = jnp.arange(len(uniforms)) % _AUDIT == 0
    needed = ~accepts(floor) | floor.exceeds(problem.log_bound) | audited
    log_target, parts = _evaluate_where(needed, problem.target, points, floor.above)
    ratio = Ratio(log_target, log_proposal)
    return _Block(points, ratio, floor.above, accepts(ratio)), parts


def _parts(size: int) -> int:
    return min(size, _PARTS)


def _evaluate_where(
    needed: Array, target: Traced, points: PyTree, elsewhere: Array
) -> tuple[Array, Array]:
    """The density at the needed points, packed so that the others cost nothing."""
    size = len(needed)
    width = size // _parts(size)
    position = jnp.arange(size, dtype=jnp.int32)
    # The last part is filled up with point 0, which is always needed.
    order, count = pack(jnp.zeros_like(position), jnp.int32(0), position, needed)

    def evaluate(part: Array, found: Array) -> Array:
        index = jax.lax.dynamic_slice_in_dim(order, part * width, width)
        return found.at[index].set(jax.vmap(target)(take(points, index)))

    parts = (count + width - 1) // width
    return jax.lax.fori_loop(jnp.int32(0), parts, evaluate, elsewhere), parts


def _going(problem: Problem, run: _Run) -> Array:
    wanted, size = problem.n, len(run.last.accepted)
    patient = run.blocks * float(size) < (run.filled + 1.0) * problem.max_tries
    return jnp.less(run.filled, wanted) & ~run.broken & patient & (run.blocks < _MOST_BLOCKS)


def _step(problem: Problem, run: _Run) -> _Run:
    """Adds the accepted proposals of the next block, in the order in which they were made."""
    wanted, size = problem.n, len(run.last.accepted)
    made = propose(problem.stream, run.blocks, problem.proposal, size, problem.log_bound.dtype)
    block, parts = _judge(problem, *made)
    values, count = pack(run.values, run.filled, block.points, block.accepted)
    # One pass finds both whether any point broke a rule (2) and whether any had mass (1).
    broken = block.ratio.exceeds(problem.log_bound)
    if block.log_squeeze is not None:
        broken |= Ratio(block.log_squeeze, block.ratio.above).exceeds(0)
    news = jnp.max(jnp.where(broken, 2, block.ratio.above > -jnp.inf).astype(jnp.int32))
    return _Run(
        values=values,
        filled=run.filled + jnp.minimum(count, wanted - run.filled),
        before=run.filled,
        blocks=run.blocks + 1,
        parts=run.parts + parts,
        reached=run.reached | (news > 0),
        broken=news == 2,
        last=block,
    )


@stage("capacity", "size")
def attempt(problem: Problem, fault: Fault, capacity: int, size: int) -> Outcome:
    """Samples under one bound in blocks of that `size`, unless there is a `fault` already."""
    n, spec, zero = problem.n, problem.proposal._spec, jnp.int32(0)
    uniforms = jnp.zeros(size, problem.log_bound.dtype)
    block = blank(jax.eval_shape(_judge, problem, blank(spec, size), uniforms)[0])
    run = _Run(blank(spec, capacity), zero, zero, zero, zero, jnp.bool_(False), ~fault.ok, block)
    if size < _EVEN_BLOCK:
        run = while_with_stragglers(_going, _step, problem, run)
    else:
        run = jax.lax.while_loop(lambda x: _going(problem, x), lambda x: _step(problem, x), run)

    # Proposals after the n-th acceptance do not count.
    used = jnp.sum(ranks(run.last.accepted)[0] < n - run.before)
    proposals = jnp.maximum(run.blocks - 1, 0).astype(float) * size + used
    shortfall = jnp.where(run.reached, Status.LOOP_CAP, Status.NO_MASS)
    last = run.last
    if last.log_squeeze is not None:
        squeezed = Ratio(
            last.log_squeeze, jnp.where(jnp.isnan(last.ratio.log), jnp.inf, last.ratio.above)
        )
        fault |= squeezed.worst_excess(0, Status.SQUEEZE_EXCEEDED, last.points)
    fault |= last.ratio.fault(problem.log_bound, last.points)
    fault |= Fault.when(run.filled < n, shortfall, amount=run.filled / proposals)
    sizes = jnp.maximum(jnp.abs(run.last.ratio.above), jnp.abs(run.last.ratio.below))
    return Outcome(
        run.values,
        problem.log_bound,
        proposals,
        run.parts.astype(float) * (size // _parts(size)),
        jnp.max(jnp.where(run.last.accepted, sizes, 0)),
        fault,
    )
