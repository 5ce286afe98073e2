import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc.numerics.pareto import ParetoFit, fit_tail, pareto_upper_quantile, tail_length

DRAWS, RUNS = 4000, 100


def tail_index(terms):
    return fit_tail(terms).k


tail_indices = jax.jit(jax.vmap(tail_index))


def uniforms():
    return np.random.default_rng(0).uniform(size=(RUNS, DRAWS))


def test_tail_length_rounds_up():
    assert [tail_length(n) for n in (20, 21, 100, 4000)] == [4, 5, 20, 190]
    r_eff = np.array([1, 0.5, 1e-3])
    np.testing.assert_array_equal(tail_length(4000, r_eff), [190, 269, 800])
    np.testing.assert_array_equal(jax.jit(lambda r: tail_length(4000, r))(r_eff), [190, 269, 800])


@pytest.mark.parametrize("k", [-0.5, 0.0, 1e-7, 1e-3, 0.7])
def test_quantile_matches_scipy(k, dtype):
    p = np.array([0.9, 0.5, 1e-3])
    found = pareto_upper_quantile(jnp.asarray(np.log(p)), ParetoFit(jnp.asarray(k), 2.0))
    # About five roundings, each magnified by at most |k log p| < 5.
    rtol = 25 * np.finfo(dtype).eps
    np.testing.assert_allclose(found, stats.genpareto(k, scale=2).isf(p), rtol=rtol)


@pytest.mark.parametrize("k", [0.5, 0.8, 1.5])
def test_tail_index_recovers_the_shape(k):
    found = np.asarray(tail_indices(uniforms() ** -k))
    length = tail_length(DRAWS)
    # The estimate has sd (1 + k) / sqrt(M), and the prior adds ten draws at 1/2.
    median_error = np.sqrt(np.pi / 2) * (1 + k) / np.sqrt(length * RUNS)
    assert abs(np.median(found) - (length * k + 5) / (length + 10)) < 4 * median_error


def test_tail_index_ignores_scale(dtype):
    terms = uniforms() ** -0.8
    # A power of two scales without rounding.
    scale = 2.0 ** (np.finfo(dtype).maxexp // 2)
    np.testing.assert_array_equal(tail_indices(terms * scale), tail_indices(terms))
    np.testing.assert_array_equal(tail_indices(terms / scale), tail_indices(terms))


BOUNDED = {
    "zero": lambda u: 0 * u,
    "constant": lambda u: 1 + 0 * u,
    "uniform": lambda u: u,
    "rare indicator": lambda u: np.abs((u < 1e-3) - 1e-3),
    "three values": lambda u: 1.0 * (u < 0.02) + 100 * (u < 1e-3),
    "plateau": lambda u: np.minimum(1 / u, 100),
    "two clusters": lambda u: np.where(u < 0.01, 1 + u, 1e-3 * u),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_bounded_or_few_valued_terms_have_no_tail(name):
    assert np.all(np.asarray(tail_indices(BOUNDED[name](uniforms()))) == -np.inf)


def test_counts_are_judged_by_their_tail_and_not_by_their_ties():
    u = uniforms()
    assert np.max(tail_indices(np.abs(stats.geom(0.3).ppf(u) - 1 / 0.3))) < 0.5
    assert np.median(tail_indices(np.floor(1 / u))) > 0.5


def test_a_tail_beyond_float32_is_infinitely_heavy():
    assert np.all(np.asarray(tail_indices(np.exp(-DRAWS * uniforms() / 2))) > 5)


def test_tail_index_is_nan_where_it_cannot_tell():
    assert np.isnan(tail_index(jnp.arange(20.0)))
    terms = uniforms()
    terms[0, 7], terms[1, 7] = np.nan, np.inf
    np.testing.assert_array_equal(np.isnan(tail_indices(terms))[:3], [True, True, False])


def test_tail_index_has_no_gradient():
    assert not np.any(jax.jit(jax.grad(tail_index))(1 / uniforms()[0]))
