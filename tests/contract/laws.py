"""One instance of every public distribution. The contract suite runs them all."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp

import jaxmc as mc

A = 2.5


@dataclasses.dataclass
class Law:
    """`make(a)` is a distribution, invalid for a NaN `a`.

    At a = A, `statistic` has expectation `mean`, whose derivative in `a` is `slope`.
    """

    make: Callable
    mean: float
    slope: float
    statistic: Callable = lambda x: x


def matrix(a):
    return jnp.array([[a, 1.0], [1.0, 2.0]])


def chain(a):
    return mc.Joint({"y": lambda x: mc.Normal(x, 1), "x": mc.Exponential(1 / a)})


LAWS = {
    "from_log_density": Law(
        lambda a: mc.from_log_density(lambda x: a * x - jnp.exp(x)), A, 1, jnp.exp
    ),
    "from_log_pmf": Law(lambda a: mc.from_log_pmf(lambda k: -k * jnp.log1p(1 / a)), A, 1),
    "from_cdf": Law(lambda a: mc.from_cdf(lambda x: -jnp.expm1(-x / a), support=(0, None)), A, 1),
    "from_quantile": Law(lambda a: mc.from_quantile(lambda u: a * u**2), A / 3, 1 / 3),
    "Logistic": Law(lambda a: mc.Logistic(a, 0.5), A, 1),
    "LogNormal": Law(lambda a: mc.LogNormal(0, a / 5), math.exp(1 / 8), math.exp(1 / 8) / 10),
    "Truncated": Law(lambda a: mc.Truncated(mc.Exponential(1), a, jnp.inf), A + 1, 1),
    "Transformed": Law(
        lambda a: mc.Transformed(mc.Uniform(1, 2), lambda x: a / x, lambda y: a / y),
        A * math.log(2),
        math.log(2),
    ),
    "Mixture": Law(
        lambda a: mc.Mixture([a, 1], [mc.Uniform(0, a), mc.Normal(-30, 1)]),
        (A**2 / 2 - 30) / (A + 1),
        (A**2 / 2 + A + 30) / (A + 1) ** 2,
    ),
    "Joint": Law(chain, A, 1, lambda x: x["y"]),
    "Uniform": Law(lambda a: mc.Uniform(1, a), (1 + A) / 2, 0.5),
    "Normal": Law(lambda a: mc.Normal(1, a), 1 + A**2, 2 * A, jnp.square),
    "Exponential": Law(lambda a: mc.Exponential(a), 1 / A, -1 / A**2),
    "Cauchy": Law(
        lambda a: mc.Cauchy(0, a), 1 / (1 + A), -1 / (1 + A) ** 2, lambda x: 1 / (1 + x**2)
    ),
    "Gamma": Law(lambda a: mc.Gamma(a, 2), A / 2, 0.5),
    "Beta": Law(lambda a: mc.Beta(a, 0.5), A / (A + 0.5), 0.5 / (A + 0.5) ** 2),
    "StudentT": Law(lambda a: mc.StudentT(4 * A, 1, a), 1 + 1.25 * A**2, 2.5 * A, jnp.square),
    "Bernoulli": Law(lambda a: mc.Bernoulli(a / 10), A / 10, 0.1),
    "Binomial": Law(lambda a: mc.Binomial(60, a / 10), 6 * A, 6),
    "Categorical": Law(lambda a: mc.Categorical([1, 0, a]), 2 * A / (1 + A), 2 / (1 + A) ** 2),
    "Poisson": Law(lambda a: mc.Poisson(a), A, 1),
    "MultivariateNormal": Law(
        lambda a: mc.MultivariateNormal([1, 0], matrix(a)), A + 5, 1, lambda x: x.sum() ** 2
    ),
    "MultivariateStudentT": Law(
        lambda a: mc.MultivariateStudentT(4 * A, [1, 0], matrix(a)),
        1 + 1.25 * (A + 4),
        1.25,
        lambda x: x.sum() ** 2,
    ),
}
