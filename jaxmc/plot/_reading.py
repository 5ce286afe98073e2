"""Checks what is to be plotted, and brings it into NumPy."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.pytree import PyTree
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.display.columns import named_columns, require_single
from jaxmc.estimation.sample import Sample, identity
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, scalar_spec, trace_scalar

Function: TypeAlias = Callable[[PyTree], PyTree]
Names: TypeAlias = str | Sequence[str] | None
Columns: TypeAlias = dict[str, np.ndarray]

# As many as matplotlib has colours.
MOST_SERIES = 10


def require_sample(sample: Any, plot: str) -> None:
    """Raises unless this is one Sample that did not fail."""
    if not isinstance(sample, Sample):
        raise TypeError(
            f"plot.{plot} takes a Sample, not {type(sample).__name__}. Wrap plain draws with "
            "mc.as_sample(values)."
        )
    require_single(sample, f"plot.{plot}")


def traced_output(sample: Sample, f: Function) -> Traced:
    """`f`, traced on one draw."""
    if isinstance(f, str | list):
        raise TypeError(f"f must be a function. To pick variables, pass names={f!r}.")
    return sample._trace(f, "f")


def outputs(sample: Sample, f: Function, names: Names, most: int | None = MOST_SERIES) -> Columns:
    """The chosen outputs of `f` at every draw."""
    values = sample.values if f is identity else _apply(traced_output(sample, f), sample.values)
    columns = chosen(named_columns(values), names, most)
    counted = probabilities(sample) > 0
    for name, column in columns.items():
        if not np.all(np.isfinite(column[counted])):
            raise ValueError(f"{name} is NaN or infinite at some draws. Check the domain of f.")
    return columns


def chosen(columns: Columns, names: Names, most: int | None = MOST_SERIES) -> Columns:
    """The columns with these names, in their order. An array's name stands for its entries."""
    known = ", ".join([*columns][:12] + ["..."] * (len(columns) > 12))
    if names is not None:
        wanted = [names] if isinstance(names, str) else names
        if not isinstance(wanted, Sequence) or not all(isinstance(x, str) for x in wanted):
            raise TypeError(f"names must be a string or a list of them, from: {known}.")
        picked: Columns = {}
        for name in wanted:
            parts = (f"{name}[", f"{name}.")
            found = {k: x for k, x in columns.items() if k == name or k.startswith(parts)}
            if not found:
                raise ValueError(f"Nothing is named {name!r}. There are: {known}.")
            picked |= found
        columns = picked
    if not columns or (most is not None and len(columns) > most):
        raise ValueError(
            f"Cannot plot {len(columns):,} coordinates; the most is {most or 'unlimited'}. "
            f"Pick with names=[...], from: {known}."
        )
    return columns


def probabilities(sample: Sample) -> np.ndarray:
    """The weight of each draw, summing to one."""
    if sample.log_weights is None:
        return np.full(sample._size, 1 / sample._size)
    weights = np.exp(np.asarray(sample.log_weights, float))
    return np.asarray(weights / weights.sum())


def log_curve(log_density: Any, x: np.ndarray, name: str = "log_density") -> np.ndarray:
    """A function of one number, or a distribution's `log_prob`, at `x`. NaN becomes -inf."""
    if hasattr(log_density, "log_prob"):
        log_density = as_distribution(log_density, name).log_prob
    points = jnp.asarray(x)
    try:
        traced = trace_scalar(log_density, scalar_spec(points.dtype), name)
    except (IndexError, KeyError, TypeError) as error:
        raise TypeError(
            f"{name} must be a function of the one number on the horizontal axis. {error}"
        ) from error
    logs = np.asarray(_apply(traced, points), float)
    return np.where(np.isnan(logs), -np.inf, logs)


@compiled()
def _apply(f: Traced, values: PyTree) -> PyTree:
    return jax.vmap(f)(values)
