"""Sobol points go to the principal axes of a normal or t vector first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_covers, assert_law, assert_near

STEPS = 32
TIMES = np.arange(1, STEPS + 1) / STEPS
BROWNIAN = np.minimum.outer(TIMES, TIMES)
ZEROS = np.zeros(STEPS)
# Of a path's mean over time.
SD = np.sqrt(BROWNIAN.mean())


def call(path):
    """A kink across all the coordinates, as in an Asian option."""
    return jnp.mean(jnp.maximum(jnp.mean(path, axis=-1), 0))


def equicorrelated(rho):
    return rho + (1 - rho) * jnp.eye(4)


PATHS = {
    "normal": lambda: mc.MultivariateNormal(ZEROS, BROWNIAN),
    "factor": lambda: mc.MultivariateNormal(ZEROS, scale_tril=np.linalg.cholesky(BROWNIAN)),
    "batch": lambda: mc.MultivariateNormal(np.zeros((2, STEPS)), np.stack([BROWNIAN] * 2)),
    "nested": lambda: mc.Joint({"path": mc.MultivariateNormal(ZEROS, BROWNIAN)}),
    "t": lambda: mc.MultivariateStudentT(30, ZEROS, BROWNIAN),
}


@pytest.mark.parametrize("name", PATHS)
def test_a_path_has_a_fraction_of_the_error_of_its_cholesky_factor(name, key):
    dist, n = PATHS[name](), 2**14
    truth = SD * (stats.t(30) if name == "t" else stats.norm).expect(lb=0)

    def f(x):
        return call(x["path"] if name == "nested" else x)

    # `from_uniform` keeps the Cholesky factor.
    cube = mc.Uniform(np.zeros(dist.uniform_dim), 1)
    plain = mc.expectation(key, lambda u: f(dist.from_uniform(u)), cube, n, points="sobol")
    streamed = mc.expectation(key, f, dist, n, points="sobol")
    held = mc.draw(key, dist, n, points="sobol").expectation(f)
    for found in streamed, held:
        assert_near(found, truth)
        assert found.mcse < plain.mcse / 3


@pytest.mark.long
def test_intervals_along_a_path_cover(key):
    def both(x):
        return jnp.stack([call(x), 1.0 * (jnp.mean(x) > SD)])

    def interval(key):
        return mc.expectation(key, both, PATHS["normal"](), 1024, points="sobol").interval()

    low, high = jax.jit(jax.vmap(interval))(jax.random.split(key, 1000))
    assert_covers(low, high, [SD / np.sqrt(2 * np.pi), stats.norm.sf(1)], at_most=1)


@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_the_gradient_is_right_where_axes_are_equally_long(rho, key):
    def both(x):
        return jnp.stack([x[0] * x[1], jnp.where(x[0] + x[1] > 1, 1.0, 0.0)])

    def tail_moments(rho):
        dist = mc.MultivariateNormal(np.zeros(4), equicorrelated(rho))
        return mc.expectation(key, both, dist, 2**15, points="sobol").value

    sd = np.sqrt(2 + 2 * rho)
    truth = [1, stats.norm.pdf(1 / sd) / sd**3]
    np.testing.assert_allclose(jax.jacrev(tail_moments)(rho), truth, rtol=0.1)
    np.testing.assert_allclose(jax.jacfwd(tail_moments)(rho)[0], 1, rtol=0.01)


def test_rounding_does_not_choose_among_equal_axes(key, dtype):
    def draws(rho):
        dist = mc.MultivariateNormal(np.zeros(4), equicorrelated(rho))
        return mc.draw(key, dist, 64, points="sobol").values

    nearby = jax.jit(jax.vmap(draws))(0.3 * (1 + np.finfo(dtype).eps * np.arange(6, dtype=dtype)))
    np.testing.assert_allclose(nearby - draws(0.3)[None], 0, atol=np.finfo(dtype).eps ** 0.5 * 4)


def test_a_singular_covariance_keeps_its_span_and_its_margins(key):
    root = np.array([[1.0, 0], [0, 2], [1, 2]])
    dist = mc.MultivariateNormal(np.zeros(3), root @ root.T)
    x = np.asarray(mc.draw(key, dist, 4096, points="halton").values)
    np.testing.assert_allclose(x[:, 0] + x[:, 1], x[:, 2], atol=1e-4)
    assert_law(x[:, 2], stats.norm(0, 5**0.5).cdf)
