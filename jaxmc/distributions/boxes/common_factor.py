"""A factor that explains most of the dependence, as one more coordinate without bounds.

Drawn first, it leaves the others nearly independent. The weight is then nearly a function of one
variable, on which Sobol points are at their best. Any factor leaves the mean weight the same.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from jaxmc.core.loops import iterate
from jaxmc.numerics.cholesky import Factor, matmul

# A factor that leaves more than this fraction of the dependence often costs accuracy.
_MOST_LEFT = 0.15
# One that explains more than this fraction of a coordinate's variance makes the weight a step.
_MOST_EXPLAINED = 0.999
_TOLERANCE, _MOST_SWEEPS = 1e-5, 100


def with_common_factor(factor: Factor, wanted: Array) -> tuple[Array, Array]:
    """A square root of the covariance with the factor as coordinate 0, and whether it helps.

    If it does not, that coordinate is independent of the others.
    """
    direction, helps = _direction(stop_gradient(factor.lower))
    root, direction, helps = factor.matrix, jnp.where(wanted, direction, 0), helps & wanted
    loadings = matmul(root, direction)
    rest = root - jnp.outer(loadings, direction) / (1 + jnp.sqrt(1 - jnp.sum(direction**2)))
    first = jnp.eye(1, len(root) + 1, dtype=root.dtype)
    return jnp.vstack([first, jnp.column_stack([loadings, rest])]), helps


def _direction(lower: Array) -> tuple[Array, Array]:
    """The factor's covariance with the normals that `lower` colours; 0 unless it helps."""
    unit = lower / jnp.linalg.norm(lower, axis=1, keepdims=True)
    loadings = _least_squares_loadings(matmul(unit, unit.T))
    direction = solve_triangular(unit, loadings, lower=True)
    # No longer than if the fit were exact, or what is left would not be a covariance.
    signal = jnp.sum(loadings**2 / (1 - loadings**2))
    shrink = jnp.sqrt(jnp.minimum(signal / (1 + signal) / jnp.sum(direction**2), 1))
    # Dependence is minus the log determinant of the correlations.
    before = -2 * jnp.sum(jnp.log(jnp.diag(unit)))
    after = before + jnp.sum(jnp.log1p(-((shrink * loadings) ** 2)))
    after -= jnp.log1p(-jnp.sum((shrink * direction) ** 2))
    helps = (after < _MOST_LEFT * before) & (jnp.max(loadings**2) < _MOST_EXPLAINED)
    return jnp.where(helps, shrink * direction, 0), helps


def _least_squares_loadings(correlations: Array) -> Array:
    """The vector whose products fit the correlations off the diagonal; NaN if they are all 0."""
    off = correlations - jnp.diag(jnp.diag(correlations))

    def sweep(state: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        old = state[0]
        # Half steps, since a whole one swings between too long and too short.
        new = (old + matmul(off, old) / (jnp.sum(old**2) - old**2)) / 2
        return new, jnp.max(jnp.abs(new - old))

    squares = jnp.sum(off**2, axis=1)
    strongest = jnp.argmax(squares)
    start = off[strongest].at[strongest].set(jnp.sqrt(squares[strongest])), jnp.ones_like(off[0, 0])
    return iterate(sweep, start, lambda state: state[1] > _TOLERANCE, cap=_MOST_SWEEPS)[0][0]
