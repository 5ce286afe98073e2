"""Normalising log weights, their effective sample size, and tempering them to a given one."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_floats, require
from jaxmc.core.gradients import implicit_root, moving_only_if
from jaxmc.numerics import logspace
from jaxmc.status import is_concrete

# Halvings of the range of log(beta), which leave beta within 1e-4 of itself in either precision.
_BISECTIONS = 24


def normalize(log_weights: Any, *, axis: int = 0) -> tuple[Array, Array]:
    """Log weights whose exponentials sum to one, and the log of their former sum.

        log_total = log(sum(exp(log_weights)))        result = log_weights - log_total

    Args:
        log_weights: Of any size; -inf is a zero weight.
        axis: The axis of the draws.

    Returns:
        The normalised log weights, and `log_total` without that axis. The weights are NaN if one
        is NaN or +inf, or if all are -inf. Both results can be differentiated.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> log_weights, log_total = mc.weights.normalize(jnp.log(jnp.array([1, 3])))
        >>> print(jnp.exp(log_weights), f"{jnp.exp(log_total):.1f}")
        [0.25 0.75] 4.0
    """
    log_weights, shift = as_log_weights(log_weights, "log_weights", axis)
    log_weights, log_total = logspace.normalize(log_weights, axis)
    return log_weights, log_total + jnp.asarray(shift, log_total.dtype)


def effective_size(log_weights: Any, *, axis: int = 0) -> Array:
    """Kish's effective sample size: how many equally weighted draws are about as accurate.

        ess = sum(w)^2 / sum(w^2),    w = exp(log_weights)

    Args:
        log_weights: Up to a constant; -inf is a zero weight.
        axis: The axis of the draws.

    Returns:
        From 1 to the number of draws. It is 0 if all weights are zero, and NaN if one is NaN or
        +inf. It can be differentiated.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> float(mc.weights.effective_size([5.0, 5.0, -jnp.inf]))
        2.0

    References:
        Kish (1965). Survey Sampling.
    """
    log_weights, _ = as_log_weights(log_weights, "log_weights", axis)
    weights = jnp.exp(log_weights - logspace.finite_max(log_weights, axis))
    return jnp.sum(weights, axis) ** 2 * logspace.effective_size(weights, axis)


def temper(log_ratios: Any, ess: Any, *, log_weights: Any = None) -> Array:
    """The largest power of some ratios, up to 1, that leaves an effective sample size.

        beta = max {b in [0, 1] : effective_size(log_weights + b * log_ratios) >= ess}

    It is found by bisection on log(beta), to four digits however small it is. Without
    `log_weights` the ESS falls as the power grows. With them it may also rise: the result is then
    1 if that will do, and otherwise a power at which the ESS falls through `ess`.

    Args:
        log_ratios: A vector, up to a constant; -inf is a zero weight at every power.
        ess: The effective sample size to keep, as a number of draws.
        log_weights: Those that the draws already have, up to a constant.

    Returns:
        The power. If none keeps `ess`, it is nearly the least positive float rather than 0, whose
        product with -inf would be NaN. It is NaN if `ess` is, if a ratio or a weight is NaN or
        +inf, or if no draw has a weight left. Its gradient is the implicit one.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> log_ratios = -jnp.arange(100.0)
        >>> beta = mc.weights.temper(log_ratios, 50)
        >>> print(f"{beta:.3f} {mc.weights.effective_size(beta * log_ratios):.1f}")
        0.038 50.0

    References:
        Jasra, Stephens, Doucet and Tsagaris (2011). Inference for Lévy-driven stochastic
        volatility models via adaptive sequential Monte Carlo.
    """
    ratios, _ = as_log_weights(log_ratios, "log_ratios")
    weights = None if log_weights is None else as_log_weights(log_weights, "log_weights")[0]
    (least,) = as_floats(ess=ess)
    if ratios.ndim != 1 or least.ndim or (weights is not None and weights.shape != ratios.shape):
        raise ValueError(
            "temper takes a vector of log_ratios, log_weights of the same shape, and a scalar ess. "
            "Map over several with jax.vmap."
        )
    if is_concrete(ess):
        require(np.asarray(ess) > 0, f"ess must be positive, not {ess}.")
    found: Array = _temper(ratios, weights, least.astype(ratios.dtype))
    return found


@jax.jit
def _temper(log_ratios: Array, log_weights: Array | None, ess: Array) -> Array:
    params = log_ratios - logspace.finite_max(log_ratios), log_weights, ess
    fixed = stop_gradient(params)

    def halve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, width, _ = state
        surplus = _surplus(fixed, jnp.exp(jnp.minimum(low + width, 0)))
        return jnp.where(surplus >= 0, low + width, low), width / 2, surplus

    # The first point tried is beta = 1.
    least = jnp.asarray(0.9 * math.log(jnp.finfo(ess.dtype).tiny), ess.dtype)
    log_beta, _, surplus = jax.lax.fori_loop(0, _BISECTIONS, halve, (least, -least, least))
    beta = jnp.exp(jnp.minimum(log_beta, 0))
    inside = (log_beta > least) & (log_beta < 0)
    beta = jnp.where(inside, implicit_root(beta, _surplus, moving_only_if(inside, params)), beta)
    return beta * jnp.where(jnp.isfinite(surplus), 1, jnp.nan).astype(beta.dtype)


def _surplus(params: tuple[Array, Array | None, Array], beta: Array) -> Array:
    """The log of the ESS at this power, over the ESS that is wanted."""
    log_ratios, log_weights, ess = params
    zero = log_ratios == -jnp.inf  # Kept out of the product, whose gradient would be NaN.
    tempered = jnp.where(zero, -jnp.inf, beta * jnp.where(zero, 0, log_ratios))
    if log_weights is not None:
        tempered += log_weights.astype(tempered.dtype)
    return jnp.log(effective_size(tempered) / ess)


def as_log_weights(log_weights: Any, name: str, axis: int = 0) -> tuple[Array, Any]:
    """Log weights as floats, less a shift; and that shift, without `axis`.

    Those that come in more digits than JAX keeps are centred first, since a large common constant
    would take all the digits of float32.
    """
    (floats,), shift = as_floats(**{name: log_weights}), 0
    if not -floats.ndim <= axis < floats.ndim or not floats.shape[axis]:
        raise ValueError(f"{name} needs draws on axis {axis}, but has shape {floats.shape}.")
    if is_narrowed(log_weights):
        host = np.asarray(log_weights, float)
        top = np.max(host, axis)
        shift = np.where(np.isfinite(top), top, 0)  # type: ignore[assignment]
        floats = jnp.asarray(host - np.expand_dims(shift, axis), floats.dtype)
    return floats, shift


def is_narrowed(x: Any) -> bool:
    """Whether it is held on the host, in more digits than JAX will keep."""
    on_host = not isinstance(x, jax.Array) and is_concrete(x)
    return on_host and np.asarray(x).dtype.itemsize > jnp.result_type(float).itemsize
