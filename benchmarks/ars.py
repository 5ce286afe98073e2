"""Adaptive rejection: one draw from each of many densities, and many draws from one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc

import jaxmc as mc
from benchmarks.checks import check_uniform
from benchmarks.harness import Row

DENSITIES, PEER_DENSITIES = 100_000, 5000
DRAWS, SHAPE = 2_000_000, 2.5


def _counts_and_means(size: int = DENSITIES) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    counts, means = rng.poisson(5, DENSITIES).astype(float), rng.normal(size=DENSITIES)
    return np.resize(counts, size), np.resize(means, size)


def _ours_many(size: int) -> tuple[Any, ...]:
    def draw(key: Array, y: Array, mu: Array) -> Array:
        return mc.ars(key, lambda x: y * x - jnp.exp(x) - (x - mu) ** 2 / 2, 1).values

    keys = jax.random.split(jax.random.key(0), size)
    return jax.vmap(draw), keys, *map(jnp.asarray, _counts_and_means(size))


class _PoissonPosterior:
    """For SciPy, which calls it point by point: `math` is much faster there than NumPy."""

    def __init__(self, y: float, mu: float) -> None:
        self.y, self.mu = y, mu
        self.center = (y * math.log(y + 0.5) + mu) / (y + 1)

    def pdf(self, x: float) -> float:
        return math.exp(self.y * x - math.exp(x) - (x - self.mu) ** 2 / 2) if x < 700 else 0.0

    def dpdf(self, x: float) -> float:
        return (self.y - math.exp(x) - x + self.mu) * self.pdf(x) if x < 700 else 0.0


def _scipy_many() -> Callable[[], Any]:
    from scipy.stats.sampling import TransformedDensityRejection

    ys, mus = (x[:PEER_DENSITIES].tolist() for x in _counts_and_means())
    rng = np.random.default_rng(1)

    def draw(density: _PoissonPosterior) -> float:
        return TransformedDensityRejection(
            density, center=density.center, construction_points=8, use_dars=False, random_state=rng
        ).rvs()

    return lambda: np.array([draw(density) for density in map(_PoissonPosterior, ys, mus)])


def _check_many(draws: Any) -> None:
    draws = np.ravel(np.asarray(draws, float))
    ys, mus = (x[: draws.size] for x in _counts_and_means())
    # Each density's mass below and above its draw; ten units hold ten sd or more.
    nodes, weights = np.polynomial.legendre.leggauss(48)
    masses = np.zeros((2, draws.size))
    for node, weight in zip(5 * (nodes + 1), weights, strict=True):
        x = np.stack([draws - node, draws + node])
        masses += weight * np.exp(ys * x - np.exp(x) - (x - mus) ** 2 / 2)
    check_uniform(masses[0] / masses.sum(axis=0))


def _ours_gamma(size: int) -> tuple[Any, ...]:
    def draw(key: Array, shape: Array) -> Array:
        def log_density(x: Array) -> Array:
            return (shape - 1) * jnp.log(x) - x

        return mc.ars(key, log_density, size, support=(0, jnp.inf)).values

    # The shape is an input, so that the compiler cannot do the set-up ahead of time.
    return draw, jax.random.key(0), jnp.asarray(SHAPE)


class _Gamma:
    def pdf(self, x: float) -> float:
        return x ** (SHAPE - 1) * math.exp(-x)

    def dpdf(self, x: float) -> float:
        return (SHAPE - 1 - x) * x ** (SHAPE - 2) * math.exp(-x)


def _scipy_gamma() -> Callable[[], Any]:
    from scipy.stats.sampling import TransformedDensityRejection

    rng = np.random.default_rng(1)
    return lambda: TransformedDensityRejection(
        _Gamma(), mode=SHAPE - 1, domain=(0, np.inf), max_squeeze_hat_ratio=0.999, random_state=rng
    ).rvs(DRAWS)


def _check_gamma(draws: Any) -> None:
    np.testing.assert_equal(np.shape(draws), (DRAWS,))
    check_uniform(gammainc(SHAPE, jnp.asarray(draws)))


ROWS = [
    Row(
        name="ars-many",
        job="ARS, one draw from each of 1e5 densities",
        ours=_ours_many,
        size=DENSITIES,
        uniforms=2 * DENSITIES,
        peer=_scipy_many,
        peer_name="SciPy TDR built per density (8 points, no DARS)",
        peer_package="scipy",
        peer_share=PEER_DENSITIES / DENSITIES,
        check=_check_many,
        must=100,
        aim=300,
    ),
    Row(
        name="ars-gamma",
        job="ARS, 2e6 draws from Gamma(2.5), set-up included",
        ours=_ours_gamma,
        size=DRAWS,
        uniforms=DRAWS,
        peer=_scipy_gamma,
        peer_name="SciPy TDR (mode given, squeeze at 99.9%)",
        peer_package="scipy",
        check=_check_gamma,
        must=3,
        aim=5,
    ),
]
