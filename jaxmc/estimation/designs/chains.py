"""The error of draws from Markov chains, and whether the chains have mixed.

Rank-normalised split R-hat and the bulk and tail ESS are those of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), with the figures of R's posterior package wherever that gives one.
"""

import math
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.backend.blocks import map_in_cache
from jaxmc.backend.cpu_fusion import count_at_most
from jaxmc.backend.sorting import ascending
from jaxmc.core.pytree import pytree, static
from jaxmc.estimation.designs.design import Design, Independent, satterthwaite
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special import normal
from jaxmc.tracing.driver import padded_size, stage

# Each half of a chain needs three draws for an autocorrelation.
SHORTEST_CHAIN = 6
_TAILS = (0.05, 0.95)
# An R-hat below the first is never an alarm, and one above the second always is.
_R_HAT_LIMITS = (1.01, 1.1)
# The nominal chance that any coordinate of well-mixed chains passes a limit between them.
_FALSE_ALARM = 1e-4
# Independent draws pass each of these once in 1,000 samples: the z-score of the first
# autocorrelation, and the variance between so many stretches over what it should be.
_CHANCE_Z, _CHANCE_RATIO, _STRETCHES = 3.1, 1.97, 32


@pytree
class Chains(Design):
    """`count` independent Markov chains of equal length, one after another."""

    count: int = static()
    serial = True

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        """Sums autocovariances for as long as pairs of them stay positive (Geyer 1992).

        The terms are centred on the mean of all chains, so chains that disagree keep the
        window open, and in the limit each counts as one draw.
        """
        series = jnp.concatenate([terms, weights], axis=1).T
        series = series.reshape(len(series), self.count, -1)
        products = lagged_products(series)
        products = jnp.pad(products, ((0, 0), (0, products.shape[1] % 2)))
        pairs = products[:, 0::2] + products[:, 1::2]
        index = jnp.arange(pairs.shape[1])[None]
        # A pair of an indicator can be exactly 0, and the FFT's rounding must not decide its sign.
        positive = pairs[:-1] > 32 * eps(terms) * products[:-1, :1]
        stop = jnp.min(jnp.where(positive, len(terms), index), axis=1, keepdims=True)
        window = index < jnp.maximum(stop, 1)
        total = 2 * jnp.sum(jnp.where(window, pairs[:-1], 0), axis=1) - products[:-1, 0]
        # The fraction of all pairs of draws that the window holds. Centring removes that fraction
        # of the variance, and its inverse counts the independent stretches of chain.
        fraction = 2 * jnp.sum(jnp.where(window, pairs[-1:], 0), axis=1) - products[-1, 0]
        fraction = jnp.minimum(fraction, 0.5)
        # Antithetic chains can make the sum vanish, or turn negative, by chance.
        digits = jnp.maximum(jnp.log10(jnp.asarray(n, terms.dtype)), 1)
        variance = jnp.maximum(total / (1 - fraction), products[:-1, 0] / digits)
        independent = jnp.where(variance > products[:-1, 0], products[:-1, 0] / variance, 1)
        df = jnp.minimum(1 / fraction - 1, independent * satterthwaite(terms**2, n))
        return variance, jnp.maximum(df, 1)

    @property
    def runs(self) -> int:
        """Each chain is one."""
        return self.count

    def arrival(self, n: int) -> tuple[Array, int]:
        """The chains advance side by side."""
        chain, step = jnp.divmod(jnp.arange(n), n // self.count)
        return step * self.count + chain, self.count

    def describe(self) -> str:
        """The draws, in words."""
        return f"draws in {self.count:,} chain{'s' * (self.count > 1)}"


@pytree
class Unlabelled(Independent):
    """Draws made elsewhere. They count as independent unless their order shows otherwise."""

    is_sorted: Array

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        """That of one chain, if neighbours are alike or long stretches differ beyond chance.

        The stretches also show chains that were interleaved, whose neighbours are independent.
        """
        return unlabelled_error(terms, weights, n, self.is_sorted)[:2]

    def describe(self) -> str:
        """The draws, in words."""
        return "draws"


@stage()
def unlabelled_error(
    terms: Array, weights: Array, n: Any, is_sorted: Array
) -> tuple[Array, Array, Array]:
    """`Unlabelled.error`, and the greatest factor by which it raises a variance."""
    variance, df = Independent().error(terms, weights, n)
    numbers, (whole, rest) = jnp.arange(1, _STRETCHES + 1), divmod(n, _STRETCHES)
    ends = numbers * whole + numbers * rest // _STRETCHES - 1
    sums = jnp.diff(jnp.cumsum(terms, axis=0)[ends], axis=0, prepend=0)
    apart = jnp.sum(sums**2, axis=0) * _STRETCHES > _CHANCE_RATIO * (_STRETCHES - 1) * variance
    products = terms[1:] * terms[:-1]
    alike = jnp.sum(products, axis=0) > _CHANCE_Z * jnp.sqrt(jnp.sum(products**2, axis=0))
    shown = (alike | apart) & ~is_sorted

    def as_a_chain(_: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        own, own_df = Chains(1).error(terms, weights, n)
        # Stretches of twice the length leave out half as much of the correlation.
        count = _STRETCHES // 2
        longer = jnp.sum((sums[::2] + sums[1::2]) ** 2, axis=0) * (count / (count - 1))
        own_df = jnp.where(longer > own, jnp.minimum(own_df, count - 1), own_df).astype(df.dtype)
        own = jnp.where(shown, jnp.maximum(jnp.maximum(longer, own), variance), variance)
        return own, jnp.where(shown, own_df, df), jnp.nanmax(own / variance, initial=1)

    return lazy_cond(jnp.any(shown), as_a_chain, (variance, df, jnp.ones((), variance.dtype)))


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
    half, last = length // 2, chains * length - 1
    halves = jnp.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    spare = padded_size(length, coordinates * chains) // 2 - half
    halves = jnp.pad(halves, ((0, 0), (0, 0), (0, spare)), constant_values=jnp.inf)
    # The middle draw of an odd chain is in neither half, but counts towards quantiles.
    middles = draws[..., half] if length % 2 else jnp.full_like(draws[..., 0], jnp.inf)
    ranks = (last // 2, (last + 1) // 2, *(math.floor(last * level) for level in _TAILS))
    return _mixing(halves, middles, jnp.array(ranks, jnp.int32), length)


@stage()
def _mixing(halves: Array, middles: Array, ranks: Array, length: Any) -> Mixing:
    """From the half-chains, which like `middles` hold +inf where they have no draw."""
    count, half = halves.shape[1], jnp.asarray(length // 2, halves.dtype)
    # Blom's normal score of every doubled rank. Mirrored, as float32 is coarse near 1.
    below, size = jnp.arange(2 * halves[0].size, dtype=halves.dtype) / 2, count * half
    above = jnp.maximum(size - 1 - below, 0)
    scores = normal.upper_quantile((jnp.minimum(below, above) + 5 / 8) / (size + 1 / 4))
    scores = jnp.where(below < above, -scores, scores)
    # A coordinate takes twenty times the memory of its draws.
    (worst, bulk, tail), r_hat, times = map_in_cache(
        lambda x: _diagnose(_series(x[0], x[1], ranks, scores), length), (halves, middles)
    )
    return Mixing(worst, bulk, tail, jnp.any(r_hat > _r_hat_limit(times, count, half), axis=1))


def _series(halves: Array, middles: Array, ranks: Array, scores: Array) -> Array:
    """Half-chains of the normal scores, of the folded scores, and of both tails' indicators."""
    kept = halves.ravel()
    ordered = ascending(kept)
    left, right, low, high = jax.vmap(order_statistic, (None, None, 0))(ordered, middles, ranks)
    places = count_at_most(ordered, kept) - 1
    plain, folded = scores[jnp.stack(doubled_ranks(ordered, (left + right) / 2))[:, places]]
    series = jnp.stack([plain, folded, kept <= low, kept <= high], dtype=kept.dtype)
    return series.reshape(4, *halves.shape)


def _diagnose(series: Array, length: Any) -> tuple[tuple[Array, Array, Array], Array, Array]:
    """A coordinate's R-hat, bulk and tail ESS; and both scores' R-hat and correlation time."""
    count, half = series.shape[1], jnp.asarray(length // 2, series.dtype)
    real, size = (jnp.arange(series.shape[2]) < length // 2)[None, None], count * half
    means = jnp.sum(series, axis=-1, where=real) / half
    varies = jnp.any((series != series[:, :1, :1]) & real, axis=(1, 2))
    covariances = lagged_products(jnp.where(real, series - means[..., None], 0)) / size
    between = jnp.var(means, axis=1, ddof=1)
    within = covariances[:, :1] * (half / (half - 1))
    r_hat = jnp.sqrt(jnp.where(varies, between / within[:, 0] + (half - 1) / half, 1))[:2]

    # The ESS counts differences between chains; the second time leaves them out.
    variances = covariances[None, :, 0] + jnp.stack([between, jnp.zeros_like(between)])
    times = _correlation_time(1 - (within - covariances)[None] / variances[..., None], length // 2)
    ess = jnp.where(varies, size / jnp.maximum(times[0], 1 / jnp.log10(size)), jnp.nan)
    bulk, tail = (
        jnp.where(jnp.isnan(x), count // 2 * length, x) for x in (ess[0], jnp.fmin(ess[2], ess[3]))
    )
    worst = jnp.where(varies[1], jnp.max(r_hat), r_hat[0])
    # A tail that ties with the greatest value has no indicator; if both do, the bulk stands in.
    return (worst, bulk, jnp.where(varies[2] | varies[3], tail, bulk)), r_hat, times[1, :2]


def _correlation_time(correlations: Array, lags: Array) -> Array:
    """Draws per effective draw, by Geyer's (1992) initial monotone sequence on the last axis."""
    # The last few lags rest on too few products to be used.
    count, capacity = jnp.maximum(lags // 2 - 2, 0) + 1, correlations.shape[-1] // 2
    even = correlations[..., : 2 * capacity : 2].at[..., 0].set(1)
    pairs = even + correlations[..., 1 : 2 * capacity : 2]
    index = jax.lax.broadcasted_iota(jnp.int32, pairs.shape, pairs.ndim - 1)
    stop = jnp.minimum(jnp.min(jnp.where(pairs > 0, capacity, index), -1, keepdims=True), count - 1)
    body = jnp.where(index < stop, 2 * jax.lax.cummin(pairs, pairs.ndim - 1), 0)
    # Half of the next pair steadies the estimate for antithetic chains.
    edge = jnp.where((index == stop) & ((even > 0) | (pairs >= 0)), even, 0)
    return jnp.where(stop[..., 0] == 0, 2, jnp.sum(body + edge, axis=-1) - 1)


def _r_hat_limit(times: Array, halves: int, length: Array) -> Array:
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
    found = count_at_most(offsets, -offsets)
    at = jnp.maximum(found - 1, 0)
    mirror = jnp.where(offsets[at] == -offsets, places[1, at], 2 * found)
    folded = jnp.where(offsets == 0, through[1] - below[1], jnp.abs(places[1] - mirror))
    return places[0] - 1, folded - 1


def order_statistic(ordered: Array, extra: Array, rank: Array) -> Array:
    """The entry of that rank among an ascending vector and a few `extra` entries."""
    start = jnp.clip(rank - len(extra), 0, len(ordered) - len(extra) - 1)
    nearby = jax.lax.dynamic_slice_in_dim(ordered, start, len(extra) + 1)
    return jnp.sort(jnp.concatenate([nearby, extra]))[rank - start]
