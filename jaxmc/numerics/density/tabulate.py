"""Splits cells, in rounds, until the table meets its tolerance.

It follows Derflinger, Hörmann and Leydold (2010) in what it measures, the error in u, but
refines all cells at once and holds the tails to a relative error too.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batched_loops import batch_in_groups, most_in_batch
from jaxmc.backend.blocks import map_first_chunks
from jaxmc.backend.cpu_fusion import lookup, max_of_rows, small_sum
from jaxmc.backend.prefix_sums import first_true, running_max, running_sum
from jaxmc.core.loops import iterate
from jaxmc.numerics.density.cell_integrals import CellIntegrals, integrate_cells, peak_bound
from jaxmc.numerics.density.cells import Cells, Partition, scale_to_budget, subdivide
from jaxmc.numerics.density.table import CurveFit, Table, fit_curves
from jaxmc.numerics.floats import USELESS_GRAIN, eps
from jaxmc.status import Fault, Status
from jaxmc.tracing.functions import Traced, elementwise

CHUNK = 32

_ROUNDS = 64
_MOST_PIECES = 8
# A NaN or +inf next to a density this far below its peak, in log, is taken for an overflow.
_NEGLIGIBLE = 40
# Cells are finest at a distance of 1 from their anchor, and widen this slowly in log distance.
_GRADING = 4.0
_SCAN, _SCANNED_AT_ONCE = 256, 25


class TableFit(NamedTuple):
    """A table with its quality.

    Attributes:
        table: The table.
        log_total: log Z.
        typical: A point of the heaviest cell.
        u_error: The error in probability, measured between the nodes.
        rounding: How much of that rounding explains.
        unresolved: Whether a peak or a tail was still being refined when the table was full.
        separated: Whether a deep valley divides the mass.
        probabilities: The probability between each cell's stops, which lie on the first axis.
        fault: The failure, if any.
    """

    table: Table
    log_total: Array
    typical: Array
    u_error: Array
    rounding: Array
    unresolved: Array
    separated: Array
    probabilities: Array
    fault: Fault


class _Round(NamedTuple):
    """Masses are fractions of the total times exp(_lift), which uses the floats' whole range."""

    partition: Partition
    found: CellIntegrals
    log_total: Array
    mass: Array
    beyond: Array
    upper: Array
    curves: CurveFit
    extra: Array
    urgent: Array
    unresolved: Array


def default_tolerance(dtype: jnp.dtype) -> float:
    """The u-error that is aimed at."""
    return 1e-10 if dtype == jnp.float64 else 2e-6


def default_capacity(breakpoints: int) -> int:
    """How many cells a table can hold."""
    return 512 + 96 * breakpoints


def tabulate(target: Traced, marks: Array, tol: Array, capacity: int) -> TableFit:
    """Tabulates a density between the first and last of `marks`. Not differentiable."""
    size = CHUNK * math.ceil(max(capacity, 100 * len(marks)) / CHUNK)
    return batch_in_groups(
        functools.partial(_tabulate, capacity=size), target, marks, tol, group=16
    )


def _tabulate(target: Traced, marks: Array, tol: Array, capacity: int) -> TableFit:
    examine = jax.jit(lambda partition: _examine(target, partition, tol))
    start = first_partition(target, marks, capacity)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(examine, start))

    end, _ = iterate(
        lambda last, _: examine(_split(last.partition, last.extra, last.urgent)),
        blank._replace(partition=start),
        # A finished table passes through a round unchanged, so a batch may share one test. That
        # spares `vmap` a selection between the old and the new for every array of the state.
        lambda last: most_in_batch((small_sum(last.extra) > 0) & (last.partition.used < capacity)),
        cap=_ROUNDS,
        at_least_once=True,
    )
    return _finish(end, marks)


def _lift(x: Array) -> float:
    return -0.7 * math.log(jnp.finfo(x.dtype).tiny)


def _floor(x: Array) -> float:
    """The log of the least fraction of the mass that is kept apart from zero."""
    return math.log(jnp.finfo(x.dtype).tiny) - 50


def _floats(cells: Cells) -> Array:
    """About how many floats each cell holds."""
    size = jnp.maximum(jnp.abs(cells.left), jnp.abs(cells.right))
    return (cells.right - cells.left) / (eps(size) * size)


def _examine(target: Traced, partition: Partition, tol: Array) -> _Round:
    cells, count = partition.cells, partition.used
    index = jnp.arange(len(cells.left))
    real = index < count
    found = map_first_chunks(functools.partial(integrate_cells, target), cells, count, CHUNK)
    found = found._replace(top=jnp.where(real, found.top, -jnp.inf))
    top = jnp.max(found.top)
    log_unit = jnp.where(found.top > -jnp.inf, found.top - top + found.log_size, -jnp.inf)
    size = jnp.where(log_unit > -jnp.inf, found.size, 0)
    largest, lift = jnp.max(log_unit), _lift(top)
    # Adding the lift to a log would round it, so only the far tails get it that way.
    far, whole = log_unit - largest < -lift, math.exp(lift)
    unit = jnp.exp(log_unit - largest + jnp.where(far, lift, 0)) * jnp.where(far, 1, whole)
    below, above = running_sum(jnp.stack([size * unit, (size * unit)[::-1]]))
    total = below[-1] / whole
    log_sum, unit = largest + jnp.log(total), unit / total
    log_probability, mass = log_unit - log_sum, size * unit
    below, above = jnp.append(0, below[:-1]) / total, jnp.append(above[-2::-1], 0) / total
    upper = ((below > above) & (index > 0)) | (index >= count - 1)
    beyond = jnp.where(upper, above, below) + math.exp(_floor(top) + lift)
    curves = map_first_chunks(
        _fit_chunk, (found.parts, unit, upper, beyond, cells.cap), count, CHUNK
    )

    # Each ratio is an error over what is allowed for it.
    error = jnp.maximum(found.error - found.noise, 0)
    depth = lift - jnp.log(beyond + mass)
    grain = found.noise + 4 * eps(top) * (1 + curves.rise)
    relative = jnp.maximum(tol, 1e-7 if eps(top) < 1e-10 else 2e-5) * (1 + (depth / 60) ** 4)
    in_u = jnp.maximum(
        error * mass / (tol * (mass / 4 + whole / 1024)),
        curves.absolute / (tol / 4 * whole + 4 * grain * mass),
    )
    in_tail = (error * mass / (beyond + mass) + curves.relative) / (relative + 4 * grain)
    # A wall's neighbourhood could be refined for ever, and the floor's is of no use.
    wall = found.broken & (log_probability > -_NEGLIGIBLE) | (depth > -_floor(top) - 45)
    wall |= found.broken & (curves.rise < 1e-3)
    ratio = jnp.nan_to_num(jnp.maximum(in_u, jnp.where(wall, 0, in_tail)))

    # A peak between nodes may be far higher than any value seen.
    joint = peak_bound(found.top[1:], found.drops[1, :-1], found.drops[0, 1:])
    hope = jnp.maximum(
        found.hope, jnp.maximum(jnp.append(joint, -jnp.inf), jnp.append(-jnp.inf, joint))
    )
    hidden = hope - top > _floor(top)
    # The error falls as the eighth power of a cell's width.
    pieces = jnp.where(ratio > 1, jnp.ceil(1.2 * jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))), 1)
    pieces = jnp.clip(jnp.where(hidden, jnp.maximum(pieces, 3), pieces), 1, _MOST_PIECES)
    pieces = jnp.minimum(pieces, jnp.maximum(jnp.floor(_floats(cells) / 8), 1))
    extra = jnp.where(real & ~cells.cap & jnp.isfinite(log_sum), pieces - 1, 0).astype(jnp.int32)
    # Further out, or at a smaller error, it is usually the formula's own rounding that shows.
    faint = math.log(eps(top))
    rough = (depth < -faint) & (error * mass / (beyond + mass) + curves.relative > 1e-4)
    unresolved = jnp.any((extra > 0) & ((in_u > 1) | rough | (hope - top > 2 * faint)))
    urgent = hidden | (in_u > 1)
    return _Round(
        partition, found, top + log_sum, mass, beyond, upper, curves, extra, urgent, unresolved
    )


def _fit_chunk(chunk: tuple[Array, ...]) -> CurveFit:
    parts, unit, upper, beyond, cap = chunk
    parts = jnp.where(upper[None], parts[::-1], parts)
    return fit_curves(jnp.where(unit[None] == 0, 0, parts * unit[None]), beyond, cap)


def _split(partition: Partition, extra: Array, urgent: Array) -> Partition:
    """Cuts cells evenly in their coordinate. The tails wait until the bulk is settled."""
    capacity, high = len(extra), partition.edges[-1]
    spare = capacity - partition.used
    crowded = (2 * small_sum(extra) > spare) & (small_sum(urgent * extra) > 0)
    extra = scale_to_budget(jnp.where(crowded & ~urgent, 0, extra), spare)
    pieces = (jnp.arange(capacity) < partition.used) + extra
    parent, rank, count = subdivide(pieces, capacity)
    cells, pieces = lookup((partition.cells, pieces), parent)
    cut = cells.place(cells.span * rank.astype(high.dtype) / pieces.astype(high.dtype))
    lefts = jnp.where(jnp.arange(capacity) < count, jnp.where(rank == 0, cells.left, cut), high)
    return Partition(jnp.append(lefts, high), cells.anchor, count)


def _finish(last: _Round, marks: Array) -> TableFit:
    partition, found, upper, curves = last.partition, last.found, last.upper, last.curves
    cells, index, lift = partition.cells, jnp.arange(len(upper)), _lift(last.mass)
    real, end = index < partition.used, (index == 0) | (index == partition.used - 1)
    probability = last.mass * math.exp(-lift)

    def log_probability(mass: Array) -> Array:
        # Dividing first keeps the digits that subtracting the lift would round away.
        plain = mass * math.exp(-lift)
        return jnp.log(jnp.where(plain > 1e-30, plain, mass)) - jnp.where(plain > 1e-30, 0, lift)

    outside, inside = log_probability(last.beyond), log_probability(last.beyond + last.mass)
    span = jnp.where(cells.cap, 0, cells.span)
    keys = jnp.where(upper, -inside, outside)
    table = Table(
        partition,
        jnp.argmax(upper),
        jnp.where(upper, span, 0),
        jnp.where(end, jnp.where(cells.outer, -1, 1), jnp.where(upper, -span, span)),
        jnp.where(end, inside, outside),
        jnp.where(end, jnp.where(found.power > 0, found.power, 1), curves.rise),
        curves.forward,
        curves.inverse,
        running_max(jnp.where(real, keys, jnp.inf)),
        jnp.full_like(last.log_total, _floor(probability) + 25),
    )
    fitting = jnp.max(jnp.where(real & ~end, curves.absolute, 0)) * math.exp(-lift)
    u_error = (
        fitting
        + jnp.sum(jnp.where(probability > 0, probability * found.error, 0))
        + 7 * eps(probability)
    )
    rounding = jnp.sum(jnp.where(probability > 0, probability * jnp.minimum(found.noise, 1), 0))
    # A quantile is a float. Next to a pole at 1 that costs more, however good the table.
    step = eps(probability) / 2 * jnp.abs(jnp.where(cells.cap, cells.anchor, cells.base))
    step = (step / (cells.right - cells.left)) ** jnp.where(cells.cap, found.power, 1)
    spacing = jnp.max(jnp.where(real & (probability > 0), probability * jnp.minimum(step, 1), 0))
    # Nor can a jump be placed more finely than the narrowest cell.
    smeared = jnp.sum(
        jnp.where((_floats(cells) < 16) & (probability > 0), probability * found.error, 0)
    )
    u_error, rounding = u_error + spacing, rounding + spacing + smeared
    parts = jnp.where(probability[None] > 0, found.parts * (probability / found.size)[None], 0)
    typical = found.best[jnp.argmax(jnp.where(cells.cap, -1, probability))]
    fault = _diagnose(last, probability, marks, typical)
    return TableFit(
        table,
        last.log_total,
        typical,
        u_error,
        rounding,
        last.unresolved,
        _has_valley(cells, probability),
        parts,
        fault,
    )


def _diagnose(last: _Round, probability: Array, marks: Array, typical: Array) -> Fault:
    found, cells = last.found, last.partition.cells
    real = jnp.arange(len(probability)) < last.partition.used
    top = jnp.max(found.top)
    # Cells share their end nodes, but a cap stops short of its anchor.
    across = jnp.maximum(jnp.roll(found.top, 1), jnp.roll(found.top, -1))
    rim = jnp.where(cells.cap & ~cells.outer, jnp.maximum(found.rim, across), found.rim)
    heavy = rim + found.log_size - last.log_total > -_NEGLIGIBLE
    beside = (rim - found.top[jnp.argmax(probability)] > -_NEGLIGIBLE) | heavy | (top == -jnp.inf)
    bad = real & beside & ~jnp.isnan(found.bad_at) & ~_is_sliver(last)
    # Within rounding of no decay at all is not integrable either.
    slow = found.power < 8 * eps(top) * (1 + jnp.abs(found.top) + jnp.abs(found.log_size))
    endless = (
        cells.cap
        & slow
        & ~found.broken
        & (found.top + found.log_size - last.log_total > _floor(top))
    )
    crammed = (
        jnp.sum(
            jnp.where(~cells.cap & (_floats(cells) < 16) & (found.error > 0.01), probability, 0)
        )
        > 0.05
    )
    coarse = (
        jnp.sum(jnp.where(probability > 0, probability * jnp.abs(found.top), 0)) * eps(top)
        > USELESS_GRAIN
    )
    return (
        Fault.when(
            ~jnp.all(jnp.diff(marks) >= 0) | ~(marks[0] < marks[-1]), Status.INVALID_PARAMETER
        )
        | Fault.first(bad & found.infinite, Status.INFINITE_DENSITY, found.bad_at)
        | Fault.first(bad, Status.NAN_DENSITY, found.bad_at)
        | Fault.when(top == -jnp.inf, Status.NO_MASS)
        | Fault.first(endless, Status.NOT_INTEGRABLE, cells.base)
        | Fault.when(
            crammed | coarse | ~jnp.isfinite(last.log_total), Status.PRECISION_LIMIT, typical
        )
    )


def _is_sliver(last: _Round) -> Array:
    """Which cells lie, with a sound one beyond them, too near their anchor to hold any mass.

    Formulas such as t / (exp(t) - 1) break down there.
    """
    cells, top = last.partition.cells, last.found.top
    beyond = jnp.where(cells.radius > 0, jnp.roll(top, -1), jnp.roll(top, 1))
    reach = jnp.maximum(jnp.abs(cells.left - cells.anchor), jnp.abs(cells.right - cells.anchor))
    log_probability = jnp.maximum(top, beyond) + jnp.log(reach) - last.log_total
    return (beyond > -jnp.inf) & (log_probability < 0.7 * math.log(eps(top)))


def _has_valley(cells: Cells, probability: Array) -> Array:
    density = jnp.where(cells.right > cells.left, probability / (cells.right - cells.left), jnp.inf)
    peaks = jnp.where(probability > 1e-6, density, 0)
    ridge = jnp.minimum(running_max(peaks), running_max(peaks[::-1])[::-1])
    return small_sum(density < 0.02 * ridge) > 0


def first_partition(target: Traced, marks: Array, capacity: int) -> Partition:
    """Cells of every scale outwards from each mark and from 0, with an edge on any narrow bump."""
    anchors = jnp.sort(jnp.append(marks, jnp.clip(0, marks[0], marks[-1])))
    steps = 24 if len(marks) == 2 else 12
    edges, anchors_of_cells = jax.vmap(lambda a, b: _section(a, b, steps))(
        anchors[:-1], anchors[1:]
    )
    edges = running_max(jnp.append(edges.ravel(), marks[-1]))
    cells = Cells(edges[:-1], edges[1:], anchors_of_cells.ravel())
    # About half of these are empty, so they are dropped before the scan.
    size = _SCANNED_AT_ONCE * -(-len(cells.left) // _SCANNED_AT_ONCE)
    kept, real = first_true(jnp.pad(cells.right > cells.left, (0, size - len(cells.left))), size)
    cells = lookup(cells, jnp.where(real, kept, kept[0]))
    used = small_sum(real)
    bump = map_first_chunks(lambda chunk: _bumps(target, chunk), cells, used, _SCANNED_AT_ONCE)
    split = (bump > cells.left) & (bump < cells.right)
    pieces = jnp.where(real, 1 + split.astype(jnp.int32), 0)
    parent, rank, count = subdivide(pieces, capacity)
    cells, bump = lookup((cells, bump), parent)
    lefts = jnp.where(rank == 0, cells.left, bump)
    lefts = jnp.where(jnp.arange(capacity) < count, lefts, marks[-1])
    return Partition(jnp.append(lefts, marks[-1]), cells.anchor, count)


def _section(low: Array, high: Array, steps: int) -> tuple[Array, Array]:
    """The left edges and anchors of the cells between two anchors: half from each."""
    # Far enough for any scale in use, and near enough that squares do not overflow.
    reach = 1e18 if low.dtype == jnp.float32 else 1e60
    half = high / 2 - low / 2

    def distances(anchor: Array) -> Array:
        far = jnp.where(jnp.isfinite(half), half, jnp.maximum(reach, 1e6 * jnp.abs(anchor)))
        near = jnp.maximum(4 * eps(low) * jnp.abs(anchor), jnp.minimum(1 / reach, 1e-6 * far))
        ends = jnp.log(jnp.stack([jnp.minimum(near, far / 8), far]))
        centre = jnp.clip(0, *ends)
        first, last = jnp.arcsinh((ends - centre) / _GRADING)
        fractions = np.linspace(0, 1, steps, dtype=low.dtype)
        even = first * (1 - fractions) + last * fractions
        return jnp.where(half > 0, jnp.exp(centre + _GRADING * jnp.sinh(even)), 0)

    up = jnp.append(low, low + distances(low))
    down = (high - distances(high))[::-1]
    # An infinite end has only its cap, which belongs to the other anchor.
    up, down = jnp.where(jnp.isinf(low), low, up), jnp.where(jnp.isinf(high), up[-1], down)
    middle = jnp.where(jnp.isinf(low), low, jnp.where(jnp.isinf(high), up[-1], down[0]))
    lefts = jnp.concatenate([up[:-1], middle[None], down])
    first, second = jnp.where(jnp.isinf(low), high, low), jnp.where(jnp.isinf(high), low, high)
    return lefts, jnp.where(jnp.arange(len(lefts)) < steps, first, second)


def _bumps(target: Traced, cells: Cells) -> Array:
    """The sharpest peak or corner of a fine scan of each cell; NaN where it is all smooth."""
    t = np.linspace(0, 1, _SCAN, dtype=cells.left.dtype)[:, None] * cells.span[None]
    x = jax.vmap(cells.place)(t)
    values = elementwise(target)(x)
    finite = jnp.isfinite(values)
    curvature = 2 * values[1:-1] - values[:-2] - values[2:]
    # Next to a wall of -inf, any point with mass is worth an edge.
    curvature = jnp.where(finite[1:-1], jnp.where(finite[:-2] & finite[2:], curvature, 1e6), 0)
    rounding = 1e-3 + 64 * eps(x) * jnp.where(finite[1:-1], jnp.abs(values[1:-1]), 0)
    # A smooth density curves about as much one step further on.
    sharp = (
        curvature[2:-2]
        - 2 * jnp.minimum(jnp.abs(curvature[:-4]), jnp.abs(curvature[4:]))
        - rounding[2:-2]
    )
    sharp = jnp.concatenate(
        [
            curvature[:2] - 2 * jnp.abs(curvature[2:4]) - rounding[:2],
            sharp,
            curvature[-2:] - 2 * jnp.abs(curvature[-4:-2]) - rounding[-2:],
        ]
    )
    sharpest = max_of_rows(sharp)
    place = -max_of_rows(jnp.where(sharp == sharpest[None], -x[1:-1], -jnp.inf))
    return jnp.where((sharpest > 0) & ~cells.cap, place, jnp.nan)
