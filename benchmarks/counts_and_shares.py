"""Dirichlet, multinomial and geometric draws, against JAX's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from benchmarks.harness import Row

SHAPES = np.array([0.5, 1, 2.5, 4, 2, 0.7, 9, 1.3, 3, 6])
SHARES, TRIALS, CHANCE = SHAPES / SHAPES.sum(), 100, 0.2
Draw = Callable[[Any, Any, int], Any]


def _row(name: str, job: str, ours: Draw, peer: Draw, parameter: Any, mean: Any, **row: Any) -> Row:
    def our_job(size: int) -> tuple[Any, ...]:
        return lambda key, x: ours(key, x, size), jax.random.key(0), jnp.asarray(parameter)

    def peer_job() -> Callable[[], Any]:
        size = round(row["size"] * row.get("peer_share", 1))
        draw = jax.jit(lambda key, x: peer(key, x, size))
        key, x = jax.random.key(0), jnp.asarray(parameter)
        return lambda: draw(key, x)

    def check(draws: Any) -> None:
        draws = np.asarray(draws, float)
        if np.any(np.abs(draws.mean(0) - mean) > 5 * draws.std(0) / np.sqrt(len(draws))):
            raise AssertionError(f"The mean is {draws.mean(0)}, not {mean}.")

    names = {"peer_name": f"jax.random.{name}, jitted", "peer_package": "jax"}
    return Row(name=name, job=job, ours=our_job, peer=peer_job, check=check, **names, **row)


ROWS = [
    _row(
        "dirichlet",
        "2e5 draws of 10 shares, with concentrations from 0.5 to 9",
        lambda key, a, n: mc.Dirichlet(a).sample(key, n),
        lambda key, a, n: jax.random.dirichlet(key, a, (n,)),
        SHAPES,
        SHARES,
        size=200_000,
        uniforms=4_000_000,
        peer_share=0.1,
        must=10,
        aim=30,
    ),
    _row(
        "multinomial",
        "1e5 draws of 100 trials over 10 outcomes",
        lambda key, p, n: mc.Multinomial(TRIALS, p).sample(key, n),
        lambda key, p, n: jax.random.multinomial(key, TRIALS, p, shape=(n, len(p))),
        SHARES,
        TRIALS * SHARES,
        size=100_000,
        uniforms=900_000,
        must=1,
        aim=5,
    ),
    _row(
        "geometric",
        "2e6 draws from Geometric(0.2)",
        lambda key, p, n: mc.Geometric(p).sample(key, n),
        lambda key, p, n: jax.random.geometric(key, p, (n,)),
        CHANCE,
        1 / CHANCE,
        size=2_000_000,
        uniforms=2_000_000,
        must=1,
        aim=2,
    ),
]
