"""The standard normal's tails and quantile, on the log scale and however far out."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import implicit_root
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


def log_sf(z: Array) -> Array:
    """log P(Z > z), accurate in relative terms on both sides."""
    far = jnp.where(z > _FAR, z, _FAR)
    series = jnp.polyval(jnp.asarray(_SERIES, z.dtype), 1 / far**2, unroll=len(_SERIES))
    asymptotic = -0.5 * far**2 - LOG_SQRT_2PI + jnp.log(series / jnp.minimum(far, 1e30))
    small = sf(jnp.where(z > _FAR, _FAR, jnp.where(z < 0, -z, z)))
    near = jnp.where(z < 0, jnp.log1p(-small), jnp.log(jnp.where(z < 0, 1, small)))
    return jnp.where(z > _FAR, asymptotic, near)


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


def upper_quantile_from_log(log_p: Array) -> Array:
    """The z with log P(Z > z) = log_p, for p <= 1/2 down to far below the smallest float."""
    level = stop_gradient(log_p)
    far = level < -0.5 * _FAR**2 - 4
    depth = jnp.where(far, -2 * level, 2 * _FAR**2)
    z = jnp.sqrt(depth - jnp.log(depth) - 2 * LOG_SQRT_2PI)
    for _ in range(3):  # Newton, with the hazard z + 1/z - 2/z^3.
        z += (log_sf(z) + depth / 2) / (z + 1 / z - 2 / z**3)
    z = jnp.where(far, z, upper_quantile(jnp.exp(level)))
    z = jnp.where(level == -jnp.inf, jnp.inf, z)
    return implicit_root(z, lambda log_p, z: log_sf(z) - log_p, log_p)
