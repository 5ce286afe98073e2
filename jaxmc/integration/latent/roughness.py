"""Finds the groups whose density has a jump or a kink, where a derivative would lack a term.

The program shows whether it has any comparison, and whether one could move with a parameter. Most
of those are harmless, such as the check that a rate is positive, so the density's values decide.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import sum_of
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import pytree, select
from jaxmc.integration.latent.groups import Groups
from jaxmc.integration.latent.newton import Laplace
from jaxmc.numerics.floats import eps
from jaxmc.tracing.deferred import deferred
from jaxmc.tracing.integrand import Integrand
from jaxmc.tracing.switches import Trait, has_switches

_STATIONS, _ZOOM, _MOST_ZOOMS = 32, 7, 5
# A change of gradient below this, in peak densities for each sd, is let pass.
_LEAST_KINK = 1e-3


class _Window(NamedTuple):
    middle: Array
    spacing: Array
    size: Array
    ratio: Array
    going: Array


def _orders_of_smoothness(groups: Groups, main: Laplace, walled: Array) -> Array:
    """For each group, the first order of derivative that a moving switch would spoil.

    That is 1 at a jump, 2 at a kink, 3 at a jump of the curvature, and otherwise infinite. Along
    each axis through the mode it closes in on the largest fourth difference. With spacing h, that
    goes as h^j at a jump of derivative j, and as h^4 where the density is smooth. In several
    dimensions a wall may lie off the axes, so one that the nodes met counts too.
    """
    dtype, ones = main.centre.dtype, jnp.ones_like(main.log_det)
    stations = (np.arange(_STATIONS) - (_STATIONS - 1) / 2).astype(dtype)
    noise = 16 * (eps(ones) * (1 + jnp.abs(main.log_density)) + main.grain)

    def along(axis: Array) -> Array:
        def zoom(window: _Window, _: Array) -> _Window:
            z = window.middle[None] + window.spacing[None] * stations[:, None]
            logs = jax.vmap(groups)(main.centre[None] + z[..., None] * axis[None])
            density = jnp.nan_to_num(jnp.exp(logs - main.log_density[None]))
            differences = jnp.abs(jnp.diff(density, 4, axis=0))
            size, place = jnp.max(differences, axis=0), jnp.argmax(differences, axis=0)
            middle = window.middle + window.spacing * (place - (_STATIONS - 5) / 2).astype(dtype)
            going = size > jnp.maximum(64 * noise, _LEAST_KINK * window.spacing)
            new = _Window(middle, window.spacing / _ZOOM, size, size / window.size, going)
            return select(window.going, new, window)

        start = _Window(0 * ones, 0.4 * ones, jnp.inf * ones, 0 * ones, ones > 0)
        end = iterate(zoom, start, lambda window: jnp.any(window.going), cap=_MOST_ZOOMS)[0]
        # The largest difference at a jump is 1 to 3 times it, so the ratio is known only so well.
        order = 1 + jnp.floor(jnp.maximum(-jnp.log(3 * end.ratio) / np.log(_ZOOM) + 1, 0))
        return jnp.where((end.size > noise) & (order <= 3), order, jnp.inf)

    orders = jnp.min(jax.lax.map(along, main.scale.transpose(2, 0, 1)), axis=0)
    return jnp.where(walled & (groups.shape[1] > 1), 1, orders)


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
    return _orders_of_smoothness(stop_gradient(groups), main, walled) > 2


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
    smoothness = _orders_of_smoothness(
        *stop_gradient((problem.groups, problem.main, problem.walled))
    )
    leaves = itertools.compress(jax.tree.leaves(problem), moving)
    # Parameters may hold infinite bounds, or data with gaps.
    change = sum_of([jnp.nan_to_num(x - stop_gradient(x)) for x in leaves])
    return jnp.where(smoothness <= order, jnp.nan, 0) * change**order
