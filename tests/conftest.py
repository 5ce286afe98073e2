import jax
import numpy as np
import pytest

from jaxmc.tracing.versions import enable_x64


@pytest.fixture(autouse=True, params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    """Runs every test in both precisions, and gives it JAX's default float type."""
    with enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def key():
    return jax.random.key(0)
