"""What a new user runs first, as they run it: in a fresh process, with XLA's optimiser on."""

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
    moment, slopes, marginal = python(tmp_path, "-c", example).splitlines()
    assert f"# {moment}\n" in example
    # E[x^2] = 0.337989 / sqrt(a); x^2 has a relative sd of 1.09, so 1.09% at n = 10,000.
    exact = -0.337989 / 2 * np.array([0.5, 1.0, 2.0]) ** -1.5
    np.testing.assert_allclose(numbers(slopes), exact, rtol=4.4 * 0.0109)
    assert abs(numbers(marginal)[0] + 4.18945) < 1e-3  # By SciPy's quadrature.


@pytest.mark.long
def test_the_tour(tmp_path):
    text = python(tmp_path, "-m", "jaxmc")
    assert re.search(r"normal approximation: .*unreliable", text)
    assert not re.search(r"Student-t proposal: .*unreliable", text)
    alpha, alpha_error, beta, beta_error = numbers(re.search(r"\(alpha, beta\): (.*)", text)[1])
    assert abs(alpha - 1.3147) < 5 * alpha_error and abs(beta - 11.6356) < 5 * beta_error
    assert "LD50" in text and "densities a second" in text
    evidence, error = numbers(re.search(r"log evidence: (.*)", text)[1])
    x, y = np.meshgrid(*[np.linspace(-6, 6, 1201)[1::2]] * 2)
    assert (
        abs(evidence - np.log(np.exp(four_wells((x, y))).mean())) < 5 * error and "4 modes" in text
    )
    assert (tmp_path / "jaxmc-tour.png").stat().st_size > 1000
