"""The probes of a streamed integral: for a part that it misses, for rounding and for jumps."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.tree_util import Partial

from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.pytree import PyTree, as_row, has_floats, take
from jaxmc.distributions.base import Distribution
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.probes import rounding
from jaxmc.estimation.probes.jumps import STEPS, largest_jumps, paths
from jaxmc.estimation.probes.missed_mass import fixed_stream, missed_by_proposal, round_size
from jaxmc.estimation.probes.verdict import TOLERABLE_BIAS, with_verdict
from jaxmc.estimation.weighted_mean import evaluate
from jaxmc.integration.streaming.integral import Integral
from jaxmc.numerics.logspace import finite_max, log_sum
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.direct import REPLICATES
from jaxmc.status import NO_DOUBTS, Doubt, Fault, Status, doubt_if
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.on_demand import on_demand
from jaxmc.tracing.switches import may_jump

# In MCSE: a point is far if one draw there would outweigh all the others by the first of these,
# and such points matter if together they would move the estimate by the second.
_FAR_DRAW, _FAR_MASS = 30.0, 5.0
_LEAST_PROBED = 4 * STEPS


def with_coverage_checks(estimate: Estimate, integral: Integral, n: int) -> Estimate:
    """The estimate, failed if a part that matters lies outside its proposal's support."""
    inputs = *_for_probes(integral, estimate), stop_gradient(estimate.ess), math.log(n)
    fault, doubts = _missed(inputs, round_size(integral.f, n, 128))
    return with_verdict(estimate, fault if integral.source._is_bounded else None, doubts)


def with_rounding_check(estimate: Estimate, integral: Integral, n: int) -> Estimate:
    """The estimate, failed if draws that have rounded onto a bound bias it."""
    source = integral.source
    if not source._is_bounded or not has_floats(source._spec):
        return estimate
    if integral.target is not None and source._may_have_atoms:
        return estimate
    still, value, mcse = _for_probes(integral, estimate)
    terms, count = Partial(_scaled_terms, still, value), rounding.probe_count(n, source._spec)
    draws = _fixed_draws(still.source, count)
    return rounding.with_rounding_check(estimate, terms, mcse, draws, count=count)


def jump_probes(points: str, n: int) -> int:
    """The evaluations that `with_jump_sizes` takes after a pilot in several dimensions."""
    return 2 * STEPS if points in REPLICATES and n >= _LEAST_PROBED else 0


def with_jump_sizes(integral: Integral, n: int) -> Integral:
    """With the size of the jumps in its terms, which low-discrepancy points may hide."""
    source, target = integral.source, integral.target
    is_smooth = source._pathwise and not (source._may_separate or may_jump(integral.f))
    if n < _LEAST_PROBED or (is_smooth and (target is None or integral.dist is None)):
        return integral
    still = stop_gradient(dataclasses.replace(integral, f=forgiving(integral.f)))
    return dataclasses.replace(integral, log_jumps=_log_jumps(still))


def _for_probes(integral: Integral, estimate: Estimate) -> tuple[Integral, PyTree, PyTree]:
    integral = dataclasses.replace(integral, f=forgiving(integral.f), controls=None, transform=None)
    return stop_gradient((integral, estimate.value, estimate._bias_scale))


def _row(tree: PyTree, integral: Integral) -> Array:
    return as_row(tree, integral.dtype)[None]


def _values_where(wanted: Array, integral: Integral, points: PyTree) -> Array:
    """With a wanted point in place of the others. Outside its range `f` need not even return."""
    f, first = integral.f, jnp.argmax(wanted)
    points = take(points, jnp.where(wanted, jnp.arange(len(wanted)), first))
    return evaluate(f, f.sparing(wanted, points), integral.dtype)


def _terms(integral: Integral, points: PyTree, log_unit: Array | None) -> tuple[Array, Array]:
    """What is averaged, over exp(`log_unit`); and that unit, which is by default the largest."""
    log_ratios = integral.log_ratios(points)[0][:, None]
    wanted = log_ratios[:, 0] > -jnp.inf
    rows = _values_where(wanted, integral, points)
    logs = log_ratios + (rows if integral.log else jnp.zeros_like(rows))
    log_unit = finite_max(logs, 0) if log_unit is None else log_unit
    terms = jnp.exp(logs - log_unit) * (1 if integral.log else rows)
    return jnp.where(wanted[:, None], terms, 0), log_unit


@compiled("count")
def _missed(inputs: tuple[Any, ...], count: int) -> tuple[Fault, Array]:
    return on_demand((Fault.none(), NO_DOUBTS), _probe, *inputs, count=count)


def _probe(
    integral: Integral, value: PyTree, mcse: PyTree, ess: PyTree, log_n: Any, count: int
) -> tuple[Fault, Array]:
    value, mcse = _row(value, integral), _row(mcse, integral)

    def log_sizes(wanted: Array, points: PyTree) -> Array:
        """Of `f`, in units of the MCSE."""
        rows = _values_where(wanted, integral, points)
        logs = (rows - value if integral.log else jnp.log(jnp.abs(rows))) - jnp.log(mcse)
        # Far out, f may overflow where the density has long since made it count for nothing.
        logs = jnp.where(jnp.isfinite(rows) & ~jnp.isnan(logs), logs, -jnp.inf)
        return log_sum(jnp.minimum(logs, 1e30).T)

    def log_integrand(points: PyTree) -> Array:
        assert integral.target is not None
        above = jax.vmap(integral.target)(points)
        return jnp.where(above > -jnp.inf, log_sizes(above > -jnp.inf, points) + above, -jnp.inf)

    # In MCSE, the size of an ordinary term: its mean and its standard deviation.
    usual = (1 if integral.log else jnp.abs(value)) / mcse + jnp.sqrt(_row(ess, integral))
    log_limit = log_n + jnp.log(_FAR_DRAW + jnp.nansum(usual))
    tolerances = jnp.log(TOLERABLE_BIAS), jnp.log(_FAR_MASS)
    draws = integral.source._draw(fixed_stream(), (count,))
    missed = missed_by_proposal(log_integrand, integral.source, draws, True, tolerances, log_limit)
    fault = Fault.when(missed.outside, Status.UNCOVERED, missed.point)
    if integral.dist is not None and integral.source._is_bounded:
        # The distribution's own draws reach a part that no shift does, as under a parent.
        own = integral.dist._draw(fixed_stream(), (count,))
        outside = jax.vmap(integral.source._log_density)(own) == -jnp.inf

        def measured(_: Fault) -> Fault:
            parts = jnp.minimum(jnp.exp(log_sizes(outside, own)) / count, TOLERABLE_BIAS / 2)
            matters = jnp.sum(parts, where=outside) > TOLERABLE_BIAS
            return Fault.when(matters, Status.UNCOVERED, take(own, jnp.argmax(outside)))

        fault |= lazy_cond(jnp.any(outside), measured, Fault.none())
    return fault.about_an_integrand(), doubt_if(missed.far, Doubt.UNCOVERED)


@compiled("count")
def _fixed_draws(dist: Distribution, count: int) -> PyTree:
    return dist._draw(fixed_stream(), (count,))


def _scaled_terms(integral: Integral, value: PyTree, points: PyTree) -> Array:
    """On the scale of the MCSE, which for a log is a relative error."""
    log_unit = _row(value, integral) if integral.log else jnp.zeros((), integral.dtype)
    return _terms(integral, points, log_unit)[0]


@compiled()
def _log_jumps(integral: Integral) -> Array:
    return on_demand(jnp.zeros(integral.outputs, integral.dtype), _jumps_on_paths, integral)


def _jumps_on_paths(integral: Integral) -> Array:
    source = integral.source
    u = (paths(source._dim).reshape(-1, source._dim) + 0.5) / STEPS
    if isinstance(source, AxisMixture) and source._tilted is not None:
        # The first coordinate picks a component, and jumps only on the edges of Sobol's strata.
        u[:STEPS, 0], u[STEPS:, 0] = 0.3, 0.7
    points = source._from_levels(TailProbability.from_uniform(jnp.asarray(u, source._float)))
    terms, log_unit = _terms(integral, points, None)
    return jnp.log(largest_jumps(terms)) + log_unit[0]
