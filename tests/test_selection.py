"""CI's share of the tests, and the check that it leaves no test function out."""

import os
import pathlib
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest

ROOT = pathlib.Path(__file__).parents[1]
SUITE = """
import pytest

@pytest.mark.long
@pytest.mark.parametrize("case", [0, 1])
def test_long(case): pass

@pytest.mark.every_case
@pytest.mark.parametrize("name", ["kept", "dropped"])
def test_contract(name): pass

def test_deselected(): pass

def test_skipped(): pytest.skip("for no good reason")
"""

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


def test_what_no_run_took_is_named(tmp_path, monkeypatch):
    def python(*arguments):
        command = [sys.executable, "-m", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    (tmp_path / "test_suite.py").write_text(SUITE)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
    choice = "--thin", "-k", "not dropped and not deselected"
    ran = python("pytest", "-p", "tests.selection", "--record=record", *choice)
    assert "2 passed, 1 skipped" in ran.stdout
    check = python("tools.check_tests_ran", "record")
    assert check.returncode == 1
    missed = re.findall(r"Not run: test_suite.py::(.*)", check.stdout)
    assert missed == ["test_contract for dropped", "test_deselected", "test_skipped"]


def test_the_oldest_environment_has_the_floors_of_all_that_it_installs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][name] for name in ("plot", "progress", "test"))
    wanted = {x for group in (project["dependencies"], *extras) for x in group if "jaxmc" not in x}
    assert {x.replace(">=", "==") for x in wanted} <= {
        *(ROOT / "tools" / "oldest.txt").read_text().splitlines()
    }
