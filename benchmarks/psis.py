"""Pareto smoothing of a matrix the size of a leave-one-out problem."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.harness import Row

DRAWS, COLUMNS, TRUE_K = 4000, 1000, 0.5


def _log_ratios(draws: int = DRAWS) -> np.ndarray:
    return TRUE_K * np.random.default_rng(0).exponential(size=(draws, COLUMNS))


def _ours(size: int) -> tuple[Any, ...]:
    return mc.psis, jnp.asarray(_log_ratios(size))


def _arviz() -> Callable[[], Any]:
    # ArviZ wants the draws last, and is fastest when they are contiguous.
    log_ratios = np.ascontiguousarray(_log_ratios().T)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    if hasattr(arviz, "psislw"):
        return lambda: arviz.psislw(log_ratios)
    from arviz_stats.base import array_stats

    # ArviZ 1 takes log likelihoods, and negates them.
    negated = -log_ratios
    return lambda: array_stats.psislw(negated, axis=-1)


def _check(output: Any) -> None:
    ours = isinstance(output, mc.SmoothedWeights)
    log_weights, k = (output.log_weights.T, output.pareto_k) if ours else output
    weights = np.exp(np.asarray(log_weights, float))
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-5)
    # A tail of 190 gives k with sd (1 + k) / sqrt(190).
    np.testing.assert_allclose(np.mean(k), TRUE_K, atol=5 * (1 + TRUE_K) / np.sqrt(190 * COLUMNS))
    # Smoothing changes the tail of every column, and the rest only by a common factor.
    factors = np.log(weights) - _log_ratios().T
    changed = np.abs(factors - np.median(factors, axis=1, keepdims=True)) > 1e-4
    np.testing.assert_allclose(changed.sum(axis=1), 170, atol=20)


ROWS = [
    Row(
        name="psis",
        job="PSIS, 4,000 draws x 1,000",
        ours=_ours,
        size=DRAWS,
        uniforms=0,
        peer=_arviz,
        peer_name="ArviZ",
        peer_package="arviz",
        check=_check,
        must=3,
        aim=6,
    ),
]
