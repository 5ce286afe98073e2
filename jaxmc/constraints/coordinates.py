"""The unconstrained coordinates of a whole pytree of parameters."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.bounds import as_start, bounds_like, to_bounded, to_free, without_names
from jaxmc.constraints.poles import (
    Tails,
)
from jaxmc.constraints.structures import STRUCTURES
from jaxmc.core.arguments import as_floats, as_tree, float_dtype, one_of, require
from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, flatten, pytree, static
from jaxmc.status import is_concrete


@pytree
class Coordinates:
    """Maps unconstrained vectors to pytrees of parameters. Build it with `Coordinates.of`.

    An entry with one bound is reached by exp, and one with two by the sigmoid. A simplex, an
    ordered vector, a correlation or a covariance matrix has a map of its own. All is
    differentiable, in the bounds too.

    Examples:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> support = {"sd": (0, jnp.inf), "p": "simplex"}
        >>> coordinates, start = mc.constraints.Coordinates.of({"sd": 1, "p": [0.5, 0.5]}, support)
        >>> y = coordinates.unconstrain(start)
        >>> point, log_jacobian = coordinates.constrain(y + 1)
        >>> print(y.shape, f"{point['sd']:.3f} {point['p'].sum():.3f}")
        (2,) 2.718 1.000

    Attributes:
        low: The bound of each coordinate; those of a structure have none.
        high: Likewise.
        structure: Of the pytree.
        shapes: Of its leaves.
        kinds: For each leaf, its name in `STRUCTURES`, or "".
        bounded: False if it is known that no coordinate has a bound. Their map is then left out.
        tails: The power laws of a density beyond what floats resolve, if they were measured.
        share_rates: Their rates for the shares of each simplex, by the number of its leaf.
    """

    low: Array
    high: Array
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    kinds: tuple[str, ...] = static()
    bounded: bool = static()
    tails: Tails | None = None
    share_rates: dict[int, Array] | None = None

    @staticmethod
    @default_modes()
    def of(init: PyTree, support: Any = None, label: str = "init") -> tuple["Coordinates", PyTree]:
        """The coordinates for points like `init`, and that point as floats.

        Args:
            init: A scalar, an array or a pytree, strictly inside the support.
            support: As for `adaptive_importance`.
            label: What error messages call `init`.
        """
        start = as_start(init)
        dtype = float_dtype(start)
        start = jax.tree.map(lambda x: x.astype(dtype), start)
        bounds = map(jax.tree.leaves, bounds_like(start, without_names(support), dtype))
        kinds = jax.tree.leaves(_kinds(start, support))
        for (path, x), low, high, kind in zip(
            jax.tree.leaves_with_path(start), *bounds, kinds, strict=True
        ):
            name = f"{label}{jax.tree_util.keystr(path)}"
            if kind:
                _require_structure(x, kind, name)
            else:
                require(
                    (x > low) & (x < high),
                    f"{name} must be finite and strictly inside its support.",
                )
        return Coordinates.like(start, support, dtype, label), start

    @staticmethod
    @default_modes()
    def like(spec: PyTree, support: Any, dtype: Any, label: str = "prior") -> "Coordinates":
        """The coordinates for points of these shapes."""
        leaves, structure = flatten(spec)
        shapes, kinds = (
            tuple(x.shape for x in leaves),
            tuple(jax.tree.leaves(_kinds(spec, support))),
        )
        sizes = list(map(_free_size, shapes, kinds))
        if not sum(sizes):
            raise ValueError(f"The constraints leave {label} no freedom.")
        sides = bounds_like(spec, without_names(support), dtype)
        bounded = not is_concrete(sides) or any(
            np.isfinite(np.asarray(x)).any() for x in jax.tree.leaves(sides)
        )
        low, high = (
            jnp.concatenate(
                [x.ravel()[:size] for x, size in zip(jax.tree.leaves(side), sizes, strict=True)]
            )
            for side in sides
        )
        return Coordinates(low, high, structure, shapes, kinds, bounded)

    @property
    def may_have_poles(self) -> bool:
        """Whether there is a bound next to which a density could follow a power law."""
        return self.bounded or "simplex" in self.kinds

    def constrain(self, y: Array) -> tuple[PyTree, Array]:
        """The point for `y`, and the log of the map's Jacobian determinant."""
        (y,) = as_floats(y=y)
        if y.shape != self.low.shape:
            raise ValueError(
                f"y must have shape {self.low.shape}, not {y.shape}. Map with jax.vmap."
            )
        if not self.bounded:
            return self.assemble(y)
        y, falls = (y, 0) if self.tails is None else self.tails.held(y)
        x, log_derivatives = to_bounded(y, self.low, self.high)
        point, log_jacobian = self.assemble(x)
        return point, jnp.sum(log_derivatives - falls) + log_jacobian

    def split(self, vector: Any) -> list[Any]:
        """The coordinates of each leaf, from the last axis."""
        ends = np.cumsum([0, *map(_free_size, self.shapes, self.kinds)])
        return [vector[..., a:b] for a, b in itertools.pairwise(ends)]

    def assemble(self, x: Array) -> tuple[PyTree, Array]:
        """The point for a vector that is within the bounds, and the structures' log Jacobian."""
        leaves, log_jacobian = [], jnp.zeros((), x.dtype)
        parts = zip(self.split(x), self.shapes, self.kinds, strict=True)
        for number, (part, shape, kind) in enumerate(parts):
            if not kind:
                leaves.append(part.reshape(shape))
                continue
            own = STRUCTURES[kind]
            rows = part.reshape(math.prod(shape[: -own.axes]), own.free_size(shape[-1]))
            rates = [x for i, x in (self.share_rates or {}).items() if i == number]
            leaf, logs = jax.vmap(own.constrain, (0, None, *[0] * len(rates)))(
                rows, shape[-1], *rates
            )
            leaves.append(leaf.reshape(shape))
            log_jacobian += jnp.sum(logs)
        return self.structure.unflatten(leaves), log_jacobian

    def unconstrain(self, point: PyTree) -> Array:
        """The vector for a point; not finite if that breaks a constraint."""

        def free(leaf: Array, kind: str) -> Array:
            if not kind:
                return leaf.ravel()
            own, rows = STRUCTURES[kind], _rows(leaf, kind)
            near = jax.vmap(own.is_near)(rows)[:, None]
            return jnp.where(near, jax.vmap(own.unconstrain)(rows), jnp.nan).ravel()

        leaves = (x.astype(self.low.dtype) for x in jax.tree.leaves(as_tree(point, "point")))
        x = jnp.concatenate(list(map(free, leaves, self.kinds)))
        return to_free(x, self.low, self.high) if self.bounded else x

    def support(self) -> Any:
        """The constraint of each leaf."""
        parts = zip(
            self.split(self.low), self.split(self.high), self.shapes, self.kinds, strict=True
        )
        return self.structure.unflatten(
            kind or (low.reshape(shape), high.reshape(shape)) for low, high, shape, kind in parts
        )


def _kinds(start: PyTree, support: Any) -> PyTree:
    if isinstance(support, Mapping):
        return {name: _kinds(part, support.get(name)) for name, part in start.items()}
    kind = one_of(support, STRUCTURES, "A named support") if isinstance(support, str) else ""
    return jax.tree.map(lambda _: kind, start)


def _free_size(shape: tuple[int, ...], kind: str) -> int:
    if not kind:
        return math.prod(shape)
    return math.prod(shape[: -STRUCTURES[kind].axes]) * STRUCTURES[kind].free_size(shape[-1])


def _rows(x: Array, kind: str) -> Array:
    return x.reshape(-1, *x.shape[-STRUCTURES[kind].axes :])


def _require_structure(x: Array, kind: str, name: str) -> None:
    own = STRUCTURES[kind]
    if x.shape[-own.axes :] != x.shape[-1:] * own.axes or not x.ndim or not x.size:
        what = "a vector on its last axis" if own.axes == 1 else "a square matrix on its last axes"
        raise ValueError(f"{name} must hold {what}, as {kind!r}, not shape {x.shape}.")
    require(jax.vmap(own.holds)(_rows(x, kind)), f"{name} must be {own.demand}, as {kind!r}.")
