"""Holds the size of each method's program inside a model, which sets the wait for it to compile."""

import numpy as np
import pytest

from benchmarks.compiling import JOBS, count_equations, model

# About 5% above the counts of `python -m benchmarks.compiling`. To raise one, time it again.
MOST_EQUATIONS = {
    "Gamma.sample": 1100,
    "Truncated.sample": 1330,
    "importance": 870,
    "expectation": 780,
    "rejection": 3550,
    "ars": 4400,
    "from_log_density": 9200,
    "integrate": 9400,
    "adaptive_importance": 24_100,
    "importance, fitted": 1080,
    "integrate, fitted": 3220,
    "marginalize": 2090,
}


@pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
@pytest.mark.parametrize("name", JOBS)
def test_a_loss_has_no_more_equations_than_were_measured(name):
    function, arguments = model(name)
    assert count_equations(function.trace(*arguments).jaxpr.jaxpr) <= MOST_EQUATIONS[name]
