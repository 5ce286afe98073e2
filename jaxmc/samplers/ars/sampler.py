"""Adaptive rejection sampling (Gilks and Wild 1992; Gilks 1992).

`build_envelope` finds the mass and makes a tight hull. Nearly all of that lies under the squeeze,
where a proposal is accepted unseen, so `draw_many` first fills every slot from that sure part.
Geometric skips then pick the few slots whose proposal fell in the gap above it, and only those
take the accept test. The draws have exactly the law of testing each proposal in turn.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.cpu_fusion import fusion_barrier, lookup, map_positions
from jaxmc.backend.elementary import log1p
from jaxmc.backend.lane_loops import cond_on_gathered_lanes
from jaxmc.core.arguments import as_count, as_floats, as_key, as_support, one_of, require
from jaxmc.core.compilation import compiled
from jaxmc.core.pytree import take
from jaxmc.core.tracing import Traced, scalar_spec, trace_scalar
from jaxmc.estimation.constructors import unweighted_sample
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import ScoreSource
from jaxmc.numerics.density.mass_search import GRID, default_start, find_window
from jaxmc.numerics.floats import USELESS_GRAIN, clip_inside, eps
from jaxmc.points.skips import next_slots
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.ars.hull import Hull, Piece
from jaxmc.samplers.ars.normalizer import HullLaw
from jaxmc.samplers.ars.three_tangents import draw_few
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault

# Up to this many draws, a tight hull costs more than it saves.
_FEW = 8
_TICK_BITS = 30
# A hull that needs this many tries for one slot does not fit its density.
_TRIES = 200
_MOST_KNOTS = 512
_PROBES, _PROBE_RATIO = 20, 1.5
_NOISE_POINTS = 12
# A share of the mass below exp(-40) cannot show in any sample.
_NEGLIGIBLE = 40


class Run(NamedTuple):
    """The outcome of either schedule."""

    values: Array
    hull: Hull
    rejections: Array
    evaluations: Array
    fault: Fault


class Envelope(NamedTuple):
    """A hull, and the violation of it that rounding can explain."""

    hull: Hull
    tolerance: Array
    evaluations: Array
    fault: Fault


def ars(
    key: Array,
    log_density: Callable[[Array], Any],
    n: int,
    *,
    support: tuple[Any, Any] = (-np.inf, np.inf),
    knots: Any = None,
    method: str = "tangent",
    throw: bool = True,
) -> Sample:
    """Exact, independent draws from a log-concave density of one variable.

    Lines through evaluated points bound the log density from above, and chords from below.
    The hull is refined where the two lie far apart, the more the larger `n` is, so the
    density is evaluated for an ever smaller share of the draws. It finds the mass by itself.

    The draws are differentiable, to any order, in whatever the density closes over and in
    `support`. They move as inversion would move them, so gradients agree with finite
    differences in expectation, not at a fixed key.

    Args:
        key: A PRNG key.
        log_density: Takes one scalar. It must be concave, and need not be normalised.
        n: The number of draws.
        support: The bounds `(low, high)`, either of which may be infinite.
        knots: Points that span where the search for the mass starts; rarely needed.
        method: "tangent" takes slopes from `jax.grad`; "secant" needs no derivative.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample whose `log_normalizer` is computed by quadrature when it is asked for.
        `info` has `acceptance_rate`, `num_evaluations`, the final `hull`, and
        `log_normalizer_bounds`, the hard bounds `(lower, upper)` on log Z that it gives.

    Raises:
        SamplingError: The density is not log-concave, not integrable, NaN, nowhere positive,
            or beyond the precision of floats, as far as the evaluated points show.

    Examples:
        >>> import jax, jaxmc as mc
        >>> draws = mc.ars(jax.random.key(0), lambda x: -x**4 / 4, 1_000_000)
        >>> draws.expectation(lambda x: x**2)
        0.67... ± 0.0007

    References:
        Gilks and Wild (1992). Adaptive rejection sampling for Gibbs sampling.
        Gilks (1992). Derivative-free adaptive rejection sampling for Gibbs sampling.
    """
    one_of(method, ("tangent", "secant"), "method")
    low, high = as_support(support)
    if knots is not None:
        knots = jnp.ravel(as_floats(knots=knots)[0]).astype(low.dtype)
        within = jnp.isfinite(knots) & (knots >= low) & (knots <= high)
        require(jnp.all(within) & (knots.size > 0), "knots must be finite points of the support.")
    target = trace_scalar(log_density, scalar_spec(low.dtype), dtype=low.dtype)
    return _ars(as_key(key), target, low, high, knots, as_count(n), method)._reported(throw)


@compiled("n", "method")
def _ars(
    key: Array, target: Traced, low: Array, high: Array, knots: Array | None, n: int, method: str
) -> Sample:
    stream = Stream.from_key(key)
    run = run_ars(stream, *stop_gradient((target, low, high, knots)), n, method)
    law = HullLaw(target, low, high, run.hull)
    rate, bounds = run.fault.nan_if_failed(
        (n / (n + run.rejections.astype(low.dtype)), run.hull._log_bounds())
    )
    info = Info(
        acceptance_rate=rate,
        num_evaluations=run.evaluations,
        hull=run.hull,
        log_normalizer_bounds=bounds,
    )
    return unweighted_sample(
        law.moving(run.values),
        run.fault,
        info=info,
        _score_source=ScoreSource.of(law, stream),
        _evidence=law,
    )


def run_ars(
    stream: Stream,
    target: Traced,
    low: Array,
    high: Array,
    knots: Array | None,
    n: int,
    method: str,
) -> Run:
    """Picks the schedule for `n` draws and runs it. Not differentiable."""
    if n > _FEW or method == "secant" or knots is not None:
        return draw_many(stream, target, build_envelope(target, low, high, knots, n, method), n)
    attempt = draw_few(stream, target, low, high, n)
    inputs = stream, target, low, high, attempt.suspect
    return cond_on_gathered_lanes(
        attempt.odd, _start_again, inputs, Run(*attempt[:4], Fault.none())
    )


def _start_again(inputs: tuple[Stream, Traced, Array, Array, Array], first: Run) -> Run:
    """The general schedule, after the quick one met something odd, perhaps at `suspect`."""
    stream, target, low, high, suspect = inputs
    n = len(first.values)
    envelope = build_envelope(target, low, high, None, n, "tangent")
    hull = envelope.hull
    x = jnp.where(jnp.isnan(suspect), hull.knots[1], suspect)[None]
    limits = (limit(x) - hull._peak for limit in (hull.log_envelope, hull.log_squeeze))
    fault = envelope.fault | violation(envelope, x, jax.vmap(target)(x), *limits)
    run = draw_many(stream.fork(Fork.ARS_RESTART), target, envelope._replace(fault=fault), n)
    return run._replace(hull=_three_knots(hull), evaluations=first.evaluations + run.evaluations)


def _three_knots(hull: Hull) -> Hull:
    """The tangents at the ends and the peak, so that every lane's hull has the same shape."""
    last = len(hull.knots) - 1
    kept = jnp.stack([0, jnp.clip(jnp.argmax(hull.values), 1, last - 1), last])
    slopes = hull.left_slopes[kept]
    return dataclasses.replace(
        hull,
        knots=hull.knots[kept],
        values=hull.values[kept],
        left_slopes=slopes,
        right_slopes=slopes,
    )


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
        x = clip_inside(piece.quantile(u[2]), hull.low, hull.high)
        value = jax.vmap(target)(x)
        roof, floor = piece.height(x), hull._chord(index, x)
        height = roof + jnp.log(sure[index] + u[3] * (1 - sure[index]))
        # The accept test: a uniform height under the envelope lies under the density.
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
    tables = fusion_barrier(lambda: (guide, ends, slopes, lengths, pieces.start))
    return map_positions(lambda slots: _invert(stream, slots, shift, *tables), n)


def _invert(stream: Stream, slots: Array, shift: int, *tables: Array) -> Array:
    guide, ends, slopes, lengths, starts = tables
    high, low = fusion_barrier(lambda: stream.bits_at(slots))
    tick = (high >> (32 - _TICK_BITS)).astype(jnp.int32)
    cell = lookup(guide, tick >> shift)
    index = cell + (tick >= lookup(ends, cell))
    part = (low.astype(starts.dtype) + 0.5) * 2.0**-32
    # Rounding must not take the share of a steep piece up to 1.
    drop = ((lookup(ends, index) - tick).astype(starts.dtype) - part) * lookup(slopes, index)
    fall = fusion_barrier(lambda: log1p(jnp.maximum(drop, eps(drop) / 2 - 1)))
    return lookup(starts, index) - fall * lookup(lengths, index)


def build_envelope(
    target: Traced, low: Array, high: Array, knots: Array | None, n: int, method: str
) -> Envelope:
    """A hull whose size balances the evaluations that build it against those it saves."""
    start = default_start(low, high)
    if knots is not None:
        spread = jnp.where(jnp.ptp(knots) > 0, 0, 1 + 1e3 * eps(knots) * jnp.abs(knots[0]))
        start = jnp.clip(jnp.stack([jnp.min(knots) - spread, jnp.max(knots) + spread]), low, high)
    window = find_window(jax.vmap(target), low, high, start, max(math.log(n) + 2, 6))

    x = jnp.linspace(window.left, window.right, GRID)
    hull, fault = _evaluate(target, x, window.low, window.high, method)
    tolerance, far_fault = _noise_and_far_mass(target, hull, low, high)
    fault = window.fault | fault | _concavity_fault(hull, tolerance) | far_fault
    evaluations = window.evaluations + GRID + 2 * _PROBES + _NOISE_POINTS

    size = min(round(4 * n ** (1 / 3)), _MOST_KNOTS)
    if size > 1.5 * GRID:
        hull, finer_fault = _evaluate(target, _split(hull, size), hull.low, hull.high, method)
        fault |= finer_fault | _concavity_fault(hull, tolerance)
        evaluations += size
    endless = ~jnp.isfinite(jnp.sum(hull._pieces().mass))
    return Envelope(
        hull, tolerance, evaluations, fault | Fault.when(endless, Status.NOT_INTEGRABLE)
    )


def _evaluate(target: Traced, x: Array, low: Array, high: Array, method: str) -> tuple[Hull, Fault]:
    if method == "secant":
        values = checked = jax.vmap(target)(x)
        hull = Hull.of_secants(x, values, low, high)
    else:
        values, slopes = jax.vmap(jax.value_and_grad(target))(x)
        checked = jnp.where(jnp.isfinite(values) & ~jnp.isfinite(slopes), jnp.nan, values)
        hull = Hull(x, values, slopes, slopes, low, high)
    hole = Fault.first(values == -jnp.inf, Status.NOT_LOG_CONCAVE, x, -values)
    return hull, density_fault(checked, x) | hole


def _concavity_fault(hull: Hull, tolerance: Array) -> Fault:
    excess, place = hull._excess()
    return Fault.when(excess > tolerance, Status.NOT_LOG_CONCAVE, place, excess)


def _noise_and_far_mass(target: Traced, hull: Hull, low: Array, high: Array) -> tuple[Array, Fault]:
    """Measures the density's rounding noise, and looks far out for mass the hull would miss."""
    x, width = hull.knots, hull.knots[-1] - hull.knots[0]
    distances = width / 4 * _PROBE_RATIO ** jnp.arange(_PROBES, dtype=x.dtype)
    probes = jnp.stack([x[0] - distances, x[-1] + distances])
    origin = x[0] + 0.3 * width
    step = (origin + jnp.maximum(width / 512, 2 * eps(x) * jnp.abs(origin))) - origin
    close = origin + step * jnp.arange(_NOISE_POINTS, dtype=x.dtype)
    within = (probes > low) & (probes < high)
    values = jax.vmap(target)(jnp.append(jnp.where(within, probes, origin), close)) - hull._peak

    # Cancellation can make the noise far larger than the values' own grain.
    noise = jnp.mean(jnp.abs(jnp.diff(values[-_NOISE_POINTS:], 4)))
    noise = jnp.where(jnp.isfinite(noise), noise, 0)
    tolerance = 3 * noise + 16 * eps(x) * jnp.max(jnp.abs(hull.values) + 1)

    far = values[:-_NOISE_POINTS].reshape(probes.shape)
    ends = jnp.array([0, -1])
    slopes = jnp.stack([hull.left_slopes[0], hull.right_slopes[-1]])
    line = (hull.values[ends] - hull._peak)[:, None] + slopes[:, None] * (probes - x[ends, None])
    line = jnp.where((probes < hull.low) | (probes > hull.high), -jnp.inf, line)
    # Overflow is common this far out, so only a gross and finite excess counts.
    above = within & jnp.isfinite(far) & (far > 0.99 * line + 1)
    rising = jnp.diff(far, prepend=jnp.full((2, 1), jnp.inf, x.dtype)) > 1 + 1e-3 * jnp.abs(far)
    missed = (above & (rising | (far > -_NEGLIGIBLE))).ravel()
    fault = Fault.first(missed, Status.NOT_LOG_CONCAVE, probes.ravel(), (far - line).ravel())
    return tolerance, fault | Fault.when(noise > 10 * USELESS_GRAIN, Status.PRECISION_LIMIT, origin)


def _split(hull: Hull, size: int) -> Array:
    """The hull's knots and new ones, most where envelope and squeeze lie far apart."""
    x = hull.knots
    gaps = (hull._pieces().mass * (1 - hull._sure_shares()))[1:-1].reshape(-1, 2).sum(axis=1)
    # Cutting an interval in m leaves gap / m^2, so the best m goes as the gap's cube root.
    need = jnp.cumsum(jnp.cbrt(gaps + 1e-6 * jnp.mean(gaps)) + jnp.finfo(x.dtype).tiny ** (1 / 3))
    added = jnp.round(need / need[-1] * (size - len(x)))
    places = jnp.append(0, added) + jnp.arange(len(x), dtype=x.dtype)
    index = jnp.arange(size, dtype=x.dtype)
    cell = jnp.sum(index[:, None] >= places[None, 1:-1], axis=1)
    share = (index - places[cell]) / jnp.diff(places)[cell]
    return jnp.minimum(x[cell] + share * jnp.diff(x)[cell], x[cell + 1])
