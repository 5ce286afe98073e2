"""Scrambled Sobol points, the scrambling included."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from benchmarks.harness import Row

POWER, DIM = 18, 16


def _ours(size: int) -> tuple[Any, ...]:
    return lambda key: mc.sobol(key, size, DIM), jax.random.key(0)


def _scipy() -> Callable[[], Any]:
    from scipy.stats import qmc

    rng = np.random.default_rng(1)
    return lambda: qmc.Sobol(DIM, rng=rng).random_base2(POWER)


def _check(points: Any) -> None:
    """Every coordinate has exactly one point in each stratum."""
    strata = np.sort(np.floor(np.asarray(points, float) * 2**POWER), axis=0)
    np.testing.assert_array_equal(strata, np.tile(np.arange(2**POWER)[:, None], DIM))


ROWS = [
    Row(
        name="sobol",
        job="Sobol, 2^18 x 16, scrambled",
        ours=_ours,
        size=2**POWER,
        uniforms=0,
        peer=_scipy,
        peer_name="SciPy Sobol (30 bits)",
        peer_package="scipy",
        check=_check,
        must=1,
        aim=4,
    )
]
