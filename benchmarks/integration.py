"""Integration: time and memory of long streamed runs, and error against time beside peers."""

import argparse
import importlib.util
import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from scipy.integrate import qmc_quad

import jaxmc as mc
from benchmarks.integrands import INTEGRANDS, Integrand

HUGE = 2**31 + 2**28
MOST_BYTES = 1e9
# Shared machines drift by this much between runs, so a smaller growth in cost shows nothing.
MOST_SLOWDOWN = 2
# A right answer is further than this many standard errors from the truth once in 1.7 million runs.
MOST_ERRORS = 5

# Takes a seed, and returns one estimate.
Run = Callable[[int], float]


class Streamed(NamedTuple):
    """One long run. `errors` is its distance from the truth, in true standard errors."""

    n: int
    compiling: float
    seconds: float
    peak_bytes: int
    value: float
    errors: float
    mcse_ratio: float


def _stream(n: int) -> Streamed:
    """E[U^2] = 1/3 in float32, whose terms have variance 4/45."""
    jax.config.update("jax_enable_x64", False)
    key, start = jax.random.key(0), time.perf_counter()
    mean = jax.jit(lambda key: mc.expectation(key, jnp.square, mc.Uniform(0, 1), n))
    compiled = mean.lower(key).compile()
    ready = time.perf_counter()
    estimate = jax.block_until_ready(compiled(key))
    seconds = time.perf_counter() - ready
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    value, error = float(estimate.value), math.sqrt(4 / 45 / n)
    ratio = float(estimate.mcse) / error
    return Streamed(n, ready - start, seconds, peak, value, (value - 1 / 3) / error, ratio)


def scale(sizes: list[int]) -> list[str]:
    """Prints the table of long runs, and returns the targets that they missed."""
    print("`mc.expectation` of U^2 in float32, each run in a process of its own.\n")
    _header("n", "compile", "run", "a draw", "peak memory", "value", "error / SE", "MCSE / SE")
    runs, missed = [], []
    for n in sorted(sizes):
        # A process's peak memory never falls, so each size needs a new one.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            run = process.submit(_stream, n).result()
        runs.append(run)
        _row(
            f"{n:,}",
            f"{run.compiling:.1f} s",
            f"{run.seconds:.3g} s",
            f"{run.seconds / n * 1e9:.2f} ns",
            f"{run.peak_bytes / 1e6:.0f} MB",
            f"{run.value:.7f}",
            f"{run.errors:+.2f}",
            f"{run.mcse_ratio:.4f}",
        )
        # The relative standard error of the MCSE is 0.54 / sqrt(n); float32 adds rounding.
        honest = abs(run.mcse_ratio - 1) < MOST_ERRORS * 0.54 / math.sqrt(n) + 1e-3
        if not (abs(run.errors) < MOST_ERRORS and honest):
            missed.append(f"the value or its MCSE is wrong at n = {n:,}")
        if run.peak_bytes >= MOST_BYTES:
            missed.append(f"memory is above 1 GB at n = {n:,}")
        if run.seconds / n > MOST_SLOWDOWN * runs[0].seconds / runs[0].n:
            missed.append(f"time has grown faster than n at n = {n:,}")
    return missed


def _jaxmc(integrand: Integrand, n: int) -> Run:
    def f(x: jax.Array) -> jax.Array:
        return integrand.f(jnp, x)

    @jax.jit
    def estimate(seed: int) -> mc.Estimate:
        key, zeros = jax.random.key(seed), np.zeros(integrand.dim)
        if integrand.normal:
            return mc.expectation(key, f, mc.Normal(zeros, 1.0), n, points="sobol")
        return mc.integrate(key, f, zeros, zeros + 1, n)

    # The whole Estimate leaves `jit`, or its error bar and checks would be optimised away.
    return lambda seed: float(jax.block_until_ready(estimate(seed)).value)


def _on_cube(integrand: Integrand, u: np.ndarray) -> np.ndarray:
    # `qmc_quad` tries the cube's corners, and its 30-bit points are now and then exactly 0.
    x = special.ndtri(np.clip(u, 2.0**-31, 1 - 2.0**-31)) if integrand.normal else u
    return integrand.f(np, x)


def _scipy(integrand: Integrand, n: int) -> Run:
    def run(seed: int) -> float:
        zeros, points = np.zeros(integrand.dim), stats.qmc.Sobol(integrand.dim, rng=seed)
        result = qmc_quad(
            lambda u: _on_cube(integrand, u.T), zeros, zeros + 1, n_points=n // 8, qrng=points
        )
        return float(result.integral)

    return run


def _qmcpy(integrand: Integrand, n: int) -> Run:
    import qmcpy

    def run(seed: int) -> float:
        points = qmcpy.DigitalNetB2(integrand.dim, replications=16, seed=seed)
        return float(_on_cube(integrand, points(n // 16)).mean())

    return run


METHODS = {"jaxmc": _jaxmc, "scipy": _scipy, "qmcpy": _qmcpy}


def _error_and_time(run: Run, exact: float, repeats: int) -> tuple[float, float]:
    """The relative RMS error over seeds, and the least time of a call after the first."""
    values, times = [], []
    for seed in range(repeats):
        start = time.perf_counter()
        values.append(run(seed))
        times.append(time.perf_counter() - start)
    return math.sqrt(np.mean((np.array(values) / exact - 1) ** 2)), min(times[1:])


def error_against_time(names: list[str], powers: list[int], repeats: int) -> None:
    """Prints each method's measured error and time on the same number of points."""
    methods = {name: make for name, make in METHODS.items() if importlib.util.find_spec(name)}
    print(
        f"\nRelative RMS error over {repeats} seeds, and the time of one call, in float64 and 6 "
        "dimensions. All use scrambled Sobol points: jaxmc in 32 replicates, compiled beforehand; "
        "SciPy's `qmc_quad` in its default 8; QMCPy's `DigitalNetB2` in 16. Fewer replicates give "
        "a smaller error and a rougher error bar. The gain is the peer's squared error times "
        "time, over jaxmc's.\n"
    )
    columns = [f"{name} {figure}" for name in methods for figure in ("error", "ms")]
    _header("integrand", "n", *columns, *(f"gain on {name}" for name in list(methods)[1:]))
    for name in names:
        integrand = INTEGRANDS[name]
        for power in powers:
            with jax.enable_x64(True):
                runs = [make(integrand, 2**power) for make in methods.values()]
                figures = [_error_and_time(run, integrand.exact, repeats) for run in runs]
            cells = [text for e, t in figures for text in (f"{e:.1e}", f"{t * 1e3:.3g}")]
            ours, *peers = (error**2 * seconds for error, seconds in figures)
            _row(name, f"2^{power}", *cells, *(f"{peer / ours:.2g}" for peer in peers))


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _header(*names: str) -> None:
    _row(*names)
    _row(*("---" for _ in names))


def main() -> None:
    """The command line. It fails if a long run is wrong, too large or not linear in time."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.integration", description=__doc__)
    add = parser.add_argument
    add("--only", choices=("scale", "error"), help="run one of the two parts")
    add("--sizes", type=float, nargs="+", default=[1e7, 1e8, 1e9], help="draws of the long runs")
    add("--huge", action="store_true", help="add a run of 2^31 + 2^28 draws")
    add("--integrands", nargs="+", choices=list(INTEGRANDS), default=list(INTEGRANDS))
    add("--powers", type=int, nargs="+", default=[14, 20], help="log2 of the numbers of points")
    add("--repeats", type=int, default=20, help="seeds behind each RMS error")
    options = parser.parse_args()
    if options.repeats < 2 or min(options.powers) < 5 or min(options.sizes) < 2:
        parser.error("--repeats and --sizes must be at least 2, and --powers at least 5")
    missed = []
    if options.only != "error":
        missed = scale([int(n) for n in options.sizes] + [HUGE] * options.huge)
    if options.only != "scale":
        error_against_time(options.integrands, options.powers, options.repeats)
    if missed:
        sys.exit("Missed: " + "; ".join(missed) + ".")


if __name__ == "__main__":
    main()
