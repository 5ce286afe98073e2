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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Gives each precision a worker of its own, since the two share no compiled code."""
    for item in items:
        precision = getattr(item, "callspec", None) and item.callspec.params.get("dtype")
        if precision:
            item.add_marker(pytest.mark.xdist_group(precision.__name__))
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
