"""The ratio of a target to a proposal, and how much of it is rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.floats import eps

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
