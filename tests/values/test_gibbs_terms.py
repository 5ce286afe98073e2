"""No slip in reading a density's terms can give `gibbs` a wrong distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxmc as mc
from tests.oracles import assert_near


def mean_of_effect(rows):
    def density(b):
        return np.exp(rows * (4 * b - np.exp(b)) - b * b / 2)

    return integrate.quad(lambda b: b * density(b), -5, 5)[0] / integrate.quad(density, -5, 5)[0]


def test_an_index_out_of_range_is_clamped_as_the_density_clamps_it(key):
    group = jnp.repeat(jnp.arange(1, 9), 5)

    def log_density(b):
        return jnp.sum(4 * b[group] - jnp.exp(b[group])) - b @ b / 2

    draws = mc.gibbs(key, log_density, np.zeros(8), 1000)
    assert_near(draws.expectation(lambda b: b[6:]), [mean_of_effect(5), mean_of_effect(10)])
    assert draws.info.updates == {"x": "in blocks, in linear time"}


@pytest.mark.long
def test_terms_that_the_density_belies_fail_and_serial_updates_serve(key):
    """A lookup that promises unique indices, wrongly, has a transpose that is not its own."""
    group = jnp.array([0, 1, 2, 3, 4, 5, 6, 7, 7, 7])

    def log_density(b):
        counts = jnp.zeros(10).at[jnp.array([0, 0])].set(b[:2], unique_indices=True)
        return jnp.sum(counts) + jnp.sum(b[group]) - b @ b / 2

    with pytest.raises(mc.SamplingError, match=r"WRONG_TERMS.*'x'.*serial"):
        mc.gibbs(key, log_density, np.zeros(8), 1000)
    draws = mc.gibbs(key, log_density, np.zeros(8), 1000, updates="serial")
    assert_near(draws.expectation(lambda b: b[0] + b[1]), 3)


def test_info_says_why_a_variable_takes_quadratic_time(key):
    def log_density(p):
        return -jnp.sum(jnp.sort(p["b"]) ** 2) - p["a"] ** 2

    init = {"a": 0.0, "b": np.zeros(8)}
    found = jax.eval_shape(lambda: mc.gibbs(key, log_density, init, 10)).info.updates
    assert found["a"] == "alone"
    assert "quadratic" in found["b"] and "`sort`" in found["b"]


def test_an_update_that_draws_on_the_host_is_refused(key):
    rng = np.random.default_rng(0)
    with pytest.raises(TypeError, match="random generator"):
        mc.gibbs(key, lambda x: -x * x, 0.0, 100, updates=lambda _, x: x / 2 + rng.normal())
