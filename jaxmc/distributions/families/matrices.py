"""Distributions of covariance and correlation matrices."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.constraints.structures import STRUCTURES, correlation_root, from_root
from jaxmc.core.arguments import as_count, as_floats
from jaxmc.core.pytree import pytree, static, take, vmap_over
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.continuous import Normal
from jaxmc.distributions.families.gamma import ChiSquared
from jaxmc.distributions.families.student import StudentT, log_constant
from jaxmc.distributions.parameters import positive
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.special.stirling import digamma, digamma_rise
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability


def _root_within(name: str, x: Array) -> tuple[Array, Array]:
    """The Cholesky factor of x, or the identity where x lacks the structure; and what to add."""
    fine = STRUCTURES[name].holds(jax.lax.stop_gradient(x))
    outside = jnp.where(jnp.any(jnp.isnan(x)), jnp.nan, jnp.where(fine, 0, -jnp.inf))
    root = jnp.linalg.cholesky(jnp.where(fine, x, jnp.eye(len(x), dtype=x.dtype)))
    return root, outside.astype(x.dtype)


@pytree
class Wishart(Distribution):
    """The sum of `df` outer products of normal vectors with covariance `scale_matrix`.

    `df` is any number above d - 1. Draws are full matrices, by Bartlett's decomposition, and are
    differentiable. `log_prob` is the density of the lower triangle. With `df` below about d + 1,
    some draws are singular to float32's rounding.

    Examples:
        >>> import jaxmc as mc
        >>> print(mc.Wishart(4, [[1, 0.5], [0.5, 2]]).mean.tolist())
        [[4.0, 2.0], [2.0, 8.0]]
    """

    df: Array
    scale_matrix: Array

    def __init__(self, df: Any, scale_matrix: Any) -> None:
        df, matrix = as_floats(df=df, scale_matrix=scale_matrix)
        if df.ndim or matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
            raise ValueError(
                f"Wishart: df must be a scalar and scale_matrix of shape (d, d), not {df.shape} "
                f"and {matrix.shape}. Map over several with jax.vmap."
            )
        self._store(df=df, scale_matrix=matrix)

    def _requirements(self) -> list[tuple[Array, str]]:
        least, definite = (
            len(self.scale_matrix) - 1,
            STRUCTURES["covariance"].holds(self.scale_matrix),
        )
        return [
            ((self.df > least) & (self.df < jnp.inf), f"df must be finite and above {least}"),
            (definite, "scale_matrix must be symmetric and positive definite"),
        ]

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.scale_matrix.shape, self.scale_matrix.dtype)

    @property
    def _dim(self) -> int:
        return math.comb(len(self.scale_matrix) + 1, 2)

    def _constraint(self) -> str:
        return "covariance"

    def _bartlett(self) -> tuple[ChiSquared, Normal]:
        """The distributions of the whitened factor's squared diagonal, and of what lies below."""
        size = len(self.scale_matrix)
        below = jnp.zeros(self._dim - size, self._float)
        return ChiSquared(self.df - jnp.arange(size, dtype=self._float)), Normal(below, 1.0)

    def _log_jacobian(self, log_squares: Array) -> Array:
        """From those variables to the matrix."""
        size, root = len(log_squares), jnp.linalg.cholesky(self.scale_matrix)
        powers = jnp.arange(size - 1, -1, -1, dtype=self._float) / 2
        return jnp.sum(powers * log_squares + (size + 1) * jnp.log(jnp.diag(root)))

    def _log_prob(self, x: Array) -> Array:
        root, outside = _root_within("covariance", x.astype(self._float))
        factor = solve_triangular(jnp.linalg.cholesky(self.scale_matrix), root, lower=True)
        (diagonal, below), squares = self._bartlett(), jnp.diag(factor) ** 2
        value = diagonal._log_density(squares) + below._log_density(
            factor[np.tril_indices(len(x), -1)]
        )
        return value - self._log_jacobian(jnp.log(squares)) + outside

    def _assemble(self, squares: Array, below: Array) -> Array:
        factor = jnp.diag(jnp.sqrt(squares)).at[np.tril_indices(len(squares), -1)].set(below)
        return from_root(matmul(jnp.linalg.cholesky(self.scale_matrix), factor))

    def _from_level(self, level: TailProbability) -> Array:
        (diagonal, _), size = self._bartlett(), len(self.scale_matrix)
        squares = diagonal._from_levels(take(level, slice(size)))
        return self._assemble(squares, take(level, slice(size, None)).normal)

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        diagonal, below = self._bartlett()
        parts = diagonal._draw(stream.fork(Fork.CHI_SQUARED), shape), below._draw(stream, shape)
        return vmap_over(self._assemble, len(shape))(*parts)

    def _mean(self) -> Array:
        return self.df * self.scale_matrix

    def _variance(self) -> Array:
        variances = jnp.diag(self.scale_matrix)
        return self.df * (self.scale_matrix**2 + jnp.outer(variances, variances))

    def _entropy(self) -> Array:
        diagonal, below = self._bartlett()
        own = jnp.sum(diagonal._entropy()) + jnp.sum(below._entropy())
        return own + self._log_jacobian(digamma(diagonal.shape) + math.log(2))


@pytree
class LKJ(Distribution):
    """Correlation matrices with density in proportion to det^(concentration - 1).

    Draws are full matrices, built from independent partial correlations, and are differentiable.
    `log_prob` is the density of the entries below the diagonal. With a `concentration` below 1,
    some draws are singular to rounding.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.LKJ(2, 1).log_prob([[1, 0.3], [0.3, 1]]):.4f}")
        -0.6931

    References:
        Lewandowski, Kurowicka and Joe (2009). Generating random correlation matrices based on
        vines and extended onion method.
    """

    dim: int = static()
    concentration: Array

    def __init__(self, dim: int, concentration: Any = 1.0) -> None:
        (concentration,) = as_floats(concentration=concentration)
        if concentration.ndim:
            raise ValueError("LKJ: concentration must be a scalar. Map over several with jax.vmap.")
        self._store(dim=as_count(dim, "dim", least=2), concentration=concentration)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [positive(self.concentration, "concentration")]

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.dim, self.dim), self.concentration.dtype)

    @property
    def _dim(self) -> int:
        return math.comb(self.dim, 2)

    def _constraint(self) -> str:
        return "correlation"

    @property
    def _df(self) -> Array:
        """Each partial correlation is t / sqrt(df + t^2), for Student's t with this df."""
        columns = np.tril_indices(self.dim, -1)[1]
        return 2 * self.concentration + jnp.asarray(self.dim - 2 - columns, self._float)

    def _log_normalizer(self) -> Array:
        return -jnp.sum(log_constant(self._df, 1) + jnp.log(self._df) / 2)

    def _log_prob(self, x: Array) -> Array:
        root, outside = _root_within("correlation", x.astype(self._float))
        log_det = 2 * jnp.sum(jnp.log(jnp.diag(root)))
        return (self.concentration - 1) * log_det - self._log_normalizer() + outside

    def _assemble(self, t: Array) -> Array:
        most = float(jnp.finfo(t.dtype).max) ** 0.4
        free = jnp.arcsinh(jnp.clip(t / jnp.sqrt(self._df), -most, most))
        return from_root(correlation_root(free, self.dim)[0], unit=True)

    def _from_level(self, level: TailProbability) -> Array:
        return self._assemble(StudentT(self._df)._from_levels(level))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return vmap_over(self._assemble, len(shape))(StudentT(self._df)._draw(stream, shape))

    def _mean(self) -> Array:
        return jnp.eye(self.dim, dtype=self._float)

    def _variance(self) -> Array:
        return (1 - self._mean()) / (2 * self.concentration + self.dim - 1)

    def _entropy(self) -> Array:
        mean_log_det = -jnp.sum(digamma_rise(self._df / 2, 0.5))
        return self._log_normalizer() - (self.concentration - 1) * mean_log_det
