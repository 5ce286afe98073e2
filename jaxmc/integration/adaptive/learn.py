"""Decides whether an integral gets a pilot, and adds what that found to its Estimate."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.lane_loops import lazy_cond
from jaxmc.core.arguments import eagerly, require
from jaxmc.core.driver import compiled, is_eager
from jaxmc.core.tracing import Traced
from jaxmc.estimation.designs.design import UNSEEN
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.integration.adaptive.line import MOST_ROUNDS, learn_line, rounds_for
from jaxmc.integration.adaptive.pilot import Learnt, Pilot
from jaxmc.integration.adaptive.proposal import LearntProposal
from jaxmc.integration.adaptive.scales import PROBES, Ends, Range
from jaxmc.integration.adaptive.space import learn_space, trial_size
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.words import power_of_two_in
from jaxmc.status import Doubt, Fault, Status, doubt_if, is_concrete

# With fewer points than this for each coordinate, a pilot would take too many of them.
_LEAST_POINTS = 1024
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
    wanted = n >= _LEAST_POINTS * box[0].size if adapt is None else adapt
    if finite and not wanted:
        return None, key
    n, batch = min(n, _MOST_WITH_A_TOLERANCE if stops else _MOST_POINTS), batch_size or _MOST_POINTS
    pilot = Pilot(f, *box, np.int32(n), np.bool_(adapt is True), log, power_of_two_in(batch))  # type: ignore[arg-type]
    size = rounds_for(n, finite) if box[0].size == 1 else trial_size(n)
    return _learn(key, pilot, np.bool_(wanted), size)  # type: ignore[arg-type]


@compiled("size")
def _learn(key: Array, pilot: Pilot, wanted: Array, size: int) -> tuple[Learnt, Array]:
    pilot, stream = stop_gradient(pilot), Stream.from_key(key)
    rest = stream.fork(Fork.FINAL_DRAWS).key()
    usable = ~jnp.any(pilot.spans.is_coarse)
    wanted = wanted & usable | ~pilot.finite
    if pilot.low.size == 1:  # Spare room changes no draw, and lets eager calls share their code.
        return learn_line(pilot, wanted, MOST_ROUNDS if is_eager() else size), rest
    return learn_space(stream.fork(Fork.ADAPTATION), pilot, wanted, size), rest


def reuse(proposal: LearntProposal, f: Traced, box: tuple[Array, Array], log: bool) -> Learnt:
    """An earlier call's proposal, for another integrand or a smaller box."""
    with eagerly():
        covers = (box[0] >= proposal.low) & (box[1] <= proposal.high)
        require(covers, "The proposal was learnt on a box that does not cover these bounds.")
    pilot = Pilot(f, proposal.low, proposal.high, np.int32(0), np.bool_(True), log, PROBES)  # type: ignore[arg-type]
    return _reuse(proposal, pilot, box)


@compiled()
def _reuse(proposal: LearntProposal, pilot: Pilot, box: tuple[Array, Array]) -> Learnt:
    """The caps that hold mass stand for the old integrand's power laws, and need the new ones."""
    proposal, pilot, (low, high) = stop_gradient((proposal, pilot, box))
    spans, below, zero = pilot.spans, proposal._axes.below, jnp.zeros((), low.dtype)
    products = proposal.shares[: len(below)]
    caps = jnp.stack([below[..., 0], 1 - below[..., -1]], axis=-1)
    caps = jnp.sum(products[:, None, None] * caps, axis=0)
    held = (caps > _LEAST_CAP) & (jnp.stack([low.ravel(), high.ravel()], 1) == jnp.stack(spans, 1))
    fault = Fault.when(jnp.any((low < pilot.low) | (high > pilot.high)), Status.INVALID_PARAMETER)

    def probed(learnt: Learnt) -> Learnt:
        rows = proposal._rows(jnp.argmax(products))
        centre = proposal._axes.quantile(jnp.full(low.size, 0.5, low.dtype), rows)

        def ends_along(row: tuple[Array, Range]) -> Ends:
            x = jnp.where(row[0][None], row[1].probes()[:, None], centre[None])
            return Ends.of(row[1], pilot.evaluate(x)[0], None)

        ends = jax.lax.map(ends_along, (jnp.eye(low.size, dtype=bool), spans))
        diverges = Fault.first(
            (held & ends.diverges).ravel(), Status.NOT_INTEGRABLE, jnp.stack(spans, 1).ravel()
        )
        law = learnt.proposal._replaced(
            _reach=jnp.where(held, ends.reach, proposal._reach),
            _own_fault=learnt.proposal._own_fault | diverges,
        )
        unsure = jnp.sum(jnp.where(held, caps * ends.unsure, 0))
        return Learnt(law, jnp.int32(PROBES * low.size), unsure, zero)

    law = proposal._replaced(_own_fault=proposal._own_fault | fault)
    return lazy_cond(jnp.any(held), probed, Learnt(law, jnp.int32(0), zero, zero))


@compiled("log")
def with_pilot(estimate: Estimate, learnt: Learnt, log: bool) -> Estimate:
    """With its evaluations counted, and the errors that no replicate can show."""
    draws = estimate.info.num_draws
    share = jnp.hypot(learnt.unsure, UNSEEN * learnt.jump / draws)

    def widened(mcse: Array, value: Array) -> Array:
        return jnp.hypot(mcse, share * (1 if log else stop_gradient(value))).astype(mcse.dtype)

    return dataclasses.replace(
        estimate,
        mcse=jax.tree.map(widened, estimate.mcse, estimate.value),
        info=Info(num_draws=draws + learnt.spent, proposal=learnt.proposal),
        doubts=estimate.doubts | doubt_if(learnt.unsure > _MOST_UNSURE, Doubt.PRECISION_LIMIT),
    )
