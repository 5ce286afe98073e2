"""Poisson and binomial variates: inversion for a small mean, transformed rejection otherwise."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.distributions.variates.retries import entries, fill, until_accepted
from jaxmc.numerics.floats import eps
from jaxmc.points.stream import Fork, Stream, fraction
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log

# Hörmann's hats hold from this mean on.
LARGE_MEAN = 10
# Far below the finest random level, 2^-65. A mean under 10 falls to it within 64 counts.
_NEGLIGIBLE = 1e-24
_LONGEST_WALK = 64


class Mean(NamedTuple):
    """An integer plus a small float. float32 alone cannot tell counts apart beyond 2^24."""

    whole: Array
    part: Array

    def minus(self, k: Array) -> Array:
        """The mean less a count, which is an integer or a whole float."""
        dtype = self.part.dtype
        exact = (self.whole - k.astype(self.whole.dtype)).astype(dtype)
        if jnp.issubdtype(k.dtype, jnp.floating):
            fits = k < float(jnp.iinfo(self.whole.dtype).max)
            exact = jnp.where(fits, exact, self.whole.astype(dtype) - k.astype(dtype))
        return exact + self.part


class Hat(NamedTuple):
    """The proposal of Hörmann (1993): mean + shift + (2 a / t + b) u.

    Here u is uniform on (-1/2, 1/2) and t = 1/2 - |u|. The mass of the count below that
    point is at most exp(log_bound) / (a / t^2 + b).
    """

    a: Array
    b: Array
    shift: Array
    log_bound: Array


class Counts(Protocol):
    """A pytree of parameters, each a scalar or shaped like a draw."""

    @property
    def mean(self) -> Mean:
        """The mean."""

    def log_mass(self, k: Array) -> Array:
        """log P(X = k), for k >= 0."""

    def log_mass_at_zero(self) -> Array:
        """log P(X = 0)."""

    def ratio(self, k: Array) -> Array:
        """P(X = k + 1) / P(X = k)."""

    def hat(self) -> Hat:
        """The proposal, for a large mean."""


def draws(
    stream: Stream, is_large: Array, small: Counts, large: Counts, shape: tuple[int, ...]
) -> Array:
    """Draws from `large` where `is_large`, else from `small`. Each is valid everywhere."""
    dtype, hat = jnp.result_type(int), large.hat()

    def attempt(position: Array, tries: Array) -> Array:
        return _candidate(stream, *entries((large, hat), position), position, tries)

    def compute(position: Array) -> Array:
        def nothing() -> Array:
            return jnp.zeros_like(position, dtype)

        def by_inversion() -> Array:
            level = TailProbability.from_bits(
                *stream.fork(Fork.SMALL_COUNTS).stored_bits(position), hat.a.dtype
            )
            return _walk(entries(small, position), level)

        many = jax.lax.cond(
            jnp.any(is_large), lambda: until_accepted(attempt, position, dtype), nothing
        )
        few = jax.lax.cond(jnp.all(is_large), nothing, by_inversion)
        return jnp.where(entries(is_large, position), many, few)

    return fill(compute, shape, dtype)


def _candidate(stream: Stream, dist: Counts, hat: Hat, position: Array, tries: Array) -> Array:
    """A count, or -1 if it is refused."""
    dtype = hat.a.dtype
    level = TailProbability.from_bits(*stream.stored_bits(position, 2 * tries), dtype)
    high, low = stream.stored_bits(position, 2 * tries + 1)
    t = level.tail
    offset = (2 * hat.a / t + hat.b) * jnp.where(level.upper, 0.5 - t, t - 0.5)
    offset += dist.mean.part + hat.shift
    # In a wide distribution few floats fall on each count, and not equally many. So the proposal
    # picks a cell of sd / 256 counts, spare bits pick one of them, and the hat is raised to suit.
    width = jnp.maximum(jnp.floor(hat.b * (eps(t) * 2**15 / 2.53)), 1)
    log_bound = hat.log_bound + jnp.where(width > 1, 0.02, 0)
    within = (low & 0xFFFFFF) % width.astype(jnp.uint32)
    k = dist.mean.whole + jnp.floor(offset / width).astype(int) * width.astype(int)
    k += within.astype(int)
    possible = (jnp.abs(offset) < 16 * hat.b) & (k >= 0)  # 40 sd; the rest may have overflowed.
    height = log(fraction(high, low, dtype) * t / (hat.a / t + hat.b * t)) + log_bound
    return jnp.where(possible & (height <= dist.log_mass(jnp.maximum(k, 0))), k, -1)


class _Walker(NamedTuple):
    """A count, its mass, and the mass of all counts passed so far, its own included."""

    k: Array
    mass: Array
    total: Array


def _walk(dist: Counts, level: TailProbability) -> Array:
    """Inversion by summing masses from both ends, since 1 - cdf would lose the upper tail."""
    first = jnp.exp(dist.log_mass_at_zero())

    def up(walker: _Walker) -> _Walker:
        mass = walker.mass * dist.ratio(walker.k)
        moves = mass > _NEGLIGIBLE
        k, mass = jnp.where(moves, walker.k + 1, walker.k), jnp.where(moves, mass, walker.mass)
        return _Walker(k, mass, walker.total + mass)

    def down(walker: _Walker) -> _Walker:
        mass = jnp.where(walker.k > 0, walker.mass / dist.ratio(walker.k - 1), 0)
        return _Walker(walker.k - 1, mass, walker.total + mass)

    bottom = _Walker(jnp.zeros_like(first), first, first)
    top = jax.lax.fori_loop(0, _LONGEST_WALK, lambda _, walker: up(walker), bottom)

    def both(_: Array, state: tuple[_Walker, _Walker, Array]) -> tuple[_Walker, _Walker, Array]:
        rising, falling, passed = state
        passed += jnp.where(level.upper, falling.total, rising.total) < level.tail
        return up(rising), down(falling), passed

    start = bottom, top._replace(total=top.mass), jnp.zeros_like(level.tail, jnp.int8)
    passed = jax.lax.fori_loop(0, jnp.max(top.k).astype(jnp.int32), both, start)[2].astype(int)
    return jnp.where(level.upper, top.k.astype(int) - passed, passed)


def skewed_guess(
    mean: Array, variance: Array, skew: Array | float, level: TailProbability
) -> Array:
    """A quantile by Cornish and Fisher's expansion; `skew` is cumulant 3 over cumulant 2."""
    z, sd = level.normal, jnp.sqrt(variance)
    # Beyond a few sd of score, the parabola would turn back.
    bent = jnp.minimum(jnp.abs(z), 3 * sd + 1)
    return mean + sd * z + skew * (bent * bent - 1) / 6 + 0.5
