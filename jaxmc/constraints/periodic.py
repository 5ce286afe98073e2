"""Intervals whose ends are one point, as those of an angle are."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_array
from jaxmc.core.gradients import IGNORED
from jaxmc.core.pytree import PyTree
from jaxmc.numerics.floats import clip_inside
from jaxmc.tracing.driver import stage

# A stretch of a circle with at most this much of the weight counts as empty.
_NEGLIGIBLE = 1e-3


class Periodic(NamedTuple):
    """The support of an angle, a phase or a time of day, on which `high` is `low` again.

    It serves wherever `support=` takes a pair. `posterior`, `adaptive_importance`, `laplace`,
    `bridge` and `marginalize` then see mass that lies across the ends as one mode. The density is
    evaluated only between the ends. The Samples of the first two, and of `importance`, give
    circular means, and spreads and quantiles about those. Other functions take it as a plain pair.

    Attributes:
        low: A finite number, or an array with one for each entry.
        high: `low` plus the period.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> day = mc.Periodic(0, 24)
        >>> fit = mc.laplace(lambda t: 50 * jnp.cos(jnp.pi * (t - 23.5) / 12), 0, support=day)
        >>> print(f"{fit.mode:.1f}")
        23.5
    """

    low: Any
    high: Any


def periods_of(spec: PyTree, support: Any) -> dict[int, Periodic]:
    """The ends of each periodic leaf of a point, in its shape and dtype, by the leaf's number."""
    declared = jax.tree.leaves_with_path(support, is_leaf=lambda x: isinstance(x, Periodic))
    return {
        number: Periodic(
            *(jnp.broadcast_to(as_array(x, "support").astype(leaf.dtype), leaf.shape) for x in own)
        )
        for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(spec))
        for prefix, own in declared
        if isinstance(own, Periodic) and path[: len(prefix)] == prefix
    }


@jax.named_scope(IGNORED)  # On the circle this is no jump.
def wrap(x: Array, low: Array, high: Array) -> Array:
    """`x`, moved by whole periods to lie strictly between `low` and `high`."""
    period = high - low
    return clip_inside(x - period * jnp.floor((x - low) / period), low, high)


@stage()
def emptiest_place(x: Array, weights: Array, low: Array, high: Array) -> Array:
    """For each column of angles, the middle of the widest arc that holds next to no weight.

    Rows that are not finite have no weight. With no weight at all the place is `low`.
    """

    def of_column(turns: Array) -> Array:
        mass = jnp.where(jnp.isfinite(turns) & (weights > 0), weights, 0)
        turns, mass = jax.lax.sort((jnp.nan_to_num(turns) % 1, mass), num_keys=1)
        below = jnp.cumsum(mass) / jnp.sum(mass)
        # The arc from each point ends where it would take in too much, perhaps on a second lap.
        last = jnp.searchsorted(jnp.append(below, below + 1), below + _NEGLIGIBLE, side="right")
        widths = jnp.append(turns, turns + 1)[last] - turns
        return jnp.where(jnp.sum(mass) > 0, (turns + widths / 2)[jnp.argmax(widths)] % 1, 0)

    period = high - low
    places: Array = jax.vmap(of_column, 1)((x - low[None]) / period[None])
    return low + period * places
