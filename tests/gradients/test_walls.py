"""Walls, steps, kinks and atoms of a density that move with a parameter, and moving proposals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import special

import jaxmc as mc
from tests.oracles import assert_mean

WIDE = mc.Cauchy(1, 2)


def wall(a):
    """An exponential that starts at a."""
    return lambda x: jnp.where(x > a, -x, -jnp.inf)


def stepped(a):
    """On (0, 2) it doubles at a, so its entropy is log(4 - a) - 2 log(2) (2 - a) / (4 - a)."""
    return mc.from_log_density(lambda x: jnp.where(x > a, np.log(2), 0.0), support=(0, 2))


class Stepped(mc.Univariate):
    """The same on (0, 4), as a family."""

    a: float = mc.parameter("(0, 4)")
    support = (0, 4)

    def log_prob(self, x):
        return jnp.log(jnp.where(x > self.a, 2, 1) / (8 - self.a))

    def log_cdf(self, x):
        return jnp.log(jnp.maximum(x, 2 * x - self.a) / (8 - self.a))


class OwnUniform:
    def __init__(self, top):
        self.top = top

    def sample(self, key):
        return self.top * jax.random.uniform(key)

    def log_prob(self, x):
        return jnp.where((x > 0) & (x < self.top), -jnp.log(self.top), -jnp.inf)


def bent(x):
    return jnp.minimum(x, x / 2)


def bent_normal(a):
    return mc.Transformed(
        mc.Normal(), lambda x: bent(x) + a, lambda y: jnp.maximum(y - a, 2 * (y - a))
    )


def observed_uniform(b, key):
    model = mc.Joint({"t": mc.Exponential(1), "y": lambda t: mc.Uniform(0, b * t)})
    return mc.likelihood_weighting(key, model, {"y": 1.0}, 4000).log_normalizer.value


def predicted(b, key):
    """The data say nothing, so the mean is the prior's."""
    model = mc.Joint({"t": mc.Uniform(0, b), "y": lambda t: mc.Normal(0 * t, 1)})
    draws = mc.likelihood_weighting(key, model, {"y": 0.0}, 500)
    return mean(draws.predict(key, lambda x: mc.Normal(x["t"], 1)))


def bridged(a, key):
    draws = mc.draw(key, mc.Truncated(mc.Exponential(1), 1, np.inf), 2000)
    return mc.bridge(jax.random.fold_in(key, 1), wall(a), draws).value


def with_atom(a):
    return mc.from_cdf(lambda x: (ndtr(x) + (x >= a)) / 2)


def beyond_two(sample):
    return sample.probability(lambda x: x > 2).value


def mean(sample):
    return sample.expectation().value


# Each with its slope at 1.
WALLS = {
    "ars": (lambda a, key: mean(mc.ars(key, wall(a), 100)), 1),
    "ars, declared too": (lambda a, key: mean(mc.ars(key, wall(a), 100, support=(a, None))), 1),
    "ars's log Z": (lambda a, key: mc.ars(key, wall(a), 9).log_normalizer.value, -1),
    "ars's probability": (lambda a, key: beyond_two(mc.ars(key, wall(a), 500)), np.exp(-1)),
    "importance": (lambda a, key: mean(mc.importance(key, wall(a), WIDE, 4000)), 1),
    "a quantile": (lambda a, key: mc.importance(key, wall(a), WIDE, 4000).quantile(0.5).value, 1),
    "a black box beyond it": (
        lambda a, key: (
            mc.importance(key, wall(a), WIDE, 4000)
            .expectation(mc.black_box(np.positive, vectorized=True))
            .value
        ),
        1,
    ),
    "a prediction under a prior's bound": (predicted, 0.5),
    "grid": (lambda a, key: mean(mc.grid(wall(a), 0, 20, 2000)), 1),
    "rejection": (lambda a, key: mean(mc.rejection(key, wall(a), WIDE, 500, log_bound=2)), 1),
    "adaptive": (lambda a, key: mean(mc.adaptive_importance(key, wall(a), 2.0, 4096, reach=0)), 1),
    "bridge": (bridged, -1),
    "a uniform target": (
        lambda b, key: (
            mc.importance(key, mc.Uniform(0, 2 * b).log_prob, WIDE, 4000).log_normalizer.value
        ),
        0,
    ),
    "an observed uniform": (observed_uniform, np.exp(-1) / special.exp1(1) - 1),
    "a table's mean": (lambda a, key: mc.from_log_density(wall(a)).mean, 1),
    "a table's cdf": (lambda a, key: stepped(a).cdf(1.5), -1 / 9),
    "a table's entropy": (lambda a, key: stepped(a).entropy(), -1 / 3 + 4 * np.log(2) / 9),
    "a table's probability": (
        lambda a, key: beyond_two(mc.draw(key, mc.from_log_density(wall(a)), 500)),
        np.exp(-1),
    ),
    "a kink of a cdf": (
        lambda b, key: beyond_two(
            mc.draw(key, mc.from_cdf(lambda x: jnp.clip(x / 4 / b, 0, 1)), 500)
        ),
        0.5,
    ),
    "a kink of a quantile": (
        lambda a, key: beyond_two(
            mc.draw(key, mc.from_quantile(lambda u: bent(4 * u - 1) + a), 500)
        ),
        0.5,
    ),
    "a kink of a map": (lambda a, key: beyond_two(mc.draw(key, bent_normal(a), 500)), 0.108),
    "a family's step": (lambda a, key: beyond_two(mc.draw(key, Stepped(a), 500)), 4 / 49),
    "an atom of a cdf": (lambda a, key: mean(mc.draw(key, with_atom(a), 500)), 0.5),
}


@pytest.mark.parametrize("name", WALLS)
@pytest.mark.long("observed", "table's cdf")
def test_a_wall_that_moves_adds_its_term(key, name):
    function, slope = WALLS[name]
    slopes = jax.jit(lambda keys: jax.lax.map(lambda key: jax.grad(function)(1.0, key), keys))
    found = slopes(jax.random.split(key, 32))
    assert_mean(found, slope, slack=2e-3)
    assert np.std(found) < 0.15


@pytest.mark.parametrize(
    "sample",
    [
        lambda key, f: mc.importance(key, f, mc.Cauchy(0, 1), 2000),
        lambda key, f: mc.ars(key, f, 9),
    ],
    ids=["importance", "ars"],
)
@pytest.mark.long
def test_shifting_a_kinked_density_leaves_log_z_alone(key, sample):
    def log_z(m, key):
        return sample(key, lambda x: -jnp.abs(x - m)).log_normalizer.value

    curvatures = jax.jit(jax.vmap(jax.hessian(log_z), (None, 0)))(0.3, jax.random.split(key, 32))
    assert_mean(curvatures, 0, slack=2e-3)
    assert np.std(curvatures) < 0.1


def pole(a):
    return lambda x: jnp.where(x > a, -x - jnp.log(jnp.abs(x - a)) / 2, -jnp.inf)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, key: mean(mc.importance(key, wall(a), WIDE, 99).predict(key, mc.Normal)),
        lambda a, key: mean(mc.importance(key, pole(a), WIDE, 99)),
        lambda a, key: beyond_two(mc.draw(key, with_atom(a), 99)),
        lambda a, key: mean(mc.draw(key, OwnUniform(a), 99)),
    ],
    ids=["a prediction", "a pole", "the score of an atom", "an object's own"],
)
@pytest.mark.long
def test_a_wall_that_no_term_can_follow_is_nan(key, function):
    assert np.isnan(jax.jit(jax.grad(function))(1.0, key))


def test_importance_moves_with_its_proposal_as_differences_at_one_key_do(key):
    def answers(m):
        draws = mc.importance(key, lambda x: -(x**4) / 4, mc.Normal(m, 1 + m), 8)
        return jnp.stack([draws.log_normalizer.value, draws.expectation(jnp.sin).value])

    slopes, ahead, behind = jax.jit(
        lambda m: (jax.jacrev(answers)(m), *jax.vmap(answers)(m + jnp.array([3e-3, -3e-3])))
    )(0.5)
    np.testing.assert_allclose(slopes, (ahead - behind) / 6e-3, rtol=2e-3, atol=2e-4)
    assert np.all(np.abs(slopes) > 0.01)


def test_laplace_follows_its_mode_to_the_second_order(dtype):
    def answers(a):
        """On the log scale the mode is at log a, and the curvature is a."""
        fit = mc.laplace(lambda x: (a - 1) * jnp.log(x) - x, 1.0, support=(0, None))
        return jnp.stack([fit.mode, fit.cov[0, 0], fit.log_normalizer])

    a = 2.5
    first, second = jax.jit(lambda a: jax.jvp(jax.jacrev(answers), (a,), (jnp.ones_like(a),)))(a)
    np.testing.assert_allclose(first, [1, -1 / a**2, np.log(a) - 0.5 / a], rtol=2e-3)
    np.testing.assert_allclose(second, [0, 2 / a**3, 1 / a + 0.5 / a**2], atol=2e-3)


def test_a_mode_on_a_kink_has_no_derivative():
    slope = jax.grad(lambda a: mc.laplace(lambda x: -jnp.abs(x - a), 0.0).mode)
    assert np.isnan(jax.jit(slope)(1.0))
