"""The density behind ARS draws: its normaliser and its gradients, computed only on demand."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.distributions.base import Edge
from jaxmc.estimation.estimate import Estimate
from jaxmc.numerics.cells import integrate_cells, tail_residual
from jaxmc.numerics.floats import eps, inside
from jaxmc.numerics.gradients import frozen, implicit, with_derivatives
from jaxmc.numerics.pytree import pytree
from jaxmc.numerics.tracing import Traced
from jaxmc.points.stream import Stream
from jaxmc.samplers.adaptive_rejection.hull import Hull
from jaxmc.status import Fault, Status

_CELLS = 96


@pytree
class HullLaw:
    """A log-concave density on its declared support. The hull says where to integrate it."""

    target: Traced
    low: Array
    high: Array
    hull: Hull

    def moving(self, values: Array) -> Array:
        """Draws from this law, with the derivatives of inversion."""
        return with_derivatives(values, _moved, (self, frozen(values)))

    @property
    def _pathwise(self) -> bool:
        return True

    def _log_density(self, x: Array) -> Array:
        value: Array = self.target(x)
        return value

    def _edges(self, stream: Stream, n: int) -> list[Edge]:
        bounds = jnp.stack([self.low, self.high])
        finite = jnp.isfinite(bounds)
        points = frozen(inside(jnp.where(finite, bounds, self.hull.knots[0]), self.low, self.high))
        density = jnp.exp(jax.vmap(self.target)(points) - self._log_normalizer().value)
        return [Edge(points, bounds, jnp.where(finite, density * jnp.array([-1, 1]), 0))]

    def _log_normalizer(self) -> Estimate:
        """By quadrature; its error is judged against the rule with cells twice as wide."""
        edges, peak = self._cell_edges(), self.hull._peak
        fine = integrate_cells(self._pulled_back, edges[:-1], edges[1:], peak)
        coarse = integrate_cells(self._pulled_back, edges[:-2:2], edges[2::2], peak)
        value = peak + jnp.log(jnp.sum(fine))
        error = jnp.sum(jnp.abs(fine[::2] + fine[1::2] - coarse)) / jnp.sum(fine)
        error = frozen(error + 2 * eps(value) * (2 + jnp.abs(value) + jnp.abs(peak)))
        fault = Fault.when(jnp.isnan(value), Status.NAN_DENSITY)
        endless = jnp.full_like(error, jnp.inf)
        return Estimate(value, error, endless, endless, fault=fault, doubts=jnp.int32(0))

    def _cell_edges(self) -> Array:
        """Quantiles of the envelope: even in the bulk, geometric towards a bound."""
        hull = self.hull
        reach = jnp.linspace(-1, 1, _CELLS + 1, dtype=hull.knots.dtype)
        logits = 1.2 * jnp.sinh(4.2 * reach)
        edges = hull._quantile(jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits))
        # A bound that the hull found by itself has -inf just inside it.
        first = jnp.where(hull.low > self.low, hull.knots[0], hull.low)
        last = jnp.where(hull.high < self.high, hull.knots[-1], hull.high)
        return frozen(inside(jnp.clip(edges, first, last), self.low, self.high))

    def _carry(self, x: Array) -> tuple[Array, Array]:
        """Stretches `x` along with the bounds as they move; also the log of the stretch."""
        bounds = jnp.stack([self.low, self.high])
        finite = jnp.isfinite(bounds)
        bounds = jnp.where(finite, bounds, 0)
        start, shift = frozen(bounds), bounds - frozen(bounds)
        both = finite[0] & finite[1]
        stretch = jnp.where(both, (shift[1] - shift[0]) / jnp.where(both, start[1] - start[0], 1), 0)
        return x + jnp.where(finite[0], shift[0], shift[1]) + stretch * (x - start[0]), jnp.log1p(stretch)

    def _pulled_back(self, x: Array) -> Array:
        """The log density in coordinates in which the bounds stand still."""
        moved, log_stretch = self._carry(x)
        return self._log_density(moved) + log_stretch


def _moved(params: tuple[HullLaw, Array]) -> Array:
    law, values = params
    return law._carry(implicit(values, _residual, law))[0]


def _residual(law: HullLaw, x: Array) -> Array:
    return tail_residual(law._pulled_back, law._cell_edges(), law.hull._peak, x)
