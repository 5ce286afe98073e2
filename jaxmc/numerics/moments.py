"""Means by quadrature over cells, with the far tails continued as power laws or found infinite."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.pytree import expand_like
from jaxmc.numerics.floats import eps
from jaxmc.numerics.quadrature_rules import gauss_rule

# A tail's power is measured over at least this fall in its log probability.
_SPAN = 3.0
# If two measures of it move the mean by more than this fraction of E|g|, the mean is unknown.
_DOUBTFUL = 3e-3
# What the far cells of a table leave uncertain of that power.
_POWER_ERROR = 1e-4
_LEVELS = 4096


class CellRule(NamedTuple):
    """Nodes in consecutive cells. Any further axes are the entries of a distribution.

    Attributes:
        points: With the nodes of a cell on the first axis, and the cells on the second.
        weights: Likewise. They sum to one.
        edges: Of the cells. A cell that reaches infinity has its mass, but no true nodes.
        typical: A point of positive density.
        ends: The bounds, at which a function may have a pole; for counts, infinite or NaN.
    """

    points: Array
    weights: Array
    edges: Array
    typical: Array
    ends: Array


def rule_of_quantiles(quantile: Callable[[Array, Array], Array], ends: Array) -> CellRule:
    """For a distribution with atoms, from its `quantile(tail, upper)` at many levels.

    They stop where a CDF that is held as a float near 1 is still fine. A gap in the support costs
    up to 1e-4 of its length.
    """
    dtype = ends.dtype
    reach = -0.7 * math.log(eps(ends))
    logits = jnp.sinh(jnp.linspace(-1, 1, _LEVELS + 1, dtype=dtype) * math.asinh(reach))
    places, unit_weights = gauss_rule(3, dtype)
    nodes = logits[None, :-1] + places[:, None] * jnp.diff(logits)[None]
    weights = unit_weights[:, None] * jnp.diff(logits)[None] / (2 + 2 * jnp.cosh(nodes))
    # Each end's cell is one more, with all its mass on its inner edge.
    cap = jnp.zeros((3, 1), dtype).at[0].set(1 / (1 + math.exp(reach)))
    nodes = jnp.pad(nodes, ((0, 0), (1, 1)), constant_values=((0, 0), (-reach, reach)))
    levels = jnp.vstack([nodes, jnp.append(logits, 0)[None]])
    x = quantile(jax.nn.sigmoid(-jnp.abs(levels)), levels > 0)
    weights = jnp.hstack([cap, weights, cap])
    weights = jnp.broadcast_to(expand_like(weights / jnp.sum(weights), x), x[:3].shape)
    beyond = jnp.full_like(x[3, :1], jnp.inf)
    edges = jnp.concatenate([-beyond, x[3, :-1], beyond])
    return CellRule(x[:3], weights, edges, stop_gradient(x[3, -1]), ends)


def mean_by_rule(rule: CellRule, g: Callable[[Array], Array]) -> Array:
    """E[g(X)] for an elementwise `g`: infinite if its tail diverges, and NaN if both or unknown."""
    dtype, shape = rule.weights.dtype, rule.typical.shape

    def at(x: Array, wanted: Array) -> Array:
        """The derivative of `g` is taken only where it is finite."""
        seen = stop_gradient(g(stop_gradient(x))).astype(dtype)
        fine = wanted & jnp.isfinite(seen)
        moving = g(jnp.where(fine, x, stop_gradient(rule.typical))).astype(dtype)
        return jnp.where(fine, moving, jnp.where(wanted, seen, 0))

    values, rims = at(rule.points, rule.weights > 0), at(rule.edges, jnp.isfinite(rule.edges))
    ends = rule.ends
    if jnp.issubdtype(rule.points.dtype, jnp.floating):
        ends = jnp.where(jnp.isfinite(stop_gradient(g(ends))), ends, jnp.inf)
    parts = (
        values,
        rule.weights,
        jnp.where(jnp.isfinite(rule.edges), rims, jnp.nan),
        jnp.isinf(ends),
    )
    flat = (x.reshape(*x.shape[: x.ndim - len(shape)], -1) for x in parts)
    means: Array = jax.vmap(_mean, -1)(*flat)
    return means.reshape(shape)


class _Beyond(NamedTuple):
    """The cells at one end that are left to a power law, and their part of the mean by it."""

    dropped: Array
    part: Array
    error: Array


def _mean(values: Array, weights: Array, rims: Array, open_ends: Array) -> Array:
    mass = jnp.sum(weights, axis=0)
    upper, lower = _beyond(mass, rims, open_ends[1]), _beyond(mass[::-1], rims[::-1], open_ends[0])
    dropped = (upper.dropped | lower.dropped[::-1])[None]
    terms = weights * jnp.where(dropped, 0, values)
    size = jnp.sum(jnp.abs(terms)) + jnp.abs(upper.part) + jnp.abs(lower.part)
    unknown = ~(upper.error + lower.error <= _DOUBTFUL * size)
    return (jnp.sum(terms) + upper.part + lower.part) * jnp.where(unknown, jnp.nan, 1)


def _beyond(mass: Array, rims: Array, is_open: Array) -> _Beyond:
    """Takes g to go as the tail probability to a power -k. From k = 1 on, its mean is infinite."""
    tail, index = jnp.append(jnp.cumsum(mass[::-1])[::-1], 0), jnp.arange(len(rims))
    # Well above underflow, so that the mass which has underflowed does not count.
    least = float(jnp.finfo(mass.dtype).tiny) ** 0.8

    def last_edge(above: Array | float) -> Array:
        return jnp.max(jnp.where(jnp.isfinite(rims) & (tail >= above), index, 0))

    def further_in(edge: Array) -> Array:
        return last_edge(jnp.minimum(tail[edge] * math.exp(_SPAN), jnp.sqrt(tail[edge])))

    outer = last_edge(least)
    inner = further_in(outer)
    edges = jnp.stack([outer, inner, further_in(inner)])
    wall = (tail[outer + 1] == 0) & (tail[outer] > least**0.5) & jnp.isfinite(rims[outer + 1])
    used = is_open & ~wall & jnp.isfinite(rims[outer])

    values, tails = (
        jnp.where(used, jnp.nan_to_num(rims[edges]), 0),
        jnp.where(used, tail[edges], 1),
    )
    alike = (jnp.sign(values[1:]) * jnp.sign(values[0]) > 0) & (tails[1:] > tails[0])
    logs = _log(jnp.abs(values)), _log(tails)
    k = jnp.where(alike, logs[0][0] - logs[0][1:], 0) / jnp.where(
        alike, logs[1][1:] - logs[1][0], 1
    )
    limit = 1 - max(6 * eps(k) ** 0.5, _POWER_ERROR)
    parts = values[0] * tails[0] / (1 - jnp.minimum(k, limit))
    diverges = jnp.all(k >= limit)
    # A lognormal's power falls as the root of the depth. One that falls half as fast or more may
    # come below 1 out of reach.
    depths = -(logs[1][0] + logs[1][1:])
    falling = k[0] ** 4 * depths[0] < (limit * k[1]) ** 4 * depths[1]
    error = jnp.where(diverges, jnp.where(falling, jnp.nan, 0), jnp.abs(parts[0] - parts[1]))
    part = jnp.where(diverges, jnp.sign(stop_gradient(values[0])) * jnp.inf, parts[0])
    return _Beyond(used & (index[:-1] >= outer), part, stop_gradient(error))


def _log(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))
