"""The mode of a density, and the normal approximation there."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.target import Target
from jaxmc.adapt.whitening import MODE_TOL, AffineMap, find_mode
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import require_dimension
from jaxmc.core.gradients import nan_gradient_where, sum_of, with_derivatives
from jaxmc.core.pytree import PyTree, pytree, select, spec_of, take, vmap_over
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.multivariate import MultivariateNormal, MultivariateStudentT
from jaxmc.estimation.display.displayed import Displayed, Rows, entry_table
from jaxmc.estimation.display.printing import range_text, significant_digits, tree_text
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.status import Doubt, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import trace_scalar

# In standard deviations. The search ends within about a hundredth of one.
_LONGEST_STEP = 0.1
_MOST_DIMENSIONS = 4096


@pytree
class LaplaceApproximation(Displayed):
    """A normal approximation. Bounded entries are normal on the log or logit scale.

    A periodic entry is normal on the logit scale of its circle, cut open opposite the mode.

    Attributes:
        mode: Shaped like the start. For a bounded entry it is the mode on that scale,
            mapped back. It prints only the digits that the search can resolve.
        cov: The inverse of minus the Hessian, over the unconstrained coordinates of all entries,
            in the order of their leaves.
        log_normalizer: Laplace's approximation of log Z.
    """

    mode: PyTree
    cov: Array
    log_normalizer: Array
    _coordinates: Coordinates
    _whitening: AffineMap
    _mode_error: PyTree

    def as_proposal(self, *, df: Any = 4, scale: Any = 1) -> Distribution:
        """A Student-t about the mode, widened by `scale`; the normal itself if `df` is None."""

        def of_element(fit: LaplaceApproximation) -> Distribution:
            zero = fit.fault.nan_if_failed(jnp.zeros_like(fit._whitening.shift))
            matrix = scale**2 * jnp.eye(len(zero), dtype=zero.dtype)
            base = (
                MultivariateNormal(zero, matrix)
                if df is None
                else MultivariateStudentT(df, zero, matrix)
            )
            return Proposal(base, fit._coordinates, fit._whitening)

        return vmap_over(of_element, self.status.ndim)(self)

    def _facts(self) -> list[str]:
        mode = tree_text(self.mode, self._mode_error, bare=True)
        return [f"mode {mode}", range_text("log Z", self.log_normalizer, ".2f")]

    def _caption(self) -> str:
        return ", ".join(filter(None, [self._vmap_shape(), *self._facts()[1:]]))

    def _table(self) -> Rows:
        batch_axes = self.status.ndim
        coordinates = self._coordinates
        sd = np.sqrt(np.diagonal(np.asarray(self.cov), axis1=-2, axis2=-1))
        # The coordinates of a structure belong to no one of its entries.
        leaves = zip(
            coordinates.split(sd), coordinates.kinds, jax.tree.leaves(self.mode), strict=True
        )
        columns = {
            "mode": self.mode,
            "sd (unbounded scale)": [
                np.full(x.shape, np.nan) if kind else own for own, kind, x in leaves
            ],
            "error": self._mode_error,
        }
        headings, *rows = entry_table(
            columns,
            lambda mode, sd, error: [
                significant_digits(mode, error),
                f"{sd:.3g}".replace("nan", ""),
                "",
            ],
            batch_axes,
        )
        return [row[:-1] for row in (headings, *rows)]


def laplace(
    log_density: Callable[[PyTree], Any], init: PyTree, *, support: Any = None, throw: bool = True
) -> LaplaceApproximation:
    """Finds the mode by L-BFGS, and the normal approximation there.

    cov = inverse(-Hessian), and log Z = log_density(mode) + log det(2 pi cov) / 2, with no MCSE.
    It is not `.reliable` if the density is far from quadratic within one standard deviation;
    `cov` is then stretched to where the density does fall.

    All three are differentiable in whatever the density closes over and in `support`, by the
    implicit function theorem. A derivative is NaN for a stretched `cov` and its log Z, and for a
    mode on a kink or a wall.

    Args:
        log_density: Takes one point shaped like `init`.
        init: A rough start, of positive density, with at most 4,096 numbers.
        support: As for `adaptive_importance`.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Raises:
        SamplingError: The start has no density, or there is no mode.

    Examples:
        >>> import jaxmc as mc
        >>> fit = mc.laplace(lambda x: -((x - 800) / 3) ** 2 / 2, 0.0)
        >>> print(f"{fit.mode:.1f} {fit.cov[0, 0]:.1f}")
        800.0 9.0
    """
    coordinates, start = Coordinates.of(init, support)
    require_dimension(
        len(coordinates.low), _MOST_DIMENSIONS, "laplace", "It holds a dense Hessian."
    )
    target = Target(trace_scalar(log_density, spec_of(start)), coordinates)
    return _laplace(target, start)._reported(throw)


@compiled()
def _laplace(target: Target, start: PyTree) -> LaplaceApproximation:
    still, start = stop_gradient((target, start))
    if target.coordinates.periodic:  # The cut opposite the start may go through the mass.
        near = find_mode(still, still.coordinates.unconstrain(start))
        start = select(near.fault.ok, still.coordinates.constrain(near.whitening.shift)[0], start)
        coordinates = target.coordinates.cut_away_from(take(start, None))
        target = dataclasses.replace(target, coordinates=coordinates)
        still = stop_gradient(target)
    found, quadratic, fault, _ = find_mode(still, still.coordinates.unconstrain(start))
    mode, cov, log_z, whitening = with_derivatives(
        _approximation(still, found), _moving_approximation, (target, found, quadratic)
    )
    error = _mode_error(still, found, stop_gradient(log_z) - target.dim * LOG_SQRT_2PI)
    return LaplaceApproximation(
        *fault.nan_if_failed((mode, cov, log_z)),
        target.coordinates,
        whitening,
        error,
        fault=fault,
        doubts=doubt_if(~quadratic, Doubt.NOT_QUADRATIC),
    )


def _approximation(target: Target, whitening: AffineMap) -> tuple[PyTree, Array, Array, AffineMap]:
    mode, matrix = whitening.shift, whitening.matrix
    log_z = target(mode) + whitening.log_det + target.dim * LOG_SQRT_2PI
    return target.coordinates.constrain(mode)[0], matmul(matrix, matrix.T), log_z, whitening


def _moving_approximation(
    params: tuple[Target, AffineMap, Array],
) -> tuple[PyTree, Array, Array, AffineMap]:
    """The mode moves so that the gradient there stays zero, and is whitened by the new Hessian."""
    target, old, quadratic = params
    zero = jnp.zeros_like(old.shift)
    gradient = jax.grad(functools.partial(old.log_density, target))
    first = stop_gradient(gradient(zero))

    def solve(linear: Callable[[Array], Array], change: Array) -> Array:
        solution: Array = jnp.linalg.solve(jax.jacobian(linear)(zero), change)
        return solution

    z = jax.lax.custom_root(lambda z: gradient(z) - first, zero, lambda _, z: z, solve)
    curvature = -jax.jacfwd(gradient)(z)
    # On a kink or a wall the gradient is not zero, and one Newton step would go far.
    stationary = jnp.linalg.norm(jnp.linalg.solve(stop_gradient(curvature), first)) < _LONGEST_STEP
    z = nan_gradient_where(~stationary, z, sum_of(target))
    curvature = nan_gradient_where(~(quadratic & stationary), curvature, sum_of(target))
    factor = jnp.linalg.cholesky(curvature)
    new = AffineMap(
        old.forward(z)[0],
        jax.scipy.linalg.solve_triangular(factor, old.matrix.T, lower=True).T,
        matmul(factor.T, old.matrix_inverse),
        old.log_det - jnp.sum(jnp.log(jnp.diag(factor))),
    )
    return _approximation(target, new)


def _mode_error(target: Target, whitening: AffineMap, peak: Array) -> PyTree:
    """How far each entry can move before the log density falls by more than its rounding."""
    sds = jnp.sqrt(MODE_TOL + eps(peak) * (1 + jnp.abs(peak)))

    def point(z: Array) -> PyTree:
        return target.coordinates.constrain(whitening.forward(z)[0])[0]

    def error(x: Array, jacobian: Array) -> Array:
        spread: Array = jnp.linalg.norm(jacobian, axis=-1)
        return sds * spread + eps(x) * jnp.abs(x)

    zero = jnp.zeros_like(whitening.shift)
    return jax.tree.map(error, point(zero), jax.jacfwd(point)(zero))
