"""The block cipher behind all random bits, as one equation.

Written out it has 120, and a sampler calls it a dozen times, inside loops that `vmap` goes through
again and again. As a primitive it is traced only as the program is lowered, and once for a shape.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxmc.backend.cpu_fusion import side_by_side
from jaxmc.tracing.driver import compiled, is_eager

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@compiled("stored")
def threefry(
    key0: Array, key1: Array, a: Array, b: Array, stored: bool = False
) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011).

    If `stored`, a CPU computes both words in a kernel of their own.
    """
    rank = max(map(jnp.ndim, (key0, key1, a, b)))
    words = [jax.lax.broadcast_to_rank(x, rank) for x in (key0, key1, a, b)]
    # The driver judges the work of an eager call by its equations. A mesh types each of them.
    if is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return _written_out(*words, stored=stored)
    first, second = _threefry.bind(*words, stored=stored)
    return first, second


def _written_out(*words: Array, stored: bool) -> tuple[Array, Array]:
    return side_by_side(lambda: _rounds(*words)) if stored else _rounds(*words)


@jax.jit
def _rounds(key0: Array, key1: Array, a: Array, b: Array) -> tuple[Array, Array]:
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    a, b = a + key0, b + key1
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + keys[(group + 1) % 3], b + keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


def _types(*words: Any, stored: bool) -> list[Any]:
    return [jax.core.ShapedArray(np.broadcast_shapes(*(x.shape for x in words)), np.uint32)] * 2


def _batch(words: Any, axes: Any, stored: bool) -> tuple[Any, tuple[int, int]]:
    pairs = zip(words, axes, strict=True)
    leading = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return _threefry.bind(*leading, stored=stored), (0, 0)


_threefry = core.Primitive("jaxmc_threefry")
_threefry.multiple_results = True
_threefry.def_impl(_written_out)
_threefry.def_abstract_eval(_types)
batching.primitive_batchers[_threefry] = _batch
mlir.register_lowering(_threefry, mlir.lower_fun(_written_out))
