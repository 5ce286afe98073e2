"""Local maximisation that survives NaN, walls and unbounded functions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import select
from jaxmc.numerics.floats import eps

_MEMORY = 6
# The share of the rise promised by the slope that a step must deliver (Armijo's rule).
_SUFFICIENT = 1e-4
_SHRINK = 0.3


class Maximum(NamedTuple):
    """The best point seen. `value` is -inf if the function was not finite at the start."""

    point: Array
    value: Array
    converged: Array
    evaluations: Array


class _Climb(NamedTuple):
    best: Maximum
    step: Array
    promise: Array  # The rise over `step` if the slope held.
    memory: Any


def maximize(
    function: Callable[[Array], Array],
    start: Array,
    *,
    tol: float = 1e-6,
    cap: Any = 200,
    exact: bool = True,
    sparing: bool = False,
) -> Maximum:
    """Climbs from the vector `start` along Optax's L-BFGS directions. Not differentiable.

    A step onto a value that is not finite is shortened like any other that fails to rise.
    Each turn of the one loop evaluates once, so `function` is compiled once and lanes of
    `vmap` do not wait for each other's line searches.

    Args:
        function: Maps a vector to a scalar. The first step has length at most 1.
        start: Where to begin.
        tol: Stop when the next step promises to raise the value by less than this.
        cap: The most turns.
        exact: Whether JAX can differentiate `function`. If not, its scale should be about 1.
        sparing: Batched of `vmap` that have finished pass it NaN, which a black box skips.
    """
    import optax  # Here, since it would add much to the time of `import jaxmc`.

    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY)
    empty = lbfgs.init(start)

    def turn(climb: _Climb, number: Array) -> _Climb:
        best = climb.best
        point = jnp.where(sparing & best.converged, jnp.nan, best.point + climb.step)
        value, slope = _with_derivative(lambda x: function(x).astype(start.dtype), point, exact)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        rose = jnp.isfinite(value) & (value > best.value + _SUFFICIENT * climb.promise)

        downhill, memory = lbfgs.update(-slope, climb.memory, point)
        # Where the function curves upwards L-BFGS points the wrong way: forget, and stride out.
        promise = -jnp.sum(downhill * slope)
        usable = (promise > 0) & jnp.isfinite(promise)
        stride = 2 * jnp.linalg.norm(climb.step) / jnp.linalg.norm(slope)
        step = jnp.where(usable, -downhill, jnp.where(jnp.isfinite(stride), stride, 0) * slope)
        ahead = _Climb(
            best._replace(point=point, value=value),
            step,
            jnp.sum(step * slope),
            select(usable, memory, empty),
        )
        back = climb._replace(step=_SHRINK * climb.step, promise=_SHRINK * climb.promise)
        climb = select(rose, ahead, back)
        done = ~(climb.promise > tol + eps(start) * jnp.abs(climb.best.value))
        return climb._replace(best=climb.best._replace(converged=done))

    nothing = Maximum(start, jnp.full((), -jnp.inf, start.dtype), jnp.bool_(False), jnp.int32(0))
    first = _Climb(nothing, jnp.zeros_like(start), jnp.zeros((), start.dtype), empty)
    (best, *_), turns = iterate(turn, first, lambda climb: ~climb.best.converged, cap=cap)
    return best._replace(
        converged=best.converged & jnp.isfinite(best.value),
        evaluations=turns * evaluations_a_turn(len(start), exact),
    )


def evaluations_a_turn(dim: int, exact: bool) -> int:
    """Of `maximize`: one for the value, and with it the gradient or else two for each axis."""
    return 1 if exact else 1 + 2 * dim


def hessian(function: Callable[[Array], Array], x: Array, derivatives: int) -> Array:
    """That many orders by JAX and the rest by differences, which need a scale of about 1."""
    if derivatives == 2:
        found: Array = jax.hessian(function)(x)
        return found
    slope = jax.grad(function) if derivatives else functools.partial(_differences, function)
    rows = _differences(slope, x)
    return (rows + rows.T) / 2


def _with_derivative(
    function: Callable[[Array], Array], x: Array, exact: bool
) -> tuple[Array, Array]:
    return jax.value_and_grad(function)(x) if exact else (function(x), _differences(function, x))


def _differences(function: Callable[[Array], Array], x: Array) -> Array:
    """Central ones, with a step that balances rounding against truncation when taken twice."""
    step = 2 * eps(x) ** 0.25
    moves = step * jnp.eye(len(x), dtype=x.dtype)
    ahead, behind = jnp.split(jax.vmap(function)(x[None] + jnp.concatenate([moves, -moves])), 2)
    return jnp.divide(ahead - behind, 2 * step)
