"""Runs the chosen rows, or all of them, and prints a table. An accelerator is held to the CPU."""

import argparse
import sys

import jax

from benchmarks.harness import compare_devices, measure
from benchmarks.report import report, table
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
    if jax.default_backend() != "cpu":
        devices = jax.devices()[0], jax.devices("cpu")[0]
        agreed = ([row.name, compare_devices(row, *devices)] for row in rows)
        print("", table(("row", "values equal to the CPU's; both are right"), agreed), sep="\n")


if __name__ == "__main__":
    main()
