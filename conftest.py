"""Applies to the doctests as well as the tests."""

import gc
from collections.abc import Iterator

import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code() -> Iterator[None]:
    """Each compiled kernel holds memory mappings, and Linux allows a process only 65,530."""
    yield
    jax.clear_caches()
    gc.collect()
