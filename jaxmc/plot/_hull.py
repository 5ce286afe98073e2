"""The envelope and squeeze of adaptive rejection sampling."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from jaxmc.core.arguments import as_count
from jaxmc.estimation.sample import Sample
from jaxmc.plot._bins import as_limits
from jaxmc.plot._canvas import ink, legend, one_axes
from jaxmc.plot._reading import log_curve, require_sample

_CURVE_POINTS = 800
# How far below its peak the log density is shown.
_DEPTH = 4.0


def hull(
    sample: Sample,
    *,
    log_density: Callable[[Any], Any] | None = None,
    num_knots: int | Sequence[int] = (3, 5, 9),
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The envelope (solid) and squeeze (dashed) of `ars`, tightening as knots are added.

    The knots are the run's own. `ars` adds them in batches; here they are taken one at a time,
    each where the envelope and squeeze of those before it lie furthest apart.

    Args:
        sample: What `ars` returned.
        log_density: Its log density, to draw between the two.
        num_knots: How many knots each hull has, at least 3. More than the run has gives its
            final hull.
        limits: The range `(low, high)` to cover.
        ax: The axes to draw on; by default a new figure's.
    """
    require_sample(sample, "hull")
    if "hull" not in vars(sample.info):
        raise ValueError("plot.hull takes a Sample made by `ars`; this one has no hull.")
    counts = [as_count(n, "num_knots", least=3) for n in np.ravel(num_knots).tolist()]
    if not counts:
        raise ValueError("num_knots must hold at least one count.")
    final = sample.info.hull
    parts = final.knots, final.values, final.left_slopes, final.right_slopes
    knots = _Knots(*(np.asarray(x, float) for x in parts))
    knots = knots.take(np.unique(knots.x, return_index=True)[1])
    low, high = _window(knots) if limits is None else as_limits(limits)
    low, high = max(low, float(final.low)), min(high, float(final.high))
    if low >= high:
        raise ValueError(f"limits {limits!r} lie outside the support.")
    x = np.union1d(np.linspace(low, high, _CURVE_POINTS), np.clip(knots.x, low, high))
    target = None if log_density is None else log_curve(log_density, x.astype(final.knots.dtype))

    ax = one_axes(ax)
    order = _arrival(knots, max(counts))
    floor, top = min(knots.y.max() - _DEPTH, knots.envelope(x).max() - 1), knots.y.max()
    for count in sorted({min(count, len(order)) for count in counts}):
        some = knots.take(np.sort(order[:count]))
        above, below = some.envelope(x), some.squeeze(x)
        color = ax.plot(x, above, linewidth=1.2, label=f"{count} knots")[0].get_color()
        ax.plot(some.x, some.y, "--", color=color, linewidth=1)
        ax.plot(some.x, some.y, "o", color=color, markersize=4, zorder=3 + 1 / count)
        ax.fill_between(x, below, above, where=below > -np.inf, color=color, alpha=0.12, lw=0)
        top = max(top, min(above.max(), knots.y.max() + _DEPTH))
    if target is not None:
        ax.plot(x, target, color=ink(), linewidth=1.2, label="log density")
    ax.set(xlim=(low, high), ylim=(floor, top + 0.4), xlabel="x", ylabel="log density")
    legend(ax)
    return ax


class _Knots(NamedTuple):
    """Evaluated points, ascending. Their lines bound the density however few are kept."""

    x: np.ndarray
    y: np.ndarray
    left_slopes: np.ndarray
    right_slopes: np.ndarray

    def take(self, index: np.ndarray) -> "_Knots":
        return _Knots(*(field[index] for field in self))

    def envelope(self, x: np.ndarray) -> np.ndarray:
        offsets = x[:, None] - self.x
        slopes = np.select([offsets < 0, offsets > 0], [self.left_slopes, self.right_slopes])
        return np.asarray(np.min(self.y + slopes * offsets, axis=1))

    def squeeze(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(x, self.x, self.y, left=-np.inf, right=-np.inf))


def _window(knots: _Knots) -> tuple[float, float]:
    """From the last knot below the plot on one side to the first on the other, or the ends."""
    high = np.flatnonzero(knots.y > knots.y.max() - _DEPTH)
    first, last = knots.x[max(high[0] - 1, 0)], knots.x[min(high[-1] + 1, len(knots.x) - 1)]
    margin = (last - first) * (0.05 if len(knots.x) > 3 else 0.5)
    return first - margin, last + margin


def _arrival(knots: _Knots, count: int) -> np.ndarray:
    """Up to `count` knots: the highest, one well down each side, then into the widest gap."""
    peak, heights = int(np.argmax(knots.y)), knots.y - knots.y.max()
    sides = np.arange(peak), np.arange(peak + 1, len(heights))
    order = [peak, *(s[np.argmin(np.abs(heights[s] + 2))] for s in sides if s.size)]
    while len(order) < min(count, len(heights)):
        some = knots._replace(y=heights).take(np.sort(order))
        gaps = np.exp(np.minimum(some.envelope(knots.x), 50)) - np.exp(some.squeeze(knots.x))
        gaps[order] = -np.inf
        order.append(int(np.argmax(gaps)))
    return np.array(order)
