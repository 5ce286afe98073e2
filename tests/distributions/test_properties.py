"""Round trips, monotonicity and support, for random parameters of every univariate law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

import jaxmc as mc

# Each takes a location in [-5, 5] and two positive numbers in [0.2, 200].
MAKERS = {
    "Uniform": lambda m, a, b: mc.Uniform(m, m + a),
    "Normal": lambda m, a, b: mc.Normal(m, a),
    "Exponential": lambda m, a, b: mc.Exponential(a),
    "Logistic": lambda m, a, b: mc.Logistic(m, a),
    "Cauchy": lambda m, a, b: mc.Cauchy(m, a),
    "LogNormal": lambda m, a, b: mc.LogNormal(m, a**0.25),
    "Gamma": lambda m, a, b: mc.Gamma(a, b),
    "Beta": lambda m, a, b: mc.Beta(a, b),
    "StudentT": lambda m, a, b: mc.StudentT(a, m, b),
    "Bernoulli": lambda m, a, b: mc.Bernoulli(a / (a + b)),
    "Poisson": lambda m, a, b: mc.Poisson(a * b),
    "Binomial": lambda m, a, b: mc.Binomial(jnp.ceil(a).astype(int), b / (a + b)),
    "Categorical": lambda m, a, b: mc.Categorical(jnp.array([0, a, b, 0, jnp.abs(m), 1])),
    "HalfNormal": lambda m, a, b: mc.HalfNormal(a),
    "Weibull": lambda m, a, b: mc.Weibull(a, b),
    "Gumbel": lambda m, a, b: mc.Gumbel(m, a),
    "Pareto": lambda m, a, b: mc.Pareto(a, b),
    # These reach the closed ends of their parameters.
    "Geometric": lambda m, a, b: mc.Geometric(jnp.minimum(a / b, 1)),
    "NegativeBinomial": lambda m, a, b: mc.NegativeBinomial(a, jnp.minimum(b / 100, 1)),
    "DiscreteUniform": lambda m, a, b: mc.DiscreteUniform(jnp.floor(m), jnp.floor(m + a)),
    "cut mixture of counts": lambda m, a, b: mc.Truncated(
        mc.Mixture([1, jnp.maximum(m, 0)], [mc.Poisson(jnp.maximum(a - 1, 0)), mc.PointMass(3)]),
        0,
        a + b,
    ),
    "map of a cut mixture": lambda m, a, b: mc.Transformed(
        mc.Truncated(mc.Mixture([a, b], [mc.Laplace(m, 1), mc.HalfCauchy(a)]), -b, a),
        lambda x: m - x,
        lambda y: m - y,
    ),
    "Truncated": lambda m, a, b: mc.Truncated(mc.Normal(0, 1), 4 * m, 4 * m + a),
    "Mixture": lambda m, a, b: mc.Mixture([a, b], [mc.Normal(m, 1), mc.Exponential(a)]),
    "Transformed": lambda m, a, b: mc.Transformed(
        mc.Exponential(a), lambda x: m - x, lambda y: m - y
    ),
}


@jax.jit(static_argnums=0)
def examine(name, numbers, p):
    dist = MAKERS[name](*numbers)
    x = dist.quantile(p)
    step = (
        1
        if x.dtype.kind == "i"
        else 16 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + jnp.abs(numbers[0])) + 1e-35
    )
    neighbours = jnp.stack([x - step, x if x.dtype.kind == "i" else x + step])
    return x, dist.support, dist.cdf(neighbours), dist.log_prob(x)


size = st.floats(0.2, 200)


@pytest.mark.parametrize("name", MAKERS)
@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
@given(st.floats(-5, 5), size, size, st.lists(st.floats(1e-4, 1 - 1e-4), min_size=6, max_size=6))
@pytest.mark.long
def test_quantiles_rise_stay_in_the_support_and_undo_the_cdf(name, dtype, m, a, b, levels):
    p = np.sort(levels).astype(dtype)
    x, (low, high), (before, after), log_prob = jax.device_get(
        examine(name, np.array([m, a, b], dtype), p)
    )
    rtol = 1e-4 if dtype is np.float32 else 1e-10
    assert np.all(np.diff(x)[np.diff(p) > rtol] >= 0)
    assert np.all((low <= x) & (x <= high))
    assert np.all(log_prob[(low < x) & (x < high)] > -np.inf)
    assert np.all((before <= p * (1 + rtol)) & (p * (1 - rtol) <= after))
