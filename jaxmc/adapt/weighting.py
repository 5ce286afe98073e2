"""The weights that a fit takes from its draws."""

import jax.numpy as jnp
from jax import Array

from jaxmc.estimation.weights.tempering import temper
from jaxmc.numerics.logspace import effective_size, finite_max


def efficiency_of(log_ratios: Array) -> Array:
    """The ESS a draw of unnormalised log weights; 0 if all are zero."""
    return effective_size(_normalized(log_ratios)) / len(log_ratios)


def tempered(log_ratios: Array, least_ess: float) -> Array:
    """Normalised weights, raised to the largest power up to 1 that leaves this ESS.

    They aim at a density between proposal and target, which a few draws can be trusted to show.
    If no draw has a weight, all are zero.
    """
    power = jnp.nan_to_num(temper(log_ratios, least_ess), nan=1)
    return _normalized(power * (log_ratios - finite_max(log_ratios)))


def _normalized(log_ratios: Array) -> Array:
    weights = jnp.exp(log_ratios - finite_max(log_ratios))
    return weights / jnp.maximum(jnp.sum(weights), 1)
