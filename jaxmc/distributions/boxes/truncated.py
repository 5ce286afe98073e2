"""Exact draws from a multivariate normal or t within a box, by rejection (Botev 2017)."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import cho_solve

from jaxmc.backend.devices import Device
from jaxmc.backend.prefix_sums import pack
from jaxmc.core.arguments import require
from jaxmc.core.gradients import forbid_gradient, with_derivatives
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import is_float, pytree
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.boxes.arguments import as_bounds
from jaxmc.distributions.boxes.proposal import BoxProposal, box_proposal
from jaxmc.distributions.boxes.separation import Walk
from jaxmc.distributions.families.multivariate import Elliptical
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import USELESS_GRAIN, clip_inside, eps
from jaxmc.numerics.logspace import log_sum
from jaxmc.numerics.special.cut_normal import Interval, moments
from jaxmc.points.sets import replicate_levels
from jaxmc.points.stream import Stream
from jaxmc.status import Fault, Status, is_concrete
from jaxmc.tracing.driver import compiled, size_bucket, sized_for_device

_LEAST_RATE = 1e-4
# The Sobol points that give the acceptance rate, and the sets that give the box's probability.
_PILOT, _SETS, _SET_SIZE = 256, 8, 1024
# One draw is usually one batch element of many, which should not each pay for a whole batch.
_BATCH_FOR_ONE = 8
# The loop gives up after this many times the proposals that it expects to need.
_PATIENCE = 100

_NO_PATH = (
    "Cannot differentiate draws of a truncated vector: they are made by rejection. "
    "Differentiate mc.expectation(key, f, dist, n) or mc.draw(key, dist, n).expectation(f), which "
    "use the score function."
)


@pytree
class MultivariateTruncated(Distribution):
    """What `Truncated` makes of a multivariate normal or t.

    Attributes:
        dist: The uncut distribution.
        low: The lower corner.
        high: The upper corner.
        acceptance_rate: About the fraction of proposals that become draws.
        log_prob_error: The standard error of the constant in `log_prob`.
    """

    dist: Elliptical
    low: Array
    high: Array
    acceptance_rate: Array
    log_prob_error: Array
    _proposal: BoxProposal
    _log_mass: Array
    _pathwise = False

    def __init__(self, dist: Elliptical, low: Any = None, high: Any = None) -> None:
        low, high = as_bounds(dist, low, high)
        require(low < high, "Truncated: low must be below high.")
        proposal, rate, log_mass, error = _measure(dist, low, high)
        self._store(
            dist=dist,
            low=low,
            high=high,
            acceptance_rate=rate,
            log_prob_error=error,
            _proposal=proposal,
            _log_mass=log_mass,
        )
        if is_concrete(proposal.fault) and (error_found := proposal.fault.error()):
            raise error_found

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, with `shape` in front of the shape of one draw."""
        draws: Array = forbid_gradient(super().sample(key, shape), _NO_PATH)
        return draws

    def __repr__(self) -> str:
        return super().__repr__().removeprefix("Multivariate")

    def _element_fault(self) -> Fault:
        return self._proposal.fault

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return self.dist._spec

    @property
    def _dim(self) -> int:
        raise TypeError(
            "A truncated vector is drawn by rejection, so it has no `from_uniform` and "
            "cannot be fed chosen points. Use points='random'."
        )

    def _constraint(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _log_prob(self, x: Array) -> Array:
        outside = jnp.any((x < self.low) | (x > self.high))
        return jnp.where(outside, -jnp.inf, self.dist._log_prob(x) - self._log_mass)

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        n, dim = math.prod(shape), len(self.low)
        distribution = stop_gradient(self)
        x = (
            distribution._accepted(stream, n)
            if shape
            else distribution._in_batches(stream, n, _BATCH_FOR_ONE)
        )[0]
        # A derivative taken through these draws must not pass for a zero.
        return with_derivatives(x, _undefined, (x, self.dist, self.low, self.high)).reshape(
            *shape, dim
        )

    def _accepted(self, stream: Stream, n: int) -> tuple[Array, Array]:
        """The first `n` proposals that are accepted, and their radii."""
        return sized_for_device(
            lambda device: _batch_size(n, len(self.low), device),
            lambda batch: self._in_batches(stream, n, batch),
        )

    def _in_batches(self, stream: Stream, n: int, batch: int) -> tuple[Array, Array]:
        proposal, dim, dtype = self._proposal, len(self.low), self._float
        slack = 16 * proposal.rounding + 256 * dim * eps(self.low)

        def propose(state: _Filling, iteration: Array) -> _Filling:
            own = stream.fork(iteration)
            found, radii = proposal.random(own, batch)
            accepted = jnp.log(own.uniform((batch,), dtype, 1)) < found.log_weights
            rows = self._points(found, radii).T, radii
            draws, count = pack(state.draws, state.filled, rows, accepted)
            above = Fault.when(~jnp.all(found.log_weights <= slack), Status.BOUND_EXCEEDED)
            return _Filling(draws, state.filled + count, above)

        empty = jnp.zeros((n, dim), dtype), jnp.ones(n, dtype)
        start = _Filling(empty, jnp.int32(0), proposal.fault)
        cap = jnp.minimum(_PATIENCE * (n + 1.0) / batch / self.acceptance_rate + 1, 2**30)
        end = iterate(propose, start, lambda s: s.filled < n, cap=cap.astype(jnp.int32))[0]
        x, radii = (end.fault | Fault.when(end.filled < n, Status.LOOP_CAP)).nan_if_failed(
            end.draws
        )
        return clip_inside(x[:, jnp.argsort(proposal.box.order)], self.low, self.high), radii

    def _points(self, found: Walk, radii: Array) -> Array:
        """In the order of the walk, with the points along the last axis."""
        box = self._proposal.box
        centre, low, high = (x[box.order, None] for x in (self.dist._centre, self.low, self.high))
        # From a distant centre, the distance to the bound would lose its digits.
        near = jnp.abs(found.insets) < 1
        origin = jnp.where(near, jnp.where(jnp.signbit(found.insets), high, low), centre)
        return origin + box.sd[:, None] * (
            jnp.where(near, found.insets, found.places) / radii[None]
        )

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        """Draws moved onto each face, with that coordinate's density there given the rest."""
        distribution, dim = stop_gradient(self), len(self.low)
        count = -(-n // dim)
        x, radii = distribution._accepted(stream, count)
        factor = distribution.dist._factor
        back = jnp.argsort(factor.order)
        precision = cho_solve((factor.lower, True), jnp.eye(dim, dtype=x.dtype))[back][:, back]
        diagonal = jnp.diag(precision)[None]
        means = x - matmul(x - distribution.dist._centre[None], precision) / diagonal
        scale = jnp.sqrt(diagonal) * radii[:, None]
        sides = Interval(
            distribution.low[None],
            distribution.high[None],
            (distribution.high - distribution.low)[None],
        )
        cut = moments(sides.less(means).times(scale))

        def face(bound: Array, density: Array) -> BoundaryTerm:
            closed, position = jnp.isfinite(bound), jnp.tile(bound, count)
            inside = clip_inside(stop_gradient(bound), distribution.low, distribution.high)
            points = jnp.where(jnp.diag(closed)[None], inside[None, None], x[:, None])
            density = jnp.where(closed[None], density * scale / count, 0)
            return BoundaryTerm(points.reshape(-1, dim), position, density.ravel())

        return [face(self.low, -cut.at_low), face(self.high, cut.at_high)]


class _Filling(NamedTuple):
    draws: tuple[Array, Array]
    filled: Array
    fault: Fault


def _batch_size(n: int, dim: int, device: Device) -> int:
    """The same for `n` and for the size to which an eager call pads it."""
    return max(min(size_bucket(n, dim) // 4, device.batch_numbers // dim) // 32, 1) * 32


def _undefined(params: Any) -> Array:
    draws, *leaves = jax.tree.leaves(params)
    moving = sum(jnp.sum(x) for x in leaves if is_float(x))
    return jnp.broadcast_to(jnp.nan * moving, draws.shape)


@compiled()
def _measure(dist: Elliptical, low: Array, high: Array) -> tuple[BoxProposal, Array, Array, Array]:
    """The proposal, its acceptance rate, and the log of the box's probability with its error."""
    proposal = box_proposal(dist, low, high, for_sobol=False)

    def log_rate(proposal: BoxProposal, number: Array, size: int) -> Array:
        stream, start = Stream(jnp.uint32(0), jnp.uint32(0)).fork(number), jnp.uint32(0)
        level = replicate_levels("sobol", stream, start, size, size, proposal.dim, proposal.dtype)
        return log_sum(proposal.log_weights(level)) - math.log(size)

    # Apart from the sets, which a compiled program that only draws can then drop.
    rate = jnp.minimum(jnp.exp(log_rate(stop_gradient(proposal), jnp.int32(0), _PILOT)), 1)
    one_set = jax.checkpoint(lambda number: log_rate(proposal, number, _SET_SIZE))
    sets = jax.lax.map(one_set, jnp.arange(_SETS, dtype=jnp.int32))
    mean = log_sum(sets) - math.log(_SETS)
    spread = jnp.std(jnp.exp(stop_gradient(sets - mean)), ddof=1) / math.sqrt(_SETS)
    fault = (
        proposal.fault
        | Fault.when(~(proposal.rounding < USELESS_GRAIN), Status.PRECISION_LIMIT)
        | Fault.when(~(rate > _LEAST_RATE), Status.LOW_ACCEPTANCE, amount=rate)
    )
    rate, error = fault.nan_if_failed((rate, jnp.hypot(spread, proposal.rounding)))
    still = dataclasses.replace(stop_gradient(proposal), fault=fault)
    return still, rate, mean + proposal.log_bound, error
