"""Independent groups of latent variables, in unconstrained coordinates."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.constraints.bounds import free_reach
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.constraints.structures import STRUCTURES
from jaxmc.constraints.tails import tail_probes, with_tails
from jaxmc.core.arguments import as_array, require_dimension
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import PyTree, pytree, select, spec_of, static, take
from jaxmc.numerics.floats import eps
from jaxmc.tracing.functions import Traced, trace

MOST_EFFECTS = 64
GOLDEN = (math.sqrt(5) - 1) / 2


@pytree
class Groups:
    """G log densities of k unconstrained coordinates each, which are evaluated together.

    Attributes:
        log_density: The user's function.
        coordinates: Those of one group, with a leading axis of G on every array.
        single: Whether the user's point and value lack that axis.
    """

    log_density: Traced
    coordinates: Coordinates
    single: bool = static()

    @staticmethod
    def of(
        log_density: Callable[[PyTree], Any], init: PyTree, support: Any
    ) -> tuple["Groups", PyTree]:
        """Also `init`, as floats and with the axis of groups."""
        whole, start = Coordinates.of(init, support)

        def terms(u: PyTree) -> Array:
            return as_array(log_density(u), "the value of log_density").astype(whole.low.dtype)

        # Refused before a trace, which may be slow for so many.
        lengths = {x.shape[:1] for x in jax.tree.leaves(start)}
        most = max(lengths.pop(), default=1) if len(lengths) == 1 else 1
        _require_small(len(whole.low) // most)
        traced = trace(terms, spec_of(start), name="log_density", repeat=True)
        if not traced.has_gradient:
            raise TypeError(
                "marginalize finds modes by Newton's method, so JAX must be able to differentiate "
                "log_density. For a black box, use `adaptive_importance` or `integrate`."
            )
        shape = traced.output_spec.shape
        _require_groups(shape, whole)
        count = math.prod(shape)
        _require_small(len(whole.low) // count)

        def by_group(bounds: Array) -> Array:
            return jnp.concatenate([x.reshape(count, -1) for x in whole.split(bounds)], axis=1)

        shapes = tuple(own[len(shape) :] for own in whole.shapes)
        each = dataclasses.replace(jax.tree.map(by_group, whole), shapes=shapes)
        return Groups(traced, each, not shape), start if shape else take(start, None)

    @property
    def shape(self) -> tuple[int, int]:
        """G and k."""
        count, dim = self.coordinates.low.shape
        return count, dim

    def __call__(self, y: Array) -> Array:
        """The G log densities at coordinates of shape (G, k), with the log Jacobian."""
        point, log_jacobians = jax.vmap(Coordinates.constrain)(self.coordinates, y)
        return self._terms(point) + log_jacobians

    def _terms(self, point: PyTree) -> Array:
        return jnp.atleast_1d(self.log_density(self._for_user(point)))

    def _for_user(self, point: PyTree) -> PyTree:
        return take(point, 0) if self.single else point

    def point(self, y: Array) -> PyTree:
        """The effects at these coordinates, shaped like `init`."""
        return self._for_user(jax.vmap(Coordinates.constrain)(self.coordinates, y)[0])

    def unconstrain(self, point: PyTree) -> Array:
        """The coordinates of effects that have the axis of groups."""
        return jax.vmap(Coordinates.unconstrain)(self.coordinates, point)

    def with_power_laws(self, point: PyTree) -> "Groups":
        """With each density carried on as a power law, nearer to a bound than floats resolve."""
        if not self.coordinates.may_have_poles:
            return self
        probes = jax.vmap(tail_probes, out_axes=1)(self.coordinates, point)[0]
        found = jax.vmap(stop_gradient(self)._terms)(stop_gradient(probes))
        logs = with_derivatives(found, _at_probes, (self, probes, point, jnp.isfinite(found)))
        measured = jax.vmap(with_tails, (0, 0, 1))(self.coordinates, point, logs)
        return dataclasses.replace(self, coordinates=measured)

    def density_at_edges(self, y: Array) -> Array:
        """The highest log density where a coordinate of `y` is moved as far as floats resolve.

        Edges that a power law carries on from are left out. Mass beyond any other is lost.
        """
        coordinates, dim = self.coordinates, self.shape[1]
        if not coordinates.bounded:
            return jnp.full(len(y), -jnp.inf, y.dtype)
        assert coordinates.tails is not None
        edges = coordinates.tails.edges.outer
        places = jnp.clip(edges, 1 - free_reach(y), free_reach(y) - 1)
        bounded = jnp.isfinite(coordinates.low) | jnp.isfinite(coordinates.high)
        open_ended = bounded[..., None] & (coordinates.tails.rates == 0)
        moved = jnp.where(
            np.eye(dim, dtype=bool)[None, :, None], places.T[..., None], y[None, None]
        )
        found = jax.vmap(jax.vmap(self))(moved)
        return jnp.max(jnp.where(open_ended.T & ~jnp.isnan(found), found, -jnp.inf), axis=(0, 1))

    def at_places(self, places: Array) -> tuple[Array, Array]:
        """The terms at each place; and which terms change when only other groups move.

        In further row j, the groups whose number has bit j are at the last place, and the others at
        the first. Any two numbers differ in some bit, so log2(G) rows test every pair.
        """
        count, given = self.shape[0], len(places)
        bits = (count - 1).bit_length()
        rows = jnp.arange(bits + -(bits + given) % 8)[:, None]  # A CPU vectorises multiples of 8.
        moved = (jnp.arange(count)[None] >> rows) & 1 == 1
        every = fusion_barrier(
            lambda: jnp.concatenate([places, jnp.where(moved[..., None], places[-1:], places[:1])])
        )
        found, mixed = jnp.split(jax.vmap(self)(every), [given])
        alone = jnp.where(moved, found[-1:], found[:1])
        rounding = 64 * eps(found) * jnp.abs(alone) + eps(found) ** 0.5 / 8
        changed = jnp.where(jnp.abs(mixed - alone) > rounding, 1.0, 0.0)
        return found, jnp.max(changed, axis=0, initial=0) > 0


def _at_probes(params: tuple[Groups, PyTree, PyTree, Array]) -> Array:
    """A probe without density could have a NaN gradient, so the start is evaluated in its place."""
    groups, probes, start, finite = params
    return jax.vmap(lambda ok, probe: groups._terms(select(ok, probe, start)))(finite, probes)


def _require_small(dim: int) -> None:
    instead = (
        "If the effects fall into independent groups, give `init` a leading axis of groups and "
        "return one term for each. Otherwise use MCMC."
    )
    require_dimension(dim, MOST_EFFECTS, "Each group of marginalize", instead)


def _require_groups(shape: tuple[int, ...], whole: Coordinates) -> None:
    spans = [
        own[: len(own) - (STRUCTURES[kind].axes if kind else 0)]
        for own, kind in zip(whole.shapes, whole.kinds, strict=True)
    ]
    if len(shape) > 1 or any(span[: len(shape)] != shape for span in spans):
        raise ValueError(
            "log_density must return one number, or one term for each of the groups on the first "
            f"axis of every leaf of init. It returned shape {shape}, and init has the shapes "
            f"{list(whole.shapes)}. Add up each group's rows with jax.ops.segment_sum."
        )
