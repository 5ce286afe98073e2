"""A mixture that grows: Student-t components, of which only those in use cost any time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import take
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import log_add
from jaxmc.samplers.importance.student_mixture import DF, log_height
from jaxmc.tracing.elementary import log1p

S = TypeVar("S")


class Components(NamedTuple):
    """One a row, or a single one. A share of 0 marks a free place."""

    shares: Array
    means: Array
    roots: Array

    @staticmethod
    def one(mean: Array, root: Array, room: int) -> "Components":
        """That component, with room for this many."""
        shares = (jnp.arange(room) == 0).astype(mean.dtype)
        return Components(shares, *(jnp.broadcast_to(x, (room, *x.shape)) for x in (mean, root)))

    def fold(self, visit: Callable[[Array, "Components", S], S], start: S) -> S:
        """Passes a state through `visit`, with the place of each component in use and itself."""
        return over_flagged(self.shares > 0, lambda i, state: visit(i, take(self, i), state), start)

    def at(self, columns: Array) -> tuple[Array, Array, Array]:
        """For a single one: offsets in its units, their squared lengths, and its log density."""
        dim = len(self.means)
        inverse = solve_triangular(self.roots, jnp.eye(dim, dtype=columns.dtype), lower=True)
        offsets = matmul(inverse, columns - self.means[:, None])
        distances = jnp.sum(offsets**2, axis=0)
        height = jnp.log(self.shares) - jnp.sum(jnp.log(jnp.diag(self.roots))) + log_height(DF, dim)
        return offsets, distances, height - (DF + dim) / 2 * log1p(distances / DF)

    def log_densities(self, y: Array) -> Array:
        """Of the mixture, at each row."""
        columns = y.T
        return self.fold(
            lambda _, one, total: log_add(total, one.at(columns)[2]),
            jnp.full_like(y[:, 0], -jnp.inf),
        )

    def put(self, place: Array, one: "Components") -> "Components":
        """With that one in this place."""
        return Components(*(x.at[place].set(new) for x, new in zip(self, one, strict=True)))
