"""The five methods of the manual's page "Build your own method", as they stand there."""

import pathlib
import re

import jax
import numpy as np
import pytest

import jaxmc as mc
from tests.oracles import assert_covers, optimised

PAGE = (pathlib.Path(__file__).parents[1] / "docs" / "building.md").read_text()
METHODS = {
    section.split("\n")[0]: re.search(r"```python\n(.*?)\nprint", section, re.DOTALL)[1]
    for section in PAGE.split("\n## ")
    if "def run(" in section
}


def test_five_short_methods_use_public_names_alone():
    assert len(METHODS) == 5
    for code in METHODS.values():
        assert len([line for line in code.splitlines() if line]) <= 30
        assert re.findall(r"import (.*)", code) == ["jax, jax.numpy as jnp, jaxmc as mc"]
        assert not re.search(r"\._\w", code)
        assert set(re.findall(r"\bmc\.(\w+)", code)) <= set(mc.__all__)


@pytest.mark.parametrize("name", METHODS)
def test_the_interval_covers(key, name):
    example = {}
    exec(METHODS[name], example)

    def interval(key):
        return example["run"](key).interval()

    low, high = optimised(lambda keys: jax.lax.map(interval, keys))(jax.random.split(key, 1000))
    exact = jax.tree.leaves(example["exact"], lambda x: isinstance(x, list))
    # The MCSE of Sobol points is up to twice too wide on a smooth function.
    at_most = 1 if "sobol" in METHODS[name] else 0.97
    for *bounds, truth in zip(jax.tree.leaves(low), jax.tree.leaves(high), exact, strict=True):
        assert_covers(*bounds, np.asarray(truth), at_most)
