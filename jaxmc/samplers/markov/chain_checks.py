"""What the joint density says of finished chains: mass that they missed, or could not resolve."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.constraints.bounds import to_bounded, to_free
from jaxmc.constraints.poles import Edges
from jaxmc.core.pytree import take
from jaxmc.estimation.probes.missed_mass import beyond_the_draws
from jaxmc.numerics.floats import eps
from jaxmc.samplers.markov.scheme import CONTINUOUS, Position, Scheme
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import compiled

# The mass on an edge times the relative change in its power law's rate may be this much.
_SLACK = 0.03


@compiled()
def chain_checks(scheme: Scheme, draws: Position, rows: Array) -> tuple[Fault | None, Array]:
    """The failure and the doubts that probes from these `rows` of the draws show."""
    kinds = {name: kind for name, kind, _ in scheme.sweep}
    mapped = [name for name in scheme.bounded if kinds[name] in CONTINUOUS]
    bounds = {name: (scheme.low[name][None], scheme.high[name][None]) for name in scheme.bounded}

    def log_density(free: Position) -> Array:
        points, total = dict(free), jnp.zeros(len(rows), scheme.target.output_spec.dtype)
        for name, (low, high) in bounds.items():
            if name in mapped:
                points[name], logs = to_bounded(free[name], low, high)
            else:
                points[name] = jnp.clip(free[name], low, high).astype(free[name].dtype)
                logs = jnp.where(points[name] == free[name], 0, -jnp.inf)
            total += jnp.sum(logs.reshape(len(rows), -1), axis=1)
        return jnp.where(total > -jnp.inf, total + jax.vmap(scheme.target)(points), -jnp.inf)

    free = draws | {name: to_free(draws[name], *bounds[name]) for name in mapped}
    # The user's own update may keep to a domain that the density does not declare.
    moves = [kinds[name] != "draw" for name in sorted(free)]
    doubts = beyond_the_draws(log_density, free, rows, moves)
    if not mapped:
        return None, doubts
    some, fault = take(free, rows), Fault.none()
    for name in mapped:
        edges = Edges.of(scheme.low[name].ravel(), scheme.high[name].ravel())
        fault |= _changing_tail(log_density, some, name, edges)
    return fault, doubts


def _changing_tail(
    log_density: Callable[[Position], Array], free: Position, name: str, edges: Edges
) -> Fault:
    """Other variables see an entry on its edge, not in its tail. So its rate must not know them."""
    y = free[name].reshape(len(free[name]), -1)
    reached = jax.vmap(edges.reached)(y).reshape(len(y), -1)
    place = jnp.argmax(jnp.sum(reached, axis=0))
    piled, (outer, inner) = reached[:, place], (x.ravel()[place] for x in edges)

    def measured(_: Fault) -> Fault:
        def at(value: Array) -> Array:
            moved = jnp.where((jnp.arange(y.shape[1]) == place // 2)[None], value, y)
            return log_density(free | {name: moved.reshape(free[name].shape)})

        logs = jax.lax.map(at, jnp.stack([outer, inner]))
        rises = logs[1] - logs[0]
        spread = jnp.std(rises, where=piled) - 4 * eps(rises) * jnp.mean(
            jnp.abs(logs[0]), where=piled
        )
        wrong = jnp.mean(piled) * spread > _SLACK * jnp.abs(jnp.mean(rises, where=piled))
        return Fault.when(wrong, Status.ROUNDED_TO_BOUND)

    return lazy_cond(jnp.mean(piled) > _SLACK, measured, Fault.none())
