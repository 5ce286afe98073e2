"""An integral at the midpoints of a distribution's quantiles, whose error needs all of them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.compilation import compiled
from jaxmc.core.tracing import trace
from jaxmc.estimation.controls import controlled_estimate
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.score import ScoreSource
from jaxmc.estimation.weighted_mean import evaluate, mean_estimate
from jaxmc.integration.streaming.batches import Integral
from jaxmc.numerics.logspace import finite_max
from jaxmc.points.stream import Stream
from jaxmc.samplers.direct import draw_sample
from jaxmc.samplers.importance.sampler import importance_sample
from jaxmc.status import Doubt, doubt_if


@compiled("n")
def midpoint_estimate(
    integral: Integral, tolerances: tuple[Array, Array] | None, n: int
) -> Estimate:
    """The compiled core of `expectation` and `integrate` for `points="midpoint"`."""
    unused, f = jax.random.key(0), integral.f
    if integral.target is None:
        sample = draw_sample(unused, integral.source, n, "midpoint")
    else:
        sample = importance_sample(
            unused, integral.target, integral.source, n, points="midpoint", plain=True
        )
        assert sample._log_mass is not None
        origin = ScoreSource.of(
            integral.reweighted(stop_gradient(sample._log_mass)), Stream.from_key(unused)
        )
        doubts = sample.doubts | integral.doubts(sample.values)
        sample = dataclasses.replace(sample, _score_source=origin, doubts=doubts)
    sample = dataclasses.replace(sample, fault=integral.fault | sample.fault)
    if integral.controls is not None:
        estimate = controlled_estimate(sample, f, integral.controls, integral.gradient)
    elif integral.log:
        top = integral.restore(
            finite_max(evaluate(f, sample._usable_values(), integral.dtype), 0)[0]
        )
        scaled = trace(
            lambda x: jax.tree.map(lambda a, b: jnp.exp(a - b), f(x), top),
            integral.source._spec,
            name="f",
        )
        estimate = mean_estimate(sample, scaled, integral.gradient)
        value = jax.tree.map(lambda a, b: jnp.log(a) + b, estimate.value, top)
        mcse = jax.tree.map(jnp.divide, estimate.mcse, stop_gradient(estimate.value))
        estimate = dataclasses.replace(estimate, value=value, mcse=mcse)
    else:
        estimate = mean_estimate(sample, f, integral.gradient)
    doubts = estimate.doubts
    if tolerances is not None:
        for value, mcse in zip(*map(jax.tree.leaves, (estimate.value, estimate.mcse)), strict=True):
            doubts |= doubt_if(
                mcse > jnp.maximum(tolerances[0], tolerances[1] * jnp.abs(value)),
                Doubt.TOLERANCE_MISSED,
            )
    return dataclasses.replace(estimate, doubts=doubts)
