"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `condition`, else `state`. Not differentiable.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one turn runs
    only if some lane needs it.
    """

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(carry[0]), update(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], turn, (condition, state))[1]
