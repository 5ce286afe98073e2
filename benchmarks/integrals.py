"""Integrals beside their peers, in squared error times time: `python -m benchmarks.integrals`."""

import argparse
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.integrate import qmc_quad

import jaxmc as mc
from benchmarks.integrands import PEAKS, SMOOTH, Integrand
from benchmarks.report import duration, set_up, table

N, SETS = 2**17, 8
_COLUMNS = (
    "integrand", "error", "time", "best peer", "its error", "its time", "ratio", "coverage",
    "MCSE / error",
)  # fmt: skip
# Takes an integrand, a seed and n. It gives a squared error, or an unbiased estimate of one.
Peer = Callable[[Integrand, int, int], float]


class Cost(NamedTuple):
    """A relative mean squared error, and the median seconds of a call."""

    squared_error: float
    seconds: float


def ours(integrand: Integrand, n: int) -> Callable[[Any], mc.Estimate]:
    """A jitted call with all its defaults. The whole Estimate leaves it, with its checks."""
    f, zeros = functools.partial(integrand.f, jnp), np.zeros(integrand.dim)
    if integrand.normal:
        return jax.jit(lambda key: mc.expectation(key, f, mc.Normal(zeros, 1), n, points="sobol"))
    return jax.jit(lambda key: mc.integrate(key, f, zeros, zeros + 1, n))


def _on_cube(integrand: Integrand, u: np.ndarray) -> np.ndarray:
    # `qmc_quad` tries the cube's corners, and its 30-bit points are now and then exactly 0.
    x = special.ndtri(np.clip(u, 2.0**-31, 1 - 2.0**-31)) if integrand.normal else u
    return integrand.f(np, x)


def _scipy(integrand: Integrand, seed: int, n: int) -> float:
    zeros, points = np.zeros(integrand.dim), stats.qmc.Sobol(integrand.dim, rng=seed)
    found = qmc_quad(
        lambda u: _on_cube(integrand, u.T), zeros, zeros + 1, n_points=n // SETS, qrng=points
    )
    return float(found.standard_error**2)


def _qmcpy(kind: str, folded: bool, integrand: Integrand, seed: int, n: int, **more: Any) -> float:
    import qmcpy

    u = getattr(qmcpy, kind)(integrand.dim, replications=SETS, seed=seed, **more)(n // SETS)
    means = _on_cube(integrand, 1 - np.abs(2 * u - 1) if folded else u).mean(axis=1)
    return float(means.var(ddof=1) / SETS)


def _vegas(rounds: int, share: float, integrand: Integrand, seed: int, n: int) -> float:
    """It trains on that share of the points, in so many rounds, and answers from the rest."""
    import vegas

    f = vegas.lbatchintegrand(functools.partial(integrand.f, np))
    run = vegas.Integrator(
        integrand.dim * [[0, 1]], ran_array_generator=np.random.default_rng(seed).random
    )
    run(f, nitn=rounds, neval=int(share * n / rounds))
    return (run(f, nitn=3, neval=int((1 - share) * n / 3)).mean - integrand.exact) ** 2


QMC: dict[str, Peer] = {
    "SciPy": _scipy,
    "QMCPy net": functools.partial(_qmcpy, "DigitalNetB2", False),
    "QMCPy net of order 2": functools.partial(_qmcpy, "DigitalNetB2", False, alpha=2),
    "QMCPy lattice": functools.partial(_qmcpy, "Lattice", False),
    "QMCPy folded lattice": functools.partial(_qmcpy, "Lattice", True),
}
VEGAS: dict[str, Peer] = {
    f"vegas, {rounds} rounds on {share:.0%}": functools.partial(_vegas, rounds, share)
    for rounds, share in ((5, 0.25), (10, 0.25), (10, 0.5))
}


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def _measure(integrand: Integrand, peers: dict[str, Peer], runs: int) -> tuple[list[str], float]:
    """Each peer has a run after every 25 of ours, so that a drift in speed falls on all alike."""
    call, keys = ours(integrand, N), list(jax.random.split(jax.random.key(0), runs))
    call(keys[0])
    own, others = [], {name: [] for name in peers}
    for seed, key in enumerate(keys):
        found, seconds = _timed(functools.partial(call, key))
        low, high = found.interval()
        covers = bool(low <= integrand.exact <= high)
        own.append((found.value - integrand.exact, found.mcse, covers, seconds))
        for name, peer in peers.items() if seed % 25 == 0 else ():
            others[name].append(_timed(functools.partial(peer, integrand, seed, N)))

    def cost(squares: Any, seconds: Any) -> Cost:
        return Cost(np.mean(squares) / integrand.exact**2, np.median(seconds))

    errors, mcses, covered, seconds = np.array(own).T
    costs = {name: cost(*np.array(rows).T) for name, rows in others.items()}
    best, mine = min(costs, key=lambda name: math.prod(costs[name])), cost(errors**2, seconds)
    ratio = math.prod(costs[best]) / math.prod(mine)
    first, second = (
        [f"{x.squared_error**0.5:.1e}", duration(x.seconds)] for x in (mine, costs[best])
    )
    width = math.sqrt(np.mean(mcses**2) / np.mean(errors**2))
    return [*first, best, *second, f"{ratio:,.1f}x", f"{covered.mean():.1%}", f"{width:.1f}"], ratio


def main() -> None:
    """Prints a table for the smooth integrands and one for the peaks, in float64."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.integrals", description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="parts of integrands' names")
    parser.add_argument("--runs", type=int, default=500)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="qmcpy")
    for integrands, peers in ((SMOOTH, QMC), (PEAKS, VEGAS)):
        chosen = [name for name in integrands if any(word in name for word in options.names)]
        rows = {name: _measure(integrands[name], peers, options.runs) for name in chosen}
        if rows:
            print(table(_COLUMNS, ([name, *cells] for name, (cells, _) in rows.items())))
            mean = stats.gmean([ratio for _, ratio in rows.values()])
            print(f"\nGeometric mean: {mean:,.1f}x.\n", flush=True)
    print(set_up(["scipy", "qmcpy", "vegas"]))


if __name__ == "__main__":
    main()
