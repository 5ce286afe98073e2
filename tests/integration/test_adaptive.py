"""`integrate` learns where to put its points."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxmc as mc
from tests.oracles import assert_covers, assert_near, optimised

# Problems of one dimension and size share most of their compiled code.
N, INF, ZERO = 2**14, np.inf, np.zeros(3)


def pole(power):
    """On (0, 5e-4). In float32 a few percent of it lie below the least float that is probed."""
    truth = special.beta(1 - power, 3) * special.betainc(1 - power, 3, 5e-4)
    return lambda x: x**-power * (1 - x) ** 2, 0, 5e-4, truth


def peaks(*parts):
    """Normal densities far from the faces of the unit cube, each with a mass."""
    return (
        lambda x: sum(mass * jnp.exp(norm.logpdf(x, at, sd).sum()) for mass, at, sd in parts),
        0,
        1,
        sum(mass for mass, *_ in parts),
    )


def tilted(correlation, centre, scale, low, high):
    cov = scale**2 * (correlation + (1 - correlation) * np.eye(3))
    precision, truth = np.linalg.inv(cov), np.linalg.det(2 * np.pi * cov) ** 0.5
    return lambda x: jnp.exp(-(x - centre) @ precision @ (x - centre) / 2), low, high, truth


LINES = {
    "pole": pole(0.95),
    "pole at the upper end": (lambda x: (1 - x * x) ** -0.5, 0, 1, np.pi / 2),
    "step": (lambda x: x <= 0, -1, 1e4, 1),
    "step off the origin": (lambda x: x > 99_990, 0, 1e5, 10),
    "narrow peak": (lambda x: norm.pdf(x, 116, 0.5), 0, 1e6, 1),
    "peak on a plain": (lambda x: norm.pdf(x, 7321, 5) + 1e-4, 0, 1e4, 2),
    "small far peak": (lambda x: norm.pdf(x) + 0.01 * norm.pdf(x, -30, 0.1), -INF, INF, 1.01),
    "far bound": (lambda x: jnp.exp(1e4 - x), 1e4, INF, 1),
}
SPACES = {
    "three peaks": peaks((1, 0.25, 0.02), (2, 0.5, 0.02), (0.5, np.array([0.8, 0.2, 0.7]), 0.03)),
    "narrow beside broad": peaks((1, 0.35, 0.06), (1, 0.8, 0.015)),
    "tilted": tilted(0.95, 0.5, 0.05, 0, 1),
    "tilted and far": tilted(0.8, 8, 1, -INF, INF),
    "wide range": tilted(0, 2, 1, -1e3, 3e3),
    "poles": (lambda x: jnp.prod(x**-0.6), 0, 1, 2.5**3),
    "heavy tails": (lambda x: (1 + x @ x) ** -2.5, -INF, INF, 4 * np.pi / 3),
}


@pytest.mark.parametrize("name", LINES)
def test_what_even_points_miss_on_a_line(key, name):
    f, low, high, truth = LINES[name]
    found = mc.integrate(key, f, low, high, N)
    assert_near(found, truth)
    assert found.mcse < 2e-3 * truth and found.info.num_draws <= N


@pytest.mark.parametrize("name", SPACES)
def test_what_even_points_miss_in_space(key, name):
    f, low, high, truth = SPACES[name]
    found = mc.integrate(key, f, ZERO + low, high, N)
    assert_near(found, truth)
    assert found.mcse < 5e-3 * truth and found.info.num_draws <= N


def test_a_map_is_kept_only_if_it_helps_or_is_asked_for(key):
    def run(adapt):
        return mc.integrate(key, lambda x: jnp.cos(4 * x.sum()), ZERO, 1, N, adapt=adapt)

    chosen, forced, even = map(run, (None, True, False))
    for found in (chosen, forced, even):
        assert_near(found, (((np.exp(4j) - 1) / 4j) ** 3).real)
    assert (
        chosen.info.proposal.log_prob(ZERO + 0.3) == 0 != forced.info.proposal.log_prob(ZERO + 0.3)
    )
    assert isinstance(even.info.proposal, mc.Uniform) and even.info.num_draws == N


@pytest.mark.parametrize(("low", "high"), [(-50, 50), (-INF, INF), (ZERO - 50, 50)])
@pytest.mark.long
def test_n_counts_every_evaluation(key, low, high):
    calls = []

    def f(x):
        calls.append(len(x))
        return np.exp(-np.sum(x.reshape(len(x), -1) ** 2, axis=1, dtype=float))

    found = mc.integrate(key, mc.black_box(f, vectorized=True), low, high, N)
    assert_near(found, np.pi ** (np.size(low) / 2))
    assert sum(calls) == found.info.num_draws <= N


def test_logs_vectors_and_a_tolerance(key):
    def logs(x):
        return norm.logpdf(x, np.array([3, 600]), 0.01) - np.array([5000, 0])

    found = mc.integrate(key, logs, 0, 1000, 2**22, log=True, tol=3e-3)
    assert_near(found, [-5000, 0])
    assert found.mcse.max() <= 3e-3 and found.info.num_draws < 2**16


def test_many_outputs_share_a_pilot(key):
    centres = np.linspace(300, 310, 100)
    assert_near(mc.integrate(key, lambda x: norm.pdf(x, centres), -1e4, 1e4, N), np.ones(100))


def test_a_proposal_serves_a_sweep_within_its_box(key):
    f, low, high, _ = pole(0.95)
    proposal = pickle.loads(pickle.dumps(mc.integrate(key, f, low, high, N))).info.proposal
    f, *_, truth = pole(0.93)
    again = mc.integrate(key, f, low, high, N, proposal=proposal)
    assert_near(again, truth)
    assert again.mcse < 1e-3 * truth
    with pytest.raises(mc.SamplingError, match="not integrable"):
        mc.integrate(key, lambda x: x**-1.01, low, high, N, proposal=proposal)
    with pytest.raises(ValueError, match="does not cover"):
        mc.integrate(key, f, low, 1, N, proposal=proposal)
    with pytest.raises(ValueError, match="adapt=True"):
        mc.integrate(key, f, low, high, N, proposal=proposal, adapt=True)


def test_a_learnt_proposal_has_the_density_of_its_draws(key):
    f, low, high, _ = SPACES["tilted"]
    proposal = mc.integrate(key, f, ZERO + low, high, N).info.proposal
    # Any normalised density averages to one over it.
    other = mc.Normal(ZERO + 0.52, 0.04)
    assert_near(
        mc.importance(key, lambda x: other.log_prob(x).sum(), proposal, 2**17).log_normalizer, 0
    )


def test_cancellation_at_tiny_probes_is_no_pole(key, dtype):
    found = mc.integrate(key, lambda x: (jnp.exp(x) - 1 - x) / x**2, 0, 1, 1024)
    assert_near(found, 0.5996203, slack=2000 * np.finfo(dtype).eps + 1e-7)


@pytest.mark.long
def test_lanes_cover_on_poles_peaks_and_jumps(key):
    def f(x, kind):
        kinds = x**-0.7, norm.pdf(x, 0.3, 0.004), x + (x > 0.5 + 0.2 / 512), x < 0.0123, jnp.exp(x)
        return jnp.stack(kinds)[kind]

    def lanes(key):
        return jax.vmap(lambda kind: mc.integrate(key, lambda x: f(x, kind), 0, 1, 4096))(
            jnp.arange(5)
        )

    found = optimised(lambda keys: jax.lax.map(lanes, keys))(jax.random.split(key, 1000))
    truths = np.array([[1 / 0.3, 1, 1 - 0.2 / 512, 0.0123, np.e - 1]])
    # Now and then one point near the pole outweighs the rest, and that run is rightly doubted.
    assert found.reliable[:, 1:].all() and np.mean(found.reliable[:, 0]) > 0.995
    assert_covers(*found.interval(), truths, at_most=1)


@pytest.mark.long
def test_gradients_in_a_wall_that_cuts_a_tilted_peak(key):
    law = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]])

    def area(wall, height):
        def f(x):
            return height * jnp.exp(mc.MultivariateNormal(law.mean, law.cov).log_prob(x))

        return mc.integrate(key, f, jnp.full(2, -300.0), jnp.stack([wall, 500.0]), N).value

    slopes = jax.jit(jax.grad(area, (0, 1)))(0.5, 2.0)
    # The wall's term comes from independent draws, half of them for each coordinate.
    np.testing.assert_allclose(slopes, [2 * stats.norm.pdf(0.5), stats.norm.cdf(0.5)], rtol=0.05)
