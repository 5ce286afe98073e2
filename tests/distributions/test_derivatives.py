"""Derivatives of the incomplete gamma and beta functions, their inverses, and draws."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import special as special_jax

import jaxmc as mc
from benchmarks import references
from tests.oracles import assert_mean

# Make a law, its reference, parameters a row, and a point each: series and quadrature, both sides.
CASES = {
    "Gamma": (
        mc.Gamma,
        references.gamma,
        [[0.1, 1, 2.5, 2.5, 40, 1e4], [2, 2, 2, 2, 2, 2]],
        [0.01, 0.25, 1.25, 15, 12, 5050],
    ),
    "Beta": (
        mc.Beta,
        references.beta,
        [[0.1, 1, 2.5, 40, 40, 3], [2, 1, 20, 40, 0.5, 1e4]],
        [0.01, 0.5, 0.4, 0.5, 0.9, 2e-4],
    ),
    "StudentT": (mc.StudentT, references.student, [[0.5, 3, 3, 3, 30]], [-9, 0, 1, 40, -3]),
}


def close(ours, truth, dtype):
    # Half the digits: a wrong rule keeps none, and a derivative's terms can cancel.
    tolerance = np.sqrt(np.finfo(dtype).eps)
    np.testing.assert_allclose(ours, np.array(truth, float), rtol=tolerance, atol=tolerance**2 * 64)


@mp.workdps(60)
def slopes(function, rows):
    """The partial derivatives of `function` at each column of `rows`, by central differences."""

    def slope(point, i):
        step = (abs(point[i]) or 1) * mp.mpf(10) ** -12
        up, down = ([x + s * (j == i) for j, x in enumerate(point)] for s in (step, -step))
        return float((function(*up) - function(*down)) / (2 * step))

    points = [list(map(mp.mpf, column)) for column in np.array(rows, float).T]
    return np.array([[slope(point, i) for point in points] for i in range(len(rows))])


def quantile_slopes(reference, x, params):
    by_x, *by_params = slopes(lambda *args: reference(*args)[0], [x, *params])
    return -np.array(by_params) / by_x, 1 / by_x


@pytest.mark.parametrize("name", CASES)
def test_tails_and_densities_in_reverse_mode(name, dtype):
    make, reference, params, x = CASES[name]
    rows = np.array([x, *params], dtype)
    for method, index in (("log_sf", 1), ("log_prob", 2)):
        ours = jax.jit(jax.grad(lambda r, m=method: getattr(make(*r[1:]), m)(r[0]).sum()))(rows)
        close(ours, slopes(lambda *args, i=index: mp.log(reference(*args)[i]), rows), dtype)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_quantiles_in_reverse_mode(name, dtype):
    make, reference, params, _ = CASES[name]
    rows = np.array([[0.3, 0.5, 1e-6, 0.9, 0.6, 0.01][: len(params[0])], *params], dtype)

    def total(rows):
        x = make(*rows[1:]).quantile(rows[0])
        return x.sum(), x

    ours, x = jax.jit(jax.grad(total, has_aux=True))(rows)
    by_params, by_level = quantile_slopes(reference, x, rows[1:])
    close(ours, [by_level, *by_params], dtype)


@pytest.mark.parametrize("name", ["Gamma", "Beta"])
def test_draws_move_with_their_quantile_in_forward_mode(name, key, dtype):
    make, reference, params, _ = CASES[name]
    rows = np.array(params, dtype)
    x, moved = jax.jit(lambda r: jax.jvp(lambda r: make(*r).sample(key), (r,), (r,)))(rows)
    terms = quantile_slopes(reference, x, rows)[0] * rows
    allowed = np.sqrt(np.finfo(dtype).eps) * np.abs(terms).sum(axis=0)
    assert np.all(np.abs(moved - terms.sum(axis=0)) <= allowed)


@mp.workdps(60)
def test_second_derivative_of_a_quantile(dtype):
    def quantile(a):
        return mp.findroot(lambda x: mp.gammainc(a, 0, x, regularized=True) - 0.75, 3)

    ours = jax.jit(jax.hessian(lambda a: mc.Gamma(a).quantile(0.75)))(2.5)
    close(ours, float(mp.diff(quantile, 2.5, 2, h=mp.mpf(10) ** -10)), dtype)


def test_counts_are_differentiable_in_rate_and_p(dtype):
    k = np.array([0, 2, 9, 20])
    for make, reference, value in (
        (mc.Poisson, references.poisson, 7.0),
        (lambda p: mc.Binomial(20, p), lambda k, p: references.binomial(k, 20, p), 0.25),
    ):

        def logs(a, make=make):
            return make(a).log_cdf(k).sum(), make(a).log_prob(k).sum()

        ours = jax.jit(jax.jacfwd(logs))(value)
        for slope, i in zip(ours, (0, 2), strict=True):
            rows = [[value]]
            truth = sum(
                slopes(lambda a, j=j, i=i, f=reference: mp.log(f(mp.mpf(j), a)[i]), rows)[0, 0]
                for j in k.tolist()
            )
            close(slope, truth, dtype)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda n: mc.Binomial(n, 0.5).cdf(1))(jnp.array(3.0))


@pytest.mark.long
@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (lambda p: mc.Gamma(p[0] * p[1], 1), lambda p: special_jax.digamma(p[0] * p[1])),
        (lambda p: mc.Beta(*p), lambda p: special_jax.digamma(p[0]) - special_jax.digamma(p.sum())),
    ],
)
def test_draws_move_with_their_shapes_to_second_order(key, law, mean, dtype):
    def logs(p):
        return jnp.log(law(p).sample(key, 20_000))

    p = jnp.array([2.5, 1.5], dtype)
    assert_mean(jax.jit(jax.jacfwd(logs))(p), jax.grad(mean)(p))
    assert_mean(jax.jit(jax.jacfwd(jax.jacfwd(logs)))(p), jax.hessian(mean)(p))


def test_the_gradient_of_gamma_draws_keeps_no_tape(key):
    slope = jax.jit(jax.grad(lambda a: mc.Gamma(a, 1).sample(key, 20_000).sum()))
    memory = slope.lower(jnp.float32(2)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 60 * 4 * 20_000  # A tape takes over 130 numbers a draw.
