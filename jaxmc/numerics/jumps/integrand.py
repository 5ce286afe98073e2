"""What an integral must say of itself, and its integrand with the switches showing."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.blocks import map_in_groups
from jaxmc.core.gradients import in_both_modes
from jaxmc.core.pytree import flatten
from jaxmc.numerics.jumps.crossings import Lines
from jaxmc.tracing.blockwise import footprint
from jaxmc.tracing.switches import Finder, Flow, Run, Scope

_SCRATCH_BYTES = 2**28


class Piecewise:
    """An integral whose integrand may have switches. A subclass is a pytree of its parameters.

    Attributes:
        n: How many points the integral's own estimate has, which sets the effort.
        key: For the lines and the choice of crossings; None for a fixed one.
        measured: Whether the lines stand for the measure. If not, they only show that jumps exist.
        otherwise: A pytree that gives the whole term where that would be NaN.
    """

    n: int
    key: Array | None = None
    measured: bool = True
    otherwise: Callable[[], Array] | None = None

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of the vector z. Without `lines`, it holds standard normals."""
        raise NotImplementedError

    def integrand(self, z: Array) -> tuple[Array, Array]:
        """A vector of values, and the point for which z stands, as a vector too."""
        raise NotImplementedError

    def lines(self) -> Lines | None:
        """Lines of its own, if z is not normal."""
        return None

    def drift(self, z: Array) -> Array:
        """Zeros, with the motion of the points at these values of a scalar z."""
        return jnp.zeros_like(z)

    def total(self, z: Array, masses: Array) -> Array:
        """The term, from the parts of S on the two sides of each edge and the points there."""
        return jnp.sum(masses, axis=(0, 1))

    def is_first_order(self, below: Array, above: Array) -> Array | bool:
        """Whether `total` has only a first derivative across a jump between these values."""
        return bool(self.point.size > 1)


class Integrand:
    """A problem's integrand, for derivatives of one order in the leaves that are `moving`."""

    def __init__(self, problem: Piecewise, order: int, moving: list[bool]) -> None:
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
