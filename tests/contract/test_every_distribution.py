"""The five promises, for every distribution. Each test runs in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.contract.distributions import DISTRIBUTIONS, A, assert_gradient
from tests.oracles import assert_lowers, assert_mean, compilations

pytestmark = pytest.mark.parametrize("name", DISTRIBUTIONS)


def failed(leaf):
    return np.isnan(leaf) if leaf.dtype.kind == "f" else leaf == np.iinfo(leaf.dtype).min


@pytest.mark.long
def test_batch_elements_returned_from_vmap_work_and_fail_alone(name, key):
    case = DISTRIBUTIONS[name]
    batch = jax.jit(jax.vmap(case.make))(jnp.array([A, jnp.nan]))
    assert batch.ok.tolist() == [True, False]
    with pytest.raises(mc.SamplingError, match="1 of 2 batch elements failed"):
        batch.check()
    draws = batch.sample(key, 20_000)
    assert all(failed(np.asarray(leaf)[:, 1]).all() for leaf in jax.tree.leaves(draws))
    assert_mean(jax.vmap(case.statistic)(jax.tree.map(lambda x: x[:, 0], draws)), case.mean)


@pytest.mark.quick
def test_draws_are_right_new_parameters_compile_nothing_and_bad_ones_raise(name, key, dtype):
    case = DISTRIBUTIONS[name]
    first = case.make(A).sample(key, 4000)
    assert_mean(jax.vmap(case.statistic)(first), case.mean)
    with compilations() as compiled:
        second = case.make(0.9 * A).sample(key, 4000)
    assert len(compiled) == 0
    assert any(map(np.any, jax.tree.leaves(jax.tree.map(np.not_equal, first, second))))
    assert all(x.dtype == dtype or x.dtype.kind == "i" for x in jax.tree.leaves(first))
    with pytest.raises((ValueError, mc.SamplingError)):
        case.make(np.nan)


@pytest.mark.long
def test_expectations_have_the_right_gradient(name, key):
    assert_gradient(name, key)


def test_lowers_for_accelerators(name, key, dtype):
    def use(key, a):
        dist = DISTRIBUTIONS[name].make(a)
        return dist.log_prob(dist.sample(key, 10))

    assert_lowers(dtype, use, key, A)
