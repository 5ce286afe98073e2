"""Elementary functions in plain arithmetic, which a CPU can vectorise."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# 2 atanh(t) = 2t + t^3 (2/3 + 2t^2/5 + ...); these terms reach rounding for |t| < 0.172.
_ATANH_SERIES = [2 / k for k in range(21, 1, -2)]


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial of degree one or more, highest power first.

    By Estrin's scheme, whose products need not wait for each other as Horner's do.
    """
    terms: list[Any] = list(reversed(coefficients))
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    value: Array = terms[0]
    return value


@jax.custom_jvp
def log(x: Array) -> Array:
    """`jnp.log` within 2 ulp. In float64 on a CPU, XLA's own calls the C library for each entry."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    value: Array = jax.lax.platform_dependent(x, cpu=_log_by_series, default=jnp.log)
    return value


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(primals[0]), tangents[0] / primals[0]


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`jnp.log1p` within a few ulp, by way of `log`."""
    if x.dtype != jnp.float64:
        return jnp.log1p(x)
    value: Array = jax.lax.platform_dependent(x, cpu=_log1p_by_series, default=jnp.log1p)
    return value


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log1p(primals[0]), tangents[0] / (1 + primals[0])


def _log1p_by_series(x: Array) -> Array:
    # Near 0 the series takes x itself, so 1 + x is rounded only where that does no harm.
    return _log_by_series(1 + x, x)


def _log_by_series(x: Array, excess: Array | None = None) -> Array:
    # x = m 2^exponent with m within a factor sqrt(2) of 1, so nothing cancels near x = 1.
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    f = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64) - 1
    if excess is not None:
        f = jnp.where(exponent == 0, excess, f)
    t = f / (2 + f)
    log_m = f - t * (f - t * t * polynomial(_ATANH_SERIES, t * t))
    value = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + log_m
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, special)
