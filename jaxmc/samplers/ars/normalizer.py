"""The density behind ARS draws: its normaliser and its gradients, computed only on demand."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.prefix_sums import running_max
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import pytree
from jaxmc.distributions.base import BoundaryTerm
from jaxmc.estimation.estimate import Estimate
from jaxmc.numerics.density.cell_quadrature import Quadrature
from jaxmc.numerics.density.cells import Cells, Partition
from jaxmc.numerics.floats import clip_inside, eps
from jaxmc.points.stream import Stream
from jaxmc.samplers.ars.hull import Hull
from jaxmc.status import Fault, Status
from jaxmc.tracing.functions import Traced

_CELLS = 96


@pytree
class HullDistribution:
    """A log-concave density on its declared support. The hull says where to integrate it."""

    target: Traced
    low: Array
    high: Array
    hull: Hull
    _pathwise = True

    def moving(self, values: Array) -> Array:
        """Draws from this distribution, with the derivatives of inversion."""
        return with_derivatives(values, _moved, (self, stop_gradient(values)))

    def _cover(self) -> Quadrature:
        return self._quadrature()

    def _scored_density(self, x: Array) -> Array:
        value: Array = self.target(x)
        return value

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        bounds = jnp.stack([self.low, self.high])
        finite = jnp.isfinite(bounds)
        points = stop_gradient(
            clip_inside(jnp.where(finite, bounds, self.hull.knots[0]), self.low, self.high)
        )
        density = jnp.exp(jax.vmap(self.target)(points) - self._log_normalizer().value)
        return [BoundaryTerm(points, bounds, jnp.where(finite, density * jnp.array([-1, 1]), 0))]

    def _log_normalizer(self) -> Estimate:
        """By quadrature; its error is judged against the rule with cells twice as wide."""
        rule = self._quadrature()
        edges, anchors, _ = rule.partition
        fine = rule.masses(rule.partition.cells)
        coarse = rule.masses(Cells(edges[:-2:2], edges[2::2], anchors[::2]))
        value, peak = rule.log_total + jnp.log(rule.total(fine)), self.hull._peak
        error = jnp.sum(jnp.abs(fine[::2] + fine[1::2] - coarse)) / jnp.sum(fine)
        error = stop_gradient(error + 2 * eps(value) * (2 + jnp.abs(value) + jnp.abs(peak)))
        fault = Fault.when(jnp.isnan(value), Status.NAN_DENSITY)
        endless = jnp.full_like(error, jnp.inf)
        return Estimate(value, error, endless, endless, fault=fault, doubts=jnp.int32(0))

    def _quadrature(self) -> Quadrature:
        """Cells between the envelope's quantiles: even in the bulk, geometric at a bound."""
        hull, low, high = stop_gradient((self.hull, self.low, self.high))
        tails = 1 / (1 + np.exp(1.2 * np.sinh(np.linspace(4.2, 0, _CELLS // 2 + 1))))
        both = jnp.asarray(np.append(tails, tails[-2::-1]), low.dtype)
        edges = hull._quantile(both, jnp.asarray(np.arange(_CELLS + 1) > _CELLS // 2))
        # A bound that the hull found by itself has -inf just inside it.
        first = jnp.where(hull.low > low, hull.knots[0], low)
        last = jnp.where(hull.high < high, hull.knots[-1], high)
        edges = running_max(clip_inside(jnp.clip(edges, first, last), low, high))
        # A log-concave density has no pole, so a distant anchor serves: the cells are linear.
        anchor = edges[0] - 4 * (edges[-1] - edges[0])
        partition = Partition(edges, jnp.full(_CELLS, anchor), jnp.int32(_CELLS))
        marks, mode = jnp.stack([self.low, self.high]), hull.knots[jnp.argmax(hull.values)]
        return Quadrature(
            self.target, marks, partition, hull._log_bounds()[1], mode, jnp.int32(_CELLS // 2)
        )


def _moved(params: tuple[HullDistribution, Array]) -> Array:
    return params[0]._quadrature().moved(params[1])
