"""Sums and differences of numbers that are held as logarithms, and weights made from them."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.tracing.elementary import log1p

LOG_HALF = -math.log(2)


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near = x > LOG_HALF
    # Each branch gets a harmless input where it is unused, or its gradient would be NaN.
    return jnp.where(
        near,
        jnp.log(-jnp.expm1(jnp.where(near, x, -1))),
        jnp.log1p(-jnp.exp(jnp.where(near, -1, x))),
    )


def log_difference(larger: Array, smaller: Array) -> Array:
    """log(exp(larger) - exp(smaller)); -inf where the difference is not positive."""
    empty = smaller >= larger
    return jnp.where(empty, -jnp.inf, larger + log1mexp(jnp.where(empty, -1, smaller - larger)))


def finite_max(x: Array, axis: int | None = None) -> Array:
    """A constant shift that keeps `exp(x - shift)` in range; 0 if there is none."""
    top = stop_gradient(jnp.max(x, axis=axis, keepdims=axis is not None))
    return jnp.where(jnp.isfinite(top), top, 0)


def normalize(log_weights: Array, axis: int = 0) -> tuple[Array, Array]:
    """Log weights that sum to one along `axis`, and the log of their former sum."""
    top = finite_max(log_weights, axis)
    # Subtracting the full log sum in one step would round every weight at the shift's size.
    shifted = log_weights - top
    log_sum = jnp.log(jnp.sum(jnp.exp(shifted), axis=axis, keepdims=True))
    return shifted - log_sum, jnp.squeeze(top + log_sum, axis)


def effective_size(weights: Array, axis: int = 0) -> Array:
    """Kish's ESS, 1 / sum(weights^2), of weights that sum to one; 0 if all are zero."""
    squares = jnp.sum(weights**2, axis=axis)
    return (squares != 0) / jnp.where(squares == 0, 1, squares)


def safe_log(x: Array) -> Array:
    """log(x), with a zero gradient in place of NaN where x is 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def log_of_tails(cdf: Array, sf: Array) -> tuple[Array, Array]:
    """The logs of two probabilities that sum to one, both taken from the smaller."""
    small = jnp.where(sf < cdf, sf, cdf)
    log_small, log_large = safe_log(small), jnp.log1p(-small)
    return jnp.where(sf < cdf, log_large, log_small), jnp.where(sf < cdf, log_small, log_large)


def log_sum(terms: Array) -> Array:
    """logsumexp along the first axis, with a zero gradient where every term is -inf."""
    top = finite_max(terms, 0)
    return top[0] + safe_log(jnp.sum(jnp.exp(terms - top), axis=0))


def log_add(a: Array, b: Array) -> Array:
    """A quicker `logaddexp`, for numbers that are not both infinite."""
    return jnp.maximum(a, b) + log1p(jnp.exp(-jnp.abs(a - b)))


def from_smaller(log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
    """Recomputes the larger of two log tails from the smaller, which is the accurate one."""
    upper = log_sf < log_cdf
    small = jnp.where(upper, log_sf, log_cdf)
    large = jnp.log1p(-_linear(small, jnp.where(upper, log_cdf, log_sf)))
    return jnp.where(upper, large, small), jnp.where(upper, small, large)


def tails_of(log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
    """The two tails, from their logs. The larger is rounded only once."""
    upper = log_sf < log_cdf
    small = _linear(jnp.where(upper, log_sf, log_cdf), jnp.where(upper, log_cdf, log_sf))
    return jnp.where(upper, 1 - small, small), jnp.where(upper, small, 1 - small)


def vanished(log_tail: Array, log_other: Array) -> Array:
    """Zero, with the derivatives of a tail where that is 0. Only the other's log can hold them."""
    other = jnp.where((log_tail == -jnp.inf) & (log_other > -jnp.inf), log_other, 0)
    return 1 - jnp.exp(other - stop_gradient(other))


def _linear(log_tail: Array, log_other: Array) -> Array:
    return jnp.exp(log_tail) + vanished(log_tail, log_other)


def with_tail_limits(
    log_tails: tuple[Array, Array], below: Array, above: Array
) -> tuple[Array, Array]:
    """`log_cdf` and `log_sf`, replaced where x is below or above all of the mass."""
    log_cdf, log_sf = log_tails
    return (
        jnp.where(below, -jnp.inf, jnp.where(above, 0, log_cdf)),
        jnp.where(below, 0, jnp.where(above, -jnp.inf, log_sf)),
    )


def entropy_of(masses: Array, logs: Array, axis: int) -> Array:
    """Of masses along an axis, given their logs, which may be finer."""
    return -jnp.sum(masses * jnp.where(masses > 0, logs, 0), axis=axis)


def jaxmc_log_product(first: Array, second: Array) -> Array:
    """The sum of a model's log densities so far and its next one; -inf if the first is.

    A parent outside its support may well make its child's parameters invalid. Gibbs sampling
    takes a call of this name for a sum, so the name must be one that no user's function has.
    """
    return jnp.where(first == -jnp.inf, first, first + second)


log_product = jax.jit(jaxmc_log_product)
