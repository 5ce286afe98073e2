"""Fits a mixture to weighted points by EM, and adds components where it fits badly."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.mixture import Component, StudentMixture
from jaxmc.adapt.target import as_rows
from jaxmc.core.arguments import as_floats
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select, tree_map
from jaxmc.numerics.cholesky import matmul, squared_lengths
from jaxmc.numerics.logspace import effective_size
from jaxmc.tracing.driver import stage

# In this few dimensions modes come by the dozen, and a few points show one. So components are
# split several times over, and dropped when idle.
FEW_DIMENSIONS = 4
# The halves of a split component lie this many of its scales from its mean.
_APART = 0.7
# A component is a needle if one axis has this fraction of its variance.
_NEEDLE = 0.99
# One that spans empty space leaves its points this much more log weight than others have.
_EMPTY = 1.5
_TINY = 1e-30


class ComponentFit(NamedTuple):
    """How well each component of a mixture suits its points.

    Attributes:
        ess: The effective number of those points.
        purity: The mean of its responsibility for them, which is low if others cover them too.
        misfit: The variance of the log ratio of target to mixture at them.
        skew: Their third moment, in the component's own units and in standard errors.
        excess: The mean of that log ratio at its points, less that at all points.
    """

    ess: Array
    purity: Array
    misfit: Array
    skew: Array
    excess: Array


def em_step(
    mixture: StudentMixture,
    y: Any,
    weights: Any,
    log_target: Any = None,
    *,
    robustness: float = 40.0,
    prior_count: float = 4.0,
) -> tuple[StudentMixture, ComponentFit]:
    """One step of EM towards weighted points, shrunk where few of them speak.

        r[k, i] = weights[i] * (the responsibility of component k for y[i])
        u[k, i] = r[k, i] / (robustness + the squared Mahalanobis distance of y[i] from k)

    The new weight of k is the sum of its r. Its mean and scale matrix move towards the mean and
    the covariance of `y` under its u, by the fraction ess / (ess + prior_count) of the way.

    Args:
        mixture: Where to start. A component that no point needs becomes a free place.
        y: Points, one a row.
        weights: Theirs, up to a constant. A point of weight 0 may hold anything.
        log_target: The log density that the points stand for, for `misfit` and `excess`.
        robustness: Points count less beyond this squared distance. The mixture's `df` gives
            maximum likelihood, whose scales are too small for a proposal.
        prior_count: The old component counts as so many points.

    Returns:
        The new mixture, and how each component suited its points.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> y = 5 + jax.random.normal(jax.random.key(0), (4000, 1))
        >>> start = mc.adapt.StudentMixture.single([4.0], [[2.0]])
        >>> mixture, fit = mc.adapt.em_step(start, y, jnp.ones(4000))
        >>> print(f"{mixture.means[0, 0]:.1f} {mixture.scales[0, 0, 0]:.1f}")
        5.0 1.0

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008). Adaptive importance sampling in
        general mixture classes.
    """
    y, weights = weighted_rows(y, weights, mixture._spec.size)
    log_mixture, columns = mixture.log_densities(y), y.T
    log_ratios = 0 * weights if log_target is None else jnp.asarray(log_target) - log_mixture
    log_ratios = jnp.where(weights > 0, log_ratios, 0)
    overall = matmul(weights, log_ratios)

    def update(place: Array, one: Component, state: Any) -> Any:
        z = one.whiten(columns)
        claims = jnp.exp(one.log_density(squared_lengths(z)) - log_mixture)
        claims = jnp.nan_to_num(claims)  # A distance may overflow.
        mass = jnp.sum(weights * claims)
        own = weights * claims / jnp.maximum(mass, _TINY)
        mean, scale, skew = m_step(one, z, own, robustness, prior_count)
        level = jnp.sum(own * log_ratios)
        misfit, excess = jnp.sum(own * (log_ratios - level) ** 2), level - overall
        fit = ComponentFit(effective_size(own), jnp.sum(own * claims), misfit, skew, excess)
        return (
            state[0]._put(place, jnp.where(mass * len(y) > 1e-3, mass, 0), mean, scale),
            tree_map(lambda rows, row: rows.at[place].set(row), state[1], fit),
        )

    zeros = jnp.zeros_like(mixture.weights)
    blank = ComponentFit(zeros, zeros, zeros, jnp.zeros_like(mixture.means), zeros)
    new, fit = mixture._fold(update, (mixture, blank))
    return normalized(new), fit


def m_step(
    old: Component, z: Array, weights: Array, robustness: float, prior_count: float
) -> tuple[Array, Array, Array]:
    """A component's new mean and scale, and the skew of its points, which are the columns of `z`.

    It works in the old component's own units, which keeps the digits of a thin ridge.
    """
    dim, count, distances = len(z), effective_size(weights), squared_lengths(z)
    pull = weights / (robustness + distances)
    pull /= jnp.maximum(jnp.sum(pull), _TINY)
    shift, trust = matmul(z, pull), count / (count + prior_count)
    z -= shift[:, None]
    identity, scatter = jnp.eye(dim, dtype=z.dtype), _denoised(matmul(z * pull[None], z.T), count)
    scale = matmul(old.scale, jnp.linalg.cholesky(identity + trust * (scatter - identity)))
    new = old.mean + matmul(old.scale, trust * shift), scale
    mean, scale = select(jnp.all(jnp.isfinite(scale)), new, (old.mean, old.scale))
    return mean, scale, matmul(z, pull * distances) * jnp.sqrt(count / (2 * dim * (dim + 2)))


def _denoised(scatter: Array, count: Array) -> Array:
    """Shrinks a scatter matrix towards a sphere, by what chance explains (Ledoit and Wolf 2004).

    From `count` standard normal points, its squared errors would sum to dim (dim + 1) / count.
    """
    dim = len(scatter)
    size = jnp.trace(scatter) / dim
    sphere = size * jnp.eye(dim, dtype=scatter.dtype)
    noise = size**2 * dim * (dim + 1) / jnp.maximum(count, 1)
    kept = 1 - noise / jnp.maximum(jnp.sum((scatter - sphere) ** 2), _TINY)
    return sphere + jnp.minimum(jnp.maximum(kept, 0.1), count / (count + dim)) * (scatter - sphere)


@stage("max_steps")
def fit_mixture(
    mixture: StudentMixture, y: Any, weights: Any, log_target: Any, *, max_steps: int = 9
) -> StudentMixture:
    """Three or more steps of EM, amid which the components that fit badly are split.

    A component fits badly if the log ratio of target to mixture varies more at its points than
    it would for a normal target. It is split while there is a free place, and two steps follow
    each split. In up to four dimensions a component that has few points of its own is dropped.

    Args:
        mixture: Where to start.
        y: Points, one a row.
        weights: Theirs, so that they stand for the target.
        log_target: Its log density at them, up to a constant.
        max_steps: The most steps of EM.

    References:
        Ueda, Nakano, Ghahramani and Hinton (2000). SMEM algorithm for mixture models.
        Figueiredo and Jain (2002). Unsupervised learning of finite mixture models.
    """
    y, weights = weighted_rows(y, weights, mixture._spec.size)
    dim, log_target = y.shape[1], jnp.asarray(log_target, y.dtype)
    # The tails of a t leave about this variance in the log ratios of a normal target.
    expected, parameters = 0.05 + 0.1 * math.sqrt(dim), 10 + dim * (dim + 3) // 2
    units = jnp.sqrt(matmul(weights, (y - matmul(weights, y)[None]) ** 2))

    def step(state: tuple[StudentMixture, Array], number: Array) -> tuple[StudentMixture, Array]:
        old, steps_left = state
        new, fit = em_step(old, y, weights, log_target)
        misfit, wanted = fit.misfit - expected, number == 0
        due = (number % 2 == 0) & (number + 2 < max_steps)
        if dim <= FEW_DIMENSIONS:
            wanted = (wanted | (misfit > math.sqrt(dim))) & (fit.ess * misfit > 3 * parameters)
            # One that EM leaves mostly empty has few draws, and so could never pass that test.
            wanted |= (number > 0) & (fit.excess > _EMPTY)
            new = _without_idle(new, fit, parameters)
        needs = jnp.where(due & wanted & (fit.ess > 2 * parameters), misfit * new.weights**0.75, 0)
        grown = _split(new, needs, fit.skew, units)
        has_grown = jnp.any((grown.weights > 0) & (new.weights == 0))
        return normalized(grown), jnp.where(has_grown, 2, steps_left - 1)

    first = mixture, jnp.int32(3)
    return iterate(step, first, lambda state: state[1] > 0, cap=max_steps)[0][0]


def _without_idle(mixture: StudentMixture, fit: ComponentFit, parameters: int) -> StudentMixture:
    """A component that has few points, and shares those, loses weight and then its place."""
    worth = 1 - parameters * (1 - fit.purity) / jnp.maximum(fit.ess * fit.purity, 1e-3)
    factors = jnp.where((worth < 0) & (fit.purity < 0.2), 0, jnp.maximum(worth, 0.3))
    return mixture._replace(weights=mixture.weights * factors)


def _split(mixture: StudentMixture, needs: Array, skews: Array, units: Array) -> StudentMixture:
    """Halves the neediest while places are free: along a clear skew, or else the longest axis.

    The halves keep the mean and the covariance of the whole.
    """

    def halve(state: tuple[StudentMixture, Array]) -> tuple[StudentMixture, Array]:
        mixture, needs = state
        place = jnp.argmax(needs)
        mean, scale, skew = mixture.means[place], mixture.scales[place], skews[place]
        scaled = scale / units[:, None]
        gram = matmul(scaled.T, scaled) / jnp.sum(scaled**2)
        longest = jax.lax.fori_loop(0, 4, lambda _, x: matmul(gram, x), skew)  # Power iteration.
        longest = _unit(longest)
        # A needle may join two far modes, which a cut across its thin side would never part.
        is_needle = matmul(longest, matmul(gram, longest)) > _NEEDLE
        axis = _APART * _unit(
            jnp.where(jnp.sum(skew**2) > 3, _unit(skew) + is_needle * longest, longest)
        )
        identity = jnp.eye(len(axis), dtype=axis.dtype)
        half = matmul(scale, jnp.linalg.cholesky(identity - jnp.outer(axis, axis)))
        means = mean[None] + jnp.outer(jnp.array([1, -1], axis.dtype), matmul(scale, axis))
        places = jnp.stack([jnp.argmin(mixture.weights), place])
        halved = mixture._put(places, mixture.weights[place] / 2, means, half[None])
        return halved, needs.at[place].set(0)

    def going(state: tuple[StudentMixture, Array]) -> Array:
        return jnp.any(state[1] > 0) & jnp.any(state[0].weights == 0)

    return jax.lax.while_loop(going, halve, (mixture, needs))[0]


def _unit(vector: Array) -> Array:
    return vector / jnp.maximum(jnp.linalg.norm(vector), _TINY)


def normalized(mixture: StudentMixture) -> StudentMixture:
    """With weights that sum to one."""
    return mixture._replace(weights=mixture.weights / jnp.sum(mixture.weights))


def weighted_rows(y: Any, weights: Any, dim: int | None = None) -> tuple[Array, Array]:
    """Rows and weights that sum to one. A row without weight, which may be NaN, is replaced."""
    y, (weights,) = as_rows(y, dim), as_floats(weights=weights)
    if weights.shape != y.shape[:1]:
        raise ValueError(f"weights must have shape ({len(y)},), one a row, not {weights.shape}.")
    weights = (weights / jnp.maximum(jnp.sum(weights), _TINY)).astype(y.dtype)
    return jnp.where(weights[:, None] > 0, y, y[jnp.argmax(weights)][None]), weights
