"""Measures a target's power laws next to its bounds, and checks them against its draws."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.constraints.poles import reached_shares
from jaxmc.constraints.tails import measured_tails, redrawn_vector, tail_probes
from jaxmc.core.pytree import PyTree, take
from jaxmc.points.stream import Stream
from jaxmc.status import Fault, Status
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled, stage
from jaxmc.tracing.functions import Traced

# A rate may differ by this fraction between two points of the posterior.
_SLACK = 0.03
_CHECKS = 4


def with_power_laws(target: Traced, coordinates: Coordinates, point: PyTree) -> Coordinates:
    """The coordinates, with the exponent a of density ~ distance^a next to each bound.

    That keeps the mass which lies too near a bound for floats. Each exponent is measured with the
    other parameters held at `point`.
    """

    def log_density(points: PyTree, wanted: Array) -> Array:
        values: Array = jax.vmap(target)(target.sparing(wanted, points))
        return values

    return measured_tails(coordinates, log_density, point)


def with_start_tails(target: Traced, coordinates: Coordinates, start: PyTree) -> Coordinates:
    """`with_power_laws` from outside a core. Only the bounds keep their derivatives."""
    if not coordinates.may_have_poles:
        return coordinates
    found = _measured(*jax.lax.stop_gradient((forgiving(target), coordinates, start)))
    return dataclasses.replace(coordinates, tails=found.tails, share_rates=found.share_rates)


_measured = compiled()(with_power_laws)


def redrawn(stream: Stream, coordinates: Coordinates, points: PyTree) -> Array:
    """The vectors of some draws, with what has rounded onto a bound drawn from its tail."""
    if coordinates.tails is None:
        return jax.vmap(coordinates.unconstrain)(points)
    leaves = jax.tree.leaves(points)
    shape = len(leaves[0]), sum(x[0].size for x in leaves)
    return jax.vmap(redrawn_vector, (None, 0, 0))(
        coordinates, points, stream.uniform(shape, coordinates.low.dtype)
    )


@stage()
def changing_tails_fault(
    target: Traced, coordinates: Coordinates, points: PyTree, weights: Array
) -> tuple[Fault, Array]:
    """The failure if a power law that holds mass changes with the other parameters.

    It comes with the number of evaluations that all measures of the power laws have taken.
    """

    def rates_in(own: Coordinates) -> Array:
        assert own.tails is not None
        return jnp.concatenate(
            [x.ravel() for x in jax.tree.leaves((own.tails.rates, own.share_rates))]
        )

    def is_lost(point: PyTree) -> Array:
        assert coordinates.tails is not None
        reached = coordinates.tails.edges.reached(coordinates.unconstrain(point))
        leaves = jax.tree.leaves(point)
        shares = [
            reached_shares(leaves[i].astype(rates.dtype))
            for i in sorted(coordinates.share_rates or ())
        ]
        return jnp.concatenate([x.ravel() for x in (reached, *shares)])

    rates = rates_in(coordinates)
    masses = jnp.sum(jax.vmap(is_lost)(points) * (weights / jnp.sum(weights))[:, None], axis=0)

    def measured(_: Fault) -> Fault:
        some = take(
            points, jax.lax.top_k(weights.astype(jnp.float32), min(_CHECKS, len(weights)))[1]
        )
        plain = dataclasses.replace(coordinates, tails=None, share_rates=None)
        others = jax.lax.map(lambda x: rates_in(with_power_laws(target, plain, x)), some)
        changes = jnp.max(jnp.abs(others / rates[None] - 1), axis=0)
        wrong = jnp.sum(masses * jnp.minimum(changes, 1), where=rates > 0) > _SLACK
        return Fault.when(wrong, Status.ROUNDED_TO_BOUND)

    due = jnp.sum(masses, where=rates > 0) > _SLACK
    each = jnp.sum(tail_probes(coordinates, take(points, 0))[1], dtype=jnp.int32)
    return lazy_cond(due, measured, Fault.none()), each * (1 + due * min(_CHECKS, len(weights)))
