"""Prints each function's figures as a Markdown table, and fails if one is beyond its limit."""

import argparse
import concurrent.futures
import importlib.util
import itertools
import multiprocessing
import time

import jax

from tools.gpu_check.compiler import figures_of, h100
from tools.gpu_check.jobs import COLUMNS, CONTROL, JOBS, LANES, ROWS, Job, in_mode

MODES = ("plain", "vmap", "grad", "vmap+grad")
MOST_SCRATCH, WORKERS = 2e9, 2


def measure(job: Job, mode: str) -> tuple[list[str], list[str]]:
    """The cells of a job's row, and the limits that it breaks."""
    shapes = ((2,), "uint32"), ((LANES,), "float32"), ((ROWS, COLUMNS), "float32")
    found = figures_of(h100(), in_mode(job, mode), *itertools.starmap(jax.ShapeDtypeStruct, shapes))
    lanes = LANES if "vmap" in mode else 1
    turns = found.counted_turns + -(-lanes * job.numbers // max([1, *found.blocks]))
    broken = {
        "scratch": found.scratch > MOST_SCRATCH * (lanes if job.wide else 1),
        "turns": turns > lanes * job.most_turns,
        "precision": found.rounded > 0,
    }
    cells = [f"{found.scratch / 1e6:,.0f} MB", f"{turns:,}", f"{found.rounded} of {found.products}"]
    return cells, [name for name, breaks in broken.items() if breaks]


def check(name: str, mode: str) -> tuple[str, bool]:
    """A row of the table, and whether it is within the limits."""
    start = time.perf_counter()
    try:
        cells, broken = measure(JOBS[name], mode)
    except jax.errors.JaxRuntimeError as error:  # The other rows are still worth having.
        cells, broken = [""] * 3, [f"compiling: {error}"]
    verdict = f"FAILS on {', '.join(broken)}" if broken else "ok"
    cells = [f"`{name}`", mode, *cells, f"{time.perf_counter() - start:.0f} s", verdict]
    return f"| {' | '.join(cells)} |", not broken


def _broken_by_the_control() -> list[str]:
    return measure(CONTROL, "plain")[1]


def main() -> int:
    """Returns the exit status."""
    parser = argparse.ArgumentParser(prog="python -m tools.gpu_check", description=__doc__)
    parser.add_argument(
        "functions", nargs="*", help="the starts of some rows' names; by default, all"
    )
    parser.add_argument(
        "--modes", nargs="+", choices=MODES, help="by default, one a function by turns"
    )
    options = parser.parse_args()
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        print("Skipped: JAX's CUDA plugin is not installed. It exists for Linux alone.")
        return 0
    cases = []
    for number, (name, job) in enumerate(JOBS.items()):
        modes = [x for x in options.modes or MODES if job.differentiable or "grad" not in x]
        if name.startswith(tuple(options.functions) or ""):
            by_turns = [modes[0 if job.slow else number % len(modes)]] if modes else []
            cases += [(name, x) for x in (modes if options.modes else by_turns)]
    if not cases:
        parser.error(f"nothing to compile; the rows are {', '.join(JOBS)}")
    print("| function | mode | scratch | iterations | rounded products | compiling | verdict |")
    print("|---" * 7 + "|")
    passed = True
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(WORKERS, context) as pool:
        control = pool.submit(_broken_by_the_control)
        for row, fine in pool.map(check, *zip(*cases, strict=True)):
            print(row, flush=True)
            passed &= fine
    if len(control.result()) < 3:
        print(f"The control should break all three limits, but broke only {control.result()}.")
    return int(not passed or len(control.result()) < 3)
