"""The range and the bins that show weighted draws well."""

import math
from typing import Any

import numpy as np

from jaxmc.core.arguments import as_count

# A tail that reaches this many widths of the central 90% beyond it is cut, at the second.
_LONG_TAIL, _CUT_TAIL = 3.0, 0.75
_NEGLIGIBLE = 1e-4
# Whole numbers get a bin each, up to this many.
_MOST_BARS = 100


def as_limits(limits: Any) -> tuple[float, float]:
    """A user's range for an axis."""
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError) as error:
        raise TypeError(f"limits must be a pair (low, high), not {limits!r}.") from error
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"limits must be finite, with low < high, not {limits!r}.")
    return low, high


def window(x: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float]:
    """The range of the draws that matter, less any tail so long that it would hide the rest."""
    levels = [_NEGLIGIBLE, 0.05, 0.95, 1 - _NEGLIGIBLE]
    low, left, right, high = np.quantile(
        x.astype(float), levels, weights=weights, method="inverted_cdf"
    )
    if width := right - left:
        low = left - _CUT_TAIL * width if left - low > _LONG_TAIL * width else low
        high = right + _CUT_TAIL * width if high - right > _LONG_TAIL * width else high
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def is_whole(x: np.ndarray) -> bool:
    """Whether the draws are counts, perhaps held as floats. Large floats are whole anyway."""
    return x.dtype.kind in "biu" or bool(np.all((x == np.round(x)) & (np.abs(x) < 2**20)))


def bin_edges(
    x: np.ndarray, weights: np.ndarray, bins: Any = None, limits: Any = None, most: int = 80
) -> np.ndarray:
    """Even bins, more of them the larger the ESS is."""
    low, high = window(x, weights) if limits is None else as_limits(limits)
    origin, step = (0.0, 1.0) if is_whole(x) else _lattice(x)
    if bins is not None:
        count = as_count(bins, "bins", most=100_000)
    elif step:
        count = _MOST_BARS * most // 80
    else:
        count = int(np.clip(3 * np.sum(weights**2) ** (-1 / 3), 10, most))
    if not step or high - low < step / 2:
        return np.linspace(low, high, count + 1)
    # Bins that held unequal numbers of a lattice's points would show a false comb.
    first = math.ceil((low - origin) / step - 0.25)
    last = max(math.floor((high - origin) / step + 0.25), first)
    stride = math.ceil((last + 1 - first) / count)
    return origin + step * (np.arange(first, last + 1 + stride, stride) - 0.5)


def _lattice(x: np.ndarray) -> tuple[float, float]:
    """The first of evenly spaced values, such as a grid's, and their spacing; else 0."""
    values = np.unique(x).astype(float)
    if len(values) < 3:
        return 0.0, 0.0
    steps = np.diff(values) / np.min(np.diff(values))
    if np.max(steps) > len(values) or np.any(np.abs(steps - np.round(steps)) > 0.1):
        return 0.0, 0.0
    return values[0], (values[-1] - values[0]) / np.sum(np.round(steps))
