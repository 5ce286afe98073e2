"""What a long run averages, and the draws of one of its batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc.core.arguments import float_dtype
from jaxmc.core.pytree import PyTree, from_row, pytree, static, tree_size
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.controls import Controls
from jaxmc.estimation.score import Reweighted
from jaxmc.integration.streaming.plan import Plan
from jaxmc.points.stream import Stream
from jaxmc.status import Fault
from jaxmc.status.detection import density_fault, draws_fault
from jaxmc.tracing.functions import Traced


@pytree
class Integral:
    """The integral of `f` times exp(target), or E[f] under `source` if there is no target."""

    f: Traced
    source: Distribution
    target: Traced | None
    controls: Controls | None
    fault: Fault
    log: bool = static(default=False)
    gradient: str = static(default="auto")
    # The distribution whose density `target` is, if it is one.
    dist: Distribution | None = None
    # For each output, the log of the largest jump in its terms, if that has been measured.
    log_jumps: Array | None = None
    # A function of the vector of the outputs' estimates, whose error is wanted too.
    transform: Traced | None = None
    # If a pilot has compared the two, whether a lattice takes the place of Sobol points.
    on_lattice: Array | None = None

    @property
    def dtype(self) -> Any:
        """The working precision."""
        return float_dtype(self.f.output_spec, self.source._spec)

    @property
    def outputs(self) -> int:
        """How many numbers `f` returns."""
        return tree_size(self.f.output_spec)

    @property
    def control_count(self) -> int:
        """How many controls there are."""
        return 0 if self.controls is None else len(self.controls.means)

    def doubts(self, values: PyTree) -> Array:
        """Those of the distributions, at these draws."""
        doubts = self.source._doubts_at(values)
        return doubts if self.dist is None else doubts | self.dist._doubts_at(values)

    def reweighted(self, log_mass: Array) -> Reweighted:
        """What weighted draws stand for, given the log of their mean weight."""
        assert self.target is not None
        return Reweighted(self.target, self.source, log_mass, bounded=self.dist)

    def restore(self, row: Array) -> PyTree:
        """A vector with one entry for each output, shaped like the output."""
        return from_row(row, self.f.output_spec)

    def log_ratios(self, values: PyTree) -> tuple[Array, Fault]:
        """The draws' log importance ratios."""
        if self.target is None:
            return jnp.zeros(len(jax.tree.leaves(values)[0]), self.dtype), draws_fault(values)
        above = jax.vmap(self.target)(values)
        ratios = jnp.where(
            above == -jnp.inf, -jnp.inf, above - jax.vmap(self.source._log_density)(values)
        )
        return ratios.astype(self.dtype), draws_fault(values) | density_fault(ratios, values)


class Draws(NamedTuple):
    """A device's draws of a batch, their units, and which terms of each unit count."""

    values: PyTree
    units: Array
    used: Array


def device_index(mesh: Mesh | None) -> Array:
    """The number of the device that runs this."""
    return jnp.int32(0) if mesh is None else jax.lax.axis_index(mesh.axis_names)


def draw_batch(
    stream: Stream, integral: Integral, plan: Plan, mesh: Mesh | None, number: Array
) -> Draws:
    """This device's part of the batch with that number."""
    units, used = plan.units_of(number, device_index(mesh))
    return Draws(plan.draws(stream, integral.source, units, integral.on_lattice), units, used)
