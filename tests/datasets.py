"""Public data sets, which are not part of the repository. Tests skip without them."""

import pathlib

import pytest

FOLDER = pathlib.Path(__file__).parents[2] / "shared" / "data"


def data_file(name):
    if not (FOLDER / name).exists():
        pytest.skip("the folder of public data sets is absent")
    return FOLDER / name
