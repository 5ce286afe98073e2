"""Users' callables as pytrees.

`jit` keys its cache on a function's identity: a fresh lambda would always compile, and a
function whose global was rebound would give a stale answer. So every callable is traced
afresh at the boundary. What it captured becomes the leaves of a `Traced`, and its
program is compared by structure.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_array, as_tree, float_dtype
from jaxmc.core.programs import Program, open_jaxpr
from jaxmc.core.pytree import PyTree, pytree, static

_NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@pytree
class Traced:
    """A function of fixed argument shapes. It can cross `jit`, `vmap` and `grad`."""

    captured: tuple[Array, ...]
    program: Program = static()
    output: Any = static()

    def __call__(self, *arguments: PyTree) -> Any:
        """Evaluates the function, casting its arguments to the types that it was traced with."""
        leaves = jax.tree.leaves(arguments)
        wanted = [v.aval for v in self.program.jaxpr.invars[len(self.captured) :]]
        cast = [_cast(x, aval.dtype) for x, aval in zip(leaves, wanted, strict=True)]
        return self.output.unflatten(map(jnp.asarray, self.program.run(self.captured, cast)))

    @property
    def output_spec(self) -> PyTree:
        """The shapes and dtypes of what the function returns."""
        avals = [v.aval for v in self.program.jaxpr.outvars]
        return self.output.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)


def _cast(x: Any, dtype: Any) -> Any:
    return x if getattr(x, "dtype", None) == dtype else jnp.asarray(x, dtype)


def holds_function(tree: PyTree) -> bool:
    """Whether there is a `Traced` anywhere in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced))
    return any(isinstance(x, Traced) for x in nodes)


def require_callable(function: Any, name: str) -> None:
    """Raises `TypeError` unless `function` can be called."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def trace(function: Callable[..., Any], *specs: PyTree, name: str) -> Traced:
    """Traces `function` on arguments of the given shapes and dtypes."""
    require_callable(function, name)
    try:
        # The lambda defeats make_jaxpr's own cache, which is keyed on identity too.
        closed, result = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*specs)
    except _NEEDS_VALUES as error:
        raise TypeError(
            f"{name} must be written with jax.numpy, not numpy, scipy or math, and with "
            "jnp.where in place of `if`, `and` and `or` on its argument, so that JAX can "
            "trace it. Index NumPy arrays as jnp.asarray(array)[i], and turn pandas columns "
            "into arrays with .to_numpy(). SciPy's densities are in jax.scipy.stats."
        ) from error
    program, captured = open_jaxpr(closed, jax.tree.structure(specs))
    return Traced(captured, program, jax.tree.structure(result))


def trace_scalar(
    function: Callable[..., Any], spec: PyTree, name: str = "log_density", dtype: Any = None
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

    return trace(scalar, spec, name=name)


def scalar_spec(dtype: Any) -> jax.ShapeDtypeStruct:
    """The spec of one number."""
    return jax.ShapeDtypeStruct((), dtype)


def elementwise(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A function of one scalar, applied to every entry of an array."""
    return lambda x: jax.tree.map(lambda y: y.reshape(x.shape), jax.vmap(function)(x.ravel()))


def trace_output(f: Callable[[PyTree], PyTree], spec: PyTree, name: str) -> Traced:
    """Traces a function from one draw to the numbers that are to be averaged."""
    require_callable(f, name)
    traced = trace(lambda x: as_tree(f(x), f"the value of {name}"), spec, name=name)
    if not sum(x.size for x in jax.tree.leaves(traced.output_spec)):
        raise ValueError(f"{name} returned no numbers. Does it lack a `return`?")
    return traced
