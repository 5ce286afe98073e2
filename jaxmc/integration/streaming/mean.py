"""Turns a tally into an estimate with its error."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.core.pytree import PyTree
from jaxmc.estimation.controls import WRONG_MEAN_Z, regress
from jaxmc.estimation.designs.design import UNSEEN, jump_of, replicate_error
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.info import Info
from jaxmc.integration.streaming.moments import Tally
from jaxmc.integration.streaming.plan import Plan
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.status import Doubt, Fault, doubt_if

# An average is in doubt if one term is more than the inverse of this share of it.
_LEAST_TERMS = 5


class Reading(NamedTuple):
    """The fields of an Estimate, with one entry for each output."""

    value: Array
    mcse: Array
    ess: Array
    df: Array
    num_draws: Array
    doubts: Array
    coefficients: Array | None
    variance_saved: Array | None

    def meets(self, tol: Array, rtol: Array) -> Array:
        """Whether every MCSE is within tolerance, and can be believed."""
        within = jnp.all(self.mcse <= jnp.maximum(tol, rtol * jnp.abs(self.value)))
        return within & (self.doubts & int(Doubt.NO_HITS | Doubt.LOW_ESS) == 0)

    def estimate(
        self,
        restore: Callable[[Array], PyTree],
        proportions: tuple[bool, ...],
        fault: Fault,
        doubts: Array,
    ) -> Estimate:
        """Shapes the fields like the output."""
        value, mcse, ess, df = map(restore, fault.spoil(self[:4]))
        figures = {"num_draws": self.num_draws}
        if self.coefficients is not None and self.variance_saved is not None:
            figures |= {
                "variance_saved": restore(self.variance_saved),
                "coefficients": self.coefficients,
            }
        return Estimate(
            value, mcse, ess, df, proportions, Info(**figures), fault=fault, doubts=doubts
        )


def read_tally(tally: Tally, plan: Plan, events: Array, log: bool, weighted: bool) -> Reading:
    """The estimate so far. `events` marks the boolean outputs."""
    outputs, n = len(events), tally.size
    mean, sums = tally.mean, tally.sums
    variance, df = _error(tally, plan, sums, tally.squares)
    spread = tally.squares / jnp.maximum(n - 1, 1)
    blank = jnp.all(jnp.nan_to_num(tally.extremes[:, :outputs], posinf=0, neginf=0) == 0, axis=0)
    doubts = doubt_if((blank & (events | log)) | jnp.all(blank), Doubt.NO_HITS)
    coefficients = saved = None
    if len(tally.cross):
        error = jnp.sqrt(jnp.maximum(variance, spread / n))
        stray = jnp.abs(mean) > WRONG_MEAN_Z * error + 8 * eps(n)
        doubts |= doubt_if(stray[outputs:], Doubt.WRONG_MEAN)
        products = tally.cross / n**2
        fit = regress(products[:, outputs:], products[:, :outputs], mean[outputs:], n)
        sums = sums[:, :outputs] - matmul(sums[:, outputs:], fit.coefficients)
        # A near-perfect fit leaves less than the rounding of this difference.
        squares = tally.squares[:outputs]
        explained = jnp.sum(tally.cross[:, :outputs] * fit.coefficients, axis=0)
        left = jnp.maximum(squares - explained, 16 * eps(n) * squares)
        controlled, df = _error(tally, plan, sums, left)
        saved = 1 - controlled * fit.inflation / variance[:outputs]
        mean = mean[:outputs] - matmul(mean[outputs:], fit.coefficients)
        variance = controlled * fit.inflation
        exponents = tally.exponent[None, :outputs] - tally.exponent[outputs:, None]
        coefficients = jnp.ldexp(fit.coefficients, jnp.clip(exponents, -4096, 4096))

    draws, spread = n * plan.per_term, spread[:outputs]
    ess = jnp.where((variance > 0) & (spread > 0), spread / variance, draws)
    mcse = jnp.where(n > 1, jnp.hypot(jnp.sqrt(variance), eps(n) * mean), jnp.inf)
    if weighted or log:
        total = n * jnp.abs(mean) + 3 * jnp.sqrt(n * spread)
        lopsided = _largest(tally)[:outputs] * _LEAST_TERMS > total
        doubts |= doubt_if(~blank & lopsided, Doubt.LOW_ESS)
    if log:
        value = jnp.log(mean) + tally.log_unit()
        mcse = jnp.where(blank, jnp.inf, jnp.hypot(mcse / mean, 2 * eps(n) * value))
        return Reading(value, mcse, ess, df, draws, doubts, None, None)
    unanimous = events & (blank | ((spread == 0) & (not weighted)))
    mcse = jnp.where(unanimous, UNSEEN / draws, tally.unscaled(mcse))
    df = jnp.where(events & (plan.replicates == 1), jnp.maximum(n - 1, 1), df)
    return Reading(tally.unscaled(mean), mcse, ess, df, draws, doubts, coefficients, saved)


def _largest(tally: Tally) -> Array:
    return jnp.maximum(jnp.abs(tally.extremes[0]), jnp.abs(tally.extremes[-1]))


def _error(tally: Tally, plan: Plan, sums: Array, squares: Array) -> tuple[Array, Array]:
    """The variance of the means of the first columns, and its degrees of freedom."""
    n, columns = tally.size, len(squares)
    unseen = (
        0 if plan.points == "random" else (UNSEEN * jump_of(tally.extremes[:, :columns]) / n) ** 2
    )
    if plan.replicates > 1:
        variance, df = replicate_error((sums - jnp.mean(sums, axis=0, keepdims=True)) / n)
        return variance + unseen, df
    # Satterthwaite's degrees of freedom, as for a Sample.
    peaked = tally.fourths / jnp.where(tally.squares > 0, tally.squares, 1) ** 2 - 1 / n
    df = jnp.minimum(2 / jnp.maximum(peaked[:columns], 1e-30), jnp.maximum(n - 1, 1))
    return squares / n / jnp.maximum(n - 1, 1) + unseen, df
