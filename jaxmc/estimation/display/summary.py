"""Tables of results, as text and as HTML."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxmc.core.hints import optional_library
from jaxmc.estimation.display.displayed import Rows, abridged, as_html, as_text
from jaxmc.estimation.display.printing import rounded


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


def significant_cells(values: np.ndarray, errors: np.ndarray, part: int = 0) -> list[str]:
    """Each value cut at its error's first digit or, for `part` 1, that error."""
    texts = (
        rounded(float(value), float(error)) for value, error in zip(values, errors, strict=True)
    )
    return [text[part] + text[2] for text in texts]


def tenths(values: np.ndarray, errors: np.ndarray) -> list[str]:
    """Cut at a tenth, as is the custom for elpd, or at the error's first digit if that is finer."""
    return significant_cells(values, np.where(errors > 0, np.minimum(errors, 0.1), 0.1))
