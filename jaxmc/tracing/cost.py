"""Estimates how long a function takes, from its program and never from a clock."""

import math
from collections.abc import Sequence
from typing import Any, cast

from jaxmc.tracing.blockwise import blockwise
from jaxmc.tracing.equations import split_by_dependence
from jaxmc.tracing.evaluations import num_points_of
from jaxmc.tracing.functions import Traced
from jaxmc.tracing.programs import BLACK_BOX, CALLBACKS, Program
from jaxmc.tracing.versions import jaxprs_in_params

# Nanoseconds for each number that a primitive makes, on one core of a CPU in float64.
_ARITHMETIC = 0.1
_TIMES = {
    name: time
    for time, names in {
        0: "broadcast_in_dim reshape squeeze convert_element_type slice stop_gradient copy",
        1: "gather cumsum sqrt rsqrt concatenate pad",
        3: "exp exp2 expm1 log log1p logistic tanh erf scatter-add threefry2x32",
        10: "sin cos tan atan2 asin acos atan sinh cosh asinh acosh atanh pow erfc erf_inv rem",
        40: "lgamma digamma bessel_i0e bessel_i1e cumlogsumexp fft",
        100: "sort top_k",
        500: "igamma igammac regularized_incomplete_beta zeta polygamma",
    }.items()
    for name in names.split()
}
# Nanoseconds for each cube of a matrix's side, beside those of a call to LAPACK for each number.
_FACTORISATIONS = {"cholesky": 0.05, "lu": 0.1, "qr": 0.3, "eigh": 2, "svd": 4, "eig": 10}
_LAPACK = 5


def nanoseconds(function: Traced, iterations: int = 50) -> float:
    """About the time that one more point adds to a batch; infinite if it calls the host.

    It is good to a factor of a few, but for a `while` loop, which is taken to make so many
    `iterations`. What does not depend on the point is computed once a batch, and costs nothing.
    """
    program = cast(Program, function.program)
    if program.uses({BLACK_BOX, *CALLBACKS}):
        return math.inf
    point = set(program.jaxpr.invars[len(function.captured) :])
    return 1 + _of_steps(split_by_dependence(program.jaxpr.eqns, point)[1], iterations)


def _of_steps(steps: Sequence[Any], iterations: int) -> float:
    return sum(_of_step(step, iterations) for step in steps)


def _of_step(step: Any, iterations: int) -> float:
    name, params = step.primitive.name, step.params
    if step.primitive is blockwise:
        return num_points_of(params["recipe"]) * _of_steps(params["slot"].jaxpr.eqns, iterations)
    if parts := list(jaxprs_in_params(params)):
        repeats: int = iterations if name == "while" else params.get("length", 1)
        once = sum(_of_steps(part.eqns, iterations) for part in parts)
        if not name.startswith("scatter"):
            return repeats * once
    size: int = max((getattr(x.aval, "size", 0) for x in step.outvars), default=0)
    shape: Any = getattr(step.invars[0].aval, "shape", ()) if step.invars else ()
    if name == "dot_general":
        summed = math.prod(shape[axis] for axis in params["dimension_numbers"][0][0])
        return float(size * (1 + _ARITHMETIC * summed))
    if name in _FACTORISATIONS or name == "triangular_solve":
        return float(size * (_LAPACK + _FACTORISATIONS.get(name, _ARITHMETIC) * shape[-1]))
    if name.startswith(("reduce", "arg", "scatter")):  # These read more than they make.
        size = max(x.aval.size for x in step.invars)
    return size * _TIMES.get(name, _ARITHMETIC)
