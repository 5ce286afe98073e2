"""The standard normal cut to an interval, however narrow or far out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import most_in_batch
from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import expand_like, select
from jaxmc.numerics.floats import eps
from jaxmc.numerics.quadrature_rules import gauss_rule
from jaxmc.numerics.special import normal
from jaxmc.numerics.special.stirling import by_precision
from jaxmc.tracing.elementary import log

# It stands for an infinite end, and its square fits float32.
_ENDLESS = 1e15
# An interval is narrow if its width, in the density's own scale, is below this.
_NARROW = 0.125
# The fields of an `Interval` without bounds.
WHOLE_LINE = (-jnp.inf, jnp.inf, jnp.inf)


class Interval(NamedTuple):
    """Ends that may be infinite, and their distance, which may be finer than they are."""

    low: Array
    high: Array
    width: Array

    def less(self, shift: Array) -> "Interval":
        """Moved down by `shift`."""
        return Interval(self.low - shift, self.high - shift, self.width)

    def times(self, factor: Array) -> "Interval":
        """Stretched by a positive factor, in which an infinite end has no derivative."""
        stretched = (jnp.where(jnp.isinf(x), 0, x) * factor for x in self)
        return Interval(
            *(jnp.where(jnp.isinf(x), x, y) for x, y in zip(self, stretched, strict=True))
        )

    def finite(self) -> "Interval":
        """With numbers that are safe to square, and a width that is safe to divide by."""
        low, high = (jnp.clip(x, -_ENDLESS, _ENDLESS) for x in (self.low, self.high))
        return Interval(low, high, jnp.clip(self.width, jnp.finfo(low.dtype).tiny, 2 * _ENDLESS))

    @property
    def nearest(self) -> Array:
        """The point nearest to 0."""
        return jnp.clip(0, self.low, self.high)

    @property
    def narrow(self) -> Array:
        """Whether the difference of its two tails would cancel."""
        return self.width * (1 + jnp.maximum(-self.low, self.high)) < _NARROW


class Moments(NamedTuple):
    """A cut normal in a few numbers.

    Attributes:
        log_area: The log of its mass over the density at the interval's point nearest to 0.
        mean: Its mean.
        variance: Its variance.
        at_low: Its density at the lower end.
        at_high: Its density at the upper end.
    """

    log_area: Array
    mean: Array
    variance: Array
    at_low: Array
    at_high: Array


def moments(interval: Interval) -> Moments:
    """By quadrature from the point nearest to 0, in which nothing cancels or underflows."""
    low, high, width = interval = interval.finite()
    nearest, depth = interval.nearest, -2 * jnp.log(eps(low) / 8)
    reach = depth / (jnp.abs(nearest) + jnp.sqrt(nearest**2 + depth))
    left = jnp.where(high < 0, width, nearest - low)
    right = jnp.where(low > 0, width, high - nearest)
    start, span = -jnp.minimum(left, reach), jnp.minimum(left, reach) + jnp.minimum(right, reach)

    def density(step: Array) -> Array:
        return jnp.exp(-step * (jnp.broadcast_to(nearest, step.shape) + step / 2))

    places, weights = (expand_like(x, span[None]) for x in _panels(low))
    steps = start[None] + places * span[None]
    masses = weights * density(steps)
    total = jnp.sum(masses, axis=0)
    centre = jnp.sum(masses * steps, axis=0) / total
    variance = jnp.sum(masses * (steps - centre[None]) ** 2, axis=0) / total
    at_low, at_high = density(-left) / total / span, density(right) / total / span
    # The mean is the difference of those two.
    fall = -jnp.expm1(-width * jnp.abs(low + high) / 2)
    mean = jnp.where(low + high > 0, at_low, -at_high) * fall
    return Moments(jnp.log(total * span), mean, jnp.minimum(variance, 1), at_low, at_high)


def _panels(like: Array) -> tuple[Array, Array]:
    """Several short Gauss rules on [0, 1]. The weights of one long rule are less accurate."""
    count, (places, weights) = by_precision(like, 2, 4), gauss_rule(16, like.dtype)
    starts = jnp.arange(count, dtype=like.dtype)[:, None]
    return (starts + places[None]).ravel() / count, jnp.tile(weights, count) / count


class Draw(NamedTuple):
    """A point of an interval.

    Attributes:
        z: The point.
        log_weight: The log of the standard normal density over the density that drew it.
        inset: `z` less an end near to it, finer than `z` is. It has no derivative.
    """

    z: Array
    log_weight: Array
    inset: Array


def tilted_draw(interval: Interval, tilt: Array, level: Array) -> Draw:
    """The quantile of Normal(tilt, 1) cut to the interval. It is differentiable in the interval.

    Args:
        interval: Its fields are shaped like `level`.
        tilt: A scalar.
        level: The probability u below the quantile, or u - 1 if u is above one half.
    """
    draw: Draw = _tilted_draw(interval.finite(), *stop_gradient((tilt, level)))
    return draw


@jax.custom_jvp
def _tilted_draw(interval: Interval, tilt: Array, level: Array) -> Draw:
    moved = interval.less(tilt)
    # Beyond this distance the least level's fraction of the mass underflows.
    hard = moved.narrow | (jnp.abs(moved.nearest) > by_precision(tilt, 8, 30))
    draw: Draw = jax.lax.cond(
        most_in_batch(jnp.any(hard)),
        lambda usual: select(hard, _from_the_near_end(interval, tilt, level), usual),
        lambda usual: usual,
        _between_tails(moved, tilt, level),
    )
    return draw


@_tilted_draw.defjvp
@default_modes()
def _tilted_draw_jvp(primals: Any, tangents: Any) -> tuple[Draw, Draw]:
    (interval, tilt, level), change = primals, tangents[0]
    draw = _tilted_draw(*primals)
    z, (below, above) = draw.z, _both_sides(level)
    # The logs of the cut density at z, and of the ratios of those at the ends to it.
    log_density = -z * z / 2 - normal.LOG_SQRT_2PI - draw.log_weight
    low, high = ((z - end) * (z + end - 2 * tilt) / 2 for end in interval[:2])
    dz = above * jnp.exp(low) * change.low + below * jnp.exp(high) * change.high

    at_low, at_high = jnp.exp(log_density + low), jnp.exp(log_density + high)
    moved = interval.less(tilt)
    # The two densities of a narrow interval are large and nearly equal.
    rise = jnp.expm1(jnp.where(moved.narrow, -moved.width * (moved.low + moved.high) / 2, 0))
    narrow = at_low * rise * change.low + at_high * change.width
    d_log_mass = jnp.where(moved.narrow, narrow, at_high * change.high - at_low * change.low)
    return draw, Draw(dz, d_log_mass - tilt * dz, jnp.zeros_like(z))


def _both_sides(level: Array) -> tuple[Array, Array]:
    return jnp.where(level < 0, 1 + level, level), jnp.where(level < 0, -level, 1 - level)


def _between_tails(moved: Interval, tilt: Array, level: Array) -> Draw:
    low, high, _ = moved
    beyond_low, beyond_high = (
        normal.mills_ratio(jnp.abs(x), jnp.exp(-x * x / 2 - normal.LOG_SQRT_2PI))
        for x in (low, high)
    )
    aside = (low > 0) | (high < 0)
    mass = jnp.where(aside, jnp.abs(beyond_low - beyond_high), 1 - beyond_low - beyond_high)
    below, above = _both_sides(level)
    below = jnp.where(low > 0, 1 - beyond_low, beyond_low) + below * mass
    above = jnp.where(high < 0, 1 - beyond_high, beyond_high) + above * mass
    size = normal.upper_quantile(jnp.minimum(below, above))
    y = jnp.where(below < above, -size, size)
    inset = jnp.where(y - low < high - y, jnp.abs(y - low), -jnp.abs(high - y))
    return Draw(tilt + y, log(mass) - tilt * (y + tilt / 2), inset)


def _from_the_near_end(interval: Interval, tilt: Array, level: Array) -> Draw:
    """A step s from the end nearer to the tilt, whose density is exp(-slope s - s^2 / 2)."""
    moved = interval.less(tilt)
    mirrored = moved.low + moved.high < 0
    slope, level = jnp.where(mirrored, -moved.high, moved.low), jnp.where(mirrored, -level, level)
    step, area = select(
        moved.narrow, _narrow_step(slope, moved.width, level), _far_step(slope, moved.width, level)
    )
    end, step = jnp.where(mirrored, interval.high, interval.low), jnp.abs(step)
    inset = jnp.where(mirrored, -step, step)
    return Draw(end + inset, log(area) - end * end / 2 - normal.LOG_SQRT_2PI - tilt * inset, inset)


def _narrow_step(slope: Array, width: Array, level: Array) -> tuple[Array, Array]:
    """Newton's method on the area, by Gauss's rule."""

    def density(step: Array) -> Array:
        return jnp.exp(-step * (slope + step / 2))

    def area(step: Array) -> Array:
        nodes = zip(*gauss_rule(4, step.dtype), strict=True)
        return step * sum(weight * density(place * step) for place, weight in nodes)

    whole, below = area(width), _both_sides(level)[0]
    step = jax.lax.fori_loop(
        0, 3, lambda _, s: s + (below * whole - area(s)) / density(s), below * width
    )
    return step, whole


def _far_step(slope: Array, width: Array, level: Array) -> tuple[Array, Array]:
    """Newton's method on the log of the tail, which Mills's ratio gives."""
    first = normal.mills_ratio(slope)

    def log_tail(step: Array) -> tuple[Array, Array]:
        ratio = normal.mills_ratio(slope + step)
        # XLA would merge a quotient of the two ratios with their own, and overflow.
        return log(ratio) - log(first) - step * (slope + step / 2), ratio

    def improve(_: Array, step: Array) -> Array:
        found, ratio = log_tail(step)
        return step + (found - wanted) * ratio

    beyond = jnp.exp(log_tail(width)[0])
    wanted = log(beyond + _both_sides(level)[1] * (1 - beyond))
    rayleigh = -2 * wanted / (slope + jnp.sqrt(slope**2 - 2 * wanted))
    return jax.lax.fori_loop(0, 2, improve, rayleigh), first * (1 - beyond)
