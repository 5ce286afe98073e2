"""The pieces of log-gamma that are left once its large terms are cancelled by hand.

At shape 1e6 the terms of a textbook log density are near 1e7, and float32 keeps no digit of
their sum. Written with Stirling's error and the deviance (Loader 2000), no term is large.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.elementary import polynomial

# B(2k) / (2k (2k - 1)) for k = 2, 3, ...: Stirling's series after its first term, 1 / 12a.
_STIRLING = (-1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)


def by_precision(x: Array, single: int, double: int) -> int:
    """The number of terms that suits the type of `x`."""
    return double if x.dtype == jnp.float64 else single


def _reach(a: Array) -> int:
    """From here on Stirling's series is exact to rounding."""
    return by_precision(a, 4, 8)


def _later_terms(a: Array) -> Array:
    r = 1 / a
    return r**3 * polynomial(_STIRLING[: by_precision(a, 3, 7)][::-1], r * r)


@compiled()
def stirling_error(a: Array) -> Array:
    """log Gamma(a) less (a - 1/2) log a - a + log sqrt(2 pi), for a > 0."""
    shift = _reach(a)
    low = jnp.where(a < shift, a, 1)
    raised = jnp.where(a < shift, a + shift, a)
    product = math.prod(low + k for k in range(1, shift)) / (low + shift) ** (shift - 1)
    descent = (low + 0.5) * jnp.log(1 + shift / low) - shift - jnp.log(product)
    return 1 / (12 * raised) + _later_terms(raised) + jnp.where(a < shift, descent, 0)


def log_peak(a: Array) -> Array:
    """log(a^a exp(-a) / Gamma(a))."""
    return 0.5 * jnp.log(a) - LOG_SQRT_2PI - stirling_error(a)


@compiled()
def log_rising(b: Array, a: Array) -> Array:
    """log(Gamma(b + a) / (Gamma(b) b^a)), with an error that shrinks with a."""
    b, a = jnp.broadcast_arrays(b, a)
    shift = _reach(a)
    c = b + shift
    errors = _later_terms(c + a) - _later_terms(c) - a / (c + a) / (12 * c)
    steps = jax.lax.broadcasted_iota(a.dtype, (shift, *a.shape), 0)
    descent = a * jnp.log1p(shift / b) - jnp.sum(jnp.log1p(a[None] / (b[None] + steps)), axis=0)
    return (c + a - 0.5) * jnp.log1p(a / c) - a + errors + descent


@compiled()
def deviance(a: Array, excess: Array, log_ratio: Array) -> Array:
    """x - a - a log(x / a), given x - a and log(x / a)."""
    near = (excess > -0.5 * a) & (excess < a)
    gap = jnp.where(near, excess, 0)
    v = gap / (2 * a + gap)  # jnp.log(x / a) is 2 atanh(v), whose first term cancels.
    odd = [2 / (2 * k + 1) for k in range(by_precision(v, 7, 16), 0, -1)]
    series = v * (gap - a * v * v * polynomial(odd, v * v))
    return jnp.where(near, series, excess - a * log_ratio)


def log_product(x: Array, factor: Array, fallback: Array) -> Array:
    """log(x factor), or `fallback`, a rougher value of it, where the product nears its limits."""
    limit = math.sqrt(jnp.finfo(x.dtype).tiny)
    safe = (x > limit) & (x * factor > limit) & (x * factor < 1 / limit)
    return jnp.where(safe, jnp.log(jnp.where(safe, x * factor, 1)), fallback)


def exp_remainder(x: Array) -> Array:
    """exp(x) - 1 - x."""
    near = jnp.abs(x) < 1
    small = jnp.where(near, x, 0)
    taylor = [1 / math.factorial(k) for k in range(by_precision(x, 10, 18), 1, -1)]
    return jnp.where(near, small * small * polynomial(taylor, small), jnp.exp(x) - 1 - x)


def digamma_gap(a: Array) -> Array:
    """log a - digamma(a), which is the derivative of `log_peak`, without cancellation."""
    gap: Array = jax.jvp(log_peak, (a,), (jnp.ones_like(a),))[1]
    return gap


def digamma(a: Array) -> Array:
    """The derivative of log Gamma."""
    return jnp.log(a) - digamma_gap(a)


def digamma_rise(a: Array, step: Array | float) -> Array:
    """digamma(a + step) - digamma(a), accurate in relative terms for a large a."""
    return jnp.log1p(step / a) + digamma_gap(a) - digamma_gap(a + step)
