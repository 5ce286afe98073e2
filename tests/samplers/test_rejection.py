import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.backend.devices import CPU
from jaxmc.points.stream import Stream
from jaxmc.samplers.rejection import sampler as inside

N = 4000
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Each statistical check has a false-alarm rate of about 1e-4.
Z, ALARM = 4, 1e-4


def assert_near(estimate, truth):
    assert abs(estimate.value - truth) < Z * estimate.mcse


def assert_law(values, law):
    assert stats.kstest(np.asarray(values, float), law.cdf).pvalue > ALARM


def family(shift=0.0, mean=0.0, sd=1.0, cauchy=0.0, step=0.0, low=-np.inf):
    """One program for many targets, so that they share one compilation."""

    def log_density(x):
        smooth = shift - 0.5 * ((x - mean) / sd) ** 2 - cauchy * jnp.log1p(x**2)
        return jnp.where(x < low, -jnp.inf, smooth + jax.nn.log_sigmoid(step * x) + math.log(2))

    return log_density


@pytest.mark.parametrize("log_bound", [LOG_SQRT_2PI, None])
def test_posterior_under_a_tight_or_found_bound(key, log_bound):
    target = family(mean=1.0, cauchy=1.0)
    draws = mc.rejection(key, target, mc.Normal(1, 1), N, log_bound=log_bound)
    x = np.asarray(draws.values)
    assert x.shape == (N,)
    assert abs(x.mean() - 0.5542021) < Z * 0.7827853 / math.sqrt(N)
    assert_near(draws.log_normalizer, 0.2666692)
    assert LOG_SQRT_2PI - 1e-6 < draws.info.log_bound < LOG_SQRT_2PI + 0.011
    assert draws.info.acceptance_rate == pytest.approx((N - 1) / (draws.info.num_proposals - 1))
    assert draws.info.num_evaluations >= draws.info.num_proposals


@pytest.mark.parametrize("shift", [0.0, -300.0, 5000.0])
def test_a_bound_that_is_tight_everywhere_accepts_all(key, shift):
    bound = LOG_SQRT_2PI + shift
    draws = mc.rejection(key, family(shift), mc.Normal(0, 1), N, log_bound=bound)
    assert draws.info.acceptance_rate > 0.998
    assert_near(draws.log_normalizer, bound)


@pytest.mark.parametrize(
    ("target", "proposal", "log_bound", "status"),
    [
        (family(), (0, 1), LOG_SQRT_2PI - 1e-3, "BOUND_EXCEEDED"),
        (family(shift=np.nan), (0, 1), 1.0, "NAN_DENSITY"),
        (family(shift=np.inf), (0, 1), 1.0, "INFINITE_DENSITY"),
        (family(low=50.0), (0, 1), 1.0, "NO_MASS"),
        (family(low=50.0), (0, 1), None, "NO_MASS"),
        (family(mean=50.0), (0, 1), 1.0, "LOOP_CAP"),
        (family(sd=np.inf, cauchy=1.0), (0, 1), None, "UNBOUNDED_RATIO"),
        (family(sd=np.inf, cauchy=1.0), (0, 30), None, "UNBOUNDED_RATIO"),
        (family(sd=1.01), (0, 1), None, "UNBOUNDED_RATIO"),
        (family(mean=-0.1), (0, 1), None, "UNBOUNDED_RATIO"),
        (family(cauchy=-0.5), (0, 1), None, "UNBOUNDED_RATIO"),
    ],
)
def test_failures(key, target, proposal, log_bound, status):
    with pytest.raises(mc.SamplingError, match=status):
        mc.rejection(key, target, mc.Normal(*proposal), N, log_bound=log_bound)
    draws = mc.rejection(key, target, mc.Normal(*proposal), N, log_bound=log_bound, throw=False)
    assert np.isnan(draws.values).all()
    assert np.isnan(draws.log_normalizer.value)


@pytest.mark.parametrize(
    ("target", "proposal", "log_bound", "law"),
    [
        (family(step=1.0), (0, 1), LOG_SQRT_2PI + math.log(2), None),  # Reached at infinity.
        (family(mean=800.0, sd=1e-2), (800, 2e-2), math.log(2e-2) + LOG_SQRT_2PI, (800, 1e-2)),
        (family(sd=1e-6), (0, 1e-4), math.log(1e-4) + LOG_SQRT_2PI, (0, 1e-6)),
        (family(-1e3, 1e6, 1e6), (0, 2e6), math.log(2e6) + LOG_SQRT_2PI + 1 / 6 - 1e3, (1e6, 1e6)),
        (family(sd=0.5, low=1.0), (0, 1), LOG_SQRT_2PI - 1.5, None),  # Reached at a cliff.
    ],
)
def test_found_bounds_are_close(key, target, proposal, log_bound, law):
    draws = mc.rejection(key, target, mc.Normal(*proposal), N)
    assert log_bound < draws.info.log_bound < log_bound + 0.02
    if law:
        assert_law(draws.values, stats.norm(*law))


@pytest.mark.parametrize(
    ("target", "proposal", "log_bound"),
    [
        (family(shift=1e7), (0, 2), 1e7 + 2),
        (family(mean=1e6, sd=1e-3), (1e6, 2e-3), math.log(2e-3) + 1),
    ],
)
def test_float32_says_what_it_cannot_resolve(key, dtype, target, proposal, log_bound):
    draws = mc.rejection(key, target, mc.Normal(*proposal), N, log_bound=log_bound, throw=False)
    assert draws.status == (mc.Status.PRECISION_LIMIT if dtype is np.float32 else mc.Status.OK)


def test_bound_exceeded_gives_the_ratio_seen(key):
    def peak(x):
        return jax.scipy.stats.norm.logpdf(x, 2.5, 0.02)

    with pytest.raises(mc.SamplingError, match=r"bound exceeded.* is 4\.\d+ at x = 2\.[45]"):
        mc.rejection(key, peak, mc.Uniform(0, 5), N, log_bound=0)


def test_bounded_proposals(key):
    def beta(a, b):
        return lambda x: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x)

    for a, b in [(7.0, 14.0), (1.0, 3.0), (300.0, 1.0)]:  # The last two peak at a bound.
        assert_law(mc.rejection(key, beta(a, b), mc.Uniform(0, 1), N).values, stats.beta(a, b))
    for a, b in [(0.5, 1.0), (2.0, 0.7)]:
        with pytest.raises(mc.SamplingError, match="tails are too light"):
            mc.rejection(key, beta(a, b), mc.Uniform(0, 1), N)

    p = np.asarray(mc.rejection(key, beta(7.0, 14.0), mc.Uniform(0, 1), N).values)
    four_of_seven = stats.binom.sf(3, 7, p)
    assert abs(four_of_seven.mean() - 0.2035539) < Z * stats.sem(four_of_seven)


def test_restarts_when_the_search_missed_a_peak(key):
    # The pilot meets the spike with probability 0.02; the run misses it with 5e-5.
    width, height, n = 2e-5, 10.0, 500_000

    def spiked(x):
        return jnp.where(jnp.abs(x - 0.3) < width / 2, math.log(height), 0.0)

    draws = mc.rejection(key, spiked, mc.Uniform(0, 1), n, support=(0, 1))
    assert draws.info.log_bound > math.log(height) + 0.05  # Raised, not found by the search.
    hits = int(np.sum(np.abs(np.asarray(draws.values) - 0.3) < width))
    assert stats.binomtest(hits, n, width * (height + 1)).pvalue > ALARM


def test_a_given_bound_traces_no_search(key, monkeypatch):
    monkeypatch.setattr(inside, "find_bound", None)
    jax.eval_shape(lambda: mc.rejection(key, jnp.sin, mc.Normal(0, 1), 3, log_bound=0))


def test_squeeze_saves_evaluations_and_changes_no_draw(key):
    seen = []

    def counted(x):
        seen.append(np.size(x))
        return np.zeros(np.shape(x), np.float32)

    def semicircle(x):
        # float32, since the callback's thread does not see this test's precision.
        zero = jax.pure_callback(counted, jnp.float32(0), x, vmap_method="expand_dims")
        return 0.5 * jnp.log1p(-x * x) + zero

    def run(lift):
        def squeeze(x):
            return jnp.log1p(-x * x) + lift

        seen.clear()
        return mc.rejection(
            key, semicircle, mc.Uniform(-1, 1), N, log_bound=math.log(2), log_squeeze=squeeze
        )

    plain, squeezed = run(-np.inf), run(0.0)
    probes = 6 * 64
    assert squeezed.info.num_evaluations + probes == sum(seen)
    assert squeezed.info.num_evaluations < 0.4 * plain.info.num_evaluations
    np.testing.assert_array_equal(squeezed.values, plain.values)
    assert_law(squeezed.values, stats.semicircular)
    assert_near(squeezed.log_normalizer, math.log(math.pi / 2))
    for lift in (0.1, 30.0):  # The second accepts everything by itself.
        with pytest.raises(mc.SamplingError, match=f"squeeze is above.* is {lift:g}|is 0.0999"):
            run(lift)


class CountAndPoint:
    """A user's own proposal of a mixed pytree."""

    def sample(self, key, shape=()):
        first, second = jax.random.split(key)
        return {"k": jax.random.randint(first, (), 0, 4), "x": jax.random.normal(second, (2,))}

    def log_prob(self, draw):
        return jax.scipy.stats.norm.logpdf(draw["x"]).sum() - math.log(4)


def test_mixed_pytree_from_a_foreign_proposal(key):
    def run(sd):
        def target(draw):
            return jnp.log(draw["k"] + 1.0) - 0.5 * jnp.sum(((draw["x"] - 0.5) / sd) ** 2)

        return mc.rejection(key, target, CountAndPoint(), N, throw=False)

    draws = run(0.5)
    assert stats.chisquare(np.bincount(draws.values["k"]), N * np.arange(1, 5) / 10).pvalue > ALARM
    assert_law(draws.values["x"][:, 1], stats.norm(0.5, 0.5))
    assert_near(draws.log_normalizer, math.log(10 * 2 * math.pi * 0.25))
    assert 0 < draws.info.log_bound - (math.log(16 * 2 * math.pi) + 1 / 3) < 0.011
    failed = run(1.2)
    assert failed.status == mc.Status.UNBOUNDED_RATIO
    assert (failed.values["k"] == np.iinfo(failed.values["k"].dtype).min).all()


def test_search_stays_in_a_numpyro_support(key):
    numpyro = pytest.importorskip("numpyro.distributions")
    proposal = numpyro.Exponential(0.5, validate_args=False)
    draws = mc.rejection(key, lambda x: -x, proposal, N, support=(0, None))
    assert_law(draws.values, stats.expon)
    assert 0 < draws.info.log_bound - math.log(2) < 0.011


def test_single_draws_in_many_lanes_with_bad_and_slow_ones(key):
    def one(key, width, scale):
        def box(x):
            return jnp.where((x > 0) & (x < width), -x / width, -jnp.inf)

        return mc.rejection(key, box, mc.Exponential(1 / scale), 1, log_bound=jnp.log(scale))

    lanes = 20_000
    width, scale = np.ones(lanes), np.full(lanes, 2.0)
    width[:3], scale[3] = (1e-5, -1, 3), np.nan
    draws = jax.jit(jax.vmap(one))(jax.random.split(key, lanes), width, scale)
    codes = [mc.Status.OK, mc.Status.NO_MASS, mc.Status.BOUND_EXCEEDED, mc.Status.INVALID_PARAMETER]
    assert draws.status[:4].tolist() == codes
    assert 0 < draws.values[0, 0] < 1e-5
    assert_law(draws.values[4:, 0], stats.truncexpon(1))
    rate = (1 - math.exp(-1)) / 2
    assert abs(draws.info.acceptance_rate[4:].mean() - rate) < Z * math.sqrt(rate / lanes)
    assert stats.ttest_1samp(draws.info.num_proposals[4:], 1 / rate).pvalue > ALARM


@pytest.mark.parametrize("n", [1, 2, 5, 30, 1000])
@pytest.mark.long
def test_log_normalizer_covers(n):
    """Sums the negative binomial law of the rejections, so there is no sampling error."""
    rejected = np.arange(60_000)
    value, mcse = jax.jit(inside.log_normalizer)(jnp.zeros(()), n, jnp.asarray(n + rejected, float))
    reach = stats.t.ppf(0.975, inside._DF_PER_DRAW * n) * np.asarray(mcse)
    for rate in [*np.linspace(0.02, 0.98, 49), 0.995, 0.997, 0.999, 1]:
        covered = np.abs(np.asarray(value) - math.log(rate)) < reach
        coverage = stats.nbinom.pmf(rejected, n, rate) @ covered
        assert coverage > 0.93
        assert coverage < 0.97 or n * (1 - rate) < 25


def test_blocks_can_be_replayed(key):
    proposal, n = mc.Normal(0.0, 9.0), N
    draws = mc.rejection(key, family(), proposal, n, log_bound=3.2)
    size, stream = inside._block_size(n, 1, CPU), Stream.from_key(key).fork(0)
    propose = jax.jit(lambda b: inside.propose(stream, b, proposal, size, draws.values.dtype))
    x, u = np.concatenate([propose(b) for b in range(12 * 2 * n // size + 1)], axis=1)
    (kept,) = np.nonzero(np.log(u) < -0.5 * x**2 - stats.norm.logpdf(x, 0, 9) - 3.2)
    np.testing.assert_allclose(draws.values, x[kept[:n]], rtol=1e-6)
    assert draws.info.num_proposals == kept[n - 1] + 1


def test_gradients_match_closed_forms(key):
    def answers(rate):
        draws = mc.rejection(
            key, lambda x: jnp.log(x) - rate * x, mc.Exponential(1.0), N, log_bound=-1.0
        )
        return jnp.stack([draws.expectation().value, draws.log_normalizer.value])

    # Gamma(2, 2): the mean is 2 / rate and Z is 1 / rate^2. The score is -x.
    slopes = jax.jit(jax.jacrev(answers))(2.0)
    errors = np.sqrt(np.array([1.25, 0.5]) / N)
    assert (np.abs(slopes - np.array([-0.5, -1])) < Z * errors).all()


def test_search_transforms_and_lowers(key):
    def log_z(rate):
        return mc.rejection(key, lambda x: -rate * x, mc.Exponential(1.0), 50).log_normalizer.value

    slopes = jax.jit(jax.vmap(jax.grad(log_z)))
    jax.export.export(slopes, platforms=["cuda", "tpu"])(jnp.array([2.0, 3.0]))


@pytest.mark.parametrize(
    "options", [{"log_bound": np.inf}, {"log_bound": [0, 1]}, {"log_squeeze": 1}, {"max_tries": 0}]
)
def test_wrong_arguments(key, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        mc.rejection(key, jnp.sin, mc.Normal(0, 1), 10, **options)
