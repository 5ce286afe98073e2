"""Finds the few successes among many trials without making the trials."""

import jax.numpy as jnp
from jax import Array


def next_slots(last: Array, u: Array, chance: Array, n: Array | int) -> Array:
    """The next slots after `last` that are each picked with that chance; `n` once past the end.

    Each uniform in `u` gives one geometric skip.
    """
    skips = jnp.floor(jnp.log(u) / jnp.log1p(-chance))
    steps = jnp.where((skips >= 0) & (skips < n), skips, n).astype(jnp.uint32) + 1
    slots = last.astype(jnp.uint32) + jnp.cumsum(steps)
    # Once past the end the sum may wrap round.
    return jnp.where(jnp.cumsum(slots >= n) > 0, n, slots).astype(jnp.int32)
