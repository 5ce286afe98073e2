"""Which tests a run takes, how workers share them, and a record of those that ran."""

import collections
import pathlib
import re
import zlib

import numpy as np
import pytest

from tests.datasets import NO_DATA

# The parts of `make test-all`. A test is in the first whose pattern is found in its id.
PARTS = {
    "coverage-f32": r"test_every_method.py::test_batch.*f32",
    "coverage-f64": r"test_every_method.py::test_batch",
    "methods": r"contract/test_every_method",
    "accelerators": r"contract/test_accelerators",
    "densities": r"contract/test_modes.py::test_a_density",
    "modes": r"contract/test_modes",
    "closures": r"contract/test_closures",
    "contracts": r"tests/contract/",
    "core": r"tests/(backend|core|numerics|points)/",
    "accuracy": r"distributions/test_(accuracy|moments|properties)",
    "boundaries": r"distributions/test_(atoms|boundaries|combinators|conditional|derivatives)",
    "distributions": r"tests/distributions/",
    "adapt": r"tests/adapt/|test_building",
    "estimation": r"tests/(constraints|estimation|plot)/",
    "rare-events": r"integration/test_rare",
    "boxes": r"integration/test_(box|bridge|calculus)",
    "expectation": r"integration/test_(coverage|expectation)",
    "marginalize": r"integration/test_marginalize",
    "marginal-models": r"interop/test_numpyro_marginal",
    "integration": r"tests/integration/",
    "interop": r"tests/interop/",
    "evidence-funnel": r"the_share_of_every_mode.*(funnel|wall)",
    "evidence-schools": r"the_share_of_every_mode.*(schools|egg)",
    "evidence-curves": r"the_share_of_every_mode.*(banana|sinusoid)",
    "evidence-wide": r"the_share_of_every_mode.*(50-d|20-d)",
    "evidence-shells": r"the_share_of_every_mode.*shells",
    "evidence-modes": r"the_share_of_every_mode",
    "posterior": r"samplers/test_posterior",
    "models": r"samplers/test_(moving_support|real_posteriors)",
    "importance": r"samplers/test_(adaptive_importance|importance|rounding)",
    "gibbs": r"samplers/test_gibbs",
    "samplers": r"tests/samplers/",
    "jumps-f32": r"gradients/test_jumps.*f32",
    "jumps-f64": r"gradients/test_jumps",
    "walls": r"gradients/test_walls",
    "scores": r"tests/gradients/",
    "poles": r"values/test_poles",
    "missed-mass": r"values/test_missed_mass",
    "values": r"tests/values/",
    "manual": r"^jaxmc/|test_(benchmarks|docs|front_door)",
    "rest": "",
}


def pytest_addoption(parser):
    parser.addoption(
        "--alternate", action="store_true", help="run modules in float32 and float64 by turns"
    )
    parser.addoption(
        "--thin",
        action="store_true",
        help="run one case of each long test, or those that it names",
    )
    parser.addoption("--part", choices=PARTS, help="run one part of all the tests")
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


def part_of(item):
    return next(name for name, pattern in PARTS.items() if re.search(pattern, item.nodeid))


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
    turn = zlib.crc32(cases[0].path.name.encode()) % 2
    # The contracts and the right values hold in JAX's default precision above all.
    is_default = {"contract", "values"} & set(cases[0].path.parts[-3:-1])
    wanted = np.float32 if is_default else (np.float32, np.float64)[turn]
    return [x for x in cases if precision_of(x) is wanted] or cases


def thinned(cases):
    """Of a long test, the cases whose ids hold a word of its mark, or else one case."""
    marks = {x: mark for x in cases if (mark := x.get_closest_marker("long"))}
    kept = [x for x, mark in marks.items() if any(word in x.name for word in mark.args)]
    kept = kept or list(marks)[3:4]  # The first few are often the easiest.
    return [x for x in cases if x in kept or x not in marks] or cases[:1]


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
        else:
            item.add_marker(pytest.mark.xdist_group("doctests"))


if __name__ == "__main__":
    print(*PARTS)
