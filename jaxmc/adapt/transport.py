"""A triangular transport map, which straightens funnels and bananas."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxmc.adapt.em import weighted_rows
from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.backend.segment_sums import add_by_label
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import effective_size
from jaxmc.tracing.driver import stage

_LEADERS = 3
# A leader has no further effect beyond this many standard deviations.
_REACH = 10.0
# A coordinate with less than this fraction of the greatest influence does not lead.
_WEAKEST = 0.1
# From about this correlation on, an effect on another coordinate is a clear one.
_CLEAR = 0.2
# A leader sets a scale if one standard deviation of it moves the log scale by this much.
_STEEP = 0.3
# Beyond these quantiles of the first leader, a log scale may change its slope.
_KNOTS, _BINS = np.array([0.15, 0.85]), 256


class TriangularMap(NamedTuple):
    """A map from z, which is about a standard normal, to the target's vector y.

    Up to three coordinates lead. Each coordinate's mean is linear in all that come before it and
    quadratic in the leaders among them. Its log scale is linear in those leaders, on either side
    of their means and of the first one's `knots`. For a hierarchical model that is the non-centred
    form, learnt from draws.

        x = (y - centre)[order] / scales
        z = (linear @ x - shifts) * exp(-log_scale_effects @ g(x)) - mean_effects @ f(x)

    Here f(x) is 1, the leaders and their products, and g(x) is 1, the leaders, their sizes, and
    how far the first lies beyond each knot. Get one from `fit_transport`.
    """

    order: Array
    centre: Array
    scales: Array
    knots: Array
    linear: Array
    linear_inverse: Array
    shifts: Array
    mean_effects: Array
    log_scale_effects: Array
    is_identity: Array

    @staticmethod
    def identity(like: Array) -> "TriangularMap":
        """The map that leaves such vectors alone, and takes no time."""
        knots = jnp.zeros(len(_KNOTS), like.dtype)
        dim, (f, g) = len(like), _features(like, knots)
        eye, zero = jnp.eye(dim, dtype=like.dtype), jnp.zeros_like(like)
        mean_terms, scale_terms = (jnp.zeros((dim, len(x)), like.dtype) for x in (f, g))
        order = jnp.arange(dim, dtype=jnp.int32)
        return TriangularMap(
            order, zero, zero + 1, knots, eye, eye, zero, mean_terms, scale_terms, jnp.array(True)
        )

    def forward(self, z: Array) -> tuple[Array, Array]:
        """The y of one vector, and log |det dy/dz|."""
        found: tuple[Array, Array] = jax.lax.cond(self.is_identity, _unmoved, self._forward, z)
        return found

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """The z of one vector, and the same log |det dy/dz|."""
        found: tuple[Array, Array] = jax.lax.cond(self.is_identity, _unmoved, self._inverse, y)
        return found

    def _inverse(self, y: Array) -> tuple[Array, Array]:
        x = (y - self.centre)[self.order] / self.scales
        means, log_scales = self._effects(x)
        z = (matmul(self.linear, x) - self.shifts) * jnp.exp(-log_scales) - means
        return z, jnp.sum(log_scales + jnp.log(self.scales))

    def _forward(self, z: Array) -> tuple[Array, Array]:
        def settle(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            means, log_scales = self._effects(state[0])
            residuals = jnp.exp(log_scales) * (z + means)
            return matmul(self.linear_inverse, self.shifts + residuals), log_scales

        # Each iteration settles one more leader, and the last the rest.
        x, log_scales = jax.lax.fori_loop(0, _LEADERS + 1, settle, (z, z))
        y = self.centre + (x * self.scales)[jnp.argsort(self.order)]
        return y, jnp.sum(log_scales + jnp.log(self.scales))

    def _effects(self, x: Array) -> tuple[Array, Array]:
        f, g = _features(x, self.knots)
        return matmul(self.mean_effects, f), matmul(self.log_scale_effects, g)


def _unmoved(x: Array) -> tuple[Array, Array]:
    return x, jnp.zeros((), x.dtype)


def _features(x: Array, knots: Array) -> tuple[Array, Array]:
    """What the means and the log scales depend on. Both start with 1."""
    leaders = jnp.clip(x[:_LEADERS], -_REACH, _REACH)
    one = jnp.ones(1, x.dtype)
    tails = jnp.maximum(np.sign(_KNOTS - 0.5).astype(x.dtype) * (leaders[0] - knots), 0)
    products = jnp.outer(leaders, leaders).ravel()
    return jnp.hstack([one, leaders, products]), jnp.hstack([one, leaders, jnp.abs(leaders), tails])


@stage("passes")
def fit_transport(y: Any, weights: Any, *, passes: int = 6) -> TriangularMap:
    """Fits a `TriangularMap` under which weighted points are about a standard normal.

    Each coordinate is regressed on those before it, and the log size of its residual on the
    leaders, alternately. An effect of under about three standard errors is left out.

    Args:
        y: Points, one a row.
        weights: Theirs, up to a constant.
        passes: How often the two regressions alternate.

    Returns:
        The map, or the identity if the points span too few dimensions or the fit diverges.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> z = jax.random.normal(jax.random.key(0), (4000, 2))
        >>> funnel = jnp.stack([z[:, 0], jnp.exp(z[:, 0]) * z[:, 1]], axis=1)
        >>> transport = mc.adapt.fit_transport(funnel, jnp.ones(4000))
        >>> print(jnp.std(jax.vmap(transport.inverse)(funnel)[0], axis=0).round(1))
        [1. 1.]

    References:
        Parno and Marzouk (2018). Transport map accelerated Markov chain Monte Carlo.
    """
    y, weights = weighted_rows(y, weights)
    centre, dim = matmul(weights, y), y.shape[1]
    scales = jnp.sqrt(matmul(weights, (y - centre[None]) ** 2))
    x = (y - centre[None]) / scales[None]
    ranks = jax.vmap(ranks_of, (1, None), 1)(x, weights)
    influence = _influence(x, ranks, weights)
    order = jnp.argsort(-influence).astype(jnp.int32)
    leaders = jnp.sum(influence > _WEAKEST * jnp.max(influence))
    # However heavy a point is, it is one observation, and cannot prove an effect by itself.
    x, counts = x[:, order], jnp.minimum(weights * effective_size(weights), 1)
    knots = x[
        jnp.argmin(jnp.abs(ranks[:, order[0], None] - _KNOTS[None].astype(x.dtype)), axis=0), 0
    ]
    f, g = fusion_barrier(lambda: jax.vmap(_features, (0, None))(x, knots))
    # The last coordinate that each column depends on; of two equal products, one is left out.
    places = np.arange(min(dim, _LEADERS))
    g_last, (first, second) = (
        np.hstack([-1, places, places, [0] * len(_KNOTS)]),
        np.meshgrid(places, places),
    )
    f_last = np.hstack([-1, places, np.where(first >= second, first, dim).ravel()])

    def row(index: Array) -> tuple[Array, Array]:
        known, values = jnp.minimum(index, leaders), x[:, index]
        earlier = jnp.column_stack([x * (jnp.arange(dim) < index)[None], f[:, 0]])
        mean_terms, scale_terms = f * (f_last < known)[None], g * (g_last < known)[None]

        def refit(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            sds = jnp.exp(matmul(scale_terms, state[1]))
            # A leader that sets the scale acts only through it. Up the funnel the pull of the
            # others fades, which is left to the mixture.
            effects = state[1][1 : -len(_KNOTS)].reshape(2, -1)
            steep = jnp.sum(effects**2, axis=0) > _STEEP**2
            others = earlier.at[:, : len(steep)].multiply(~steep[None])
            fading = matmul(others, state[0][: dim + 1]) * sds * jnp.any(steep)
            # While the scale is about constant, these columns would repeat those of `others`.
            scaled = mean_terms.at[:, 1 : 1 + len(steep)].multiply(jnp.any(steep))
            design = jnp.hstack([others, sds[:, None] * jnp.column_stack([scaled, fading])])
            means = _regressed(design, values, counts / sds**2, state[0], dim)
            sizes = jnp.abs(values - matmul(design, means)) + 1e-3 * sds
            # A normal's log size is 0.635 below its log scale, on average.
            # A slope can change at a knot only if there is one: alone, a knot would fit outliers.
            has_slope = jnp.sum(effects[:, 0] ** 2) > (_STEEP / 2) ** 2
            terms = scale_terms.at[:, -len(_KNOTS) :].multiply(has_slope)
            found = _regressed(terms, jnp.log(sizes) + 0.635, counts, state[1], 0)
            # The last means must go with the scales that they were fitted to.
            return means, jnp.where(number < passes - 1, found, state[1])

        start = jnp.zeros(dim + f.shape[1] + 2, x.dtype), 0 * g[0]
        found: tuple[Array, Array] = jax.lax.fori_loop(0, passes, refit, start)
        return found

    means, scale_terms = jax.lax.map(row, jnp.arange(dim))
    identity = jnp.eye(dim, dtype=y.dtype)
    linear, shifts, mean_terms = identity - means[:, :dim], means[:, dim], means[:, dim + 1 : -1]
    inverse = solve_triangular(linear, identity, lower=True)
    parts = order, centre, scales[order], knots, linear, inverse, shifts, mean_terms, scale_terms
    # Residuals no larger than x itself keep the mean log scale below 0.635. Above 1 the two
    # regressions have driven each other apart, as they can on a ring.
    converged = jnp.all(matmul(scale_terms, matmul(weights, g)) < 1)
    return TriangularMap(*parts, is_identity=~(converged & jnp.all(jnp.isfinite(inverse))))


def ranks_of(x: Array, weights: Array) -> Array:
    """The weighted fraction below each entry of a standardised column, by bins and with no sort."""
    bins = jnp.clip(jnp.nan_to_num(x / 8 + 0.5) * _BINS, 0, _BINS - 1).astype(jnp.int32)
    masses = add_by_label(jnp.zeros(_BINS, x.dtype), bins, weights)
    return (jnp.cumsum(masses) - masses / 2)[bins]


def _regressed(design: Array, values: Array, precisions: Array, guess: Array, free: int) -> Array:
    """Weighted least squares, in which all but the `free` column must earn their place.

    Chance effects would throw the map off where it goes beyond the draws, as in a funnel's neck.
    An adaptive ridge (Frommlet and Nuel 2016) removes those of under about 3 standard errors.
    """
    weighted = design.T * precisions[None]
    products = matmul(weighted, design)
    # Solving for the change from a guess wins back what rounding loses.
    pull, floor = (
        matmul(weighted, values - matmul(design, guess)),
        jnp.diag(products) * 32 * eps(design) + 1e-6,
    )

    def solve(number: Array, found: Array) -> Array:
        ridge = (2 * (number > 0) / (found**2 + 1e-12)).at[free].set(0)
        root = jnp.linalg.cholesky(products + jnp.diag(floor + ridge))
        return guess + cho_solve((root, True), pull - ridge * guess)

    best: Array = jax.lax.fori_loop(0, 8, solve, guess)
    return best


def _influence(x: Array, ranks: Array, weights: Array) -> Array:
    """How much each coordinate scales the others' residuals, or moves them by its square."""
    identity = jnp.eye(x.shape[1], dtype=x.dtype)
    precision = jnp.linalg.inv(matmul(x.T * weights[None], x) + 1e-4 * identity)
    residuals = matmul(x, precision) * jax.lax.rsqrt(jnp.diag(precision))[None]
    residuals, x = jnp.clip(residuals, -4, 4), jnp.clip(x, -4, 4)

    def standardised(columns: Array) -> Array:
        columns -= matmul(weights, columns)[None]
        return columns * jax.lax.rsqrt(matmul(weights, columns**2))[None]

    def explained(effects: Array, causes: Array) -> Array:
        squares = matmul(standardised(effects).T * weights[None], standardised(causes)) ** 2
        # Any clear effect counts 1, so that a weak one on many outweighs a fair one on one.
        counts = squares**2 / (_CLEAR**4 + squares**2) - jnp.log1p(-0.99 * squares) / 4
        return jnp.sum(counts * (1 - identity), axis=0)

    sizes = jnp.log(jnp.abs(residuals) + 0.05)
    return explained(sizes, ranks) + explained(residuals, x**2)
