"""Runs the chosen rows, or all of them, and prints one Markdown table."""

import argparse
import sys

from benchmarks import ars, gamma, gibbs, inversion, posteriors, psis, rejection, sobol, tables
from benchmarks.harness import measure
from benchmarks.report import report

ROWS = {
    row.name: row
    for topic in (ars, rejection, inversion, gamma, tables, sobol, psis, posteriors, gibbs)
    for row in topic.ROWS
}


def main() -> None:
    """The command line. A wrong output is an error; a slow one is only reported."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of: {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=5, help="timed runs of each job")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"no row named {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    measurements = []
    for name in options.rows or ROWS:
        print(f"measuring {name}", file=sys.stderr)
        measurements.append(measure(ROWS[name], options.repeats))
    print(report(measurements))


if __name__ == "__main__":
    main()
