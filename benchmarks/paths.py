"""An Asian option: Sobol points along a Brownian path, beside QMCPy's principal components."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmc as mc
from benchmarks.harness import Row

DRAWS, SETS, STEPS = 2**16, 8, 64
SPOT, STRIKE, RATE, VOLATILITY = 100.0, 100.0, 0.05, 0.3
TIMES = np.arange(1, STEPS + 1) / STEPS


def _payoff(xp: Any, path: Any) -> Any:
    """Of a call on the arithmetic mean over one year, discounted."""
    prices = SPOT * xp.exp((RATE - VOLATILITY**2 / 2) * TIMES + VOLATILITY * path)
    return np.exp(-RATE) * xp.maximum(prices.mean(axis=-1) - STRIKE, 0)


@functools.cache
def _price() -> float:
    """To about 2e-6, from SciPy's points, with the first principal component in closed form."""
    from scipy import special, stats

    variances, axes = np.linalg.eigh(np.minimum.outer(TIMES, TIMES))
    root = VOLATILITY * (axes * np.sqrt(variances))[:, ::-1]
    first, means = np.abs(root[:, 0]), []
    for seed in range(8):
        rest = special.ndtri(stats.qmc.Sobol(STEPS - 1, bits=52, rng=seed).random(2**16))
        terms = SPOT / STEPS * np.exp((RATE - VOLATILITY**2 / 2) * TIMES + rest @ root[:, 1:].T)
        # Newton's method finds the first component at which the mean price is the strike.
        z = np.zeros((len(rest), 1))
        for _ in range(4):
            prices = terms * np.exp(first * z)
            z -= (np.log(prices.sum(1) / STRIKE) * prices.sum(1) / (prices @ first))[:, None]
        above = np.sum(terms * np.exp(first**2 / 2) * special.ndtr(first - z), axis=1)
        means.append(np.mean(above - STRIKE * special.ndtr(-z[:, 0])))
    return float(np.exp(-RATE) * np.mean(means))


def _ours(size: int) -> tuple[Any, ...]:
    def run(key: Array, cov: Array) -> tuple[Array, ...]:
        path = mc.MultivariateNormal(np.zeros(STEPS), cov)
        found = mc.expectation(key, functools.partial(_payoff, jnp), path, size, points="sobol")
        return found.value, found.mcse, found.reliable

    # The covariance is an input, so that each call factors it.
    return run, jax.random.key(0), jnp.asarray(np.minimum.outer(TIMES, TIMES))


def _qmcpy() -> Callable[..., Any]:
    import qmcpy

    def run(key: Array | None = None) -> tuple[float, float]:
        seed = 0 if key is None else int(np.asarray(jax.random.key_data(key))[1])
        net = qmcpy.DigitalNetB2(STEPS, replications=SETS, seed=seed)
        paths = qmcpy.BrownianMotion(net, decomp_type="PCA")(DRAWS // SETS)
        means = _payoff(np, paths).mean(axis=1)
        return means.mean(), means.std(ddof=1) / np.sqrt(SETS)

    return run


def _squared_errors(output: Any) -> np.ndarray:
    return np.array([(float(output[0]) / _price() - 1) ** 2])


ROWS = [
    Row(
        name="asian",
        job=f"Asian option, {STEPS} steps, error x time",
        ours=_ours,
        size=DRAWS,
        uniforms=0,
        peer=_qmcpy,
        peer_name=f"QMCPy ({SETS} nets, principal components)",
        peer_package="qmcpy",
        check=lambda output: np.testing.assert_allclose(output[0], _price(), atol=8 * output[1]),
        squared_errors=_squared_errors,
        must=3,
        aim=30,
    )
]
