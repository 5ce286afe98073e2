"""A density evaluated on a regular grid."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import (
    as_box,
    as_count,
    as_floats,
    eagerly,
    nan_unless,
    refuse_named_support,
    require,
)
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import expand_like, pytree, spec_of, static
from jaxmc.distributions.base import BoundaryTerm
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.estimation.derivatives import with_log_mass_gradient
from jaxmc.estimation.designs.grid import Grid
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.probes.missed_mass import Probed, missed_mass, round_size
from jaxmc.estimation.probes.verdict import scattered_rows, with_verdict
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, ScoreSource
from jaxmc.numerics.floats import DOUBTFUL_GRAIN, eps
from jaxmc.numerics.logspace import effective_size, normalize
from jaxmc.numerics.quadrature_rules import digits_of, require_size
from jaxmc.points.stream import Stream
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import density_fault
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace_scalar

# The values of a grid hold at most this many numbers.
_MOST_NUMBERS = 2**28
# The same for what a probe finds, which is far rougher.
_MOST_FAR = 0.05
# Beside a last cell with less mass than this, a density of zero may be an underflow.
_LEAST_END = 1e-25


def grid(
    log_density: Callable[[Array], Any],
    low: Any,
    high: Any,
    n: int,
    *,
    support: Any = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """The midpoints of `n` equal cells an axis, weighted by the density.

        w = exp(log_density(x)) / their sum      E[f] = sum(w f(x))

    The MCSE of an Estimate is the midpoint rule's error: 1/24 of the change in the derivative of w
    f from face to face, plus its roughness. To that is added what the mass outside the box would
    change, judging by the density's decay at the faces. A probability or a quantile is known to
    about half a cell. The Sample is not `.reliable` if the cells are too wide for the density, or
    if over 0.1% of the mass seems to lie beyond a face, or if a probe of a few hundred points finds
    a mode outside the box. One that falls between the points goes unseen.

    Estimates and log Z are differentiable in the bounds and in whatever the density closes
    over. `resample(key, n, jitter=True)` gives equally weighted draws that fill the cells.

    Args:
        log_density: Takes one point, shaped like the bounds; -inf where there is no mass.
        low: A finite scalar, or an array of d numbers.
        high: Likewise.
        n: The number of cells on each axis.
        support: A pair `(low, high)` of the density's true bounds, which may be infinite. No
            mass is sought beyond a face that lies on them. That is needless where the density
            falls to zero on the face, or is -inf or NaN just outside it.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample with a `log_normalizer`. Its values have shape (n^d, d), with the
        last axis running fastest, or (n,) for scalar bounds. `info.axes` holds the midpoints
        on each axis and `info.marginals` their probabilities, both of shape (d, n) or (n,);
        `info.mass_beyond` estimates the fraction of the mass that the box leaves out.

    Raises:
        SamplingError: The density is NaN or +inf at a midpoint, or zero at all of them.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> posterior = mc.grid(lambda p: 6 * jnp.log(p) + 13 * jnp.log1p(-p), 0, 1, 200)
        >>> print(f"{posterior.expectation().value:.5f}")
        0.33333

    References:
        Gelman et al. (2013). Bayesian Data Analysis, sections 3.7 and 10.3.
    """
    low, high = as_box(low, high)
    with eagerly():
        require(low < high, "low must be below high in every coordinate.")
        require(
            jnp.isfinite(low) & jnp.isfinite(high),
            "grid needs finite bounds. Give a box that holds the mass, or use `importance` "
            "or `from_log_density`.",
        )
        low, closed = _on_support(support, low, high)
    n = as_count(n, most=2**1000)
    way_out = "use `importance`, whose memory does not grow like that with the dimension"
    require_size(n, low.size, _MOST_NUMBERS // low.size, way_out)
    box = _Box(trace_scalar(log_density, spec_of(low), batch_size=batch_size), low, high, n)
    sample: Sample
    sample, closed = _grid(box, closed)
    still = stop_gradient(dataclasses.replace(box, target=forgiving(box.target)))
    inputs: tuple[Any, Any, Any] = stop_gradient(
        (sample._values, sample.log_weights, sample.doubts)
    )
    doubts = _far_mass(still, closed, *inputs, round_size(box.target, _MOST_NUMBERS, 128))
    return with_verdict(sample, None, doubts)._reported(throw)


def _on_support(support: Any, low: Array, high: Array) -> tuple[Array, Array]:
    """The checked `low`, and for each axis and end whether the box reaches the density's bound."""
    refuse_named_support(support)
    try:
        first, last = (None, None) if support is None else support
    except (TypeError, ValueError) as error:
        raise TypeError(f"support must be a pair (low, high), not {support!r}.") from error
    bounds = as_floats(
        support=-np.inf if first is None else first, high=np.inf if last is None else last
    )
    if any(x.shape not in ((), low.shape) for x in bounds):
        raise ValueError(f"The bounds in support must be scalars or have shape {low.shape}.")
    least, most = (x.astype(low.dtype) for x in bounds)
    low = nan_unless(low, (least <= low) & (high <= most), "The box must lie within support.")
    return low, jnp.stack([(low <= least).ravel(), (high >= most).ravel()], axis=1)


@pytree
class _Box:
    """A density cut to a box of cells."""

    target: Traced
    low: Array
    high: Array
    n: int = static()

    @property
    def widths(self) -> Array:
        return (self.high - self.low).ravel() / self.n

    @property
    def axes(self) -> Array:
        middles = jnp.arange(self.n, dtype=self.low.dtype) + 0.5
        return self.low.reshape(-1, 1) + middles[None] * self.widths[:, None]

    def points(self, digits: Array) -> Array:
        chosen = self.axes[jnp.arange(self.low.size)[None], digits]
        return chosen.reshape(-1, *self.low.shape)

    def faces(self, positions: Array) -> Array:
        """For each axis, the midpoints of a face across it at that axis's position."""
        d = self.low.size
        digits = digits_of(jnp.arange(self.n ** (d - 1), dtype=jnp.int32), self.n, d)

        def face(axis: Array) -> Array:
            own = (jnp.arange(d) == axis).reshape(1, *self.low.shape)
            return jnp.where(own, positions[axis], self.points(jnp.roll(digits, axis, axis=1)))

        return jax.vmap(face)(jnp.arange(d))

    def evaluate(self, points: Array) -> Array:
        """The log density at points on any leading axes."""
        values = jax.vmap(self.target)(points.reshape(-1, *self.low.shape))
        return jnp.reshape(values, points.shape[: points.ndim - self.low.ndim])


@pytree
class _Family:
    """The target behind a grid. Its score, unlike the moving cells, is right across a jump."""

    box: _Box
    log_total: Array  # Of the density at the midpoints.
    _pathwise = False

    def _cover(self) -> Reweighted:
        box = stop_gradient(self.box)
        log_z = self.log_total + jnp.sum(jnp.log(box.widths))
        return Reweighted(self.box.target, Uniform(box.low, box.high), log_z)

    def _scored_density(self, x: Array) -> Array:
        value: Array = self.box.target(x)
        return value

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        box, edges = stop_gradient(self.box), []
        for sign, corner in ((-1, self.box.low.ravel()), (1, self.box.high.ravel())):
            points = box.faces(stop_gradient(corner))
            density = jnp.exp(box.evaluate(points) - self.log_total) / box.widths[:, None]
            # A formula such as 0 * log(p) is NaN on the bound alone.
            density = jnp.where(jnp.isnan(density), 0, sign * density)
            position = jnp.repeat(corner, points.shape[1])
            edges.append(
                BoundaryTerm(points.reshape(-1, *box.low.shape), position, density.ravel())
            )
        return edges


@compiled()
def _grid(box: _Box, closed: Array) -> tuple[Sample, Array]:
    """The Sample, and the faces at which the density ends."""
    n, d, still = box.n, box.low.size, stop_gradient(box)
    values = box.points(digits_of(jnp.arange(n**d, dtype=jnp.int32), n, d))
    logs = still.evaluate(stop_gradient(values))
    fault = Fault.when(
        ~jnp.all((box.widths > 0) & jnp.isfinite(box.widths)), Status.INVALID_PARAMETER
    )
    fault |= density_fault(logs, values) | Fault.when(jnp.max(logs) == -jnp.inf, Status.NO_MASS)
    log_weights, log_total = normalize(with_derivatives(logs, _where_alive, (box, values, logs)))
    weights, log_total = jnp.exp(log_weights)[:, None], stop_gradient(log_total)

    design = Grid(still.low, still.high, jnp.zeros((d, 2)), n, d)
    lines = [design.lines(weights, axis) for axis in range(d)]
    marginals = jnp.stack([jnp.sum(x, axis=(1, 2)) for x in lines])
    ends = stop_gradient(jnp.stack([marginals[:, 0], marginals[:, -1]], axis=1))
    beyond, vanishes = _mass_beyond(still, ends, log_total)
    beyond = jnp.where(closed, 0, beyond)
    design = dataclasses.replace(design, beyond=beyond / jnp.where(ends > 0, ends, 1))

    doubts = design.doubts(stop_gradient(weights[:, 0]))
    reach = jnp.maximum(jnp.abs(still.low), jnp.abs(still.high)).ravel()
    blurred = jnp.any(eps(reach) * reach > still.widths)
    blurred |= eps(logs) * jnp.abs(log_total) > DOUBTFUL_GRAIN
    doubts |= doubt_if(blurred, Doubt.PRECISION_LIMIT)

    axes, marginals = (x.reshape(*box.low.shape, n) for x in (box.axes, marginals))
    info = fault.nan_if_failed(Info(axes=axes, marginals=marginals, mass_beyond=jnp.sum(beyond)))
    ess, k = effective_size(stop_gradient(weights[:, 0])), jnp.full((), -jnp.inf, logs.dtype)
    values, log_weights, ess, k = fault.nan_if_failed((values, log_weights, ess, k))
    # The faces need no random bits.
    origin = ScoreSource.of(_Family(box, log_total), Stream.from_key(jax.random.key(0)))
    sample = Sample(values, log_weights, ess, k, info, design, origin, fault=fault, doubts=doubts)
    log_z = log_total + jnp.sum(jnp.log(still.widths))
    return dataclasses.replace(sample, _evidence=_evidence(sample, log_z)), closed | vanishes


@compiled("count")
def _far_mass(
    box: _Box, closed: Array, values: Array, log_weights: Array, doubts: Array, count: int
) -> Array:
    """The doubt if a probe finds mass beyond an open face, as in another mode."""
    levels = (scattered_rows(count, count) + 0.5) / count
    rows = jnp.searchsorted(jnp.cumsum(jnp.exp(log_weights)), jnp.asarray(levels, values.dtype))
    draws = values[jnp.minimum(rows, len(values) - 1)]
    at_draws = box.evaluate(draws)

    def probe(points: Array) -> Probed:
        x = points.reshape(count, -1)
        past = jnp.stack([x < box.low.reshape(1, -1), x > box.high.reshape(1, -1)], axis=2)
        far = jnp.any(past, axis=(1, 2)) & ~jnp.any(past & closed[None], axis=(1, 2))
        logs = box.evaluate(box.target.sparing(far, points))
        return Probed(
            jnp.where(far, logs, -jnp.inf), logs - at_draws - math.log(_MOST_FAR), far & False, far
        )

    is_news = doubts & int(Doubt.MASS_AT_EDGE) == 0
    return doubt_if(is_news & missed_mass(probe, draws, [True]).far, Doubt.UNCOVERED)


def _where_alive(params: tuple[_Box, Array, Array]) -> Array:
    """The log density with the points of no mass replaced, where its gradient may be NaN."""
    box, values, logs = params
    return box.evaluate(
        jnp.where(expand_like(logs > -jnp.inf, values), values, values[jnp.argmax(logs)][None])
    )


def _mass_beyond(box: _Box, ends: Array, log_total: Array) -> tuple[Array, Array]:
    """The mass past each face, if the density kept falling as it does over the last half cell.

    Also whether the density has mass in that cell, but vanishes on the face or just outside it.

    Args:
        box: The density and its cells.
        ends: The mass in the cells at each end of each axis.
        log_total: The log of the sum of the density at the midpoints.
    """
    low, high, step = box.low.ravel(), box.high.ravel(), box.widths / 2

    def mass(positions: Array) -> Array:
        return jnp.nansum(jnp.exp(box.evaluate(box.faces(positions)) - log_total), axis=1)

    found = jax.lax.map(mass, jnp.stack([low, high, low - step, high + step]))
    on, outside = found[:2].T, found[2:].T
    decay = jnp.maximum(2 * jnp.log(ends / on), 1 / box.n)
    goes_on = (on > 0) & (outside > 0)
    return jnp.where(goes_on, jnp.minimum(on / decay, 1), 0), ~goes_on & (ends > _LEAST_END)


def _evidence(sample: Sample, log_z: Array) -> Estimate:
    """Log Z, whose error is the relative error of the sum of the weights."""
    weights = stop_gradient(sample._weights(log_z.dtype))[:, None]
    variance, df = sample._design.error(weights, weights, len(weights))
    mcse = jnp.sqrt(variance[0]) + 2 * eps(log_z) * (1 + jnp.abs(log_z) + math.log(len(weights)))
    value, mcse, df = sample.fault.nan_if_failed(
        (with_log_mass_gradient(log_z, sample), mcse, df[0])
    )
    return Estimate(value, mcse, sample.ess, df, fault=sample.fault, doubts=sample.doubts)
