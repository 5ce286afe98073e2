"""Every coordinate against every other."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba
from matplotlib.ticker import MaxNLocator

from jaxmc.estimation.sample import Sample, identity
from jaxmc.plot._bins import bin_edges, is_whole
from jaxmc.plot._canvas import as_text, panels, remark, remark_doubts
from jaxmc.plot._histogram import bin_masses
from jaxmc.plot._reading import Function, Names, outputs, probabilities, require_sample

_MOST_BINS = 40


def pairs(
    sample: Sample,
    f: Function = identity,
    *,
    names: Names = None,
    bins: int | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Histograms of each coordinate on the diagonal, and of each pair below it, by weight.

    Args:
        sample: The draws.
        f: Takes one draw and returns what to plot.
        names: Which of those to plot: from 2 to 10.
        bins: The number of bins on each axis, as for `histogram`.
        ax: A square array of axes; or one Axes, which is replaced by such an array.

    Returns:
        The square array of axes. Those above the diagonal are switched off.
    """
    require_sample(sample, "pairs")
    columns, weights = outputs(sample, f, names), probabilities(sample)
    if len(columns) < 2:
        raise ValueError("plot.pairs needs two coordinates or more. For one, use plot.histogram.")
    labels, draws = list(columns), [x[weights > 0] for x in columns.values()]
    weights, count = weights[weights > 0], len(columns)
    edges = [bin_edges(x, weights, bins, most=_MOST_BINS) for x in draws]

    side = min(1.5 * count + 1.5, 12)
    axes = panels(ax, (count, count), (side, side))
    shades = LinearSegmentedColormap.from_list("mass", [to_rgba("C0", 0), to_rgba("C0", 1)])
    for (row, column), panel in np.ndenumerate(axes):
        x, y = draws[column], draws[row]
        if row < column:
            panel.set_axis_off()
            continue
        if row == column:
            masses = bin_masses(x, weights, edges[row])
            panel.stairs(masses / np.diff(edges[row]), edges[row], fill=True, alpha=0.55)
            panel.set_yticks([])
            if (hidden := 1 - masses.sum()) > 1e-3:
                remark(panel, f"{hidden:.1%} out of view")
        else:
            cells = edges[column], edges[row]
            masses = np.histogram2d(x.astype(float), y.astype(float), cells, weights=weights)[0]
            # The root keeps the thin outskirts visible.
            panel.pcolormesh(*cells, masses.T, cmap=shades, norm=PowerNorm(0.5, 0), rasterized=True)
            panel.set_ylim(_with_margins(edges[row]))
            panel.yaxis.set_major_locator(MaxNLocator(4, integer=is_whole(y)))
        panel.set_xlim(_with_margins(edges[column]))
        panel.xaxis.set_major_locator(MaxNLocator(4, integer=is_whole(x)))
        _label(
            panel,
            labels[column] if row == count - 1 else None,
            labels[row] if row > column == 0 else None,
        )
    remark_doubts(axes[0, -1], sample)
    return axes


def _with_margins(edges: np.ndarray) -> tuple[float, float]:
    """Narrow modes at the ends of the range would otherwise be lost in the frame."""
    margin = 0.04 * (edges[-1] - edges[0])
    return edges[0] - margin, edges[-1] + margin


def _label(panel: Axes, below: str | None, beside: str | None) -> None:
    """Only the outer panels carry names and numbers."""
    panel.set(xlabel=as_text(below), ylabel=as_text(beside))
    panel.tick_params(labelbottom=below is not None, labelleft=beside is not None)
