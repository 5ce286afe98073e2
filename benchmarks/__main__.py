"""Runs the chosen rows, or all of them, and prints a table."""

import argparse
import sys

from benchmarks.harness import measure
from benchmarks.report import report
from benchmarks.rows import chosen_rows


def main() -> None:
    """The command line. A wrong output is an error; a slow one is only reported."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    rows, options = chosen_rows(parser)
    measurements = []
    for row in rows:
        print(f"measuring {row.name}", file=sys.stderr)
        measurements.append(measure(row, options.repeats))
    print(report(measurements))


if __name__ == "__main__":
    main()
