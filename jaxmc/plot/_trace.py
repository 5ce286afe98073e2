"""Markov chains, step by step."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from jaxmc.estimation.display.columns import entry_names, flat
from jaxmc.estimation.export import chain_count
from jaxmc.estimation.sample import Sample, identity
from jaxmc.plot._bins import is_whole
from jaxmc.plot._canvas import as_text, panels, remark_doubts
from jaxmc.plot._reading import Function, Names, outputs, require_sample


def trace(sample: Sample, f: Function = identity, *, names: Names = None, ax: Any = None) -> Any:
    """Each chain's path, with a panel for each coordinate. Chains that have mixed overlap.

    The paths are those that the chains took, whatever weights their draws have.

    Args:
        sample: Draws from `gibbs` or `arms`, or from `as_sample` with `chains`.
        f: Takes one draw and returns what to plot. Without it, each panel gives its R-hat.
        names: Which of those to plot: up to 10.
        ax: Axes, one for each coordinate; or one Axes, which is replaced if there are several.

    Returns:
        The Axes for one coordinate, or an array of them for several.
    """
    require_sample(sample, "trace")
    chains = chain_count(sample)
    if chains is None:
        raise ValueError(
            f"plot.trace needs Markov chains, but these are {sample._design.describe()}. For "
            "chains made elsewhere, use mc.as_sample(values, chains=...)."
        )
    columns, r_hats = outputs(sample, f, names), {}
    if f is identity and "r_hat" in vars(sample.info):
        r_hats = dict(zip(entry_names(sample.info.r_hat), flat(sample.info.r_hat), strict=True))

    axes = panels(ax, (len(columns), 1), (7, 1.3 * len(columns) + 1))[:, 0]
    for panel, (name, column) in zip(axes, columns.items(), strict=True):
        whole = is_whole(column)
        paths = column.astype(float).reshape(chains, -1).T
        panel.plot(paths, linewidth=0.6, alpha=0.7, drawstyle="steps-mid" if whole else "default")
        panel.yaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
        panel.set(ylabel=as_text(name), xlim=(0, max(len(paths) - 1, 1)))
        panel.tick_params(labelbottom=panel is axes[-1])
        if np.isfinite(r_hats.get(name, np.nan)):
            panel.set_title(f"R-hat {r_hats[name]:.2f}", loc="left", fontsize="small")
    axes[-1].set_xlabel("draw")
    remark_doubts(axes[0], sample)
    return axes if len(axes) > 1 else axes[0]
