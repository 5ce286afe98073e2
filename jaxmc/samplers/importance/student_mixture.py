"""The family of proposals that is fitted: Student-t mixtures in a whitening."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.backend.cpu_fusion import map_in_cache, max_of_rows
from jaxmc.backend.elementary import expm1, log, log1p
from jaxmc.core.pytree import PyTree, pytree, take, vmap_over
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import log_sum, safe_log
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.status import Fault

# Even degrees of freedom make the chi-squared a sum of exponentials, with no quantile to solve.
DF, DEFENSIVE_DF = 6, 2
# Shares are multiples of 1 / _GRAIN, so that Sobol points fill each component exactly.
_GRAIN = 64
# The shares of the Laplace approximation, a bridge from it to the bulk, and the wide component.
_GUARD_GRAINS = (2, 6, 4)
GUARDS = len(_GUARD_GRAINS)
_WIDENING = 1.5
# A NaN this many scales from every component is taken for an overflow, and has no weight.
_FAR = 12.0


@pytree
class StudentMixture(Distribution):
    """Student-t components in a whitening, of which the last `GUARDS` are not fitted but defensive.

    The very last spans the others, with heavier tails. The two before it lie towards the
    mode, where the ratio peaks if the bulk is elsewhere, as in a hierarchical model.
    """

    weights: Array
    means: Array
    roots: Array
    _inverses: Array
    _pathwise = False

    def __init__(self, weights: Array, means: Array, roots: Array) -> None:
        identity = jnp.broadcast_to(jnp.eye(means.shape[1], dtype=means.dtype), roots.shape)
        self._store(
            weights=weights,
            means=means,
            roots=roots,
            _inverses=solve_triangular(roots, identity, lower=True),
        )

    @staticmethod
    def defended(
        shares: Array, means: Array, roots: Array, *, whole: bool = True
    ) -> "StudentMixture":
        """These components and the guards; their shares are rounded to grains if `whole`."""
        centre = matmul(shares, means)
        offsets = means - centre[None]
        spreads = matmul(roots, jnp.swapaxes(roots, 1, 2)) + offsets[:, :, None] * offsets[:, None]
        root = jnp.linalg.cholesky(jnp.sum(shares[:, None, None] * spreads, axis=0))
        identity = jnp.eye(len(centre), dtype=centre.dtype)
        grains = shares * (_GRAIN - sum(_GUARD_GRAINS))
        if whole:
            grains = jnp.diff(jnp.round(jnp.cumsum(grains)), prepend=0)
        return StudentMixture(
            jnp.append(grains, jnp.asarray(_GUARD_GRAINS, grains.dtype)) / _GRAIN,
            jnp.vstack([means, 0 * centre, centre / 2, centre]),
            jnp.concatenate(
                [roots, jnp.stack([identity, (identity + root) / 2, _WIDENING * root])]
            ),
        )

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.means.shape[1:], self.means.dtype)

    @property
    def _dim(self) -> int:
        dim = self.means.shape[1]
        return 1 + dim + (0 if dim == 2 else DF // 2)

    def squared_distances(self, x: Array) -> Array:
        """From each component (first axis) to each row of `x`."""
        # With the rows last, every sum runs along whole vectors.
        offsets = x.T[None] - self.means[:, :, None]
        return jnp.sum(matmul(self._inverses, offsets) ** 2, axis=1)

    def log_densities(self, x: Array) -> Array:
        """At each row of `x`."""
        return log_sum(self.log_parts(self.squared_distances(x)))

    def without_overflows(self, log_target: Array, z: Array) -> Array:
        """A target's values at the rows of `z`, with -inf for a NaN or +inf far from the mass."""
        far = -max_of_rows(-self.squared_distances(z)) > _FAR**2 + 4 * z.shape[1]
        return jnp.where(far & ~(log_target < jnp.inf), -jnp.inf, log_target)

    def log_parts(self, distances: Array) -> Array:
        """Each component's weight times its density, in logs."""
        dim, dtype = self.means.shape[1], self.means.dtype
        df = np.append(np.full(len(self.means) - 1, DF), DEFENSIVE_DF)
        constants = [
            math.lgamma((v + dim) / 2) - math.lgamma(v / 2) - dim / 2 * math.log(v * math.pi)
            for v in df
        ]
        log_dets = jnp.sum(jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)), axis=1)
        heights = safe_log(self.weights) + jnp.asarray(constants, dtype) - log_dets
        freedom = jnp.asarray(df, dtype)[:, None]
        return heights[:, None] - (freedom + dim) / 2 * log1p(distances / freedom)

    def _log_prob(self, x: Array) -> Array:
        return self.log_densities(x[None])[0]

    def _from_levels(self, level: TailProbability) -> Array:
        # Every component's point is made, and only one is kept: too much to hold for all rows.
        rows = level.astype(self._float).map(lambda x: x.reshape(-1, self._dim))
        return map_in_cache(self._from_level, rows).reshape(
            *level.value.shape[:-1], *self._spec.shape
        )

    def _from_level(self, level: TailProbability) -> Array:
        dim = self.means.shape[1]
        # The pick and the radius come first, since Sobol's first coordinates are its best.
        index = jnp.sum(take(level, 0).cdf >= jnp.cumsum(self.weights)[:-1], dtype=jnp.int32)
        z = take(level, slice(-dim, None)).normal
        stretch = _stretch(z, take(level, slice(1, -dim)), index == len(self.means) - 1)
        points = self.means + matmul(self.roots, z) * stretch
        return jax.lax.select_n(index, *points)


def _stretch(z: Array, radial: TailProbability, defensive: Array) -> Array:
    """The factor that turns the normal vector `z` into Student's."""
    if len(z) == 2:
        # In a plane one radius maps to the other in closed form (Bailey 1994). With three
        # coordinates fewer, Sobol points give a third of the squared error.
        depth = jnp.sum(z**2) / jnp.where(defensive, DEFENSIVE_DF, DF) + 1e-30
        return jnp.sqrt(expm1(depth) / depth)
    exponentials = -log(radial.cdf) + jnp.where(radial.cdf == 1, radial.tail, 0)
    return jax.lax.rsqrt(jnp.where(defensive, exponentials[0], jnp.mean(exponentials)))


@pytree
class Unwhitened(Distribution):
    """A law of vectors, carried by a whitening to the user's own parameters and bounds."""

    base: Distribution
    _whitening: Whitening
    _pathwise = False

    def __init__(self, base: Distribution, whitening: Whitening) -> None:
        self._store(base=base, _whitening=whitening)

    @property
    def _spec(self) -> PyTree:
        layout = self._whitening.coordinates
        return layout.structure.unflatten(
            jax.ShapeDtypeStruct(s, self.base._float) for s in layout.shapes
        )

    @property
    def _dim(self) -> int:
        return self.base._dim

    def _constraint(self) -> Any:
        return self._whitening.coordinates.support()

    def _lane_fault(self) -> Fault:
        return self.base._lane_fault()

    def _log_prob(self, x: PyTree) -> Array:
        z = self._whitening.vector(x)
        value = self.base._log_density(z) - self._whitening.point(z)[1]
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def _from_level(self, level: TailProbability) -> PyTree:
        return self._whitening.point(self.base._from_levels(level))[0]

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return vmap_over(self._whitening.point, len(shape))(self.base._draw(stream, shape))[0]
