"""Jumps and kinks of `f` that move against the draws, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import integrate, stats

import jaxmc as mc
from tests.contract.distributions import DISTRIBUTIONS, A
from tests.oracles import assert_mean

PDF = stats.norm.pdf
STEP = 1e-4


def slope_of(function, at):
    return (function(at + STEP) - function(at - STEP)) / (2 * STEP)


def over_keys(function, key, runs=64):
    """`jax.grad` of a sum over `vmap`, as a model would take it, with a parameter for each key."""
    return lambda at: jax.jit(
        jax.grad(lambda each: jnp.sum(jax.vmap(function)(each, jax.random.split(key, runs))))
    )(jnp.full(runs, at))


def huber(x):
    return jnp.where(jnp.abs(x) < 1, x * x / 2, jnp.abs(x) - 0.5)


def rounding(dtype):
    return {"rtol": 2e-4 if dtype is np.float32 else 1e-6, "atol": 1e-5}


# Step functions, whose whole derivative in the mean of a standard normal is their jumps' terms.
STEPS = {
    "where": [
        (lambda x: jnp.where(x > 1, 1.0, 0.0), PDF(1)),
        (jnp.floor, 1),
        (lambda x: 1.0 * (jnp.abs(x - 0.3) < 1e-3), PDF(0.299) - PDF(0.301)),
        (
            lambda x: jax.lax.cond(x > 0.5, lambda: 1.0 + 2 * (x > 2), lambda: 0.0),
            PDF(0.5) + 2 * PDF(2),
        ),
    ],
    "rounding": [
        (jnp.sign, 2 * PDF(0)),
        (jnp.round, 1),
        (lambda x: (2 * x) // 2, 1),
        (lambda x: x - x % 1, 1),
        (lambda x: jnp.copysign(1.0, x - 1), 2 * PDF(1)),
    ],
    "lookups": [
        (lambda x: jnp.array([1.0, 5, 2])[jnp.clip(x.astype(int), 0, 2)], 4 * PDF(1) - 3 * PDF(2)),
        (lambda x: 1.0 * jnp.searchsorted(jnp.array([-1, 0, 0.01]), x), PDF([-1, 0, 0.01]).sum()),
        (lambda x: 1.0 * jnp.argmax(jnp.stack([x, 0.7, -x - 1])), -PDF(0.7) - PDF(1.7)),
        (lambda x: 1.0 * (jax.nn.relu(x - 1.5) == 0), -PDF(1.5)),
    ],
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.long
@pytest.mark.near_jax
def test_steps_that_the_draws_cross_are_exact_in_one_dimension(key, dtype, name):
    functions, slopes = zip(*STEPS[name], strict=True)

    def means(m):
        return mc.draw(key, mc.Normal(m, 1), 4096).expectation(lambda x: [f(x) for f in functions])

    found = jax.jit(jax.jacrev(lambda m: means(m).value))(0.0)
    np.testing.assert_allclose(found, slopes, **rounding(dtype))


def barrier_price(sigma):
    """Of a call at 100 that pays nothing above 130."""
    law = stats.lognorm(sigma, scale=100 * np.exp(-(sigma**2) / 2))
    return integrate.quad(lambda s: (s - 100) * law.pdf(s), 100, 130)[0]


def capped_call(sigma, key):
    law = mc.LogNormal(jnp.log(100.0) - sigma**2 / 2, sigma)
    return mc.expectation(key, lambda s: jnp.maximum(s - 100, 0) * (s < 130), law, 256).value


def below(a):
    return lambda x: jnp.where(x < a, 1.0, 0.0)


ONE_DIMENSION = {
    "vega": (capped_call, 0.2, slope_of(barrier_price, 0.2)),
    "one draw": (
        lambda m, key: mc.expectation(key, lambda x: x * (x > 1), mc.Normal(m, 1), 1).value,
        0.0,
        PDF(1) + stats.norm.sf(1),
    ),
    "threshold": (lambda a, key: mc.expectation(key, below(a), mc.Normal(), 8).value, 1.0, PDF(1)),
    "event": (
        lambda a, key: mc.draw(key, mc.Exponential(2), 8).probability(lambda x: x > a).value,
        1.0,
        -2 * np.exp(-2),
    ),
    "integrate": (lambda a, key: mc.integrate(key, below(a), 0, 3, 64).value, 1.0, 1),
    "integrate a learnt proposal": (
        lambda a, key: mc.integrate(key, lambda x: (x > a) * jnp.exp(-x), 0, np.inf, 4096).value,
        1.0,
        -np.exp(-1),
    ),
    "quadrature": (lambda a, key: mc.quadrature(below(a), 0, 3, 20).value, 1.0, 1),
    "log quadrature": (
        lambda a, key: mc.quadrature(lambda x: jnp.log(below(a)(x)), 0, 2, 20, log=True).value,
        1.0,
        1,
    ),
    "mixture": (
        lambda a, key: (
            mc.draw(key, mc.Mixture([1, 1], [mc.Normal(-10), mc.Normal(10)]), 8)
            .expectation(below(a))
            .value
        ),
        10.0,
        PDF(0) / 2,
    ),
    "ars": (
        lambda m, key: mc.ars(key, lambda x: -((x - m) ** 2) / 2, 8).expectation(below(1)).value,
        0.0,
        -PDF(1),
    ),
    "far from the origin": (
        lambda m, key: mc.draw(key, mc.Normal(1000 + m, 1), 8).expectation(below(1001)).value,
        0.0,
        -PDF(1),
    ),
}


@pytest.mark.parametrize("name", ONE_DIMENSION)
@pytest.mark.long("vega")
def test_jumps_in_one_dimension(key, name):
    function, at, slope = ONE_DIMENSION[name]
    assert_mean(over_keys(function, key)(at), slope, slack=2e-4 * abs(slope))


def test_thresholds_at_one_place_each_get_their_own_term(key, dtype):
    def steps(a, x):
        repeated = 1.0 * (x > a[2]) * (x >= a[2]) * (2 * x > 2 * a[2])
        return (x > a[0]) + 2.0 * (x > a[1]) + 4 * repeated + 8.0 * (x > 1)

    draws = mc.draw(key, mc.Normal(), 1000)
    slopes = jax.jit(jax.grad(lambda a: draws.expectation(lambda x: steps(a, x)).value))(
        jnp.ones(3)
    )
    np.testing.assert_allclose(slopes, -PDF(1) * np.array([1, 2, 4]), **rounding(dtype))


def knocked_out(path):
    return jnp.maximum(path[-1] - 100, 0) * jnp.all(path < 130)


def knocked_out_in_a_scan(path):
    alive = jax.lax.scan(lambda alive, s: (alive & (s < 130), None), True, path)[0]
    return jnp.where(alive, jnp.maximum(path[-1] - 100, 0), 0)


def path_barrier_price(sigma, steps=32):
    """By the transition density on a grid of the log price below the barrier."""
    top, sd = np.log(1.3), sigma / steps**0.5
    x = top - (np.arange(1500) + 0.5) * top / 200
    kernel = stats.norm.pdf(x[None], x[:, None] - sd**2 / 2, sd) * top / 200
    value = np.maximum(100 * np.exp(x) - 100, 0)
    for _ in range(steps - 1):
        value = kernel @ value
    return stats.norm.pdf(x, -(sd**2) / 2, sd) @ value * top / 200


def path_in_f(payoff):
    def price(sigma, key):
        def f(z):
            return payoff(100 * jnp.exp(jnp.cumsum(sigma * z / 32**0.5 - sigma**2 / 64)))

        return mc.expectation(key, f, mc.Normal(jnp.zeros(32), 1), 2048).value

    return price


def path_in_the_distribution(sigma, key):
    t = jnp.arange(1, 33) / 32
    law = mc.MultivariateNormal(-(sigma**2) * t / 2, sigma**2 * jnp.minimum(t[:, None], t[None]))
    return mc.expectation(key, lambda x: knocked_out(100 * jnp.exp(x)), law, 2048).value


def mean_of(f, law, key, n=2048):
    return mc.draw(key, law, n).expectation(f).value


def tilted(m):
    return mc.Normal(jnp.array([0, 1]) * m, 1)


def switching(m, threshold, child):
    return mc.Joint(
        {"x": mc.Normal(m, 1), "y": lambda x: child(jnp.where(x > threshold, 5.0, 1.0))}
    )


def first_passage(x):
    return jax.lax.while_loop(lambda s: s[0] < 6, lambda s: (s[0] + 1, s[1] + 1), (x, 0 * x))[1]


class Chartless:
    """A user's own distribution, which has no map from uniforms."""

    has_rsample = True

    def __init__(self, mean):
        self.mean = mean

    def sample(self, key):
        return self.mean + jax.random.normal(key, (2,))

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.mean).sum()


def vega():
    return slope_of(path_barrier_price, 0.2)


SEVERAL = {
    "barrier in the distribution": (path_in_the_distribution, 0.2, vega),
    "barrier in a scan": (path_in_f(knocked_out_in_a_scan), 0.2, vega),
    "ball": (
        lambda r, key: mean_of(lambda x: x @ x < r * r, mc.Normal(jnp.zeros(5), 1), key),
        2.0,
        stats.chi(5).pdf(2),
    ),
    "disc in a box": (
        lambda r, key: mc.integrate(key, lambda x: x @ x < r * r, [-2, -2], 2, 1024).value,
        1.0,
        2 * np.pi,
    ),
    "argsort": (
        lambda m, key: mean_of(lambda x: 1.0 * jnp.argsort(x)[1], tilted(m), key),
        0.0,
        PDF(0) / 2**0.5,
    ),
    "a child's parameter": (
        lambda m, key: mean_of(lambda d: d["y"], switching(m, 0, mc.Normal), key),
        0.0,
        4 * PDF(0),
    ),
    "a discrete child's threshold": (
        lambda a, key: mean_of(lambda d: d["y"], switching(0, a, mc.Poisson), key),
        0.0,
        -4 * PDF(0),
    ),
    "a count beside a normal": (
        lambda a, key: mean_of(
            lambda d: d["k"] + d["x"] > a,
            mc.Joint({"k": mc.Bernoulli(0.3), "x": mc.Normal(0, 0.3)}),
            key,
        ),
        0.5,
        -PDF(0.5, 0, 0.3),
    ),
    "the count of a while loop": (
        lambda m, key: mean_of(first_passage, mc.Normal(m, 1), key),
        0.0,
        -1,
    ),
    "no map from uniforms": (
        lambda m, key: mean_of(lambda x: 1.0 * (x[0] > 1), Chartless(m), key),
        0.0,
        PDF(1),
    ),
}


@pytest.mark.parametrize("name", SEVERAL)
@pytest.mark.long("scan", "while")
def test_jumps_in_several_dimensions_and_in_loops(key, name):
    function, at, slope = SEVERAL[name]
    slope = slope() if callable(slope) else slope
    slopes = over_keys(function, key)(at)
    assert_mean(slopes, slope, slack=1e-3 * abs(slope))
    assert np.std(slopes) < abs(slope) / 4


@pytest.mark.parametrize(
    "name",
    ["Gamma", "StudentT", "Dirichlet", "Wishart", "LKJ", "MultivariateStudentT", "Truncated"],
)
@pytest.mark.long("Truncated")
def test_a_family_moves_its_draws_and_its_jumps_alike(key, name):
    """Draws and lines come from different code. The score function uses the motion of neither."""
    law = DISTRIBUTIONS[name]

    def difference(a, key):
        draws = mc.draw(key, law.make(a), 512)

        def f(x):
            return law.statistic(x) * (law.statistic(x) < law.mean)

        return draws.expectation(f).value - draws.expectation(f, gradient="score").value

    assert_mean(over_keys(difference, key)(A), 0)


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.long
def test_cases_without_a_jump_keep_the_pathwise_gradient(key, dim):
    def f(x):
        masked = (x < 0.2) * x**2 + (x >= 0.2) * (x - 0.16)
        rounded = x + jax.lax.stop_gradient(jnp.round(x) - x)
        return jnp.sum(huber(x) + jax.nn.relu(x) + ndtr(x) + masked + rounded)

    def both(m):
        draws = mc.draw(key, mc.Normal(m * jnp.ones(dim), 1), 300)
        return draws.expectation(f).value, jnp.mean(jax.vmap(f)(draws.values))

    ours, plain = jax.jit(jax.jacrev(both))(0.3)
    assert ours == pytest.approx(float(plain), rel=1e-5)


def test_no_search_is_compiled_unless_a_switch_moves(key):
    def loops(f, transform):
        def mean(a):
            return mc.draw(key, mc.Normal(), 10).expectation(lambda x: f(x, a)).value

        return jax.jit(transform(mean)).lower(1.0).as_text().count("stablehlo.while")

    usual = loops(lambda x, a: a * x, jax.grad)
    assert loops(lambda x, a: 1.0 * (x > a), jax.grad) > usual
    assert loops(lambda x, a: a * (x > 1) + jax.nn.relu(x - a), jax.grad) == usual
    assert loops(lambda x, a: 1.0 * (x > a), lambda f: f) == loops(jnp.add, lambda f: f)


def call_price(spot, key):
    law = mc.LogNormal(jnp.log(spot) - 0.02, 0.2)
    return mc.expectation(key, lambda s: jnp.maximum(s - 100, 0), law, 512).value


SECOND = {
    "gamma": (call_price, 100.0, PDF(0.1) / 20),
    "norm": (
        lambda m, key: mean_of(lambda x: jnp.linalg.norm(x, 1), mc.Normal(m * jnp.ones(2), 1), key),
        0.0,
        4 * PDF(0),
    ),
    "relu": (lambda a, key: mean_of(lambda x: jax.nn.relu(x - a), mc.Normal(), key), 1.0, PDF(1)),
    "digital": (lambda m, key: mean_of(below(1), mc.Normal(m, 1), key), 0.0, -PDF(1)),
    "digital in a plane": (
        lambda m, key: mean_of(lambda x: below(1)(x[1]), tilted(m), key),
        0.0,
        -PDF(1),
    ),
    "quadrature": (lambda a, key: mc.quadrature(lambda x: jnp.abs(x - a), 0, 3, 9).value, 1.0, 2),
}


@pytest.mark.parametrize("name", SECOND)
@pytest.mark.long("gamma")
def test_second_derivatives_across_kinks_and_jumps(key, name):
    function, at, curvature = SECOND[name]
    found = jax.jit(jax.vmap(jax.hessian(function), (None, 0)))(at, jax.random.split(key, 32))
    assert_mean(found, curvature, slack=2e-4 * abs(curvature))
    assert np.std(found) < abs(curvature) / 2


def shifted_draws(m, key):
    return mc.as_sample(m + mc.Normal().sample(key, 500))


@pytest.mark.parametrize(
    ("derivative", "estimate"),
    [
        (jax.grad, lambda m, key: shifted_draws(m, key).expectation(below(1)).value),
        (jax.grad, lambda a, key: mean_of(lambda x: first_passage(x - a), mc.Normal(), key)),
        (jax.hessian, lambda m, key: shifted_draws(m, key).expectation(jnp.abs).value),
        (jax.hessian, lambda a, key: mean_of(lambda x: jnp.all(x > a), tilted(0), key)),
    ],
    ids=["no density", "in a while loop", "a kink with no density", "a corner"],
)
@pytest.mark.long("no density-")
def test_a_term_that_cannot_be_had_is_nan(key, derivative, estimate):
    assert np.isnan(jax.jit(derivative(estimate))(0.0, key))


def test_draws_made_elsewhere_keep_the_gradient_of_a_continuous_function(key):
    slope = jax.jit(jax.grad(lambda m: shifted_draws(m, key).expectation(huber).value))(0.5)
    assert slope == pytest.approx(np.clip(shifted_draws(0.5, key).values, -1, 1).mean(), rel=1e-5)


@pytest.mark.parametrize("method", ["expectation", "quadrature", "importance"])
@pytest.mark.long
def test_random_piecewise_functions_have_the_differences_of_their_integrals(key, method):
    """Each of four pieces is a parabola. Its coefficients, its ends and the normal all move."""
    rng = np.random.default_rng(0)
    starts, speeds = rng.normal(size=(2, 24, 17))
    starts[::3, 1], starts[1::6, 2] = starts[::3, 0], 0  # Some ends meet.
    speeds[::3, 1] = speeds[::3, 0]

    def parts(p):
        return p[:3], p[3:15].reshape(4, 3), p[15] / 2, 1 + p[16] ** 2 / 8

    def exact(p):
        ends, pieces, mean, sd = parts(p)
        edges = [-15, *np.sort(ends), 15]
        return sum(
            integrate.fixed_quad(lambda x, c=c: np.polyval(c, x) * PDF(x, mean, sd), a, b, n=99)[0]
            for c, a, b in zip(pieces, edges[:-1], edges[1:], strict=True)
        )

    def estimate(t, start, speed, key):
        ends, pieces, mean, sd = parts(start + t * speed)
        law = mc.Normal(mean, sd)

        def f(x):
            return jnp.polyval(pieces[jnp.sum(x > ends)], x)

        if method == "quadrature":
            return mc.quadrature(lambda x: f(x) * jnp.exp(law.log_prob(x)), -15, 15, 40_000).value
        if method == "importance":
            draws = mc.importance(key, law.log_prob, mc.Normal(0, 3), 512, target_normalized=True)
            return draws.expectation(f).value
        return mc.expectation(key, f, law, 512).value

    each = jax.vmap(jax.grad(estimate), (None, 0, 0, None))
    keys = jax.random.split(key, 2 if method == "quadrature" else 32)
    found = jax.jit(lambda: jax.lax.map(lambda key: each(0.0, starts, speeds, key), keys))()
    right = [
        slope_of(lambda t, a=a, b=b: exact(a + t * b), 0)
        for a, b in zip(starts, speeds, strict=True)
    ]
    assert_mean(found, right, slack=5e-3)
