"""Integrals as people write them: backwards, empty, complex, or with formulas that overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc as mc
from tests.oracles import assert_near

N, AREA = 2**14, np.sqrt(np.pi) / 2
METHODS = {
    "integrate": lambda f, a, b, **more: mc.integrate(jax.random.key(0), f, a, b, N, **more),
    "quadrature": lambda f, a, b, **more: mc.quadrature(f, a, b, 10, **more),
}
integrate, either = (
    METHODS["integrate"],
    pytest.mark.parametrize("verb", METHODS.values(), ids=METHODS),
)


def bell(x):
    return jnp.exp(-jnp.sum(x**2))


@either
@pytest.mark.long
def test_ranges_that_run_backwards_or_are_empty(verb):
    assert_near(verb(bell, 1, 0), -AREA * special.erf(1))
    assert_near(verb(bell, [1, 1], [0, 0]), (AREA * special.erf(1)) ** 2)
    for empty in (verb(bell, 1, 1), verb(lambda x: 1 / x, 0, 0)):
        assert empty.reliable and empty.value == empty.mcse == 0
    assert verb(jnp.sin, 1, 1, log=True).value == -np.inf
    with pytest.raises(ValueError, match="log=True"):
        verb(jnp.sin, 1, 0, log=True)


@either
@pytest.mark.long
def test_each_lane_has_its_own_direction_and_slope(verb):
    ends = np.array([0, 1, 2, np.nan])
    values, slopes = jax.vmap(jax.value_and_grad(lambda b: verb(bell, 1.0, b).value))(ends)
    np.testing.assert_allclose(values, AREA * (special.erf(ends) - special.erf(1)), atol=1e-5)
    np.testing.assert_allclose(slopes[:3], np.exp(-(ends[:3] ** 2)), rtol=1e-5)


@either
def test_a_complex_integrand(verb):
    found, truth = verb(lambda x: jnp.exp(2j * x), 0, 1), (np.exp(2j) - 1) / 2j
    assert abs(complex(found) - truth) < 4 * found.mcse < 1e-4
    low, high = found.interval(1 - 1e-5)
    assert low.real < truth.real < high.real and low.imag < truth.imag < high.imag
    assert "(0.4546" in str(found) and "+0.7080" in str(found)


def test_a_characteristic_function(key):
    found = mc.draw(key, mc.Normal(1, 1), 4000).expectation(lambda x: {"at": jnp.exp(-1j * x)})
    assert abs(found.value["at"] - np.exp(-1j - 0.5)) < 4 * found.mcse["at"] < 0.06


@pytest.mark.parametrize(
    ("f", "low", "truth"),
    [
        (lambda t: t**2 / (jnp.exp(t) - 1), 0, 2 * special.zeta(3)),
        (lambda t: t**2 * jnp.exp(t) / (jnp.exp(t) - 1) ** 2, -np.inf, 2 * np.pi**2 / 3),
        (lambda x: jnp.exp(-(x**2)) * jnp.cosh(x), -np.inf, np.sqrt(np.pi) * np.exp(0.25)),
        (lambda x: x**-1.1, 1, 10),
    ],
)
def test_formulas_that_break_down_far_from_their_mass(f, low, truth):
    assert_near(integrate(f, low, np.inf), truth)
    table = mc.from_log_density(lambda x: jnp.log(f(x)), support=(low, np.inf))
    assert table.log_normalizer == pytest.approx(np.log(truth), abs=1e-3)


def test_a_narrow_density_far_from_the_origin_of_the_plane():
    density = lambda x: jnp.exp(mc.Normal(np.array([30, -20]), 0.5).log_prob(x).sum())  # noqa: E731
    assert_near(integrate(density, [-np.inf] * 2, [np.inf] * 2), 1)


def test_a_tail_beyond_the_floats_that_is_no_power_law_is_doubted(dtype):
    with pytest.warns(mc.ReliabilityWarning, match="rounding") as caught:
        integrate(lambda x: 1 / (x * jnp.log(x) ** 2), np.e, np.inf)
    assert ("float64" in str(caught[0].message)) == (dtype is np.float32)


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x: jnp.sqrt(x) * bell(x), "f is NaN"),
        (lambda x: jnp.where(jnp.abs(x - 1) < 0.1, jnp.inf, bell(x)), "f is infinite"),
        (lambda x: 0 * x, "f is zero"),
        (lambda x: 1 + 0 * x, "f is not integrable"),
    ],
)
def test_a_breakdown_at_the_mass_fails_in_the_words_of_an_integral(f, words):
    with pytest.raises(mc.SamplingError, match=words) as caught:
        integrate(f, -np.inf, np.inf)
    assert "density" not in str(caught.value) and "support" not in str(caught.value)
