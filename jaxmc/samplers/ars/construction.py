"""Builds a tight hull for any log-concave density, and checks the density on the way."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.tracing import Traced
from jaxmc.numerics.density.mass_search import COARSEST_VALUES, GRID, default_start, find_window
from jaxmc.numerics.floats import eps
from jaxmc.samplers.ars.hull import Hull
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault

_MOST_KNOTS = 512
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


def build_envelope(
    target: Traced, low: Array, high: Array, knots: Array | None, n: int, method: str
) -> Envelope:
    """A hull whose size balances the evaluations that build it against those it saves."""
    start = default_start(low, high)
    if knots is not None:
        spread = jnp.where(jnp.ptp(knots) > 0, 0, 1 + 1e3 * eps(knots) * jnp.abs(knots[0]))
        start = jnp.clip(jnp.stack([jnp.min(knots) - spread, jnp.max(knots) + spread]), low, high)
    window = find_window(jax.vmap(target), low, high, start, max(math.log(n) + 2, 6))

    x = jnp.linspace(window.left, window.right, GRID)
    hull, fault = _evaluate(target, x, window.low, window.high, method)
    tolerance, far_fault = _survey(target, hull, low, high)
    fault = window.fault | fault | _concavity_fault(hull, tolerance) | far_fault
    evaluations = window.evaluations + GRID + 2 * _PROBES + _NOISE_POINTS

    size = min(round(4 * n ** (1 / 3)), _MOST_KNOTS)
    if size > 1.5 * GRID:
        hull, finer_fault = _evaluate(target, _split(hull, size), hull.low, hull.high, method)
        fault |= finer_fault | _concavity_fault(hull, tolerance)
        evaluations += size
    endless = ~jnp.isfinite(jnp.sum(hull._pieces().mass))
    return Envelope(
        hull, tolerance, evaluations, fault | Fault.when(endless, Status.NOT_INTEGRABLE)
    )


def _evaluate(target: Traced, x: Array, low: Array, high: Array, method: str) -> tuple[Hull, Fault]:
    if method == "secant":
        values = checked = jax.vmap(target)(x)
        hull = Hull.of_secants(x, values, low, high)
    else:
        values, slopes = jax.vmap(jax.value_and_grad(target))(x)
        checked = jnp.where(jnp.isfinite(values) & ~jnp.isfinite(slopes), jnp.nan, values)
        hull = Hull(x, values, slopes, slopes, low, high)
    hole = Fault.first(values == -jnp.inf, Status.NOT_LOG_CONCAVE, x, -values)
    return hull, density_fault(checked, x) | hole


def _concavity_fault(hull: Hull, tolerance: Array) -> Fault:
    excess, place = hull._excess()
    return Fault.when(excess > tolerance, Status.NOT_LOG_CONCAVE, place, excess)


def _survey(target: Traced, hull: Hull, low: Array, high: Array) -> tuple[Array, Fault]:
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
    return tolerance, fault | Fault.when(
        noise > 10 * COARSEST_VALUES, Status.PRECISION_LIMIT, origin
    )


def _split(hull: Hull, size: int) -> Array:
    """The hull's knots and new ones, most where envelope and squeeze lie far apart."""
    x = hull.knots
    gaps = (hull._pieces().mass * (1 - hull._sure_shares()))[1:-1].reshape(-1, 2).sum(axis=1)
    # Cutting an interval in m leaves gap / m^2, so the best m goes as the gap's cube root.
    need = jnp.cumsum(jnp.cbrt(gaps + 1e-6 * jnp.mean(gaps)) + jnp.finfo(x.dtype).tiny ** (1 / 3))
    added = jnp.round(need / need[-1] * (size - len(x)))
    places = jnp.append(0, added) + jnp.arange(len(x), dtype=x.dtype)
    index = jnp.arange(size, dtype=x.dtype)
    cell = jnp.sum(index[:, None] >= places[None, 1:-1], axis=1)
    share = (index - places[cell]) / jnp.diff(places)[cell]
    return jnp.minimum(x[cell] + share * jnp.diff(x)[cell], x[cell + 1])
