"""Finds the groups whose density has a jump or a kink, where a derivative would lack a term.

The program shows whether it has any comparison, and whether one could move with a parameter. Most
of those are harmless, such as the check that a rate is positive, so the density's values decide.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import sum_of
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import flatten, pytree
from jaxmc.integration.latent.groups import Groups
from jaxmc.integration.latent.newton import Laplace
from jaxmc.numerics.floats import eps
from jaxmc.tracing.deferred import deferred
from jaxmc.tracing.integrand import Integrand
from jaxmc.tracing.switches import Trait, has_switches

_STATIONS, _ZOOM, _MOST_ZOOMS = 32, 7, 6
# A jump below this fraction of the function's largest size is let pass.
_LEAST_JUMP = 1e-3


class _Window(NamedTuple):
    middle: Array
    spacing: Array
    top: Array
    going: Array


def _has_jump(function: Callable[[Array, Array], Array], main: Laplace, walled: Array) -> Array:
    """Whether `function(y, axis)` jumps along any axis through the mode, for each group.

    It closes in on the largest fourth difference, which shrinks with the spacing unless there is a
    jump. In several dimensions a wall may lie off the axes, so one that the nodes met counts too.
    """
    dtype, ones = main.centre.dtype, jnp.ones_like(main.log_det)
    stations = (np.arange(_STATIONS) - (_STATIONS - 1) / 2).astype(dtype)
    noise = 1024 * (eps(ones) * (1 + jnp.abs(main.log_density)) + main.grain)

    def along(axis: Array) -> Array:
        def zoom(window: _Window, _: Array) -> _Window:
            z = window.middle[None] + window.spacing[None] * stations[:, None]
            places = main.centre[None] + z[..., None] * axis[None]
            values = jnp.nan_to_num(jax.vmap(function, (0, None))(places, axis), posinf=0, neginf=0)
            top = jnp.maximum(window.top, jnp.max(jnp.abs(values), axis=0))
            differences = jnp.abs(jnp.diff(values, 4, axis=0))
            place = (jnp.argmax(differences, axis=0) - (_STATIONS - 5) / 2).astype(dtype)
            is_large = jnp.max(differences, axis=0) > top * jnp.maximum(noise, _LEAST_JUMP)
            middle = window.middle + window.spacing * place
            return _Window(middle, window.spacing / _ZOOM, top, window.going & is_large)

        start = _Window(0 * ones, 0.4 * ones, 0 * ones, ones > 0)
        return iterate(zoom, start, lambda window: jnp.any(window.going), cap=_MOST_ZOOMS)[0].going

    found = jnp.any(jax.lax.map(along, main.scale.transpose(2, 0, 1)), axis=0)
    return found | (walled & (main.dim > 1))


@pytree
class _Problem:
    groups: Groups
    main: Laplace
    walled: Array

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.main.centre.shape, self.main.centre.dtype)

    def integrand(self, y: Array) -> Array:
        return self.groups(y)


def is_smooth(groups: Groups, main: Laplace, walled: Array) -> Array:
    """Which groups have no jump and no kink."""
    if not has_switches(groups, kinks=True):
        return ~walled
    still = stop_gradient(groups)

    def with_gradient(y: Array, axis: Array) -> Array:
        density, change = jax.jvp(lambda y: jnp.exp(still(y) - main.log_density), (y,), (axis,))
        total: Array = density + change
        return total

    return ~_has_jump(with_gradient, main, walled)


def unless_switches_move(groups: Groups, main: Laplace, walled: Array) -> Array:
    """Zeros, whose derivatives are NaN from the order at which a group would lack a term."""
    if not has_switches(groups, kinks=True):
        return jnp.zeros_like(main.log_det)
    return deferred((_mark,), _Problem(groups, main, walled), main.log_det)


def _mark(problem: _Problem, order: int, moving: list[bool]) -> Array | None:
    traits = Integrand(problem, order, moving).traits
    # A switch inside a derivative rule, as in `softplus`, matters only to the rule's derivative.
    if not np.any((traits & Trait.MOVES > 0) & ((traits & Trait.RULED == 0) | (order > 1))):
        return None
    still, structure = flatten(stop_gradient(problem))
    given = list(itertools.compress(still, moving))
    tangents = [
        np.cos(np.arange(x.size) + i).astype(x.dtype).reshape(x.shape) for i, x in enumerate(given)
    ]

    def density(parameters: list[Array], y: Array, order: int) -> Array:
        """Plus its derivatives below this order, which jump only at a kink that really moves."""
        if order > 1:
            lower = functools.partial(density, y=y, order=order - 1)
            value, change = jax.jvp(lower, (parameters,), (tangents,))
            total: Array = value + change
            return total
        own = iter(parameters)
        moved = structure.unflatten(
            next(own) if moves else x for x, moves in zip(still, moving, strict=True)
        )
        return jnp.exp(moved.groups(y) - moved.main.log_density)

    main, walled = stop_gradient((problem.main, problem.walled))
    lacks_a_term = _has_jump(lambda y, _: density(given, y, order), main, walled)
    leaves = itertools.compress(jax.tree.leaves(problem), moving)
    # Parameters may hold infinite bounds, or data with gaps.
    change = sum_of([jnp.nan_to_num(x - stop_gradient(x)) for x in leaves])
    return jnp.where(lacks_a_term, jnp.nan, 0) * change**order
