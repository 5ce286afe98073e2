"""What a pilot works on, and what it hands back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.adapt.axes.scales import Range
from jaxmc.backend.words import power_of_two_in
from jaxmc.core.pytree import as_columns, pytree, static
from jaxmc.numerics.logspace import log_sum, safe_log
from jaxmc.tracing.functions import Traced

# The points of one round along a coordinate.
ROUND = 128
# Memory holds every point's sizes, but only one block's values.
_MOST_OUTPUTS, _BLOCK, _BLOCK_NUMBERS = 32, 2048, 2**20


@pytree
class Pilot:
    """An integrand over a box, and the most evaluations of it that the whole call may make.

    If `forced`, a map is kept whether it helps or not. In several dimensions, the evaluations that
    are `reserved` for later checks count as the pilot's own.
    """

    f: Traced
    low: Array
    high: Array
    n: Any
    forced: Any
    log: bool = static()
    batch: int = static()
    reserved: Any = 0

    @property
    def spans(self) -> Range:
        """The range of each coordinate."""
        return Range(self.low.ravel(), self.high.ravel())

    @property
    def finite(self) -> Array:
        """Whether the whole box is."""
        return jnp.all(self.spans.finite)

    @property
    def outputs(self) -> int:
        """How many outputs are told apart. If `f` has more, they are summed in that many groups."""
        return min(self._numbers, _MOST_OUTPUTS)

    @property
    def _numbers(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.f.output_spec))

    def evaluate(self, points: Array, block_size: int = _BLOCK) -> tuple[Array, Array]:
        """The log size and the sign of each output, at a power of two of rows or whole blocks."""

        def block(x: Array) -> tuple[Array, Array]:
            rows = as_columns(jax.vmap(self.f)(x), self.low.dtype)[0]
            sizes = rows if self.log else safe_log(jnp.abs(rows))
            if self._numbers == self.outputs:
                return sizes, jnp.ones_like(rows) if self.log else jnp.sign(rows)
            spare = (0, -self._numbers % self.outputs), (0, 0)
            padded = jnp.pad(sizes.T, spare, constant_values=-jnp.inf)
            sizes = log_sum(padded.reshape(-1, self.outputs, len(x))).T
            return sizes, jnp.ones_like(sizes)

        fitting = power_of_two_in(_BLOCK_NUMBERS // self._numbers)
        size = min(len(points), block_size, self.batch, fitting)
        blocks = points.reshape(-1, size, *self.low.shape)
        if len(blocks) == 1:
            return block(blocks[0])
        sizes, signs = jax.lax.map(block, blocks)
        return sizes.reshape(len(points), -1), signs.reshape(len(points), -1)

    def along_axes(self, centre: Array, x: Array) -> Array:
        """The log sizes where each coordinate of `centre` in turn takes its row of `x`."""

        def section(row: tuple[Array, Array]) -> Array:
            moved = jnp.arange(len(centre)) == row[0]
            return self.evaluate(jnp.where(moved[None], row[1][:, None], centre[None]))[0]

        sizes: Array = jax.lax.map(section, (jnp.arange(len(centre)), x))
        return sizes


class PilotFit(NamedTuple):
    """A proposal, and the evaluations `spent` on it.

    Attributes:
        unsure: The fraction of the integral that floats cannot resolve.
        jumps: For each output, the greatest jump of the terms that was seen, beside their mean.
        on_lattice: Whether a lattice beat Sobol points, if one could be tried.
    """

    proposal: AxisMixture
    spent: Array
    unsure: Array
    jumps: Array
    on_lattice: Array | None = None

    @staticmethod
    def at_no_cost(proposal: AxisMixture, outputs: int = 1) -> "PilotFit":
        """With nothing known against it."""
        zeros = jnp.zeros(outputs, proposal.low.dtype)
        return PilotFit(proposal, jnp.int32(0), zeros[0], zeros)
