"""The distribution of an index, given a weight for each."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_floats
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import expand_like, pytree
from jaxmc.distributions.parameters import given_form
from jaxmc.distributions.univariate import Univariate
from jaxmc.distributions.variates.index_draws import (
    MAX_ENTRIES,
    SHORT,
    AliasTable,
    CumulativeTable,
    build_table,
)
from jaxmc.numerics.logspace import entropy_of, finite_max, from_smaller, log_of_tails, safe_log
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability, forgiving_level
from jaxmc.tracing.driver import compiled


class _Summary(NamedTuple):
    """For each row: whether its weights are usable, and where the positive ones lie."""

    legal: Array
    positive: Array
    first: Array
    last: Array
    # Whether some weight is so small that the tails near it need the log scale.
    faint: Array


@pytree
class Categorical(Univariate):
    """The distribution on 0, 1, ..., k - 1 with probabilities in proportion to the weights.

    Give `weights` or `log_weights`, with the k entries on the last axis; leading axes
    broadcast like any parameter. Building takes linear time and a draw constant time. In
    either precision, draws follow the weights to their own rounding or 1e-19, whichever is
    larger, and never have zero weight. `from_uniform` and the quantiles are monotone, take
    log k time, and are only as fine as their argument. `log_prob` and the tails are
    differentiable in the weights.

    Attributes:
        weights: The probabilities, which sum to one.
        log_weights: Their logs, which do not underflow.

    Raises:
        ValueError: A weight is negative, NaN or infinite, or all of a row are zero.

    Examples:
        >>> import jaxmc as mc
        >>> die = mc.Categorical([1, 0, 3])
        >>> die.quantile([0.25, 0.26]).tolist()
        [0, 2]

    References:
        Walker (1977). An efficient method for generating discrete random variables with
        general distributions.
    """

    weights: Array
    log_weights: Array
    _cdfs: Array
    _sfs: Array
    _summary: _Summary
    _table: CumulativeTable | AliasTable
    _discrete = True
    _valid = Univariate._meets_requirements

    def __init__(self, weights: Any = None, *, log_weights: Any = None) -> None:
        form = given_form("Categorical", weights=weights, log_weights=log_weights)
        (name,), (given,) = form, as_floats(**form)
        if given.ndim == 0 or not 0 < given.size <= MAX_ENTRIES:
            raise ValueError(
                f"Categorical: {name} must be an array of 1 to {MAX_ENTRIES:,} numbers, with "
                f"the entries on its last axis, not of shape {given.shape}."
            )
        self._store(**_build(given, weights is None))

    def _requirements(self) -> list[tuple[Array, str]]:
        return [
            (self._summary.legal, "a weight is negative, NaN or infinite (log weight NaN or +inf)"),
            (self._summary.positive, "all weights are zero (log weight -inf)"),
        ]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def _float(self) -> Any:
        return self.weights.dtype

    def _bounds(self) -> tuple[Array, Array]:
        return self._summary.first, self._summary.last

    def _mean(self) -> Array:
        return jnp.sum(self.weights * jnp.arange(self.weights.shape[-1]), axis=-1)

    def _variance(self) -> Array:
        gaps = jnp.arange(self.weights.shape[-1]) - self._mean()[..., None]
        return jnp.sum(self.weights * gaps**2, axis=-1)

    def _entropy(self) -> Array:
        return entropy_of(self.weights, self.log_weights, -1)

    def _expect(self, g: Callable[[Array], Array]) -> Array:
        weights = jnp.moveaxis(self.weights, -1, 0)
        k = jnp.where(
            weights > 0, expand_like(jnp.arange(len(weights)), weights), self._summary.first
        )
        return jnp.sum(weights * g(k), axis=0)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return self._table.draw(stream, shape)

    def _log_prob(self, x: Array) -> Array:
        value = self._read(self.log_weights, x, -jnp.inf, -jnp.inf)
        return jnp.where(x > jnp.floor(x), -jnp.inf, value)

    def _vanished_mass(self, x: Array) -> Array:
        return jnp.where(
            (self._log_prob(x) == -jnp.inf) & (x == jnp.floor(x)),
            self._read(self.weights, x, 0, 0),
            0,
        )

    def _vanishing_outcomes(self) -> list[Array]:
        return [self._behind_entries(jnp.arange(self.weights.shape[-1]))]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._read(self._cdfs, x, 0, 1), self._read(self._sfs, x, 1, 0)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        def summed_in_logs() -> tuple[Array, Array]:
            log_cdfs, log_sfs = _log_tail_tables(self.log_weights)
            return self._read(log_cdfs, x, -jnp.inf, 0), self._read(log_sfs, x, 0, -jnp.inf)

        tails: tuple[Array, Array] = jax.lax.cond(
            jnp.any(self._summary.faint), summed_in_logs, lambda: log_of_tails(*self._tails(x))
        )
        return tails

    def _invert(self, level: TailProbability) -> Array:
        cdfs, sfs, tail = self._cdfs, self._sfs, level.value
        if level.form != "tail":
            size = self.weights.shape[-1]
            every = jnp.arange(size).reshape(size, *[1] * len(self._shape))
            cdfs, sfs = (jnp.moveaxis(x, 0, -1) for x in self._log_tails(self._widen(every)))
            tail = level.log_tail
        return jnp.where(level.upper, self._search(-sfs, -tail), self._search(cdfs, tail))

    def _level(self, p: Array, upper: bool) -> TailProbability:
        return forgiving_level(p, upper)

    # That slack suits distributions built on this one, but can span several entries of a long
    # table.
    # Its own quantiles compare with the very numbers that `cdf` and `sf` return.

    def _lower_quantile(self, p: Array) -> Array:
        p = self._widen(p)
        return jnp.where(p == 1, self._summary.last, self._search(self._cdfs, p))

    def _upper_quantile(self, p: Array) -> Array:
        p = self._widen(p)
        return jnp.where(p == 0, self._summary.last, self._search(-self._sfs, -p))

    def _read(self, table: Array, x: Array, below: float, above: float) -> Array:
        """Each row's entry at `floor(x)`, or the given values off its ends."""
        size, index = table.shape[-1], jnp.floor(x).astype(int)
        rows = jnp.arange(math.prod(self._shape)).reshape(self._shape)
        value = table.ravel()[rows * size + jnp.clip(index, 0, size - 1)]
        value = jnp.where(index < 0, below, jnp.where(index >= size, above, value))
        return jnp.where(jnp.isnan(x), jnp.nan, value)

    def _search(self, table: Array, target: Array) -> Array:
        """The first index of the support at which a rising row reaches its `target`."""
        size, rows = table.shape[-1], math.prod(self._shape)
        method = "compare_all" if size <= SHORT else "scan"
        search = jax.vmap(functools.partial(jnp.searchsorted, method=method), (0, 1), 1)
        index = search(*stop_gradient((table.reshape(rows, size), target.reshape(-1, rows))))
        index = jnp.clip(index.reshape(target.shape), *self._bounds()).astype(int)
        return jnp.where(jnp.isnan(target), jnp.iinfo(index.dtype).min, index)


@compiled("logs")
def _build(given: Array, logs: bool) -> dict[str, Any]:
    """The fields of a Categorical. Under `jit`, the compiler drops those that go unused."""
    nothing = -jnp.inf if logs else 0
    legal = jnp.all((given >= nothing) & (given < jnp.inf), axis=-1)
    used, index = given > nothing, jnp.arange(given.shape[-1], dtype=jnp.int32)
    index, positive = jnp.broadcast_to(index, given.shape), jnp.any(used, axis=-1)

    ratios, log_ratios = _relative(given, logs)
    total = jnp.sum(ratios, axis=-1, keepdims=True)
    weights, log_weights = ratios / total, log_ratios - jnp.log(total)
    cdfs, sfs = with_derivatives(_tail_tables(stop_gradient(ratios)), _tail_sums, weights)

    grain = jnp.finfo(given.dtype)
    summary = _Summary(
        legal,
        positive,
        first=jnp.min(jnp.where(used, index, given.shape[-1] - 1), axis=-1),
        last=jnp.max(jnp.where(used, index, 0), axis=-1),
        faint=jnp.any(used & (weights < grain.tiny / grain.eps), axis=-1),
    )
    table = build_table(jnp.where((legal & positive)[..., None], stop_gradient(ratios), 1))
    return {
        "weights": weights,
        "log_weights": log_weights,
        "_cdfs": cdfs,
        "_sfs": sfs,
        "_summary": summary,
        "_table": table,
    }


def _relative(given: Array, logs: bool) -> tuple[Array, Array]:
    """The weights rescaled so that their sum is in range, and the logs of those."""
    top = finite_max(given, -1)
    if logs:
        return jnp.exp(given - top), given - top
    # A power of two rescales without rounding. Its reciprocal must not be subnormal.
    exponent = jnp.minimum(jnp.frexp(top)[1], jnp.finfo(given.dtype).maxexp - 3)
    scale = jnp.ldexp(jnp.ones_like(top), -exponent)
    ratios = given * scale
    return ratios, jnp.where(ratios > 0, safe_log(ratios), safe_log(given) + jnp.log(scale))


def _after(inclusive: Array, nothing: float) -> Array:
    """Sums from each entry to the end, made to leave that entry out."""
    return jnp.concatenate([inclusive[..., 1:], jnp.full_like(inclusive[..., :1], nothing)], -1)


def _tail_sums(weights: Array) -> tuple[Array, Array]:
    axis = weights.ndim - 1
    return jax.lax.cumsum(weights, axis), _after(jax.lax.cumsum(weights, axis, reverse=True), 0)


def _steady(sums: Array, used: Array, reverse: bool) -> Array:
    """Parallel prefix sums round unevenly. This makes them monotone, and flat where unused."""
    return jax.lax.cummax(jnp.where(used, sums, -jnp.inf), sums.ndim - 1, reverse)


def _tail_tables(ratios: Array) -> tuple[Array, Array]:
    """The CDF and survival function at every index, both from the smaller of the two."""
    below, above = (
        jnp.maximum(_steady(jax.lax.cumsum(ratios, ratios.ndim - 1, back), ratios > 0, back), 0)
        for back in (False, True)
    )
    total, above = below[..., -1:], _after(above, 0)
    small = jnp.minimum(jnp.minimum(below, above) / total, 0.5)
    return jnp.where(above < below, 1 - small, small), jnp.where(above < below, small, 1 - small)


def _log_tail_tables(log_weights: Array) -> tuple[Array, Array]:
    """The logs of `_tail_tables`, at many times the cost, for tails that underflow."""
    used = log_weights > -jnp.inf
    # A sum of two -inf has a NaN gradient.
    terms = jnp.where(used, log_weights, jnp.finfo(log_weights.dtype).min)

    def running(reverse: bool) -> Array:
        sums = jax.lax.cumlogsumexp(terms, terms.ndim - 1, reverse)
        steady = _steady(stop_gradient(sums), used, reverse)
        return jnp.where(steady == -jnp.inf, -jnp.inf, with_derivatives(steady, lambda x: x, sums))

    return from_smaller(running(False), _after(running(True), -jnp.inf))
