import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc.backend import prefix_sums
from jaxmc.backend.batched_loops import while_with_stragglers


@pytest.mark.parametrize(
    "ranks", [prefix_sums.ranks, prefix_sums._ranks_by_sum, prefix_sums._ranks_by_words]
)
def test_ranks_count_earlier_entries(ranks):
    for share in (0, 0.05, 0.6, 1):
        mask = np.random.default_rng(0).random(256) < share
        before, count = jax.jit(ranks)(mask)
        np.testing.assert_array_equal(before, np.cumsum(mask) - mask)
        assert count == mask.sum()


def test_pack_keeps_order_and_drops_the_overflow():
    mask = np.array([0, 1, 1, 0, 1, 1], bool)
    packed, count = jax.jit(prefix_sums.pack)(jnp.full(4, -1), jnp.int32(1), jnp.arange(6), mask)
    assert (packed.tolist(), count) == ([-1, 1, 2, 4], 4)


def test_stragglers_finish_alone():
    def count_to(limit):
        return while_with_stragglers(lambda p, s: s < p, lambda p, s: s + 1, limit, jnp.int32(0))

    # Stepping all lanes as long as the slowest would take 1e12 steps.
    limits = (np.arange(1_000_000, dtype=np.int32) % 5).copy()
    limits[[7, 99]] = 1_000_000, 5000
    np.testing.assert_array_equal(jax.jit(jax.vmap(count_to))(limits), limits)
    nested = limits[:120].reshape(3, 40)
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(count_to)))(nested), nested)
