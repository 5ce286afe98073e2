"""Gradients through discrete steps: at small n, at a probability of 0, and in a simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient

import jaxmc as mc
from tests.oracles import assert_mean


def slopes(function, at, key, runs=4000):
    def total(each):
        return jnp.sum(jax.vmap(function)(each, jax.random.split(key, runs)))

    return jax.jit(jax.grad(total))(jnp.full(runs, at))


def modes(w):
    return mc.Mixture([1 - w, w], [mc.Normal(-10, 1), mc.Normal(10, 1)])


def mean(sample, f=lambda x: x):
    return sample.expectation(f).value


def scored(key, law, n):
    return mc.as_sample(*law.sample_and_score(key, n))


def exponential(rate):
    return lambda x: jnp.where(x > 0, -rate * x, -jnp.inf)


# Functions of a parameter, a key and n, each with its slope at 0.5.
FEW = {
    "expectation": (lambda r, key, n: mc.expectation(key, jnp.abs, mc.Poisson(r), n).value, 1),
    "sobol": (
        lambda w, key, n: mc.expectation(key, jnp.positive, modes(w), n, points="sobol").value,
        20,
    ),
    "antithetic": (
        lambda p, key, n: (
            mc.expectation(key, jnp.abs, mc.Bernoulli(p), n, points="antithetic").value
        ),
        1,
    ),
    "draw": (lambda p, key, n: mean(mc.draw(key, mc.Bernoulli(p), n)), 1),
    "draw sobol": (lambda p, key, n: mean(mc.draw(key, mc.Bernoulli(p), n, points="sobol")), 1),
    "a moving bound": (
        lambda b, key, n: mc.draw(key, mc.Uniform(0, b), n).probability(lambda x: x < 0.25).value,
        -1,
    ),
    "as_sample": (lambda p, key, n: mean(scored(key, mc.Bernoulli(p), n)), 1),
    "rejection": (
        lambda r, key, n: mean(
            mc.rejection(key, exponential(4 * r), mc.Exponential(1), n, log_bound=0)
        ),
        -1,
    ),
    "ars": (
        lambda r, key, n: (
            mc.ars(key, lambda x: -r * x, n, support=(0, None)).probability(lambda x: x > 1).value
        ),
        -np.exp(-0.5),
    ),
}


@pytest.mark.parametrize("n", [1, 2, 16])
@pytest.mark.parametrize("name", FEW)
@pytest.mark.long("[f32-sobol-2", "[f64-sobol-2", "as_sample-1]", "draw-2")
def test_scores_are_unbiased_at_every_n(key, name, n):
    function, slope = FEW[name]
    found = slopes(lambda a, key: function(a, key, n), 0.5, key, 20_000)
    assert_mean(found, slope, slack=1e-5)


def chain(p):
    return mc.Joint({"z": mc.Bernoulli(p), "y": lambda z: mc.Normal(5.0 * z, 1)})


# Each with a statistic, and the slope of its mean at 0.
IMPOSSIBLE = {
    "mixture": (modes, lambda x: x, 20),
    "joint": (chain, lambda x: x["y"], 5),
    "vector": (lambda p: mc.Bernoulli([p, 0.5, 1 - p]), lambda x: x[0] - 3 * x[2] * x[1], 2.5),
    "lanes": (lambda p: jax.vmap(mc.Poisson)(jnp.stack([p, 2 * p])), jnp.sum, 3),
    "multinomial": (lambda p: mc.Multinomial(5, [p, 0.5, 0.5 - p]), lambda x: x[0] - x[2], 10),
    "discrete mixture": (
        lambda w: mc.Mixture([1 - w, w], [mc.Bernoulli(w), mc.Binomial(9, 0.5)]),
        lambda x: x,
        5.5,
    ),
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
@pytest.mark.long("-mixture", "joint")
def test_a_probability_of_zero_has_its_derivative_from_within(key, name):
    law, f, slope = IMPOSSIBLE[name]
    found = slopes(lambda p, key: mean(mc.draw(key, law(p), 50), f), 0.0, key, 200)
    assert_mean(found, slope, slack=1e-5)
    assert np.std(found) < slope / 4


def weighted(a, key):
    return mc.as_sample(jnp.arange(4.0), a * jnp.arange(4.0))


BARE = {
    "counts": lambda r, key: mc.Poisson(r).sample(key, 4),
    "from uniforms": lambda p, key: mc.Bernoulli(p).from_uniform([0.3]),
    "a mixture's weight": lambda w, key: modes(w).sample(key, 4),
    "a discrete parent": lambda p, key: chain(p).sample(key, 4)["y"],
    "a discrete child": lambda m, key: mc.Joint(
        {"x": mc.Normal(m, 1), "k": lambda x: mc.Bernoulli(jax.nn.sigmoid(x))}
    ).sample(key)["k"],
    "a Sample's values": lambda p, key: mc.draw(key, mc.Bernoulli(p), 4).values,
    "indices": lambda a, key: mc.resample(key, a * jnp.arange(4.0), 4),
    "resampled values": lambda a, key: weighted(a, key).resample(key, 4).values,
    "rejected vectors": lambda a, key: (
        mc.rejection(key, lambda x: -a * x @ x, mc.Normal(jnp.zeros(2), 2), 4, log_bound=4).values
    ),
}


@pytest.mark.parametrize("name", BARE)
@pytest.mark.near_jax
def test_bare_discrete_draws_refuse_a_gradient(key, name):
    def total(a):
        return a * jnp.sum(BARE[name](a, key))

    for function in (total, jax.jit(total)):
        with pytest.raises(TypeError, match=r"sample_and_score.*resample_and_score.*stop_gradient"):
            jax.eval_shape(jax.grad(function), 0.5)


def test_what_bare_draws_can_follow_keeps_its_gradient(key):
    def total(m):
        model = mc.Joint({"z": mc.Bernoulli(0.5), "y": lambda z: mc.Normal(m + z, 1)})
        blend = mc.Mixture([1, 1], [mc.Normal(m - 10, 1), mc.Normal(m + 10, 1)])
        return jnp.mean(model.sample(key, 4)["y"] + blend.sample(key, 4))

    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(2, rel=1e-4)


def test_a_search_takes_no_slope_through_bare_draws(key):
    def log_density(x):
        return -((x - 1) ** 2) / 2 + 0.0 * mc.Bernoulli(jax.nn.sigmoid(x)).sample(key)

    assert mc.laplace(log_density, 0.0).mode == pytest.approx(1, abs=0.01)


def test_a_score_estimator_by_hand_needs_only_a_stop_gradient(key):
    def surrogate(p, key):
        law = mc.Bernoulli(p)
        x = stop_gradient(law).sample(key, 10)
        return jnp.mean(3 * x * law.log_prob(x))

    assert_mean(slopes(surrogate, 0.3, key), 3)


def test_scores_are_zeros_for_the_same_draws_and_carry_every_order(key):
    law = mc.Poisson(jnp.array([2.0, 3.0]))
    draws, scores = law.sample_and_score(key, (4, 3))
    np.testing.assert_array_equal(draws, law.sample(key, (4, 3)))
    np.testing.assert_array_equal(scores, np.zeros((4, 3)), strict=False)
    assert scores.shape == (4, 3)

    def second_moment(m, key):
        x, score = mc.Normal(m, 1).sample_and_score(key)
        return x**2 * jnp.exp(score)

    assert_mean(slopes(jax.grad(second_moment), 1.0, key), 2)
    assert np.isnan(jax.grad(lambda b: mc.Uniform(0, b).sample_and_score(key)[1])(2.0))


def test_bare_draws_of_a_density_in_two_pieces_are_nan(key):
    def total(w):
        law = mc.from_cdf(lambda x: w * jnp.clip(x, 0, 1) + (1 - w) * jnp.clip(x - 9, 0, 1))
        return jnp.mean(law.sample(key, 4))

    assert np.isnan(jax.jit(jax.grad(total))(0.5))


def test_resampling_carries_the_gradient_of_the_weights(key):
    slope = jax.jit(jax.grad(lambda a: mean(weighted(a, key).resample(key, 99))))(0.3)
    chances = np.exp(0.3 * np.arange(4)) / np.exp(0.3 * np.arange(4)).sum()
    assert slope == pytest.approx(chances @ np.arange(4) ** 2 - (chances @ np.arange(4)) ** 2, 1e-5)


def kalman(params, data):
    def step(belief, y):
        mean, variance = params[0] * belief[0], params[0] ** 2 * belief[1] + params[1] ** 2
        gain = variance / (variance + 1)
        term = jax.scipy.stats.norm.logpdf(y, mean, jnp.sqrt(variance + 1))
        return (mean + gain * (y - mean), (1 - gain) * variance), term

    return jnp.sum(jax.lax.scan(step, (0.0, 0.0), data)[1])


def bootstrap(params, data, key, least_ess, n=1024):
    """Its carry is a Sample, which is resampled when its ESS is too low."""

    def step(particles, given):
        y, (first, second) = given

        def resampled():
            indices, scores = mc.resample_and_score(first, particles.log_weights, n)
            return mc.as_sample(particles.values[indices], scores)

        particles = jax.lax.cond(particles.ess < least_ess * n, resampled, lambda: particles)
        x = mc.Normal(params[0] * particles.values, params[1]).sample(second)
        log_weights = particles.log_weights + mc.Normal(x, 1).log_prob(y)
        return mc.as_sample(x, log_weights), jax.nn.logsumexp(log_weights)

    start, keys = mc.as_sample(jnp.zeros(n), jnp.zeros(n)), jax.random.split(key, (len(data), 2))
    return jnp.sum(jax.lax.scan(step, start, (data, keys))[1])


@pytest.mark.parametrize("least_ess", [0.5, 2])
@pytest.mark.long
def test_a_particle_filter_has_the_kalman_filters_gradient(key, least_ess):
    rng, state, data = np.random.default_rng(0), 0.0, []
    for _ in range(50):
        state = 0.9 * state + rng.normal()
        data.append(state + rng.normal())
    params, data = jnp.array([0.7, 0.8]), jnp.array(data)
    gradient = jax.grad(lambda p, key: bootstrap(p, data, key, least_ess))
    found = jax.jit(lambda keys: jax.lax.map(lambda key: gradient(params, key), keys))
    right = jax.grad(kalman)(params, data)
    # It is consistent, with a bias of the order of the steps over the particles.
    assert_mean(found(jax.random.split(key, 64)), right, slack=50 / 1024 * np.abs(right))
