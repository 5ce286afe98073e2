"""Tables of results, as text and as HTML."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.estimation.printing import has_values, rounded, verdict
from jaxmc.numerics.pytree import PyTree

if TYPE_CHECKING:
    from jaxmc.estimation.sample import Sample

_MOST_ROWS = 60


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
        import pandas as pd

        return pd.DataFrame(self.columns, index=self.names)

    def _rows(self) -> list[list[str]]:
        rows = [
            [name, *(cells[i] for cells in self.cells.values())]
            for i, name in enumerate(self.names)
        ]
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [["..."] * len(rows[0])]
        return [["", *self.cells], *rows]

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        return "\n".join(filter(None, [*lines, self.note]))

    def _repr_html_(self) -> str:
        head, *body = ([html.escape(cell) for cell in row] for row in self._rows())
        lines = ["<tr>" + "".join(f"<th>{cell}</th>" for cell in head) + "</tr>"]
        lines += [
            f"<tr><th>{row[0]}</th>" + "".join(f"<td>{c}</td>" for c in row[1:]) + "</tr>"
            for row in body
        ]
        return f"<table>{''.join(lines)}</table><p>{html.escape(self.note)}</p>"


def entry_names(tree: PyTree, lane_axes: int = 0) -> Iterator[str]:
    """A name for every number in a pytree, such as `beta[2]`, in the order of `flat`."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = stem if stem and not stem[0].isdigit() else f"x{'.' * bool(stem)}{stem}"
        for index in np.ndindex(np.shape(leaf)):
            lane, own = index[:lane_axes], index[lane_axes:]
            yield (
                (f"lane {', '.join(map(str, lane))}: " if lane else "")
                + stem
                + (str(list(own)) if own else "")
            )


def flat(tree: PyTree) -> np.ndarray:
    """Every number in a pytree, as one vector."""
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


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
    names = list(entry_names(mean.value, lanes))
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
    cells["mcse"] = held_digits(values["mean"], values["mcse"], 1)
    cells["ess"] = [f"{x:,.0f}" for x in values["ess"]]
    if "r_hat" in vars(sample.info):
        values["r_hat"] = flat(sample.info.r_hat)
        cells["r_hat"] = [f"{x:.2f}" for x in values["r_hat"]]
    note = (
        repr(sample)
        if verdict(sample) or not verdict(mean)
        else f"{sample!r}; means are {verdict(mean)}"
    )
    return Summary(names, values, cells, note)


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
