"""Shapes hot elementwise code for XLA's CPU compiler. Other devices get plain code.

On a CPU, XLA copies a cheap producer into each of its consumers, and does not vectorise a
loop that holds a table lookup or a call to the C library. Random bits then get computed
several times over, one at a time. Large temporaries also cost a page fault each 4 kB.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

# This many numbers fit a CPU's cache.
BLOCK = 2**16
_WORTH_A_KERNEL, _LONG_AXIS = 2**14, 64


def fusion_barrier(stage: Callable[[], T]) -> T:
    """`stage()`, compiled as a kernel of its own whose inputs and outputs are in memory."""
    once = jax.jit(stage)
    shapes = jax.eval_shape(once)
    # A barrier alone is removed before fusion; a branch on a hidden constant is not.
    always = jax.lax.platform_dependent(
        cpu=lambda: jax.lax.optimization_barrier(jnp.array(True)), default=lambda: jnp.array(True)
    )
    result: T = jax.lax.cond(always, once, lambda: jax.tree.map(jnp.zeros_like, shapes))
    return result


def side_by_side(stage: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    """`fusion_barrier` for two like arrays that share most of their work.

    A kernel has one output, so that work is done once only if they are interleaved in one array.
    """

    def interleaved() -> Array:
        first, second = (x.ravel()[:, None] for x in once())
        return jnp.where(jnp.arange(2)[None] == 0, first, second)

    def on_a_cpu() -> tuple[Array, Array]:
        pairs, shape = fusion_barrier(interleaved), jax.eval_shape(once)[0].shape
        return pairs[:, 0].reshape(shape), pairs[:, 1].reshape(shape)

    once = jax.jit(stage)
    both: tuple[Array, Array] = jax.lax.platform_dependent(cpu=on_a_cpu, default=once)
    return both


def fills_a_kernel(size: int) -> bool:
    """Whether so many entries are worth a kernel of their own, and stay in the cache after it."""
    return _WORTH_A_KERNEL <= size <= 4 * BLOCK


def on_flat(function: Callable[[Array], Array], x: Array) -> Array:
    """An elementwise function, kept from a loop along a short last axis."""
    if x.ndim < 2 or x.size < _WORTH_A_KERNEL or x.shape[-1] >= _LONG_AXIS:
        return function(x)
    return fusion_barrier(lambda: function(x.ravel())).reshape(x.shape)


def once_for_all(compute: Callable[[], T], small: Array, large: Array) -> T:
    """A function of a `small` vector, which XLA would compute again for each row of `large`."""
    worth_it = 1 < small.size <= _LONG_AXIS and large.size >= _WORTH_A_KERNEL
    return fusion_barrier(compute) if worth_it else compute()


def lookup(tables: T, index: Any) -> T:
    """`table[index]` of each leaf, for indices that are known to be in range."""
    found: T = jax.tree.map(
        lambda x: x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False), tables
    )
    return found


def count_at_most(ordered: Array, x: Array, start: Any = 0, size: int | None = None) -> Array:
    """How many entries of an ascending vector are at most each `x`; 0 for a NaN.

    With a `size`, it is of so many entries from `start` on, which may differ for each `x`.
    `searchsorted` carries two arrays, and unrolled a CPU repeats early steps in each later one.
    """
    length = len(ordered) if size is None else size
    steps = length.bit_length()

    def halve(number: Any, count: Array) -> Array:
        more = jnp.minimum(count + (1 << (steps - 1 - number)), length).astype(jnp.int32)
        return jnp.where(lookup(ordered, start + more - 1) <= x, more, count)

    count: Array = jax.lax.platform_dependent(
        jnp.zeros_like(x, jnp.int32),
        cpu=lambda zeros: jax.lax.fori_loop(0, steps, halve, zeros),
        default=lambda zeros: functools.reduce(lambda x, i: halve(i, x), range(steps), zeros),
    )
    return count


def count_by_pairs(ordered: Array, x: Array) -> Array:
    """`count_at_most` for two short vectors, with no loop."""
    return small_sum(ordered[None] <= x[:, None])


def small_sum(counts: Array) -> Array:
    """The sum of flags or counts along the last axis, if that is below 2^24.

    XLA has a library for sums of floats, where it compiles three kernels for any other.
    """
    return jnp.sum(counts.astype(jnp.float32), axis=-1).astype(jnp.int32)


def max_of_rows(rows: Array) -> Array:
    """The maximum along a short first axis. Not differentiable.

    XLA hands a plain maximum to a library, which along such an axis is ten times slower.
    """
    top: Array = jax.lax.reduce(
        rows,
        jnp.array(-jnp.inf, rows.dtype),
        lambda a, b: jnp.where((a > b) | jnp.isnan(a), a, b),
        (0,),
    )
    return top
