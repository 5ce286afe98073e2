import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.estimation.display.printing import plus_minus
from tests.oracles import assert_covers, assert_mean

X = np.random.default_rng(0).exponential(size=1000)


@pytest.mark.quick
def test_unweighted_answers_equal_the_textbook_formulas():
    sample = mc.as_sample(X)
    estimate = sample.expectation()
    np.testing.assert_allclose([estimate.value, estimate.mcse], [X.mean(), stats.sem(X)], rtol=1e-5)
    np.testing.assert_allclose(estimate.ess, 1000, rtol=1e-5)
    exact = stats.t.interval(0.9, float(estimate.df), X.mean(), stats.sem(X))
    np.testing.assert_allclose(estimate.interval(0.9), exact, rtol=1e-5)
    levels = [0.05, 0.5, 0.9]
    quantiles = sample.quantile(levels).value
    np.testing.assert_allclose(quantiles, np.quantile(X, levels, method="inverted_cdf"), rtol=1e-6)
    wilson = stats.binomtest(int(np.sum(X > 2)), 1000).proportion_ci(method="wilson")
    np.testing.assert_allclose(sample.probability(lambda x: x > 2).interval(), wilson, rtol=1e-3)


def test_weighted_quantiles_equal_numpys():
    levels, weights = [0.1, 0.5, 0.75], np.exp(-X)
    expected = np.quantile(X, levels, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(mc.as_sample(X, -X).quantile(levels).value, expected, rtol=1e-6)


def test_skewed_and_discontinuous_integrands_cover(key):
    def intervals(key):
        sample = mc.draw(key, mc.Normal(0, 1), 1000)
        floats = sample.expectation(lambda x: jnp.stack([jnp.exp(x), x**4, 1.0 * (x > 2)]))
        return jnp.c_[
            jnp.array(floats.interval()), jnp.array(sample.probability(lambda x: x > 2).interval())
        ]

    bounds = jax.jit(jax.vmap(intervals))(jax.random.split(key, 4000))
    tail = stats.norm.sf(2)
    assert_covers(bounds[:, 0], bounds[:, 1], [np.exp(0.5), 3, tail, tail])


def test_no_hits_give_an_upper_bound_not_a_zero_error():
    sample = mc.as_sample(X)
    with pytest.warns(mc.ReliabilityWarning, match="no hit") as caught:
        estimate = sample.probability(lambda x: x > 50)
    assert caught[0].filename == __file__
    assert estimate.value == 0 < estimate.mcse and "unreliable" in repr(estimate)
    assert estimate.interval()[0] == 0 and 3e-3 <= estimate.interval()[1] < 4e-3
    certain = sample.probability(lambda x: x > -50)
    assert certain.value == 1 and certain.interval()[0] < 0.997


def test_infinite_variance_is_flagged_and_tame_terms_are_not(key):
    sample = mc.draw(key, mc.Uniform(0, 1), 10_000)
    with pytest.warns(mc.ReliabilityWarning, match="Pareto k"):
        sample.expectation(lambda u: u**-0.8)

    def tame(u):
        return jnp.stack(
            [u**-0.2, jnp.exp(-((u - 0.5) ** 2) * 1e5), jnp.floor(-jnp.log(u)), 1 + 0 * u]
        )

    assert sample.expectation(tame).reliable


def test_small_and_lopsided_weights():
    with pytest.warns(mc.ReliabilityWarning, match="too few draws"):
        sample = mc.as_sample([1, 2, 3, 4], [0, 0, 0, -3])
    np.testing.assert_allclose(sample.ess, 3.09784, rtol=1e-5)
    assert mc.as_sample(X, np.zeros(1000)).reliable
    with pytest.warns(mc.ReliabilityWarning, match="ESS"):
        mc.as_sample(X, np.where(np.arange(1000) < 12, 0, -50.0))


def test_zero_weights_hide_their_draws_from_values_and_gradients():
    x = X.copy()  # JAX may still hold the float32 form of an array that another test traced.

    def mean(rate):
        sample = mc.as_sample(x - 1, jnp.where(x > 1, -rate * x, -jnp.inf))
        return sample.expectation(jnp.sqrt).value

    kept = X[X > 1]
    weights, root = np.exp(-kept) / np.exp(-kept).sum(), np.sqrt(kept - 1)
    expected = weights @ root, -(weights @ (root * (kept - weights @ kept)))
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(mean))(1.0), expected, rtol=1e-4)


def test_bad_input_is_named():
    for bad in np.nan, np.inf:
        with pytest.raises(mc.SamplingError, match="index 7"):
            mc.as_sample(X, np.where(np.arange(1000) == 7, bad, 0))
    with pytest.raises(mc.SamplingError, match="no mass"):
        mc.as_sample(X, np.full(1000, -np.inf))
    with pytest.raises(mc.SamplingError, match="NaN"):
        mc.as_sample(np.where(X > 3, np.nan, X))
    with pytest.raises(mc.SamplingError, match="NaN or infinite at x = 0"):
        mc.as_sample(X).expectation(lambda x: jnp.log(x - 1))
    with pytest.raises(ValueError, match="same number of draws"):
        mc.as_sample({"a": X, "b": X[1:]})
    with pytest.raises(ValueError, match="one a draw"):
        mc.as_sample(X, X[1:])
    with pytest.raises(TypeError, match="booleans"):
        mc.as_sample(X).probability(lambda x: x)
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        mc.as_sample(X).quantile(50)


def test_data_frames_and_columns():
    frame = pd.DataFrame({"a": X, "b": 2 * X}, index=np.arange(1000)[::-1])
    sample = mc.as_sample(frame, -frame["a"])
    np.testing.assert_allclose(sample.values["b"], 2 * X, rtol=1e-6)


def test_moving_bounds_of_a_vector_reach_probabilities(key):
    def corner(high, key):
        return mc.draw(key, mc.Uniform(0, high), 1000).probability(lambda x: x.sum() < 1).value

    slopes = jax.jit(jax.vmap(jax.grad(corner), (None, 0)))(
        jnp.array([2.0, 0.8]), jax.random.split(key, 200)
    )
    # The corner's area is 0.8 - 0.8^2 / 2, in a box of 2 x 0.8.
    assert_mean(slopes, [-0.48 / 1.6 / 2, -0.5 / 2])


def test_score_gradients_serve_hidden_jumps_to_second_order(key):
    def above(loc, key):
        sample = mc.draw(key, mc.Normal(loc, 1), 2000)
        return sample.expectation(lambda x: jnp.where(x > 1, 1.0, 0.0), gradient="score").value

    curvatures = jax.jit(jax.vmap(jax.hessian(above), (None, 0)))(0.0, jax.random.split(key, 200))
    assert_mean(curvatures, stats.norm.pdf(1))


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (lambda a: mc.as_sample(X).probability(lambda x: x > a), "event"),
        (lambda a: mc.as_sample(a * X).probability(lambda x: x > 1), "not known"),
    ],
)
def test_gradients_that_would_be_a_silent_zero_raise(estimate, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(lambda a: estimate(a).value), 1.0)


def test_second_derivatives_that_are_not_offered_raise(key):
    for ask in lambda s: s.quantile(0.5), lambda s: s.probability(lambda x: x > 1):
        with pytest.raises(TypeError, match="Second derivatives"):
            jax.eval_shape(
                jax.hessian(lambda a, ask=ask: ask(mc.draw(key, mc.Uniform(0, a), 99)).value), 2.0
            )


@pytest.mark.parametrize(
    ("value", "mcse", "text"),
    [
        (2.050774, 0.02, "2.05 ± 0.02"),
        (2.050774, 0.096, "2.1 ± 0.1"),
        (-0.0004, 0.03, "0.00 ± 0.03"),
        (123456.7, 240, "123500 ± 200"),
        (1.279813e-12, 3e-14, "(1.28 ± 0.03)e-12"),
        (6.02e23, 4e21, "(6.02 ± 0.04)e+23"),
        (np.nan, np.nan, "nan ± nan"),
    ],
)
def test_only_the_digits_that_hold_are_printed(value, mcse, text):
    assert plus_minus(value, mcse) == text


def test_evidence_stays_finite_where_densities_over_or_underflow(key):
    twice = mc.importance(key, lambda k: 800.0 + 0 * k, mc.Bernoulli(0.5), 100)
    np.testing.assert_allclose(twice.log_normalizer.value, 800.6931, rtol=1e-7)
    y = np.random.default_rng(0).normal(size=600)
    posterior = mc.Normal(y.mean(), 600**-0.5)
    product = mc.importance(key, lambda m: jnp.sum(mc.Normal(m, 1).log_prob(y)), posterior, 100)
    exact = stats.norm(y.mean()).logpdf(y).sum() + np.log(2 * np.pi / 600) / 2
    np.testing.assert_allclose(product.log_normalizer.value, exact, rtol=1e-6)
