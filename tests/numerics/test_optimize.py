import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.numerics.optimize import maximize


def test_climbs_a_curved_ridge():
    def ridge(x):
        return -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2

    top = jax.jit(lambda x: maximize(ridge, x, tol=1e-9))(jnp.array([-1.2, 1.0]))
    assert top.converged
    np.testing.assert_allclose(top.point, 1, atol=1e-3)  # A shortfall of 1e-6 in the value.


def test_lanes_with_nan_regions_bad_starts_and_no_maximum():
    def climb(start, rate):
        return maximize(lambda x: 1.5 * jnp.log(x[0]) - rate * x[0], start[None], cap=60)

    top = jax.jit(jax.vmap(climb))(jnp.array([0.5, 900, -1, 1]), jnp.array([50, 1, 1, -1.0]))
    assert top.converged[:3].tolist() == [True, True, False]
    np.testing.assert_allclose(top.point[:2, 0], [0.03, 1.5], rtol=3e-3)  # sqrt(2 tol / 1.5), twice
    assert top.value[2] == -np.inf
    assert top.value[3] > 1000
    assert top.evaluations.max() <= 60
