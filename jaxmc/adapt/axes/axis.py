"""The learnt distribution of one coordinate: cells between nodes, and a cap at each end.

Within a cell the inverse root of the density is linear. So the density is continuous, which Sobol
points need; it can fall by any factor; and both it and its quantile take one division.

A cap stands for all that lies beyond the outermost node, too near a bound or too far out for
floats. Its draws rest on that node. Along a power law their weight would be the same further on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import count_at_most, lookup
from jaxmc.backend.prefix_sums import running_max, running_sum
from jaxmc.numerics.logspace import finite_max, safe_log

_STEEPEST = 14.0


class AxisMap(NamedTuple):
    """Distributions of one coordinate each, on any leading axes.

    Attributes:
        nodes: Ascending; they may repeat.
        below: The probability of the lower cap and the cells before each node.
        ratios: At each node, the root of its density over that of the next.
        shut: Whether the density is zero at that next node.
    """

    nodes: Array
    below: Array
    ratios: Array
    shut: Array

    @staticmethod
    def of(nodes: Array, log_densities: Array, live: Array, reach: Array) -> "AxisMap":
        """From log densities at the nodes, which cells are `live`, and each cap's log width."""
        logs = log_masses(nodes, log_densities, live, reach)
        return AxisMap.with_masses(nodes, log_densities, jnp.exp(logs - finite_max(logs)))

    @staticmethod
    def with_masses(nodes: Array, log_densities: Array, masses: Array) -> "AxisMap":
        """The same, with masses of its own for the lower cap, the cells and the upper cap."""
        # Rounding must give nothing to a cell without mass.
        ends = running_max(jnp.where(masses > 0, running_sum(masses), 0))
        below = jnp.where(ends < ends[-1], ends / ends[-1], 1)[:-1]
        falls = jnp.nan_to_num(
            jnp.clip((log_densities - jnp.roll(log_densities, -1)) / 2, -_STEEPEST, _STEEPEST)
        )
        # Each cell looks ahead to the next that has a width. A flag rides on the lowest bit.
        marks = 2 * jnp.arange(len(nodes), dtype=below.dtype) + (jnp.diff(below, append=1) <= 0)
        marks = jnp.where(jnp.diff(nodes, append=jnp.inf) > 0, marks, marks[-1])
        shut = jnp.roll(-running_max(-marks[::-1])[::-1], -1) % 2 == 1
        return AxisMap(nodes, below, jnp.exp(falls), shut)

    def quantile(self, u: Array, row: Array | int = 0) -> Array:
        """At each level, for the distribution in that `row` of the flattened leading axes."""
        nodes, below, ratios, shut = map(jnp.ravel, self)
        u = jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg)
        at = self._cell(below, u, row)
        (left, right), (start, end) = _pair(nodes, at), _pair(below, at)
        done, rest = u - start, end - u
        x = left + (right - left) * (done / (done + rest * lookup(ratios, at)))
        x = jnp.where(x < right, x, jnp.where(lookup(shut, at), left, right))
        return jnp.where(rest <= 0, right, jnp.where(done > 0, x, left))

    def cell_of(self, x: Array, row: Array | int = 0) -> Array:
        """The flat index of the node before each x."""
        return self._cell(self.nodes.ravel(), x, row)

    def density(self, x: Array, row: Array, caps: Array) -> Array:
        """Likewise. `caps` has the two caps' widths on its first axis."""
        nodes, below, ratios, _ = map(jnp.ravel, self)
        at = self._cell(nodes, x, row)
        (left, right), (start, end) = _pair(nodes, at), _pair(below, at)
        ratio, width = lookup(ratios, at), right - left
        relative = ((right - x) + ratio * (x - left)) / width
        first = (x == lookup(nodes, row * self.nodes.shape[-1])) & (start > 0)
        within = (end - start) / width * (ratio / relative**2)
        within = jnp.where(
            x < left, 0, jnp.where(x < right, within, (1 - end) / caps[1] * (x == right))
        )
        return jnp.where(first, start / caps[0], within)

    def _cell(self, table: Array, x: Array, row: Array | int) -> Array:
        size = self.nodes.shape[-1]
        return row * size + count_at_most(table, x, row * size + 1, size - 2)


def log_masses(nodes: Array, log_densities: Array, live: Array, reach: Array) -> Array:
    """Of the lower cap, the cells and the upper cap."""
    cells = safe_log(jnp.diff(nodes)) + log_densities[:-1] / 2 + log_densities[1:] / 2
    # Across a steep fall the mass is that of 1 / x. A cell's own curve would have far too much.
    half = jnp.clip(jnp.nan_to_num(jnp.abs(jnp.diff(log_densities)) / 2), 1, 1e6)
    cells += 1 + jnp.log(half) - half
    return jnp.hstack(
        [
            log_densities[0] + reach[0],
            jnp.where(live, cells, -jnp.inf),
            log_densities[-1] + reach[1],
        ]
    )


def _pair(table: Array, at: Array) -> tuple[Array, Array]:
    return lookup(table, at), lookup(table, at + 1)
