"""How the tests and doctests are picked, compiled and shared among workers."""

import collections
import gc
import itertools
import os
import pathlib
import zlib

import jax
import numpy as np
import pytest

from jaxmc.backend.versions import FAST_CPU_EMITTERS

# Each compiled kernel holds memory mappings, and Linux allows a process only 65,530.
MAPPINGS, MOST_MAPPINGS = pathlib.Path("/proc/self/maps"), 35_000

# Compiling takes half of the suite's time, and LLVM's optimiser would treble that. Set XLA_FLAGS
# to anything, even nothing, to compile as users do.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + "".join(f" --{name}={str(value).lower()}" for name, value in FAST_CPU_EMITTERS.items()),
)


def pytest_addoption(parser):
    parser.addoption(
        "--alternate", action="store_true", help="run modules in float32 and float64 by turns"
    )
    parser.addoption("--thin", action="store_true", help="run every eighth case of a long test")


def pytest_configure(config):
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Workers and later runs share compiled code. It is found by its content, so is never stale.
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def precision_of(item):
    return getattr(item, "callspec", None) and item.callspec.params.get("dtype")


def by_turns(items):
    """Every test once: in its module's precision, unless it has only the other."""

    def wanted(item):
        # By name, so that adding a module or picking a few changes no other's precision.
        return (np.float32, np.float64)[zlib.crc32(item.path.name.encode()) % 2]

    twinned = {(x.path, x.originalname) for x in items if precision_of(x) is wanted(x)}
    return [
        item
        for item in items
        if precision_of(item) in (None, wanted(item))
        or (item.path, item.originalname) not in twinned
    ]


def thinned(items):
    """Of each long test, the fourth case, the twelfth, and so on."""
    seen = collections.defaultdict(lambda: itertools.count(1))
    return [
        item
        for item in items
        if not item.get_closest_marker("long") or next(seen[item.path, item.originalname]) % 8 == 4
    ]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Keeps the tests that share compiled code on one worker, in groups small enough to balance."""
    if config.getoption("--alternate"):
        items[:] = by_turns(items)
    if config.getoption("--thin"):
        items[:] = thinned(items)
    for item in items:
        if precision := precision_of(item):
            problem = item.callspec.params.get("name") if "contract" in item.path.parts else None
            group = f"{problem or item.path.stem}-{precision.__name__}"
            item.add_marker(pytest.mark.xdist_group(group))
    # Tracing makes many small objects, and the collector would keep walking JAX's caches.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _free_compiled_code():
    yield
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
