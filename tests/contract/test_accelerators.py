"""The code that a GPU or TPU would get, run on the CPU: it is right, and has no long loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.contract.distributions import DISTRIBUTIONS
from tests.contract.methods import METHODS, A
from tests.oracles import assert_mean, assert_near

pytestmark = [
    pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"]),
]

CHAINS = {"arms", "arms_step", "gibbs"}
# Every problem then has at least 15,000 points, and more than the CPU's paths need.
MORE, DRAWS, MOST_ITERATIONS = 512, 2**19, 1500


@pytest.fixture(scope="module")
def _as_on_an_accelerator():
    """Takes every `default` branch, and notes each iteration of every loop."""
    iterations, while_loop, scan = [], jax.lax.while_loop, jax.lax.scan

    def counted(body):
        def iteration(*arguments):
            jax.debug.callback(lambda: iterations.append(1))
            return body(*arguments)

        return iteration

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
        # JAX's own loops, as in `fori_loop`, `map` and `searchsorted`, are made by these too.
        for module in (jax.lax, jax._src.lax.control_flow, jax._src.lax.control_flow.loops):
            patch.setattr(module, "while_loop", lambda c, f, x: while_loop(c, counted(f), x))
            patch.setattr(module, "scan", lambda f, *x, **y: scan(counted(f), *x, **y))
        jax.clear_caches()
        yield iterations
    jax.clear_caches()  # Other tests would share the stages that were traced here.


@pytest.fixture
def run(_as_on_an_accelerator):
    """Calls a function, and checks that its loops were short."""

    def call(function, *arguments, most=MOST_ITERATIONS):
        _as_on_an_accelerator.clear()
        result = jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
        assert len(_as_on_an_accelerator) <= most, "a long loop"
        return result

    return call


@pytest.mark.parametrize(
    "loop",
    [
        lambda x: jax.lax.map(jnp.exp, x),
        lambda x: jax.lax.fori_loop(0, x.sum().astype(int), lambda i, y: y + i, 0),
    ],
)
def test_a_loop_over_the_draws_would_be_seen(run, loop):
    with pytest.raises(AssertionError, match="a long loop"):
        run(loop, jnp.ones(2000))


@pytest.mark.parametrize("name", sorted(set(METHODS) - CHAINS))
@pytest.mark.long
def test_methods(run, name, key):
    method = METHODS[name]
    # The iterations of a search for modes do not grow with the draws.
    most = MOST_ITERATIONS + {"posterior": 2500, "adaptive_importance": 500}.get(name, 0)
    found = run(lambda key, a: method.estimate_of(method.run(key, a, MORE)), key, A, most=most)
    assert_near(found, method.truth)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.long
def test_distributions(run, name, key):
    case = DISTRIBUTIONS[name]
    draws = run(lambda key, a: case.make(a).sample(key, DRAWS), key, A)
    assert_mean(jax.vmap(case.statistic)(draws), case.mean)


def test_batches_of_tables_and_of_rejection(run, key):
    def element(key, a):
        log_density = lambda x: a * x - jnp.exp(x)  # noqa: E731
        draws = mc.rejection(key, log_density, mc.Cauchy(1, 1), 1, log_bound=1.1)
        return mc.from_log_density(log_density).quantile(0.3), draws.values[0]

    shapes = np.linspace(1.5, A, 200)
    quantiles, draws = run(jax.vmap(element), jax.random.split(key, 200), shapes)
    np.testing.assert_allclose(special.gammainc(shapes, np.exp(quantiles)), 0.3, atol=1e-5)
    assert_mean(np.exp(draws) - shapes, 0)


def test_many_columns_of_weights(run):
    ratios = np.log(stats.pareto(3).ppf((np.arange(100) + 0.5) / 100))
    found = run(mc.psis, np.tile(ratios[:, None], 2000))
    alone = run(mc.psis, ratios)
    np.testing.assert_allclose(found.log_weights[:, -1], alone.log_weights, atol=1e-5)


@pytest.mark.parametrize("method", ["systematic", "stratified", "residual"])
def test_resampling_keeps_whole_counts(run, key, method):
    counts = np.arange(DRAWS) % 4
    draw = functools.partial(mc.resample, n=counts.sum(), method=method)
    indices = run(draw, key, jnp.log(counts))
    # Rounding of the weights may move a point across the edge of its stratum.
    assert np.abs(np.cumsum(np.bincount(indices, minlength=DRAWS) - counts)).max() <= 1


def test_sobol_points_fill_their_strata(run, key):
    points = run(lambda key: mc.sobol(key, DRAWS, 2), key)
    np.testing.assert_array_equal(np.sort((points[:, 1] * DRAWS).astype(int)), np.arange(DRAWS))


@pytest.mark.parametrize(("points", "tol"), [("random", 1.3e-3), ("sobol", 4e-6)])
@pytest.mark.long
def test_batches_grow_under_a_tolerance_and_keep_their_gradient(run, key, points, tol):
    def estimate(a, n=10**8, **options):
        found = mc.expectation(key, jnp.prod, mc.Uniform(0, a * jnp.ones(4)), n, **options)
        return found.value, found

    both = jax.value_and_grad(estimate, has_aux=True)
    # Batches of 8,192 would take 12,000 iterations in the backward pass.
    (value, found), derivative = run(lambda a: both(a, points=points, rtol=tol), 2.0, most=500)
    assert found.reliable and 2**18 < found.info.num_draws < 10**7
    assert_near(found, 1)
    np.testing.assert_allclose(derivative, 2 * value, rtol=1e-4)


def test_rejection_in_many_dimensions_takes_few_iterations(run, key):
    def draw(key):
        proposal = mc.Normal(jnp.zeros(100), 1)
        return mc.rejection(key, lambda x: -x @ x / 2 - x[0] ** 2, proposal, 30_000, log_bound=92)

    probes = 6
    assert_near(run(draw, key, most=20 + probes).expectation(lambda x: x[0] ** 2), 1 / 3)


def test_chains_of_arms_step_together(run, key):
    def draw(key):
        return mc.arms(key, lambda x: jnp.log(x) - x, 1.0, 100, chains=1000, support=(0, jnp.inf))

    sample = run(draw, key, most=1000)
    assert sample.values.shape == (100_000,) and sample.info.r_hat < 1.01
    assert_near(sample.expectation(), 2)


def test_gibbs_sums_the_rows_of_each_group(run, key):
    group, y = np.arange(200) % 20, np.random.default_rng(0).normal(size=200)

    def draw(key):
        def log_density(p):
            return -jnp.sum((y - p["b"][group]) ** 2) / 2

        return mc.gibbs(key, log_density, {"b": np.zeros(20)}, 200, warmup=20, method="student")

    sample = run(draw, key, most=5000)
    assert_near(sample.expectation(lambda p: p["b"]), y.reshape(10, 20).mean(axis=0))
