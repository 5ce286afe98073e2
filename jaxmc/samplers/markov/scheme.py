"""Checks a Gibbs sampler's arguments, and settles how each variable is redrawn."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.bounds import as_start, bounds_like
from jaxmc.core.arguments import as_array, as_tree, float_dtype, one_of, require
from jaxmc.core.pytree import PyTree, flatten, is_float, pytree, spec_of, static
from jaxmc.status import is_concrete
from jaxmc.tracing.functions import Traced, require_callable, trace, trace_scalar

Position = dict[str, Array]

CONTINUOUS = ("default", "ars", "independent")

_MOST_OPTIONS = 100_000


def by_name(tree: PyTree) -> Position:
    """The leaves under their names: a dict's keys, "a.b" within those, and "x" for a bare array."""
    pairs = jax.tree.leaves_with_path(tree)
    named = {jax.tree_util.keystr(path, simple=True, separator=".") or "x": x for path, x in pairs}
    if len(named) < len(pairs):
        raise ValueError(f"Two entries of init have the same name, among {list(named)}.")
    return named


class Layout(NamedTuple):
    """The user's pytree, and the names of its leaves."""

    structure: Any
    names: tuple[str, ...]

    def tree(self, named: Mapping[str, Any]) -> PyTree:
        """The inverse of `by_name`."""
        return self.structure.unflatten(named[name] for name in self.names)


@pytree
class Scheme:
    """A joint density, with a support and an update for each variable.

    Attributes:
        target: The joint log density.
        low: The lower bounds.
        high: The upper bounds.
        draws: The user's own updates.
        layout: How the user holds the variables.
        method: The step for continuous variables.
        bounded: The names that were given a support.
        serial: Those whose entries are to be redrawn one at a time.
        sweep: In order, each variable's name, its kind of update, and how many values
            there are to enumerate.
    """

    target: Traced
    low: Position
    high: Position
    draws: dict[str, Traced]
    layout: Layout = static()
    method: str = static()
    bounded: tuple[str, ...] = static()
    sweep: tuple[tuple[str, str, int], ...] = static()
    serial: tuple[str, ...] = static()


def as_scheme(
    log_density: Callable[[PyTree], Any], init: Any, support: Any, updates: Any, method: str
) -> tuple[Scheme, Position]:
    """The scheme, and the start with each variable in its proper type."""
    require_callable(log_density, "log_density")
    tree = _as_tree(init)
    start = by_name(tree)
    layout, dtype = Layout(flatten(tree)[1], tuple(start)), float_dtype(start)
    updates = _for_each(updates, start)
    kinds = {name: _kind(name, updates.get(name)) for name in start}
    given = layout.structure.flatten_up_to(dict(init) if isinstance(init, Mapping) else init)
    for name, value in zip(layout.names, given, strict=True):
        start[name] = _typed(name, start[name], kinds[name], hasattr(value, "dtype"), dtype)

    own = {name: updates[name] for name in start if kinds[name] == "draw"}
    draws = _trace_draws(own, start, layout)
    # A whole number given as a start need not mean that the variable is one.
    if promoted := [n for n in own if not is_float(start[n]) and is_float(draws[n].output_spec)]:
        start |= {name: start[name].astype(dtype) for name in promoted}
        draws = _trace_draws(own, start, layout)

    supports = _for_each(support, start, "support")
    low, high = bounds_like(start, supports, dtype)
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
        trace_scalar(lambda x: log_density(layout.tree(x)), spec_of(start), dtype=dtype),
        low,
        high,
        draws,
        layout,
        one_of(method, ("auto", "arms", "student"), "method"),
        tuple(sorted(supports)),
        sweep,
        tuple(name for name in start if updates.get(name) == "serial"),
    ), start


def _as_tree(init: Any) -> PyTree:
    if init is None:
        raise TypeError("init must be an array or a pytree of them, or come from `gibbs`.")
    if not isinstance(init, Mapping):
        return as_start(init)

    def entry(name: Any, value: Any) -> PyTree:
        numbers = type(value) in (list, tuple) and not any(isinstance(x, Mapping) for x in value)
        return (as_array if numbers or value is None else as_tree)(value, f"init[{name!r}]")

    if not init:
        raise TypeError("init must be an array or a pytree of them, not an empty dict.")
    return {name: entry(name, value) for name, value in init.items()}


def _for_each(option: Any, start: Position, label: str = "updates") -> dict[str, Any]:
    """An option by the name of each leaf that it covers."""
    if not isinstance(option, Mapping):
        return {} if option is None else dict.fromkeys(start, option)
    found: dict[str, Any] = {}
    for key, value in option.items():
        if not (names := [x for x in start if f"{x}.".startswith(f"{key}.")]):
            raise ValueError(f"{label} names {[key]}, which are not in init.")
        if isinstance(value, Mapping):
            found |= _for_each({f"{key}.{k}": x for k, x in value.items()}, start, label)
        else:
            found |= dict.fromkeys(names, value) if key not in start else {key: value}
    return found


def _kind(name: str, update: Any) -> str:
    if update is None or callable(update):
        return "default" if update is None else "draw"
    kind = one_of(update, ("ars", "independent", "enumerate", "serial"), f"updates[{name!r}]")
    return "default" if kind == "serial" else kind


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


def _trace_draws(own: Mapping[str, Any], start: Position, layout: Layout) -> dict[str, Traced]:
    key, traced = jax.eval_shape(jax.random.key, 0), {}
    for name, draw in own.items():
        label = f"updates[{name!r}]"
        traced[name] = trace(
            lambda k, x, f=draw, label=label: as_array(
                f(k, layout.tree(x)), f"the value of {label}"
            ),
            key,
            spec_of(start),
            name=label,
            repeat=True,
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
