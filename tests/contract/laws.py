"""One instance of every public distribution. The contract suite runs them all."""

import dataclasses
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


LAWS = {
    "Uniform": Law(lambda a: mc.Uniform(1, a), (1 + A) / 2, 0.5),
    "Normal": Law(lambda a: mc.Normal(1, a), 1 + A**2, 2 * A, jnp.square),
    "Exponential": Law(lambda a: mc.Exponential(a), 1 / A, -1 / A**2),
    "Cauchy": Law(
        lambda a: mc.Cauchy(0, a), 1 / (1 + A), -1 / (1 + A) ** 2, lambda x: 1 / (1 + x**2)
    ),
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
