"""Fails if some test function is in none of the runs that wrote a record by `pytest --record`.

One marked `every_case` must have run for each of its names. A test that skipped did not run,
unless it only lacked the public data sets.

    python -m tools.check_tests_ran RECORD [PATH ...]
"""

import argparse
import collections
import contextlib
import io
import pathlib
import sys

import pytest


class Demands:
    """A pytest plugin that collects the sets of cases of which one must have run."""

    def __init__(self) -> None:
        self.cases: dict[str, set[str]] = collections.defaultdict(set)

    def pytest_itemcollected(self, item: pytest.Item) -> None:
        demand = item.nodeid.partition("[")[0]
        if item.get_closest_marker("every_case"):
            demand += f" for {item.callspec.params['name']}"
        self.cases[demand].add(item.nodeid)


def main() -> int:
    """Returns the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("record", type=pathlib.Path)
    parser.add_argument("paths", nargs="*", help="by default, all tests and doctests")
    options, demands = parser.parse_args(), Demands()
    with contextlib.redirect_stdout(io.StringIO()) as listing:
        status = pytest.main(["--collect-only", "-q", *options.paths], [demands])
    if status:
        print(listing.getvalue())
        return status
    ran = set(options.record.read_text().splitlines())
    missed = [demand for demand, cases in demands.cases.items() if ran.isdisjoint(cases)]
    print(*(f"Not run: {demand}" for demand in missed), sep="\n")
    print(f"{len(ran)} cases ran, and left out {len(missed)} of {len(demands.cases)} tests.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
