import gc
import os

import jax
import numpy as np
import pytest

# Compiling takes most of the suite's time, and LLVM's optimiser most of that. Set XLA_FLAGS to
# anything, even nothing, to test optimised code; the tour and the benchmarks always run it.
if "XLA_FLAGS" not in os.environ:
    old_emitters = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + old_emitters

jax.config.update("jax_numpy_rank_promotion", "raise")


def precision_of(item):
    return getattr(item, "callspec", None) and item.callspec.params.get("dtype")


def by_turns(items):
    """Every test once: in its module's precision, unless it has only the other."""
    modules = sorted({item.path for item in items})

    def wanted(item):
        return (np.float32, np.float64)[modules.index(item.path) % 2]

    twinned = {(x.path, x.originalname) for x in items if precision_of(x) is wanted(x)}
    return [
        item
        for item in items
        if precision_of(item) in (None, wanted(item))
        or (item.path, item.originalname) not in twinned
    ]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Gives each precision a worker of its own, since the two share no compiled code."""
    alternate = config.getoption("--alternate")
    if alternate:
        items[:] = by_turns(items)
    for item in items:
        if precision := precision_of(item):
            group = item.path.stem if alternate else precision.__name__
            item.add_marker(pytest.mark.xdist_group(group))
    # Tracing makes many small objects, and the collector would keep walking JAX's caches.
    gc.freeze()
    gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True, params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    """Runs every test in both precisions, and gives it JAX's default float type."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def key():
    return jax.random.key(0)
