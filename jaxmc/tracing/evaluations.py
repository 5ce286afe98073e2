"""The stand-in for a user's function in an algorithm's program.

Calling a `Slot` leaves one equation, an evaluation, whose outputs the driver gets from the function
itself. If the algorithm maps or differentiates the call, the equation notes that in its recipe, and
the driver does the same to the function.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

# A function from flat arguments to a list of arrays, and the transformations to apply to it.
Flat = Callable[..., Sequence[Any]]
Recipe = tuple[tuple[Any, ...], ...]


@dataclasses.dataclass(frozen=True)
class Slot:
    """All that an algorithm knows of the user's function with this number."""

    number: int
    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]
    marks: frozenset[str]

    def run(self, captured: tuple[Any, ...], arguments: list[Any]) -> list[Any]:
        """Stands for the function's outputs."""
        return list(evaluation.bind(*arguments, slot=self, recipe=(), outputs=self.outputs))

    def value_and_derivative(self, x: Any) -> list[Any]:
        """Stands for both at once, of a function of one scalar."""
        return list(
            evaluation.bind(x, slot=self, recipe=((_with_derivative,),), outputs=self.outputs * 2)
        )


def following(recipe: Recipe, function: Flat, mapped: Flat | None = None) -> Flat:
    """The function that an evaluation stands for, with this recipe. `mapped` replaces `_mapped`."""
    for transform, *options in recipe:
        chosen = mapped if mapped and transform is _mapped else transform
        function = functools.partial(chosen, function, *options)
    return function


def num_points_of(recipe: Recipe) -> int:
    """At how many points it evaluates the function."""
    return math.prod(step[2] for step in recipe if step[0] is _mapped)


def is_reversed(recipe: Recipe) -> bool:
    """Whether it differentiates in reverse mode."""
    return any(step[0] is _transposed for step in recipe)


def differentiated_in(recipe: Recipe) -> list[tuple[int, ...]]:
    """For each derivative that it takes, the places of the arguments that move."""
    return [step[1] for step in recipe if step[0] is _tangents]


def _with_derivative(function: Flat, x: Any) -> Sequence[Any]:
    return jax.value_and_grad(lambda x: function(x)[0])(x)


def _mapped(
    function: Flat, axes: tuple[int | None, ...], size: int, inner: int, *arguments: Any
) -> Sequence[Any]:
    """Over `size` batch elements, each of which is `inner` points already."""
    return jax.vmap(function, axes)(*arguments)


def _tangents(function: Flat, moving: tuple[int, ...], *arguments: Any) -> Sequence[Any]:
    primals, tangents = arguments[: -len(moving)], arguments[-len(moving) :]

    def of_moving(*values: Any) -> list[Any]:
        given = dict(zip(moving, values, strict=True))
        outputs = function(*(given.get(i, x) for i, x in enumerate(primals)))
        return [y for y in outputs if _has_tangent(y)]

    return list(jax.jvp(of_moving, tuple(primals[i] for i in moving), tangents)[1])


def _transposed(function: Flat, linear: tuple[Any, ...], *arguments: Any) -> Sequence[Any]:
    """`linear` has the type of each linear argument, and None for the others, which come first."""
    count = linear.count(None)

    def of_linear(*values: Any) -> list[Any]:
        fixed, free = iter(arguments[:count]), iter(values)
        return list(function(*(next(fixed if aval is None else free) for aval in linear)))

    specs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in linear if x is not None]
    return list(jax.linear_transpose(of_linear, *specs)(list(arguments[count:])))


def _has_tangent(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))


def _batch(
    primitive: Any, arguments: Any, axes: Any, *, slot: Any, recipe: Recipe, outputs: Any
) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    wider = tuple(jax.core.ShapedArray((size, *x.shape), x.dtype, x.weak_type) for x in outputs)
    recipe = (*recipe, (_mapped, tuple(axes), size, num_points_of(recipe)))
    return primitive.bind(*arguments, slot=slot, recipe=recipe, outputs=wider), [0] * len(outputs)


def _jvp(
    primitive: Any, primals: Any, tangents: Any, *, slot: Any, recipe: Recipe, outputs: Any
) -> Any:
    moving = tuple(
        i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero) and _has_tangent(t)
    )
    values = primitive.bind(*primals, slot=slot, recipe=recipe, outputs=outputs)
    changes: list[Any] = [ad.Zero(x.to_tangent_aval()) for x in outputs]
    if moving and (floats := tuple(filter(_has_tangent, outputs))):
        arguments = [*primals, *(tangents[i] for i in moving)]
        recipe = (*recipe, (_tangents, moving))
        found = iter(primitive.bind(*arguments, slot=slot, recipe=recipe, outputs=floats))
        changes = [next(found) if _has_tangent(x.aval) else x for x in changes]
    return values, changes


def _transpose(
    primitive: Any, cotangents: Any, *arguments: Any, slot: Any, recipe: Recipe, outputs: Any
) -> Any:
    linear = tuple(x.aval if ad.is_undefined_primal(x) else None for x in arguments)
    given = [x for x in arguments if not ad.is_undefined_primal(x)]
    given += map(ad.instantiate_zeros, cotangents)
    recipe, wanted = (*recipe, (_transposed, linear)), tuple(x for x in linear if x is not None)
    found = iter(primitive.bind(*given, slot=slot, recipe=recipe, outputs=wanted))
    return [None if aval is None else next(found) for aval in linear]


def recording_primitive(name: str, expand: Flat | None = None) -> core.Primitive:
    """A call of the function `slot`, which adds each transformation to its `recipe`.

    `expand` computes what such an equation stands for, when it is run or lowered.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *_, slot, recipe, outputs: outputs)
    batching.primitive_batchers[primitive] = functools.partial(_batch, primitive)
    ad.primitive_jvps[primitive] = functools.partial(_jvp, primitive)
    ad.primitive_transposes[primitive] = functools.partial(_transpose, primitive)
    if expand is not None:
        primitive.def_impl(expand)
        mlir.register_lowering(primitive, mlir.lower_fun(expand))
    return primitive


evaluation = recording_primitive("jaxmc_evaluation")
