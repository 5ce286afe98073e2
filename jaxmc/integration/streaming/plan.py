"""How a long run of draws is cut into units, batches and devices.

A unit's draws depend only on the key and the unit's number. So the answer is the same,
up to rounding, however the units are batched or shared among devices.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import batch_numbers
from jaxmc.core.driver import is_eager
from jaxmc.core.pytree import PyTree, pytree, static
from jaxmc.distributions.base import Distribution
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.samplers.direct import REPLICATED, REPLICATES, mirrored_pairs

MOST_DRAWS = 2**37

_UNIT = 256
# Units are numbered with 32-bit integers, with room for loops to overshoot.
_MOST_UNITS = 2**30
_NESTED = ("random", "antithetic", "sobol")
_SHARED_SIZES, _SHARED_BATCH = range(2**10, 2**17), 2**12


@pytree
class Plan:
    """The layout of a run. Its counts may be traced, so that one program serves many sizes.

    Attributes:
        replicates: How many independent sets there are; 1 if the draws are independent.
        rows: The number of whole units in each.
        rest: The number of further terms in each. An antithetic pair is one term.
        batches: How many batches there are.
        points: The kind of points.
        most_replicates: At least `replicates`.
        most_terms: At least the number of terms in a set.
        unit: The number of terms in a unit.
        per_batch: The number of units in a batch, over all devices.
        devices: How many devices share a batch.
    """

    replicates: Any
    rows: Any
    rest: Any
    batches: Any
    points: str = static()
    most_replicates: int = static()
    most_terms: int = static()
    unit: int = static()
    per_batch: int = static()
    devices: int = static()

    @staticmethod
    def of(
        points: str, n: int, batch_size: int | None, numbers: int, devices: int, stops: bool
    ) -> "Plan":
        """Lays out `n` draws of that many numbers each, in a run that perhaps `stops` early."""
        replicates, size = 1, max(n // 2, 1) if points == "antithetic" else n
        if points in REPLICATED:
            # Sobol sets are far more even at a power of two, which is worth a few unused draws.
            size = _power_of_two_in(n // REPLICATES)
            replicates = min(REPLICATES, n) if stops else n // size
        most_replicates, most_terms, most_unit = replicates, size, _UNIT
        # The batches of a short eager run all have one shape, unless its points depend on its size.
        shared = is_eager() and batch_size is None and not stops and points in _NESTED
        if shared := shared and n in _SHARED_SIZES and numbers * _SHARED_BATCH <= batch_numbers():
            batch_size, most_terms = _SHARED_BATCH, _SHARED_SIZES.stop
            if points in REPLICATED:
                most_replicates, most_terms, most_unit = (
                    2 * REPLICATES,
                    most_terms // REPLICATES,
                    32,
                )
        if batch_size is None:
            budget = batch_numbers()
            batch_size = min(budget // numbers, 2**13) if stops else devices * budget // numbers
        unit = min(most_unit, _power_of_two_in(batch_size), size)
        units = replicates * -(-size // unit)
        if units > _MOST_UNITS:
            raise ValueError(
                f"{n:,} draws in batches of {batch_size} make more than {_MOST_UNITS:,} batches. "
                f"Pass a batch_size of at least {_UNIT}, or lower n."
            )
        per_batch = _power_of_two_in(batch_size // unit)
        if not shared:  # Equal batches waste less in the last one.
            per_batch = min(per_batch, units) if stops else -(-units // -(-units // per_batch))
        counts = replicates, *divmod(size, unit), -(-units // per_batch)
        return Plan(*counts, points, most_replicates, most_terms, unit, per_batch, devices)

    @property
    def most_batches(self) -> int:
        """At least `batches`."""
        return -(-self.most_replicates * -(-self.most_terms // self.unit) // self.per_batch)

    @property
    def per_term(self) -> int:
        """The number of draws that make one term."""
        return 2 if self.points == "antithetic" else 1

    def share(self, batch: Array, device: Array) -> tuple[Array, Array]:
        """The units that a device takes of a batch, and which of their terms count."""
        each = -(-self.per_batch // self.devices)
        place = device * each + jnp.arange(each, dtype=jnp.int32)
        units = batch * self.per_batch + place
        row = (units // self.replicates)[:, None]
        used = (row < self.rows) | ((row == self.rows) & (jnp.arange(self.unit) < self.rest)[None])
        return units, used & (place < self.per_batch)[:, None]

    def draws(self, stream: Stream, dist: Distribution, unit: Array) -> PyTree:
        """The draws of one unit."""
        if self.points == "random":
            return dist._draw(stream.fork(unit), (self.unit,))
        if self.points == "antithetic":
            return dist._from_levels(mirrored_pairs(stream.fork(unit), self.unit, dist))
        start = (unit // self.replicates % self.rows).astype(jnp.uint32) * self.unit
        own = stream.fork(unit % self.replicates)
        levels = replicate_levels(
            self.points, own, start, self.unit, self.most_terms, dist._dim, dist._float
        )
        return dist._from_levels(levels)

    def may_stop(self, batches: Array) -> Array:
        """Whether the replicates are balanced after that many batches."""
        done = batches * self.per_batch
        rows = done // self.replicates
        whole: Array = (done % self.replicates == 0) & (rows & (rows - 1) == 0)
        return whole | (self.most_replicates == 1)


def _power_of_two_in(number: int) -> int:
    return 1 << int(math.log2(max(number, 1)))
