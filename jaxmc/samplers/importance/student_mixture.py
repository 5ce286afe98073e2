"""The family of proposals that is fitted: Student-t mixtures in a whitening."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import solve_triangular

from jaxmc.backend.blocks import map_in_cache
from jaxmc.backend.cpu_fusion import max_of_rows
from jaxmc.core.pytree import PyTree, pytree, take, vmap_over
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.cholesky import matmul, triangular_root
from jaxmc.numerics.logspace import log_add, log_sum, safe_log
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.status import Fault
from jaxmc.tracing.elementary import expm1, log, log1p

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
# Up to this many components, making a point of each costs less than gathering one's root.
_FEW = 8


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
    def guarded(
        shares: Array,
        means: Array,
        roots: Array,
        home: tuple[Array, Array],
        guards: Sequence[float],
    ) -> "StudentMixture":
        """These components, and guards with those shares. `home` is the first's mean and root."""
        centre = matmul(shares, means)
        parts, scales = (roots, (means - centre[None])[..., None]), jnp.sqrt(shares)[:, None, None]
        # Joined last: under `vmap`, XLA's GPU compiler fails on a transpose of the joined parts.
        spreads = jnp.concatenate([jnp.swapaxes(x * scales, 0, 1) for x in parts], axis=2)
        root = triangular_root(spreads.reshape(len(centre), -1))
        return StudentMixture(
            jnp.append(shares * (1 - sum(guards)), jnp.asarray(guards, shares.dtype)),
            jnp.vstack([means, home[0], (home[0] + centre) / 2, centre]),
            jnp.concatenate([roots, jnp.stack([home[1], (home[1] + root) / 2, _WIDENING * root])]),
        )

    @staticmethod
    def defended(
        shares: Array, means: Array, roots: Array, *, whole: bool = True
    ) -> "StudentMixture":
        """Guarded by Laplace's approximation. The shares are rounded to grains if `whole`."""
        if whole:
            grains = _GRAIN - sum(_GUARD_GRAINS)
            shares = jnp.diff(jnp.round(jnp.cumsum(shares * grains)), prepend=0) / grains
        home = jnp.zeros_like(means[0]), jnp.eye(means.shape[1], dtype=means.dtype)
        guards = [grain / _GRAIN for grain in _GUARD_GRAINS]
        return StudentMixture.guarded(shares, means, roots, home, guards)

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.means.shape[1:], self.means.dtype)

    @property
    def _dim(self) -> int:
        dim = self.means.shape[1]
        return 1 + dim + (0 if dim == 2 else DF // 2)

    def offsets(self, x: Array) -> Array:
        """Of each row of `x` (last axis) from each component (first axis), in its own units."""
        # With the rows last, every sum runs along whole vectors.
        return matmul(self._inverses, x.T[None] - self.means[:, :, None])

    def squared_distances(self, x: Array) -> Array:
        """From each component (first axis) to each row of `x`."""
        return jnp.sum(self.offsets(x) ** 2, axis=1)

    def log_densities(self, x: Array) -> Array:
        """At each row of `x`."""
        if len(self.means) <= _FEW:  # An unused `max_of_rows` can crash JAX 0.10's compiler.
            return log_sum(self.log_parts(self.squared_distances(x)))
        return self._survey(x)[0]

    def without_overflows(self, log_target: Array, z: Array) -> tuple[Array, Array]:
        """A target's values at the rows of `z`, with -inf for a NaN or +inf far from the mass.

        Also the mixture's own.
        """
        log_densities, nearest = self._survey(z)
        far = ~(nearest <= _FAR**2 + 4 * z.shape[1])
        return jnp.where(far & ~(log_target < jnp.inf), -jnp.inf, log_target), log_densities

    def _survey(self, x: Array) -> tuple[Array, Array]:
        """The log density of each row, and its least squared distance from a component."""
        if len(self.means) <= _FEW:
            distances = self.squared_distances(x)
            return log_sum(self.log_parts(distances)), -max_of_rows(-stop_gradient(distances))
        columns, (heights, freedom) = x.T, self.heights()

        def add(state: tuple[Array, Array], place: Array) -> tuple[Array, Array]:
            offsets = matmul(self._inverses[place], columns - self.means[place][:, None])
            distances = jnp.sum(offsets**2, axis=0)
            part = heights[place] - (freedom[place] + len(columns)) / 2 * log1p(
                distances / freedom[place]
            )
            guard = place >= len(self.means) - GUARDS
            return log_add(state[0], part), jnp.where(
                guard, state[1], jnp.minimum(state[1], distances)
            )

        def visit(state: tuple[Array, Array], place: Array) -> tuple[tuple[Array, Array], None]:
            return jax.lax.cond(self.weights[place] > 0, add, lambda x, _: x, state, place), None

        start = jnp.full_like(columns[0], -jnp.inf), jnp.full_like(columns[0], jnp.inf)
        return jax.lax.scan(visit, start, jnp.arange(len(self.means)))[0]

    def log_parts(self, distances: Array) -> Array:
        """Each component's weight times its density, in logs."""
        heights, freedom = (x[:, None] for x in self.heights())
        return heights - (freedom + self.means.shape[1]) / 2 * log1p(distances / freedom)

    def heights(self) -> tuple[Array, Array]:
        """Each component's log part at its centre, and its degrees of freedom."""
        dim, dtype = self.means.shape[1], self.means.dtype
        df = [DF] * (len(self.means) - 1) + [DEFENSIVE_DF]
        constants = jnp.asarray([log_height(v, dim) for v in df], dtype)
        log_dets = jnp.sum(jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)), axis=1)
        return safe_log(self.weights) + constants - log_dets, jnp.asarray(df, dtype)

    def with_capacity(self, count: int) -> "StudentMixture":
        """The same distribution, with unused components to make that many beside the guards."""
        own = np.arange(len(self.means))
        places = np.concatenate(
            [own[:-GUARDS], np.zeros(count + GUARDS - len(own), int), own[-GUARDS:]]
        )
        roomy: StudentMixture = take(self, places)
        spare = (places == 0) & (np.arange(len(places)) > 0)
        vars(roomy)["weights"] = jnp.where(spare, 0, roomy.weights)
        return roomy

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
        if len(self.means) > _FEW:
            return self.means[index] + jnp.sum(self.roots[index] * z[None], axis=1) * stretch
        points = self.means + matmul(self.roots, z) * stretch
        return jax.lax.select_n(index, *points)


def log_height(df: float, dim: int) -> float:
    """The log density of a standard Student vector at 0."""
    return math.lgamma((df + dim) / 2) - math.lgamma(df / 2) - dim / 2 * math.log(df * math.pi)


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
    """A distribution of vectors, carried by a whitening to the user's own parameters and bounds."""

    base: Distribution
    _whitening: Whitening

    def __init__(self, base: Distribution, whitening: Whitening) -> None:
        self._store(base=base, _whitening=whitening)

    @property
    def _pathwise(self) -> bool:
        return self.base._pathwise

    @property
    def _spec(self) -> PyTree:
        layout = self._whitening.coordinates
        return layout.structure.unflatten(
            jax.ShapeDtypeStruct(s, self.base._float) for s in layout.shapes
        )

    @property
    def _dim(self) -> int:
        return self.base._dim

    @property
    def _is_bounded(self) -> bool:
        return False  # Its bounds are the target's own, as the user declared them for the fit.

    def _constraint(self) -> Any:
        return self._whitening.coordinates.support()

    def _element_fault(self) -> Fault:
        return self.base._element_fault()

    def _log_prob(self, x: PyTree) -> Array:
        z = self._whitening.vector(x)
        value = self.base._log_density(z) - self._whitening.point(z)[1]
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def _from_level(self, level: TailProbability) -> PyTree:
        return self._whitening.point(self.base._from_levels(level))[0]

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return vmap_over(self._whitening.point, len(shape))(self.base._draw(stream, shape))[0]
