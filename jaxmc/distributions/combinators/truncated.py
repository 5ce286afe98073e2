"""A univariate distribution, cut to an interval however narrow or far out."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_array
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import broadcasting, expand_like, pytree, vmap_over
from jaxmc.distributions.atoms import just_below
from jaxmc.distributions.base import Distribution, broadcast_leading
from jaxmc.distributions.boxes.arguments import elliptical_twin
from jaxmc.distributions.boxes.truncated import MultivariateTruncated
from jaxmc.distributions.foreign.adapter import own_kind
from jaxmc.distributions.univariate import Jump, Univariate, as_univariate
from jaxmc.numerics.floats import USELESS_GRAIN, eps, interior_point, saturating_cast
from jaxmc.numerics.logspace import from_smaller, log_difference, log_sum
from jaxmc.numerics.quadrature_rules import gauss_rule
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault, Status, is_concrete
from jaxmc.tracing.driver import compiled


class _Cut(NamedTuple):
    """A point, with the log probabilities that the uncut distribution has below and above it."""

    x: Array
    log_cdf: Array
    log_sf: Array


@pytree
class Truncated(Univariate):
    """`dist` conditioned on low <= X <= high, for a continuous or a discrete distribution.

    It inverts the smaller tail on the log scale, so the interval may lie where the
    probabilities underflow. Continuous draws are differentiable in the bounds and in the
    parameters of `dist`.

    For a multivariate normal or t of full rank, the bounds are the corners of a box and the result
    is a distribution of vectors. Its draws are exact and independent however improbable the box, by
    rejection from the proposal of `box_probability`. It has `acceptance_rate` and
    `log_prob_error`, the standard error of the estimated constant in `log_prob`, but no `cdf` or
    `from_uniform`. Expectations over it have the gradient of the score function, in the bounds
    too; differentiating its `sample` raises.

    Raises:
        ValueError: The interval is empty or holds no mass.
        SamplingError: It lies so far out (900 sd of a normal, in float32) that rounding
            swamps the ratio of two tails; a covariance is singular; or fewer than 1 in 10,000
            proposals in a box would be accepted.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> print(f"{mc.Truncated(mc.Normal(0, 1), 40, jnp.inf).quantile(0.5):.4f}")
        40.0173
        >>> import jax
        >>> pair = mc.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
        >>> mc.draw(jax.random.key(0), mc.Truncated(pair, 10), 10_000).expectation(jnp.sum)
        20.29... ± 0.002...

    References:
        Botev (2017). The normal distribution under linear restrictions: simulation and estimation
        via minimax tilting.
    """

    dist: Univariate
    low: Array
    high: Array
    # The least value. The cut at `_start` lies just below it if it can hold mass.
    _first: Array
    _start: _Cut
    _end: _Cut
    _log_mass: Array

    def __init__(self, dist: Univariate, low: Any = -np.inf, high: Any = np.inf) -> None:
        dist = as_univariate(own_kind(dist), "Truncated: dist")
        low = as_array(-np.inf if low is None else low, "low")
        high = as_array(np.inf if high is None else high, "high")
        try:
            jnp.broadcast_shapes(dist._shape, low.shape, high.shape)
        except ValueError as error:
            raise ValueError(
                f"Truncated: bounds of shapes {low.shape} and {high.shape} do not broadcast "
                f"with draws of shape {dist._shape}."
            ) from error
        first, start, end, log_mass, fault = _cut(dist, low, high)
        self._store(
            dist=dist, low=low, high=high, _first=first, _start=start, _end=end, _log_mass=log_mass
        )
        if is_concrete(fault) and (error_found := fault.error()):
            raise error_found

    if not TYPE_CHECKING:  # Type checkers refuse a constructor that returns another class.

        @functools.wraps(__init__, assigned=())
        def __new__(cls, *arguments: Any, **named: Any) -> Any:
            own = super().__new__(cls, *arguments, **named)
            vector = elliptical_twin(arguments[0] if arguments else named.pop("dist", None))
            return own if vector is None else MultivariateTruncated(vector, *arguments[1:], **named)

    def _requirements(self) -> list[tuple[Array, str]]:
        ordered = self.low <= self.high if self._discrete else self.low < self.high
        return [
            (ordered, "low must be below high"),
            (self._log_mass != -jnp.inf, "the distribution has no mass between low and high"),
        ]

    def _element_fault(self) -> Fault:
        return (
            self.dist._element_fault()
            | super()._element_fault()
            | _precision_fault(self._log_mass, self.low)
        )

    def _stacked(self) -> Distribution:
        dist = self.dist._stacked()
        dist = broadcast_leading(dist, len(dist._vmap_shape), self._shape)
        low, high = (jnp.broadcast_to(x, self._shape) for x in (self.low, self.high))
        return vmap_over(Truncated, len(self._shape))(dist, low, high) if self._shape else self

    def _valid(self) -> Array:
        fine = ~_is_coarse(stop_gradient(self._log_mass))
        return self.dist._valid() & self._meets_requirements() & fine

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._log_mass.shape

    @property
    def _float(self) -> Any:
        return self.dist._float

    @property
    def _discrete(self) -> bool:
        return self.dist._discrete

    @property
    def _pathwise(self) -> bool:
        return self.dist._pathwise

    def _level(self, p: Array, upper: bool) -> TailProbability:
        return self.dist._level(p, upper)

    def _bounds(self) -> tuple[Array, Array]:
        if not self._discrete:
            return self._first, self._end.x
        # The cuts are integers, which cannot be infinite.
        first, last = self.dist._support()
        return _open_if_both(self._first, first, self.low), _open_if_both(
            self._end.x, last, self.high
        )

    def _atom_near(self, x: Array, radius: Array) -> tuple[Array, Array]:
        moved, atom = self.dist._atom_near(x, radius)
        atom &= (moved >= self.low) & (moved <= self.high)
        return jnp.where(atom, moved, x), atom

    def _log_prob(self, x: Array) -> Array:
        value = self.dist._log_prob(x) - self._log_mass
        return jnp.where((x < self.low) | (x > self.high), -jnp.inf, value)

    def _landmarks(self) -> list[Array]:
        return self.dist._landmarks()

    def _vanished_mass(self, x: Array) -> Array:
        mass = self.dist._vanished_mass(x) * jnp.exp(jnp.minimum(-self._log_mass, 40))
        return jnp.where((x < self.low) | (x > self.high), 0, mass)

    def _vanishing_outcomes(self) -> list[Array]:
        added = tuple(range(1, 1 + len(self._shape) - len(self.dist._shape)))
        return [jnp.expand_dims(x, added) for x in self.dist._vanishing_outcomes()]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        start, end = self._start, self._end
        below, above = (x < self._first) | (x == start.x), x >= end.x
        inner = jnp.where(below | above, interior_point(start.x, end.x).astype(x.dtype), x)
        cut = _Cut(inner, *self.dist._log_tails(inner))
        log_cdf = _log_mass_between(self.dist, start, cut) - self._log_mass
        log_sf = _log_mass_between(self.dist, cut, end) - self._log_mass
        return from_smaller(
            jnp.where(below, -jnp.inf, jnp.where(above, 0, log_cdf)),
            jnp.where(above, -jnp.inf, jnp.where(below, 0, log_sf)),
        )

    def _invert(self, level: TailProbability) -> Array:
        if self._discrete:
            return self._solve(level)
        start, end = self._start, self._end
        # The uncut distribution has F(low) + u mass below the quantile. Its smaller tail is taken.
        upper = jnp.exp(start.log_cdf) + level.cdf * jnp.exp(self._log_mass) > 0.5
        inner = TailProbability(level.value, level.upper ^ upper, level.form).log_cdf
        log_tail = jnp.logaddexp(
            jnp.where(upper, end.log_sf, start.log_cdf), inner + self._log_mass
        )
        x = self._near_bound(level, self.dist._invert(TailProbability(log_tail, upper, "log")))
        return with_derivatives(jnp.clip(x, self._first, end.x), lambda x: x, x)

    def _near_bound(self, level: TailProbability, x: Array) -> Array:
        """Replaces `x` by a step from the nearer bound, where the uncut tail barely changes."""
        ends = _Cut(*map(jnp.stack, zip(self._start, self._end, strict=True)))
        inside = jnp.where(jnp.isfinite(ends.x), ends.x, interior_point(*ends.x))
        rims = self.dist._log_prob(inside)
        log_tails = stop_gradient(jnp.minimum(ends.log_cdf, ends.log_sf))
        # Inversion loses eps / change, and the midpoint rule change^2. So a step is near if it
        # changes the tail by less than this limit, which takes the log mass `reach`.
        log_limits = jnp.log(eps(x) * (1 + jnp.abs(log_tails))) / 3
        reaches = jnp.where(jnp.isfinite(log_tails + rims), log_tails + log_limits, -jnp.inf)
        bound, rim, reach, log_limit = (
            jnp.where(level.upper, pair[1], pair[0]) for pair in (ends.x, rims, reaches, log_limits)
        )
        log_step = level.log_tail + self._log_mass
        near = log_step < reach
        origin, inwards = jnp.where(near, bound, stop_gradient(x)), jnp.where(level.upper, -1, 1)
        rough = inwards * jnp.exp(jnp.where(near, log_step - rim, -jnp.inf))
        middle = self.dist._log_prob(origin + rough / 2)
        near &= jnp.abs(middle - rim) < 4 * jnp.exp(log_limit)
        return jnp.where(near, origin + inwards * jnp.exp(jnp.where(near, log_step - middle, 0)), x)

    def _jumps(self) -> list[Jump]:
        low, high = self._support()
        return super()._jumps() + [
            Jump(
                jnp.broadcast_to(x, self._shape),
                jnp.where((x > low) & (x < high), lost * jnp.exp(-self._log_mass), 0),
                kind,
            )
            for x, lost, kind in self.dist._jumps()
        ]

    def _refuse_bare_gradient(self) -> None:
        self.dist._refuse_bare_gradient()


@compiled()
@broadcasting
def _cut(dist: Univariate, low: Array, high: Array) -> tuple[Array, _Cut, _Cut, Array, Fault]:
    first, last = dist._support()
    if dist._discrete:
        dtype = dist._spec.dtype
        # Casts saturate, so an infinite bound becomes the extreme integer.
        low, high = jnp.ceil(low).astype(dtype), jnp.floor(high).astype(dtype)
        first = jnp.maximum(saturating_cast(first, dtype), jnp.iinfo(dtype).min + 2)
        last = saturating_cast(last, dtype)
    else:
        low, high = low.astype(dist._float), high.astype(dist._float)
    low, high, first, last = jnp.broadcast_arrays(low, high, first, last)
    whole_below, whole_above = low <= first, high >= last
    least = jnp.where(low < first, first, low)
    left, right = _cut_below(dist, least), jnp.where(high > last, last, high)

    # On its own bounds a distribution's tails have no finite derivatives.
    cuts = jnp.where(
        jnp.stack([whole_below, whole_above]), interior_point(left, right), jnp.stack([left, right])
    )
    log_cdf, log_sf = dist._log_tails(cuts)
    start = _Cut(
        left, jnp.where(whole_below, -jnp.inf, log_cdf[0]), jnp.where(whole_below, 0, log_sf[0])
    )
    end = _Cut(
        right, jnp.where(whole_above, 0, log_cdf[1]), jnp.where(whole_above, -jnp.inf, log_sf[1])
    )
    log_mass = jnp.where(left >= right, -jnp.inf, _log_mass_between(dist, start, end))
    return least, start, end, log_mass, _precision_fault(log_mass, low)


def _open_if_both(cut: Array, own: Array, given: Array) -> Array:
    """An integer cut, or infinity where the distribution's own bound and the given one both are."""
    if not (jnp.issubdtype(own.dtype, jnp.floating) and jnp.issubdtype(given.dtype, jnp.floating)):
        return cut
    own, given = (jnp.broadcast_to(stop_gradient(x), cut.shape) for x in (own, given))
    return jnp.where(jnp.isinf(own) & jnp.isinf(given), own, cut)


def _cut_below(dist: Univariate, x: Array) -> Array:
    """The point whose CDF is P(X < x)."""
    if dist._discrete:
        return x - 1
    return just_below(x) if dist._may_have_atoms else x


def _is_coarse(log_mass: Array) -> Array:
    return jnp.isfinite(log_mass) & (eps(log_mass) * -log_mass > USELESS_GRAIN)


def _precision_fault(log_mass: Array, low: Array) -> Fault:
    return Fault.when(jnp.any(_is_coarse(log_mass)), Status.PRECISION_LIMIT, low)


def _log_mass_between(dist: Univariate, start: _Cut, end: _Cut) -> Array:
    """The difference of two tails or, where that cancels, the integral of the density."""
    upper = start.log_sf < end.log_cdf
    larger = jnp.where(upper, start.log_sf, end.log_cdf)
    smaller = jnp.where(upper, end.log_sf, start.log_cdf)
    difference = log_difference(larger, smaller)
    if dist._discrete:
        return difference
    close = (larger - smaller < 0.1) & (end.x > start.x)
    origin = jnp.where(close, start.x, interior_point(start.x, end.x))
    width = jnp.where(close, end.x - start.x, 0)
    places, weights = (expand_like(x, width[None]) for x in gauss_rule(4, width.dtype))
    values = dist._log_prob(origin + places * width) + jnp.log(weights)
    integral = log_sum(values) + jnp.log(jnp.where(close, width, 1))
    # The density need not be smooth, so the rule must agree with the tails as far as they hold.
    disagreement = jnp.abs(jnp.exp(integral - larger) - jnp.exp(difference - larger))
    trusted = close & (disagreement < 32 * eps(width) * (1 + jnp.abs(larger)))
    return jnp.where(trusted, integral, difference)
