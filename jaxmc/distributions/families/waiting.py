"""The numbers of trials, and of failures, that it takes to succeed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import IGNORED
from jaxmc.distributions.discrete import Discrete, fits_the_integers, log_complement
from jaxmc.distributions.families.poisson import Poisson, split_mean
from jaxmc.distributions.parameters import given_form, parameter
from jaxmc.distributions.variates import count_draws, gamma_draws
from jaxmc.distributions.variates.retries import entries, fill
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import log1mexp, with_tail_limits
from jaxmc.numerics.special import incomplete_beta
from jaxmc.numerics.special.stirling import log_product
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

    `n` need not be whole. Give `p` or the `mean`, which may be 0; both are attributes. The variance
    is mean + mean^2 / n, and p = n / (n + mean). As `n` grows p rounds to 1, whereas the mean gives
    Poisson's distribution. A draw is a Poisson count with a gamma rate.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.NegativeBinomial(3, 0.5).cdf(0):.3f} {mc.NegativeBinomial(3, 0.5).mean}")
        0.125 3.0
        >>> print(f"{mc.NegativeBinomial(1e9, mean=5).log_prob(0):.4f}")
        -5.0000
    """

    n: Array = parameter("(0, inf)")
    p: Array = parameter("(0, 1]")
    support: Any = (0, jnp.inf)

    def __init__(self, n: Any, p: Any = None, *, mean: Any = None) -> None:
        super().__init__(n, **given_form("NegativeBinomial", p=p, mean=mean))

    @property
    def _odds(self) -> Array:
        """Of a failure: (1 - p) / p."""
        return (1 - self.p) / self.p

    @property
    def _is_zero(self) -> Array:
        """Where every draw is 0."""
        return self.p == 1

    def _log_mass_at_zero(self) -> Array:
        return self.n * jnp.log(self.p)

    def _drawable(self) -> tuple[Array, str]:
        most = (self.n + 10 * jnp.sqrt(self.n) + _DEEPEST) * self._odds
        return fits_the_integers(most, "the largest count")

    def _point(self, k: Array, more: int) -> incomplete_beta.Point:
        """p as a point of Beta(n, k + more); a harmless one where that is degenerate."""
        b, p = k.astype(self._float) + more, jnp.where(self._is_zero, 0.5, self.p)
        return incomplete_beta.Point.at(self.n, b, p, b * p - self.n * (1 - p))

    def _log_mass(self, k: Array) -> Array:
        point = self._point(jnp.maximum(k, 1), 0)
        value = jnp.where(self._is_zero, -jnp.inf, incomplete_beta.log_kernel(point) - log(point.b))
        return jnp.where(k == 0, self._log_mass_at_zero(), value)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        tails = incomplete_beta.log_tails(self._point(k, 1))
        log_cdf, log_sf = with_tail_limits(tails, jnp.asarray(False), self._is_zero)
        return jnp.where(k == 0, self._log_mass_at_zero(), log_cdf), log_sf

    def _vanished_mass(self, x: Array) -> Array:
        return jnp.where(self._is_zero & (x == 1), self._mean(), 0)

    def _vanishing_outcomes(self) -> list[Array]:
        return [self._behind_entries(jnp.ones(1, int))]

    def _guess(self, level: TailProbability) -> Array:
        return count_draws.skewed_guess(self._mean(), self._variance(), 1 + 2 * self._odds, level)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        n, odds = stop_gradient((self.n, self._odds))
        n = n if n.size == 1 else jnp.broadcast_to(n, self._shape)
        rates = gamma_draws.draws(stream.fork(Fork.RATES), n, 1 / odds, shape)
        return Poisson(rates)._generate(stream.fork(Fork.COUNTS), shape)

    @property
    def mean(self) -> Array:
        return self.n * self._odds

    @property
    def variance(self) -> Array:
        return self._mean() / self.p


class _NegativeBinomialByMean(NegativeBinomial, _replacing="p"):
    mean: Array = parameter("[0, inf)")

    def _store(self, **fields: Any) -> None:
        # The mean of any distribution is shaped like a draw.
        super()._store(n=fields["n"], mean=jnp.broadcast_arrays(fields["mean"], fields["n"])[0])

    @property
    def p(self) -> Array:  # type: ignore[override]
        """The probability of a success."""
        return self.n / (self.n + self.mean)

    @property
    def _odds(self) -> Array:
        return self.mean / self.n

    @property
    def _is_zero(self) -> Array:
        return self.mean == 0

    def _mean(self) -> Array:
        return self.mean

    def _log_mass_at_zero(self) -> Array:
        return -self.n * jnp.log1p(self._odds)

    @jax.named_scope(IGNORED)
    def _point(self, k: Array, more: int) -> incomplete_beta.Point:
        n, b, mean = self.n, k.astype(self._float) + more, jnp.where(self._is_zero, 1, self.mean)
        # A quotient's derivative squares its divisor, which could overflow unless it is near 1.
        unit = stop_gradient(1 / (n + mean))
        p, q, ratio = (x * unit / ((n + mean) * unit) for x in (n, mean, n + b))
        excess, log_ratio = p * (more - split_mean(mean).minus(k)), log(ratio)
        log_ratio_q = log_product(q, 1 + n / b, log(mean) - log(b) + log_ratio)
        return incomplete_beta.Point(n, b, p, q, excess, log_ratio, log_ratio_q)
