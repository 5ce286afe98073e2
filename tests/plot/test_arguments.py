"""What every plot does with its axes, and with what cannot be plotted."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmc as mc
from tests.plot.reading import float32_only

pytestmark = float32_only

XY = np.random.default_rng(0).random((2000, 2))
OF_SAMPLES = ["histogram", "hull", "pairs", "points", "running", "running_ess", "trace", "weights"]


@pytest.mark.parametrize("name", OF_SAMPLES)
def test_failures_and_lanes_are_refused_before_a_figure_opens(name):
    plot = getattr(mc.plot, name)
    with pytest.raises(mc.SamplingError):
        plot(mc.as_sample(XY, np.full(len(XY), np.nan), throw=False))
    with pytest.raises(ValueError, match="batch of shape"):
        plot(jax.tree.map(lambda x: x[None], mc.as_sample(XY)))
    with pytest.raises(TypeError, match="outside"):
        jax.eval_shape(plot, mc.as_sample(XY))
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: mc.plot.histogram(s.values), "as_sample"),
        (lambda s: mc.plot.histogram(s, "x[0]"), "names="),
        (lambda s: mc.plot.histogram(s, names="y"), r"There are: x\[0\], x\[1\]"),
        (lambda s: mc.plot.histogram(s, log_density=jnp.sum), "one coordinate"),
        (lambda s: mc.plot.histogram(s, lambda x: jnp.log(x - 0.5)), "NaN"),
        (lambda s: mc.plot.histogram(s, limits=(1, 0)), "low < high"),
        (lambda s: mc.plot.pairs(s, names="x[0]"), "two coordinates"),
        (lambda s: mc.plot.pairs(s, ax=plt.subplots(1, 2)[1]), "4 axes"),
        (lambda s: mc.plot.trace(s), "chains="),
        (lambda s: mc.plot.hull(s), "no hull"),
        (lambda s: mc.plot.weights(s), "weigh the same"),
        (lambda s: mc.plot.pareto_k(s), "plot.weights"),
        (lambda s: mc.plot.convergence([s.expectation()]), "one number"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(mc.as_sample(XY))


@pytest.mark.parametrize("name", ["histogram", "points", "weights"])
def test_the_given_axes_are_used_and_returned(name):
    _, (ax, other) = plt.subplots(1, 2)
    assert getattr(mc.plot, name)(mc.as_sample(XY, XY[:, 0]), ax=ax) is ax
    assert ax.has_data() and not other.has_data() and len(plt.get_fignums()) == 1


def test_matplotlib_is_needed_only_for_plots():
    program = "import sys; sys.modules['matplotlib'] = None; import jaxmc; print('in'); jaxmc.plot"
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert run.stdout.strip() == "in" and "pip install matplotlib" in run.stderr
