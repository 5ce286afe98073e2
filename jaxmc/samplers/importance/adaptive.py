"""Importance sampling that finds its own proposal."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import batch_in_groups, lazy_cond
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_count, as_key, require_dimension
from jaxmc.core.pytree import PyTree, select, spec_of, take
from jaxmc.estimation.sample import Sample
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.importance.answer import (
    Drawn,
    as_answer,
    draw_explored,
    final_draws,
    guarded_weights,
)
from jaxmc.samplers.importance.bounded_target import BoundedTarget
from jaxmc.samplers.importance.fitting import LEAST_EFFICIENCY
from jaxmc.samplers.importance.poles import changing_tails_fault, with_start_tails
from jaxmc.samplers.importance.population import (
    Adapted,
    adapt,
    first_proposal,
    log_densities,
    pilot_size,
    polished,
)
from jaxmc.samplers.importance.search.explore import explore
from jaxmc.samplers.importance.search.refitting import MOST_DIMENSIONS
from jaxmc.samplers.importance.search.scouts import Scouted, reference_draws, scout, spans
from jaxmc.samplers.importance.search.terrain import Sizes, Terrain
from jaxmc.samplers.importance.search.warp import Warp, Warped
from jaxmc.samplers.importance.whitening import Whitening, find_whitening
from jaxmc.status import Doubt, Fault, ReliabilityWarning, Status, doubt_if
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import compiled, is_plain, stage
from jaxmc.tracing.functions import Traced, trace, trace_scalar

# With less ESS a draw than this, a wider search is worth its time.
_FAIR = 0.1
_MOST_TAKEN = 1024


def adaptive_importance(
    key: Array,
    log_density: Callable[[PyTree], Any],
    init: PyTree,
    n: int,
    *,
    support: Any = None,
    optimizer: Any = None,
    reach: float = 1.0,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Weighted draws and log Z from a log posterior of up to a few dozen parameters.

    It climbs to a mode, starts from a Student-t there, and refits that to its own weighted
    draws. Scouts climb from far away. If one finds another mode, or the weights stay uneven, or
    there is no smooth mode, as in a funnel or at a wall, it makes the search of `posterior` from
    a wide distribution about `init`. The result comes from `n` fresh Sobol draws, best a power of
    two, by the formulas of `importance`.

    Where no good proposal is found, as in hundreds of dimensions, the result is not `.reliable`:
    use MCMC. No diagnostic sees a mode that no scout reached; with a prior to search from,
    `posterior` is surer. Estimates and log Z are differentiable in whatever the density closes
    over, and in `support`.

    Args:
        key: A PRNG key.
        log_density: Takes one point shaped like `init`, on the natural scale. It need not
            have a derivative, and may be -inf beyond a wall.
        init: A rough start, of positive density: a scalar, an array or a pytree, of at most
            1,024 numbers.
        n: The number of final draws.
        support: A pair `(low, high)` or, where `init` is a dict, pairs by name. In place of a
            pair, "simplex", "ordered", "positive_ordered", "correlation" or "covariance"
            constrains an entry's last axes. A distribution's own `.support` serves too.
        optimizer: An Optax optimiser for the gradient steps, which are then always tried.
        reach: Multiplies the scouts' range, which is 32 standard deviations about the mode and,
            on the unconstrained scale, the greatest of 2, the mode's size and its distance
            from `init` about that. With 0 it keeps to the first mode, and compiles sooner.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample with a `log_normalizer`. `info` has the fitted `proposal`, for use
        with `importance`; the highest `mode`; `modes`, `shares` and `num_modes`, as from
        `posterior`; the `rounds` of fitting; and `num_evaluations`, without those of the climb to
        the first mode.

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
    require_dimension(
        len(coordinates.low),
        _MOST_TAKEN,
        "adaptive_importance",
        "Use `gibbs`, or NUTS from NumPyro or BlackJAX.",
    )
    target = trace_scalar(log_density, spec_of(start), batch_size=batch_size)
    if support is not None:
        coordinates = with_start_tails(target, coordinates, start)
    polish = None if optimizer is None else _trace_polish(optimizer, coordinates.low)
    if not 0 <= reach < float("inf"):
        raise ValueError(f"reach must be 0 or more, and finite, not {reach}.")
    found = _near_a_mode(as_key(key), target, coordinates, start, polish, as_count(n))
    if reach:
        found = _further(target, found, np.asarray(reach, coordinates.low.dtype))
    return _answer(target, coordinates, found)._reported(throw)


class _Found(NamedTuple):
    """The draws so far. `origin` is the start and `mode` the highest one, both unconstrained."""

    stream: Stream
    drawn: Drawn
    origin: Array
    mode: Array
    rounds: Array
    # Whether the climb reached a mode, and whether a proposal about it serves well.
    climbed: Array
    fair: Array


def _further(target: Traced, near: _Found, reach: Any) -> _Found:
    """Sends scouts, and makes the search if it is wanted."""
    eager = is_plain((target, near))
    try:
        found, scouted, wanted = _with_scouts(target, near, reach)
        # Most eager calls need no search, and are spared the time to trace it.
        if len(near.mode) <= MOST_DIMENSIONS and (not eager or wanted):
            found = _searched(target, found, reach, scouted, wanted)
        if eager:
            jax.block_until_ready(found)
    except Exception as error:  # A solver may give up far from the mass.
        if not (eager and (target.is_black_box or isinstance(error, jax.errors.JaxRuntimeError))):
            raise
        message = (
            f"log_density raised {type(error).__name__} far from its mode, so no other modes were "
            "sought. Have it return -inf there, or pass a smaller `reach`."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
        return near
    return found


def _trace_polish(optimizer: Any, vector: Array) -> Traced:
    dim, dtype = len(vector), vector.dtype
    proposal = jax.eval_shape(lambda: first_proposal(dim, dtype))
    z, logs = (jax.ShapeDtypeStruct((pilot_size(dim), *rest), dtype) for rest in ((dim,), ()))
    return trace(functools.partial(polished, optimizer), proposal, z, logs, logs, name="optimizer")


@compiled("n")
def _near_a_mode(
    key: Array,
    target: Traced,
    coordinates: Coordinates,
    start: PyTree,
    polish: Traced | None,
    n: int,
) -> _Found:
    stream = Stream.from_key(key)
    target, bounds, start, polish = stop_gradient((target, coordinates, start, polish))
    whitening, _, fault = find_whitening(target, bounds, start)
    adapted, rounds = _adapt(stream, target, whitening, polish, fault)
    drawn = _draw_adapted(stream, target, whitening, adapted, rounds, n)
    doubted = (drawn.weights.doubts & int(Doubt.NEEDS_MCMC) != 0) & drawn.fault.ok
    return _Found(
        stream,
        drawn._replace(fault=fault | drawn.fault),
        bounds.unconstrain(start),
        whitening.mode,
        rounds,
        fault.ok,
        ~doubted & ~(adapted.efficiency < _FAIR),
    )


@compiled()
def _with_scouts(target: Traced, found: _Found, reach: Array) -> tuple[_Found, Scouted, Array]:
    """Also says whether a search is wanted."""
    drawn, stream = found.drawn, found.stream.fork(Fork.SCOUTS)
    scouted = scout(stream, stop_gradient(target), drawn.whitening, found.origin, reach)
    rivals = found.climbed & jnp.any(scouted.rivals)
    drawn = drawn._replace(
        evaluations=drawn.evaluations + scouted.evaluations,
        doubts=drawn.doubts | doubt_if(rivals, Doubt.UNSETTLED),
    )
    wanted = rivals | found.climbed & ~found.fair | (drawn.fault.status == Status.NO_MODE)
    return found._replace(drawn=drawn), scouted, wanted


@compiled()
def _answer(target: Traced, coordinates: Coordinates, found: _Found) -> Sample:
    drawn, mode = found.drawn, stop_gradient(coordinates).constrain(found.mode)[0]
    if coordinates.tails is not None:
        checked = take((drawn.values, jnp.exp(drawn.weights.log_weights)), slice(256))
        changing = changing_tails_fault(*stop_gradient((target, coordinates)), *checked)
        drawn = drawn._replace(fault=drawn.fault | changing)

    def dist(log_mean: Array) -> BoundedTarget:
        return BoundedTarget(target, coordinates, drawn.straight, drawn.whitening, log_mean)

    return as_answer(found.stream, drawn, dist, mode=mode, rounds=found.rounds)


@stage()
def _adapt(
    stream: Stream, target: Traced, whitening: Whitening, polish: Traced | None, fault: Fault
) -> tuple[Adapted, Array]:
    # Batched reach the costly stages in different rounds; in step, each would pay for all.
    inputs = stream.fork(Fork.ADAPTATION), target, whitening, polish, ~fault.ok
    return batch_in_groups(adapt, *inputs, group=1)


def _draw_adapted(
    stream: Stream, target: Traced, whitening: Whitening, adapted: Adapted, rounds: Array, n: int
) -> Drawn:
    """Draws about one mode, in the shapes that a search gives."""
    z, zero = final_draws(stream, adapted.best, n), jnp.zeros_like(whitening.mode)
    log_target, log_proposal, values = log_densities(target, whitening, adapted.best, z)
    room = Sizes.of(len(zero)).components
    mixture = adapted.best.with_capacity(2 * room)
    return Drawn(
        whitening,
        Warped(mixture, Warp.identity(zero)),
        mixture,
        values,
        guarded_weights(log_target - log_proposal),
        jnp.zeros((room, len(zero)), zero.dtype),
        (jnp.arange(room) == 0).astype(zero.dtype),
        rounds.astype(zero.dtype) * pilot_size(len(zero)) + n,
        doubt_if(adapted.efficiency < LEAST_EFFICIENCY, Doubt.NEEDS_MCMC),
        density_fault(log_target, values),
    )


@compiled()
def _searched(
    target: Traced, found: _Found, reach: Array, scouted: Scouted, wanted: Array
) -> _Found:
    """What a search finds, if one is wanted."""

    def one_element(wanted: Array, found: _Found, *inputs: Any) -> _Found:
        return lazy_cond(wanted, lambda near: _search(near, *inputs), found)

    return batch_in_groups(
        one_element, wanted, found, stop_gradient(target), reach, scouted, group=1
    )


def _search(found: _Found, target: Traced, reach: Array, scouted: Scouted) -> _Found:
    stream, near, origin = found.stream, found.drawn, found.origin
    mode = jnp.where(near.fault.ok, found.mode, origin)
    plain = Whitening.plain(near.whitening.coordinates)
    widths = jnp.where(near.fault.ok, jnp.linalg.norm(near.whitening.root, axis=1), 0)
    scales = jnp.maximum(spans(origin, mode, reach), 3 * widths)
    terrain = Terrain(target, None, plain, origin, scales)
    start = reference_draws(stream.fork(Fork.POPULATION), terrain)
    hints = jnp.vstack([mode, jnp.where(near.fault.ok, scouted.ends, origin[None])])
    explored, n = explore(stream, terrain, start, hints, None), len(near.weights.log_weights)
    drawn = draw_explored(stream, terrain, explored, n, lambda x: x)
    # On an improper density the fit spreads until its draws overflow. They say nothing of the
    # density, so the draws about the first mode stand, as doubted.
    lost = [jnp.any(jnp.isnan(x)) for x in jax.tree.leaves(drawn.values)]
    overflowed = jnp.any(jnp.stack([*lost, drawn.weights.log_mean == -jnp.inf]))
    doubted = near._replace(
        evaluations=drawn.evaluations, doubts=near.doubts | int(Doubt.NEEDS_MCMC)
    )
    drawn = select(overflowed, doubted, drawn)
    # Without a mode, only sound weights show that the density is proper.
    sound = (drawn.doubts == 0) & (drawn.weights.ess > LEAST_EFFICIENCY * n)
    drawn = drawn._replace(
        evaluations=near.evaluations + drawn.evaluations,
        fault=drawn.fault | select(sound, Fault.none(), near.fault),
    )
    mode, rounds = explored.fit.known.summit, found.rounds + explored.rounds
    return found._replace(drawn=drawn, mode=mode, rounds=rounds)
