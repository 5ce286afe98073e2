"""Models and draws from NumPyro, BlackJAX and Equinox, against conjugate closed forms."""

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import Z, assert_mean, assert_near

Y = np.array([1.2, -0.3, 2.9, 0.8, 1.7, 0.1, 2.2, 1.1])


def test_blackjax_chains_in_as_sample_and_loo(key):
    chains, length, n = 4, 2000, len(Y)

    def log_likelihood(position):
        return jax.scipy.stats.norm.logpdf(jnp.asarray(Y), position["mean"])

    # Short steps, so that an error bar which ignored the autocorrelation would be far too small.
    mala = blackjax.mala(lambda p: jnp.sum(log_likelihood(p)) - p["mean"] ** 2 / 2, 0.02)

    def chain(key):
        def step(state, key):
            state = mala.step(key, state)[0]
            return state, state.position

        start = mala.init({"mean": jnp.array(1.0)})
        return jax.lax.scan(step, start, jax.random.split(key, length))[1]

    positions = jax.jit(jax.vmap(chain))(jax.random.split(key, chains))
    draws = mc.as_sample(jax.tree.map(jnp.ravel, positions), chains=chains)
    mean = draws.expectation(lambda p: p["mean"])
    assert_near(mean, Y.sum() / (n + 1))
    # The two estimators differ in whether they split the chains.
    theirs = blackjax.diagnostics.effective_sample_size(positions["mean"])
    assert theirs < chains * length / 5
    np.testing.assert_allclose(mean.ess, theirs, rtol=0.1)

    r_eff = draws.ess / (chains * length)
    fit = mc.loo(jax.vmap(log_likelihood)(draws.values), r_eff=r_eff)
    exact = stats.norm((Y.sum() - Y) / n, np.sqrt(1 + 1 / n)).logpdf(Y)
    # The error of the log of a mean of 1 / likelihood, by the delta method.
    inverse = np.exp(-np.asarray(jax.vmap(log_likelihood)(draws.values), float))
    error = inverse.std(axis=0) / inverse.mean(axis=0) / np.sqrt(float(draws.ess))
    assert np.all(np.abs(fit.pointwise - exact) < Z * error)


class LogGamma(eqx.Module):
    """The log of a gamma variable, whose shape and rate are a layer's weights."""

    layer: eqx.nn.Linear
    activation: object = jnp.exp

    def __call__(self, x):
        return self.layer(jnp.stack([x, self.activation(x)]))


@pytest.mark.parametrize(
    "sampler",
    [
        lambda key, module: mc.importance(key, module, mc.StudentT(4, 0, 1), 4000),
        lambda key, module: mc.ars(key, module, 4000),
    ],
    ids=["importance", "ars"],
)
@pytest.mark.long
def test_an_equinox_module_has_gradients_in_its_weights(sampler, key):
    shape, rate = 3.0, 2.0
    layer = eqx.nn.Linear(2, 1, key=key)
    module = LogGamma(eqx.tree_at(lambda m: m.weight, layer, jnp.array([[shape, -rate]])))

    @eqx.filter_grad
    def slope(module, key):
        return sampler(key, module).expectation(jnp.exp).value

    runs = eqx.filter_jit(eqx.filter_vmap(slope, in_axes=(None, 0)))(
        module, jax.random.split(key, 32)
    )
    assert_mean(runs.layer.weight[:, 0], np.array([1 / rate, shape / rate**2]))
    assert_mean(runs.layer.bias, 0.0, slack=100 * np.finfo(runs.layer.bias.dtype).eps)
