"""Checks a Gibbs sampler's arguments, and settles how each variable is redrawn."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.bounds import bounds_like
from jaxmc.core.arguments import as_array, float_dtype, one_of, require
from jaxmc.core.pytree import is_float, pytree, spec_of, static
from jaxmc.core.tracing import Traced, trace, trace_scalar
from jaxmc.status import is_concrete

Position = dict[str, Array]

CONTINUOUS = ("default", "ars", "independent")

_MOST_OPTIONS = 100_000


@pytree
class Scheme:
    """A joint density, with a support and an update for each variable.

    Attributes:
        target: The joint log density.
        low: The lower bounds.
        high: The upper bounds.
        draws: The user's own updates.
        method: The step for continuous variables.
        bounded: The names that were given a support.
        sweep: In order, each variable's name, its kind of update, and how many values
            there are to enumerate.
    """

    target: Traced
    low: Position
    high: Position
    draws: dict[str, Traced]
    method: str = static()
    bounded: tuple[str, ...] = static()
    sweep: tuple[tuple[str, str, int], ...] = static()


def as_scheme(
    log_density: Callable[[Position], Any], init: Any, support: Any, updates: Any, method: str
) -> tuple[Scheme, Position]:
    """The scheme, and the start with each variable in its proper type."""
    if not isinstance(init, Mapping) or not init or not all(isinstance(name, str) for name in init):
        raise TypeError("init must be a dict from names to scalars or arrays.")
    updates = {} if updates is None else updates
    if not isinstance(updates, Mapping):
        raise TypeError("updates must be a dict from names to updates.")
    if unknown := [name for name in updates if name not in init]:
        raise ValueError(f"updates names {unknown}, which are not in init.")
    kinds = {name: _kind(name, updates.get(name)) for name in init}
    start = {name: as_array(value, f"init[{name!r}]") for name, value in init.items()}
    dtype = float_dtype(start)
    for name, value in init.items():
        start[name] = _typed(name, start[name], kinds[name], hasattr(value, "dtype"), dtype)

    own = {name: updates[name] for name in init if kinds[name] == "draw"}
    draws = _trace_draws(own, start)
    # A whole number given as a start need not mean that the variable is one.
    if promoted := [n for n in own if not is_float(start[n]) and is_float(draws[n].output_spec)]:
        start |= {name: start[name].astype(dtype) for name in promoted}
        draws = _trace_draws(own, start)

    low, high = bounds_like(start, support, dtype)
    for name, x in start.items():
        closed = kinds[name] in ("enumerate", "draw")
        within = (
            (x >= low[name]) & (x <= high[name]) if closed else (x > low[name]) & (x < high[name])
        )
        require(
            within,
            f"init[{name!r}] must be finite and {'' if closed else 'strictly '}inside its support.",
        )
    # Effects that all start at 0 would leave their scale no proper conditional if it came first.
    sweep = tuple(
        (n, kinds[n], _options(n, low[n], high[n]) if kinds[n] == "enumerate" else 0)
        for n in sorted(start, key=lambda n: (-start[n].size, n))
    )
    return Scheme(
        trace_scalar(log_density, spec_of(start), dtype=dtype),
        low,
        high,
        draws,
        one_of(method, ("auto", "arms", "student"), "method"),
        tuple(sorted(support if isinstance(support, Mapping) else start if support else ())),
        sweep,
    ), start


def _kind(name: str, update: Any) -> str:
    if update is None or callable(update):
        return "default" if update is None else "draw"
    return one_of(update, ("ars", "independent", "enumerate"), f"updates[{name!r}]")


def _typed(name: str, x: Array, kind: str, explicit: bool, dtype: Any) -> Array:
    if not x.size:
        raise ValueError(f"init[{name!r}] is empty.")
    if kind == "enumerate":
        require(
            x == jnp.round(1.0 * x), f"init[{name!r}] must hold whole numbers, to be enumerated."
        )
        return x.astype(int)
    if not is_float(x) and kind == "draw":
        return x.astype(x.dtype)
    if not is_float(x) and explicit and not x.weak_type:
        raise TypeError(
            f"init[{name!r}] holds integers. If it is continuous, start it with floats. If it "
            f"is discrete, give it a support and updates={{{name!r}: 'enumerate'}}."
        )
    return x.astype(dtype)


def _trace_draws(own: Mapping[str, Any], start: Position) -> dict[str, Traced]:
    key, traced = jax.eval_shape(jax.random.key, 0), {}
    for name, draw in own.items():
        label = f"updates[{name!r}]"
        traced[name] = trace(
            lambda k, x, f=draw, label=label: as_array(f(k, x), f"the value of {label}"),
            key,
            spec_of(start),
            name=label,
        )
        if (shape := traced[name].output_spec.shape) != start[name].shape:
            raise ValueError(f"{label} must return shape {start[name].shape}, not {shape}.")
    return traced


def _options(name: str, low: Array, high: Array) -> int:
    count = (
        np.max(np.floor(np.asarray(high)) - np.ceil(np.asarray(low))) + 1
        if is_concrete((low, high))
        else np.inf
    )
    if not count <= _MOST_OPTIONS:
        raise ValueError(
            f"To enumerate {name!r}, give it a fixed support of at most {_MOST_OPTIONS:,} integers."
        )
    return int(count)
