"""The five promises, for every sampler and estimator. Each test runs in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.contract.methods import METHODS, A, answer, assert_gradient
from tests.oracles import (
    assert_covers,
    assert_lowers,
    assert_near,
    compilations,
    optimised,
)

pytestmark = pytest.mark.parametrize("name", METHODS)


def assert_same(a, b, mcse):
    """Rounding can flip an acceptance, which moves an estimate by far less than its error."""
    assert abs(a - b) < 0.2 * mcse


@pytest.mark.quick
def test_eager_calls_are_right_fresh_compiled_once_and_loud(name, key, dtype):
    method = METHODS[name]
    first = method.estimate_of(result := method.run(key, A))
    jax.eval_shape(lambda: method.estimate_of(result.check()).interval())  # It can be closed over.
    assert_near(first, METHODS[name].truth)
    assert first.reliable and first.status == mc.Status.OK
    assert first.value.dtype == first.mcse.dtype == dtype
    with compilations() as compiled:
        moved = answer(name, key, 0.9 * A)
        legacy = answer(name, jax.random.key_data(key), A)
    assert moved.value != first.value == legacy.value
    assert len(compiled) == 0
    with pytest.raises((mc.SamplingError, ValueError)):
        answer(name, key, np.nan)


@pytest.mark.every_case
def test_batch_elements_cover_the_truth_and_fail_alone(name, key):
    method = METHODS[name]
    keys = jax.random.split(key, method.runs + 1)
    inputs = keys, jnp.full(len(keys), A).at[-1].set(jnp.nan)
    if method.heavy:  # In 13 batches of 77 runs, which fit the cache.
        results = optimised(lambda x: jax.lax.map(lambda x: method.run(*x), x, batch_size=77))(
            inputs
        )
    else:
        results = jax.jit(jax.vmap(method.run))(*inputs)
    estimate = method.estimate_of(results)
    assert estimate.ok[:-1].all() and np.mean(estimate.reliable[:-1]) > 0.97
    assert not results.ok[-1] and not estimate.reliable[-1] and np.isnan(estimate.value[-1])
    with pytest.raises(mc.SamplingError, match=rf"1 of {len(keys)} batch elements failed"):
        estimate.check()
    low, high = estimate.interval()
    assert_covers(low[:-1], high[:-1], method.truth, method.most_coverage)
    assert_same(estimate.value[1], answer(name, keys[1], A).value, estimate.mcse[1])


@pytest.mark.every_case
def test_gradients_are_right_inside_scan(name, key):
    if found := assert_gradient(name, key):
        eager = answer(name, found[0], A)
        assert_same(found[1], eager.value, eager.mcse)


@pytest.mark.every_case
def test_lowers_for_accelerators_and_uses_its_key_once(name, key, dtype):
    assert_lowers(dtype, lambda key, a: answer(name, key, a), key, A)
    if dtype is np.float32:  # The key's use does not depend on the precision.
        with jax.debug_key_reuse(True):
            jax.eval_shape(jax.jit(lambda key: METHODS[name].run(key, A).status), key)
