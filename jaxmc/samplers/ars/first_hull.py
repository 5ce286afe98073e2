"""Finds a first hull for any log-concave density, and checks the density on the way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.numerics.density.mass_search import GRID, default_start, find_window
from jaxmc.numerics.floats import USELESS_GRAIN, eps
from jaxmc.samplers.ars.hull import CLEARANCE, Hull
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced

_PROBES, _PROBE_RATIO = 20, 1.5
_NOISE_POINTS = 12
# A fraction of the mass below exp(-40) cannot show in any sample.
_NEGLIGIBLE = 40
# A point this far below the peak, in log, has no mass for a knot to save.
_DEEPEST_KNOT = 50


class FirstHull(NamedTuple):
    """A hull, and the violation of it that rounding can explain."""

    hull: Hull
    tolerance: Array
    evaluations: Array
    fault: Fault


@stage("depth", "method")
def find_hull(
    target: Traced, low: Array, high: Array, knots: Array | None, depth: float, method: str
) -> FirstHull:
    """A hull on even knots, at whose ends the log density has fallen by `depth`."""
    start = default_start(low, high)
    if knots is not None:
        spread = jnp.where(jnp.ptp(knots) > 0, 0, 1 + 1e3 * eps(knots) * jnp.abs(knots[0]))
        start = jnp.clip(jnp.stack([jnp.min(knots) - spread, jnp.max(knots) + spread]), low, high)
    window = find_window(jax.vmap(target), low, high, start, depth)

    fractions = np.linspace(0, 1, GRID, dtype=low.dtype)
    x = window.left * (1 - fractions) + window.right * fractions
    first = hull_at(target, x, (window.low, window.high), (low, high), method)
    endless = ~jnp.isfinite(jnp.sum(first.hull._pieces().mass))
    fault = window.fault | first.fault | Fault.when(endless, Status.NOT_INTEGRABLE)
    return first._replace(evaluations=window.evaluations + first.evaluations, fault=fault)


def hull_at(
    target: Traced, x: Array, ends: tuple[Array, Array], support: tuple[Array, Array], method: str
) -> FirstHull:
    """The hull on ascending knots, between `ends` outside which the support shows no mass."""
    values, slopes = values_and_derivatives(target, x, method)
    hull = Hull.through(x, values, slopes, *ends, method)
    tolerance, far_fault = _noise_and_far_mass(target, hull, *support)
    fault = density_fault(
        jnp.where(jnp.isfinite(values) & ~jnp.isfinite(slopes), jnp.nan, values), x
    )
    fault |= Fault.first(values == -jnp.inf, Status.NOT_LOG_CONCAVE, x, -values)
    fault |= _concavity_fault(hull, tolerance) | far_fault
    return FirstHull(hull, tolerance, jnp.int32(len(x) + 2 * _PROBES + _NOISE_POINTS), fault)


def values_and_derivatives(target: Traced, x: Array, method: str) -> tuple[Array, Array]:
    """The log density at each point, and its slope; zero for secants, which need none."""
    if method == "secant":
        return jax.vmap(target)(x), jnp.zeros_like(x)
    return jax.vmap(target.value_and_derivative)(x)


def bounds_fault(
    hull: Hull, tolerance: Array, x: Array, values: Array, bounds: tuple[Array, Array], used: Any
) -> Fault:
    """The failure of a used point where the density is broken, or not between its two `bounds`.

    Those are the squeeze and the envelope, less the hull's peak.
    """
    knots, relative = hull.knots, values - hull._peak
    excess = jnp.fmax(relative - bounds[1], bounds[0] - relative)
    # An error in a slope grows with the distance over which its line is extended.
    before_last = jnp.max(jnp.where(knots < knots[-1], knots, knots[0]))
    spacing = jnp.minimum(knots[1] - knots[0], knots[-1] - before_last)
    beyond = jnp.abs(x - jnp.clip(x, knots[0], knots[-1]))
    broken = used & (excess > tolerance * (2 + jnp.where(beyond > 0, beyond / spacing, 0)))
    fault = density_fault(jnp.where(used, values, 0), x)
    return fault | Fault.first(broken, Status.NOT_LOG_CONCAVE, x, excess)


def refined(
    hull: Hull, x: Array, values: Array, slopes: Array, wanted: Array, tolerance: Array, method: str
) -> tuple[Hull, Fault]:
    """The hull with the `wanted` points as knots too, and a failure if it is then not concave."""
    wanted &= jnp.isfinite(slopes) & (values > hull._peak - _DEEPEST_KNOT)
    hull = hull._joined(x, values, slopes, wanted, method)
    return hull, _concavity_fault(hull, tolerance * (CLEARANCE if method == "secant" else 2))


def _concavity_fault(hull: Hull, tolerance: Array) -> Fault:
    """The failure of a knot that lies above its neighbour's line."""
    excess, place = hull._excess()
    return Fault.when(excess > tolerance, Status.NOT_LOG_CONCAVE, place, excess)


def _noise_and_far_mass(target: Traced, hull: Hull, low: Array, high: Array) -> tuple[Array, Fault]:
    """Measures the density's rounding noise, and looks far out for mass the hull would miss."""
    x, width = hull.knots, hull.knots[-1] - hull.knots[0]
    distances = width / 4 * (_PROBE_RATIO ** np.arange(_PROBES)).astype(x.dtype)
    ends = slice(None, None, len(x) - 1)
    probes = x[ends, None] + np.array([[-1], [1]], x.dtype) * distances[None]
    origin = x[0] + 0.3 * width
    step = (origin + jnp.maximum(width / 512, 2 * eps(x) * jnp.abs(origin))) - origin
    close = origin + step * np.arange(_NOISE_POINTS, dtype=x.dtype)
    within = (probes > low) & (probes < high)
    values = jax.vmap(target)(jnp.append(jnp.where(within, probes, origin), close)) - hull._peak

    # Cancellation can make the noise far larger than the values' own grain.
    noise = jnp.mean(jnp.abs(jnp.diff(values[-_NOISE_POINTS:], 4)))
    noise = jnp.where(jnp.isfinite(noise), noise, 0)
    tolerance = 3 * noise + 16 * eps(x) * jnp.max(jnp.abs(hull.values) + 1)

    far = values[:-_NOISE_POINTS].reshape(probes.shape)
    slopes = jnp.stack([hull.left_slopes[0], hull.right_slopes[-1]])
    line = (hull.values[ends] - hull._peak)[:, None] + slopes[:, None] * (probes - x[ends, None])
    line = jnp.where((probes < hull.low) | (probes > hull.high), -jnp.inf, line)
    # Overflow is common this far out, so only a gross and finite excess counts.
    above = within & jnp.isfinite(far) & (far > 0.99 * line + 1)
    rising = jnp.diff(far, prepend=jnp.full((2, 1), jnp.inf, x.dtype)) > 1 + 1e-3 * jnp.abs(far)
    missed = (above & (rising | (far > -_NEGLIGIBLE))).ravel()
    fault = Fault.first(missed, Status.NOT_LOG_CONCAVE, probes.ravel(), (far - line).ravel())
    return tolerance, fault | Fault.when(noise > 10 * USELESS_GRAIN, Status.PRECISION_LIMIT, origin)
