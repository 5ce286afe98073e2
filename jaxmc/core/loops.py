"""The loop that algorithms share: it counts its iterations, has a cap, and stops at a fault."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

S = TypeVar("S")


def iterate(
    step: Callable[[S, Array], S],
    start: S,
    going: Callable[[S], Any],
    *,
    cap: Any = 2**31 - 1,
    at_least_once: bool = False,
) -> tuple[S, Array]:
    """Steps while the state is `going`, and returns it with the number of iterations made.

    Args:
        step: Takes the state and the number of the iteration, from 0.
        start: The first state. If it has a `fault`, a failure there ends the loop.
        going: Whether a state needs another iteration.
        cap: The most iterations. The caller judges a state that was still going.
        at_least_once: For a blank `start`, which the first iteration fills: `step` then stands
            once.
    """

    def wanted(carry: tuple[S, Array]) -> Any:
        state, iteration = carry
        more = going(state) & (iteration < cap)
        if hasattr(state, "fault"):
            more &= state.fault.ok
        return more | (iteration == 0) if at_least_once else more

    def advance(carry: tuple[S, Array]) -> tuple[S, Array]:
        return step(*carry), carry[1] + 1

    return jax.lax.while_loop(wanted, advance, (start, jnp.int32(0)))


def over_flagged(flags: Array, visit: Callable[[Array, S], S], start: S) -> S:
    """Passes a state through `visit`, with the index of each true flag. Others cost no time."""

    def visit_next(carry: tuple[Array, S]) -> tuple[Array, S]:
        place = jnp.argmax(carry[0])
        return carry[0].at[place].set(False), visit(place, carry[1])

    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), visit_next, (flags, start))[1]
