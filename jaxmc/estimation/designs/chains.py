"""Samples whose draws come from Markov chains."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import float_dtype
from jaxmc.core.gradients import frozen
from jaxmc.core.pytree import PyTree, as_columns, pytree, static
from jaxmc.estimation.assembly import equally_weighted, weighted
from jaxmc.estimation.designs.design import Design, satterthwaite
from jaxmc.estimation.designs.mixing import SHORTEST_CHAIN, lagged_products, mixing
from jaxmc.estimation.info import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.weighted_mean import K_LIMIT, serial_margin
from jaxmc.status import Doubt, Fault, doubt_if

# With fewer effective draws than this, neither R-hat nor the ESS itself can be trusted.
_LEAST_ESS = 50


@pytree
class Chains(Design):
    """`count` independent Markov chains of equal length, one after another."""

    count: int = static()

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

    @property
    def serial(self) -> bool:
        """Neighbouring draws are alike."""
        return True

    def arrival(self, n: int) -> tuple[Array, int]:
        """The chains advance side by side."""
        chain, step = jnp.divmod(jnp.arange(n), n // self.count)
        return step * self.count + chain, self.count

    def describe(self) -> str:
        """The draws, in words."""
        return f"draws in {self.count:,} chain{'s' * (self.count > 1)}"


def chained(
    values: PyTree, chains: int, fault: Fault, *, log_ratios: Array | None = None, **fields: Any
) -> Sample:
    """A Sample of that many chains, laid one after another, with their diagnostics.

    Its `info` gains `r_hat`, `ess_bulk` and `ess_tail`, each shaped like one draw, and `ess`
    is the least bulk ESS. These judge the chains as they ran; with `log_ratios`, `ess` is
    then scaled by the efficiency of the weights. Any `info` and `doubts` passed are kept.
    """
    rows, restore = as_columns(frozen(values), float_dtype(values))
    n, length = len(rows), len(rows) // chains
    draws = rows.T.reshape(-1, chains, length)
    found = mixing(draws)
    stuck = jnp.all(draws == draws[..., :1], axis=(0, 2))
    ess = jnp.where(jnp.all(stuck) | (length < SHORTEST_CHAIN), chains, jnp.min(found.ess_bulk))
    doubts = (
        fields.pop("doubts", 0)
        | doubt_if(length < SHORTEST_CHAIN, Doubt.TOO_FEW_DRAWS)
        | doubt_if(jnp.minimum(found.ess_bulk, found.ess_tail) < _LEAST_ESS, Doubt.LOW_ESS)
        | doubt_if(found.disagree, Doubt.HIGH_R_HAT)
        | doubt_if(stuck, Doubt.STUCK_CHAIN)
    )
    if log_ratios is None:
        sample = equally_weighted(values, fault, _design=Chains(chains), **fields)
    else:
        sample = weighted(values, log_ratios, fault, Chains(chains), **fields)[0]
        sample = _with_serial_weights(sample)
        ess *= frozen(sample.ess) / n
    figures = {name: restore(getattr(found, name)) for name in ("r_hat", "ess_bulk", "ess_tail")}
    figures, ess = sample.fault.spoil((figures, ess))
    info = Info(**{**vars(sample.info), **figures})
    return dataclasses.replace(sample, ess=ess, info=info, doubts=sample.doubts | doubts)


def _with_serial_weights(sample: Sample) -> Sample:
    """Withdraws an alarm about the weights' tail that their repeats can explain."""
    assert sample.pareto_k is not None
    n, weights = sample._size, frozen(sample._weights(sample.pareto_k.dtype))[:, None]
    terms = n * weights - 1
    variance = sample._design.error(terms, jnp.full_like(weights, 1 / n))[0][0]
    excused = sample.pareto_k <= K_LIMIT + serial_margin(n, n * jnp.sum(terms**2) / variance)
    return dataclasses.replace(
        sample, doubts=sample.doubts & ~doubt_if(excused, Doubt.HEAVY_WEIGHTS)
    )
