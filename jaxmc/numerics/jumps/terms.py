"""The term S of an integral's moving switches, from a sample of their edges."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import derivative_term, moving_only_if, with_derivatives
from jaxmc.core.pytree import broadcasting
from jaxmc.numerics.jumps.edges import Edge, find_edges
from jaxmc.numerics.jumps.piecewise import Piecewise
from jaxmc.tracing.deferred import deferred
from jaxmc.tracing.integrand import Integrand
from jaxmc.tracing.switches import Trait, has_switches

_MOST_JUMPS = 4


def jump_term(problem: Piecewise, like: Array) -> Array:
    """Zeros `like` the integral, with the derivatives that its moving switches add.

    A derivative whose term cannot be had is NaN, unless the problem has it `otherwise`.
    """
    return derivative_term(like, _deferred_term, (problem, stop_gradient(like)))


@broadcasting
def moving_jumps(problem: Piecewise) -> tuple[Array, Array]:
    """The places of the largest jumps along a scalar z, as they move, and the fall across each.

    The falls are NaN if there are more jumps than those.
    """
    leaves = jax.tree.leaves(problem)
    f = Integrand(problem, 1, [True] * len(leaves))
    if not len(f.traits):
        return jnp.zeros(0), jnp.zeros(0)
    edges = find_edges(f)
    direction = edges.normal[:, 0]
    falls = edges.weight * direction * (edges.values[:, 0, 0] - edges.values[:, 1, 0])
    falls = jnp.where(edges.used, falls * jnp.where(edges.unknown, jnp.nan, 1), 0)
    # Several searches may have found one crossing.
    same = (edges.z == edges.z.T) & (edges.switch[:, None] == edges.switch)
    first = jnp.argmax(same, axis=1) == jnp.arange(len(same))
    falls = jnp.where(first, jnp.sum(jnp.where(same, falls, 0), axis=1), 0)
    falls *= jnp.where(jnp.sum(falls != 0) > _MOST_JUMPS, jnp.nan, 1)
    largest = jax.lax.top_k(jnp.nan_to_num(jnp.abs(falls), nan=jnp.inf), _MOST_JUMPS)[1]
    return (edges.z[:, 0] + direction * _shifts(f, leaves, edges))[largest], falls[largest]


def _deferred_term(params: tuple[Piecewise, Array]) -> Array:
    problem, like = params
    if not has_switches(problem, kinks=True):
        return jnp.zeros_like(like)
    return deferred((_term,) if problem.otherwise is None else (_rescued, _term), problem, like)


def _term(problem: Piecewise, order: int, moving: list[bool], rescue: bool = False) -> Array | None:
    if not has_switches(problem, kinks=order > 1):
        return None
    f = Integrand(problem, order, moving)
    if not np.any(f.traits & Trait.MOVES):
        return None
    edges = find_edges(f)
    is_plain = order == 1 and problem.measured and not np.any(f.traits & Trait.OPAQUE)
    if is_plain or not rescue:
        return _slivers(f, problem, edges)
    assert problem.otherwise is not None
    unknown = jnp.any(edges.unknown)
    term = _slivers(f, problem, edges._replace(unknown=jnp.zeros_like(edges.unknown)))
    return jnp.where(unknown, moving_only_if(unknown, problem.otherwise)(), term)


_rescued = functools.partial(_term, rescue=True)


def _shifts(f: Integrand, leaves: list[Any], edges: Edge) -> Array:
    """Zeros, with the motion of each edge along its normal. Each Newton step gains an order."""
    leaves = moving_only_if(jnp.any(edges.used), leaves)

    def shift(edge: Edge) -> Array:
        moved = zero = jnp.zeros_like(edge.derivative)
        for _ in range(f.order):
            margin = f.margin(leaves, edge.switch, edge.z + moved * edge.normal)
            moved -= with_derivatives(zero, lambda x: x, margin) / edge.derivative
        return jnp.where(edge.used, moved, 0)

    shifts: Array = f.mapped(shift, edges, f.order)
    return shifts


def _slivers(f: Integrand, problem: Piecewise, edges: Edge) -> Array:
    """Each side's part of S, by a Gauss rule that is exact to this order."""
    nodes, weights = np.polynomial.legendre.leggauss((f.order + 1) // 2)
    leaves = moving_only_if(jnp.any(edges.used), jax.tree.leaves(problem))
    is_normal = f.problem.lines() is None

    def sliver(given: tuple[Edge, Array, Array]) -> Array:
        edge, start, end = given

        def at(node: Array, offset: Array, forced: Array) -> Array:
            move = (start + (end - start) * (1 + node) / 2) * edge.normal
            log_ratio = -jnp.sum(move * (edge.z + move / 2)) * is_normal
            return f.values(leaves, forced, edge.z + offset * edge.normal + move) * jnp.exp(
                log_ratio
            )

        sides = edge.values
        if f.order > 1:
            both = jax.vmap(jax.vmap(at, (None, 0, 0)), (0, None, None))
            found = both(jnp.asarray(nodes, end.dtype), edge.offsets, edge.forced)
            sides = jnp.sum(jnp.asarray(weights / 2, found.dtype)[:, None, None] * found, axis=0)
        sides = jnp.where(edge.used, sides - jnp.where(edge.real, 0, stop_gradient(sides)), 0)
        # The power gives NaN a way into every order, also where F is constant on both sides.
        sides += jnp.where(edge.unknown, jnp.nan, 0) * (end - start) ** (f.order - 1)
        sides *= jnp.where(edge.unknown, jnp.nan, edge.weight) * (end - start)
        return sides * jnp.array([[1], [-1]], sides.dtype)

    starts = problem.drift(edges.z[:, 0]) * edges.normal[:, 0]
    masses = f.mapped(sliver, (edges, starts, _shifts(f, leaves, edges)), 2 * len(nodes))
    steps = jnp.abs(edges.offsets[:, :1]) * edges.normal
    return problem.total(jnp.stack([edges.z - steps, edges.z + steps], axis=1), masses)
