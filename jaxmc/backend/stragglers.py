"""A loop whose slowest lanes do not hold up the others under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import select, take

P = TypeVar("P")
S = TypeVar("S")

# On a CPU a lane costs about this many times more alone than in a batch.
_SOLO_COST = 16


def loop(going: Callable[[P, S], Array], step: Callable[[P, S], S], params: P, state: S) -> S:
    """Repeats `step` while `going`. Not differentiable; closures must hold no traced value.

    A mapped `while_loop` steps every lane until the last is done, so one lane that runs
    to its cap makes all of them do so. Here the last few lanes finish one at a time.
    """

    def alone(params: P, state: S) -> S:
        return jax.lax.while_loop(lambda s: going(params, s), lambda s: step(params, s), state)

    def together(lanes: int, batched: Any, params: P, state: S) -> tuple[S, Any]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched[0])
        state = jax.tree.map(
            lambda x, mapped: x if mapped else jnp.broadcast_to(x, (lanes, *x.shape)),
            state,
            batched[1],
        )
        active, step_all = jax.vmap(going, (axes, 0)), jax.vmap(step, (axes, 0))
        few = jax.lax.platform_dependent(cpu=lambda: max(lanes // _SOLO_COST, 1), default=lambda: 1)
        state = jax.lax.while_loop(
            lambda s: jnp.sum(active(params, s)) > few,
            lambda s: select(active(params, s), step_all(params, s), s),
            state,
        )
        left = active(params, state)
        (order,) = jnp.nonzero(left, size=max(lanes // _SOLO_COST, 1))

        def finish(turn: Array, state: S) -> S:
            lane = order[turn]
            own = jax.tree.map(lambda x, mapped: x[lane] if mapped else x, params, batched[0])
            done = alone(own, take(state, lane))
            merged: S = jax.tree.map(lambda old, new: old.at[lane].set(new), state, done)
            return merged

        if lanes:
            state = jax.lax.fori_loop(0, jnp.sum(left), finish, state)
        return state, jax.tree.map(lambda _: True, state)

    mappable = jax.custom_batching.custom_vmap(alone)
    mappable.def_vmap(together)
    final: S = mappable(params, state)
    return final
