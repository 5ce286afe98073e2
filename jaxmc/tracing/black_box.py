"""Functions that JAX cannot trace: NumPy, SciPy, or a simulator."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxmc.core.arguments import as_shape, as_tree, float_dtype
from jaxmc.core.pytree import flatten
from jaxmc.tracing.callbacks import host_value
from jaxmc.tracing.functions import Traced, require_callable
from jaxmc.tracing.programs import BLACK_BOX, Identity, Program


def black_box(
    function: Callable[..., Any], *, vectorized: bool = False, shape: Any = ()
) -> Callable[..., Array]:
    """Lets a function that JAX cannot trace be a log density, an integrand or a margin.

    An eager call runs it from Python, so its exceptions reach the caller unchanged. Under `jit`
    or `vmap` it goes through a host callback. It has no derivative: `ars` takes secants, the
    search for a mode takes differences, and a gradient through it raises `TypeError`.

    Searches probe far from the mass, so NumPy's warnings of overflow are off while it runs. Prefer
    `numpy.exp` to `math.exp`, which raises there. A point that holds a NaN gets NaN without a call.

    Args:
        function: Takes one point, as NumPy values whose floats are float64, and returns numbers.
        vectorized: It takes many points instead, on a first axis, and returns a row for each.
        shape: The shape of what it returns for one point.

    Returns:
        A function for any sampler or estimator. It may also be one term of a function written with
        JAX.

    Examples:
        >>> import jax, jaxmc as mc, scipy.stats
        >>> log_density = mc.black_box(scipy.stats.gumbel_r.logpdf, vectorized=True)
        >>> print(f"{mc.ars(jax.random.key(0), log_density, 10_000).expectation().value:.1f}")
        0.6
    """
    require_callable(function, "function")
    shape = as_shape(shape)

    def call(*arguments: Any) -> Array:
        leaves, structure = flatten(as_tree(arguments, "the argument of a black_box"))
        box = _Box(Identity(function), bool(vectorized), structure, shape, float_dtype(leaves))
        value: Array = _primitive.bind(*leaves, box=box, axes=0)
        return value

    return call


def forgiving(function: Traced) -> Traced:
    """The function for a probe beyond its domain, where a black box that raises gives NaN."""
    if not function.is_black_box:
        return function

    def forgiven(step: Any) -> Any:
        if step.primitive is not _primitive:
            return step
        box = dataclasses.replace(step.params["box"], forgiving=True)
        return step.replace(params={**step.params, "box": box})

    program = cast(Program, function.program).rewritten(forgiven)
    return dataclasses.replace(function, program=program)


@dataclasses.dataclass(frozen=True)
class _Box:
    """The function, with the structure of its arguments and the type of its value."""

    function: Identity
    vectorized: bool
    structure: Any
    shape: tuple[int, ...]
    dtype: Any
    # Whether an exception counts as NaN.
    forgiving: bool = False

    def at(self, axes: int, *leaves: Any) -> np.ndarray:
        """Its values at the points on that many leading axes."""
        batch = leaves[0].shape[:axes] if leaves else ()
        count = math.prod(batch)
        rows = [np.asarray(x).reshape(count, *x.shape[axes:]) for x in leaves]
        wanted = np.ones(count, bool)
        for x in rows:
            wanted &= ~np.isnan(x).any(axis=tuple(range(1, x.ndim)))
        rows = [x[wanted].astype(float if x.dtype.kind == "f" else x.dtype) for x in rows]
        values, used = np.full((count, *self.shape), np.nan, self.dtype), int(wanted.sum())
        with np.errstate(all="ignore"):
            if used and self.vectorized:
                values[wanted] = self._checked(rows, (used,))
            elif used:
                values[wanted] = [self._checked([x[i] for x in rows], ()) for i in range(used)]
        return values.reshape((*batch, *self.shape))

    def _checked(self, leaves: list[Any], batch: tuple[int, ...]) -> np.ndarray:
        try:
            found = self.function.value(*self.structure.unflatten(leaves))
        except Exception:
            if not self.forgiving:
                raise
            return np.full(batch + self.shape, np.nan)
        value, wanted = np.asarray(found), batch + self.shape
        if value.dtype.kind not in "biuf":
            raise TypeError(f"A black_box must return real numbers, not {type(found).__name__}.")
        if value.shape not in (wanted, (*wanted, 1)):
            given = f"{batch[0]} points, as vectorized=True" if batch else "one point"
            raise ValueError(
                f"A black_box returned shape {value.shape} for {given}, not {wanted}. Sum the "
                "terms of a log density; for several numbers a point, pass their `shape`."
            )
        return value.reshape(wanted)


def _value_type(*leaves: Any, box: _Box, axes: int) -> Any:
    return jax.core.ShapedArray(
        (*(leaves[0].shape[:axes] if leaves else ()), *box.shape), box.dtype
    )


def _batch(leaves: Any, places: Any, *, box: _Box, axes: int) -> tuple[Array, int]:
    size = next(x.shape[at] for x, at in zip(leaves, places, strict=True) if at is not None)
    rows = map(functools.partial(batching.bdim_at_front, size=size), leaves, places)
    return _primitive.bind(*rows, box=box, axes=axes + 1), 0


def _by_callback(*leaves: Array, box: _Box, axes: int) -> Array:
    """Passes bytes, since a callback's thread does not see `jax.enable_x64` as a context."""
    value, types = _value_type(*leaves, box=box, axes=axes), [(x.dtype, x.shape) for x in leaves]

    def call(*raw: Any) -> np.ndarray:
        arrays = [np.asarray(x).view(t).reshape(s) for x, (t, s) in zip(raw, types, strict=True)]
        return box.at(axes, *arrays).ravel().view(np.uint8)

    spec = jax.ShapeDtypeStruct((value.size * value.dtype.itemsize,), np.uint8)
    found = host_value(call, spec, *(x.ravel().view(np.uint8) for x in leaves))
    return found.view(value.dtype).reshape(value.shape)


def _refuse_gradient(*_: Any, **__: Any) -> NoReturn:
    raise TypeError(
        "Cannot differentiate through a black_box. Write the function with jax.numpy or, for a "
        "gradient in a distribution's parameters, pass gradient='score'."
    )


_primitive = core.Primitive(BLACK_BOX)
_primitive.def_impl(lambda *leaves, box, axes: jax.device_put(box.at(axes, *leaves)))
_primitive.def_abstract_eval(_value_type)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _refuse_gradient
mlir.register_lowering(_primitive, mlir.lower_fun(_by_callback, multiple_results=False))
