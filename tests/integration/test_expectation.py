import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.integration.streaming.moments import Moments
from tests.oracles import assert_covers, assert_near

INF = np.inf
TAIL = stats.norm.sf(1.2)


def awkward(z):
    """Skewed, a step in one coordinate, and a jump across both."""
    return jnp.stack(
        [
            jnp.exp(z[0] / 2 + z[1] / 3),
            1.0 * (z[0] > 1.2),
            jnp.where(z[0] + z[1] > 1.2 * 2**0.5, 1.0, 0.0),
        ]
    )


@pytest.mark.parametrize("points", ["random", "sobol", "halton", "latin", "antithetic"])
@pytest.mark.long
def test_every_kind_of_points_covers_streamed_or_held(key, points):
    def intervals(key):
        dist = mc.Normal(jnp.zeros(2), 1)
        streamed = mc.expectation(key, awkward, dist, 1024, points=points)
        held = mc.draw(key, dist, 1000, points=points).expectation(awkward)
        return jnp.hstack([jnp.array(streamed.interval()), jnp.array(held.interval())])

    bounds = jax.jit(jax.vmap(intervals))(jax.random.split(key, 1500))
    truth = 2 * [np.exp(13 / 72), TAIL, TAIL]
    assert_covers(bounds[:, 0], bounds[:, 1], truth, at_most=0.97 if points == "random" else 1)


def test_replicates_that_agree_do_not_claim_to_be_exact(key):
    # Each of 8 sets of 128 points misses this sliver beyond a stratum 88 times in 100.
    edge = 0.5 + 0.03 / 32

    def interval(key):
        f = lambda x: jnp.where(x < edge, 1 + x, 0)  # noqa: E731
        return mc.integrate(key, f, 0, 1, 1024, adapt=False).interval()

    assert_covers(
        *jax.jit(jax.vmap(interval))(jax.random.split(key, 1000)), edge + edge**2 / 2, at_most=1
    )


@pytest.mark.parametrize("kind", ["held", "streamed", "stopping"])
@pytest.mark.long
def test_blocks_show_a_jump_that_a_few_long_sets_all_miss(key, kind):
    # A set of 128 points misses this sliver 9 times in 10, and a block of 32 half as often.
    edge = 0.5 + 2.1 / 128

    def interval(key):
        def f(x):
            return x + (x > edge)

        if kind == "held":
            return mc.draw(key, mc.Uniform(), 1024, points="sobol").expectation(f).interval()
        options = {"tol": 1e-9, "batch_size": 256} if kind == "stopping" else {}
        return mc.expectation(key, f, mc.Uniform(), 1024, points="sobol", **options).interval()

    bounds = jax.jit(jax.vmap(interval))(jax.random.split(key, 1000))
    assert_covers(*bounds, 1.5 - edge, at_most=1)


def tent(x):
    return 1 - 2 * jnp.abs(x - 0.5)


def test_the_tent_by_uniform_points_a_proposal_and_midpoints(key):
    for proposal, variance in [(None, 1 / 12), (mc.Beta(2, 2), 0.0075296)]:
        estimate = mc.integrate(key, tent, 0, 1, 200_000, points="random", proposal=proposal)
        assert_near(estimate, 0.5)
        # The terms' kurtosis is below 3, so their variance is known to sqrt(2 / n).
        np.testing.assert_allclose(
            estimate.mcse**2 * 200_000, variance, rtol=4.4 * (2 / 200_000) ** 0.5
        )
    even = mc.integrate(key, tent, 0, 1, 100, points="midpoint", proposal=mc.Beta(2, 2))
    np.testing.assert_allclose(even.value, 0.5000173, atol=5e-7)
    assert abs(even.value - 0.5) < 2 * even.mcse < 2e-3


def test_errors_fall_at_the_rates_of_theory(key):
    def rms(n, points):
        run = jax.vmap(
            lambda key: mc.integrate(key, jnp.exp, 0, 1, n, points=points, adapt=False).value
        )
        return np.sqrt(np.mean((jax.jit(run)(jax.random.split(key, 200)) - (np.e - 1)) ** 2))

    # A ratio of two such errors is known to 7%, and more loosely for Sobol's peaked ones.
    assert 4 / 1.35 < rms(256, "random") / rms(4096, "random") < 4 * 1.35
    assert rms(256, "sobol") / rms(4096, "sobol") > 16


@pytest.mark.long
def test_pytrees_of_outputs_and_the_disc(key):
    estimate = mc.integrate(
        key, lambda x: {"disc": x @ x < 1, "moments": x**2}, [-1, -1], 1, 50_000
    )
    assert_near(estimate, {"disc": np.pi, "moments": [4 / 3, 4 / 3]})
    assert estimate.mcse["moments"].max() < estimate.mcse["disc"] / 10
    assert 7 / 8 * 50_000 < estimate.info.num_draws <= 50_000


@pytest.mark.long
def test_an_infinite_range_finds_its_mass_or_says_that_it_cannot(key):
    def integral(loc, scale, power=0.0, low=-INF):
        def f(x):
            return jnp.stack([x, 1e-9]) * jax.scipy.stats.norm.pdf(
                x, jnp.array([loc, 0.0]), scale
            ) + power / (1 + jnp.abs(x))

        return mc.integrate(key, f, low, INF, 4096)

    far = integral(800.0, 1.0)
    assert_near(far, [800, 1e-9])
    assert np.all(far.mcse < 0.1 * far.value)
    alone = mc.integrate(key, lambda x: x * jax.scipy.stats.norm.pdf(x, 800), -INF, INF, 4096)
    assert_near(alone, 800)
    assert alone.mcse < 1
    assert_near(integral(0.0, 1e-6, low=0.0), [1e-6 * stats.norm.pdf(0), 0.5e-9])
    with pytest.raises(mc.SamplingError, match="not integrable"):
        integral(0.0, 1.0, power=1.0)
    with pytest.raises(mc.SamplingError, match="no mass"):
        integral(0.0, 1.0, low=1e3)


@pytest.mark.long
def test_logs_of_an_unbounded_integral_that_would_underflow(key):
    def log_f(x):
        return -5000 - ((x[0] - 300) / 0.1) ** 2 / 2 - 2 * x[1] + jnp.log(x[2])

    exact = -5000 + np.log(0.1 * np.sqrt(2 * np.pi) / 2 / 2)
    run = jax.jit(lambda low, high: mc.integrate(key, log_f, low, high, 8192, log=True))
    estimate = run(jnp.array([-INF, 0, 0]), jnp.array([INF, INF, 1]))
    assert_near(estimate, exact)
    assert estimate.reliable
    assert estimate.mcse < 0.01
    assert run(jnp.ones(3), jnp.zeros(3)).status == mc.Status.INVALID_PARAMETER


@pytest.mark.parametrize("points", ["random", "sobol"])
@pytest.mark.long
def test_a_tolerance_stops_the_run_or_is_reported_as_missed(key, points):
    def run(tol):
        return mc.expectation(key, jnp.exp, mc.Normal(0, 1), 2**21, points=points, tol=tol)

    tol = 5e-3 if points == "random" else 5e-4
    estimate = run(tol)
    assert_near(estimate, np.exp(0.5))
    assert tol / 3 < estimate.mcse <= tol
    assert estimate.info.num_draws < 2**20
    with pytest.warns(mc.ReliabilityWarning, match="tolerance"):
        assert run(1e-9).info.num_draws == 2**21


def test_a_proposal_reaches_a_far_tail_in_any_batches(key):
    def tail(loc, batch_size):
        return mc.expectation(
            key,
            lambda x: x > 9,
            mc.Normal(loc, 1),
            30_001,
            proposal=mc.Normal(9, 1),
            batch_size=batch_size,
        )

    whole = tail(0.0, None)
    assert_near(whole, stats.norm.sf(9))
    assert whole.info.num_draws == 30_001
    value, slope = jax.jit(jax.value_and_grad(lambda loc: tail(loc, 1024).value))(0.0)
    np.testing.assert_allclose(value, whole.value, rtol=1e-5)
    np.testing.assert_allclose(slope, stats.norm.pdf(9), rtol=5 * whole.mcse / whole.value)


@pytest.mark.parametrize("points", ["random", "midpoint"])
def test_a_proposal_does_not_hide_the_moving_bounds_of_the_distribution(key, points):
    def mean(top):
        dist, wider = mc.Uniform(0, top), mc.Uniform(0, 2 * top)
        return mc.expectation(key, lambda x: x, dist, n, proposal=wider, points=points).value

    # The bound's term is exact, and the score's terms -2 x [x < 1] have variance 5 / 12.
    n = 1024
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(1.0), 0.5, atol=4.4 * np.sqrt(5 / 12 / n))


def test_a_hundred_million_draws_do_not_hit_a_chance_of_1e_minus_10(key):
    def hits(key):
        return 1e8 * mc.expectation(key, lambda k: k, mc.Bernoulli(1e-10), 1e8).value

    # Here running takes longer than compiling, so the optimiser is worth its time.
    assert jax.jit(hits, compiler_options={"xla_backend_optimization_level": 2})(key) < 2.5


def test_gradients_in_the_bounds_see_no_jump_inside(key):
    def area(params):
        return mc.integrate(
            key, lambda x: jnp.where(x > 1, params[1] * x, 0), 0, params[0], 4096
        ).value

    np.testing.assert_allclose(
        jax.jit(jax.grad(area))(jnp.array([2.0, 3.0])), [6, 1.5], rtol=4.4 * 3 / 4096
    )


def test_memory_follows_the_batch_also_under_grad(key):
    def scratch(n):
        slope = jax.grad(
            lambda s: mc.expectation(key, jnp.cos, mc.Normal(0, s), n, batch_size=2**16).value
        )
        return jax.jit(slope).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert scratch(2**30) < 200 * 2**16


def test_sums_stay_right_far_past_two_to_the_31(dtype):
    rows = np.random.default_rng(0).exponential(size=(4, 256, 1)).astype(dtype)
    one = Moments.of(
        jnp.asarray(rows), jnp.zeros((1, 1, 1)), jnp.ones((4, 256), bool), jnp.zeros(4, int), 1, 0
    )
    big = jax.lax.fori_loop(0, 7, lambda _, moments: moments.merged(moments), one)
    total = jax.lax.fori_loop(1, 100_000, lambda _, moments: moments.merged(big), big)
    assert total.size == 1024.0 * 128 * 100_000 > 2**33
    np.testing.assert_allclose(
        total.unscaled(total.mean), rows.mean(dtype=float), rtol=8 * np.finfo(dtype).eps
    )


def test_faults_and_doubts_are_reported(key):
    def run(power, shift):
        return mc.expectation(key, lambda u: (u - shift) ** power, mc.Uniform(0, 1), 100_000)

    with pytest.warns(mc.ReliabilityWarning, match="Pareto k"):
        run(jnp.array(-0.8, float), 0.0)
    with pytest.raises(mc.SamplingError, match="NaN or infinite"):
        run(jnp.array(0.5, float), 1e-3)
    with pytest.raises(TypeError, match="from_uniform"):
        mc.expectation(key, jnp.sin, Bare(), 100, points="sobol")
    with pytest.raises(ValueError, match="must not be NaN"):
        mc.integrate(key, jnp.sin, np.nan, 0, 100)
    with pytest.raises(ValueError, match="proposal must draw"):
        mc.integrate(key, jnp.sum, [0, 0], [1, 1], 100, proposal=mc.Normal(0, 1))


class Bare:
    def sample(self, key):
        return jax.random.normal(key)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x)


def test_merged_moments_count_the_gap_between_their_means():
    rows = np.array([[1.0, 2, 4], [11, 13, 17]])
    used, replicate, unscaled = jnp.ones((1, 3), bool), jnp.zeros(1, int), jnp.zeros((1, 1, 1))
    a, b = (Moments.of(jnp.array(x)[None, :, None], unscaled, used, replicate, 1, 0) for x in rows)
    both = a.merged(b)
    spread = both.unscaled(jnp.sqrt((both.squares + both.carries.squares) / 6))
    np.testing.assert_allclose(spread, rows.std(), rtol=1e-6)
