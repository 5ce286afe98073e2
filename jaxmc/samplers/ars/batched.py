"""Many draws against one tight hull.

Nearly all of the envelope lies under the squeeze, where a proposal is accepted unseen. So
every slot is first filled from that sure part, with one uniform and no test. Geometric
skips then pick the few slots whose proposal fell in the gap above it, and only those are
tested. The draws have exactly the law of testing each proposal in turn.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import apart, in_blocks, lookup
from jaxmc.backend.elementary import log1p
from jaxmc.core.pytree import take
from jaxmc.core.tracing import Traced
from jaxmc.numerics.floats import eps, inside
from jaxmc.points.skips import next_slots
from jaxmc.points.stream import Stream
from jaxmc.samplers.ars.construction import Envelope
from jaxmc.samplers.ars.hull import Hull, Piece
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault

_TICK_BITS = 30
# A hull that needs this many tries for one slot does not fit its density.
_TRIES = 200


class Run(NamedTuple):
    """The outcome of either schedule."""

    values: Array
    hull: Hull
    rejections: Array
    evaluations: Array
    fault: Fault


class _Repair(NamedTuple):
    values: Array
    slots: Array
    pending: Array
    rounds: Array
    tries: Array
    rejections: Array
    fault: Fault


def draw_many(stream: Stream, target: Traced, envelope: Envelope, n: int) -> Run:
    """`n` exact draws."""
    hull, dtype = envelope.hull, envelope.hull.knots.dtype
    pieces = hull._pieces()
    guide_bits = math.ceil(math.log2(32 * len(pieces.top)))
    mass = pieces.mass / jnp.sum(pieces.mass)
    sure = hull._sure_shares()
    # Pieces lighter than a cell of the guide table go to the gap, so a lookup takes one step.
    sure = jnp.where(sure * mass > 1.01 * 2.0**-guide_bits, sure, 0)
    gap_ends = jnp.cumsum(mass * (1 - sure))
    gap = jnp.minimum(gap_ends[-1], 1)
    batch = min(n, max(round(n * 100 / len(hull.knots) ** 2), 8), 4096)

    def repair(state: _Repair) -> _Repair:
        u = stream.uniform((5, batch), dtype, block=state.rounds + 1)
        fresh = ~jnp.any(state.pending)
        slots = jnp.where(fresh, next_slots(state.slots[-1], u[0], gap, n), state.slots)
        pending = jnp.where(fresh, slots < n, state.pending)

        index = jnp.minimum(jnp.searchsorted(gap_ends, u[1] * gap_ends[-1]), len(mass) - 1)
        piece = take(pieces, index)
        x = inside(piece.quantile(u[2]), hull.low, hull.high)
        value = jax.vmap(target)(x)
        roof, floor = piece.height(x), hull._chord(index, x)
        height = roof + jnp.log(sure[index] + u[3] * (1 - sure[index]))
        accepted = pending & (height <= jnp.maximum(floor, value - hull._peak))
        rejected = pending & ~accepted
        return _Repair(
            state.values.at[jnp.where(accepted, slots, n)].set(x, mode="drop"),
            slots,
            # The next proposal is sure with probability 1 - gap, and the slot holds such a draw.
            rejected & (u[4] < gap),
            state.rounds + 1,
            jnp.where(fresh, 0, state.tries + 1),
            state.rejections + jnp.sum(rejected, dtype=jnp.int32),
            violation(envelope, x, value, roof, floor)
            | Fault.when(state.tries >= _TRIES, Status.LOOP_CAP, amount=1 - gap),
        )

    zero = jnp.int32(0)
    values = _draw_sure(stream, pieces, sure * mass, guide_bits, n)
    slots = jnp.full(batch, -1, jnp.int32)
    end = jax.lax.while_loop(
        lambda state: state.fault.ok & (jnp.any(state.pending) | (state.slots[-1] < n - 1)),
        repair,
        _Repair(values, slots, slots >= 0, zero, zero, zero, envelope.fault),
    )
    return Run(
        end.values, hull, end.rejections, envelope.evaluations + batch * end.rounds, end.fault
    )


def violation(envelope: Envelope, x: Array, value: Array, roof: Array, floor: Array) -> Fault:
    """Checks evaluated points against the envelope and squeeze (both relative to the peak)."""
    hull = envelope.hull
    relative = value - hull._peak
    excess = jnp.fmax(relative - roof, floor - relative)
    # An error in a slope grows with the distance over which its line is extended.
    spacing = jnp.minimum(hull.knots[1] - hull.knots[0], hull.knots[-1] - hull.knots[-2])
    beyond = jnp.abs(x - jnp.clip(x, hull.knots[0], hull.knots[-1]))
    allowed = envelope.tolerance * (2 + jnp.where(beyond > 0, beyond / spacing, 0))
    return density_fault(value, x) | Fault.first(
        excess > allowed, Status.NOT_LOG_CONCAVE, x, excess
    )


def _draw_sure(stream: Stream, pieces: Piece, mass: Array, guide_bits: int, n: int) -> Array:
    """Inverts the pieces with these masses through a guide table."""
    # Masses are counted in whole ticks, whose running sum is exact in any precision.
    ticks = jnp.round(mass / jnp.sum(mass) * 2**_TICK_BITS).astype(jnp.int32)
    ticks = ticks.at[jnp.argmax(ticks)].add(2**_TICK_BITS - jnp.sum(ticks, dtype=jnp.int32))
    (order,) = jnp.nonzero(ticks > 0, size=len(ticks))
    pieces, ticks = take((pieces, ticks), order)
    ends = jnp.minimum(
        jnp.cumsum(jnp.where(jnp.diff(order, prepend=-1) > 0, ticks, 0)), 2**_TICK_BITS
    )
    shift = _TICK_BITS - guide_bits
    first_cells = (ends + (2**shift - 1)) >> shift
    guide = jnp.cumsum(jnp.zeros(2**guide_bits, jnp.int32).at[first_cells].add(1, mode="drop"))
    guide = jnp.clip(guide, 0, len(ticks) - 2)

    slopes, lengths = jnp.expm1(-pieces.decay) / ticks, pieces.direction * pieces.length
    tables = apart(lambda: (guide, ends, slopes, lengths, pieces.start))
    return in_blocks(lambda slots: _invert(stream, slots, shift, *tables), n)


def _invert(stream: Stream, slots: Array, shift: int, *tables: Array) -> Array:
    guide, ends, slopes, lengths, starts = tables
    high, low = apart(lambda: stream.bits_at(slots))
    tick = (high >> (32 - _TICK_BITS)).astype(jnp.int32)
    cell = lookup(guide, tick >> shift)
    index = cell + (tick >= lookup(ends, cell))
    part = (low.astype(starts.dtype) + 0.5) * 2.0**-32
    # Rounding must not take the share of a steep piece up to 1.
    drop = ((lookup(ends, index) - tick).astype(starts.dtype) - part) * lookup(slopes, index)
    fall = apart(lambda: log1p(jnp.maximum(drop, eps(drop) / 2 - 1)))
    return lookup(starts, index) - fall * lookup(lengths, index)
