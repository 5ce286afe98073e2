"""Coordinates in which a density is about a standard normal: its mode and its curvature."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import PyTree, pytree
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.optimize import hessian, maximize
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced

# A climb ends when its next step promises less than this, beyond rounding.
CLIMB_TOL = 1e-10
_ROUNDS = 20
# One standard deviation along an axis should lower the log density by between these.
_LEAST_FALL, _MOST_FALL = 0.1, 4.0
_RESCALINGS = 40


@pytree
class Whitening:
    """Maps a vector z to the point at `mode + root @ z` in unconstrained coordinates."""

    coordinates: Coordinates
    mode: Array
    root: Array
    inverse: Array
    log_det: Array

    @staticmethod
    def plain(coordinates: Coordinates) -> "Whitening":
        """The one that moves and scales nothing."""
        zero = jnp.zeros_like(coordinates.low)
        identity = jnp.eye(len(zero), dtype=zero.dtype)
        return Whitening(coordinates, zero, identity, identity, zero[0])

    def point(self, z: Array) -> tuple[PyTree, Array]:
        """The point for `z`, and the log Jacobian determinant."""
        x, log_slope = self.coordinates.constrain(self.mode + matmul(self.root, z))
        return x, log_slope + self.log_det

    def vector(self, point: PyTree) -> Array:
        """The z of a point."""
        return matmul(self.inverse, self.coordinates.unconstrain(point) - self.mode)

    def log_density(self, target: Traced, z: Array) -> Array:
        """The target's log density as a density of z."""
        x, log_slope = self.point(z)
        return jnp.where(log_slope == -jnp.inf, -jnp.inf, target(x) + log_slope).astype(z.dtype)

    def rescaled(self, scales: Array, rotation: Array | None = None) -> "Whitening":
        """With the axes turned by an orthogonal matrix, and then stretched."""
        root, inverse = self.root, self.inverse
        if rotation is not None:
            root, inverse = matmul(root, rotation), matmul(rotation.T, inverse)
        log_det = self.log_det + jnp.sum(jnp.log(scales))
        return Whitening(
            self.coordinates, self.mode, root * scales[None], inverse / scales[:, None], log_det
        )


class WhiteningFit(NamedTuple):
    """A whitening. `quadratic` says that its scales are the curvature's own."""

    whitening: Whitening
    quadratic: Array
    fault: Fault


class _Round(NamedTuple):
    whitening: Whitening
    settled: Array
    closed: Array
    quadratic: Array


@stage()
def find_whitening(target: Traced, coordinates: Coordinates, start: PyTree) -> WhiteningFit:
    """Whitens by the Hessian and climbs by L-BFGS, in turns. Not differentiable.

    Each Hessian is taken in the last one's coordinates. That reaches scales and
    correlations far beyond what one Hessian could hold in the working precision.
    """
    y, exact = coordinates.unconstrain(start), target.has_gradient
    zero, identity = jnp.zeros_like(y), jnp.eye(len(y), dtype=y.dtype)
    first = Whitening(coordinates, y, identity, identity, jnp.zeros((), y.dtype))

    def turn(state: _Round, number: Array) -> _Round:
        whitening = state.whitening
        curvature = -hessian(
            functools.partial(whitening.log_density, target), zero, target.derivatives
        )
        whitening, curved = _whitened(whitening, curvature)
        scales, closed = _fitting_scales(functools.partial(whitening.log_density, target), zero)
        whitening = whitening.rescaled(scales)
        best = maximize(
            functools.partial(whitening.log_density, target),
            zero,
            tol=CLIMB_TOL,
            cap=100,
            exact=exact,
        )
        moved = Whitening(
            coordinates,
            whitening.mode + matmul(whitening.root, best.point),
            whitening.root,
            whitening.inverse,
            whitening.log_det,
        )
        settled = (jnp.linalg.norm(best.point) < 0.01) & (number > 0)
        return _Round(moved, settled, closed, curved & jnp.all(scales == 1))

    value, no = first.log_density(target, zero), jnp.array(False)
    (whitening, settled, closed, quadratic), _ = iterate(
        turn, _Round(first, no, no, no), lambda s: ~s.settled & jnp.isfinite(value), cap=_ROUNDS
    )
    spread = jnp.linalg.norm(whitening.root, axis=1)
    coarse = jnp.any(spread < 8 * eps(y) * jnp.abs(whitening.mode))
    reached = whitening.point(zero)[0]
    fault = (
        Fault.when(~jnp.all(jnp.isfinite(y)), Status.INVALID_PARAMETER)
        | Fault.when(jnp.isnan(value), Status.NAN_DENSITY, start)
        | Fault.when(value == jnp.inf, Status.INFINITE_DENSITY, start)
        | Fault.when(value == -jnp.inf, Status.BAD_START, start)
        | Fault.when(~(settled & closed), Status.NO_MODE, reached)
        | Fault.when(coarse, Status.PRECISION_LIMIT, reached)
    )
    return WhiteningFit(whitening, quadratic, fault)


def _whitened(whitening: Whitening, curvature: Array) -> tuple[Whitening, Array]:
    """The whitening of the curvature's size, and whether that is clearly positive."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
    diagonal = jnp.abs(jnp.diag(curvature))
    scales = jnp.where(diagonal > 0, jnp.clip(jax.lax.rsqrt(diagonal), 1e-12, 1e12), 1)
    values, vectors = jnp.linalg.eigh(curvature * scales[:, None] * scales[None])
    floor = 16 * eps(values)
    turned = whitening.rescaled(scales).rescaled(
        jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor)), vectors
    )
    return turned, jnp.all(values > floor)


def _fitting_scales(log_density: Callable[[Array], Array], zero: Array) -> tuple[Array, Array]:
    """Stretches each axis until the density itself falls along it; also whether all did.

    The curvature says nothing at a flat top, a kink or a wall.
    """
    top = log_density(zero)

    def factors(scales: Array) -> tuple[Array, Array]:
        steps = jnp.diag(scales)
        falls = (top - jax.vmap(log_density)(jnp.concatenate([steps, -steps]))).reshape(2, -1)
        falls = jnp.where(jnp.isnan(falls), jnp.inf, falls)
        least = jnp.min(falls, axis=0)
        # On a slope the climb comes first, and the scale stays.
        gentle = (least < _LEAST_FALL) & (least > -_MOST_FALL)
        return jnp.where(least > _MOST_FALL, 0.4, jnp.where(gentle, 2, 1)).astype(zero.dtype), least

    def rescale(state: tuple[Array, Array, Array], turn: Array) -> tuple[Array, Array, Array]:
        scales = state[0] * state[1]
        return scales, *factors(scales)

    start = jnp.ones_like(zero), jnp.ones_like(zero), zero
    (scales, _, least), _ = iterate(
        rescale, start, lambda state: jnp.any(state[1] != 1), cap=_RESCALINGS, at_least_once=True
    )
    return jnp.where(least > 0, scales, 1), jnp.all(least > _LEAST_FALL / 100)
