"""Which tests a run takes, how workers share them, and a record of those that ran."""

import collections
import pathlib
import zlib

import numpy as np
import pytest

from tests.datasets import NO_DATA

PRECISIONS = {"f32": np.float32, "f64": np.float64}
# The parts of `make test-all`. A test is in the first that names the start of its path.
PARTS = {
    "rest": [""],
}


def pytest_addoption(parser):
    parser.addoption(
        "--alternate", action="store_true", help="run modules in float32 and float64 by turns"
    )
    parser.addoption("--thin", action="store_true", help="run one case of each long test")
    parser.addoption("--part", choices=part_names(), help="run one part of all the tests")
    parser.addoption("--record", type=pathlib.Path, help="add the tests that ran to this file")


def pytest_configure(config):
    if config.getoption("--record") and not hasattr(config, "workerinput"):
        config.pluginmanager.register(Recorder(config.getoption("--record")))


class Recorder:
    """Writes a line for each test that passed, or that only lacked the public data sets."""

    def __init__(self, path):
        self.path = path

    def pytest_runtest_logreport(self, report):
        excused = report.skipped and NO_DATA in str(report.longrepr)
        if excused or (report.when == "call" and report.passed):
            with self.path.open("a") as record:
                # Under xdist, the name of its group follows.
                print(report.nodeid.rsplit("@", 1)[0], file=record)


def part_names():
    return [f"{name}-{precision}" for name in PARTS for precision in PRECISIONS]


def part_of(item):
    path = item.nodeid.removeprefix("tests/")
    name = next(name for name, starts in PARTS.items() if path.startswith(tuple(starts)))
    return f"{name}-{'f64' if precision_of(item) is np.float64 else 'f32'}"


def parameters_of(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


def precision_of(item):
    return parameters_of(item).get("dtype")


def by_function(items):
    functions = collections.defaultdict(list)
    for item in items:
        functions[item.nodeid.partition("[")[0]].append(item)
    return functions


def in_one_precision(cases):
    """A function's cases in its module's precision, unless it has only the other."""
    # By name, so that adding a module or picking a few changes no other's precision.
    wanted = (np.float32, np.float64)[zlib.crc32(cases[0].path.name.encode()) % 2]
    return [x for x in cases if precision_of(x) is wanted] or cases


def thinned(cases):
    """Of a long test, the cases whose ids hold one of its mark's words; by default, the first."""
    if not (mark := cases[0].get_closest_marker("long")):
        return cases
    return [x for x in cases if any(word in x.name for word in mark.args)] or cases[:1]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for option, pick in (("--alternate", in_one_precision), ("--thin", thinned)):
        if config.getoption(option):
            items[:] = [x for cases in by_function(items).values() for x in pick(cases)]
    if part := config.getoption("--part"):
        items[:] = [x for x in items if part_of(x) == part]
    # Tests that share compiled code stay on one worker, in groups small enough to balance.
    for item in items:
        if precision := precision_of(item):
            problem = parameters_of(item).get("name") if "contract" in item.path.parts else None
            group = f"{problem or item.path.stem}-{precision.__name__}"
            item.add_marker(pytest.mark.xdist_group(group))


if __name__ == "__main__":
    print(*part_names())
