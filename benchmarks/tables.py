"""Indices from a million weights: draws from a built table, and systematic resampling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.checks import check_uniform
from benchmarks.harness import Row

ENTRIES, DRAWS = 1_000_000, 2_000_000


def _log_weights(size: int = ENTRIES) -> np.ndarray:
    return np.random.default_rng(0).normal(size=size)


def _probabilities(size: int = ENTRIES) -> np.ndarray:
    weights = np.exp(_log_weights(size))
    return weights / weights.sum()


def _ours_categorical(size: int) -> tuple[Any, ...]:
    table = mc.Categorical(_probabilities())
    return lambda key, table: table.sample(key, size), jax.random.key(0), table


def _scipy_categorical() -> Callable[[], Any]:
    from scipy.stats.sampling import DiscreteAliasUrn

    urn = DiscreteAliasUrn(np.exp(_log_weights()), random_state=np.random.default_rng(1))
    return lambda: urn.rvs(DRAWS)


def _check_categorical(draws: Any) -> None:
    np.testing.assert_equal(np.shape(draws), (DRAWS,))
    # In the order of the indices, even uniform draws would pass.
    p = _probabilities()
    order, cdf = np.argsort(p), np.empty(ENTRIES)
    cdf[order] = np.cumsum(p[order])
    check_uniform(cdf[np.asarray(draws)])


def _ours_systematic(size: int) -> tuple[Any, ...]:
    return (
        functools.partial(mc.resample, n=size),
        jax.random.key(0),
        jnp.asarray(_log_weights(size)),
    )


def _blackjax_systematic() -> Callable[[], Any]:
    from blackjax.smc.resampling import systematic

    compiled = jax.jit(lambda key, logs: systematic(key, jax.nn.softmax(logs), ENTRIES))
    return functools.partial(compiled, jax.random.key(0), jnp.asarray(_log_weights()))


def _check_systematic(indices: Any) -> None:
    size = len(indices)
    counts = np.bincount(np.asarray(indices), minlength=size)
    np.testing.assert_equal((len(counts), size % ENTRIES), (size, 0))
    # Beyond one, the allowance is for log weights that were rounded to float32.
    np.testing.assert_array_less(np.abs(counts - size * _probabilities(size)), 1.001)


ROWS = [
    Row(
        name="categorical",
        job="categorical, 2e6 draws from a built table of 1e6",
        ours=_ours_categorical,
        size=DRAWS,
        uniforms=DRAWS,
        peer=_scipy_categorical,
        peer_name="SciPy alias urn",
        peer_package="scipy",
        check=_check_categorical,
        must=12,
        aim=20,
    ),
    Row(
        name="systematic",
        job="systematic resampling of 1e6 log weights",
        ours=_ours_systematic,
        size=ENTRIES,
        uniforms=1,
        peer=_blackjax_systematic,
        peer_name="BlackJAX (after softmax, jitted)",
        peer_package="blackjax",
        check=_check_systematic,
        must=6,
        aim=12,
    ),
]
