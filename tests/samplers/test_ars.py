import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_law, assert_mean, assert_near, numerical_cdf, optimised

INF = np.inf
N = 200_000

# Every target is a branch of one program, so that each schedule compiles once.
SHAPES = {
    "normal": lambda z, p: -(z**2) / 2,
    "quartic": lambda z, p: -(z**4) / 4,
    "poisson": lambda z, p: 5 * z - jnp.exp(z) - (z - 1) ** 2 / 2,
    "logistic": lambda z, p: 300 * z - 400 * jnp.log(1 + jnp.exp(z)),
    "linear": lambda z, p: p * z,
    "laplace": lambda z, p: -jnp.abs(z),
    "gumbel": lambda z, p: z - jnp.exp(z),
    "gamma": lambda z, p: (p - 1) * jnp.log(z) - z,
    "normalised gamma": lambda z, p: jax.scipy.stats.gamma.logpdf(z, p),
    "beta": lambda z, p: (p - 1) * (jnp.log(z) + jnp.log1p(-z)),
    "walled": lambda z, p: jnp.where(z < 0, p, -z),
    "mixture": lambda z, p: jnp.logaddexp(-(z**2) / 2, -((z - p) ** 2) / 2),
    "student": lambda z, p: -(p + 1) / 2 * jnp.log1p(z**2 / p),
    "holed": lambda z, p: jnp.where(jnp.abs(z - 1) < 0.4, p, -(z**2) / 2),
}


def target(shape, p=0.0, loc=0.0, scale=1.0, offset=0.0):
    p, loc, scale, offset = map(float, (p, loc, scale, offset))
    index, branches = list(SHAPES).index(shape), list(SHAPES.values())
    return lambda x: jax.lax.switch(index, branches, (x - loc) / scale, p) + offset


@jax.jit
def singles(keys, index, p, loc, scale, offset, support):
    def log_density(x):
        return jax.lax.switch(index, list(SHAPES.values()), (x - loc) / scale, p) + offset

    return jax.vmap(lambda key: mc.ars(key, log_density, 1, support=support))(keys)


def run(schedule, key, shape, p=0.0, loc=0.0, scale=1.0, offset=0.0, support=(-INF, INF)):
    if schedule != "single":
        return mc.ars(
            key, target(shape, p, loc, scale, offset), N, support=support, method=schedule
        )
    numbers = (*map(float, (p, loc, scale, offset)), tuple(map(float, support)))
    return singles(jax.random.split(key, 20_000), list(SHAPES).index(shape), *numbers).check()


schedules = pytest.mark.parametrize("schedule", ["tangent", "secant", "single"])


@schedules
@pytest.mark.parametrize(
    ("shape", "options", "cdf"),
    [
        ("quartic", {}, stats.gennorm(4, scale=2**0.5).cdf),
        ("poisson", {}, numerical_cdf(lambda x: 5 * x - np.exp(x) - (x - 1) ** 2 / 2, -4, 5)),
        ("logistic", {}, lambda x: stats.beta(300, 100).cdf(special.expit(x))),
        ("normal", {"loc": 800}, stats.norm(800).cdf),
        ("normal", {"scale": 1e-6}, stats.norm(0, 1e-6).cdf),
        ("normal", {"scale": 1e6}, stats.norm(0, 1e6).cdf),
        ("normal", {"loc": -3e15, "scale": 1e13}, stats.norm(-3e15, 1e13).cdf),
        ("normal", {"offset": 1e4}, stats.norm.cdf),
        ("normal", {"support": (40, INF)}, stats.truncnorm(40, INF).cdf),
        ("normal", {"support": (-INF, -8)}, stats.truncnorm(-INF, -8).cdf),
        ("normal", {"support": (-1, 1e30)}, stats.truncnorm(-1, INF).cdf),
        ("linear", {"p": -1.0, "support": (0, INF)}, stats.expon.cdf),
        ("linear", {"p": -1e-8, "support": (0, INF)}, stats.expon(0, 1e8).cdf),
        ("linear", {"p": 0.0, "support": (0, 1)}, stats.uniform.cdf),
        ("linear", {"p": 1e-8, "support": (0, 1)}, stats.uniform.cdf),
        ("laplace", {}, stats.laplace.cdf),
        ("laplace", {"loc": 0.37}, stats.laplace(0.37).cdf),
        ("gumbel", {"loc": -200}, stats.gumbel_l(-200).cdf),
        ("gumbel", {"scale": -1e-3}, stats.gumbel_r(0, 1e-3).cdf),
        ("gamma", {"p": 2.5, "support": (0, INF)}, stats.gamma(2.5).cdf),
        ("gamma", {"p": 1.05, "support": (0, INF)}, stats.gamma(1.05).cdf),
        ("normalised gamma", {"p": 3000.0}, stats.gamma(3000).cdf),
        ("beta", {"p": 1.5, "support": (0, 1)}, stats.beta(1.5, 1.5).cdf),
        ("walled", {"p": -INF}, stats.expon.cdf),
        ("walled", {"p": -1e10, "loc": 100}, stats.expon(100).cdf),
    ],
)
@pytest.mark.long
def test_draws_have_the_right_law(key, schedule, shape, options, cdf):
    assert_law(run(schedule, key, shape, **options).values, cdf)


@schedules
def test_a_density_too_narrow_for_float32_asks_for_float64(key, dtype, schedule):
    if dtype is np.float64:
        assert_law(
            run(schedule, key, "normal", loc=1e6, scale=1e-3).values, stats.norm(1e6, 1e-3).cdf
        )
        return
    for options in [{"loc": 1e6, "scale": 1e-3}, {"offset": 1e7}]:
        with pytest.raises(mc.SamplingError, match="jax_enable_x64"):
            run(schedule, key, "normal", **options)


@schedules
@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("mixture", {"p": 60.0, "loc": -30}, "not log-concave"),
        ("mixture", {"p": 30.0}, "not log-concave"),
        ("mixture", {"p": 3.0}, "not log-concave"),
        ("student", {"p": 1.0}, "not log-concave"),
        ("student", {"p": 10.0}, "not log-concave"),
        ("beta", {"p": 0.5, "support": (0, 1)}, "not log-concave"),
        ("gamma", {"p": 0.01, "support": (0, INF)}, "not log-concave"),
        ("holed", {"p": -INF}, "not log-concave"),
        ("holed", {"p": np.nan}, "NaN|not log-concave"),
        ("holed", {"p": INF}, r"\+inf"),
        ("linear", {"p": 1.0, "support": (0, INF)}, "not integrable"),
        ("linear", {"p": 0.0}, "not integrable"),
        ("linear", {"p": -1.0}, "not integrable"),
        ("walled", {"p": np.nan}, "NaN.*support"),
        ("normal", {"offset": np.nan}, "NaN"),
        ("normal", {"offset": -INF}, "no mass"),
    ],
)
def test_a_bad_density_is_named(key, schedule, shape, options, message):
    with pytest.raises(mc.SamplingError, match=message):
        run(schedule, key, shape, **options)


@pytest.mark.parametrize("shape", [30.0, 2.5, 1.05])
def test_nan_outside_an_undeclared_support_is_harmless_where_the_density_falls_to_zero(key, shape):
    assert_law(mc.ars(key, target("gamma", shape), N).values, stats.gamma(shape).cdf)


@pytest.mark.parametrize("method", ["tangent", "secant"])
@pytest.mark.parametrize(
    ("shape", "options", "log_z"),
    [
        ("quartic", {}, math.log(2**1.5 * math.gamma(1.25))),
        ("logistic", {}, special.betaln(300, 100)),
        ("laplace", {"loc": 0.37}, math.log(2)),
        ("gamma", {"p": 1.05, "support": (0, INF)}, math.lgamma(1.05)),
    ],
)
def test_log_normalizer_and_its_hard_bounds(key, method, shape, options, log_z):
    sample = run(method, key, shape, **options)
    assert_near(sample.log_normalizer, log_z)
    lower, upper = sample.info.log_normalizer_bounds
    assert lower <= log_z <= upper < lower + 2e-3
    assert sample.log_normalizer.mcse < 1e-3
    x = np.asarray(sample.values[:1000])
    exact = jax.vmap(target(shape, options.get("p", 0.0), options.get("loc", 0.0)))(x)
    rounding = 64 * np.finfo(x.dtype).eps * (1 + abs(log_z))
    assert np.all(sample.info.hull.log_squeeze(x) <= exact + rounding)
    assert np.all(sample.info.hull.log_envelope(x) >= exact - rounding)


@pytest.mark.parametrize("method", ["tangent", "secant"])
def test_evaluations_a_draw_fall_towards_zero(key, method):
    calls = []

    def log_density(x):
        jax.debug.callback(lambda x: calls.append(x), x)
        return -(x**2) / 2

    few = mc.ars(key, log_density, 300, method=method).info
    jax.effects_barrier()
    assert few.num_evaluations == len(calls)
    many = run(method, key, "normal").info
    assert many.num_evaluations / N < 0.005 < few.num_evaluations / 300 < 1
    assert 0.9 < few.acceptance_rate <= 1 and many.acceptance_rate > 0.999


def test_secants_need_no_derivative_and_knots_only_start_the_search(key):
    def opaque(x):
        return -(jax.lax.stop_gradient(x) ** 2) / 2

    for knots in [(-1, 1), (2, 3)]:
        sample = mc.ars(key, opaque, N, support=(-3, 3), knots=knots, method="secant")
        assert_mean(np.abs(sample.values) > 1, 0.315462)
    with pytest.raises(mc.SamplingError, match="not log-concave|not integrable"):
        mc.ars(key, opaque, 100)


@pytest.mark.parametrize(("n", "method"), [(3, "tangent"), (12, "secant")])
@pytest.mark.long
def test_small_samples_from_coarse_hulls_are_exact_and_independent(key, n, method):
    def draws(key):
        return mc.ars(key, lambda x: x - jnp.exp(x), n, method=method).values

    u = stats.gumbel_l.cdf(np.asarray(optimised(jax.vmap(draws))(jax.random.split(key, 30_000))))
    assert_law(u, stats.uniform.cdf)
    assert_mean(u, 0.5)
    assert_mean((u[:, 1:] - 0.5) * (u[:, :-1] - 0.5), 0)


def test_a_fixed_hull_is_exact_where_a_round_cannot_evaluate_every_miss(key):
    def draws(key):  # Its first hull is so loose that a round has some 40 misses.
        return mc.ars(key, lambda x: x - jnp.exp(x), 256, method="secant").values

    keys = jax.random.split(key, 800)
    values = np.asarray(optimised(jax.vmap(draws))(keys))
    assert_law(values, stats.gumbel_l.cdf)
    padded = mc.ars(keys[0], lambda x: x - jnp.exp(x), 200, method="secant").values
    plain = jax.jit(lambda key: mc.ars(key, lambda x: x - jnp.exp(x), 200, method="secant").values)
    np.testing.assert_allclose(padded, plain(keys[0]), 1e-4, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ((lambda x: -np.square(np.asarray(x)), 10), {}, TypeError, "jax.numpy"),
        ((lambda x: -math.exp(x), 10), {}, TypeError, "jax.numpy"),
        ((lambda x: -x if x > 0 else x, 10), {}, TypeError, "jnp.where"),
        ((lambda x: jnp.ones(3) * x, 10), {}, ValueError, r"shape \(3,\)"),
        ((lambda x: None, 10), {}, TypeError, "NoneType"),
        ((10, jnp.sin), {}, TypeError, "must be a function"),
        ((jnp.sin, 0), {}, ValueError, "at least 1"),
        ((jnp.sin, 2.5), {}, ValueError, "whole number"),
        ((jnp.sin, 1e12), {}, ValueError, "limit"),
        ((jnp.sin, 10), {"support": (1, 1)}, ValueError, "low < high"),
        ((jnp.sin, 10), {"support": 1}, TypeError, "pair"),
        ((jnp.sin, 10), {"support": (0, 1), "knots": (0.5, 2)}, ValueError, "knots"),
        ((jnp.sin, 10), {"method": "newton"}, ValueError, "'secant'"),
    ],
)
def test_wrong_arguments(key, arguments, options, error, message):
    with pytest.raises(error, match=message):
        mc.ars(key, *arguments, **options)


@pytest.mark.parametrize("method", ["tangent", "secant"])
def test_points_that_miss_the_squeeze_join_the_hull(key, method):
    def knots(n):
        info = mc.ars(key, target("gumbel"), n, method=method).info
        lower, upper = info.log_normalizer_bounds
        return np.unique(info.hull.knots), upper - lower

    (early, loose), (late, tight) = knots(5000), knots(N // 4)
    assert 40 < len(early) < len(late) and tight < loose / 2
    assert np.isin(early, late).mean() > 0.9
