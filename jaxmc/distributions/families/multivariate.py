"""The multivariate normal and Student-t distributions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_floats
from jaxmc.core.pytree import expand_like, pytree, take
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.families.student import StudentT, finite_df, log_constant, standard_entropy
from jaxmc.distributions.parameters import finite
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.cholesky import Factor, factorize, matmul
from jaxmc.numerics.special import incomplete_gamma
from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability


class Elliptical(Distribution):
    """A distribution `centre + factor @ z`, for a z that looks the same in every direction."""

    _factor: Factor

    @property
    def _is_bounded(self) -> bool:
        return False

    @property
    def _centre(self) -> Array:
        raise NotImplementedError

    def _factorize(self, centre: Array, matrix: Array, names: tuple[str, str]) -> Factor:
        if centre.ndim != 1 or not centre.size or matrix.shape != centre.shape * 2:
            raise ValueError(
                f"{type(self).__name__}: {names[0]} must have shape (d,) and {names[1]} (d, d), "
                f"not {centre.shape} and {matrix.shape}. Map over several with jax.vmap."
            )
        return factorize(matrix)

    def _definite(self, name: str) -> tuple[Array, str]:
        return ~jnp.isnan(self._factor.log_det), (
            f"{name} must be finite, symmetric and positive semi-definite, not indefinite"
        )

    @property
    def _matrix(self) -> Array:
        root = jnp.vectorize(
            lambda *parts: Factor(*parts).matrix, signature="(d,d),(d),(d),()->(d,d)"
        )(*jax.tree.leaves(self._factor))
        return matmul(root, jnp.swapaxes(root, -1, -2))

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._centre.shape, self._centre.dtype)

    def _place(self, z: Array) -> Array:
        return jnp.broadcast_to(self._centre, z.shape) + self._factor.colour(z)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        # A singular distribution's whole support moves with its parameters, which no score function
        # can follow: such a gradient is NaN.
        density = jnp.where(jnp.all(self._factor.kept), 0, jnp.nan).astype(self._float)
        position = jnp.sum(self._centre) + jnp.sum(self._factor.lower)
        return [BoundaryTerm(self._centre[None], position[None], density[None])]


@pytree
class MultivariateNormal(Elliptical):
    """The normal distribution of a vector, drawn through the Cholesky factor of `cov`.

    A singular or numerically singular covariance is factored with pivoting. Its draws lie
    in the covariance's span, and `log_prob` is the density there. An indefinite one is refused.

    Examples:
        >>> import jax, jaxmc as mc
        >>> x = mc.MultivariateNormal([0, 0], [[1, 1], [1, 1]]).sample(jax.random.key(0))
        >>> bool(x[0] == x[1])
        True
    """

    mean: Array = None  # type: ignore[assignment]  # The default hides the inherited property.
    _factor: Factor  # type: ignore[misc]

    def __init__(self, mean: Any, cov: Any) -> None:
        mean, cov = as_floats(mean=mean, cov=cov)
        self._store(mean=mean, _factor=self._factorize(mean, cov, ("mean", "cov")))

    @property
    def cov(self) -> Array:
        """The covariance matrix."""
        return self._matrix

    @property
    def _centre(self) -> Array:
        return self.mean

    def _requirements(self) -> list[tuple[Array, str]]:
        return [finite(self.mean, "mean"), self._definite("cov")]

    @property
    def _dim(self) -> int:
        return len(self.mean)

    def _log_prob(self, x: Array) -> Array:
        distance = self._factor.squared_distance(x.astype(self._float), self.mean)
        rank = jnp.sum(self._factor.kept, dtype=self._float)
        return -0.5 * distance - rank * LOG_SQRT_2PI - self._factor.log_det

    def _from_level(self, level: TailProbability) -> Array:
        return self._place(level.normal)

    def _mean(self) -> Array:
        return self.mean

    def _variance(self) -> Array:
        return jnp.diag(self._matrix)

    def _entropy(self) -> Array:
        rank = jnp.sum(self._factor.kept, dtype=self._float)
        return rank * (LOG_SQRT_2PI + 0.5) + self._factor.log_det


@pytree
class MultivariateStudentT(Elliptical):
    """A normal vector with covariance `scale_matrix`, over the root of chi-squared / df.

    Its polynomial tails make it the usual proposal for importance sampling.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> mc.MultivariateStudentT(4, jnp.zeros(3), jnp.eye(3)).sample(jax.random.key(0), 5).shape
        (5, 3)
    """

    df: Array
    loc: Array
    _factor: Factor

    def __init__(self, df: Any, loc: Any, scale_matrix: Any) -> None:
        df, loc, scale_matrix = as_floats(df=df, loc=loc, scale_matrix=scale_matrix)
        if df.ndim:
            raise ValueError(f"MultivariateStudentT: df must be a scalar, not shape {df.shape}.")
        factor = self._factorize(loc, scale_matrix, ("loc", "scale_matrix"))
        self._store(df=df, loc=loc, _factor=factor)

    @property
    def scale_matrix(self) -> Array:
        """The scale matrix; the covariance is df / (df - 2) times it."""
        return self._matrix

    @property
    def _centre(self) -> Array:
        return self.loc

    def _requirements(self) -> list[tuple[Array, str]]:
        return [
            (self.df > 0, "df must be positive"),
            finite(self.loc, "loc"),
            self._definite("scale_matrix"),
        ]

    def _log_prob(self, x: Array) -> Array:
        distance = self._factor.squared_distance(x.astype(self._float), self.loc)
        df, rank = finite_df(self.df), jnp.sum(self._factor.kept, dtype=self._float)
        constant = log_constant(df, rank) - self._factor.log_det
        return constant - (df + rank) / 2 * jnp.log1p(distance / df)

    @property
    def _dim(self) -> int:
        return len(self.loc) + 1

    def _from_level(self, level: TailProbability) -> Array:
        z, last = take(level, slice(-1)).normal, take(level, -1)
        # At an end of the interval the gamma variate is 0 or infinite, and so is its log.
        odds = last.log_cdf - last.log_sf
        u = incomplete_gamma.inverse(finite_df(self.df) / 2, jnp.where(jnp.isinf(odds), 0, odds))
        return self._place(z * jnp.exp(-jnp.where(jnp.isinf(odds), odds, u) / 2))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        z = TailProbability.random(stream, shape + self.loc.shape, self._float).normal
        u = gamma_draws.log_ratios(stream.fork(Fork.CHI_SQUARED), finite_df(self.df) / 2, shape)
        return self._place(z * expand_like(jnp.exp(-u / 2), z))

    def _entries(self) -> StudentT:
        variances = jnp.diag(self._matrix)
        return StudentT(self.df, self.loc, jnp.sqrt(jnp.where(variances > 0, variances, 1)))

    def _mean(self) -> Array:
        return self._entries()._mean()

    def _variance(self) -> Array:
        return jnp.where(jnp.diag(self._matrix) > 0, self._entries()._variance(), 0)

    def _entropy(self) -> Array:
        rank = jnp.sum(self._factor.kept, dtype=self._float)
        return standard_entropy(finite_df(self.df), rank) + self._factor.log_det
