import jax
import numpy as np

from jaxmc.backend.sorting import ascending


def test_floats_of_every_sign_and_size_come_in_numpys_order(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    sizes = [0, limits.tiny, 1, 1 + limits.eps, limits.max, np.inf, *rng.lognormal(0, 20, 50)]
    x = rng.choice(sizes, (500, 3)).astype(dtype) * rng.choice([-1, 1], (500, 3)).astype(dtype)
    np.testing.assert_array_equal(jax.jit(ascending)(x), np.sort(x, axis=0))
    np.testing.assert_array_equal(jax.vmap(ascending)(x), np.sort(x, axis=1))
