"""What distributions on the integers share.

So that a quantile undoes `cdf` despite rounding, a p within 8 (1 - log tail) ulp of a jump counts
as on it. `from_uniform` and draws have no such slack.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.floats import saturating_cast
from jaxmc.numerics.logspace import with_tail_limits
from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.points.tail_probability import TailProbability


class _Bracket(NamedTuple):
    low: Array
    high: Array
    probe: Array
    stride: Array


class Discrete(Univariate, discrete=True):
    """A distribution on the integers from 0 up.

    `cdf` rounds x down, and `log_prob` is -inf between integers. The quantiles give k back
    from `cdf(k)` and `sf(k)` wherever these differ from their neighbours by more than rounding.
    """

    # What a subclass supplies, with `_bounds`. A count k is an integer or a whole float.

    def _log_mass(self, k: Array) -> Array:
        """log P(X = k), for k in the support."""
        raise NotImplementedError

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        """`log_cdf` and `log_sf`, for k in the support and below its top."""
        raise NotImplementedError

    def _guess(self, level: TailProbability) -> Array:
        """A float near the quantile."""
        raise NotImplementedError

    # Shared machinery.

    def _count(self, x: Array) -> tuple[Array, Array, Array]:
        """`x` rounded down, or 0 outside the support; and where it is below and above it."""
        k = stop_gradient(x if jnp.issubdtype(x.dtype, jnp.integer) else jnp.floor(x))
        below, above = k < 0, (k > self._bounds()[1]) | jnp.isposinf(k)
        return jnp.where(below | above | jnp.isnan(k), 0, k), below, above

    def _log_prob(self, x: Array) -> Array:
        k = self._count(x)[0]
        return _keep_nan(x, jnp.where(k == x, self._log_mass(k), -jnp.inf))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        k, below, above = self._count(x)
        above |= ~below & (k == self._bounds()[1])
        log_cdf, log_sf = with_tail_limits(self._log_tails_at(jnp.where(above, 0, k)), below, above)
        return _keep_nan(x, log_cdf), _keep_nan(x, log_sf)

    def _invert(self, level: TailProbability) -> Array:
        """Strides out from the guess in doubling steps, then bisects."""
        dist, level = stop_gradient((self, level))
        goal, guess = level.log_tail, dist._guess(level)
        top = jnp.broadcast_to(saturating_cast(dist._support()[1], int), guess.shape)
        # Each iteration narrows the bracket, and either doubles the stride or halves the bracket.
        high = jnp.where(jnp.isnan(guess), 0, jnp.maximum(top, 0))

        def narrow(bracket: _Bracket) -> _Bracket:
            low, high, probe, stride = bracket
            log_cdf, log_sf = dist._log_tails_at(probe)
            enough = jnp.where(level.upper, log_sf <= goal, log_cdf >= goal) | (low == high)
            low, high = jnp.where(enough, low, probe + 1), jnp.where(enough, probe, high)
            stride = jnp.minimum(stride, (high - low) // 2)
            probe = jnp.where(enough, jnp.maximum(high - 1 - stride, low), low + stride)
            return _Bracket(low, high, probe, 2 * stride + 1)

        zero = jnp.zeros_like(high)
        start = _Bracket(zero, high, jnp.maximum(jnp.minimum(guess.astype(int), high - 1), 0), zero)
        return jax.lax.while_loop(lambda b: jnp.any(b.low < b.high), narrow, start).high


def _keep_nan(x: Array, value: Array) -> Array:
    return jnp.where(jnp.isnan(x), jnp.nan, value)


def log_complement(p: Array) -> Array:
    """log(1 - p), with a zero gradient in place of NaN where p is 1."""
    return jnp.where(p == 1, -jnp.inf, jnp.log1p(-jnp.where(p == 1, 0, p)))


def largest_count() -> float:
    """Leaves over 40 sd of a Poisson count below the largest integer."""
    return 0.999 * jnp.iinfo(jnp.result_type(int)).max


def fits_the_integers(count: Array, name: str) -> tuple[Array, str]:
    """The requirement that counts of this size can be drawn."""
    return ~(count > largest_count()), (
        f"{name} must be at most {largest_count():.4g} for counts to fit {jnp.result_type(int)}; "
        "jax.config.update('jax_enable_x64', True) gives int64"
    )


def count_entropy(variance: Array, skew: Array | float, summed: Callable[[Array], Array]) -> Array:
    """By Edgeworth's expansion for a wide distribution; `skew` is cumulant 3 over cumulant 2.

    `summed` gives the others' entropies. It is told which are wide, and may change those.
    """
    wide = variance > 1e5
    spread = jnp.where(wide, variance, 1)
    expansion = LOG_SQRT_2PI + (1 + jnp.log(spread)) / 2 - skew**2 / (12 * spread)
    return jnp.where(wide, expansion, summed(wide))
