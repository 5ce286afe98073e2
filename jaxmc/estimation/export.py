"""A Sample as a table: its summary, and its draws for pandas and ArviZ."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.hints import optional_library
from jaxmc.core.pytree import PyTree, is_float, vmap_over
from jaxmc.estimation.angles import circular_mean, circular_quantiles, unwrapped
from jaxmc.estimation.display.columns import (
    distinct,
    entry_names,
    flat,
    has_values,
    named_columns,
    named_leaves,
    require_single,
)
from jaxmc.estimation.display.printing import count_text, verdict
from jaxmc.estimation.display.summary import Summary, significant_cells
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.quantiles import quantile_estimate
from jaxmc.estimation.weighted_mean import mean_estimate
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace, trace_output


def chain_count(sample: Draws) -> int | None:
    """How many Markov chains made the draws; None if they were made otherwise."""
    design: Any = sample._design
    return int(design.count) if design.serial else None


def data_frame(sample: Draws) -> Any:
    """The frame behind `Sample.to_pandas`."""
    require_single(sample, "to_pandas()")
    pd = optional_library("pandas", "to_pandas()")
    columns = list(named_columns(sample._values).items())
    if sample.log_weights is not None:
        columns.append(("log_weight", np.asarray(sample.log_weights)))
    index = pd.RangeIndex(sample._size, name="draw")
    if chains := chain_count(sample):
        levels = range(chains), range(sample._size // chains)
        index = pd.MultiIndex.from_product(levels, names=["chain", "draw"])
    return pd.DataFrame(distinct(columns), index=index, copy=True)


def read_frame(frame: Any, log_weights: Any, chains: int | None) -> tuple[Any, Any, int | None]:
    """The inverse of `data_frame`, also after a trip through a file. Given options count first."""
    if {"chain", "draw"} <= set(frame.columns) and hasattr(frame, "set_index"):
        frame = frame.set_index(["chain", "draw"])
    if chains is None and "chain" in getattr(getattr(frame, "index", None), "names", ()):
        labels = np.asarray(frame.index.get_level_values("chain"))
        lengths = np.unique(labels, return_counts=True)[1]
        if np.all(lengths == lengths[0]) and lengths[0] > 1:
            chains = len(lengths)
            if np.count_nonzero(labels[1:] != labels[:-1]) >= chains:  # They take turns.
                order = np.argsort(labels, kind="stable")
                frame = frame.iloc[order]
                log_weights = None if log_weights is None else np.asarray(log_weights)[order]
    columns = {name: frame[name] for name in frame.columns}
    if log_weights is None and len(columns) > 1:
        log_weights = columns.pop("log_weight", None)
    return columns, log_weights, chains


def trace_pointwise(pointwise: Callable[[PyTree], Any], sample: Draws, name: str) -> Traced:
    """Traces a function from one draw to the log likelihood of each observation."""
    terms = trace_output(pointwise, sample._spec, name)
    specs = jax.tree.leaves(terms.output_spec)
    if not all(map(is_float, specs)) or not any(x.ndim for x in specs):
        raise ValueError(
            f"{name} must return an array of floats, with the log likelihood of each observation, "
            f"not {', '.join(f'{x.dtype} of shape {x.shape}' for x in specs)}. Do not sum them."
        )
    return terms


@compiled()
def _at_each(f: Traced, values: PyTree) -> PyTree:
    return jax.vmap(f)(values)


def inference_data(sample: Draws, log_likelihood: Callable[[PyTree], Any] | None) -> Any:
    """The object behind `Sample.to_arviz`."""
    require_single(sample, "to_arviz()")
    if sample.log_weights is not None:
        raise ValueError(
            "These draws are weighted, and ArviZ would ignore the weights. Use "
            "sample.resample(key, n).to_arviz(), or to_pandas(), which keeps them. "
            "mc.loo(sample, pointwise) uses the weights as they are."
        )
    az = optional_library("arviz", "to_arviz()")
    chains = chain_count(sample) or 1
    shape, is_old = (chains, sample._size // chains), az.__version__.startswith("0.")
    # A DataTree reads a slash as a path, so the division slash takes its place.
    slash = "/" if is_old else "\N{DIVISION SLASH}"

    def group(draws: PyTree) -> dict[str, np.ndarray]:
        arrays = distinct(
            [
                (name.replace("/", slash), np.array(x).reshape(shape + x.shape[1:]))
                for name, x in named_leaves(draws)
            ]
        )
        if taken := {"chain", "draw"} & set(arrays):
            raise ValueError(
                f"ArviZ keeps the name {min(taken)!r} for an axis. Rename that variable."
            )
        return arrays

    groups = {"posterior": group(sample._values)}
    if log_likelihood is not None:
        logs = _at_each(trace_pointwise(log_likelihood, sample, "log_likelihood"), sample._values)
        groups["log_likelihood"] = group(logs if isinstance(logs, dict) else {"y": logs})
    return az.from_dict(**groups) if is_old else az.from_dict(groups, sample_dims=["chain", "draw"])


def summarize(sample: Draws, levels: Sequence[float]) -> Summary:
    """The table behind `Sample.summary`."""
    if not has_values(sample):
        raise TypeError(
            "summary() needs numbers. Return the Sample from jit or vmap, and call it outside."
        )
    batch_axes = sample._batch_axes
    # Under jit nothing warns: the table's note says what is in doubt.
    compute = vmap_over(_moments_and_quantiles, batch_axes, (0, None))
    mean, sd, sd_error, quantiles = compute(sample._for_estimates(), np.asarray(levels, float))
    names = entry_names(mean.value, batch_axes)
    values = {"mean": flat(mean.value), "mcse": flat(mean.mcse), "sd": flat(sd)}
    errors = {"mean": values["mcse"], "sd": flat(sd_error)}
    for index, level in enumerate(levels):
        picked = jax.tree.map(
            lambda x, index=index: np.asarray(x).take(index, batch_axes),
            (quantiles.value, quantiles.mcse),
        )
        values[f"{100 * level:g}%"], errors[f"{100 * level:g}%"] = map(flat, picked)
    values["ess"] = flat(mean.ess)
    cells = {
        heading: significant_cells(x, errors[heading]) if heading in errors else []
        for heading, x in values.items()
    }
    for heading in (f"{100 * level:g}%" for level in levels):
        cells[heading] = _whole_if_sure(values[heading], errors[heading], cells[heading])
    cells["mcse"] = significant_cells(values["mean"], values["mcse"], 1)
    cells["ess"] = [count_text(x) for x in values["ess"]]
    if "r_hat" in vars(sample.info):
        values["r_hat"] = flat(sample.info.r_hat)
        cells["r_hat"] = [f"{x:.2f}" for x in values["r_hat"]]
    note = (
        repr(sample)
        if verdict(sample) or not verdict(mean)
        else f"{sample!r}; means are {verdict(mean)}"
    )
    return Summary(names, values, cells, note)


def _whole_if_sure(values: np.ndarray, errors: np.ndarray, texts: list[str]) -> list[str]:
    """A quantile of counts often has no error but rounding, and would print as 5.0000000."""
    sure = (values == np.round(values)) & (errors < 1e-6 * np.abs(values)) & (errors < 0.5)
    return [f"{x:.0f}" if s else text for x, s, text in zip(values, sure, texts, strict=True)]


@compiled()
def _moments_and_quantiles(sample: Draws, levels: Any) -> tuple[Any, ...]:
    def traced(f: Callable[[PyTree], PyTree]) -> Traced:
        return trace(f, sample._spec, name="f")

    if sample._periods:
        mean, quantiles = circular_mean(sample), circular_quantiles(sample, levels)
        own = unwrapped(sample, mean.value)
    else:
        own = traced(lambda x: x)
        mean, quantiles = mean_estimate(sample, own, "auto"), quantile_estimate(sample, levels, own)
    square = traced(lambda x: jax.tree.map(lambda a, m: (a - m) ** 2, own(x), mean.value))
    variance = mean_estimate(sample, square, "auto")
    sd = jax.tree.map(jnp.sqrt, variance.value)
    sd_error = jax.tree.map(lambda e, s: e / (2 * s), variance.mcse, sd)
    return mean, sd, sd_error, quantiles
