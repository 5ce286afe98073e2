"""Importance weights and their tail."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from jaxmc.core.arguments import as_floats
from jaxmc.estimation.display.columns import require_single
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.weights.psis import SmoothedWeights, smooth_log_weights
from jaxmc.numerics.pareto import tail_length
from jaxmc.plot._canvas import (
    MUTED,
    as_text,
    ink,
    legend,
    one_axes,
    remark,
    remark_doubts,
    series_label,
)
from jaxmc.status import Result

# Beyond the first ranks, dots would only pile up on a log axis.
_MOST_DOTS = 2000
_LEAST_SHOWN = 1e-3


def weights(sample: Sample | Any, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The weights from the largest down, with the Pareto tail that `psis` puts in their place.

    Both axes are logarithmic, so a tail of index k is a line of slope -k, and bounded weights
    level off on the left.

    Args:
        sample: A weighted Sample, or a vector of log weights, up to a constant.
        label: What the legend calls these weights.
        ax: The axes to draw on; by default a new figure's.
    """
    logs = np.sort(_log_weights(sample))[::-1]
    smoothed = smooth_log_weights(jnp.asarray(logs))
    judged: Sample | SmoothedWeights = sample if isinstance(sample, Sample) else smoothed
    require_single(judged, "plot.weights")
    n, k = len(logs), float(np.asarray(judged.pareto_k))
    logs = logs.astype(float) - logs[0]
    logs -= np.log(np.mean(np.exp(logs)))

    ax = one_axes(ax)
    ranks = np.unique(np.round(np.geomspace(1, np.sum(np.exp(logs) > 0), _MOST_DOTS))).astype(int)
    tail = "too few to fit a tail" if np.isnan(k) else "no tail" if k == -np.inf else f"k = {k:.2f}"
    tail += sample._k_excuse() if isinstance(sample, Sample) else ""
    text = series_label(label, tail, several=True)
    ax.plot(ranks, np.exp(logs[ranks - 1]), ".", markersize=5, label=text)
    if np.isfinite(k) and np.isfinite(smoothed.pareto_k):
        fitted = np.sort(np.asarray(smoothed.log_weights, float))[::-1]
        length = min(tail_length(n), ranks[-1] - 1)
        # Smoothing changes the total, so the two are lined up on a weight that it leaves alone.
        fitted = fitted[:length] + (logs[length] - fitted[length])
        name = None if "Pareto fit" in ax.get_legend_handles_labels()[1] else "Pareto fit"
        ax.plot(np.arange(1, length + 1), np.exp(fitted), color=ink(), linewidth=1, label=name)
    ax.axhline(1, color=MUTED, linestyle=":", linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="rank", ylabel="weight / mean weight")
    if ax.dataLim.y0 < _LEAST_SHOWN:
        ax.set_ylim(_LEAST_SHOWN, 2 * ax.dataLim.y1)
    if ranks[-1] < n:
        remark(
            ax,
            f"{f'{as_text(label)}: ' if label else ''}{n - ranks[-1]:,} of {n:,} weights are zero",
        )
    remark_doubts(ax, judged, label)
    legend(ax, loc="lower left")
    return ax


def _log_weights(sample: Any) -> np.ndarray:
    if isinstance(sample, Sample):
        require_single(sample, "plot.weights")
        if sample.log_weights is None:
            raise ValueError("plot.weights needs weighted draws, but these all weigh the same.")
        return np.asarray(sample.log_weights)
    if isinstance(sample, Result):
        raise TypeError(
            f"plot.weights takes a Sample or raw log weights, not {type(sample).__name__}."
        )
    (logs,) = as_floats(sample=sample)
    if logs.ndim != 1 or not logs.size:
        raise ValueError(f"plot.weights takes one vector of log weights, not shape {logs.shape}.")
    require_single(smooth_log_weights(logs), "plot.weights")
    return np.asarray(logs)
