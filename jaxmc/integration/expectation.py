"""Expectations under a distribution, and integrals over boxes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.sharding import AxisType, Mesh

from jaxmc.core.arguments import as_count, as_floats, as_key, eagerly, one_of, require
from jaxmc.core.gradients import IGNORED
from jaxmc.core.pytree import PyTree, spec_of
from jaxmc.distributions.base import Distribution, draw_kind
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.complex_values import as_complex, in_real_parts
from jaxmc.estimation.controls import Controls, ControlVariates, controlled_estimate
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.score import ScoreSource
from jaxmc.estimation.weighted_mean import evaluate, mean_estimate
from jaxmc.integration.adaptive.learn import learn, reuse, with_pilot
from jaxmc.integration.adaptive.proposal import Faces, LearntProposal
from jaxmc.integration.boxed_proposal import BoxedProposal
from jaxmc.integration.coverage import with_coverage_checks, with_jump_sizes, with_rounding_check
from jaxmc.integration.ranges import over_any_range
from jaxmc.integration.streaming.batches import Integral, streamed_estimate
from jaxmc.integration.streaming.plan import MOST_DRAWS
from jaxmc.numerics.logspace import finite_max
from jaxmc.points.stream import Stream
from jaxmc.samplers.direct import REPLICATES, check_points, draw_sample
from jaxmc.samplers.importance.sampler import importance_sample
from jaxmc.status import Doubt, Fault, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace, trace_output, trace_scalar


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    dist: Any,
    n: int,
    *,
    points: str = "random",
    proposal: Any = None,
    control_variates: ControlVariates | None = None,
    tol: Any = None,
    rtol: Any = None,
    log: bool = False,
    gradient: str = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Estimate:
    """Estimates E[f(X)] for X from `dist`, without holding the draws in memory.

        value = mean(t)      mcse = sd(t) / sqrt(n)      t = f(x) dist(x) / proposal(x)

    Without a proposal t = f(x). For replicated points, each set's mean counts as one t. The value
    is differentiable in whatever `f` and `dist` close over, also in fixed memory.

    Args:
        key: A PRNG key.
        f: Takes one draw and returns any pytree of arrays; each entry gets its own error.
        dist: A distribution.
        n: The number of draws, up to 2^37; with a tolerance, the most. Replicated points use
            sets whose size is a power of two: 7 to 13 of Sobol's, and 32 to 63 of the others.
            So up to an eighth of an `n` that is no power of two goes unused.
        points: As for `draw`.
        proposal: Draw from this instead, and weight by the ratio of the two densities. If it
            leaves out a part of `dist` where `f` is not zero, that is a failure.
        control_variates: Pairs `(g, known_mean)`, as for `Sample.expectation`.
        tol: Stop once every MCSE is below this. If `n` comes first, it is not `.reliable`.
        rtol: The same, relative to each value. With both, the looser one counts.
        log: `f` returns the log of the integrand, and the Estimate is of the log of its mean.
        gradient: As for `Sample.expectation`.
        batch_size: About how many draws are in memory at once. From 256 up it changes the
            answer only by rounding, and by where a run with a tolerance stops.
        mesh: A `jax.sharding.Mesh` whose devices share each batch. With several hosts, all
            make the same call.
        progress: Whether to show a bar that counts batches, through a host callback. It needs
            tqdm.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate, whose `info.num_draws` says how many draws it used.

    Raises:
        SamplingError: `f` is NaN or infinite at a draw, or still changes where many draws have
            rounded onto a bound; the proposal leaves out a part; or the distribution failed.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> mc.expectation(jax.random.key(0), jnp.cos, mc.Normal(0, 1), 2**16, points="sobol")
        0.6065... ± 0.0000...
    """
    distribution = as_distribution(dist, "dist")
    source, target = distribution, None
    if proposal is not None:
        # The expectation does not depend on a proposal that covers `dist`, nor on its bounds.
        source = stop_gradient(_as_proposal(proposal, distribution._spec))
        target = trace_scalar(
            functools.partial(distribution._call, "_scored_density"), source._spec
        )
    if log and control_variates:
        raise ValueError("control_variates cannot be combined with log=True.")
    integral = Integral(
        trace_output(in_real_parts(f, log), source._spec, "f"),
        source,
        target,
        Controls.of(control_variates, source._spec),
        distribution._fault,
        bool(log),
        one_of(gradient, ("auto", "score"), "gradient"),
        None if proposal is None else distribution,
    )
    estimate = _estimate(key, integral, n, points, tol, rtol, batch_size, mesh, progress)
    if proposal is not None:
        estimate = with_coverage_checks(estimate, integral, as_count(n, most=MOST_DRAWS))
    estimate = with_rounding_check(estimate, integral, as_count(n, most=MOST_DRAWS))
    return as_complex(estimate)._reported(throw)


def integrate(
    key: Array,
    f: Callable[[Array], PyTree],
    low: Any,
    high: Any,
    n: int,
    *,
    points: str = "sobol",
    proposal: Any = None,
    adapt: bool | None = None,
    tol: Any = None,
    rtol: Any = None,
    log: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Estimate:
    """Estimates the integral of `f` over the box from `low` to `high`.

    The value is mean(f(x) / proposal(x)), with the mcse of `expectation`. A pilot spends a share
    of `n` on learning a proposal that follows |f|: its peaks, poles, steps and tails. That is kept
    if it beats even points, and the answer comes from fresh points alone. A peak that none of the
    pilot's points comes near is missed. The value is differentiable in the bounds and in whatever
    `f` closes over, also if that moves a jump.

    Args:
        key: A PRNG key.
        f: Takes one point, shaped like the bounds, and returns any pytree of arrays.
        low: A scalar or an array; entries may be infinite.
        high: Likewise. Each range that runs backwards changes the sign, and an empty one gives 0.
        n: The most evaluations of `f`, the pilot's included. But an infinite range, or
            `adapt=True`, always gets a pilot of a few thousand, and keeps a quarter of `n`.
        points: As for `draw`.
        proposal: The distribution of the points, in place of a learnt one. It must cover the part
            of the box where `f` is not zero, which a few hundred points beyond `n` check. An
            earlier call's `info.proposal` serves a sweep.
        adapt: None has a pilot decide, for Sobol points in up to 64 dimensions, at least 1,024
            for each. True keeps the learnt proposal. False keeps a finite box's points even.
        tol: Stop once every MCSE is below this.
        rtol: The same, relative to each value.
        log: `f` returns the log of the integrand, and the Estimate is of the log integral.
        batch_size: About how many points are in memory at once.
        mesh: A `jax.sharding.Mesh` whose devices share each batch after the pilot.
        progress: Whether to show a bar that counts batches, through a host callback. It needs
            tqdm.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate. `info` has `num_draws`, which counts every evaluation, and the `proposal`
        unless that is one of your own.

    Raises:
        SamplingError: `f` is NaN or infinite at a point or, on an infinite range, no mass is
            found or |f| is not integrable.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> mc.integrate(jax.random.key(0), lambda x: x @ x < 1, [-1, -1], [1, 1], 2**16)
        3.14... ± 0.00...
        >>> narrow = lambda x: jax.scipy.stats.norm.pdf(x, 116, 0.5)
        >>> print(f"{mc.integrate(jax.random.key(0), narrow, 0, 1e6, 2**14).value:.3f}")
        1.000

    References:
        Lepage (2021). Adaptive multidimensional integration: VEGAS enhanced.
    """
    if adapt not in (None, True, False):
        raise TypeError(f"adapt must be None, True or False, not {adapt!r}.")
    if adapt and proposal is not None:
        raise ValueError("adapt=True learns a proposal, so it cannot be given one too.")
    count, log, own_key = as_count(n, most=MOST_DRAWS), bool(log), as_key(key)
    batch = None if batch_size is None else as_count(batch_size, "batch_size")
    adapt = (None if points == "sobol" else False) if adapt is None else bool(adapt)

    def forwards(f: Callable[[Array], PyTree], low: Array, high: Array) -> Estimate:
        given = None if proposal is None else _as_proposal(proposal, spec_of(low))
        integrand, learnt, own = trace_output(f, spec_of(low), "f"), None, own_key
        if given is None:
            stops = tol is not None or rtol is not None
            learnt, own = learn(own, integrand, (low, high), count, log, adapt, stops, batch)
        elif isinstance(given, LearntProposal):
            learnt = reuse(given, integrand, (low, high), log)
        integral = _over_a_box(
            integrand, low, high, given if learnt is None else learnt.proposal, log
        )
        spent = None if learnt is None else learnt.spent
        found = _estimate(own, integral, count, points, tol, rtol, batch, mesh, progress, spent)
        if learnt is not None:
            return with_pilot(found, learnt, log)
        if given is not None:  # It may hold a function, which could not be pickled.
            return with_rounding_check(
                with_coverage_checks(found, integral, count), integral, count
            )
        return dataclasses.replace(found, info=Info(**vars(found.info), proposal=integral.source))

    return as_complex(over_any_range(forwards, in_real_parts(f, log), low, high, log))._reported(
        throw
    )


def _over_a_box(
    f: Traced, low: Array, high: Array, proposal: Distribution | None, log: bool
) -> Integral:
    @jax.named_scope(IGNORED)  # The proposal's boundary terms follow these walls.
    def log_indicator(x: Array) -> Array:
        return jnp.where(jnp.all((x >= low) & (x <= high)), 0, -jnp.inf)

    inside = trace_scalar(log_indicator, spec_of(low))
    if isinstance(proposal, LearntProposal):
        return Integral(
            f, proposal, inside, None, Fault.none(), log, dist=Faces(low, high, proposal)
        )
    source = Uniform(low, high) if proposal is None else BoxedProposal(proposal, low, high)
    return Integral(f, source, inside, None, Fault.none(), log)


def _as_proposal(proposal: Any, spec: PyTree) -> Distribution:
    source = as_distribution(proposal, "proposal")
    wanted, given = draw_kind(spec), draw_kind(source._spec)
    if wanted != given:
        raise ValueError(f"The proposal must draw {wanted}, not {given}.")
    return source


def _estimate(
    key: Array,
    integral: Integral,
    n: int,
    points: str,
    tol: Any,
    rtol: Any,
    batch_size: int | None,
    mesh: Mesh | None,
    progress: bool,
    spent: Array | None = None,
) -> Estimate:
    n, tolerances = as_count(n, most=MOST_DRAWS), None
    if tol is not None or rtol is not None:
        with eagerly():
            given = as_floats(tol=0 if tol is None else tol, rtol=0 if rtol is None else rtol)
            if given[0].ndim or given[1].ndim:
                raise ValueError("tol and rtol must be scalars.")
            require(
                (jnp.minimum(*given) >= 0) & (jnp.maximum(*given) > 0),
                "tol and rtol must be positive.",
            )
        # An error in a log is a relative error already.
        tolerances = (jnp.maximum(*given), 0 * given[1]) if integral.log else (given[0], given[1])
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:
        # Arrays typed by explicit axes could not be used outside `jax.set_mesh`.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    if check_points(points, integral.source, n) == "midpoint":
        return midpoint_estimate(integral, tolerances, as_count(n))
    # On a line a pilot has measured the jumps already.
    if points in REPLICATES and (spent is None or integral.source._spec.size > 1):
        integral = with_jump_sizes(integral, n)
    batch = None if batch_size is None else as_count(batch_size, "batch_size")
    return streamed_estimate(
        as_key(key), integral, tolerances, points, n, batch, mesh, progress, spent
    )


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
        doubts = sample.doubts | integral.doubts(sample._values)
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
