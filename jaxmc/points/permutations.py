"""Random permutations that are evaluated one entry at a time, and never stored.

This is the swap-or-not shuffle (Hoang, Morris and Rogaway 2012). Unlike a Feistel network it
works on a range of any size as it is, with no retries, and mixes tiny ranges well too.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.backend.words import mix, residue, subtract
from jaxmc.points.stream import Stream

# Each round halves the chance that two entries are still as far apart as they began.
_ROUNDS = 24
# The stream's blocks from this one on are left for the caller.
FREE_BLOCK = _ROUNDS + 1


def permute(stream: Stream, entries: Array, sizes: Array) -> Array:
    """Sends row j of `entries` through its own permutation of `range(sizes[j, 0])`.

    Each image is uniform. All are unsigned words, and a size of 0 stands for 2^32.
    """

    def keys() -> tuple[Array, Array]:
        rows = jax.lax.iota(jnp.uint32, len(sizes))[None, :, None]
        high, low = stream.bits_at(rows, jax.lax.iota(jnp.uint32, FREE_BLOCK)[:, None, None])
        return residue(high, low, sizes[None]), low

    def swap_or_not(x: Array, key: tuple[Array, Array]) -> tuple[Array, None]:
        pivot, salt = key
        partner = subtract(pivot, x, sizes)
        # Partners toss the same coin, which makes the round a bijection.
        heads = mix(jnp.maximum(x, partner) ^ salt) >> 31 == 1
        return jnp.where(heads, partner, x), None

    pivots, salts = fusion_barrier(keys)
    # One reflection without a coin makes each image uniform, however well the rounds mix.
    reflected = subtract(pivots[0], entries, sizes)
    return jax.lax.scan(swap_or_not, reflected, (pivots[1:], salts[1:]))[0]
