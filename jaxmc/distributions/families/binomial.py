"""The binomial and Bernoulli distributions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import IGNORED
from jaxmc.distributions.discrete import Discrete, count_entropy, log_complement
from jaxmc.distributions.parameters import given_form, parameter
from jaxmc.distributions.variates import count_draws
from jaxmc.distributions.variates.count_draws import LARGE_MEAN, Hat, Mean
from jaxmc.numerics.logspace import entropy_of, safe_log, with_tail_limits
from jaxmc.numerics.special import incomplete_beta, logistic
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log


def _exact_mean(n: Array, p: Array) -> Mean:
    """n p, from pieces of n and p so short that their products are exact."""
    digits = jnp.finfo(p.dtype).nmant + 1
    width, fixed = digits // 2, stop_gradient(p)
    bits = jax.lax.bitcast_convert_type(fixed, f"int{8 * p.dtype.itemsize}")
    head = jax.lax.bitcast_convert_type(bits & -(1 << (digits - width)), p.dtype)
    # The first term is 0, and carries the derivative.
    whole, part = jnp.zeros_like(n), n.astype(p.dtype) * (p - fixed)
    for shift in range(0, 8 * n.dtype.itemsize - 1, width):
        piece = (((n >> shift) & (2**width - 1)) << shift).astype(p.dtype)
        for product in (piece * head, piece * (fixed - head)):
            floor = jnp.floor(product)
            whole, part = whole + floor.astype(n.dtype), part + (product - floor)
    return Mean(whole, part)


class _Counts(NamedTuple):
    n: Array
    p: Array
    mean: Mean

    @staticmethod
    def of(n: Array, p: Array) -> "_Counts":
        n, p = jnp.broadcast_arrays(n, p)
        return _Counts(n, p, _exact_mean(n, p))

    def point(self, k: Array, more: int) -> incomplete_beta.Point:
        """p as a point of Beta(k + more, n - k); a harmless one where that is degenerate."""
        a, b = k.astype(self.p.dtype) + more, (self.n - k).astype(self.p.dtype)
        excess = self.mean.minus(k) - more * (1 - self.p)
        fine = (a > 0) & (b > 0) & (self.p != 0) & (self.p != 1)
        a, b, p = (jnp.where(fine, x, 0.5) for x in (a, b, self.p))
        return incomplete_beta.Point.at(a, b, p, jnp.where(fine, excess, 0))

    def log_mass(self, k: Array) -> Array:
        point = self.point(k, 0)
        value = incomplete_beta.log_kernel(point) + log(1 / point.a + 1 / point.b)
        value = jnp.where((self.p == 0) | (self.p == 1) | (k > self.n), -jnp.inf, value)
        value = jnp.where(k == self.n, self.log_mass_at_top(), value)
        return jnp.where(k == 0, self.log_mass_at_zero(), value)

    def log_mass_at_zero(self) -> Array:
        return self._times_n(log_complement(self.p))

    def log_mass_at_top(self) -> Array:
        return self._times_n(safe_log(self.p))

    def _times_n(self, log_p: Array) -> Array:
        return self.n.astype(log_p.dtype) * jnp.where(self.n == 0, 0, log_p)

    def ratio(self, k: Array) -> Array:
        return (self.n.astype(k.dtype) - k) * (self.p / (1 - self.p)) / (k + 1)

    def hat(self) -> Hat:
        sd = jnp.sqrt(self.n.astype(self.p.dtype) * self.p * (1 - self.p))
        b = 1.15 + 2.53 * sd
        mode = self.mean.whole + jnp.floor(self.mean.part + self.p).astype(int)
        log_bound = jnp.log((2.83 + 5.1 / b) * sd) + self.log_mass(mode)
        return Hat(0.0248 * b - 0.0873 + 0.01 * self.p, b, jnp.full_like(b, 0.5), log_bound)


class _Trials(Discrete):
    """A count of trials that succeed with probability p."""

    p: Array

    @property
    def logits(self) -> Array:
        """The log odds, log(p / (1 - p))."""
        return safe_log(self.p) - log_complement(self.p)

    @property
    def _q(self) -> Array:
        return 1 - self.p

    @property
    def _logs(self) -> tuple[Array, Array]:
        """Of p and of 1 - p."""
        return safe_log(self.p), log_complement(self.p)


class _ByLogits:
    """The same of trials that are given by their log odds, from which no probability is rounded."""

    logits: Array

    @property
    def p(self) -> Array:
        """The probability of a success."""
        return logistic.probabilities(self.logits)[0]

    @property
    def _q(self) -> Array:
        return logistic.probabilities(self.logits)[1]

    @property
    def _logs(self) -> tuple[Array, Array]:
        return logistic.log_sigmoid(self.logits), logistic.log_sigmoid(-self.logits)

    # An outcome's probability is 0 only at infinite logits, which cannot move it.
    _vanished_mass = Discrete._vanished_mass
    _vanishing_outcomes = Discrete._vanishing_outcomes


class Binomial(_Trials):
    """The number of successes in n independent trials, each with probability p.

    Give `p` or `logits`, which is log(p / (1 - p)) and may be infinite. Logits keep both tails,
    and their derivatives, where p would round to 0 or 1. Both are attributes.

    Draws are integers, by inversion where fewer than 10 successes or failures are expected
    and otherwise by Hörmann's (1993) transformed rejection. `n` is kept as an integer; one
    above 2.1e9 needs `jax_enable_x64`.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.Binomial(7, 0.5).sf(5):.4f}")
        0.0625
        >>> print(f"{mc.Binomial(7, logits=200).log_prob(0):.0f}")
        -1400
    """

    n: Array = parameter("[0, inf)", integer=True)
    p: Array = parameter("[0, 1]")

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        super().__init__(n, **given_form("Binomial", p=p, logits=logits))

    @property
    def support(self) -> tuple[Any, Any]:
        return 0, self.n

    def _count(self, x: Array) -> tuple[Array, Array, Array]:
        # A float count is compared with n, and subtracted from it, as an integer.
        k, below, above = super()._count(x)
        k = k.astype(int)
        return jnp.where(k > self.n, 0, k), below, above | (k > self.n)

    def _log_mass(self, k: Array) -> Array:
        return _Counts.of(self.n, self.p).log_mass(k)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        # X > k when order statistic k + 1 of n uniforms is below p.
        counts = _Counts.of(self.n, self.p)
        log_sf, log_cdf = incomplete_beta.log_tails(counts.point(k, 1))
        log_cdf, log_sf = with_tail_limits((log_cdf, log_sf), self.p == 1, self.p == 0)
        log_sf = jnp.where(k == self.n - 1, counts.log_mass_at_top(), log_sf)
        return jnp.where(k == 0, counts.log_mass_at_zero(), log_cdf), log_sf

    def _vanished_mass(self, x: Array) -> Array:
        low, high = (self.p == 0) & (x == 1), (self.p == 1) & (x == self.n - 1)
        return self.n.astype(self._float) * jnp.where(low, self.p, jnp.where(high, 1 - self.p, 0))

    def _vanishing_outcomes(self) -> list[Array]:
        last = jnp.broadcast_to(jnp.maximum(self.n - 1, 0), (1, *self._shape))
        return [jnp.ones_like(last), last]

    def _guess(self, level: TailProbability) -> Array:
        mean = self.n.astype(self._float) * self.p
        return count_draws.skewed_guess(mean, mean * self._q, 1 - 2 * self.p, level)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        p, q = (stop_gradient(x).astype(float) for x in (self.p, self._q))
        n, rarer = jnp.broadcast_arrays(jnp.maximum(self.n, 0), jnp.minimum(p, q))
        rarer = jnp.where(rarer >= 0, rarer, 0)
        is_large = n.astype(float) * rarer >= LARGE_MEAN
        small = _Counts.of(n, jnp.where(is_large, 0, rarer))
        large = _Counts.of(jnp.where(is_large, n, 1000), jnp.where(is_large, rarer, 0.5))
        k = count_draws.draws(stream, is_large, small, large, shape)
        return jnp.where((p > 0.5) & (k >= 0), n - k, k)

    @property
    def mean(self) -> Array:
        return self.n * self.p

    @property
    def variance(self) -> Array:
        return self.n * self.p * self._q

    def entropy(self) -> Array:
        def summed(wide: Array) -> Array:
            dist = Binomial(jnp.where(wide, 1, self.n), jnp.where(self.p > 0.5, self._q, self.p))
            return -dist._expect(dist._log_prob)

        return count_entropy(self._variance(), 1 - 2 * self.p, summed)


class _BinomialByLogits(_ByLogits, Binomial, _replacing="p"):  # type: ignore[override]
    logits: Array = parameter("[-inf, inf]")

    @jax.named_scope(IGNORED)
    def _log_mass(self, k: Array) -> Array:
        return logistic.binomial_log_mass(k, self.n - k, self.logits)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        a, b = k.astype(self._float) + 1, jnp.maximum(self.n - k, 1).astype(self._float)
        u = jnp.where(jnp.isinf(self.logits), 0, self.logits) - log(a / b)
        log_sf, log_cdf = incomplete_beta.log_tails(incomplete_beta.Point.from_log_ratio(a, b, u))
        return with_tail_limits((log_cdf, log_sf), self.logits == jnp.inf, self.logits == -jnp.inf)


class Bernoulli(_Trials):
    """The integer 1 with probability p, and otherwise 0.

    Give `p` or `logits`, which is log(p / (1 - p)) and may be infinite. Logits keep both tails,
    and their derivatives, where p would round to 0 or 1. Both are attributes.

    Draws compare p with 64 random bits, so p = 1e-10 is honoured in float32 too.

    Examples:
        >>> import jaxmc as mc
        >>> mc.Bernoulli(0.25).quantile([0.75, 0.76]).tolist()
        [0, 1]
        >>> print(f"{mc.Bernoulli(logits=17).log_prob(0):.4f}")
        -17.0000
    """

    p: Array = parameter("[0, 1]")
    support: Any = (0, 1)

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        super().__init__(**given_form("Bernoulli", p=p, logits=logits))

    def _log_mass(self, k: Array) -> Array:
        return jnp.where(k == 1, *self._logs)

    def _log_tails_at(self, k: Array) -> tuple[Array, Array]:
        return self._logs[::-1]

    def _vanished_mass(self, x: Array) -> Array:
        mass = jnp.where(x == 1, self.p, jnp.where(x == 0, 1 - self.p, 0))
        return jnp.where(mass == 0, mass, 0)

    def _vanishing_outcomes(self) -> list[Array]:
        return [self._behind_entries(jnp.arange(2))]

    def _invert(self, level: TailProbability) -> Array:
        if level.form == "tail":
            return jnp.where(level.upper, level.tail < self.p, level.tail > self._q).astype(int)
        goal, (log_p, log_q) = level.log_tail, self._logs
        return jnp.where(level.upper, goal < log_p, goal > log_q).astype(int)

    @property
    def mean(self) -> Array:
        return self.p

    @property
    def variance(self) -> Array:
        return self.p * self._q

    def entropy(self) -> Array:
        return entropy_of(jnp.stack([self.p, self._q]), jnp.stack(self._logs), 0)


class _BernoulliByLogits(_ByLogits, Bernoulli, _replacing="p"):  # type: ignore[override]
    logits: Array = parameter("[-inf, inf]")

    @jax.named_scope(IGNORED)
    def _log_mass(self, k: Array) -> Array:
        return logistic.log_sigmoid((2 * k - 1).astype(self._float) * self.logits)
