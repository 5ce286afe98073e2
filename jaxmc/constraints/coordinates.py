"""The unconstrained coordinates of a whole pytree of parameters."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.bounds import as_start, bounds_like, to_bounded, to_free, without_names
from jaxmc.constraints.periodic import Periodic, emptiest_place, periods_of, wrap
from jaxmc.constraints.poles import Tails
from jaxmc.constraints.structures import STRUCTURES
from jaxmc.core.arguments import as_floats, as_tree, float_dtype, one_of, require
from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, flatten, pytree, static, take
from jaxmc.status import is_concrete


@pytree
class Coordinates:
    """Maps unconstrained vectors to pytrees of parameters. Build it with `Coordinates.of`.

    An entry with one bound is reached by exp, and one with two by the sigmoid. A simplex, an
    ordered vector, a covariance matrix or any other named support has a map of its own. The circle
    of a `Periodic` entry is cut open at `cut`; the sigmoid reaches that arc, and the point is
    wrapped back between the bounds. All is differentiable, in the bounds too.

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
        periodic: The numbers of the leaves that are `Periodic`.
        cut: For each coordinate of those, where its circle is cut; None if there are none.
    """

    low: Array
    high: Array
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    kinds: tuple[str, ...] = static()
    bounded: bool = static()
    tails: Tails | None = None
    share_rates: dict[int, Array] | None = None
    periodic: tuple[int, ...] = static(default=())
    cut: Array | None = None

    @staticmethod
    @default_modes()
    def of(init: PyTree, support: Any = None, label: str = "init") -> tuple["Coordinates", PyTree]:
        """The coordinates for points like `init`, and that point as floats.

        Args:
            init: A scalar, an array or a pytree, strictly inside the support. A periodic entry may
                lie on a bound, and its circle is cut opposite it.
            support: As for `adaptive_importance`.
            label: What error messages call `init`.
        """
        start = as_start(init)
        dtype = float_dtype(start)
        start = jax.tree.map(lambda x: x.astype(dtype), start)
        bounds = map(jax.tree.leaves, bounds_like(start, without_names(support), dtype))
        kinds = jax.tree.leaves(_kinds(start, support))
        periods = periods_of(start, without_names(support))
        for number, ((path, x), low, high, kind) in enumerate(
            zip(jax.tree.leaves_with_path(start), *bounds, kinds, strict=True)
        ):
            name = f"{label}{jax.tree_util.keystr(path)}"
            if kind:
                _require_structure(x, kind, name)
            elif number in periods:
                require((x >= low) & (x <= high), f"{name} must lie within its periodic support.")
            else:
                require(
                    (x > low) & (x < high),
                    f"{name} must be finite and strictly inside its support.",
                )
        coordinates = Coordinates.like(start, support, dtype, label)
        return coordinates.cut_away_from(take(start, None)) if periods else coordinates, start

    @staticmethod
    @default_modes()
    def like(spec: PyTree, support: Any, dtype: Any, label: str = "prior") -> "Coordinates":
        """The coordinates for points of these shapes. A circle is cut at its bounds."""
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
        plain = Coordinates(low, high, structure, shapes, kinds, bounded)
        if not (periodic := tuple(periods_of(spec, without_names(support)))):
            return plain
        cut = jnp.where(jnp.isfinite(low), jax.lax.stop_gradient(low), 0)
        return dataclasses.replace(plain, periodic=periodic, cut=cut)

    def cut_away_from(self, points: PyTree, weights: Any = None) -> "Coordinates":
        """The same, with each circle cut in the middle of its widest arc of next to no weight.

        For one point that is opposite it. Vectors of the old coordinates mean other points in the
        new ones: `constrain` them with those, and `unconstrain` with these. A cut has no gradient.

        Args:
            points: With a leading axis on every leaf. Those that are not finite do not count.
            weights: One for each point, up to a factor; by default all the same.

        Examples:
            >>> import jaxmc as mc
            >>> clock, _ = mc.constraints.Coordinates.of(12.0, mc.Periodic(0, 24))
            >>> print(f"{clock.cut_away_from([23.0, 1.0, 5.0]).cut[0]:.1f}")
            14.0
        """
        if self.cut is None:
            return self
        leaves = jax.tree.leaves(as_tree(points, "points"))
        rows = leaves[0].shape[:1]
        (weights,) = as_floats(weights=np.ones(rows) if weights is None else weights)
        shapes, wanted = [x.shape for x in leaves], [rows + own for own in self.shapes]
        if not rows or shapes != wanted or weights.shape != rows:
            raise ValueError(
                f"points must have the shapes {list(self.shapes)} after one leading axis, which is "
                f"that of weights. They have {shapes}, and weights has {weights.shape}."
            )
        x = jnp.hstack([leaves[i].reshape(*rows, -1) for i in self.periodic])
        (own,), dtype = np.nonzero(self.is_periodic), self.low.dtype
        inputs = x.astype(dtype), weights.astype(dtype), self.low[own], self.high[own]
        cut = self.cut.at[own].set(emptiest_place(*jax.lax.stop_gradient(inputs)))
        return dataclasses.replace(self, cut=cut)

    @property
    def is_periodic(self) -> np.ndarray:
        """For each coordinate, whether it is."""
        leaves = [i in self.periodic for i in range(len(self.shapes))]
        return np.repeat(leaves, list(map(_free_size, self.shapes, self.kinds)))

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
        x, log_derivatives = self._to_bounded(y)
        point, log_jacobian = self.assemble(x)
        return point, jnp.sum(log_derivatives - falls) + log_jacobian

    def _to_bounded(self, y: Array) -> tuple[Array, Array]:
        """`to_bounded` for these bounds and cuts."""
        if self.cut is None:
            return to_bounded(y, self.low, self.high)
        x, log_derivatives = to_bounded(y, *self._arcs())
        return self._wrapped(x, self.low, self.high), log_derivatives

    def _to_free(self, x: Array) -> Array:
        """Its inverse. A circle has no edge, so all of it has a finite vector."""
        if self.cut is None:
            return to_free(x, self.low, self.high)
        beyond = self.is_periodic & ((x < self.low) | (x > self.high))
        return jnp.where(beyond, jnp.nan, to_free(self._wrapped(x, *self._arcs()), *self._arcs()))

    def _arcs(self) -> tuple[Array, Array]:
        """The bounds, with those of each circle turned to its cut."""
        assert self.cut is not None
        own, end = self.is_periodic, self.cut + (self.high - self.low)
        return jnp.where(own, self.cut, self.low), jnp.where(own, end, self.high)

    def _wrapped(self, x: Array, low: Array, high: Array) -> Array:
        (own,) = np.nonzero(self.is_periodic)
        return x.at[own].set(wrap(x[own], low[own], high[own]), unique_indices=True)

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
            size = own.size(shape)
            rows = part.reshape(math.prod(shape[: -own.axes]), own.free_size(size))
            rates = [x for i, x in (self.share_rates or {}).items() if i == number]
            leaf, logs = jax.vmap(own.constrain, (0, None, *[0] * len(rates)))(rows, size, *rates)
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
        return self._to_free(x) if self.bounded else x

    def support(self) -> Any:
        """The constraint of each leaf."""
        parts = zip(
            self.split(self.low), self.split(self.high), self.shapes, self.kinds, strict=True
        )
        own = [kind or (a.reshape(shape), b.reshape(shape)) for a, b, shape, kind in parts]
        return self.structure.unflatten(
            Periodic(*x) if i in self.periodic else x for i, x in enumerate(own)
        )


def _kinds(start: PyTree, support: Any) -> PyTree:
    if isinstance(support, Mapping):
        return {name: _kinds(part, support.get(name)) for name, part in start.items()}
    kind = one_of(support, STRUCTURES, "A named support") if isinstance(support, str) else ""
    return jax.tree.map(lambda _: kind, start)


def _free_size(shape: tuple[int, ...], kind: str) -> int:
    if not kind:
        return math.prod(shape)
    own = STRUCTURES[kind]
    return math.prod(shape[: -own.axes]) * own.free_size(own.size(shape))


def _rows(x: Array, kind: str) -> Array:
    return x.reshape(-1, *x.shape[-STRUCTURES[kind].axes :])


def _require_structure(x: Array, kind: str, name: str) -> None:
    own = STRUCTURES[kind]
    if not own.fits(x.shape) or not x.ndim or not x.size:
        matrix = "a matrix" if own.fits((1, 2)) else "a square matrix"
        what = "a vector on its last axis" if own.axes == 1 else f"{matrix} on its last axes"
        raise ValueError(f"{name} must hold {what}, as {kind!r}, not shape {x.shape}.")
    require(jax.vmap(own.holds)(_rows(x, kind)), f"{name} must be {own.demand}, as {kind!r}.")
