import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxmc as mc
from jaxmc.status import Status
from jaxmc.status.detection import weights_fault


def test_each_lane_names_its_own_fault():
    inf, nan = np.inf, np.nan
    log_weights = np.array([[0, -inf, 1], [0, nan, inf], [-inf, -inf, inf], [-inf, -inf, -inf]])
    fault = jax.jit(jax.vmap(weights_fault))(log_weights)
    expected = [Status.OK, Status.INVALID_WEIGHTS, Status.INVALID_WEIGHTS, Status.NO_MASS]
    np.testing.assert_array_equal(fault.status, expected)
    np.testing.assert_array_equal(fault.amount[1:3], [1, 2])


def kish(log_weights):
    return np.exp(2 * special.logsumexp(log_weights) - special.logsumexp(2 * log_weights))


@pytest.mark.quick
def test_weights_keep_their_digits_under_a_large_constant():
    columns = np.array([[0.0, 1.0], [0.5, -np.inf], [-2.0, 0.25]])
    log_weights, log_total = mc.weights.normalize(columns - 1e9)
    np.testing.assert_allclose(log_weights, special.log_softmax(columns, 0), rtol=1e-5)
    np.testing.assert_allclose(log_total, special.logsumexp(columns, 0) - 1e9, rtol=1e-6)
    sizes = mc.weights.effective_size((columns.T - 1e9).tolist(), axis=1)
    np.testing.assert_allclose(sizes, [kish(x) for x in columns.T], rtol=1e-5)
    assert mc.weights.effective_size([-np.inf, -np.inf]) == 0
    with pytest.raises(ValueError, match="needs draws"):
        mc.weights.normalize(1.0)


@pytest.mark.quick
def test_tempering_finds_the_power_at_any_scale():
    ratios, old = np.random.default_rng(0).gumbel(size=(2, 200))
    ratios[:20], old = -np.inf, old / 5
    exact = optimize.brentq(lambda beta: kish(old + beta * ratios) - 60, 1e-3, 1)

    def power(scale, ess):
        return mc.weights.temper(scale * jnp.asarray(ratios), ess, log_weights=old)

    scales, sizes = jnp.array([1, 1e12, 1e-3, 1, jnp.nan]), jnp.array([60, 60, 60, 190, 60])
    found = jax.jit(jax.vmap(power))(scales, sizes)
    np.testing.assert_allclose(found[:2], [exact, exact / 1e12], rtol=2e-4)
    assert found[2] == 1 and 0 < found[3] < 1e-30 and np.isnan(found[4])
    with pytest.raises(ValueError, match="positive"):
        mc.weights.temper(ratios, 0)


def test_the_power_has_its_implicit_gradient():
    ratios = -jnp.arange(50.0)

    def power(scale):  # It is inversely proportional to the scale, up to 1.
        return mc.weights.temper(jnp.append(scale * ratios, -jnp.inf), 20)

    beta, gradient = jax.jit(jax.vmap(jax.value_and_grad(power)))(jnp.array([2.0, 1e-3, 0.0]))
    np.testing.assert_allclose(gradient, [-beta[0] / 2, 0, 0], rtol=1e-3)
