"""Moves a normal mixture onto a rare event, level by level (Rubinstein 1997).

Everything happens in standard normal coordinates, where the input's distribution is known exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.top_k import top_k_indices
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import log_sum, safe_log
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.fitting import responsibilities, tempered

_COMPONENTS, _EM_STEPS, _LEVELS, _PATIENCE = 12, 6, 60, 6
# Each level keeps the lowest margins: one draw in this many.
_ELITE = 8
# The weights' variance is infinite below a variance of 1/2; this leaves room.
_LEAST_VARIANCE = 0.8
# The input's own distribution keeps this share, which bounds every weight by its inverse.
_DEFENSIVE = 0.02


class NormalMixture(NamedTuple):
    """Normal components with independent coordinates, one a row."""

    shares: Array
    means: Array
    variances: Array

    def draw(self, stream: Stream, n: int) -> Array:
        """`n` independent draws."""
        dtype = self.means.dtype
        index = jnp.sum(
            stream.uniform((n, 1), dtype, 1) > jnp.cumsum(self.shares)[None, :-1], axis=1
        )
        z = TailProbability.random(stream, (n, self.means.shape[1]), dtype).normal
        return self.means[index] + jnp.sqrt(self.variances)[index] * z

    def log_parts(self, z: Array) -> Array:
        """Each component's share times its density, over the standard normal density, in logs."""
        precision = 1 / self.variances
        constant = (
            safe_log(self.shares)
            - jnp.sum(self.means**2 * precision + jnp.log(self.variances), axis=1) / 2
        )
        return (
            constant[:, None]
            + matmul(self.means * precision, z.T)
            + matmul((1 - precision) / 2, (z**2).T)
        )

    def log_ratios(self, z: Array) -> Array:
        """The log importance ratios of the standard normal to this mixture."""
        return -log_sum(self.log_parts(z))

    def defended(self) -> "NormalMixture":
        """With the standard normal as one more component."""
        shares = jnp.append((1 - _DEFENSIVE) * self.shares, _DEFENSIVE)
        pad = ((0, 1), (0, 0))
        return NormalMixture(
            shares, jnp.pad(self.means, pad), jnp.pad(self.variances, pad, constant_values=1)
        )


class Descent(NamedTuple):
    """The mixture so far, the level that it was fitted to, and a point with a NaN margin."""

    mixture: NormalMixture
    threshold: Array
    levels: Array
    arrivals: Array
    stalls: Array
    broken: Array
    suspect: Array


def level_size(dim: int) -> int:
    """The draws at each level."""
    return min(max(512 * dim, 2**14), 2**17)


def descend(
    stream: Stream, margins: Callable[[Array], Array], dim: int, dtype: jnp.dtype
) -> Descent:
    """Lowers the level until the event itself holds the best draws, twice over."""
    size = level_size(dim)

    def lower(state: Descent) -> Descent:
        own = stream.fork(state.levels)
        z = state.mixture.draw(own, size)
        margin = margins(z).astype(dtype)
        best = top_k_indices(-jnp.nan_to_num(margin, nan=jnp.inf), size // _ELITE)
        arrived = margin[best[-1]] < 0
        # At the event, any of its draws will do; the deepest would overshoot it.
        kept = jnp.where(arrived, jnp.nonzero(margin < 0, size=len(best))[0], best)
        log_ratios = state.mixture.log_ratios(z[kept])
        weights = tempered(log_ratios, len(kept) / 10)
        threshold = jnp.maximum(margin[best[-1]], 0)
        return Descent(
            _fit(own.fork(Fork.EM_SEEDS), z[kept], weights),
            jnp.minimum(threshold, state.threshold),
            state.levels + 1,
            state.arrivals + arrived,
            jnp.where(threshold < state.threshold, 0, state.stalls + 1),
            jnp.any(jnp.isnan(margin)),
            z[jnp.argmax(jnp.isnan(margin))],
        )

    def unfinished(state: Descent) -> Array:
        return (
            (state.arrivals < 2)
            & (state.stalls < _PATIENCE)
            & (state.levels < _LEVELS)
            & ~state.broken
        )

    zero, origin = jnp.int32(0), jnp.zeros((_COMPONENTS, dim), dtype)
    # Somewhat wide, so that the first level sees regions that are far out but matter later.
    first = NormalMixture(
        jnp.full(_COMPONENTS, 1 / _COMPONENTS, dtype), origin, origin + 1 + min(1, 2 / dim)
    )
    start = Descent(
        first, jnp.full((), jnp.inf, dtype), zero, zero, zero, jnp.array(False), origin[0]
    )
    return jax.lax.while_loop(unfinished, lower, start)


def _fit(stream: Stream, z: Array, weights: Array) -> NormalMixture:
    """Weighted EM, from seeds that are spread out so that every region gets some."""
    dim, u = z.shape[1], stream.uniform((_COMPONENTS,), z.dtype)

    def seed(nearest: Array, u: Array) -> tuple[Array, Array]:
        ends = jnp.cumsum(nearest)
        point = z[jnp.minimum(jnp.sum(ends < u * ends[-1]), len(z) - 1)]
        return jnp.minimum(nearest, jnp.sum((z - point[None]) ** 2, axis=1)), point

    means = jax.lax.scan(seed, jnp.full(len(z), 1e6, z.dtype), u)[1]
    pooled = matmul(weights, z)

    def improve(_: Array, mixture: NormalMixture) -> NormalMixture:
        mass, owned, count = responsibilities(mixture.log_parts(z), weights)
        count = count[:, None]
        means = matmul(owned, z)
        variances = matmul(owned, z**2) - means**2
        # In many dimensions noise in the fit multiplies up in the weights, so both shrink.
        offsets = means - pooled[None]
        noise = 2 * dim / count / jnp.maximum(jnp.sum(offsets**2, axis=1, keepdims=True), 1e-30)
        typical = jnp.mean(variances, axis=1, keepdims=True)
        variances = typical + count / (count + 10 * dim) * (variances - typical)
        means = pooled[None] + jnp.maximum(1 - noise, 0) * offsets
        return NormalMixture(mass, means, jnp.maximum(variances, _LEAST_VARIANCE))

    start = NormalMixture(jnp.full_like(u, 1 / _COMPONENTS), means, jnp.ones_like(means))
    fitted: NormalMixture = jax.lax.fori_loop(0, _EM_STEPS, improve, start)
    # A region that is small now may be large at the next level.
    return fitted._replace(shares=0.7 * fitted.shares / jnp.sum(fitted.shares) + 0.3 / _COMPONENTS)
