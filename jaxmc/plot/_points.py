"""Point sets and draws in the plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmc.core.arguments import as_array
from jaxmc.estimation.display.columns import has_values, named_columns
from jaxmc.estimation.sample import Sample, identity
from jaxmc.plot._bins import window
from jaxmc.plot._canvas import as_text, legend, one_axes, remark, remark_doubts, series_label
from jaxmc.plot._reading import Function, Names, chosen, outputs, probabilities, require_sample
from jaxmc.status import Result

# More dots than this make a vector image too large to open.
_MOST_VECTOR_DOTS = 5000
_LARGEST_DOT = 200


def points(
    sample: Sample | Any,
    f: Function = identity,
    *,
    names: Names = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two coordinates of every point. A dot's area follows its weight, up to a cap.

    Points of the unit square are shown in it, over a grid of eighths to judge their evenness by.

    Args:
        sample: A Sample, or an array of shape `(n, dim)` such as `sobol` returns.
        f: Takes one draw of a Sample and returns what to plot.
        names: Which two of those to plot; by default the first two.
        label: What the legend calls these points.
        ax: The axes to draw on; by default a new figure's.
    """
    if isinstance(sample, Result):
        require_sample(sample, "points")
        assert isinstance(sample, Sample)
        columns, weights = outputs(sample, f, names, None), probabilities(sample)
    else:
        columns = chosen(named_columns(_checked_array(sample, f)), names, None)
        weights = np.full(len(sample), 1 / len(sample))
    if len(columns) < 2 or (names is not None and len(columns) > 2):
        raise ValueError(f"plot.points needs two coordinates, not {len(columns)}.")
    (x_name, x), (y_name, y), *_ = ((k, v[weights > 0].astype(float)) for k, v in columns.items())
    weights = weights[weights > 0]

    ax = one_axes(ax)
    effective = 1 / np.sum(weights**2)
    sizes = np.minimum(np.clip(3000 / effective, 1, 16) * effective * weights, _LARGEST_DOT)
    dense = len(x) > _MOST_VECTOR_DOTS
    ax.scatter(
        x,
        y,
        sizes,
        linewidths=0,
        alpha=0.5 if dense else 0.9,
        label=series_label(label, "", several=False),
        rasterized=dense,
    )
    ax.set(xlabel=as_text(x_name), ylabel=as_text(y_name))
    if all(0 <= v.min() < 0.25 and 0.75 <= v.max() <= 1 for v in (x, y)):
        ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks(np.linspace(0, 1, 9), ["0", "", "", "", "0.5", "", "", "", "1"])
        ax.grid(linewidth=0.4)
    else:
        _whitening(ax, x, y, weights)
    if isinstance(sample, Sample):
        remark_doubts(ax, sample, label)
    legend(ax)
    return ax


def _checked_array(values: Any, f: Any) -> np.ndarray:
    array = as_array(values, "sample")
    if not has_values(array):
        raise TypeError("plot.points needs numbers. Call it outside jit and vmap.")
    if f is not identity:
        raise TypeError("f applies to a Sample. Wrap the points with mc.as_sample(values).")
    if array.ndim != 2 or not array.size or not np.all(np.isfinite(np.asarray(array))):
        raise ValueError(
            f"plot.points takes finite points of shape (n, dim); these have shape {array.shape}."
        )
    return np.asarray(array)


def _whitening(ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
    """Keeps long tails and weightless points from setting the view, unless others share it."""
    if len(ax.collections) + len(ax.lines) > 1:
        ax.autoscale()
        return
    seen = np.ones(len(x), bool)
    for values, set_limits in ((x, ax.set_xlim), (y, ax.set_ylim)):
        low, high = window(values, weights)
        low, high = set_limits(low - 0.05 * (high - low), high + 0.05 * (high - low), auto=None)
        seen &= (values >= low) & (values <= high)
    if (hidden := weights[~seen].sum()) > 1e-3:
        remark(ax, f"{hidden:.1%} of the mass is out of view")
