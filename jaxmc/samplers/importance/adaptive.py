"""Importance sampling that finds its own proposal."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.lane_loops import lanes_in_groups
from jaxmc.constraints.bounds import Coordinates
from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.compilation import compiled
from jaxmc.core.pytree import PyTree, spec_of
from jaxmc.core.tracing import Traced, trace, trace_scalar
from jaxmc.estimation.constructors import weighted_sample, with_mean_weight_as_evidence
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import ScoreSource
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.direct import draw_at
from jaxmc.samplers.importance.bounded_target import BoundedTarget
from jaxmc.samplers.importance.population import (
    adapt,
    first_proposal,
    log_densities,
    pilot_size,
    polished,
)
from jaxmc.samplers.importance.student_mixture import Unwhitened
from jaxmc.samplers.importance.whitening import find_whitening
from jaxmc.status import Doubt, doubt_if
from jaxmc.status.detection import density_fault

# If the best proposal found leaves less ESS a draw than this, its diagnostics prove little.
_LEAST_EFFICIENCY = 0.02


def adaptive_importance(
    key: Array,
    log_density: Callable[[PyTree], Any],
    init: PyTree,
    n: int,
    *,
    support: Any = None,
    optimizer: Any = None,
    throw: bool = True,
) -> Sample:
    """Weighted draws and log Z from a log posterior of up to a few dozen parameters.

    It finds the mode, starts from a Student-t there, and refits that to its own weighted
    draws. If the weights stay uneven it moves to a mixture, and polishes that by gradient
    steps. A defensive component with very heavy tails is always kept. The result comes from
    `n` fresh Sobol draws, best a power of two.

    Where no good proposal is found, as in a funnel or in hundreds of dimensions, the result
    is not `.reliable`: use MCMC. No diagnostic sees a mode that was never visited. Estimates
    and log Z are differentiable in whatever the density closes over, and in `support`.

    Args:
        key: A PRNG key.
        log_density: Takes one point shaped like `init`, on the natural scale. It must be
            twice differentiable by JAX.
        init: A rough start, of positive density: a scalar, an array or a pytree.
        n: The number of final draws.
        support: A pair `(low, high)` or, where `init` is a dict, pairs by name.
        optimizer: An Optax optimiser for the gradient steps, which are then always tried.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample with a `log_normalizer`. `info` has the fitted `proposal`, for use
        with `importance`; the `mode`; the `rounds` of fitting; and `num_evaluations`, without
        those of the search for the mode.

    Raises:
        SamplingError: The start has no density, the density is NaN, or it has no mode, as
            when the posterior is improper.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def log_density(p):
        ...     log_rate = jnp.log(p["rate"])
        ...     return 2 * log_rate - p["rate"] - (p["mu"] - log_rate) ** 2 / 2
        >>> start, support = {"mu": 0, "rate": 1}, {"rate": (0, jnp.inf)}
        >>> key = jax.random.key(0)
        >>> draws = mc.adaptive_importance(key, log_density, start, 2**14, support=support)
        >>> print(f"{draws.expectation().value['rate']:.1f} {draws.log_normalizer.value:.2f}")
        3.0 1.61

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008). Adaptive importance sampling in
        general mixture classes.
    """
    coordinates, start = Coordinates.of(init, support)
    target = trace_scalar(log_density, spec_of(start))
    polish = None if optimizer is None else _trace_polish(optimizer, coordinates.low)
    return _adaptive_importance(
        as_key(key), target, coordinates, start, polish, as_count(n)
    )._reported(throw)


def _trace_polish(optimizer: Any, vector: Array) -> Traced:
    dim, dtype = len(vector), vector.dtype
    proposal = jax.eval_shape(lambda: first_proposal(dim, dtype))
    z, logs = (jax.ShapeDtypeStruct((pilot_size(dim), *rest), dtype) for rest in ((dim,), ()))
    return trace(functools.partial(polished, optimizer), proposal, z, logs, logs, name="optimizer")


@compiled("n")
def _adaptive_importance(
    key: Array,
    target: Traced,
    coordinates: Coordinates,
    start: PyTree,
    polish: Traced | None,
    n: int,
) -> Sample:
    stream, still = Stream.from_key(key), stop_gradient(target)
    whitening, _, fault = find_whitening(still, *stop_gradient((coordinates, start)))
    # Lanes reach the costly stages in different rounds; in step, each would pay for all.
    inputs = stream.fork(Fork.ADAPTATION), still, whitening, stop_gradient(polish), ~fault.ok
    adapted = lanes_in_groups(adapt, *inputs, group=1)

    z, design = draw_at(stream.fork(Fork.FINAL_DRAWS), adapted.best, n, "sobol")
    values = jax.vmap(whitening.point)(z)[0]
    log_target, log_proposal = log_densities(still, whitening, adapted.best, z)
    log_ratios = log_target - log_proposal

    proposal = Unwhitened(adapted.best, whitening)
    info = Info(
        proposal=proposal,
        mode=fault.nan_if_failed(whitening.point(jnp.zeros_like(whitening.mode))[0]),
        rounds=adapted.rounds,
        num_evaluations=adapted.rounds * float(pilot_size(z.shape[1])) + n,
    )
    sample, log_mean = weighted_sample(
        values, log_ratios, fault | density_fault(log_target, values), design, info=info
    )
    uneven = sample.doubts & int(Doubt.HEAVY_WEIGHTS) != 0
    poor = uneven | (jnp.minimum(sample.ess / n, adapted.efficiency) < _LEAST_EFFICIENCY)
    sample = dataclasses.replace(
        sample,
        doubts=sample.doubts | doubt_if(poor, Doubt.NEEDS_MCMC),
        _score_source=ScoreSource.of(
            BoundedTarget(target, coordinates, adapted.best, whitening, log_mean), stream
        ),
    )
    return with_mean_weight_as_evidence(sample, log_mean)
