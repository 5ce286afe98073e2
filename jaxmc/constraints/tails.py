"""The power laws of `poles.py` for a whole pytree of parameters."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.bounds import to_bounded
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.constraints.poles import (
    STRETCH,
    Edges,
    Tails,
    last_log_distance,
    rates_of,
    reached_shares,
    redrawn_shares,
)
from jaxmc.constraints.structures import STRUCTURES
from jaxmc.core.pytree import PyTree, flatten


def measured_tails(
    coordinates: Coordinates, log_density: Callable[[PyTree, Array], Array], point: PyTree
) -> Coordinates:
    """The coordinates with a density's power laws, measured from a point where it is finite.

    `log_density` takes a batch of points, and which of them are wanted.
    """
    return with_tails(coordinates, point, log_density(*tail_probes(coordinates, point)))


def _at_edges(coordinates: Coordinates, point: PyTree) -> tuple[Edges, Array, Array, Array]:
    """The edges, a start within them, that start with each coordinate at each, and which exist."""
    low, high = jax.lax.stop_gradient((coordinates.low, coordinates.high))
    if coordinates.periodic:  # A circle has no edge.
        circles = coordinates.is_periodic
        low, high = jnp.where(circles, -jnp.inf, low), jnp.where(circles, jnp.inf, high)
    edges, dim = Edges.of(low, high), len(low)
    places = jnp.stack(edges).transpose(0, 2, 1).reshape(4, dim, 1)
    wanted = jnp.isfinite(places)
    start = jnp.nan_to_num(
        jax.lax.stop_gradient(coordinates).unconstrain(point), posinf=0, neginf=0
    )
    start = jnp.clip(start, edges.inner[:, 0], edges.inner[:, 1])
    # A share of the point may have underflowed, which would void all the others' measures.
    is_share = np.repeat(
        [x == "simplex" for x in coordinates.kinds], [x.size for x in coordinates.split(start)]
    )
    start = jnp.where(is_share, 0, start)
    y = jnp.where(jnp.eye(dim, dtype=bool)[None] & wanted, places, start[None, None])
    return edges, start, y.reshape(-1, dim), wanted.ravel()


def _simplices(coordinates: Coordinates) -> list[int]:
    return [i for i, kind in enumerate(coordinates.kinds) if kind == "simplex"]


def tail_probes(coordinates: Coordinates, point: PyTree) -> tuple[PyTree, Array]:
    """The batch of points that `measured_tails` evaluates, and which of them are wanted."""
    _, start, y, wanted = _at_edges(coordinates, point)
    middle = coordinates.constrain(start)[0]
    small = (_with_small_shares(middle, i) for i in _simplices(coordinates))
    batches = jax.vmap(coordinates.constrain)(y)[0], *small
    points = jax.tree.map(lambda *x: jnp.concatenate(x), *batches)
    extra = len(jax.tree.leaves(points)[0]) - len(wanted)
    return points, jnp.pad(wanted, (0, extra), constant_values=True)


def with_tails(coordinates: Coordinates, point: PyTree, logs: Array) -> Coordinates:
    """`measured_tails`, from the log densities at the `tail_probes`."""
    edges, _, y, _ = _at_edges(coordinates, point)
    simplices = _simplices(coordinates)
    sizes = [len(y), *(2 * math.prod(coordinates.shapes[i]) for i in simplices)]
    logs, *of_shares = jnp.split(logs.astype(y.dtype), np.cumsum(sizes)[:-1])
    logs = (logs + jax.vmap(coordinates.constrain)(y)[1]).reshape(2, 2, -1).transpose(0, 2, 1)
    rates = {}
    for i, own in zip(simplices, of_shares, strict=True):
        outer, inner = own.reshape(2, -1, coordinates.shapes[i][-1])
        rates[i] = rates_of(outer, inner + STRETCH, STRETCH)
    return dataclasses.replace(
        coordinates, tails=Tails(edges, edges.rates(*logs)), share_rates=rates
    )


def redrawn_vector(coordinates: Coordinates, point: PyTree, uniforms: Array) -> Array:
    """`unconstrain`, with what has rounded onto a bound drawn from its tail by `uniforms`.

    There is one uniform for each number of the point.
    """
    y, leaves = coordinates.unconstrain(point), jax.tree.leaves(point)
    if coordinates.tails is None or coordinates.share_rates is None:
        return y
    own = jnp.split(uniforms, np.cumsum([x.size for x in leaves])[:-1])
    levels = jnp.concatenate([u[: x.size] for u, x in zip(own, coordinates.split(y), strict=True)])
    parts = coordinates.split(coordinates.tails.redrawn(y, levels))
    for i, rates in coordinates.share_rates.items():
        shares = leaves[i].astype(y.dtype).reshape(rates.shape)
        fresh = jax.vmap(redrawn_shares)(shares, rates, own[i].reshape(rates.shape))
        near = jax.vmap(STRUCTURES["simplex"].is_near)(shares)[:, None]
        parts[i] = jnp.where(near, fresh, jnp.nan).ravel()
    return jnp.concatenate(parts)


def stepped_inwards(coordinates: Coordinates, point: PyTree) -> tuple[PyTree, Array]:
    """The point with what lies on an edge moved in by its tail's mean depth over a factor.

    Returns:
        That point, and the factor; 0 if nothing lies on an edge.
    """
    assert coordinates.tails is not None
    (leaves, structure), y = flatten(point), coordinates.unconstrain(point)
    edges, rates = coordinates.tails
    depths = jnp.where(edges.reached(y) & (rates > 0), 1 / rates, 0)
    of_shares = {
        i: jnp.where(reached_shares(leaves[i]).reshape(r.shape) & (r > 0), 1 / r, 0)
        for i, r in (coordinates.share_rates or {}).items()
    }
    factor = jnp.max(jnp.stack([*map(jnp.max, (depths, *of_shares.values()))])) / STRETCH
    unit = 1 / jnp.where(factor > 0, factor, 1)
    steps = unit * (depths[:, 0] - depths[:, 1])
    moved = coordinates.split(to_bounded(y + steps, coordinates.low, coordinates.high)[0])
    for i, (x, kind, own) in enumerate(
        zip(leaves, coordinates.kinds, coordinates.split(steps), strict=True)
    ):
        if i in of_shares:
            leaves[i] = x * jnp.exp(unit * of_shares[i]).reshape(x.shape)
        elif not kind:
            leaves[i] = jnp.where(own == 0, x.ravel(), moved[i]).reshape(x.shape)
    return structure.unflatten(leaves), factor


def _with_small_shares(point: PyTree, number: int) -> PyTree:
    """Copies with each share of a leaf in turn at its edge, and then a stretch further in."""
    leaves, structure = flatten(point)
    leaf, size = leaves[number], leaves[number].shape[-1]
    small = np.exp(last_log_distance(leaf) + np.array([0, STRETCH])).reshape(2, 1, 1, 1)
    own = jnp.eye(leaf.size, dtype=bool).reshape(1, leaf.size, -1, size)
    rest = jnp.where(jnp.any(own, -1, keepdims=True), 1 / (size - 1), 1 / size)
    shares = jnp.where(own, small, rest).astype(leaf.dtype).reshape(-1, *leaf.shape)
    copies = [jnp.broadcast_to(x, (len(shares), *x.shape)) for x in leaves]
    return structure.unflatten([*copies[:number], shares, *copies[number + 1 :]])
