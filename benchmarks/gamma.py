"""Gamma draws, against JAX's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc as mc
from benchmarks.checks import check_uniform
from benchmarks.harness import Row

DRAWS, PEER_DRAWS, SHAPE = 2_000_000, 200_000, 2.5


def _ours(size: int) -> tuple[Any, ...]:
    def draw(key: Array, shape: Array) -> Array:
        return mc.Gamma(shape, 1).sample(key, size)

    return draw, jax.random.key(0), jnp.asarray(SHAPE)


def _peer() -> Callable[[], Any]:
    draw = jax.jit(lambda key, shape: jax.random.gamma(key, shape, (PEER_DRAWS,)))
    key, shape = jax.random.key(0), jnp.asarray(SHAPE)
    return lambda: draw(key, shape)


def _check(draws: Any) -> None:
    from scipy.special import gammainc

    check_uniform(gammainc(SHAPE, np.asarray(draws, float)))


ROWS = [
    Row(
        name="gamma",
        job="2e6 draws from Gamma(2.5)",
        ours=_ours,
        size=DRAWS,
        uniforms=2 * DRAWS,
        peer=_peer,
        peer_name="jax.random.gamma, jitted",
        peer_package="jax",
        peer_share=PEER_DRAWS / DRAWS,
        check=_check,
        must=30,
        aim=60,
    )
]
