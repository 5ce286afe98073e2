"""Jaxprs as flat lists of equations, which can be sorted, cut and run in parts."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxmc.tracing.versions import DropVar

# The primitives that merely call the one jaxpr among their parameters.
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"}


def is_literal(atom: Any) -> bool:
    """Whether an equation's input is a number rather than a variable."""
    return isinstance(atom, core.Literal)


def variables_in(atoms: Iterable[Any]) -> list[Any]:
    """Those that are no literals."""
    return [x for x in atoms if not is_literal(x)]


def fresh(variables: Sequence[Any]) -> list[Any]:
    """New variables of the same types."""
    return [core.Var(x.aval) for x in variables]


def scan_arity(step: Any) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    # JAX's versions count them in different ways, but ranks tell them apart.
    body = step.params["jaxpr"]
    held = sum(x.aval.ndim == y.ndim for x, y in zip(step.invars, body.in_avals, strict=True))
    kept = sum(x.aval.ndim == y.ndim for x, y in zip(step.outvars, body.out_avals, strict=True))
    return held - kept, kept


def split_by_dependence(steps: Iterable[Any], sources: Iterable[Any]) -> tuple[list[Any], ...]:
    """The equations that do not depend on the variables `sources`, and those that do."""
    dependent = set(sources)
    parts: tuple[list[Any], ...] = [], []
    for step in steps:
        moves = not dependent.isdisjoint(variables_in(step.invars))
        parts[moves].append(step)
        dependent.update(step.outvars if moves else ())
    return parts


def run_equations(steps: Sequence[Any], known: dict[Any, Any]) -> dict[Any, Any]:
    """The values of variables, with those that these equations make of them."""
    made = [x for step in steps for x in step.outvars if not isinstance(x, DropVar)]
    jaxpr = core.Jaxpr([], list(known), made, steps, frozenset(), _no_debug_info())
    return known | dict(zip(made, jax.core.eval_jaxpr(jaxpr, (), *known.values()), strict=True))


@functools.cache
def _no_debug_info() -> Any:
    return jax.make_jaxpr(lambda: ())().jaxpr.debug_info.with_unknown_names()


class Inliner:
    """Lays equations out in one list. A subclass says which of them to `expand`, and how."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self.constants: dict[Any, Any] = {}

    def expands(self, step: Any) -> bool:
        """Whether the equation is replaced by others."""
        return step.primitive.name in CALLS

    def expand(self, step: Any, inputs: list[Any]) -> list[Any]:
        """Adds what stands for the equation, and gives the variables of its outputs."""
        (called,) = (x for x in step.params.values() if hasattr(x, "eqns"))
        return self.inline(called, inputs)

    def inline(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        """Adds a jaxpr, and gives the variables of its outputs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            names[variable] = self._constant(variable.aval, value)

        def variables(atoms: Sequence[Any]) -> list[Any]:
            return [self._constant(x.aval, x.val) if is_literal(x) else names[x] for x in atoms]

        for step in jaxpr.eqns:
            if self.expands(step):
                outputs = self.expand(step, variables(step.invars))
            else:
                outputs = fresh(step.outvars)
                inputs = [x if is_literal(x) else names[x] for x in step.invars]
                self.items.append(step.replace(invars=inputs, outvars=outputs))
            names.update(zip(step.outvars, outputs, strict=True))
        return variables(jaxpr.outvars)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Adds the equations of a function of pytrees of variables."""
        specs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype), arguments)
        return self.inline(jax.make_jaxpr(function)(*specs), jax.tree.leaves(arguments))

    def _constant(self, aval: Any, value: Any) -> Any:
        variable = core.Var(aval)
        is_host = not isinstance(value, jax.Array)
        self.constants[variable] = np.array(value, aval.dtype) if is_host else value
        return variable
