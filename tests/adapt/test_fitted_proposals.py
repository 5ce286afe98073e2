"""A fit returns a proposal of arrays, and an estimator that takes one never searches."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxmc as mc
from benchmarks.compiling import count_equations
from tests.oracles import assert_near

N = 2**13
Y = np.array([1.5, -0.5, 2.5])


def test_under_parents_and_constraints_the_proposal_pickles_and_serves_importance(key):
    prior = mc.Joint(
        {
            "tau": mc.HalfNormal(2.0),
            "theta": lambda tau: mc.Normal(jnp.zeros(3), tau),
            "shares": mc.Dirichlet([2.0, 3.0]),
        }
    )

    def log_likelihood(p):
        return norm.logpdf(Y, p["theta"]).sum() + jnp.log(p["shares"][0])

    def marginal(tau):
        return stats.halfnorm.pdf(tau, 0, 2) * stats.norm.pdf(Y, 0, np.hypot(1, tau)).prod()

    log_z = np.log(0.4 * integrate.quad(marginal, 0, np.inf)[0])
    draws = pickle.loads(pickle.dumps(mc.posterior(key, log_likelihood, prior, N)))
    assert_near(draws.log_normalizer, log_z)

    @jax.jit
    def again(key, proposal):
        return mc.importance(key, lambda p: prior.log_prob(p) + log_likelihood(p), proposal, N)

    fresh = again(jax.random.fold_in(key, 1), draws.info.proposal)
    assert_near(fresh.log_normalizer, log_z)
    assert fresh.ess > N / 4


def test_a_pickle_names_what_it_leaves_out(key):
    proposal = mc.Joint({"x": mc.Normal(0, 2), "y": lambda x: mc.Normal(x, 2)})
    draws = mc.importance(key, lambda p: -(p["x"] ** 2 + p["y"] ** 2) / 2, proposal, 1000)
    with pytest.warns(UserWarning, match=r"without info\.proposal"):
        pickle.dumps(draws)


def test_a_map_that_was_fitted_once_gives_values_and_gradients(key):
    def f(x, width):
        return jnp.exp(-(((x - 116) / width) ** 2))

    fitted = mc.adapt.fit_axes(key, lambda x: f(x, 0.6), 0, np.inf)
    proposal = pickle.loads(pickle.dumps(fitted))

    def integral(width, proposal):
        found = mc.integrate(key, lambda x: f(x, width), 0, np.inf, N, proposal=proposal)
        return found.value, found

    gradient, found = jax.jit(jax.grad(integral, has_aux=True))(0.5, proposal)
    assert_near(found, 0.5 * np.pi**0.5)
    assert float(gradient) == pytest.approx(np.pi**0.5, rel=5e-3)
    with pytest.raises(mc.SamplingError, match="NOT_INTEGRABLE|not integrable"):
        mc.adapt.fit_axes(key, lambda x: 1 / x, 1, np.inf)


WITHOUT_A_PILOT = {
    "line": (lambda x: 1 / (1 + x**2), -np.inf, np.inf, np.pi),
    "small scale": (lambda x: jnp.exp(-300 * x), 0, np.inf, 1 / 300),
    "large scale": (lambda x: jnp.exp((x - 5) / 3000), -np.inf, 5, 3000),
    "strip": (
        lambda x: x[0] * jnp.exp(-(x[1:] @ x[1:])),
        [0, 0, -np.inf],
        [2, np.inf, np.inf],
        np.pi,
    ),
}


@pytest.mark.parametrize("name", WITHOUT_A_PILOT)
def test_without_a_pilot_an_infinite_range_is_right(key, name):
    f, low, high, exact = WITHOUT_A_PILOT[name]
    found = mc.integrate(key, f, low, high, N, adapt=False)
    assert_near(found, exact)
    assert found.info.num_draws == N and found.mcse < 0.02 * exact


def test_traced_bounds_compile_no_pilot_unless_it_is_wanted(key):
    def integral(high, adapt=False):
        return mc.integrate(key, lambda x: jnp.exp(-x), 0, high, N, adapt=adapt).value

    found = jax.jit(jax.vmap(jax.value_and_grad(integral)))(jnp.array([2.0, np.inf]))
    np.testing.assert_allclose(found, [[1 - np.exp(-2), 1], [np.exp(-2), 0]], rtol=1e-3)
    without, default = (jax.make_jaxpr(lambda x, a=a: integral(x, a))(2.0) for a in (False, None))
    assert "_run_pilot" in str(default) and "_run_pilot" not in str(without)
    assert count_equations(without.jaxpr) < count_equations(default.jaxpr) - 2000
