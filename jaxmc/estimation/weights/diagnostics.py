"""Whether weights, and the terms of an average, are even enough for an error bar to hold."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.numerics.pareto import MIN_TAIL, Count, fit_tail
from jaxmc.status import Doubt, doubt_if
from jaxmc.tracing.driver import stage

_CROWD = 10
_SHORT_RUN = 1000
# Where a tail's k begins to count as slow, and as heavy; and how much further it does in full.
_RAMPS = (0.1, 0.3), (0.5, 0.2)
# Above this Pareto k the variance is infinite.
K_LIMIT = 0.5
# The normal approximation to a weighted average needs about this many effective draws.
_LEAST_ESS = 30
# A plain average is in doubt if one term is more than the inverse of this fraction of it.
_LEAST_TERMS = 5


class Tails(NamedTuple):
    """What the largest terms say of some sums.

    Attributes:
        unseen: The error from terms too rare to have been seen.
        few: From 0 to 1, how far a few terms make up the variance.
        high: As in `Tail`.
        doubts: About any of the sums.
    """

    unseen: Array
    few: Array
    high: Array
    doubts: Array

    def widen(self, mcse: Array, even: bool) -> Array:
        """An MCSE with the unseen error, if that is most of it.

        Low-discrepancy points leave little error but the tail's, however many terms share the
        variance. But each set has its own largest terms, so their spread shows an exponential tail
        well, and hides much only of one near infinite variance. benchmarks/tails.py checks the
        figures.
        """
        unseen = self.few * self.unseen
        if even:
            slow, heavy = (jnp.clip((self.high - k) / span, 0, 1) for k, span in _RAMPS)
            unseen = jnp.minimum(slow * self.unseen, (2 + 12 * heavy * self.few**2) * mcse)
        return jnp.maximum(mcse, jnp.hypot(mcse / math.sqrt(2), unseen.astype(mcse.dtype)))


def is_bounded(log_weights: Array) -> Array:
    """Whether ten weights of a column come within a factor 1.5 of its largest.

    A tail with k = 1/2 does so once in 200 samples. A defensive mixture's weights often do, and
    their k is then high only because the tail's cutoff falls between two crowds.
    """
    top = jnp.max(log_weights, axis=0, keepdims=True)
    return jnp.sum(log_weights > top - math.log(1.5), axis=0) >= _CROWD


def serial_margin(count: Count, ess: Array) -> Array:
    """Three times what a chain's repeats and clusters add to the standard error of its k."""
    return 3 * (jnp.sqrt(jnp.fmax(count.n / ess, 1)) - 1) / jnp.sqrt(count.tail)


@stage()
def judge_tails(
    terms: Array,
    count: Count,
    serial_ess: Array | None = None,
    more: Any = 1,
    largest: Any = 0,
    bounded: Any = False,
) -> Tails:
    """Judges the sum of each column of `terms`.

    Chains give their ESS. `more` and `largest` are as for `fit_tail`. A column that is known to be
    `bounded` raises no doubt.
    """
    # The k of a short tail is noisy; without this margin light tails would raise alarms.
    margin = jnp.clip(2.2 / jnp.sqrt(count.tail) - 0.07, 0, 0.2)
    least = K_LIMIT + 0.3 * math.log(terms.shape[1]) / jnp.sqrt(count.tail)  # Any column may pass.
    limit = least + margin + (0 if serial_ess is None else serial_margin(count, serial_ess))
    sizes, largest = jnp.abs(terms), jnp.broadcast_to(largest, terms.shape[1:])
    k, unseen, high = jax.vmap(fit_tail, (1, None, None, 0))(sizes, count.tail, more, largest)
    # Under an infinite variance one term holds a good part of the sum of squares. A bounded
    # side that ends near the tail's cutoff raises k too, but not that part.
    top = jnp.maximum(jnp.max(sizes, axis=0), largest / jnp.sqrt(more))
    squares = jnp.sum((sizes / top[None]) ** 2, axis=0)
    heavy = (k > limit) & (squares < jnp.maximum(jnp.sqrt(count.n) / 3, 5)) & ~jnp.asarray(bounded)

    def on_its_own_side(heavy: Array) -> Array:
        """Among a few hundred terms that bounded side fills half the tail, so it is left out."""
        side = jnp.where(jnp.max(terms, axis=0) > -jnp.min(terms, axis=0), 1, -1)[None]
        own = jnp.maximum(side * terms, 0)
        return heavy & ~(jax.vmap(fit_tail, (1, None))(own, count.tail).k <= least - 0.1)

    heavy = lazy_cond(jnp.any(heavy) & (count.n < _SHORT_RUN), on_its_own_side, heavy)
    doubts = jnp.where(
        count.tail < MIN_TAIL, jnp.int32(Doubt.TOO_FEW_DRAWS), doubt_if(heavy, Doubt.HEAVY_TERMS)
    )
    # A spread that many terms share is that of a light tail, whatever the noisy k says.
    few = jnp.clip(2 - 3 * squares / jnp.sqrt(count.n), 0, 1)
    unseen = jnp.where(count.tail < MIN_TAIL, 0, unseen)
    return Tails(unseen, jnp.nan_to_num(few), high, doubts)


def weight_doubts(log_weights: Array, ess: Array, pareto_k: Array, n: Any) -> Array:
    """Doubts about any estimate that divides by the sum of the weights."""
    heavy = doubt_if((pareto_k > K_LIMIT) & ~is_bounded(log_weights), Doubt.HEAVY_WEIGHTS)
    return heavy | doubt_if(ess < jnp.minimum(_LEAST_ESS, n / 2), Doubt.LOW_ESS)


def hit_doubts(blank: Array, events: Array) -> Array:
    """The doubt if an event's column, or every column, is zero at all draws."""
    return doubt_if((blank & events) | jnp.all(blank), Doubt.NO_HITS)


def dominance_doubts(largest: Array, total: Array) -> Array:
    """The doubt if one term of a plain average is much of the total of their sizes."""
    return doubt_if(total < _LEAST_TERMS * largest, Doubt.LOW_ESS)
