"""Damped Newton steps for all groups at once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select
from jaxmc.integration.latent.groups import Groups
from jaxmc.numerics.floats import eps

_MOST_STEPS = 100


class Laplace(NamedTuple):
    """A normal approximation for each group: y = centre + scale @ z, z = whiten @ (y - centre).

    Its numbers lie in one array, since XLA compiles a kernel for each array that a loop changes.
    """

    packed: Array

    @staticmethod
    def of(
        centre: Array, scale: Array, whiten: Array, log_det: Array, log_density: Array
    ) -> "Laplace":
        """From arrays with a leading axis of groups. `log_density` is that at the centre."""
        parts = log_density, log_det, centre, scale, whiten
        return Laplace(jnp.concatenate([x.reshape(len(centre), -1) for x in parts], axis=1))

    @staticmethod
    def blank(centre: Array) -> "Laplace":
        """With no density, and zeros for a scale."""
        count, dim = centre.shape
        square, zeros = jnp.zeros((count, dim, dim), centre.dtype), jnp.zeros(count, centre.dtype)
        return Laplace.of(centre, square, square, zeros, zeros - np.inf)

    @property
    def dim(self) -> int:
        """k, from the 2 + k + 2 k^2 numbers of a group."""
        return math.isqrt((self.packed.shape[-1] - 2) // 2)

    @property
    def log_density(self) -> Array:
        return self.packed[:, 0]

    @property
    def log_det(self) -> Array:
        return self.packed[:, 1]

    @property
    def centre(self) -> Array:
        return self.packed[:, 2 : 2 + self.dim]

    @property
    def scale(self) -> Array:
        return self.packed[:, 2 + self.dim : -(self.dim**2)].reshape(-1, self.dim, self.dim)

    @property
    def whiten(self) -> Array:
        return self.packed[:, -(self.dim**2) :].reshape(-1, self.dim, self.dim)

    @property
    def log_mass(self) -> Array:
        """Laplace's estimate of the log integral, less (k / 2) log(2 pi)."""
        return self.log_density + self.log_det

    @property
    def grain(self) -> Array:
        """The spacing of floats at the centre, in standard deviations."""
        return jnp.max(times(jnp.abs(self.whiten), eps(self.packed) * jnp.abs(self.centre)), axis=1)

    @property
    def is_coarse(self) -> Array:
        """Whether the log density is so large that its rounding exceeds Laplace's error."""
        return eps(self.packed) * jnp.abs(self.log_density) > 0.1

    def place(self, z: Array) -> Array:
        """The coordinates of standardised points, of shape (G, k)."""
        return self.centre + times(self.scale, z)

    def exact_step(self, step: Array) -> Array:
        """One like it that spans a few floats or more, and is not rounded either way."""
        size = jnp.maximum(jnp.abs(step), 4 * eps(step) * jnp.abs(self.centre))
        further: Array = jax.lax.optimization_barrier(jnp.abs(self.centre) + size)
        return jnp.where(step < 0, -1, 1) * (further - jnp.abs(self.centre))

    def squared_distance(self, y: Array) -> Array:
        """From the centre, in standard deviations."""
        return jnp.sum(times(self.whiten, y - self.centre) ** 2, axis=-1)

    def moved(self, centre: Array, log_density: Array) -> "Laplace":
        """The same scale about another centre."""
        return Laplace.of(centre, self.scale, self.whiten, self.log_det, log_density)

    def stretched(self, factors: Array) -> "Laplace":
        """With each of its axes longer by a factor."""
        scale, whiten = self.scale * factors[:, None], self.whiten / factors[..., None]
        log_det = self.log_det + jnp.sum(jnp.log(factors), axis=-1)
        return Laplace.of(self.centre, scale, whiten, log_det, self.log_density)


def times(matrices: Array, vectors: Array) -> Array:
    """Each group's matrix times its vector. Small products are faster written out."""
    dim = vectors.shape[-1]
    if dim > 3:
        return jnp.einsum("gij,gj->gi", matrices, vectors)
    first, *rest = (matrices[..., j] * vectors[:, j, None] for j in range(dim))
    return sum(rest, first)


def derivatives(groups: Groups, y: Array) -> tuple[Array, Array, Array]:
    """Each group's log density, gradient and Hessian.

    The groups are independent, so the whole Hessian is block diagonal, and k products give it all.
    """

    def total(y: Array) -> tuple[Array, Array]:
        terms = groups(y)
        return jnp.sum(terms), terms

    def along(axis: Array) -> tuple[tuple[Array, Array], Array]:
        tangent = jnp.broadcast_to(axis, y.shape)
        found, (column, _) = jax.jvp(jax.grad(total, has_aux=True), (y,), (tangent,))
        return found, column

    axes = jnp.eye(y.shape[1], dtype=y.dtype)
    (gradient, terms), hessian = jax.vmap(along, out_axes=(None, 2))(axes)
    return terms, gradient, hessian


def laplace_at(y: Array, log_density: Array, hessian: Array) -> tuple[Laplace, Array]:
    """Also where the density is concave. Elsewhere the size of the Hessian's diagonal serves."""
    dim = y.shape[1]
    identity = jnp.broadcast_to(jnp.eye(dim, dtype=y.dtype), hessian.shape)
    cholesky = jnp.sqrt if dim == 1 else jnp.linalg.cholesky
    lower = cholesky(-hessian)
    concave = jnp.all((lower < jnp.inf) & ((lower > 0) | (identity == 0)), axis=(1, 2))
    sizes = jnp.sqrt(jnp.abs(jax.lax.stop_gradient(hessian)))
    plain = jnp.where((identity > 0) & (sizes > 0) & (sizes < jnp.inf), sizes, identity)
    whiten = select(concave, lower, plain).mT
    scale = 1 / whiten if dim == 1 else solve_triangular(whiten, identity)
    log_det = -jnp.sum(jnp.log(jnp.sum(whiten * identity, axis=2)), axis=1)
    return Laplace.of(y, scale, whiten, log_det, log_density), concave


class _State(NamedTuple):
    best: Laplace
    step: Array
    size: Array
    gap: Array
    going: Array


def newton(groups: Groups, start: Array, wanted: Array, gain: float) -> Laplace:
    """The Laplace approximation at a mode above each `wanted` start; at the start for the others.

    A step that lowers the density is cut to a quarter, and none is over four times the last that
    was taken. One that leaves as far to go as before, as down an exponential wall, is doubled. A
    group stops when a step promises less than `gain`.
    """

    def advance(state: _State, iteration: Array) -> _State:
        best, step, size, gap, going = state
        trial = best.centre + jnp.where(going, size, 0)[:, None] * step
        log_density, gradient, hessian = derivatives(groups, trial)
        new, concave = laplace_at(trial, log_density, hessian)
        whitened = times(new.scale.mT, gradient)
        own_gap = jnp.where(concave, jnp.sum(whitened**2, axis=1) / 2, jnp.inf)
        whitened = jnp.nan_to_num(whitened, posinf=0, neginf=0)
        following = times(new.scale, whitened)
        rounding = 8 * eps(trial) * (1 + jnp.abs(best.log_density))
        better = going & (log_density >= best.log_density - rounding) & (log_density < jnp.inf)
        accepted = better | (iteration == 0)

        before, after = times(new.whiten, step), whitened
        stalled = jnp.sum(before * (after - 0.7 * before), axis=1) > 0
        growth = jnp.sqrt(jnp.sum(before**2, axis=1) / jnp.sum(after**2, axis=1))
        trusted = jnp.where((iteration > 0) & (4 * size * growth < 1), 4 * size * growth, 1)
        size = jnp.where(
            accepted,
            jnp.where(stalled & (trusted == 1), 2 * jnp.maximum(size, 1), trusted),
            size / 4,
        )
        best, step, gap = select(accepted, (new, following, own_gap), (best, step, gap))
        promise = size * jnp.sum(times(best.whiten, step) ** 2, axis=1)
        # Steps still gain digits of the mode once the log density has stopped changing. A coarse
        # group has nothing else to go by.
        noise = (eps(trial) * (1 + jnp.abs(best.log_density))) ** 1.5
        least = jnp.where(best.is_coarse, best.grain**2, jnp.maximum(gain, noise))
        going &= (promise > least) | (accepted & (size < 1))
        return _State(best, step, size, gap, going & jnp.isfinite(best.log_density))

    ones = jnp.ones_like(start[:, 0])
    blank = _State(Laplace.blank(start), jnp.zeros_like(start), ones, ones, wanted)
    end, _ = iterate(
        advance, blank, lambda state: jnp.any(state.going), cap=_MOST_STEPS, at_least_once=True
    )
    # No rule checks a coarse group, so its mass is NaN unless Newton's method has converged.
    best = end.best
    is_stuck = best.is_coarse & ~(end.gap < 64 * eps(ones) * jnp.abs(best.log_density))
    log_det = jnp.where(is_stuck, jnp.nan, best.log_det)
    return Laplace.of(best.centre, best.scale, best.whiten, log_det, best.log_density)
