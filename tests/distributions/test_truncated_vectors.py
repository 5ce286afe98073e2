import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.boxes import covariance, gradient, log_probability
from tests.oracles import FALSE_ALARM, Z, assert_law, assert_mean, assert_near

inf, N = np.inf, 20_000
LOADINGS = np.array([0.8, -0.5, 0.9])
MEAN, SCALE = np.array([1, -2, 0.5]), np.array([2, 1, 0.25])
BOXES = {
    "bulk": ([-1, -inf, 0], [2, 0.5, inf]),
    "against the grain": ([2, 1, -inf], [inf, inf, -1]),
    "1e-30": ([10, -inf, 10.5], [inf, -7, 12]),
    "narrow": ([1, -inf, -2], [1 + 2.0**-6, 0, 3]),
}


def uncut(df=None, mean=MEAN):
    cov = covariance(LOADINGS) * np.outer(SCALE, SCALE)
    return (
        mc.MultivariateNormal(mean, cov) if df is None else mc.MultivariateStudentT(df, mean, cov)
    )


def placed(z):
    # Copies, since JAX 0.10 remembers a NumPy array's type from the other precision's tests.
    return jnp.array(MEAN) + jnp.array(SCALE) * z


def cut(name, df=None):
    return mc.Truncated(uncut(df), *(MEAN + SCALE * np.array(BOXES[name])))


@pytest.mark.parametrize(
    ("name", "df"), [*((name, None) for name in BOXES), ("bulk", 0.75), ("1e-30", 3), ("narrow", 9)]
)
@pytest.mark.long
def test_draws_fall_in_each_corner_of_the_box_as_often_as_they_should(key, name, df):
    dist, (low, high) = cut(name, df), np.array(BOXES[name])
    x = np.asarray(dist.sample(key, N), float)
    assert np.all((x > np.asarray(dist.support[0])) & (x < np.asarray(dist.support[1])))
    z, whole = (x - MEAN) / SCALE, log_probability(LOADINGS, low, high, df)
    # The corner comes from other draws. Eight cells test the dependence too.
    corner = (np.quantile(dist.sample(jax.random.key(1), N), 0.7, axis=0) - MEAN) / SCALE
    cells = np.array(list(np.ndindex(2, 2, 2)), bool)
    shares = [
        log_probability(LOADINGS, np.where(c, corner, low), np.where(c, high, corner), df)
        for c in cells
    ]
    counts = np.array([np.all((z > corner) == c, axis=1).sum() for c in cells])
    expected = N * np.exp(np.array(shares) - whole)
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), 7) > FALSE_ALARM
    ranks = stats.rankdata(z[:, 0])
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < Z / N**0.5

    cov = covariance(LOADINGS) * np.outer(SCALE, SCALE)
    oracle = stats.multivariate_t(MEAN, cov, df or inf).logpdf(x[:5]) - whole
    allowed = stats.t.isf(FALSE_ALARM / 2, 7) * dist.log_prob_error + 1e-5 * (1 + abs(whole))
    assert np.all(np.abs(dist.log_prob(x[:5]) - oracle) < allowed) and allowed < 0.05
    assert dist.log_prob(np.where(np.isinf(low), x[0], dist.low - 1)) == -inf


def test_draws_keep_their_digits_at_a_bound_far_from_the_mean(key):
    dist = mc.MultivariateNormal([-100, 0, 50], np.eye(3))
    x = np.asarray(mc.Truncated(dist, [0, 0, -inf], [inf, 1e-20, 0]).sample(key, N), float)
    assert_law(x[:, 0], stats.truncnorm(100, inf, loc=-100).cdf)
    assert_law(x[:, 1], stats.uniform(0, 1e-20).cdf)
    assert_law(x[:, 2], stats.truncnorm(-inf, -50, loc=50).cdf)
    assert len(np.unique(x[:, 0])) > 0.9 * N


def test_it_is_a_value_and_draws_the_same_under_jit(key):
    dist = cut("bulk")
    assert repr(dist).startswith("Truncated(dist=MultivariateNormal(")
    eager = mc.draw(key, pickle.loads(pickle.dumps(dist)), 1500)
    compiled = jax.jit(lambda dist: mc.draw(key, dist, 1500).values)(dist)
    np.testing.assert_allclose(eager.values, compiled, rtol=1e-4, atol=1e-4)
    assert copy.copy(mc.Truncated(dist=mc.Normal(0, 1), low=0)).low == 0
    assert mc.Truncated(dist=uncut(), high=1).low.tolist() == [-inf] * 3


def test_what_cannot_be_done_is_refused(key):
    with pytest.raises(ValueError, match="low must be below high"):
        mc.Truncated(uncut(), [0, 1, 0], 1)
    with pytest.raises(mc.SamplingError, match="singular"):
        mc.Truncated(mc.MultivariateNormal(np.zeros(3), np.ones((3, 3))), 0)
    with pytest.raises(mc.SamplingError, match="PRECISION_LIMIT"):
        mc.Truncated(uncut(), 1e9)
    with pytest.raises(TypeError, match="points='random'"):
        mc.draw(key, cut("bulk"), 64, points="sobol")
    with pytest.raises(TypeError, match="sample_and_score"):
        jax.eval_shape(jax.grad(lambda a: mc.Truncated(uncut(), a).sample(key).sum()), 0.0)


@pytest.mark.long
def test_a_hopeless_box_names_gibbs(key):
    """A random walk that must stay in a corridor for 300 steps."""
    steps = np.arange(1, 301)
    walk = mc.MultivariateNormal(np.zeros(300), np.minimum.outer(steps, steps))
    with pytest.raises(mc.SamplingError, match="gibbs"):
        mc.Truncated(walk, -2, 2)


@pytest.mark.parametrize("df", [None, pytest.param(6.0, marks=pytest.mark.long)])
def test_gradients_follow_the_mean_and_the_bounds(key, df):
    low, high = np.array(BOXES["bulk"])
    up, down, part = np.array([1, 0, -0.5]), np.array([0.5, 1, 0]), np.array([0, -inf, 0.5])

    def dist(moves):
        ends = low + moves[0] * up, high + moves[1] * down
        return mc.Truncated(uncut(df, placed(moves[2])), *map(placed, ends))

    def share(moves, key):
        draws = mc.draw(key, dist(moves), 3000)
        return draws.probability(lambda x: jnp.all(x > placed(part))).value

    def oracle(moves):
        top = high + moves[1] * down - moves[2]
        return np.exp(
            log_probability(LOADINGS, part - moves[2], top, df)
            - log_probability(LOADINGS, low + moves[0] * up - moves[2], top, df)
        )

    run = jax.jit(lambda keys: jax.lax.map(lambda k: jax.grad(share)(jnp.zeros(3), k), keys))
    found = run(jax.random.split(key, 30))
    assert_mean(found, gradient(oracle, 3))
    assert np.all(np.std(found, axis=0) < 0.05)


@pytest.mark.long
def test_the_density_has_the_slope_of_its_constant_and_bare_draws_have_none(key):
    def dist(a):
        return mc.Truncated(uncut(), placed(a))

    found = jax.jit(jax.jacfwd(lambda a: dist(a).log_prob(MEAN + 9)))(1.0)
    truth = -gradient(lambda h: log_probability(LOADINGS, 1 + h, inf), 1)[0]
    assert found == pytest.approx(truth, rel=1e-3)
    with pytest.raises(TypeError, match="sample_and_score"):
        jax.eval_shape(jax.jacfwd(lambda a: mc.draw(key, dist(a), 10).values.sum()), 1.0)


@pytest.mark.long
def test_a_child_in_a_joint_model_is_streamed(key):
    def child(sd):
        return mc.Truncated(mc.MultivariateNormal([0, 0], sd**2 * (0.5 + np.eye(2) / 2)), 0)

    model = mc.Joint({"sd": mc.Uniform(1, 2), "x": child})
    found = mc.expectation(key, lambda v: v["x"][0], model, 256)
    assert_near(found, 1.5 * 2.25 / np.sqrt(2 * np.pi))


def test_the_tilt_is_found_under_strong_correlations(key):
    """Far from the best tilt the rate would be below e^-100, and the law would be refused."""
    rng, lag = np.random.default_rng(0), np.abs(np.subtract.outer(range(12), range(12)))
    cov = rng.choice([-0.99, 0.9, 0.99], 200)[:, None, None] ** lag
    side, start = rng.choice([-1, 1], (200, 12)), rng.normal(size=(200, 12)) / 2
    low, high = np.where(side > 0, start, -inf), np.where(side > 0, inf, start)

    def rate(problem):
        cov, low, high = problem
        return mc.Truncated(mc.MultivariateNormal(np.zeros(12), cov), low, high).acceptance_rate

    assert np.all(jax.jit(lambda x: jax.lax.map(rate, x))((cov, low, high)) > 0.05)
