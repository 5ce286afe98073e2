"""A Cholesky factor that also serves singular covariance matrices."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from jaxmc.backend.batched_loops import batch_in_groups, lazy_cond
from jaxmc.core.pytree import broadcasting, pytree
from jaxmc.numerics.floats import eps
from jaxmc.tracing.driver import compiled


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision; accelerators round the inputs by default."""
    return jnp.matmul(a, b, precision="highest")


def squared_lengths(columns: Array) -> Array:
    """Of each column. A CPU's library takes up to fifteen times as long for the plain sum."""
    return matmul(jnp.ones(len(columns), columns.dtype), columns**2)


def triangular_root(root: Array) -> Array:
    """The Cholesky factor of `root @ root.T`, without the digits that this product would lose."""
    lower = jnp.linalg.qr(root.T, mode="r").T
    return jnp.where(jnp.diag(lower)[None] < 0, -lower, lower)


@pytree
class Factor:
    """A square root of a covariance, with its coordinates in pivot order.

    Attributes:
        lower: Lower triangular. Its columns beyond the rank are those of the identity.
        order: The coordinate that each row stands for.
        kept: True for the columns within the rank.
        log_det: The log volume that a unit cube of the kept columns spans; NaN if the
            matrix was not a covariance.
        rotated: Another square root, through which `colour` then draws.
    """

    lower: Array
    order: Array
    kept: Array
    log_det: Array
    rotated: Array | None = None

    @staticmethod
    def of_triangle(lower: Array) -> "Factor":
        """A Cholesky factor as it is. It must be finite and lower, with a positive diagonal."""
        diagonal, index = jnp.diag(lower), jnp.arange(len(lower), dtype=jnp.int32)
        valid = jnp.all(jnp.isfinite(lower) & (jnp.triu(lower, 1) == 0)) & jnp.all(diagonal > 0)
        log_det = jnp.sum(jnp.log(diagonal)) * jnp.where(valid, 1, jnp.nan)
        return Factor(jnp.tril(lower), index, index >= 0, log_det)

    def mapped(self, method: Callable[..., Array], shapes: str, *arguments: Array) -> Array:
        """`method(factor, *arguments)` over leading axes, which broadcast without a copy.

        `shapes` is the arguments' signature for `jnp.vectorize`, in which d is the dimension.
        """
        leaves = jax.tree.leaves(self)

        def single(*arrays: Array) -> Array:
            return method(Factor(*arrays[: len(leaves)]), *arrays[len(leaves) :])

        own = ",".join(["(d,d)", "(d)", "(d)", "()", "(d,d)"][: len(leaves)])
        each = broadcasting(jnp.vectorize(single, signature=own + "," * bool(arguments) + shapes))
        found: Array = each(*leaves, *arguments)
        return found

    @property
    def matrix(self) -> Array:
        """The square root F, with F @ F.T the covariance."""
        return jnp.zeros_like(self.lower).at[self.order].set(self.lower * self.kept[None])

    def covariance(self) -> Array:
        """The matrix that was factored."""
        return matmul(self.matrix, self.matrix.T)

    def triangle(self) -> Array:
        """A square root that is lower triangular in the coordinates' own order."""
        root, index = self.matrix, jnp.arange(len(self.order), dtype=self.order.dtype)
        pivoted = jnp.any(self.order != index)
        # Where it is not needed, a QR decomposition might still make a gradient NaN.
        turned = triangular_root(jnp.where(pivoted, root, jnp.eye(len(root), dtype=root.dtype)))
        return jnp.where(pivoted, turned, root)

    def along_principal_axes(self) -> "Factor":
        """With the root F Q, whose columns are the principal axes from the longest down.

        Q holds the right singular vectors of F (Acworth, Broadie and Glasserman 1998). Every
        orthogonal Q gives the same distribution, so a derivative may hold it still, and needs
        none of an SVD, which is infinite where axes are equally long.
        """
        # One at a time, since two batches of LAPACK calls can deadlock; see `_substitute`.
        rotation = batch_in_groups(_right_singular_vectors, stop_gradient(self.matrix), group=1)
        return dataclasses.replace(self, rotated=matmul(self.matrix, rotation))

    def colour(self, z: Array) -> Array:
        """Turns standard normals, on the last axis, into deviations from the mean."""
        return matmul(z, (self.matrix if self.rotated is None else self.rotated).T)

    def squared_distance(self, x: Array, mean: Array, batched: bool = False) -> Array:
        """The squared Mahalanobis distance of one point; inf off the covariance's span.

        `batched` says that the factor is one of many that are being mapped over.
        """
        gap = (x - mean)[self.order]
        z = (
            _substitute(self.lower, gap)
            if batched
            else solve_triangular(self.lower, gap, lower=True)
        )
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


def _right_singular_vectors(root: Array) -> Array:
    """As columns. Rounding must not choose among equal axes or signs, so a slight taper does."""
    taper = np.geomspace(1, 0.99, len(root), dtype=root.dtype)
    vectors = jnp.linalg.svd(jnp.nan_to_num(root, posinf=0, neginf=0) * taper[None])[2].T
    uneven = np.sqrt(np.arange(1, len(root) + 1, dtype=root.dtype))
    return jnp.where(matmul(jnp.asarray(uneven), vectors)[None] < 0, -vectors, vectors)


def _substitute(lower: Array, gap: Array) -> Array:
    """`solve_triangular` by columns. Two large batches of that deadlock JAX 0.10 on two cores."""

    def eliminate(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        column, index = step
        z = rest[index] / column[index]
        return rest - column * z, z

    return jax.lax.scan(eliminate, gap, (lower.T, jnp.arange(len(gap), dtype=jnp.int32)))[1]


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
