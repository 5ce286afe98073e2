"""Public data sets, which are not part of the repository. Tests skip without them."""

import pathlib

import pytest

FOLDER = pathlib.Path(__file__).parents[2] / "shared" / "data"
NO_DATA = "the folder of public data sets is absent"


def data_file(name):
    if not (FOLDER / name).exists():
        pytest.skip(NO_DATA)
    return FOLDER / name
