"""Laws that have both a density and points of mass, under each combinator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_counts

# Half an exponential, with 0.2 more on its bound and 0.3 at INNER.
INNER = 0.7


def by_cdf():
    return mc.from_cdf(
        lambda x: 0.2 + 0.3 * (x >= INNER) - 0.5 * jnp.expm1(-x), support=(0, jnp.inf)
    )


def by_quantile():
    def quantile(u):
        before = -jnp.log1p(-2 * jnp.clip(u - 0.2, 0, 0.45))
        return jnp.maximum(jnp.minimum(before, INNER), -jnp.log(2 * (1 - u)))

    return mc.from_quantile(quantile)


def continuous_part(x):
    return -0.5 * np.expm1(-x)


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=200 * np.finfo(found.dtype).eps)


@pytest.mark.parametrize("make", [by_cdf, by_quantile])
@pytest.mark.parametrize("sign", [1, -1], ids=["rising", "falling"])
@pytest.mark.long
def test_a_map_keeps_the_mass_of_an_atom(make, sign, key):
    # The inverse does not give the inner atom back exactly.
    law = mc.Transformed(make(), lambda x: sign * (100 + 3 * x), lambda y: (sign * y - 100) / 3)
    draws = np.asarray(law.sample(key, 20_000))
    values, counts = np.unique(sign * draws, return_counts=True)
    atoms = sign * values[counts > 1000]
    assert_close(atoms / 100, sign * np.array([1, 1 + 0.03 * INNER]))
    assert_counts((draws == atoms[0]) + 2 * (draws == atoms[1]), [0.5, 0.2, 0.3])

    masses = np.array([0.2, 0.3])
    assert_close(jnp.exp(law.log_prob(atoms)), masses)
    assert_close(jnp.exp(law.log_prob(sign * 106.0)), 0.5 * np.exp(-2) / 3)
    up_to = np.array([0.2, 0.5 + continuous_part(INNER)])
    cdf = up_to if sign > 0 else 1 - up_to + masses
    assert_close(law.cdf(atoms), cdf)
    assert_close(law.sf(atoms), 1 - cdf)
    assert_close(law.cdf(np.nextafter(atoms, -np.inf, dtype=atoms.dtype)), cdf - masses)
    np.testing.assert_array_equal(law.quantile(cdf - masses / 2), atoms)


def test_a_falling_map_gives_the_least_quantile_of_a_flat_stretch():
    coin = mc.from_cdf(lambda x: 0.25 + 0.75 * (x >= 1), support=(0, 1))
    law = mc.Transformed(coin, jnp.negative, jnp.negative)
    assert law.quantile([0.75, 0.76]).tolist() == [-1, 0]
    assert law.upper_quantile([0.25, 0.24]).tolist() == [-1, 0]


def test_a_map_of_several_variables_has_a_jacobian_in_the_continuous_ones():
    law = mc.Transformed(
        mc.Joint({"a": by_cdf(), "b": lambda a: mc.Normal(a, 1)}),
        lambda x: jnp.stack([100 + 3 * x["a"], 5 * x["b"]]),
        lambda y: {"a": (y[0] - 100) / 3, "b": y[1] / 5},
    )
    a = np.array([INNER, 2.0])
    found = jnp.exp(law.log_prob(np.stack([100 + 3 * a, [5, 5]], axis=1)))
    assert_close(found, np.array([0.3, 0.5 * np.exp(-2) / 3]) * stats.norm.pdf(1, a) / 5)


def test_a_map_of_counts_that_became_floats_has_no_jacobian():
    halves = mc.Transformed(mc.Poisson(3.0), lambda k: k / 2, lambda x: 2 * x)
    law = mc.Transformed(halves, jnp.exp, jnp.log)
    assert_close(jnp.exp(law.log_prob(np.exp([1.5, 1.6]))), [stats.poisson.pmf(3, 3), 0])


@pytest.mark.long
def test_a_mixture_adds_no_density_to_a_mass():
    law = mc.Mixture([1, 3], [by_cdf(), mc.Exponential(1.0)])
    wanted = [0.2 / 4, 0.3 / 4, (0.5 / 4 + 3 / 4) * np.exp(-2)]
    assert_close(jnp.exp(law.log_prob([0, INNER, 2])), wanted)
    assert law.from_uniform(0.01) == 0
    shifted = mc.Transformed(mc.Truncated(law, 0.5), lambda x: 100 + 3 * x, lambda y: (y - 100) / 3)
    kept = 0.3 / 4 + (0.5 / 4 + 3 / 4) * np.exp(-0.5)
    assert_close(jnp.exp(shifted.log_prob(100 + 3 * INNER)), 0.3 / 4 / kept)


def test_the_score_function_is_nan_where_a_map_moves_an_atom(key):
    def mean(scale):
        inner = mc.from_cdf(lambda x: (jax.nn.sigmoid(x) + (x >= 1)) / 2)
        law = mc.Transformed(inner, lambda x: scale * x, lambda y: y / scale)
        return mc.draw(key, law, 100).expectation(gradient="score").value

    assert jnp.isnan(jax.jit(jax.grad(mean))(2.0))
