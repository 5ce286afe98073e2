"""How the tests and doctests are compiled. `tests/selection.py` picks them."""

import gc
import os
import pathlib

import jax
import pytest

from jaxmc.tracing.versions import FAST_CPU_EMITTERS

pytest_plugins = ["tests.selection"]

# Each compiled kernel holds memory mappings, and Linux allows a process only 65,530.
MAPPINGS, MOST_MAPPINGS = pathlib.Path("/proc/self/maps"), 45_000


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimised",
        action="store_true",
        help="compile without LLVM's optimiser, which takes a third of the time",
    )


def pytest_configure(config):
    if config.getoption("--unoptimised"):
        flags = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
        os.environ["XLA_FLAGS"] = " ".join(
            f"--{name}={str(value).lower()}" for name, value in (flags | FAST_CPU_EMITTERS).items()
        )
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Workers and later runs share compiled code. It is found by its content, so is never stale.
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def pytest_collection_finish():
    # Tracing makes many small objects, and the collector would keep walking JAX's caches.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _free_compiled_code():
    yield
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
