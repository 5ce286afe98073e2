"""Completes the formulas that a family states, which need hold only inside its support.

A tail that none of them gives in relative terms comes from a table of the density. Each function
takes a `Univariate`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import cond_on_gathered
from jaxmc.core.gradients import WATCHED, with_derivatives
from jaxmc.core.pytree import select
from jaxmc.numerics.floats import clip_inside, eps, interior_point
from jaxmc.numerics.logspace import from_smaller, log1mexp, safe_log, with_tail_limits
from jaxmc.points.tail_probability import TailProbability

T = TypeVar("T")
# The public name of each formula, and the private method that it serves.
SERVED = {
    "log_prob": "_log_prob",
    "support": "_bounds",
    **dict.fromkeys(("cdf", "sf", "log_cdf", "log_sf"), "_log_tails"),
    **dict.fromkeys(("quantile", "upper_quantile"), "_invert"),
    **{name: f"_{name}" for name in ("mean", "variance", "entropy")},
}


@functools.singledispatch
def table_of(dist: Any) -> Any:
    """The distribution as a table of its density. `from_function/tabulated.py` registers how."""
    raise NotImplementedError


def as_function(member: Any) -> Callable[..., Any]:
    """A method, a property or a constant of a class, as a function of the distribution."""
    function: Callable[..., Any] = getattr(member, "fget", member)
    return function if callable(function) else lambda dist: member


def log_prob(dist: Any, x: Array) -> Array:
    """The stated `log_prob`, and -inf outside the support."""
    if "log_prob" not in dist._formulas:
        raise TypeError(f"{type(dist).__name__} must define log_prob.")
    x, low, high, inner = _frame(dist, x)
    formula = functools.partial(dist._formulas["log_prob"], dist)
    idle, value = (x < low) | (x > high) | jnp.isinf(x), jnp.full_like(x, -jnp.inf)
    if dist._discrete:
        idle |= x > jnp.floor(x)
    elif "support" in dist._formulas:
        # On an end the formula may be 0 log 0, or be infinite and have a NaN derivative.
        ends = stop_gradient(jnp.stack([jnp.where(jnp.isfinite(b), b, inner) for b in (low, high)]))
        on, near = stop_gradient(formula(jnp.stack([ends, clip_inside(ends, low, high)])))
        for side, end in enumerate((low, high)):
            singular = (x == end) & ~jnp.isfinite(on[side]) & jnp.isfinite(end)
            value = jnp.where(singular, jnp.where(jnp.isnan(on), near, on)[side], value)
            idle |= singular
    value = jnp.where(idle, value, formula(jnp.where(idle, inner, x)))
    return jnp.where(jnp.isnan(x), jnp.nan, value).astype(x.dtype)


@jax.named_scope(WATCHED)
def stated_density(dist: Any, x: Array) -> Array:
    """At a point inside the support, with the formula's switches showing."""
    return jnp.exp(dist._formulas["log_prob"](dist, x)).astype(x.dtype)


def log_tails(dist: Any, x: Array) -> tuple[Array, Array]:
    """`log_cdf` and `log_sf`, from whichever of the four tails are stated."""
    if not dist._formulas.keys() & {"cdf", "sf", "log_cdf", "log_sf"}:
        return _tabulated_tails((dist, x))
    x, low, high, inner = _frame(dist, x)
    x = jnp.floor(x) if dist._discrete else x
    below, above = x < low if dist._discrete else x <= low, x >= high
    point = jnp.where(below | above, inner, x)
    lower, upper = (_log_tail(dist, name, point) for name in ("cdf", "sf"))
    if lower is None or upper is None:
        known = upper if lower is None else lower
        assert known is not None
        rest = jnp.where(known < 0, log1mexp(jnp.where(known < 0, known, -1)), -jnp.inf)
        tails = (rest, known) if lower is None else (known, rest)
        if not _has_both_tails(dist):
            lost = (rest < jnp.log(eps(x)) / 3) & ~below & ~above
            tails = _seldom(lost, _tabulated_tails, (dist, point), tails)
    else:
        tails = from_smaller(lower, upper)
    return select(jnp.isnan(x), (x, x), with_tail_limits(tails, below, above))


def invert(dist: Any, level: TailProbability) -> Array:
    """The stated quantiles, and a search wherever the level is too far out for them."""
    lower, upper = (dist._formulas.get(name) for name in ("quantile", "upper_quantile"))
    if not (lower or upper):
        return _searched((dist, level))
    # Without its own formula a side takes 1 - p, which rounds.
    tiny, coarse = 1e4 * float(jnp.finfo(dist._float).tiny), eps(level.value) ** 0.5
    least = jnp.where(level.upper, tiny if upper else coarse, tiny if lower else coarse)
    p = jnp.maximum(level.tail, least).astype(dist._float)
    if lower and upper:
        x = jnp.where(level.upper, upper(dist, p), lower(dist, p))
    elif lower:
        x = lower(dist, jnp.where(level.upper, 1 - p, p))
    else:
        x = upper(dist, jnp.where(level.upper, p, 1 - p))
    x = jnp.asarray(x).astype(dist._spec.dtype)
    if lower and upper and level.form == "tail":
        return x
    return _seldom(level.tail < least, _searched, (dist, level), x)


def _frame(dist: Any, x: Array) -> tuple[Array, Array, Array, Array]:
    """The point and the bounds as floats, and a point at which every formula holds."""
    dtype = jnp.promote_types(x.dtype, dist._float)
    low, high = (bound.astype(dtype) for bound in dist._support())
    inner = stop_gradient(jnp.clip(0, low, high)) if dist._discrete else interior_point(low, high)
    return x.astype(dtype), low, high, inner


def _log_tail(dist: Any, name: str, x: Array) -> Array | None:
    if formula := dist._formulas.get(f"log_{name}"):
        return jnp.asarray(formula(dist, x), x.dtype)
    formula = dist._formulas.get(name)
    return safe_log(jnp.maximum(formula(dist, x), 0).astype(x.dtype)) if formula else None


def _has_both_tails(dist: Any) -> bool:
    """A log is fine near 0 too, and so holds the other tail."""
    stated = dist._formulas.keys()
    return bool(stated & {"log_cdf", "log_sf"} or stated >= {"cdf", "sf"})


def _tabulated_tails(inputs: tuple[Any, Array]) -> tuple[Array, Array]:
    table, x = table_of(inputs[0]), inputs[1]
    tails = table._nan_if_failed(table._log_tails(x))
    dtype = jnp.promote_types(x.dtype, table._float)
    return tails[0].astype(dtype), tails[1].astype(dtype)


def _searched(inputs: tuple[Any, TailProbability]) -> Array:
    dist, level = inputs
    if _has_both_tails(dist):
        found: Array = dist._solve(level)
    else:
        table = table_of(dist)
        found = table._nan_if_failed(table._invert(level))
    return found.astype(dist._spec.dtype)


def _seldom(needed: Array, function: Callable[[Any], T], inputs: Any, usual: T) -> T:
    """`function(inputs)` where it is `needed`. It runs only then, or for a derivative."""
    still = stop_gradient((inputs, usual))
    found = cond_on_gathered(jnp.any(needed), lambda x, _: function(x), *still)
    return select(needed, with_derivatives(found, function, inputs), usual)
