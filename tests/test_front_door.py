"""What a new user runs first, as they run it: in a fresh process, with XLA's optimiser on."""

import math
import os
import pathlib
import re
import subprocess
import sys

import numpy as np
import pytest

from jaxmc.__main__ import four_wells

README = pathlib.Path(__file__).parents[1] / "README.md"

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


def python(folder, *arguments):
    environment = {**os.environ, "XLA_FLAGS": ""}
    command = [sys.executable, "-W", "error", *arguments]
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers(line):
    return [float(x) for x in re.findall(r"-?\d+\.\d+", line)]


@pytest.mark.long
def test_the_readme_example(tmp_path):
    example = "".join(re.findall(r"```python\n(.*?)```", README.read_text(), re.DOTALL))
    moment, positive, evidence, marginal = python(tmp_path, "-c", example).splitlines()
    assert f"# {moment}\n" in example
    # The exact values are by SciPy's quadrature.
    for line, exact in (positive, 0.609285), (evidence, -2.963676):
        value, error = numbers(line)
        assert abs(value - exact) < 5 * error < 0.005
    np.testing.assert_allclose(numbers(marginal), [-4.18945, -0.08930], rtol=0, atol=1e-3)


@pytest.mark.long
def test_the_tour(tmp_path):
    text = python(tmp_path, "-m", "jaxmc")
    moment, error = numbers(re.search(r"E\[x\^2\] = (.*)", text)[1])
    assert abs(moment - 2 * math.gamma(3 / 4) / math.gamma(1 / 4)) < 5 * error
    np.testing.assert_allclose(
        numbers(re.search(r"steps: (.*)", text)[1]), [0, 3**-0.25], atol=0.04
    )
    integral, error = numbers(re.search(r"evaluations: (.*)", text)[1])
    assert abs(integral - 1) < 5 * error < 1e-3
    evidence, error = numbers(re.search(r"log evidence: (.*)", text)[1])
    x, y = np.meshgrid(*[np.linspace(-6, 6, 1201)[1::2]] * 2)
    assert (
        abs(evidence - np.log(np.exp(four_wells((x, y))).mean())) < 5 * error and "4 modes" in text
    )
    assert (tmp_path / "jaxmc-tour.png").stat().st_size > 1000
