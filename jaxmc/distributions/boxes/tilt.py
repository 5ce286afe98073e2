"""The means of the cut normals that make the largest weight least (Botev 2017).

Let t[k] be the centre of the k-th cut normal on the scale of its bounds, and P, m and v the mass,
mean and variance of a standard normal cut to `sides - t`. With L = I + coupling, the tilts
`coupling.T @ m` cancel the gradient of the log weight in z at t. That log weight is concave, so it
is at most

    bound(t) = sum(log P - t m - m^2 / 2) + |L.T @ m|^2 / 2.

This holds for any t: a search that stops short costs speed, never exactness. The bound is least
where t + m = L @ L.T @ m.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special.cut_normal import Interval, Moments, moments
from jaxmc.numerics.special.normal import LOG_SQRT_2PI

_TOLERANCE, _LEAST_STEP, _MOST_ITERATIONS = 1e-3, 2.0**-20, 200


class Tilt(NamedTuple):
    """The end of a search.

    Attributes:
        centres: The t that it reached.
        means: The tilt of each coordinate.
        log_bound: At least every log weight.
        growth: The derivative of that bound in a factor on the sides, at a factor of 1.
        rounding: About the relative error that rounding leaves in the box's probability.
    """

    centres: Array
    means: Array
    log_bound: Array
    growth: Array
    rounding: Array

    @staticmethod
    def unsought(centres: Array) -> "Tilt":
        """The blank from which a search starts."""
        return Tilt(centres, jnp.zeros_like(centres), *[jnp.zeros_like(centres[0])] * 3)


class _Search(NamedTuple):
    tilt: Tilt
    miss: Array
    direction: Array
    step: Array


def minimax_tilt(coupling: Array, sides: Interval, start: Array) -> Tilt:
    """Newton's method from the centres `start`, with steps halved until the bound falls."""
    lower, sides = coupling + jnp.eye(len(coupling), dtype=coupling.dtype), sides.finite()
    covariance = matmul(lower, lower.T)

    def advance(state: _Search, iteration: Array) -> _Search:
        centres = state.tilt.centres + state.step * state.direction
        cut = moments(sides.less(centres))
        residual = centres + cut.mean - matmul(lower, matmul(cut.mean, lower))
        jacobian = jnp.diag(cut.variance) + covariance * (1 - cut.variance)[None]
        miss, direction = jnp.linalg.norm(residual), -jnp.linalg.solve(jacobian, residual)
        tilt = _tilt_at(centres, cut, lower, sides)
        # The bound is flat in the centre of a side that does not bind yet; the miss is not.
        fall, noise = state.tilt.log_bound - tilt.log_bound, state.tilt.rounding
        better = (fall > noise) | ((fall > -noise) & (miss < (1 - state.step / 16) * state.miss))
        moved = _Search(tilt, miss, direction, jnp.minimum(4 * state.step, 1))
        return select(better | (iteration == 0), moved, state._replace(step=state.step / 2))

    def going(state: _Search) -> Array:
        grain: Array = 16 * eps(start) * jnp.linalg.norm(state.tilt.centres)
        return (state.miss > _TOLERANCE + grain) & (state.step > _LEAST_STEP)

    zero = jnp.zeros_like(start[0])
    first = _Search(Tilt.unsought(start), zero, jnp.zeros_like(start), zero + 1)
    return iterate(advance, first, going, cap=_MOST_ITERATIONS, at_least_once=True)[0].tilt


def _tilt_at(centres: Array, cut: Moments, lower: Array, sides: Interval) -> Tilt:
    m, z = cut.mean, matmul(cut.mean, lower)
    # Written about the point of each side nearest to its centre, so that no large terms cancel.
    nearest = jnp.clip(centres, sides.low, sides.high)
    terms = cut.log_area - LOG_SQRT_2PI - nearest * m - (m - (nearest - centres)) ** 2 / 2
    log_bound = jnp.sum(terms) + jnp.sum(z**2) / 2
    from_low, from_high = (
        sides.width * density - end * m
        for density, end in ((cut.at_high, sides.low), (cut.at_low, sides.high))
    )
    growth = jnp.sum(jnp.where(sides.low + sides.high > 2 * centres, from_low, from_high))
    # A conditional variance loses as many digits as conditioning shrinks it by.
    binding = 1 - cut.variance
    loss = jnp.sum((m**2 + binding) * jnp.sum(lower**2, axis=1)) / 2 + 4 * jnp.sum(binding)
    return Tilt(centres, z - m, log_bound, growth, eps(m) * (2 + jnp.abs(log_bound) + loss))
