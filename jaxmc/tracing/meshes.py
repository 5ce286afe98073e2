"""Runs jaxmc's own code on a mesh of devices as if there were none.

On a mesh, JAX checks at every step how an array lies on the devices, and a loop's constant start
or a lookup fails that check. A core never communicates between devices, so those types are taken
off its inputs, and off the user's functions, and put back on its outputs.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec, get_abstract_mesh

from jaxmc.tracing.versions import axes_of, reshard, to_automatic_axes, to_varying, with_axes

Axes = frozenset[Any]
# The parameters of primitives that trace a derivative rule when they are called.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk")


def varying_axes(tree: Any) -> Axes:
    """The axes of a `shard_map` along which some leaf differs between devices."""
    if not get_abstract_mesh().manual_axes:
        return frozenset()
    types = (
        x if isinstance(x, jax.core.ShapedArray) else jax.typeof(x) for x in jax.tree.leaves(tree)
    )
    return frozenset().union(*map(axes_of, types))


def on_plain_types(function: Callable[[Any], Any], tree: Any, axes: Axes) -> Any:
    """`function(tree)` for a tree that varies along `axes`, or that `vmap` may have sharded."""
    if axes:
        found = function(jax.tree.map(lambda x: _retype.bind(_varying(x, axes), axes=()), tree))
        return jax.tree.map(lambda x: _retype.bind(x, axes=tuple(axes)), found)
    traced = [
        jax.typeof(x).sharding for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)
    ]
    mesh = next((x.mesh for x in traced if x.mesh.explicit_axes), None)
    if mesh is None or any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(tree)):
        return function(tree)
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    tree = to_automatic_axes(tree, mesh, automatic)
    with jax.sharding.use_abstract_mesh(automatic):
        found = function(tree)
    with jax.sharding.use_abstract_mesh(mesh):
        return reshard(found, PartitionSpec())


def with_plain_types(jaxpr: Any) -> Any:
    """An open jaxpr, traced again for the present mesh with nothing varying or sharded."""
    context = jax.make_jaxpr(lambda x: -x)(0).eqns[0].ctx

    def plain(step: Any) -> Any:
        if step.primitive.name in ("pvary", "reshard"):
            return step.replace(primitive=core.primitives.copy_p, params={}, ctx=context)
        params = {name: _plain_parameter(name, x, step.ctx) for name, x in step.params.items()}
        return step.replace(params=params, ctx=context)

    rewritten = jaxpr.replace(eqns=[plain(step) for step in jaxpr.eqns])
    count = len(jaxpr.constvars)
    inputs = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type)
        for x in (*jaxpr.constvars, *jaxpr.invars)
    ]
    new = jax.make_jaxpr(lambda *x: jax.core.eval_jaxpr(rewritten, x[:count], *x[count:]))(*inputs)
    return new.jaxpr.replace(
        constvars=new.jaxpr.invars[:count],
        invars=new.jaxpr.invars[count:],
        debug_info=jaxpr.debug_info,
    )


def _plain_parameter(name: str, value: Any, context: Any) -> Any:
    if name in _RULES:

        def rule(*flags: bool) -> tuple[Any, ...]:
            with context.manager:
                jaxpr, *rest = value.call_wrapped(*flags)
            return with_plain_types(jaxpr), *rest

        return linear_util.wrap_init(rule, debug_info=value.debug_info)
    if hasattr(value, "eqns"):
        if not hasattr(value, "consts"):
            return with_plain_types(value)
        return core.ClosedJaxpr(with_plain_types(value.jaxpr), value.consts)
    if isinstance(value, NamedSharding):
        return NamedSharding(get_abstract_mesh(), PartitionSpec(*[None] * len(value.spec)))
    if type(value) is tuple:
        return tuple(_plain_parameter(name, item, context) for item in value)
    return value


def _varying(x: Any, axes: Axes) -> Any:
    return to_varying(x, tuple(axes - axes_of(jax.typeof(x))))


# The identity, whose output is said to vary along `axes` and no others.
_retype = core.Primitive("jaxmc_retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(lambda x, axes: with_axes(x, frozenset(axes)))
ad.deflinear2(_retype, lambda y, x, axes: [_retype.bind(y, axes=tuple(axes_of(x.aval)))])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
