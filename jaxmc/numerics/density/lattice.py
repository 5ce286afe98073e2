"""Covers the integers with runs, on each of which a log pmf is all but a straight line."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import batch_in_groups
from jaxmc.core.loops import iterate
from jaxmc.numerics.density.cell_integrals import peak_bound
from jaxmc.numerics.density.cells import scale_to_budget, subdivide
from jaxmc.numerics.floats import eps
from jaxmc.tracing.functions import Traced, elementwise

_ROUNDS = 40
# The first runs are single integers this far from the start, and then widen geometrically.
_FIRST_FRACTION, _SINGLES = 16, 256


class Runs(NamedTuple):
    """Runs of `width` integers from `first`. The last ones are spare, and have no width."""

    first: Array
    width: Array

    def ends(self) -> Array:
        """The first, middle and last integer of each run."""
        last = jnp.maximum(self.width - 1, 0)
        return jnp.stack([self.first, self.first + last // 2, self.first + last])

    def simpson(self, dtype: jnp.dtype) -> Array:
        """Weights for those three, which sum any quadratic over the run exactly."""
        count = self.width.astype(dtype)
        last, middle = jnp.maximum(count - 1, 1), jnp.maximum((count - 1) // 2, 1)
        centre = jnp.where(count > 2, (last**2 - 1) / (6 * middle) * (last / (last - middle)), 0)
        end = jnp.where(count > 1, count / 2 - centre * (middle / last), 0)
        return jnp.stack([count - centre - end, centre, end])


def log_masses(values: Array, width: Array) -> tuple[Array, Array]:
    """Each run's log mass and slope, from the log pmf at its `ends`.

    The line is the chord, raised by the mean bow of the parabola through all three.
    """
    steps = jnp.maximum(width - 1, 1).astype(values.dtype)
    whole = jnp.all(values > -jnp.inf, axis=0) & (width > 0)
    start, middle, end = jnp.where(whole[None], values, 0)
    slope = (end - start) / steps
    bow = jnp.clip(middle - start - slope * ((width - 1) // 2), -1, 1)
    count = jnp.maximum(width, 1).astype(values.dtype)
    total = jnp.maximum(start, end) + log_geometric_sum(-jnp.abs(slope), count) + 2 / 3 * bow
    return jnp.where(whole, total, -jnp.inf), slope


def log_geometric_sum(slope: Array, count: Array) -> Array:
    """The log of 1 + exp(slope) + ... with `count` terms, for slope <= 0."""
    flat = -slope * count < eps(slope) ** 0.5
    steep = jnp.where(flat, -1, slope)
    ratio = jnp.log(jnp.expm1(steep * count) / jnp.expm1(steep))
    return jnp.where(flat, jnp.log(count) + slope * (count - 1) / 2, ratio)


def partition_integers(
    log_pmf: Traced, low: Array, high: Array, capacity: int
) -> tuple[Runs, Array]:
    """Runs from `low` to `high`, and the error in probability that is left. Not differentiable."""
    return batch_in_groups(functools.partial(_cover, capacity=capacity), log_pmf, low, high)


def _cover(log_pmf: Traced, low: Array, high: Array, capacity: int) -> tuple[Runs, Array]:
    dtype = log_pmf.output_spec.dtype

    def refine(state: tuple[Runs, Array, Array], _: Array) -> tuple[Runs, Array, Array]:
        runs, extra, _ = state
        pieces = (runs.width > 0) + extra
        parent, rank, count = subdivide(pieces, capacity)
        width, parts = runs.width[parent], jnp.maximum(pieces[parent], 1)
        first = runs.first[parent] + rank * (width // parts) + jnp.minimum(rank, width % parts)
        real = jnp.arange(capacity) < count
        runs = Runs(
            jnp.where(real, first, high),
            jnp.where(real, width // parts + (rank < width % parts), 0),
        )
        return runs, *_judge(elementwise(log_pmf)(runs.ends()), runs.width)

    runs = _first_runs(low, high, capacity, dtype)
    start = runs, jnp.zeros(capacity, jnp.int32), jnp.zeros((), dtype)
    (runs, _, error), _ = iterate(
        refine, start, lambda state: jnp.any(state[1] > 0), cap=_ROUNDS, at_least_once=True
    )
    return runs, error


def _first_runs(low: Array, high: Array, capacity: int, dtype: jnp.dtype) -> Runs:
    centre, side = jnp.clip(0, low, high), capacity // _FIRST_FRACTION
    singles = min(_SINGLES, side // 2)
    reach = jnp.maximum((high - low).astype(dtype), 2 * side)
    wide = jnp.geomspace(1, reach, side - singles, dtype=dtype).astype(low.dtype) + jnp.arange(
        side - singles
    )
    offsets = jnp.append(jnp.arange(singles), singles + wide).astype(low.dtype)
    edges = jnp.clip(jnp.append(centre - offsets[::-1], centre + offsets), low, high + 1)
    edges = edges.at[0].set(low).at[-1].set(high + 1)
    spare = capacity - len(edges) + 1
    return Runs(jnp.pad(edges[:-1], (0, spare)), jnp.pad(jnp.diff(edges), (0, spare)))


def _judge(values: Array, width: Array) -> tuple[Array, Array]:
    """How many more pieces each run should get, and the error in probability so far."""
    values = jnp.where((width > 0)[None] & ~jnp.isnan(values), values, -jnp.inf)
    top = jnp.max(values)
    values -= jnp.where(jnp.isfinite(top), top, 0)
    start, middle, end = values
    count = width.astype(values.dtype)
    # Where some integers have no mass, three probes can misjudge a run; its neighbours tell.
    hole = jnp.any(values == -jnp.inf, axis=0) & (width > 0)
    holey = hole | jnp.roll(hole, 1) | jnp.roll(hole, -1)
    top_of_run = jnp.max(values, axis=0)
    top_of_run = jnp.where(
        top_of_run > -jnp.inf, top_of_run, jnp.maximum(jnp.roll(end, 1), jnp.roll(start, -1))
    )
    most = jnp.exp(top_of_run) * count
    total = jnp.maximum(jnp.sum(jnp.exp(log_masses(values, width)[0])), 1)
    bow = jnp.abs(middle - start - (end - start) * ((width - 1) // 2) / jnp.maximum(count - 1, 1))
    bow = jnp.where(bow < 1, jnp.maximum(bow - 4 * eps(values) * (1 + jnp.abs(top) - middle), 0), 1)
    bow = jnp.where(holey & (width > 1), 1, jnp.where(width > 2, bow, 0))
    error = bow * most / total

    flat = values.T.ravel()
    hope = (
        peak_bound(flat, flat - jnp.roll(flat, 1), flat - jnp.roll(flat, -1))
        .reshape(-1, 3)
        .max(axis=1)
    )
    hope = jnp.maximum(hope, jnp.maximum(jnp.roll(hope, 1), jnp.roll(hope, -1)))
    depth = -jnp.log(jnp.finfo(values.dtype).tiny)
    hidden = (hope > -depth) & (width > 1)
    # Cutting a run in m leaves error / m^2, so the best m goes as the error's cube root. The
    # floor keeps some pieces for the far tails, which hold no mass to speak of.
    alive = top_of_run > -depth
    need = jnp.cbrt(error + jnp.where(alive, 1e-9 * jnp.sum(error) * bow, 0)) * (bow > 0)
    need = jnp.where(alive & (bow > 0), need + 1e-12, 0)
    spare = len(width) - jnp.sum(width > 0, dtype=jnp.int32)
    # Little is spent while a peak may still be hidden, or runs are far from straight.
    rough = jnp.any(hidden) | jnp.any((bow > 0.1) & (error > 1e-6))
    wanted = jnp.where(
        rough,
        3 * (hidden | ((bow > 0.1) & (error > 1e-6))),
        need / jnp.maximum(jnp.sum(need), 1e-30) * spare,
    )
    extra = jnp.minimum(jnp.ceil(wanted), jnp.maximum(count - 1, 0)).astype(jnp.int32)
    return scale_to_budget(extra, spare), jnp.sum(error)
