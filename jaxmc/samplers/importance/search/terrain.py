"""What a search works on, and how large it is for a dimension."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import pytree
from jaxmc.samplers.importance.blocks import log_targets
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.tracing.functions import Traced


class Sizes(NamedTuple):
    """The most components, the particles that anneal, and the draws in a round of refitting."""

    components: int
    particles: int
    draws: int

    @staticmethod
    def of(dim: int) -> "Sizes":
        """Enough draws to fit each covariance, in bounded time and memory."""
        if dim <= 4:
            return Sizes(64, 4096, 4096)
        if dim <= 16:
            return Sizes(32, 2048, 8192)
        return Sizes(16, 2048, 16384) if dim <= 32 else Sizes(8, 4096, 16384)


class Particles(NamedTuple):
    """Points, one a row, with the log densities of the reference and the target."""

    y: Array
    log_reference: Array
    log_target: Array

    def log_density(self, power: Array) -> Array:
        """Of the distribution that lies this far from the reference to the target; NaN counts as no mass."""
        value = (1 - power) * self.log_reference + power * self.log_target
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)


@pytree
class Terrain:
    """A target, and the reference distribution from which it is sought, in unconstrained coordinates.

    Attributes:
        target: The log density of a point.
        prior: The reference's. Without it, that is a product of Student's distributions.
        plain: Maps coordinates to points. It scales nothing, so that no digit is lost.
        centre: Of the reference.
        scales: Likewise.
    """

    target: Traced
    prior: Traced | None
    plain: Whitening
    centre: Array
    scales: Array

    def particles(self, y: Array) -> Particles:
        """Evaluates both at each row."""
        if self.prior is None:
            white = (y - self.centre[None]) / self.scales[None]
            log_reference = -2.5 * jnp.sum(jnp.log1p(white**2 / 4), axis=1)
        else:
            log_reference = log_targets(self.prior, self.plain, y)
        return Particles(y, log_reference, log_targets(self.target, self.plain, y))


def best_of_groups(y: Array, scores: Array, count: int) -> Array:
    """The rows of highest score in that many equal runs of rows."""
    size = len(y) // count
    groups = jnp.where(scores < jnp.inf, scores, -jnp.inf)[: count * size].reshape(count, size)
    return y[jnp.arange(count) * size + jnp.argmax(groups, axis=1)]
