"""The command line."""

import argparse
import functools
import os
import pathlib
import sys

from benchmarks import gpu
from benchmarks.gpu import answers, timings
from benchmarks.gpu.runner import Part, Worker, run_part
from benchmarks.report import set_up

# Compiling is most of a check's time, and needs the host alone. A timed row runs by itself.
_WORKERS = min(os.cpu_count() or 1, 6)
PARTS = {
    "values": Part(answers.COLUMNS, answers.VALUES, _WORKERS),
    "gradients": Part(answers.COLUMNS, answers.GRADIENTS, _WORKERS),
    "draws": Part(timings.COLUMNS, timings.DRAWS),
    "estimates": Part(timings.COLUMNS, timings.ESTIMATES),
}


def main() -> int:
    """Returns the exit status, which is 1 if any row failed or was not reached."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=gpu.__doc__)
    parser.add_argument("out", type=pathlib.Path, help="a folder, which gets a table for each part")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="by default, all")
    parser.add_argument("--rows", nargs="+", metavar="ROW", help="by default, all of those parts")
    parser.add_argument(
        "--sizes", choices=("full", "tiny"), help="by default, tiny on a CPU and full elsewhere"
    )
    options = parser.parse_args()
    names = dict.fromkeys(name for part in options.parts for name in PARTS[part].rows)
    if unknown := [name for name in options.rows or () if name not in names]:
        parser.error(f"no row named {', '.join(unknown)}; choose from {', '.join(names)}")
    options.out.mkdir(parents=True, exist_ok=True)

    # By default the first worker would take three quarters of a GPU's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    with Worker() as worker:
        machine = worker.call(functools.partial(set_up, ["scipy", "numpyro"]), 120)
    sizes = options.sizes or ("tiny" if machine.startswith("CPU") else "full")
    caption = f"{machine} In float32, at {sizes} sizes."
    print(caption, flush=True)

    failures = 0
    for title in options.parts:
        rows = {
            name: functools.partial(row, sizes == "full")
            for name, row in PARTS[title].rows.items()
            if name in (options.rows or names)
        }
        if rows:
            part = PARTS[title]._replace(rows=rows)
            failures += run_part(part, options.out / f"{title}.md", caption)
    print(f"{failures} rows failed or were not reached. The tables are in {options.out}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
