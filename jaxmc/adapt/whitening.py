"""The mode of a density, and the affine map under which it is about a standard normal there."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.effort import UNLIMITED
from jaxmc.adapt.target import Target
from jaxmc.core.loops import iterate
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.optimize import evaluations_a_turn, hessian, maximize
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import stage

# The optimiser stops when its next step promises less than this, beyond rounding.
MODE_TOL = 1e-10
_ROUNDS = 20
# One standard deviation along an axis should lower the log density by between these.
_LEAST_FALL, _MOST_FALL = 0.1, 4.0
_RESCALINGS = 40


class AffineMap(NamedTuple):
    """y = shift + matrix @ z. It carries the matrix's inverse and log determinant along."""

    shift: Array
    matrix: Array
    matrix_inverse: Array
    log_det: Array

    @staticmethod
    def translation(shift: Array) -> "AffineMap":
        """y = shift + z."""
        identity = jnp.eye(len(shift), dtype=shift.dtype)
        return AffineMap(shift, identity, identity, jnp.zeros((), shift.dtype))

    def forward(self, z: Array) -> tuple[Array, Array]:
        """The y of one vector, and log |det dy/dz|."""
        return self.shift + matmul(self.matrix, z), self.log_det

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """The z of one vector, and the same log |det dy/dz|."""
        return matmul(self.matrix_inverse, y - self.shift), self.log_det

    def log_density(self, target: Target, z: Array) -> Array:
        """The target's log density as a density of z."""
        return target(self.forward(z)[0]) + self.log_det

    def rescaled(self, scales: Array, rotation: Array | None = None) -> "AffineMap":
        """With the axes of z rotated by an orthogonal matrix, and then stretched."""
        matrix, inverse = self.matrix, self.matrix_inverse
        if rotation is not None:
            matrix, inverse = matmul(matrix, rotation), matmul(rotation.T, inverse)
        log_det = self.log_det + jnp.sum(jnp.log(scales))
        return AffineMap(self.shift, matrix * scales[None], inverse / scales[:, None], log_det)


class Mode(NamedTuple):
    """What `find_mode` found.

    Attributes:
        whitening: Its shift is the mode, and `matrix @ matrix.T` the covariance there.
        quadratic: Whether that is the curvature's own, and was not stretched.
        fault: The failure, if there is no mode or the start has no density.
        num_evaluations: Of the target.
    """

    whitening: AffineMap
    quadratic: Array
    fault: Fault
    num_evaluations: Array


class _Round(NamedTuple):
    whitening: AffineMap
    settled: Array
    closed: Array
    quadratic: Array
    num_evaluations: Array


@stage()
def find_mode(target: Target, start: Array, max_evaluations: Any = UNLIMITED) -> Mode:
    """Whitens by the Hessian and maximises by L-BFGS, alternately. Not differentiable.

    Each Hessian is taken in the last one's coordinates. That reaches scales and
    correlations far beyond what one Hessian could hold in the working precision.
    """
    zero, function, axes = jnp.zeros_like(start), target.log_density, 2 * len(start)
    # The evaluations in a turn of the optimiser, and in a round before it rescales any axis.
    turn = evaluations_a_turn(len(start), function.has_gradient)
    fixed = axes ** (2 - function.derivatives) + 1

    def step(state: _Round, number: Array) -> _Round:
        old, spent = functools.partial(state.whitening.log_density, target), state.num_evaluations
        whitening, curved = _whitened(state.whitening, -hessian(old, zero, function.derivatives))
        most = jnp.minimum((max_evaluations - spent - fixed - turn) // axes, _RESCALINGS)
        scales, closed, rescalings = _fitting_scales(
            functools.partial(whitening.log_density, target), zero, most
        )
        whitening, spent = whitening.rescaled(scales), spent + fixed + axes * rescalings
        new = functools.partial(whitening.log_density, target)
        most = jnp.minimum((max_evaluations - spent) // turn, 100)
        best = maximize(new, zero, tol=MODE_TOL, cap=most, exact=function.has_gradient)
        moved = whitening._replace(shift=whitening.forward(best.point)[0])
        settled = (jnp.linalg.norm(best.point) < 0.01) & (number > 0)
        quadratic = curved & jnp.all(scales == 1)
        return _Round(moved, settled, closed, quadratic, spent + best.evaluations)

    def going(state: _Round) -> Array:
        affordable: Array = state.num_evaluations + fixed + axes + turn <= max_evaluations
        return ~state.settled & jnp.isfinite(value) & affordable

    value, no = target(start), jnp.array(False)
    first = _Round(AffineMap.translation(start), no, no, no, jnp.int32(1))
    whitening, settled, closed, quadratic, spent = iterate(step, first, going, cap=_ROUNDS)[0]
    sds = jnp.linalg.norm(whitening.matrix, axis=1)
    coarse = jnp.any(sds < 8 * eps(start) * jnp.abs(whitening.shift))
    reached = target.coordinates.constrain(whitening.shift)[0]  # The start, if that is bad.
    fault = (
        Fault.when(~jnp.all(jnp.isfinite(start)), Status.INVALID_PARAMETER)
        | Fault.when(jnp.isnan(value), Status.NAN_DENSITY, reached)
        | Fault.when(value == jnp.inf, Status.INFINITE_DENSITY, reached)
        | Fault.when(value == -jnp.inf, Status.BAD_START, reached)
        | Fault.when(~(settled & closed), Status.NO_MODE, reached)
        | Fault.when(coarse, Status.PRECISION_LIMIT, reached)
    )
    return Mode(whitening, quadratic, fault, spent)


def _whitened(whitening: AffineMap, curvature: Array) -> tuple[AffineMap, Array]:
    """The whitening of the curvature's size, and whether that is clearly positive."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
    diagonal = jnp.abs(jnp.diag(curvature))
    scales = jnp.where(diagonal > 0, jnp.clip(jax.lax.rsqrt(diagonal), 1e-12, 1e12), 1)
    values, vectors = jnp.linalg.eigh(curvature * scales[:, None] * scales[None])
    floor = 16 * eps(values)
    rotated = whitening.rescaled(scales).rescaled(
        jax.lax.rsqrt(jnp.maximum(jnp.abs(values), floor)), vectors
    )
    return rotated, jnp.all(values > floor)


def _fitting_scales(
    log_density: Callable[[Array], Array], zero: Array, most: Array
) -> tuple[Array, Array, Array]:
    """Stretches each axis until the density itself falls along it, in at `most` so many tries.

    The curvature says nothing at a flat top, a kink or a wall.

    Returns:
        The scales, whether the density fell along all axes, and the number of tries.
    """
    top = log_density(zero)

    def factors(scales: Array) -> tuple[Array, Array]:
        steps = jnp.diag(scales)
        falls = (top - jax.vmap(log_density)(jnp.concatenate([steps, -steps]))).reshape(2, -1)
        falls = jnp.where(jnp.isnan(falls), jnp.inf, falls)
        least = jnp.min(falls, axis=0)
        # On a slope the optimiser comes first, and the scale stays.
        gentle = (least < _LEAST_FALL) & (least > -_MOST_FALL)
        return jnp.where(least > _MOST_FALL, 0.4, jnp.where(gentle, 2, 1)).astype(zero.dtype), least

    def rescale(state: tuple[Array, Array, Array], _: Array) -> tuple[Array, Array, Array]:
        scales = state[0] * state[1]
        return scales, *factors(scales)

    start = jnp.ones_like(zero), jnp.ones_like(zero), zero
    (scales, _, least), tries = iterate(
        rescale, start, lambda state: jnp.any(state[1] != 1), cap=most, at_least_once=True
    )
    return jnp.where(least > 0, scales, 1), jnp.all(least > _LEAST_FALL / 100), tries
