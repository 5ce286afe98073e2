"""The time and memory of long streamed runs."""

import argparse
import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxmc as mc

HUGE = 2**31 + 2**28
MOST_BYTES = 1e9
# Shared machines drift by this much between runs, so a smaller growth in cost shows nothing.
MOST_SLOWDOWN = 2
# A right answer is further than this many standard errors from the truth once in 1.7 million runs.
MOST_ERRORS = 5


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


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def _header(*names: str) -> None:
    _row(*names)
    _row(*("---" for _ in names))


def main() -> None:
    """The command line. It fails if a long run is wrong, too large or not linear in time."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.long_runs", description=__doc__)
    add = parser.add_argument
    add("--sizes", type=float, nargs="+", default=[1e7, 1e8, 1e9], help="draws of the long runs")
    add("--huge", action="store_true", help="add a run of 2^31 + 2^28 draws")
    options = parser.parse_args()
    if min(options.sizes) < 2:
        parser.error("--sizes must be at least 2")
    missed = scale([int(n) for n in options.sizes] + [HUGE] * options.huge)
    if missed:
        sys.exit("Missed: " + "; ".join(missed) + ".")


if __name__ == "__main__":
    main()
