"""Finds the peaks of an integrand of several variables, and takes sections through each.

The product of the sections through a peak is the integrand itself wherever that is a product.
It has no noise, and none of the false peaks that a product of marginals has.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.adapt.axes.pilot import ROUND, Pilot
from jaxmc.adapt.axes.scales import PROBES, Range, total_size
from jaxmc.adapt.axes.section import Section
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import blank, select, take
from jaxmc.numerics.cholesky import matmul
from jaxmc.points.stream import Stream

POOL = 512
_ROUNDS = 12
# A quadratic model takes the square of this many evaluations, and no more.
_MOST_TILTED = 48
# The first nodes on either side of a start.
_BESIDE = 20
# Sections that change the log mass by less than this, for each coordinate, have settled.
_SETTLED = 0.1
# The fraction of the way to a known peak over which a difference is taken, and the fall that
# counts.
_STEP, _FALL = 0.02, 0.05


class Pool(NamedTuple):
    """Points, one a row, with the log size of the integrand."""

    x: Array
    logs: Array

    def best(self) -> "Pool":
        """The highest, alone."""
        return take(self, jnp.argmax(self.logs))


class Shape(NamedTuple):
    """A peak's quadratic model.

    Attributes:
        scales: The widths of its sections.
        cholesky: Of its covariance, in those units; the identity if it has none.
        step: To its top, in the same units.
        tilt: The size of its mixed derivatives. It is 0 for a product.
    """

    scales: Array
    cholesky: Array
    step: Array
    tilt: Array


class Peak(NamedTuple):
    """A section along each coordinate, near `centre`, and the log mass that they imply."""

    centre: Array
    sections: Section
    shape: Shape
    log_mass: Array
    spent: Array


def scattered(stream: Stream, pilot: Pilot, number: Array, uniformly: Any) -> Pool:
    """Points at all scales about the origin, where people put what is narrow.

    In a finite box, most are spread over all of it instead if `uniformly`.
    """
    spans, dtype, uniform = pilot.spans, pilot.low.dtype, jnp.where(uniformly, 0.75, 0)
    u = stream.uniform((POOL, pilot.low.size + 1), dtype, number)
    low, high, origin = (x[None] for x in (*spans, spans.origin))
    fraction = jnp.where(
        pilot.finite, 10 ** (-6 * jax.nn.relu(u[:, :1] - uniform) / (1 - uniform)), 1
    )
    reach = jnp.where(spans.finite[None], fraction * (high - low), 10 ** (7 * u[:, :1] - 2))
    first, last = jnp.maximum(low, origin - reach), jnp.minimum(high, origin + reach)
    x = first + u[:, 1:] * (last - first)
    return Pool(x, total_size(pilot.evaluate(x)[0]))


def beyond_a_valley(pilot: Pilot, pool: Pool, centres: Array, scales: Array) -> Pool:
    """The pool, with -inf for the points that do not fall towards the nearest known peak."""
    distances = jnp.sum(((pool.x[:, None] - centres[None]) / scales[None]) ** 2, axis=2)
    goals = centres[jnp.argmin(distances, axis=1)]
    nearer = total_size(pilot.evaluate(pool.x + _STEP * (goals - pool.x))[0])
    return Pool(pool.x, jnp.where(nearer < pool.logs - _FALL, pool.logs, -jnp.inf))


def round_cost(pilot: Pilot) -> int:
    """The evaluations in a round of `sections_at_peak`."""
    return ROUND * (pilot.low.size + 1) + len(_stencil(pilot.low.size))


def sections_at_peak(pilot: Pilot, start: Array, allowed: Array) -> Peak:
    """Takes all sections at once, moves to where they lead, and takes finer ones."""
    spans, dim, dtype = pilot.spans, len(start), start.dtype
    probes, axes = jax.vmap(Range.probes)(spans), jnp.eye(dim, dtype=bool)

    def log_sizes_at(x: Array) -> Array:
        return total_size(pilot.evaluate(inside(x), ROUND)[0])

    def inside(x: Array) -> Array:
        return jnp.clip(x, probes[None, :, 0], probes[None, :, PROBES // 2])

    def step(state: tuple[Peak, Array, Array], number: Array) -> tuple[Peak, Array, Array]:
        old, inner, _ = state
        centre = old.centre
        inner = jnp.where(jnp.isnan(inner), jax.vmap(first_nodes)(spans, centre), inner)
        x = jnp.hstack([probes, centre[:, None], inner])
        sizes = pilot.along_axes(centre, x)
        sections = jax.vmap(Section.of)(spans, x, sizes)
        log_peak = total_size(sizes[:1, PROBES])[0]
        tops, scales = jax.vmap(Section.top_and_width)(sections)
        shape = old.shape._replace(scales=scales)
        if len(stencil := _stencil(dim)):
            around = log_sizes_at(centre[None] + stencil.astype(dtype) * scales[None])
            shape = _shape(scales, around - log_peak)
        log_mass = log_peak + jnp.sum(sections.log_total - log_peak)

        # Moving along all axes at once can overshoot, so parts of that move are tried too.
        part = jnp.linspace(1, 0, ROUND // 4, dtype=dtype)[:, None]
        single = axes[(number * ROUND // 2 + jnp.arange(ROUND // 2)) % dim]
        fractions = jnp.vstack([jnp.tile(part, (1, dim)), single])
        newton = centre[None] + part * (scales * shape.step)[None]
        tried = inside(
            jnp.vstack([(1 - fractions) * centre[None] + fractions * tops[None], newton])
        )
        log_densities = log_sizes_at(tried)
        spent = old.spent + round_cost(pilot)
        peak = Peak(tried[jnp.argmax(log_densities)], sections, shape, log_mass, spent)

        settled = jnp.abs(log_mass - old.log_mass) < _SETTLED * math.sqrt(dim)
        smooth = jnp.all(jnp.abs(jnp.diff(sections.logs, axis=1)) < 0.5)
        near = (jnp.max(log_densities) < log_peak + 0.5) & ~jnp.any(
            jax.vmap(Section.is_coarse)(sections)
        )
        ahead = jax.vmap(lambda one, span: one.next_nodes(span, inner.shape[1], number, 0.25))(
            sections, spans
        )
        # A long move along a ridge leaves a section's mass behind. NaN has it start afresh.
        moved = jnp.abs(peak.centre - tops) > 2 * scales
        ahead = jnp.where(moved[:, None], jnp.nan, ahead)
        return peak, ahead, (settled | near) & (number > 0) | smooth

    def first_nodes(span: Range, centre: Array) -> Array:
        count = ROUND - PROBES - 1 - 2 * _BESIDE
        size = jnp.where(
            span.finite, (span.high - span.low) / 30, 3 * jnp.maximum(jnp.abs(centre), 1)
        )
        steps = size * jnp.logspace(-5.5, 0, _BESIDE, dtype=dtype)
        beside = jnp.clip(centre + jnp.append(steps, -steps), *span.probes()[:: PROBES // 2])
        return jnp.append(span.log_grid(jnp.arange(count, dtype=jnp.int32), count), beside)

    start, zero = inside(start[None])[0], jnp.zeros((), dtype)
    rows = jnp.zeros((dim, ROUND, pilot.outputs), dtype)
    sections = blank(jax.eval_shape(jax.vmap(Section.of), spans, rows[..., 0], rows))
    shape = Shape(start, axes.astype(dtype), 0 * start, zero)
    first = Peak(start, sections, shape, zero + jnp.inf, jnp.int32(0))
    state = first, jnp.full((dim, ROUND - PROBES - 1), zero + jnp.nan), jnp.array(False)
    most = jnp.clip(allowed // round_cost(pilot), 1, _ROUNDS)
    return iterate(step, state, lambda state: ~state[2], cap=most)[0][0]


def _stencil(dim: int) -> np.ndarray:
    """Half steps along each axis and each pair of them, then backwards; in whole rounds."""
    first, second = np.triu_indices(dim if dim <= _MOST_TILTED else 0)
    steps = np.maximum(np.eye(dim)[first], np.eye(dim)[second]) / 2
    return np.pad(np.vstack([steps, -steps]), ((0, -2 * len(steps) % ROUND), (0, 0)))


def _shape(scales: Array, rises: Array) -> Shape:
    """From the log size at the `_stencil`, less that at its centre."""
    dim, identity = len(scales), jnp.eye(len(scales), dtype=scales.dtype)
    index = np.zeros((dim, dim), int)
    index[np.triu_indices(dim)] = np.arange(dim * (dim + 1) // 2)
    index = np.maximum(index, index.T)
    ahead, behind = rises[index], rises[index + index.max() + 1]
    curvatures = -4 * (ahead + behind)
    own = jnp.diag(curvatures)
    mixed = (curvatures - own[:, None] - own[None]) / 2 * (1 - identity)
    # Factored backwards, so that the inverse of the factor is lower triangular too.
    upper = jnp.linalg.cholesky((mixed + jnp.diag(own))[::-1, ::-1])[::-1, ::-1]
    cholesky = solve_triangular(upper.T, identity, lower=True)
    step = matmul(cholesky, matmul(cholesky.T, jnp.diag(ahead - behind)))
    curved = jnp.all(jnp.isfinite(step)) & jnp.all(own > 0.05)
    cholesky, step = select(curved, (cholesky, step), (identity, 0 * scales))
    return Shape(scales, cholesky, step, jnp.linalg.norm(mixed))
