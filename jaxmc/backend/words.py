"""Arithmetic on unsigned 32-bit words that needs no wider type, and that vectorises."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def power_of_two_in(number: Any) -> Any:
    """The greatest one that is at most `number`, and at least 1; an `int` for an `int`."""
    if isinstance(number, int):
        return 1 << (max(number, 1).bit_length() - 1)
    return 1 << (31 - jax.lax.clz(jnp.maximum(number, 1).astype(jnp.int32)))


def high_product(a: Array, b: Array) -> Array:
    """The high word of `a * b`."""
    a1, a0, b1, b0 = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a1 * b0 + ((a0 * b0) >> 16)
    return a1 * b1 + (middle >> 16) + ((a0 * b1 + (middle & 0xFFFF)) >> 16)


def divide(a: Array, divisor: Array, reciprocal: Array) -> tuple[Array, Array]:
    """`divmod(a, divisor)`, given `2^32 // divisor`. CPUs divide integers one at a time."""
    quotient = high_product(a, reciprocal)
    rest = a - quotient * divisor
    short = rest >= divisor
    return jnp.where(short, quotient + 1, quotient), jnp.where(short, rest - divisor, rest)


def subtract(a: Array, b: Array, modulus: Array) -> Array:
    """`(a - b) % modulus` for residues `a` and `b`. A modulus of 0 stands for 2^32."""
    return jnp.where(a < b, a - b + modulus, a - b)


def residue(high: Array, low: Array, modulus: Array) -> Array:
    """64 random bits as a uniform residue. A modulus of 0 stands for 2^32."""
    part = high * modulus
    carry = (part + high_product(low, modulus) < part).astype(jnp.uint32)
    return jnp.where(modulus == 0, high, high_product(high, modulus) + carry)


def mix(a: Array) -> Array:
    """A bijection in which every bit depends on every other: MurmurHash3's finaliser."""
    a = (a ^ (a >> 16)) * np.uint32(0x85EBCA6B)
    a = (a ^ (a >> 13)) * np.uint32(0xC2B2AE35)
    return a ^ (a >> 16)
