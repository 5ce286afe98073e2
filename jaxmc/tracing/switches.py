"""Finds the switches in the users' functions of a jaxpr, and runs it so that they show.

`switch_rules.py` says what a switch is. One counts if its input is differentiable in the point, and
its result reaches the output. `stop_gradient` and custom derivative rules are taken at their word:
no jump counts behind or inside them.
"""

import dataclasses
import enum
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.gradients import BOTH_MODES, IGNORED, WATCHED
from jaxmc.core.pytree import PyTree, is_float, select
from jaxmc.tracing.blockwise import blockwise
from jaxmc.tracing.equations import CALLS, is_literal, run_equations, scan_arity, variables_in
from jaxmc.tracing.evaluations import following
from jaxmc.tracing.functions import Traced, is_function
from jaxmc.tracing.programs import BLACK_BOX, CALLBACKS, Program, census
from jaxmc.tracing.switch_rules import COUNTING, JUMPS, KINKS, SELECTIONS, digest, selection_state

_COPIES = {"broadcast_in_dim", "convert_element_type", "reshape", "neg", "copy"}
# A rule for a function made of these alone, such as `relu`, only settles its derivative at the
# kink.
_CLIPPING = {"max", "min", "jit", *_COPIES}


class Flow(enum.IntFlag):
    """What is known of a variable."""

    POINT = enum.auto()  # It is differentiable in the point.
    PARAMETER = enum.auto()  # It is differentiable in a parameter that moves.
    KINKED = enum.auto()  # It has passed a kink.
    INFINITE = enum.auto()  # It is a constant infinity, which no finite number passes.


class Trait(enum.IntFlag):
    """What is known of a switch."""

    MOVES = enum.auto()  # A parameter that moves reaches its margin.
    COUNTS = enum.auto()  # Its state counts thresholds.
    OPAQUE = enum.auto()  # Its margin only shows what it depends on, and it cannot be forced.
    RULED = enum.auto()  # It lies inside a custom rule, so only a jump of that rule counts.


class Scope(enum.IntEnum):
    """Where an equation lies. The greatest of the scopes round it holds."""

    OUTSIDE = 0
    WATCHED = 1
    IGNORED = 2

    @staticmethod
    def of(step: Any) -> "Scope":
        """By the equation's own names."""
        names = str(step.source_info.name_stack)
        return Scope(2 if IGNORED in names else WATCHED in names)


class Run(NamedTuple):
    """The outputs of a program, and the state and margin of every switch in the order met."""

    outputs: list[Any]
    states: Array
    margins: Array


class Watched(NamedTuple):
    """A program with its switches.

    Attributes:
        run: Takes the inputs, and None or a state to force on each switch; NaN leaves one free.
            The states that it reports are those that the switches would take if free.
        traits: Of each switch.
        flows: Of each output.
    """

    run: Callable[[list[Any], Array | None], Run]
    traits: np.ndarray
    flows: list[Flow]


@dataclasses.dataclass
class Finder:
    """Walks a jaxpr, and notes what it meets on the way.

    Attributes:
        dtype: Of the states and margins.
        kinks: Whether kinks count too.
        equates_kink: Whether a kink's result is tested for equality, which makes a jump of it.
        differentiated: The names of the primitives that derivatives pass through.
    """

    dtype: Any
    kinks: bool
    equates_kink: bool = False
    differentiated: set[str] = dataclasses.field(default_factory=set)

    def find(self, closed: Any, flows: Sequence[Flow], scope: Scope) -> Watched:
        """The switches of a whole program, whose inputs have these flows."""
        live = [True] * len(getattr(closed, "jaxpr", closed).outvars)
        found = self._program(closed, flows, live, scope)
        if self.equates_kink and not self.kinks:
            self.kinks = True
            return self._program(closed, flows, live, scope)
        return found

    def _program(
        self, closed: Any, given: Sequence[Flow], wanted: Sequence[bool], scope: Scope
    ) -> Watched:
        jaxpr, parts = getattr(closed, "jaxpr", closed), {}
        flows, live = dict(zip(jaxpr.invars, given, strict=True)), _live_variables(jaxpr, wanted)

        def flow_of(x: Any) -> Flow:
            if is_literal(x):
                return Flow(Flow.INFINITE * bool(is_float(x.aval) and np.all(np.isinf(x.val))))
            return flows.get(x, Flow(0))

        for number, step in enumerate(jaxpr.eqns):
            inputs = list(map(flow_of, step.invars))
            part, needed = None, [x in live for x in step.outvars]
            if any(needed) and _union(inputs) & Flow.POINT:
                part = self._equation(step, inputs, needed, max(scope, Scope.of(step)))
            if part and len(part.traits):
                parts[number] = part
            flows.update(
                zip(step.outvars, part.flows if part else _passed(step, inputs), strict=True)
            )

        def run(inputs: list[Any], forced: Array | None) -> Run:
            known = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
            known |= zip(jaxpr.invars, inputs, strict=True)
            runs, done = [], 0
            for (number, part), own in zip(
                parts.items(), _split(forced, parts.values()), strict=True
            ):
                known, step = run_equations(jaxpr.eqns[done:number], known), jaxpr.eqns[number]
                runs.append(part.run(_read(step.invars, known), own))
                known |= zip(step.outvars, runs[-1].outputs, strict=True)
                done = number + 1
            outputs = _read(jaxpr.outvars, run_equations(jaxpr.eqns[done:], known))
            return self._joined(outputs, runs)

        return Watched(run, _traits_of(parts.values()), list(map(flow_of, jaxpr.outvars)))

    def _equation(
        self, step: Any, flows: list[Flow], needed: list[bool], scope: Scope
    ) -> Watched | None:
        name = step.primitive.name
        self.differentiated.add(name)
        if step.primitive is blockwise:
            function = following(step.params["recipe"], step.params["slot"].inline)
            specs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in step.invars]
            return self._program(jax.make_jaxpr(function)(*specs), flows, needed, scope)
        if name in CALLS:
            return self._call(step, flows, needed, scope)
        if name == BLACK_BOX or name in CALLBACKS:
            return self._callback(step, flows)
        if name in ("scan", "cond", "while"):
            part: Watched | None = getattr(self, f"_{name}")(step, flows, needed, scope)
            return part
        return self._primitive(step, flows, needed) if scope == Scope.WATCHED else None

    def _primitive(self, step: Any, flows: list[Flow], needed: list[bool]) -> Watched | None:
        name, flow = step.primitive.name, _union(flows)
        if not is_float(step.invars[0].aval) or flow & Flow.INFINITE:
            return None
        if name in ("eq", "ne", "eq_to") and step.invars[0] is not step.invars[1]:
            self.equates_kink |= bool(flow & Flow.KINKED)
        if name.endswith("_type"):  # Of the casts, those to one integer an entry count.
            result = step.outvars[0].aval
            if (
                not jnp.issubdtype(result.dtype, jnp.integer)
                or result.ndim != step.invars[0].aval.ndim
            ):
                return None
        if name in SELECTIONS and (self.kinks or any(needed[1:])):

            def selected(inputs: list[Any]) -> tuple[list[Any], Array]:
                outputs = step.primitive.bind(*inputs, **step.params)
                return jax.tree.leaves(outputs), selection_state(step, inputs)

            return self._opaque(selected, flows, _passed(step, flows))
        if not (rule := JUMPS.get(name) or (self.kinks and KINKS.get(name))):
            return None

        def run(inputs: list[Any], forced: Array | None) -> Run:
            output = step.primitive.bind(*inputs, **step.params)
            switch = rule(step, output, *inputs)
            state = jax.lax.stop_gradient(switch.state.astype(self.dtype))
            if forced is not None:
                forced = forced.reshape(state.shape)
                other = switch.output(jnp.where(jnp.isnan(forced), state, forced))
                free = jnp.isnan(forced).reshape(-1, *output.shape).all(axis=0)
                output = jnp.where(free, output, other.astype(output.dtype))
            return Run([output], state.ravel(), switch.margin.astype(self.dtype).ravel())

        count = step.outvars[0].aval.size * (2 if name in ("sign", "clamp") else 1)
        traits = _moves(flow) | Trait.COUNTS * (name in COUNTING)
        return Watched(run, np.full(count, traits), _passed(step, flows))

    def _call(
        self, step: Any, flows: list[Flow], needed: list[bool], scope: Scope
    ) -> Watched | None:
        (called,) = (x for x in step.params.values() if hasattr(x, "eqns"))
        ruled = step.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        kinds = census([step]).kinds if ruled else frozenset()
        ours = str(step.source_info.name_stack).rstrip(")").endswith(BOTH_MODES)
        if not ruled or ours or (kinds <= _CLIPPING | {"custom_jvp_call"} and kinds & KINKS.keys()):
            return self._program(called, flows, needed, scope)
        if not self.kinks:
            return None
        inner = Finder(self.dtype, True)._program(called, flows, needed, scope)

        def run(inputs: list[Any], forced: Array | None) -> Run:
            return inner.run(inputs, None)._replace(outputs=_evaluated(step, inputs))

        return Watched(run, inner.traits | Trait.RULED, _passed(step, flows))

    def _scan(self, step: Any, flows: list[Flow], needed: list[bool], scope: Scope) -> Watched:
        (held, kept), length = scan_arity(step), step.params["length"]
        wanted, order = [True] * kept + needed[kept:], -1 if step.params["reverse"] else 1
        while True:  # The carry takes on what any iteration gives it.
            body = self._program(step.params["jaxpr"], flows, wanted, scope)
            carried = [_union(x) for x in zip(flows[held : held + kept], body.flows, strict=False)]
            carried = [x & ~Flow.INFINITE for x in carried]
            if carried == flows[held : held + kept]:
                break
            flows = [*flows[:held], *carried, *flows[held + kept :]]

        def run(inputs: list[Any], forced: Array | None) -> Run:
            def iteration(carry: list[Any], given: Any) -> tuple[list[Any], Any]:
                found = body.run([*inputs[:held], *carry, *given[0]], given[1])
                return found.outputs[:kept], found._replace(outputs=found.outputs[kept:])

            rows = (
                inputs[held + kept :],
                None if forced is None else forced.reshape(length, -1)[::order],
            )
            carry, (stacked, states, margins) = jax.lax.scan(
                iteration, inputs[held : held + kept], rows, length, reverse=order < 0
            )
            return Run([*carry, *stacked], states[::order].ravel(), margins[::order].ravel())

        return Watched(run, np.tile(body.traits, length), carried + body.flows[kept:])

    def _cond(self, step: Any, flows: list[Flow], needed: list[bool], scope: Scope) -> Watched:
        branches = [self._program(x, flows[1:], needed, scope) for x in step.params["branches"]]

        def run(inputs: list[Any], forced: Array | None) -> Run:
            def taking(number: int) -> Run:
                sizes = [len(branch.traits) for branch in branches]
                runs = [Run([], jnp.zeros(size), jnp.full(size, jnp.inf)) for size in sizes]
                runs[number] = branches[number].run(inputs[1:], _split(forced, branches)[number])
                return self._joined(runs[number].outputs, runs)

            choices = [functools.partial(taking, number) for number in range(len(branches))]
            taken: Run = jax.lax.switch(inputs[0], choices)
            return taken

        outputs = [
            _union(x) & ~Flow.INFINITE for x in zip(*(b.flows for b in branches), strict=True)
        ]
        return Watched(run, _traits_of(branches), outputs)

    def _while(
        self, step: Any, flows: list[Flow], needed: list[bool], scope: Scope
    ) -> Watched | None:
        """The number of its switches is not known, so they make one opaque switch together."""
        first = step.params["cond_nconsts"]
        start, outputs = first + step.params["body_nconsts"], _passed(step, flows)
        test = self._program(step.params["cond_jaxpr"], flows[:first] + outputs, [True], scope)
        body = self._program(
            step.params["body_jaxpr"], flows[first:start] + outputs, [True] * len(outputs), scope
        )

        def loop(inputs: list[Any]) -> tuple[list[Any], Array]:
            def going(carry: list[Any]) -> Any:
                return test.run(inputs[:first] + carry, None).outputs[0]

            # The test is carried, since on its threshold two compiled copies of it could disagree
            # for ever. Under `vmap` it is an array.
            def iteration(state: tuple[list[Any], Array, Array]) -> tuple[list[Any], Array, Array]:
                carry, active, history = state
                found = body.run(inputs[first:start] + carry, None)
                news = digest([jnp.append(found.states, jnp.ravel(active))])
                carry = select(active, found.outputs, carry)
                return carry, active & going(carry), history + jnp.sin(history + news) + 2

            begin = inputs[start:], going(inputs[start:]), jnp.zeros((), self.dtype)
            return jax.lax.while_loop(lambda state: jnp.any(state[1]), iteration, begin)[::2]

        return self._opaque(loop, flows, outputs) if len(_traits_of([test, body])) else None

    def _callback(self, step: Any, flows: list[Flow]) -> Watched:
        """It has no derivative, which must not stop those of the margins that do not need it."""

        def run(inputs: list[Any], forced: Array | None) -> Run:
            outputs = _evaluated(step, jax.lax.stop_gradient(inputs) if forced is None else inputs)
            return Run(outputs, jnp.zeros(1, self.dtype), jnp.zeros(1, self.dtype))

        return Watched(run, np.full(1, Trait.OPAQUE), _passed(step, flows))

    def _opaque(
        self,
        function: Callable[[list[Any]], tuple[list[Any], Array]],
        flows: list[Flow],
        outputs: list[Flow],
    ) -> Watched:
        def run(inputs: list[Any], forced: Array | None) -> Run:
            found, state = function(inputs)
            moving = [x for x, flow in zip(inputs, flows, strict=True) if flow & Flow.PARAMETER]
            margin = jnp.asarray(sum(jnp.sum(jnp.real(x)) for x in moving), self.dtype)
            return Run(found, jax.lax.stop_gradient(state).astype(self.dtype)[None], margin[None])

        return Watched(run, np.full(1, _moves(_union(flows)) | Trait.OPAQUE), outputs)

    def _joined(self, outputs: list[Any], runs: list[Run]) -> Run:
        def joined(parts: list[Array]) -> Array:
            return jnp.concatenate([jnp.zeros(0), *parts], dtype=self.dtype)

        return Run(outputs, joined([x.states for x in runs]), joined([x.margins for x in runs]))


def has_switches(tree: PyTree, kinks: bool) -> bool:
    """Whether any of the users' functions in a pytree could jump or, with `kinks`, bend."""

    def switches_of(program: Program) -> np.ndarray:
        flows = [Flow(Flow.POINT * is_float(x.aval)) for x in program.jaxpr.invars]
        return Finder(float, kinks).find(program.jaxpr, flows, Scope.WATCHED).traits

    programs = [x.program for x in jax.tree.leaves(tree, is_function) if is_function(x)]
    return any(len(switches_of(x)) for x in programs if isinstance(x, Program))


def jumps_of(f: Traced, dtype: Any) -> Watched:
    """Those of a function of one array, which all that it captured may move."""
    flows = [Flow.PARAMETER] * len(f.captured) + [Flow.POINT]
    return Finder(dtype, kinks=False).find(cast(Program, f.program).jaxpr, flows, Scope.WATCHED)


def may_jump(f: Traced) -> bool:
    """Whether any step of its program could make a jump, also where derivatives do not reach."""
    # Casts are left out, since nearly every program has one.
    steps = [name for name in JUMPS if not name.endswith("_type")]
    return f.uses(*steps, BLACK_BOX) or looks_up(f)


def looks_up(f: Traced) -> bool:
    """Whether it indexes an array."""
    return f.uses("gather", "dynamic_slice")


def _live_variables(jaxpr: Any, wanted: Sequence[bool]) -> set[Any]:
    """Those that reach a wanted output by some way other than through `stop_gradient`."""
    live = set(variables_in(x for x, yes in zip(jaxpr.outvars, wanted, strict=True) if yes))
    for step in reversed(jaxpr.eqns):
        if step.primitive.name != "stop_gradient" and not live.isdisjoint(step.outvars):
            live.update(variables_in(step.invars))
    return live


def _passed(step: Any, flows: list[Flow]) -> list[Flow]:
    """The flows of an equation's outputs, without a look inside it."""
    name, flow = step.primitive.name, _union(flows)
    if name not in _COPIES:
        flow &= ~Flow.INFINITE
    if flow & Flow.POINT and (name in KINKS or name in SELECTIONS):
        flow |= Flow.KINKED
    if name in ("stop_gradient", "floor", "ceil", "round", "sign"):
        flow = Flow(0)
    return [flow if jnp.issubdtype(x.aval.dtype, jnp.inexact) else Flow(0) for x in step.outvars]


def _union(flows: Sequence[Flow]) -> Flow:
    return functools.reduce(operator.or_, flows, Flow(0))


def _moves(flow: Flow) -> int:
    return Trait.MOVES * bool(flow & Flow.PARAMETER)


def _traits_of(parts: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *(part.traits for part in parts)])


def _split(forced: Array | None, parts: Any) -> list[Any]:
    ends = np.cumsum([0, *(len(part.traits) for part in parts)])
    return [None if forced is None else forced[a:b] for a, b in itertools.pairwise(ends)]


def _read(atoms: Sequence[Any], known: dict[Any, Any]) -> list[Any]:
    return [jnp.asarray(x.val, x.aval.dtype) if is_literal(x) else known[x] for x in atoms]


def _evaluated(step: Any, inputs: list[Any]) -> list[Any]:
    given = {x: y for x, y in zip(step.invars, inputs, strict=True) if not is_literal(x)}
    known = run_equations([step], given)
    return [known.get(x) for x in step.outvars]
