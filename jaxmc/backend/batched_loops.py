"""Control flow that stays cheap under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

_ELEMENTS_AT_ONCE = 256
# The driver compiles a loop in this scope only when it first runs.
SELDOM = "jaxmc_seldom"
P = TypeVar("P")
S = TypeVar("S")
# On a CPU a batch element costs about this many times more alone than in a batch.
_SOLO_COST = 16


def lazy_cond(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `condition`, else `state`. Not differentiable.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one iteration runs
    only if some batch element needs it.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(carry[0]), update(carry[1])

    with jax.named_scope(SELDOM):
        return jax.lax.while_loop(lambda carry: carry[0], once, (condition, state))[1]


def cond_on_gathered(condition: Array, update: Callable[[Any, T], T], inputs: Any, state: T) -> T:
    """`update(inputs, state)` if `condition`, else `state`. Not differentiable.

    Under `vmap` the batch elements that need it are gathered into small blocks, so that neither
    the time nor the memory of `update` is spent on the others. It must close over no array.
    """

    @jax.custom_batching.custom_vmap
    def one_element(condition: Array, inputs: Any, state: T) -> T:
        return lazy_cond(condition, lambda state: update(inputs, state), state)

    @one_element.def_vmap
    def whole_batch(count: int, batched: Any, condition: Array, inputs: Any, state: T) -> Any:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[1])

        def block(carry: tuple[Array, T]) -> tuple[Array, T]:
            pending, state = carry
            (elements,) = jnp.nonzero(pending, size=min(count, _ELEMENTS_AT_ONCE), fill_value=count)
            # Spare places repeat a batch element that needs the work anyway, and are then dropped.
            source = jnp.where(elements < count, elements, elements[0])
            picked = jax.tree.map(lambda x, has: x[source] if has else x, inputs, batched[1])
            new = jax.vmap(update, (axes, 0))(picked, jax.tree.map(lambda x: x[source], state))
            state = jax.tree.map(lambda x, y: x.at[elements].set(y, mode="drop"), state, new)
            return pending.at[elements].set(False, mode="drop"), state

        start = jax.tree.map(
            functools.partial(widened, count), (condition, state), (batched[0], batched[2])
        )
        end = jax.lax.while_loop(lambda carry: jnp.any(carry[0]), block, start)[1]
        return end, jax.tree.map(lambda _: True, end)

    result: T = one_element(condition, inputs, state)
    return result


def widened(count: int, x: Array, is_batched: bool) -> Array:
    """An argument of a rule for `vmap`, with the batch axis whether it had one or not."""
    return x if is_batched else jnp.broadcast_to(x, (count, *x.shape))


@jax.custom_batching.custom_vmap
def most_in_batch(count: Array) -> Array:
    """Keeps a loop's counter common to the batch elements, so that its slices stay slices."""
    return count


@most_in_batch.def_vmap
def _most_in_batch(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return most_in_batch(jnp.max(count)), False


def batch_in_groups(compute: Callable[..., T], *inputs: Any, group: int = 8) -> T:
    """`compute(*inputs)`, with the batch elements of `vmap` taken `group` at a time on a CPU.

    For heavy work of uneven length: a group fits the cache and waits for no other. It is not
    differentiable.
    """
    once = jax.jit(compute)
    grouped = jax.custom_batching.custom_vmap(once)

    @grouped.def_vmap
    def group_by_group(count: int, batched: Any, *inputs: Any) -> Any:
        def own(element: Array) -> Any:
            return jax.tree.map(lambda x, has: x[element] if has else x, inputs, tuple(batched))

        def in_groups() -> Any:
            if group == 1:  # The elements of an outer `vmap` then go one by one too.
                return jax.lax.map(lambda element: grouped(*own(element)), np.arange(count))

            # Written in place, since a reshaped output would be copied. The last two may overlap.
            def write(number: Array, outputs: Any) -> Any:
                start = jnp.minimum(number * group, count - group).astype(jnp.uint32)
                update = functools.partial(
                    jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0
                )
                return jax.tree.map(
                    update, outputs, together(start + np.arange(group, dtype=np.uint32))
                )

            together = jax.jit(jax.vmap(lambda element: once(*own(element))))
            shapes = jax.eval_shape(together, np.arange(group, dtype=np.uint32))
            empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
            return jax.lax.fori_loop(0, -(-count // group), write, empty)

        def all_at_once() -> Any:
            axes = jax.tree.map(lambda has: 0 if has else None, tuple(batched))
            return jax.vmap(once, axes)(*inputs)

        if group > 1 and count <= group:
            outputs = all_at_once()
        else:
            outputs = jax.lax.platform_dependent(cpu=in_groups, default=all_at_once)
        return outputs, jax.tree.map(lambda _: True, outputs)

    result: T = grouped(*inputs)
    return result


def while_with_stragglers(
    going: Callable[[P, S], Array], step: Callable[[P, S], S], params: P, state: S
) -> S:
    """Repeats `step` while `going`. Not differentiable; closures must hold no traced value.

    A mapped `while_loop` steps every batch element until the last is done, so one batch element
    that runs to its cap makes all of them do so. Here the last few batch elements finish one at a
    time.
    """

    def alone(params: P, state: S) -> S:
        return jax.lax.while_loop(lambda s: going(params, s), lambda s: step(params, s), state)

    def together(count: int, batched: Any, params: P, state: S) -> tuple[S, Any]:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched[0])
        state = jax.tree.map(functools.partial(widened, count), state, batched[1])

        def step_if_going(params: P, state: S) -> Any:
            chosen = functools.partial(jnp.where, going(params, state))
            return jax.tree.map(chosen, step(params, state), state)

        active, step_all = jax.vmap(going, (axes, 0)), jax.vmap(step_if_going, (axes, 0))
        few = jax.lax.platform_dependent(cpu=lambda: max(count // _SOLO_COST, 1), default=lambda: 1)
        state = jax.lax.while_loop(
            lambda s: jnp.sum(active(params, s)) > few, lambda s: step_all(params, s), state
        )
        left = active(params, state)
        (order,) = jnp.nonzero(left, size=max(count // _SOLO_COST, 1))

        def finish(number: Array, state: S) -> S:
            element = order[number]
            own = jax.tree.map(lambda x, mapped: x[element] if mapped else x, params, batched[0])
            done = alone(own, jax.tree.map(lambda x: x[element], state))
            merged: S = jax.tree.map(lambda old, new: old.at[element].set(new), state, done)
            return merged

        if count:
            state = jax.lax.fori_loop(0, jnp.sum(left), finish, state)
        return state, jax.tree.map(lambda _: True, state)

    mappable = jax.custom_batching.custom_vmap(alone)
    mappable.def_vmap(together)
    final: S = mappable(params, state)
    return final
