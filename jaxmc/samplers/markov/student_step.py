"""A cheap Metropolis step for conditionals that are roughly normal.

A Student-t is fitted to the conditional by parabolas; like the hull of ARMS, the fit does not
depend on the current point. The candidate comes from a move that keeps that distribution, and
leans to the far side of its centre, which undoes a Gibbs sampler's random walk (Adler 1981).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.numerics.floats import USELESS_GRAIN, eps
from jaxmc.numerics.special import normal
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.markov.arms_step import ConditionalDensity, Move
from jaxmc.status import Fault, Status
from jaxmc.tracing.elementary import log, log1p

# Odd, so that the precision given a point is a sum of exponentials.
_DF = 11
# Two fits are usual. A skewed conditional far from the guess takes many more, and a fit cut short
# there leaves the chain standing still.
_MOST_FITS = 32
# Minus the correlation of a lone variable's candidate with its current point.
_LEAN, _LEAST_PRECISION = 0.75, 0.2


def student_move(
    stream: Stream, line: ConditionalDensity, x: Array, centre: Array, spread: Array
) -> Move:
    """Moves every variable once, on the whole line, from a guess at where its mass lies."""
    centre, spread = _fit(line, centre, spread)
    u = stream.uniform((2 + (_DF + 1) // 2, *x.shape), x.dtype)
    # A Student-t is a normal whose precision is random. Draw that, and move within the normal.
    now = (x - centre) / spread
    precision = -2 * log(jnp.prod(u[2:], axis=0)) / (_DF + now**2)
    root = jnp.sqrt(precision)
    # From far out, a lean would be refused: it lands on the other side, which may be a steep one,
    # or in the core, to which a heavy tail seldom returns in one step.
    move = _half_turn if x.ndim else _over_relaxed
    score = move(now * root, u[1], precision > _LEAST_PRECISION)
    candidate = centre + spread * score / root

    both = jnp.stack([x, candidate], axis=-1)
    values = line.at(both, centre)
    z = (both - centre[..., None]) / spread[..., None]
    ratios = values + (_DF + 1) / 2 * log1p(z**2 / _DF)
    accepted = (ratios[..., 1] < jnp.inf) & (u[0] < jnp.exp(ratios[..., 1] - ratios[..., 0]))
    # Far out, a NaN is taken for an overflow.
    broken = jnp.isnan(values[..., 0]) | (~(values[..., 1] < jnp.inf) & (jnp.abs(z[..., 1]) < 4))
    coarse = eps(x) * jnp.abs(values[..., 0]) > USELESS_GRAIN
    coarse &= jnp.abs(values[..., 1] - values[..., 0]) < 1
    status = jnp.where(jnp.any(broken), Status.NAN_DENSITY, Status.PRECISION_LIMIT)
    fault = Fault.first((broken | coarse).ravel(), status, candidate.ravel())
    rise = jnp.where(accepted, values[..., 1] - values[..., 0], 0)
    return Move(jnp.where(accepted, candidate, x), accepted, rise, fault)


def _over_relaxed(z: Array, u: Array, leans: Array) -> Array:
    """A standard normal. Where it `leans`, its correlation with the normal `z` is `-_LEAN`."""
    lean = jnp.where(leans, _LEAN, 0).astype(z.dtype)
    return TailProbability.from_uniform(u).normal * jnp.sqrt(1 - lean**2) - lean * z


def _half_turn(z: Array, u: Array, leans: Array) -> Array:
    """A standard normal. Where it `leans`, it is from the half opposite `z` on a circle of levels.

    Both it and its square lean away from those of `z`. Over-relaxing a block would hold its sum
    of squares still, and with that the variance which depends on it.
    """
    tail = normal.mills_ratio(jnp.abs(z), jnp.exp(-z * z / 2 - normal.LOG_SQRT_2PI))
    level = jnp.where(z > 0, -tail, tail) + 0.25 + jnp.where(leans, u / 2, u)
    return TailProbability.from_uniform(level - jnp.floor(level)).normal


class _Search(NamedTuple):
    """A guess at the mass, and points known to lie on either side of its peak."""

    centre: Array
    spread: Array
    low: Array
    high: Array
    unsettled: Array


def _fit(line: ConditionalDensity, centre: Array, spread: Array) -> tuple[Array, Array]:
    """Refits until a parabola agrees with the guess that placed its points."""

    def again(now: _Search, iteration: Array) -> _Search:
        left, middle, right = jnp.moveaxis(line.around(now.centre, now.spread), -1, 0)
        shift, factor = _parabola(left, middle, right)
        far = (jnp.abs(shift) > factor) | (factor > 2) | (factor < 0.5)
        rising, falling = (left < middle) & (middle < right), (left > middle) & (middle > right)
        low, high = jnp.where(rising, now.centre, now.low), jnp.where(falling, now.centre, now.high)
        # Parabolas overshoot a skewed peak and then crawl up its steep flank, so bisect there.
        bisect = far & (rising | falling) & (low < high) & (high - low < jnp.inf)
        # Up a steep flank a parabola's step stays short, so stride out until the peak is passed.
        stride = far & (rising | falling) & (iteration > 1)
        shift = jnp.where(stride, jnp.where(rising, 1, -1) * jnp.maximum(jnp.abs(shift), 2), shift)
        factor = jnp.where(stride, jnp.maximum(factor, 2), factor)
        centre = jnp.where(bisect, (low + high) / 2, now.centre + shift * now.spread)
        spread = jnp.where(bisect, (high - low) / 4, factor * now.spread)
        return _Search(centre, spread, low, high, jnp.any(far))

    endless = jnp.full_like(centre, jnp.inf)
    start = _Search(centre, spread, -endless, endless, jnp.bool_(True))
    end, _ = iterate(again, start, lambda now: now.unsettled, cap=_MOST_FITS)
    return end.centre, end.spread


def _parabola(left: Array, middle: Array, right: Array) -> tuple[Array, Array]:
    """The mean and sd of the parabola through values at -1, 0 and 1, kept near those points."""
    gradient, curvature = (right - left) / 2, 2 * middle - left - right
    usable = jnp.isfinite(gradient) & jnp.isfinite(curvature)
    curvature = jnp.maximum(curvature, 1 / 9)
    mean = jnp.where(usable, jnp.clip(gradient / curvature, -6, 6), 0)
    # A steep flank would shrink the sd so far that the peak is out of reach.
    return mean, jnp.maximum(jnp.where(usable, jax.lax.rsqrt(curvature), 0), 0.25)
