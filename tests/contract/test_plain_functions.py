"""The promises, for the functions that return bare arrays. Each test runs in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_lowers

X, OUT_OF_RANGE = 0.375, -0.375
RADIUS = np.sqrt(-2 * np.log(X))

# A function of one number, with its value and its derivative at X. Integers have no derivative.
CASES = {
    "box_muller": (lambda x: mc.box_muller(jnp.array([x, 0.5]))[0], -RADIUS, 1 / (X * RADIUS)),
    "gamma": (lambda x: mc.gamma_from_exponentials(jnp.array([x, 0.5])), np.log(2 / X), -1 / X),
    "beta": (
        lambda x: mc.beta_from_exponentials(jnp.array([x, X]), 1),
        0.5,
        1 / (4 * X * np.log(X)),
    ),
    "binomial_u": (lambda x: mc.binomial_from_bernoullis(jnp.array([x, 0.7]), 0.5), 1, None),
    "binomial_p": (lambda x: mc.binomial_from_bernoullis([0.1, 0.2, 0.7], x), 2, None),
    "coins": (lambda x: mc.coins_from_uniform(x, 3)[1], 1, None),
    "rough_quantile": (
        lambda x: mc.rough_normal_quantile(x),
        stats.norm.ppf(X),
        1 / stats.norm.pdf(stats.norm.ppf(X)),
    ),
    "draws_for_mcse": (lambda x: mc.draws_needed(x, sd=3), 64, 0),
    "draws_for_sd": (lambda x: mc.draws_needed(0.125, sd=x), 9, 0),
    "draws_for_estimate": (
        lambda x: mc.as_sample(jnp.tile(jnp.array([-1, 1]), 50)).expectation().draws_needed(x),
        8,
        0,
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick
def test_batch_elements_are_right_and_fail_alone(name, dtype):
    function, value, derivative = CASES[name]
    good, bad = jax.jit(jax.vmap(function))(jnp.array([X, OUT_OF_RANGE]))
    assert good == pytest.approx(value, abs=4.5e-4 if name == "rough_quantile" else 1e-6)
    if derivative is None:
        assert bad == np.iinfo(bad.dtype).min
    else:
        assert good.dtype == dtype and np.isnan(bad)
    with pytest.raises(ValueError, match="must"):
        function(OUT_OF_RANGE)
    assert_lowers(dtype, function, X)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[2] is not None])
def test_gradients(name):
    function, _, derivative = CASES[name]
    expected = pytest.approx(derivative, rel=1e-2 if name == "rough_quantile" else 1e-5)
    assert jax.jit(jax.grad(function))(X) == expected


def test_sobol_is_a_pure_function_of_its_key(key, dtype):
    def points(key):
        return mc.sobol(key, 16, 3)

    keys = jax.random.split(key)
    batch = jax.jit(jax.vmap(points))(keys)
    assert batch.dtype == dtype and np.all(batch[0] != batch[1])
    np.testing.assert_array_equal(batch[1], points(keys[1]))
    assert_lowers(dtype, points, key)


def test_a_traced_level_out_of_range_gives_no_interval():
    estimate = mc.as_sample(np.linspace(0, 1, 100)).expectation()
    bounds = np.array(jax.jit(jax.vmap(estimate.interval))(jnp.array([0.9, -0.5, 0, 1, 95])))
    np.testing.assert_allclose(bounds[:, 0], estimate.interval(0.9), rtol=1e-6)
    assert np.isnan(bounds[:, 1:]).all()
