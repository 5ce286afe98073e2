"""Jaxprs that compare by structure, so that equal programs share compiled code.

Whatever cannot be compared counts as different, which costs a compilation and never gives a
stale answer.
"""

import functools
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.sharding import get_abstract_mesh

from jaxmc.core.gradients import REFUSING, RULES, WATCHED, in_both_modes
from jaxmc.tracing.blockwise import blockwise, footprint
from jaxmc.tracing.elementary import REPLACEMENTS
from jaxmc.tracing.evaluations import num_points_of
from jaxmc.tracing.meshes import varying_axes, with_plain_types
from jaxmc.tracing.versions import jaxprs_in_params

# Derivative rules that call further rules are followed this deep.
_RULE_DEPTH = 4
# The primitives that merely call a program, with the parameter that holds it.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
STAGE, BLACK_BOX, NO_GRADIENT = "jaxmc_stage", "jaxmc_black_box", "jaxmc_no_gradient"
REVERSE_ONLY = "jaxmc_reverse_only"
CALLBACKS = {"pure_callback", "io_callback"}
# A mark of an equation whose sub-program holds a NumPy array, which its owner may write to.
_BORROWED = "jaxmc_borrowed"
# A mark of a callback that was written for one point.
_UNMAPPED = "jaxmc_unmapped"
# A guess at the iterations of a `while` loop.
_ITERATIONS = 4
# A function is evaluated in blocks if it holds more bytes for a point than the first of these,
# and than the second times the point's own. Otherwise its memory is like that of the draws.
_WIDE_BYTES, _WIDE_FACTOR = 512, 8
_CENSUSES: "weakref.WeakKeyDictionary[Any, Census]" = weakref.WeakKeyDictionary()
_RULES: "weakref.WeakKeyDictionary[Any, Hashable]" = weakref.WeakKeyDictionary()


class Census(NamedTuple):
    """What a jaxpr holds, with all that it calls.

    Attributes:
        kinds: The names of its primitives, and of the marks that they bear.
        steps: How many equations it has.
        work: About how many numbers these make in one run.
    """

    kinds: frozenset[str]
    steps: int
    work: int


def census(steps: Iterable[Any]) -> Census:
    """Of some equations."""
    kinds, count, work = set(), 0, 0
    for step in steps:
        kinds.add(STAGE if is_stage(step) else step.primitive.name)
        kinds.update(getattr(step.params.get("slot"), "marks", ()))
        if step.primitive.name == "custom_jvp_call" and REFUSING in str(
            step.source_info.name_stack
        ):
            kinds.add(REFUSING)
        parts = [_census_of(jaxpr) for jaxpr in jaxprs_in_params(step.params)]
        iterations = _ITERATIONS if step.primitive.name == "while" else step.params.get("length", 1)
        if step.primitive is blockwise:
            parts, iterations = (
                [_census_of(step.params["slot"].jaxpr)],
                num_points_of(step.params["recipe"]),
            )
        if _is_unmapped(step):
            kinds.add(_UNMAPPED)
        if any(map(_is_borrowed, _constants(step))):
            kinds.add(_BORROWED)
        if not parts:
            count, work = count + 1, work + sum(getattr(x.aval, "size", 0) for x in step.outvars)
        for part in parts:
            kinds |= part.kinds
            count, work = count + part.steps, work + iterations * part.work
    return Census(frozenset(kinds), count, work)


def _is_unmapped(step: Any) -> bool:
    return step.primitive.name == "pure_callback" and step.params["vmap_method"] is None


def _constants(step: Any) -> list[Any]:
    """The literals of an equation, and the constants of its sub-programs."""
    literals = [x.val for x in step.invars if isinstance(x, core.Literal)]
    return literals + [x for value in step.params.values() for x in getattr(value, "consts", ())]


def _is_borrowed(value: Any) -> bool:
    return not isinstance(value, jax.Array) and hasattr(value, "__array__") and np.ndim(value) > 0


def _census_of(jaxpr: Any) -> Census:
    if jaxpr not in _CENSUSES:
        _CENSUSES[jaxpr] = census(jaxpr.eqns)
    return _CENSUSES[jaxpr]


def is_stage(step: Any) -> bool:
    """Whether an equation calls a `stage`."""
    return bool(step.primitive.name == "jit" and step.params["name"].startswith(STAGE))


class Program:
    """A jaxpr that takes everything it captured as its first arguments."""

    def __init__(
        self, jaxpr: Any, captures: int, structure: Hashable, batch_size: int | None
    ) -> None:
        self.jaxpr, self.batch_size = jaxpr, batch_size
        self.inputs = tuple(v.aval for v in jaxpr.invars[captures:])
        self.outputs = tuple(v.aval for v in jaxpr.outvars)
        self._fingerprint = (structure, batch_size, _fingerprint(jaxpr, ()), _inner_rules(jaxpr))
        self._hash = hash(self._fingerprint)
        self._mesh, self._varies = (
            get_abstract_mesh(),
            bool(varying_axes([v.aval for v in jaxpr.invars])),
        )
        self._plain: dict[Any, Any] = {}
        # The Python function, on flat arguments; kept only under `jax_debug_nans`.
        self.source: Callable[..., Any] | None = None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._fingerprint == other._fingerprint

    def __repr__(self) -> str:
        return f"<program of {len(self.jaxpr.eqns)} steps>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "Cannot pickle an object that holds a traced function, as a distribution built from "
            "a density, a map or conditionals does. Pickle its parameters or its Sample, and "
            "build it again."
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Program":
        return self

    def rewritten(self, change: Callable[[Any], Any]) -> "Program":
        """With a change made to every equation."""
        captures = len(self.jaxpr.invars) - len(self.inputs)
        jaxpr = _rewritten(self.jaxpr, change)
        return Program(jaxpr, captures, self._fingerprint[0], self.batch_size)

    def uses(self, primitives: Iterable[str]) -> bool:
        """Whether it holds any of these, at any depth."""
        return not self._kinds.isdisjoint(primitives)

    def run(self, captured: tuple[Any, ...], arguments: list[Any]) -> list[Any]:
        """Evaluates the program under whatever transformation is active."""
        inputs = [*captured, *arguments]
        if not self._needs_blocks or varying_axes(inputs) or any(map(_is_sharded, inputs)):
            return self.inline(*inputs)
        outputs = tuple(jax.core.ShapedArray(x.shape, x.dtype, x.weak_type) for x in self.outputs)
        return list(blockwise.bind(*inputs, slot=self, recipe=(), outputs=outputs))

    @jax.named_scope(WATCHED)
    def inline(self, *inputs: Any) -> list[Any]:
        """`run`, with the program's own equations."""
        jaxpr, mesh = self._tuned, get_abstract_mesh()
        if (mesh.auto_axes and mesh != self._mesh) or (self._varies and not varying_axes(inputs)):
            if mesh not in self._plain:
                self._plain[mesh] = with_plain_types(jaxpr)
            jaxpr = self._plain[mesh]
        evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
        if REVERSE_ONLY in self.marks:
            return in_both_modes(evaluate, jax.jacrev, list(inputs))
        if NO_GRADIENT in self.marks and not self._kinds & (CALLBACKS | {BLACK_BOX}):
            return in_both_modes(evaluate, jax.jacfwd, list(inputs))
        return evaluate(*inputs)

    @functools.cached_property
    def _needs_blocks(self) -> bool:
        if self.jaxpr.effects or self.batch_size:  # An effect would be hidden from JAX.
            return not self.jaxpr.effects
        if self.is_sequential:
            return True
        moving = [False] * (len(self.jaxpr.invars) - len(self.inputs)) + [True] * len(self.inputs)
        ends = sum(x.size * x.dtype.itemsize for x in (*self.inputs, *self.outputs))
        return footprint(self.jaxpr, moving) > max(_WIDE_BYTES, _WIDE_FACTOR * ends)

    @functools.cached_property
    def is_sequential(self) -> bool:
        """Whether it holds a callback for one point, in a loop or a rule, that `vmap` refuses."""
        return _UNMAPPED in self._kinds and _UNMAPPED in _census_of(self._tuned).kinds

    @property
    def _kinds(self) -> frozenset[str]:
        return _census_of(self.jaxpr).kinds

    @functools.cached_property
    def marks(self) -> frozenset[str]:
        """Those of `BLACK_BOX`, `NO_GRADIENT` and `REVERSE_ONLY` that hold."""
        kinds = self._kinds
        if BLACK_BOX in kinds or (kinds & {"while", REFUSING, *CALLBACKS} and self._refuses_grad()):
            kinds |= {NO_GRADIENT}
        elif "custom_vjp_call" in kinds:
            kinds |= {REVERSE_ONLY}
        return kinds & {BLACK_BOX, NO_GRADIENT, REVERSE_ONLY}

    def _refuses_grad(self) -> bool:
        if [(x.shape, x.dtype.kind) for x in self.outputs] != [((), "f")]:
            return False
        given = [v.aval for v in self.jaxpr.invars]
        start = len(given) - len(self.inputs)
        gradient = jax.grad(
            lambda x, captured: jax.core.eval_jaxpr(self.jaxpr, (), *captured, *x)[0],
            allow_int=True,
        )
        try:
            jax.eval_shape(gradient, given[start:], given[:start])
        except (TypeError, ValueError, NotImplementedError):
            return True
        return False

    @functools.cached_property
    def _tuned(self) -> Any:
        return _rewritten(self.jaxpr, _for_many_points)


def _is_sharded(x: Any) -> bool:
    return any(jax.typeof(x).sharding.spec)


def _for_many_points(step: Any) -> Any:
    """The equation with a logarithm that a CPU can vectorise, or a callback that can be mapped."""
    name = step.primitive.name
    if name in REPLACEMENTS and step.outvars[0].aval.dtype == np.float64:
        plain = all(value is None for value in step.params.values())
        return step.replace(primitive=REPLACEMENTS[name], params={}) if plain else step
    if _is_unmapped(step):  # The user did not ask for the `vmap` round it.
        return step.replace(params={**step.params, "vmap_method": "sequential"})
    return step


def _rewritten(jaxpr: Any, change: Callable[[Any], Any]) -> Any:
    """With every equation changed, also in the programs that it merely calls."""

    def changed(step: Any) -> Any:
        name = step.primitive.name
        if (called := step.params.get(_CALLS.get(name))) is None:
            return change(step)
        inner = _rewritten(called.jaxpr, change)
        if inner is called.jaxpr:
            return step
        closed = core.ClosedJaxpr(inner, called.consts)
        return step.replace(params={**step.params, _CALLS[name]: closed})

    steps = [changed(step) for step in jaxpr.eqns]
    return jaxpr if all(map(operator.is_, steps, jaxpr.eqns)) else jaxpr.replace(eqns=steps)


def open_jaxpr(
    closed: Any, structure: Hashable, batch_size: int | None
) -> tuple[Program, tuple[Any, ...]]:
    """Splits a closed jaxpr into a program and the values that it captured.

    Scalar literals are lifted out too, so that a new Python number is no new program.
    """
    jaxpr = closed.jaxpr
    variables = list(jaxpr.constvars)
    # NumPy arrays are copied: their owner may write to them later.
    captured: list[Any] = [x if isinstance(x, jax.Array) else jnp.array(x) for x in closed.consts]

    def lift(atom: Any) -> Any:
        # A NaN among the leaves of a result would stop `jax_debug_nans`.
        if not isinstance(atom, core.Literal) or np.any(atom.val != atom.val):
            return atom
        variables.append(core.Var(atom.aval))
        captured.append(np.array(atom.val, cast(Any, atom.aval).dtype))
        return variables[-1]

    def lift_inputs(step: Any) -> Any:
        # XLA turns x ** 2.0 into a product only if it can see the exponent.
        kept = int(step.primitive.name == "pow" and step.invars[1].aval.weak_type)
        lifted = len(step.invars) - kept
        return step.replace(invars=[*map(lift, step.invars[:lifted]), *step.invars[lifted:]])

    steps = [_with_copies(lift_inputs(step)) for step in jaxpr.eqns]
    outputs = [lift(atom) for atom in jaxpr.outvars]
    opened = jaxpr.replace(
        constvars=[], invars=[*variables, *jaxpr.invars], eqns=steps, outvars=outputs
    )
    return Program(opened, len(captured), structure, batch_size), tuple(captured)


def _with_copies(step: Any) -> Any:
    """An equation that holds copies of the NumPy arrays in it, at any depth."""
    if _BORROWED not in census([step]).kinds:
        return step

    def copied(value: Any) -> Any:
        if isinstance(value, core.Literal):
            return core.Literal(copied(value.val), value.aval)
        if type(value) is tuple:
            return tuple(map(copied, value))
        if not hasattr(value, "eqns"):
            return np.array(value) if isinstance(value, np.ndarray) else value
        jaxpr = getattr(value, "jaxpr", value)
        jaxpr = jaxpr.replace(eqns=[_with_copies(inner) for inner in jaxpr.eqns])
        if not hasattr(value, "consts"):
            return jaxpr
        return core.ClosedJaxpr(
            jaxpr, [np.array(x) if _is_borrowed(x) else x for x in value.consts]
        )

    params = {name: copied(value) for name, value in step.params.items()}
    return step.replace(invars=[copied(x) for x in step.invars], params=params)


class _Nested:
    """A sub-program. JAX caches most of them, so identity usually settles equality."""

    def __init__(self, jaxpr: Any, rules: tuple[Hashable, ...]) -> None:
        self.jaxpr, self.rules = jaxpr, rules

    @functools.cached_property
    def fingerprint(self) -> Hashable:
        constants = _value_key(getattr(self.jaxpr, "consts", ()), self.rules)
        return constants, _fingerprint(getattr(self.jaxpr, "jaxpr", self.jaxpr), self.rules)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Nested) and (
            self.jaxpr is other.jaxpr or self.fingerprint == other.fingerprint
        )


class Identity:
    """Compares an immutable object by identity, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def _fingerprint(jaxpr: Any, rules: tuple[Hashable, ...]) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers))

    inputs = [*jaxpr.constvars, *jaxpr.invars]
    head = tuple((name(v), v.aval.shape, v.aval.dtype) for v in inputs)
    steps = tuple(
        (step.primitive, *map(name, [*step.invars, *step.outvars]), _parameters(step, rules))
        for step in jaxpr.eqns
    )
    return head, steps, tuple(map(name, jaxpr.outvars))


def _inner_rules(jaxpr: Any) -> tuple[Hashable, ...]:
    """The rules in sub-programs, as they are now. By a later comparison they may read otherwise."""
    return tuple(_rules_of(part) for step in jaxpr.eqns for part in jaxprs_in_params(step.params))


def _rules_of(jaxpr: Any) -> Hashable:
    if "custom_jvp_call" not in _census_of(jaxpr).kinds:
        return ()
    if jaxpr not in _RULES:
        ruled = (step for step in jaxpr.eqns if step.primitive.name == "custom_jvp_call")
        foreign = (
            x for x in ruled if x.params["call_jaxpr"].jaxpr.debug_info.func_name not in RULES
        )
        _RULES[jaxpr] = *(_rule_key(step, ()) for step in foreign), *_inner_rules(jaxpr)
    return _RULES[jaxpr]


def _parameters(step: Any, rules: tuple[Hashable, ...]) -> Hashable:
    return tuple(
        (name, _rule_key(step, rules) if name == "jvp_jaxpr_fun" else _value_key(value, rules))
        for name, value in step.params.items()
    )


def _rule_key(step: Any, rules: tuple[Hashable, ...]) -> Hashable:
    """A `custom_jvp` rule is a fresh object at every trace, so compare what it computes."""
    rule = step.params["jvp_jaxpr_fun"]
    try:
        identity = (rule.debug_info.func_src_info, _Nested(step.params["call_jaxpr"], rules))
        if identity in rules:  # Most rules call their own function.
            return rules.index(identity)
        if len(rules) == _RULE_DEPTH:
            return Identity(rule)
        zeros = [False] * (len(step.invars) - step.params["num_consts"])
        jaxpr, constants, zero_outputs = rule.call_wrapped(*zeros)
    except Exception:  # A rule may refuse to run; then it equals nothing else.
        return Identity(rule)
    # The rule remembers this list. While JAX's own cast of a NumPy array lives there, JAX would
    # hand that cast to every later trace, whatever its owner has written to the array since.
    if isinstance(constants, list):
        constants[:] = [np.array(x) if _is_borrowed(x) else x for x in constants]
    return _fingerprint(jaxpr, (*rules, identity)), _value_key([constants, zero_outputs], rules)


def _value_key(value: Any, rules: tuple[Hashable, ...]) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _Nested(value, rules)
    if isinstance(value, tuple | list):
        return tuple(_value_key(item, rules) for item in value)
    if isinstance(value, jax.Array):
        return Identity(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value).__name__, value
