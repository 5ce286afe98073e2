"""Student's distribution with two degrees of freedom, for peaks that are tilted or have heavy tails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.core.pytree import select
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import effective_size
from jaxmc.samplers.importance.student_mixture import log_height
from jaxmc.tracing.elementary import log1p

_DF = 2


class Ellipse(NamedTuple):
    """One distribution, or one a row: `mean + root @ t`, with a lower triangular root."""

    mean: Array
    root: Array
    inverse: Array

    @staticmethod
    def of(mean: Array, root: Array) -> "Ellipse":
        """A single one."""
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        return Ellipse(mean, root, solve_triangular(root, identity, lower=True))

    def place(self, z: Array, exponentials: Array) -> Array:
        """The draws that rows of normals make, with one exponential each."""
        return self.mean[None] + matmul(z, self.root.T) * jax.lax.rsqrt(exponentials)[:, None]

    def log_density(self, x: Array, dropped: Array | None = None) -> Array:
        """At one point; of the other coordinates, if one is `dropped`."""
        dim, offset = len(x), matmul(self.inverse, x - self.mean)
        log_det = jnp.sum(jnp.log(jnp.diag(self.root)))
        if dropped is not None:
            along = self.inverse[:, dropped]
            length = jnp.linalg.norm(along)
            offset -= along / length * matmul(along / length, offset)
            dim, log_det = dim - 1, log_det + jnp.log(length)
        fall: Array = (_DF + dim) / 2 * log1p(jnp.sum(offset**2) / _DF)
        return -fall - log_det + log_height(_DF, dim)

    def refitted(self, x: Array, weights: Array) -> "Ellipse":
        """A step of EM in its own units, trusted as far as the weights' ESS goes."""
        identity, count = jnp.eye(x.shape[1], dtype=x.dtype), effective_size(weights)
        offsets = jnp.where(weights[:, None] > 0, matmul(x - self.mean[None], self.inverse.T), 0)
        pull = weights / (_DF + jnp.sum(offsets**2, axis=1))
        pull /= jnp.sum(pull)
        shift, trust = matmul(pull, offsets), count / (count + x.shape[1] ** 2)
        offsets -= shift[None]
        seen = matmul(offsets.T * pull[None], offsets)
        root = matmul(self.root, jnp.linalg.cholesky(identity + trust * (seen - identity)))
        new = Ellipse.of(self.mean + matmul(self.root, trust * shift), root)
        return select(jnp.all(jnp.isfinite(new.inverse + new.mean[None])), new, self)
