"""The envelope of adaptive rejection sampling, as a distribution that can be refined."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.cpu_fusion import lookup
from jaxmc.core.arguments import as_array, as_count, as_floats, as_support, one_of, require
from jaxmc.core.gradients import forbid_gradient, sum_of, with_derivatives
from jaxmc.core.pytree import broadcasting, pytree, static
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.density.mass_search import GRID
from jaxmc.numerics.logspace import from_smaller, with_tail_limits
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.ars.first_hull import (
    bounds_fault,
    find_hull,
    hull_at,
    refined,
    values_and_derivatives,
)
from jaxmc.samplers.ars.hull import Hull, Piece
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, scalar_spec, trace_scalar

# Knots that are found reach to where the log density has fallen by this much.
_DEPTH = 6
_MOST_KNOTS = 2**12
_NO_DERIVATIVE = (
    "An Envelope has no derivative in its density, knots or support, and draws that an accept step "
    "picks from it would not have the right one. Hold it still with "
    "`jax.lax.stop_gradient(envelope)`, or use `mc.ars`, whose draws are differentiable."
)


@pytree
class Envelope(Univariate):
    """The piecewise-exponential distribution that lies above a log-concave density.

        log_squeeze(x) <= log_density(x) <= log_envelope(x) = log_prob(x) + log_normalizer

    `log_envelope` is the least of the tangents at the knots, and `log_squeeze` joins the knots by
    chords. They are the hull of `ars`. An Envelope is made of arrays and does not keep the density,
    so it can be pickled, and be carried by `scan` and `while_loop` as it is refined.

    Its methods are differentiable in their arguments. A derivative in the density, the knots or the
    support raises `TypeError`.

    Args:
        log_density: Takes one scalar. It must be concave, and need not be normalised.
        knots: Distinct points of positive density: at least two, or three for secants. Towards an
            infinite bound they must reach beyond the mode. By default 17 are found, as by `ars`.
        support: The bounds `(low, high)`, either of which may be infinite.
        capacity: The most knots that it can hold, up to 4,096.
        method: As for `ars`.

    Raises:
        SamplingError: The density is not log-concave, is NaN or is not integrable, as far as the
            knots and some 50 other points show.
        ValueError: The knots do not enclose the mode.

    Examples:
        >>> import jaxmc as mc
        >>> def log_density(x):
        ...     return -x**2 / 2
        >>> coarse = mc.Envelope(log_density, [-1, 1])
        >>> fine = coarse.refine(log_density, [0, 2, -2])
        >>> print(f"{coarse.log_normalizer:.3f} {fine.log_normalizer:.3f} {fine.num_knots}")
        1.193 0.968 5

    References:
        Gilks and Wild (1992). Adaptive rejection sampling for Gibbs sampling.
        Gilks (1992). Derivative-free adaptive rejection sampling for Gibbs sampling.
    """

    _hull: Hull
    _tolerance: Array
    _own_fault: Fault
    _method: str = static()

    def __init__(
        self,
        log_density: Callable[[Array], Any],
        knots: Any = None,
        *,
        support: tuple[Any, Any] = (-np.inf, np.inf),
        capacity: int = 64,
        method: str = "tangent",
    ) -> None:
        one_of(method, ("tangent", "secant"), "method")
        low, high = as_support(support)
        target = trace_scalar(log_density, scalar_spec(low.dtype), dtype=low.dtype)
        method = method if target.has_gradient else "secant"
        if knots is not None:
            knots = jnp.ravel(as_floats(knots=knots)[0]).astype(low.dtype)
            least = 2 if method == "tangent" else 3
            require(len(knots) >= least, f"Envelope needs {least} knots for {method}s.")
        least = GRID if knots is None else len(knots)
        capacity = as_count(capacity, "capacity", least=least, most=_MOST_KNOTS)
        hull, tolerance, fault = _build(target, low, high, knots, capacity, method)
        self._store(_hull=hull, _tolerance=tolerance, _own_fault=fault, _method=method)
        self._reported(throw=True)

    def refine(
        self, log_density: Callable[[Array], Any], x: Any, *, where: Any = True
    ) -> "Envelope":
        """A tighter Envelope of the same capacity, with the points `x` as knots too.

        Every point is checked against both bounds. It then becomes a knot unless the Envelope is
        full, the density there is negligible, or it is within a 16th of its interval of a knot.

        Args:
            log_density: The one that this was built from.
            x: A point or an array of them. Those outside the support are ignored.
            where: Which of them to use; it broadcasts to their shape.

        Raises:
            SamplingError: The density is NaN or +inf at a point, or is not log-concave.
        """
        if self._vmap_shape:
            raise ValueError("Refine a batch of Envelopes inside jax.vmap, each with its density.")
        target = trace_scalar(log_density, scalar_spec(self._float), dtype=self._float)
        x = as_floats(x=x)[0].astype(self._float)
        where = jnp.broadcast_to(as_array(where, "where"), x.shape).astype(bool)
        if not x.size:
            return self
        tighter: Envelope = _refine(self, target, x.ravel(), where.ravel())
        return tighter._reported(throw=True)

    def log_envelope(self, x: Any) -> Array:
        """The upper bound on the log density; -inf outside the support."""
        return _of_hull(self, Hull.log_envelope, self._conform(x))

    def log_squeeze(self, x: Any) -> Array:
        """The lower bound on the log density; -inf beyond the outer knots."""
        return _of_hull(self, Hull.log_squeeze, self._conform(x))

    @property
    def log_normalizer(self) -> Array:
        """The log of the integral of `exp(log_envelope)`, an upper bound on the density's."""
        return _of_hull(self, _log_total)

    @property
    def knots(self) -> Array:
        """`capacity` points, ascending. Those past `num_knots` repeat the last."""
        return self._hull.knots

    @property
    def num_knots(self) -> Array:
        """How many knots it has."""
        return 1 + jnp.sum(self.knots < self.knots[..., -1:], axis=-1)

    def __repr__(self) -> str:
        return f"Envelope{repr(self._hull).removeprefix('Hull')}"

    @property
    def _still(self) -> Hull:
        return forbid_gradient(self._hull, _NO_DERIVATIVE)

    @property
    def _float(self) -> Any:
        return self._hull.knots.dtype

    def _requirements(self) -> list[tuple[Array, str]]:
        status = self._own_fault.status
        words = (
            "knots must be distinct, finite points of the support, and reach beyond the mode "
            "towards an infinite bound"
        )
        return [(status != Status.INVALID_PARAMETER, words)]

    def _element_fault(self) -> Fault:
        return self._own_fault

    def _bounds(self) -> tuple[Array, Array]:
        return self._hull.low, self._hull.high

    def _log_prob(self, x: Array) -> Array:
        hull = self._still
        return hull._bounds_at(x.astype(self._float))[1] - hull._normalized()[1]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """The pieces wholly beyond `x`, and the part of its own piece."""
        hull, x = self._still, x.astype(self._float)
        below, above = x <= hull.low, x >= hull.high
        x = jnp.where(below | above, hull.knots[0] / 2 + hull.knots[-1] / 2, x)
        still, pieces = stop_gradient(x), hull._normalized()[0]
        index = hull._piece_at(still)
        piece, (left, right) = lookup((pieces, hull._breaks()), index)
        value, slope = piece.log_density(still), -piece.direction * piece.rate
        # The mass from `still` to `x` over the density there: zero, with every derivative in x.
        run = jnp.expm1(slope * (x - still)) / jnp.where(slope == 0, 1, slope)
        run = jnp.where(slope == 0, x - still, run)

        def log_tail(whole: Array, start: Array, end: Array, sign: int) -> Array:
            part = Piece.of_line(piece.start, piece.top, slope, start, end).log_mass
            total = jnp.logaddexp(lookup(whole, index), part)
            return total + jnp.log1p(sign * jnp.exp(value - total) * run)

        before = jnp.append(-jnp.inf, jax.lax.cumlogsumexp(pieces.log_mass))
        after = jnp.append(jax.lax.cumlogsumexp(pieces.log_mass, reverse=True)[1:], -jnp.inf)
        tails = from_smaller(log_tail(before, left, still, 1), log_tail(after, still, right, -1))
        return with_tail_limits(tails, below, above)

    def _invert(self, level: TailProbability) -> Array:
        if level.form != "tail":  # Such a level may lie where probabilities underflow.
            return self._solve(level)
        x = self._still._quantile(*stop_gradient((level.tail.astype(self._float), level.upper)))
        return self._at_level(x, level)


@compiled("capacity", "method")
def _build(
    target: Traced, low: Array, high: Array, knots: Array | None, capacity: int, method: str
) -> tuple[Hull, Array, Fault]:
    given = target, low, high, knots
    target, low, high, knots = stop_gradient(given)
    if knots is None:
        hull, tolerance, _, fault = find_hull(target, low, high, None, _DEPTH, method)
    else:
        x = jnp.sort(knots)
        hull, tolerance, _, fault = hull_at(target, x, (low, high), (low, high), method)
        valid = jnp.all(jnp.isfinite(x) & (x >= low) & (x <= high)) & jnp.all(jnp.diff(x) > 0)
        endless = ~jnp.isfinite(hull._normalized()[1])
        fault = Fault.when(~valid, Status.INVALID_PARAMETER) | fault
        fault |= Fault.when(endless, Status.INVALID_PARAMETER)
    hull = hull._padded(capacity)
    # The hull must move with what it was made from, or a derivative would be a silent zero.
    values = with_derivatives(hull.values, lambda p: p[0] + sum_of(p[1]), (hull.values, given))
    return dataclasses.replace(hull, values=values), tolerance, fault


@compiled()
def _refine(envelope: Envelope, target: Traced, x: Array, wanted: Array) -> Envelope:
    hull, tolerance, method = envelope._hull, envelope._tolerance, envelope._method
    target, x = stop_gradient((target, x))
    wanted &= (x > hull.low) & (x < hull.high)
    x = jnp.where(wanted, x, stop_gradient(hull.knots[1]))
    values, slopes = values_and_derivatives(target, target.sparing(wanted, x), method)
    broken = bounds_fault(hull, tolerance, x, values, hull._bounds_at(x), wanted)
    hull, not_concave = refined(hull, x, values, slopes, wanted, tolerance, method)
    tighter = copy.copy(envelope)
    vars(tighter).update(_hull=hull, _own_fault=envelope._own_fault | broken | not_concave)
    return tighter


@compiled("method")
@broadcasting
def _of_hull(envelope: Envelope, method: Callable[..., Array], *points: Array) -> Array:
    """A function of the hull. Axes that `vmap` added to it match the last ones of the points."""

    def of_one(one: Envelope, *x: Array) -> Array:
        value: Array = one._nan_if_failed(method(one._still, *x))
        return value

    batch, each = envelope._vmap_shape, of_one
    spread = [jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, batch)) for x in points]
    for axis in range(-1, -1 - len(batch), -1):
        each = jax.vmap(each, (0, *[axis] * len(points)), axis)
    return each(envelope, *spread)


def _log_total(hull: Hull) -> Array:
    return hull._peak + hull._normalized()[1]
