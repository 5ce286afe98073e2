"""How fast a function grows towards a bound."""

import jax.numpy as jnp
from jax import Array


def pole_power(values: Array, distances: tuple[float, float, float], most: float) -> Array:
    """The power in [0, most] for which three values, on the first axis, go as distance^-power.

    Both pairs of neighbours must show it, or a jump between one pair would pass for a pole.
    """
    logs = jnp.log(jnp.abs(values))
    first = (logs[0] - logs[1]) / jnp.log(distances[1] / distances[0])
    second = (logs[1] - logs[2]) / jnp.log(distances[2] / distances[1])
    return jnp.clip(jnp.nan_to_num(jnp.minimum(first, second)), 0, most)
