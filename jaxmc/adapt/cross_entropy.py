"""Moves a normal mixture onto a rare event, level by level (Rubinstein 1997).

Everything happens in standard normal coordinates, where the input's distribution is known exactly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.weighting import tempered
from jaxmc.backend.top_k import top_k_indices
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import effective_size, log_sum, safe_log
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability

MOST_LEVELS = 60
_COMPONENTS, _EM_STEPS, _PATIENCE = 12, 6, 6
# Each level keeps the lowest margins: one draw in this many.
_ELITE = 8
# The weights' variance is infinite below a variance of 1/2; this leaves room.
_LEAST_VARIANCE = 0.8
# The input's own distribution keeps this weight, which bounds every ratio by its inverse.
_DEFENSIVE = 0.02


class NormalMixture(NamedTuple):
    """Normal components with independent coordinates, one a row.

    Their log densities and their EM step are matrix products over all components at once. In a
    hundred dimensions that is four times as fast as `StudentMixture`, which takes one at a time.
    """

    weights: Array
    means: Array
    variances: Array

    def draw(self, stream: Stream, n: int) -> Array:
        """`n` independent draws."""
        dtype = self.means.dtype
        index = jnp.sum(
            stream.uniform((n, 1), dtype, 1) > jnp.cumsum(self.weights)[None, :-1], axis=1
        )
        z = TailProbability.random(stream, (n, self.means.shape[1]), dtype).normal
        return self.means[index] + jnp.sqrt(self.variances)[index] * z

    def log_parts(self, z: Array) -> Array:
        """Each component's weight times its density, over the standard normal density, in logs."""
        precision = 1 / self.variances
        constant = (
            safe_log(self.weights)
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
        weights = jnp.append((1 - _DEFENSIVE) * self.weights, _DEFENSIVE)
        pad = ((0, 1), (0, 0))
        return NormalMixture(
            weights, jnp.pad(self.means, pad), jnp.pad(self.variances, pad, constant_values=1)
        )


class CrossEntropyState(NamedTuple):
    """The mixture so far, and the level that it was fitted to.

    Attributes:
        levels: How many it has passed.
        arrivals: How many of those were the event itself.
        stalls: The levels since the threshold last fell.
        broken: Whether a margin was NaN, at the point `suspect`.
    """

    mixture: NormalMixture
    threshold: Array
    levels: Array
    arrivals: Array
    stalls: Array
    broken: Array
    suspect: Array

    @property
    def done(self) -> Array:
        """Whether the event has held the best draws twice over, or never will."""
        return (self.arrivals >= 2) | (self.stalls >= _PATIENCE) | self.broken


class CrossEntropy(NamedTuple):
    """The algorithm, for the event that the `margins` of rows of standard normals are negative."""

    margins: Callable[[Array], Array]

    def init(self, dim: int, dtype: jnp.dtype) -> CrossEntropyState:
        """Somewhat wide, so that the first level sees regions that are far out but matter later."""
        zero, means = jnp.int32(0), jnp.zeros((_COMPONENTS, dim), dtype)
        mixture = NormalMixture(means[:, 0] + 1 / _COMPONENTS, means, means + 1 + min(1, 2 / dim))
        return CrossEntropyState(
            mixture, means[0, 0] + jnp.inf, zero, zero, zero, zero > 0, means[0]
        )

    def step(self, key: Array, state: CrossEntropyState) -> CrossEntropyState:
        """Draws, and refits to the draws of lowest margin."""
        stream, size = Stream.from_key(key), level_size(len(state.suspect))
        z = state.mixture.draw(stream, size)
        margin = self.margins(z).astype(z.dtype)
        best = top_k_indices(-jnp.nan_to_num(margin, nan=jnp.inf), size // _ELITE)
        arrived = margin[best[-1]] < 0
        # At the event, any of its draws will do; the deepest would overshoot it.
        kept = z[jnp.where(arrived, jnp.nonzero(margin < 0, size=len(best))[0], best)]
        weights = tempered(state.mixture.log_ratios(kept), len(kept) / 10)
        threshold = jnp.maximum(margin[best[-1]], 0)
        return CrossEntropyState(
            _fit(stream.fork(Fork.EM_SEEDS), kept, weights),
            jnp.minimum(threshold, state.threshold),
            state.levels + 1,
            state.arrivals + arrived,
            jnp.where(threshold < state.threshold, 0, state.stalls + 1),
            jnp.any(jnp.isnan(margin)),
            z[jnp.argmax(jnp.isnan(margin))],
        )


def level_size(dim: int) -> int:
    """The draws at each level."""
    return min(max(512 * dim, 2**14), 2**17)


def _fit(stream: Stream, z: Array, weights: Array) -> NormalMixture:
    """Weighted EM, from seeds that are spread as by k-means++ so that every region gets some."""
    dim, u = z.shape[1], stream.uniform((_COMPONENTS,), z.dtype)

    def seed(nearest: Array, u: Array) -> tuple[Array, Array]:
        ends = jnp.cumsum(nearest)
        point = z[jnp.minimum(jnp.sum(ends < u * ends[-1]), len(z) - 1)]
        return jnp.minimum(nearest, jnp.sum((z - point[None]) ** 2, axis=1)), point

    seeds = jax.lax.scan(seed, jnp.full(len(z), 1e6, z.dtype), u)[1]
    pooled = matmul(weights, z)[None]

    def improve(_: Array, mixture: NormalMixture) -> NormalMixture:
        claims = jax.nn.softmax(mixture.log_parts(z), axis=0)
        own = jnp.where(weights[None] > 0, claims * weights[None], 0)
        masses = jnp.sum(own, axis=1)
        own /= jnp.maximum(masses, 1e-30)[:, None]
        means, count = matmul(own, z), effective_size(own, axis=1)[:, None]
        variances = matmul(own, z**2) - means**2
        # In many dimensions noise in the fit multiplies up in the weights, so both shrink.
        offsets = means - pooled
        noise = 2 * dim / count / jnp.maximum(jnp.sum(offsets**2, axis=1, keepdims=True), 1e-30)
        typical = jnp.mean(variances, axis=1, keepdims=True)
        variances = typical + count / (count + 10 * dim) * (variances - typical)
        means = pooled + jnp.maximum(1 - noise, 0) * offsets
        return NormalMixture(masses, means, jnp.maximum(variances, _LEAST_VARIANCE))

    start = NormalMixture(jnp.full_like(u, 1 / _COMPONENTS), seeds, jnp.ones_like(seeds))
    fitted: NormalMixture = jax.lax.fori_loop(0, _EM_STEPS, improve, start)
    # A region that is small now may be large at the next level.
    return fitted._replace(
        weights=0.7 * fitted.weights / jnp.sum(fitted.weights) + 0.3 / _COMPONENTS
    )
