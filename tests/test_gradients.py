"""Gradients through draws from unnormalised densities, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_mean

INF = np.inf

SAMPLERS = {
    "ars": lambda key, f, low, n: mc.ars(key, f, n, support=(low, INF)).values,
    "rejection": lambda key, f, low, n: (
        mc.rejection(key, f, mc.Truncated(mc.Cauchy(1, 2), low, INF), n, log_bound=2.5).values
    ),
    "table": lambda key, f, low, n: mc.from_log_density(f, support=(low, INF)).sample(key, n),
}


def gamma_velocities(x, shape, low):
    """How draws of a Gamma cut at `low` move with the shape and the cut, by central differences."""

    def quantile(shape_now, low_now):
        above = special.gammaincc(shape, x) / special.gammaincc(shape, low)
        return special.gammainccinv(shape_now, above * special.gammaincc(shape_now, low_now))

    h = 1e-5
    return np.stack(
        [
            quantile(shape + h, low) - quantile(shape - h, low),
            quantile(shape, low + h) - quantile(shape, low - h),
        ],
        axis=1,
    ) / (2 * h)


@pytest.mark.parametrize(
    ("name", "n"),
    [("ars", 1), ("ars", 20_000), ("rejection", 200), ("table", 200), ("table", 70_000)],
)
@pytest.mark.long
def test_each_draw_moves_as_inversion_would_move_it(key, dtype, name, n):
    def draws(params):
        x = SAMPLERS[name](key, lambda x: (params[0] - 1) * jnp.log(x) - x, params[1], n)
        return x, x

    slopes, x = jax.jit(jax.jacfwd(draws, has_aux=True))(jnp.array([2.5, 0.5]))
    expected = gamma_velocities(np.asarray(x, float), 2.5, 0.5)
    np.testing.assert_allclose(slopes, expected, atol=1e-5 if dtype is np.float64 else 2e-3)


@pytest.mark.parametrize("name", ["ars", "table"])
@pytest.mark.long
def test_second_derivatives_of_a_scale_are_exact_in_reverse_mode(key, dtype, name):
    def second_moment(a):
        return jnp.mean(SAMPLERS[name](key, lambda x: -a * x**4, -INF, 100) ** 2)

    # Every x^2 falls as a^(-1/2).
    value, (slope, curvature) = jax.jit(
        lambda a: (second_moment(a), jax.value_and_grad(jax.grad(second_moment))(a))
    )(2.0)
    np.testing.assert_allclose(
        [slope, curvature], [-value / 4, 3 * value / 16], rtol=1e-6 if dtype is np.float64 else 1e-3
    )


@pytest.mark.long
def test_a_tables_methods_have_the_gradients_of_the_closed_forms(dtype):
    def answers(params):
        shape, x, p = params
        dist = mc.from_log_density(lambda x: (shape - 1) * jnp.log(x) - x, support=(0, INF))
        return jnp.stack(
            [
                dist.log_normalizer,
                dist.log_prob(x),
                dist.cdf(x),
                dist.log_sf(40 * x),
                dist.quantile(p),
                dist.upper_quantile(1e-20 * p),
                dist.cdf(-x),
            ]
        )

    def exact(params):
        shape, x, p = params
        peer = stats.gamma(shape)
        return np.array(
            [
                math.lgamma(shape),
                peer.logpdf(x),
                peer.cdf(x),
                peer.logsf(40 * x),
                peer.ppf(p),
                peer.isf(1e-20 * p),
                0,
            ]
        )

    params = np.array([0.3, 0.7, 0.4])
    expected = (
        np.stack([exact(params + h) - exact(params - h) for h in 1e-6 * np.eye(3)], axis=1) / 2e-6
    )
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(answers))(params),
        expected,
        rtol=1e-5 if dtype is np.float64 else 2e-3,
        atol=1e-8,
    )


def test_inversion_of_a_cdf_moves_with_its_parameter(key):
    x, slopes = jax.jit(
        lambda: jax.jvp(
            lambda a: mc.from_cdf(lambda x: x**a, support=(0, 1)).sample(key, 100), (2.0,), (1.0,)
        )
    )()
    np.testing.assert_allclose(slopes, -x * np.log(x) / 2, rtol=1e-3)


def bivariate(key, loc):
    target = mc.MultivariateNormal(jnp.stack([loc, -loc]), [[1, 0.5], [0.5, 1]])
    return mc.rejection(
        key, target.log_prob, mc.Normal(jnp.zeros(2), 2), 500, log_bound=2
    ).expectation()


@pytest.mark.parametrize(
    ("estimate", "at", "slope"),
    [
        (
            lambda key, a: mc.ars(key, lambda x: -a * x**4, 500).expectation(jnp.square),
            2.0,
            -0.337989 / 2**2.5,
        ),
        (
            lambda key, b: mc.ars(key, lambda x: -x, 500, support=(0, b)).probability(
                lambda x: x < 1
            ),
            2.0,
            math.expm1(-1) * math.exp(-2) / math.expm1(-2) ** 2,
        ),
        (
            lambda key, a: mc.ars(key, lambda x: -a * x, 1, support=(0, INF)).log_normalizer,
            2.0,
            -0.5,
        ),
        (bivariate, 0.3, [1, -1]),
    ],
)
@pytest.mark.long
def test_estimates_have_the_true_derivative(key, estimate, at, slope):
    slopes = jax.jit(jax.vmap(jax.jacrev(lambda a, key: estimate(key, a).value), (None, 0)))
    assert_mean(slopes(at, jax.random.split(key, 200)), slope, slack=1e-6)


@pytest.mark.long
def test_optax_fits_an_unnormalised_density_through_its_draws(key):
    # Draws from exp(-2 (x - 1)^4).
    data = np.sort(stats.gennorm(4, 1, 2**-0.25).rvs(4000, random_state=0))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))

    def distance(params, key):
        draws = mc.ars(key, lambda x: -jnp.exp(params[0]) * (x - params[1]) ** 4, len(data))
        return jnp.mean((jnp.sort(draws.values) - data) ** 2)

    def step(state, key):
        updates, memory = optimizer.update(jax.grad(distance)(state[0], key), state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    start = jnp.zeros(2)
    (fitted, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, 200))
    # The standard errors of moment matching: 2 * 1.09 / sqrt(n) and 0.49 / sqrt(n).
    assert np.all(
        np.abs(fitted - np.array([math.log(2), 1])) < 4.4 * np.array([2.18, 0.49]) / math.sqrt(4000)
    )


@pytest.mark.parametrize(("name", "n"), [("table", 100_000), ("ars", 5000)])
@pytest.mark.long
def test_a_second_derivative_through_many_draws(key, name, n):
    """Many draws share an interpolated motion, whose far stations once overflowed in float32."""

    def spread(a):
        return jnp.mean(SAMPLERS[name](key, lambda x: -a * x**2 / 2, -INF, n) ** 2)

    # Each draw is a normal over the root of a.
    assert jax.jit(jax.hessian(spread))(1.0) == pytest.approx(2 * float(spread(1.0)), rel=1e-3)


def test_smooth_functions_with_cases_inside_and_kinks_that_stand_still_add_nothing():
    def smooth(x):
        logs = jax.nn.softplus(x) + jax.nn.logsumexp(jnp.stack([x, -x]))
        return logs + jax.scipy.special.ndtr(x) + mc.Normal().cdf(x) + mc.Normal().sf(x)

    def area(a):
        return mc.quadrature(lambda x: jnp.abs(x - 0.5) * a * a + smooth(a * x), 0, 1, 400).value

    step = 0.1
    curvature = (area(1 + step) - 2 * area(1.0) + area(1 - step)) / step**2
    assert jax.hessian(area)(1.0) == pytest.approx(float(curvature), rel=5e-3)


def test_a_quantile_far_from_the_origin_has_its_slope():
    """The CDF's own slope there is so small that its square underflows."""

    def median(scale):
        return mc.from_cdf(
            lambda x: -jnp.expm1(-(x * 1e-24) * scale), support=(0, np.inf)
        ).quantile(0.5)

    assert jax.jit(jax.grad(median))(1.0) == pytest.approx(-1e24 * np.log(2), rel=1e-4)
