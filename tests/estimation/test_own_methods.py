"""A user's own results: `Estimate`, `as_sample`, `transform=`, `combine`, `reweight`."""

import operator
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_covers, assert_mean, assert_near


def moments(x):
    return x, x**2


def variance(m):
    return m[1] - m[0] ** 2


def test_an_estimate_is_built_from_what_users_have():
    estimate = mc.Estimate({"a": [1, 2], "b": np.float64(3)}, 0.5, df=4, info={"runs": 5})
    assert repr(estimate) == "{'a': [1.0 ± 0.5, 2.0 ± 0.5], 'b': 3.0 ± 0.5}"
    assert "mcse" in estimate._repr_html_() and estimate.reliable and estimate.info.runs == 5
    low = pickle.loads(pickle.dumps(estimate)).interval()[0]
    np.testing.assert_allclose(low["b"], 3 - 0.5 * stats.t.isf(0.025, 4), rtol=2e-3)
    built = jax.jit(jax.vmap(mc.Estimate))(jnp.array([1, 1, jnp.nan]), jnp.array([1, -1, 1]))
    assert built.status.tolist() == [0, mc.Status.INVALID_PARAMETER, mc.Status.NONFINITE_VALUE]
    np.testing.assert_allclose(built.interval()[1], [2.959964, np.nan, np.nan], rtol=1e-6)
    assert not mc.Estimate(1, 1, doubts=mc.Doubt.LOW_ESS).reliable


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mc.Estimate(1.0, -0.1), "negative"),
        (lambda: mc.Estimate(1.0, 0.1, df=0), "positive"),
        (lambda: mc.Estimate([1, 2], [1, 2, 3]), "shape of value"),
        (lambda: mc.Estimate("1", 0.1), "number"),
        (lambda: mc.Estimate(1.0, None), "shape of value"),
        (lambda: mc.combine(operator.add, mc.Estimate(1, 1), 2.0), "Estimates"),
        (lambda: mc.combine(lambda x: x > 0, mc.Estimate(1, 1)), "smooth"),
        (lambda: mc.as_sample([1, 2], [0, 0], log_ratios=[0, 0]), "not both"),
        (lambda: mc.as_sample([1, 2, 3, 4], chains=2, replicates=2), "not both"),
        (lambda: mc.as_sample([1, 2, 3], replicates=2), "equal replicates"),
        (lambda: mc.as_sample([1, 2, 3], replicates=1), "at least 2"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_ratios_give_log_z_and_replicates_its_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10, 1)) + rng.normal(size=(10, 40)) / 10
    ratios = np.exp(x / 5).mean(axis=1)
    sample = mc.as_sample(x.ravel(), log_ratios=x.ravel() / 5 - 1e4, replicates=10)
    np.testing.assert_allclose(sample.values, x.ravel(), rtol=1e-6)
    log_z = sample.log_normalizer
    np.testing.assert_allclose(log_z.value, np.log(ratios.mean()) - 1e4, rtol=2e-7)
    np.testing.assert_allclose(log_z.mcse, stats.sem(ratios) / ratios.mean(), rtol=1e-2)
    mean = mc.as_sample(x.ravel(), replicates=10).expectation()
    np.testing.assert_allclose(mean.mcse, stats.sem(x.mean(axis=1)), rtol=1e-3)
    assert mean.df <= 9


def autoregressive(key, chains=4, length=250):
    noise = jax.random.normal(key, (length, chains))
    step = lambda x, z: (0.6 * x + 0.8 * z,) * 2  # noqa: E731
    return jax.lax.scan(step, noise[0], noise[1:])[1].T.ravel()


def scrambles(key):
    u = jax.vmap(lambda key: mc.sobol(key, 32, 1))(jax.random.split(key, 16))
    return mc.Normal(3, 1).quantile(u.ravel())


def by_sample(make):
    return lambda key: make(key).expectation(moments, transform=variance)


def streamed(**options):
    return lambda key: mc.expectation(
        key, moments, mc.Normal(3, 1), 1024, transform=variance, **options
    )


# Each estimates a variance of 1 from moments whose errors all but cancel.
DESIGNS = {
    "weights": by_sample(
        lambda key: mc.importance(key, lambda x: -((x - 3) ** 2) / 2, mc.Normal(2.5, 1.5), 500)
    ),
    "chains": by_sample(lambda key: mc.as_sample(3 + autoregressive(key), chains=4)),
    "replicates": by_sample(lambda key: mc.as_sample(scrambles(key), replicates=16)),
    "resampled": by_sample(
        lambda key: mc.draw(key, mc.Normal(3, 1), 500).resample(
            jax.random.fold_in(key, 1), 500, method="multinomial"
        )
    ),
    "streamed": streamed(batch_size=256),
    "sobol": streamed(points="sobol"),
    "proposal": streamed(proposal=mc.Normal(2.5, 1.5)),
    "controls": streamed(control_variates=[(lambda x: (x - 3) ** 2 + 2 * jnp.sin(5 * x - 15), 1)]),
}


@pytest.mark.long("weights")
@pytest.mark.parametrize("name", DESIGNS)
def test_the_delta_method_covers_under_every_design(name, key):
    runs = jax.jit(jax.vmap(DESIGNS[name]))(jax.random.split(key, 2000))
    assert np.mean(runs.reliable) > 0.97
    assert_covers(*runs.interval(), 1.0, 0.97 if name not in ("sobol", "replicates") else 1)
    assert np.median(runs.mcse) < 2.5 * np.std(runs.value)


def test_a_streamed_transform_stops_on_its_own_error_also_in_logs(key):
    def logs(x):
        return jnp.array([x, 1.1 * x])

    found = mc.expectation(
        key, logs, mc.Uniform(0, 1), 10**6, log=True, transform=jnp.diff, tol=1e-4
    )
    means = np.expm1([1, 1.1]) / [1, 1.1]
    assert_near(found, np.diff(np.log(means)))
    x = np.linspace(0, 1, 10_001)
    needed = np.var(np.exp(1.1 * x) / means[1] - np.exp(x) / means[0]) / 1e-8
    assert found.reliable and found.info.num_draws == pytest.approx(needed, rel=0.15)


def test_a_transform_has_its_gradient_and_takes_complex_means(key):
    def scaled(sd, c):
        draws = mc.draw(key, mc.Normal(0, sd), 4000)
        return draws.expectation(lambda x: jnp.exp(1j * x), transform=lambda m: c * jnp.abs(m))

    assert_near(jax.jit(scaled)(1.0, 2.0), 2 * np.exp(-0.5))
    gradient = jax.jit(jax.grad(lambda *x: scaled(*x).value, (0, 1)))(1.0, 2.0)
    np.testing.assert_allclose(gradient, np.exp(-0.5) * np.array([-2, 1]), rtol=0.08)


@pytest.mark.quick
def test_only_independent_errors_add_in_squares(key):
    def errors(key):
        first, second = (mc.draw(k, mc.Normal(0, 1), 200) for k in jax.random.split(key))
        a, b = first.expectation(), second.expectation()
        apart, same = mc.combine(operator.sub, a, b), first.expectation(jnp.sin)
        again = mc.combine(operator.add, apart, same)
        return a.mcse, b.mcse, same.mcse, apart.mcse, again.mcse

    for a, b, same, apart, again in (errors(key), jax.jit(errors)(key)):
        np.testing.assert_allclose([apart, again], [np.hypot(a, b), apart + same], rtol=1e-5)


def test_shared_draws_are_known_however_they_come(key):
    def pairs(key):
        other, normal = jax.random.fold_in(key, 1), mc.Normal(0, 1)
        draws = mc.importance(key, lambda x: -(x**2), normal, 256)
        mean, x = draws.expectation(), normal.sample(other, 50)
        shared = [
            (mean, draws.log_normalizer),
            (mean, draws.resample(other, 50).expectation()),
            (mean, mc.expectation(key, jnp.cos, normal, 256)),
            (mc.as_sample(x).expectation(), mc.as_sample(x, x).expectation(jnp.sin)),
        ]
        independent = [(mean, shared[3][0]), (shared[3][0], mc.as_sample(x[1:]).expectation())]
        return [
            (mc.combine(operator.add, a, b).mcse, join(a.mcse, b.mcse))
            for join, some in ((operator.add, shared), (jnp.hypot, independent))
            for a, b in some
        ]

    np.testing.assert_allclose(*np.transpose(jax.jit(pairs)(key)), rtol=1e-5)


def test_entries_are_bounded_and_batch_elements_are_independent():
    values, errors = jnp.array([1.0, 2.0]), jnp.array([3e-25, 4e-25])
    whole, mapped = mc.Estimate(values, errors), jax.vmap(mc.Estimate)(values, errors)
    np.testing.assert_allclose(mc.combine(jnp.diff, whole).mcse, [7e-25], rtol=1e-5)
    np.testing.assert_allclose(mc.combine(jnp.diff, mapped).mcse, [5e-25], rtol=1e-5)
    ratio = mc.combine(operator.truediv, mc.Estimate(2, 0.06, df=4), mc.Estimate(4, 0.16, df=9))
    np.testing.assert_allclose(ratio.mcse, 0.5 * np.hypot(0.03, 0.04), rtol=1e-5)
    np.testing.assert_allclose(ratio.df, 1 / (0.36**2 / 4 + 0.64**2 / 9), rtol=1e-5)


def test_failures_and_doubts_carry_over_and_new_ones_are_found():
    def root(value, doubts):
        return mc.combine(jnp.sqrt, mc.Estimate(value, 0.1, doubts=doubts))

    values, doubts = jnp.array([4, 4, jnp.nan, -1, 0.1]), jnp.array([0, 2, 0, 0, 0])
    found = jax.jit(jax.vmap(root))(values, doubts)
    failures = [mc.Status.NONFINITE_VALUE, mc.Status.NONFINITE_TRANSFORM]
    assert found.status.tolist() == [0, 0, *failures, 0] and np.isnan(found.value[2:4]).all()
    assert found.doubts[np.array([0, 1, 4])].tolist() == [0, 2, mc.Doubt.NOT_LINEAR]
    assert jax.grad(lambda x: root(x, 0).value)(4.0) == 0.25
    with pytest.raises(mc.SamplingError, match="derivative"):
        root(-1.0, 0)


def log_gamma(a):
    return lambda x: a * x - jnp.exp(x)


# Samples of the log of a Gamma(a) variable, and the log Z that each has already.
SAMPLES = {
    "draw": (lambda key, a: mc.draw(key, mc.Gamma(a).log(), 400), False),
    "importance": (lambda key, a: mc.importance(key, log_gamma(a), mc.Cauchy(1, 1), 400), True),
    "ars": (lambda key, a: mc.ars(key, log_gamma(a), 400), True),
    "resampled": (
        lambda key, a: SAMPLES["importance"][0](key, a).resample(jax.random.fold_in(key, 1), 300),
        True,
    ),
    "ratios": (
        lambda key, a: mc.as_sample(
            x := mc.Cauchy(1, 1).sample(key, 400),
            log_ratios=log_gamma(a)(jnp.minimum(x, 20)) - mc.Cauchy(1, 1).log_prob(x),
        ),
        True,
    ),
}


@pytest.mark.long("ratios")
@pytest.mark.parametrize("name", SAMPLES)
def test_reweighting_covers_and_has_both_gradients(name, key):
    """The ratio exp(-b e^x) turns a rate of 1 into 1 + b."""
    make, has_gamma = SAMPLES[name]

    def both(params, key):
        a, b = params
        sample = make(key, a).reweight(lambda x: -b * jnp.exp(jnp.minimum(x, 20)))
        estimates = sample.expectation(jnp.exp), sample.log_normalizer
        return jnp.stack([x.value for x in estimates]), estimates

    a, b, keys = 3.0, 0.5, jax.random.split(key, 1000)
    run = jax.vmap(jax.jacfwd(both, has_aux=True), (None, 0))
    gradients, (mean, log_z) = jax.jit(run)(jnp.array([a, b]), keys)
    assert np.mean(mean.reliable & log_z.reliable) > 0.97
    assert_covers(*mean.interval(), a / (1 + b), 0.99)
    assert_covers(*log_z.interval(), has_gamma * special.gammaln(a) - a * np.log1p(b), 1)
    in_a = has_gamma * special.digamma(a) - np.log1p(b)
    exact = [[1 / (1 + b), -a / (1 + b) ** 2], [in_a, -a / (1 + b)]]
    assert_mean(gradients, np.array(exact), slack=0.01)  # Self-normalising has a bias of 1 / n.


@pytest.mark.quick
def test_a_reweighted_sample_judges_its_new_weights(key):
    draws = mc.draw(key, mc.Exponential(1), 4000)
    cut = draws.reweight(lambda x: jnp.where(x > 1, 0, -jnp.inf))
    assert_near(cut.expectation(), 2.0)
    assert_near(cut.log_normalizer, -1.0)
    assert cut.ess == pytest.approx(int(np.sum(draws.values > 1)), rel=1e-4)
    with pytest.warns(mc.ReliabilityWarning, match="heavy"):
        draws.reweight(lambda x: 0.9 * x)
    with pytest.raises(mc.SamplingError, match="NAN_DENSITY"):
        draws.reweight(lambda x: jnp.log(x - 1))


def test_a_moving_cut_has_its_gradient_or_a_nan(key):
    def means(cut, key):
        draws = mc.draw(key, mc.Normal(0, 1), 1000)
        samples = draws, mc.as_sample(draws.values)
        cuts = (x.reweight(lambda x: jnp.where(x > cut, 0, -jnp.inf)) for x in samples)
        return [x.expectation().value for x in cuts]

    known, unknown = jax.jit(jax.vmap(jax.jacfwd(means), (None, 0)))(0.0, jax.random.split(key, 30))
    assert_mean(known, 2 / np.pi, slack=0.005)
    assert np.isnan(unknown).all()


def test_a_reweighted_grid_sees_its_edge():
    points = mc.grid(lambda x: -(x**2) / 2, -7, 7, 100)
    assert_near(points.reweight(lambda x: x).log_normalizer, 0.5 + np.log(2 * np.pi) / 2)
    with pytest.warns(mc.ReliabilityWarning, match="edge"):
        points.reweight(lambda x: 6 * x)
