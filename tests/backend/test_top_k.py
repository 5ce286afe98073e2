import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.backend.top_k import top_k_by_shortlist, top_k_indices

SIZE = 400
NOISE = np.random.default_rng(0).normal(size=(3, SIZE))
VECTORS = {
    "continuous": NOISE[0],
    "ties": np.round(3 * NOISE[0]),
    "equal pairs": np.tile(NOISE[0, ::2], 2),
    "falling": -np.arange(SIZE),
    "rising": np.arange(SIZE),
    "constant": np.ones(SIZE),
    "signed zeros": 0 * NOISE[0],
    "pairs that round alike": np.repeat(NOISE[0, ::2], 2) + 1e-12 * NOISE[1],
    "long runs that round alike": np.round(3 * NOISE[0]) + 1e-12 * NOISE[1],
    "a run across the cutoff": np.where(np.arange(SIZE) < 39, 5 + NOISE[0], 1e-12 * NOISE[1]),
    "large offset": 1e9 + NOISE[0],
    "one far outlier": np.r_[1e30, NOISE[0, 1:]],
    "mostly -inf": np.where(NOISE[1] > 1.7, NOISE[0], -np.inf),
}


@pytest.mark.parametrize("top_k", [top_k_indices, top_k_by_shortlist])
@pytest.mark.parametrize("count", [1, 40, SIZE])
def test_largest_is_the_end_of_a_stable_sort(top_k, count, dtype):
    x = np.stack(list(VECTORS.values())).astype(dtype)
    expected = np.argsort(x, axis=1, kind="stable")[:, ::-1][:, :count]
    select = jax.jit(lambda row: top_k(row, count))
    for name, row, indices in zip(VECTORS, x, expected, strict=True):
        np.testing.assert_array_equal(select(row), indices, err_msg=name)
    if count == 40:
        np.testing.assert_array_equal(jax.vmap(select)(jnp.asarray(x)), expected)
