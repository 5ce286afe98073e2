"""The first cells of a table, which span every scale and have an edge on any narrow bump."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.lane_loops import map_first_chunks
from jaxmc.core.pytree import take
from jaxmc.core.tracing import Traced, elementwise
from jaxmc.numerics.density.cells import Cells, Partition, subdivide
from jaxmc.numerics.floats import eps

# Cells are finest at a distance of 1 from their anchor, and widen this slowly in log distance.
_GRADING = 4.0
_SCAN, _SCANNED_AT_ONCE = 256, 25


def first_partition(target: Traced, marks: Array, capacity: int) -> Partition:
    """Cells outwards from every mark and from 0, where floats are densest."""
    anchors = jnp.sort(jnp.append(marks, jnp.clip(0, marks[0], marks[-1])))
    steps = 24 if len(marks) == 2 else 12
    edges, owners = jax.vmap(lambda a, b: _section(a, b, steps))(anchors[:-1], anchors[1:])
    edges = jax.lax.cummax(jnp.append(edges.ravel(), marks[-1]))
    cells = Cells(edges[:-1], edges[1:], owners.ravel())
    # About half of these are empty, so they are dropped before the scan.
    size = _SCANNED_AT_ONCE * -(-len(cells.left) // _SCANNED_AT_ONCE)
    kept, _, used = subdivide((cells.right > cells.left).astype(jnp.int32), size)
    cells = take(cells, kept)
    bump = map_first_chunks(lambda chunk: _bumps(target, chunk), cells, used, _SCANNED_AT_ONCE)
    split = (bump > cells.left) & (bump < cells.right)
    pieces = jnp.where(jnp.arange(size) < used, 1 + split.astype(jnp.int32), 0)
    parent, rank, count = subdivide(pieces, capacity)
    lefts = jnp.where(rank == 0, cells.left[parent], bump[parent])
    lefts = jnp.where(jnp.arange(capacity) < count, lefts, marks[-1])
    return Partition(jnp.append(lefts, marks[-1]), cells.anchor[parent], count)


def _section(low: Array, high: Array, steps: int) -> tuple[Array, Array]:
    """The left edges and anchors of the cells between two anchors: half from each."""
    # Far enough for any scale in use, and near enough that squares do not overflow.
    reach = 1e18 if low.dtype == jnp.float32 else 1e60
    half = high / 2 - low / 2

    def distances(anchor: Array) -> Array:
        far = jnp.where(jnp.isfinite(half), half, jnp.maximum(reach, 1e6 * jnp.abs(anchor)))
        near = jnp.maximum(4 * eps(low) * jnp.abs(anchor), jnp.minimum(1 / reach, 1e-6 * far))
        ends = jnp.log(jnp.stack([jnp.minimum(near, far / 8), far]))
        centre = jnp.clip(0, *ends)
        first, last = jnp.arcsinh((ends - centre) / _GRADING)
        even = jnp.linspace(first, last, steps)
        return jnp.where(half > 0, jnp.exp(centre + _GRADING * jnp.sinh(even)), 0)

    up = jnp.append(low, low + distances(low))
    down = (high - distances(high))[::-1]
    # An infinite end has only its cap, which belongs to the other anchor.
    up, down = jnp.where(jnp.isinf(low), low, up), jnp.where(jnp.isinf(high), up[-1], down)
    middle = jnp.where(jnp.isinf(low), low, jnp.where(jnp.isinf(high), up[-1], down[0]))
    lefts = jnp.concatenate([up[:-1], middle[None], down])
    first, second = jnp.where(jnp.isinf(low), high, low), jnp.where(jnp.isinf(high), low, high)
    return lefts, jnp.where(jnp.arange(len(lefts)) < steps, first, second)


def _bumps(target: Traced, cells: Cells) -> Array:
    """The sharpest peak or corner of a fine scan of each cell; NaN where it is all smooth."""
    t = jnp.linspace(0, 1, _SCAN, dtype=cells.left.dtype)[:, None] * cells.span[None]
    x = jax.vmap(cells.place)(t)
    values = elementwise(target)(x)
    finite = jnp.isfinite(values)
    bend = 2 * values[1:-1] - values[:-2] - values[2:]
    # Next to a wall of -inf, any point with mass is worth an edge.
    bend = jnp.where(finite[1:-1], jnp.where(finite[:-2] & finite[2:], bend, 1e6), 0)
    rounding = 1e-3 + 64 * eps(x) * jnp.where(finite[1:-1], jnp.abs(values[1:-1]), 0)
    # A smooth density bends about as much one step further on.
    sharp = bend[2:-2] - 2 * jnp.minimum(jnp.abs(bend[:-4]), jnp.abs(bend[4:])) - rounding[2:-2]
    sharp = jnp.concatenate(
        [
            bend[:2] - 2 * jnp.abs(bend[2:4]) - rounding[:2],
            sharp,
            bend[-2:] - 2 * jnp.abs(bend[-4:-2]) - rounding[-2:],
        ]
    )
    best = jnp.argmax(sharp, axis=0)
    place = jnp.take_along_axis(x[1:-1], best[None], axis=0)[0]
    return jnp.where((jnp.max(sharp, axis=0) > 0) & ~cells.cap, place, jnp.nan)
