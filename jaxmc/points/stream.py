"""Random bits, addressed by counter.

`jax.random` lowers Threefry to a slow, rolled loop on a CPU. The same
cipher written out in `jax.numpy` is one vectorised kernel. It needs a `fusion_barrier`, or XLA
would copy it into everything that uses its bits.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.backend.cpu_fusion import fills_a_kernel, fusion_barrier
from jaxmc.core.pytree import pytree
from jaxmc.tracing.cipher import threefry

_FORK_BLOCK = np.uint32(0xFFFFFFFF)


class Fork:
    """The name of every substream that is not picked by a loop's counter.

    The names on one line are forks of the same stream, so their numbers differ. Different lines
    belong to different streams.
    """

    SCORE = 2**31 - 1  # Of every sampler's own stream, so none of the others may have it.
    ARS_RESTART = 0
    REJECTION = 0
    BOUND_SEARCH = 24  # Beside the attempts, which are fewer.
    ADAPTATION, FINAL_DRAWS, SCOUTS, POPULATION, ANNEALING, REFITTING, SWEEP = range(7)
    EM_SEEDS = 0
    CHAIN_START = 2**31 - 1  # Beside a chain's sweeps.
    BLOCK_MOVE = 0
    SHUFFLE, JITTER = range(2)
    TARGET_BOUNDS = 0
    JOINT_DRAWS, JOINT_BOUNDS, JOINT_REDRAWS = range(3)
    TAILS = 2**31 - 5
    JUMPS, FRESH_MASS, RARE_OUTCOMES = range(2**31 - 4, 2**31 - 1)  # Beside those of any bounds.
    SMALL_COUNTS = 0
    SMALL_SHAPES = 0
    CHI_SQUARED = 0
    RATES, COUNTS = range(2)
    EFFECTS = 0


def fraction(high: Array, low: Array, dtype: Any) -> Array:
    """64 bits as a number strictly inside (0, 1), finely spaced near 0 in any precision."""
    u = (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32
    return jnp.minimum(u, 1 - jnp.finfo(dtype).epsneg)


@pytree
class Stream:
    """A private source of random bits.

    Calls with different `block` numbers are independent, as are different forks. The same
    block gives the same bits, so a loop passes its round number as the block.
    """

    key0: Array
    key1: Array

    @staticmethod
    def from_key(key: Array) -> "Stream":
        """Consumes a JAX key of any implementation."""
        if jax.random.key_impl(key) in ("rbg", "unsafe_rbg"):
            # Under `vmap` these take every batch element's bits from the first key.
            return Stream(*threefry(*jax.random.key_data(key)))
        words = jax.random.bits(key, (2,), jnp.uint32)
        return Stream(words[0], words[1])

    def fork(self, index: ArrayLike) -> "Stream":
        """An independent stream for each index."""
        return Stream(*self.stored_bits(jnp.asarray(index), _FORK_BLOCK))

    def key(self) -> Array:
        """A JAX key for code outside jaxmc. Use the stream for nothing else."""
        words = jnp.stack([self.key0, self.key1], axis=-1)
        key: Array = jax.random.wrap_key_data(words, impl="threefry2x32")
        return key

    def bits(self, shape: tuple[int, ...], block: ArrayLike = 0) -> tuple[Array, Array]:
        """Two arrays of 32 random bits."""
        if math.prod(shape) > 2**32:
            raise ValueError(
                f"Cannot draw {math.prod(shape):.3g} numbers at once: the limit is 2^32. "
                "Use `expectation`, which streams its draws."
            )
        counter = jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        return (self.stored_bits if fills_a_kernel(counter.size) else self.bits_at)(counter, block)

    def bits_at(
        self, counter: Array, block: ArrayLike = 0, stored: bool = False
    ) -> tuple[Array, Array]:
        """The entries of `bits` at the flat positions `counter`."""
        high, low = (jnp.asarray(x).astype(jnp.uint32) for x in (block, counter))
        return threefry(self.key0, self.key1, high, low, stored=stored)

    def stored_bits(self, counter: Array, block: ArrayLike = 0) -> tuple[Array, Array]:
        """`bits_at` for a hot loop. Fused with float64 arithmetic, the cipher is half as fast."""
        return self.bits_at(counter, block, stored=True)

    def uniform(self, shape: tuple[int, ...], dtype: Any, block: ArrayLike = 0) -> Array:
        """Uniforms strictly inside (0, 1); `uniform < p` is right down to p = 2^-64."""
        # Flat, since a CPU does not vectorise along a short last axis.
        return fusion_barrier(
            lambda: fraction(*self.bits((math.prod(shape),), block), dtype)
        ).reshape(shape)
