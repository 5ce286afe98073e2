"""The error of draws from Markov chains, and whether the chains have mixed.

Rank-normalised split R-hat and the bulk and tail ESS are those of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), with the figures of R's posterior package wherever that gives one.
"""

import math
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import pytree, static
from jaxmc.estimation.designs.design import Design, satterthwaite
from jaxmc.numerics.special import normal

# Each half of a chain needs three draws for an autocorrelation.
SHORTEST_CHAIN = 6
_TAILS = (0.05, 0.95)
# An R-hat below the first is never an alarm, and one above the second always is.
_R_HAT_LIMITS = (1.01, 1.1)
# The nominal chance that any coordinate of well-mixed chains passes a limit between them.
_FALSE_ALARM = 1e-4


@pytree
class Chains(Design):
    """`count` independent Markov chains of equal length, one after another."""

    count: int = static()
    serial = True

    def error(self, terms: Array, weights: Array) -> tuple[Array, Array]:
        """Sums autocovariances for as long as pairs of them stay positive (Geyer 1992).

        The terms are centred on the mean of all chains, so chains that disagree keep the
        window open, and in the limit each counts as one draw.
        """
        n = len(terms)
        series = jnp.concatenate([terms, weights], axis=1).T.reshape(
            -1, self.count, n // self.count
        )
        products = lagged_products(series)
        products = jnp.pad(products, ((0, 0), (0, products.shape[1] % 2)))
        pairs = products[:, 0::2] + products[:, 1::2]
        index = jnp.arange(pairs.shape[1])[None]
        stop = jnp.min(jnp.where(pairs[:-1] > 0, n, index), axis=1, keepdims=True)
        window = index < jnp.maximum(stop, 1)
        total = 2 * jnp.sum(jnp.where(window, pairs[:-1], 0), axis=1) - products[:-1, 0]
        # The share of all pairs of draws that the window holds. Centring removes that share
        # of the variance, and its inverse counts the independent stretches of chain.
        share = 2 * jnp.sum(jnp.where(window, pairs[-1:], 0), axis=1) - products[-1, 0]
        share = jnp.minimum(share, 0.5)
        # Antithetic chains can make the sum vanish, or turn negative, by chance.
        variance = jnp.maximum(total / (1 - share), products[:-1, 0] / max(math.log10(n), 1))
        independent = jnp.where(variance > products[:-1, 0], products[:-1, 0] / variance, 1)
        df = jnp.minimum(1 / share - 1, independent * satterthwaite(terms**2))
        return variance, jnp.maximum(df, 1)

    def arrival(self, n: int) -> tuple[Array, int]:
        """The chains advance side by side."""
        chain, step = jnp.divmod(jnp.arange(n), n // self.count)
        return step * self.count + chain, self.count

    def describe(self) -> str:
        """The draws, in words."""
        return f"draws in {self.count:,} chain{'s' * (self.count > 1)}"


class Mixing(NamedTuple):
    """The diagnostics of each coordinate. `disagree` is an R-hat too high to be chance."""

    r_hat: Array
    ess_bulk: Array
    ess_tail: Array
    disagree: Array


def lagged_products(series: Array) -> Array:
    """The sum over chains and t of x[t] x[t + lag], for every lag; the last axes are (chain, t)."""
    length = series.shape[-1]
    # Padded so that no lag wraps round, to a size whose prime factors are small.
    unit = 1 << max((2 * length).bit_length() - 3, 0)
    size = -(-2 * length // unit) * unit
    spectrum = jnp.fft.rfft(series, size)
    return jnp.fft.irfft(jnp.sum(spectrum.real**2 + spectrum.imag**2, axis=-2), size)[..., :length]


def mixing(draws: Array) -> Mixing:
    """Diagnoses draws of shape (coordinates, chains, length), with one sort a coordinate.

    A constant coordinate has an R-hat of 1 and the ESS of independent draws.
    """
    coordinates, chains, length = draws.shape
    if length < SHORTEST_CHAIN:
        unknown = jnp.full(coordinates, jnp.nan, draws.dtype)
        return Mixing(unknown, unknown, unknown, jnp.zeros(coordinates, bool))
    half, size = length // 2, 2 * chains * (length // 2)
    # Blom's normal score of every doubled rank. Mirrored, as float32 is coarse near 1.
    levels = (jnp.arange(size, dtype=draws.dtype) / 2 + 5 / 8) / (size + 1 / 4)
    upper = normal.upper_quantile(levels)
    scores = jnp.concatenate([-upper, upper[-2::-1]])
    series = jax.vmap(_series, (0, None))(draws, scores)

    means = jnp.mean(series, axis=-1)
    varies = jnp.max(series, axis=(-2, -1)) > jnp.min(series, axis=(-2, -1))
    covariances = lagged_products(series - means[..., None]) / size
    between = jnp.var(means, axis=-1, ddof=1)
    within = covariances[..., :1] * (half / (half - 1))
    r_hat = jnp.sqrt(jnp.where(varies, between / within[..., 0] + (half - 1) / half, 1))[:, :2]

    # The ESS counts differences between chains; the second time leaves them out.
    variances = covariances[None, ..., 0] + jnp.stack([between, jnp.zeros_like(between)])
    times = _correlation_time(1 - (within - covariances)[None] / variances[..., None])
    ess = jnp.where(varies, size / jnp.maximum(times[0], 1 / math.log10(size)), jnp.nan)
    limit = _r_hat_limit(times[1, :, :2], 2 * chains, half)
    bulk, tail = (
        jnp.where(jnp.isnan(x), chains * length, x)
        for x in (ess[:, 0], jnp.fmin(ess[:, 2], ess[:, 3]))
    )
    worst = jnp.where(varies[:, 1], jnp.max(r_hat, axis=1), r_hat[:, 0])
    # A tail that ties with the greatest value has no indicator; if both do, the bulk stands in.
    tail = jnp.where(varies[:, 2] | varies[:, 3], tail, bulk)
    return Mixing(worst, bulk, tail, jnp.any(r_hat > limit, axis=1))


def _series(draws: Array, scores: Array) -> Array:
    """Half-chains of the normal scores, of the folded scores, and of both tails' indicators."""
    chains, length = draws.shape
    half, last = length // 2, draws.size - 1
    kept = jnp.concatenate([draws[:, :half], draws[:, -half:]]).ravel()
    # The middle draw of an odd chain is in neither half, but counts towards quantiles.
    middles = draws[:, half:-half].ravel()
    index = jnp.arange(len(kept), dtype=jnp.int32)
    ordered, order = jax.lax.sort((kept, index), num_keys=1, is_stable=False)
    ranks = (last // 2, (last + 1) // 2, *(math.floor(last * level) for level in _TAILS))
    left, right, low, high = (order_statistic(ordered, middles, rank) for rank in ranks)
    places = jnp.zeros_like(index).at[order].set(index, unique_indices=True)
    plain, folded = (scores[x[places]] for x in doubled_ranks(ordered, (left + right) / 2))
    series = jnp.stack([plain, folded, kept <= low, kept <= high], dtype=draws.dtype)
    return series.reshape(4, 2 * chains, half)


def _correlation_time(correlations: Array) -> Array:
    """Draws per effective draw, by Geyer's (1992) initial monotone sequence on the last axis."""
    # The last few lags rest on too few products to be used.
    count = max(correlations.shape[-1] // 2 - 2, 0) + 1
    even = correlations[..., : 2 * count : 2].at[..., 0].set(1)
    pairs = even + correlations[..., 1 : 2 * count : 2]
    index = jax.lax.broadcasted_iota(jnp.int32, pairs.shape, pairs.ndim - 1)
    stop = jnp.min(jnp.where(pairs > 0, count - 1, index), axis=-1, keepdims=True)
    body = jnp.where(index < stop, 2 * jax.lax.cummin(pairs, pairs.ndim - 1), 0)
    # Half of the next pair steadies the estimate for antithetic chains.
    edge = jnp.where((index == stop) & ((even > 0) | (pairs >= 0)), even, 0)
    return jnp.where(stop[..., 0] == 0, 2, jnp.sum(body + edge, axis=-1) - 1)


def _r_hat_limit(times: Array, halves: int, length: int) -> Array:
    """The R-hat that chance seldom reaches, among as many series as there are `times`.

    In mixed chains R-hat^2 - 1 is about time / length times a chi-squared over its degrees
    of freedom. A fixed limit of 1.01 would be passed by half of all coordinates of ESS 400.
    """
    z = -statistics.NormalDist().inv_cdf(_FALSE_ALARM / times.size)
    spread = 2 / (9 * (halves - 1))
    quantile = (1 - spread + z * math.sqrt(spread)) ** 3  # Wilson and Hilferty's.
    return jnp.clip(jnp.sqrt(1 + quantile * jnp.fmax(times, 1) / length), *_R_HAT_LIMITS)


def _tie_bounds(ordered: Array) -> tuple[Array, Array]:
    """How many entries lie below each entry, and how many at or below it."""
    index = jnp.arange(len(ordered), dtype=jnp.int32)
    step = ordered[1:] != ordered[:-1]
    below = jax.lax.cummax(jnp.where(jnp.pad(step, (1, 0)), index, 0))
    through = jax.lax.cummin(jnp.where(jnp.pad(step, (0, 1)), index + 1, len(index)), reverse=True)
    return below, through


def doubled_ranks(ordered: Array, centre: Array) -> tuple[Array, Array]:
    """Twice the rank of each entry of an ascending vector, and of its distance from `centre`.

    Ranks count from 0, and ties share their average. Doubled, they are whole numbers.
    """
    offsets = ordered - centre
    # The subtraction can round distinct entries together, so each has its own ties.
    below, through = jax.vmap(_tie_bounds)(jnp.stack([ordered, offsets]))
    places = below + through
    # The entries nearer the centre are those between an entry and its mirror image, so a
    # search takes the place of a second sort.
    found = jnp.searchsorted(offsets, -offsets).astype(jnp.int32)
    at = jnp.minimum(found, len(ordered) - 1)
    mirror = jnp.where(offsets[at] == -offsets, places[1, at], 2 * found)
    folded = jnp.where(offsets == 0, through[1] - below[1], jnp.abs(places[1] - mirror))
    return places[0] - 1, folded - 1


def order_statistic(ordered: Array, extra: Array, rank: int) -> Array:
    """The entry of that rank among an ascending vector and a few `extra` entries."""
    if not len(extra):
        return ordered[rank]
    start = max(rank - len(extra), 0)
    return jnp.sort(jnp.concatenate([ordered[start : rank + 1], extra]))[rank - start]
