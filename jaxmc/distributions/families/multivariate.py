"""The multivariate normal and Student-t distributions."""

import copy
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_array, as_floats
from jaxmc.core.pytree import broadcasting, expand_like, pytree, static, take, vmap_over
from jaxmc.distributions.base import (
    BoundaryTerm,
    Distribution,
    SingularTerm,
    broadcast_leading,
    short_repr,
)
from jaxmc.distributions.families.student import StudentT, finite_df, log_constant, standard_entropy
from jaxmc.distributions.parameters import finite, given_form
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.cholesky import Factor, factorize
from jaxmc.numerics.special import incomplete_gamma
from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import is_concrete


class Elliptical(Distribution):
    """A distribution `centre + factor @ z`, for a z that looks the same in every direction."""

    _factor: Factor

    @property
    def _is_bounded(self) -> bool:
        return False

    @property
    def _centre(self) -> Array:
        raise NotImplementedError

    def _definite(self, name: str) -> tuple[Array, str]:
        return ~jnp.isnan(self._factor.log_det), (
            f"{name} must be finite, symmetric and positive semi-definite, not indefinite"
        )

    @property
    def _matrix(self) -> Array:
        return self._factor.mapped(Factor.covariance, "->(d,d)")

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._centre.shape, self._centre.dtype)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        # A singular distribution's whole support moves with its parameters, which no score function
        # can follow: such a gradient is NaN.
        density = jnp.where(jnp.all(self._factor.kept), 0, jnp.nan).astype(self._float)
        position = jnp.sum(self._centre) + jnp.sum(self._factor.lower)
        return [SingularTerm(self._centre[None], position[None], density[None])]


def for_points(dist: Distribution, points: str) -> Distribution:
    """The same distribution, drawn in the way that suits these points.

    The first coordinates of Sobol and Halton points are the best spread, so they go to the
    principal axes of every normal or t vector in it.
    """

    def is_elliptical(part: Any) -> bool:
        return isinstance(part, Elliptical)

    def rotated(part: Any) -> Any:
        if is_elliptical(part):
            part, rank = copy.copy(part), part._factor.log_det.ndim
            vars(part)["_factor"] = vmap_over(Factor.along_principal_axes, rank)(part._factor)
        return part

    suited: Distribution = (
        jax.tree.map(rotated, dist, is_leaf=is_elliptical)
        if points in ("sobol", "halton")
        else dist
    )
    return suited


@pytree
class MultivariateNormal(Elliptical):
    """The normal distribution of a vector, drawn through the Cholesky factor of `cov`.

    A singular or numerically singular covariance is factored with pivoting. Its draws lie
    in the covariance's span, and `log_prob` is the density there. An indefinite one is refused.

    With `points="sobol"` or "halton" the first coordinates go to the principal axes, so a path
    needs no Brownian bridge. That takes one SVD a call. `from_uniform` keeps the Cholesky factor,
    and so stays smooth in the covariance.

    Give `cov`, or its Cholesky factor `scale_tril`: lower triangular, with a positive diagonal.
    That is used as it is, so it serves where `cov` would round to a singular matrix. Both are
    attributes.

    Leading axes of the mean and the matrix broadcast, and make independent vectors with one term
    of `log_prob` each. A matrix that they share is factored once.

    Examples:
        >>> import jax, jaxmc as mc
        >>> x = mc.MultivariateNormal([0, 0], [[1, 1], [1, 1]]).sample(jax.random.key(0))
        >>> bool(x[0] == x[1])
        True
        >>> groups = mc.MultivariateNormal([[0, 0], [1, 2], [3, 4]], scale_tril=[[2, 0], [1, 1]])
        >>> groups.log_prob([0, 0]).shape
        (3,)
    """

    mean: Array = None  # type: ignore[assignment]  # The default hides the inherited property.
    _factor: Factor  # type: ignore[misc]
    _form: str = static(default="cov")
    # Whether each batch element has a factor of its own.
    _many: bool = static(default=False)

    def __init__(self, mean: Any, cov: Any = None, *, scale_tril: Any = None) -> None:
        given = given_form("MultivariateNormal", cov=cov, scale_tril=scale_tril)
        (form,), (mean, matrix) = given, as_floats(mean=mean, **given)
        fits = mean.ndim > 0 and mean.shape[-1] > 0 and matrix.shape[-2:] == mean.shape[-1:] * 2
        pairs = zip(mean.shape[-2::-1], matrix.shape[-3::-1], strict=False)
        if not fits or any(a != b and 1 not in (a, b) for a, b in pairs):
            raise ValueError(
                f"MultivariateNormal: mean must have shape (..., d) and {form} (..., d, d), with "
                f"leading axes that broadcast, not {mean.shape} and {matrix.shape}."
            )
        factor = vmap_over(factorize if form == "cov" else Factor.of_triangle, matrix.ndim - 2)
        mean = jnp.broadcast_to(mean, jnp.broadcast_shapes(mean.shape, matrix.shape[:-1]))
        self._store(mean=mean, _factor=factor(matrix), _form=form, _many=matrix.ndim > 2)

    def __repr__(self) -> str:
        shown = super().__repr__()
        if not (isinstance(self.mean, Array) and is_concrete(self)):
            return shown
        return f"{shown[:-1]}, {self._form}={short_repr(getattr(self, self._form))})"

    @property
    def cov(self) -> Array:
        """The covariance matrix."""
        return self._matrix

    @property
    def scale_tril(self) -> Array:
        """The lower triangular L with `L @ L.T == cov`."""
        return self._factor.mapped(Factor.triangle, "->(d,d)")

    @property
    def _centre(self) -> Array:
        return self.mean

    def _requirements(self) -> list[tuple[Array, str]]:
        usable, words = self._definite("cov")
        if self._form != "cov":
            words = "scale_tril must be finite and lower triangular, with a positive diagonal"
        return [(jnp.all(jnp.isfinite(self.mean), axis=-1), "mean must be finite"), (usable, words)]

    _valid = Distribution._meets_requirements

    @property
    def _dim(self) -> int:
        return math.prod(self.mean.shape)

    def _conform(self, x: Any) -> Array:
        if self.mean.ndim > 1 and (x := as_array(x, "x")).shape[-1:] == self.mean.shape[-1:]:
            return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self.mean.shape))
        point: Array = super()._conform(x)
        return point

    def _stacked(self) -> Distribution:
        stacked, batch, own = copy.copy(self), self.mean.shape[:-1], self._factor.log_det.ndim
        factor = broadcast_leading(self._factor, own, batch)
        vars(stacked).update(_rank=1, _factor=factor, _many=True)
        return stacked

    @broadcasting
    def _log_prob(self, x: Array) -> Array:
        factor, x = self._factor, x.astype(self._float)
        measure = functools.partial(Factor.squared_distance, batched=self._many)
        distance = factor.mapped(measure, "(d),(d)->()", x, self.mean)
        rank = jnp.sum(factor.kept, axis=-1, dtype=self._float)
        return -0.5 * distance - rank * LOG_SQRT_2PI - factor.log_det

    def _from_level(self, level: TailProbability) -> Array:
        # In a batch every vector's longest axis comes before any other.
        z = level.normal.reshape(
            self.mean.shape, order="C" if self._factor.rotated is None else "F"
        )
        return self.mean + self._factor.mapped(Factor.colour, "(d)->(d)", z)

    def _mean(self) -> Array:
        return self.mean

    def _variance(self) -> Array:
        return jnp.broadcast_to(jnp.diagonal(self._matrix, 0, -2, -1), self.mean.shape)

    def _entropy(self) -> Array:
        rank = jnp.sum(self._factor.kept, axis=-1, dtype=self._float)
        each = rank * (LOG_SQRT_2PI + 0.5) + self._factor.log_det
        return jnp.broadcast_to(each, self.mean.shape[:-1])


@pytree
class MultivariateStudentT(Elliptical):
    """A normal vector with covariance `scale_matrix`, over the root of chi-squared / df.

    Its polynomial tails make it the usual proposal for importance sampling. Sobol and Halton
    points go first to its radius and its principal axes, as for `MultivariateNormal`.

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
        if loc.ndim != 1 or not loc.size or scale_matrix.shape != loc.shape * 2:
            raise ValueError(
                "MultivariateStudentT: loc must have shape (d,) and scale_matrix (d, d), not "
                f"{loc.shape} and {scale_matrix.shape}. Map over several with jax.vmap."
            )
        self._store(df=df, loc=loc, _factor=factorize(scale_matrix))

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
        axes, place = (slice(-1), -1) if self._factor.rotated is None else (slice(1, None), 0)
        z, radial = take(level, axes).normal, take(level, place)
        # At an end of the interval the gamma variate is 0 or infinite, and so is its log.
        odds = radial.log_cdf - radial.log_sf
        u = incomplete_gamma.inverse(finite_df(self.df) / 2, jnp.where(jnp.isinf(odds), 0, odds))
        return self._place(z * jnp.exp(-jnp.where(jnp.isinf(odds), odds, u) / 2))

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        z = TailProbability.random(stream, shape + self.loc.shape, self._float).normal
        u = gamma_draws.log_ratios(stream.fork(Fork.CHI_SQUARED), finite_df(self.df) / 2, shape)
        return self._place(z * expand_like(jnp.exp(-u / 2), z))

    def _place(self, z: Array) -> Array:
        return jnp.broadcast_to(self.loc, z.shape) + self._factor.colour(z)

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
