"""Nested rules for the integral of a function that is close to a standard normal density.

Each maps a sequence of points in the unit cube onto the whole space, with Cauchy tails, so that no
range has to be chosen. Each group has a random shift of its own. That makes its estimate unbiased,
and the errors of G groups add up to sqrt(G) times one, where like groups would give G times.

The trapezoid rule starts with 32 to 256 nodes for one effect, and 1,024 or 4,096 for two or three.
Its error is extrapolated from Fourier coefficients, and is often 1,000 times too high for a smooth
density. The Sobol rule starts with 1,024 nodes, takes its error from 8 replicates, and corrects the
bias of each group's log.
"""

import dataclasses
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.words import power_of_two_in
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.points.sobol import BITS, combine_columns, direction_numbers
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.elementary import log

_CLASSES = 8


@dataclasses.dataclass(frozen=True)
class Rule:
    """The sizes of a rule. They count the nodes of one group, and are powers of two.

    Attributes:
        dim: The effects in a group.
        first: The nodes of its first level.
        most: Those of its last.
        block: How many are evaluated at once.
    """

    dim: int
    first: int
    most: int
    block: int

    # A Newton step that promises less than this is not worth taking.
    gain: ClassVar[float]

    @property
    def growth(self) -> int:
        """The ratio of the nodes in one level to those in the level before."""
        raise NotImplementedError

    def blocks(self, size: Array) -> Array:
        """How many hold that many nodes."""
        return jax.lax.div(size, jnp.int32(self.block))

    def shifts(self, stream: Stream, count: int) -> Array:
        """The random words of so many groups."""
        raise NotImplementedError

    def to_line(self, level: TailProbability) -> tuple[Array, Array]:
        """The standardised points for uniform ones, and the log derivative of each coordinate."""
        raise NotImplementedError

    def nodes(self, shifts: Array, number: Array, dtype: Any) -> tuple[Array, Array]:
        """A block of nodes, of shape (block, G, k), and the log Jacobian of each."""
        raise NotImplementedError

    def tally(self, number: Array, size: Array, weights: Array, normal: Array) -> Array:
        """Sums over a block, of shape (..., G), in a level of that size.

        `weights` are those of the integrand, and `normal` those of a standard normal density.
        """
        raise NotImplementedError

    def refined(self, sums: Array) -> Array:
        """The sums of one level, as the next level counts them."""
        return sums

    def estimate(self, sums: Array, size: Array) -> tuple[Array, Array, Array]:
        """The sum of the weights, the log integral, and its error."""
        raise NotImplementedError

    def degrees_of_freedom(self, errors: Array) -> Array:
        """Of the total's error."""
        return jnp.full((), jnp.inf, errors.dtype)

    def is_hopeless(self, size: Array, excess: Array) -> Array:
        """Whether the last level will not bring down an error that is this many times too large."""
        return jnp.zeros((), bool)


def rule_for(count: int, dim: int, n: int | None, is_fixed: bool) -> Rule:
    """The rule for so many groups, with `n` nodes if `is_fixed`, and otherwise up to `n`."""
    # Among many groups, some shift will hit a narrow feature. A few need more nodes for that.
    plenty = int(np.clip(power_of_two_in(2**13 // count), 32, 256))
    kind, least, first, most = {
        1: (Trapezoid, 16, plenty, 2**13),
        2: (Trapezoid, 16**2, 32**2, 2**18),
        3: (Trapezoid, 16**3, 16**3, 2**18),
    }.get(dim, (Sobol, 64, 2**10, 2**20))
    if n is not None:
        growth, most = kind(dim, 0, 0, 0).growth, least
        while most < n:
            most *= growth
        first = most if is_fixed else min(first, most)
    return kind(dim, first, most, min(plenty if count < 2**12 else 16, first))


def _levels(words: Array, dtype: Any) -> TailProbability:
    return TailProbability.from_bits(words, jnp.uint32(2**31), dtype)


def _rational(level: TailProbability) -> tuple[Array, Array]:
    """|t| / (1 - t^2) at t = 2u - 1, and its derivative in u."""
    t, gap = 1 - 2 * level.tail, 4 * level.tail * (1 - level.tail)
    return t / gap, 2 * (1 + t * t) / gap**2


class Trapezoid(Rule):
    """The trapezoid rule in t on (-1, 1), where z = 4.5 t / (1 - t^2), on each axis.

    For an analytic integrand its error falls faster than any power of the nodes. By Poisson's
    formula, that error is the integrand's Fourier coefficient at one cycle a node. Sums over every
    eighth node give the coefficients up to half a cycle, from which it is extrapolated.

    References:
        Trefethen and Weideman (2014). The exponentially convergent trapezoidal rule.
    """

    gain = 1e-3
    # Three quarters of the nodes lie within 8 sd. With 32, a normal's variance errs by 1e-7.
    _WIDTH = 4.5

    @property
    def growth(self) -> int:
        return int(2**self.dim)

    def shifts(self, stream: Stream, count: int) -> Array:
        # Within one cell, so that all groups are far out, and may overflow, in the same rows.
        return stream.bits((count, self.dim))[0] >> (self.first.bit_length() - 1) // self.dim

    def to_line(self, level: TailProbability) -> tuple[Array, Array]:
        size, derivative = _rational(level)
        return self._WIDTH * jnp.where(level.upper, size, -size), log(self._WIDTH * derivative)

    def _grid(self, number: Array) -> Array:
        """The bits of an index go to the axes in turn, so the first 2^(kL) points form a grid."""
        bits = np.arange(self.most.bit_length() - 1)[:, None]
        columns = (bits % self.dim == np.arange(self.dim)) << (BITS - 1 - bits // self.dim)
        index = number.astype(jnp.uint32) * self.block + jnp.arange(self.block, dtype=jnp.uint32)
        return combine_columns(jnp.asarray(columns, jnp.uint32), index)

    def nodes(self, shifts: Array, number: Array, dtype: Any) -> tuple[Array, Array]:
        z, logs = self.to_line(_levels(self._grid(number)[:, None] + shifts[None], dtype))
        return z, jnp.sum(logs, axis=-1)

    def tally(self, number: Array, size: Array, weights: Array, normal: Array) -> Array:
        # Along the diagonals too, since a wall that lies across one shows along no axis.
        steps = itertools.product((-1, 0, 1), repeat=self.dim)
        directions = np.array([step for step in steps if step > (0,) * self.dim], np.int32)
        halvings = jax.lax.div(BITS - 1 - jax.lax.clz(size), jnp.int32(self.dim))
        places = (self._grid(number) >> (BITS - halvings).astype(jnp.uint32)).astype(jnp.int32)
        classes = jnp.sum(directions[:, None] * places[None], axis=-1) & (_CLASSES - 1)
        members = classes[:, None] == np.arange(_CLASSES)[None, :, None]
        return jnp.einsum("dcb,bg->dcg", members.astype(weights.dtype), weights)

    def refined(self, sums: Array) -> Array:
        even = sums[:, : _CLASSES // 2] + sums[:, _CLASSES // 2 :]
        return jnp.stack([even, jnp.zeros_like(even)], axis=2).reshape(sums.shape)

    def estimate(self, sums: Array, size: Array) -> tuple[Array, Array, Array]:
        phases = 2 * np.pi * np.outer([0, 2, 3, 4], np.arange(_CLASSES)) / _CLASSES
        waves = np.stack([np.cos(phases), np.sin(phases)]).astype(sums.dtype)
        real, imaginary = jnp.einsum("pfc,dcg->pfdg", waves, sums)
        total = real[0, :1]
        quarter, between, half = (
            jnp.sqrt((real[i] / total) ** 2 + (imaginary[i] / total) ** 2) + eps(sums)
            for i in (1, 2, 3)
        )
        # Half a cycle shows one phase only, which may be near zero by chance. A power law through
        # the two coefficients before it cannot be.
        half = jnp.maximum(half, 2 * between * jnp.minimum(between / quarter, 1) ** 0.71)
        # A power law again, with a margin. The floor allows for a kink beneath a smooth peak.
        errors = half * jnp.clip(half / quarter, 1 / 10, 1)
        return total[0], jnp.log(total[0] / size), jnp.sqrt(jnp.sum(errors**2, axis=0))


class Sobol(Rule):
    """Importance sampling at Sobol points, in 8 digitally shifted replicates of antithetic pairs.

    A pair cancels the skew, which is most of what the Laplace approximation misses. The estimate is
    divided by that of a standard normal from the same nodes, so it is exact for a normal integrand.
    """

    # The gradient follows the mode, and matches the value only if that has been reached.
    gain = 1e-12

    @property
    def growth(self) -> int:
        return 2

    def shifts(self, stream: Stream, count: int) -> Array:
        return stream.bits((_CLASSES, count, self.dim))[0]

    def to_line(self, level: TailProbability) -> tuple[Array, Array]:
        """A normal quantile, with a cubic term for exponential tails and a Cauchy one beyond.

        Both shrink with the dimension, so that the normal bulk keeps a like share of the points.
        """
        z, (far, far_derivative) = level.absolute_normal, _rational(level)
        cubic, cauchy = 0.8 / self.dim, 0.4 / self.dim
        size = z + cubic * z**3 + cauchy * far
        derivative = (1 + 3 * cubic * z * z) * jnp.exp(z * z / 2 + LOG_SQRT_2PI)
        derivative += cauchy * far_derivative
        return jnp.where(level.upper, size, -size), log(derivative)

    def nodes(self, shifts: Array, number: Array, dtype: Any) -> tuple[Array, Array]:
        points = self.block // (2 * _CLASSES)
        index = number.astype(jnp.uint32) * points + jnp.arange(points, dtype=jnp.uint32)
        words = combine_columns(jnp.asarray(direction_numbers(self.dim)), index)
        z, logs = self.to_line(_levels(words[:, None, None] ^ shifts[None], dtype))
        z, logs = z.reshape(-1, *z.shape[2:]), jnp.sum(logs, axis=-1).reshape(-1, z.shape[2])
        return jnp.concatenate([z, -z]), jnp.concatenate([logs, logs])

    def tally(self, number: Array, size: Array, weights: Array, normal: Array) -> Array:
        both = jnp.stack([weights, normal])
        return jnp.sum(both.reshape(2, -1, _CLASSES, weights.shape[1]), axis=1)

    def estimate(self, sums: Array, size: Array) -> tuple[Array, Array, Array]:
        totals = jnp.sum(sums, axis=1)
        shares = sums / totals[:, None]
        gaps = jnp.stack([shares[0] - shares[1], *(shares - 1 / _CLASSES)])
        variance, above, below = jnp.sum(gaps**2, axis=1) * _CLASSES / (_CLASSES - 1)
        # The log of an unbiased estimate is low by half its variance, which adds up over groups.
        return totals[0], jnp.log(totals[0] / totals[1]) + (above - below) / 2, jnp.sqrt(variance)

    def degrees_of_freedom(self, errors: Array) -> Array:
        """By Welch and Satterthwaite's formula."""
        shares = errors**2 / jnp.sum(errors**2)
        return (_CLASSES - 1) / jnp.nan_to_num(jnp.sum(shares**2), nan=1)

    def is_hopeless(self, size: Array, excess: Array) -> Array:
        return (size >= 2**14) & (excess * size > self.most)
