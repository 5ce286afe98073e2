"""An integrand with its switches showing, for `numerics.jumps`."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.blocks import map_in_groups
from jaxmc.core.gradients import in_both_modes
from jaxmc.core.pytree import flatten
from jaxmc.tracing.blockwise import footprint
from jaxmc.tracing.switches import Finder, Flow, Run, Scope

_SCRATCH_BYTES = 2**28


class Integrand:
    """That of a `Piecewise` problem, for derivatives of one order in its `moving` leaves."""

    def __init__(self, problem: Any, order: int, moving: list[bool]) -> None:
        self.problem, self.order = stop_gradient(problem), order
        self.still, structure = flatten(self.problem)
        closed = jax.make_jaxpr(lambda x, z: structure.unflatten(x).integrand(z))(
            self.still, problem.point
        )
        finder = Finder(problem.point.dtype, kinks=order > 1)
        flows = [Flow(Flow.PARAMETER * moves) for moves in moving]
        self._watched = finder.find(closed, [*flows, Flow.POINT], Scope.OUTSIDE)
        self.traits, self._differentiated = self._watched.traits, finder.differentiated
        self._bytes = footprint(closed.jaxpr, [False] * len(moving) + [True], taped=True)
        self._bytes += 32 * len(self.traits)

    def run(self, z: Array, forced: Array | None = None) -> Run:
        """With the parameters held still."""
        return self._watched.run([*self.still, z], forced)

    def margin(self, leaves: list[Any], switch: Array, z: Array) -> Array:
        """Of one switch, as a function of the problem's leaves too."""
        return self._in_both_modes(
            lambda *x: [self._watched.run(list(x[:-1]), None).margins[x[-1]]], [*leaves, z, switch]
        )

    def values(self, leaves: list[Any], forced: Array, z: Array) -> Array:
        """Likewise the integrand's, with some switches forced."""
        return self._in_both_modes(
            lambda *x: self._watched.run(list(x[:-1]), x[-1]).outputs[:1], [*leaves, z, forced]
        )

    def mapped(self, function: Callable[..., Any], rows: Any, points: int) -> Any:
        """`vmap` of a function that evaluates so many points, in groups that bound the memory."""
        count = len(jax.tree.leaves(rows)[0])
        groups = min(math.ceil(count * points * self._bytes / _SCRATCH_BYTES), count)
        if groups <= 1:
            return jax.vmap(function)(rows)
        return map_in_groups(jax.checkpoint(jax.vmap(function), prevent_cse=False), rows, groups)

    def _in_both_modes(self, function: Callable[..., list[Array]], inputs: list[Any]) -> Array:
        for name, jacobian in (("custom_vjp_call", jax.jacrev), ("while", jax.jacfwd)):
            if name in self._differentiated:
                found: Array = in_both_modes(function, jacobian, inputs)[0]
                return found
        return function(*inputs)[0]
