"""The distribution of an integral's points."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.axes.axis import AxisMap
from jaxmc.adapt.axes.smooth import SmoothProposal
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import pytree, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import safe_log
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault
from jaxmc.tracing.elementary import log


@pytree
class AxisMixture(Distribution):
    """A mixture of products of per-axis maps, multivariate t's, and the uniform distribution.

    It is where `integrate` puts its points. Nothing about it is differentiable.

    Attributes:
        low: The corner of the box. A t reaches beyond it.
        high: The other corner.
        weights: Of the products, then of as many t's if there are any, then of the uniform one.
    """

    low: Array
    high: Array
    weights: Array
    # With a leading axis for the products, and one for the coordinates.
    _axes: AxisMap
    # The log widths of each coordinate's caps.
    _reach: Array
    # With the same weights as above, which need not sum to one.
    _tilted: StudentMixture | None
    _own_fault: Fault
    _pathwise = False

    def __init__(
        self,
        box: tuple[Array, Array],
        weights: Array,
        axes: AxisMap,
        reach: Array,
        tilted: StudentMixture | None,
        fault: Fault,
    ) -> None:
        parts = {"_axes": axes, "_reach": reach, "_tilted": tilted, "_own_fault": fault}
        self._store(low=box[0], high=box[1], weights=weights, **parts)

    def _replaced(self, **fields: Any) -> "AxisMixture":
        new = object.__new__(AxisMixture)
        vars(new).update(vars(self) | fields)
        return new

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.low.shape, self.low.dtype)

    @property
    def _dim(self) -> int:
        return self.low.size + 2 * (self._tilted is not None)

    @property
    def _places(self) -> int:
        return len(self._axes.nodes)

    @property
    def _finite(self) -> Array:
        return (jnp.isfinite(self.low) & jnp.isfinite(self.high)).ravel()

    def _rows(self, place: Array) -> Array:
        """Those of a product's coordinates among the axes."""
        first = place.astype(jnp.int32)[..., None] * self.low.size
        return first + jax.lax.broadcasted_iota(
            jnp.int32, (*place.shape, self.low.size), place.ndim
        )

    def _element_fault(self) -> Fault:
        return self._own_fault

    def _smooth(self, stream: Stream) -> Distribution:
        dist = stop_gradient(self)
        return SmoothProposal(
            dist.low, dist.high, dist._draw(stream, (256,)), dist.weights[-1] == 1
        )

    def _from_level(self, level: TailProbability) -> Array:
        return self._from_levels(level)

    def _from_levels(self, level: TailProbability) -> Array:
        flat, dim = level.astype(self._float).map(lambda x: x.reshape(-1, self._dim)), self.low.size
        x = lazy_cond(
            self.weights[-1] < 1,
            lambda _: stop_gradient(self)._fitted(flat),
            self._uniform(flat.map(lambda x: x[:, :dim])),
        )
        return x.reshape(level.value.shape[:-1] + self.low.shape)

    def _uniform(self, level: TailProbability) -> Array:
        low, high = stop_gradient((self.low.ravel(), self.high.ravel()))
        dist = Uniform(jnp.where(self._finite, low, 0), jnp.where(self._finite, high, 1))
        return dist._from_levels(level)

    def _fitted(self, level: TailProbability) -> Array:
        tilted, places = self._tilted, self._places
        if tilted is None:
            return self._axes.quantile(level.cdf, self._rows(jnp.zeros(1)))
        # The pick comes first, since Sobol's first coordinates are its best.
        first, radial, rest = (level.map(lambda x, i=i: x[:, i]) for i in (0, 1, slice(2, None)))  # type: ignore[misc]
        ends = jnp.cumsum(self.weights)[None, :-1]
        pick = jnp.sum((first.cdf[:, None] >= ends) & (ends < 1), axis=1)
        x = self._axes.quantile(rest.cdf, self._rows(jnp.minimum(pick, places - 1)))
        x = jnp.where(pick[:, None] == 2 * places, self._uniform(rest), x)

        def with_tilted(x: Array) -> Array:
            among = first.cdf - ends[0, places - 1]
            drawn = tilted._columns_at(among, take(radial, None), rest.normal.T).T
            return jnp.where(((pick >= places) & (pick < 2 * places))[:, None], drawn, x)

        # XLA would hoist the normal quantiles out of a loop that makes no iteration.
        drawn: Array = jax.lax.cond(jnp.any(tilted.weights > 0), with_tilted, lambda x: x, x)
        return drawn

    def _log_prob(self, x: Array) -> Array:
        possible = jnp.all((x >= self.low) & (x <= self.high)) | (self.weights[-1] < 1)
        return jnp.where(possible, self._log_density(x), -jnp.inf)

    def _log_density(self, x: Array) -> Array:
        return self._log_marginal(x.ravel(), None)

    def _log_product(self, x: Array, dropped: Array | None, place: Array) -> Array:
        """The log of a product's weight times its density."""
        each = log(self._axes.density(x, self._rows(place), jnp.exp(self._reach.T)))
        # As a product, since a CPU's library is slow to sum many short rows.
        return jnp.log(self.weights[place]) + matmul(self._kept(each, dropped), jnp.ones_like(each))

    def _kept(self, logs: Array, dropped: Array | None) -> Array:
        return logs if dropped is None else jnp.where(jnp.arange(len(logs)) == dropped, 0, logs)

    def _log_marginal(self, x: Array, dropped: Array | None) -> Array:
        """The log density of a vector, or of all its coordinates but one."""
        dist, x = stop_gradient((self, x.astype(self._float)))
        low, high = dist.low.ravel(), dist.high.ravel()
        widths = jnp.log(jnp.where(dist._finite, high / 2 - low / 2, 1)) + math.log(2)
        uniform = safe_log(dist.weights[-1]) - jnp.sum(dist._kept(widths, dropped))

        def add(place: Array, total: Array) -> Array:
            return jnp.logaddexp(total, dist._log_product(x, dropped, place))

        def mixed(total: Array) -> Array:
            if (tilted := dist._tilted) is None:
                return dist._log_product(x, dropped, jnp.int32(0))
            total = over_flagged(dist.weights[: dist._places] > 0, add, total)
            own = (
                tilted.log_densities(x[None])
                if dropped is None
                else tilted._log_marginals(x[None], dropped[None])
            )
            return jnp.logaddexp(
                jnp.where(jnp.all((x >= low) & (x <= high)), total, -jnp.inf), own[0]
            )

        return lazy_cond(dist.weights[-1] < 1, mixed, uniform)
