import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc.points.stream import Stream
from jaxmc.samplers.markov.arms_hull import ArmsHull, Knots
from jaxmc.samplers.markov.arms_step import ConditionalDensity, arms_move
from tests.oracles import assert_law, assert_mean, assert_near, optimised

INF = np.inf

SHAPES = {
    "bimodal": lambda x: jnp.logaddexp(
        np.log(0.3 / 0.4) - ((x + 3) / 0.4) ** 2 / 2 - np.log(2 * np.pi) / 2,
        np.log(0.7) - (x - 1) - jnp.exp(1 - x),
    ),
    "far apart": lambda x: jnp.logaddexp(-((x + 30) ** 2) / 2, -((x - 30) ** 2) / 2),
    "cauchy": lambda x: -jnp.log1p(x**2),
    "poles": lambda x: -jnp.log(x * (1 - x)) / 2,
    "gumbel": lambda x: x - 800 - jnp.exp(x - 800),
    "linear": lambda x: -x,
    "walled": lambda x: jnp.where(x < 0, -jnp.inf, -x),
    "nan": lambda x: jnp.sqrt(x) - x,
}


def target(index):
    return lambda x: jax.lax.switch(index, list(SHAPES.values()), x)


class Blend:
    def __init__(self, share, first, second):
        self.share, self.parts = share, (first, second)

    def cdf(self, x):
        return self.share * self.parts[0].cdf(x) + (1 - self.share) * self.parts[1].cdf(x)

    def rvs(self, size, random_state):
        first, second = (part.rvs(size=size, random_state=random_state) for part in self.parts)
        return np.where(random_state.random(size) < self.share, first, second)


DISTRIBUTIONS = {
    "bimodal": (Blend(0.3, stats.norm(-3, 0.4), stats.gumbel_r(1)), (-INF, INF)),
    "far apart": (Blend(0.5, stats.norm(-30), stats.norm(30)), (-INF, INF)),
    "cauchy": (stats.cauchy, (-INF, INF)),
    "poles": (stats.beta(0.5, 0.5), (0.0, 1.0)),
    "gumbel": (stats.gumbel_l(800), (-INF, INF)),
    "linear": (stats.expon, (0.0, INF)),
    "walled": (stats.expon, (-INF, INF)),
}
LOG_CONCAVE = {"gumbel", "linear", "walled"}


@optimised
def step_all(key, index, x, support):
    return jax.vmap(lambda key, x: mc.arms_step(key, target(index), x, support=support))(
        jax.random.split(key, len(x)), x
    )


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.long
def test_one_step_leaves_exact_draws_with_their_law(key, dtype, name):
    law, support = DISTRIBUTIONS[name]
    x = law.rvs(
        size=100_000 if name == "bimodal" else 10_000, random_state=np.random.default_rng(0)
    )
    x = np.clip(x, support[0] + 1e-30, support[1] - 1e-7).astype(dtype)
    step = step_all(key, list(SHAPES).index(name), x, support).check()
    assert_law(step.value, law.cdf)
    assert np.mean(step.accepted) == 1 if name in LOG_CONCAVE else np.mean(step.accepted) > 0.8
    assert np.mean(step.value != x) > 0.8


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_chain_has_the_law_and_an_error_to_match(key, name):
    law, support = DISTRIBUTIONS[name]
    sample = mc.arms(
        key,
        target(list(SHAPES).index(name)),
        799 if name == "gumbel" else 0.5,
        50_000,
        support=support,
    )
    assert_law(sample.values[::2], law.cdf)
    edge = float(np.quantile(sample.values[:100], 0.3))
    assert_near(sample.probability(lambda x: x < edge), law.cdf(edge))
    assert (
        sample.info.acceptance_rate == 1
        if name in LOG_CONCAVE
        else sample.info.acceptance_rate > 0.99
    )
    assert sample.ess > 0.8 * 50_000


def test_failures_are_named(key, dtype):
    for name, init, message in [
        ("walled", -1, "zero density"),
        ("nan", 1, "NaN.*support"),
        ("linear", 0, "not integrable"),
    ]:
        index = list(SHAPES).index(name)
        with pytest.raises(mc.SamplingError, match=message):
            mc.arms(key, target(index), init, 50_000)
        with pytest.raises(mc.SamplingError, match=message):
            step_all(key, index, np.full(10_000, init, dtype), (-INF, INF)).check()
    with pytest.raises(ValueError, match="point of the support"):
        mc.arms(key, jnp.sin, 2, 10, support=(0, 1))


def rippled(x):
    """Finer than any hull, so only the Metropolis test can give E[sin(3000 x)] its 0.45."""
    return -(x**2) / 2 + jnp.log1p(0.9 * jnp.sin(3000 * x))


def test_a_chain_corrects_a_hull_that_lies_too_low(key):
    chain = mc.arms(key, rippled, 0.0, 50_000)
    assert chain.info.acceptance_rate < 0.99
    assert_near(chain.expectation(lambda x: jnp.sin(3000 * x)), 0.45)


def test_a_step_corrects_a_hull_that_lies_too_low(key, dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000).astype(dtype)
    x = x[1.9 * rng.random(len(x)) < 1 + 0.9 * np.sin(3000 * x)]
    step = jax.jit(jax.vmap(lambda key, x: mc.arms_step(key, rippled, x)))
    assert_mean(np.sin(3000 * step(jax.random.split(key, len(x)), x).check().value), 0.45)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("shape", [0.02, 0.1, 1])
@pytest.mark.long
def test_a_step_keeps_the_law_beside_a_steep_flank_from_any_grid(key, dtype, shape, side):
    """The secants of such a flank cross within rounding of a knot."""
    rng, n = np.random.default_rng(0), 10_000
    law, ends = stats.loggamma(shape), np.array([-INF, INF], dtype)
    x = (side * law.rvs(n, random_state=rng)).astype(dtype)
    starts = (rng.uniform(1, 80, (n, 2)) * [-1, 1] / shape).astype(dtype)
    line = ConditionalDensity.of(lambda x: shape * side * x - jnp.exp(side * x))

    def step(key, x, start):
        options = {"warmup": 0, "spare": 5, "skip": jnp.bool_(False)}
        return arms_move(Stream.from_key(key), line, x, tuple(ends), tuple(start), **options)

    move = jax.jit(jax.vmap(step))(jax.random.split(key, n), x, starts)
    assert np.all(move.fault.ok) and np.mean(move.accepted) > 0.99
    assert_law(side * move.x, law.cdf)


def test_a_hull_has_finite_mass_through_any_knots(dtype):
    rng, shape = np.random.default_rng(0), (20_000, 8)
    x = np.cumsum(10 ** rng.uniform(-2, 2, shape), axis=1).astype(dtype)
    depth = 10 ** (np.log10(np.finfo(dtype).max) * rng.random(shape) ** 3)
    values = np.where(rng.random(shape) < 0.1, -INF, -depth).astype(dtype)
    bounds = np.array([0, INF], dtype)
    hull = jax.jit(jax.vmap(lambda *knots: ArmsHull.of(Knots(*knots), *bounds)))(x, values)
    assert np.all(np.isfinite(hull.ends))
