"""Vectors and matrices with a structure, each the image of an unconstrained vector.

A Jacobian is that of the entries which determine the rest, as the densities of `Dirichlet`,
`Wishart` and `LKJ` are: all shares but the last, or a lower triangle. Arrays that sum to zero are
the exception: like NumPyro's `ZeroSumNormal`, they have the measure of their own subspace.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.poles import held_shares
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps


class Structure:
    """A constraint on one vector, or one matrix."""

    axes: ClassVar[int] = 1
    # What a value must be, in words.
    demand: ClassVar[str]

    def size(self, shape: tuple[int, ...]) -> Any:
        """The `size` that the other methods take, for a leaf of this shape."""
        return shape[-1]

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Whether the last axes of a leaf can hold a value."""
        return shape[-self.axes :] == shape[-1:] * self.axes

    def free_size(self, size: int) -> int:
        """The number of unconstrained coordinates."""
        return size

    def constrain(self, y: Array, size: int) -> tuple[Array, Array]:
        """The value, and the log Jacobian; -inf where the value is on the boundary to rounding."""
        raise NotImplementedError

    def unconstrain(self, x: Array) -> Array:
        """The inverse, for a value that `holds`."""
        raise NotImplementedError

    def holds(self, x: Array) -> Array:
        """Whether a value lies strictly inside."""
        return self.is_near(x) & jnp.all(jnp.isfinite(self.unconstrain(x)))

    def is_near(self, x: Array) -> Array:
        """Whether it meets the equations of the structure, up to a user's rounding."""
        return jnp.asarray(True)


def _slack(x: Array) -> float:
    """Values are often typed to a few digits, or come from float32."""
    return 1e-5 + 2 * len(x) * eps(x)


def _unless(fine: Array, log_jacobian: Array) -> Array:
    return jnp.where(jnp.all(fine), log_jacobian, -jnp.inf)


class Simplex(Structure):
    """Breaks a stick, each time at a sigmoid of what is left."""

    demand = "positive and sum to 1"

    def free_size(self, size: int) -> int:
        return size - 1

    def constrain(self, y: Array, size: int, rates: Array | None = None) -> tuple[Array, Array]:
        """`rates` are those of each share's power law, as in `poles.py`."""
        left = jnp.append(0, jnp.cumsum(jax.nn.log_sigmoid(-y)))
        logs = left + jnp.append(jax.nn.log_sigmoid(y), 0)
        logs, falls = (logs, 0) if rates is None else held_shares(logs, rates)
        x = jnp.exp(logs)
        return x, _unless(x > jnp.finfo(x.dtype).tiny, jnp.sum(logs - falls))

    def unconstrain(self, x: Array) -> Array:
        return jnp.log(x[:-1]) - jnp.log(jnp.cumsum(x[::-1])[::-1][1:])

    def is_near(self, x: Array) -> Array:
        return jnp.abs(jnp.sum(x) - 1) < _slack(x)


class Ordered(Structure):
    """The first entry, and the logs of the steps."""

    demand = "finite and strictly increasing"

    def constrain(self, y: Array, size: int) -> tuple[Array, Array]:
        x = jnp.cumsum(jnp.append(y[:1], jnp.exp(y[1:])))
        return x, _unless(jnp.append(jnp.diff(x) > 0, _is_modest(x)), jnp.sum(y[1:]))

    def unconstrain(self, x: Array) -> Array:
        return jnp.append(x[:1], jnp.log(jnp.diff(x)))


class PositiveOrdered(Structure):
    """The logs of the steps, from 0."""

    demand = "positive, finite and strictly increasing"

    def constrain(self, y: Array, size: int) -> tuple[Array, Array]:
        x, log_jacobian = Ordered().constrain(jnp.append(0, y), size + 1)
        return x[1:], log_jacobian

    def unconstrain(self, x: Array) -> Array:
        return jnp.log(jnp.diff(x, prepend=0))


class Covariance(Structure):
    """The logs of the standard deviations, and then the coordinates of the correlations."""

    axes = 2
    demand = "symmetric and positive definite"

    def free_size(self, size: int) -> int:
        return math.comb(size + 1, 2)

    def constrain(self, y: Array, size: int) -> tuple[Array, Array]:
        unit, log_jacobian = Correlation().constrain(y[size:], size)
        sd = jnp.exp(y[:size])
        log_jacobian += size * math.log(2) + (size + 1) * jnp.sum(y[:size])
        return unit * jnp.outer(sd, sd), _unless(_is_modest(jnp.append(sd, 1 / sd)), log_jacobian)

    def unconstrain(self, x: Array) -> Array:
        return jnp.append(jnp.log(jnp.diag(x)) / 2, Correlation().unconstrain(_correlations(x)))

    def is_near(self, x: Array) -> Array:
        return Correlation().is_near(_correlations(x))


class Correlation(Structure):
    """The inverse hyperbolic tangents of the partial correlations."""

    axes = 2
    demand = "symmetric and positive definite, with a diagonal of ones"

    def free_size(self, size: int) -> int:
        return math.comb(size, 2)

    def constrain(self, y: Array, size: int) -> tuple[Array, Array]:
        root, log_jacobian = correlation_root(y, size)
        # Nearer to singular than this, a user's own Cholesky factor may be NaN.
        return from_root(root, unit=True), _unless(
            jnp.diag(root) ** 2 > 4 * size * eps(y), log_jacobian
        )

    def unconstrain(self, x: Array) -> Array:
        return CorrelationRoot().unconstrain(jnp.linalg.cholesky(x))

    def is_near(self, x: Array) -> Array:
        return jnp.all(jnp.abs(x - x.T) < _slack(x)) & jnp.all(jnp.abs(jnp.diag(x) - 1) < _slack(x))


class CorrelationRoot(Structure):
    """The Cholesky factor of a `Correlation`, in the same coordinates."""

    axes = 2
    demand = "lower triangular, with a positive diagonal and rows of unit length"

    def free_size(self, size: int) -> int:
        return math.comb(size, 2)

    def constrain(self, y: Array, size: int) -> tuple[Array, Array]:
        root, (rows, columns) = correlation_root(y, size)[0], np.tril_indices(size, -1)
        # Each y gives sech^2 for its own entry, and sech for each later one below the diagonal.
        log_jacobian = jnp.sum(jnp.asarray(rows - columns + 1, y.dtype) * _log_sech(y))
        return root, _unless(_is_modest(1 / jnp.diag(root)), log_jacobian)

    def unconstrain(self, x: Array) -> Array:
        rows, columns = np.tril_indices(len(x), -1)
        rest = jnp.sqrt(jnp.cumsum(x[:, ::-1] ** 2, axis=1)[:, ::-1])
        return jnp.arcsinh(x[rows, columns] / rest[rows, columns + 1])

    def is_near(self, x: Array) -> Array:
        return Root().is_near(x) & jnp.all(jnp.abs(jnp.sum(x**2, axis=1) - 1) < _slack(x))


class Root(Structure):
    """A Cholesky factor: the logs of its diagonal, and then the entries below that."""

    axes = 2
    demand = "lower triangular and finite, with a positive diagonal"

    def free_size(self, size: int) -> int:
        return math.comb(size + 1, 2)

    def constrain(self, y: Array, size: int) -> tuple[Array, Array]:
        diagonal = jnp.exp(y[:size])
        root = jnp.diag(diagonal).at[np.tril_indices(size, -1)].set(y[size:])
        return root, _unless(_is_modest(jnp.append(root, 1 / diagonal)), jnp.sum(y[:size]))

    def unconstrain(self, x: Array) -> Array:
        return jnp.append(jnp.log(jnp.diag(x)), x[np.tril_indices(len(x), -1)])

    def is_near(self, x: Array) -> Array:
        return jnp.all(jnp.triu(x, 1) == 0) & jnp.all(jnp.diag(x) > 0)


class ZeroSum(Structure):
    """Orthonormal coordinates, so the Jacobian is 1.

    Along each axis, a reflection swaps the last unit vector with the direction of the sum.
    """

    demand = "finite and sum to 0"

    def size(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[-self.axes :]

    def fits(self, shape: tuple[int, ...]) -> bool:
        return len(shape) >= self.axes

    def free_size(self, size: Any) -> int:
        return math.prod(n - 1 for n in size)

    def constrain(self, y: Array, size: Any) -> tuple[Array, Array]:
        x = self._reflected(jnp.pad(y.reshape([n - 1 for n in size]), (0, 1)))
        return x, _unless(_is_modest(x), jnp.zeros((), y.dtype))

    def unconstrain(self, x: Array) -> Array:
        return self._reflected(x)[(slice(-1),) * self.axes].ravel()

    def is_near(self, x: Array) -> Array:
        sums = jnp.concatenate([jnp.sum(x, axis).ravel() for axis in range(self.axes)])
        return jnp.all(jnp.abs(sums) <= _slack(x.ravel()) * jnp.sum(jnp.abs(x)))

    def _reflected(self, x: Array) -> Array:
        for axis, n in enumerate(x.shape):
            normal = np.full(n, n**-0.5) + (np.arange(n) == n - 1)
            unit = jnp.asarray(normal / np.linalg.norm(normal), x.dtype)
            unit = unit.reshape([n if i == axis else 1 for i in range(x.ndim)])
            x = x - 2 * unit * jnp.sum(unit * x, axis, keepdims=True)
        return x


class ZeroSumMatrix(ZeroSum):
    """The same for the rows and the columns of a matrix, which need not be square."""

    axes = 2
    demand = "finite, with rows and columns that sum to 0"


def _log_sech(y: Array) -> Array:
    return math.log(2) - jnp.logaddexp(y, -y)


def correlation_root(y: Array, size: int) -> tuple[Array, Array]:
    """The Cholesky factor for partial correlations tanh(y), and the log Jacobian of its square."""
    rows, columns = np.tril_indices(size, -1)
    log_sech = _log_sech(y)
    below = jnp.zeros((size, size), y.dtype).at[rows, columns]
    # Each entry takes its share of what the earlier ones leave of its row's unit length.
    left = jnp.exp(jnp.cumsum(jnp.pad(below.set(log_sech)[:, :-1], ((0, 0), (1, 0))), axis=1))
    root = (below.set(jnp.tanh(y)) + jnp.eye(size, dtype=y.dtype)) * left
    return root, jnp.sum(jnp.asarray(size - columns, y.dtype) * log_sech)


def from_root(root: Array, unit: bool = False) -> Array:
    """root @ root.T, exactly symmetric and, if `unit`, with exact ones on its diagonal."""
    square = matmul(root, root.T)
    square = (square + square.T) / 2
    return jnp.where(jnp.eye(len(root), dtype=bool), 1, jnp.clip(square, -1, 1)) if unit else square


def _correlations(x: Array) -> Array:
    sd = jnp.sqrt(jnp.diag(x))
    return x / sd[:, None] / sd[None]


def _is_modest(x: Array) -> Array:
    """Further out squares would overflow, so there is no mass there."""
    return jnp.abs(x) < math.pow(jnp.finfo(x.dtype).max, 0.45)


STRUCTURES: dict[str, Structure] = {
    "simplex": Simplex(),
    "ordered": Ordered(),
    "positive_ordered": PositiveOrdered(),
    "correlation": Correlation(),
    "covariance": Covariance(),
    "corr_cholesky": CorrelationRoot(),
    "lower_cholesky": Root(),
    "zero_sum": ZeroSum(),
    "zero_sum_matrix": ZeroSumMatrix(),
}
