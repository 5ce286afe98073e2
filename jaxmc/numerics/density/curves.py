"""Polynomials between a cell's coordinate and its log tail probability, in both directions.

On these scales both are smooth however far out the cell lies, so the tails need no cut-off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import highest
from jaxmc.backend.elementary import log, log1p
from jaxmc.numerics.density.cell_integrals import DEGREE, STOPS


class Curve(NamedTuple):
    """A polynomial in Newton's form from [0, 1] to [0, 1]; cells lie on the last axis."""

    nodes: Array
    differences: Array

    @staticmethod
    def through(x: Array, y: Array) -> "Curve":
        """The interpolant of points that lie on the first axis."""
        found = [y[0]]
        for order in range(1, len(x)):
            y = (y[1:] - y[:-1]) / (x[order:] - x[:-order])
            found.append(y[0])
        return Curve(x[:-1], jnp.stack(found))

    def at(self, x: Array) -> Array:
        """The value for each cell."""
        value = self.differences[-1]
        for order in reversed(range(DEGREE)):
            value = self.differences[order] + (x - self.nodes[order]) * value
        return value

    def or_identity(self, keep: Array) -> "Curve":
        """The identity in the cells where this is not to be kept."""
        line = (jnp.arange(DEGREE + 1) == 1).astype(self.nodes.dtype)[:, None]
        return Curve(
            jnp.where(keep[None], self.nodes, 0), jnp.where(keep[None], self.differences, line)
        )


class Fit(NamedTuple):
    """Curves from the end of each cell that is nearer its tail.

    Attributes:
        rise: How much the log tail grows across the cell.
        forward: From the share of the cell's span to the share of that rise.
        inverse: The other way.
        relative: The largest error in the log tail at the test points.
        absolute: The largest error in the tail itself.
    """

    rise: Array
    forward: Curve
    inverse: Curve
    relative: Array
    absolute: Array


def fit(parts: Array, beyond: Array, straight: Array) -> Fit:
    """Fits cells whose masses between stops are `parts`, with the mass `beyond` outside them."""
    sums = [parts[0]]
    for part in parts[1:]:
        sums.append(sums[-1] + part)
    within = jnp.stack([jnp.zeros_like(beyond), *sums])
    ratio = within / beyond[None]
    # The ratio overflows only where the density leaps from nothing.
    rises = log1p(jnp.minimum(ratio, jnp.finfo(ratio.dtype).max))
    rise = jnp.where(ratio[-1] < jnp.inf, rises[-1], log(within[-1]) - log(beyond))
    shares = rises / jnp.where(rise > 0, rise, 1)[None]
    stops = jnp.broadcast_to(jnp.asarray(STOPS, parts.dtype)[:, None], shares.shape)
    forward, inverse = (
        Curve.through(stops[::2], shares[::2]),
        Curve.through(shares[::2], stops[::2]),
    )

    slope = (shares[2::2] - shares[:-2:2]) / (stops[2::2] - stops[:-2:2])
    miss = jnp.maximum(
        jnp.abs(jax.vmap(forward.at)(stops[1::2]) - shares[1::2]),
        jnp.abs(jax.vmap(inverse.at)(shares[1::2]) - stops[1::2]) * slope,
    )
    usable = (highest(miss) < 0.05) & ~straight
    miss = jnp.where(usable[None], miss, 1) * rise[None]
    absolute = highest(miss * (beyond[None] + within[1::2]))
    absolute = jnp.where(usable, absolute, within[-1])
    return Fit(
        rise, forward.or_identity(usable), inverse.or_identity(usable), highest(miss), absolute
    )
