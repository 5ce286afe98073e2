"""Numerical inversion: draws from a built table, and building many tables."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

import jaxmc as mc
from benchmarks.checks import check_uniform
from benchmarks.harness import Row

DRAWS, SHAPE = 2_000_000, 2.5
SHAPES, PEER_TABLES = np.linspace(2, 10, 1000), 50


def _table(shape: Any) -> Any:
    return mc.from_log_density(lambda x: (shape - 1) * jnp.log(x) - x, support=(0, jnp.inf))


class _Gamma:
    def __init__(self, shape: float) -> None:
        self.power = shape - 1

    def pdf(self, x: float) -> float:
        return x**self.power * math.exp(-x)


def _scipy_table(shape: float) -> Any:
    from scipy.stats.sampling import NumericalInversePolynomial

    rng = np.random.default_rng(1)
    return NumericalInversePolynomial(
        _Gamma(shape), center=shape, domain=(0, np.inf), random_state=rng
    )


def _ours_draws(size: int) -> tuple[Any, ...]:
    return lambda key, table: table.sample(key, size), jax.random.key(0), _table(SHAPE)


def _scipy_draws() -> Callable[[], Any]:
    table = _scipy_table(SHAPE)
    return lambda: table.rvs(DRAWS)


def _ours_tables(size: int) -> tuple[Any, ...]:
    def build(shape: Array) -> tuple[Array, Any]:
        table = _table(shape)
        return table.quantile(0.9), table

    return jax.vmap(build), jnp.asarray(np.resize(SHAPES, size))


def _scipy_tables() -> Callable[[], Any]:
    shapes = SHAPES[:PEER_TABLES].tolist()
    return lambda: (np.array([_scipy_table(shape).ppf(0.9) for shape in shapes]),)


def _check_tables(output: Any) -> None:
    x = np.asarray(output[0])
    levels = special.gammainc(SHAPES[: len(x)], x.astype(float))
    np.testing.assert_allclose(levels, 0.9, atol=1e-10 if x.dtype == np.float64 else 1e-5, rtol=0)


ROWS = [
    Row(
        name="inversion",
        job="inversion, 2e6 draws from a built table",
        ours=_ours_draws,
        size=DRAWS,
        uniforms=DRAWS,
        peer=_scipy_draws,
        peer_name="SciPy PINV",
        peer_package="scipy",
        check=lambda draws: check_uniform(special.gammainc(SHAPE, np.asarray(draws, float))),
        must=4,
        aim=8,
    ),
    Row(
        name="tables",
        job="inversion, building 1,000 tables",
        ours=_ours_tables,
        size=len(SHAPES),
        uniforms=0,
        peer=_scipy_tables,
        peer_name="SciPy PINV (centre given)",
        peer_package="scipy",
        peer_share=PEER_TABLES / len(SHAPES),
        check=_check_tables,
        must=8,
        aim=20,
    ),
]
