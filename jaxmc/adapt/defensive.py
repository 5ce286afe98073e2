"""Defensive components, which bound the importance weights where a fit is too thin."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.mixture import StudentMixture
from jaxmc.numerics.cholesky import matmul, triangular_root
from jaxmc.tracing.driver import stage

# The weights of the reference, of the component halfway to it, and of the wide one.
_WEIGHTS = (4 / 64, 1 / 64, 1 / 64)
_WIDENING, _WIDE_DF = 1.5, 2
# A NaN this many scales from every fitted component is taken for an overflow.
_FAR = 12.0


@stage("flattening")
def defend(
    mixture: StudentMixture,
    reference: StudentMixture,
    *,
    flattening: float = 0.75,
    widened: Any = 0.1,
) -> StudentMixture:
    """A fitted mixture with the components that make it safe to draw from.

    It has the fitted components; a wider copy of each, for tails that too few draws showed; and
    three more: the reference, one halfway to it, and one with 2 degrees of freedom that spans the
    whole fit. Those three take 6/64 of the draws.

    Args:
        mixture: As it was fitted.
        reference: Its first component is where mass may lie that the fit has missed: the prior's
            bulk, or the Laplace approximation.
        flattening: The weights are raised to this power, so that small modes and far tails get
            draws to learn from.
        widened: The fraction of each weight that goes to the wider copy.

    References:
        Hesterberg (1995). Weighted average importance sampling and defensive mixture
        distributions.
    """
    weights, means, scales, dim = mixture.weights, mixture.means, mixture.scales, mixture._spec.size
    weights = jnp.where(weights > 0, weights**flattening, 0)
    weights /= jnp.sum(weights)
    wider, widened = 1 + 3 / math.sqrt(dim), jnp.asarray(widened, weights.dtype)
    centre = matmul(weights, means)
    roots = jnp.sqrt(weights)[:, None]
    within = roots[..., None] * jnp.swapaxes(scales, 1, 2) * jnp.sqrt(1 + widened * (wider**2 - 1))
    # XLA's GPU compiler fails if these are joined along the last axis, or transposed once joined.
    rows = jnp.vstack([within.reshape(-1, dim), roots * (means - centre[None])])
    whole = triangular_root(rows.T)
    mean, scale = reference.means[0], reference.scales[0]
    fitted = jnp.append(weights * (1 - widened), weights * widened) * (1 - sum(_WEIGHTS))
    return mixture._replace(
        weights=jnp.append(_in_grains(fitted), jnp.array(_WEIGHTS, fitted.dtype)),
        means=jnp.vstack([means, means, mean, (mean + centre) / 2, centre]),
        scales=jnp.concatenate(
            [scales, scales * wider, jnp.stack([scale, (scale + whole) / 2, _WIDENING * whole])]
        ),
        df=(*mixture.df * 2, *reference.df[:1] * 2, float(_WIDE_DF)),
    )


def _in_grains(weights: Array) -> Array:
    """Multiples of 1/64, which Sobol points fill exactly; unless a weight is too small for that."""
    # The rounding of a sum must give nothing to a free place.
    ends = jax.lax.cummax(jnp.where(weights > 0, jnp.round(64 * jnp.cumsum(weights)), 0))
    rounded = jnp.diff(ends, prepend=0) / 64
    return jnp.where(jnp.all((weights == 0) | (weights > 1 / 64)), rounded, weights)


def is_far(defended: StudentMixture, z: Array) -> Array:
    """Whether each row is so far from the fitted components that a formula may overflow there."""
    fitted = defended._replace(weights=defended.weights.at[-len(_WEIGHTS) :].set(0))
    return ~(fitted._nearest(z)[1] <= _FAR**2 + 4 * z.shape[1])
