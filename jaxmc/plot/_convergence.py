"""Error against the number of points."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation

from jaxmc.core.arguments import as_array
from jaxmc.estimation.display.columns import flat, require_single
from jaxmc.estimation.estimate import Estimate
from jaxmc.plot._canvas import MUTED, legend, one_axes, remark_doubts, series_label

Series = Estimate | Sequence[Estimate]


def convergence(
    estimates: Series | Mapping[str, Series],
    *,
    truth: Any = None,
    n: Any = None,
    rates: Any = (0.5,),
    ax: Axes | None = None,
) -> Axes:
    """The MCSE of an estimate (lines), and its true error (dots), against the number of points.

    Both axes are logarithmic, so an error of exactly zero is not shown. Sobol points reach their
    full rate only at powers of two, which `Sample.running` does not keep to.

    Args:
        estimates: Estimates of one number at several sizes, or one from `Sample.running`; or a
            dict of such series, by the name of the method.
        truth: The right value, if it is known.
        n: The size of each estimate in a series. By default it is the count in its `info`.
        rates: For each of these, a dotted guide falls as n to the power of minus that rate.
        ax: The axes to draw on; by default a new figure's.
    """
    named = estimates if isinstance(estimates, Mapping) else {"": estimates}
    if not named:
        raise ValueError("estimates is empty.")
    series = {str(name): _as_list(some) for name, some in named.items()}
    curves = {name: _curve(some, n) for name, some in series.items()}
    if truth is not None and as_array(truth, "truth").size != 1:
        raise ValueError(f"truth must be one number, not shape {np.shape(truth)}.")
    slopes = np.ravel(as_array(rates, "rates")).tolist()

    ax = one_axes(ax)
    for name, (counts, values, errors) in curves.items():
        label, order = series_label(name, "", several=False), np.argsort(counts)
        color = ax.plot(counts[order], _positive(errors[order]), label=label)[0].get_color()
        if truth is not None:
            misses = np.abs(values - np.asarray(truth, float).item())
            ax.plot(counts, _positive(misses), "o", color=color, markersize=3, alpha=0.7)
        # Small sizes are expected to be in doubt; the largest is the answer.
        remark_doubts(ax, series[name][order[-1] * len(series[name]) // len(order)], name)
    ax.set(xscale="log", yscale="log", xlabel="points", xmargin=0.12)
    # Matplotlib's own labels between powers of ten overlap over one or two decades.
    ax.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0.5, 0.2)))
    ax.set_ylabel("MCSE" if truth is None else "MCSE (lines), error (dots)")
    _guides(ax, list(curves.values()), slopes)
    legend(ax, loc="lower left")
    return ax


def _as_list(series: Any) -> list[Estimate]:
    found = list(series) if isinstance(series, Sequence) else [series]
    if not found or not all(isinstance(x, Estimate) for x in found):
        raise TypeError(
            "estimates must be a list of Estimates, one from Sample.running, or a dict of those."
        )
    for estimate in found:
        require_single(estimate, "plot.convergence")
    return found


def _curve(series: list[Estimate], n: Any) -> np.ndarray:
    """Rows of counts, values and MCSEs."""
    own: list[Any] = [vars(x.info).get("num_draws", vars(x.info).get("num_points")) for x in series]
    if any(flat(x.value).size != np.size(count) for x, count in zip(series, own, strict=True)):
        shape = jax.tree.map(np.shape, series[0].value)
        raise ValueError(f"plot.convergence takes estimates of one number, not of shape {shape}.")
    if n is None and any(count is None for count in own):
        raise ValueError("These estimates do not record their sizes. Give them as n=[...].")
    values, errors = flat([x.value for x in series]), flat([x.mcse for x in series])
    counts = flat(own if n is None else as_array(n, "n"))
    if counts.shape != values.shape or not np.all(counts > 0):
        raise ValueError(f"n must hold {len(values)} positive sizes, one for each estimate.")
    return np.stack([counts, values, errors])


def _positive(x: np.ndarray) -> np.ndarray:
    return np.where(x > 0, x, np.nan)


def _guides(ax: Axes, curves: list[np.ndarray], rates: list[float]) -> None:
    """Lines of known slope, from just above the highest curve's start to the edge of the view."""
    counts, _, errors = np.concatenate(curves, axis=1)
    first, last, top = counts.min(), counts.max(), 2 * np.max(errors, initial=0, where=errors > 0)
    floor, ceiling = ax.get_ylim()
    bottom = floor * (ceiling / floor) ** 0.08  # Room for the label.
    for rate in rates if top > bottom else ():
        end = min(last, first * (top / bottom) ** (1 / rate)) if rate > 0 else last
        height = top * (end / first) ** -rate
        ax.plot([first, end], [top, height], ":", color=MUTED, linewidth=1)
        text = f" $n^{{{-rate:g}}}$"
        ax.annotate(text, (end, height), color=MUTED, fontsize="small", ha="left", va="center")
