"""How the draws of a Sample depend on each other, which decides its error formula.

An estimate's error is a sum of terms, one a draw: weight * (f - estimate). A design says
how large that sum is likely to be.
"""

import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.pytree import pytree


class Design:
    """The dependence among draws."""

    def error(self, terms: Array, weights: Array) -> tuple[Array, Array]:
        """The variance of the sum of each column of `terms`, and its degrees of freedom.

        Args:
            terms: One row a draw, scaled to be of order one at most.
            weights: The draws' normalised weights, as a column.
        """
        raise NotImplementedError

    def baseline_scale(self, n: int) -> float:
        """Undoes the shrinkage of a covariance whose mean comes from the same draws."""
        return 1.0

    def describe(self) -> str:
        """The draws, in words."""
        raise NotImplementedError


@pytree
class Independent(Design):
    """Independent draws."""

    def error(self, terms: Array, weights: Array) -> tuple[Array, Array]:
        # Each draw pulls the estimate towards itself, by its weight.
        squares = terms**2 / jnp.maximum(1 - weights, jnp.finfo(terms.dtype).eps)
        return jnp.sum(squares, axis=0), satterthwaite(squares)

    def baseline_scale(self, n: int) -> float:
        return n / (n - 1) if n > 1 else jnp.nan

    def describe(self) -> str:
        return "independent draws"


def satterthwaite(squares: Array) -> Array:
    """The degrees of freedom of a sum of independent squares: few, if a few dominate it."""
    n, total = len(squares), jnp.sum(squares, axis=0)
    shares = squares / jnp.where(total > 0, total, 1)[None]
    return jnp.minimum(2 / jnp.maximum(jnp.sum(shares**2, axis=0) - 1 / n, 1e-30), max(n - 1, 1))
