"""The standard normal's tails and quantile, on the log scale and however far out."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.tracing.elementary import log, polynomial

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# Beyond this point the asymptotic series is exact to rounding in float64, and before it
# erfc does not underflow in float32.
_FAR = 12.0
_SERIES = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(14, -1, -1)]

# The quantile over -log(2p), as a ratio of polynomials in sqrt(-log p), down to the smallest
# float. tools/fit_normal_quantile.py makes them. All are positive, so nothing cancels.
# fmt: off
_QUANTILE_32 = (
    (1.4142686103602644, 39.65662463679272, 226.5623751295926, 308.1105136531292,
     49.31561990980569),
    (1.0, 28.04885291039199, 162.31641777854, 250.89645073362436, 115.9283019745415,
     10.152108563655155),
)
_QUANTILE_64 = (
    (1.4142152117961573, 303.69278593110903, 18656.576940108564, 455435.3439856155,
     5076898.172957331, 28287638.551581193, 86132857.12851427, 151815004.32245633,
     141461566.2956104, 53852380.6413703, 6992739.7606808655, 198780.30708877114),
    (1.0, 214.74443917257992, 13195.256758373322, 322528.57237885566, 3613040.826493768,
     20433619.686806962, 64447179.074603714, 121345090.46441735, 129807446.29645754,
     71553850.34539971, 18007407.94489961, 1677763.8766196296, 34113.496972921974),
)
# Mills's ratio for z >= 0, likewise, from tools/fit_mills_ratio.py.
_MILLS_32 = (
    (1.0000000389534867, 8.901783094910943, 37.267550881141716, 83.63555563302438,
     88.0451497799751),
    (1.0, 8.901801725896437, 38.266180663121766, 92.57509371282835, 122.78298327927077,
     70.24986273372646),
)
_MILLS_64 = (
    (0.9999999999999997, 25.421625914083844, 319.53369485567896, 2559.020948235613,
     14255.29731475509, 57018.88856916798, 163623.47563854948, 325852.811662269,
     412129.03450386995, 256904.629251103),
    (1.0, 25.421625914082846, 320.5336948560887, 2584.4425740847755, 14572.831014939626,
     59527.0660013426, 177249.714268585, 378007.67134437, 550366.7730086544, 492381.9602832309,
     204980.23727823934),
)
# fmt: on


def sf(z: Array) -> Array:
    """P(Z > z)."""
    return 0.5 * jax.lax.erfc(z * math.sqrt(0.5))


def mills_ratio(z: Array, factor: Array | float = 1.0) -> Array:
    """P(Z > z) over the density at z, times `factor`, for z from 0 to 1e7 (in float64, 1e30).

    One formula serves every z. It ends in its only division, whose result XLA stores.
    """
    top, bottom = _MILLS_64 if z.dtype == jnp.float64 else _MILLS_32
    near = jnp.minimum(z, 1e7 if z.dtype == jnp.float32 else 1e30)  # Or they would overflow.
    return factor * polynomial(top, near) / polynomial(bottom, near)


def _far_ratio(z: Array) -> Array:
    """Mills's ratio times z, by its asymptotic series 1 - 1 / z^2 + 3 / z^4 - ..."""
    return polynomial(_SERIES if z.dtype == jnp.float64 else _SERIES[-6:], 1 / z**2)


@jax.custom_jvp
def log_sf(z: Array) -> Array:
    """log P(Z > z), accurate in relative terms on both sides."""
    far = jnp.maximum(z, _FAR)
    small = sf(jnp.minimum(jnp.abs(z), jnp.where(z < 0, jnp.inf, _FAR)))
    log_ratio = jnp.log(jnp.where(z > _FAR, _far_ratio(far) / jnp.minimum(far, 1e30), small))
    above = jnp.where(z > _FAR, -0.5 * far**2 - LOG_SQRT_2PI + log_ratio, log_ratio)
    return jnp.where(z < 0, jnp.log1p(-small), above)


def _hazard(z: Array, log_tail: Array) -> Array:
    """The density at z over the tail above it, whose log is given."""
    # An infinite z would make NaN of a second derivative, or of a zero tangent.
    far, near = jnp.clip(z, _FAR, jnp.finfo(z.dtype).max), jnp.where(z > _FAR, 0, z)
    near = jnp.where(near < -40, -40, near)
    by_logs = jnp.exp(-0.5 * near**2 - LOG_SQRT_2PI - jnp.where(z > _FAR, 0, log_tail))
    return jnp.where(z > _FAR, far / _far_ratio(far), by_logs)


@log_sf.defjvp
def _log_sf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log_sf(primals[0])
    return value, -tangents[0] * _hazard(primals[0], value)


@jax.custom_jvp
def upper_quantile(p: Array) -> Array:
    """The z with P(Z > z) = p, to a few ulp.

    One formula serves centre and tails; vector code would pay for every branch of several.
    """
    depth = -log(2 * jnp.minimum(p, 1 - p))
    root = jnp.sqrt(jnp.where(depth == jnp.inf, 0, depth) + math.log(2))
    top, bottom = _QUANTILE_64 if depth.dtype == jnp.float64 else _QUANTILE_32
    return jnp.where(p > 0.5, -depth, depth) * polynomial(top, root) / polynomial(bottom, root)


@upper_quantile.defjvp
def _upper_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = upper_quantile(primals[0])
    return z, -tangents[0] * jnp.exp(0.5 * z * z + LOG_SQRT_2PI)


@jax.custom_jvp
def upper_quantile_from_log(log_p: Array) -> Array:
    """The z with log P(Z > z) = log_p, for p <= 1/2 down to far below the smallest float."""
    far = log_p < -0.5 * _FAR**2 - 4
    depth = jnp.where(far, -2 * log_p, 2 * _FAR**2) - 2 * LOG_SQRT_2PI
    # Far out, s = z^2 solves s = depth - log s + 2 log(_far_ratio), whose slope is about -1 / s.
    s = depth - jnp.log(depth)
    for _ in range(3 if s.dtype == jnp.float64 else 1):
        s += (depth - s - jnp.log(s / _far_ratio(jnp.sqrt(s)) ** 2)) / (1 + 1 / s - 2 / s**2)
    z = jnp.where(far, jnp.sqrt(s), upper_quantile(jnp.exp(log_p)))
    return jnp.where(log_p == -jnp.inf, jnp.inf, z)


@upper_quantile_from_log.defjvp
def _from_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = upper_quantile_from_log(primals[0])
    return z, -tangents[0] / _hazard(z, primals[0])
