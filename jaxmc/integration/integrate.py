"""Integrals over boxes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.sharding import Mesh

from jaxmc.adapt.axes.fit import is_finite, reuse, run_pilot, without_pilot
from jaxmc.adapt.axes.pilot import PilotFit
from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.gradients import IGNORED
from jaxmc.core.pytree import PyTree, as_columns, spec_of, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.continuous import Uniform
from jaxmc.estimation.complex_values import as_complex, in_real_parts
from jaxmc.estimation.designs.design import UNSEEN
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.integration.coverage import jump_probes, with_coverage_checks, with_rounding_check
from jaxmc.integration.expectation import as_proposal, estimate_integral
from jaxmc.integration.ranges import over_any_range
from jaxmc.integration.streaming.integral import Integral
from jaxmc.integration.streaming.plan import MOST_DRAWS
from jaxmc.integration.walls import BoxedProposal, Faces
from jaxmc.status import Doubt, Fault, doubt_if
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace_output, trace_scalar

# With fewer points than this for each coordinate, a pilot would take too many of them.
_LEAST_POINTS, _MOST_DIMENSIONS = 1024, 64
# A run that may stop early has the pilot of one of this size.
_MOST_WITH_A_TOLERANCE = 2**16 - 1
# The fraction of the integral that floats may leave unresolved, without a doubt.
_MOST_UNSURE = 1e-3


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

    The value is mean(f(x) / proposal(x)), with the mcse of `expectation`. A pilot spends a part
    of `n` on learning a proposal that follows |f|: its peaks, poles, steps and tails. That is kept
    if it beats uniform points, and the answer comes from fresh points alone. For an oscillating
    `f` of several variables it also tries a shifted lattice, which replaces the Sobol points if it
    is clearly better. A peak that none of the pilot's points comes near is missed. The value is
    differentiable in the bounds and in whatever `f` closes over, also if that moves a jump.

    The pilot takes at most 5,888 evaluations on a line. On an infinite range or with `adapt=True`
    it can exceed a small `n`: it takes up to 3,072 on a line, and at least about 1,000 (d + 2) in d
    dimensions. If `f` underflows at all of those, up to 262,144 more points are scattered, as far
    as 1e5. On a finite box the pilot leaves NaN and infinity for the uniform points to report.
    Beyond the outermost nodes `f` is continued as a power law, so x^-0.95 integrates in float32. A
    gradient holds that power fixed.

    Args:
        key: A PRNG key.
        f: Takes one point, shaped like the bounds, and returns any pytree of arrays.
        low: A scalar or an array; entries may be infinite.
        high: Likewise. Each range that runs backwards changes the sign, and an empty one gives 0.
        n: The most evaluations of `f`, the pilot's included. But the pilot for an infinite
            range or `adapt=True` takes at least a few thousand, and leaves a quarter of `n`.
            Without a pilot, a check for jumps may take 512 more.
        points: As for `draw`.
        proposal: The distribution of the points, in place of a learnt one. It must cover the part
            of the box where `f` is not zero, which a few hundred points beyond `n` check. One from
            `mc.adapt.fit_axes`, or an earlier call's `info.proposal`, serves a sweep or a loss.
        adapt: None has a pilot decide, for Sobol points in up to 64 dimensions, at least 1,024
            for each; an infinite range always gets one. True keeps the learnt proposal. False
            makes and compiles no pilot: the points are uniform or, on an infinite range, spread
            evenly over the decades from 0.01 to 1e4 away from 0 or the bound (in d dimensions, over
            the d-th roots of those).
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
    pilot_size = count if tol is None and rtol is None else min(count, _MOST_WITH_A_TOLERANCE)

    def forwards(f: Callable[[Array], PyTree], low: Array, high: Array) -> Estimate:
        integrand, box, dim = trace_output(f, spec_of(low), "f"), (low, high), low.size
        pays = points == "sobol" and count >= _LEAST_POINTS * dim and dim <= _MOST_DIMENSIONS
        source, fitted, own = None, None, own_key
        if proposal is not None:
            source = as_proposal(proposal, spec_of(low))
            fitted = reuse(source, integrand, box, log) if isinstance(source, AxisMixture) else None
        elif adapt or (adapt is None and (pays or not is_finite(box))):
            options = bool(adapt or pays), bool(adapt), batch, jump_probes(points, count)
            fitted, own = run_pilot(own, integrand, box, pilot_size, log, *options)
        elif not is_finite(box):
            source = without_pilot(low, high)

        integral = _over_a_box(integrand, low, high, fitted.proposal if fitted else source, log)
        spent = fitted.spent if fitted else None
        integral = dataclasses.replace(integral, on_lattice=fitted.on_lattice if fitted else None)
        found = estimate_integral(
            own, integral, count, points, tol, rtol, batch, mesh, progress, spent
        )
        if fitted:
            return _with_pilot(found, fitted, log)
        if proposal is not None:  # It may hold a function, which could not be pickled.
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
    if isinstance(proposal, AxisMixture):
        return Integral(
            f, proposal, inside, None, Fault.none(), log, dist=Faces(low, high, proposal)
        )
    source = Uniform(low, high) if proposal is None else BoxedProposal(proposal, low, high)
    return Integral(f, source, inside, None, Fault.none(), log)


@compiled("log")
def _with_pilot(estimate: Estimate, fitted: PilotFit, log: bool) -> Estimate:
    """With its evaluations counted, and the errors that no replicate can show."""
    draws, both = estimate.info.num_draws, stop_gradient((estimate.value, estimate.mcse))
    ((value,), restore), ((mcse,), _) = (as_columns(take(x, None), draws.dtype) for x in both)
    unit, slivers = 1 if log else jnp.abs(value), jnp.resize(fitted.jumps, value.shape) / draws
    mcse = jnp.maximum(jnp.hypot(mcse, fitted.unsure * unit), UNSEEN * slivers * unit)
    return dataclasses.replace(
        estimate,
        mcse=restore(mcse.astype(draws.dtype)),
        info=Info(num_draws=draws + fitted.spent, proposal=fitted.proposal),
        doubts=estimate.doubts | doubt_if(fitted.unsure > _MOST_UNSURE, Doubt.PRECISION_LIMIT),
    )
