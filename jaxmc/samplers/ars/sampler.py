"""Adaptive rejection sampling (Gilks and Wild 1992; Gilks 1992)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.lane_loops import rarely
from jaxmc.core.arguments import as_count, as_floats, as_key, as_support, one_of, require
from jaxmc.core.gradients import frozen
from jaxmc.core.tracing import Traced, scalar_spec, trace_scalar
from jaxmc.estimation.assembly import equally_weighted
from jaxmc.estimation.info import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Origin
from jaxmc.points.stream import Stream
from jaxmc.samplers.ars.batched import Run, draw_many, violation
from jaxmc.samplers.ars.construction import build_envelope
from jaxmc.samplers.ars.hull import Hull
from jaxmc.samplers.ars.normalizer import HullLaw
from jaxmc.samplers.ars.three_tangents import draw_few
from jaxmc.status import Fault

# Up to this many draws, a tight hull costs more than it saves.
_FEW = 8


def ars(
    key: Array,
    log_density: Callable[[Array], Any],
    n: int,
    *,
    support: tuple[Any, Any] = (-np.inf, np.inf),
    knots: Any = None,
    method: str = "tangent",
    throw: bool = True,
) -> Sample:
    """Exact, independent draws from a log-concave density of one variable.

    Lines through evaluated points bound the log density from above, and chords from below.
    The hull is refined where the two lie far apart, the more the larger `n` is, so the
    density is evaluated for an ever smaller share of the draws. It finds the mass by itself.

    The draws are differentiable, to any order, in whatever the density closes over and in
    `support`. They move as inversion would move them, so gradients agree with finite
    differences in expectation, not at a fixed key.

    Args:
        key: A PRNG key.
        log_density: Takes one scalar. It must be concave, and need not be normalised.
        n: The number of draws.
        support: The bounds `(low, high)`, either of which may be infinite.
        knots: Points that span where the search for the mass starts; rarely needed.
        method: "tangent" takes slopes from `jax.grad`; "secant" needs no derivative.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample whose `log_normalizer` is computed by quadrature when it is asked for.
        `info` has `acceptance_rate`, `num_evaluations`, the final `hull`, and
        `log_normalizer_bounds`, the hard bounds `(lower, upper)` on log Z that it gives.

    Raises:
        SamplingError: The density is not log-concave, not integrable, NaN, nowhere positive,
            or beyond the precision of floats, as far as the evaluated points show.

    Examples:
        >>> import jax, jaxmc as mc
        >>> draws = mc.ars(jax.random.key(0), lambda x: -x**4 / 4, 1_000_000)
        >>> draws.expectation(lambda x: x**2)
        0.67... ± 0.0007

    References:
        Gilks and Wild (1992). Adaptive rejection sampling for Gibbs sampling.
        Gilks (1992). Derivative-free adaptive rejection sampling for Gibbs sampling.
    """
    one_of(method, ("tangent", "secant"), "method")
    low, high = as_support(support)
    if knots is not None:
        knots = jnp.ravel(as_floats(knots=knots)[0]).astype(low.dtype)
        within = jnp.isfinite(knots) & (knots >= low) & (knots <= high)
        require(jnp.all(within) & (knots.size > 0), "knots must be finite points of the support.")
    target = trace_scalar(log_density, scalar_spec(low.dtype), dtype=low.dtype)
    sample: Sample = _ars(as_key(key), target, low, high, knots, as_count(n), method)
    return sample._reported(throw)


@functools.partial(jax.jit, static_argnames=("n", "method"))
def _ars(
    key: Array, target: Traced, low: Array, high: Array, knots: Array | None, n: int, method: str
) -> Sample:
    stream = Stream.from_key(key)
    run = run_ars(stream, *frozen((target, low, high, knots)), n, method)
    law = HullLaw(target, low, high, run.hull)
    rate, bounds = run.fault.spoil(
        (n / (n + run.rejections.astype(low.dtype)), run.hull._log_bounds())
    )
    info = Info(
        acceptance_rate=rate,
        num_evaluations=run.evaluations,
        hull=run.hull,
        log_normalizer_bounds=bounds,
    )
    return equally_weighted(
        law.moving(run.values), run.fault, info=info, _origin=Origin.of(law, stream), _evidence=law
    )


def run_ars(
    stream: Stream,
    target: Traced,
    low: Array,
    high: Array,
    knots: Array | None,
    n: int,
    method: str,
) -> Run:
    """Picks the schedule for `n` draws and runs it. Not differentiable."""
    if n > _FEW or method == "secant" or knots is not None:
        return draw_many(stream, target, build_envelope(target, low, high, knots, n, method), n)
    attempt = draw_few(stream, target, low, high, n)
    inputs = stream, target, low, high, attempt.suspect
    return rarely(attempt.odd, _start_again, inputs, Run(*attempt[:4], Fault.none()))


def _start_again(inputs: tuple[Stream, Traced, Array, Array, Array], first: Run) -> Run:
    """The general schedule, after the quick one met something odd, perhaps at `suspect`."""
    stream, target, low, high, suspect = inputs
    n = len(first.values)
    envelope = build_envelope(target, low, high, None, n, "tangent")
    hull = envelope.hull
    x = jnp.where(jnp.isnan(suspect), hull.knots[1], suspect)[None]
    limits = (limit(x) - hull._peak for limit in (hull.log_envelope, hull.log_squeeze))
    fault = envelope.fault | violation(envelope, x, jax.vmap(target)(x), *limits)
    run = draw_many(stream.fork(0), target, envelope._replace(fault=fault), n)
    return run._replace(hull=_three_knots(hull), evaluations=first.evaluations + run.evaluations)


def _three_knots(hull: Hull) -> Hull:
    """The tangents at the ends and the peak, so that every lane's hull has the same shape."""
    last = len(hull.knots) - 1
    kept = jnp.stack([0, jnp.clip(jnp.argmax(hull.values), 1, last - 1), last])
    slopes = hull.left_slopes[kept]
    return dataclasses.replace(
        hull,
        knots=hull.knots[kept],
        values=hull.values[kept],
        left_slopes=slopes,
        right_slopes=slopes,
    )
