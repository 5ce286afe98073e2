"""What a pilot works on, and what it hands back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import as_columns, pytree, static
from jaxmc.core.tracing import Traced
from jaxmc.integration.adaptive.proposal import LearntProposal
from jaxmc.integration.adaptive.scales import Range
from jaxmc.numerics.logspace import safe_log

# The points of one round along a coordinate.
ROUND = 128


@pytree
class Pilot:
    """An integrand over a box, and the most evaluations of it that the whole call may make.

    If `forced`, a map is kept whether it helps or not.
    """

    f: Traced
    low: Array
    high: Array
    n: Array
    forced: Array
    log: bool = static()
    batch: int = static()

    @property
    def spans(self) -> Range:
        """The range of each coordinate."""
        return Range(self.low.ravel(), self.high.ravel())

    @property
    def outputs(self) -> int:
        """How many numbers `f` returns."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.f.output_spec))

    @property
    def finite(self) -> Array:
        """Whether the whole box is."""
        return jnp.all(self.spans.finite)

    def evaluate(self, points: Array, block_size: int | None = None) -> tuple[Array, Array]:
        """The log size and the sign of each output, for a whole number of blocks."""

        def block(x: Array) -> Array:
            return as_columns(jax.vmap(self.f)(x), self.low.dtype)[0]

        size = min(block_size or len(points), self.batch)
        blocks = points.reshape(-1, size, *self.low.shape)
        rows = block(blocks[0]) if len(blocks) == 1 else jnp.concatenate(jax.lax.map(block, blocks))
        return (
            (rows, jnp.ones_like(rows)) if self.log else (safe_log(jnp.abs(rows)), jnp.sign(rows))
        )


class Learnt(NamedTuple):
    """A proposal, and the evaluations `spent` on it.

    Attributes:
        unsure: The share of the integral that floats cannot resolve.
        jump: The greatest jump of the terms, beside their mean, that the pilot saw.
    """

    proposal: LearntProposal
    spent: Array
    unsure: Array
    jump: Array
