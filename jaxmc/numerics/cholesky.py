"""A Cholesky factor that also serves singular covariance matrices."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.pytree import pytree
from jaxmc.numerics.floats import eps
from jaxmc.tracing.driver import compiled


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision; accelerators round the inputs by default."""
    return jnp.matmul(a, b, precision="highest")


def triangular_root(root: Array) -> Array:
    """The Cholesky factor of `root @ root.T`, without the digits that this product would lose."""
    lower = jnp.linalg.qr(root.T, mode="r").T
    return lower * jnp.sign(jnp.diag(lower))[None]


@pytree
class Factor:
    """A square root of a covariance, with its coordinates in pivot order.

    Attributes:
        lower: Lower triangular. Its columns beyond the rank are those of the identity.
        order: The coordinate that each row stands for.
        kept: True for the columns within the rank.
        log_det: The log volume that a unit cube of the kept columns spans; NaN if the
            matrix was not a covariance.
    """

    lower: Array
    order: Array
    kept: Array
    log_det: Array

    @property
    def matrix(self) -> Array:
        """The square root F, with F @ F.T the covariance."""
        return jnp.zeros_like(self.lower).at[self.order].set(self.lower * self.kept[None])

    def colour(self, z: Array) -> Array:
        """Turns standard normals, on the last axis, into deviations from the mean."""
        return matmul(z, self.matrix.T)

    def squared_distance(self, x: Array, mean: Array) -> Array:
        """The squared Mahalanobis distance of one point; inf off the covariance's span."""
        z = solve_triangular(self.lower, (x - mean)[self.order], lower=True)
        root = stop_gradient(self.lower * self.kept[None])
        spread = jnp.linalg.norm(root, axis=1) * (1 + jnp.max(jnp.abs(z) * self.kept))
        rounding = 16 * eps(x) * jnp.where(spread > 0, jnp.max(jnp.abs(x)), jnp.abs(x)[self.order])
        off = ~self.kept & (jnp.abs(z) > 4 * _tolerance(self.lower) ** 0.5 * spread + rounding)
        far = jnp.any(off) | jnp.any(jnp.isinf(x))
        return jnp.where(far, jnp.inf, jnp.sum(jnp.where(self.kept, z, 0) ** 2))


@compiled()
def factorize(covariance: Array) -> Factor:
    """Factors a symmetric positive semi-definite matrix, differentiably."""
    size = len(covariance)
    identity = jnp.eye(size, dtype=covariance.dtype)
    # Rank is judged on the correlations, so that very unequal scales do not count.
    variance = jnp.diag(covariance)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    given = covariance / scale[:, None] / scale[None]
    order, kept = _pivots(stop_gradient(given + given.T) / 2)
    given, scale = given[order][:, order], scale[order]
    unit = (given + given.T) / 2

    both = kept[:, None] & kept[None]
    head = jnp.linalg.cholesky(jnp.where(both, unit, identity))
    rest = solve_triangular(head, jnp.where(kept[:, None] & ~kept[None], unit, 0), lower=True).T
    root = (head + rest) * kept[None]
    error = jnp.max(jnp.abs(matmul(root, root.T) - given))
    valid = (error <= max(64 * _tolerance(unit), eps(unit) ** 0.5 / 4)) & jnp.all(variance >= 0)

    # Dependent coordinates tilt the span, which stretches its volume.
    slopes = solve_triangular(head, rest.T, lower=True, trans=1) * scale[None] / scale[:, None]
    stretch = jnp.linalg.cholesky(identity + matmul(slopes, slopes.T))
    log_det = jnp.sum(jnp.log(jnp.where(kept, jnp.diag(head) * scale * jnp.diag(stretch), 1)))
    lower = jnp.where(kept[None], scale[:, None] * root, identity)
    return Factor(lower, order, kept, log_det * jnp.where(valid, 1, jnp.nan))


def _tolerance(matrix: Array) -> float:
    """A conditional variance below this share of the variance is rounding."""
    return (len(matrix) + 4) * eps(matrix)


def _pivots(unit: Array) -> tuple[Array, Array]:
    """An order with the independent coordinates first, and which those are."""
    index = jnp.arange(len(unit), dtype=jnp.int32)

    def eliminate(rest: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        pivot = jnp.argmax(jnp.diag(rest)).astype(jnp.int32)
        variance = rest[pivot, pivot]
        keep = variance > _tolerance(unit)
        column = jnp.where(keep, rest[pivot] * jax.lax.rsqrt(variance), 0)
        rest = (rest - jnp.outer(column, column)).at[pivot, pivot].set(-jnp.inf)
        return rest, (pivot, keep)

    # Without pivoting, rounding can inflate a zero pivot, so only clear cases skip it.
    regular = jnp.all(jnp.diag(jnp.linalg.cholesky(unit)) ** 2 > eps(unit) ** 0.5)
    return lazy_cond(
        ~regular, lambda _: jax.lax.scan(eliminate, unit, length=len(unit))[1], (index, index >= 0)
    )
