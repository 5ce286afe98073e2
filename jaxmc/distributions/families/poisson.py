"""The Poisson distribution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.distributions.discrete import Discrete, count_entropy, fits_the_integers, largest_count
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.variates import count_draws
from jaxmc.distributions.variates.count_draws import LARGE_MEAN, Hat, Mean
from jaxmc.numerics.logspace import with_tail_limits
from jaxmc.numerics.special import incomplete_gamma
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log


def split_mean(mean: Array) -> Mean:
    """The mean in a form from which any count is subtracted exactly."""
    whole = jnp.floor(jnp.minimum(stop_gradient(mean), largest_count()))
    return Mean(whole.astype(int), mean - whole)


class _Counts(NamedTuple):
    rate: Array

    @property
    def mean(self) -> Mean:
        return split_mean(self.rate)

    def point(self, k: Array, more: int) -> incomplete_gamma.Point:
        """The rate as a point of Gamma(k + more); a harmless one for rate 0."""
        rate = jnp.where(self.rate == 0, 1, self.rate)
        excess = _Counts(rate).mean.minus(k) - more
        return incomplete_gamma.Point.at(k.astype(rate.dtype) + more, rate, excess, log(rate))

    def log_mass(self, k: Array) -> Array:
        point = self.point(jnp.maximum(k, 1), 0)
        value = incomplete_gamma.log_kernel(point) - log(point.a)
        return jnp.where(k == 0, -self.rate, jnp.where(self.rate == 0, -jnp.inf, value))

    def log_mass_at_zero(self) -> Array:
        return -self.rate

    def ratio(self, k: Array) -> Array:
        return self.rate / (k + 1)

    def hat(self) -> Hat:
        b = 0.931 + 2.53 * jnp.sqrt(self.rate)
        # The published bound, 1.1239 + 1.1328 / (b - 3.4), falls up to 0.6% short of the mass.
        bound = 1.01 * (1.1239 + 1.1328 / (b - 3.4))
        return Hat(0.02483 * b - 0.059, b, jnp.full_like(b, 0.43), jnp.log(bound))


class Poisson(Discrete):
    """The Poisson distribution with mean `rate`, which may be 0.

    Draws are integers, by inversion below rate 10 and by Hörmann's (1993) transformed
    rejection from there on. To draw at a rate above 2.1e9 needs `jax_enable_x64`.

    Examples:
        >>> import jaxmc as mc
        >>> int(mc.Poisson(1e9).quantile(0.5))
        1000000000
    """

    rate: Array = parameter("[0, inf)")
    support: Any = (0, jnp.inf)

    def __init__(self, rate: Any) -> None:
        super().__init__(rate)

    def _drawable(self) -> tuple[Array, str]:
        return fits_the_integers(self.rate, "rate")

    def _log_mass(self, k: Array) -> Array:
        return _Counts(self.rate).log_mass(k)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        # X > k when event k + 1 of a unit process comes before the time `rate`.
        log_sf, log_cdf = incomplete_gamma.log_tails(_Counts(self.rate).point(k, 1))
        log_cdf, log_sf = with_tail_limits((log_cdf, log_sf), jnp.asarray(False), self.rate == 0)
        return jnp.where(k == 0, -self.rate, log_cdf), log_sf

    def _vanished_mass(self, x: Array) -> Array:
        return jnp.where((self.rate == 0) & (x == 1), self.rate, 0)

    def _vanishing_outcomes(self) -> list[Array]:
        return [self._behind_entries(jnp.ones(1, int))]

    def _guess(self, level: TailProbability) -> Array:
        return count_draws.skewed_guess(self.rate, self.rate, 1.0, level)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        rate = stop_gradient(self.rate).astype(float)
        rate = jnp.where((rate >= 0) & (rate <= largest_count()), rate, 0)
        is_large = rate >= LARGE_MEAN
        small, large = _Counts(jnp.where(is_large, 0, rate)), _Counts(jnp.maximum(rate, LARGE_MEAN))
        return count_draws.draws(stream, is_large, small, large, shape)

    @property
    def mean(self) -> Array:
        return self.rate

    @property
    def variance(self) -> Array:
        return self.rate

    def entropy(self) -> Array:
        def summed(wide: Array) -> Array:
            dist = Poisson(jnp.where(wide, 1, self.rate))
            return -dist._expect(dist._log_prob)

        return count_entropy(self.rate, 1, summed)
