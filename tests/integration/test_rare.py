import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.oracles import assert_calibrated, assert_covers, assert_mean, assert_near, optimised


def four_branches(x):
    bowl, along, across = 3 + 0.1 * (x[0] - x[1]) ** 2, (x[0] + x[1]) / 2**0.5, x[0] - x[1]
    return jnp.min(
        jnp.array([bowl + along, bowl - along, 7 / 2**0.5 + across, 7 / 2**0.5 - across])
    )


def standard(dim):
    return lambda: mc.Normal(jnp.zeros(dim), 1)


CASES = {
    "four branches": (four_branches, standard(2), 2.222795e-3),
    "wedge": (
        lambda x: jnp.maximum(x[0] ** 2 - 8 * x[1] + 16, -16 * x[0] + x[1] + 32),
        standard(2),
        4.148566e-5,
    ),
    "product": (
        lambda x: x[0] * x[1] - 146.14,
        lambda: mc.Normal([78064, 0.0104], [11710, 0.00156]),
        1.453295e-7,
    ),
    "exponentials": (lambda x: x.sum() - 8.951, lambda: mc.Exponential(jnp.ones(20)), 9.90603e-4),
    "ten dimensions": (lambda x: 5 * 10**0.5 - x.sum(), standard(10), 2.866516e-7),
    "seven sd": (lambda x: 7 - x, standard(()), 1.279813e-12),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long("four branches")
def test_published_rare_events(key, name):
    margin, dist, truth = CASES[name]

    def run(key):
        # Without `info`, whose draws would fill the memory.
        return dataclasses.replace(mc.rare_event(key, margin, dist(), 100_000), info=None)

    runs = optimised(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, 64))
    assert np.all(runs.reliable) and np.all(runs.mcse < 0.03 * truth)
    assert_near(runs, truth)
    assert_mean(runs.value, truth)
    assert_calibrated(runs, truth)


def test_a_joint_model_with_a_discrete_node(key):
    model = mc.Joint(
        {"storm": mc.Bernoulli(0.5), "load": lambda storm: mc.Exponential(2.0 - storm)}
    )
    found = mc.rare_event(key, lambda x: 20 - x["load"], model, 20_000)
    assert_near(found, (np.exp(-20) + np.exp(-40)) / 2)
    assert_near(found.info.sample.expectation(lambda x: x["load"]), 21)
    assert found.info.sample.resample(key, 100).values["storm"].all()


def two_tails(x):
    return jnp.minimum(5 - x, x + 5.25)


def test_the_sample_shows_what_failure_looks_like(key):
    found = pickle.loads(pickle.dumps(mc.rare_event(key, two_tails, mc.Normal(0, 1), 20_000)))
    sample, (upper, lower) = found.info.sample, stats.norm.sf([5, 5.25])
    assert sample.reliable and np.all(two_tails(sample.values) < 0)
    weights = np.exp(np.asarray(sample.log_weights, float))
    assert np.count_nonzero(weights) == found.info.hits
    np.testing.assert_allclose([weights.sum(), sample.ess], [1, 1 / (weights @ weights)], rtol=1e-4)
    assert_near(sample.probability(lambda x: x < 0), lower / (upper + lower))
    assert_near(sample.quantile(0.75), stats.norm.isf((upper + lower) / 4))
    assert "mean" in str(sample.summary())


@pytest.mark.long
def test_the_samples_of_lanes_cover_and_have_gradients(key):
    def run(key, rate):
        return mc.rare_event(key, lambda x: 8 - x, mc.Exponential(rate), 2000).info.sample

    keys = jax.random.split(key, 1000)
    lanes = optimised(lambda keys: jax.lax.map(lambda k: run(k, 2.0), keys, batch_size=50))(keys)
    assert np.mean(lanes.reliable) > 0.97
    assert_covers(*lanes.expectation().interval(), 8.5)
    slope = jax.grad(lambda rate, key: run(key, rate).expectation().value)
    assert_mean(jax.lax.map(lambda key: slope(2.0, key), keys[:20]), -0.25)


def test_an_event_never_reached_a_nan_and_a_boolean_are_reported(key):
    def run(shift):
        return mc.rare_event(key, lambda x: 1 + jnp.sqrt(x**2 + shift), mc.Normal(0, 1), 1000)

    with pytest.warns(mc.ReliabilityWarning, match="no draw reached"):
        estimate = run(1.0)
    assert estimate.value == 0 < estimate.mcse and estimate.info.threshold >= 2
    nothing = estimate.info.sample
    assert nothing.status == mc.Status.NO_MASS and np.isnan(nothing.values).all()
    assert np.isnan(nothing.expectation().value)
    with pytest.raises(mc.SamplingError, match="NaN"):
        run(-1.0)
    with pytest.raises(TypeError, match="not a boolean"):
        mc.rare_event(key, lambda x: x > 7, mc.Normal(0, 1), 1000)
    with pytest.raises(TypeError, match="Cannot differentiate"):
        jax.eval_shape(jax.grad(lambda shift: run(shift).value), 1.0)
    with pytest.raises(TypeError, match="Cannot differentiate"):
        jax.eval_shape(jax.grad(lambda shift: run(shift).info.sample.expectation().value), 1.0)
