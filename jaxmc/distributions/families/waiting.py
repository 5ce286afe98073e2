"""The numbers of trials, and of failures, that it takes to succeed."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.distributions.discrete import Discrete, fits_the_integers, log_complement
from jaxmc.distributions.families.poisson import Poisson
from jaxmc.distributions.parameters import parameter
from jaxmc.distributions.variates import count_draws, gamma_draws
from jaxmc.distributions.variates.retries import entries, fill
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import log1mexp, with_tail_limits
from jaxmc.numerics.special import incomplete_beta
from jaxmc.points.stream import Fork, Stream, fraction
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log

# The finest random level is 2^-65, which is exp(-45).
_DEEPEST = 46


class Geometric(Discrete):
    """The number of trials up to and including the first success: 1, 2, and so on.

    A `p` below 2.2e-8 needs `jax_enable_x64`, for its counts to fit.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Geometric(0.25).cdf(1):.2f} {mc.Geometric(0.25).mean}")
        0.25 4.0
    """

    p: Array = parameter("(0, 1]")
    support: Any = (1, jnp.inf)

    def __init__(self, p: Any) -> None:
        super().__init__(p)

    def _drawable(self) -> tuple[Array, str]:
        return fits_the_integers(_DEEPEST / self.p, "46 / p")

    def _log_failures(self, k: Array) -> Array:
        return k.astype(self._float) * jnp.where(k > 0, log_complement(self.p), 0)

    def _log_mass(self, k: Array) -> Array:
        return jnp.where(k == 0, -jnp.inf, jnp.log(self.p) + self._log_failures(k - 1))

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        log_sf = self._log_failures(k)
        log_cdf = jnp.where(k == 1, jnp.log(self.p), log1mexp(jnp.where(k > 1, log_sf, -1)))
        return jnp.where(k == 0, -jnp.inf, log_cdf), log_sf

    def _vanished_mass(self, x: Array) -> Array:
        return jnp.where((self.p == 1) & (x == 2), 1 - self.p, 0)

    def _vanishing_outcomes(self) -> list[Array]:
        return [self._behind_entries(jnp.full(1, 2))]

    def _guess(self, level: TailProbability) -> Array:
        return jnp.ceil(level.log_sf / log_complement(self.p))

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        rate = -log_complement(stop_gradient(self.p))
        # For a small p few floats fall on each count, and not equally many. So a uniform picks a
        # run of counts that are all but equally likely, and its last bits pick one of them.
        width = jnp.clip(jnp.floor(eps(rate) ** 0.5 / rate), 1, 2**24)

        def draw(position: Array) -> Array:
            high, low = stream.stored_bits(position)
            wait = -log(fraction(high, low, rate.dtype))
            pace, size = entries((1 / (rate * width), width), position)
            run = jnp.floor(wait * pace)
            within = (low >> 8).astype(jnp.int32).astype(size.dtype) * (2.0**-24 * size)
            if size.dtype == jnp.float64:  # A conversion to int64 is slow, and here one is exact.
                return (1 + run * size + jnp.floor(within)).astype(int)
            return 1 + run.astype(int) * size.astype(int) + within.astype(int)

        return fill(draw, shape, jnp.result_type(int))

    @property
    def mean(self) -> Array:
        return 1 / self.p

    @property
    def variance(self) -> Array:
        return (1 - self.p) / self.p**2

    def entropy(self) -> Array:
        failure = jnp.where(self.p < 1, log_complement(self.p), 0)
        return -jnp.log(self.p) - failure * (1 - self.p) / self.p


class NegativeBinomial(Discrete):
    """The number of failures before success `n`, in trials that succeed with probability `p`.

    `n` need not be whole. For a mean m and a variance m + m^2 / n, take p = n / (n + m).
    A draw is a Poisson count with a gamma rate.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.NegativeBinomial(3, 0.5).cdf(0):.3f} {mc.NegativeBinomial(3, 0.5).mean}")
        0.125 3.0
    """

    n: Array = parameter("(0, inf)")
    p: Array = parameter("(0, 1]")
    support: Any = (0, jnp.inf)

    def __init__(self, n: Any, p: Any) -> None:
        super().__init__(n, p)

    def _drawable(self) -> tuple[Array, str]:
        most = (self.n + 10 * jnp.sqrt(self.n) + _DEEPEST) * (1 - self.p) / self.p
        return fits_the_integers(most, "the largest count")

    def _point(self, b: Array) -> incomplete_beta.Point:
        """p as a point of Beta(n, b); a harmless one where that is degenerate."""
        b, p = jnp.maximum(b.astype(self._float), 1), jnp.where(self.p == 1, 0.5, self.p)
        return incomplete_beta.Point.at(self.n, b, p, b * p - self.n * (1 - p))

    def _log_mass(self, k: Array) -> Array:
        point = self._point(k)
        value = jnp.where(self.p == 1, -jnp.inf, incomplete_beta.log_kernel(point) - log(point.b))
        return jnp.where(k == 0, self.n * jnp.log(self.p), value)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        tails = incomplete_beta.log_tails(self._point(k.astype(self._float) + 1))
        log_cdf, log_sf = with_tail_limits(tails, jnp.asarray(False), self.p == 1)
        return jnp.where(k == 0, self.n * jnp.log(self.p), log_cdf), log_sf

    def _vanished_mass(self, x: Array) -> Array:
        return jnp.where((self.p == 1) & (x == 1), self.n * (1 - self.p), 0)

    def _vanishing_outcomes(self) -> list[Array]:
        return [self._behind_entries(jnp.ones(1, int))]

    def _guess(self, level: TailProbability) -> Array:
        return count_draws.skewed_guess(self._mean(), self._variance(), 2 / self.p - 1, level)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        n, p = stop_gradient((self.n, self.p))
        n = n if n.size == 1 else jnp.broadcast_to(n, self._shape)
        rates = gamma_draws.draws(stream.fork(Fork.RATES), n, p / (1 - p), shape)
        return Poisson(rates)._generate(stream.fork(Fork.COUNTS), shape)

    @property
    def mean(self) -> Array:
        return self.n * (1 - self.p) / self.p

    @property
    def variance(self) -> Array:
        return self._mean() / self.p
