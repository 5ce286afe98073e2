"""The distribution with a given quantile function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_array
from jaxmc.core.gradients import IGNORED, forbid_gradient, implicit_root, with_derivatives
from jaxmc.core.pytree import pytree
from jaxmc.distributions.atoms import just_below, nan_gradient_at_atoms
from jaxmc.distributions.univariate import Jump, Univariate, rare_jumps
from jaxmc.distributions.written_jumps import written_jumps
from jaxmc.numerics.floats import eps, next_towards
from jaxmc.numerics.logspace import log_of_tails, safe_log
from jaxmc.numerics.roots import least_where
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import (
    Traced,
    elementwise,
    require_callable,
    scalar_spec,
    trace,
    trace_scalar,
)
from jaxmc.tracing.switches import has_switches


def from_quantile(quantile: Callable[[Array], Any]) -> "FromQuantile":
    """The distribution of `quantile(U)` for a uniform U: the inverse transform.

    The CDF is found by bisection, and the density from the derivative of `quantile`. If that
    returns integers the distribution is discrete, and has no gradient. The upper tail ends where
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
    _may_have_atoms = True

    def __init__(self, quantile: Traced) -> None:
        rising, gapped = _inspect_quantile(stop_gradient(quantile))
        self._store(_rising=rising, _gapped=gapped, _map=quantile)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [(self._rising, "quantile must be finite on (0, 1) and never fall")]

    @property
    def _float(self) -> Any:
        return jnp.result_type(float)

    @property
    def _discrete(self) -> bool:
        return not jnp.issubdtype(self._map.output_spec.dtype, jnp.floating)

    @property
    def _function(self) -> Callable[[Array], Array]:
        if self._discrete:
            return elementwise(
                forbid_gradient(self._map, "Cannot differentiate an integer quantile function.")
            )
        return elementwise(self._map)

    def _bounds(self) -> tuple[Array, Array]:
        ends = jnp.array([0.0, 1.0])
        limits = stop_gradient(self._function(ends))
        near = self._function(
            jnp.array([jnp.finfo(ends.dtype).tiny, 1 - eps(ends) / 2], ends.dtype)
        )
        near = jnp.where(jnp.isinf(limits), limits, near)
        bounds = with_derivatives(jnp.where(jnp.isnan(limits), near, limits), lambda x: x, near)
        return bounds[0], bounds[1]

    def _invert(self, level: TailProbability) -> Array:
        u = level.cdf.astype(self._float)
        x = self._function(jnp.clip(u, jnp.finfo(u.dtype).tiny, 1 - eps(u) / 2))
        if self._discrete:
            return x
        # Moving a jump moves mass that no draw's derivative shows.
        return with_derivatives(x, lambda p: p[0] * jnp.where(p[1], jnp.nan, 1), (x, self._gapped))

    def _reached(self, x: Array) -> Array:
        """The greatest u whose quantile is at most `x`."""
        function, zero = stop_gradient(self)._function, jnp.zeros(x.shape, self._float)
        beyond = least_where(lambda u: function(u) > stop_gradient(x), zero, zero + 1)
        last = jnp.where(beyond < 1, next_towards(beyond, zero), 1)
        return jnp.where(beyond > 0, last, 0)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        u = self._reached(x)
        if not self._discrete:
            interior = (u > 0) & (u < 1)
            moving = implicit_root(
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
        reached, derivative = jax.jvp(self._function, (inner,), (jnp.ones_like(inner),))
        in_gap = x - reached > 64 * eps(u) * (derivative * inner + jnp.abs(x))
        value = -jnp.log(jnp.where(derivative > 0, derivative, 1))
        value = jnp.where((x < low) | (x > high) | in_gap | ~(derivative > 0), -jnp.inf, value)
        _, mass, atom = stop_gradient(self)._flat_stretch(stop_gradient(x), stop_gradient(x))
        return nan_gradient_at_atoms(jnp.where(atom, safe_log(mass), value), atom, self._map)

    def _written_jumps(self) -> list[Jump]:
        if not has_switches(self, kinks=True):
            return []
        return rare_jumps(*written_jumps(self, _density))

    def _flat_stretch(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The median and the mass of a short range, and whether an atom holds them."""
        ends = jnp.stack([just_below(low.astype(self._float)), high.astype(self._float)])
        first, last = self._reached(ends)
        # Not at an end of the stretch, where the derivative is that of a kink.
        middle = (first + last) / 2
        median, derivative = jax.jvp(self._function, (middle,), (jnp.ones_like(middle),))
        return median, last - first, (last > first) & (derivative == 0)

    def _atom_near(self, x: Array, radius: Array) -> tuple[Array, Array]:
        if self._discrete:
            return x, jnp.full(x.shape, True)
        median, _, atom = stop_gradient(self)._flat_stretch(
            *stop_gradient((x - radius, x + radius))
        )
        return jnp.where(atom, median, x), atom


def _density(dist: "FromQuantile", x: Array) -> Array:
    with jax.named_scope(IGNORED):
        u = dist._tails(x)[0]
    derivative = jax.jvp(dist._map, (u,), (jnp.ones_like(u),))[1]
    return jnp.where(derivative > 0, 1 / derivative, 0)


@compiled()
def _inspect_quantile(quantile: Traced) -> tuple[Array, Array]:
    """Whether the function never falls on a grid, and whether it jumps there."""
    u = jax.nn.sigmoid(jnp.linspace(-12, 12, 4112))
    x = jax.vmap(quantile)(u).astype(u.dtype)
    derivatives = jax.vmap(jax.grad(lambda u: quantile(u).astype(u.dtype)))(u)
    rounding = 64 * eps(u) * (jnp.abs(x[1:]) + jnp.abs(x[:-1]) + 1e-3 * (x[-1] - x[0]))
    steepest = jnp.maximum(derivatives[1:], derivatives[:-1])
    gapped = jnp.any(jnp.diff(x) > 4 * steepest * jnp.diff(u) + rounding)
    return jnp.all(jnp.isfinite(x)) & jnp.all(jnp.diff(x) >= -rounding), gapped
