"""Makes a derivative NaN where a moving jump or kink would leave a term out of it.

The program shows whether any comparison could move with a parameter. Most of those are harmless,
such as the check that a rate is positive, so the density's own values decide.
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


def unless_switches_move(groups: Groups, main: Laplace, walled: Array) -> Array:
    """Zeros, whose derivatives are NaN from the order at which a group would lack a term."""
    if not has_switches(groups, kinks=True):
        return jnp.zeros_like(main.log_det)
    return deferred((_mark,), _Problem(groups, main, walled), main.log_det)


def _mark(problem: _Problem, order: int, moving: list[bool]) -> Array | None:
    if not np.any(Integrand(problem, order, moving).traits & Trait.MOVES):
        return None
    groups, main, walled = stop_gradient((problem.groups, problem.main, problem.walled))
    rough = is_rough(groups, main, order) | (walled & (groups.shape[1] > 1))
    leaves = itertools.compress(jax.tree.leaves(problem), moving)
    # Parameters may hold infinite bounds, or data with gaps.
    change = sum_of([jnp.nan_to_num(x - stop_gradient(x)) for x in leaves])
    return jnp.where(rough, jnp.nan, 0) * change**order


class _Window(NamedTuple):
    middle: Array
    spacing: Array
    size: Array
    ratio: Array
    going: Array


def is_rough(groups: Groups, main: Laplace, order: int) -> Array:
    """Whether the density, or a derivative below this order, jumps along an axis through the mode.

    It closes in on the largest fourth difference. With spacing h, that goes as h^j at a jump of
    derivative j, and as h^4 where the density is smooth.
    """
    dtype = main.centre.dtype
    stations = (np.arange(_STATIONS) - (_STATIONS - 1) / 2).astype(dtype)
    noise = 16 * eps(main.centre) * (1 + jnp.abs(main.log_density))
    noise += 16 * eps(main.centre) * jnp.sqrt(main.squared_distance(0 * main.centre))
    least = max(8 * eps(noise) ** 0.5, 1e-4)

    def along(axis: Array) -> Array:
        def zoom(window: _Window, iteration: Array) -> _Window:
            z = window.middle[None] + window.spacing[None] * stations[:, None]
            logs = jax.vmap(groups)(main.centre[None] + z[..., None] * axis[None])
            density = jnp.nan_to_num(jnp.exp(logs - main.log_density[None]))
            differences = jnp.abs(jnp.diff(density, 4, axis=0))
            size, place = jnp.max(differences, axis=0), jnp.argmax(differences, axis=0)
            middle = window.middle + window.spacing * (place - (_STATIONS - 5) / 2).astype(dtype)
            going = size > jnp.maximum(64 * noise, least * window.spacing ** (order - 1))
            new = _Window(middle, window.spacing / _ZOOM, size, size / window.size, going)
            return select(window.going, new, window)

        ones = jnp.ones_like(noise)
        start = _Window(0 * ones, 0.4 * ones, jnp.inf * ones, 0 * ones, ones > 0)
        end = iterate(zoom, start, lambda window: jnp.any(window.going), cap=_MOST_ZOOMS)[0]
        return (end.size > noise) & (end.ratio > _ZOOM ** (1.0 - order) / 4)

    return jnp.any(jax.lax.map(along, main.scale.transpose(2, 0, 1)), axis=0)
