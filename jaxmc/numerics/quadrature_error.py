"""The error of a quadrature rule, judged from the values at its nodes.

Grids, product rules and midpoints of quantiles all take theirs from here.
"""

import jax
import jax.numpy as jnp
from jax import Array

_DIFFERENCE_ORDER = 8
# The cells at an end of an axis from which its error is judged.
_END_CELLS = 4
# Errors are overstated by this factor, since their estimates are rough.
MARGIN = 1.25
_STRONGEST_POLE = 0.95


def pole_power(values: Array, distances: tuple[float, float, float], most: float) -> Array:
    """The power in [0, most] for which three values, on the first axis, go as distance^-power.

    Both pairs of neighbours must show it, or a jump between one pair would pass for a pole.
    """
    logs = jnp.log(jnp.abs(values))
    first = (logs[0] - logs[1]) / jnp.log(distances[1] / distances[0])
    second = (logs[1] - logs[2]) / jnp.log(distances[2] / distances[1])
    return jnp.clip(jnp.nan_to_num(jnp.minimum(first, second)), 0, most)


def roughness(values: Array, order: int) -> Array:
    """The sizes of the differences of that order along the first axis, which has `order` fewer.

    They vanish for what the nodes resolve, and cannot cancel for anything else. Those of a unit
    jump add up to 1/2: its worst error, in cells.
    """
    halved = jax.lax.fori_loop(0, order, lambda _, x: (x - jnp.roll(x, 1, axis=0)) / 2, values)
    return jnp.abs(halved[order:])


def coarsening_error(terms: Array) -> Array:
    """The error of a midpoint sum, from the rule that keeps the middle one of every three terms."""
    spare = len(terms) % 3
    changes = (
        jnp.abs(jnp.sum(part[0::3] - 2 * part[1::3] + part[2::3], axis=0))
        for part in (terms[spare:], terms[: len(terms) - spare])
    )
    # The finer error is an eighth of the change if `f` is smooth, and half if a tail leads.
    return jnp.maximum(*changes) / 2


def midpoint_error(lines: Array) -> Array:
    """How far the sum of each column, by (place, line, column), is from the integral.

    For smooth terms that is 1/24 of the change in their derivative from end to end (Euler and
    Maclaurin). Jumps, kinks and narrow peaks show in `roughness`. That reaches the ends
    only faintly, so they get differences of their own.
    """
    if len(lines) < _END_CELLS:
        return jnp.sum(jnp.abs(lines), axis=(0, 1))
    order = min(_DIFFERENCE_ORDER, len(lines) - 1)
    rough = jnp.sum(roughness(lines, order), axis=(0, 1))
    ends = jnp.stack([lines[:_END_CELLS], lines[::-1][:_END_CELLS]], axis=1)
    smooth = jnp.abs(jnp.sum(ends[1] - ends[0], axis=(0, 1))) / 24
    power = pole_power(ends, (0.5, 1.5, 2.5), _STRONGEST_POLE)
    sharp = jnp.abs(jnp.diff(ends, _END_CELLS - 1, axis=0)[0]) / (1 - power)
    return MARGIN * (smooth + rough) + jnp.sum(sharp, axis=(0, 1))
