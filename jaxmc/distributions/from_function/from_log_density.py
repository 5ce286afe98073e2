"""Any density of one variable as a full distribution, by numerical inversion."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_count, as_floats, as_support, eagerly, require
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import pytree
from jaxmc.distributions.univariate import Jump, Univariate, rare_jumps
from jaxmc.distributions.variates.sliced_inversion import WORTHWHILE, draw_by_slices
from jaxmc.numerics.density.cell_quadrature import Quadrature
from jaxmc.numerics.density.cells import MOST_CELLS
from jaxmc.numerics.density.table import Table
from jaxmc.numerics.density.tabulate import default_capacity, default_tolerance, tabulate
from jaxmc.numerics.density.walls import DensityMass
from jaxmc.numerics.floats import DOUBTFUL_GRAIN, next_towards
from jaxmc.numerics.jumps.terms import moving_jumps
from jaxmc.numerics.logspace import log1mexp, with_tail_limits
from jaxmc.numerics.moments import CellRule
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.tracing.deferred import deferred
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, elementwise, scalar_spec, trace_scalar
from jaxmc.tracing.switches import has_switches


def from_log_density(
    log_density: Callable[[Array], Any],
    *,
    support: tuple[Any, Any] = (-np.inf, np.inf),
    breakpoints: Any = (),
    tol: Any = None,
    max_cells: int | None = None,
    throw: bool = True,
) -> "FromLogDensity":
    """The distribution with this unnormalised log density of one variable.

    The density is tabulated once, on cells that are refined until the u-error
    |u - cdf(quantile(u))| is below `tol` and both tails are right in relative terms. It may
    have several modes, heavy tails, kinks, jumps, and integrable poles at 0, at the bounds or
    at breakpoints. Draws and all methods are differentiable, to any order, in whatever the
    density closes over, in `support` and in `breakpoints`.

    Args:
        log_density: Takes one scalar; -inf where there is no mass.
        support: The bounds `(low, high)`, either of which may be infinite.
        breakpoints: Where the density has a pole, kink or jump, or a narrow mode that the
            search might miss.
        tol: The u-error to reach. The default is 1e-10 in float64 and 2e-6 in float32, or
            what the rounding of the log density allows. If it is missed, the result is not
            `.reliable`.
        max_cells: The capacity of the table, up to 2^20: by default 512, and 96 for each
            breakpoint.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Raises:
        SamplingError: No mass is found, or the density is NaN, +inf, not integrable or beyond
            the precision of floats.

    Examples:
        >>> import jaxmc as mc
        >>> dist = mc.from_log_density(lambda x: -x**2 / 2)
        >>> print(f"{dist.log_normalizer:.4f} {dist.upper_quantile(1e-30):.4f}")
        0.9189 11.4640

    References:
        Derflinger, Hörmann and Leydold (2010). Random variate generation by numerical
        inversion when only the density is known.
    """
    low, high = as_support(support)
    with eagerly():
        points = jnp.ravel(as_floats(breakpoints=breakpoints)[0]).astype(low.dtype)
        within = jnp.isfinite(points) & (points >= low) & (points <= high)
        require(within, "breakpoints must be finite points of the support.")
        tolerance = None if tol is None else as_floats(tol=tol)[0].astype(low.dtype).reshape(())
        require(tolerance is None or tolerance > 0, "tol must be positive.")
    cells = (
        default_capacity(len(points))
        if max_cells is None
        else as_count(max_cells, "max_cells", most=MOST_CELLS)
    )
    target = trace_scalar(log_density, scalar_spec(low.dtype), dtype=low.dtype)
    return tabulate_density(target, low, high, points, tolerance, cells)._reported(throw)


@compiled("cells")
def tabulate_density(
    target: Traced, low: Array, high: Array, points: Array, tol: Array | None, cells: int
) -> "FromLogDensity":
    """The compiled core of `from_log_density`."""
    return FromLogDensity(
        target, jnp.concatenate([low[None], jnp.sort(points), high[None]]), tol, cells
    )


def with_inversion_gradient(x: Array, target: Traced, low: Array, high: Array) -> Array:
    """Exact draws from a density, with the derivatives of inversion.

    The table that those need is traced only if the draws' own derivatives are used, which an
    estimate by the score function does not do.
    """
    params = target, jnp.stack([low, high]), stop_gradient(x)
    return with_derivatives(x, lambda p: deferred((_moved_on_new_table,), p, p[2]), params)


def _moved_on_new_table(params: tuple[Traced, Array, Array], *_: Any) -> Array:
    target, marks, x = params
    dist = FromLogDensity(target, marks, None, default_capacity(0))
    # A table that missed a mode or its tolerance, or lies in pieces, gives no gradient but NaN.
    x = stop_gradient(dist._inside(x))
    missed = jnp.mean(jnp.minimum(*dist._table.log_tails(x)) == -jnp.inf) > 1e-3
    fault = dist._own_fault | Fault.when(
        missed | dist._valley | (dist._own_doubts != 0) & (dist.u_error > 1e-3), Status.NO_MASS
    )
    return fault.nan_if_failed(dist._quadrature.moved(x))


@pytree
class FromLogDensity(Univariate):
    """What `from_log_density` returns.

    Attributes:
        log_normalizer: The log of the density's integral.
        u_error: The largest |u - cdf(quantile(u))| that tests between the table's nodes
            found, plus the estimated error of its quadrature and of rounding a quantile to a float.
    """

    log_normalizer: Array
    u_error: Array
    _quadrature: Quadrature
    _table: Table
    _tol: Array
    _valley: Array
    _own_fault: Fault
    _own_doubts: Array
    _may_separate = True

    def __init__(self, target: Traced, marks: Array, tol: Array | None, cells: int) -> None:
        aim = (
            jnp.asarray(default_tolerance(marks.dtype), marks.dtype)
            if tol is None
            else stop_gradient(tol)
        )
        made = tabulate(*stop_gradient((target, marks)), aim, cells)
        table = made.table
        quadrature = Quadrature(
            target, marks, table.partition, made.log_total, made.typical, table.pivot
        )
        log_z = with_derivatives(made.log_total, Quadrature.log_normalizer, quadrature)
        allowed = aim + (8 * made.rounding if tol is None else 0)
        doubts = doubt_if((made.u_error > allowed) | made.unresolved, Doubt.TOLERANCE_MISSED)
        doubts |= doubt_if(made.rounding > DOUBTFUL_GRAIN, Doubt.PRECISION_LIMIT)
        self._store(
            log_normalizer=made.fault.nan_if_failed(log_z),
            u_error=made.fault.nan_if_failed(made.u_error),
            _quadrature=quadrature,
            _table=table,
            _tol=aim,
            _valley=made.separated,
            _own_fault=made.fault,
            _own_doubts=doubts,
        )

    def _element_fault(self) -> Fault:
        return self._own_fault

    def _element_doubts(self) -> Array:
        return self._own_doubts

    def _separated(self) -> Array:
        return self._valley

    @property
    def _float(self) -> Any:
        return self.log_normalizer.dtype

    def _bounds(self) -> tuple[Array, Array]:
        return self._quadrature.marks[0], self._quadrature.marks[-1]

    def _log_prob(self, x: Array) -> Array:
        low, high = self._bounds()
        density = elementwise(self._quadrature.target)
        # The table took a NaN for no mass, having checked that none lies near it.
        void = (x < low) | (x > high) | jnp.isinf(x) | ~(stop_gradient(density(x)) > -jnp.inf)
        value = density(jnp.where(void, self._quadrature.typical, x)) - self.log_normalizer
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(void, -jnp.inf, value))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        low, high = self._bounds()
        x = x.astype(self._float)
        found = with_tail_limits(
            stop_gradient(self._table).log_tails(stop_gradient(x)), x <= low, x >= high
        )
        log_cdf, log_sf = with_derivatives(
            found, _moving_tails, (self._quadrature, x, stop_gradient(found))
        )
        return jnp.where(jnp.isnan(x), jnp.nan, log_cdf), jnp.where(jnp.isnan(x), jnp.nan, log_sf)

    def _rule(self) -> CellRule:
        rule = self._quadrature.rule()
        return rule._replace(weights=self._nan_if_failed(rule.weights))

    def _landmarks(self) -> list[Array]:
        return list(self._quadrature.marks[1:-1])

    def _still_quantile(self, level: TailProbability) -> Array:
        level = stop_gradient(level.astype(self._float))
        return stop_gradient(self._table).quantile(level.log_cdf, level.log_sf)

    def _invert(self, level: TailProbability) -> Array:
        x = self._still_quantile(level)
        params = self._quadrature, stop_gradient(self._inside(x)), level.astype(self._float)
        return with_derivatives(x, lambda p: p[0].quantile(p[1], p[2].upper, p[2].log_tail), params)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        if math.prod(shape) < WORTHWHILE:
            x = self._still_quantile(TailProbability.random(stream, shape, self._float))
        else:
            tol = stop_gradient(self._tol) / 4
            x = draw_by_slices(stream, self._still_quantile, tol, math.prod(shape), self._float)
        x = x.reshape(shape)
        return with_derivatives(x, lambda p: p[0]._quadrature.moved(p[0]._inside(p[1])), (self, x))

    def _jumps(self) -> list[Jump]:
        jumps = super()._jumps()
        for point in self._quadrature.marks[1:-1]:
            sides = next_towards(point, jnp.array([-jnp.inf, jnp.inf], point.dtype))
            before, after = jnp.exp(self._log_prob(sides))
            jumps.append(Jump(point, before - after))
        return jumps

    def _written_jumps(self) -> list[Jump]:
        if not has_switches(self, kinks=False):
            return []
        places, falls = moving_jumps(DensityMass(self._quadrature))
        return rare_jumps(self._quadrature.beside_marks(places), falls)


def _moving_tails(params: tuple[Quadrature, Array, tuple[Array, Array]]) -> tuple[Array, Array]:
    quadrature, x, (log_cdf, log_sf) = params
    # Where a tail has underflowed it stands still.
    gone = ~(jnp.minimum(log_cdf, log_sf) > 0.95 * math.log(jnp.finfo(x.dtype).tiny))
    upper = (log_sf < log_cdf) & ~gone
    own = quadrature.log_tail(jnp.where(gone, stop_gradient(quadrature.typical), x), upper)
    own = jnp.where(gone, -1, own)
    return jnp.where(upper, log1mexp(own), own), jnp.where(upper, own, log1mexp(own))
