"""Every method and distribution under JAX's checking modes and meshes, and odd densities."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding

import jaxmc as mc
from tests.contract import methods
from tests.contract.distributions import DISTRIBUTIONS
from tests.contract.methods import METHODS, A, answer
from tests.oracles import assert_near

# For what depends on the program alone, and not on its precision.
in_float32 = pytest.mark.parametrize("dtype", [np.float32], indirect=True, ids=["f32"])
TAKE_A_DENSITY = [
    *("arms", "arms_step", "gibbs", "grid", "casella_robert", "adaptive_importance", "laplace"),
    *("fit_proposal", "ars", "rejection", "importance", "bridge", "posterior"),
]


def value_or_derivative(name):
    def value(key, a):
        return answer(name, key, a).value

    return value if METHODS[name].derivative is None else jax.grad(value, 1)


def use_distribution(name, key, a):
    dist = DISTRIBUTIONS[name].make(a)
    x = dist.sample(key, 10)
    found = [dist.log_prob(x)]
    if DISTRIBUTIONS[name].from_uniform:
        found += [dist.from_normal(jnp.ones(dist.uniform_dim))]
    if isinstance(dist, mc.Univariate):
        found += [dist.cdf(x), dist.quantile(0.3), dist.support]
    return dist, x, found


def assert_no_nan(tree):
    for path, leaf in jax.tree.leaves_with_path(tree):
        assert not np.isnan(leaf).any(), jax.tree_util.keystr(path)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.long
def test_methods_pass_the_checking_modes(name, key):
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        result = METHODS[name].run(key, A)
        estimate = METHODS[name].estimate_of(result)
        estimate.interval()
    assert_near(estimate, METHODS[name].truth)
    assert_no_nan((result, estimate))  # Or the check would stop at the end of a user's `jit`.


@in_float32
@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.long
def test_distributions_pass_the_checking_modes(name, key):
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        assert_no_nan(use_distribution(name, key, A))


def takes_the_root_of_a_negative_number(x):
    return jnp.sqrt(x) - x * x


@pytest.mark.parametrize(
    "call",
    [
        lambda key, f: mc.ars(key, f, 1000),
        lambda key, f: mc.from_log_density(f),
        lambda key, f: mc.importance(key, f, mc.Cauchy(1, 1), 1000),
        lambda key, f: mc.expectation(key, f, mc.Normal(), 1000),
    ],
)
@pytest.mark.long
def test_a_nan_is_blamed_on_the_line_that_made_it(call, key):
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as caught:
        call(key, takes_the_root_of_a_negative_number)
    assert "jnp.sqrt(x) - x * x" in "".join(traceback.format_tb(caught.tb))


@in_float32
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.long("[draw", "[ars")
@pytest.mark.near_jax
def test_methods_and_their_gradients_have_the_types_of_their_mesh(name, key):
    """The types are those of any mesh. test_sharding.py checks values, on several devices."""
    explicit, split = (jax.sharding.AxisType.Explicit,), jax.P("batch")
    mesh = jax.make_mesh((1,), ("batch",), axis_types=explicit, devices=jax.devices()[:1])
    inputs = jax.device_put((jax.random.split(key, 2), jnp.full(2, A)), NamedSharding(mesh, split))
    batch = jax.vmap(value_or_derivative(name))
    with jax.numpy_dtype_promotion("strict"):
        for run in (batch, jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split)):
            assert jax.jit(run).trace(*inputs).jaxpr.out_avals[0].sharding.spec == split


@jax.custom_vjp
def by_a_reverse_rule(x):
    return jnp.exp(x)


by_a_reverse_rule.defvjp(lambda x: (by_a_reverse_rule(x),) * 2, lambda y, change: (y * change,))


def by_a_loop(x):
    square = lambda state: (state[0] + 1, state[1] ** 2)  # noqa: E731
    return jax.lax.while_loop(lambda state: state[0] < 1, square, (0, jnp.exp(x / 2)))[1]


def by_a_callback(x):
    def on_the_host(x):
        with np.errstate(all="ignore"):
            return np.exp(np.asarray(x))

    shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(on_the_host, shape, x, vmap_method="expand_dims")


def by_many_rows(x):
    """It takes enough memory to be evaluated in blocks."""
    return jnp.max(jnp.exp(x - jnp.arange(500, dtype=x.dtype)))


@in_float32
@pytest.mark.parametrize("exp", [by_a_reverse_rule, by_a_loop, by_a_callback])
@pytest.mark.parametrize("name", TAKE_A_DENSITY)
@pytest.mark.long
def test_a_density_needs_no_particular_mode_of_derivative(name, exp, key, monkeypatch):
    monkeypatch.setattr(methods, "exp", exp)
    assert_near(answer(name, key, A), METHODS[name].truth)


@in_float32
@pytest.mark.parametrize("name", TAKE_A_DENSITY)
@pytest.mark.long
def test_a_density_may_be_evaluated_in_blocks(name, key, monkeypatch):
    monkeypatch.setattr(methods, "exp", by_many_rows)
    assert_near(answer(name, key, A), METHODS[name].truth)


@in_float32
@pytest.mark.parametrize("exp", [by_a_reverse_rule, by_a_loop])
@pytest.mark.long
def test_either_mode_gives_both_through_implicit_draws(exp, key):
    def median(rate):
        return mc.from_log_density(lambda x: x - exp(x + jnp.log(rate))).quantile(0.5)

    def mean(rate):
        return mc.ars(key, lambda x: x - exp(x + jnp.log(rate)), 50).values.mean()

    # Every draw is the log of an exponential over the rate.
    assert jax.jacfwd(median)(2.0) == pytest.approx(-0.5, rel=1e-3)
    assert jax.grad(mean)(2.0) == pytest.approx(-0.5, rel=1e-3)


def test_a_callback_for_one_point_is_mapped(key):
    def f(x):
        return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), jnp.float32), x.astype("f4"))

    assert_near(mc.quadrature(f, 0, 1, 4), 1 / 3, 1e-7)
