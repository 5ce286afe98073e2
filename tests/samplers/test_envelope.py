import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxmc as mc
from tests.oracles import assert_law

KNOTS = np.array([-3.0, 0.0, 0.5, 2.0])


def gumbel(x):
    return x - jnp.exp(x)


def least_tangent(x, knots=KNOTS):
    x = np.asarray(x, float)[..., None]
    return np.min(knots - np.exp(knots) + (1 - np.exp(knots)) * (x - knots), axis=-1)


def mass(low, high, knots=KNOTS):
    """Of the tangents, by the trapezoid rule."""
    x = np.linspace(low, high, 400_001)
    return integrate.trapezoid(np.exp(least_tangent(x, knots)), x)


@pytest.mark.quick
def test_bounds_and_refinement(dtype):
    close = {"rtol": 30 * np.finfo(dtype).eps, "atol": 30 * np.finfo(dtype).eps}
    coarse = mc.Envelope(gumbel, [2, -3], capacity=4)
    fine = coarse.refine(gumbel, [0, 1, 0.5, -1], where=[True, False, True, True])
    fine = pickle.loads(pickle.dumps(fine))
    assert (coarse.num_knots, fine.num_knots) == (2, 4)  # The last point found it full.
    np.testing.assert_array_equal(fine.knots, KNOTS)
    x = np.linspace(-5, 4, 37)
    chords = np.interp(x, KNOTS, KNOTS - np.exp(KNOTS), -np.inf, -np.inf)
    np.testing.assert_allclose(fine.log_squeeze(x), chords, **close)
    np.testing.assert_allclose(fine.log_envelope(x), least_tangent(x), **close)
    np.testing.assert_allclose(fine.log_normalizer, np.log(mass(-40, 10)), atol=1e-6)


def test_it_is_the_distribution_of_its_tangents(key, dtype):
    envelope, total = mc.Envelope(gumbel, KNOTS), mass(-40, 10)
    x = np.array([-30, -3, -1, 0, 0.1, 1.5, 9])
    below, above = ([mass(*sorted([a, end])) / total for a in x] for end in (-60, 14))
    np.testing.assert_allclose(envelope.log_prob(x), least_tangent(x) - np.log(total), 1e-5)
    np.testing.assert_allclose(envelope.cdf(x), below, 2e-5)
    np.testing.assert_allclose(envelope.sf(x), above, 2e-5)
    np.testing.assert_allclose(envelope.quantile(below[:5]), x[:5], 1e-5, 1e-5)
    np.testing.assert_allclose(envelope.upper_quantile(above[2:]), x[2:], 1e-5, 1e-5)
    assert_law(envelope.sample(key, 20_000), lambda x: np.asarray(envelope.cdf(x), float))
    density = np.exp(least_tangent(x)) / total
    np.testing.assert_allclose(jax.vmap(jax.grad(envelope.cdf))(x[:6]), density[:6], 2e-5)
    np.testing.assert_allclose(jax.grad(envelope.quantile)(below[2]), 1 / density[2], 2e-5)
    # Where probabilities underflow.
    np.testing.assert_allclose(envelope.log_cdf(-2000) - envelope.log_cdf(-1000), -950.213, 1e-5)


def test_distant_knots_do_not_overflow():
    envelope = mc.Envelope(lambda x: -(x**2) / 2, [-50, 50])
    np.testing.assert_allclose(envelope.log_normalizer, 1250 + np.log(2 / 50), 1e-6)
    np.testing.assert_allclose(envelope.quantile(0.75), np.log(2) / 50, 1e-3)


def test_a_batch_is_refined_in_a_loop_and_fails_one_by_one():
    def tightened(bump):
        def log_density(x):
            return -(x**2) / 2 + jnp.where(jnp.abs(x - 0.5) < 0.01, bump, 0)

        def step(envelope, x):
            return envelope.refine(log_density, x), envelope.log_normalizer

        start = mc.Envelope(log_density, [-2, 0, 2], method="secant", support=(-4, 4))
        return jax.lax.scan(step, start, jnp.array([-1, 1, 0.5, 7]))

    envelopes, path = jax.jit(jax.vmap(tightened))(jnp.array([0.0, 1.0]))
    assert envelopes.status.tolist() == [mc.Status.OK, mc.Status.NOT_LOG_CONCAVE]
    assert np.all(np.diff(path[0]) < 0) and path[0, -1] > np.log(2 * np.pi) / 2
    assert envelopes.num_knots[0] == 6
    bounds = envelopes.log_envelope(np.array([[0.5], [5.0]]))
    np.testing.assert_array_equal(bounds, [[-0.125, np.nan], [-np.inf, np.nan]])


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((gumbel, [1, 2, 3]), {}, ValueError, "beyond the mode"),
        ((gumbel, [-1, 1, 1]), {}, ValueError, "distinct"),
        ((gumbel, [-1, 1, 2]), {"support": (0, 5)}, ValueError, "points of the support"),
        ((gumbel, [-1, 1]), {"method": "secant"}, ValueError, "3 knots"),
        ((gumbel,), {"capacity": 8}, ValueError, "at least 17"),
        ((lambda x: -jnp.log1p(x**2), [-1, 0, 1]), {}, mc.SamplingError, "not log-concave"),
    ],
)
def test_bad_input_is_loud(arguments, options, error, message):
    with pytest.raises(error, match=message):
        mc.Envelope(*arguments, **options)


def test_knots_are_found_and_only_a_held_envelope_can_be_differentiated_round(key):
    def log_z(shift, hold):
        def log_density(x):
            return gumbel(x - 300) + shift * (x - 300)

        return mc.importance(
            key, log_density, hold(mc.Envelope(log_density)), 4000
        ).log_normalizer.value

    value, slope = jax.value_and_grad(log_z)(0.0, jax.lax.stop_gradient)
    # log Z = log Gamma(1 + shift); the bounds are 5 standard errors.
    assert abs(value) < 0.01 and abs(slope + np.euler_gamma) < 0.1
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(log_z)(0.0, lambda envelope: envelope)
