"""The regularised incomplete beta function and its inverse, in logs and in both tails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import IGNORED, implicit_root, untaped_root
from jaxmc.core.pytree import select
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
from jaxmc.tracing.elementary import log1p


class Point(NamedTuple):
    """Shapes a and b and an x strictly inside (0, 1), in forms that may be finer than x is.

    Attributes:
        a: The first shape.
        b: The second shape.
        x: The point.
        y: 1 - x.
        excess: (a + b) x - a.
        log_ratio_x: The log of x over its mean, a / (a + b).
        log_ratio_y: The same for y.
    """

    a: Array
    b: Array
    x: Array
    y: Array
    excess: Array
    log_ratio_x: Array
    log_ratio_y: Array

    @staticmethod
    @jax.named_scope(IGNORED)
    def at(a: Array, b: Array, x: Array, excess: Array) -> "Point":
        """The point x."""
        y, over_a, over_b = 1 - x, 1 + b / a, 1 + a / b
        log_ratio_x = log_product(x, over_a, jnp.log(x) + jnp.log(over_a))
        return Point(a, b, x, y, excess, log_ratio_x, jnp.log(y * over_b))

    @staticmethod
    def from_log_ratio(a: Array, b: Array, u: Array) -> "Point":
        """The point with odds x / y = exp(u) a / b."""
        down, up = jnp.where(u < 0, u, 0), jnp.where(u < 0, 0, -u)
        left, right = a * jnp.exp(down), b * jnp.exp(up)
        x, y, gain = (
            left / (left + right),
            right / (left + right),
            jnp.log((a + b) / (left + right)),
        )
        excess = jnp.where(u < 0, a * y, -b * x) * jnp.expm1(down + up)
        return Point(a, b, x, y, excess, down + gain, up + gain)

    def mirrored(self) -> "Point":
        """The point 1 - x, with the shapes exchanged."""
        a, b, x, y, excess, log_ratio_x, log_ratio_y = self
        return Point(b, a, y, x, -excess, log_ratio_y, log_ratio_x)


def _log_peak(a: Array, b: Array) -> Array:
    return log_peak(a) + log_peak(b) - log_peak(a + b)


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b)."""
    return -a * jnp.log1p(b / a) - b * jnp.log1p(a / b) - _log_peak(a, b)


@jax.named_scope(IGNORED)  # Its cases are only for accuracy, so no jump need be sought in them.
def log_kernel(point: Point) -> Array:
    """log(x^a y^b / B(a, b)), the log density of logit X."""
    a, b, _, _, excess, log_ratio_x, log_ratio_y = point
    fall: Array = deviance(a, excess, log_ratio_x) + deviance(b, -excess, log_ratio_y)
    return _log_peak(a, b) - fall


def log_tails(point: Point) -> tuple[Array, Array]:
    """log I(x; a, b) and log(1 - I(x; a, b))."""
    tail: tail_integrals.Tail = _tail(point)
    return tail.both()


@compiled()
def _tail(point: Point) -> tail_integrals.Tail:
    point = Point(*jnp.broadcast_arrays(*point))
    flipped = point.x > point.y
    tail = _tail_of_left_half(select(flipped, point.mirrored(), point))
    return tail._replace(upper=tail.upper ^ flipped)


def _tail_of_left_half(point: Point) -> tail_integrals.Tail:
    a, b, x, y, excess, log_ratio_x, _ = point
    kernel, near = log_kernel(point), b * x <= tail_integrals.SERIES_LIMIT

    small = jnp.where(near, x, 0)
    series = tail_integrals.log_series(a, lambda k: (k - b) * small / k, by_precision(x, 21, 48))
    log_y_power = b * jnp.log1p(-small)
    # For a tiny a, I is nearly 1, and 1 - I needs log I with an error in proportion to a.
    log_bx = log_product(x, b, log_ratio_x + jnp.log(a / (1 + a / b)))
    power = a * log_bx + log_rising(b, a) - log_rising(jnp.ones_like(a), a)
    by_series = jnp.where(a < 1, power, kernel - log_y_power - jnp.log(a)) + series

    upper = ~near & (excess >= 0)
    sign = jnp.where(upper, 1, -1).astype(x.dtype)
    n, x, y = jnp.where(near, 8, a + b), jnp.where(near, 0.5, x), jnp.where(near, 0.5, y)

    def remainder(s: Array) -> Array:
        # n (log(y + x e^s) - x s), as a sum of positive terms.
        # Only this log is worth vectorising; each such one adds to the time to compile.
        rise: Array = log1p(y * exp_remainder(-x * sign * s) + x * exp_remainder(y * sign * s))
        return n * rise

    integral = tail_integrals.log_integral(jnp.where(near, 1, sign * excess), n * x * y, remainder)
    log_derivative = jnp.where(near, jnp.log(a) + log_y_power - series, -integral)
    return tail_integrals.Tail(jnp.where(near, by_series, kernel + integral), upper, log_derivative)


@compiled()
def inverse(a: Array, b: Array, log_odds: Array) -> Array:
    """The u of `Point.from_log_ratio` at which log(I / (1 - I)) is the finite `log_odds`."""
    a, b, log_odds = jnp.broadcast_arrays(a, b, log_odds)
    upper = log_odds > 0
    u = _search_lower_tail(*stop_gradient(select(upper, (b, a, -log_odds), (a, b, log_odds))))
    return implicit_root(jnp.where(upper, -u, u), _miss, (a, b, log_odds))


def at_fixed_level(a: Array, b: Array, u: Array) -> Array:
    """The u of `Point.from_log_ratio`, with the derivatives in a and b that keep I constant."""
    return untaped_root(u, lambda *x: _tail(Point.from_log_ratio(*x)).with_derivative(), a, b)


def _miss(params: tuple[Array, Array, Array], u: Array) -> tuple[Array, Array]:
    tail: tail_integrals.Tail = _tail(Point.from_log_ratio(params[0], params[1], u))
    return tail.odds_less(params[2])


def _power_bound(a: Array, b: Array, log_p: Array) -> Array:
    """A lower bound on u: I is at most (x / y)^a / (a B), and close to that for small x."""
    return (log_p + log_rising(jnp.ones_like(a), a) - log_rising(b, a)) / a - jnp.log(a)


def _search_lower_tail(a: Array, b: Array, log_odds: Array) -> Array:
    log_p, log_q = (
        tail_integrals.log_probability(log_odds),
        tail_integrals.log_probability(-log_odds),
    )
    # For a large a the tail falls like a gamma's upper one long before the power law sets in.
    most = tail_integrals.chernoff_bound(b, log_p)
    by_deviance = jnp.log1p(jnp.maximum((b - most) / a, -1)) - jnp.log(most / b)
    low = jnp.maximum(_power_bound(a, b, log_p), by_deviance)
    high = -_power_bound(b, a, log_q)
    gaussian = -tail_integrals.rough_score(log_p) * jnp.sqrt(1 / a + 1 / b)
    near_one = high + jnp.log(a / b) > jnp.log1p(a)
    start = jnp.where(near_one, high, jnp.clip(gaussian, low, high))
    return tail_integrals.solve(
        lambda u: _tail(Point.from_log_ratio(a, b, u)), log_odds, start, low, high
    )
