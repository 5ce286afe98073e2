"""Reads a traced density as a sum of terms, each of which touches few entries of a variable.

An entry's full conditional is the sum of the terms that touch it, and entries that share no term
are conditionally independent. Both follow from the program's structure, whatever its numbers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxmc.core.pytree import is_float, spec_of
from jaxmc.tracing.blockwise import blockwise
from jaxmc.tracing.equations import (
    Inliner,
    fresh,
    is_literal,
    run_equations,
    scan_arity,
    split_by_dependence,
    variables_in,
)
from jaxmc.tracing.evaluations import following
from jaxmc.tracing.sparsity import INDEXED, REARRANGING, CoupledError, Sparsity, trace_sparsity

Position = dict[str, Array]

_COPYING = {"convert_element_type", "broadcast_in_dim", "copy"}
_ADDING = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "squeeze", "transpose", "rev"}
# The places of the inputs in which each of these is linear, if the others are held fixed.
_LINEAR_IN = INDEXED | {"div": (0,), "scatter-add": (0, 2)}
# A loop as short as that of `polyval` is unrolled.
_MOST_ITERATIONS = 16


class FlatDensity(Inliner):
    """A joint log density as one list of equations, with no calls and no branches.

    A jitted call of the function that is named `log_product` is taken for a sum of its arguments.
    """

    def __init__(
        self, log_density: Callable[[Position], Array], like: Position, log_product: str
    ) -> None:
        super().__init__()
        self._log_product = log_product
        closed = jax.make_jaxpr(log_density)(spec_of(like))
        self.inputs = dict(zip(sorted(like), fresh(closed.jaxpr.invars), strict=True))
        self.has_effects, self.has_log_products = bool(closed.effects), False
        (self.output,) = self.inline(closed, list(self.inputs.values()))
        self.items = list(map(_clamping, self.items))

    def expands(self, step: Any) -> bool:
        if step.primitive.name == "dot_general":  # An inner product, such as b @ b.
            (summed, _), (batch, _) = step.params["dimension_numbers"]
            return all(x.aval.ndim == len(summed) + len(batch) for x in step.invars)
        if step.primitive.name == "scan":
            return bool(0 < step.params["length"] <= _MOST_ITERATIONS)
        if step.primitive is blockwise:
            return not step.params["slot"].is_sequential
        return super().expands(step) or step.primitive.name == "cond"

    def expand(self, step: Any, inputs: list[Any]) -> list[Any]:
        name, params = step.primitive.name, step.params
        if name == "dot_general":
            return self.apply(functools.partial(_sum_of_products, step), *inputs)
        if name == blockwise.name:
            return self.apply(following(params["recipe"], params["slot"].inline), *inputs)
        if name == "scan":
            return self.apply(functools.partial(_unrolled, step), *inputs)
        if name == "cond":
            outputs = zip(*(self.inline(x, inputs[1:]) for x in params["branches"]), strict=True)
            return [self.apply(jax.lax.select_n, inputs[0], *cases)[0] for cases in outputs]
        if params.get("name") == self._log_product:
            self.has_log_products = True
            return self.apply(jnp.add, *inputs)
        return super().expand(step, inputs)


def _clamping(step: Any) -> Any:
    """A lookup clamps an index that is out of range, but by default its transpose drops it."""
    modes = jax.lax.GatherScatterMode
    if step.primitive.name != "gather" or step.params["mode"] != modes.PROMISE_IN_BOUNDS:
        return step
    return step.replace(params={**step.params, "mode": modes.CLIP, "unique_indices": False})


def _unrolled(step: Any, *inputs: Array) -> list[Array]:
    constants, kept = scan_arity(step)
    body, order = core.jaxpr_as_fun(step.params["jaxpr"]), -1 if step.params["reverse"] else 1
    carry, rows = inputs[constants:][:kept], list[Any]()
    for i in range(step.params["length"])[::order]:
        found = body(*inputs[:constants], *carry, *(x[i] for x in inputs[constants + kept :]))
        carry, rows = found[:kept], [*rows, found[kept:]]
    return [*carry, *map(jnp.stack, zip(*rows[::order], strict=True))]


def _sum_of_products(step: Any, *factors: Array) -> Array:
    summed, batch = step.params["dimension_numbers"]
    a, b = (
        x.transpose(*first, *last).astype(step.outvars[0].aval.dtype)
        for x, first, last in zip(factors, batch, summed, strict=True)
    )
    return jnp.sum(a * b, range(len(batch[0]), a.ndim), dtype=a.dtype)


class Terms(NamedTuple):
    """The density's equations, sorted by what they do with one variable.

    Attributes:
        flat: The density.
        name: The variable.
        fixed: The equations that do not depend on it.
        local: Those that make the terms of it.
        linear: Those that add the terms up, with coefficients that do not depend on it.
        terms: The arrays that are passed from the one kind to the other.
        guarded: Whether a check on all entries at once, which gives NaN, was left out.
    """

    flat: FlatDensity
    name: str
    fixed: list[Any]
    local: list[Any]
    linear: list[Any]
    terms: list[Any]
    guarded: bool

    @staticmethod
    def of(flat: FlatDensity, name: str) -> "Terms":
        """Takes as many equations for linear as it can, from the end. May raise `CoupledError`."""
        fixed, moving = split_by_dependence(flat.items, [flat.inputs[name]])
        dependent = {flat.inputs[name], *(x for step in moving for x in step.outvars)}
        guards, marks = _guards(flat, dependent)
        # For each variable that is needed, whether all that reads it is linear.
        summed, read, guarded = {flat.output: True}, [flat.output], False
        local: list[Any] = []
        linear: list[Any] = []
        for step in reversed(moving):
            if not (uses := [summed[x] for x in step.outvars if x in summed]):
                continue
            guarded |= (skipped := all(uses) and step.outvars[0] in guards)
            own = guards[step.outvars[0]] if skipped else step
            inputs = variables_in(own.invars)
            if adds := all(uses) and _is_linear(own, dependent - marks):
                read += inputs
            (linear if adds else local).append(own)
            summed |= {x: adds and summed.get(x, True) for x in inputs}
        added = {x for step in linear for x in step.outvars}
        terms = [x for x in dict.fromkeys(read) if x in dependent - added]
        if flat.has_effects or marks.intersection(terms):
            raise CoupledError("the density has side effects, or checks all its entries at once")
        return Terms(flat, name, fixed, local[::-1], linear[::-1], terms, guarded)

    def known(self, position: Position) -> dict[Any, Any]:
        """The values of all that does not depend on the variable, and of itself."""
        given = {variable: position[name] for name, variable in self.flat.inputs.items()}
        return run_equations(self.fixed, self.flat.constants | given)

    def sparsity(self, known: dict[Any, Any]) -> tuple[Sparsity, bool]:
        """The entries that each term touches, and whether other variables' values pick them."""
        found, indices = trace_sparsity(self.local, self.flat.inputs[self.name], self.terms, known)
        varying = split_by_dependence(self.fixed, self.flat.inputs.values())[1]
        picking = {*self.flat.inputs.values(), *(x for step in varying for x in step.outvars)}
        return found, not picking.isdisjoint(indices)

    def conditionals(self, known: dict[Any, Any], sparsity: Sparsity) -> Callable[[Array], Array]:
        """From the variable's entries, flat, to the sum of the terms that touch each."""
        variable = self.flat.inputs[self.name]

        def total(terms: list[Array]) -> Any:
            given = known | dict(zip(self.terms, terms, strict=True))
            return run_equations(self.linear, given)[self.flat.output]

        coefficients = jax.grad(total)([jnp.zeros(x.aval.shape, x.aval.dtype) for x in self.terms])

        def of_entries(x: Array) -> Array:
            found = run_equations(self.local, known | {variable: x.reshape(variable.aval.shape)})
            # A term that is masked out may hold anything.
            parts = [
                jnp.where(coefficient == 0, 0, coefficient * found[term]).astype(
                    self.flat.output.aval.dtype
                )
                for term, coefficient in zip(self.terms, coefficients, strict=True)
            ]
            sums = sparsity.totals(parts)
            if not self.flat.has_log_products:
                return sums
            void = sparsity.totals([jnp.isneginf(part).astype(part.dtype) for part in parts]) > 0
            return jnp.where(void, -jnp.inf, sums)

        return of_entries


def _is_linear(step: Any, moving: set[Any]) -> bool:
    name = step.primitive.name
    places = {i for i, x in enumerate(step.invars) if not is_literal(x) and x in moving}
    if not all(is_float(x.aval) for x in [*step.outvars, *(step.invars[i] for i in places)]):
        return False
    if name in ("mul", "dot_general"):
        return len(places) < 2
    if (
        name == "select_n"
    ):  # A mask stays within its term, or a NaN under it would spoil a gradient.
        return not step.invars[0].aval.shape
    if name in _LINEAR_IN:
        held = [x for i, x in enumerate(step.invars) if i not in _LINEAR_IN[name]]
        return moving.isdisjoint(variables_in(held))
    return name in {*_COPYING, *_ADDING, *REARRANGING}


def _guards(flat: FlatDensity, dependent: set[Any]) -> tuple[dict[Any, Any], set[Any]]:
    """Finds each `where(ok, x, nan)` with one `ok` for all entries, as marks a failed distribution.

    Returns:
        By its output, a copy of `x` to stand for each; and the factors that are made of one alone.
    """
    nans = {x for x, value in flat.constants.items() if _is_nan(value)}
    guards, marks = {}, set[Any]()
    for step in flat.items:
        inputs, name = step.invars, step.primitive.name
        is_nan = [_is_nan(x.val) if is_literal(x) else x in nans for x in inputs]
        if name in _COPYING:
            nans.update(step.outvars if is_nan[0] else ())
            marks.update(step.outvars if marks.intersection(variables_in(inputs)) else ())
        if name != "select_n" or sorted(is_nan[1:]) != [False, True] or inputs[0].aval.shape:
            continue
        if dependent.intersection(variables_in(inputs[:1])):
            kept = inputs[1 + is_nan[1]]
            copy = step.replace(primitive=core.primitives.copy_p, invars=[kept], params={})
            guards[step.outvars[0]] = copy
            marks.update(step.outvars if is_literal(kept) or kept not in dependent else ())
    return guards, marks


def _is_nan(value: Any) -> bool:
    return not isinstance(value, jax.Array) and np.shape(value) == () and bool(value != value)
