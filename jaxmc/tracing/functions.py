"""Users' callables as pytrees.

`jit` keys its cache on a function's identity: a fresh lambda would always compile, and a
function whose global was rebound would give a stale answer. So every callable is traced
afresh at the boundary. What it captured becomes the leaves of a `Traced`, and its
program is compared by structure.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import as_array, as_count, as_tree, float_dtype
from jaxmc.core.modes import precise_unless_chosen
from jaxmc.core.pytree import PyTree, expand_like, flatten, is_float, pytree, static
from jaxmc.status import is_concrete
from jaxmc.tracing.equations import is_literal
from jaxmc.tracing.evaluations import Slot
from jaxmc.tracing.programs import BLACK_BOX, NO_GRADIENT, REVERSE_ONLY, Program, open_jaxpr

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
# Hashes of the constants that a second trace has confirmed.
_REPEATABLE: set[int] = set()
_MOST_REMEMBERED = 4096


@pytree
class Traced:
    """A function of fixed argument shapes. It can cross `jit`, `vmap` and `grad`."""

    captured: tuple[Array, ...]
    program: Program | Slot = static()
    output: Any = static()

    def __call__(self, *arguments: PyTree) -> Any:
        """Evaluates the function, casting its arguments to the types that it was traced with."""
        leaves = jax.tree.leaves(arguments)
        typed = [_cast(x, aval.dtype) for x, aval in zip(leaves, self.program.inputs, strict=True)]
        return self.output.unflatten(map(jnp.asarray, self.program.run(self.captured, typed)))

    def value_and_derivative(self, x: Array) -> tuple[Array, Array]:
        """Both from one evaluation, of a function of one scalar."""
        program = self.program
        both = (
            program.value_and_derivative if isinstance(program, Slot) else jax.value_and_grad(self)
        )
        value, derivative = both(x)
        return value, derivative

    def sparing(self, needed: Array, points: PyTree) -> PyTree:
        """The points, with NaN for those that a black box can be spared, which it skips."""
        if not self.is_black_box:
            return points
        return jax.tree.map(
            lambda x: jnp.where(expand_like(needed, x), x, jnp.nan) if is_float(x) else x, points
        )

    def uses(self, *primitives: str) -> bool:
        """Whether its program holds any of these. A core in an eager call cannot tell."""
        return cast(Program, self.program).uses(primitives)

    @property
    def is_black_box(self) -> bool:
        """Whether it calls a `black_box`."""
        return BLACK_BOX in self.program.marks

    @property
    def has_gradient(self) -> bool:
        """False for a black box, or a density with a loop or a callback that `grad` refuses."""
        return NO_GRADIENT not in self.program.marks

    @property
    def derivatives(self) -> int:
        """How many orders, up to two, to take by JAX. A `custom_vjp` seldom allows a second."""
        return 1 if REVERSE_ONLY in self.program.marks else 2 * self.has_gradient

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` has added to what it captured."""
        if not self.captured or isinstance(self.program, Slot):
            return ()
        shape = np.shape(self.captured[0])
        return shape[: max(len(shape) - self.program.jaxpr.invars[0].aval.ndim, 0)]

    @property
    def input_specs(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of the leaves of its arguments."""
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.program.inputs]

    @property
    def output_spec(self) -> PyTree:
        """The shapes and dtypes of what the function returns."""
        specs = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.program.outputs)
        return self.output.unflatten(specs)


def is_function(node: Any) -> bool:
    """Whether a node of a pytree is a `Traced`."""
    return isinstance(node, Traced)


def _cast(x: Any, dtype: Any) -> Any:
    return x if getattr(x, "dtype", None) == dtype else jnp.asarray(x, dtype)


def holds_function(tree: PyTree) -> bool:
    """Whether there is a `Traced` anywhere in a pytree."""
    return any(map(is_function, jax.tree.leaves(tree, is_function)))


def require_callable(function: Any, name: str) -> None:
    """Raises `TypeError` unless `function` can be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def trace(
    function: Callable[..., Any],
    *specs: PyTree,
    name: str,
    batch_size: int | None = None,
    repeat: bool = False,
) -> Traced:
    """Traces `function` on arguments of the given shapes and dtypes.

    However it is mapped, it then takes at most `batch_size` points at once, or what fits.
    With `repeat`, a function that traces differently a second time is refused.
    """
    require_callable(function, name)
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size")

    def trace_afresh() -> Any:
        # The lambda defeats make_jaxpr's own cache, which is keyed on identity too.
        with precise_unless_chosen():
            return jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*specs)

    try:
        closed, result = trace_afresh()
    except _NEEDS_VALUES as error:
        raise TypeError(
            f"{name} must be written with jax.numpy, not numpy, scipy or math, and with "
            "jnp.where in place of `if`, `and` and `or` on its argument, so that JAX can "
            "trace it. Index NumPy arrays as jnp.asarray(array)[i], and turn pandas columns "
            "into arrays with .to_numpy(). SciPy's densities are in jax.scipy.stats. Or wrap "
            "it as it is in mc.black_box(function)."
        ) from error
    except (TypeError, IndexError, KeyError) as error:
        if len(specs) == 1:
            shapes = jax.tree.map(lambda x: x.shape, specs[0])
            error.add_note(f"{name} is called with one argument: a point of shape {shapes}.")
        raise
    if any(isinstance(x.aval, jax.ref.AbstractRef) for x in closed.jaxpr.constvars):
        raise TypeError(
            f"{name} uses a jax.Ref, but it is called many times and in no fixed order. Read the "
            "Ref before the call, as in `value = ref[...]`, and use that array."
        )
    structure = flatten(specs)[1]
    program, captured = open_jaxpr(closed, structure, batch_size)
    if repeat:
        _refuse_random_constants(closed, lambda: trace_afresh()[0], name)
    if cast(Any, jax.config).jax_debug_nans and is_concrete(captured):
        program.source = lambda *x: jax.tree.leaves(function(*structure.unflatten(x)))
    return Traced(captured, program, jax.tree.structure(result))


def _refuse_random_constants(closed: Any, trace_again: Callable[[], Any], name: str) -> None:
    """A number from NumPy's generator would be drawn once, and then serve as a constant."""
    first = _constants_of(closed)
    if (signature := hash(first)) in _REPEATABLE:
        return
    if len(second := _constants_of(trace_again())) == len(first) and second != first:
        raise TypeError(
            f"{name} holds different numbers each time it is run, as when it calls NumPy's or "
            "Python's random generator. JAX runs it once, so those numbers would stay fixed. Draw "
            "the noise as a part of the distribution, or wrap the function in mc.black_box."
        )
    if len(_REPEATABLE) > _MOST_REMEMBERED:
        _REPEATABLE.clear()
    _REPEATABLE.add(signature)


def _constants_of(closed: Any) -> tuple[bytes, ...]:
    """The first few numbers of each constant that came from the host."""
    literals = [x.val for step in closed.jaxpr.eqns for x in step.invars if is_literal(x)]
    hosted = (x for x in [*closed.consts, *literals] if not isinstance(x, jax.Array))
    return tuple(np.asarray(x).flat[:64].tobytes() for x in hosted)


def trace_scalar(
    function: Callable[..., Any],
    spec: PyTree,
    name: str = "log_density",
    dtype: Any = None,
    batch_size: int | None = None,
) -> Traced:
    """Traces a function from one point to one float, such as a log density."""
    require_callable(function, name)

    def scalar(x: PyTree) -> Array:
        value = as_array(function(x), f"the value of {name}")
        if value.size != 1:
            raise ValueError(
                f"{name} takes one point and must return one number, but it returned shape "
                f"{value.shape}. Sum its terms with jnp.sum; map over problems with jax.vmap."
            )
        return value.reshape(()).astype(dtype or float_dtype(x, value))

    return trace(scalar, spec, name=name, batch_size=batch_size, repeat=True)


def scalar_spec(dtype: Any) -> jax.ShapeDtypeStruct:
    """The spec of one number."""
    return jax.ShapeDtypeStruct((), dtype)


def elementwise(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A function of one scalar, applied to every entry of an array."""
    return lambda x: jax.tree.map(lambda y: y.reshape(x.shape), jax.vmap(function)(x.ravel()))


def trace_output(
    f: Callable[[PyTree], PyTree], spec: PyTree, name: str, batch_size: int | None = None
) -> Traced:
    """Traces a function from one draw to the numbers that are to be averaged."""
    require_callable(f, name)
    traced = trace(
        lambda x: as_tree(f(x), f"the value of {name}"),
        spec,
        name=name,
        batch_size=batch_size,
        repeat=True,
    )
    if not sum(x.size for x in jax.tree.leaves(traced.output_spec)):
        raise ValueError(f"{name} returned no numbers. Does it lack a `return`?")
    return traced
