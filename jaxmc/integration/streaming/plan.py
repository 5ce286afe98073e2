"""How a long run of draws is cut into units, batches and devices.

A unit's draws depend only on the key and the unit's number. So the answer is the same,
up to rounding, however the units are batched or shared among devices.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import batch_numbers
from jaxmc.core.pytree import PyTree
from jaxmc.distributions.base import Distribution
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.samplers.direct import REPLICATED, REPLICATES, mirrored_pairs

MOST_DRAWS = 2**37

_UNIT = 256
# Units are numbered with 32-bit integers, with room for loops to overshoot.
_MOST_UNITS = 2**30


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static layout of a run.

    Attributes:
        points: The kind of points.
        replicates: How many independent sets there are; 1 if the draws are independent.
        size: The number of terms in each. An antithetic pair is one term.
        unit: The number of terms in a unit.
        per_batch: The number of units in a batch, over all devices.
        devices: How many devices share a batch.
    """

    points: str
    replicates: int
    size: int
    unit: int
    per_batch: int
    devices: int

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
        if batch_size is None:
            budget = batch_numbers()
            batch_size = min(budget // numbers, 2**13) if stops else devices * budget // numbers
        unit = min(_UNIT, _power_of_two_in(batch_size), size)
        units = replicates * -(-size // unit)
        if units > _MOST_UNITS:
            raise ValueError(
                f"{n:,} draws in batches of {batch_size} make more than {_MOST_UNITS:,} batches. "
                f"Pass a batch_size of at least {_UNIT}, or lower n."
            )
        per_batch = _power_of_two_in(batch_size // unit)
        if not stops:  # Equal batches waste less in the last one.
            per_batch = -(-units // -(-units // per_batch))
        return Plan(points, replicates, size, unit, min(per_batch, units), devices)

    @property
    def units(self) -> int:
        """How many units there are."""
        return self.replicates * -(-self.size // self.unit)

    @property
    def batches(self) -> int:
        """How many batches there are."""
        return -(-self.units // self.per_batch)

    @property
    def per_term(self) -> int:
        """The number of draws that make one term."""
        return 2 if self.points == "antithetic" else 1

    def share(self, batch: Array, device: Array) -> tuple[Array, Array]:
        """The units that a device takes of a batch, and which of their terms count."""
        each = -(-self.per_batch // self.devices)
        place = device * each + jnp.arange(each, dtype=jnp.int32)
        units = batch * self.per_batch + place
        whole, rest = divmod(self.size, self.unit)
        row = (units // self.replicates)[:, None]
        used = (row < whole) | ((row == whole) & (jnp.arange(self.unit) < rest)[None])
        return units, used & (place < self.per_batch)[:, None]

    def draws(self, stream: Stream, dist: Distribution, unit: Array) -> PyTree:
        """The draws of one unit."""
        if self.points == "random":
            return dist._draw(stream.fork(unit), (self.unit,))
        if self.points == "antithetic":
            return dist._from_levels(mirrored_pairs(stream.fork(unit), self.unit, dist))
        start = (unit // self.replicates).astype(jnp.uint32) * self.unit
        own = stream.fork(unit % self.replicates)
        start &= jnp.uint32(self.size - 1)
        levels = replicate_levels(
            self.points, own, start, self.unit, self.size, dist._dim, dist._float
        )
        return dist._from_levels(levels)

    def may_stop(self, batches: Array) -> Array:
        """Whether the replicates are balanced after that many batches."""
        done = batches * self.per_batch
        rows = done // self.replicates
        return (self.replicates == 1) | ((done % self.replicates == 0) & (rows & (rows - 1) == 0))


def _power_of_two_in(number: int) -> int:
    return 1 << int(math.log2(max(number, 1)))
