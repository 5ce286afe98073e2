"""How often an estimate is reliable and yet misses, and how often a good one is doubted.

python -m benchmarks.tails          # the table in docs/diagnostics.md
"""

import itertools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc as mc

Problem = tuple[Callable[[Any], Any], float]
INDICES, POINTS, SIZES, RUNS = (
    (0.3, 0.4, 0.5, 0.6, 0.7, 0.9),
    ("random", "sobol"),
    (2**10, 2**14),
    2000,
)


def _normal(u: Any) -> Any:
    return -jax.scipy.special.ndtri(u)


def heavy(kind: str, k: float) -> Problem:
    """A function of a uniform with tail index k, and its mean."""
    if kind == "Pareto":
        return lambda u: u**-k, 1 / (1 - k)
    if kind == "its whole part":
        return lambda u: jnp.floor(u**-k), special.zeta(1 / k)
    # A count that reaches j with probability j^-4, to a power. The sum's tail is an integral.
    j, power = np.arange(1, 2e6), 4 * k
    mean = np.sum((j**power - (j - 1) ** power) * j**-4.0) + power * 2e6 ** (power - 4) / (
        4 - power
    )
    return lambda u: jnp.floor(u**-0.25) ** power, mean


KINDS = ("Pareto", "its whole part", "few values")
GOOD: dict[str, Problem] = {
    "normal": (_normal, 0),
    "exponential, squared": (lambda u: jnp.log(u) ** 2, 2),
    "normal, to the fourth": (lambda u: _normal(u) ** 4, 3),
    "lognormal": (lambda u: jnp.exp(_normal(u)), np.exp(0.5)),
    "geometric, squared": (lambda u: jnp.floor(jnp.log(u) / np.log(0.1)) ** 2, 0.11 / 0.81),
    "three values": (lambda u: 1.0 * (u < 0.1) + 100 * (u < 5e-3), 0.6),
}


def rates(problems: list[Problem], points: str, n: int, runs: int = RUNS) -> tuple[Any, Any]:
    """For each problem, the share of runs in doubt, and of runs that are reliable and miss."""

    def run(key: Any) -> Any:
        u = mc.draw(key, mc.Uniform(), n, points=points)
        return jax.vmap(
            lambda i: u.expectation(lambda x: jnp.stack([f(x) for f, _ in problems])[i])
        )(jnp.arange(len(problems)))

    options = {"xla_backend_optimization_level": 3}
    keys = jax.random.split(jax.random.key(1), runs)
    found = jax.jit(lambda keys: jax.lax.map(run, keys), compiler_options=options)(keys)
    low, high = map(np.asarray, found.interval())
    truths, reliable = np.array([[truth for _, truth in problems]]), np.asarray(found.reliable)
    return 1 - reliable.mean(0), (reliable & ((truths < low) | (truths > high))).mean(0)


def main() -> None:
    """Prints `in doubt / reliable and wrong`, in percent."""
    problems = {f"{kind}, k = {k}": heavy(kind, k) for kind in KINDS for k in INDICES} | GOOD
    kinds = sys.argv[1:] or POINTS
    columns = {
        f"{points}, n = {n:,}": rates(list(problems.values()), points, n)
        for n, points in itertools.product(SIZES, kinds)
    }
    print("| terms |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    for row, name in enumerate(problems):
        cells = (f"{100 * a[row]:.1f} / {100 * b[row]:.1f}" for a, b in columns.values())
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
