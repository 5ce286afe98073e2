"""Every difference between the versions of JAX that jaxmc runs on, from 0.7.2 up.

A name that moved is looked for in its newest place first, since JAX warns of the old one for some
releases before it removes it.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import jax.extend.core

if jax.__version_info__ < (0, 7, 2):
    raise ImportError(f"jaxmc needs JAX 0.7.2 or later, but this is JAX {jax.__version__}.")


def _moved(new: str, old: str) -> Any:
    try:
        return operator.attrgetter(new)(jax)
    except AttributeError:
        return operator.attrgetter(old)(jax)


DropVar: type = _moved("extend.core.DropVar", "core.DropVar")
jaxprs_in_params: Callable[[Any], Iterator[Any]] = _moved(
    "extend.core.jaxprs_in_params", "core.jaxprs_in_params"
)
trace_state: Callable[[], Any] = _moved(
    "extend.core.get_opaque_trace_state", "core.get_opaque_trace_state"
)
reshard: Callable[[Any, Any], Any] = _moved("reshard", "sharding.reshard")
enable_x64: Callable[[bool], AbstractContextManager[None]] = _moved(
    "enable_x64", "experimental.enable_x64"
)

# XLA's older CPU emitters compile twice as fast as the newer ones, and were dropped in 0.11.
FAST_CPU_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
# Before this, XLA calls the C library for each entry of a float64 `log`, `log1p` or `expm1`.
VECTORISES_FLOAT64_LOG = jax.__version_info__ >= (0, 12)


def unpack_cache_entry(entry: bytes) -> None:
    """Raises if an entry of the persistent cache is damaged. Only a private function can tell."""
    with contextlib.suppress(ImportError):
        from jax._src.compilation_cache import decompress_executable

        decompress_executable(entry)


def output_structure(traced: Any) -> Any:
    """The pytree structure of what a `jax.stages.Traced` returns."""
    return traced.out_tree if hasattr(traced, "out_tree") else traced._out_tree


def axes_of(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which values of this type differ between devices."""
    return frozenset(aval.mat.varying if hasattr(aval, "mat") else aval.vma)


def with_axes(aval: Any, axes: frozenset[Any]) -> Any:
    """The same type, varying along these axes of a `shard_map` and no others."""
    # A constant's type may name no mesh, and could then not vary.
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    if hasattr(aval, "mat"):
        return aval.update(sharding=sharding, manual_axis_type=aval.mat.update(varying=axes))
    return aval.update(sharding=sharding, vma=axes)


def to_varying(x: Any, axes: tuple[Any, ...]) -> Any:
    """An array inside a `shard_map`, typed as varying along these axes too."""
    lax: Any = jax.lax
    return lax.pcast(x, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(x, axes)


def to_automatic_axes(tree: Any, explicit: Any, automatic: Any) -> Any:
    """Arrays on a mesh with explicit axes, typed for the same mesh with automatic ones."""
    # An older JAX transposes this under the mesh of the call, and would type a gradient as
    # replicated if that were the automatic one. A newer JAX refuses any other.
    with jax.sharding.use_abstract_mesh(explicit if jax.__version_info__ < (0, 10) else automatic):
        return reshard(tree, jax.NamedSharding(automatic, jax.P()))
