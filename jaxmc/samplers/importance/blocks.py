"""Evaluation at many points, in blocks of one size. They fit the cache, and share compiled code."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.blocks import map_in_blocks
from jaxmc.backend.devices import Device
from jaxmc.core.pytree import PyTree
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.tracing.driver import is_eager, padded_size, size_bucket, sized_for_device, stage
from jaxmc.tracing.functions import Traced

T = TypeVar("T")

_EVALUATED_AT_ONCE, _ON_AN_ACCELERATOR = 2**11, 2**18


def in_blocks(compute: Callable[..., T], *rows: Array, spare: float = 0) -> T:
    """A function of many rows. The last block is filled up with `spare`."""
    count = len(rows[0])

    def size_on(device: Device) -> int:
        size = min(size_bucket(count), _EVALUATED_AT_ONCE)
        if device.is_cpu:
            return size
        return min(max(padded_size(count), size), _ON_AN_ACCELERATOR)

    return sized_for_device(
        size_on, lambda size: map_in_blocks(lambda x: compute(*x), rows, size, spare)
    )


def in_one_pass(compute: Callable[[Array], T], target: Traced, z: Array) -> T:
    """For a stage that evaluates `target` among other things. An eager call then has one loop."""
    return in_blocks(compute, z, spare=_spare(target)) if is_eager() else compute(z)


def _spare(target: Traced) -> float:
    return jnp.nan if target.is_black_box else 0  # It skips NaN.


def points_of(whitening: Whitening, z: Array) -> PyTree:
    """The point of each row."""
    return in_blocks(lambda block: _points_at(whitening, block)[0], z)


def log_targets(target: Traced, whitening: Whitening, z: Array) -> Array:
    """The target's log density at each row."""

    def evaluate(block: Array) -> Array:
        points, log_slopes = _points_at(whitening, block)
        inside = log_slopes > -jnp.inf
        found = jax.vmap(target)(target.sparing(inside & ~jnp.isnan(block[:, 0]), points))
        return jnp.where(log_slopes == -jnp.inf, -jnp.inf, found + log_slopes).astype(z.dtype)

    return in_blocks(evaluate, z, spare=_spare(target))


@stage()
def _points_at(whitening: Whitening, z: Array) -> tuple[PyTree, Array]:
    """`whitening.point` of each row."""
    return jax.vmap(whitening.point)(z)
