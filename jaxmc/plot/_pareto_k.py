"""Which observations leave-one-out cannot be trusted on."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxmc.estimation.display.columns import require_single
from jaxmc.estimation.loo import LeaveOneOut
from jaxmc.estimation.weights.psis import SmoothedWeights, k_threshold
from jaxmc.plot._canvas import ALARM, legend, one_axes, remark, remark_doubts

_MOST_NAMED = 10


def pareto_k(result: LeaveOneOut | SmoothedWeights, *, ax: Axes | None = None) -> Axes:
    """The Pareto k of each observation, with the worst of those above the threshold numbered.

    An infinite k is a triangle: at the top for a tail too heavy to fit, and at the bottom for
    weights that have no tail.

    Args:
        result: What `loo` returned; or `psis`, for the k of each column.
        ax: The axes to draw on; by default a new figure's.
    """
    if not isinstance(result, LeaveOneOut | SmoothedWeights):
        raise TypeError(
            f"plot.pareto_k takes the result of loo or psis, not {type(result).__name__}. For "
            "the weights of a Sample, use plot.weights."
        )
    require_single(result, "plot.pareto_k")
    if isinstance(result, LeaveOneOut):
        limit, unit = result.k_threshold, "observation"
    else:
        limit, unit = k_threshold(len(result.log_weights)), "column"
    k = np.ravel(np.asarray(result.pareto_k, float))
    span = np.append(k[np.isfinite(k)], [0, limit])
    heights, high = np.clip(k, span.min() - 0.1, span.max() + 0.1), k > limit

    ax = one_axes(ax)
    for marker, shown, color in (
        ("o", np.isfinite(k) & ~high, "C0"),
        ("o", np.isfinite(k) & high, ALARM),
        ("^", k == np.inf, ALARM),
        ("v", k == -np.inf, "C0"),
    ):
        if shown.any():
            size = 4 if len(k) <= 500 else 2
            ax.plot(np.flatnonzero(shown), heights[shown], marker, color=color, markersize=size)
    ax.axhline(limit, color=ALARM, linestyle="--", linewidth=1, label=f"threshold, {limit:.2g}")
    for index in sorted(np.flatnonzero(high), key=lambda i: -k[i])[:_MOST_NAMED]:
        place = float(index), heights[index]
        ax.annotate(str(index), place, (4, 0), textcoords="offset points", fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set(xlabel=unit, ylabel="Pareto k")
    if missing := np.isnan(k).sum():
        remark(ax, f"too few draws to find {missing:,} of the {len(k):,}")
    remark_doubts(ax, result)
    legend(ax)
    return ax
