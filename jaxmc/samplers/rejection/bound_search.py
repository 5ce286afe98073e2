"""The search for a bound on the ratio of a target to a proposal.

Pilot draws give starts, a local optimisation starts from the best of them, and rays out into the
tails show whether the ratio keeps growing. What comes out is evidence and not proof, so the
sampler still checks every evaluation against it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.top_k import top_k_indices
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import PyTree, as_columns, take
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.floats import eps
from jaxmc.numerics.optimize import maximize
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.rejection.ratios import Ratio
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced, is_function

_PILOT = 1024
_STARTS = 4
_MOST_ITERATIONS = 100
# About the gap between neighbouring pilot draws in the bulk, in the proposal's scales.
_FIRST_STEP = 2.0**-6
# Costs 1% of the acceptances, and covers an optimiser that stopped just short.
_MARGIN = 0.01

# The search stays within this many of the proposal's scales.
_REACH = 128.0
_RADII = np.geomspace(1, _REACH, 57)
_MOST_AXES = 16
# Growth of the log ratio over a ray's last two steps that counts as unbounded: |x|^0.12 has it.
_GROWTH = 0.02
# A probe whose rounding passes that of the pilot draws by this much shows nothing.
_BLUR = 0.005


class Bound(NamedTuple):
    """A log bound (-inf if no mass was seen), and the density evaluations that it cost."""

    value: Array
    evaluations: Array
    fault: Fault


class _Chart(NamedTuple):
    """Pilot draws, and coordinates of unit scale in which to move away from each."""

    points: PyTree
    coordinates: Array
    # Takes the number of a pilot draw and coordinates; gives a point.
    place: Callable[[Array, Array], PyTree]


@stage()
def find_bound(stream: Stream, target: Traced, proposal: Distribution) -> Bound:
    """Searches for the supremum of `target - proposal.log_prob`. Not differentiable."""
    chart = (_normal_chart if _has_map(proposal) else _affine_chart)(stream, proposal)

    def ratio_at(x: PyTree) -> Ratio:
        return Ratio(target(x), proposal._log_density(x))

    pilot = jax.vmap(ratio_at)(chart.points)
    log_ratios = _sure_log_ratio(pilot)
    best = top_k_indices(log_ratios, _STARTS)
    starts = chart.coordinates[best]

    functions = filter(is_function, jax.tree.leaves((target, proposal), is_function))
    has_gradient = all(function.has_gradient for function in functions)

    def optimise(draw: Array, start: Array, value: Array) -> tuple[Array, Array, Array]:
        def objective(z: Array) -> Array:
            return _sure_log_ratio(ratio_at(chart.place(draw, jnp.clip(z, -_REACH, _REACH))))

        if len(start) == 1:
            return _compass_search(objective, start, value)
        top = maximize(
            objective, start, tol=_MARGIN / 1000, cap=_MOST_ITERATIONS, exact=has_gradient
        )
        return jnp.clip(top.point, -_REACH, _REACH), top.value, top.evaluations

    ends, maxima, steps = jax.vmap(optimise)(best, starts, log_ratios[best])
    draws, rays = _rays(best, starts, ends)
    probes = jax.vmap(jax.vmap(chart.place, (None, 0)))(draws, rays)
    far = jax.vmap(jax.vmap(ratio_at))(probes)
    slack = pilot.slack[best[0]]
    tops, faults = jax.vmap(_follow_ray, (0, 0, None, None))(
        probes, far, log_ratios[best[0]], slack
    )

    highest = jnp.max(jnp.concatenate([log_ratios[best], maxima, tops]))
    return Bound(
        (highest + slack + _MARGIN).astype(log_ratios.dtype),
        _PILOT + far.above.size + _STARTS * jnp.max(steps),
        density_fault(pilot.above, chart.points) | faults.any(),
    )


def _compass_search(
    function: Callable[[Array], Array], start: Array, value: Array
) -> tuple[Array, Array, Array]:
    """A local maximum of a function of one coordinate, its value, and the evaluations made.

    It looks one step either way. If it can rise it moves and doubles the step, and otherwise it
    quarters the step. That needs no derivative, and compiles far sooner than L-BFGS.
    """

    def look(state: tuple[Array, Array, Array], _: Array) -> tuple[Array, Array, Array]:
        z, value, step = state
        sides = jnp.clip(z + step * jnp.array([-1, 1], z.dtype), -_REACH, _REACH)
        left, right = jax.vmap(function)(sides[:, None]).astype(value.dtype)
        rose = jnp.maximum(left, right) > value
        settled = ~(jnp.minimum(left, right) < value - _MARGIN / 100) | (step < eps(z))
        return (
            jnp.where(rose, jnp.where(left > right, sides[0], sides[1]), z),
            jnp.maximum(jnp.maximum(left, right), value),
            jnp.where(rose, 2 * step, jnp.where(settled, 0, step / 4)),
        )

    first = start[0], value, jnp.full_like(start[0], _FIRST_STEP)
    (z, value, _), steps = iterate(look, first, lambda state: state[2] > 0, cap=_MOST_ITERATIONS)
    return z[None], value, 2 * steps


def _sure_log_ratio(ratio: Ratio) -> Array:
    """The log ratio less its rounding, which the search would otherwise maximise."""
    return jnp.where(jnp.isfinite(ratio.log), ratio.log - stop_gradient(ratio.slack), -jnp.inf)


def _has_map(proposal: Distribution) -> bool:
    try:
        return proposal._dim > 0
    except (TypeError, NotImplementedError):
        return False


def _normal_chart(stream: Stream, proposal: Distribution) -> _Chart:
    """The proposal's own normal coordinates, in which no step can leave its support."""
    z = TailProbability.random(stream, (_PILOT, proposal._dim), proposal._float).normal
    points = proposal._from_levels(TailProbability.from_normal(z))
    return _Chart(points, z, lambda _, z: proposal._from_levels(TailProbability.from_normal(z)))


def _affine_chart(stream: Stream, proposal: Distribution) -> _Chart:
    """Moves along differences of draws, which have the proposal's scales and constraints.

    Coordinates that were whole numbers in every draw stay as they are.
    """
    points = proposal._draw(stream, (_PILOT,))
    columns, restore = as_columns(points, proposal._float)
    whole = jnp.all(columns == jnp.round(columns), axis=0)
    count = min(2 * columns.shape[1] + 2, _PILOT // 2)
    moves = jnp.where(whole[None], 0, columns[:count] - columns[-count:]) / (2 * count) ** 0.5

    def place(draw: Array, z: Array) -> PyTree:
        return jax.tree.map(
            lambda x, move: (
                x + move.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x
            ),
            take(points, draw),
            restore(jnp.sum(z[:, None] * moves, axis=0)),
        )

    return _Chart(points, jnp.zeros((_PILOT, count), columns.dtype), place)


def _rays(draws: Array, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Coordinates onwards from each optimisation, and along the axes from the best draw."""
    moves = ends - starts
    length = jnp.max(jnp.abs(moves), axis=1, keepdims=True)
    axes = jnp.eye(min(starts.shape[1], _MOST_AXES), starts.shape[1], dtype=starts.dtype)
    directions = jnp.concatenate([moves / jnp.where(length > 0, length, 1), axes, -axes])
    origin = np.concatenate([np.arange(_STARTS), np.zeros(2 * len(axes), int)])
    radii = jnp.asarray(_RADII, starts.dtype)[None, :, None]
    return draws[origin], starts[origin][:, None] + radii * directions[:, None]


def _follow_ray(points: PyTree, ratio: Ratio, level: Array, slack: Array) -> tuple[Array, Fault]:
    """The top of one ray, and a failure if it is still rising, above `level`, where it ends.

    It ends where floats do: where points stop moving, squares overflow or rounding takes over.
    """
    columns, _ = as_columns(points, ratio.above.dtype)
    moved = jnp.any(columns != jnp.roll(columns, 1, axis=0), axis=1)
    modest = jnp.all(jnp.abs(columns) < 0.01 * jnp.finfo(columns.dtype).max ** 0.5, axis=1)
    clear = moved & modest & (ratio.slack < 2 * slack + _BLUR) & ~jnp.isnan(ratio.log)
    log_ratios = _sure_log_ratio(ratio)
    last = jnp.max(jnp.where(clear, jnp.arange(len(clear)), 0))
    earlier = ratio.log[jnp.maximum(last - 2, 0)]
    rising = jnp.isfinite(earlier) & (log_ratios[last] > jnp.maximum(earlier + _GROWTH, level))
    fault = Fault.when(rising, Status.UNBOUNDED_RATIO, take(points, last), ratio.log[last])
    return jnp.max(jnp.where(clear, log_ratios, -jnp.inf)), fault
