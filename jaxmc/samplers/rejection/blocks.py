"""One attempt at rejection sampling: blocks of proposals, judged and packed until n are kept."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend import stragglers
from jaxmc.backend.cpu_fusion import apart
from jaxmc.backend.prefix_sums import pack, ranks
from jaxmc.core.pytree import PyTree, take
from jaxmc.core.tracing import Traced
from jaxmc.distributions.base import Distribution
from jaxmc.points.stream import Stream, fraction
from jaxmc.samplers.rejection.ratios import Ratio
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault

# A block holds at most this many numbers, so that its arrays stay in the cache.
_BLOCK_NUMBERS = 2**15
_LEAST_BLOCK = 8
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
    max_tries: Array
    stream: Stream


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


def block_size(n: int, proposal: Distribution) -> int:
    """A power of two: small for few draws, since `vmap` multiplies it by the lanes."""
    numbers = max(sum(leaf.size for leaf in jax.tree.leaves(proposal._spec)), 1)
    wanted = max(min(2 * n, _BLOCK_NUMBERS // numbers), _LEAST_BLOCK)
    return 1 << math.floor(math.log2(wanted))


def propose(
    stream: Stream, block: Array, proposal: Distribution, size: int, dtype: Any
) -> tuple[PyTree, Array]:
    """The proposals of one block of a run, and the uniforms that decide them.

    The uniforms have 32 bits of their own and share the next 32, which halves their cost.
    Each is still right to 2^-64, and the shared bits decide one proposal in 2^32.
    """

    def bits() -> tuple[Stream, Array, Array]:
        shared = stream.bits_at(jnp.uint32(size), block)[0]
        return stream.fork(block), stream.bits((size,), block)[0], shared

    # Fused with floats, the cipher is slower.
    own, high, low = apart(bits)
    return proposal._draw(own, (size,)), fraction(high, low, dtype)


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


def _above_density(block: _Block) -> Array:
    if block.log_squeeze is None:
        return jnp.zeros_like(block.accepted)
    return Ratio(block.log_squeeze, block.ratio.above).exceeds(0)


def _going(problem: Problem, run: _Run) -> Array:
    wanted, size = len(jax.tree.leaves(run.values)[0]), len(run.last.accepted)
    patient = run.blocks * float(size) < (run.filled + 1.0) * problem.max_tries
    return (run.filled < wanted) & ~run.broken & patient & (run.blocks < _MOST_BLOCKS)


def _step(problem: Problem, run: _Run) -> _Run:
    """Adds the accepted proposals of the next block, in the order in which they were made."""
    wanted, size = len(jax.tree.leaves(run.values)[0]), len(run.last.accepted)
    made = propose(problem.stream, run.blocks, problem.proposal, size, problem.log_bound.dtype)
    block, parts = _judge(problem, *made)
    values, count = pack(run.values, run.filled, block.points, block.accepted)
    # One pass finds both whether any point broke a rule (2) and whether any had mass (1).
    broken = block.ratio.exceeds(problem.log_bound) | _above_density(block)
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


def blank(shapes: PyTree, *leading: int) -> PyTree:
    """Zeros of these shapes, behind further axes."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)


def attempt(problem: Problem, n: int, fault: Fault) -> Outcome:
    """Samples under one bound, unless there is a `fault` already."""
    size, spec, zero = block_size(n, problem.proposal), problem.proposal._spec, jnp.int32(0)
    uniforms = jnp.zeros(size, problem.log_bound.dtype)
    block = blank(jax.eval_shape(_judge, problem, blank(spec, size), uniforms)[0])
    run = _Run(blank(spec, n), zero, zero, zero, zero, jnp.bool_(False), ~fault.ok, block)
    run = stragglers.loop(_going, _step, problem, run)

    # Proposals after the n-th acceptance do not count.
    used = jnp.sum(ranks(run.last.accepted)[0] < n - run.before)
    proposals = jnp.maximum(run.blocks - 1, 0).astype(float) * size + used
    shortfall = jnp.where(run.reached, Status.LOOP_CAP, Status.NO_MASS)
    fault |= _diagnose(run.last, problem.log_bound)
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


def _diagnose(block: _Block, log_bound: Array) -> Fault:
    """The rule that a block broke, if any, at the point that broke it by most."""

    def worst(broken: Array, status: Status, amount: Array) -> Fault:
        index = jnp.argmax(jnp.where(broken, amount, -jnp.inf))
        return Fault.when(broken[index], status, take(block.points, index), amount[index])

    ratio = block.ratio
    fault = density_fault(jnp.where(jnp.isnan(ratio.log), jnp.nan, ratio.above), block.points)
    if block.log_squeeze is not None:
        excess = block.log_squeeze - ratio.above
        fault |= worst(_above_density(block), Status.SQUEEZE_EXCEEDED, excess)
    return fault | worst(ratio.exceeds(log_bound), Status.BOUND_EXCEEDED, ratio.log)
