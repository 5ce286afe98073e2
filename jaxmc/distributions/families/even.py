"""Distributions whose values are equally likely: one value, or a run of integers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.words import residue
from jaxmc.core.arguments import as_array, as_floats
from jaxmc.core.pytree import is_float, pytree
from jaxmc.distributions.discrete import fits_the_integers
from jaxmc.distributions.parameters import as_whole, parameter
from jaxmc.distributions.univariate import Univariate
from jaxmc.distributions.variates.retries import entries, fill
from jaxmc.numerics.floats import saturating_cast
from jaxmc.numerics.logspace import log_of_tails
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability


@pytree
class PointMass(Univariate):
    """The distribution whose every draw is `value`. Its `log_prob` is 0 there, as a mass.

    In a `Mixture` its draws take the type of the other components', which makes a zero-inflated
    distribution. That `log_prob` is the log of a mass on an atom and of a density elsewhere: its
    measure is counting measure on the atoms plus length. So a likelihood may compare distributions
    with the same atoms.

    Examples:
        >>> import jaxmc as mc
        >>> spend = mc.Mixture([0.9, 0.1], [mc.PointMass(0), mc.LogNormal(6, 1)])
        >>> print(f"{spend.log_prob(0):.6f}")
        -0.105361
    """

    value: Array
    _valid, _stacked = Univariate._meets_requirements, Univariate._split_parameters

    def __init__(self, value: Any) -> None:
        if is_float(as_array(value, "value")):
            self._store(value=as_floats(value=value)[0])
        else:
            self._store(value=as_whole(value, "value", "PointMass"))

    def _requirements(self) -> list[tuple[Array, str]]:
        if self._discrete:
            fits = jnp.abs(self.value.astype(float)) < jnp.iinfo(self.value.dtype).max
            return [(fits, "value must be a whole number that fits, among counts")]
        return [(jnp.isfinite(self.value), "value must be finite")]

    def _like(self, dtype: Any) -> "PointMass":
        """The same, with draws of that type."""
        if jnp.issubdtype(dtype, jnp.floating):
            return PointMass(self._nan_if_failed(self.value.astype(dtype)))
        return PointMass(as_whole(self.value, "value", "PointMass"))

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def _discrete(self) -> bool:
        return not is_float(self.value)

    @property
    def _float(self) -> Any:
        return jnp.result_type(self.value, float)

    @property
    def _may_have_atoms(self) -> bool:
        return not self._discrete

    def _atom_near(self, x: Array, radius: Array) -> tuple[Array, Array]:
        atom = (jnp.abs(x - self.value) <= radius) | self._discrete
        return (x if self._discrete else jnp.where(atom, self.value, x)), atom

    def _bounds(self) -> tuple[Array, Array]:
        return self.value, self.value

    def _log_of(self, holds: Array, x: Array) -> Array:
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.where(holds, 0, -jnp.inf)).astype(self._float)

    def _log_prob(self, x: Array) -> Array:
        return self._log_of(x == self.value, x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._log_of(x >= self.value, x), self._log_of(x < self.value, x)

    def _invert(self, level: TailProbability) -> Array:
        return jnp.broadcast_to(self.value, level.value.shape)

    def _mean(self) -> Array:
        return self.value.astype(self._float)

    def _variance(self) -> Array:
        return jnp.zeros(self._shape, self._float)

    _entropy = _variance

    def _expect(self, g: Callable[[Array], Array]) -> Array:
        return g(self.value)


class DiscreteUniform(Univariate, discrete=True):
    """The integers from `low` to `high`, both included, each as likely as the others.

    Examples:
        >>> import jaxmc as mc
        >>> print(mc.DiscreteUniform(1, 6).quantile([0.5, 0.51]), mc.DiscreteUniform(1, 6).mean)
        [3 4] 3.5
    """

    low: Array = parameter(integer=True)
    high: Array = parameter(integer=True)

    def __init__(self, low: Any, high: Any) -> None:
        super().__init__(low, high)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [(self.low <= self.high, "low must not be above high"), *super()._requirements()]

    def _drawable(self) -> tuple[Array, str]:
        return fits_the_integers(self.high.astype(float) - self.low.astype(float), "high - low")

    @property
    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    @property
    def _size(self) -> Array:
        return self._steps(self.low, self.high) + 1

    def _steps(self, first: Array, last: Array) -> Array:
        """Their difference, which may fit only the unsigned integers."""
        return (last - first).astype(f"uint{8 * last.dtype.itemsize}").astype(self._float)

    # Counts stay integers, since float32 cannot tell large ones apart.
    def _log_prob(self, x: Array) -> Array:
        k = saturating_cast(stop_gradient(x), int)
        value = jnp.where(
            (k == x) & (k >= self.low) & (k <= self.high), -jnp.log(self._size), -jnp.inf
        )
        return jnp.where(jnp.isnan(x), jnp.nan, value)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        k = jnp.clip(saturating_cast(jnp.floor(stop_gradient(x)), int), self.low - 1, self.high)
        size = jnp.where(jnp.isnan(x), jnp.nan, self._size)
        return self._steps(self.low - 1, k) / size, self._steps(k, self.high) / size

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return log_of_tails(*self._tails(x))

    def _invert(self, level: TailProbability) -> Array:
        steps = stop_gradient(level.tail) * self._size
        up, down = (
            self.low + jnp.ceil(steps).astype(int) - 1,
            self.high - jnp.floor(steps).astype(int),
        )
        return jnp.clip(jnp.where(level.upper, down, up), self.low, self.high)

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        bounds = jnp.broadcast_arrays(self.low, self.high - self.low + 1)

        def draw(position: Array) -> Array:
            (low, size), (first, second) = entries(bounds, position), stream.bits_at(position)
            if size.dtype == jnp.int32:
                return low + residue(first, second, size.astype(jnp.uint32)).astype(int)
            # 128 bits, since the remainder of 64 would favour the low end of a long run.
            rest, size = jnp.zeros_like(first, jnp.uint64), size.astype(jnp.uint64)
            words = jnp.stack([first, second, *stream.bits_at(position, 1)]).astype(jnp.uint64)

            def add_bit(place: Array, rest: Array) -> Array:
                rest = 2 * rest + (words[place // 32] >> (place % 32).astype(jnp.uint64) & 1)
                return jnp.where(rest >= size, rest - size, rest)

            def short() -> Array:
                return residue(first, second, size.astype(jnp.uint32)).astype(jnp.uint64)

            offset: Array = jax.lax.cond(
                jnp.all(size < 2**32), short, lambda: jax.lax.fori_loop(0, 128, add_bit, rest)
            )
            return low + offset.astype(int)

        return fill(draw, shape, jnp.result_type(int))

    @property
    def mean(self) -> Array:
        return self.low + (self._size - 1) / 2

    @property
    def variance(self) -> Array:
        return (self._size**2 - 1) / 12

    def entropy(self) -> Array:
        return jnp.log(self._size)
