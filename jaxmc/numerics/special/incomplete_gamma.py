"""The regularised incomplete gamma function and its inverse, in logs and in both tails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import IGNORED, implicit_root, untaped_root
from jaxmc.numerics.special import tail_integrals
from jaxmc.numerics.special.stirling import (
    by_precision,
    deviance,
    exp_remainder,
    log_peak,
    log_product,
    log_rising,
)
from jaxmc.tracing.driver import compiled


class Point(NamedTuple):
    """A shape a and a finite x > 0, with x - a and log(x / a), which may be finer than x is."""

    a: Array
    x: Array
    excess: Array
    log_ratio: Array

    @staticmethod
    @jax.named_scope(IGNORED)
    def at(a: Array, x: Array, excess: Array, log_x: Array) -> "Point":
        """The point x. Its log stands in for it where it has underflowed."""
        return Point(a, x, excess, log_product(x, 1 / a, log_x - jnp.log(a)))

    @staticmethod
    def from_log_ratio(a: Array, u: Array) -> "Point":
        """The point x = a exp(u)."""
        return Point(a, a * jnp.exp(u), a * jnp.expm1(u), u)


@jax.named_scope(IGNORED)  # Its cases are only for accuracy, so no jump need be sought in them.
def log_kernel(point: Point) -> Array:
    """log(x^a exp(-x) / Gamma(a)), the log density of log X."""
    return log_peak(point.a) - deviance(point.a, point.excess, point.log_ratio)


def log_tails(point: Point) -> tuple[Array, Array]:
    """log P(a, x) and log Q(a, x)."""
    tail: tail_integrals.Tail = _tail(point)
    return tail.both()


@compiled()
def _tail(point: Point) -> tail_integrals.Tail:
    a, x, excess, log_ratio = point = Point(*jnp.broadcast_arrays(*point))
    kernel, near = log_kernel(point), x <= tail_integrals.SERIES_LIMIT

    small = jnp.where(near, x, 0)
    series = tail_integrals.log_series(a, lambda k: -small / k, by_precision(x, 12, 21))
    # For a tiny shape P is nearly 1, and Q needs log P with an error in proportion to a.
    log_x = log_product(x, jnp.ones_like(x), log_ratio + jnp.log(a))
    power = a * log_x - log_rising(jnp.ones_like(a), a)
    by_series = jnp.where(a < 1, power, kernel + small - jnp.log(a)) + series

    upper = ~near & (excess >= 0)
    sign, large = jnp.where(upper, 1, -1).astype(x.dtype), jnp.where(near, 2, x)
    slope = jnp.where(near, 1, sign * excess)
    integral = tail_integrals.log_integral(slope, large, lambda s: large * exp_remainder(sign * s))

    log_derivative = jnp.where(near, jnp.log(a) - small - series, -integral)
    return tail_integrals.Tail(jnp.where(near, by_series, kernel + integral), upper, log_derivative)


@compiled()
def inverse(a: Array, log_odds: Array) -> Array:
    """log(x / a) for the x at which log(P / Q) is the finite `log_odds`."""
    a, log_odds = jnp.broadcast_arrays(a, log_odds)
    return implicit_root(_search(*stop_gradient((a, log_odds))), _miss, (a, log_odds))


def at_fixed_level(a: Array, u: Array) -> Array:
    """u = log(x / a), with the derivatives in a that keep P(a, x) constant."""
    return untaped_root(u, lambda a, u: _tail(Point.from_log_ratio(a, u)).with_derivative(), a)


def _miss(params: tuple[Array, Array], u: Array) -> tuple[Array, Array]:
    tail: tail_integrals.Tail = _tail(Point.from_log_ratio(params[0], u))
    return tail.odds_less(params[1])


def _search(a: Array, log_odds: Array) -> Array:
    log_p, log_q = (
        tail_integrals.log_probability(log_odds),
        tail_integrals.log_probability(-log_odds),
    )
    # P is at most x^a / Gamma(a + 1), and close to that for small x.
    low = (log_p + log_rising(jnp.ones_like(a), a)) / a - jnp.log(a)
    high = jnp.log(tail_integrals.chernoff_bound(a, log_q)) - jnp.log(a)
    # The cube root of X is nearly normal (Wilson and Hilferty 1931).
    z = jnp.sign(log_odds) * tail_integrals.rough_score(jnp.minimum(log_p, log_q))
    cubic = 3 * jnp.log1p(jnp.maximum(z / (3 * jnp.sqrt(a)) - 1 / (9 * a), -1))
    start = jnp.clip(cubic, low, high)
    return tail_integrals.solve(
        lambda u: _tail(Point.from_log_ratio(a, u)), log_odds, start, low, high
    )
