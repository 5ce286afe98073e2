"""How results show themselves, as text and as HTML."""

import dataclasses
import html
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from jaxmc.core.pytree import PyTree
from jaxmc.estimation.display.columns import flat, has_values, name_at
from jaxmc.estimation.display.printing import verdict
from jaxmc.status import Result, on_host

# Cells of text. The first row holds the headings, and the first column the names.
Rows = list[list[str]]

_MOST_ROWS = 60
_MOST_ENTRIES = 20


class Displayed(Result):
    """A result that prints its facts and its verdict, and in a notebook a table too.

    Showing one compiles nothing, and formats only the numbers that are shown.
    """

    def _facts(self) -> list[str]:
        """A few phrases that say what this is."""
        return []

    def _table(self) -> Rows:
        """The detail that there is room for in a notebook."""
        return []

    def _caption(self) -> str:
        """What stands above the table."""
        return ", ".join(filter(None, [self._vmap_shape(), *self._facts()]))

    def _note(self) -> str:
        """What stands below it."""
        return verdict(self)

    def _text(self) -> str:
        parts = [self._vmap_shape(), *self._facts(), verdict(self)]
        return f"{type(self).__name__}({', '.join(filter(None, parts))})"

    def _vmap_shape(self) -> str:
        shape = self.status.shape
        return f"{' x '.join(f'{size:,}' for size in shape)} batch elements" if shape else ""

    def _has_numbers(self) -> bool:
        # Mapping over a pytree can leave None in its fields, as Equinox's filters do.
        return has_values(self) and self.status is not None

    @on_host
    def __repr__(self) -> str:
        if self._has_numbers():
            return self._text()
        first = next(field.name for field in dataclasses.fields(self) if not field.kw_only)
        return f"{type(self).__name__}({first}={getattr(self, first)!r})"

    @on_host
    def _repr_html_(self) -> str | None:
        if not self._has_numbers():
            return None  # A notebook then shows the text.
        alarm = bool(verdict(self))
        return as_html(self._table(), self._note(), type(self).__name__, self._caption(), alarm)


def abridged(
    headings: Sequence[str], count: int, row: Callable[[int], list[str]], most: int = _MOST_ROWS
) -> Rows:
    """A table of `count` rows, without the middle ones if they are too many."""
    if count <= most:
        return [["", *headings], *map(row, range(count))]
    first, last = range(most // 2), range(count - most // 2, count)
    return [["", *headings], *map(row, first), ["..."] * (1 + len(headings)), *map(row, last)]


def entry_table(
    columns: Mapping[str, PyTree], cells: Callable[..., Sequence[str]], batch_axes: int
) -> Rows:
    """A row for each number of pytrees of one shape, which `cells` turns into text."""
    tree, numbers = next(iter(columns.values())), [flat(x) for x in columns.values()]

    def row(place: int) -> list[str]:
        return [name_at(tree, place, batch_axes), *cells(*(float(x[place]) for x in numbers))]

    count = sum(np.size(leaf) for leaf in jax.tree.leaves(tree))
    return abridged(list(columns), count, row, _MOST_ENTRIES)


def as_text(rows: Rows, note: str) -> str:
    """A table in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join(filter(None, [*lines, note]))


def as_html(rows: Rows, note: str, title: str = "", caption: str = "", alarm: bool = False) -> str:
    """All of jaxmc's HTML is made here, where every piece of text is escaped."""

    def tag(name: str, text: str) -> str:
        return f"<{name}>{'<br>'.join(map(html.escape, text.splitlines()))}</{name}>"

    def line(row: list[str], kind: str) -> str:
        return f"<tr>{tag('th', row[0])}{''.join(tag(kind, cell) for cell in row[1:])}</tr>"

    parts = [f"<p>{tag('b', title)} {tag('span', caption)}</p>"] if title else []
    if rows:
        body = "".join(line(row, "td") for row in rows[1:])
        parts.append(f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>")
    if note:
        style = ' style="border-left: 3px solid #d55e00; padding-left: 0.5em"' if alarm else ""
        parts.append(f"<p{style}>{tag('span', note)}</p>")
    # Without these classes a notebook would typeset whatever lies between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
