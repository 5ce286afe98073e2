"""Replaces each draw of a Sample by one from a conditional distribution."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import forbid_gradient
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.combinators.joint import draw_conditional
from jaxmc.estimation.derivatives import with_scored_weights
from jaxmc.estimation.designs.design import Independent
from jaxmc.estimation.draws import D
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.resampled import Resampled
from jaxmc.estimation.score import Scored
from jaxmc.points.stream import Stream
from jaxmc.status.detection import draws_fault
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced


@compiled()
def with_predictions(sample: D, key: Array, conditional: Traced) -> D:
    """One batch element of `Sample.predict`."""
    if isinstance(sample._design, Resampled):
        # The parent serves the same estimates, so it must hold predictions too.
        key, other = jax.random.split(key)
        parent = with_predictions(sample._design.parent, other, conditional)
        sample = dataclasses.replace(sample, _design=Resampled(parent))
    elif sample._design.deterministic:  # Fresh draws bring chance back.
        sample = dataclasses.replace(sample, _design=Independent())
    origin = sample._score_source
    if origin is not None and sample.log_weights is not None:
        sample = with_scored_weights(sample, alone=True)
    values = sample._usable_values()
    refusal = "Cannot differentiate this prediction. Put both stages in one Joint."
    if _may_need_score(conditional.output_spec):
        forbid_gradient((conditional, values), refusal)
    if origin is not None and _may_need_score(origin.dist) and sample.log_weights is None:
        forbid_gradient(origin, refusal)
    stream = Stream.from_key(key)
    draws = draw_conditional(stream, conditional, [values])
    fault = sample.fault | draws_fault(draws)
    each = jax.vmap(lambda x, y: stop_gradient(conditional)(x)._doubts_at(y))(
        *stop_gradient((values, draws))
    )
    doubts = sample.doubts | jnp.bitwise_or.reduce(each)
    # The old `info` described other variables.
    return dataclasses.replace(
        sample,
        _values=fault.nan_if_failed(draws),
        info=Info(),
        _periods={},
        fault=fault,
        doubts=doubts,
        _score_source=None,
        _inherited=(*sample._origins, stream.key0),
    )


def _may_need_score(dist: Scored) -> bool:
    return not dist._pathwise or (isinstance(dist, Distribution) and dist._may_separate)
