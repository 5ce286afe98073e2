"""Elementary functions in plain arithmetic, which a CPU can vectorise.

Before JAX 0.12, XLA calls the C library for each entry of a float64 `log`, `log1p` or `expm1`,
and that keeps the whole loop scalar. These are within a few ulp. They are primitives, so that
a series is traced only as the program is lowered, and only for a CPU. Each ends in its only
division: XLA stores a quotient, but would copy cheaper steps into every one of their users.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc.tracing.versions import VECTORISES_FLOAT64_LOG

_MANTISSA_BITS = 52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The top of the [6/6] Padé approximant of exp, which reaches rounding for |x| < 1/2.
_EXP_TOP = [math.comb(6, k) / math.perm(12, k) for k in range(6, -1, -1)]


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


def log(x: Array) -> Array:
    """`jnp.log`."""
    return _apply("log", jnp.log, x)


def log1p(x: Array) -> Array:
    """`jnp.log1p`."""
    return _apply("log1p", jnp.log1p, x)


def expm1(x: Array) -> Array:
    """`jnp.expm1`."""
    return _apply("expm1", jnp.expm1, x)


def _apply(name: str, standard: Callable[[Array], Array], x: Array) -> Array:
    return REPLACEMENTS[name].bind(x) if x.dtype == jnp.float64 else standard(x)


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
    top, bottom = (polynomial(coefficients, f) for coefficients in _log_remainder())
    leading = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + (f - f * f / 2)
    usual = (x > 0) & (x < jnp.inf)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where(usual, leading * bottom + f * f * f * top, special) / jnp.where(
        usual, bottom, 1
    )


@functools.cache
def _log_remainder() -> tuple[list[float], list[float]]:
    """(log1p(f) - f + f^2 / 2) / f^3 as a ratio: Gauss's rule for s^2 / (1 + f s) on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(9)
    top, bottom = np.zeros(1), np.ones(1)
    for s, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        top = np.polyadd(np.polymul(top, [s, 1]), weight * s * s * bottom)
        bottom = np.polymul(bottom, [s, 1])
    return top.tolist(), bottom.tolist()


def _expm1_by_series(x: Array) -> Array:
    even, odd = polynomial(_EXP_TOP[::2], x * x), x * polynomial(_EXP_TOP[1::2], x * x)
    near = jnp.abs(x) < 0.5
    return jnp.where(near, 2 * odd, jnp.exp(x) - 1) / jnp.where(near, even - odd, 1)


def _primitive(
    standard: Callable[[Array], Array],
    series: Callable[[Array], Array],
    tangent: Callable[[Array, Array], Array],
) -> core.Primitive:
    primitive = core.Primitive(f"jaxmc_{standard.__name__}")
    primitive.def_impl(standard)
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    ad.defjvp(primitive, tangent)
    mlir.register_lowering(primitive, mlir.lower_fun(standard, multiple_results=False))
    if not VECTORISES_FLOAT64_LOG:
        mlir.register_lowering(primitive, mlir.lower_fun(series, multiple_results=False), "cpu")
    return primitive


# For float64, by the name of JAX's own primitive.
REPLACEMENTS = {
    "log": _primitive(jax.lax.log, _log_by_series, lambda dx, x: dx / x),
    "log1p": _primitive(jax.lax.log1p, _log1p_by_series, lambda dx, x: dx / (1 + x)),
    "expm1": _primitive(jax.lax.expm1, _expm1_by_series, lambda dx, x: dx * jnp.exp(x)),
}
