"""Rejection at 5% acceptance: a standard normal target under a normal 20 times as wide."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import jaxmc as mc
from benchmarks.checks import check_uniform
from benchmarks.harness import Row

DRAWS, WIDTH = 100_000, 20.0
LOG_BOUND = math.log(WIDTH * math.sqrt(2 * math.pi))
# Blocks that fit the cache are faster than one array of all the proposals.
PEER_BLOCK = 16_384


def _log_density(x: Any) -> Any:
    return -0.5 * x * x


def _ours(size: int) -> tuple[Any, ...]:
    def draw(key: Array) -> Array:
        proposal = mc.Normal(0.0, WIDTH)
        return mc.rejection(key, _log_density, proposal, size, log_bound=LOG_BOUND).values

    return draw, jax.random.key(0)


def _numpy() -> Callable[[], Any]:
    rng = np.random.default_rng(1)

    def draw() -> np.ndarray:
        blocks, count = [], 0
        while count < DRAWS:
            z = rng.standard_normal(PEER_BLOCK)
            x = WIDTH * z
            # The proposal's constant cancels the bound, and an exponential is -log(u).
            log_ratio = _log_density(x) + 0.5 * z * z
            blocks.append(x[rng.standard_exponential(PEER_BLOCK) > -log_ratio])
            count += blocks[-1].size
        return np.concatenate(blocks)[:DRAWS]

    return draw


def _check(draws: Any) -> None:
    np.testing.assert_equal(np.shape(draws), (DRAWS,))
    check_uniform(ndtr(jnp.asarray(draws)))


ROWS = [
    Row(
        name="rejection",
        job="rejection at 5% acceptance, 1e5 draws",
        ours=_ours,
        size=DRAWS,
        uniforms=2 * int(WIDTH) * DRAWS,
        peer=_numpy,
        peer_name="vectorised NumPy by hand, in blocks",
        peer_package="numpy",
        check=_check,
        must=3,
        aim=5,
    ),
]
