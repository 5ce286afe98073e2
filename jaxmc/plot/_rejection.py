"""Rejection sampling, as points under an envelope."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes

from jaxmc.core.arguments import as_count, as_key
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.plot._bins import as_limits, is_whole, window
from jaxmc.plot._canvas import ALARM, MUTED, ink, legend, one_axes, remark
from jaxmc.plot._reading import log_curve
from jaxmc.samplers.rejection import sampler
from jaxmc.status import is_concrete

_CURVE_POINTS = 1000
# A log ratio this far above the bound is not rounding, and can be seen.
_VISIBLE_EXCESS = 0.01


def rejection(
    key: Array,
    log_density: Callable[[Any], Any],
    proposal: Any,
    n: int = 1000,
    *,
    log_bound: Any = None,
    log_squeeze: Callable[[Any], Any] | None = None,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Proposals at uniform heights under the envelope; those under the density are accepted.

    A Sample keeps no rejected points, so this makes its own. Heights are divided by the bound,
    which makes the envelope the proposal's density. A bound that is too low is drawn, and the
    plot says so.

    Args:
        key: A PRNG key.
        log_density: Takes one scalar, and need not be normalised.
        proposal: A distribution of one variable.
        n: The number of proposals, accepted or not.
        log_bound: As for `jaxmc.rejection`, which finds one if it is None.
        log_squeeze: A function below `log_density`, to draw too.
        limits: The range `(low, high)` to cover.
        ax: The axes to draw on; by default a new figure's.
    """
    dist, count = as_distribution(proposal, "proposal"), as_count(n)
    if not is_concrete((key, dist, log_bound)):
        raise TypeError("plot.rejection needs numbers. Call it outside jit and vmap.")
    if getattr(dist.check()._spec, "shape", None) != ():
        raise ValueError(
            "plot.rejection needs a proposal whose draws are scalars, not of shape "
            f"{jax.tree.map(np.shape, dist._spec)}."
        )
    keys = jax.random.split(as_key(key), 3)
    if log_bound is None:
        log_bound = sampler.rejection(keys[0], log_density, dist, count).info.log_bound
    bound = float(sampler.as_bound(log_bound))
    draws = np.asarray(dist.sample(keys[1], count))
    uniforms, shifts = np.asarray(jax.random.uniform(keys[2], (2, count)), float)

    low, high = window(draws) if limits is None else as_limits(limits)
    whole = is_whole(draws)
    grid = np.linspace(low, high, _CURVE_POINTS)
    grid = np.unique(np.round(grid)) if whole else grid
    both = np.concatenate([draws, grid.astype(draws.dtype)])
    envelope, target = log_curve(dist, both, "proposal"), log_curve(log_density, both) - bound
    curves = {"envelope": envelope, "density": target}
    if log_squeeze is not None:
        curves["squeeze"] = log_curve(log_squeeze, both, "log_squeeze") - bound
    heights = uniforms * np.exp(envelope[:count])
    accepted = np.log(heights, out=np.full(count, -np.inf), where=heights > 0) < target[:count]

    ax = one_axes(ax)
    x = draws + 0.9 * (shifts - 0.5) * whole  # Whole numbers are spread across their bars.
    dots: dict[str, Any] = {"s": np.clip(6000 / count, 1, 12), "linewidths": 0}
    ax.scatter(x[accepted], heights[accepted], label=f"accepted ({accepted.mean():.0%})", **dots)
    ax.scatter(x[~accepted], heights[~accepted], color=MUTED, label="rejected", **dots)
    styles = {"envelope": (ALARM, "-"), "density": (ink(), "-"), "squeeze": (ink(), "--")}
    for name, logs in curves.items():
        (color, dashes), steps = styles[name], "steps-mid" if whole else "default"
        curve = np.exp(np.minimum(logs[count:], 80))
        ax.plot(grid, curve, dashes, color=color, drawstyle=steps, linewidth=1.2, label=name)
    for lower, upper in (("density", "envelope"), ("squeeze", "density")):
        if lower in curves and np.any(curves[lower] > curves[upper] + _VISIBLE_EXCESS):
            remark(ax, f"the {lower} rises above the {upper}", ALARM)
    ax.set(xlim=(low - whole / 2, high + whole / 2), xlabel="x", ylabel="density / bound")
    ax.set_ylim(bottom=0)
    legend(ax)
    return ax
