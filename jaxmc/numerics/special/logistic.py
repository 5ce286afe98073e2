"""Probabilities from log odds, right in relative terms in both tails, as their derivatives are.

Each function has a rule for its derivative. Differentiated as written, its `abs` and `minimum`
would be wrong at 0, and p (1 - p) would lose the tail in which p rounds to 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.numerics.special.stirling import stirling_error
from jaxmc.tracing.elementary import expm1, log, log1p

# Its exp fits float32, and leaves 1 below rounding even when divided by the largest count.
_FAR = 82


@jax.custom_jvp
def probabilities(logits: Array) -> tuple[Array, Array]:
    """The probability p = 1 / (1 + exp(-logits)), and 1 - p."""
    odds = jnp.exp(-jnp.abs(logits))
    larger, positive = 1 / (1 + odds), logits > 0
    return jnp.where(positive, 1, odds) * larger, jnp.where(positive, odds, 1) * larger


@probabilities.defjvp
def _probabilities_jvp(primals: Any, tangents: Any) -> Any:
    p, q = probabilities(*primals)
    change = p * q * tangents[0]
    return (p, q), (change, -change)


@jax.custom_jvp
def log_sigmoid(logits: Array) -> Array:
    """The log of that p."""
    return jnp.minimum(logits, 0) - log1p(jnp.exp(-jnp.abs(logits)))


@log_sigmoid.defjvp
def _log_sigmoid_jvp(primals: Any, tangents: Any) -> Any:
    return log_sigmoid(*primals), probabilities(*primals)[1] * tangents[0]


@jax.custom_jvp
def binomial_log_mass(successes: Array, failures: Array, logits: Array) -> Array:
    """The log probability of these two integer counts, without the textbook's large terms.

    Of n trials let m have the rarer outcome, and let its log odds lie d above log(m / (n - m)).
    The log mass is greatest at d = 0, and falls from there by

        n log(1 + m expm1(d) / n) - m d.

    That peak depends on the counts alone.
    """
    fewer, more = jnp.minimum(successes, failures), jnp.maximum(successes, failures)
    m, n, gap = (x.astype(logits.dtype) for x in (fewer, fewer + more, more - fewer))
    some, rest = jnp.maximum(m, 1), more.astype(logits.dtype)
    turned = jnp.where(successes > failures, -logits, logits)
    d = jnp.where(m > 0, turned + log1p(gap / some), jnp.where(n > 0, turned, 0))
    near = jnp.minimum(d, _FAR)
    growth = jnp.where(m > 0, m / jnp.maximum(n, 1) * expm1(near), jnp.exp(near))
    fall = n * log1p(growth) - m * jnp.where(m > 0, near, 0) + rest * jnp.maximum(d - _FAR, 0)
    return jnp.where(m > 0, _log_peak(some, jnp.maximum(rest, 1)), 0) - fall


@binomial_log_mass.defjvp
def _binomial_log_mass_jvp(primals: Any, tangents: Any) -> Any:
    successes, failures, logits = primals
    p, q = probabilities(logits)
    gradient = successes.astype(p.dtype) * q - failures.astype(p.dtype) * p
    return binomial_log_mass(*primals), gradient * tangents[2]


def _log_peak(a: Array, b: Array) -> Array:
    """The log probability of a successes and b failures, at the odds a / b."""
    errors: Array = stirling_error(jnp.stack([a + b, a, b]))
    return errors[0] - errors[1] - errors[2] + log(1 / a + 1 / b) / 2 - LOG_SQRT_2PI
