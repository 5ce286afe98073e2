"""A MkDocs hook that fills in what the manual takes from the source."""

import ast
import pathlib
import re
from typing import Any

ROOT = pathlib.Path(__file__).resolve().parents[1]


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Replaces each comment that stands for a table of messages, or for public names."""
    return re.sub(r"<!-- THE REST OF (\S+) -->", _unlisted_names, _with_tables(markdown))


def _with_tables(markdown: str) -> str:
    for node in ast.parse((ROOT / "jaxmc/status/messages.py").read_text()).body:
        if isinstance(node, ast.Assign) and node.targets[0].id in ("FAULTS", "DOUBTS"):
            rows = ["| Name | What it says |", "|---|---|"]
            for key, value in zip(node.value.keys, node.value.values, strict=True):
                text = re.sub(r"{amount.*?}", "…", ast.literal_eval(value).replace("{at}", ""))
                text = text.replace("{wider}", "use float64")
                rows.append(f"| `{key.attr}` | {text[0].upper()}{text[1:]} |")
            markdown = markdown.replace(f"<!-- {node.targets[0].id} -->", "\n".join(rows))
    return markdown


def _unlisted_names(comment: re.Match[str]) -> str:
    """The public names from the package that the comment names, unless a page lists them."""
    listed = "".join(page.read_text() for page in (ROOT / "docs/api").glob("*.md"))
    entries = [
        f"::: jaxmc.{name.name}\n"
        for node in ast.parse((ROOT / "jaxmc/__init__.py").read_text()).body
        if isinstance(node, ast.ImportFrom) and node.module.startswith(comment[1])
        for name in node.names
        if name.asname == name.name
    ]
    return "\n".join(entry for entry in entries if entry not in listed)
