"""How a long run of draws is cut into units, batches and devices.

A unit's draws depend only on the key and the unit's number. So the answer is the same,
up to rounding, however the units are batched or shared among devices.
"""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.devices import Device
from jaxmc.backend.words import power_of_two_in
from jaxmc.core.pytree import PyTree, pytree, static
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.designs.design import BLOCKS, Design
from jaxmc.points.sets import replicate_levels, sobol_or_lattice
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.direct import REPLICATES, mirrored_pairs
from jaxmc.tracing.driver import is_eager

MOST_DRAWS = 2**37

# A Sobol unit pays for its own scramble, and its size changes no point.
_UNIT, _SOBOL_UNIT = 256, 2048
# Units are numbered with 32-bit integers, with room for loops to overshoot.
_MOST_UNITS = 2**30
_NESTED = ("random", "antithetic", "sobol")
_SHARED_SIZES, _SHARED_BATCH, _SHARED_UNIT = range(2**10, 2**17), 2**12, 32
# A run that may stop starts with batches of so many draws. On an accelerator they grow.
_FIRST_BATCH, _GROWTH = 2**13, 32
# One short of the usual number, so that a pilot's part of `n` need not halve their size.
_FEWEST_SOBOL_SETS = REPLICATES["sobol"] - 1


@pytree
class Plan:
    """The layout of a run. Its counts may be traced, so that one program serves many sizes.

    Attributes:
        replicates: How many independent sets there are; 1 if the draws are independent.
        rows: The number of whole units in each.
        rest: The number of further terms in each. An antithetic pair is one term.
        points: The kind of points.
        stops: Whether the run may stop early.
        most_replicates: At least `replicates`.
        most_terms: At least the number of terms in a set.
        unit: The number of terms in a unit.
        per_batch: The number of units in a batch, over all devices.
        devices: How many devices share a batch.
    """

    replicates: Any
    rows: Any
    rest: Any
    points: str = static()
    stops: bool = static()
    most_replicates: int = static()
    most_terms: int = static()
    unit: int = static()
    per_batch: int = static()
    devices: int = static()

    @staticmethod
    def of(
        points: str,
        n: int,
        batch_size: int | None,
        numbers: int,
        devices: int,
        stops: bool,
        device: Device,
    ) -> "Plan":
        """Lays out `n` draws of that many numbers each, in a run that perhaps `stops` early."""
        replicates, size = 1, max(n // 2, 1) if points == "antithetic" else n
        most_replicates, most_unit = 1, _UNIT
        if points in REPLICATES:
            # Sobol sets are far more even at a power of two, which is worth some unused draws.
            fewest = _FEWEST_SOBOL_SETS if points == "sobol" else REPLICATES[points]
            size = power_of_two_in(n // fewest)
            most_replicates = REPLICATES[points] if stops else 2 * fewest - 1
            replicates = min(n // size, most_replicates)
        most_terms = size
        if points == "sobol":  # A pilot may leave a quarter of the size.
            most_unit = min(_SOBOL_UNIT, max(size // (4 * BLOCKS), min(size // BLOCKS, 32), 1))
        # The batches of a short eager run all have one shape, unless its points depend on its size.
        shared = is_eager() and batch_size is None and not stops and points in _NESTED
        fitting = device.batch_numbers // numbers
        if shared := shared and n in _SHARED_SIZES and fitting >= _SHARED_BATCH:
            batch_size, most_terms = _SHARED_BATCH, _SHARED_SIZES.stop
            most_unit = _SHARED_UNIT if points == "sobol" else most_unit
        if batch_size is None:
            batch_size = min(fitting, _FIRST_BATCH) if stops else devices * fitting
        unit = min(most_unit, power_of_two_in(batch_size), size)
        units = (most_replicates if stops else replicates) * -(-size // unit)
        if units > _MOST_UNITS:
            raise ValueError(
                f"{n:,} draws in batches of {batch_size} make more than {_MOST_UNITS:,} batches. "
                f"Pass a batch_size of at least {_UNIT}, or lower n."
            )
        per_batch = power_of_two_in(batch_size // unit)
        if not shared:  # Equal batches waste less in the last one.
            per_batch = min(per_batch, units) if stops else -(-units // -(-units // per_batch))
        shape = most_replicates, most_terms, unit, per_batch, devices
        return Plan(replicates, *divmod(size, unit), points, stops, *shape)

    def growing(self, most_draws: int) -> tuple["Plan", ...]:
        """This plan and ones with longer batches. Each takes over after its own first batch."""
        plans, most = [self], power_of_two_in(most_draws // self.unit)
        units = self.row_units * self.rows
        while plans[-1].per_batch < (size := min(_GROWTH * plans[-1].per_batch, most)) < units:
            plans.append(dataclasses.replace(self, per_batch=size))
        return tuple(plans)

    def after(self, spent: Array, n: int) -> "Plan":
        """The plan for what a pilot has left of `n`, and at least for a quarter of it."""
        per_unit = self.unit * self.per_term
        if self.most_replicates == 1:
            return dataclasses.replace(
                self, rows=jnp.maximum(self.rows + spent // -per_unit, -(-self.rows // 4))
            )
        whole, part = divmod(n, per_unit)
        most = self.replicates * self.rows
        left = jnp.clip(whole + (part - spent) // per_unit, -(-most // 4), whole)
        rows = self.rows
        if self.points == "sobol":
            rows = power_of_two_in(left // _FEWEST_SOBOL_SETS)
        replicates = jnp.clip(left // rows, min(self.replicates, 7), self.most_replicates)
        return dataclasses.replace(self, replicates=replicates, rows=rows)

    @property
    def row_units(self) -> Any:
        """The units in a row. A run that may stop needs a power of two, some perhaps idle."""
        return self.most_replicates if self.stops else self.replicates

    @property
    def batches(self) -> Any:
        """How many batches there are."""
        return -(-self.row_units * (self.rows + (self.rest > 0)) // self.per_batch)

    @property
    def terms(self) -> Any:
        """How many terms there are, as a float."""
        return 1.0 * self.replicates * (1.0 * self.rows * self.unit + self.rest)

    @property
    def blocks(self) -> int:
        """How many blocks of a set are summed apart."""
        return BLOCKS if self.points == "sobol" else 1

    @property
    def per_term(self) -> int:
        """The number of draws that make one term."""
        return 2 if self.points == "antithetic" else 1

    def block_rows(self, batches: Array) -> Any:
        """The rows in a block, after that many batches. In a run that may stop, blocks grow."""
        rows = self.rows
        if self.stops:
            begun = -(-batches * self.per_batch // self.row_units)
            rows = jnp.minimum(power_of_two_in(2 * begun - 1), rows)
        return jnp.maximum(rows // BLOCKS, 1)

    def units_of(self, batch: Array, device: Array) -> tuple[Array, Array]:
        """The units that a device takes of a batch, and which of their terms count."""
        each = -(-self.per_batch // self.devices)
        place = device * each + jnp.arange(each, dtype=jnp.int32)
        units = batch * self.per_batch + place
        row = (units // self.row_units)[:, None]
        used = (row < self.rows) | ((row == self.rows) & (jnp.arange(self.unit) < self.rest)[None])
        real = (place < self.per_batch) & (units % self.row_units < self.replicates)
        return units, used & real[:, None]

    def slots(self, batch: Array, units: Array) -> Any:
        """Which sum each unit of a batch adds to: that of its block and its set."""
        block = jnp.minimum(units // self.row_units // self.block_rows(batch + 1), self.blocks - 1)
        return block * self.most_replicates + units % self.row_units

    def draws(
        self, stream: Stream, dist: Distribution, units: Array, on_lattice: Array | None
    ) -> PyTree:
        """The draws of some units, one after another. A lattice may stand in for Sobol points."""

        def joined(x: Array) -> Array:
            return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])

        def of_unit(points: str, unit: Array) -> TailProbability:
            if points == "antithetic":
                return mirrored_pairs(stream.fork(unit), self.unit, dist)
            start = (unit // self.row_units % self.rows).astype(jnp.uint32) * self.unit
            own, size = stream.fork(unit % self.row_units), self.most_terms
            return replicate_levels(points, own, start, self.unit, size, dist._dim, dist._float)

        def levels(points: str) -> TailProbability:
            return jax.vmap(lambda unit: of_unit(points, unit))(units).map(joined)

        if self.points == "sobol":
            return dist._from_levels(sobol_or_lattice(on_lattice, levels))
        if self.points != "random":
            return dist._from_levels(levels(self.points))
        draws = jax.vmap(lambda unit: dist._draw(stream.fork(unit), (self.unit,)))(units)
        return jax.tree.map(joined, draws)

    def may_stop(self, batches: Array) -> Array:
        """Whether the replicates are balanced after that many batches."""
        done = batches * self.per_batch
        rows = done // self.row_units
        whole: Array = (done % self.row_units == 0) & (rows & (rows - 1) == 0)
        return whole | (self.most_replicates == 1)


def handovers(plans: tuple[Plan, ...], last: Any) -> list[Any]:
    """The number of the batch before which each plan hands over."""
    return [*(b.per_batch // a.per_batch for a, b in itertools.pairwise(plans)), last]


@pytree
class Batch(Design):
    """The draws of some units of a plan. It serves their gradient, and has no error of its own."""

    plan: Plan
    units: Array
    has_sets = True

    def set_sums(self, rows: Array) -> Array:
        """A set is a term of random or antithetic draws, and otherwise a replicate."""
        plan = self.plan
        terms = rows.reshape(len(self.units), plan.per_term, plan.unit, -1)
        sums = jnp.sum(terms, axis=1, keepdims=True)
        if plan.points in REPLICATES:
            replicate = self.units % plan.row_units
            member = (replicate[None] == jnp.arange(plan.most_replicates)[:, None])[..., None]
            sums = jnp.sum(jnp.where(member, jnp.sum(sums, axis=(1, 2))[None], 0), axis=1)
            sums = sums[replicate][:, None, None]
        return jnp.broadcast_to(sums, terms.shape).reshape(rows.shape)
