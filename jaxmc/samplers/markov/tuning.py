"""What a Gibbs sampler learns of each coordinate in its warm-up, and which step that picks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.floats import eps

# A conditional whose Student step is accepted less often than this is far from normal.
_GOOD_FIT = 0.8
# Sweeps between steps of ARMS, in the warm-up and after it.
_PERIODS_IF_ROUGH, _PERIODS_IF_NORMAL = (2, 1), (16, 64)


class Tuning(NamedTuple):
    """Running averages that soon forget the start. They stand still after the warm-up.

    Attributes:
        centre: Where the mass has been, on the unbounded scale. Searches start there.
        spread: How widely.
        fit: How often the Student step has been accepted.
    """

    centre: Array
    spread: Array
    fit: Array

    @staticmethod
    def blank(like: Array) -> "Tuning":
        """It ignores the chain's start, as a run without warm-up needs."""
        return Tuning(jnp.zeros_like(like), jnp.full_like(like, 2), jnp.zeros_like(like))

    def updated(self, y: Array, accepted: Array, by_arms: Array, number: Array) -> "Tuning":
        """After sweep `number` has left the coordinates at `y`."""
        rate = jnp.minimum(8 / (number + 8), 0.7).astype(y.dtype)
        variance = (1 - rate) * (self.spread**2 + rate * (y - self.centre) ** 2)
        return Tuning(
            self.centre + rate * (y - self.centre),
            jnp.maximum(jnp.sqrt(variance), 16 * eps(y) * jnp.abs(y) + 1e-15),
            jnp.where(by_arms, self.fit, self.fit + rate / 2 * (accepted - self.fit)),
        )


def takes_arms(fits: Array, number: Array, warmup: int) -> Array:
    """Which coordinates take a step of ARMS in this sweep, given each chain's `fit`.

    All do now and then, since only ARMS can leave a mode or see that a density is improper. The
    chains agree, so that only one of the two steps is run. After the warm-up the choice
    depends on nothing but the sweep's number, so every sweep keeps the target's law.
    """
    rough = ~(jnp.mean(fits, axis=0) > _GOOD_FIT)
    warming = number < warmup
    if_rough, if_normal = (jnp.where(warming, *p) for p in (_PERIODS_IF_ROUGH, _PERIODS_IF_NORMAL))
    return number % jnp.where(rough, if_rough, if_normal) == 0
