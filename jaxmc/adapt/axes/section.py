"""What the values of an integrand along one coordinate say of its mass, and where to look next."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.axes.axis import AxisMap, log_masses
from jaxmc.adapt.axes.scales import LEAST_POWER, PROBES, Ends, Range, total_size
from jaxmc.backend.prefix_sums import running_sum
from jaxmc.core.pytree import select
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import log_sum, safe_log
from jaxmc.status import Fault, Status

# The weights of a flatter copy of the density, and of the range's own base; and that copy's power.
_FLATTER, _BASE, _FLATTENING = 0.1, 0.03, 0.2
# A peak is not resolved if it stands this far above its two neighbours together, in log.
_SHARP = 0.3
_MOST_PEAKS, _COARSE = 8, 0.06
# NaN or infinity may hide this fraction of the mass, or a tenth as much of the bulk's width.
_MOST_LOST, _GAP_WEIGHT = 0.01, 10


class Section(NamedTuple):
    """The size of an integrand along one coordinate.

    Attributes:
        nodes: Ascending.
        order: Where each stood among the points.
        logs: Its log at them, with each output scaled to the same mass.
        log_densities: The same, raised beside a steep fall, since the edge may lie anywhere
            between.
        live: The cells that have no NaN or infinity at either end.
        ends: The caps.
        log_total: The log of its integral.
        unsure: The fraction of that which floats cannot resolve.
        fault: The failure, if there is one.
    """

    nodes: Array
    order: Array
    logs: Array
    log_densities: Array
    live: Array
    ends: Ends
    log_total: Array
    unsure: Array
    fault: Fault

    @staticmethod
    def of(span: Range, x: Array, sizes: Array) -> "Section":
        """From the log size of each output at points that begin with the range's `probes`."""
        order = jnp.argsort(x)
        nodes, rows = x[order], sizes[order]
        broken, widths = ~jnp.all(rows < jnp.inf, axis=1), jnp.diff(nodes)
        infinite = jnp.all(~jnp.isnan(rows), axis=1)
        rows, live = jnp.where(broken[:, None], -jnp.inf, rows), ~broken[:-1] & ~broken[1:]
        # What each node stands for on either side. In a wide cell, it says little of the far end.
        behind = [safe_log(jnp.abs(nodes - _beside(nodes, side, 3))) for side in (1, -1)]
        totals = log_sum(rows + jnp.minimum(*behind)[:, None])
        totals = jnp.where(totals > -jnp.inf, totals, jnp.inf)
        log_densities = logs = total_size(rows - totals[None])
        for side, known in zip((1, -1), behind, strict=True):
            capacity = _beside(known, side) - safe_log(jnp.abs(nodes - _beside(nodes, side)))
            log_densities = jnp.fmax(
                log_densities, _beside(logs, side) + jnp.minimum(capacity, 0) - 1
            )

        within = log_sum(log_masses(nodes, log_densities, live, jnp.full(2, -jnp.inf, x.dtype)))
        ends = Ends.of(span, sizes[:PROBES], totals + within - math.log(len(totals)))
        masses = log_masses(nodes, log_densities, live, ends.reach)
        log_mass = log_sum(masses)
        fractions = jnp.nan_to_num(jnp.exp(masses - log_mass))
        lost = jnp.exp(jnp.maximum(logs[:-1], logs[1:]) + safe_log(widths) - log_mass)
        lost = jnp.where(live, 0, 2 * jnp.nan_to_num(lost))
        grainy = live & (widths < 2 * eps(x) * jnp.abs(nodes[1:]))
        blurred = jnp.sum(fractions[1:-1] * jnp.fmin(jnp.diff(logs) ** 2, 1), where=grainy) / 8
        unsure = jnp.sum(ends.unsure) + jnp.sum(lost) + blurred

        # Formulas break down far from their mass and at single points, but not over its bulk.
        levels = jnp.array([[0.1, 0.9]], x.dtype)
        first, last = nodes[jnp.sum(running_sum(fractions)[:-1, None] < levels, axis=0)]
        first, last = select(log_mass > -jnp.inf, (first, last), (nodes[0], nodes[-1]))
        near = jnp.clip(nodes, first - (last - first) / 2, last + (last - first) / 2)
        gaps = lost + jnp.where(live, 0, _GAP_WEIGHT * jnp.diff(near) / (last - first))
        culprit = jnp.argmax(gaps) + ~broken[jnp.argmax(gaps)]
        failed = jnp.nansum(gaps) > _MOST_LOST
        status = jnp.where(infinite[culprit], Status.INFINITE_DENSITY, Status.NAN_DENSITY)
        fault = (
            _pole_fault(span, nodes, sizes[order], ends.diverges)
            | Fault.when(failed, status, nodes[culprit])
            | Fault.when(log_mass == -jnp.inf, Status.NO_MASS)
        )
        log_total = log_mass + log_sum(jnp.where(totals < jnp.inf, totals, -jnp.inf))
        return Section(nodes, order, logs, log_densities, live, ends, log_total, unsure, fault)

    @property
    def sharp(self) -> Array:
        """The nodes on peaks that are not resolved, however low: theirs may be a far tail."""
        before, after = (_beside(self.logs, side) for side in (1, -1))
        tops = (self.logs >= before) & (self.logs >= after) & (self.logs > -jnp.inf)
        steep = 2 * self.logs - before - after > _SHARP
        # The edge of a plateau is no peak, nor is an end or the brink of a gap.
        flat = (self.logs == before) | (self.logs == after)
        inner = jnp.pad(self.live[:-1] & self.live[1:] & (self.nodes[2:] < self.nodes[-1]), 1)
        return tops & steep & ~flat & inner

    def top_and_width(self) -> tuple[Array, Array]:
        """The highest node amid its mass, which is clear of poles and zeros; and about an sd."""
        dist = AxisMap.of(self.nodes, self.log_densities, self.live, self.ends.reach)
        amid = (_beside(dist.below, -1) > 0.25) & (_beside(dist.below, 1) < 0.75)
        low, high = dist.quantile(jnp.array([0.16, 0.84], self.nodes.dtype))
        width = jnp.fmax(high - low, jnp.finfo(low.dtype).tiny ** 0.4) / 2
        return self.nodes[jnp.argmax(jnp.where(amid, self.logs, -jnp.inf))], width

    def is_coarse(self) -> Array:
        """Whether one cell holds much of the mass."""
        masses = log_masses(self.nodes, self.log_densities, self.live, self.ends.reach)
        return jnp.max(masses[1:-1]) > log_sum(masses) + math.log(_COARSE)

    def defended(self, span: Range, dim: int = 1) -> Array:
        """Its log densities, as `defended` has them."""
        return defended(span, self.nodes, self.log_densities, self.live, self.ends.reach, dim)

    def next_nodes(self, span: Range, count: int, number: Array, keeping: Any) -> Array:
        """As many on the mass as on sharp peaks, and twice `keeping` times that among the old."""
        log_densities = self.defended(span)
        masses = log_masses(self.nodes, log_densities, self.live, self.ends.reach)[1:-1]
        scores = jnp.where(self.sharp, self.logs, -jnp.inf).astype(jnp.float32)
        highest = jax.lax.top_k(scores, _MOST_PEAKS)[1]
        peaks = jnp.zeros_like(self.sharp).at[highest].set(True) & self.sharp
        real = (jnp.diff(self.nodes) > 0) & self.live
        parts = jnp.stack([jnp.exp(masses), real & (peaks[:-1] | peaks[1:]), real])
        parts /= jnp.maximum(jnp.sum(parts, axis=1, keepdims=True), 1e-30)
        cells = parts[0] + parts[1] + 2 * keeping * parts[2]
        dist = AxisMap.with_masses(self.nodes, log_densities, jnp.pad(cells, 1))
        offset = (0.618 * (number + 1) % 1).astype(log_densities.dtype)
        return dist.quantile((jnp.arange(count, dtype=log_densities.dtype) + offset) / count)


def defended(
    span: Range, nodes: Array, log_densities: Array, live: Array, reach: Array, dim: int
) -> Array:
    """Log densities, with some mass given to their tails and to all the range.

    Their weights fall with `dim`, since what each coordinate wastes multiplies up.
    """
    base = span.log_base(nodes)

    def part(logs: Array, fraction: Array) -> Array:
        total = log_sum(log_masses(nodes, logs, live, reach))
        return jnp.where(total > -jnp.inf, logs - total + jnp.log(fraction), -jnp.inf)

    logs = jnp.stack([log_densities, base + _FLATTENING * (log_densities - base), base])
    fractions = jnp.array([1, _FLATTER / math.sqrt(dim), _BASE / dim], log_densities.dtype)
    return log_sum(jax.vmap(part)(logs, fractions))


def _pole_fault(span: Range, nodes: Array, sizes: Array, diverges: Array) -> Fault:
    """The failure if an end `diverges`, or has a pole that is too strong and overflows.

    Cancellation makes a false pole, as of (exp(x) - 1 - x) / x^2 below the floats' spacing. Further
    in, a true pole's power law stays below the function.
    """
    logs, bounds, last = jnp.max(sizes, axis=1), jnp.stack(span), len(nodes) - 1
    finite = logs < jnp.inf
    distances = jnp.log(jnp.abs(nodes[None] - bounds[:, None]))
    masses = logs[None] + distances
    pairs = jnp.stack([jnp.argmax(finite), last - jnp.argmax(finite[::-1])])[:, None]
    pairs += jnp.array([[0, 3], [0, -3]])
    outer, at = (jnp.take_along_axis(x, pairs, axis=1) for x in (masses, distances))
    powers = jnp.diff(outer) / jnp.diff(at)
    overflows = (logs[jnp.array([0, last])] == jnp.inf) & (powers[:, 0] <= LEAST_POWER)

    fractions = distances - jnp.log(jnp.minimum(span.high - span.low, 1))
    zone = (fractions > math.log(100 * eps(nodes))) & (fractions < math.log(0.01))
    below = masses < outer[:, :1] + jnp.minimum(powers, 0) * (distances - at[:, :1]) - 2
    is_false = 2 * jnp.sum(zone & below, axis=1) > jnp.sum(zone, axis=1)
    true = Fault.first((diverges | overflows) & ~is_false, Status.NOT_INTEGRABLE, bounds)
    return true | Fault.first(diverges, Status.PRECISION_LIMIT, bounds)


def _beside(x: Array, side: int, places: int = 1) -> Array:
    """The entry so many places before each (1) or after it (-1), or else that at the end."""
    padded = jnp.pad(x, (places, 0) if side == 1 else (0, places), mode="edge")
    return padded[: len(x)] if side == 1 else padded[places:]
