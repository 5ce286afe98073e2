"""Gamma variates by the method of Marsaglia and Tsang (2000)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.core.gradients import with_derivatives
from jaxmc.distributions.variates.retries import FEW, entries, fill, until_accepted
from jaxmc.numerics.special import incomplete_gamma
from jaxmc.numerics.special.stirling import by_precision
from jaxmc.points.stream import Fork, Stream, fraction
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log, log1p, polynomial


class Variate(NamedTuple):
    """The draws `base * exp(log_factor)`, in two parts since a small shape's would underflow."""

    base: Array
    log_factor: Array

    def log_ratio(self, a: Array) -> Array:
        """log(draw / a)."""
        return log(self.base / a) + self.log_factor


def variates(stream: Stream, a: Array, shape: tuple[int, ...]) -> Variate:
    """Gamma(a, 1) draws, for an `a` shaped like the last axes of `shape`. Not differentiable."""
    a = stop_gradient(jnp.where((a > 0) & (a < jnp.inf), a, 1))
    # Gamma(a) is Gamma(a + 1) times a uniform to the power 1 / a.
    d = jnp.where(a < 1, a + 1, a) - 1 / 3
    params = d, 1 / (3 * jnp.sqrt(d))

    def attempt(position: Array, tries: Array) -> Array:
        bits = functools.partial(stream.stored_bits, position)
        z = fusion_barrier(lambda: TailProbability.from_bits(*bits(2 * tries), a.dtype).normal)
        log_u = fusion_barrier(lambda: log(fraction(*bits(2 * tries + 1), a.dtype)))
        return _candidate(*entries(params, position), z, log_u)

    base = fill(lambda position: until_accepted(attempt, position, a.dtype), shape, a.dtype)
    log_factor = jax.lax.cond(
        jnp.any(a < 1), lambda: _log_factor(stream, a, shape), lambda: jnp.zeros_like(base)
    )
    return Variate(base, log_factor)


def _log_factor(stream: Stream, a: Array, shape: tuple[int, ...]) -> Array:
    a = jnp.broadcast_to(a, shape)
    # Unlike a plain uniform, a level is fine near 1 too, where 1 / a magnifies its log.
    level = TailProbability.random(stream.fork(Fork.SMALL_SHAPES), shape, a.dtype)
    log_u = jnp.where(level.upper, log1p(-level.tail), log(level.tail))
    return jnp.where(a < 1, log_u / a, 0)


def _candidate(d: Array, c: Array, z: Array, log_u: Array) -> Array:
    """d (1 + c z)^3, or -1 if it is refused."""
    w = c * z
    near = jnp.abs(w) < 1 / 16
    # The log acceptance is 3 d times what three terms leave of log(1 + w). For a large d the
    # usual form of it is rounding noise.
    taylor = [(-1) ** (k + 1) / k for k in range(by_precision(w, 9, 16), 3, -1)]
    rest = jnp.where(near, w**4 * polynomial(taylor, w), log1p(w) - w * (1 - w * (0.5 - w / 3)))
    x = jnp.where(near, d + d * w * (3 + w * (3 + w)), d * (1 + w) ** 3)
    return jnp.where((w > -1) & (log_u < d * (3 * rest)), x, -1)


def log_ratios(stream: Stream, a: Array, shape: tuple[int, ...]) -> Array:
    """log(X / a) for Gamma(a, 1) draws X, differentiable in a."""
    return incomplete_gamma.at_fixed_level(
        a, variates(stream, a, shape).log_ratio(stop_gradient(a))
    )


def draws(stream: Stream, a: Array, rate: Array, shape: tuple[int, ...]) -> Array:
    """Gamma(a, rate) draws, differentiable in both; `a` is shaped as for `variates`."""
    variate, fixed = variates(stream, a, shape), stop_gradient(a)

    def shrunk(x: Array) -> Array:
        # Many are computed afresh, so that without a derivative no array of factors is stored.
        log_factor = variate.log_factor if x.size <= FEW else _log_factor(stream, fixed, shape)
        root = jnp.exp(0.5 * log_factor)  # In halves, since a small rate may undo its underflow.
        return x * root * root

    def moving(params: tuple[Array, Array, Variate]) -> Array:
        a, rate = (jnp.broadcast_to(x, shape) for x in params[:2])
        u = incomplete_gamma.at_fixed_level(a, params[2].log_ratio(stop_gradient(a)))
        return jnp.exp(u + log(a / rate))

    scaled = variate.base / jnp.broadcast_to(stop_gradient(rate), shape)
    x = shrunk(scaled) if scaled.size <= FEW else lazy_cond(jnp.any(fixed < 1), shrunk, scaled)
    return with_derivatives(x, moving, (a, rate, variate))
