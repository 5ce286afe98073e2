"""How often evidence and modes are right: `python -m benchmarks.evidence [--x64] [names]`."""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxmc as mc
from benchmarks.evidence_problems import PROBLEMS, Problem

_COLUMNS = (
    "problem | within 4 MCSE | reliable | reliable and off by 0.1 | shares within 0.01 | "
    "greatest MCSE | evaluations | seconds"
)


def _trial(problem: Problem, seed: int) -> tuple[float, ...]:
    start = time.perf_counter()
    sample = problem.run(jax.random.key(seed))
    assert sample.log_normalizer is not None
    error, mcse = abs(sample.log_normalizer.value - problem.log_z), sample.log_normalizer.mcse
    shares = np.zeros(len(sample.info.shares))
    shares[: len(problem.shares)] = problem.shares
    right = np.all(np.abs(sample.info.shares - shares) < 0.01)
    counts = error < 4 * mcse, sample.reliable, sample.reliable & (error > 0.1), right
    return (*map(float, (*counts, mcse, sample.info.num_evaluations)), time.perf_counter() - start)


def main() -> None:
    """Prints a row for each problem whose name holds one of the words."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--keys", type=int, default=20)
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    print(f"| {_COLUMNS} |\n{'|---' * 8}|")
    for name, make in PROBLEMS.items():
        if any(word in name for word in options.names):
            problem = make()
            runs = np.array([_trial(problem, seed) for seed in range(options.keys)])
            counts = " | ".join(f"{x:.0f}" for x in runs[:, :4].sum(axis=0))
            calls, seconds = np.median(runs[:, 5:], axis=0)
            print(
                f"| {name} | {counts} | {runs[:, 4].max():.3f} | {calls:,.0f} | {seconds:.1f} |",
                flush=True,
            )
            jax.clear_caches()


if __name__ == "__main__":
    main()
