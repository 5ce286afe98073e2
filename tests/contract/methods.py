"""One problem for every public sampler and estimator. The contract suite runs them all."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxmc as mc
from tests.oracles import assert_mean

A = 2.5


@dataclasses.dataclass
class Method:
    """`run(key, a)` returns a result, whose `estimate_of` is one of `truth` at a = A.

    A NaN `a` must fail. `derivative` is the truth's derivative in `a`; None if that must raise.
    `more` multiplies the number of draws, except in a Markov chain. A `heavy` problem takes
    longer to repeat than to compile.
    """

    run: Callable
    truth: float
    derivative: float | None
    estimate_of: Callable = lambda result: result.expectation()
    most_coverage: float = 0.97
    runs: int = 2000
    heavy: bool = False


def exp(x):
    """What users' functions call. test_modes.py puts in one that JAX finds harder."""
    return jnp.exp(x)


def log_gamma_of_log(a):
    """The log of a Gamma(a) variable: skewed, with E[exp(x)] = a."""
    return lambda x: a * x - exp(x)


def mean_of_exp(sample):
    return sample.expectation(jnp.exp)


def smoothed_sample(key, a, more=1):
    x = mc.Exponential(1).sample(key, 1000 * more)
    return mc.as_sample(x, mc.psis((1 - a) * x).log_weights)


def weighted_by_likelihood(key, a, more=1):
    model = mc.Joint({"rate": mc.Exponential(1), "wait": lambda rate: mc.Exponential(rate)})
    return mc.likelihood_weighting(key, model, {"wait": a}, 1000 * more)


def resampled_by_hand(key, a, more=1):
    """Indices have no gradient, so they toss coins that double or drop exponential draws."""
    first, second = jax.random.split(key)
    even = jax.lax.stop_gradient(jnp.array([a, a]))
    coins = mc.resample(first, even, 1000 * more, method="multinomial")
    return mc.as_sample(2 * coins.astype(float) * mc.Exponential(a).sample(second, 1000 * more))


def scored_by_hand(key, a, more=1):
    """The square of a Poisson count, which is kept with probability 1 / a."""
    first, second = jax.random.split(key)
    log_weights = jnp.log(jnp.where(np.array([True, False]), a - 1, 1))
    rates, picks = mc.resample_and_score(first, log_weights, 1000 * more, method="multinomial")
    counts, scores = mc.Poisson(a).sample_and_score(second, 1000 * more)
    return mc.as_sample(rates * counts * counts, picks + scores)


def resampled_sample(key, a, more=1):
    first, second = jax.random.split(key)
    draws = mc.importance(first, log_gamma_of_log(a), mc.Cauchy(1, 1), 1000 * more)
    return draws.resample(second, 500 * more, method="multinomial")


def through_laplace(key, a, more=1):
    return mc.importance(
        key, log_gamma_of_log(a), mc.laplace(log_gamma_of_log(a), 0.0).as_proposal(), 500 * more
    )


def through_fitting(key, a, more=1):
    key, other = jax.random.split(key)
    fit = mc.fit_proposal(
        other, log_gamma_of_log(a), lambda loc: mc.Cauchy(loc, 1), 0.0, 32, steps=20
    )
    return mc.importance(key, log_gamma_of_log(a), fit.proposal, 500 * more)


def shifted_quadrature(key, a, more=1):
    """A rule has no key, so the key moves a kink whose integral is known."""
    kink = jax.random.uniform(key)
    area = (kink**2 + (1 - kink) ** 2) / 2
    return mc.quadrature(lambda x: a * jnp.abs(x - kink) / area, 0, 1, 30 * more)


def shifted_grid(key, a, more=1):
    """The box leaves out less mass than float64 can see, so the truth is the whole line's."""
    shift = jax.random.uniform(key)
    return mc.grid(log_gamma_of_log(a), shift - 18, shift + 4, 160 * more)


def left_out(key, a, more=1):
    """Ten observations, of mean zero, from N(mean, 1) with the prior N(a, 1)."""
    means = mc.Normal(a / 11, 11**-0.5).sample(key, (1000 * more, 1))
    return mc.loo(mc.Normal(means, 1).log_prob(jnp.linspace(-0.9, 0.9, 10)[None]))


def elpd_of(fit):
    ess = fit.ess.min(axis=-1)
    return mc.Estimate(fit.elpd, fit.joint_mcse, ess, ess, fault=fit.fault, doubts=fit.doubts)


def through_steps(key, a, more=1):
    """On a log-concave density, each step is an exact draw."""

    def step(key):
        return mc.arms_step(key, log_gamma_of_log(a), 0.0).value

    return mc.as_sample(jax.vmap(step)(jax.random.split(key, 500 * more)))


def bridged(key, a, more=1):
    key, other = jax.random.split(key)
    draws = mc.as_sample(jnp.log(mc.Gamma(a).sample(other, 600 * more)))
    return mc.bridge(key, log_gamma_of_log(a), draws)


def through_gibbs(key, a, more=1):
    def log_density(p):
        return log_gamma_of_log(a)(p["x"]) - (p["y"] - p["x"]) ** 2

    return mc.gibbs(key, log_density, {"x": 0, "y": 0}, 400, chains=2, warmup=30)


def combined(key, a, more=1):
    """The ratio of two independent estimates, of E[x^2] and E[x]."""
    first, second = (mc.draw(k, mc.Exponential(a), 1000 * more) for k in jax.random.split(key))
    return mc.combine(jnp.divide, first.expectation(jnp.square), second.expectation())


def in_an_orthant(key, a, more=1):
    dist = mc.MultivariateNormal(jnp.zeros(3), 1 + (a - 1) * jnp.eye(3))
    return mc.box_probability(key, dist, 0, jnp.inf, 512 * more)


METHODS = {
    "arms": Method(
        lambda key, a, more=1: mc.arms(key, log_gamma_of_log(a), 0, 1000),
        A,
        None,
        mean_of_exp,
        runs=1000,
        heavy=True,
    ),
    "arms_step": Method(through_steps, A, None, mean_of_exp, runs=1000, heavy=True),
    "gibbs": Method(
        through_gibbs,
        A,
        None,
        lambda s: s.expectation(lambda p: jnp.exp(p["x"])),
        most_coverage=0.99,  # Geyer's sum stops before these correlations iteration negative.
        runs=1000,
        heavy=True,
    ),
    "loo": Method(
        left_out,
        -5 * math.log(2.2 * math.pi) - (1.21 * 3.3 + A**2 / 10) / 2.2,
        -A / 11,
        elpd_of,
        runs=1000,
    ),
    "quadrature": Method(shifted_quadrature, A, 1, lambda estimate: estimate, most_coverage=1),
    "bridge": Method(bridged, math.lgamma(A), special.digamma(A), lambda estimate: estimate),
    "marginalize": Method(
        lambda key, a, more=1: mc.marginalize(key, log_gamma_of_log(a), 0.0, 16 * more),
        math.lgamma(A),
        special.digamma(A),
        lambda estimate: estimate,
        most_coverage=1,
        runs=1000,
    ),
    "grid": Method(shifted_grid, A, 1, mean_of_exp, most_coverage=1),
    "casella_robert": Method(
        lambda key, a, more=1: mc.casella_robert(
            key,
            jnp.exp,
            log_gamma_of_log(a),
            mc.Cauchy(1, 1),
            300 * more,
            log_bound=1.1,
            max_proposals=1024 * more,
        ),
        A,
        1,
        lambda estimate: estimate,
        runs=1000,
    ),
    "adaptive_importance": Method(
        lambda key, a, more=1: mc.adaptive_importance(key, log_gamma_of_log(a), 0.0, 1024 * more),
        A,
        1,
        mean_of_exp,
        most_coverage=1,
        runs=1000,
        heavy=True,
    ),
    "posterior": Method(
        lambda key, a, more=1: mc.posterior(
            key,
            lambda x: log_gamma_of_log(a)(x) + x**2 / 32,
            mc.Normal(0, 4),
            1024 * more,
            effort=0.002,
        ),
        A,
        1,
        mean_of_exp,
        most_coverage=1,
        runs=1000,
        heavy=True,
    ),
    "laplace": Method(through_laplace, A, 1, mean_of_exp, runs=1000),
    "fit_proposal": Method(through_fitting, A, None, mean_of_exp, runs=1000),
    "rare_event": Method(
        lambda key, a, more=1: mc.rare_event(key, lambda x: 8 - x, mc.Exponential(a), 2000 * more),
        math.exp(-8 * A),
        -8 * math.exp(-8 * A),
        lambda estimate: estimate,
        runs=1000,
        heavy=True,
    ),
    "box_probability": Method(
        in_an_orthant,
        1 / 8 + 3 * math.asin(1 / A) / (4 * math.pi),
        -3 / (4 * math.pi * A * math.sqrt(A**2 - 1)),
        lambda estimate: estimate,
        most_coverage=1,
        runs=1000,
    ),
    "expectation": Method(
        lambda key, a, more=1: mc.expectation(
            key, jnp.square, mc.Exponential(a), 2000 * more, batch_size=512 * more
        ),
        2 / A**2,
        -4 / A**3,
        lambda estimate: estimate,
    ),
    "integrate": Method(
        lambda key, a, more=1: mc.integrate(key, lambda x: x**-0.4, 0, a, 1024 * more),
        A**0.6 / 0.6,
        A**-0.4,
        lambda estimate: estimate,
        runs=1000,
        most_coverage=1,
    ),
    "integrate a peak": Method(
        lambda key, a, more=1: mc.integrate(
            key, lambda x: jnp.exp(-a * (x @ x + x[0] * x[1])), [-90, -90], 70, 8192 * more
        ),
        math.pi / A / 0.75**0.5,
        -math.pi / A**2 / 0.75**0.5,
        lambda estimate: estimate,
        runs=1000,
        most_coverage=1,
        heavy=True,
    ),
    "likelihood_weighting": Method(
        weighted_by_likelihood,
        2 / (1 + A),
        -2 / (1 + A) ** 2,
        lambda s: s.expectation(lambda x: x["rate"]),
    ),
    "draw": Method(
        lambda key, a, more=1: mc.draw(key, mc.Exponential(a), 1000 * more), 1 / A, -1 / A**2
    ),
    "probability": Method(
        lambda key, a, more=1: mc.draw(key, mc.Uniform(1, a), 1000 * more),
        (A - 2) / (A - 1),
        1 / (A - 1) ** 2,
        lambda sample: sample.probability(lambda x: x > 2),
    ),
    "quantile": Method(
        lambda key, a, more=1: mc.draw(key, mc.Exponential(a), 1000 * more),
        math.log(5) / A,
        -math.log(5) / A**2,
        lambda sample: sample.quantile(0.8),
    ),
    "combine": Method(combined, 2 / A, -2 / A**2, lambda estimate: estimate),
    "reweight and transform": Method(
        lambda key, a, more=1: mc.draw(key, mc.Exponential(1), 1000 * more).reweight(
            lambda x: (1 - a) * x
        ),
        A,
        1,
        lambda sample: sample.expectation(transform=jnp.reciprocal),
    ),
    "psis": Method(smoothed_sample, 1 / A, -1 / A**2),
    "resample": Method(resampled_by_hand, 1 / A, -1 / A**2),
    "scores": Method(scored_by_hand, 1 + A, 1),
    "Sample.resample": Method(resampled_sample, A, 1, mean_of_exp),
    "ars": Method(
        lambda key, a, more=1: mc.ars(key, log_gamma_of_log(a), 1000 * more), A, 1, mean_of_exp
    ),
    "rejection": Method(
        lambda key, a, more=1: mc.rejection(
            key, log_gamma_of_log(a), mc.Cauchy(1, 1), 1000 * more, log_bound=1.1
        ),
        A,
        1,
        mean_of_exp,
    ),
    "importance": Method(
        lambda key, a, more=1: mc.importance(
            key, log_gamma_of_log(a), mc.Cauchy(1, 1), 1000 * more
        ),
        A,
        1,
        lambda sample: mean_of_exp(sample.smooth()),
    ),
}


def answer(name, key, a):
    return METHODS[name].estimate_of(METHODS[name].run(key, a))


def assert_gradient(name, key):
    """Gradients inside `scan` average to the truth's, or raise. Returns a key and its value."""
    method, keys = METHODS[name], jax.random.split(key, 40)
    both = jax.value_and_grad(lambda a, key: answer(name, key, a).value)
    if method.derivative is None:
        np.testing.assert_raises_regex(TypeError, "differentiate", both, A, key)
        return None
    values, gradients = jax.lax.map(lambda key: both(A, key), keys)
    assert_mean(gradients, method.derivative)
    assert np.std(gradients) < abs(method.derivative)
    return keys[0], values[0]
