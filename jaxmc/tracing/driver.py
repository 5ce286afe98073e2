"""The driver: how the core of every public function is run.

A core is plain JAX code that takes the user's functions as `Traced` arguments.

- Under `jit`, `vmap` or `grad` it is one program, with those functions inlined.
- In an eager call they are replaced by slots, so that its program holds none of the user's code
  and serves every density. That program is cut at each evaluation (`script.py`), and Python runs
  the pieces in turn with the user's functions, which are compiled on their own.

Both run the same equations on the same random bits.
"""

import collections
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmc.backend.devices import (
    ACCELERATOR,
    CPU,
    Device,
    default_device,
    following_arrays,
    on_device,
)
from jaxmc.core.modes import default_modes
from jaxmc.status import Checked
from jaxmc.tracing.compiler import WORTH_OPTIMISING, WORTH_OPTIMISING_SHARED, collector_paused
from jaxmc.tracing.evaluations import Recipe, Slot, following
from jaxmc.tracing.functions import Traced, is_function
from jaxmc.tracing.meshes import on_plain_types, varying_axes
from jaxmc.tracing.programs import STAGE, Program
from jaxmc.tracing.script import Call, script_of
from jaxmc.tracing.versions import output_structure, trace_state

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S")
T = TypeVar("T")

# Compiled code that holds a user's function is kept for this many recent sets of functions.
_KEPT = 32
# An eager call pads its draws to one of these counts, so that most new sizes compile little.
_SIZE_BUCKETS = (2**8, 2**12, 2**16, 2**18, 2**20)
_MOST_PADDED = 2**21
_TABLE = 128
# True while a core is traced for an eager call. JAX's caches tell the two kinds of trace apart.
_eager = jax.make_user_context(False)


def compiled(*static: str, inline: bool = False) -> Callable[[F], F]:
    """Makes a function a core that the driver runs.

    Args:
        *static: The names of the arguments that fix shapes or pick code.
        inline: Keeps the user's functions in the program, for loops too long for Python.
    """
    return functools.partial(_driven, static=static, inline=inline, shared=False)


def stage(*static: str) -> Callable[[F], F]:
    """Like `compiled`, and stays a program of its own when an eager core calls it.

    So it is not traced or compiled again when only its caller's shapes change. A loop round a
    stage is run by Python.
    """
    return functools.partial(_driven, static=static, inline=False, shared=True)


def size_bucket(n: int, width: int = 1) -> int:
    """The size bucket that holds `n` rows of that many numbers; `n` if none does."""
    return next((size for size in _SIZE_BUCKETS if n <= size <= _MOST_PADDED // max(width, 1)), n)


def padded_size(n: int, width: int = 1) -> int:
    """`size_bucket` in an eager call, and `n` under a transformation, which shares no code."""
    return size_bucket(n, width) if is_eager() else n


def sized_for_device(sizes: Callable[[Device], S], run: Callable[[S], T]) -> T:
    """`run(sizes(device))`, for the device that the program turns out to be compiled for."""
    if is_eager():
        return run(sizes(default_device()))
    small, large = sizes(CPU), sizes(ACCELERATOR)
    if jax.tree.flatten(small) == jax.tree.flatten(large):
        return run(small)
    result: T = jax.lax.platform_dependent(cpu=lambda: run(small), default=lambda: run(large))
    return result


def is_eager() -> bool:
    """Whether the core that is being traced serves an eager call."""
    return bool(_eager.value)


def is_plain(tree: Any) -> bool:
    """Whether no transformation is active, and every array of `tree` lies on one device."""
    state = trace_state()
    with jax.core.eval_context():
        outermost = state == trace_state()
    if (
        not outermost
        or cast(Any, jax.config).jax_disable_jit
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return False
    return all(
        not isinstance(x, jax.core.Tracer)
        and x.sharding.num_devices == 1
        and not isinstance(x.sharding, jax.sharding.NamedSharding)
        for x in jax.tree.leaves(tree)
        if isinstance(x, jax.Array)
    )


def _driven(function: F, static: tuple[str, ...], inline: bool, shared: bool) -> F:
    places = {i: x for i, x in enumerate(inspect.signature(function).parameters) if x in static}

    @functools.wraps(function)
    def run(*positional: Any, **named: Any) -> Any:
        fixed: dict[int | str, Any] = {i: x for i, x in enumerate(positional) if i in places}
        fixed |= {name: named.pop(name) for name in static if name in named}
        given = [None if i in places else x for i, x in enumerate(positional)], named
        options = tuple(fixed.items())
        if is_plain(given):
            return _run_eagerly(function, given, options, inline, shared)
        if not is_eager():
            given = jax.tree.map(_opaque_if_constant, given)
        jitted = _jitted(function, given, shared and is_eager())
        with default_modes(), collector_paused():
            if any(isinstance(x, jax.sharding.Mesh) for x in fixed.values()):
                return jitted(given, options)
            return on_plain_types(lambda x: jitted(x, options), given, _batch_axes(given))

    return cast(F, run)


def _run_eagerly(
    function: Callable[..., Any], given: Any, options: Any, inline: bool, shared: bool
) -> Any:
    debugging = cast(Any, jax.config).jax_debug_nans
    hidden, functions = (given, []) if inline and not debugging else _hide(given)
    suspects: list[Callable[[], Any]] | None = [] if debugging else None
    with default_modes(), following_arrays(given):
        with collector_paused():
            with _eager(True):
                traced = _jitted(function, hidden, shared).trace(hidden, options)
            script = script_of(traced.jaxpr)
        if not script:
            return _jitted(function, given, False)(given, options)
        limit = WORTH_OPTIMISING if inline else WORTH_OPTIMISING_SHARED
        call = Call(_evaluator(functions, suspects), collections.Counter(), limit)
        # Waiting raises a failure to allocate. To read a result that failed would hang.
        outputs = jax.block_until_ready(script(call, jax.tree.leaves(hidden)))
        owned = [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in outputs]
        result = _reveal(output_structure(traced).unflatten(owned), functions)
        if not suspects or not isinstance(result, Checked) or np.all(result.ok):
            return result
    suspects[-1]()  # Step by step, so that JAX raises at the user's own line.
    return result


def _batch_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which the problem differs.

    What a function captured does not count if its value is the same on every device, as for a
    likelihood that sums over shards of the data.
    """
    nodes = jax.tree.leaves(tree, is_function)
    return varying_axes([x for x in nodes if not is_function(x) or varying_axes(x.program.outputs)])


def _opaque_if_constant(x: Any) -> Any:
    """XLA would spend seconds folding every lookup in a table that the caller closed over."""
    constant = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    return jax.lax.optimization_barrier(x) if constant and x.size >= _TABLE else x


def _hide(tree: Any) -> tuple[Any, list[Traced]]:
    """The tree with slots in place of the user's functions, and those functions."""
    functions: list[Traced] = []

    def slot_for(node: Any) -> Any:
        if not is_function(node) or node.batch_shape:
            return node
        program = node.program
        functions.append(node)
        slot = Slot(len(functions) - 1, program.inputs, program.outputs, program.marks)
        return Traced((), slot, node.output)

    return jax.tree.map(slot_for, tree, is_leaf=is_function), functions


def _reveal(tree: Any, functions: list[Traced]) -> Any:
    def function_for(node: Any) -> Any:
        hidden = is_function(node) and isinstance(node.program, Slot)
        return functions[node.program.number] if hidden else node

    return jax.tree.map(function_for, tree, is_leaf=is_function) if functions else tree


def _evaluator(
    functions: list[Traced], suspects: list[Callable[[], Any]] | None
) -> Callable[[Any, Call, list[Any]], Sequence[Any]]:
    """`suspects`, if given, collects a way to repeat each evaluation that gave a NaN."""
    scripts: dict[int, Any] = {}
    captured = [on_device(function.captured) for function in functions]

    def evaluate(step: Any, call: Call, arguments: list[Any]) -> Sequence[Any]:
        number = step.params["slot"].number
        function = functions[number]
        if id(step) not in scripts:
            specs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in step.invars]
            given: Any = [function, specs], {}
            options = (("recipe", step.params["recipe"]),)
            closed = _jitted(_evaluate, functions, False).trace(given, options).jaxpr
            whole = functools.partial(_uncut, closed)
            scripts[id(step)] = script_of(closed) or whole
        found = list(scripts[id(step)](call, [*captured[number], *arguments]))
        if suspects is not None and any(jnp.isnan(x).any() for x in found):
            source = cast(Program, function.program).source
            if source and (not suspects or not any(jnp.isnan(x).any() for x in arguments)):
                suspects.append(
                    functools.partial(following(step.params["recipe"], source), *arguments)
                )
        return found

    return evaluate


def _evaluate(function: Traced, arguments: list[Any], recipe: Recipe) -> Sequence[Any]:
    def flat(*leaves: Any) -> list[Any]:
        return function.program.run(function.captured, list(leaves))

    return following(recipe, flat)(*arguments)


def _uncut(closed: Any, call: Call, arguments: list[Any]) -> Sequence[Any]:
    return list(core.jaxpr_as_fun(closed)(*arguments))


def _jitted(function: Callable[..., Any], tree: Any, shared: bool) -> Any:
    """The jitted `function`, in a cache that is dropped with the user's programs in `tree`."""
    programs = tuple(programs_in(tree))
    cache = _cache_for(programs) if programs else _LIBRARY
    if (function, shared) not in cache:

        def call(given: Any, options: tuple[tuple[Any, Any], ...]) -> Any:
            fixed = dict(options)
            positional = [fixed.pop(i, x) for i, x in enumerate(given[0])]
            return function(*positional, **given[1], **fixed)

        call.__name__ = call.__qualname__ = STAGE * shared + function.__name__
        cache[function, shared] = jax.jit(call, static_argnums=1)
    return cache[function, shared]


def programs_in(tree: Any) -> Iterator[Program]:
    """Those of all the users' functions in a pytree."""
    for node in filter(is_function, jax.tree.leaves(tree, is_function)):
        if isinstance(node.program, Program):
            yield node.program
        # A conditional may return a distribution that holds functions.
        if node.output.num_nodes > 1:
            yield from programs_in(node.output_spec)


_LIBRARY: dict[Any, Any] = {}


@functools.lru_cache(maxsize=_KEPT)
def _cache_for(programs: tuple[Program, ...]) -> dict[Any, Any]:
    """JAX holds compiled code for as long as the jitted function lives, which this decides."""
    return {}
