"""The mode of a density, and the normal approximation there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.driver import compiled
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, pytree, spec_of, vmap_over
from jaxmc.core.tracing import Traced, trace_scalar
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.multivariate import MultivariateNormal, MultivariateStudentT
from jaxmc.estimation.display.displayed import Displayed, Rows, entry_table
from jaxmc.estimation.display.printing import range_text, significant_digits, tree_text
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special.normal import LOG_SQRT_2PI
from jaxmc.samplers.importance.student_mixture import Unwhitened
from jaxmc.samplers.importance.whitening import CLIMB_TOL, Whitening, find_whitening
from jaxmc.status import Doubt, doubt_if


@pytree
class LaplaceApproximation(Displayed):
    """A normal approximation. Bounded entries are normal on the log or logit scale.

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
    _whitening: Whitening
    _mode_error: PyTree

    def as_proposal(self, *, df: Any = 4, scale: Any = 1) -> Distribution:
        """A Student-t about the mode, widened by `scale`; the normal itself if `df` is None."""

        def of_lane(lane: LaplaceApproximation) -> Distribution:
            zero = lane.fault.nan_if_failed(jnp.zeros_like(lane._whitening.mode))
            matrix = scale**2 * jnp.eye(len(zero), dtype=zero.dtype)
            base = (
                MultivariateNormal(zero, matrix)
                if df is None
                else MultivariateStudentT(df, zero, matrix)
            )
            return Unwhitened(base, lane._whitening)

        return vmap_over(of_lane, self.status.ndim)(self)

    def _facts(self) -> list[str]:
        mode = tree_text(self.mode, self._mode_error, bare=True)
        return [f"mode {mode}", range_text("log Z", self.log_normalizer, ".2f")]

    def _caption(self) -> str:
        return ", ".join(filter(None, [self._lanes(), *self._facts()[1:]]))

    def _table(self) -> Rows:
        lanes = self.status.ndim
        coordinates = self._whitening.coordinates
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
            lanes,
        )
        return [row[:-1] for row in (headings, *rows)]


def laplace(
    log_density: Callable[[PyTree], Any], init: PyTree, *, support: Any = None, throw: bool = True
) -> LaplaceApproximation:
    """Finds the mode by L-BFGS, and the normal approximation there. Not differentiable.

    cov = inverse(-Hessian), and log Z = log_density(mode) + log det(2 pi cov) / 2, with no MCSE.
    It is not `.reliable` if the density is far from quadratic within one standard deviation;
    `cov` is then stretched to where the density does fall.

    Args:
        log_density: Takes one point shaped like `init`.
        init: A rough start, of positive density.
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
    return _laplace(trace_scalar(log_density, spec_of(start)), coordinates, start)._reported(throw)


@compiled()
def _laplace(target: Traced, coordinates: Coordinates, start: PyTree) -> LaplaceApproximation:
    forbid_gradient(
        (target, coordinates), "Cannot differentiate `laplace`. Use adaptive_importance's log Z."
    )
    target, coordinates, start = stop_gradient((target, coordinates, start))
    whitening, quadratic, fault = find_whitening(target, coordinates, start)
    zero = jnp.zeros_like(whitening.mode)
    peak = whitening.log_density(target, zero)
    log_z = peak + len(zero) * LOG_SQRT_2PI
    mode, cov, log_z = fault.nan_if_failed(
        (whitening.point(zero)[0], matmul(whitening.root, whitening.root.T), log_z)
    )
    error, doubts = _mode_error(whitening, peak), doubt_if(~quadratic, Doubt.NOT_QUADRATIC)
    return LaplaceApproximation(mode, cov, log_z, whitening, error, fault=fault, doubts=doubts)


def _mode_error(whitening: Whitening, peak: Array) -> PyTree:
    """How far each entry can move before the log density falls by more than its rounding."""
    sds = jnp.sqrt(CLIMB_TOL + eps(peak) * (1 + jnp.abs(peak)))

    def point(z: Array) -> PyTree:
        return whitening.point(z)[0]

    def error(x: Array, slopes: Array) -> Array:
        spread: Array = jnp.linalg.norm(slopes, axis=-1)
        return sds * spread + eps(x) * jnp.abs(x)

    zero = jnp.zeros_like(whitening.mode)
    return jax.tree.map(error, point(zero), jax.jacfwd(point)(zero))
