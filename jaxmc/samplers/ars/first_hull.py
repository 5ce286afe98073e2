"""Finds a first hull for any log-concave density, and checks the density on the way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.numerics.density.mass_search import GRID, default_start, find_window
from jaxmc.numerics.floats import USELESS_GRAIN, eps
from jaxmc.samplers.ars.hull import Hull
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced

_PROBES, _PROBE_RATIO = 20, 1.5
_NOISE_POINTS = 12
# A share of the mass below exp(-40) cannot show in any sample.
_NEGLIGIBLE = 40


class Envelope(NamedTuple):
    """A hull, and the violation of it that rounding can explain."""

    hull: Hull
    tolerance: Array
    evaluations: Array
    fault: Fault


@stage("depth", "method")
def build_envelope(
    target: Traced, low: Array, high: Array, knots: Array | None, depth: float, method: str
) -> Envelope:
    """A hull on even knots, at whose ends the log density has fallen by `depth`."""
    start = default_start(low, high)
    if knots is not None:
        spread = jnp.where(jnp.ptp(knots) > 0, 0, 1 + 1e3 * eps(knots) * jnp.abs(knots[0]))
        start = jnp.clip(jnp.stack([jnp.min(knots) - spread, jnp.max(knots) + spread]), low, high)
    window = find_window(jax.vmap(target), low, high, start, depth)

    x = jnp.linspace(window.left, window.right, GRID)
    hull, fault = _hull_at(target, x, window.low, window.high, method)
    tolerance, far_fault = _noise_and_far_mass(target, hull, low, high)
    fault = window.fault | fault | concavity_fault(hull, tolerance) | far_fault
    evaluations = window.evaluations + GRID + 2 * _PROBES + _NOISE_POINTS

    endless = ~jnp.isfinite(jnp.sum(hull._pieces().mass))
    return Envelope(
        hull, tolerance, evaluations, fault | Fault.when(endless, Status.NOT_INTEGRABLE)
    )


def values_and_derivatives(target: Traced, x: Array, method: str) -> tuple[Array, Array]:
    """The log density at each point, and its slope; zero for secants, which need none."""
    if method == "secant":
        return jax.vmap(target)(x), jnp.zeros_like(x)
    return jax.vmap(target.value_and_derivative)(x)


def _hull_at(target: Traced, x: Array, low: Array, high: Array, method: str) -> tuple[Hull, Fault]:
    values, slopes = values_and_derivatives(target, x, method)
    checked = jnp.where(jnp.isfinite(values) & ~jnp.isfinite(slopes), jnp.nan, values)
    hull = Hull.through(x, values, slopes, low, high, method)
    hole = Fault.first(values == -jnp.inf, Status.NOT_LOG_CONCAVE, x, -values)
    return hull, density_fault(checked, x) | hole


def concavity_fault(hull: Hull, tolerance: Array) -> Fault:
    """The failure of a knot that lies above its neighbour's line."""
    excess, place = hull._excess()
    return Fault.when(excess > tolerance, Status.NOT_LOG_CONCAVE, place, excess)


def _noise_and_far_mass(target: Traced, hull: Hull, low: Array, high: Array) -> tuple[Array, Fault]:
    """Measures the density's rounding noise, and looks far out for mass the hull would miss."""
    x, width = hull.knots, hull.knots[-1] - hull.knots[0]
    distances = width / 4 * _PROBE_RATIO ** jnp.arange(_PROBES, dtype=x.dtype)
    probes = jnp.stack([x[0] - distances, x[-1] + distances])
    origin = x[0] + 0.3 * width
    step = (origin + jnp.maximum(width / 512, 2 * eps(x) * jnp.abs(origin))) - origin
    close = origin + step * jnp.arange(_NOISE_POINTS, dtype=x.dtype)
    within = (probes > low) & (probes < high)
    values = jax.vmap(target)(jnp.append(jnp.where(within, probes, origin), close)) - hull._peak

    # Cancellation can make the noise far larger than the values' own grain.
    noise = jnp.mean(jnp.abs(jnp.diff(values[-_NOISE_POINTS:], 4)))
    noise = jnp.where(jnp.isfinite(noise), noise, 0)
    tolerance = 3 * noise + 16 * eps(x) * jnp.max(jnp.abs(hull.values) + 1)

    far = values[:-_NOISE_POINTS].reshape(probes.shape)
    ends = jnp.array([0, -1])
    slopes = jnp.stack([hull.left_slopes[0], hull.right_slopes[-1]])
    line = (hull.values[ends] - hull._peak)[:, None] + slopes[:, None] * (probes - x[ends, None])
    line = jnp.where((probes < hull.low) | (probes > hull.high), -jnp.inf, line)
    # Overflow is common this far out, so only a gross and finite excess counts.
    above = within & jnp.isfinite(far) & (far > 0.99 * line + 1)
    rising = jnp.diff(far, prepend=jnp.full((2, 1), jnp.inf, x.dtype)) > 1 + 1e-3 * jnp.abs(far)
    missed = (above & (rising | (far > -_NEGLIGIBLE))).ravel()
    fault = Fault.first(missed, Status.NOT_LOG_CONCAVE, probes.ravel(), (far - line).ravel())
    return tolerance, fault | Fault.when(noise > 10 * USELESS_GRAIN, Status.PRECISION_LIMIT, origin)
