"""Importance sampling that finds its own proposal."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.defensive import defend
from jaxmc.adapt.effort import Effort
from jaxmc.adapt.gradient_steps import polished
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.refitting import LEAST_EFFICIENCY, weigh
from jaxmc.adapt.search import Fit
from jaxmc.adapt.search_from_point import capacity_from_point, fit_from_point
from jaxmc.adapt.tails import with_start_tails
from jaxmc.adapt.target import Target
from jaxmc.backend.batched_loops import batch_in_groups
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_count, as_key, require_dimension
from jaxmc.core.pytree import PyTree, select, spec_of
from jaxmc.estimation.sample import Sample
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.importance.answer import (
    FOR_LARGE_MODELS,
    Weighted,
    as_sample_with_evidence,
    modes_of,
    weighted_draws,
    with_divergence_check,
    with_tails_check,
)
from jaxmc.samplers.importance.bounded_target import BoundedTarget
from jaxmc.status import Fault, ReliabilityWarning
from jaxmc.tracing.cost import nanoseconds
from jaxmc.tracing.driver import compiled, is_plain
from jaxmc.tracing.functions import Traced, trace, trace_scalar

_MOST_DIMENSIONS = 1024


def adaptive_importance(
    key: Array,
    log_density: Callable[[PyTree], Any],
    init: PyTree,
    n: int,
    *,
    support: Any = None,
    optimizer: Any = None,
    reach: float = 1.0,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Weighted draws and log Z from a log posterior of up to a few dozen parameters.

    It finds a mode, starts from a multivariate t there, and refits that to its own weighted draws.
    It also maximises from starting points far away. If one leads to another mode, or the weights
    stay uneven, or there is no smooth mode, as in a funnel or at a wall, it makes the search of
    `posterior` from a wide distribution about `init`. The result comes from `n` fresh Sobol draws,
    best a power of two, by the formulas of `importance`.

    Where no good proposal is found, as in hundreds of dimensions, the result is not `.reliable`:
    use MCMC. No diagnostic sees a mode that no starting point leads to; with a prior to search
    from, `posterior` is surer. Estimates and log Z are differentiable in whatever the density
    closes over, and in `support`.

    Args:
        key: A PRNG key.
        log_density: Takes one point shaped like `init`, on the natural scale. It need not
            have a derivative, and may be -inf beyond a wall.
        init: A rough start, of positive density: a scalar, an array or a pytree, of at most
            1,024 numbers.
        n: The number of final draws.
        support: A pair `(low, high)` or a `Periodic` or, where `init` is a dict, those by name. In
            their place, "simplex", "ordered", "positive_ordered", "zero_sum", "zero_sum_matrix",
            "correlation", "covariance", "corr_cholesky" or "lower_cholesky" constrains an entry's
            last axes. A distribution's own `.support` serves too.
        optimizer: An Optax optimiser, whose steps then try to improve the fitted proposal.
        reach: Multiplies the starting points' range, which is 32 standard deviations about the mode
            and, on the unconstrained scale, the greatest of 2, the mode's size and its distance
            from `init` about that. With 0 it keeps to the first mode, and compiles sooner.
        max_evaluations: The density is evaluated at no more points, the final draws included. As
            for `posterior`, the search shrinks to fit, and does so unasked for a slow density.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample with a `log_normalizer`. `info` has the fitted `proposal`, for use
        with `importance`; the highest `mode`; `modes`, `shares` and `num_modes`, as from
        `posterior`; the `rounds` of fitting; and `num_evaluations`.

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
    dim = len(coordinates.low)
    require_dimension(dim, _MOST_DIMENSIONS, "adaptive_importance", FOR_LARGE_MODELS)
    if not 0 <= reach < float("inf"):
        raise ValueError(f"reach must be 0 or more, and finite, not {reach}.")
    function = trace_scalar(log_density, spec_of(start), batch_size=batch_size)
    effort = Effort.of(dim, nanoseconds(function), as_count(n), max_evaluations, sweeps=False)
    target = Target(function, with_start_tails(function, coordinates, start))

    def sample_within(reach: float) -> Sample:
        polish = (
            None if optimizer is None else _trace_polish(optimizer, target, effort, bool(reach))
        )
        factor = np.asarray(reach, coordinates.low.dtype) if reach else None
        return _adaptive_importance(as_key(key), target, start, factor, effort, polish, as_count(n))

    try:
        sample = sample_within(reach)
    except Exception as error:  # A solver may give up far from the mass.
        from_density = function.is_black_box or isinstance(error, jax.errors.JaxRuntimeError)
        if max_evaluations or not (reach and from_density and is_plain((key, target))):
            raise
        sample = sample_within(0)
        message = (
            f"log_density raised {type(error).__name__} far from its mode, so no other modes were "
            "sought. Have it return -inf there, or pass a smaller `reach`."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return sample._reported(throw)


@compiled("n")
def _adaptive_importance(
    key: Array,
    target: Target,
    start: PyTree,
    reach: Any,
    effort: Effort,
    polish: Traced | None,
    n: int,
) -> Sample:
    stream, still = Stream.from_key(key), stop_gradient(target)
    inputs = stream, still, *stop_gradient((start, reach, effort, polish))
    found = batch_in_groups(functools.partial(_fit_and_draw, n=n), *inputs, group=1)
    return as_sample_with_evidence(
        stream,
        found,
        functools.partial(BoundedTarget.of, target, found.fit),
        mode=found.fit.proposal._constraints.constrain(found.fit.best)[0],
        rounds=found.fit.state.rounds,
        **modes_of(found),
    )


def _fit_and_draw(
    stream: Stream,
    target: Target,
    start: PyTree,
    reach: Array | None,
    effort: Effort,
    polish: Traced | None,
    n: int,
) -> Weighted:
    limit = effort.max_evaluations - (polish is not None) * effort.round_size
    origin, rest = (
        target.coordinates.unconstrain(start),
        dataclasses.replace(effort, max_evaluations=limit),
    )
    fit, no_mode = fit_from_point(stream, target, origin, reach, rest)
    target = fit.in_own_coordinates(target)
    if polish is not None:
        fit = _with_gradient_steps(
            stream.fork(Fork.ADAPTATION), target, fit, polish, effort.round_size
        )
    found = with_divergence_check(weighted_draws(stream, target, fit, n), target, effort.is_frugal)
    found = with_tails_check(found, target, counted=True)
    # Without a mode, only sound weights show that the density is proper.
    sound = (found.doubts == 0) & (found.weights.ess > LEAST_EFFICIENCY * n)
    searched = fit.state.rounds > 0
    return found._replace(
        fault=select(searched, found.fault, Fault.none())
        | select(searched & sound, Fault.none(), no_mode)
    )


def _with_gradient_steps(
    stream: Stream, target: Target, fit: Fit, polish: Traced, size: int
) -> Fit:
    proposal = fit.proposal
    draws, log_ratios = weigh(target, proposal, proposal.base._draw(stream, (size,)))
    base = polish(proposal.base, draws.z, jnp.where(log_ratios < jnp.inf, log_ratios, -jnp.inf))
    return fit._replace(
        proposal=Proposal(base, target.coordinates, proposal._transport),
        state=fit.state._replace(num_evaluations=fit.state.num_evaluations + size),
    )


def _trace_polish(optimizer: Any, target: Target, effort: Effort, searches: bool) -> Traced:
    """The optimiser is the user's code, so it is traced here as their density is."""
    zero, places = (
        np.zeros(target.dim, target.coordinates.low.dtype),
        capacity_from_point(target.dim, searches),
    )
    single = StudentMixture.single(zero, np.diag(zero + 1), capacity=places)
    z = jax.ShapeDtypeStruct((effort.round_size, target.dim), zero.dtype)
    specs = jax.eval_shape(defend, single, single), z, jax.ShapeDtypeStruct(z.shape[:1], z.dtype)
    return trace(functools.partial(polished, optimizer), *specs, name="optimizer")
