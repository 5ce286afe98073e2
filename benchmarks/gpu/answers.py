"""Every kind of function against its known answer: the problems of the contract suite, and more."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxmc as mc
from tests.contract import distributions, methods
from tests.oracles import assert_law, assert_mean, assert_near

COLUMNS = ("seconds, with compiling",)
# At full size a problem has this many times its draws, which takes it into the loops over blocks.
_MORE = 512


def _timed(check: Callable[..., None], *arguments: Any) -> list[str]:
    start = time.perf_counter()
    check(*arguments)
    return [f"{time.perf_counter() - start:.1f}"]


def _estimate(name: str, full: bool) -> None:
    method = methods.METHODS[name]
    estimate = method.estimate_of(method.run(jax.random.key(0), methods.A, _MORE if full else 1))
    assert_near(estimate, method.truth)
    assert estimate.reliable, f"doubted: {estimate}"


def _draws(name: str, full: bool) -> None:
    case = distributions.DISTRIBUTIONS[name]
    draws = case.make(distributions.A).sample(jax.random.key(0), 2**20 if full else 4000)
    assert_mean(jax.vmap(case.statistic)(draws), case.mean)


def _gradient(check: Callable[[str, Array], Any], name: str, full: bool) -> None:
    check(name, jax.random.key(0))


def _sobol_points(full: bool) -> None:
    n = 2**20 if full else 64
    np.testing.assert_array_equal(
        mc.sobol(None, n, 5), stats.qmc.Sobol(5, scramble=False).random(n)
    )


def _textbook_normals(full: bool) -> None:
    uniforms = mc.Uniform(0, 1).sample(jax.random.key(0), (10**5, 2))
    assert_law(mc.box_muller(uniforms), stats.norm.cdf)


def _black_box(full: bool) -> None:
    def mean(key: Array) -> mc.Estimate:
        return mc.expectation(key, mc.black_box(np.cos, vectorized=True), mc.Normal(), 10**4)

    for run in (mean, jax.jit(mean)):
        assert_near(run(jax.random.key(0)), np.exp(-0.5))


def _numpyro_model(full: bool) -> None:
    import numpyro

    def model() -> None:
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, 1))
        numpyro.sample("y", numpyro.distributions.Normal(mean, 1), obs=1.5)

    read = mc.from_numpyro(model)
    sample = mc.importance(jax.random.key(0), read.log_density, read.prior, 10**4)
    assert_near(sample.log_normalizer, stats.norm(0, 2**0.5).logpdf(1.5))


def _matrix_products(full: bool) -> None:
    """Rounded to 10 bits, as a GPU would by default, this product is 0."""
    rows = np.tile([1 + 2.0**-14, -1], (256, 32)).astype(np.float32)

    def f(x: Array) -> Array:
        return jnp.mean(rows @ jnp.full(64, x)) * 2**9

    assert_near(mc.expectation(jax.random.key(0), f, mc.Uniform(0, 2), 10**4), 1)


def _repeatable_chains(full: bool) -> None:
    """Many rows add to each group's conditional, in an order that a GPU does not fix."""
    groups, rows = (200, 20_000) if full else (20, 200)
    group, y = np.arange(rows) % groups, np.random.default_rng(0).normal(size=rows)

    def log_density(p: dict[str, Array]) -> Array:
        return -jnp.sum((y - p["b"][group]) ** 2) / 2

    first, second = (
        mc.gibbs(jax.random.key(0), log_density, {"b": np.zeros(groups)}, 500, warmup=100)
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.values["b"], second.values["b"])
    assert_near(first.expectation(lambda p: p["b"][0]), y[group == 0].mean())


def _row(check: Callable[..., None], *arguments: Any) -> Callable[[bool], list[str]]:
    return functools.partial(_timed, check, *arguments)


# Eager calls, as in a notebook.
VALUES = {
    **{name: _row(_estimate, name) for name in methods.METHODS},
    "repeatable chains": _row(_repeatable_chains),
    "matrix products": _row(_matrix_products),
    "black_box": _row(_black_box),
    "from_numpyro": _row(_numpyro_model),
    "sobol": _row(_sobol_points),
    "box_muller": _row(_textbook_normals),
    **{name: _row(_draws, name) for name in distributions.DISTRIBUTIONS},
}
# Under `jit`, against the exact derivative. A function that has none must raise.
GRADIENTS = {
    **{name: _row(_gradient, methods.assert_gradient, name) for name in methods.METHODS},
    **{
        name: _row(_gradient, distributions.assert_gradient, name)
        for name in distributions.DISTRIBUTIONS
    },
}
