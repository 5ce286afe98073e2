"""The generalised Pareto distribution, fitted to the upper tail of a set of draws.

Its shape k says how many moments are finite: those of order below 1/k. The fit is Zhang
and Stephens' (2009) posterior mean, with the weak prior on k of Vehtari, Simpson, Gelman,
Yao and Gabry (2024). Tails are held largest first.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.status import is_concrete

MIN_TAIL = 5

_PRIOR_DRAWS, _PRIOR_K = 10, 0.5
_FEW_VALUES = 8
# The fit is not extrapolated with a k above this, where a mean excess is all noise.
_STEEPEST = 0.75
# Set by simulation, so that an interval seldom misses unless k is in doubt (benchmarks/tails.py).
_UNSEEN_FACTOR, _MOST_UNSEEN, _CROWD_RANK = 1.9, 24, 16
# A term this many times the largest of the first ones is a new value, not their rounding.
_RECORD = 1.1
# A tail with k = 1/2 has its largest term below 1.5 times the tenth once in 200 samples.
_FLAT_RATIO, _FLAT_RANK = 1.5, 10


class ParetoFit(NamedTuple):
    """A fitted tail. `k` is +inf where the tail spans more than the dtype can hold."""

    k: Array
    scale: Array


def tail_length(draws: int, r_eff: Any = 1.0) -> Any:
    """How many of the largest draws make the tail: ceil(min(S / 5, 3 sqrt(S / r_eff))).

    Returns:
        An `int` for a concrete scalar `r_eff`, and otherwise integers shaped like it.
    """
    most = math.ceil(0.2 * draws)
    if not is_concrete(r_eff):
        return jnp.minimum(most, jnp.ceil(3 * jnp.sqrt(draws / stop_gradient(r_eff)))).astype(
            jnp.int32
        )
    length = np.minimum(most, np.ceil(3 * np.sqrt(draws / np.asarray(r_eff, float))))
    return length.astype(np.int32) if length.ndim else int(length)


class Count(NamedTuple):
    """How many rows of a padded array are draws, and their `tail_length`. Either may be traced."""

    n: Any
    tail: Any

    @staticmethod
    def of(n: Any) -> "Count":
        """Of `n` draws."""
        if not is_concrete(n):
            return Count(n, jnp.ceil(jnp.minimum(n / 5, 3 * jnp.sqrt(n))).astype(jnp.int32))
        return Count(n, tail_length(n))


def lower_quartile_index(count: Any) -> Any:
    """The place of the lower quartile in a tail of `count` entries."""
    return count - (count + 2) // 4


def fit_pareto(excesses: Array, count: Any) -> ParetoFit:
    """Fits the first `count` of `excesses`: the tail less its cutoff, largest first.

    `count` may be traced. It is at least `MIN_TAIL`, and the lower quartile is positive.
    """
    dtype = excesses.dtype
    quartile = excesses[lower_quartile_index(count)]
    # The margin keeps the square of the ratio, which gradients hold, in range in float32.
    in_range = quartile > excesses[0] * float(jnp.finfo(dtype).tiny) ** 0.45
    top = jnp.where(in_range, excesses[0], 1)
    x = jnp.where(jnp.arange(excesses.size) < count, jnp.where(in_range, excesses, 1) / top, 0)
    n = jnp.asarray(count, dtype)

    # theta is -k / scale. Given theta, the likeliest k and scale have a closed form.
    j = jnp.arange(1, 31 + math.isqrt(excesses.size), dtype=dtype)
    points = 30 + jnp.floor(jnp.sqrt(n + 0.5))
    step = 1 - jnp.sqrt(points / (jnp.minimum(j, points) - 0.5))
    thetas = 1 + step / (3 * x[lower_quartile_index(count)])
    scales = _likeliest_scale(thetas, x, n)
    profile = n * (thetas * scales - jnp.log(scales))
    theta = jnp.sum(jax.nn.softmax(jnp.where(j <= points, profile, -jnp.inf)) * thetas)

    scale = _likeliest_scale(theta[None], x, n)[0]
    k = (-n * theta * scale + _PRIOR_DRAWS * _PRIOR_K) / (n + _PRIOR_DRAWS)
    return ParetoFit(jnp.where(in_range, k, jnp.inf), scale * top)


def _likeliest_scale(thetas: Array, x: Array, n: Array) -> Array:
    """mean(log1p(-theta x)) / -theta for each theta, with 0 <= x <= 1."""
    # The quotient is 0 / 0 at theta = 0, and its derivative is lost to rounding nearby.
    near = jnp.abs(thetas) < float(jnp.finfo(x.dtype).eps) ** 0.25
    small, large = jnp.where(near, thetas, 0), jnp.where(near, -1, thetas)
    series = jnp.zeros_like(thetas)
    for power in (4, 3, 2, 1):
        series = series * small + jnp.sum(x**power) / power
    direct = jnp.sum(jnp.log1p(-large[:, None] * x[None, :]), axis=1) / -large
    return jnp.where(near, series, direct) / n


def pareto_upper_quantile(log_p: Array, fit: ParetoFit) -> Array:
    """The excess that is passed with probability exp(log_p)."""
    z = -fit.k * log_p
    near = jnp.abs(z) < float(jnp.finfo(z.dtype).eps) ** (1 / 3)
    safe = jnp.where(near, 1, z)
    return -fit.scale * log_p * jnp.where(near, 1 + z / 2 + z**2 / 6, jnp.expm1(safe) / safe)


def is_few_valued(tail: Array, count: Any) -> Array:
    """Whether the first `count` entries of `tail` only repeat a few values."""
    steps = (tail[:-1] > tail[1:]) & (jnp.arange(1, tail.size) < count)
    return 1 + jnp.sum(steps) <= jnp.minimum(_FEW_VALUES, count // 2)


class Tail(NamedTuple):
    """The upper tail of some terms.

    Attributes:
        k: The Pareto k. It is -inf where there is no tail: the largest terms are flat at the top,
            or take under four values. It is NaN for 20 terms or fewer, or one that is not finite.
        unseen: The error in their sum from what lies beyond the largest. The terms' own spread
            understates it just when the sum is too low, since both then lack a large term.
        high: What the fitted k may well be, up to 0.75; always finite.
    """

    k: Array
    unseen: Array
    high: Array


def fit_tail(terms: Array, length: Any = None, more: Any = 1, largest: Any = 0) -> Tail:
    """Of a vector of non-negative terms, as a diagnostic: in float32, and with no gradient.

    Args:
        terms: They may be padded with zeros.
        length: The `tail_length` of the terms without the padding.
        more: How many times as many terms there are, if these are only the first.
        largest: The largest of all those.
    """
    dtype = jnp.promote_types(terms.dtype, jnp.float32)
    capacity = tail_length(terms.size)
    length = capacity if length is None else length
    if capacity < MIN_TAIL:
        return Tail(jnp.full((), jnp.nan, dtype), *jnp.zeros(2, dtype))
    terms = stop_gradient(terms).astype(dtype)
    unit = jnp.where(jnp.max(terms) > 0, jnp.max(terms), 1)
    scaled = (terms / unit).astype(jnp.float32)
    # Gathered, since slicing top_k's own values makes XLA fall back on a full sort.
    tail = scaled[jax.lax.top_k(scaled, capacity + 1)[1]]
    top, more = jnp.maximum(tail[0], largest / unit), jnp.asarray(more, jnp.float32)
    # If most terms tie with the cutoff, they are the bulk, and only those above make the tail.
    tied, above = jnp.sum(scaled >= tail[length]), jnp.sum(tail > tail[length])
    count = jnp.where((tied > 4 * length) | (tail[length] == 0), above - 1, length)
    steps = jnp.sum((tail[:-1] > tail[1:]) & (tail[:-1] > tail[length])) + (top > _RECORD * tail[0])
    fitted, count = (steps >= 2) & (count >= MIN_TAIL), jnp.maximum(count, MIN_TAIL)
    smooth = _without_ties(tail, length, tied)
    k, scale = fit_pareto(jnp.maximum(smooth[:-1] - smooth[count], 0), count)

    # The scale at the level that one term of all reaches, grown by what k may well be.
    scale *= (count * more) ** jnp.minimum(k, _STEEPEST)
    high = jnp.minimum(k + jnp.minimum(1.5 / jnp.sqrt(count), 0.2), _STEEPEST)
    most = _MOST_UNSEEN * (top - tail[jnp.minimum(_CROWD_RANK, length)])
    unseen = jnp.nan_to_num(jnp.minimum(_UNSEEN_FACTOR * scale / (1 - high) ** 2, most))
    flat = top < _FLAT_RATIO * tail[jnp.minimum(_FLAT_RANK - 1, length)]
    k = jnp.where(fitted & (steps >= 3) & ~flat, k, -jnp.inf)
    k = jnp.where(jnp.all(jnp.isfinite(terms)), k, jnp.nan)
    return Tail(
        k.astype(dtype),
        (jnp.where(fitted, unseen, 0) * unit).astype(dtype),
        jnp.nan_to_num(high).astype(dtype),
    )


def _without_ties(tail: Array, cutoff: Any, tied: Array) -> Array:
    """Each run of equal values, spread as a power law up to the value before it.

    A smooth fit takes a staircase for a light tail. `tied` terms reach the entry at `cutoff`.
    """
    rank = jnp.arange(1, tail.size + 1, dtype=tail.dtype)
    starts = jnp.append(True, tail[:-1] > tail[1:])
    before = jax.lax.cummax(jnp.where(starts, rank - 1, 0))
    through = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), rank, jnp.inf), reverse=True)
    through = jnp.where(tail == tail[cutoff], tied.astype(tail.dtype), through)
    higher = tail[jnp.maximum(before - 1, 0).astype(jnp.int32)]
    power = jnp.log(through / rank) / jnp.log(through / before)
    return jnp.where((power > 0) & (tail > 0), tail * (higher / tail) ** power, tail)
