"""Tables that turn random bits into an index, in proportion to a vector of weights.

Both kinds hit a tiny weight at its true rate in any precision, and never a zero weight.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.blocks import map_positions
from jaxmc.backend.cpu_fusion import fusion_barrier, lookup
from jaxmc.backend.prefix_sums import running_sum
from jaxmc.core.pytree import broadcasting, pytree, select, vmap_over
from jaxmc.numerics.uint64 import UInt64Pair, apportion
from jaxmc.points.stream import Stream

# Up to this length, comparing all pairs is cheaper than building an alias table.
SHORT = 32
# An alias and the head of its threshold share a word.
MAX_ENTRIES = 2**30
# The cells that each of the parallel sweeps fills. It exceeds the steps of a bisection.
_STRETCH = 32


def build_table(weights: Array) -> "CumulativeTable | AliasTable":
    """The table for each row of valid, constant weights."""
    build: Any = CumulativeTable.build if weights.shape[-1] <= SHORT else AliasTable.build
    table: CumulativeTable | AliasTable = vmap_over(build, weights.ndim - 1)(weights)
    return table


@pytree
class CumulativeTable:
    """A short table: the entries laid along (0, 1), lightest first.

    Floats are finest near 0, so in that order each entry is wide beside their spacing.

    Attributes:
        starts: The fraction of the entries that come before each.
        labels: Each entry's place in that order times `SHORT`, plus its index.
    """

    starts: Array
    labels: Array

    @staticmethod
    def build(weights: Array) -> "CumulativeTable":
        """The table for one vector, with no sort and no loop."""
        index = jnp.arange(len(weights), dtype=jnp.int32)
        own, other = weights[:, None], weights[None]
        before = (other < own) | ((other == own) & (index[None] < index[:, None]))
        starts = jnp.sum(jnp.where(before, other, 0), axis=1) / jnp.sum(weights)
        return CumulativeTable(starts, jnp.sum(before, axis=1, dtype=jnp.int32) * SHORT + index)

    @broadcasting
    def pick(self, u: Array) -> Array:
        """The last entry that starts at or below `u`."""
        return jnp.max(jnp.where(self.starts <= u[..., None], self.labels, 0), axis=-1) % SHORT

    def draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        """Independent indices. `shape` ends with the shape of the rows."""
        return self.pick(stream.uniform(shape, self.starts.dtype)).astype(int)


@pytree
class AliasTable:
    """Walker's table: 2**b equal cells, each shared by its own entry and one other.

    Of 63 random bits, the first b choose a cell and the rest are a coin. The cell's own
    entry is drawn if the coin is below the cell's threshold, and otherwise its alias.

    Attributes:
        heads: The threshold's high word, followed by the b bits of the alias.
        rests: The threshold's low word.
    """

    heads: Array
    rests: Array

    @staticmethod
    def build(weights: Array) -> "AliasTable":
        """The table for one vector, in linear time and in exact arithmetic."""
        bits = (len(weights) - 1).bit_length()
        cell = UInt64Pair.of(2 ** (63 - bits))
        weights = jnp.pad(weights, (0, 2**bits - len(weights)))
        mass = fusion_barrier(lambda: apportion(weights, 2**63))
        # Rounding can leave every one of equal weights short of a cell.
        mass = select((weights == jnp.max(weights)) & (mass < cell), cell, mass)
        owner, alias, lent = _Sweep.over(mass, cell).fill()
        threshold = cell - lent
        words = (threshold.high << bits) | alias.astype(jnp.uint32), threshold.low
        return AliasTable(*(_permuted(word, owner) for word in words))

    def pick(self, random: UInt64Pair, row: Any = 0) -> Array:
        """The index that 64 random bits choose in each `row` of the table."""
        cells = self.heads.shape[-1]
        bits = cells.bit_length() - 1
        own, coin = UInt64Pair(random.high >> 1, random.low).split(63 - bits)
        place = row * cells + own
        # With nothing else in its loop, many of these reads are in flight at once.
        head = fusion_barrier(lambda: lookup(self.heads.ravel(), place))
        # The low word rarely matters; not fetching it halves the memory that draws touch.
        rest = lookup(self.rests.ravel(), jnp.where(coin.high == head >> bits, place, 0))
        alias = (head & (cells - 1)).astype(jnp.int32)
        return jnp.where(coin < UInt64Pair(head >> bits, rest), own, alias)

    def draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        """Independent indices. `shape` ends with the shape of the rows."""
        rows = math.prod(self.heads.shape[:-1])

        def at(position: Array) -> Array:
            random = UInt64Pair(*stream.stored_bits(position))
            return self.pick(random, (position % rows).astype(jnp.int32)).astype(int)

        return map_positions(at, math.prod(shape)).reshape(shape)


@pytree
class _Sweep:
    """The pairing of light entries, which do not fill their cells, with heavy ones.

    The current heavy entry tops up one light cell after another. Once it has less than a
    cell left, the next heavy entry tops up its cell and takes over. Prefix sums tell where
    that sweep stands after any number of steps, so all its stretches can run at once
    (Hübschle-Schneider and Sanders, Parallel weighted random sampling).

    Attributes:
        order: The light entries, then the heavy ones.
        lights: How many are light.
        gaps: For each place in `order` and its end, the sum of the shortfalls or surpluses
            before it.
    """

    order: Array
    lights: Array
    gaps: UInt64Pair

    @staticmethod
    def over(mass: UInt64Pair, cell: UInt64Pair) -> "_Sweep":
        light = mass < cell
        index = jnp.arange(len(light), dtype=jnp.int32)
        count = running_sum(light.astype(jnp.int32))
        order = _permuted(index, jnp.where(light, count - 1, count[-1] + index - count))
        sums = mass[order].distance(cell).running_sum()
        return _Sweep(order, count[-1], jax.tree.map(lambda x: jnp.pad(x, (1, 0)), sums))

    def _surplus(self, heavy: Array) -> UInt64Pair:
        """What the heavy entries can give, up to and including the one at that place."""
        return self.gaps[heavy + 1] - self.gaps[self.lights]

    def _light_is_next(self, step: Array, light: Array) -> Array:
        """Whether a sweep that has filled `step` cells, `light` of them light, fills another."""
        heavy = self.lights + step - light
        # The last heavy entry settles what rounding left over.
        can_give = (heavy >= len(self.order) - 1) | (self.gaps[light] < self._surplus(heavy))
        return (light < self.lights) & can_give

    def _lights_filled(self) -> Array:
        """How many light cells are filled before each step."""
        size = len(self.order)
        starts = jnp.arange(0, size, _STRETCH, dtype=jnp.int32)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = low + (high - low) // 2
            more = (low < high) & self._light_is_next(starts - 1, middle)
            return jnp.where(more, middle + 1, low), jnp.where(more, high, middle)

        def advance(light: Array, offset: Array) -> tuple[Array, Array]:
            return light + self._light_is_next(starts + offset, light), light

        bracket = jnp.zeros_like(starts), jnp.minimum(starts, self.lights)
        first, _ = jax.lax.fori_loop(0, size.bit_length(), halve, bracket)
        return jax.lax.scan(advance, first, jnp.arange(_STRETCH, dtype=jnp.int32))[1].T.ravel()

    def fill(self) -> tuple[Array, Array, UInt64Pair]:
        """For each step: the cell it fills, that cell's alias, and the alias's part of it."""
        size, light = len(self.order), self._lights_filled()
        heavy = self.lights + jnp.arange(size, dtype=jnp.int32) - light
        is_light = jnp.diff(light, append=self.lights) > 0
        given, surplus = self.gaps[light], self._surplus(heavy)
        overdrawn = select(
            (surplus < given) & (heavy < size - 1), given - surplus, UInt64Pair.of(0)
        )
        owner = self.order[jnp.where(is_light, light, heavy)]
        alias = self.order[jnp.where(is_light, heavy, jnp.minimum(heavy + 1, size - 1))]
        return owner, alias, select(is_light, self.gaps[light + 1] - given, overdrawn)


def _permuted(values: Array, places: Array) -> Array:
    return jnp.zeros_like(values).at[places].set(values, unique_indices=True)
