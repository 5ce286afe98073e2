"""The distribution with a given CDF."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_support
from jaxmc.core.gradients import implicit_root, nan_gradient_where, with_derivatives
from jaxmc.core.pytree import pytree
from jaxmc.distributions.atoms import just_below, step_motion
from jaxmc.distributions.univariate import Jump, Univariate, rare_jumps
from jaxmc.distributions.written_jumps import written_jumps
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import log_of_tails, safe_log
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, elementwise, scalar_spec, trace_scalar
from jaxmc.tracing.switches import has_switches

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
    is the log of an atom's mass at an atom, and of the CDF's derivative elsewhere. Draws are
    differentiable in whatever `cdf` closes over, also if that moves an atom.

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
    _may_have_atoms = True
    _may_separate = True

    def __init__(self, below: Traced, above: Traced | None, low: Array, high: Array) -> None:
        vars(self).update(low=low, high=high, _below=below, _above=above, _rising=None, _rank=0)
        self._store(_rising=_is_cdf(stop_gradient(self)))

    def _requirements(self) -> list[tuple[Array, str]]:
        message = (
            "cdf must rise from 0 to 1 without NaN, and sf be 1 - cdf; if they hold only on part "
            "of the line, give `support`"
        )
        return [(self._rising, message)]

    @property
    def _float(self) -> Any:
        return self.low.dtype

    def _bounds(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _tails(self, x: Array) -> tuple[Array, Array]:
        x = x.astype(self._float)
        below, above = (x < self.low) | (x == -jnp.inf), x >= self.high
        margin = jnp.minimum(1, self.high / 2 - self.low / 2)
        middle = stop_gradient(jnp.clip(0, self.low + margin, self.high - margin))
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
        """The mass and the density at `x`, and whether that mass is an atom."""
        x = x.astype(self._float)
        before = just_below(x)
        (cdf, sf), (density, _) = jax.jvp(self._tails, (x,), (jnp.ones_like(x),))
        earlier = self._tails(before)
        mass = jnp.where(sf < cdf, earlier[1] - sf, cdf - earlier[0])
        grain = 64 * eps(x) * (cdf if self._above is None else jnp.minimum(cdf, sf))
        continuous = jnp.nan_to_num(jnp.abs(density)) * (x - before)
        return (
            mass,
            density,
            stop_gradient(mass > grain + 64 * continuous + jnp.finfo(x.dtype).tiny ** 0.5),
        )

    def _log_prob(self, x: Array) -> Array:
        mass, density, atom = self._step(x)
        value = safe_log(jnp.where(atom, mass, density))
        return with_derivatives(value, _unless_its_atom_moves, (value, self._below, x, atom))

    def _written_jumps(self) -> list[Jump]:
        return rare_jumps(*written_jumps(self, _density)) if has_switches(self, kinks=True) else []

    def _still_quantile(self, level: TailProbability) -> Array:
        dist, level = stop_gradient((self, level.astype(self._float)))
        # A rounded CDF may never come nearer to 1 than this.
        floor = jnp.where(level.upper & (self._above is None), eps(level.value) / 2, 0)
        return dist._solve(TailProbability(jnp.maximum(level.tail, floor), level.upper, "tail"))

    def _invert(self, level: TailProbability) -> Array:
        x = self._still_quantile(level)
        return with_derivatives(x, _moved_on_cdf, (self, x, level.astype(self._float)))

    def _atom_near(self, x: Array, radius: Array) -> tuple[Array, Array]:
        dist, low, high = stop_gradient((self, x - radius, x + radius))
        # An atom has nearly all the mass of so short a range, and so holds its median.
        cdf, sf = (jnp.mean(p, axis=0) for p in dist._tails(jnp.stack([just_below(low), high])))
        median = dist._still_quantile(TailProbability(jnp.minimum(cdf, sf), sf < cdf, "tail"))
        median = jnp.clip(median, low, high).astype(x.dtype)
        atom = dist._step(median)[2]
        return jnp.where(atom, median, x), atom

    def _separated(self) -> Array:
        dist = stop_gradient(self)
        levels = (jnp.arange(_CHECKS, dtype=self._float) + 0.5) / _CHECKS
        x = dist._still_quantile(TailProbability.from_uniform(levels))
        gaps, atom = jnp.diff(x), dist._step(x)[2][:-1]
        density = dist._step(x[:-1] + gaps / 2)[1]
        valley = (density * gaps * _CHECKS < 0.02) & ~atom
        return jnp.any((gaps > 0) & (valley | (density == 0)))


def _density(dist: FromCdf, x: Array) -> Array:
    density: Array = jax.jvp(dist._below, (x,), (jnp.ones_like(x),))[1]
    return density


def _unless_its_atom_moves(params: tuple[Array, Traced, Array, Array]) -> Array:
    """The score function cannot see an atom move."""
    value, cdf, x, atom = params
    motion, found = step_motion(cdf, stop_gradient(x).astype(value.dtype))
    return nan_gradient_where(atom & found, value, motion)


def _moved_on_cdf(params: tuple[FromCdf, Array, TailProbability]) -> Array:
    dist, x, level = params
    _, density, atom = stop_gradient(dist)._step(x)
    still = atom | ~(density > 0)
    typical = x.ravel()[jnp.argmin(still)]

    def shortfall(params: tuple[FromCdf, TailProbability, Array], x: Array) -> Array:
        dist, level, still = params
        cdf, sf = dist._tails(x)
        return jnp.where(still, x, jnp.where(level.upper, sf, cdf) - level.tail)

    moved = implicit_root(jnp.where(still, typical, x), shortfall, (dist, level, still))
    moved = jnp.where(atom, x + step_motion(dist._below, x)[0], moved)
    return jnp.where(x == dist.low, dist.low, jnp.where(x == dist.high, dist.high, moved))


@compiled()
def _is_cdf(dist: FromCdf) -> Array:
    sizes = jnp.logspace(-15, 30, _CHECKS, dtype=dist._float)
    starts = [jnp.where(jnp.isfinite(bound), bound, 0) for bound in (dist.low, dist.high)]
    x = jnp.sort(jnp.concatenate([starts[0] + sizes, starts[1] - sizes, starts[1] + sizes]))
    cdf, sf = dist._tails(x)
    slack = 64 * eps(x)
    within = jnp.all((cdf > -slack) & (cdf < 1 + slack) & (jnp.abs(cdf + sf - 1) < 1e-3))
    ends = (cdf[0] < 1e-3) | jnp.isfinite(dist.low), cdf[-1] > 1 - 1e-3
    return within & jnp.all(jnp.diff(cdf) > -slack) & ends[0] & ends[1] & (dist.low < dist.high)
