import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from tests.oracles import assert_law, assert_mean


def test_bits_are_threefry(key):
    stream = Stream.from_key(key)
    counters = np.concatenate([np.full(5, 7), np.arange(5)]).astype(np.uint32)
    expected = threefry_2x32(jnp.stack([stream.key0, stream.key1]), counters)
    np.testing.assert_array_equal(np.concatenate(stream.bits((5,), block=7)), expected)


@pytest.mark.parametrize("shape", [(), (3, 5), (2**14 + 1,)])
def test_stored_bits_are_the_same_bits(key, shape):
    stream = Stream.from_key(key)
    counter = np.arange(np.prod(shape), dtype=np.uint32).reshape(shape)
    words = np.append(np.full(counter.size, 7, np.uint32), counter)
    expected = threefry_2x32(jnp.stack([stream.key0, stream.key1]), words).reshape(2, *shape)
    np.testing.assert_array_equal(stream.stored_bits(counter, 7), expected)
    np.testing.assert_array_equal(stream.bits(shape, 7), expected)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_blocks_and_forks_are_independent_uniforms(impl):
    stream = Stream.from_key(jax.random.key(0, impl=impl))
    sources = [(stream, 0), (stream, 1), (stream.fork(0), 0), (stream.fork(1), 0)]
    u = np.stack([s.uniform((50_000,), float, block) for s, block in sources], axis=1)
    assert_law(u, stats.uniform.cdf)
    assert_mean((u - 0.5) * (np.roll(u, 1, axis=1) - 0.5), 0)


def test_extreme_bits_stay_inside_and_reach_both_tails(dtype):
    words = jnp.array([0, 2**32 - 1], jnp.uint32)
    z = TailProbability.from_bits(words, words, dtype).normal
    np.testing.assert_allclose(z, stats.norm.isf(2.0**-65) * np.array([-1, 1]), rtol=1e-5)


def test_lanes_of_rbg_keys_are_their_single_calls():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    lanes = jax.vmap(Stream.from_key)(keys).key0
    assert lanes.tolist() == [Stream.from_key(key).key0 for key in keys]
    assert len(set(lanes.tolist())) == 3
