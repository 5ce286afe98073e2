"""Scrambled Sobol points, the scrambling included."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmc as mc
from benchmarks.harness import Row

DIM = 16


def _ours(size: int) -> tuple[Any, ...]:
    return lambda key: mc.sobol(key, size, DIM), jax.random.key(0)


def _scipy(power: int) -> Callable[[], Any]:
    from scipy.stats import qmc

    rng = np.random.default_rng(1)
    return lambda: qmc.Sobol(DIM, rng=rng).random_base2(power)


def _check(points: Any) -> None:
    """Every coordinate has exactly one point in each stratum."""
    strata = np.sort(np.floor(np.asarray(points, float) * len(points)), axis=0)
    np.testing.assert_array_equal(strata, np.tile(np.arange(len(points))[:, None], DIM))


ROWS = [
    Row(
        name=name,
        job=f"Sobol, 2^{power} x 16, scrambled",
        ours=_ours,
        size=2**power,
        uniforms=0,
        peer=functools.partial(_scipy, power),
        peer_name="SciPy Sobol (30 bits)",
        peer_package="scipy",
        check=_check,
        must=1,
        aim=4,
    )
    for name, power in (("sobol", 18), ("sobol-small", 16))
]
