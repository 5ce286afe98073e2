"""Tables of results, as text and as HTML."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.estimation.display.columns import entry_names, flat, has_values
from jaxmc.estimation.display.displayed import Rows, abridged, as_html, as_text
from jaxmc.estimation.display.printing import count_text, rounded, verdict
from jaxmc.estimation.export import optional_library

if TYPE_CHECKING:
    from jaxmc.estimation.sample import Sample


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """A table that prints as text, and as HTML in a notebook.

    Attributes:
        names: One for each row.
        columns: The unrounded numbers, by heading; `summary["mean"]` gives one column.
        cells: The same as text, with only the digits that hold.
        note: What the table is of, and why it is not to be trusted, if so.
    """

    names: list[str]
    columns: dict[str, np.ndarray]
    cells: dict[str, list[str]]
    note: str = ""

    def __getitem__(self, heading: str) -> np.ndarray:
        return self.columns[heading]

    def to_pandas(self) -> Any:
        """The unrounded numbers as a data frame."""
        pd = optional_library("pandas", "to_pandas()")
        return pd.DataFrame(self.columns, index=self.names)

    def _rows(self) -> Rows:
        def row(index: int) -> list[str]:
            return [self.names[index], *(cells[index] for cells in self.cells.values())]

        return abridged(list(self.cells), len(self.names), row)

    def __repr__(self) -> str:
        return as_text(self._rows(), self.note)

    def _repr_html_(self) -> str:
        return as_html(self._rows(), self.note)


def held_digits(values: np.ndarray, errors: np.ndarray, part: int = 0) -> list[str]:
    """Each value cut at its error's first digit or, for `part` 1, that error."""
    texts = (
        rounded(float(value), float(error)) for value, error in zip(values, errors, strict=True)
    )
    return [text[part] + text[2] for text in texts]


def summarize(sample: Sample, levels: Sequence[float]) -> Summary:
    """The table behind `Sample.summary`."""
    if not has_values(sample):
        raise TypeError(
            "summary() needs numbers. Return the Sample from jit or vmap, and call it outside."
        )
    lanes = sample._lane_axes
    # Under jit nothing warns: the table's note says what is in doubt.
    mean, sd, sd_error, quantiles = _moments_and_quantiles(sample, jnp.asarray(levels, float))
    names = entry_names(mean.value, lanes)
    values = {"mean": flat(mean.value), "mcse": flat(mean.mcse), "sd": flat(sd)}
    errors = {"mean": values["mcse"], "sd": flat(sd_error)}
    for index, level in enumerate(levels):
        picked = jax.tree.map(
            lambda x, index=index: np.asarray(x).take(index, lanes),
            (quantiles.value, quantiles.mcse),
        )
        values[f"{100 * level:g}%"], errors[f"{100 * level:g}%"] = map(flat, picked)
    values["ess"] = flat(mean.ess)
    cells = {
        heading: held_digits(x, errors[heading]) if heading in errors else []
        for heading, x in values.items()
    }
    for heading in (f"{100 * level:g}%" for level in levels):
        cells[heading] = _whole_if_sure(values[heading], errors[heading], cells[heading])
    cells["mcse"] = held_digits(values["mean"], values["mcse"], 1)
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


@jax.jit
def _moments_and_quantiles(sample: Sample, levels: jax.Array) -> tuple[Any, ...]:
    if sample._lane_axes:
        found: tuple[Any, ...] = jax.vmap(_moments_and_quantiles, (0, None))(sample, levels)
        return found
    mean = sample.expectation()
    variance = sample.expectation(lambda x: jax.tree.map(lambda a, m: (a - m) ** 2, x, mean.value))
    sd = jax.tree.map(jnp.sqrt, variance.value)
    return (
        mean,
        sd,
        jax.tree.map(lambda e, s: e / (2 * s), variance.mcse, sd),
        sample.quantile(levels),
    )
