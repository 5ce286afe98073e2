"""How the draws of a Sample depend on each other, which decides its error formula.

An estimate's error is a sum of terms, one a draw: weight * (f - estimate). A design says
how large that sum is likely to be.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.backend.words import power_of_two_in
from jaxmc.core.pytree import pytree, static
from jaxmc.numerics.quadrature_error import coarsening_error
from jaxmc.tracing.driver import padded_size

# A chance of up to 3 / n can leave no trace in n draws; that is twice this over n.
UNSEEN = 1.5
# How many aligned blocks of a Sobol set are judged as sets of their own.
BLOCKS = 4


class Design:
    """The dependence among draws."""

    # The error, in draws' weights, that a jump in `f` can hide between low-discrepancy points.
    unseen = 0.0
    # Whether the error is one of discretisation, to which no sampling theory applies.
    deterministic = False
    # Whether neighbouring draws are alike, so that extremes come in clusters.
    serial = False
    # Whether the draws fall into independent sets, as `set_sums` needs.
    has_sets = False

    @property
    def even(self) -> bool:
        """Whether the points have low discrepancy, and so leave little error in the bulk."""
        return False

    @property
    def runs(self) -> int:
        """How many equal runs of draws there are that padding may follow; 0 if it may not."""
        return 0

    def padded(self, rows: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Rows and weights padded to their size bucket with copies, and which are real."""
        length = len(rows) // max(self.runs, 1)
        spare = padded_size(length, rows.size // length) - length
        if not (self.runs and spare):
            return rows, weights, jnp.ones(len(rows), bool)

        def pad(x: Array, mode: str) -> Array:
            widths = [(0, 0), (0, spare)] + [(0, 0)] * (x.ndim - 1)
            runs = jnp.pad(x.reshape(self.runs, length, *x.shape[1:]), widths, mode)
            return runs.reshape(-1, *x.shape[1:])

        real = pad(jnp.ones(len(rows), bool), "constant")
        return pad(rows, "edge"), pad(weights, "constant"), real

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        """The variance of the sum of each column of `terms`, and its degrees of freedom.

        Args:
            terms: One row a draw, scaled to be of order one at most.
            weights: The draws' normalised weights, as a column.
            n: The number of draws. Any other rows are padding, with no weight or term.
        """
        raise NotImplementedError

    def set_sums(self, rows: Array) -> Array:
        """For each draw, the sum of the rows of all draws that depend on it, its own included."""
        raise NotImplementedError

    def arrival(self, n: int) -> tuple[Array, int]:
        """The order in which the draws came, and how many make a balanced round."""
        raise TypeError(f"There is no running estimate for {self.describe()}.")

    def describe(self) -> str:
        """The draws, in words."""
        raise NotImplementedError


@pytree
class Independent(Design):
    """Independent draws."""

    runs = 1
    has_sets = True

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        # Each draw pulls the estimate towards itself, by its weight.
        squares = terms**2 / jnp.maximum(1 - weights, jnp.finfo(terms.dtype).eps)
        return jnp.sum(squares, axis=0), satterthwaite(squares, n)

    def set_sums(self, rows: Array) -> Array:
        return rows

    def arrival(self, n: int) -> tuple[Array, int]:
        return jnp.arange(n), 1

    def describe(self) -> str:
        return "independent draws"


@pytree
class Replicates(Design):
    """Independent sets of dependent points. Draw i belongs to set i modulo `count`."""

    count: int = static()
    kind: str = static()
    unseen = UNSEEN
    runs = 1
    has_sets = True

    @property
    def even(self) -> bool:
        return self.kind != "antithetic"

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        padded = jnp.pad(terms, ((0, -len(terms) % self.count), (0, 0)))
        rows = padded.reshape(-1, self.count, terms.shape[1])
        variance, df = replicate_error(jnp.sum(rows, axis=0), self.count)
        if self.kind != "sobol":
            return variance, df
        length = power_of_two_in(jnp.maximum(n // (BLOCKS * self.count), 1))
        block = jnp.arange(len(rows), dtype=jnp.int32) // length
        member = (block[None] == jnp.arange(BLOCKS)[:, None]).astype(rows.dtype)
        sums = jnp.tensordot(member, rows, 1, precision="highest")
        real = jnp.broadcast_to((jnp.arange(BLOCKS) < n // self.count)[:, None], sums.shape[:2])
        return jnp.maximum(variance, block_variance(sums, real)), df

    def set_sums(self, rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, -len(rows) % self.count), (0, 0)))
        sums = jnp.sum(padded.reshape(-1, self.count, rows.shape[1]), axis=0)
        return jnp.tile(sums, (len(padded) // self.count, 1))[: len(rows)]

    def arrival(self, n: int) -> tuple[Array, int]:
        index = jnp.arange(n)
        if self.kind == "antithetic":
            return 2 * (index % self.count) + index // self.count, 2
        return index, self.count

    def describe(self) -> str:
        return f"draws in {self.count:,} {self.kind} sets"


@pytree
class ConsecutiveSets(Replicates):
    """Independent sets of equal size, one after another."""

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        index = jnp.arange(len(terms))
        interleaved = index % self.count * (n // self.count) + index // self.count
        return super().error(terms[jnp.where(index < n, interleaved, index)], weights, n)

    def set_sums(self, rows: Array) -> Array:
        sums = jnp.sum(rows.reshape(self.count, -1, rows.shape[1]), axis=1)
        return jnp.repeat(sums, len(rows) // self.count, axis=0)

    def arrival(self, n: int) -> tuple[Array, int]:
        number, place = jnp.divmod(jnp.arange(n), n // self.count)
        return place * self.count + number, self.count


@pytree
class Midpoints(Design):
    """Draws at evenly spaced levels."""

    unseen = 0.3  # A jump is never more than half a step from where the rule puts it.

    def error(self, terms: Array, weights: Array, n: Any) -> tuple[Array, Array]:
        error = coarsening_error(terms)
        return error**2, jnp.full_like(error, jnp.inf)

    def describe(self) -> str:
        return "midpoints"


def replicate_error(sums: Array, count: Any) -> tuple[Array, Array]:
    """The variance of the total of `count` centred sums, and its degrees of freedom."""
    squares = sums**2 * (count / jnp.maximum(count - 1, 1)).astype(sums.dtype)
    return jnp.sum(squares, axis=0), satterthwaite(squares, count)


def block_variance(sums: Array, real: Array) -> Array:
    """A floor on the variance of a total over a few Sobol sets, from the sums of their blocks.

    A few sets can agree by chance, above all across a jump or in a skewed tail. Aligned blocks of
    a set are nets too, and there are more of them. With a jump the sum over a whole set varies as
    much as that over a block. For a smooth function it varies less, by half in its root at most.

    Args:
        sums: Of shape (blocks, sets, columns).
        real: Which of them count.
    """
    count = jnp.sum(real, dtype=sums.dtype)
    mean = jnp.sum(sums, axis=(0, 1), keepdims=True, where=real[..., None]) / count
    squares = jnp.sum((sums - mean) ** 2, axis=(0, 1), where=real[..., None])
    return jnp.sum(real[0], dtype=sums.dtype) * squares / jnp.maximum(count - 1, 1)


def extremes(rows: Array) -> Array:
    """Of each column, ignoring NaN: the least value, that again or NaN, and the next above it.

    Then the same for the greatest, in reverse. The extremes of several such results are those of
    all their rows.
    """

    def lowest(rows: Array) -> list[Array]:
        least = jnp.nanmin(rows, axis=0)
        again = jnp.where(jnp.sum(rows == least[None], axis=0) > 1, least, jnp.nan)
        return [least, again, jnp.nanmin(jnp.where(rows > least[None], rows, jnp.nan), axis=0)]

    return jnp.stack([*lowest(rows), *(-x for x in reversed(lowest(-rows)))])


def jump_of(ends: Array) -> Array:
    """The size of a jump to a plateau at a column's least or greatest value, from its `extremes`.

    Low-discrepancy points can all miss a sliver next to a jump, and then agree without being right.
    """
    return jnp.nan_to_num(jnp.fmax(ends[2] - ends[1], ends[4] - ends[3]))


def satterthwaite(squares: Array, n: Any) -> Array:
    """The degrees of freedom of a sum of independent squares: few, if a few dominate it."""
    total = jnp.sum(squares, axis=0)
    fractions = squares / jnp.where(total > 0, total, 1)[None]
    return satterthwaite_of(jnp.sum(fractions**2, axis=0), n)


def satterthwaite_of(concentration: Array, n: Array | int) -> Array:
    """The same, from the sum of the squared fractions that the `n` squares have of their total."""
    n = jnp.asarray(n, concentration.dtype)
    return jnp.minimum(2 / jnp.maximum(concentration - 1 / n, 1e-30), jnp.maximum(n - 1, 1))
