"""The standard normal's tails and quantile, on the log scale and however far out."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxmc.numerics.gradients import frozen, implicit

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

# Beyond this point the asymptotic series is exact to rounding in float64, and before it
# erfc does not underflow in float32.
_FAR = 12.0
_SERIES = [(-1.0) ** k * math.prod(range(1, 2 * k, 2)) for k in range(14, -1, -1)]


def sf(z: Array) -> Array:
    """P(Z > z)."""
    return 0.5 * jax.lax.erfc(z * math.sqrt(0.5))


def log_sf(z: Array) -> Array:
    """log P(Z > z), accurate in relative terms on both sides."""
    far = jnp.where(z > _FAR, z, _FAR)
    series = jnp.polyval(jnp.asarray(_SERIES, z.dtype), 1 / far**2, unroll=len(_SERIES))
    asymptotic = -0.5 * far**2 - LOG_SQRT_2PI + jnp.log(series / jnp.minimum(far, 1e30))
    small = sf(jnp.where(z > _FAR, _FAR, jnp.where(z < 0, -z, z)))
    near = jnp.where(z < 0, jnp.log1p(-small), jnp.log(jnp.where(z < 0, 1, small)))
    return jnp.where(z > _FAR, asymptotic, near)


def upper_quantile(p: Array) -> Array:
    """The z with P(Z > z) = p."""
    return -special.ndtri(p)


def upper_quantile_from_log(log_p: Array) -> Array:
    """The z with log P(Z > z) = log_p, for p <= 1/2 down to far below the smallest float."""
    level = frozen(log_p)
    far = level < -0.5 * _FAR**2 - 4
    depth = jnp.where(far, -2 * level, 2 * _FAR**2)
    z = jnp.sqrt(depth - jnp.log(depth) - 2 * LOG_SQRT_2PI)
    for _ in range(3):  # Newton, with the hazard z + 1/z - 2/z^3.
        z += (log_sf(z) + depth / 2) / (z + 1 / z - 2 / z**3)
    z = jnp.where(far, z, upper_quantile(jnp.exp(level)))
    z = jnp.where(level == -jnp.inf, jnp.inf, z)
    return implicit(z, lambda log_p, z: log_sf(z) - log_p, log_p)
