"""Probabilities of normal boxes, against SciPy, in squared relative error times time.

Each coordinate loads on one factor, so the exact answer is a product of integrals over the factors.
Neither side is told so, but jaxmc finds a single factor and gains much by it. With two it has no
such help.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxmc as mc
from benchmarks.harness import Row


class Problem(NamedTuple):
    """A box about a mean of zero, and its probability."""

    cov: np.ndarray
    low: np.ndarray
    high: np.ndarray
    truth: float


@functools.cache
def problem(dim: int, factors: int) -> Problem:
    """A third of the coordinates are bounded below, a third above, and a third on both sides."""
    rng = np.random.default_rng(dim)
    loadings = rng.uniform(0.3, 0.9, dim) * rng.choice([-1, 1], dim, p=[0.25, 0.75])
    kind = np.arange(dim) % 3
    low = np.where(kind == 1, -np.inf, rng.uniform(-2, 0, dim))
    high = np.where(kind == 0, np.inf, rng.uniform(0.5, 2.5, dim))
    factor, step = np.linspace(-9, 9, 3601, retstep=True)
    means, sd = factor[:, None] * loadings, np.sqrt(1 - loadings**2)
    given = special.ndtr((high - means) / sd) - special.ndtr((low - means) / sd)
    own, weights = np.arange(dim) % factors, step * stats.norm.pdf(factor)
    truth = np.prod([weights @ given[:, own == k].prod(axis=1) for k in range(factors)])
    shared = np.outer(loadings, loadings) * np.equal.outer(own, own)
    return Problem(shared + np.diag(sd**2), low, high, float(truth))


def _ours(box: Problem, size: int) -> tuple[Any, ...]:
    def run(key: Array, cov: Array, low: Array, high: Array) -> tuple[Array, ...]:
        dist = mc.MultivariateNormal(jnp.zeros_like(low), cov)
        estimate = mc.box_probability(key, dist, low, high, size)
        # Returned so that the compiler keeps the error bars and diagnostics.
        return estimate.value, estimate.mcse, estimate.reliable

    return run, jax.random.key(0), *map(jnp.asarray, box[:3])


def _scipy(box: Problem, size: int) -> Callable[..., Any]:
    seeds = itertools.count()

    def run(key: Array | None = None) -> tuple[float]:
        # With no tolerance it spends all its points, in lattices that grow by a factor sqrt(2).
        options = {"maxpts": size, "abseps": 0, "releps": 0, "lower_limit": box.low}
        rng = np.random.default_rng(next(seeds))
        return (stats.multivariate_normal.cdf(box.high, cov=box.cov, rng=rng, **options),)

    return run


def _row(dim: int, size: int, peer_size: int, factors: int) -> Row:
    def squared_errors(output: Any) -> float:
        return (float(output[0]) / problem(dim, factors).truth - 1) ** 2

    return Row(
        name=f"box{dim}" + "-two" * (factors > 1),
        job=f"a normal box's probability in {dim} dimensions, {factors}-factor, error x time",
        ours=lambda size: _ours(problem(dim, factors), size),
        size=size,
        uniforms=0,
        peer=lambda: _scipy(problem(dim, factors), peer_size),
        peer_name=f"SciPy multivariate_normal.cdf (maxpts={peer_size:,}, abseps=0)",
        peer_package="scipy",
        check=lambda output: np.testing.assert_array_less(squared_errors(output), 0.02**2),
        squared_errors=squared_errors,
        must=4,
        aim=30,
    )


_SIZES = (5, 2**17, 10**5), (20, 2**16, 30_000), (100, 2**14, 10**4)
ROWS = [_row(*sizes, factors) for factors in (1, 2) for sizes in _SIZES]
