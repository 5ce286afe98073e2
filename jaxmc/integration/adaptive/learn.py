"""Decides whether an integral gets a pilot, and adds what that found to its Estimate."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import batch_in_groups, lazy_cond
from jaxmc.backend.words import power_of_two_in
from jaxmc.core.arguments import eagerly, require
from jaxmc.core.pytree import as_columns, take
from jaxmc.estimation.designs.design import UNSEEN
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.integration.adaptive.line import learn_line, rounds_for
from jaxmc.integration.adaptive.pilot import Learnt, Pilot
from jaxmc.integration.adaptive.proposal import LearntProposal
from jaxmc.integration.adaptive.scales import PROBES, Ends, Range
from jaxmc.integration.adaptive.space import learn_space
from jaxmc.integration.adaptive.trials import trial_size
from jaxmc.points.stream import Fork, Stream
from jaxmc.status import Doubt, Fault, Status, doubt_if, is_concrete
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced

# With fewer points than this for each coordinate, a pilot would take too many of them.
_LEAST_POINTS, _MOST_DIMENSIONS = 1024, 64
# No pilot takes more than a share of this many; fewer, if the run may stop early.
_MOST_POINTS, _MOST_WITH_A_TOLERANCE = 2**24, 2**16 - 1
_MOST_UNSURE, _LEAST_CAP = 1e-3, 1e-6


def learn(
    key: Array,
    f: Traced,
    box: tuple[Array, Array],
    n: int,
    log: bool,
    adapt: bool | None,
    stops: bool,
    batch_size: int | None,
) -> tuple[Learnt | None, Array]:
    """What a pilot finds, or None if there is none; and the key for the points after it."""
    finite = is_concrete(box) and bool(np.all(np.isfinite(box[0]) & np.isfinite(box[1])))
    dim = box[0].size
    wanted = n >= _LEAST_POINTS * dim and dim <= _MOST_DIMENSIONS if adapt is None else adapt
    if finite and not wanted:
        return None, key
    n, batch = min(n, _MOST_WITH_A_TOLERANCE if stops else _MOST_POINTS), batch_size or _MOST_POINTS
    pilot = Pilot(f, *box, np.int32(n), np.bool_(adapt is True), log, power_of_two_in(batch))
    size = rounds_for(n, finite) if dim == 1 else trial_size(n)
    return _learn(key, pilot, np.bool_(wanted), size)


@compiled("size")
def _learn(key: Array, pilot: Pilot, wanted: Any, size: int) -> tuple[Learnt, Array]:
    """`size` is the room for rounds on a line, and otherwise the points in a trial."""
    pilot, stream = stop_gradient(pilot), Stream.from_key(key)
    wanted = wanted & ~jnp.any(pilot.spans.is_coarse) | ~pilot.finite
    if pilot.low.size == 1:
        learnt = batch_in_groups(functools.partial(learn_line, room=size), pilot, wanted)
    else:
        inputs = stream.fork(Fork.ADAPTATION), pilot, wanted
        learnt = batch_in_groups(functools.partial(learn_space, size=size), *inputs, group=1)
    return learnt, stream.fork(Fork.FINAL_DRAWS).key()


def reuse(proposal: LearntProposal, f: Traced, box: tuple[Array, Array], log: bool) -> Learnt:
    """An earlier call's proposal, for another integrand or a smaller box."""
    with eagerly():
        covers = (box[0] >= proposal.low) & (box[1] <= proposal.high)
        require(covers, "The proposal was learnt on a box that does not cover these bounds.")
    pilot = Pilot(f, proposal.low, proposal.high, np.int32(0), np.bool_(True), log, _MOST_POINTS)
    return _reuse(proposal, pilot, box)


@compiled()
def _reuse(proposal: LearntProposal, pilot: Pilot, box: tuple[Array, Array]) -> Learnt:
    """The caps that hold mass stand for the old integrand's power laws, and need the new ones."""
    proposal, pilot, (low, high) = stop_gradient((proposal, pilot, box))
    below, walls = proposal._axes.below, jnp.stack(pilot.spans, axis=1)
    products = proposal.shares[: len(below)]
    caps = jnp.stack([below[..., 0], 1 - below[..., -1]], axis=-1)
    caps = jnp.sum(products[:, None, None] * caps, axis=0)
    held = (caps > _LEAST_CAP) & (jnp.stack([low.ravel(), high.ravel()], axis=1) == walls)
    beyond = jnp.any((low < pilot.low) | (high > pilot.high))
    fault = proposal._own_fault | Fault.when(beyond, Status.INVALID_PARAMETER)

    def probed(learnt: Learnt) -> Learnt:
        rows = proposal._rows(jnp.argmax(products))
        centre = proposal._axes.quantile(jnp.full(low.size, 0.5, low.dtype), rows)
        sizes = pilot.along_axes(centre, jax.vmap(Range.probes)(pilot.spans))
        ends = jax.vmap(Ends.of)(pilot.spans, sizes, None)
        diverges = Fault.first((held & ends.diverges).ravel(), Status.NOT_INTEGRABLE, walls.ravel())
        reach = jnp.where(held, ends.reach, proposal._reach)
        return learnt._replace(
            proposal=proposal._replaced(_reach=reach, _own_fault=fault | diverges),
            spent=jnp.int32(PROBES * low.size),
            unsure=jnp.sum(caps * ends.unsure, where=held),
        )

    return lazy_cond(jnp.any(held), probed, Learnt.at_no_cost(proposal._replaced(_own_fault=fault)))


@compiled("log")
def with_pilot(estimate: Estimate, learnt: Learnt, log: bool) -> Estimate:
    """With its evaluations counted, and the errors that no replicate can show."""
    draws, both = estimate.info.num_draws, stop_gradient((estimate.value, estimate.mcse))
    ((value,), restore), ((mcse,), _) = (as_columns(take(x, None), draws.dtype) for x in both)
    unit, slivers = 1 if log else jnp.abs(value), jnp.resize(learnt.jumps, value.shape) / draws
    mcse = jnp.maximum(jnp.hypot(mcse, learnt.unsure * unit), UNSEEN * slivers * unit)
    return dataclasses.replace(
        estimate,
        mcse=restore(mcse.astype(draws.dtype)),
        info=Info(num_draws=draws + learnt.spent, proposal=learnt.proposal),
        doubts=estimate.doubts | doubt_if(learnt.unsure > _MOST_UNSURE, Doubt.PRECISION_LIMIT),
    )
