import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.models import bioassay
from tests.oracles import assert_law, assert_near


def beta_grid(a, b, low=0.0, high=1.0, **options):
    return mc.grid(
        lambda p: (a - 1) * jnp.log(p) + (b - 1) * jnp.log1p(-p), low, high, 200, **options
    )


def assert_within_error(estimate, truth, most, slack=0.0):
    error = np.abs(np.asarray(estimate.value, float) - truth)
    assert np.all(error <= 1.96 * estimate.mcse + slack), (estimate, truth)
    assert np.all(estimate.mcse < most), estimate
    assert np.all(estimate.reliable), estimate


def test_six_successes_in_nineteen():
    sample, law = beta_grid(7.0, 14.0), stats.beta(7, 14)
    np.testing.assert_allclose(sample.values, (np.arange(200) + 0.5) / 200, rtol=1e-6)
    np.testing.assert_allclose(sample.info.marginals, law.pdf(sample.info.axes) / 200, atol=1e-6)

    def four_or_more(p):
        return p**4 * (35 - 84 * p + 70 * p**2 - 20 * p**3)

    assert_within_error(sample.expectation(four_or_more), 0.2035539, 1e-6, slack=5e-8)
    assert_within_error(sample.log_normalizer, special.betaln(7, 14), 1e-5)
    cuts, levels = np.linspace(0.1, 0.7, 47), np.linspace(0.002, 0.998, 47)
    assert_within_error(sample.probability(lambda p: p > cuts), law.sf(cuts), 4 / 200)
    assert_within_error(sample.quantile(levels), law.ppf(levels), 2 / 200)
    assert sample.smooth() is sample


def test_bioassay():
    sample = mc.grid(bioassay, [-5, -10], [12, 70], 150)
    assert sample.values.shape == (150**2, 2)
    assert sample.info.marginals.shape == (2, 150)
    means = np.array([1.3147, 11.6356])
    assert_within_error(sample.expectation(), means, 1e-3, slack=5e-5)
    found = np.sum(sample.info.axes * sample.info.marginals, axis=1)
    np.testing.assert_allclose(found, means, atol=1e-3)
    # A tighter box loses a tail, which the error must count.
    with pytest.warns(mc.ReliabilityWarning, match="edge"):
        estimate = mc.grid(bioassay, [-5, -10], [12, 30], 150).expectation()
    assert np.all(np.abs(estimate.value - means) < 1.96 * estimate.mcse)


def test_errors_at_true_bounds_and_poles():
    for a, b in [(1.0, 20.0), (2.0, 2.0), (0.5, 0.7), (1.5, 1.0)]:
        sample = beta_grid(a, b, support=(0, 1))
        assert_within_error(sample.log_normalizer, special.betaln(a, b), 0.05)
    assert beta_grid(2.0, 2.0).reliable


def test_doubts_about_edges_and_coarse_cells():
    def normal(sd, low, high, **options):
        return mc.grid(lambda x: -((x / sd) ** 2) / 2, low, high, 40, **options)

    assert normal(1.0, -4, 4.2).reliable
    assert normal(1.0, -10, 11).reliable
    assert normal(1.0, 0, 5, support=(0, None)).reliable
    for bounds, support in [((0, 5), None), ((0, 2), (0, np.inf))]:
        with pytest.warns(mc.ReliabilityWarning, match="edge of the grid"):
            normal(1.0, *bounds, support=support)
    for sd, bounds in [(0.1, (-4, 4)), (0.01, (-4, 4.1))]:
        with pytest.warns(mc.ReliabilityWarning, match="too far apart"):
            normal(sd, *bounds)


def test_a_constant_in_the_log_density_changes_only_log_z():
    sample = mc.grid(lambda x: 300 * x - 400 * jax.nn.softplus(x), 0.0, 2.5, 200)
    assert_within_error(sample.log_normalizer, special.betaln(300, 100), 1e-3)
    mean = special.digamma(300) - special.digamma(100)
    assert_within_error(sample.expectation(), mean, 1e-4)


def test_gradients_in_the_density_and_the_bounds():
    def answers(theta):
        rate, low, high = theta

        def log_density(x):  # With no mass, and a NaN slope, below 0.
            return jnp.log(jnp.exp(-rate * x) * (x > 0))

        sample = mc.grid(log_density, low, high, 1000, support=(low, high))
        found = sample.log_normalizer, sample.expectation(), sample.probability(lambda x: x > 1)
        return jnp.stack([estimate.value for estimate in (*found, sample.quantile(0.7))])

    def exact(theta):
        rate, low, high = theta[0], max(theta[1], 0), theta[2]
        law = stats.truncexpon(rate * (high - low), low, 1 / rate)
        log_z = np.log((np.exp(-rate * low) - np.exp(-rate * high)) / rate)
        return np.array([log_z, law.mean(), law.sf(1), law.ppf(0.7)])

    jacobian = jax.jit(jax.jacrev(answers))
    for theta in np.array([[1.5, 0.2, 2.2], [1.5, -0.5, 2.0]]):
        steps = [(exact(theta + step) - exact(theta - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
        # Means are right to the square of the step, 0.0025, and quantiles to the step.
        found, right = jacobian(theta), np.transpose(steps)
        np.testing.assert_allclose(found[:3], right[:3], atol=10 * 0.0025**2)
        np.testing.assert_allclose(found[3], right[3], atol=2 * 0.0025)


def test_jitter_fills_the_cells_and_its_bias_is_counted(key):
    sample = mc.grid(lambda x: -(x**2) / 2, -7, 7, 20)
    draws = sample.resample(key, 200_000, method="multinomial", jitter=True)
    cumulative = np.append(0, np.cumsum(stats.norm.pdf(np.asarray(sample.values, float))))
    edges = np.linspace(-7, 7, 21)
    assert_law(draws.values, lambda x: np.interp(x, edges, cumulative / cumulative[-1]))
    assert_near(draws.expectation(jnp.square), 1)
    with pytest.raises(ValueError, match="made by `grid`"):
        draws.resample(key, 10, jitter=True)


def test_bad_input_is_loud():
    for message, arguments in {
        "finite bounds": (0, np.inf, 5),
        r"100\^12.*limit.*importance": (0, np.ones(12), 100),
    }.items():
        with pytest.raises(ValueError, match=message):
            mc.grid(jnp.sum, *arguments)
    with pytest.raises(ValueError, match="within support"):
        beta_grid(7.0, 14.0, -1.0, support=(0, 1))
    with pytest.raises(mc.SamplingError, match=r"NaN at x = -0\.99"):
        beta_grid(7.0, 14.0, -1.0)


def test_a_traced_box_beyond_the_support_fails_alone():
    def run(low):
        return mc.grid(lambda x: -x * x / 2, low, 8, 400, support=(0, np.inf))

    lanes = jax.jit(jax.vmap(run))(jnp.array([0.0, -8.0]))
    assert lanes.status.tolist() == [mc.Status.OK, mc.Status.INVALID_PARAMETER]
    good, bad = lanes.expectation().value
    assert good == pytest.approx(np.sqrt(2 / np.pi), abs=1e-4) and np.isnan(bad)


def test_mass_at_an_edge_is_not_also_blamed_on_the_spacing():
    cut = jax.jit(lambda: mc.grid(lambda x: 7 * jnp.log1p(-x), 0, 1, 200).expectation())()
    assert cut.doubts == mc.Doubt.MASS_AT_EDGE
