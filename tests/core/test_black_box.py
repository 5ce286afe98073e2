"""NumPy and SciPy functions in every verb that can do without derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_law, assert_near

SHAPE = 2.5
MEAN, LOG_Z = special.digamma(SHAPE), special.gammaln(SHAPE)


def log_gamma(x):
    return SHAPE * x - np.exp(x)


def counted(function, **options):
    calls = []

    def noted(x):
        calls.extend(np.atleast_1d(x) if options.get("vectorized") else [x])
        return function(x)

    return mc.black_box(noted, **options), calls


def by_fitting(key, f):
    fit = mc.fit_proposal(key, f, lambda loc: mc.Cauchy(loc, 1), 0.0, 32, steps=20)
    return mc.importance(jax.random.fold_in(key, 1), f, fit.proposal, 2000)


SAMPLERS = {
    "ars": lambda key, f: mc.ars(key, f, 2000),
    "few": lambda key, f: mc.as_sample(
        jnp.concatenate([mc.ars(k, f, 5).values for k in jax.random.split(key, 8)])
    ),
    "rejection": lambda key, f: mc.rejection(key, f, mc.Cauchy(1, 1), 2000),
    "table": lambda key, f: mc.draw(key, mc.from_log_density(f), 2000),
    "importance": lambda key, f: mc.importance(key, f, mc.Cauchy(1, 1), 2000),
    "adaptive": lambda key, f: mc.adaptive_importance(key, f, 0.0, 3000),
    "fit_proposal": by_fitting,
    "grid": lambda key, f: mc.grid(f, -15, 4, 200),
    "arms": lambda key, f: mc.arms(key, f, 0.0, 2000),
    "gibbs": lambda key, f: mc.gibbs(key, lambda p: f(p["x"]), {"x": 0}, 200, chains=2, warmup=40),
}


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.long
def test_samplers(key, name):
    assert_near(SAMPLERS[name](key, mc.black_box(log_gamma)).expectation(), MEAN)


@pytest.mark.quick
def test_ars_is_exact_with_few_calls(key):
    density, calls = counted(stats.gumbel_r(30, 2).logpdf, vectorized=True)
    draws = mc.ars(key, mc.black_box(stats.gumbel_r(30, 2).logpdf), 10_000)
    assert_law(draws.values, stats.gumbel_r(30, 2).cdf)
    assert mc.ars(key, density, 10_000).info.num_evaluations == len(calls) <= 400
    assert all(type(x) is np.float64 for x in calls)


@pytest.mark.long
def test_integrals_call_it_once_for_each_point(key):
    f, calls = counted(lambda x: np.exp(log_gamma(x)))
    assert_near(found := mc.integrate(key, f, -15, 4, 1500), np.exp(LOG_Z))
    assert len(calls) == found.info.num_draws
    calls.clear()
    mc.expectation(key, f, mc.Normal(), 1234)
    assert len(calls) == 1234
    assert_near(mc.integrate(key, f, -np.inf, np.inf, 1500), np.exp(LOG_Z))
    assert_near(mc.quadrature(f, -15, 4, 60), np.exp(LOG_Z), slack=1e-9)


def test_a_rare_event_counts_every_call(key):
    margin, calls = counted(lambda x: 5 - x, vectorized=True)
    assert_near(found := mc.rare_event(key, margin, mc.Normal(), 5000), stats.norm.sf(5))
    assert len(calls) == found.info.num_evaluations


def test_a_mode_and_its_curvature_by_differences():
    cov = np.array([[4e-4, 1.5], [1.5, 1e4]])
    law = stats.multivariate_normal([3, -200], cov, allow_singular=False)
    density = mc.black_box(lambda p: law.logpdf([p["a"], p["b"]]))
    fit = mc.laplace(density, {"a": 2.5, "b": 0})
    np.testing.assert_allclose([fit.mode["a"], fit.mode["b"]], [3, -200], rtol=2e-3)
    np.testing.assert_allclose(fit.cov, cov, rtol=0.02)


def test_vectors_events_and_a_term_in_a_traced_density(key):
    draws = mc.ars(key, lambda x: mc.black_box(np.exp)(x) * -1 + SHAPE * x, 4000)
    assert_near(draws.expectation(mc.black_box(lambda x: [x, np.exp(x)], shape=2)), [MEAN, SHAPE])
    assert_near(draws.probability(mc.black_box(lambda x: x < 0)), stats.gamma(SHAPE).cdf(1))


@pytest.mark.parametrize("vectorized", [False, True])
def test_under_jit_and_vmap_it_gives_the_eager_result(key, vectorized):
    def run(key):
        density = mc.black_box(log_gamma, vectorized=vectorized)
        return mc.importance(key, density, mc.Cauchy(1, 1), 500).log_normalizer.value

    keys = jax.random.split(key)
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(keys)[1], run(keys[1]), rtol=1e-5)


@pytest.mark.parametrize("name", ["ars", "adaptive", "gibbs"])
def test_its_exception_reaches_the_caller_unchanged(key, name):
    error = KeyError("the simulator broke")

    def broken(x):
        raise error

    with pytest.raises(KeyError) as caught:
        SAMPLERS[name](key, mc.black_box(broken))
    assert caught.value is error


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda x: np.ones(3), {}, ValueError, r"shape \(3,\) for one point"),
        (np.sum, {"vectorized": True}, ValueError, "vectorized"),
        (lambda x: None, {}, TypeError, "NoneType"),
        (lambda x: 1j * x, {}, TypeError, "real"),
    ],
)
def test_a_wrong_value_is_named(key, function, options, error, message):
    with pytest.raises(error, match=message):
        mc.importance(key, mc.black_box(function, **options), mc.Normal(), 100)


def test_a_gradient_through_it_raises_and_the_score_rule_serves(key):
    def mean(loc, gradient):
        square = mc.black_box(np.square, vectorized=True)
        return mc.expectation(key, square, mc.Normal(loc, 1), 40_000, gradient=gradient).value

    with pytest.raises(TypeError, match="through a black_box"):
        jax.grad(mean)(1.0, "auto")
    # A draw's term, (x^2 - 2) (x - 1), has a variance of 18.
    assert abs(jax.grad(mean)(1.0, "score") - 2) < 4.4 * (18 / 40_000) ** 0.5


def test_the_message_for_an_untraceable_function_names_it(key):
    with pytest.raises(TypeError, match="black_box"):
        mc.ars(key, log_gamma, 10)
