"""Halton points (Halton 1960), with nested scrambling of their digits.

Coordinate j mirrors the digits of the index in the j-th prime base. Unscrambled, large bases
climb in step and their coordinates are almost equal. So the first digit goes through a random
permutation. Each later digit is multiplied by a random unit and shifted by a hash of the digits
before it, which gives the variance of Owen's nested scramble (Matoušek 1998) without its trees.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.backend.words import divide, high_product, mix, subtract
from jaxmc.points.permutations import FREE_BLOCK, permute
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability

# The bases from 17 on need a quarter of the digits of base 2, so they get a loop of their own.
_SMALL_BASES = 6
_JITTER_BLOCK = FREE_BLOCK + 32


class _Expansion(NamedTuple):
    """Points after some digits. Both distances are summed, so that both tails stay fine."""

    rest: Array  # The digits of the index that are still to come.
    path: Array  # A hash of those that have been used.
    below: Array
    above: Array


def halton_levels(
    stream: Stream, start: Array, count: int, size: int, dim: int, dtype: Any
) -> TailProbability:
    """`count` points from `start` on, of the first `size` of a scrambled Halton sequence."""
    # Points lie along the last axis, which is the one that a CPU vectorises.
    index = (start + jax.lax.iota(jnp.uint32, count))[None]
    primes, axes = _primes(dim)[:, None], jax.lax.iota(jnp.uint32, dim)[:, None]
    bases, reciprocals = _divisors(primes)
    rest, digit = divide(index, bases, reciprocals)
    first = permute(stream, digit, bases)
    # Distances are in units of the first digit until the end.
    points = _Expansion(rest, digit, first.astype(dtype), (bases - 1 - first).astype(dtype))
    # Scrambling the endless zeros after an index's last digit gives a uniform jitter.
    jitter = fusion_barrier(
        lambda: TailProbability.from_bits(*stream.bits_at(index, _JITTER_BLOCK + axes), dtype)
    )
    belows, aboves = [], []
    for group in (slice(_SMALL_BASES), slice(_SMALL_BASES, None))[: 1 + (dim > _SMALL_BASES)]:
        part = _Expansion(*(x[group] for x in points))
        part, width = _later_digits(stream, part, axes[group], primes[group], size)
        belows.append(part.below + width * jitter.cdf[group])
        aboves.append(part.above + width * jitter.sf[group])
    below, above = jnp.concatenate(belows), jnp.concatenate(aboves)
    tail = jnp.minimum(jnp.minimum(below, above) / bases.astype(dtype), 0.5)
    return TailProbability(tail, above < below, "tail").map(jnp.transpose)


def _later_digits(
    stream: Stream, points: _Expansion, axes: Array, primes: NDArray[np.int64], size: int
) -> tuple[_Expansion, Array]:
    """Adds the digits that tell `size` indices apart, and gives the width of the last one."""
    dtype, (bases, reciprocals) = points.below.dtype, _divisors(primes)
    digits = next(k for k in range(1, 33) if int(primes.min()) ** k >= size)
    widths = jnp.asarray((primes[None] ** -np.arange(float(digits))[:, None, None]).astype(dtype))

    def add_digit(points: _Expansion, given: tuple[Array, Array, Array]) -> tuple[_Expansion, None]:
        unit, salt, width = given
        rest, digit = divide(points.rest, bases, reciprocals)
        path = mix(points.path ^ salt)
        # No overflow: the unit is below the base, and the digit at most index / base.
        _, product = divide(unit * digit, bases, reciprocals)
        new = subtract(product, high_product(path, bases), bases)
        below = points.below + width * new.astype(dtype)
        above = points.above + width * (bases - 1 - new).astype(dtype)
        return _Expansion(rest, path + digit, below, above), None

    def keys() -> tuple[Array, Array]:
        blocks = FREE_BLOCK + jax.lax.iota(jnp.uint32, digits - 1)[:, None, None]
        high, low = stream.bits_at(axes[None], blocks)
        return 1 + high_product(high, bases[None] - 1), low

    return jax.lax.scan(add_digit, points, (*fusion_barrier(keys), widths[1:]))[0], widths[-1]


def _divisors(primes: NDArray[np.int64]) -> tuple[Array, Array]:
    return jnp.asarray(primes.astype(np.uint32)), jnp.asarray((2**32 // primes).astype(np.uint32))


@functools.lru_cache(maxsize=8)
def _primes(count: int) -> NDArray[np.int64]:
    """The first primes, by a sieve up to Rosser's bound, which holds from the sixth on."""
    k = max(count, 6)
    prime = np.ones(int(k * math.log(k * math.log(k))) + 1, bool)
    prime[:2] = False
    for factor in range(2, math.isqrt(len(prime)) + 1):
        prime[factor * factor :: factor] = False
    return np.flatnonzero(prime)[:count].astype(np.int64)
