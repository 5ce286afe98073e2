"""Expectations under a distribution."""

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
from jaxmc.core.pytree import PyTree, as_row
from jaxmc.distributions.base import Distribution, draw_kind
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.complex_values import as_complex, in_real_parts
from jaxmc.estimation.controls import Controls, ControlVariates, controlled_estimate
from jaxmc.estimation.delta import error_parts, jacobian_at, trace_transform, transformed
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.score import ScoreSource
from jaxmc.estimation.weighted_mean import evaluate, mean_estimate
from jaxmc.integration.coverage import with_coverage_checks, with_jump_sizes, with_rounding_check
from jaxmc.integration.streaming.batches import streamed_estimate
from jaxmc.integration.streaming.integral import Integral
from jaxmc.integration.streaming.plan import MOST_DRAWS
from jaxmc.numerics.logspace import finite_max
from jaxmc.points.stream import Stream
from jaxmc.samplers.direct import REPLICATES, check_points, draw_sample
from jaxmc.samplers.importance.sampler import importance_sample
from jaxmc.status import Doubt, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import trace, trace_output, trace_scalar


def expectation(
    key: Array,
    f: Callable[[PyTree], PyTree],
    dist: Any,
    n: int,
    *,
    transform: Callable[[PyTree], PyTree] | None = None,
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
        transform: A smooth function g, to estimate g(E[f(X)]), as for `Sample.expectation`. A
            tolerance is then for g. The run keeps a matrix with the covariances of all outputs.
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
        source = stop_gradient(as_proposal(proposal, distribution._spec))
        target = trace_scalar(
            functools.partial(distribution._call, "_scored_density"), source._spec
        )
    if log and control_variates:
        raise ValueError("control_variates cannot be combined with log=True.")
    traced = trace_output(in_real_parts(f, log), source._spec, "f")
    g = None if transform is None else trace_transform(transform, traced.output_spec, "transform")
    integral = Integral(
        traced,
        source,
        target,
        Controls.of(control_variates, source._spec),
        distribution._fault,
        bool(log),
        one_of(gradient, ("auto", "score"), "gradient"),
        None if proposal is None else distribution,
        transform=g,
    )
    estimate = estimate_integral(key, integral, n, points, tol, rtol, batch_size, mesh, progress)
    if proposal is not None:
        estimate = with_coverage_checks(estimate, integral, as_count(n, most=MOST_DRAWS))
    estimate = with_rounding_check(estimate, integral, as_count(n, most=MOST_DRAWS))
    if g is not None:
        estimate = transformed(g, estimate, estimate.info.linear)
    return as_complex(estimate)._reported(throw)


def as_proposal(proposal: Any, spec: PyTree) -> Distribution:
    """The user's proposal, if its draws are of the kind that `spec` describes."""
    source = as_distribution(proposal, "proposal")
    wanted, given = draw_kind(spec), draw_kind(source._spec)
    if wanted != given:
        raise ValueError(f"The proposal must draw {wanted}, not {given}.")
    return source


def estimate_integral(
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
    """Checks the options and runs the estimator, on what a pilot has not `spent` of `n`."""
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
    value, mcse = (as_row(x, integral.dtype) for x in (estimate.value, estimate.mcse))
    if (g := integral.transform) is not None:  # The errors of a rule may all have one sign.
        mcse = jnp.sum(error_parts(jacobian_at(g, value), mcse), axis=1)
        value, endless = as_row(g(value), integral.dtype), jnp.full_like(mcse, jnp.inf)
        linear = Estimate(None, mcse, None, endless, fault=estimate.fault, doubts=estimate.doubts)
        estimate = dataclasses.replace(estimate, info=Info(**vars(estimate.info), linear=linear))
    if tolerances is None:
        return estimate
    missed = mcse > jnp.maximum(tolerances[0], tolerances[1] * jnp.abs(value))
    doubts = estimate.doubts | doubt_if(missed, Doubt.TOLERANCE_MISSED)
    return dataclasses.replace(estimate, doubts=doubts)
