"""A triangular map that straightens funnels and bananas.

A few coordinates lead. Each coordinate's mean is linear in all that come before it and quadratic
in the leaders among them. Its log scale is linear in those leaders, on either side of their means.
For a hierarchical model that is the non-centred form, learnt from draws.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.core.pytree import pytree, vmap_over
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import effective_size
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.student_mixture import StudentMixture

_LEADERS, _PASSES = 3, 6
# A leader has no further effect beyond this many standard deviations.
_REACH = 10.0
# A coordinate with less than this share of the greatest influence does not lead.
_WEAKEST = 0.1
# A leader sets a spread if one standard deviation of it moves the log scale by this much.
_STEEP = 0.3


class Warp(NamedTuple):
    """Takes y to x = (y - centre)[order] / scales, and that to z.

    z = (linear x - shifts) exp(-growths g(x)) - bends f(x), with f and g from `_features`.
    """

    order: Array
    centre: Array
    scales: Array
    linear: Array
    inverse: Array
    shifts: Array
    bends: Array
    growths: Array

    @staticmethod
    def identity(like: Array) -> "Warp":
        """For such vectors."""
        dim, (f, g) = len(like), _features(like)
        eye, zero = jnp.eye(dim, dtype=like.dtype), jnp.zeros_like(like)
        effects = (jnp.zeros((dim, len(x)), like.dtype) for x in (f, g))
        return Warp(jnp.arange(dim, dtype=jnp.int32), zero, zero + 1, eye, eye, zero, *effects)

    @property
    def has_neck(self) -> Array:
        """Whether the first leader scales most of the others steeply."""
        return jnp.abs(jnp.mean(self.growths[:, 1])) > _STEEP

    def straighten(self, y: Array) -> tuple[Array, Array]:
        """The z of a vector, and the log determinant of dy/dz."""
        x = (y - self.centre)[self.order] / self.scales
        means, log_scales = self._effects(x)
        z = (matmul(self.linear, x) - self.shifts) * jnp.exp(-log_scales) - means
        return z, jnp.sum(log_scales + jnp.log(self.scales))

    def bend(self, z: Array) -> tuple[Array, Array]:
        """The y of a vector, and the same determinant."""

        def settle(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            means, log_scales = self._effects(state[0])
            return matmul(self.inverse, self.shifts + jnp.exp(log_scales) * (z + means)), log_scales

        # Each turn settles one more leader, and the last the rest.
        x, log_scales = jax.lax.fori_loop(0, _LEADERS + 1, settle, (z, z))
        y = self.centre + (x * self.scales)[jnp.argsort(self.order)]
        return y, jnp.sum(log_scales + jnp.log(self.scales))

    def _effects(self, x: Array) -> tuple[Array, Array]:
        f, g = _features(x)
        return matmul(self.bends, f), matmul(self.growths, g)


def _features(x: Array) -> tuple[Array, Array]:
    """What the means and the log scales depend on. Both start with 1."""
    leaders = jnp.clip(x[:_LEADERS], -_REACH, _REACH)
    one = jnp.ones(1, x.dtype)
    return jnp.hstack([one, leaders, jnp.outer(leaders, leaders).ravel()]), jnp.hstack(
        [one, leaders, jnp.abs(leaders)]
    )


def fit_warp(y: Array, weights: Array) -> Warp:
    """By weighted regressions, of each coordinate and of its residual's log size in turn."""
    y = jnp.where(weights[:, None] > 0, y, y[jnp.argmax(weights)][None])
    centre, dim = matmul(weights, y), y.shape[1]
    scales = jnp.sqrt(matmul(weights, (y - centre[None]) ** 2))
    x = (y - centre[None]) / scales[None]
    influence = _influence(x, weights)
    order = jnp.argsort(-influence).astype(jnp.int32)
    leaders = jnp.sum(influence > _WEAKEST * jnp.max(influence))
    x, counts = x[:, order], weights * effective_size(weights)
    f, g = fusion_barrier(lambda: jax.vmap(_features)(x))
    # The last coordinate that each column depends on; of two equal products, one is left out.
    places = np.arange(min(dim, _LEADERS))
    g_last, (first, second) = np.hstack([-1, places, places]), np.meshgrid(places, places)
    f_last = np.hstack([-1, places, np.where(first >= second, first, dim).ravel()])

    def row(index: Array) -> tuple[Array, Array]:
        known, values = jnp.minimum(index, leaders), x[:, index]
        earlier = jnp.column_stack([x * (jnp.arange(dim) < index)[None], f[:, 0]])
        bends, growths = f * (f_last < known)[None], g * (g_last < known)[None]

        def refit(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            spreads = jnp.exp(matmul(growths, state[1]))
            # A leader that sets the spread acts only through it. Up the funnel the pull of the
            # others fades, which is left to the mixture.
            steep = jnp.sum(state[1][1:].reshape(2, -1) ** 2, axis=0) > _STEEP**2
            others = earlier.at[:, : len(steep)].multiply(~steep[None])
            fading = matmul(others, state[0][: dim + 1]) * spreads * jnp.any(steep)
            design = jnp.hstack([others, spreads[:, None] * jnp.column_stack([bends, fading])])
            # What matters most is to be right in the neck.
            in_neck = jnp.minimum(1, matmul(weights, spreads) / spreads / 3) ** (2 * jnp.any(steep))
            means = _regressed(design, values, counts * in_neck / spreads**2, state[0], dim)
            sizes = jnp.abs(values - matmul(design, means)) + 1e-3 * spreads
            # A normal's log size is 0.635 below its log scale, on average.
            found = _regressed(growths, jnp.log(sizes) + 0.635, counts, state[1], 0)
            # The last means must go with the spreads that they were fitted to.
            return means, jnp.where(number < _PASSES - 1, found, state[1])

        start = jnp.zeros(dim + f.shape[1] + 2, x.dtype), 0 * g[0]
        found: tuple[Array, Array] = jax.lax.fori_loop(0, _PASSES, refit, start)
        return found

    means, growths = jax.lax.map(row, jnp.arange(dim))
    identity = jnp.eye(dim, dtype=y.dtype)
    linear, shifts, bends = identity - means[:, :dim], means[:, dim], means[:, dim + 1 : -1]
    inverse = solve_triangular(linear, identity, lower=True)
    return Warp(order, centre, scales[order], linear, inverse, shifts, bends, growths)


def _regressed(design: Array, values: Array, precisions: Array, guess: Array, free: int) -> Array:
    """Weighted least squares, in which all but the `free` column must earn their place.

    Chance effects would throw the warp off where it goes beyond the draws, as in a funnel's neck.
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


def _influence(x: Array, weights: Array) -> Array:
    """How much each coordinate scales the others' residuals, or moves them by its square."""
    identity = jnp.eye(x.shape[1], dtype=x.dtype)
    precision = jnp.linalg.inv(matmul(x.T * weights[None], x) + 1e-4 * identity)
    residuals = matmul(x, precision) * jax.lax.rsqrt(jnp.diag(precision))[None]
    residuals, x = jnp.clip(residuals, -4, 4), jnp.clip(x, -4, 4)

    def explained(effects: Array, causes: Array) -> Array:
        covariances = matmul(effects.T * weights[None], causes - matmul(weights, causes)[None])
        return jnp.sum(covariances**2 * (1 - identity), axis=0)

    return explained(jnp.log(jnp.abs(residuals) + 0.05), x) + explained(residuals, x**2) / 4


@pytree
class Warped(Distribution):
    """A mixture, bent by a warp."""

    mixture: StudentMixture
    _warp: Warp
    _pathwise = False

    def __init__(self, mixture: StudentMixture, warp: Warp) -> None:
        self._store(mixture=mixture, _warp=warp)

    @property
    def _spec(self) -> Any:
        return self.mixture._spec

    @property
    def _dim(self) -> int:
        return self.mixture._dim

    def _log_prob(self, x: Array) -> Array:
        z, log_slope = self._warp.straighten(x)
        return self.mixture._log_prob(z) - log_slope

    def _from_levels(self, level: TailProbability) -> Any:
        return vmap_over(self._warp.bend, level.value.ndim - 1)(self.mixture._from_levels(level))[0]

    def _from_level(self, level: TailProbability) -> Any:
        return self._from_levels(level)
