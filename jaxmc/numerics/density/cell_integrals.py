"""Integrates the density over each cell, from a polynomial through its log."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from jaxmc.backend.cpu_fusion import fusion_barrier, max_of_rows
from jaxmc.numerics.density.cells import CAP_SPAN, Cells
from jaxmc.numerics.floats import eps
from jaxmc.tracing.elementary import expm1
from jaxmc.tracing.functions import Traced, elementwise

DEGREE = 8
# Chebyshev nodes on [0, 1] at the even places; the odd ones test what is fitted to those.
STOPS = (1 - np.cos(np.linspace(0, np.pi, 2 * DEGREE + 1))) / 2

_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * STOPS[::2] - 1, DEGREE))
# In a far tail the cells are as wide as this rule allows. Three points would need twice as many.
_ORDER = 4
_POINTS, _WEIGHTS = legendre.leggauss(_ORDER)
# Its relative error for exp(h x) on [0, 1] is about this times h^(2 _ORDER).
_GAUSS_ERROR = math.factorial(_ORDER) ** 4 / ((2 * _ORDER + 1) * math.factorial(2 * _ORDER) ** 3)
_INNER = STOPS[None, :-1] + (_POINTS[:, None] + 1) / 2 * np.diff(STOPS)[None]
_TO_INNER = chebyshev.chebvander(2 * _INNER.ravel() - 1, DEGREE) @ _TO_SERIES
_INNER_WEIGHTS = _WEIGHTS[:, None, None] / 2 * np.diff(STOPS)[None, :, None]


class CellIntegrals(NamedTuple):
    """What the density's values say of each cell; cells lie on the last axis.

    Attributes:
        top: The largest log density at a node.
        log_size: With `top`, the log of the unit in which `parts` is measured.
        parts: The mass between neighbouring stops.
        size: Their sum.
        error: The relative error of that mass.
        noise: The part of the error that is rounding.
        power: How fast a cap's mass dies away towards its far end.
        drops: How far the log density falls from each edge to the next node inwards.
        hope: How high a peak between the nodes could be.
        broken: Whether the density is not finite at some node.
        bad_at: A node where it is NaN or +inf, or else NaN.
        infinite: Whether it is +inf at some node.
        rim: The largest log density at a node next to one of those.
        best: The node of `top`.
    """

    top: Array
    log_size: Array
    parts: Array
    size: Array
    error: Array
    noise: Array
    power: Array
    drops: Array
    hope: Array
    broken: Array
    bad_at: Array
    infinite: Array
    rim: Array
    best: Array


def integrate_cells(target: Traced, cells: Cells) -> CellIntegrals:
    """Evaluates the density at the nodes of each cell."""
    dtype, span, cap = cells.left.dtype, cells.span, cells.cap
    t = jnp.asarray(STOPS[::2], dtype)[:, None] * span[None]
    x = fusion_barrier(lambda: jax.vmap(cells.place)(t))
    raw = elementwise(target)(x)
    bad = ~(raw < jnp.inf)
    values = jnp.where(bad, -jnp.inf, raw)
    top, broken = max_of_rows(values), jnp.any(values == -jnp.inf, axis=0)
    relative = values - jnp.where(jnp.isfinite(top), top, 0)[None]
    # The limit keeps the correction of a fall by 1e30, say, from swamping the top.
    logs, jitter = _at_exact_nodes(
        cells, t, x, jnp.where(broken[None], 0, jnp.maximum(relative, -1e4))
    )

    noise = eps(x) * (4 + 2 * jnp.abs(top) - 2 * jnp.maximum(-max_of_rows(-logs), -100)) + jitter
    logs = jnp.where(broken[None], relative, logs) + t
    peak = jnp.where(jnp.isfinite(top), max_of_rows(logs), 0)
    logs = jnp.minimum(logs - peak[None], 0)
    parts, error = _integrate(logs, broken)

    # A cap's nodes run away from its anchor, whichever way its mass lies.
    power = jnp.where(cells.outer, -1, 1) * (logs[-1] - logs[0]) / CAP_SPAN
    crooked = jnp.abs(logs[-1] + logs[0] - 2 * logs[DEGREE // 2]) / power**2
    whole = jnp.exp(logs[0]) / jnp.where(power > 0, power, 1) / CAP_SPAN
    even = jnp.asarray(np.diff(STOPS), dtype)[:, None]
    parts = jnp.where(cap[None], whole[None] * even, parts)
    return CellIntegrals(
        top,
        peak + jnp.log(jnp.abs(cells.radius * span)),
        parts,
        sum(parts[1:], parts[0]),
        jnp.where(cap & ~broken, jnp.minimum(jnp.nan_to_num(crooked), 1), error),
        jnp.where(cap & ~broken, noise / jnp.minimum(power, 1) ** 2, noise),
        power,
        jnp.where(cap[None], 0, jnp.stack([values[0] - values[1], values[-1] - values[-2]])),
        max_of_rows(
            peak_bound(values[1:-1], values[1:-1] - values[:-2], values[1:-1] - values[2:])
        ),
        broken,
        jnp.where(jnp.any(bad, 0), max_of_rows(jnp.where(bad, x, -jnp.inf)), jnp.nan),
        jnp.any(raw == jnp.inf, axis=0),
        max_of_rows(jnp.where(bad[1:] | bad[:-1], jnp.maximum(values[1:], values[:-1]), -jnp.inf)),
        max_of_rows(jnp.where(values == top[None], x, -jnp.inf)),
    )


def peak_bound(value: Array, left_drop: Array, right_drop: Array) -> Array:
    """How high a concave peak could rise next to a node that stands above both neighbours."""
    drop = jnp.maximum(*(jnp.where(d == jnp.inf, 0, d) for d in (left_drop, right_drop)))
    return jnp.where((left_drop >= 0) & (right_drop >= 0) & (drop > 1), value + 3 * drop, -jnp.inf)


def _at_exact_nodes(cells: Cells, t: Array, x: Array, logs: Array) -> tuple[Array, Array]:
    """Undoes the rounding of the nodes along the cell's chord; also how much that leaves.

    Next to a pole at 1, say, a node is off by a large part of its distance from it.
    """
    radius = cells.radius[None]
    distance = radius * jnp.exp(t)
    miss = jnp.where(
        t < -0.5, (x - cells.anchor[None]) - distance, (x - cells.base[None]) - radius * expm1(t)
    )
    miss /= distance
    slip = miss * (1 - miss * (1 / 2 - miss * (1 / 3 - miss / 4)))
    length = t[-1] + slip[-1]
    slope = (logs[-1] - logs[0]) / jnp.where(length == 0, 1, length)
    exact = logs - slope[None] * slip
    bow = max_of_rows(jnp.abs(exact - exact[:1] - slope[None] * t))
    return exact, 8 * bow * max_of_rows(jnp.abs(slip)) / jnp.abs(t[-1])


def _integrate(logs: Array, broken: Array) -> tuple[Array, Array]:
    """The integrals of exp(logs) between stops, and their relative error."""

    def constant(array: Any) -> Array:
        return jnp.asarray(array, logs.dtype)

    def combined(matrix: Any, rows: Array) -> Any:
        # Written out, a small product fuses with what follows; a library call costs ten times more.
        return sum(constant(matrix[:, j, None]) * rows[j][None] for j in range(len(rows)))

    finite = fusion_barrier(lambda: jnp.where(broken[None], 0, logs))
    ripple = sum(jnp.abs(combined(_TO_SERIES[-2:], finite)))
    rough = broken | ~(ripple < 0.1)
    smooth = fusion_barrier(lambda: jnp.where(rough[None], 0, finite))
    inner = jnp.split(jnp.exp(combined(_TO_INNER, smooth)), _ORDER)
    parts = sum(constant(w) * values for w, values in zip(_INNER_WEIGHTS, inner, strict=True))
    # Where no polynomial fits, each node stands for the stretches on either side of it.
    steps = jnp.repeat(jnp.exp(logs), 2, axis=0)[1:-1] * constant(np.diff(STOPS))[:, None]
    steep = _GAUSS_ERROR * (max_of_rows(jnp.abs(jnp.diff(finite, axis=0))) / 2) ** (2 * _ORDER)
    return jnp.where(rough[None], steps, parts), jnp.where(
        rough, 1, jnp.minimum(ripple / 4 + steep, 1)
    )
