import pathlib
import re

import numpy as np
import pytest

import jaxmc as mc

DOCS = pathlib.Path(__file__).parents[1] / "docs"
EXAMPLES = {
    f"{page.stem}-{number}": code
    for page in sorted(DOCS.glob("*.md"))
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}

pytestmark = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run_without_a_warning_or_a_nan(name, capsys):
    exec(EXAMPLES[name], {})
    assert not re.search(r"\bnan\b|unreliable|failed", capsys.readouterr().out)


def test_every_status_and_doubt_is_explained():
    page = (DOCS / "diagnostics.md").read_text()
    assert [
        member.name for member in (*mc.Status, *mc.Doubt) if f"`{member.name}`" not in page
    ] == []
