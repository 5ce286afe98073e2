"""Follows the entries of a variable through equations, to learn which each number depends on.

An array's *labels* are integer arrays that broadcast to it. Each names, for every number of the
array, one entry that it may depend on, or -1. They pass through the same slices and lookups as
the numbers do, so indices may be traced. An equation that is not known here couples all entries.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.segment_sums import add_by_label
from jaxmc.backend.words import mix
from jaxmc.core.loops import iterate
from jaxmc.tracing.elementary import REPLACEMENTS
from jaxmc.tracing.equations import is_literal, variables_in

Labels = tuple[Array, ...]

_MOST_LABELS = 16
_ELEMENTWISE = {
    *(primitive.name for primitive in REPLACEMENTS.values()),
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"),
    *("log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"),
    *("tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma", "zeta"),
    *("polygamma", "igamma", "igammac", "regularized_incomplete_beta", "bessel_i0e", "bessel_i1e"),
    *("floor", "ceil", "round", "nextafter", "is_finite", "eq", "ne", "lt", "le", "gt", "ge"),
    *("and", "or", "xor", "not", "select_n", "convert_element_type", "copy", "stop_gradient"),
    *("real", "imag", "conj", "complex", "shift_left", "shift_right_arithmetic"),
    *("shift_right_logical", "clz", "population_count", "reduce_precision"),
    *("polynomial", "fma", "fmuladd", "one_minus_square", "log2", "log2p1", "exp2m1"),
    *("sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "atan2pi"),
}
_REDUCING = {f"reduce_{x}" for x in ("sum", "prod", "max", "min", "and", "or")} | {
    "argmax",
    "argmin",
}
_IDLE_IF_SAME_SHAPE = {"bitcast_convert_type", "reshape", *_REDUCING}
_ACCUMULATING = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}
# These only move numbers. The second kind takes them at these places, and indices at others.
REARRANGING = {"reshape", "slice", "concatenate", "pad", "split", "stack", "unstack", "tile"}
INDEXED = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1), "scatter": (0, 2)}


class CoupledError(Exception):
    """The program does not show that each term touches few entries. The message says why."""


class _Group(NamedTuple):
    """Terms of one shape that have the same labels, in which no entry then stands twice."""

    members: list[int]
    labels: Labels


class Sparsity(NamedTuple):
    """The entries that some arrays of terms touch. `entries` is the variable's own label."""

    entries: Array
    groups: list[_Group]

    @property
    def most(self) -> int:
        """How many entries one term may touch."""
        return max(len(group.labels) for group in self.groups)

    def totals(self, terms: list[Array]) -> Array:
        """For each entry, the sum of the terms that touch it."""
        sums = jnp.zeros(self.entries.size, terms[0].dtype)
        for members, labels in self.groups:
            values = functools.reduce(jnp.add, (terms[i] for i in members))
            for label in labels:
                alike = [i for i, size in enumerate(label.shape) if size == 1]
                own = jnp.sum(values, alike).ravel()
                sums = (
                    sums + own if label is self.entries else add_by_label(sums, label.ravel(), own)
                )
        return sums

    def colours(self) -> Array:
        """A number from 0 for each entry, which differs between any two that share a term.

        Each colour is a maximal independent set of what is left (Luby 1986).
        """
        shared = [jnp.stack(jnp.broadcast_arrays(*x)) for _, x in self.groups if len(x) > 1]
        ranks = mix(self.entries.ravel().astype(jnp.uint32) + 1)

        def highest_nearby(x: Array) -> Array:
            found = x
            for labels in shared:
                tops = jnp.max(jnp.where(labels >= 0, x[labels], 0), axis=0, keepdims=True)
                spread = jnp.repeat(tops, len(labels), 0).ravel()
                found = found.at[labels.ravel()].max(
                    spread, mode="drop", wrap_negative_indices=False
                )
            return found

        def choose(state: tuple[Array, Array, Array], _: Array) -> tuple[Array, Array, Array]:
            colours, free, colour = state
            chosen = free & (highest_nearby(jnp.where(free, ranks, 0)) == ranks)
            colours = jnp.where(chosen, colour, colours)
            free &= highest_nearby(chosen.astype(ranks.dtype)) == 0
            return colours, jnp.where(jnp.any(free), free, colours < 0), colour + ~jnp.any(free)

        start = jnp.full(len(ranks), -1, jnp.int32), ranks > 0, jnp.int32(0)
        return iterate(choose, start, lambda state: jnp.any(state[1]), cap=len(ranks))[0][0]


def trace_sparsity(
    steps: Sequence[Any], variable: Any, terms: Sequence[Any], known: dict[Any, Any]
) -> tuple[Sparsity, list[Any]]:
    """The sparsity pattern of the `terms` that `steps` make, and the variables used as indices."""
    entries = jnp.arange(variable.aval.size, dtype=jnp.int32).reshape(variable.aval.shape)
    tracker = _Tracker({variable: (entries,)}, known)
    for step in steps:
        found = tracker.follow(step)
        if max(map(len, found)) > _MOST_LABELS:
            raise CoupledError(f"one term depends on over {_MOST_LABELS} of its entries")
        tracker.labels.update(zip(step.outvars, found, strict=True))
    groups: dict[Any, _Group] = {}
    for number, term in enumerate(terms):
        labels = tracker.labels[term]
        kind = term.aval.shape, *map(id, labels)
        if kind not in groups:
            groups[kind] = _Group([], _distinct(labels))
        groups[kind].members.append(number)
    if not groups:
        raise CoupledError("the density does not depend on it")
    return Sparsity(entries, list(groups.values())), tracker.indices


def _distinct(labels: Labels) -> Labels:
    """With -1 wherever a label repeats an earlier one, or a term would count twice."""
    return tuple(
        functools.reduce(lambda x, other: jnp.where(label == other, -1, x), labels[:i], label)
        for i, label in enumerate(labels)
    )


class _Tracker:
    """The labels of every variable so far."""

    def __init__(self, labels: dict[Any, Labels], known: dict[Any, Any]) -> None:
        self.labels, self._known = labels, known
        self.indices: list[Any] = []
        self._made: dict[Any, Any] = {}

    def follow(self, step: Any) -> list[Labels]:
        """The labels of each output of an equation."""
        name, params, rank = step.primitive.name, step.params, step.outvars[0].aval.ndim
        given = [() if is_literal(x) else self.labels.get(x, ()) for x in step.invars]
        same_shape = step.invars[0].aval.shape == step.outvars[0].aval.shape
        if name in _ELEMENTWISE or (
            name in _IDLE_IF_SAME_SHAPE and same_shape and not params.get("dimensions")
        ):
            found = [x if x.ndim == rank else x.reshape((1,) * rank) for x in sum(given, ())]
        elif name == "broadcast_in_dim":
            found = self._each(given[0], _placed, params["broadcast_dimensions"], rank)
        elif name in ("transpose", "squeeze", "rev"):
            found = self._each(given[0], _bound, step.primitive, tuple(params.items()))
        elif name in _REDUCING:
            found = self._each(given[0], _across, params["axes"], False)
        elif name in _ACCUMULATING:
            found = self._each(given[0], _across, (params["axis"],), True)
        elif name == "triangular_solve" and not given[0]:
            found = self._each(given[1], _across, (rank - 1 - params["left_side"],), True)
        elif name == "dot_general":
            found = [x for side in (0, 1) for x in self._of_product(step, side, given[side])]
        elif name == "gather" and not given[0]:  # Such as means[z], as a function of z.
            axes = tuple(i for i in range(rank) if i not in params["dimension_numbers"].offset_dims)
            found = self._each(
                self._each(given[1], _across, (len(axes),), False), _placed, axes, rank
            )
        elif name in REARRANGING or name in INDEXED:
            return self._rearranged(step, given)
        else:
            raise CoupledError(f"it passes through `{name}`, which may couple its entries")
        return [tuple({id(x): x for x in found}.values())]

    def _each(
        self, labels: Sequence[Array], change: Callable[..., list[Array]], *options: Any
    ) -> list[Array]:
        """Equal changes of a label give one object, so that they are seen to be equal."""
        for label in labels:
            if (key := (id(label), change, options)) not in self._made:
                self._made[key] = label, change(label, *options)
        return [x for label in labels for x in self._made[id(label), change, options][1]]

    def _of_product(self, step: Any, side: int, labels: Labels) -> list[Array]:
        summed, batch = (x[side] for x in step.params["dimension_numbers"])
        rank, own = step.outvars[0].aval.ndim, step.invars[side].aval.ndim
        free = [i for i in range(own) if i not in (*summed, *batch)]
        first = rank - len(free) if side else len(batch)
        ordered = self._each(labels, _transposed, (*batch, *free, *summed))
        reduced = self._each(ordered, _across, tuple(range(own - len(summed), own)), False)
        return self._each(
            reduced, _placed, (*range(len(batch)), *range(first, first + len(free))), rank
        )

    def _rearranged(self, step: Any, given: list[Labels]) -> list[Labels]:
        places = INDEXED.get(step.primitive.name, range(len(given)))
        indices = {i: x for i, x in enumerate(step.invars) if i not in places}
        # Which of several writes to one place wins is not defined.
        is_ambiguous = step.primitive.name == "scatter" and not step.params["unique_indices"]
        if is_ambiguous or any(given[i] for i in indices):
            raise CoupledError("it is written to places that may coincide, or picks its own")
        self.indices += variables_in(indices.values())
        values = {i: x.val if is_literal(x) else self._known[x] for i, x in indices.items()}
        params = step.params | ({"fill_value": -1} if "fill_value" in step.params else {})
        rows = []
        for labels in itertools.zip_longest(*given, fillvalue=jnp.int32(-1)):
            values |= {i: jnp.broadcast_to(labels[i], step.invars[i].aval.shape) for i in places}
            found = step.primitive.bind(*(values[i] for i in range(len(given))), **params)
            rows.append(found if step.primitive.multiple_results else [found])
        return list(zip(*rows, strict=True))


def _placed(label: Array, axes: tuple[int, ...], rank: int) -> list[Array]:
    """With its axes at these places among that many."""
    if axes == tuple(range(rank)):
        return [label]
    sizes = dict(zip(axes, label.shape, strict=True))
    return [jax.lax.broadcast_in_dim(label, [sizes.get(i, 1) for i in range(rank)], axes)]


def _transposed(label: Array, order: tuple[int, ...]) -> list[Array]:
    return [label.transpose(order)]


def _bound(label: Array, primitive: Any, params: Any) -> list[Array]:
    return [primitive.bind(label, **dict(params))]


def _across(label: Array, axes: tuple[int, ...], keep: bool) -> list[Array]:
    """Its slices along some axes, all of which a number made from those axes depends on."""
    sizes = [label.shape[axis] for axis in axes]
    if math.prod(sizes) > _MOST_LABELS:
        raise CoupledError(f"one term depends on over {_MOST_LABELS} of its entries")
    rest = [1 if i in axes else n for i, n in enumerate(label.shape) if keep or i not in axes]
    return list(jnp.moveaxis(label, axes, range(len(axes))).reshape(-1, *rest))
