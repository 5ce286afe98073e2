"""One instance of every public distribution. The contract suite runs them all."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from tests.oracles import assert_mean

A = 2.5


@dataclasses.dataclass
class Case:
    """`make(a)` is a distribution, invalid for a NaN `a`.

    At a = A, `statistic` has expectation `mean`, whose derivative in `a` is `derivative`; None if
    that must raise. One that is drawn by rejection alone has no `from_uniform`.
    """

    make: Callable
    mean: float
    derivative: float | None
    statistic: Callable = lambda x: x
    from_uniform: bool = True


def matrix(a):
    return jnp.array([[a, 1.0], [1.0, 2.0]])


def chain(a):
    return mc.Joint({"y": lambda x: mc.Normal(x, 1), "x": mc.Exponential(1 / a)})


class Power(mc.Univariate):
    """A user's own family."""

    a: float = mc.parameter("(0, inf)")
    support = (0, 1)

    def log_prob(self, x):
        return jnp.log(self.a) + (self.a - 1) * jnp.log(x)

    def log_cdf(self, x):
        return self.a * jnp.log(x)


def first(x):
    return x.ravel()[0]


def moving_floor(x):
    """A whole number with a derivative, which `jnp.floor` alone has not."""
    return jnp.floor(x) + (x - jax.lax.stop_gradient(x))


DISTRIBUTIONS = {
    "own family": Case(Power, A / (A + 1), (A + 1) ** -2),
    "HalfNormal": Case(lambda a: mc.HalfNormal(a), A**2, 2 * A, jnp.square),
    "HalfCauchy": Case(
        lambda a: mc.HalfCauchy(a), 1 / (1 + A), -1 / (1 + A) ** 2, lambda x: 1 / (1 + x**2)
    ),
    "InverseGamma": Case(lambda a: mc.InverseGamma(a, 2), A / 2, 0.5, jnp.reciprocal),
    "ChiSquared": Case(lambda a: mc.ChiSquared(a), A, 1),
    "Laplace": Case(lambda a: mc.Laplace(1, a), 1 + 2 * A**2, 4 * A, jnp.square),
    "Weibull": Case(
        lambda a: mc.Weibull(a, 1), -np.euler_gamma / A, np.euler_gamma / A**2, jnp.log
    ),
    "Gumbel": Case(lambda a: mc.Gumbel(1, a), 1 + np.euler_gamma * A, np.euler_gamma),
    "Pareto": Case(lambda a: mc.Pareto(a, a), math.log(A) + 1 / A, 1 / A - 1 / A**2, jnp.log),
    "PointMass": Case(lambda a: mc.PointMass(a), A**2, 2 * A, jnp.square),
    "Geometric": Case(lambda a: mc.Geometric(1 / a), A, 1),
    "NegativeBinomial": Case(lambda a: mc.NegativeBinomial(a, 0.25), 3 * A, 3),
    "NegativeBinomial, mean": Case(lambda a: mc.NegativeBinomial(2 * a, mean=a), A, 1),
    "DiscreteUniform": Case(lambda a: mc.DiscreteUniform(-1, moving_floor(2 * a)), 2, None),
    "Dirichlet": Case(lambda a: mc.Dirichlet([a, 0.5, 1]), A / 4, 1.5 / 16, first),
    "Multinomial": Case(lambda a: mc.Multinomial(40, [a / 4, 0.1, 0.9 - a / 4]), 10 * A, 10, first),
    "Wishart": Case(lambda a: mc.Wishart(2 * a, matrix(a)), 2 * A**2, 4 * A, first),
    "LKJ": Case(
        lambda a: mc.LKJ(3, a), 1 / (2 * A + 2), -2 / (2 * A + 2) ** 2, lambda x: x[2, 1] ** 2
    ),
    "from_log_density": Case(
        lambda a: mc.from_log_density(lambda x: a * x - jnp.exp(x)), A, 1, jnp.exp
    ),
    # The tangents of a Laplace density are the density itself.
    "Envelope": Case(lambda a: mc.Envelope(lambda x: -jnp.abs(x - a), [0, 5]), A, None),
    "Gamma.log": Case(lambda a: mc.Gamma(a, 2).log(), A / 2, 0.5, jnp.exp),
    "Beta.logit": Case(
        lambda a: mc.Beta(a, 0.5).logit(), A / (A + 0.5), 0.5 / (A + 0.5) ** 2, jax.nn.sigmoid
    ),
    "Dirichlet.log": Case(
        lambda a: mc.Dirichlet([a, 0.5, 1]).log(), A / 4, 1.5 / 16, lambda x: jnp.exp(x[0])
    ),
    "from_log_pmf": Case(lambda a: mc.from_log_pmf(lambda k: -k * jnp.log1p(1 / a)), A, 1),
    "from_cdf": Case(lambda a: mc.from_cdf(lambda x: -jnp.expm1(-x / a), support=(0, None)), A, 1),
    "from_quantile": Case(lambda a: mc.from_quantile(lambda u: a * u**2), A / 3, 1 / 3),
    "Logistic": Case(lambda a: mc.Logistic(a, 0.5), A, 1),
    "LogNormal": Case(lambda a: mc.LogNormal(0, a / 5), math.exp(1 / 8), math.exp(1 / 8) / 10),
    "StudentMixture": Case(
        lambda a: mc.adapt.StudentMixture([1, a], [[0], [2]], np.ones((2, 1, 1))),
        2 * A / (1 + A),
        2 / (1 + A) ** 2,
        first,
    ),
    "Proposal": Case(
        lambda a: mc.adapt.Proposal(
            mc.MultivariateNormal([a], [[1]]), mc.constraints.Coordinates.of(1.0, (0, None))[0]
        ),
        A,
        1,
        jnp.log,
    ),
    "Truncated": Case(lambda a: mc.Truncated(mc.Exponential(1), a, jnp.inf), A + 1, 1),
    "Truncated vector": Case(
        lambda a: mc.Truncated(mc.MultivariateNormal([0, 0], matrix(a)), [0, -jnp.inf]),
        (A + 1) * math.sqrt(2 / (math.pi * A)),
        (A - 1) / math.sqrt(2 * math.pi * A**3),
        jnp.sum,
        from_uniform=False,
    ),
    "Transformed": Case(
        lambda a: mc.Transformed(mc.Uniform(1, 2), lambda x: a / x, lambda y: a / y),
        A * math.log(2),
        math.log(2),
    ),
    "Mixture": Case(
        lambda a: mc.Mixture([a, 1], [mc.Uniform(0, a), mc.Normal(-30, 1)]),
        (A**2 / 2 - 30) / (A + 1),
        (A**2 / 2 + A + 30) / (A + 1) ** 2,
    ),
    "Joint": Case(chain, A, 1, lambda x: x["y"]),
    "Uniform": Case(lambda a: mc.Uniform(1, a), (1 + A) / 2, 0.5),
    "Normal": Case(lambda a: mc.Normal(1, a), 1 + A**2, 2 * A, jnp.square),
    "Exponential": Case(lambda a: mc.Exponential(a), 1 / A, -1 / A**2),
    "Cauchy": Case(
        lambda a: mc.Cauchy(0, a), 1 / (1 + A), -1 / (1 + A) ** 2, lambda x: 1 / (1 + x**2)
    ),
    "Gamma": Case(lambda a: mc.Gamma(a, 2), A / 2, 0.5),
    "Beta": Case(lambda a: mc.Beta(a, 0.5), A / (A + 0.5), 0.5 / (A + 0.5) ** 2),
    "StudentT": Case(lambda a: mc.StudentT(4 * A, 1, a), 1 + 1.25 * A**2, 2.5 * A, jnp.square),
    "Bernoulli": Case(lambda a: mc.Bernoulli(a / 10), A / 10, 0.1),
    "Binomial": Case(lambda a: mc.Binomial(60, a / 10), 6 * A, 6),
    "Bernoulli, logits": Case(
        lambda a: mc.Bernoulli(logits=jnp.log(a)), A / (1 + A), (1 + A) ** -2
    ),
    "Binomial, logits": Case(
        lambda a: mc.Binomial(60, logits=jnp.log(a)), 60 * A / (1 + A), 60 / (1 + A) ** 2
    ),
    "Categorical": Case(lambda a: mc.Categorical([1, 0, a]), 2 * A / (1 + A), 2 / (1 + A) ** 2),
    "Poisson": Case(lambda a: mc.Poisson(a), A, 1),
    "MultivariateNormal": Case(
        lambda a: mc.MultivariateNormal([1, 0], matrix(a)), A + 5, 1, lambda x: x.sum() ** 2
    ),
    "MultivariateNormal, batched": Case(
        lambda a: mc.MultivariateNormal([[1, 0], [0, 0]], scale_tril=jnp.tril(matrix(a))),
        1 + 2 * ((A + 1) ** 2 + 4),
        4 * (A + 1),
        lambda x: x.sum() ** 2,
    ),
    "MultivariateStudentT": Case(
        lambda a: mc.MultivariateStudentT(4 * A, [1, 0], matrix(a)),
        1 + 1.25 * (A + 4),
        1.25,
        lambda x: x.sum() ** 2,
    ),
}


def assert_gradient(name, key):
    """The gradients of expectations average to the truth's, or raise."""
    case = DISTRIBUTIONS[name]
    gradient = jax.grad(
        lambda a, key: mc.draw(key, case.make(a), 500).expectation(case.statistic).value
    )
    if case.derivative is None:
        np.testing.assert_raises_regex(TypeError, "no derivative", gradient, A, key)
        return
    gradients = jax.jit(jax.vmap(gradient, (None, 0)))(A, jax.random.split(key, 200))
    assert_mean(gradients, case.derivative)
    assert np.std(gradients) < abs(case.derivative)
