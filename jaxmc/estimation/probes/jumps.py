"""Jumps that low-discrepancy points can hide.

Every set of such points has the same strata. If a function jumps close to the edge of one, all the
sets can miss the sliver between, and agree without being right. So the size of any jump along a
coordinate is measured on paths that cross every coordinate's range, and the MCSE allows for it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

STEPS = 256


def paths(dim: int) -> np.ndarray:
    """Ranks of shape (paths, STEPS, dim). On a second path, odd coordinates run backwards."""
    ranks = np.broadcast_to(np.arange(STEPS, dtype=np.int32)[:, None], (STEPS, dim))
    crossed = np.where(np.arange(dim) % 2, ranks[::-1], ranks)
    return np.stack([ranks, crossed][: min(dim, 2)])


def largest_jumps(rows: Array) -> Array:
    """For each column of values along the paths, how far one step stands above its neighbours."""
    steps = jnp.abs(jnp.diff(rows.reshape(-1, STEPS, rows.shape[-1]), axis=1))
    excess = steps[:, 1:-1] - 2 * jnp.maximum(steps[:, :-2], steps[:, 2:])
    return jnp.max(jnp.where(jnp.isfinite(excess), excess, 0), axis=(0, 1), initial=0)
