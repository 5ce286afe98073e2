import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.numerics import elementary, kernels
from jaxmc.numerics.loops import rarely


def test_blocks_and_stages_change_no_value_or_gradient():
    n = 5 * 2**16 + 123

    def ramp(slope):
        return kernels.in_blocks(lambda i: kernels.apart(lambda: slope * (i % 7)), n)

    values, slopes = jax.jit(lambda: jax.jvp(ramp, (2.0,), (1.0,)))()
    np.testing.assert_array_equal(values, 2 * (np.arange(n) % 7))
    np.testing.assert_array_equal(slopes, np.arange(n) % 7)


def test_rarely_updates_just_the_lanes_that_ask():
    def lane(x, scale):
        return rarely(
            x % 3 == 0,
            lambda inputs, state: inputs[0] * inputs[1] + state,
            (x, scale),
            jnp.int32(-1),
        )

    x = np.arange(2000, dtype=np.int32).reshape(2, 1000)
    nested = jax.jit(jax.vmap(jax.vmap(lane, (0, None)), (0, None)))(x, jnp.int32(5))
    np.testing.assert_array_equal(nested, np.where(x % 3 == 0, 5 * x - 1, -1))


def test_log1p_is_accurate_near_zero_and_far_from_it(dtype):
    size = np.geomspace(1e-30, 0.999999, 500)
    x = np.concatenate([size, -size, 1 / size]).astype(dtype)
    np.testing.assert_allclose(
        jax.jit(elementary.log1p)(x), np.log1p(x), rtol=8 * np.finfo(dtype).eps
    )
