"""Deterministic product rules over finite boxes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_count, eagerly, float_dtype, one_of, require
from jaxmc.core.gradients import IGNORED, moving_only_if, with_derivatives
from jaxmc.core.pytree import (
    PyTree,
    as_row,
    from_row,
    pytree,
    spec_of,
    static,
    tree_size,
)
from jaxmc.estimation.complex_values import as_complex, in_real_parts
from jaxmc.estimation.derivatives import refuse_hidden_jump
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.weighted_mean import evaluate
from jaxmc.integration.quadrature.error import ErrorRule, ErrorTerms, sum_in_blocks
from jaxmc.integration.ranges import over_any_range
from jaxmc.numerics.floats import clip_inside, eps
from jaxmc.numerics.jumps.piecewise import Piecewise
from jaxmc.numerics.jumps.terms import jump_term
from jaxmc.numerics.logspace import safe_log
from jaxmc.numerics.quadrature_error import MARGIN
from jaxmc.numerics.quadrature_rules import LEAST_POINTS, Rule, digits_of, make_rule, require_size
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace_output

_MOST_POINTS = 2**30
_MOST_ON_AN_AXIS = 2**24
_MOST_GAUSS_NODES = 2**20
_ROUNDINGS = 4
# An error above this fraction of the integral of |f| says that the rule has not resolved f.
_GROSS = 0.1
# Keeps the audit finite if it meets a peak that the rule missed.
_MOST_LOG_EXCESS = 40.0

# The terms of moving jumps come from random lines, as many as for so many random points.
_LEAST_EFFORT, _LEAST_EFFORT_ON_A_LINE = 2**17, 2**10


def quadrature(
    f: Callable[[Array], PyTree],
    low: Any,
    high: Any,
    n: int,
    *,
    rule: str = "gauss",
    log: bool = False,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """Integrates `f` over the box from `low` to `high` by a rule with `n` points an axis.

        value = sum(weight f(node))      mcse = 1.25 sum over axes(|value - finer| + roughness)

    In d dimensions the rule is the product of d rules, and its n^d points are taken in
    blocks, also under `grad`. `finer` has 2n + 24 Chebyshev nodes along one axis, and `roughness`
    is the size of their high differences. That is close for a smooth `f`, and errs high at
    kinks, jumps and poles on the bounds. The result is not `.reliable` if that error is above
    a tenth of the integral of |f|, or if `f` varies only at a node or two. A peak that falls
    between all the nodes goes unseen.

    The value is differentiable in the bounds and in whatever `f` closes over. That is the
    rule's own derivative, plus the terms of any jumps that move. In several dimensions those come
    from a fixed set of random lines, and err by about 1%.

    Args:
        f: Takes one point, shaped like the bounds, and returns any pytree of arrays.
        low: A finite scalar or array.
        high: Likewise. Each range that runs backwards changes the sign, and an empty one gives 0.
        n: The number of points on each axis; n^d may be up to 2^30.
        rule: "gauss" (Gauss-Legendre, exact to degree 2n - 1), "midpoint" or "trapezoid"
            (error of order n^-2), or "simpson" (n^-4; an even `n` ends in a three-eighths
            panel). The last two evaluate `f` on the bounds.
        log: `f` returns the log of the integrand, and the Estimate is of the log integral.
        batch_size: The most points at which `f` is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate, whose `info.num_points` is n^d. Its `ess` is that number too.

    Raises:
        SamplingError: `f` is NaN or infinite at a node.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> mc.quadrature(jnp.sin, 0, jnp.pi, 20, rule="midpoint")
        2.002 ± 0.003

    References:
        Davis and Rabinowitz (1984). Methods of Numerical Integration, chapters 2 and 5.
    """
    integral = functools.partial(_by_rule, n=n, rule=rule, log=bool(log), batch_size=batch_size)
    estimate = over_any_range(integral, in_real_parts(f, log), low, high, bool(log))
    return as_complex(estimate)._reported(throw)


def _by_rule(
    f: Callable[[Array], PyTree],
    low: Array,
    high: Array,
    *,
    n: int,
    rule: str,
    log: bool,
    batch_size: int | None,
) -> Estimate:
    with eagerly():
        require(
            jnp.isfinite(low) & jnp.isfinite(high),
            "quadrature needs finite bounds. Use `integrate` for an infinite range.",
        )
    least = LEAST_POINTS[one_of(rule, LEAST_POINTS, "rule")]
    n = as_count(n, least=least, most=2**1000)
    way_out = "use `integrate`, whose cost does not grow with the dimension"
    require_size(n, low.size, _MOST_POINTS, way_out)
    longest = _MOST_GAUSS_NODES if rule == "gauss" else _MOST_ON_AN_AXIS
    require_size(n, 1, longest, "split the range")
    integrand = trace_output(f, spec_of(low), "f", batch_size)
    dtype = float_dtype(low, integrand.output_spec)
    rules = make_rule(rule, n, dtype), ErrorRule.of(rule, n, low.size, dtype)
    return _quadrature(integrand, low, high, *rules, log)


class _Sum(NamedTuple):
    """The rule's means of f and |f| so far, both over exp(shift)."""

    shift: Array
    mean: Array
    lost: Array  # What rounding took from `mean`; over many blocks it would add up.
    size: Array
    fault: Fault


@pytree
class _MeanOverBox(Piecewise):
    """The mean of `f`, or of exp(f - shift), at the normal scores of uniform points."""

    f: Traced
    low: Array
    high: Array
    shift: Array | None
    n: int = static()

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.low.shape, self.low.dtype)

    def integrand(self, z: Array) -> tuple[Array, Array]:
        level = TailProbability.from_normal(z)
        offset = level.tail * (self.high - self.low)
        x = jnp.where(level.upper, self.high - offset, self.low + offset)
        x = clip_inside(x, self.low, self.high)
        row = as_row(self.f(x.reshape(self.f.input_specs[0].shape)), z.dtype)
        return row if self.shift is None else jnp.exp(row - self.shift), x


@compiled("log")
@jax.named_scope(IGNORED)
def _quadrature(
    f: Traced, low: Array, high: Array, rule: Rule, audit: ErrorRule, log: bool
) -> Estimate:
    refuse_hidden_jump(f)
    shape, dtype = low.shape, rule.weights.dtype
    low, high = low.astype(dtype).ravel(), high.astype(dtype).ravel()
    outputs = tree_size(f.output_spec)

    total = _apply(f, rule, low, high, shape, outputs, log)
    least = _LEAST_EFFORT if len(low) > 1 else _LEAST_EFFORT_ON_A_LINE
    effort, shift = max(len(rule.weights) ** len(low), least), total.shift if log else None
    jumps = _MeanOverBox(f, low, high, shift, effort)
    mean = total.mean + total.lost + jump_term(jumps, total.mean)
    if log:
        value = safe_log(mean) + jnp.where(mean > 0, total.shift, 0) + jnp.sum(jnp.log(high - low))
    else:
        value = mean * jnp.prod(high - low)

    f, low, high, total = stop_gradient((f, low, high, total))

    def rows(points: Array) -> Array:
        found = evaluate(f, points.reshape(-1, *shape), dtype)
        return jnp.exp(jnp.minimum(found - total.shift[None], _MOST_LOG_EXCESS)) if log else found

    error, doubts = _verdict(audit.run(rows, rule, low, high, outputs), total)
    if log:
        mcse = jnp.where(total.mean > 0, error / total.mean + eps(value) * jnp.abs(value), jnp.inf)
    else:
        mcse = error * jnp.prod(high - low)

    sound = jnp.all((low < high) & jnp.isfinite(high - low))
    fault = Fault.when(~sound, Status.INVALID_PARAMETER) | total.fault
    fault |= Fault.when(jnp.any(~jnp.isfinite(value)) & (not log), Status.NONFINITE_VALUE)
    count = jnp.asarray(len(rule.weights) ** len(low), dtype)
    parts = [value, stop_gradient(mcse), jnp.full_like(mean, count), jnp.full_like(mean, jnp.inf)]
    value, mcse, ess, df = (from_row(x, f.output_spec) for x in fault.nan_if_failed(parts))
    return Estimate(value, mcse, ess, df, info=Info(num_points=count), fault=fault, doubts=doubts)


def _apply(
    f: Traced, rule: Rule, low: Array, high: Array, shape: tuple[int, ...], outputs: int, log: bool
) -> _Sum:
    """Runs through the points in equal blocks."""
    n, d = len(rule.weights), len(low)

    def add(total: _Sum, index: Array) -> _Sum:
        points, weights = rule.product(digits_of(index, n, d), low, high)
        weight = (jnp.prod(weights, axis=1) * (index < n**d))[:, None]
        points = points.reshape(-1, *shape)
        rows = evaluate(f, points, low.dtype)
        broken = jnp.any(~((rows if log else jnp.abs(rows)) < jnp.inf), axis=1)
        fault = total.fault | Fault.first(broken, Status.NONFINITE_VALUE, points)
        shift = total.shift
        if log:
            shift = jnp.maximum(shift, jnp.max(stop_gradient(rows), axis=0))
            rows = with_derivatives(rows, _where_alive, (f, points, stop_gradient(rows)))
            rows = jnp.exp(rows - shift[None])
        scale = jnp.exp(total.shift - shift)
        before, part = scale * total.mean, jnp.sum(weight * rows, axis=0)
        mean = before + part
        lost = scale * total.lost + stop_gradient(part - (mean - before))
        mass = scale * total.size + stop_gradient(jnp.sum(weight * jnp.abs(rows), axis=0))
        return _Sum(shift, mean, lost, mass, fault)

    zero = jnp.zeros(outputs, low.dtype)
    total = _Sum(zero + jnp.finfo(low.dtype).min * log, zero, zero, zero, Fault.none())
    return sum_in_blocks(add, total, n**d, d + outputs)


def _where_alive(params: tuple[Traced, Array, Array]) -> Array:
    """The log integrand, held still at points without mass, where its derivative may be NaN."""
    f, points, rows = params

    def at(point: Array, row: Array) -> Array:
        alive = jnp.any(row > -jnp.inf)
        g, x = moving_only_if(alive, (f, point))
        return as_row(g(x), row.dtype)

    return jax.vmap(at)(points, rows)


def _verdict(found: ErrorTerms, total: _Sum) -> tuple[Array, Array]:
    """The error of the mean over the box, and the doubts about it."""
    # A log integrand is rounded at the magnitude of the log.
    magnitude = jnp.where(total.size > 0, jnp.abs(total.shift), 0)
    rounding = jnp.sum(found.rounding, axis=0)
    rounding += eps(rounding) * (_ROUNDINGS + magnitude) * total.size
    truncation = MARGIN * (jnp.abs(found.difference) + found.roughness) + found.hidden
    error = jnp.sum(truncation, axis=0)

    gross = (error > _GROSS * total.size) | jnp.any(2 * found.size < total.size[None], axis=0)
    # The foot of a narrow peak says nothing of its height, however small it looks.
    glimpsed = found.roughness > jnp.maximum(_GROSS * found.spread, 2 * rounding[None])
    unresolved = jnp.any(gross) | jnp.any(glimpsed) | jnp.all(total.size == 0)
    doubts = doubt_if(unresolved, Doubt.UNRESOLVED)
    doubts |= doubt_if(rounding > _GROSS**2 * total.size, Doubt.PRECISION_LIMIT)
    return error + rounding, doubts
