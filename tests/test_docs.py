import pathlib
import re

import numpy as np
import pytest

import jaxmc as mc
from tools.manual_hook import on_page_markdown

DOCS = pathlib.Path(__file__).parents[1] / "docs"
EXAMPLES = {
    f"{page.stem}-{number}": code
    for page in sorted(DOCS.glob("*.md"))
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run_without_a_warning_or_a_nan(name, capsys):
    exec(EXAMPLES[name], {"__name__": "__main__"})
    assert not re.search(r"\bnan\b|unreliable|failed", capsys.readouterr().out)


@pytest.mark.parametrize(("heading", "kind"), [("Statuses", mc.Status), ("Doubts", mc.Doubt)])
def test_every_status_and_doubt_has_a_row(heading, kind):
    page = on_page_markdown((DOCS / "diagnostics.md").read_text())
    section = page.split(f"## {heading}\n")[1].split("\n## ")[0]
    named = re.findall(r"^\| `([A-Z_]+)` \|", section, re.MULTILINE)
    assert sorted(named) == sorted(set(kind.__members__) - {"OK"}) and "{" not in section


def test_the_api_pages_have_every_public_name_once():
    text = "".join(on_page_markdown(page.read_text()) for page in (DOCS / "api").glob("*.md"))
    modules = ["adapt", "constraints", "gradients", "plot", "weights"]
    public = [name for name in mc.__all__ if name not in modules]
    public += [
        f"{module}.{name}"
        for module in modules
        for name in getattr(mc, module).__all__
        if getattr(getattr(mc, module), name) is not getattr(mc, name, None)
    ]
    assert sorted(re.findall(r"^::: jaxmc\.(\S+)", text, re.MULTILINE)) == sorted(public)


def test_the_readme_links_every_page():
    linked = re.findall(r"\(docs/(\S+\.md)\)", (DOCS.parent / "README.md").read_text())
    assert {*linked, "index.md"} == {page.name for page in DOCS.glob("*.md")}
