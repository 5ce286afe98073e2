"""Local optimisation from many starting points, to find the modes that a mixture lacks."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.adapt.em import normalized
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.target import Target, as_rows, takes_target
from jaxmc.adapt.whitening import AffineMap, find_mode
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select
from jaxmc.numerics.cholesky import matmul, triangular_root
from jaxmc.numerics.optimize import Maximum, maximize
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import stage

# A mode with less than this fraction of the mass gets no component.
_LEAST_MASS = 1e-4
# `add_modes` gives up after this many maxima that were no modes, or too small.
_MISSES = 4
# A finite difference takes this fraction of the way to a known mode.
_STEP = 0.01
# A path whose log density dips by this much leads to another mode.
_DIP, _FAR_BELOW = 0.5, 50.0


@takes_target
@stage("max_steps")
def local_maxima(
    target: Target, starts: Any, units: AffineMap | None = None, *, max_steps: int = 60
) -> Maximum:
    """Maximises a target by L-BFGS from each starting point. Not differentiable.

    Args:
        target: It may be NaN or -inf in places. Without a gradient, differences are used.
        starts: Vectors, one a row.
        units: A map in whose z the target has scales of about 1; by default the identity.
        max_steps: The most steps from each start.

    Returns:
        For each start the best `point`, the target's `value` there, whether it `converged`,
        and its `evaluations`.

    Examples:
        >>> import jaxmc as mc
        >>> target = mc.adapt.Target.of(lambda x: -((x**2 - 4) ** 2), 0.0)
        >>> print(mc.adapt.local_maxima(target, [[-3.0], [1.0]]).point.round(2).ravel())
        [-2.  2.]
    """
    starts, function = as_rows(starts, target.dim, "starts"), target.log_density
    frame = AffineMap.translation(jnp.zeros_like(starts[0])) if units is None else units

    def maximum(start: Array) -> Maximum:
        best = maximize(
            lambda z: target(frame.forward(z)[0]),
            frame.inverse(start)[0],
            tol=1e-7,
            cap=max_steps,
            exact=function.has_gradient,
            sparing=function.is_black_box,
        )
        each = 1 if function.has_gradient else 1 + 2 * target.dim
        return best._replace(
            point=frame.forward(best.point)[0], evaluations=each * best.evaluations
        )

    return jax.vmap(maximum)(starts)


class AddedModes(NamedTuple):
    """What `add_modes` returns.

    Attributes:
        mixture: With the new components.
        log_normalizer: The log of the mass that it is thought to cover.
        num_added: How many were added.
        maxima: From each start, as `local_maxima` gives them.
    """

    mixture: StudentMixture
    log_normalizer: Array
    num_added: Array
    maxima: Maximum


@takes_target
@stage()
def add_modes(
    target: Target,
    mixture: StudentMixture,
    log_normalizer: Any,
    starts: Any,
    *,
    ratio: Any = 5.0,
    log_volume: Any = math.inf,
) -> AddedModes:
    """Gives a component to each mode that the starts lead to and the mixture lacks.

    The component is the Laplace approximation there, with a weight that follows its mass. It
    takes a free place, or else that of the lightest component.

    Args:
        target: The log density.
        mixture: Its heaviest component sets the optimiser's units.
        log_normalizer: The log of the target's mass in so far as the mixture covers it.
        starts: Vectors, one a row.
        ratio: A mode is lacking if its importance weight would be this many times the mean.
        log_volume: No mode is wider than this, so that very low ones need no Hessian.
    """
    heaviest = jnp.argmax(mixture.weights)
    mean, scale = mixture.means[heaviest], mixture.scales[heaviest]
    inverse = solve_triangular(scale, jnp.eye(len(mean), dtype=mean.dtype), lower=True)
    maxima = local_maxima(target, starts, AffineMap(mean, scale, inverse, jnp.zeros_like(mean[0])))

    def lacking(known: AddedModes) -> Array:
        values = maxima.value - known.log_normalizer
        excess = values - known.mixture.log_densities(maxima.point)
        matters: Array = values + log_volume > math.log(_LEAST_MASS)
        return matters & (excess > jnp.log(ratio))

    def add(state: tuple[AddedModes, Array, Array], _: Array) -> tuple[AddedModes, Array, Array]:
        known, untried, misses = state
        best = jnp.argmax(jnp.where(untried, maxima.value, -jnp.inf))
        whitening, _, fault = find_mode(target, maxima.point[best])
        log_mass = (
            target(whitening.shift) + whitening.log_det + len(mean) / 2 * math.log(2 * math.pi)
        )
        total = jnp.logaddexp(known.log_normalizer, log_mass)
        weight = jnp.exp(log_mass - total)
        weights = known.mixture.weights * jnp.maximum(1 - weight, _LEAST_MASS)
        grown = known.mixture._replace(weights=weights)._put(
            jnp.argmin(weights), weight, whitening.shift, triangular_root(whitening.matrix)
        )
        hit = fault.ok & (weight > _LEAST_MASS)
        known = select(
            hit, AddedModes(normalized(grown), total, known.num_added + 1, maxima), known
        )
        apart = jnp.sum(jax.vmap(whitening.inverse)(maxima.point)[0] ** 2, axis=1) > 1
        return known, untried.at[best].set(False) & apart & lacking(known), misses + ~hit

    known = AddedModes(mixture, jnp.asarray(log_normalizer, mean.dtype), jnp.int32(0), maxima)
    first = known, lacking(known), jnp.int32(0)
    return iterate(add, first, lambda state: jnp.any(state[1]) & (state[2] < _MISSES))[0][0]


@takes_target
@stage("count")
def starting_points(
    target: Target,
    y: Array,
    log_target: Array,
    mixture: StudentMixture,
    highest: Array,
    count: int = 16,
) -> Array:
    """Of widely spread points, `count` of the highest and as many that lead away from known modes.

    In the basin of a known mode the target rises towards that mode. Where it falls instead, there
    is another. The basin of a far, narrow mode lies so low that no choice by height would lead
    there. This evaluates the target once more for each point.

    Args:
        target: The log density.
        y: Vectors, one a row, such as draws of the prior.
        log_target: The target at them.
        mixture: Its means are the known modes.
        highest: The target's greatest value so far. A fall counts in proportion to the depth below
            it.
        count: How many of each kind.
    """
    constrain, unconstrain = target.coordinates.constrain, target.coordinates.unconstrain

    def step(y: Array, goal: Array) -> tuple[Array, Array]:
        # On the natural scale, where a ridge is more often straight. Every support is convex.
        (x, log_jacobian), end = constrain(y), constrain(goal)[0]
        moved = unconstrain(jax.tree.map(lambda a, b: a + _STEP * (b - a), x, end))
        return moved, constrain(moved)[1] - log_jacobian

    moved, log_stretch = jax.vmap(step)(y, mixture.means[mixture._nearest(y)[0]])
    falls = log_target + log_stretch - target.log_densities(moved)
    scores = falls / (1 + jnp.abs(highest - log_target))
    return jnp.vstack([best_of_groups(y, x, count) for x in (log_target, scores)])


@stage("num_points", "num_starts")
def other_modes(
    stream: Stream,
    target: Target,
    whitening: AffineMap,
    origin: Array,
    reach: Array,
    num_points: int = 2048,
    num_starts: int = 16,
) -> tuple[Array, Array, Array]:
    """A quick look beyond the basin of one mode, whose `whitening` is known.

    Half of the points lie 4 to 32 standard deviations from the mode, and half about the `origin`
    as far as its `search_range`. A local maximum from those is another mode if it is higher, or
    if the straight path to it dips.

    Returns:
        The local maxima, whether any is another mode, and the number of evaluations.
    """
    half, mode = num_points // 2, whitening.shift
    noise = TailProbability.random(stream, (2, half, len(mode)), mode.dtype).normal
    widths = jnp.linspace(-1, 0, half, dtype=mode.dtype)[:, None]
    wide = origin[None] + search_range(origin, mode, reach)[None] * 2**widths * noise[0]
    y = jnp.vstack(
        [wide, mode[None] + matmul(reach * 32 * 8**widths * noise[1], whitening.matrix.T)]
    )
    # Half of the starts are the highest points, and half those that this mode explains least.
    steps, distances = num_points // num_starts, jnp.sum(jax.vmap(whitening.inverse)(y)[0] ** 2, 1)
    surprises = jnp.where(jnp.arange(num_points) // steps % 2, 0, distances / 2)
    starts = best_of_groups(y, target.log_densities(y) + surprises, num_starts)
    maxima = local_maxima(target, starts, whitening)

    fractions = jnp.linspace(0, 1, steps, dtype=y.dtype)[None, :, None]
    paths = mode[None, None] + fractions * (maxima.point - mode[None])[:, None]
    along = target.log_densities(paths.reshape(y.shape)).reshape(-1, steps)
    top, lowest = along[:, 0], jnp.min(jnp.where(jnp.isnan(along), -jnp.inf, along), axis=1)
    dips = lowest < maxima.value - _DIP - 0.01 * jnp.abs(top - maxima.value)
    # A straight path may leave a curved ridge, along which the optimiser is still on its way here.
    dips &= maxima.converged | (maxima.value > top - _FAR_BELOW)
    is_other = jnp.isfinite(maxima.value) & (dips | (maxima.value > top + _DIP))
    evaluations = 2 * num_points + jnp.sum(maxima.evaluations)
    return maxima.point, jnp.any(is_other), evaluations.astype(y.dtype)


def search_range(origin: Array, mode: Array, reach: Array) -> Array:
    """How far from the user's start to look, along each unconstrained coordinate."""
    return reach * jnp.maximum(jnp.maximum(jnp.abs(mode - origin), jnp.abs(mode)), 2)


def best_of_groups(y: Array, scores: Array, count: int) -> Array:
    """The rows of highest score in that many equal runs of rows."""
    size = len(y) // count
    groups = jnp.where(scores < jnp.inf, scores, -jnp.inf)[: count * size].reshape(count, size)
    return y[jnp.arange(count) * size + jnp.argmax(groups, axis=1)]
