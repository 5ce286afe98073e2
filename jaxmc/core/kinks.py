"""Finds the kinks of a user's function, across which a second derivative would miss a term."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from jax.extend import core

from jaxmc.backend.versions import jaxprs_in_params
from jaxmc.core.gradients import forbid_second_derivative
from jaxmc.core.programs import Program, census
from jaxmc.core.pytree import is_float
from jaxmc.core.tracing import Traced

T = TypeVar("T")
Inputs = frozenset[int]
_KINKED = {
    *("max", "min", "abs", "clamp", "sign", "floor", "ceil", "round", "sort", "top_k"),
    *("reduce_max", "reduce_min", "cummax", "cummin", "argmax", "argmin", "lt", "le", "gt", "ge"),
}
# Their results do not move as their arguments do.
_STILL = {"eq", "ne", "is_finite", "stop_gradient"}
# These libraries piece smooth functions together from cases.
_SMOOTH_SOURCES = ("special.py", "linalg.py", "jaxmc/core/driver.py")
_REMEDY = (
    "Cannot take a second derivative across a kink in f, such as `maximum`, `abs` or a `where` on "
    "an inequality: its slope jumps there, which no point can show. Move the parameter into the "
    "distribution and pass gradient='score', or smooth the kink, or integrate each side of it "
    "apart. If the slope is in fact continuous, give that part of f a `jax.custom_jvp`."
)


class _Flow(NamedTuple):
    """The inputs that a value depends on, and those that move a kink on its way."""

    sources: Inputs = frozenset()
    kinks: Inputs = frozenset()


def once_across_kinks(f: Traced, points: T) -> tuple[Traced, T]:
    """Both as they are, but what moves a kink of `f` past the points can be differentiated once."""
    if not isinstance(f.program, Program) or not (moving := _kink_inputs(f.program)):
        return f, points
    own = {i: x for i, x in enumerate(f.captured) if i in moving}
    own, points = forbid_second_derivative((own, points), _REMEDY)
    return Traced(
        tuple(own.get(i, x) for i, x in enumerate(f.captured)), f.program, f.output
    ), points


def _kink_inputs(program: Program) -> Inputs:
    inputs = program.jaxpr.invars
    arguments = range(len(inputs) - len(program.inputs), len(inputs))
    points = frozenset(i for i in arguments if is_float(inputs[i].aval))
    found = _follow(program.jaxpr, [_Flow(frozenset([i])) for i in range(len(inputs))], points)
    return _merged(found).kinks


def _merged(flows: Sequence[_Flow]) -> _Flow:
    return _Flow(*(frozenset().union(*parts) for parts in zip(_Flow(), *flows, strict=True)))


def _follow(jaxpr: Any, inputs: list[_Flow], points: Inputs) -> list[_Flow]:
    flows = dict(zip(jaxpr.invars, inputs, strict=True))
    read: Callable[[Any], _Flow] = lambda x: (  # noqa: E731
        _Flow() if isinstance(x, core.Literal) else flows.get(x, _Flow())
    )
    for step in jaxpr.eqns:
        given = [read(x) for x in step.invars]
        flow = _Flow() if step.primitive.name in _STILL else _merged(given)
        found = [flow] * len(step.outvars)
        if flow.sources & points and _may_have_kink(step):
            if step.primitive.name == "jit":
                found = _follow(step.params["jaxpr"].jaxpr, given, points)
            else:
                found = [_Flow(flow.sources, flow.kinks | flow.sources)] * len(found)
        flows.update(zip(step.outvars, found, strict=True))
    return [read(x) for x in jaxpr.outvars]


def _may_have_kink(step: Any) -> bool:
    if not census([step]).kinds & _KINKED:
        return False
    called = [jaxpr.debug_info for jaxpr in jaxprs_in_params(step.params)]
    if step.primitive.name.startswith("custom_"):  # Its author has said what its slope is.
        return bool(called[0].func_name.startswith("relu"))
    files = [frame.file_name for frame in getattr(step.source_info.traceback, "frames", ())[:12]]
    files = [x for x in files if "jaxmc" not in x] + [str(x.func_filename) for x in called]
    return not any(name.replace("\\", "/").endswith(_SMOOTH_SOURCES) for name in files)
