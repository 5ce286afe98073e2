"""Draws against their target."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmc.estimation.sample import Sample, identity
from jaxmc.plot._bins import bin_edges, is_whole
from jaxmc.plot._canvas import as_text, ink, legend, one_axes, remark, remark_doubts, series_label
from jaxmc.plot._reading import Function, Names, log_curve, outputs, probabilities, require_sample

_CURVE_POINTS = 2048
_MOST_DOTS = 100


def histogram(
    sample: Sample,
    f: Function = identity,
    *,
    names: Names = None,
    log_density: Any = None,
    bins: int | None = None,
    limits: tuple[float, float] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of the draws, by their weights, on the scale of a density.

    Whole numbers get bins of whole numbers. A long tail is cut off, and the plot says how much
    mass is out of view; the heights are still fractions of all the mass.

    Args:
        sample: The draws.
        f: Takes one draw and returns what to plot. Several coordinates are overlaid.
        names: Which of those to plot.
        log_density: The target, to draw over one coordinate. A distribution is drawn as it is.
            A function takes the plotted number and need not be normalised: it is scaled to the
            draws' mass in view, so it checks their shape only.
        bins: The number of bins; for whole numbers and grids, the most.
        limits: The range `(low, high)` to cover.
        label: What the legend calls these draws.
        ax: The axes to draw on; by default a new figure's.
    """
    require_sample(sample, "histogram")
    columns, weights = outputs(sample, f, names), probabilities(sample)
    several = len(columns) > 1
    if several and log_density is not None:
        raise ValueError(
            f"log_density is drawn over one coordinate, but there are {len(columns)}. Pick one "
            "with names=, and give its marginal density."
        )
    columns = {name: x[weights > 0] for name, x in columns.items()}
    weights = weights[weights > 0]
    edges = [bin_edges(x, weights, bins, limits) for x in columns.values()]
    masses = [bin_masses(x, weights, e) for x, e in zip(columns.values(), edges, strict=True)]
    first = next(iter(columns.values()))
    target = None if log_density is None else _target(log_density, first, edges[0], masses[0])

    ax = one_axes(ax)
    if target is not None:
        label = label or "draws"
    for name, own, mass in zip(columns, edges, masses, strict=True):
        text = series_label(label, name, several)
        ax.stairs(mass / np.diff(own), own, fill=True, alpha=0.55, label=text)
        if (hidden := 1 - mass.sum()) > 1e-3:
            remark(ax, f"{hidden:.1%} of {name if several else 'the mass'} is out of view")
    whole = all(map(is_whole, columns.values()))
    if target is not None:
        top = 2 * ax.dataLim.y1
        style = "o" if whole and len(target[0]) <= _MOST_DOTS else "-"
        ax.plot(*target, style, color=ink(), linewidth=1.2, markersize=3, label="target")
        if 0 < top < np.max(target[1]):  # A pole would flatten everything else.
            ax.set_ylim(0, top)
    if whole:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set(xlabel="" if several else as_text(next(iter(columns))))
    ax.set(ylabel="probability" if whole else "density")
    remark_doubts(ax, sample)
    legend(ax)
    return ax


def bin_masses(x: np.ndarray, weights: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The weight in each bin."""
    return np.histogram(x.astype(float), edges, weights=weights)[0]


def _target(
    log_density: Any, draws: np.ndarray, edges: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points across the bins, and the normalised density there."""
    if is_whole(draws):
        step = np.ceil((edges[-1] - edges[0]) / _CURVE_POINTS)
        x = np.arange(np.ceil(edges[0]), edges[-1], step)
        logs = log_curve(log_density, x.astype(draws.dtype if draws.dtype != bool else np.int32))
    else:
        count = len(masses) * -(-_CURVE_POINTS // len(masses))
        step = (edges[-1] - edges[0]) / count
        x = edges[0] + step * (np.arange(count) + 0.5)
        logs = log_curve(log_density, x.astype(draws.dtype))
    if hasattr(log_density, "log_prob"):
        return x, np.exp(logs)
    # A pole in an end bin would spoil the sum, so those are left out where they can be spared.
    trim = int(not is_whole(draws) and masses[1:-1].sum() > 0.1)
    inner = logs[(x > edges[trim]) & (x < edges[-1 - trim]) & np.isfinite(logs)]
    if not inner.size:
        raise ValueError(
            f"log_density is NaN or infinite from {edges[0]:.4g} to {edges[-1]:.4g}, the range "
            "of the plot."
        )
    log_area = np.logaddexp.reduce(inner) + np.log(step)
    return x, masses[trim : len(masses) - trim].sum() * np.exp(logs - log_area)
