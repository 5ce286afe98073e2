"""Turns arguments as users have them into arrays, or says what is wrong with them."""

import numbers
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.pytree import PyTree
from jaxmc.status import is_concrete

# Draws held in memory are indexed with 32-bit integers.
MAX_DRAWS = 2**31 - 1


def as_key(key: Any) -> Array:
    """One typed PRNG key, from a typed or a legacy key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX PRNG key, such as jax.random.key(0), not {type(key).__name__}."
        )
    if key.shape != ():
        raise ValueError(f"key must be one key, not {key.shape} keys. Map over keys with jax.vmap.")
    typed: Array = key
    return typed


def as_count(n: Any, name: str = "n", *, least: int = 1, most: int = MAX_DRAWS) -> int:
    """A static whole number; `1e5` is accepted."""
    if not is_concrete(n):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Make it static under jit.")
    value = n.item() if getattr(n, "shape", None) == () else n
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {type(n).__name__}.")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {n}.")
    if float(value) > most:
        advice = (
            " Split the work over several calls, or use `expectation`, which streams its draws."
        )
        raise ValueError(
            f"{name} = {float(value):.4g} is above the limit of {most:,}."
            + advice * (most >= MAX_DRAWS)
        )
    return int(value)  # type: ignore[call-overload, no-any-return]


def require_dimension(dim: int, most: int, caller: str, instead: str) -> None:
    """Refuses a problem whose matrices would not fit, before anything is traced."""
    if dim > most:
        raise ValueError(
            f"{caller} takes at most {most:,} dimensions, but this problem has {dim:,}. {instead}"
        )


def as_shape(shape: Any) -> tuple[int, ...]:
    """A static shape; a single number is a shape of one axis."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    counts = tuple(as_count(size, "shape", least=0) for size in sizes)
    as_count(np.prod(counts, dtype=float), "the size of shape", least=0)
    return counts


def as_array(value: Any, name: str) -> Array:
    """A real or boolean JAX array, from scalars, lists, NumPy arrays or pandas columns."""
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    try:
        plain = np.asarray(value) if hasattr(value, "to_numpy") else value
        array = jnp.asarray(jax.tree.map(_float_if_too_long, plain))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or an array of numbers, not {type(value).__name__}."
        ) from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not complex.")
    return array


def _float_if_too_long(x: Any) -> Any:
    """JAX would silently wrap a 64-bit integer round to 32 bits."""
    if isinstance(x, int):
        return float(x) if abs(x) > MAX_DRAWS else x
    if isinstance(x, np.ndarray | np.integer) and x.dtype.kind in "iu":
        held = x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)
        return x if held is x or np.array_equal(held, x) else x.astype(float)
    return x


def float_dtype(*arrays: Any) -> Any:
    """The working precision for these inputs: theirs if typed, and at least float32."""
    floats = [x for x in jax.tree.leaves(arrays) if jnp.issubdtype(x.dtype, jnp.floating)]
    common = jnp.result_type(*floats, float)
    return common if common.itemsize >= 4 else jnp.dtype(jnp.float32)


def as_floats(**named: Any) -> tuple[Array, ...]:
    """The arguments as arrays of one floating dtype."""
    # A Python float has no say in the dtype, so it is converted only once.
    given = [x if type(x) is float else as_array(x, name) for name, x in named.items()]
    dtype = float_dtype([x for x in given if type(x) is not float])
    return tuple(jnp.asarray(x, dtype) for x in given)


def as_tree(tree: PyTree, name: str) -> PyTree:
    """A pytree of arrays, in which a list or a data frame's column is one array."""
    if hasattr(tree, "columns"):
        tree = {column: tree[column] for column in tree.columns}

    def is_array(node: Any) -> bool:
        if not isinstance(node, list):
            return False
        return all(isinstance(x, numbers.Number | np.generic) for x in jax.tree.leaves(node))

    return jax.tree.map(lambda x: as_array(x, name), tree, is_leaf=is_array)


def num_draws(values: PyTree) -> int:
    """The length of the first axis, which all leaves must share."""
    lengths = {x.shape[:1] for x in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "values must hold the same number of draws, at least one, on the first axis of "
            f"every array, not shapes {jax.tree.map(jnp.shape, values)}."
        )
    return int(lengths.pop()[0])


def eagerly() -> AbstractContextManager[Any]:
    """A context in which concrete arguments stay concrete under `jit`, and so can be checked."""
    if jax.sharding.get_abstract_mesh().manual_axes:  # JAX cannot evaluate inside a `shard_map`.
        return nullcontext()
    return cast(AbstractContextManager[Any], jax.ensure_compile_time_eval())


def require(holds: Any, message: str) -> None:
    """Raises `ValueError` if a concrete condition fails anywhere; a traced one passes."""
    if is_concrete(holds) and not np.asarray(holds).all():
        raise ValueError(message)


def nan_unless(x: Array, holds: Array, message: str) -> Array:
    """`x`, after `require`. It is NaN where a traced condition fails."""
    require(holds, message)
    return x * jnp.where(holds, 1, jnp.nan).astype(x.dtype)


def as_probability(p: Any, name: str) -> Array:
    """Floats in [0, 1]. Traced values outside it become NaN."""
    (p,) = as_floats(**{name: p})
    return nan_unless(p, (p >= 0) & (p <= 1), f"{name} must lie in [0, 1].")


def refuse_named_support(support: Any) -> None:
    """Raises `TypeError` for a constraint such as "simplex", where only bounds can be taken."""
    if isinstance(support, str):
        raise TypeError(
            f"The support here must be a pair (low, high), not {support!r}. Only "
            "`adaptive_importance`, `laplace` and `bridge` take a named constraint."
        )


def as_support(support: Any, name: str = "support", *, point: bool = False) -> tuple[Array, Array]:
    """A pair of scalar bounds, either of which may be infinite or None; equal only if `point`."""
    refuse_named_support(support)
    try:
        low, high = support
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a pair (low, high), not {support!r}.") from error
    with eagerly():
        low, high = as_floats(
            low=-np.inf if low is None else low, high=np.inf if high is None else high
        )
        if low.ndim or high.ndim:
            raise ValueError(f"{name} must hold two scalars. Map over bounds with jax.vmap.")
        require(low <= high if point else low < high, f"{name} needs low < high, not {support!r}.")
    return low, high


def as_box(low: Any, high: Any) -> tuple[Array, Array]:
    """The corners of a box, broadcast to the shape of its points."""
    with eagerly():
        low, high = as_floats(low=low, high=high)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(f"low and high must have one shape, not {low.shape} and {high.shape}.")
        low, high = jnp.broadcast_arrays(low, high)
    if not low.size:
        raise ValueError("The box has no coordinates.")
    return low, high


def one_of(value: Any, options: Collection[str], name: str) -> str:
    """Checks a named option."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value
