"""Any probability mass function on the integers as a full distribution."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_count, as_support
from jaxmc.core.pytree import pytree
from jaxmc.distributions.discrete import Discrete
from jaxmc.numerics.density.cells import MOST_CELLS
from jaxmc.numerics.density.lattice import Runs, log_geometric_sum, log_masses, partition_integers
from jaxmc.numerics.floats import USELESS_GRAIN, eps, saturating_cast
from jaxmc.numerics.logspace import finite_max, log_of_tails, log_sum
from jaxmc.numerics.moments import CellRule
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, elementwise, scalar_spec, trace_scalar

_TOLERANCE, CELLS = 1e-5, 8192


def from_log_pmf(
    log_pmf: Callable[[Array], Any],
    *,
    support: tuple[Any, Any] = (0, np.inf),
    max_cells: int = CELLS,
    throw: bool = True,
) -> "FromLogPmf":
    """The distribution on the integers with this unnormalised log mass function.

    It finds the mass wherever it lies. If that spans fewer integers than the table has
    cells, the table is exact. Otherwise a cell holds a run of integers, on which the log
    mass is interpolated; `u_error` is the error that leaves, and above 1e-5 the result is not
    `.reliable`. Integers are reached up to 2^24 in float32 and 2^53 in float64. Probabilities
    are differentiable in whatever `log_pmf` closes over, and expectations by the score function.

    Args:
        log_pmf: Takes one whole number: a float, so that products cannot overflow, or an
            integer if it needs one (to index, say).
        support: The least and greatest value, inclusive; either may be infinite.
        max_cells: The capacity of the table, up to 2^20.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Raises:
        SamplingError: No mass is found, or the function is NaN, +inf, not summable or beyond
            the precision of floats.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> zipf = mc.from_log_pmf(lambda k: -3 * jnp.log(k), support=(1, jnp.inf))
        >>> print(f"{jnp.exp(zipf.log_normalizer):.4f} {zipf.quantile(0.99)}")
        1.2021 6
    """
    low, high = as_support(support, point=True)
    try:
        target = trace_scalar(log_pmf, scalar_spec(low.dtype), "log_pmf", low.dtype)
    except (TypeError, IndexError):
        target = trace_scalar(log_pmf, scalar_spec(jnp.result_type(int)), "log_pmf", low.dtype)
    return tabulate_masses(
        target, low, high, as_count(max_cells, "max_cells", least=256, most=MOST_CELLS)
    )._reported(throw)


@compiled("cells")
def tabulate_masses(target: Traced, low: Array, high: Array, cells: int) -> "FromLogPmf":
    """The compiled core of `from_log_pmf`."""
    return FromLogPmf(target, *stop_gradient((jnp.ceil(low), jnp.floor(high))), cells)


@pytree
class FromLogPmf(Discrete):
    """What `from_log_pmf` returns.

    Attributes:
        log_normalizer: The log of the sum of the masses.
        u_error: A bound on the error of interpolation in the CDF, with the mass beyond reach.
    """

    log_normalizer: Array
    u_error: Array
    _target: Traced
    _limits: tuple[Array, Array]
    _typical: Array
    _runs: Runs
    _slopes: Array
    # The probability of each run, of those before it and of those after it.
    _masses: tuple[Array, Array, Array]
    _own_fault: Fault

    def __init__(self, target: Traced, low: Array, high: Array, cells: int) -> None:
        reach = 2.0 ** (jnp.finfo(low.dtype).nmant + 1) - 1
        first, last = (jnp.clip(bound, -reach, reach).astype(int) for bound in (low, high))
        runs, error = partition_integers(
            stop_gradient(target), first, jnp.maximum(first, last), cells
        )
        k = runs.ends()
        seen = stop_gradient(elementwise(target)(k))
        alive = (seen > -jnp.inf) & (runs.width > 0)[None]
        usable = jnp.where(alive, seen, -jnp.inf)
        top, typical = finite_max(usable), k.ravel()[jnp.argmax(usable)]
        values = jnp.where(alive, elementwise(target)(jnp.where(alive, k, typical)) - top, -jnp.inf)
        logs, slopes = log_masses(values, runs.width)
        log_total = log_sum(logs)
        mass = jnp.exp(logs - log_total)
        before = jnp.append(0, jnp.cumsum(mass)[:-1])
        after = jnp.append(jnp.cumsum(mass[::-1])[::-1][1:], 0)

        # What lies beyond reach is judged by the outer half of what lies within it.
        far_below = (runs.first < -reach / 2) & (low < -reach)
        far_above = (runs.first > reach / 2) & (high > reach)
        spill = stop_gradient(jnp.sum(jnp.where(far_below | far_above, mass, 0)))
        heavy = jnp.any(alive & (seen > top - 40), axis=0)
        beside_mass = heavy | jnp.roll(heavy, 1) | jnp.roll(heavy, -1)
        near = ((beside_mass | ~jnp.any(alive)) & (runs.width > 0))[None]
        fault = (
            Fault.when(~(low <= high), Status.INVALID_PARAMETER)
            | Fault.first((seen == jnp.inf).ravel(), Status.INFINITE_DENSITY, k.ravel())
            | Fault.first((jnp.isnan(seen) & near).ravel(), Status.NAN_DENSITY, k.ravel())
            | Fault.when(~jnp.any(alive), Status.NO_MASS)
            | Fault.when(spill > 1e-3, Status.BEYOND_REACH, amount=reach)
            | Fault.when(
                (eps(top) * jnp.abs(top) > USELESS_GRAIN) | (low > reach) | (high < -reach),
                Status.PRECISION_LIMIT,
                typical,
            )
        )
        self._store(
            log_normalizer=fault.nan_if_failed(top + log_total),
            u_error=fault.nan_if_failed(error + spill + 16 * eps(top)),
            _target=target,
            _limits=(low, high),
            _typical=typical,
            _runs=runs,
            _slopes=slopes,
            _masses=(mass, before, after),
            _own_fault=fault,
        )

    def _element_fault(self) -> Fault:
        return self._own_fault

    def _element_doubts(self) -> Array:
        return doubt_if(self.u_error > _TOLERANCE, Doubt.TOLERANCE_MISSED)

    @property
    def _float(self) -> Any:
        return self.log_normalizer.dtype

    def _bounds(self) -> tuple[Array, Array]:
        return self._limits

    def _log_prob(self, x: Array) -> Array:
        log_pmf, k = elementwise(self._target), stop_gradient(x)
        void = (k != jnp.floor(k)) | (k < self._limits[0]) | (k > self._limits[1]) | jnp.isinf(k)
        void |= ~(stop_gradient(log_pmf(k)) > -jnp.inf)
        value = log_pmf(jnp.where(void, self._typical, k)) - self.log_normalizer
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(void, -jnp.inf, value))

    def _rule(self) -> CellRule:
        (first, width), k = self._runs, self._runs.ends()
        masses = self._runs.simpson(self._float) * jnp.exp(self._log_prob(k))
        # Beyond each open end of the runs, the masses go on as a power of the count.
        ends, is_open = jnp.stack([first[0], jnp.max(k[2])]), jnp.isinf(jnp.stack(self._limits))
        near, far = self._log_prob(jnp.stack([ends // 4, ends]))
        power = jnp.where(is_open & (far > -jnp.inf), near - far, jnp.inf) / math.log(4) - 1
        rest = jnp.exp(far) * jnp.abs(ends) / jnp.maximum(power, eps(power))
        rest = jnp.zeros((3, 2), self._float).at[0].set(rest)
        masses = jnp.hstack([rest[:, :1], masses, rest[:, 1:]])
        edges = jnp.where(width > 0, first, ends[1]).astype(self._float)
        return CellRule(
            jnp.hstack([k[:1, :1].repeat(3, 0), k, jnp.full((3, 1), ends[1])]),
            self._nan_if_failed(masses / jnp.sum(masses)),
            jnp.concatenate(
                [jnp.array([-jnp.inf]), edges, jnp.array([ends[1], jnp.inf])], dtype=self._float
            ),
            self._typical,
            jnp.where(is_open, jnp.inf, jnp.nan),
        )

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        k = saturating_cast(jnp.floor(stop_gradient(x)), int)
        first, width = self._runs
        last = jnp.sum(width > 0) - 1
        index = jnp.clip(
            jnp.searchsorted(first, k, side="right", method="scan_unrolled") - 1, 0, last
        )
        count = width[index].astype(self._float)
        previous = first[index] - 1
        taken = (jnp.clip(k, previous, previous + width[index]) - previous).astype(self._float)
        mass, before, after = (table[index] for table in self._masses)
        slope = self._slopes[index]
        cdf = before + mass * _leading_fraction(slope, taken, count)
        sf = after + mass * _leading_fraction(-slope, count - taken, count)
        log_cdf, log_sf = log_of_tails(cdf, sf)
        return jnp.where(jnp.isnan(x), jnp.nan, log_cdf), jnp.where(jnp.isnan(x), jnp.nan, log_sf)

    def _invert(self, level: TailProbability) -> Array:
        dist, level = stop_gradient((self, level))
        mass, before, after = dist._masses
        rising = jnp.searchsorted(jax.lax.cummax(before + mass), level.tail, method="scan_unrolled")
        falling = jnp.searchsorted(jax.lax.cummax(-after), -level.tail, method="scan_unrolled")
        index = jnp.where(level.upper, falling, rising)
        beyond = jnp.where(level.upper, after[index], before[index])
        own = jnp.clip((level.tail - beyond) / mass[index], 0, 1)
        # Invert the geometric series from the level's own end of the run.
        width = dist._runs.width[index]
        slope = jnp.where(level.upper, -1, 1) * dist._slopes[index]
        total = slope * width
        steep = jnp.where(
            total > 1,
            total + jnp.log(own + (1 - own) * jnp.exp(-total)),
            jnp.log1p(own * jnp.expm1(total)),
        )
        steps = jnp.where(jnp.abs(total) < eps(own), own * width, steep / slope)
        offset = jnp.where(
            level.upper, width - 1 - jnp.floor(steps).astype(int), jnp.ceil(steps).astype(int) - 1
        )
        return dist._runs.first[index] + jnp.clip(offset, 0, jnp.maximum(width - 1, 0))


def _leading_fraction(slope: Array, taken: Array, count: Array) -> Array:
    """The fraction of a geometric series of `count` terms that its first `taken` terms hold."""
    sums = [log_geometric_sum(-jnp.abs(slope), jnp.maximum(terms, 1)) for terms in (taken, count)]
    skipped = jnp.where(slope > 0, slope * (count - taken), 0)
    return jnp.where(taken > 0, jnp.exp(sums[0] - sums[1] - skipped), 0)
