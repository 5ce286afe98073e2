"""The derivatives of the groups' log integrals, of every order.

They are those of log sum(weights) over the nodes that gave the value. With the nodes held still,
the first is the posterior mean of the log density's own derivative. For a parameter of a narrow
prior that has terms z / sd and (z^2 - 1) / sd, which magnify any error in a rule's first two
moments. So the trapezoid rule's weights are corrected to have those of a normal exactly. Sobol
points are too noisy for that, and move with the mode and the curvature instead.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import most_in_batch
from jaxmc.core.gradients import with_derivatives
from jaxmc.core.pytree import select
from jaxmc.integration.latent.groups import Groups
from jaxmc.integration.latent.newton import Laplace, derivatives, laplace_at, times
from jaxmc.integration.latent.refinement import Nodes, Sums, normal_weights
from jaxmc.integration.latent.roughness import is_smooth, unless_switches_move
from jaxmc.integration.latent.rules import Rule, Sobol
from jaxmc.integration.latent.search import Found
from jaxmc.numerics.floats import eps
from jaxmc.tracing.loop_sums import loop_sum

# A node with a lower share of its group's weight adds nothing to any derivative.
_DEAD = 1e-26


class _Bias(NamedTuple):
    """What the nodes give for the mean of a standard normal, and for its covariance less I."""

    mean: Array
    covariance: Array

    @staticmethod
    def of(moments: Array, regular: Array) -> "_Bias":
        identity = jnp.eye(len(moments), dtype=moments.dtype)[None]
        moments = jnp.moveaxis(moments / moments[:1, :1], -1, 0) - identity
        moments = select(regular, moments, jnp.zeros_like(moments))
        return _Bias(moments[:, 0, 1:], moments[:, 1:, 1:])

    def excess(self, z: Array) -> Array:
        """The fraction of a node's normal weight that makes this bias, to first order."""
        linear = jnp.sum(z * (self.mean + times(self.covariance, z) / 2), axis=1)
        return linear - jnp.trace(self.covariance, axis1=1, axis2=2) / 2

    def log_density(self, groups: Groups, y: Array, centre: Array) -> Array:
        return groups(y)


class _Motion(NamedTuple):
    """A change of variables that is the identity now: its arrays are zero, with derivatives.

    Any smooth one leaves the integral as it is. This is that of the value's own nodes, so the
    gradient is that of the estimate itself. It would make a fixed jump or kink move.
    """

    shift: Array
    stretch: Array
    log_det: Array

    @staticmethod
    def of(groups: Groups, main: Laplace, regular: Array) -> "_Motion":
        _, gradient, hessian = derivatives(groups, main.centre)
        regular &= laplace_at(main.centre, main.log_density, stop_gradient(hessian))[1]
        change = select(regular, gradient - stop_gradient(gradient), jnp.zeros_like(gradient))
        shift = times(main.scale, times(main.scale.mT, change))
        fixed = -jnp.broadcast_to(jnp.eye(main.dim, dtype=shift.dtype), hessian.shape)
        hessian = select(regular, derivatives(groups, main.centre + shift)[2], fixed)
        moved = laplace_at(main.centre, main.log_density, hessian)[0]
        still = stop_gradient(moved)
        stretch = (moved.scale - still.scale) @ still.whiten
        return _Motion(shift, stretch, moved.log_det - still.log_det)

    def log_density(self, groups: Groups, y: Array, centre: Array) -> Array:
        return groups(y + self.shift + times(self.stretch, y - centre)) + self.log_det

    def excess(self, z: Array) -> Array:
        return jnp.zeros_like(z[:, 0])


def differentiable_terms(
    groups: Groups, start: Array, rule: Rule, found: Found, nodes: Nodes, sums: Sums
) -> Array:
    """`sums.terms`, with their derivatives in all that `groups` holds."""
    walled = sums.nearest_wall < rule.dim + 15  # Within about 4 sd.
    extreme = found.extreme | (jnp.min(sums.nearest_wall) < jnp.inf)
    extreme = most_in_batch(extreme.astype(jnp.int32)) > 0
    shares = nodes._replace(log_unit=nodes.log_unit + jnp.log(sums.total))
    blocks = rule.blocks(sums.size) * nodes.components.used
    held = start, found, walled, shares, sums.moments, blocks, extreme

    def log_integrals(params: tuple[Groups, tuple[Any, ...]]) -> Array:
        groups, (start, found, walled, shares, moments, blocks, extreme) = params
        groups, main = groups.with_power_laws(start), found.main
        aid: _Motion | _Bias
        if isinstance(rule, Sobol):
            aid = _Motion.of(groups, main, found.regular & is_smooth(groups, main, walled))
        else:
            aid = _Bias.of(moments, found.regular)
        given = groups, shares, main, aid, extreme
        total = loop_sum(main.log_det, _shares_of_block, blocks, *given, rule=rule)
        # What is left of the nodes' rounding goes as the square of the grain.
        is_lost = (main.grain**2 > 1e3 * eps(total)) & ~main.is_coarse
        total *= jnp.where(is_lost, jnp.nan, 1)
        return _log_of_one(total + unless_switches_move(groups, main, walled))

    return with_derivatives(sums.terms, log_integrals, (groups, held))


@jax.custom_jvp
def _log_of_one(total: Array) -> Array:
    """The log of a sum that is 1 but for rounding. Its first derivative does not evaluate it.

    Higher ones must, since they subtract large terms that each carry that rounding.
    """
    return jnp.log(total)


@_log_of_one.defjvp
def _log_of_one_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    one = with_derivatives(jnp.ones_like(*primals), lambda x: x / stop_gradient(x), *primals)
    return _log_of_one(*primals), tangents[0] / one


def _shares_of_block(
    number: Array,
    groups: Groups,
    nodes: Nodes,
    main: Laplace,
    aid: _Motion | _Bias,
    extreme: Array,
    *,
    rule: Rule,
) -> Array:
    _, _, y, offsets = nodes.block(rule, number)
    # Where a formula overflows, its derivative is NaN, which a weight of 0 would not clear. So if
    # any log density was not finite, the nodes without weight are first moved to the mode.
    still, coarse = stop_gradient(groups), main.is_coarse[None]
    z, normal = jax.vmap(normal_weights, (None, 0, 0))(main, y, offsets)
    alive = jax.lax.cond(
        extreme,
        lambda: nodes.weights(jax.vmap(still)(y), offsets) > _DEAD,
        lambda: jnp.ones(offsets.shape, bool),
    )
    alive = jnp.where(coarse, normal > _DEAD, alive)
    y = jnp.where(alive[..., None], y, main.centre[None])
    logs = jax.vmap(lambda y: aid.log_density(groups, y, main.centre))(y)
    shares = jnp.where(coarse, normal, nodes.weights(stop_gradient(logs), offsets))
    shares = jnp.where(alive, shares - normal * jax.vmap(aid.excess)(z), 0)
    return jnp.sum(shares * jnp.exp(jnp.where(shares != 0, logs - stop_gradient(logs), 0)), axis=0)
