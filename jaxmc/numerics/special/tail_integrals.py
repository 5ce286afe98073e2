"""What the incomplete gamma and beta functions share: a series, a quadrature and an inverse.

On the log or logit scale both densities are log-concave for all shapes. So a tail that leads
away from the mode is the integral of a smooth, falling function, which one Gauss rule settles
however large the shapes are, and Newton's method on the log of a tail cannot go astray.
The series and the rule have fixed lengths, so JAX differentiates them to any order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.loops import iterate
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import log1mexp
from jaxmc.numerics.special import normal
from jaxmc.numerics.special.stirling import by_precision

# Below this x (b x, for beta) the power series is used. Above it the series would cancel;
# below it the integrand has a long plateau that the Gauss rule would not resolve.
SERIES_LIMIT = 1.5
_NEWTON_CAP = 40


class Tail(NamedTuple):
    """The tail that was computed directly. The other is its complement, with no loss.

    Attributes:
        log_mass: Its log probability.
        upper: True where it is the upper tail.
        log_derivative: The log of the size of the derivative of `log_mass` in log x or logit x.
    """

    log_mass: Array
    upper: Array
    log_derivative: Array

    def both(self) -> tuple[Array, Array]:
        """The logs of the lower and the upper tail."""
        own, rest = self.log_mass, log1mexp(self.log_mass)
        return jnp.where(self.upper, rest, own), jnp.where(self.upper, own, rest)

    def with_derivative(self) -> tuple[Array, Array]:
        """`log_mass` and its derivative in log x or logit x: the residual that fixes a level."""
        return self.log_mass, jnp.where(self.upper, -1, 1) * jnp.exp(self.log_derivative)

    def odds_less(self, log_odds: Array) -> tuple[Array, Array]:
        """The same for the log of the lower tail over the upper, less a wanted value."""
        other = log1mexp(self.log_mass)
        found = jnp.where(self.upper, other - self.log_mass, self.log_mass - other)
        return found - log_odds, jnp.exp(self.log_derivative - other)


def log_series(a: Array, factor: Callable[[Array], Array], terms: int) -> Array:
    """log(1 + sum over k >= 1 of factor(1) ... factor(k) a / (a + k))."""

    def add(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        product = carry[0] * factor(k)
        return (product, carry[1] + product * (a / (a + k))), None

    start = jnp.ones_like(a), jnp.zeros_like(a)
    total = jax.lax.scan(add, start, jnp.arange(1, terms + 1, dtype=a.dtype))[0][1]
    return jnp.log1p(total)


def log_integral(slope: Array, curvature: Array, remainder: Callable[[Array], Array]) -> Array:
    """The log of the integral of exp(-slope s - remainder(s)) over s > 0.

    `remainder` is convex, and starts as curvature s^2 / 2.
    """
    depth = 1 - math.log(eps(slope))

    def fall(s: Array) -> Array:
        return slope * s + remainder(s)

    def towards_depth(_: Array, s: Array) -> Array:
        value, rate = stop_gradient(jax.jvp(fall, (s,), (jnp.ones_like(s),)))
        moved: Array = s + (depth - value) / rate
        return moved

    # By convexity every Newton step ends at or beyond the point where the integrand vanishes.
    half = 0.5 * slope
    parabolic = depth / (half + jnp.hypot(half, jnp.sqrt(curvature) * math.sqrt(depth / 2)))
    length = stop_gradient(
        jax.lax.fori_loop(0, 3, towards_depth, jnp.log1p(stop_gradient(parabolic)))
    )

    def add(total: Array, point: Array) -> tuple[Array, None]:
        return total + point[1] * jnp.exp(-fall(length * point[0])), None

    nodes, weights = np.polynomial.legendre.leggauss(by_precision(slope, 16, 32))
    rule = jnp.asarray(np.stack([nodes + 1, weights], axis=1) / 2, slope.dtype)
    # Without the checkpoint, reverse mode would store every temporary at every node.
    total = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros_like(slope), rule)[0]
    return jnp.log(length * total)


def log_probability(log_odds: Array) -> Array:
    """log p, from log(p / (1 - p))."""
    return jnp.minimum(log_odds, 0) - jnp.log1p(jnp.exp(-jnp.abs(log_odds)))


def rough_score(log_tail: Array) -> Array:
    """About the size of the normal score with this tail, to start a search."""
    z = normal.upper_quantile(jnp.exp(jnp.maximum(log_tail, -60)))
    return jnp.sqrt(z * z + 2 * jnp.maximum(-60 - log_tail, 0))


def chernoff_bound(a: Array, log_tail: Array) -> Array:
    """An x > a whose deviance from a is at least -log_tail, so that a smaller tail lies beyond."""
    return a + jnp.sqrt(-2 * log_tail) * jnp.sqrt(a) - log_tail


class _Search(NamedTuple):
    u: Array
    going: Array


def solve(
    tail_at: Callable[[Array], Tail], log_odds: Array, start: Array, low: Array, high: Array
) -> Array:
    """The u in about [low, high] where the tails have these odds. Not differentiable."""
    upper, goal = log_odds > 0, log_probability(-jnp.abs(log_odds))
    # The bounds can be tight, and are rounded.
    low, high = low - 0.01 * (1 + jnp.abs(low)), high + 0.01 * (1 + jnp.abs(high))
    # The step that follows such a miss squares it.
    tolerance = 0.25 * math.sqrt(eps(goal)) * (1 - goal)

    def step(search: _Search, _: Array) -> _Search:
        tail = tail_at(search.u)
        value = jnp.where(tail.upper == upper, tail.log_mass, log1mexp(tail.log_mass))
        run = (value - goal) * jnp.exp((value - tail.log_mass) - tail.log_derivative)
        u = jnp.clip(search.u + jnp.where(upper, run, -run), low, high)
        going = search.going & (jnp.abs(value - goal) > tolerance)
        return _Search(jnp.where(search.going, u, search.u), going)

    first = _Search(start, ~jnp.isnan(start))
    end, _ = iterate(step, first, lambda search: jnp.any(search.going), cap=_NEWTON_CAP)
    return jnp.where(end.going, jnp.nan, end.u)
