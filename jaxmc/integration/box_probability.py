"""The probability of a box under a multivariate normal or t."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.devices import Device
from jaxmc.core.arguments import as_count, as_key, require_dimension
from jaxmc.core.gradients import nan_gradient_where, sum_of, with_derivatives
from jaxmc.core.pytree import pytree
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.boxes.arguments import as_bounds, elliptical_twin
from jaxmc.distributions.boxes.proposal import BoxProposal, box_proposal
from jaxmc.distributions.families.continuous import Normal
from jaxmc.distributions.families.multivariate import Elliptical, MultivariateNormal
from jaxmc.estimation.designs.design import UNSEEN
from jaxmc.estimation.estimate import Estimate
from jaxmc.integration.streaming.batches import streamed_estimate
from jaxmc.integration.streaming.integral import Integral
from jaxmc.integration.streaming.plan import MOST_DRAWS
from jaxmc.numerics.floats import DOUBTFUL_GRAIN
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.direct import check_points
from jaxmc.status import Doubt, Fault, doubt_if
from jaxmc.tracing.driver import compiled, is_eager, sized_for_device
from jaxmc.tracing.functions import scalar_spec, trace

_NEAR_THE_BOUND = 30
_SHORT_RUN, _LEAST_BATCH = 2**21, 256


def box_probability(
    key: Array, dist: Any, low: Any, high: Any, n: int, *, log: bool = False, throw: bool = True
) -> Estimate:
    """Estimates P(low < X < high) for a multivariate normal or t, however small it is.

        value = mean(w)      w = dist(x) / proposal(x)

    The proposal draws one coordinate after another within its bounds, tightest first, from normals
    whose means make the largest w least. So the relative error stays bounded far into the tails.
    A common factor that explains most of the dependence is drawn first.
    The points are replicated Sobol sets, whose spread is the mcse; that also counts rounding.
    Memory does not grow with `n`. The value is unbiased, and differentiable in the parameters of
    `dist` and in the bounds.

    Under a singular covariance, the bounds of a dependent coordinate only accept or refuse a point.
    The error then falls more slowly, far tails may go unreached, and the gradient is NaN.

    Args:
        key: A PRNG key.
        dist: A `MultivariateNormal` or `MultivariateStudentT`, NumPyro's or Distrax's,
            or a `Normal` with vector parameters.
        low: A scalar, or one bound for each coordinate. Entries may be infinite.
        high: Likewise. If any is not above `low`, the box is empty and the value is exactly 0.
        n: The number of points, as for `expectation`.
        log: Estimate the log of the probability, which does not underflow.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate. It is not `.reliable` if it underflows, or if rounding may change the
        probability by 1%.

    Raises:
        ValueError: A bound is NaN or has the wrong shape.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> dist = mc.MultivariateNormal(jnp.zeros(10), 0.9 + 0.1 * jnp.eye(10))
        >>> mc.box_probability(jax.random.key(0), dist, 10, jnp.inf, 4096, log=True)
        -62.59... ± 0.00...

    References:
        Genz (1992). Numerical computation of multivariate normal probabilities.
        Botev (2017). The normal distribution under linear restrictions: simulation and estimation
        via minimax tilting.
    """
    distribution = _as_elliptical(dist)
    low, high = as_bounds(distribution, low, high)
    count = as_count(n, most=MOST_DRAWS)
    check_points("sobol", distribution, count)
    return _box_probability(as_key(key), distribution, low, high, count, bool(log))._reported(throw)


def _as_elliptical(dist: Any) -> Elliptical:
    if isinstance(dist, Normal) and not dist._vmap_shape and len(dist._shape) <= 1:
        require_dimension(dist._dim, 4096, "box_probability", "Sum the logs of its intervals.")
        loc, scale = jnp.broadcast_arrays(jnp.atleast_1d(dist.loc), dist.scale)
        # The sign keeps a traced negative scale invalid.
        return MultivariateNormal(loc, jnp.diag(scale * jnp.abs(scale)))
    if (distribution := elliptical_twin(dist)) is None:
        raise TypeError(
            "dist must be a MultivariateNormal or a MultivariateStudentT, not "
            f"{type(dist).__name__}. For a scalar distribution use its `cdf`; for any other, "
            "`expectation` of the event, or `rare_event`."
        )
    return distribution


@pytree
class _LogWeight(Distribution):
    """The distribution of the log weight of a proposal's point, less its bound."""

    proposal: BoxProposal

    def __init__(self, proposal: BoxProposal) -> None:
        self._store(proposal=proposal)

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        return scalar_spec(self.proposal.dtype)

    @property
    def _dim(self) -> int:
        return self.proposal.dim

    def _element_fault(self) -> Fault:
        return self.proposal.fault

    def _from_levels(self, level: TailProbability) -> Array:
        flat = level.map(lambda x: x.reshape(-1, self._dim))
        return self.proposal.log_weights(flat).reshape(level.value.shape[:-1])


def _batch_size(n: int, weights: _LogWeight, device: Device) -> int | None:
    """A draw is one number, but takes a whole point. Short eager runs share the default's code."""
    if is_eager() and n * weights._dim <= _SHORT_RUN:
        return None
    return max(min(device.batch_numbers // weights._dim, 2 * n), _LEAST_BATCH)


@compiled("n", "log")
def _box_probability(
    key: Array, dist: Elliptical, low: Array, high: Array, n: int, log: bool
) -> Estimate:
    empty = jnp.any(low >= high) & ~jnp.any(jnp.isnan(low) | jnp.isnan(high))
    # The whole space stands in for an empty box. Both have exact answers.
    low, high = jnp.where(empty, -jnp.inf, low), jnp.where(empty, jnp.inf, high)
    exact = jnp.all((low == -jnp.inf) & (high == jnp.inf))
    proposal = box_proposal(dist, low, high, for_sobol=True)
    weights = _LogWeight(proposal)
    identity = trace(lambda x: x, weights._spec, name="f")
    integral = Integral(identity, weights, None, None, Fault.none(), log=True)
    found = sized_for_device(
        lambda device: _batch_size(n, weights, device),
        lambda batch: streamed_estimate(key, integral, None, "sobol", n, batch, None, False),
    )

    value = found.value + proposal.log_bound
    value = with_derivatives(jnp.minimum(value, 0), lambda x: x, value)
    value = jnp.where(exact, jnp.where(empty, -jnp.inf, 0), value)
    mcse = jnp.hypot(found.mcse, proposal.rounding)
    # The bounds of a dependent coordinate are a jump in the weight.
    singular = ~jnp.all(dist._factor.kept)
    value = nan_gradient_where(singular, value, sum_of((dist, jnp.tanh(low), jnp.tanh(high))))
    mcse = jnp.where(exact, 0, jnp.maximum(mcse, singular * UNSEEN / found.info.num_draws))
    # Weights have no heavy tail if many points can come near their bound.
    bounded = found.value + jnp.log(found.info.num_draws) > math.log(_NEAR_THE_BOUND)
    doubts = found.doubts & ~doubt_if(bounded, Doubt.HEAVY_TERMS)
    doubts |= doubt_if(proposal.rounding > DOUBTFUL_GRAIN, Doubt.PRECISION_LIMIT)
    # As many plain draws as would give this relative error.
    limits = jnp.finfo(value.dtype)
    ess = jnp.clip(jnp.expm1(-stop_gradient(value)) / mcse**2, 1, limits.max)
    ess = jnp.where(exact, found.info.num_draws, ess)
    if not log:
        value = jnp.exp(value)
        mcse = jnp.where(exact, 0, jnp.maximum(mcse * stop_gradient(value), limits.tiny))
        doubts |= doubt_if(value < 1e3 * limits.tiny, Doubt.PRECISION_LIMIT)
    value, mcse, ess = found.fault.nan_if_failed((value, mcse, ess))
    return dataclasses.replace(
        found, value=value, mcse=mcse, ess=ess, doubts=jnp.where(exact, 0, doubts)
    )
