"""The distribution of an integral's points: a mixture of products, ellipses and the uniform distribution."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import pytree, take
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.integration.adaptive.axis import Axis
from jaxmc.integration.adaptive.ellipse import Ellipse
from jaxmc.integration.adaptive.smooth import SmoothProposal
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.logspace import safe_log
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault
from jaxmc.tracing.elementary import log


@pytree
class LearntProposal(Distribution):
    """Where `integrate` put its points. Nothing about it is differentiable.

    Attributes:
        low: The corner of the box. An ellipse reaches beyond it.
        high: The other corner.
        shares: Of the products, then of as many ellipses if there are any, then of the uniform
            distribution.
    """

    low: Array
    high: Array
    shares: Array
    # With a leading axis for the products, and one for the coordinates.
    _axes: Axis
    # The log widths of each coordinate's caps.
    _reach: Array
    _ellipses: Ellipse | None
    _own_fault: Fault
    _pathwise = False

    def __init__(
        self,
        box: tuple[Array, Array],
        shares: Array,
        axes: Axis,
        reach: Array,
        ellipses: Ellipse | None,
        fault: Fault,
    ) -> None:
        parts = {"_axes": axes, "_reach": reach, "_ellipses": ellipses, "_own_fault": fault}
        self._store(low=box[0], high=box[1], shares=shares, **parts)

    def _replaced(self, **fields: Any) -> "LearntProposal":
        new = object.__new__(LearntProposal)
        vars(new).update(vars(self) | fields)
        return new

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.low.shape, self.low.dtype)

    @property
    def _dim(self) -> int:
        return self.low.size + 2 * (self._ellipses is not None)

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
        return SmoothProposal(dist.low, dist.high, dist._draw(stream, (256,)), dist.shares[-1] == 1)

    def _from_level(self, level: TailProbability) -> Array:
        return self._from_levels(level)

    def _from_levels(self, level: TailProbability) -> Array:
        flat, dim = level.astype(self._float).map(lambda x: x.reshape(-1, self._dim)), self.low.size
        x = lazy_cond(
            self.shares[-1] < 1,
            lambda _: stop_gradient(self)._learnt(flat),
            self._even(flat.map(lambda x: x[:, :dim])),
        )
        return x.reshape(level.value.shape[:-1] + self.low.shape)

    def _even(self, level: TailProbability) -> Array:
        low, high = stop_gradient((self.low.ravel(), self.high.ravel()))
        dist = Uniform(jnp.where(self._finite, low, 0), jnp.where(self._finite, high, 1))
        return dist._from_levels(level)

    def _learnt(self, level: TailProbability) -> Array:
        ellipses, places = self._ellipses, self._places
        if ellipses is None:
            return self._axes.quantile(level.cdf)
        # The pick comes first, since Sobol's first coordinates are its best.
        first, radial, rest = (level.map(lambda x, i=i: x[:, i]) for i in (0, 1, slice(2, None)))  # type: ignore[misc]
        ends = jnp.cumsum(self.shares)[None, :-1]
        pick = jnp.sum((first.cdf[:, None] >= ends) & (ends < 1), axis=1)
        x = self._axes.quantile(rest.cdf, self._rows(jnp.minimum(pick, places - 1)))
        x = jnp.where(pick[:, None] == 2 * places, self._even(rest), x)

        def tilted(place: Array, x: Array) -> Array:
            drawn = take(ellipses, place).place(rest.normal, -radial.log_sf)
            return jnp.where(pick[:, None] == places + place, drawn, x)

        # XLA would hoist the normal quantiles out of a loop that never turns.
        used = self.shares[places:-1] > 0
        drawn: Array = jax.lax.cond(
            jnp.any(used), lambda x: over_flagged(used, tilted, x), lambda x: x, x
        )
        return drawn

    def _log_prob(self, x: Array) -> Array:
        possible = jnp.all((x >= self.low) & (x <= self.high)) | (self.shares[-1] < 1)
        return jnp.where(possible, self._log_density(x), -jnp.inf)

    def _log_density(self, x: Array) -> Array:
        return self._log_marginal(x.ravel(), None)

    def _log_product(self, x: Array, dropped: Array | None, place: Array) -> Array:
        """The log of a product's share times its density."""
        each = log(self._axes.density(x, self._rows(place), jnp.exp(self._reach.T)))
        return jnp.log(self.shares[place]) + jnp.sum(self._kept(each, dropped))

    def _log_ellipse(self, x: Array, dropped: Array | None, place: Array) -> Array:
        """Likewise."""
        assert self._ellipses is not None
        own = take(self._ellipses, place).log_density(x, dropped)
        return jnp.log(self.shares[self._places + place]) + own

    def _kept(self, logs: Array, dropped: Array | None) -> Array:
        return logs if dropped is None else jnp.where(jnp.arange(len(logs)) == dropped, 0, logs)

    def _log_marginal(self, x: Array, dropped: Array | None) -> Array:
        """The log density of a vector, or of all its coordinates but one."""
        dist, x = stop_gradient((self, x.astype(self._float)))
        low, high = dist.low.ravel(), dist.high.ravel()
        widths = jnp.log(jnp.where(dist._finite, high / 2 - low / 2, 1)) + math.log(2)
        even = safe_log(dist.shares[-1]) - jnp.sum(dist._kept(widths, dropped))

        def added(used: Array, part: Callable[..., Array], total: Array) -> Array:
            return over_flagged(used, lambda i, y: jnp.logaddexp(y, part(x, dropped, i)), total)

        def mixed(total: Array) -> Array:
            if dist._ellipses is None:
                return dist._log_product(x, dropped, jnp.int32(0))
            used, places, inside = dist.shares > 0, dist._places, jnp.all((x >= low) & (x <= high))
            total = jnp.where(inside, added(used[:places], dist._log_product, total), -jnp.inf)
            return added(used[places:-1], dist._log_ellipse, total)

        return lazy_cond(dist.shares[-1] < 1, mixed, even)


@pytree
class Faces(Distribution):
    """The walls of a box, which a gradient must follow, with points on them from a proposal."""

    low: Array
    high: Array
    proposal: LearntProposal

    def __init__(self, low: Array, high: Array, proposal: LearntProposal) -> None:
        self._store(low=low, high=high, proposal=proposal)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        dim, (low, high) = self.low.size, stop_gradient((self.low.ravel(), self.high.ravel()))
        repeats = 1 if dim == 1 else -(-n // dim)
        column = jnp.arange(repeats * dim) % dim
        pinned = column[:, None] == jnp.arange(dim)[None]
        draws = self.proposal._draw(stream, column.shape).reshape(pinned.shape)
        within = jnp.all(pinned | (draws >= low[None]) & (draws <= high[None]), axis=1)
        draws = clip_inside(draws, low[None], high[None])
        weights = jnp.exp(-jax.vmap(self.proposal._log_marginal)(draws, column)) / repeats
        edges = []
        for sign, wall, rim in ((-1, self.low, low), (1, self.high, high)):
            points = jnp.where(
                pinned & jnp.isfinite(rim)[None], clip_inside(rim, low, high)[None], draws
            )
            density = jnp.where(jnp.isfinite(rim)[column] & within, sign * weights, 0)
            edges.append(
                BoundaryTerm(points.reshape(-1, *wall.shape), wall.ravel()[column], density)
            )
        return edges
