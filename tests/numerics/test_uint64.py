import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.backend import prefix_sums
from jaxmc.numerics.uint64 import UInt64Pair, apportion


def whole(wide):
    return np.asarray(wide.high, np.uint64) << np.uint64(32) | np.asarray(wide.low, np.uint64)


def test_arithmetic_agrees_with_numpy():
    words = np.random.default_rng(0).integers(2**32, size=(4, 5003), dtype=np.uint32)
    words[2, ::2] = words[0, ::2]
    a, b = UInt64Pair(*words[:2]), UInt64Pair(*words[2:])
    found = jax.jit(lambda a, b: (a + b, a - b, a.sum(), a.running_sum(), a < b))(a, b)
    a, b = whole(a), whole(b)
    for wide, right in zip(found[:4], (a + b, a - b, a.sum(), a.cumsum()), strict=True):
        np.testing.assert_array_equal(whole(wide), right)
    np.testing.assert_array_equal(found[4], a < b)


@pytest.mark.parametrize(
    "branch", [prefix_sums._running_sum_by_tree, prefix_sums._running_sum_in_order]
)
def test_running_sum_on_every_platform(branch):
    x = np.random.default_rng(0).integers(2**32, size=101, dtype=np.uint32)
    np.testing.assert_array_equal(branch(jnp.asarray(x)), np.cumsum(x, dtype=np.uint32))


def test_apportion_is_proportional_and_meets_its_total(dtype):
    weights = np.random.default_rng(0).gamma(0.5, size=1000).astype(dtype)
    weights[::7], total = 0, 12345 << 49
    shares = whole(jax.jit(lambda w: apportion(w, total))(weights))
    assert abs(int(shares.sum()) - total) < 1e-13 * total + len(weights) / 2
    assert not shares[::7].any()
    right = weights.astype(float) / weights.sum(dtype=float) * total
    np.testing.assert_allclose(shares, right, rtol=4 * np.finfo(dtype).eps, atol=1)
