"""The summaries of a Sample whose draws hold angles.

With k = 2 pi / period, an angle's mean is the circular one, atan2(E sin kx, E cos kx) / k. Its
spread and quantiles are those of the angle unwrapped to within half a period of that mean.

References:
    Mardia and Jupp (2000). Directional Statistics, chapter 2.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.periodic import Periodic, wrap
from jaxmc.core.pytree import PyTree, flatten
from jaxmc.estimation.delta import linearized, trace_transform, transformed
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate
from jaxmc.estimation.quantiles import quantile_estimate
from jaxmc.estimation.weighted_mean import mean_estimate
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace

Function = Callable[[PyTree], PyTree]


def _on_angles(sample: Draws, change: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    """`tree`, with `change(ends, leaf, *other leaves)` in place of each periodic leaf."""
    structure = flatten(sample._values)[1]
    leaves, *rest = map(structure.flatten_up_to, (tree, *others))
    for i, ends in sample._periods.items():
        leaves[i] = change(ends, leaves[i], *(x[i] for x in rest))
    return structure.unflatten(leaves)


def _frequency(ends: Periodic) -> Any:
    return 2 * math.pi / (ends.high - ends.low)


@compiled()
def _centres(sample: Draws) -> PyTree:
    """A draw with each angle at its circular mean."""

    def centre(ends: Periodic, first: Array, x: Array) -> Array:
        phases, weights = _frequency(ends)[None] * (x - ends.low[None]), sample._weights(x.dtype)
        sine, cosine = (jnp.tensordot(weights, f(phases), 1) for f in (jnp.sin, jnp.cos))
        return wrap(ends.low + jnp.arctan2(sine, cosine) / _frequency(ends), *ends)

    values = sample._usable_values()
    return _on_angles(sample, centre, jax.tree.map(lambda x: x[0], values), values)


def as_transformed_mean(sample: Draws) -> tuple[Function, Function]:
    """The f and g for which g(E f(X)) is the mean of a draw, circular for its angles."""
    # Measured from the mean itself, atan2 is far from its jump.
    centres = _centres(stop_gradient(sample._for_estimates()))

    def on_circle(ends: Periodic, x: Array, centre: Array) -> tuple[Array, Array]:
        phase = _frequency(ends) * (x - centre)
        return jnp.sin(phase), jnp.cos(phase)

    def direction(ends: Periodic, mean: tuple[Array, Array], centre: Array) -> Any:
        return centre + jnp.arctan2(*mean) / _frequency(ends)

    return (
        lambda x: _on_angles(sample, on_circle, x, centres),
        lambda mean: _on_angles(sample, direction, mean, centres),
    )


def circular_mean(sample: Draws) -> Estimate:
    """The mean of a draw, with its error by the delta method."""
    on_circle, direction = as_transformed_mean(sample)
    f = trace(on_circle, sample._spec, name="f")
    g, means = trace_transform(direction, f.output_spec, "f"), mean_estimate(sample, f, "auto")
    linear = linearized(g, f, sample._spec, means.value)
    mean: Estimate = transformed(g, means, mean_estimate(stop_gradient(sample), linear, "auto"))
    return mean


def unwrapped(sample: Draws, centres: PyTree = None) -> Traced:
    """The function that moves a draw's angles to within half a period of their centres or means."""
    centres = _centres(stop_gradient(sample)) if centres is None else centres

    def near(ends: Periodic, x: Array, centre: Array) -> Array:
        half = (ends.high - ends.low) / 2
        return wrap(x, centre - half, centre + half)

    return trace(lambda x: _on_angles(sample, near, x, centres), sample._spec, name="f")


@compiled()
def circular_quantiles(sample: Draws, q: Array) -> Estimate:
    """The quantiles of a draw. An angle's count from opposite its mean, and are wrapped back.

    Where there is mass opposite the mean, the quantiles move with it. Their slope in it is taken by
    differences, and carries over its gradient and, as a bound, its error.
    """
    mean = circular_mean(sample)
    still, centres, errors = stop_gradient((sample, mean.value, mean.mcse))

    def step(ends: Periodic, error: Array) -> Array:
        period = ends.high - ends.low
        return jnp.clip(2 * error, period / math.sqrt(sample._size + 16), period / 4)

    steps = _on_angles(still, step, errors)

    def turned(sign: int) -> PyTree:
        moved = _on_angles(still, lambda _, centre, h: centre + sign * h, centres, steps)
        return quantile_estimate(still, stop_gradient(q), unwrapped(still, moved)).value

    def per_level(x: Array) -> Array:
        return jnp.broadcast_to(x, q.shape + x.shape)

    def slope(_: Periodic, above: Array, below: Array, h: Array) -> Array:
        return (above - below) / per_level(2 * h)

    def value(ends: Periodic, x: Array, slope: Array, centre: Array) -> Array:
        return wrap(x + slope * per_level(centre - stop_gradient(centre)), *map(per_level, ends))

    def mcse(_: Periodic, own: Array, slope: Array, error: Array) -> Array:
        return own + jnp.abs(slope) * per_level(error)

    found: Estimate = quantile_estimate(sample, q, unwrapped(sample, centres))
    slopes = _on_angles(still, slope, turned(1), turned(-1), steps)
    return dataclasses.replace(
        found,
        value=_on_angles(sample, value, found.value, slopes, mean.value),
        mcse=_on_angles(still, mcse, found.mcse, slopes, errors),
        doubts=found.doubts | mean.doubts,
    )
