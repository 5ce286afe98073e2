"""Cuts a jaxpr into compiled segments, between which Python takes over.

Python evaluates users' functions, calls black boxes and stages, and runs the loops and branches
that hold any of these. Everything between two such steps is one XLA program, compiled when it is
first reached.
"""

import collections
import functools
import itertools
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc.backend.batched_loops import SELDOM
from jaxmc.backend.devices import default_device, on_device
from jaxmc.core.pytree import select
from jaxmc.tracing.blockwise import blockwise, evaluate_blocks
from jaxmc.tracing.compiler import collector_paused, compiler_options
from jaxmc.tracing.equations import CALLS, Inliner, fresh, scan_arity, variables_in
from jaxmc.tracing.evaluations import evaluation
from jaxmc.tracing.programs import BLACK_BOX, STAGE, census, is_stage

_IN_PYTHON = {evaluation.name, BLACK_BOX, STAGE}
# A branch of fewer equations costs less to compile than the cut that would spare it.
_WORTH_CUTTING = 100
# A loop updates arrays of this size in place.
_LARGE = 2**14
_UNKNOWN_JAX = (
    "jaxmc does not know how JAX {} lays out a program ({!r}), so this call runs under a plain "
    "`jit`. It gives the same result, but compiles again for every edit of a function."
)
_SCRIPTS: "weakref.WeakKeyDictionary[Any, Script | None]" = weakref.WeakKeyDictionary()


class Call(NamedTuple):
    """One eager call, as the steps of a script see it.

    Attributes:
        evaluate: Evaluates a user's function.
        work: How much each segment has done in this call.
        limit: The work from which a segment is optimised.
        iterations: How many times these steps are sure to run, from the scans round them.
    """

    evaluate: Callable[[Any, "Call", list[Any]], Sequence[Any]]
    work: collections.Counter[Any]
    limit: int
    iterations: int = 1


class _Step(NamedTuple):
    """Work for Python. Like an equation, it reads `invars` and writes `outvars`."""

    invars: Sequence[Any]
    outvars: Sequence[Any]
    run: Callable[[Call, list[Any]], Sequence[Any]]
    effects: Any = ()


class _CannotCutError(Exception):
    """A step for Python lies inside something that only XLA can run, such as `shard_map`."""


class Script(NamedTuple):
    """A program as steps, each with the variables that are not needed after it."""

    inputs: Sequence[Any]
    constants: dict[Any, Any]
    steps: Sequence[tuple[_Step, Sequence[Any]]]
    outputs: Sequence[Any]

    def __call__(self, call: Call, arguments: Sequence[Any]) -> list[Any]:
        """Runs it."""
        values = self.constants | dict(zip(self.inputs, arguments, strict=True))
        for step, spent in self.steps:
            found = step.run(call, [values[x] for x in step.invars])
            values.update(zip(step.outvars, found, strict=True))
            for variable in spent:
                del values[variable]
        return [values[x] for x in self.outputs]


def script_of(closed: Any) -> Script | None:
    """The script of a closed jaxpr, which lives as long as that does; None if there is none."""
    if closed not in _SCRIPTS:
        try:
            _SCRIPTS[closed] = _whole(closed, closed.jaxpr.debug_info)
        except _CannotCutError:
            _SCRIPTS[closed] = None
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            warnings.warn(_UNKNOWN_JAX.format(jax.__version__, error), RuntimeWarning, stacklevel=1)
            _SCRIPTS[closed] = None
    return _SCRIPTS[closed]


def _whole(closed: Any, debug_info: Any) -> Script:
    cutter, inputs = _Cutter(debug_info), fresh(closed.jaxpr.invars)
    outputs = cutter.inline(closed, inputs)
    # The caller owns the results, and could delete a constant that later calls need.
    owned = [cutter.apply(jnp.copy, x)[0] if x in cutter.constants else x for x in outputs]
    return cutter.finish(inputs, owned)


class _Segment:
    """Equations that are compiled together: quickly, or well if they have much work to do.

    Only the work of the present call counts, so equal calls give equal bits.
    """

    def __init__(self, jaxpr: Any) -> None:
        found = census(jaxpr.eqns)
        self.jaxpr, self.work = jaxpr, found.work // max(found.steps, 1)
        self.donated: tuple[int, ...] = ()
        self._compiled: dict[bool, Any] = {}

    def __call__(self, call: Call, arguments: list[Any]) -> Sequence[Any]:
        call.work[self] += self.work
        optimise = max(call.work[self], call.iterations * self.work) > call.limit
        if optimise not in self._compiled:
            function = functools.partial(_segment, self.jaxpr)
            vars(function)["__name__"] = self.jaxpr.debug_info.func_name  # For `jax_log_compiles`.
            self._compiled[optimise] = jax.jit(
                function,
                donate_argnums=self.donated,
                compiler_options=compiler_options(optimise),
            )
            with collector_paused():
                return list(self._compiled[optimise](*arguments))
        return list(self._compiled[optimise](*arguments))


def _segment(jaxpr: Any, *arguments: Any) -> list[Any]:
    outputs = jax.core.eval_jaxpr(jaxpr, (), *arguments, propagate_source_info=False)
    # A weak type in one iteration of a loop and a strong one in the next would compile twice.
    return [x.astype(x.dtype) if jax.typeof(x).weak_type else x for x in outputs]


class _Cutter(Inliner):
    """Lays equations and steps out in one list, with calls inlined where they hold a step."""

    def __init__(self, debug_info: Any) -> None:
        super().__init__()
        self.debug_info = debug_info.with_unknown_names()

    def expands(self, step: Any) -> bool:
        return bool(census([step]).kinds & _IN_PYTHON) or _is_seldom(step)

    def finish(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> Script:
        """Drops what no output needs, and joins the equations between steps into segments."""
        live, needed = set(outputs), []
        for item in reversed(self.items):
            if item.effects or live.intersection(item.outvars):
                needed.append(item)
                live.update(variables_in(item.invars))
        live, steps = set(outputs), []
        for in_python, group in itertools.groupby(needed, lambda item: isinstance(item, _Step)):
            for step in group if in_python else [self._join(list(group)[::-1], live)]:
                steps.append((step, list({*step.invars, *step.outvars} - live)))
                live.update(step.invars)
        constants = {x: jax.device_put(y) for x, y in self.constants.items() if x in live}
        return Script(inputs, constants, steps[::-1], outputs)

    def _join(self, steps: list[Any], live: set[Any]) -> _Step:
        made = dict.fromkeys(x for step in steps for x in step.outvars)
        read = dict.fromkeys(x for step in steps for x in variables_in(step.invars))
        inputs, outputs = [x for x in read if x not in made], [x for x in made if x in live]
        effects = frozenset().union(*(step.effects for step in steps))
        jaxpr = core.Jaxpr([], inputs, outputs, steps, effects, self.debug_info)
        return _Step(inputs, outputs, _Segment(jaxpr))

    def _add(self, run: Any, inputs: Sequence[Any], like: Sequence[Any], effects: Any) -> list[Any]:
        self.items.append(_Step(inputs, fresh(like), run, effects))
        return list(self.items[-1].outvars)

    def expand(self, step: Any, inputs: list[Any]) -> list[Any]:
        """Adds an equation that is, or holds, work for Python."""
        name, params = step.primitive.name, step.params
        if name == "while":
            return self._while(step, inputs)
        if name == "scan":
            return self._scan(step, inputs)
        if name == "cond" and params.get("branches_platforms") == (("cpu",), None):
            return self.inline(params["branches"][not default_device().is_cpu], inputs[1:])
        if step.primitive is blockwise:
            return self.apply(
                functools.partial(evaluate_blocks, default_device(), **params), *inputs
            )
        if name in CALLS and not is_stage(step):
            return super().expand(step, inputs)
        run: Any
        if name == evaluation.name:
            run = functools.partial(_evaluate, step)
        elif name == BLACK_BOX:
            run = functools.partial(_call_black_box, step)
        elif name == "cond":
            run = functools.partial(
                _switch, [_whole(branch, self.debug_info) for branch in params["branches"]]
            )
        elif is_stage(step) and (script := script_of(params["jaxpr"])):
            run = script
        else:
            raise _CannotCutError
        return self._add(run, inputs, step.outvars, step.effects)

    def _while(self, step: Any, inputs: list[Any]) -> list[Any]:
        test, body = step.params["cond_jaxpr"], step.params["body_jaxpr"]
        split = step.params["cond_nconsts"]
        count = split + step.params["body_nconsts"]
        # Under `vmap` each batch element has its own test, and stands still once that fails.
        is_batched = bool(test.out_avals[0].shape)

        def with_test(cutter: _Cutter, fixed: list[Any], state: list[Any]) -> list[Any]:
            """An iteration ends with the test for the next, which spares that a launch."""
            (each,) = cutter.inline(test, fixed[:split] + state)
            return [cutter.apply(jnp.any, each)[0] if is_batched else each, *state]

        def advance(cutter: _Cutter, fixed: list[Any], carry: list[Any]) -> list[Any]:
            old = carry[1:]
            new = cutter.inline(body, fixed[split:] + old)
            if is_batched:
                new = cutter.apply(select, *cutter.inline(test, fixed[:split] + old), new, old)
            return with_test(cutter, fixed, new)

        fixed = inputs[:count]
        return self._loop(advance, fixed, with_test(self, fixed, inputs[count:]), step)[1:]

    def _scan(self, step: Any, inputs: list[Any]) -> list[Any]:
        body, length, reverse = (step.params[x] for x in ("jaxpr", "length", "reverse"))
        constants, kept = scan_arity(step)
        held, stacks = constants + kept, [x.aval for x in step.outvars[kept:]]

        def read(iteration: Any, *arrays: Any) -> list[Any]:
            index = length - 1 - iteration if reverse else iteration
            return [
                iteration + 1,
                index,
                *(jax.lax.dynamic_index_in_dim(x, index, 0, False) for x in arrays),
            ]

        def write(index: Any, arrays: list[Any], rows: list[Any]) -> Any:
            return jax.tree.map(
                lambda x, y: jax.lax.dynamic_update_index_in_dim(x, y, index, 0), arrays, rows
            )

        def advance(cutter: _Cutter, fixed: list[Any], carry: list[Any]) -> list[Any]:
            iteration, index, *rows = cutter.apply(read, carry[0], *fixed[constants:])
            new = cutter.inline(body, fixed[:constants] + carry[1 : 1 + kept] + rows)
            return [
                iteration,
                *new[:kept],
                *cutter.apply(write, index, carry[1 + kept :], new[kept:]),
            ]

        zero, *empty = self.apply(
            lambda: [np.int32(0), *(jnp.zeros(x.shape, x.dtype) for x in stacks)]
        )
        carry = [zero, *inputs[constants:held], *empty]
        fixed = inputs[:constants] + inputs[held:]
        return self._loop(advance, fixed, carry, step)[1:]

    def _loop(self, advance: Any, fixed: list[Any], carry: list[Any], step: Any) -> list[Any]:
        inner, own, old = _Cutter(self.debug_info), fresh(fixed), fresh(carry)
        new = advance(inner, own, old)
        body = inner.finish(own + old, new)
        start = [
            self.apply(jnp.copy, x)[0] if _donate(body, before, after) else x
            for x, before, after in zip(carry, old, new, strict=True)
        ]
        run = functools.partial(_repeat, body, len(fixed), step.params.get("length"))
        return self._add(run, [*fixed, *start], carry, step.effects)


def _donate(body: Script, before: Any, after: Any) -> bool:
    """Lets a segment overwrite a large array that it alone reads and replaces, if there is one."""
    readers = [step for step, _ in body.steps if before in step.invars]
    if before.aval.size < _LARGE or len(readers) != 1 or after not in readers[0].outvars:
        return False
    segment = readers[0].run
    if not isinstance(segment, _Segment) or before in body.outputs or body.outputs.count(after) > 1:
        return False
    segment.donated += (readers[0].invars.index(before),)
    return True


def _repeat(
    body: Script, count: int, length: int | None, call: Call, arguments: list[Any]
) -> list[Any]:
    """Runs a loop `length` times or, with no length, while its first carry is true.

    Reading that flag waits for the device, so a scan's iterations are counted here instead.
    """
    call = call._replace(iterations=call.iterations * (length or 0))
    fixed, carry = on_device(arguments[:count]), arguments[count:]
    for _ in itertools.count() if length is None else range(length):
        if length is None and not jax.block_until_ready(carry[0]):
            break
        carry = body(call, fixed + carry)
    return carry


def _switch(branches: list[Script], call: Call, arguments: list[Any]) -> list[Any]:
    return branches[int(jax.block_until_ready(arguments[0]))](
        call._replace(iterations=0), arguments[1:]
    )


def _evaluate(step: Any, call: Call, arguments: list[Any]) -> Sequence[Any]:
    return call.evaluate(step, call, arguments)


def _call_black_box(step: Any, call: Call, arguments: list[Any]) -> Sequence[Any]:
    return [step.primitive.impl(*jax.block_until_ready(arguments), **step.params)]


def _is_seldom(step: Any) -> bool:
    marked = step.primitive.name == "while" and str(step.source_info.name_stack).endswith(SELDOM)
    return marked and census([step]).steps > _WORTH_CUTTING
