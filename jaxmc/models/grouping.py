"""Finds the independent groups among a model's effects, from what each of its terms depends on."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxmc.core.pytree import take
from jaxmc.integration.latent.groups import GOLDEN, MOST_EFFECTS

Arrays = dict[str, Array]
Indices = NDArray[np.int64]

_MOVES = (-30, -2, 2, 30)


class Grouping(NamedTuple):
    """The effects as a matrix with a row for each group. Short rows are padded.

    Attributes:
        shape: Of the matrix.
        places: For each site of effects, where its entries lie in the flat matrix.
        owners: For each array of terms that the effects touch, the group of each term, flat.
        occupied: How many groups hold effects. Terms that none of them touches make one more.
    """

    shape: tuple[int, int]
    places: dict[str, Indices]
    owners: dict[str, Indices]
    occupied: int

    def effects(self, matrix: Array) -> Arrays:
        """The sites' entries."""
        return {name: matrix.ravel()[place] for name, place in self.places.items()}

    def matrix(self, effects: dict[str, Any], padding: float) -> Array:
        """The inverse of `effects`."""
        flat = jnp.full(self.shape[0] * self.shape[1], padding, float)
        for name, place in self.places.items():
            flat = flat.at[place].set(jnp.asarray(effects[name], float))
        return flat.reshape(self.shape)

    def totals(self, terms: Arrays, matrix: Array) -> Array:
        """Each group's sum. Padding has a standard normal density, which integrates to 1."""
        total = jnp.zeros(len(matrix), matrix.dtype)
        for name, owner in self.owners.items():
            total += jax.ops.segment_sum(terms[name].ravel(), owner, len(matrix))
        padding = np.ones(self.shape, bool)
        for place in self.places.values():
            padding.flat[place] = False
        if not padding.any():
            return total
        return total + jnp.sum(jnp.where(padding, jax.scipy.stats.norm.logpdf(matrix), 0), axis=1)


def find_groups(
    terms: Callable[[Arrays, Arrays], Arrays], points: Sequence[tuple[Arrays, Arrays]]
) -> Grouping:
    """The connected components of the graph in which a term joins the effects that it depends on.

    Args:
        terms: From the parameters and the effects, to arrays of terms.
        points: Some pairs of those, at which the terms are differentiated.

    Raises:
        ValueError: A group is too large for `marginalize`.
    """
    shapes = {name: x.shape for name, x in points[0][1].items()}
    masks = {name: _halves(shape) for name, shape in shapes.items()}

    def with_own_effects(parameters: Arrays, effects: Arrays) -> Arrays:
        """A site's own term belongs with its entry, also if it is flat."""
        found = terms(parameters, effects)
        own = {k: x.reshape(*found[k].shape, -1).sum(-1) * GOLDEN for k, x in effects.items()}
        return found | {name: found[name] + x for name, x in own.items()}

    found = jax.device_get(jax.jit(lambda: _dependence(with_own_effects, points, masks))())

    # A unit is a part of a site that no term splits: one entry, or a row that is drawn as a whole.
    units: dict[str, Indices] = {}
    edges: dict[str, list[Indices]] = {}
    joiners, total = set[str](), 0
    for name, shape in shapes.items():
        readings = [_read(shape, x) for x in found[name]]
        own, touched, joining = max(readings, key=lambda reading: reading[0].max())
        units[name], joiners = own + total, joiners | joining
        for site, unit in touched.items():
            edges.setdefault(site, []).append(np.where(unit < 0, -1, unit + total))
        total += own.max() + 1
    # Terms that read the effects in no way that showed make a group apart, which is checked.
    reading = outputs_that_read(functools.partial(with_own_effects, points[0][0]), points[0][1])
    links = {site: np.stack(x) for site, x in edges.items() if site in reading}
    joiners |= {site for site, x in links.items() if np.any(np.sum(x >= 0, axis=0) > 1)}
    choices = [list(links.values())]
    if len({len(np.unique(x)) for x in units.values()}) == 1:
        # Sites of one plate belong together also where a group has no data, if that costs nothing.
        choices.insert(0, [*choices[0], np.stack([np.unique(x) for x in units.values()])])
    every_unit = np.concatenate([x.ravel() for x in units.values()])
    labels = min(
        (_components(total, choice) for choice in choices),
        key=lambda labels: np.bincount(labels[every_unit]).max(),
    )

    group = labels[every_unit]
    sizes = np.bincount(group)
    if sizes.max() > MOST_EFFECTS:
        raise ValueError(
            f"The terms of {sorted(joiners)} tie {sizes.max():,} effects into one group, and "
            f"marginalize takes at most {MOST_EFFECTS}. Give each row its own term, with no sum in "
            "a `factor`. Of crossed effects, integrate out one site alone. Or use MCMC."
        )
    order, flat = np.argsort(group, kind="stable"), group * sizes.max()
    flat[order] += np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    parts = np.split(flat, np.cumsum([x.size for x in units.values()])[:-1])
    places = {name: x.reshape(shapes[name]) for name, x in zip(shapes, parts, strict=True)}
    owners = {site: np.append(labels, len(sizes))[x.max(axis=0)] for site, x in links.items()}
    rows = max(len(sizes), *(x.max() + 1 for x in owners.values()))
    return Grouping((int(rows), int(sizes.max())), places, owners, len(sizes))


def outputs_that_read(function: Callable[[Arrays], Arrays], like: Arrays) -> set[str]:
    """The names of the outputs that are computed from the argument, as `vmap` knows."""
    found = set[str]()

    @jax.custom_batching.custom_vmap
    def note(outputs: Arrays) -> Arrays:
        return outputs

    @note.def_vmap
    def _(size: int, batched: Any, outputs: Arrays) -> Any:
        found.update(name for name, is_batched in batched[0].items() if is_batched)
        return outputs, batched[0]

    jax.eval_shape(jax.vmap(lambda x: note(function(x))), take(like, None))
    return found


def _halves(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """All entries; then for each bit of each axis, those whose index lacks it, and the others."""
    masks = [np.ones(shape, bool)]
    for length, index in zip(shape, np.indices(shape), strict=True):
        masks += [(index >> bit) & 1 == x for bit in range(_bits(length)) for x in (0, 1)]
    return np.stack(masks)


def _bits(length: int) -> int:
    return (length - 1).bit_length()


def _dependence(
    terms: Callable[[Arrays, Arrays], Arrays],
    points: Sequence[tuple[Arrays, Arrays]],
    masks: dict[str, NDArray[np.bool_]],
) -> dict[str, list[Arrays]]:
    """For each site, two readings of which terms depend on each of its masks.

    A tangent of NaN shows a dependence even where the derivative rounds to zero. But it also passes
    through the zeros of a design matrix, which a tangent of plain numbers does not. Both readings
    also count a term whose value changes on a long move, as across a threshold.
    """

    def at(parameters: Arrays, effects: Arrays) -> dict[str, Arrays]:
        derivative = jax.linearize(lambda x: terms(parameters, x), effects)[1]
        zeros = jax.tree.map(jnp.zeros_like, effects)

        def along(name: str) -> Arrays:
            like, own = effects[name], masks[name]
            uneven = 1 + (np.arange(like.size) * GOLDEN % 1).reshape(like.shape)
            tangents = np.concatenate([np.where(own, x, 0) for x in (np.nan, uneven)])
            moves = np.concatenate([0 * own[:1], *(x * uneven * own for x in _MOVES)])
            each: Callable[[Array], Arrays] = jax.vmap(lambda x: derivative(zeros | {name: x}))
            moved: Callable[[Array], Arrays] = jax.vmap(
                lambda x: terms(parameters, effects | {name: like + x})
            )
            changes, values = (
                each(jnp.asarray(tangents, like.dtype)),
                moved(jnp.asarray(moves, like.dtype)),
            )
            return {
                site: (changes[site].reshape(2, len(own), -1) != 0)
                | jnp.any(jnp.abs(x[1:] - x[:1]).reshape(len(_MOVES), len(own), -1) > 0, axis=0)[
                    None
                ]
                for site, x in values.items()
            }

        return {name: along(name) for name in effects}

    found = jax.vmap(at)(*jax.tree.map(lambda *x: jnp.stack(x), *points))
    return {
        name: [
            {site: jnp.any(x[:, reading], axis=0) for site, x in own.items()} for reading in (0, 1)
        ]
        for name, own in found.items()
    }


def _read(
    shape: tuple[int, ...], depends: dict[str, Any]
) -> tuple[Indices, dict[str, Indices], set[str]]:
    """The unit of each entry of a site; that of each term, or -1; and the terms that join entries.

    A term that depends on both halves for some bit spans that axis, which then lies within a unit.
    Otherwise its bits spell its index.
    """
    units, joining, row = np.zeros(shape, np.int64), set[str](), 1
    touched = {site: np.zeros(x.shape[1], np.int64) for site, x in depends.items()}
    for length, index in zip(shape, np.indices(shape), strict=True):
        halves = {site: x[row : row + 2 * _bits(length)] for site, x in depends.items()}
        row += 2 * _bits(length)
        spanning = {site for site, x in halves.items() if np.any(x[::2] & x[1::2])}
        joining |= spanning
        if not spanning:
            units, powers = units * length + index, 2 ** np.arange(_bits(length))
            touched = {
                site: x * length + powers @ halves[site][1::2] for site, x in touched.items()
            }
    return units, {site: np.where(depends[site][0], x, -1) for site, x in touched.items()}, joining


def _components(count: int, links: list[Indices]) -> Indices:
    """Numbers the components in the order of their first units. A column of links is one term's."""
    labels = np.arange(count + 1)  # The last stands for no unit.
    while True:
        before = labels.copy()
        for units in links:
            lowest = np.broadcast_to(labels[units].min(axis=0), units.shape)
            np.minimum.at(labels, labels[units[units >= 0]], lowest[units >= 0])
        labels = labels[labels]
        if np.array_equal(labels, before):
            return np.unique(labels[:-1], return_inverse=True)[1]
