"""The ratio of a target to a proposal, and how much of it is rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import PyTree, take
from jaxmc.numerics.floats import eps
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault

# A log density is taken to be right to this many roundings at its own magnitude.
_ROUNDINGS = 4


class Ratio(NamedTuple):
    """Two log densities at the same points."""

    above: Array
    below: Array

    @property
    def log(self) -> Array:
        """Their difference; -inf wherever the numerator has no mass."""
        return jnp.where(self.above == -jnp.inf, -jnp.inf, self.above - self.below)

    @property
    def slack(self) -> Array:
        """How far rounding may have moved `log`. Always finite."""
        above, below = (jnp.where(jnp.isfinite(x), jnp.abs(x), 0) for x in self)
        grain = _ROUNDINGS * max(eps(self.above), eps(self.below))
        return grain * (1 + above) + grain * below

    def exceeds(self, log_bound: Array | float) -> Array:
        """Where the ratio is NaN, or above the bound by more than rounding."""
        return ~(self.log - self.slack <= log_bound)

    def fault(self, log_bound: Array, points: PyTree) -> Fault:
        """A broken density at any of the points, or else the worst excess over the bound."""
        broken = density_fault(jnp.where(jnp.isnan(self.log), jnp.nan, self.above), points)
        return broken | self.worst_excess(log_bound, Status.BOUND_EXCEEDED, points)

    def worst_excess(self, log_bound: Array | float, status: Status, points: PyTree) -> Fault:
        """`status` at the point where the ratio is furthest above the bound, if it is anywhere."""
        exceeded = self.exceeds(log_bound)
        index = jnp.argmax(jnp.where(exceeded, self.log, -jnp.inf))
        return Fault.when(exceeded[index], status, take(points, index), self.log[index])
