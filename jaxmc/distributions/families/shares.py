"""Distributions of the shares of a whole, and of the counts that they give."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.structures import STRUCTURES
from jaxmc.core.arguments import as_floats
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import broadcasting, pytree, tree_map, vmap_over
from jaxmc.distributions.base import BoundaryTerm, Distribution, RareTerm, picked_evenly
from jaxmc.distributions.families.binomial import Binomial
from jaxmc.distributions.families.gamma import Gamma, dirichlet_entropy
from jaxmc.distributions.families.log_scale import GammaShares, LogDirichlet
from jaxmc.distributions.families.poisson import Poisson
from jaxmc.distributions.parameters import Range, as_whole
from jaxmc.distributions.variates import gamma_draws
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special import incomplete_gamma
from jaxmc.numerics.special.stirling import log_peak
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability


def _never_zero(x: Array) -> Array:
    """A share that underflows has a density, unlike 0."""
    return x + stop_gradient(jnp.maximum(jnp.finfo(x.dtype).tiny - x, 0))


def _shares(params: tuple[Array, Array]) -> Array:
    """From each gamma variate's log ratio to its shape."""
    return jax.nn.softmax(jnp.log(params[0]) + params[1])


@pytree
class Dirichlet(GammaShares):
    """Positive proportions that sum to 1, with means in proportion to `concentration`.

    A draw is gamma variates over their sum, taken in logs where they would underflow, and is
    differentiable. `log_prob` is the density of all shares but the last.

    Leading axes of `concentration` make independent vectors, as `jax.vmap` would: each has its own
    term of `log_prob`, and its own status.

    Examples:
        >>> import jaxmc as mc
        >>> print(mc.Dirichlet([1, 1, 2]).mean)
        [0.25 0.25 0.5 ]
    """

    concentration: Array

    def __init__(self, concentration: Any) -> None:
        (concentration,) = as_floats(concentration=concentration)
        if concentration.shape[-1:] < (2,):
            raise ValueError(
                "Dirichlet: concentration must be a vector of two or more, behind any batch axes, "
                f"not of shape {concentration.shape}."
            )
        self._store(concentration=concentration, _rank=1)

    def log(self) -> Distribution:
        """The distribution of the logs of the shares, which never underflow.

        Its `log_prob` is the density of the log ratios of all the other shares to the last.
        """
        return vmap_over(LogDirichlet, len(self._vmap_shape))(self.concentration)

    def _constraint(self) -> str:
        return "simplex"

    def _log_prob(self, x: Array) -> Array:
        # As gamma densities at the rate `total`, in which no large terms cancel.
        total, x = jnp.sum(self.concentration), x.astype(jnp.result_type(x, self._float))
        terms = Gamma(self.concentration, total)._log_prob(x)
        value = jnp.sum(terms) - log_peak(total) + total * jnp.sum(x - stop_gradient(x))
        outside = ~STRUCTURES["simplex"].is_near(x) & ~jnp.any(jnp.isnan(x))
        return jnp.where(outside | jnp.any(terms == -jnp.inf), -jnp.inf, value)

    def _from_level(self, level: TailProbability) -> Array:
        u = self._log_ratios(level)
        return _never_zero(_shares((self.concentration, u)))

    @broadcasting
    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        a = self.concentration
        variate = gamma_draws.variates(stream, a, shape + a.shape)

        def shrunk() -> Array:
            top = jnp.max(variate.log_factor, axis=-1, keepdims=True)
            return variate.base * jnp.exp(variate.log_factor - top)

        sizes = jax.lax.cond(jnp.any(stop_gradient(a) < 1), shrunk, lambda: variate.base)
        x = jnp.maximum(sizes / jnp.sum(sizes, axis=-1, keepdims=True), jnp.finfo(a.dtype).tiny)
        return with_derivatives(x, _moving_shares, (a, variate))

    def _mean(self) -> Array:
        return self.concentration / jnp.sum(self.concentration)

    def _variance(self) -> Array:
        total = jnp.sum(self.concentration)
        return self._mean() * _others(self.concentration) / total / (total + 1)

    def _entropy(self) -> Array:
        return dirichlet_entropy(self.concentration)


@broadcasting
def _moving_shares(params: tuple[Array, gamma_draws.Variate]) -> Array:
    a, variate = params
    return _shares((a, incomplete_gamma.at_fixed_level(a, variate.log_ratio(stop_gradient(a)))))


def _others(x: Array) -> Array:
    """The sum of all entries but each. Subtracting a large one from the total would cancel."""
    return jnp.append(0, jnp.cumsum(x)[:-1]) + jnp.append(jnp.cumsum(x[::-1])[::-1][1:], 0)


@pytree
class Multinomial(Distribution):
    """The counts of each outcome in `n` independent trials with the probabilities `p`.

    A draw takes each count in turn, as a binomial share of the trials that are left.

    Examples:
        >>> import jax, jaxmc as mc
        >>> int(mc.Multinomial(20, [0.2, 0.3, 0.5]).sample(jax.random.key(0)).sum())
        20
    """

    n: Array
    p: Array

    _pathwise = False

    def __init__(self, n: Any, p: Any) -> None:
        n = as_whole(n, "n", "Multinomial")
        if n.ndim:
            raise ValueError(f"Multinomial: n must be a scalar, not shape {n.shape}. Use jax.vmap.")
        (p,) = as_floats(p=p)
        if p.ndim != 1 or len(p) < 2:
            raise ValueError(
                f"Multinomial: p must be a vector of two or more, not of shape {p.shape}. Map "
                "over several with jax.vmap."
            )
        self._store(n=n, p=p)

    def _requirements(self) -> list[tuple[Array, str]]:
        whole = jnp.abs(jnp.sum(self.p) - 1) < 1e-4 + len(self.p) * eps(self.p)
        return [
            *Range("[0, inf)", 0, jnp.inf, whole=True).requirements(self.n, "n"),
            (jnp.all(self.p >= 0) & whole, "p must not be negative, and must sum to 1"),
        ]

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.p.shape, self.n.dtype)

    @property
    def _float(self) -> Any:
        return self.p.dtype

    @property
    def _dim(self) -> int:
        return len(self.p) - 1

    def _constraint(self) -> tuple[Array, Array]:
        return jnp.zeros_like(self.n), self.n

    def _log_prob(self, x: Array) -> Array:
        # Independent Poisson counts, given their sum.
        value = jnp.sum(Poisson(self._mean())._log_prob(x)) - self._log_chance_of_the_sum()
        return jnp.where((jnp.sum(x) == self.n) | jnp.isnan(value), value, -jnp.inf)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        """One trial lands on an outcome of probability 0, and the others as they would."""
        outcome, weights = picked_evenly(stream, self.p == 0, n, self._float)
        others = tree_map(stop_gradient, self)
        vars(others).update(n=jnp.maximum(self.n - 1, 0))
        points = others._draw(stream, (n,)) + (outcome[:, None] == jnp.arange(len(self.p))[None])
        return [RareTerm(points, self._mean()[outcome], weights)]

    def _log_chance_of_the_sum(self) -> Array:
        return Poisson(self.n.astype(self._float))._log_prob(self.n)

    def _by_binomials(self, shape: tuple[int, ...], count: Any, inputs: Any) -> Array:
        """Counts with the outcomes first, from a `count(binomial, input)` for each but the last."""
        p = stop_gradient(self.p)
        left = jnp.cumsum(p[::-1])[::-1]
        # Of an outcome and all that follow it, the rarer is drawn: 1 - chance would round.
        flipped = p[:-1] > left[1:]
        chances = jnp.minimum(p[:-1], left[1:]) / jnp.where(left[:-1] > 0, left[:-1], 1)

        def take(trials: Array, outcome: Any) -> tuple[Array, Array]:
            k = count(Binomial(trials, outcome[0]), *outcome[1:])
            k = jnp.where(outcome[1], trials - k, k)
            return trials - k, k

        last, counts = jax.lax.scan(take, jnp.full(shape, self.n), (chances, flipped, inputs))
        return jnp.concatenate([counts, last[None]])

    def _from_level(self, level: TailProbability) -> Array:
        def count(dist: Binomial, flipped: Array, own: TailProbability) -> Array:
            return dist._quantile(TailProbability(own.value, own.upper ^ flipped, own.form))

        return self._by_binomials((), count, level)

    @broadcasting
    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        def count(dist: Binomial, flipped: Array, index: Array) -> Array:
            return dist._generate(stream.fork(index), shape)

        return jnp.moveaxis(self._by_binomials(shape, count, jnp.arange(self._dim)), 0, -1)

    def _mean(self) -> Array:
        return self.n * self.p / jnp.sum(self.p)

    def _variance(self) -> Array:
        return self._mean() * _others(self.p) / jnp.sum(self.p)

    def _entropy(self) -> Array:
        each = Binomial(self.n, self.p / jnp.sum(self.p))._expect(Poisson(self._mean())._log_prob)
        return self._log_chance_of_the_sum() - jnp.sum(each)
