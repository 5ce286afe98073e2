"""Axes to draw on, and what every plot writes on them."""

from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from jaxmc.status import Doubt, Result

ALARM, MUTED = "#d55e00", "0.55"


def ink() -> Any:
    """The colour of text, which stands out in dark styles too."""
    return mpl.rcParams["text.color"]


def one_axes(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def panels(ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> np.ndarray:
    """A matrix of axes: the user's, or their one Axes divided up, or a new figure's of `size`."""
    if ax is None:
        ax = plt.subplots(*shape, figsize=size, layout="constrained")[1]
    elif isinstance(ax, Axes) and shape != (1, 1) and (place := ax.get_subplotspec()):
        whole, ax = ax, place.subgridspec(*shape).subplots()
        whole.remove()
    found = np.asarray(ax, object)
    if not all(isinstance(x, Axes) for x in found.flat):
        raise TypeError(f"ax must be a matplotlib Axes or an array of them, not {ax!r}.")
    if found.size != shape[0] * shape[1]:
        raise ValueError(
            f"ax must hold {shape[0] * shape[1]} axes, as from plt.subplots{shape}, "
            f"not {found.size}."
        )
    return found.reshape(shape)


def as_text(name: str | None) -> str | None:
    """A user's name, which Matplotlib would read as a formula between two dollar signs."""
    return name and str(name).replace("$", r"\$")


def series_label(label: str | None, name: str, several: bool) -> str | None:
    """What the legend calls one coordinate of a Sample that the user calls `label`."""
    text = ": ".join(filter(None, [label, name if several else None]))
    # A legend leaves out labels that start with an underscore.
    return as_text(f" {text}" if text.startswith("_") else text) or None


def legend(ax: Axes, **options: Any) -> None:
    """Adds a legend if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        for handle in ax.legend(fontsize="small", **options).legend_handles:
            if isinstance(handle, PathCollection):  # The colour of a tiny dot cannot be told.
                handle.set_sizes([20])


def remark(ax: Axes, text: str, color: str = MUTED) -> None:
    """Writes a line above the plot, on the right, and keeps any that are there."""
    lines = ax.get_title("right").splitlines()
    if text not in lines:
        # They share one colour, and a later aside must not mute a doubt.
        color = ALARM if any("unreliable" in line for line in lines) else color
        ax.set_title("\n".join([*lines, text]), loc="right", fontsize="small", color=color)


def remark_doubts(ax: Axes, result: Result, label: str | None = None) -> None:
    """Names the doubts about a result, if there are any."""
    if doubts := Doubt(int(result.doubts)):
        names = ", ".join(str(doubt.name) for doubt in doubts)
        remark(ax, f"{f'{as_text(label)} is ' if label else ''}unreliable: {names}", ALARM)
