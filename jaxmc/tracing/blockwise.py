"""Evaluates a user's function at many points in blocks, so that its memory stays bounded.

A likelihood of 20,000 rows, mapped over a million draws, would hold arrays of 2e10 numbers. A
call of such a function leaves one equation, which notes every `vmap` and derivative round it as
`evaluations.py` describes. Only as it is lowered are all sizes and the device known, and the blocks
chosen.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import mlir

from jaxmc.backend.blocks import map_in_groups
from jaxmc.backend.devices import ACCELERATOR, CPU, Device, default_device
from jaxmc.core.modes import default_modes
from jaxmc.tracing.equations import is_literal, run_equations, split_by_dependence, variables_in
from jaxmc.tracing.evaluations import (
    Flat,
    Recipe,
    following,
    is_reversed,
    num_points_of,
    recording_primitive,
)
from jaxmc.tracing.versions import jaxprs_in_params

# Its `slot` is a Program.
blockwise = recording_primitive("jaxmc_blockwise")


def footprint(jaxpr: Any, moving: Sequence[bool], taped: bool = False) -> int:
    """The most bytes alive at once in what depends on the `moving` inputs.

    Reverse mode keeps a tape, so if `taped` nothing is freed, not even in a loop.
    """
    dependent = set(itertools.compress(jaxpr.invars, moving))
    steps = split_by_dependence(jaxpr.eqns, dependent)[1]
    last_read = {x: number for number, step in enumerate(steps) for x in variables_in(step.invars)}
    last_read |= dict.fromkeys(variables_in(jaxpr.outvars), len(steps))
    alive: dict[Any, int] = {}
    peak = tape = 0
    for number, step in enumerate(steps):
        flags = [not is_literal(x) and x in dependent for x in step.invars]
        dependent.update(step.outvars)
        alive |= {x: _bytes(x.aval) for x in step.outvars}
        inner = _inner_footprint(step, flags, taped)
        peak = max(peak, tape + sum(alive.values()) + inner)
        spent = [x for x in alive if last_read.get(x, number) <= number]
        tape += taped * (sum(alive[x] for x in spent) + inner * step.params.get("length", 1))
        alive = {x: size for x, size in alive.items() if x not in spent}
    return max(peak, tape)


def _inner_footprint(step: Any, moving: list[bool], taped: bool) -> int:
    if step.primitive is blockwise:
        jaxpr, recipe = step.params["slot"].jaxpr, step.params["recipe"]
        each = footprint(jaxpr, moving[: len(jaxpr.invars)], taped or is_reversed(recipe))
        return each * num_points_of(recipe)

    def of_part(part: Any) -> int:
        is_call = len(part.invars) == len(moving) and step.primitive.name not in ("scan", "while")
        return footprint(part, moving if is_call else [True] * len(part.invars), taped)

    return max(map(of_part, jaxprs_in_params(step.params)), default=0)


def _bytes(aval: Any) -> int:
    return int(aval.size * aval.dtype.itemsize) if hasattr(aval, "dtype") else 0


@default_modes()
def evaluate_blocks(
    device: Device, *inputs: Any, slot: Any, recipe: Recipe, **_: Any
) -> Sequence[Any]:
    """What a `blockwise` equation stands for on this device."""

    def mapped(
        function: Flat, axes: tuple[Any, ...], size: int, inner: int, *arguments: Any
    ) -> Sequence[Any]:
        rows = [
            jnp.moveaxis(x, axis, 0)
            for x, axis in zip(arguments, axes, strict=True)
            if axis is not None
        ]
        moving = [axis is not None for axis in axes]
        of_row, jaxpr = _for_one_row(function, arguments, moving, rows)
        if slot.is_sequential:
            return list(jax.lax.map(jax.checkpoint(of_row, prevent_cse=False), rows))
        most = (
            slot.batch_size // inner
            if slot.batch_size
            else device.scratch_bytes // max(footprint(jaxpr, moving, is_reversed(recipe)), 1)
        )
        if size <= most:
            return list(jax.vmap(of_row)(rows))
        # The backward pass computes each block again, or it would keep them all.
        block = jax.checkpoint(jax.vmap(of_row), prevent_cse=False)
        return list(map_in_groups(block, rows, math.ceil(size / max(most, 1))))

    return following(recipe, slot.inline, mapped)(*inputs)


def _for_one_row(
    function: Flat, arguments: Sequence[Any], moving: list[bool], rows: list[Any]
) -> tuple[Flat, Any]:
    """The function of one row, and its jaxpr. What all rows share is computed here, once."""
    like = iter(jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows)
    pairs = list(zip(arguments, moving, strict=True))
    closed = jax.make_jaxpr(function)(*(next(like) if moves else x for x, moves in pairs))
    jaxpr = closed.jaxpr
    free = list(itertools.compress(jaxpr.invars, moving))
    shared, own = split_by_dependence(jaxpr.eqns, free)
    given = {x: y for x, (y, moves) in zip(jaxpr.invars, pairs, strict=True) if not moves}
    known = run_equations(shared, given | dict(zip(jaxpr.constvars, closed.consts, strict=True)))

    def of_row(row: list[Any]) -> list[Any]:
        found = run_equations(own, known | dict(zip(free, row, strict=True)))
        return [x.val if is_literal(x) else found[x] for x in jaxpr.outvars]

    return of_row, jaxpr


blockwise.def_impl(lambda *inputs, **params: evaluate_blocks(default_device(), *inputs, **params))
mlir.register_lowering(blockwise, mlir.lower_fun(functools.partial(evaluate_blocks, ACCELERATOR)))
mlir.register_lowering(blockwise, mlir.lower_fun(functools.partial(evaluate_blocks, CPU)), "cpu")
