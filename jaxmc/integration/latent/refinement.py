"""Sums a rule over every group, level after level, until the total is within its tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import iterate
from jaxmc.core.pytree import blank, select
from jaxmc.integration.latent.groups import Groups
from jaxmc.integration.latent.newton import Laplace, times
from jaxmc.integration.latent.rules import Rule
from jaxmc.integration.latent.search import Components, Found
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special.normal import LOG_SQRT_2PI

# An error of more than this many tolerances is a failure.
GROSS = 10
# A node holds mass if its weight is above this fraction of Laplace's estimate.
_LIVE = 1e-6


class Nodes(NamedTuple):
    """All that places the nodes of a rule. Weights are relative to exp(log_unit)."""

    components: Components
    shifts: Array
    log_unit: Array

    @staticmethod
    def of(found: Found, shifts: Array) -> "Nodes":
        """With Laplace's estimate as the unit."""
        dim = found.main.centre.shape[1]
        return Nodes(found.components, shifts, found.main.log_mass + dim * LOG_SQRT_2PI)

    def place(self, index: Array, z: Array, log_jacobian: Array) -> tuple[Array, Array]:
        """A component's coordinates for `z`, and their log weight less their log density."""
        component = Laplace(self.components.each.packed[index.astype(jnp.uint32)])
        z, log_pull = self.components.focused(index, z)
        y, log_jacobian = component.place(z), log_jacobian + log_pull
        log_share = self.components.log_share(index, y)
        # A narrow group's nodes are rounded. Its density is carried back to them as a normal's.
        meant, rounded = jnp.sum(z * z, axis=-1), component.squared_distance(y)
        mended = (
            jnp.where(
                (jnp.minimum(meant, rounded) < 64) & (log_share > -jnp.inf), rounded - meant, 0
            )
            / 2
        )
        return y, log_jacobian + component.log_det + log_share - self.log_unit + mended

    def block(self, rule: Rule, number: Array) -> tuple[Array, Array, Array, Array]:
        """`z`, its log Jacobian, and their `place`. The components take the blocks in turn."""
        own, index = (f(number, self.components.used) for f in (jax.lax.div, jax.lax.rem))
        z, log_jacobians = rule.nodes(self.shifts, own, self.log_unit.dtype)
        return z, log_jacobians, *jax.vmap(self.place, (None, 0, 0))(index, z, log_jacobians)


def normal_weights(main: Laplace, y: Array, offsets: Array) -> tuple[Array, Array]:
    """Nodes as `main` standardises them after rounding, and the weights that it would give them."""
    z = times(main.whiten, y - main.centre)
    return z, jnp.exp(main.log_density - jnp.sum(z * z, axis=1) / 2 + offsets)


class Extremes(NamedTuple):
    """The largest of some figures over each group's nodes. A nearness is 1 / (1 + |z|^2).

    Attributes:
        weight: Of any node.
        reach: The 1 + |z|^2 of a node that holds mass.
        nan: The nearness of a log density that is NaN or +inf.
        wall: That of one that is not finite.
    """

    weight: Array
    reach: Array
    nan: Array
    wall: Array

    @property
    def has_nan(self) -> Array:
        """Whether a NaN is next to mass. Far beyond it a formula may overflow, harmlessly."""
        return self.nan * self.reach > 0.5


class Sums(NamedTuple):
    """The state of a refinement, with arrays for all groups.

    Attributes:
        size: The nodes of each component so far.
        tallies: The rule's own sums.
        extremes: See `Extremes`.
        moments: Sums of (1, z) (1, z)^T under `normal_weights`. They are not compiled unless read.
        total: The sum of the weights.
        terms: The log integrals.
        errors: Theirs.
    """

    size: Array
    tallies: Array
    extremes: Extremes
    moments: Array
    total: Array
    terms: Array
    errors: Array

    @property
    def error(self) -> Array:
        """Of the sum of the terms."""
        return jnp.sqrt(jnp.sum(self.errors**2))

    @property
    def rounding(self) -> Array:
        """The same constants round alike in every group, so this adds up in full."""
        return eps(self.terms) * jnp.sum(2 + jnp.abs(self.terms))


def _moments(z: Array, weights: Array) -> Array:
    """Only a rule of few dimensions needs them."""
    factors = [1, *jnp.moveaxis(z, -1, 0)] if z.shape[-1] <= 3 else [1]
    # Product by product. JAX 0.10.2 gets a large sum of two broadcast factors wrong on a CPU.
    products = jnp.stack([weights * a * b for a in factors for b in factors])
    return jnp.sum(products, axis=1).reshape(len(factors), len(factors), -1)


def refine(
    groups: Groups, rule: Rule, nodes: Nodes, main: Laplace, tol: Array, worth_it: Array
) -> Sums:
    """Takes the rule's first level, and further ones if that is `worth_it`.

    The weights of a coarse group are only rounding, so it keeps Laplace's estimate.
    """
    used, ones = nodes.components.used, jnp.ones_like(nodes.log_unit)

    def weigh(number: Array, size: Array) -> tuple[Array, Array, Array]:
        z, log_jacobians, y, offsets = nodes.block(rule, number)
        log_densities, squares = jax.vmap(groups)(y), jnp.sum(z * z, axis=-1)
        is_nan, nearness = ~(log_densities < jnp.inf), 1 / (1 + squares)
        weights = jnp.where(is_nan, 0, jnp.exp(log_densities + offsets))
        normal = jnp.exp(log_jacobians - squares / 2 - rule.dim * LOG_SQRT_2PI) / used
        figures = [
            weights,
            jnp.where(weights > _LIVE * size, 1 + squares, 0),
            jnp.where(is_nan, nearness, 0),
            jnp.where(jnp.isfinite(log_densities), 0, nearness),
        ]
        tallies = rule.tally(jax.lax.div(number, used), size, weights, normal)
        z, normal = jax.vmap(normal_weights, (None, 0, 0))(main, y, offsets)
        return tallies, jnp.max(jnp.stack(figures), axis=1), _moments(z, normal)

    def next_level(sums: Sums, _: Array) -> Sums:
        size = jnp.maximum(sums.size * rule.growth, rule.first)

        def add(number: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
            tallies, extremes, moments = weigh(number, size)
            return so_far[0] + tallies, jnp.maximum(so_far[1], extremes), so_far[2] + moments

        first, last = (rule.blocks(x) * used for x in (sums.size, size))
        before = rule.refined(sums.tallies), jnp.stack(sums.extremes), sums.moments
        tallies, extremes, moments = jax.lax.fori_loop(first, last, add, before)
        total, estimates, errors = rule.estimate(tallies, size)
        total, estimates, errors = select(
            main.is_coarse, (ones, 0 * ones, ones), (total, estimates, errors)
        )
        return Sums(
            size, tallies, Extremes(*extremes), moments, total, nodes.log_unit + estimates, errors
        )

    def going(sums: Sums) -> Array:
        excess = sums.error / jnp.maximum(tol, sums.rounding)
        has_room = (sums.size < rule.most) & ~rule.is_hopeless(sums.size, excess / GROSS)
        return worth_it & has_room & (excess > 1)

    zeros, none = jnp.zeros_like(nodes.log_unit), jnp.int32(0)
    weights = jnp.broadcast_to(zeros, (rule.block, len(zeros)))
    tallies = blank(jax.eval_shape(rule.tally, none, none, weights, weights))
    moments = blank(jax.eval_shape(_moments, main.centre[None], zeros[None]))
    start = Sums(none, tallies, Extremes(*[zeros] * 4), moments, zeros, zeros, zeros)
    return iterate(next_level, start, going, at_least_once=True)[0]
