"""Work on many rows, a block at a time: a block fits the cache, and all blocks share their code.

`map_in_blocks` is the one blocked map, and the other maps here only choose its size.
`fill_in_blocks` is its in-place form, for when only the running program knows how many blocks.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import most_in_batch, widened
from jaxmc.backend.cpu_fusion import BLOCK, fusion_barrier
from jaxmc.backend.devices import ACCELERATOR

T = TypeVar("T")


def map_in_blocks(compute: Callable[[Any], T], rows: Any, size: int, spare: Any = None) -> T:
    """`compute(rows)` for a function that treats each row alone, on `size` rows at a time.

    It is differentiable, and `compute` is traced once.

    Args:
        compute: Maps a pytree with `size` rows on the first axis of each leaf to another such.
        rows: A pytree with any number of rows.
        size: The rows in a block.
        spare: The number that fills the last block; by default the last row does.
    """
    count = len(jax.tree.leaves(rows)[0])

    def padded(x: Array) -> Array:  # A shorter last block would be compiled separately.
        filler = x[-1:] if spare is None else jnp.asarray(spare, x.dtype)
        return jnp.concatenate([x, jnp.broadcast_to(filler, (-count % size, *x.shape[1:]))])

    def split(x: Array) -> Array:
        return x.reshape(len(x) // size, size, *x.shape[1:])

    rows = jax.tree.map(padded, rows)
    if count <= size:
        found = compute(rows)
    else:
        blocks = jax.lax.map(compute, jax.tree.map(split, rows))
        found = jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:]), blocks)
    result: T = jax.tree.map(lambda x: x[:count], found)
    return result


def map_in_groups(compute: Callable[[Any], T], rows: Any, groups: int) -> T:
    """`map_in_blocks` with about that many blocks."""
    count = len(jax.tree.leaves(rows)[0])
    most = -(-count // groups)
    # Padding copies both the inputs and the outputs, so a size that needs none is better.
    size = next((size for size in range(most, most // 2, -1) if count % size == 0), most)
    return map_in_blocks(compute, rows, size)


def map_in_cache(compute: Callable[[Any], T], rows: Any) -> T:
    """`vmap(compute)(rows)` for rows that swell to many times their size on the way.

    They are taken in equal groups, which fit a CPU's cache or fill an accelerator.
    """
    leaves = jax.tree.leaves(rows)
    size, whole = sum(leaf.size for leaf in leaves), jax.vmap(jax.jit(compute))

    def by(numbers: int) -> Callable[[Any], T]:
        groups = min(-(-size // numbers), len(leaves[0]))
        return whole if groups <= 1 else functools.partial(map_in_groups, whole, groups=groups)

    if by(BLOCK) is whole:
        return by(BLOCK)(rows)
    large = by(ACCELERATOR.batch_numbers // 8)
    result: T = jax.lax.platform_dependent(rows, cpu=by(BLOCK), default=large)
    return result


def fill_in_blocks(compute: Callable[[Array], T], length: int, size: int, count: Any = None) -> T:
    """Arrays whose last axis has that `length`, made `size` entries at a time.

    Args:
        compute: Gives the block that begins at an unsigned position.
        length: At least `size`. The last block overlaps the one before if it has to.
        size: The entries in a block.
        count: How many entries are needed, if not all. The others hold anything.
    """
    once = jax.jit(compute)
    # A rule of one's own for `vmap` has no reverse mode, which a loop of fixed length needs.
    write = _write.fun if count is None else _write

    def fill(number: Array, outputs: T) -> T:
        start = jnp.minimum(number.astype(jnp.uint32) * size, length - size)
        written: T = jax.tree.map(lambda old, new: write(old, new, start), outputs, once(start))
        return written

    shapes = jax.eval_shape(once, jax.ShapeDtypeStruct((), jnp.uint32))
    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], length), x.dtype), shapes)
    needed = length if count is None else most_in_batch(count)
    filled: T = jax.lax.fori_loop(0, (needed + size - 1) // size, fill, empty)
    return filled


def map_positions(compute: Callable[[Array], Array], n: int) -> Array:
    """`compute(arange(n))` for an elementwise function of unsigned positions."""

    def whole() -> Array:
        return compute(jax.lax.iota(jnp.uint32, n))

    def blocks() -> Array:
        return fill_in_blocks(lambda i: compute(i + jax.lax.iota(jnp.uint32, BLOCK)), n, BLOCK)

    result: Array = (
        whole() if n <= 4 * BLOCK else jax.lax.platform_dependent(cpu=blocks, default=whole)
    )
    return result


def map_first_chunks(compute: Callable[[Any], T], inputs: Any, count: Array, size: int) -> T:
    """Maps `compute` over the first `count` entries of the leaves' last axis, `size` at a time."""

    def chunk(start: Array) -> T:
        cut = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        return fusion_barrier(lambda: compute(jax.tree.map(lambda x: cut(x, axis=-1), inputs)))

    return fill_in_blocks(chunk, jax.tree.leaves(inputs)[0].shape[-1], size, count)


@jax.custom_batching.custom_vmap
def _write(old: Array, new: Array, start: Array) -> Array:
    """Overwrites a stretch of the last axis, at a `start` that is common to the whole batch."""
    return jax.lax.dynamic_update_slice_in_dim(old, new, start, -1)


@_write.def_vmap
def _write_batch(count: int, batched: Any, old: Array, new: Array, start: Array) -> Any:
    # JAX's own rule would make a scatter of it.
    return _write(*map(functools.partial(widened, count), (old, new), batched), start), True
