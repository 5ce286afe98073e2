"""A finished table, and how it is read."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import count_up_to, lookup
from jaxmc.core.pytree import pytree, take
from jaxmc.numerics.density.cells import Cells, Partition
from jaxmc.numerics.density.curves import Curve
from jaxmc.numerics.logspace import from_smaller, log1mexp


@pytree
class Table:
    """The tails of a law, cell by cell. Not differentiable.

    Cells from `pivot` on hold the upper tail, and the others the lower. As a share s goes
    from 0 to 1, a cell's coordinate goes from `start` by `run`, and its log tail from
    `log_tail` by `rise`. In the two end caps s is negative and unbounded.
    """

    partition: Partition
    pivot: Array
    start: Array
    run: Array
    log_tail: Array
    rise: Array
    forward: Curve
    inverse: Curve
    # The lower log tail at each cell's left edge or, from the pivot on, minus the upper.
    keys: Array
    # Log tails below this have underflowed.
    floor: Array

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """`log_cdf` and `log_sf`."""
        index = self.partition.find(x)
        cells, run = self._cells(index), self.run[index]
        share = (cells.coordinate(jnp.clip(x, cells.left, cells.right)) - self.start[index]) / run
        share = self._read(self.forward, index, jnp.where(run == 0, 0.5, share))
        own = jnp.minimum(self.log_tail[index] + self.rise[index] * share, 0)
        own = jnp.where((own < self.floor) | (share == -jnp.inf), -jnp.inf, own)
        upper, other = index >= self.pivot, log1mexp(own)
        return from_smaller(jnp.where(upper, other, own), jnp.where(upper, own, other))

    def quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The point with these tails; NaN beyond the floor."""
        upper = -log_sf >= self.keys[self.pivot]
        own = jnp.where(upper, log_sf, log_cdf)
        key = jnp.where(upper, -own, own)
        index = jnp.minimum(count_up_to(self.keys[1:], key), self.partition.used - 1)
        rise, cells = self.rise[index], self._cells(index)
        share = self._read(
            self.inverse, index, jnp.where(rise > 0, (own - self.log_tail[index]) / rise, 0)
        )
        x = jnp.clip(
            cells.place(self.start[index] + self.run[index] * share), cells.left, cells.right
        )
        return jnp.where(own < self.floor, jnp.nan, x)

    def _cells(self, index: Array) -> Cells:
        return take(self.partition.cells, index)

    def _read(self, curve: Curve, index: Array, share: Array) -> Array:
        # Row by row: one gather of whole columns would be stored and transposed.
        own: Curve = jax.tree.map(lambda x: [lookup(row, index) for row in x], curve)
        end = (index == 0) | (index == self.partition.used - 1)
        return jnp.where(end, jnp.minimum(share, 1), jnp.clip(own.at(jnp.clip(share, 0, 1)), 0, 1))
