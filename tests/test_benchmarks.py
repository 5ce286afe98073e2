"""`python -m benchmarks.gpu`, rehearsed on the CPU."""

import functools
import math
import os
import pathlib
import re
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from benchmarks.gpu import answers, timings
from benchmarks.gpu.runner import Part, run_part
from tests.contract.distributions import DISTRIBUTIONS
from tests.contract.methods import METHODS

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])

GOOD = functools.partial(list, ["1"])
# The contract suite runs the other problems of the first two parts.
REHEARSED = {
    "values": ["draw", "Normal", *(x for x in answers.VALUES if x not in METHODS | DISTRIBUTIONS)],
    "gradients": ["draw", "laplace", "Normal"],
    "draws": list(timings.DRAWS),
    "estimates": ["box", "gibbs", "bioassay"],
}


def verdicts(path):
    rows = re.findall(r"^\| (.*?) \|.* \| (.*) \|$", path.read_text(), re.MULTILINE)
    return dict(rows[2:])


def failures_so_far(path):
    return [str(path.read_text().count("FAILED"))]


def test_an_error_or_a_crash_costs_one_row(tmp_path):
    path = tmp_path / "part.md"
    rows = {
        "first": GOOD,
        "raises": functools.partial(math.sqrt, -1),
        "crashes": functools.partial(os._exit, 3),
        "reads the table": functools.partial(failures_so_far, path),
    }
    assert run_part(Part(["cell"], rows), path, "caption") == 2
    assert verdicts(path)["first"] == "ok"
    assert "FAILED: ValueError" in verdicts(path)["raises"] and "Traceback" in path.read_text()
    assert verdicts(path)["crashes"] == "FAILED: the process died with code 3"
    assert "| reads the table | 2 |" in path.read_text()


def test_a_hang_is_stopped_and_a_part_ends_on_time(tmp_path):
    path, hang = tmp_path / "part.md", functools.partial(time.sleep, 10**6)
    part = Part(["cell"], {"hangs": hang, "hangs too": hang, "late": GOOD})
    assert run_part(part, path, "caption", seconds=1.9, row_seconds=1) == 3
    found = verdicts(path)
    assert found["hangs"] == "FAILED: stopped after 1 s" and found["late"] == "not reached"


@pytest.mark.every_case
@pytest.mark.parametrize("name", REHEARSED)
def test_the_command_runs_on_a_cpu(name, tmp_path):
    command = ["-m", "benchmarks.gpu", tmp_path, "--parts", name, "--rows", *REHEARSED[name]]
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    root = pathlib.Path(__file__).parents[1]
    subprocess.run([sys.executable, *command], cwd=root, env=os.environ | cache, check=True)
    assert verdicts(tmp_path / f"{name}.md") == dict.fromkeys(REHEARSED[name], "ok")
