"""The derivatives of the groups' log integrals, of every order.

They are those of log sum(weights) over the nodes that gave the value. With the nodes held still,
the first is the posterior mean of the log density's own derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import most_in_batch
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import select
from jaxmc.integration.latent.groups import Groups
from jaxmc.integration.latent.newton import Laplace, derivatives, laplace_at, times
from jaxmc.integration.latent.refinement import Nodes, Sums
from jaxmc.integration.latent.roughness import is_rough, unless_switches_move
from jaxmc.integration.latent.rules import Rule, Sobol
from jaxmc.integration.latent.search import Found
from jaxmc.tracing.loop_sums import loop_sum
from jaxmc.tracing.switches import has_switches

# A node with a lower log share of its group's weight adds nothing to any derivative.
_DEAD = -60


class _Motion(NamedTuple):
    """A change of variables that is the identity now: y -> mode + matrix @ (y - centre)."""

    mode: Array
    matrix: Array
    log_det: Array


def differentiable_terms(
    groups: Groups, start: Array, rule: Rule, found: Found, nodes: Nodes, sums: Sums
) -> Array:
    """`sums.terms`, with their derivatives in all that `groups` holds."""
    walled = sums.extremes.borders_on_mass(sums.extremes.wall)
    extreme = most_in_batch((found.extreme | jnp.any(sums.extremes.wall > 0)).astype(jnp.int32)) > 0
    shares = nodes._replace(log_unit=nodes.log_unit + jnp.log(sums.total))
    blocks = rule.blocks(sums.size) * nodes.components.used
    held = start, found.main, found.regular & ~walled, walled, shares, blocks, extreme

    def relative_integrals(params: tuple[Groups, tuple[Array, ...]]) -> Array:
        groups, (start, main, regular, walled, shares, blocks, extreme) = params
        groups = groups.with_power_laws(start)
        motion = _motion(groups, main, regular) if isinstance(rule, Sobol) else None
        given = groups, shares, main.centre, motion, extreme
        total = loop_sum(main.log_det, _shares_of_block, blocks, *given, rule=rule)
        return total + unless_switches_move(groups, main, walled)

    ones = jnp.ones_like(sums.terms) + 0 * sums.terms
    return sums.terms + jnp.log(with_derivatives(ones, relative_integrals, (groups, held)))


def _shares_of_block(
    number: Array,
    groups: Groups,
    nodes: Nodes,
    centre: Array,
    motion: _Motion | None,
    extreme: Array,
    *,
    rule: Rule,
) -> Array:
    _, _, y, offsets = nodes.block(rule, number)
    # Where a formula overflows, its derivative is NaN, which a weight of 0 would not clear. So if
    # any log density was not finite, the nodes without weight are first moved to the mode.
    still = stop_gradient(groups)
    alive = jax.lax.cond(
        extreme,
        lambda: jnp.isfinite(logs := jax.vmap(still)(y) + offsets) & (logs > _DEAD),
        lambda: jnp.ones(offsets.shape, bool),
    )
    y, offsets = jnp.where(alive[..., None], y, centre[None]), jnp.where(alive, offsets, -jnp.inf)
    if motion is not None:
        y = jax.vmap(lambda y: motion.mode + times(motion.matrix, y - centre))(y)
        offsets += motion.log_det[None]
    return jnp.sum(jnp.exp(jax.vmap(groups)(y) + offsets), axis=0)


def _motion(groups: Groups, main: Laplace, regular: Array) -> _Motion:
    """Moves the nodes with the mode and the curvature, as those of the value do.

    Any smooth motion leaves the integral as it is. This one makes the gradient that of the estimate
    itself, where still nodes would add the noise of a score function. It would also make a fixed
    jump or kink move, so a group that has one stays still.
    """
    if has_switches(groups, kinks=True):
        regular &= ~is_rough(stop_gradient(groups), main, order=2)
    _, gradient, hessian = derivatives(groups, main.centre)
    regular &= laplace_at(main.centre, main.log_density, stop_gradient(hessian))[1]
    change = select(regular, gradient - stop_gradient(gradient), jnp.zeros_like(gradient))
    mode = main.centre + times(main.scale, times(main.scale.mT, change))
    fixed = -jnp.broadcast_to(jnp.eye(groups.shape[1], dtype=mode.dtype), hessian.shape)
    moved = laplace_at(mode, main.log_density, select(regular, derivatives(groups, mode)[2], fixed))
    scale, whiten, log_det = moved[0].scale, *stop_gradient((moved[0].whiten, moved[0].log_det))
    matrix = (scale - stop_gradient(scale)) @ whiten - fixed
    return _Motion(mode, matrix, moved[0].log_det - log_det)
