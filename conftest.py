"""Applies to the doctests as well as the tests."""

import gc
from collections.abc import Iterator

import jax
import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    """Offers a run of half the length."""
    parser.addoption(
        "--alternate", action="store_true", help="run modules in float32 and float64 by turns"
    )


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code() -> Iterator[None]:
    """Each compiled kernel holds memory mappings, and Linux allows a process only 65,530."""
    yield
    jax.clear_caches()
    gc.collect()
