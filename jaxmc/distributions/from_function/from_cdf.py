"""Distributions given by their CDF or by their quantile function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import as_array, as_support
from jaxmc.core.gradients import frozen, implicit, refusing, with_derivatives
from jaxmc.core.pytree import pytree
from jaxmc.core.tracing import (
    Traced,
    elementwise,
    require_callable,
    scalar_spec,
    trace,
    trace_scalar,
)
from jaxmc.distributions.atoms import just_below, unfollowed
from jaxmc.distributions.univariate import Univariate
from jaxmc.numerics.floats import eps, next_towards
from jaxmc.numerics.logspace import log_of_tails, safe_log
from jaxmc.numerics.roots import least_where
from jaxmc.points.tail_probability import Level

# Beyond this a function may overflow to NaN, and a CDF is then taken to have reached its limit.
_HUGE = 1e15
_CHECKS = 257


def from_cdf(
    cdf: Callable[[Array], Any],
    *,
    support: tuple[Any, Any] = (-np.inf, np.inf),
    sf: Callable[[Array], Any] | None = None,
) -> "FromCdf":
    """The distribution with this CDF, which may have atoms and flat stretches.

    The quantile is the generalised inverse, found to the last bit by bisection. `log_prob`
    is the log of an atom's mass at an atom, and of the CDF's slope elsewhere. Draws are
    differentiable in whatever `cdf` closes over. An atom may change its mass but not its
    place, unless it is a bound of `support`.

    Args:
        cdf: Takes one scalar. It is checked on a grid to rise from 0 to 1.
        support: The bounds. What the CDF puts beyond them becomes an atom on them.
        sf: The survival function. Without it the upper tail is 1 - cdf, which ends at the
            spacing of floats below 1.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> dist = mc.from_cdf(lambda x: 1 - 0.5 * jnp.exp(-x), support=(0, jnp.inf))
        >>> print(dist.quantile([0.2, 0.5, 0.75]).round(4))
        [0.     0.     0.6931]
    """
    low, high = as_support(support)
    spec = scalar_spec(low.dtype)
    upper = None if sf is None else trace_scalar(sf, spec, "sf", low.dtype)
    return FromCdf(trace_scalar(cdf, spec, "cdf", low.dtype), upper, low, high)


@pytree
class FromCdf(Univariate):
    """What `from_cdf` returns."""

    low: Array
    high: Array
    _below: Traced
    _above: Traced | None
    _rising: Array

    def __init__(self, below: Traced, above: Traced | None, low: Array, high: Array) -> None:
        vars(self).update(low=low, high=high, _below=below, _above=above, _rising=None, _rank=0)
        self._store(_rising=_is_cdf(frozen(self)))

    def _requirements(self) -> list[tuple[Array, str]]:
        message = (
            "cdf must rise from 0 to 1 without NaN, and sf be 1 - cdf; if they hold only on part "
            "of the line, give `support`"
        )
        return [(self._rising, message)]

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _float(self) -> Any:
        return self.low.dtype

    def _bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _tails(self, x: Array) -> tuple[Array, Array]:
        x = x.astype(self._float)
        below, above = (x < self.low) | (x == -jnp.inf), x >= self.high
        margin = jnp.minimum(1, self.high / 2 - self.low / 2)
        middle = frozen(jnp.clip(0, self.low + margin, self.high - margin))
        inner = jnp.where(below | above, middle, x)
        cdf = elementwise(self._below)(inner)
        sf = 1 - cdf if self._above is None else elementwise(self._above)(inner)
        lost = jnp.isnan(cdf + sf) & (jnp.abs(x) > _HUGE)
        below, above = below | (lost & (x < 0)), above | (lost & (x > 0))
        cdf = jnp.where(below, 0, jnp.where(above, 1, cdf))
        sf = jnp.where(below, 1, jnp.where(above, 0, sf))
        return cdf, sf

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_of_tails(*self._tails(x))

    def _step(self, x: Array) -> tuple[Array, Array, Array]:
        """The mass and the slope at `x`, and whether that mass is an atom."""
        x = x.astype(self._float)
        before = just_below(x)
        (cdf, sf), (slope, _) = jax.jvp(self._tails, (x,), (jnp.ones_like(x),))
        earlier = self._tails(before)
        mass = jnp.where(sf < cdf, earlier[1] - sf, cdf - earlier[0])
        grain = 64 * eps(x) * (cdf if self._above is None else jnp.minimum(cdf, sf))
        continuous = jnp.nan_to_num(jnp.abs(slope)) * (x - before)
        return mass, slope, frozen(mass > grain + 64 * continuous + jnp.finfo(x.dtype).tiny ** 0.5)

    def _log_prob(self, x: Array) -> Array:
        mass, slope, atom = self._step(x)
        return safe_log(jnp.where(atom, mass, slope))

    def _still_quantile(self, level: Level) -> Array:
        law, level = frozen((self, level.astype(self._float)))
        # A rounded CDF may never come nearer to 1 than this.
        floor = jnp.where(level.upper & (self._above is None), eps(level.value) / 2, 0)
        return law._solve(Level(jnp.maximum(level.tail, floor), level.upper, "tail"))

    def _invert(self, level: Level) -> Array:
        x = self._still_quantile(level)
        return with_derivatives(x, _moved_on_cdf, (self, x, level.astype(self._float)))

    def _atom_near(self, x: Array, radius: Array) -> tuple[Array, Array]:
        law, low, high = frozen((self, x - radius, x + radius))
        # An atom has nearly all the mass of so short a range, and so holds its median.
        cdf, sf = (jnp.mean(p, axis=0) for p in law._tails(jnp.stack([just_below(low), high])))
        median = law._still_quantile(Level(jnp.minimum(cdf, sf), sf < cdf, "tail"))
        median = jnp.clip(median, low, high).astype(x.dtype)
        atom = law._step(median)[2]
        return jnp.where(atom, median, x), atom

    @property
    def _may_have_atoms(self) -> bool:
        return True

    @property
    def _may_separate(self) -> bool:
        return True

    def _separated(self) -> Array:
        law = frozen(self)
        levels = (jnp.arange(_CHECKS, dtype=self._float) + 0.5) / _CHECKS
        x = law._still_quantile(Level.from_uniform(levels))
        gaps, atom = jnp.diff(x), law._step(x)[2][:-1]
        slope = law._step(x[:-1] + gaps / 2)[1]
        valley = (slope * gaps * _CHECKS < 0.02) & ~atom
        return jnp.any((gaps > 0) & (valley | (slope == 0)))


def _moved_on_cdf(params: tuple[FromCdf, Array, Level]) -> Array:
    law, x, level = params
    _, slope, atom = frozen(law)._step(x)
    still = atom | ~(slope > 0)
    typical = x.ravel()[jnp.argmin(still)]

    def shortfall(params: tuple[FromCdf, Level, Array], x: Array) -> Array:
        law, level, still = params
        cdf, sf = law._tails(x)
        return jnp.where(still, x, jnp.where(level.upper, sf, cdf) - level.tail)

    moved = implicit(jnp.where(still, typical, x), shortfall, (law, level, still))
    return jnp.where(x == law.low, law.low, jnp.where(x == law.high, law.high, moved))


@jax.jit
def _is_cdf(law: FromCdf) -> Array:
    sizes = jnp.logspace(-15, 30, _CHECKS, dtype=law._float)
    starts = [jnp.where(jnp.isfinite(bound), bound, 0) for bound in (law.low, law.high)]
    x = jnp.sort(jnp.concatenate([starts[0] + sizes, starts[1] - sizes, starts[1] + sizes]))
    cdf, sf = law._tails(x)
    slack = 64 * eps(x)
    within = jnp.all((cdf > -slack) & (cdf < 1 + slack) & (jnp.abs(cdf + sf - 1) < 1e-3))
    ends = (cdf[0] < 1e-3) | jnp.isfinite(law.low), cdf[-1] > 1 - 1e-3
    return within & jnp.all(jnp.diff(cdf) > -slack) & ends[0] & ends[1] & (law.low < law.high)


def from_quantile(quantile: Callable[[Array], Any]) -> "FromQuantile":
    """The distribution of `quantile(U)` for a uniform U: the inverse transform.

    The CDF is found by bisection, and the density from the slope of `quantile`. If that
    returns integers the law is discrete, and has no gradient. The upper tail ends where
    floats below 1 do.

    Args:
        quantile: Takes one number in (0, 1). It is checked on a grid not to fall.

    Examples:
        >>> import jaxmc as mc
        >>> print(f"{mc.from_quantile(lambda u: u**2).cdf(0.25):.4f}")
        0.5000
    """
    require_callable(quantile, "quantile")
    spec = scalar_spec(jnp.result_type(float))
    traced = trace(lambda u: as_array(quantile(u), "the value of quantile"), spec, name="quantile")
    counts = not jnp.issubdtype(traced.output_spec.dtype, jnp.floating)
    return FromQuantile(
        trace_scalar(traced, spec, "quantile", jnp.result_type(int if counts else float))
    )


@pytree
class FromQuantile(Univariate):
    """What `from_quantile` returns."""

    _rising: Array
    _gapped: Array
    _map: Traced

    def __init__(self, quantile: Traced) -> None:
        rising, gapped = _inspect_quantile(frozen(quantile))
        self._store(_rising=rising, _gapped=gapped, _map=quantile)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [(self._rising, "quantile must be finite on (0, 1) and never fall")]

    @property
    def _shape(self) -> tuple[int, ...]:
        return ()

    @property
    def _float(self) -> Any:
        return jnp.result_type(float)

    @property
    def _discrete(self) -> bool:
        return not jnp.issubdtype(self._map.output_spec.dtype, jnp.floating)

    @property
    def _may_have_atoms(self) -> bool:
        return True

    @property
    def _function(self) -> Callable[[Array], Array]:
        if self._discrete:
            return elementwise(
                refusing(self._map, "Cannot differentiate an integer quantile function.")
            )
        return elementwise(self._map)

    def _bounds(self) -> tuple[Array, Array]:
        ends = jnp.array([0.0, 1.0])
        limits = frozen(self._function(ends))
        near = self._function(
            jnp.array([jnp.finfo(ends.dtype).tiny, 1 - eps(ends) / 2], ends.dtype)
        )
        near = jnp.where(jnp.isinf(limits), limits, near)
        bounds = with_derivatives(jnp.where(jnp.isnan(limits), near, limits), lambda x: x, near)
        return bounds[0], bounds[1]

    def _invert(self, level: Level) -> Array:
        u = level.cdf.astype(self._float)
        x = self._function(jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - eps(u) / 2))
        if self._discrete:
            return x
        # Moving a jump moves mass that no draw's slope shows.
        return with_derivatives(x, lambda p: p[0] * jnp.where(p[1], jnp.nan, 1), (x, self._gapped))

    def _reached(self, x: Array) -> Array:
        """The greatest u whose quantile is at most `x`."""
        function, zero = frozen(self)._function, jnp.zeros(x.shape, self._float)
        beyond = least_where(lambda u: function(u) > frozen(x), zero, zero + 1)
        last = jnp.where(beyond < 1, next_towards(beyond, zero), 1)
        return jnp.where(beyond > 0, last, 0)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        u = self._reached(x)
        if not self._discrete:
            interior = (u > 0) & (u < 1)
            moving = implicit(
                jnp.where(interior, u, 0.5),
                lambda p, u: p[0]._function(u) - p[1],
                (self, jnp.where(interior, x, 0)),
            )
            u = jnp.where(interior, moving, u)
        u = jnp.where(jnp.isnan(x), jnp.nan, u)
        return u, 1 - u

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_of_tails(*self._tails(x))

    def _log_prob(self, x: Array) -> Array:
        u = self._tails(x)[0]
        if self._discrete:
            return jnp.where(x == jnp.floor(x), safe_log(u - self._tails(x - 1)[0]), -jnp.inf)
        low, high = self._bounds()
        inner = jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - eps(u) / 2)
        reached, slope = jax.jvp(self._function, (inner,), (jnp.ones_like(inner),))
        in_gap = x - reached > 64 * eps(u) * (slope * inner + jnp.abs(x))
        value = -jnp.log(jnp.where(slope > 0, slope, 1))
        value = jnp.where((x < low) | (x > high) | in_gap | ~(slope > 0), -jnp.inf, value)
        _, mass, atom = frozen(self)._flat_stretch(frozen(x), frozen(x))
        return unfollowed(jnp.where(atom, safe_log(mass), value), atom, self._map)

    def _flat_stretch(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The median and the mass of a short range, and whether an atom holds them."""
        ends = jnp.stack([just_below(low.astype(self._float)), high.astype(self._float)])
        first, last = self._reached(ends)
        # Not at an end of the stretch, where the slope is that of a kink.
        middle = (first + last) / 2
        median, slope = jax.jvp(self._function, (middle,), (jnp.ones_like(middle),))
        return median, last - first, (last > first) & (slope == 0)

    def _atom_near(self, x: Array, radius: Array) -> tuple[Array, Array]:
        if self._discrete:
            return x, jnp.full(x.shape, True)
        median, _, atom = frozen(self)._flat_stretch(*frozen((x - radius, x + radius)))
        return jnp.where(atom, median, x), atom


@jax.jit
def _inspect_quantile(quantile: Traced) -> tuple[Array, Array]:
    """Whether the function never falls on a grid, and whether it jumps there."""
    u = jax.nn.sigmoid(jnp.linspace(-12, 12, 16 * _CHECKS))
    x = jax.vmap(quantile)(u).astype(u.dtype)
    slopes = jax.vmap(jax.grad(lambda u: quantile(u).astype(u.dtype)))(u)
    rounding = 64 * eps(u) * (jnp.abs(x[1:]) + jnp.abs(x[:-1]) + 1e-3 * (x[-1] - x[0]))
    steepest = jnp.maximum(slopes[1:], slopes[:-1])
    gapped = jnp.any(jnp.diff(x) > 4 * steepest * jnp.diff(u) + rounding)
    return jnp.all(jnp.isfinite(x)) & jnp.all(jnp.diff(x) >= -rounding), gapped
