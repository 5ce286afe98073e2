"""Gradients of adaptive importance sampling in its declared bounds.

The densities have one mode, so `reach=0` spares compiling the search for others.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_mean

BOUNDS = np.array([-0.3, 1.1, 0.6])


def log_density(p):
    return -(p["x"] ** 2) / 2 - (p["y"] - p["x"]) ** 2 / 2 - (p["z"] - 2 * p["y"]) ** 2 / 18


def exact(bounds):
    """log Z, E[z] and P(x > 0.5), with y integrated in closed form and x by Gauss's rule."""

    def integrals(low, high):
        x, w = np.polynomial.legendre.leggauss(40)
        x, w = low + (x + 1) * (high - low) / 2, w * (high - low) / 2
        w, mass = w * stats.norm.pdf(x), stats.norm.cdf(bounds[2] - x)
        return w @ mass, w @ (x * mass - stats.norm.pdf(bounds[2] - x))

    mass, moment = integrals(*bounds[:2])
    return np.array([np.log(mass), 2 * moment / mass, integrals(0.5, bounds[1])[0] / mass])


@pytest.mark.long
def test_estimates_and_evidence_follow_the_bounds(key):
    def answers(bounds, key):
        support = {"x": (bounds[0], bounds[1]), "y": (None, bounds[2])}
        start = {"x": 0.0, "y": 0.0, "z": 0.0}
        draws = mc.adaptive_importance(key, log_density, start, 2**12, support=support, reach=0)
        estimates = draws.expectation(lambda p: p["z"]), draws.probability(lambda p: p["x"] > 0.5)
        return jnp.stack([e.value for e in (draws.log_normalizer, *estimates)])

    def run(key):
        return jax.jacrev(answers)(jnp.asarray(BOUNDS), key)

    runs = jax.lax.map(run, jax.random.split(key, 32))
    steps = 1e-5 * np.eye(3)
    truth = np.stack([(exact(BOUNDS + h) - exact(BOUNDS - h)) / 2e-5 for h in steps], axis=1)
    assert_mean(runs, truth)
    assert np.all(np.std(runs, axis=0) < 0.1)


@pytest.mark.long
def test_a_bound_that_carries_a_pole_has_no_believable_gradient(key):
    @jax.jit
    @jax.grad
    def slope(low, power):
        def log_density(x):
            return jax.scipy.special.xlogy(power, x - low) - x

        support = (low, jnp.inf)
        return mc.adaptive_importance(
            key, log_density, 2.0, 2**12, support=support, reach=0
        ).log_normalizer.value

    assert jnp.isnan(slope(0.5, -0.5))
    # With no pole the flow is exp(-low) / Z = 1, and Z is known to far better than 1%.
    np.testing.assert_allclose(slope(0.5, 0.0), -1, rtol=0.01)
