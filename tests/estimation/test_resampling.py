import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.core.pytree import pytree
from jaxmc.estimation.designs.design import Design
from jaxmc.estimation.weights.resampling import METHODS, one_in_each_stratum
from jaxmc.numerics.uint64 import UInt64Pair
from tests.oracles import assert_counts, assert_covers, assert_mean

P = np.array([0, 0.3, 0.02, 0, 0.47, 0.21, 0])
RUNS = 4000


def log(weights):
    with np.errstate(divide="ignore"):
        return np.log(weights)


@pytest.mark.parametrize("method", METHODS)
def test_counts_follow_the_method_and_bad_lanes_fail_alone(method, key):
    n = 2 if method == "without_replacement" else 10
    logs = np.tile(log(P) + 30, (RUNS + 3, 1))
    logs[-3, 1], logs[-2, 1], logs[-1] = np.nan, np.inf, -np.inf
    draw = jax.vmap(functools.partial(mc.resample, n=n, method=method))
    indices = np.asarray(draw(jax.random.split(key, len(logs)), logs))
    assert np.all(indices[RUNS:] == np.iinfo(indices.dtype).min)

    indices = indices[:RUNS]
    counts = (indices[..., None] == np.arange(len(P))).sum(axis=1)
    assert np.all(counts[:, P > 0].sum(axis=1) == n)
    pairs = np.outer(P, P)
    if method == "without_replacement":
        pairs = pairs * (1 - np.eye(len(P))) / (1 - P[:, None])
    else:
        assert_mean(counts, n * P)
    if method in ("multinomial", "without_replacement"):
        assert_counts(indices[:, 0] * len(P) + indices[:, 1], pairs.ravel())
    elif method == "residual":
        assert np.all(counts >= [0, 3, 0, 0, 4, 2, 0])
    else:
        # Entry 4 spans (3.2, 7.9): only separate uniforms can miss both of its ends.
        assert set(counts[:, 4]) == ({4, 5} if method == "systematic" else {3, 4, 5})


@pytest.mark.parametrize("method", METHODS)
def test_millions_of_weights_with_zeros_at_the_end(method, key, dtype):
    size, used, n = (7_000_000, 5_000_000, 100_000) if dtype is np.float32 else (7000, 5000, 3000)
    logs = np.where(np.arange(size) < used, 0, -np.inf).astype(dtype)
    indices = np.asarray(mc.resample(key, logs, n, method=method))
    assert indices.min() >= 0
    assert_counts(indices // (used // 50), np.full(50, 1 / 50))
    if method == "without_replacement":
        assert len(set(indices)) == n


def test_ten_million_weights_each_get_their_count(key, dtype):
    size = 10_000_000 if dtype is np.float32 else 10_000
    logs = -np.random.default_rng(0).random(size, dtype)
    weights = np.exp(logs.astype(float))
    expected = size * weights / weights.sum()
    counts = np.bincount(np.asarray(mc.resample(key, logs, size)), minlength=size)
    assert np.max(abs(counts - expected)) < 1 + 8 * np.finfo(dtype).eps
    assert np.max(abs(np.cumsum(counts - expected))) < 1 + size * np.finfo(dtype).eps


def test_extreme_positions_land_on_positive_weights():
    weights = np.random.default_rng(0).dirichlet(np.ones(8), 200) * (1 - 2e-9)
    weights = jnp.asarray(np.pad(weights, ((0, 0), (1, 2))))
    pick = jax.jit(jax.vmap(functools.partial(one_in_each_stratum, n=3), (0, None)))
    assert np.all(np.asarray(pick(weights, UInt64Pair.of(0)))[:, 0] == 1)
    assert np.all(np.asarray(pick(weights, UInt64Pair.of(2**64 - 1)))[:, -1] == 8)


def test_failures_and_wrong_arguments_are_named(key):
    draw = functools.partial(mc.resample, key, n=2, method="without_replacement")
    for logs, message in [
        ([0, np.nan, 0], "INVALID_WEIGHTS.*index 1"),
        ([0, 0, np.inf], "INVALID_WEIGHTS.*index 2"),
        ([-np.inf] * 3, "NO_MASS"),
        ([-np.inf, 0, -np.inf], r"too few weights are positive \(1\)"),
    ]:
        with pytest.raises(mc.SamplingError, match=message):
            draw(logs)
        assert np.all(np.asarray(draw(logs, throw=False)) < 0)
    assert draw([-1e4, -np.inf, 0]).tolist() == [2, 0]
    for logs, message in [([0], "without replacement"), ([], "vector"), ([[0, 0]], "vmap")]:
        with pytest.raises(ValueError, match=message):
            draw(logs)
    with pytest.raises(ValueError, match="method must be one of"):
        draw([0, 0], method="wheel")


def tilted(key, rate=2.5):
    """Exponential(rate), by weighting 400 draws of Exponential(1)."""
    x = mc.Exponential(1).sample(key, 400)
    return mc.as_sample(x, (1 - rate) * x)


@pytest.mark.long
def test_many_resampled_draws_keep_the_error_of_the_few(key):
    first, second = jax.random.split(key)
    parents = jax.jit(jax.vmap(tilted))(jax.random.split(first, 1000))
    draws = parents.resample(second, 1500)
    assert draws.log_weights is None
    assert np.all(draws.ess < parents.ess)
    assert np.mean(draws.expectation().reliable) > 0.97
    assert_covers(*draws.expectation().interval(), 0.4, at_most=1)
    assert_covers(*draws.probability(lambda x: x > 1).interval(), np.exp(-2.5), at_most=1)
    assert_covers(*draws.quantile(0.8).interval(), np.log(5) / 2.5, at_most=1)


@pytree
class Pairs(Design):
    """Each draw of the first kind is followed by a partner."""

    def error(self, terms, weights, n):
        sums = terms[::2] + terms[1::2]
        return jnp.sum(sums**2, axis=0), jnp.full(terms.shape[1], len(sums) - 1.0)


def test_systematic_steps_do_not_keep_time_with_a_design(key):
    def run(key):
        first, second = jax.random.split(key)
        u = mc.Uniform(0, 0.5).sample(first, 200)
        parent = mc.as_sample(jnp.stack([u, 1 - u], axis=1).ravel())
        draws = dataclasses.replace(parent, _design=Pairs()).resample(second, 200)
        return draws.expectation().interval()

    assert_covers(*jax.jit(jax.vmap(run))(jax.random.split(key, 2000)), 0.5, at_most=1)


def test_gradients_see_the_weights_move_also_after_a_prediction(key):
    def mean(rate, key):
        keys = jax.random.split(key, 3)
        draws = tilted(keys[0], rate).resample(keys[1], 100, method="multinomial")
        return draws.predict(keys[2], lambda x: mc.Normal(2 * x, 0.1)).expectation().value

    slopes = jax.jit(jax.vmap(jax.grad(mean), (None, 0)))(2.5, jax.random.split(key, 200))
    assert_mean(slopes, -2 / 2.5**2)


def test_evidence_doubts_and_failures_pass_on(key):
    first, second = jax.random.split(key)
    parent = mc.importance(first, lambda x: -2.5 * x, mc.Exponential(1), 400, support=(0, None))
    few = functools.partial(mc.Sample.resample, key=second, n=10, method="without_replacement")
    assert few(parent).reliable
    assert few(parent).log_normalizer.value == parent.log_normalizer.value
    with pytest.warns(mc.ReliabilityWarning, match="uses up the heavy draws"):
        assert not few(parent, n=200).reliable
    with pytest.warns(mc.ReliabilityWarning, match="ESS"):
        few(dataclasses.replace(parent, doubts=jnp.int32(mc.Doubt.LOW_ESS)))
    failed = few(mc.importance(first, lambda x: np.nan * x, mc.Exponential(1), 400, throw=False))
    assert failed.status == mc.Status.NAN_DENSITY
    assert np.isnan(failed.values).all()
