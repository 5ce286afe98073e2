import functools
import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.tracing import driver
from jaxmc.tracing.versions import jaxprs_in_params
from tests.boxes import covariance, gradient, log_probability
from tests.oracles import assert_covers, assert_mean, assert_near, optimised

inf, N = np.inf, 4096
LOADINGS = np.array([0.8, -0.5, 0.6, 0.9, 0.3])
# A single factor is found and drawn first; with two, the coordinates are all there is.
either_way = pytest.mark.parametrize("factors", [1, 2])
BOXES = {
    "bulk": ([-1, -inf, 0, -2, -inf], [2, 0.5, inf, 0.25, inf]),
    "tail": ([6, -inf, 5, 7, -inf], [inf, -4, 5.5, inf, 1]),
    "against the grain": ([4, 4, -inf, -inf, 3], [inf, inf, -3, -4, inf]),
    "far": ([40, -inf, 20, -inf, 15], [inf, -30, inf, 30, 15.5]),
    "narrow": ([1, 0, -3, 2, -inf], [1 + 2.0**-20, 1e-12, -3 + 2.0**-10, 3, 0]),
    "huge for infinite": ([-1e30, -1e10, 0, 1, -1e30], [1e30, 0.5, 1e20, 1e30, 2]),
}


def law(loadings=LOADINGS, df=None, factors=1):
    mean, cov = np.zeros(len(loadings)), covariance(loadings, factors)
    return (
        mc.MultivariateNormal(mean, cov) if df is None else mc.MultivariateStudentT(df, mean, cov)
    )


@pytest.mark.parametrize("name", BOXES)
@either_way
def test_normal_boxes_have_a_small_relative_error(key, name, factors):
    found = mc.box_probability(key, law(factors=factors), *BOXES[name], N, log=True)
    # The oracle's difference of two tails keeps four digits at a width of 1e-12.
    assert_near(
        found, log_probability(LOADINGS, *BOXES[name], None, factors), 1e-4 * (name == "narrow")
    )
    assert found.mcse < 0.003


@pytest.mark.parametrize(
    ("name", "df", "scale"),
    [("bulk", 0.75, 1), ("bulk", 30, 1), ("tail", 4, 1), ("far", 2.5, 1e4), ("tail", inf, 1)],
)
@either_way
def test_t_boxes_have_a_small_relative_error(key, name, df, scale, factors):
    low, high = scale * np.array(BOXES[name])
    found = mc.box_probability(key, law(df=df, factors=factors), low, high, N, log=True)
    assert_near(
        found, log_probability(LOADINGS, low, high, df if df < inf else None, factors), 1e-7
    )
    assert found.mcse < 0.01


@pytest.mark.parametrize(
    ("dim", "correlation", "bound", "truth"),
    [
        pytest.param(10, 0.9, 10, -62.59082, marks=pytest.mark.long),
        pytest.param(50, 0.5, 4, -30.31846, marks=pytest.mark.long),
        pytest.param(19, 0.99, -1, None, marks=pytest.mark.long),
        (100, 0.5, 0, -np.log(101)),
    ],
)
def test_equal_correlations(key, dim, correlation, bound, truth):
    loadings = np.full(dim, correlation**0.5)
    found = mc.box_probability(key, law(loadings), bound, inf, N, log=True)
    assert_near(found, truth or log_probability(loadings, bound, inf), 1e-5)
    assert found.mcse < 0.01


def test_a_hundred_dimensions_with_two_factors(key):
    rng = np.random.default_rng(0)
    loadings, low = rng.uniform(-0.5, 0.95, 100), rng.uniform(-2, 2, 100)
    high = low + rng.choice([1, 3, inf], 100)
    found = mc.box_probability(key, law(loadings, factors=2), low, high, N, log=True)
    assert_near(found, log_probability(loadings, low, high, None, 2))
    assert found.mcse < 0.01


@pytest.mark.long
def test_a_t_with_a_common_factor(key):
    loadings = np.linspace(-0.4, 0.9, 12)
    found = mc.box_probability(key, law(loadings, 5), -1, 3, N, log=True)
    assert_near(found, log_probability(loadings, -1, 3, 5))
    assert found.mcse < 0.01


def test_a_common_factor_makes_the_error_far_smaller(key):
    one, two = (
        mc.box_probability(key, law(np.full(100, 0.7), factors=k), 0, inf, N, log=True)
        for k in (1, 2)
    )
    assert one.mcse < two.mcse / 5


def test_exact_answers_and_failures_keep_to_their_lanes(key):
    def run(cov, low, high, log):
        return mc.box_probability(key, mc.MultivariateNormal([0, 0], cov), low, high, 1024, log=log)

    good, singular, indefinite = ([[1, r], [r, 1]] for r in (-0.5, 1, 1.5))
    lanes = [
        (good, [0, 0], [inf, inf]),
        (good, [-inf, -inf], [inf, inf]),
        (good, [0, 1], [1, 1]),
        (good, [inf, 2], [inf, 1]),
        (good, [20, 20], [inf, inf]),
        (good, [np.nan, 2], [1, 1]),
        (indefinite, [0, 2], [1, 1]),
        (singular, [0, 0], [1, 1]),
    ]
    inputs = (np.array(x, float) for x in zip(*lanes, strict=True))
    found = jax.jit(jax.vmap(lambda *x: run(*x, False)))(*inputs)
    assert_near(jax.tree.map(lambda x: x[0], found), 1 / 6)
    assert found.value[1:5].tolist() == [1, 0, 0, 0] and not found.mcse[1:4].any()
    assert found.reliable.tolist() == [True] * 4 + [False] * 3 + [True]
    assert found.doubts[4] == mc.Doubt.PRECISION_LIMIT and np.isnan(found.value[5:7]).all()
    assert found.status[5:7].tolist() == [mc.Status.INVALID_PARAMETER] * 2
    assert_near(jax.tree.map(lambda x: x[7], found), 0.341344746)


def test_an_empty_box_has_a_log_of_minus_infinity(key):
    found = mc.box_probability(key, law(), 1, [2, 2, 0, 2, 2], N, log=True)
    assert found.value == -inf and found.reliable and found.interval() == (-inf, -inf)
    assert "-inf" in str(found)


def test_where_rounding_swamps_the_answer_it_is_doubted(key, dtype):
    with pytest.warns(mc.ReliabilityWarning, match="rounding"):
        mc.box_probability(key, law(), np.finfo(dtype).eps ** -0.5, inf, N, log=True)


def test_wrong_arguments_are_named(key):
    for dist, low, kind, words in [
        (law(), np.nan, ValueError, "low must not be NaN"),
        (law(), np.zeros(3), ValueError, r"shape \(5,\)"),
        (mc.Gamma(2.0), 0, TypeError, "not Gamma"),
        (jax.tree.map(lambda x: x[None], law()), 0, ValueError, "jax.vmap"),
    ]:
        with pytest.raises(kind, match=words):
            mc.box_probability(key, dist, low, inf, N)


def test_one_coordinate_is_exact(key, dtype):
    for low, high in [(0, 4), (19, inf), (3, 3 + 2.0**-16)]:
        found = mc.box_probability(key, mc.Normal(1, 2), low, high, 1024)
        with mp.workdps(50):
            assert_near(found, float(mp.ncdf(high, 1, 2) - mp.ncdf(low, 1, 2)))
        assert found.mcse < 200 * np.finfo(dtype).eps * found.value


def test_the_laws_of_other_libraries(key):
    theirs, distrax = pytest.importorskip("numpyro.distributions"), pytest.importorskip("distrax")
    mean, root = jnp.zeros(5), jnp.linalg.cholesky(covariance(LOADINGS))
    for dist, df in [
        (theirs.MultivariateNormal(mean, scale_tril=root), None),
        (theirs.MultivariateStudentT(30.0, mean, root), 30),
        (distrax.MultivariateNormalTri(mean, root), None),
    ]:
        with jax.numpy_rank_promotion("allow"):
            found = mc.box_probability(key, dist, *BOXES["bulk"], N, log=True)
        assert_near(found, log_probability(LOADINGS, *BOXES["bulk"], df))


@pytest.mark.parametrize("df", [None, pytest.param(4.0, marks=pytest.mark.long)])
@pytest.mark.long
def test_gradients_in_everything(key, df):
    """Each of the five moves has its own direction, so that no error can hide in a sum."""
    along = np.array([1, -2, 0.5, 3, -1]) / 4

    def value(moves, key, shared, low, high):
        loadings = LOADINGS + moves[0] * along
        cov = shared * jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)
        mean, cov = moves[1] * along, cov * jnp.outer(*[1 + moves[2] * along] * 2)
        dist = (
            mc.MultivariateStudentT(df + moves[4], mean, cov)
            if df
            else mc.MultivariateNormal(mean, cov)
        )
        return mc.box_probability(key, dist, low + moves[3], high, 1024, log=True).value

    def oracle(moves, factors, low, high):
        low, high = (
            (x - moves[1] * along) / (1 + moves[2] * along) for x in (low + moves[3], high)
        )
        return log_probability(
            LOADINGS + moves[0] * along, low, high, df and df + moves[4], factors
        )

    def gradients(*problem):
        one = lambda key: jax.grad(value)(jnp.zeros(5), key, *problem)  # noqa: E731
        return jax.lax.map(one, jax.random.split(key, 12))

    run = jax.jit(gradients)
    thin = [1, 0, -3, 2, -inf], [1 + 2.0**-10, 1, -2.5, 3, 0]
    boxes = [BOXES["bulk"], BOXES["tail"], thin] + [BOXES["far"]] * (df is None)
    for factors, box in itertools.product([1, 2], boxes):
        low, high = np.array(box)
        truth = gradient(functools.partial(oracle, factors=factors, low=low, high=high), 5)
        found = run(covariance(LOADINGS, factors) != 0, low, high)
        # Rounding is the same in every run, and a relative 1e-4 of it is allowed.
        assert_mean(found, truth, 1e-4 * (1 + np.abs(truth)))
        assert np.all(np.std(found, axis=0) < 0.05 * (1 + np.abs(truth)))
    assert not run(np.eye(5, dtype=bool), np.ones(5), np.zeros(5)).any()


@pytest.mark.long
def test_the_gradient_of_a_likelihood_summed_over_lanes(key):
    signs = np.array([[1, 1], [1, -1], [-1, -1], [1, 1]] * 3)

    def log_likelihood(r):
        dist = mc.MultivariateNormal([0, 0], jnp.array([[1, r], [r, 1]]))

        def one(key, sign):
            low, high = jnp.where(sign > 0, 0, -inf), jnp.where(sign > 0, inf, 0)
            return mc.box_probability(key, dist, low, high, 4096, log=True).value

        return jax.vmap(one)(jax.random.split(key, len(signs)), signs).sum()

    # At r = 1/2 the orthants hold 1/3 and 1/6, and change by 1 / (pi sqrt(3)) either way.
    truth = (9 * 3 - 3 * 6) / (np.pi * 3**0.5)
    assert jax.jit(jax.grad(log_likelihood))(0.5) == pytest.approx(truth, rel=0.01)


@pytest.mark.long
def test_second_derivatives(key):
    def value(r):
        dist = mc.MultivariateNormal([0, 0], jnp.array([[1, r], [r, 1]]))
        return lambda key: mc.box_probability(key, dist, 0, inf, 1024).value

    def curvature(key):
        return jax.hessian(lambda r: value(r)(key))(0.6)

    found = jax.jit(lambda keys: jax.lax.map(curvature, keys))(jax.random.split(key, 16))
    assert_mean(found, 0.6 / (2 * np.pi * 0.8**3))


@pytest.mark.long
@pytest.mark.parametrize("df", [None, 3.0])
@pytest.mark.parametrize("name", ["bulk", "against the grain", "far", "tail"])
@either_way
def test_intervals_cover(key, name, df, factors):
    def run(keys, dist, low, high):
        return jax.lax.map(lambda k: mc.box_probability(k, dist, low, high, 2048, log=True), keys)

    box = np.array(BOXES[name])
    runs = optimised(run)(jax.random.split(key, 1000), law(df=df, factors=factors), *box)
    truth = log_probability(LOADINGS, *box, df, factors)
    assert np.mean(runs.reliable) > 0.97
    assert_covers(*runs.interval(), truth, at_most=1)


def test_memory_does_not_grow_with_n(key, monkeypatch):
    """On a CPU. An accelerator's larger blocks are held by `make gpu-check`."""
    monkeypatch.setattr(driver, "ACCELERATOR", driver.CPU)

    def size(n):
        lowered = jax.jit(lambda key: mc.box_probability(key, law(), 0, inf, n)).trace(key).jaxpr
        return max(_sizes(lowered.jaxpr))

    assert size(2**30) <= 2 * size(2**20) < 2**22


def _sizes(jaxpr):
    for step in jaxpr.eqns:
        yield from (x.aval.size for x in step.outvars)
        for inner in jaxprs_in_params(step.params):
            yield from _sizes(inner)
