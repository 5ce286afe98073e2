"""A MkDocs hook that fills the manual's tables of faults and doubts from their messages."""

import ast
import pathlib
import re
from typing import Any

SOURCE = pathlib.Path(__file__).resolve().parents[1] / "jaxmc" / "status" / "messages.py"


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Replaces a comment that names a dict of messages with its table."""
    for node in ast.parse(SOURCE.read_text()).body:
        if isinstance(node, ast.Assign) and node.targets[0].id in ("FAULTS", "DOUBTS"):
            rows = ["| Name | What it says |", "|---|---|"]
            for key, value in zip(node.value.keys, node.value.values, strict=True):
                text = re.sub(r"{amount.*?}", "…", ast.literal_eval(value).replace("{at}", ""))
                text = text.replace("{wider}", "use float64")
                rows.append(f"| `{key.attr}` | {text[0].upper()}{text[1:]} |")
            markdown = markdown.replace(f"<!-- {node.targets[0].id} -->", "\n".join(rows))
    return markdown
