"""How an estimate and its ESS grow with the draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmc.core.arguments import as_array
from jaxmc.estimation.display.columns import named_columns
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.running import running_estimate
from jaxmc.estimation.sample import Sample, identity
from jaxmc.plot._canvas import MUTED, ink, legend, one_axes, remark_doubts, series_label
from jaxmc.plot._reading import Function, Names, chosen, require_sample, traced_output

_STEPS = 100


def running(
    sample: Sample,
    f: Function = identity,
    *,
    names: Names = None,
    level: float = 0.95,
    truth: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The estimate of E[f(X)] against the number of draws, in its confidence band.

    The band holds at each count by itself, so a long path is likely to leave it somewhere.

    Args:
        sample: The draws, in the order in which they came: not a grid, and not resampled.
        f: Takes one draw and returns what to average. Several coordinates are overlaid.
        names: Which of those to plot.
        level: The confidence level of the band.
        truth: A number, or several, to mark with a line.
        label: What the legend calls these draws.
        ax: The axes to draw on; by default a new figure's.
    """
    path = _path(sample, f, "running")
    values = chosen(named_columns(path.value), names)
    low, high = map(named_columns, path.interval(level))
    truths = [] if truth is None else np.ravel(as_array(truth, "truth")).tolist()

    ax, counts = one_axes(ax), np.asarray(path.info.num_draws)
    for name, value in values.items():
        (line,) = ax.plot(counts, value, label=series_label(label, name, len(values) > 1))
        ax.fill_between(counts, low[name], high[name], color=line.get_color(), alpha=0.2, lw=0)
    for height in truths:
        ax.axhline(height, color=ink(), linestyle="--", linewidth=1)
    ax.set(xscale="log", xlabel="draws", ylabel="running estimate")
    remark_doubts(ax, path, label)
    legend(ax)
    return ax


def running_ess(
    sample: Sample,
    f: Function | None = None,
    *,
    names: Names = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The effective sample size against the number of draws.

    It should rise in step with the dotted line, the ESS of independent draws. Sudden falls mark
    the arrival of a huge weight, and a level stretch marks chains that do not mix.

    Args:
        sample: The draws, in the order in which they came: not a grid, and not resampled.
        f: Plot the ESS for the mean of each of its outputs. By default those are the draws'
            coordinates, but for weighted draws without `names` it is the ESS of the weights.
        names: Which of the outputs to plot.
        label: What the legend calls these draws.
        ax: The axes to draw on; by default a new figure's.
    """
    path = _path(sample, identity if f is None else f, "running_ess")
    if f is None and names is None and sample.log_weights is not None and not sample._design.serial:
        curves, title = {"weights": np.asarray(path.info.weights_ess)}, "ESS of the weights"
    else:
        curves, title = chosen(named_columns(path.ess), names), "ESS"

    ax, counts = one_axes(ax), np.asarray(path.info.num_draws)
    for name, ess in curves.items():
        ax.plot(counts, ess, label=series_label(label, name, len(curves) > 1))
    ax.plot(counts, counts, ":", color=MUTED, linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="draws", ylabel=title)
    remark_doubts(ax, sample, label)
    legend(ax)
    return ax


def _path(sample: Sample, f: Function, plot: str) -> Estimate:
    """`Sample.running`, without its warning: the plot names the doubts."""
    require_sample(sample, plot)
    path: Estimate = running_estimate(sample, traced_output(sample, f), _STEPS)
    return path.check()
