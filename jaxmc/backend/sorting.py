"""Sorts floats. On a CPU, XLA sorts one array of integers four times as fast as anything else."""

import jax
import jax.numpy as jnp
from jax import Array


def ascending(x: Array) -> Array:
    """Floats in order along the first axis. A NaN may go to either end. Not differentiable."""
    ordered: Array = jax.lax.platform_dependent(
        jax.lax.stop_gradient(x), cpu=_by_bits, default=lambda x: jnp.sort(x, 0, stable=False)
    )
    return ordered


def _by_bits(x: Array) -> Array:
    integer = jnp.dtype(f"int{8 * x.dtype.itemsize}")

    def mirrored(bits: Array) -> Array:  # A negative float's bits grow with its size.
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    keys = mirrored(jax.lax.bitcast_convert_type(x, integer))
    return jax.lax.bitcast_convert_type(mirrored(jnp.sort(keys, 0, stable=False)), x.dtype)
