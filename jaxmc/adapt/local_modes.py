"""Local optimisation from given starting points, and components for the modes that it finds."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.adapt.effort import UNLIMITED, Effort
from jaxmc.adapt.em import normalized
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.target import Target, as_rows, takes_target
from jaxmc.adapt.whitening import AffineMap, find_mode
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select
from jaxmc.numerics.cholesky import matmul, triangular_root
from jaxmc.numerics.logspace import log_sum
from jaxmc.numerics.optimize import Maximum, evaluations_a_turn, maximize
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import stage

# A mode with less than this fraction of the mass gets no component.
_LEAST_MASS = 1e-4
# `add_modes` gives up after this many maxima that were no modes or too small, or after this many
# turns of the optimiser on them: down a funnel there is always another.
_MISSES, _MOST_TURNS = 4, 500
# A path whose log density dips by this much leads to another mode.
_DIP, _FAR_BELOW = 0.5, 50.0
_MOST_STEPS = 60
# The evaluations that weigh a mode: its peak, and points about it.
_PROBES = 9


@takes_target
@stage()
def local_maxima(
    target: Target, starts: Any, units: AffineMap | None = None, *, max_steps: Any = _MOST_STEPS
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
        spent = jnp.where(jnp.any(jnp.isnan(start)), 0, best.evaluations)
        return best._replace(point=frame.forward(best.point)[0], evaluations=spent)

    return jax.vmap(maximum)(starts)


def _turn(target: Target) -> int:
    return evaluations_a_turn(target.dim, target.log_density.has_gradient)


def _affordable_steps(target: Target, num_starts: int, max_evaluations: Any) -> Array:
    return jnp.clip(max_evaluations // (num_starts * _turn(target)), 0, _MOST_STEPS)


class AddedModes(NamedTuple):
    """What `add_modes` returns.

    Attributes:
        mixture: With the new components.
        log_normalizer: The log of the mass that it is thought to cover.
        num_added: How many were added.
        maxima: From each start, as `local_maxima` gives them.
        num_evaluations: Of the target.
    """

    mixture: StudentMixture
    log_normalizer: Array
    num_added: Array
    maxima: Maximum
    num_evaluations: Array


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
    max_evaluations: Any = UNLIMITED,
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
        max_evaluations: It evaluates the target no more often.
    """
    heaviest = jnp.argmax(mixture.weights)
    mean, scale = mixture.means[heaviest], mixture.scales[heaviest]
    inverse = solve_triangular(scale, jnp.eye(len(mean), dtype=mean.dtype), lower=True)
    units = AffineMap(mean, scale, inverse, jnp.zeros_like(mean[0]))
    steps = _affordable_steps(target, len(starts), max_evaluations // 2)
    maxima, patience = (
        local_maxima(target, starts, units, max_steps=steps),
        _MOST_TURNS * _turn(target),
    )

    def lacking(known: AddedModes, y: Array = maxima.point, values: Array = maxima.value) -> Array:
        values -= known.log_normalizer
        matters: Array = values + log_volume > math.log(_LEAST_MASS)
        return matters & (values - known.mixture.log_densities(y) > jnp.log(ratio))

    def add(state: tuple[AddedModes, Array, Array], _: Array) -> tuple[AddedModes, Array, Array]:
        known, untried, wasted = state
        best = jnp.argmax(jnp.where(untried, maxima.value, -jnp.inf))
        most = jnp.minimum(max_evaluations - known.num_evaluations, patience)
        whitening, _, fault, spent = find_mode(target, maxima.point[best], most - _PROBES)
        peak, log_mass = _peak_and_mass(target, whitening)
        total = jnp.logaddexp(known.log_normalizer, log_mass)
        weight = jnp.exp(log_mass - total)
        weights = known.mixture.weights * jnp.maximum(1 - weight, _LEAST_MASS)
        grown = known.mixture._replace(weights=weights)._put(
            jnp.argmin(weights), weight, whitening.shift, triangular_root(whitening.matrix)
        )
        # Where nothing else has any mass, even a rough fit to a flat top or a corner is a start.
        hit = (fault.ok | (known.log_normalizer == -jnp.inf)) & (weight > _LEAST_MASS)
        hit &= lacking(known, whitening.shift[None], peak)[0]  # A ridge may lead to a known mode.
        known = known._replace(num_evaluations=known.num_evaluations + spent + _PROBES)
        grew = known._replace(
            mixture=normalized(grown), log_normalizer=total, num_added=known.num_added + 1
        )
        known = select(hit, grew, known)
        apart = jnp.sum(jax.vmap(whitening.inverse)(maxima.point)[0] ** 2, axis=1) > 1
        wasted += ~hit * jnp.maximum(spent + _PROBES, patience // _MISSES)
        return known, untried.at[best].set(False) & apart & lacking(known), wasted

    def going(state: tuple[AddedModes, Array, Array]) -> Array:
        known, untried, wasted = state
        affordable: Array = known.num_evaluations + _PROBES + 1 <= max_evaluations
        return jnp.any(untried) & (wasted <= patience - patience // _MISSES) & affordable

    log_z, none = jnp.asarray(log_normalizer, mean.dtype), jnp.int32(0)
    known = AddedModes(mixture, log_z, none, maxima, jnp.sum(maxima.evaluations, dtype=jnp.int32))
    return iterate(add, (known, lacking(known), none), going, cap=len(mixture.weights))[0][0]


def _peak_and_mass(target: Target, whitening: AffineMap) -> tuple[Array, Array]:
    """The target at a mode, and the log of its mass by Laplace, less what points about it deny.

    Deep in a funnel, rounding can halt the optimiser at what looks like a mode along every axis.
    """
    half = np.random.default_rng(0).normal(0, 0.5, (_PROBES // 2, target.dim))
    z = jnp.asarray(np.vstack([np.zeros(target.dim), half, -half]), whitening.shift.dtype)
    logs = jax.vmap(lambda z: target(whitening.forward(z)[0]))(z) + jnp.sum(z**2, axis=1) / 2
    # Half of the points may lie behind a wall, and a real mode is seldom quite normal.
    height = jnp.fmin(logs[0], log_sum(jnp.where(jnp.isnan(logs), -jnp.inf, logs)[1:]))
    return logs[0], height + whitening.log_det + target.dim / 2 * math.log(2 * math.pi)


class OtherModes(NamedTuple):
    """What `other_modes` returns.

    Attributes:
        maxima: The vector that each start led to.
        highest: The target at the highest that is another mode, less that at the known one.
        num_evaluations: Of the target.
    """

    maxima: Array
    highest: Array
    num_evaluations: Array


@stage()
def other_modes(
    stream: Stream,
    target: Target,
    whitening: AffineMap,
    origin: Array,
    reach: Array,
    effort: Effort,
) -> OtherModes:
    """A quick look beyond the basin of one mode, whose `whitening` is known.

    Half of the points lie 4 to 32 standard deviations from the mode, and half about the `origin`
    as far as its `search_range`. A local maximum from those is another mode if it is higher, or
    if the straight path to it dips. It takes at most half of the evaluations that are allowed.
    """
    num_points, num_starts = min(effort.particles, 2048), min(effort.num_starts, 16)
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
    starts = y[best_of_groups(target.log_densities(y) + surprises, num_starts)]
    most = _affordable_steps(target, num_starts, effort.max_evaluations // 2 - 2 * num_points)
    maxima = local_maxima(target, starts, whitening, max_steps=most)

    fractions = jnp.linspace(0, 1, steps, dtype=y.dtype)[None, :, None]
    paths = mode[None, None] + fractions * (maxima.point - mode[None])[:, None]
    along = target.log_densities(paths.reshape(y.shape)).reshape(-1, steps)
    top, lowest = along[:, 0], jnp.min(jnp.where(jnp.isnan(along), -jnp.inf, along), axis=1)
    dips = lowest < maxima.value - _DIP - 0.01 * jnp.abs(top - maxima.value)
    # A straight path may leave a curved ridge, along which the optimiser is still on its way here.
    dips &= maxima.converged | (maxima.value > top - _FAR_BELOW)
    is_other = jnp.isfinite(maxima.value) & (dips | (maxima.value > top + _DIP))
    highest = jnp.max(maxima.value - top, where=is_other, initial=-jnp.inf)
    spent = 2 * num_points + jnp.sum(maxima.evaluations, dtype=jnp.int32)
    return OtherModes(maxima.point, highest, spent)


def search_range(origin: Array, mode: Array, reach: Array) -> Array:
    """How far from the user's start to look, along each unconstrained coordinate."""
    return reach * jnp.maximum(jnp.maximum(jnp.abs(mode - origin), jnp.abs(mode)), 2)


def best_of_groups(scores: Array, count: int) -> Array:
    """The place of the highest score in each of that many equal runs. NaN and +inf are lowest."""
    size = len(scores) // count
    groups = jnp.where(scores < jnp.inf, scores, -jnp.inf)[: count * size].reshape(count, size)
    return jnp.arange(count) * size + jnp.argmax(groups, axis=1)
