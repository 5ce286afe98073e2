"""The grain of floating point."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import DTypeLike

from jaxmc.backend.cpu_fusion import once_for_all
from jaxmc.core.gradients import with_derivatives

# Spacings of a log density's floats that put a result in doubt, and that void it.
DOUBTFUL_GRAIN, USELESS_GRAIN = 0.01, 0.05


def eps(x: Array) -> float:
    """The relative spacing of floats of `x`'s type."""
    return float(jnp.finfo(x.dtype).eps)


def next_towards(x: Array, other: Array) -> Array:
    """The next float from `x` towards `other`, skipping subnormals, which XLA reads as 0."""
    x, other = stop_gradient((x, other))
    tiny = jnp.finfo(x.dtype).tiny
    step = jnp.where(x == 0, jnp.sign(other) * tiny, jnp.nextafter(x, other))
    return jnp.where(jnp.isfinite(x), step, x)


def clip_inside(x: Array, low: Array, high: Array) -> Array:
    """Moves what rounded onto a bound just inside it, keeping its derivatives.

    A density can be infinite or NaN on its bound, where a draw has probability zero.
    """
    low, high = low.astype(x.dtype), high.astype(x.dtype)
    ends = once_for_all(lambda: (next_towards(low, high), next_towards(high, low)), low, x)
    first, last = (jnp.broadcast_to(end, jnp.shape(x)) for end in ends)
    return with_derivatives(jnp.clip(stop_gradient(x), first, last), lambda x: x, x)


def saturating_cast(x: Array, dtype: DTypeLike) -> Array:
    """`x.astype(dtype)`, in which +inf becomes the largest integer and -inf the lowest.

    XLA's cast does that, but JAX hands a constant to NumPy's, which does not.
    """
    if not (jnp.issubdtype(dtype, jnp.integer) and jnp.issubdtype(x.dtype, jnp.floating)):
        return x.astype(dtype)
    whole = jnp.where(jnp.isinf(x), 0, x).astype(dtype)
    limits = jnp.iinfo(whole.dtype)
    return jnp.where(x == jnp.inf, limits.max, jnp.where(x == -jnp.inf, limits.min, whole))


def interior_point(left: Array, right: Array) -> Array:
    """Some point inside an interval that may be unbounded."""
    left, right = stop_gradient((left, right))
    if not jnp.issubdtype(left.dtype, jnp.floating):
        return jnp.clip(0, left + 1, right)
    reach = jnp.minimum(right / 2 - left / 2, 1 + 1e-3 * jnp.abs(jnp.clip(0, left, right)))
    return jnp.clip(0, left + reach, right - reach)
