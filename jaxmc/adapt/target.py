"""A user's log density as a density of unconstrained vectors, which is what every part fits."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.blocks import map_in_blocks
from jaxmc.backend.devices import Device
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_floats
from jaxmc.core.pytree import PyTree, pytree, spec_of
from jaxmc.tracing.driver import is_eager, padded_size, sized_for_device, stage
from jaxmc.tracing.functions import Traced, trace_scalar

P = ParamSpec("P")
T = TypeVar("T")

_CPU_BLOCK, _ACCELERATOR_BLOCK = 2**11, 2**18
# Under `jit` blocks only serve the cache, and so few rows fit it anyway.
_UNBLOCKED = 2**13


@pytree
class Target:
    """A log density, moved to unconstrained coordinates. Build it with `Target.of`.

        target(y) = log_density(x(y)) + log |det dx/dy|

    So its normaliser is that of the user's density.

    Attributes:
        log_density: The user's function.
        coordinates: The map from y to x.
    """

    log_density: Traced
    coordinates: Coordinates

    @staticmethod
    def of(
        log_density: Callable[[PyTree], Any],
        init: PyTree,
        *,
        support: Any = None,
        batch_size: int | None = None,
    ) -> "Target":
        """The target for a density of points that are shaped like `init`.

        Args:
            log_density: Takes one point, on the natural scale.
            init: Any point strictly inside the support.
            support: As for `adaptive_importance`.
            batch_size: The most points at which the density is evaluated at once, or what fits.

        Examples:
            >>> import jax.numpy as jnp, jaxmc as mc
            >>> target = mc.adapt.Target.of(lambda rate: -rate, 1.0, support=(0, jnp.inf))
            >>> print(target(jnp.zeros(1)))
            -1.0
        """
        coordinates, start = Coordinates.of(init, support)
        return Target(trace_scalar(log_density, spec_of(start), batch_size=batch_size), coordinates)

    @property
    def dim(self) -> int:
        """The length of a vector."""
        return self.coordinates.low.shape[-1]

    def __call__(self, y: Array) -> Array:
        """The log density of one vector."""
        x, log_jacobian = self.coordinates.constrain(y)
        value = self.log_density(x) + log_jacobian
        return jnp.where(log_jacobian == -jnp.inf, -jnp.inf, value).astype(y.dtype)

    def log_densities(self, y: Any) -> Array:
        """The log density of each row. A `black_box` is not called for a row of NaN."""
        return self._in_blocks(self._of_block, as_rows(y, self.dim))

    def points(self, y: Any) -> PyTree:
        """The user's point for each row."""
        rows = as_rows(y, self.dim)
        if is_eager():  # A loop over blocks would be compiled in three pieces for each size.
            return jax.vmap(self.coordinates.constrain)(rows)[0]
        return in_blocks(lambda block: _constrained(self.coordinates, block)[0], rows)

    def _in_blocks(self, compute: Callable[[Array], T], rows: Array) -> T:
        """A function of many rows that evaluates this target, which is spared the padding."""
        return in_blocks(compute, rows, jnp.nan if self.log_density.is_black_box else 0)

    def _of_block(self, y: Array) -> Array:
        points, log_jacobians = _constrained(self.coordinates, y)
        needed = (log_jacobians > -jnp.inf) & ~jnp.isnan(y[:, 0])
        values = jax.vmap(self.log_density)(self.log_density.sparing(needed, points))
        values = jnp.where(log_jacobians == -jnp.inf, -jnp.inf, values + log_jacobians)
        return values.astype(y.dtype)


@stage()
def _constrained(coordinates: Coordinates, y: Array) -> tuple[PyTree, Array]:
    return jax.vmap(coordinates.constrain)(y)


def in_blocks(compute: Callable[[Array], T], rows: Array, padding: float = 0) -> T:
    """A function of many rows, in blocks that fit the cache and share their compiled code."""
    count = len(rows)
    if count <= _UNBLOCKED and not is_eager():
        return compute(rows)

    def size_on(device: Device) -> int:
        size = min(1 << (count - 1).bit_length(), _CPU_BLOCK)
        return size if device.is_cpu else min(max(padded_size(count), size), _ACCELERATOR_BLOCK)

    return sized_for_device(size_on, lambda size: map_in_blocks(compute, rows, size, padding))


def as_rows(y: Any, dim: int | None = None, name: str = "y") -> Array:
    """Floats with one vector a row."""
    (rows,) = as_floats(**{name: y})
    if rows.ndim != 2 or not rows.size or dim not in (None, rows.shape[1]):
        raise ValueError(
            f"{name} must have shape (n, {dim or 'dim'}), with one vector a row, not {rows.shape}."
        )
    return rows


def takes_target(part: Callable[P, T]) -> Callable[P, T]:
    """Checks a part's first argument, or its `target`, before `jit` can refuse a bare function."""

    @functools.wraps(part)
    def checked(*arguments: P.args, **options: P.kwargs) -> T:
        first = arguments[0] if arguments else options.get("target")
        if not isinstance(target := getattr(first, "target", first), Target):
            raise TypeError(
                "target must come from mc.adapt.Target.of(log_density, init), but it is a "
                f"{type(target).__name__}."
            )
        return part(*arguments, **options)

    return checked
