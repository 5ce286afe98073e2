import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.backend import blocks, cpu_fusion
from jaxmc.backend.batched_loops import batch_in_groups, cond_on_gathered
from jaxmc.tracing import elementary
from jaxmc.tracing.functions import scalar_spec, trace_scalar


def test_blocks_and_stages_change_no_value_or_gradient():
    n = 5 * 2**16 + 123

    def ramp(slope):
        return blocks.map_positions(lambda i: cpu_fusion.fusion_barrier(lambda: slope * (i % 7)), n)

    values, slopes = jax.jit(lambda: jax.jvp(ramp, (2.0,), (1.0,)))()
    np.testing.assert_array_equal(values, 2 * (np.arange(n) % 7))
    np.testing.assert_array_equal(slopes, np.arange(n) % 7)


def test_lanes_taken_one_by_one_wait_for_no_other():
    turns = []

    def count_down(start):
        def turn(state):
            jax.debug.callback(turns.append, state[0])
            return state[0] - 1, state[1] + state[0]

        return jax.lax.while_loop(lambda state: state[0] > 0, turn, (start, 0 * start))[1]

    starts = np.array([[0, 1, 9], [2, 0, 3]], np.int32)
    sums = jax.vmap(jax.vmap(lambda start: batch_in_groups(count_down, start, group=1)))(starts)
    np.testing.assert_array_equal(sums, starts * (starts + 1) // 2)
    jax.effects_barrier()
    assert len(turns) == starts.sum()


def test_rarely_updates_just_the_lanes_that_ask():
    def lane(x, scale):
        return cond_on_gathered(
            x % 3 == 0,
            lambda inputs, state: inputs[0] * inputs[1] + state,
            (x, scale),
            jnp.int32(-1),
        )

    x = np.arange(2000, dtype=np.int32).reshape(2, 1000)
    nested = jax.jit(jax.vmap(jax.vmap(lane, (0, None)), (0, None)))(x, jnp.int32(5))
    np.testing.assert_array_equal(nested, np.where(x % 3 == 0, 5 * x - 1, -1))


@pytest.mark.parametrize("rows", [3, 37, 70_001])
def test_mapping_in_groups_is_vmap(rows, dtype):
    x = np.random.default_rng(0).random((rows, 210_003 // rows)).astype(dtype)
    largest, slopes = jax.jit(
        lambda x: jax.jvp(lambda x: blocks.map_in_cache(jnp.max, x), (x,), (2 * x,))
    )(x)
    np.testing.assert_array_equal(largest, x.max(axis=1))
    np.testing.assert_allclose(slopes, 2 * x.max(axis=1), 2 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 100])
def test_counting_is_searchsorted(size, dtype):
    ordered = np.append(np.arange(size - 1) // 2, np.inf).astype(dtype)
    x = np.append(np.arange(-2, size) / 2, [-np.inf, np.inf]).astype(dtype)
    found = jax.jit(cpu_fusion.count_at_most)(ordered, x)
    np.testing.assert_array_equal(found, np.searchsorted(ordered, x, side="right"))


def test_highest_keeps_nan():
    rows = jnp.array([[1, np.nan, -np.inf, 0], [2, 0, -np.inf, np.nan]])
    np.testing.assert_array_equal(
        jax.jit(cpu_fusion.max_of_rows)(rows), [2, np.nan, -np.inf, np.nan]
    )


def test_expm1_is_accurate_near_zero_and_far_from_it(dtype):
    size = np.geomspace(1e-30, 80, 2000)
    x = np.concatenate([size, -size, [0, np.inf, -np.inf, np.nan]]).astype(dtype)
    np.testing.assert_allclose(
        jax.jit(elementary.expm1)(x), np.expm1(x), rtol=8 * np.finfo(dtype).eps
    )


def test_a_users_logarithms_keep_their_values_and_derivatives(dtype):
    def mixed(x):
        return jnp.log(x) + jax.jit(jnp.expm1)(x) + jax.nn.softplus(x) + jnp.log1p(x)

    traced = trace_scalar(mixed, scalar_spec(dtype))
    assert ("jaxmc_log1p" in str(jax.make_jaxpr(traced)(dtype(1)))) == (dtype is np.float64)
    x = np.array([1e-8, 0.3, 7.0])
    values, bends = jax.jit(jax.vmap(lambda x: (traced(x), jax.hessian(traced)(x))))(x)
    rtol = 16 * np.finfo(dtype).eps
    np.testing.assert_allclose(values, np.log(x + x**2) + np.expm1(x) + np.logaddexp(0, x), rtol)
    logistic = 1 / (2 + 2 * np.cosh(x))
    np.testing.assert_allclose(bends, np.exp(x) - x**-2 - (1 + x) ** -2 + logistic, rtol)
    edges = jnp.array([0, -1, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(jax.vmap(traced))(edges), jax.vmap(mixed)(edges))


def test_log1p_is_accurate_near_zero_and_far_from_it(dtype):
    size = np.geomspace(1e-30, 0.999999, 500)
    x = np.concatenate([size, -size, 1 / size]).astype(dtype)
    np.testing.assert_allclose(
        jax.jit(elementary.log1p)(x), np.log1p(x), rtol=8 * np.finfo(dtype).eps
    )
