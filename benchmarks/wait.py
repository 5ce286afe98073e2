"""The wait for a first answer, and for the next after an edit: `python -m benchmarks.wait`."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence

from benchmarks.report import set_up, table
from benchmarks.wait_jobs import JOBS

_COLUMNS = ("job", "n", "first", "edited", "3 n", "later process", "20 n", "verdict")
# The machine's speed drifts, so the yardstick is taken again after this many jobs.
_GROUP = 6
_LEGEND = (
    "CPU time of one eager call in float64 and of printing its answer, in yardsticks. The "
    "yardstick is NumPyro's first NUTS run on the bioassay, {yardstick:.1f} s here. The floor, "
    "compiling that density and its gradient alone, is {floor:.2f}. A job has a process of its own "
    "and an empty cache, and then takes a density of another form, and more draws. A later process "
    "takes yet another density, after `use_cache`. The last column leaves the first n's size "
    "bucket, and has no target. Functions that take no density get new data instead."
)


def _times(name: str, variants: Sequence[tuple[int, int]] = (), folder: str = "") -> list[float]:
    command = [sys.executable, "-m", "benchmarks.wait_jobs", name, json.dumps(variants), folder]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _measure(name: str) -> list[float]:
    print(f"measuring {name}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        *waits, beyond = _times(name, [(0, 1), (1, 1), (1, 3), (1, 20)], folder)
        return [*waits, *_times(name, [(2, 1)], folder), beyond]


def _cells(name: str, waits: list[float]) -> list[str]:
    job = JOBS[name]
    limits = zip(_COLUMNS[2:6], waits, job.most, strict=False)
    missed = [f"{column} above {most:g}" for column, wait, most in limits if wait > most]
    verdict = f"TOO SLOW: {', '.join(missed)}" if missed else "met"
    return [f"`{name}`", f"{job.n:,}", *(f"{wait:.2f}" for wait in waits), verdict]


def report(names: Sequence[str] = tuple(JOBS)) -> str:
    """Measures these jobs, and gives a Markdown table."""
    rows, yardsticks = [], [_times("yardstick")]
    for start in range(0, len(names), _GROUP):
        group = {name: _measure(name) for name in names[start : start + _GROUP]}
        yardsticks.append(_times("yardstick"))
        unit = statistics.mean(seconds for seconds, _ in yardsticks[-2:])
        rows += [_cells(name, [x / unit for x in times]) for name, times in group.items()]
    yardstick, floor = map(statistics.mean, zip(*yardsticks, strict=True))
    legend = _LEGEND.format(yardstick=yardstick, floor=floor / yardstick)
    return f"{table(_COLUMNS, rows)}\n\n{legend}\n\n{set_up(['numpyro'])}"


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.wait", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"any of: {', '.join(JOBS)}")
    names = parser.parse_args().jobs
    if unknown := [name for name in names if name not in JOBS]:
        parser.error(f"no job named {', '.join(unknown)}")
    print(report(names or tuple(JOBS)))


if __name__ == "__main__":
    main()
