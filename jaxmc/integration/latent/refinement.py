"""Sums a rule over every group, level after level, until the total is within its tolerance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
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


class Nodes(NamedTuple):
    """All that places the nodes of a rule, and scales their weights.

    A log weight is (log density - `log_peak`) + offset. Large logs thus cancel before they round.
    """

    components: Components
    shifts: Array
    log_peak: Array
    log_unit: Array

    @staticmethod
    def of(found: Found, shifts: Array) -> "Nodes":
        """With weights relative to Laplace's estimate."""
        log_unit = found.main.log_det + found.main.dim * LOG_SQRT_2PI
        return Nodes(found.components, shifts, found.main.log_density, log_unit)

    def weights(self, log_densities: Array, offsets: Array) -> Array:
        """Of a block. A node whose log density is NaN or +inf has none."""
        relative = log_densities - self.log_peak[None]
        return jnp.where(relative < jnp.inf, jnp.exp(relative + offsets), 0)

    def place(self, index: Array, z: Array, log_jacobian: Array) -> tuple[Array, Array]:
        """A component's coordinates for `z`, and their offsets."""
        component = self.components.at(index)
        z, log_pull = self.components.focused(index, z)
        y, log_jacobian = component.place(z), log_jacobian + log_pull
        log_share = self.components.log_share(index, y)
        # A narrow group's nodes are rounded. Its density is carried back to them as a normal's.
        meant, rounded = jnp.sum(z * z, axis=-1), component.squared_distance(y)
        is_near = (jnp.minimum(meant, rounded) < 64) & (log_share > -jnp.inf)
        mended = jnp.where(is_near, rounded - meant, 0) / 2
        return y, log_jacobian + component.log_det + log_share - self.log_unit + mended

    def block(self, rule: Rule, number: Array) -> tuple[Array, Array, Array, Array]:
        """`z`, its log Jacobian, and their `place`. The components take the blocks in turn."""
        own, index = (f(number, self.components.used) for f in (jax.lax.div, jax.lax.rem))
        z, log_jacobians = rule.nodes(self.shifts, own, self.log_unit.dtype)
        return z, log_jacobians, *jax.vmap(self.place, (None, 0, 0))(index, z, log_jacobians)


def normal_weights(main: Laplace, y: Array, offsets: Array) -> tuple[Array, Array]:
    """Nodes as `main` standardises them after rounding, and the weights that it would give them."""
    z = times(main.whiten, y - main.centre)
    return z, jnp.exp(offsets - jnp.sum(z * z, axis=1) / 2)


class Sums(NamedTuple):
    """The state of a refinement, with arrays for all groups.

    Attributes:
        size: The nodes of each component so far.
        tallies: The rule's own sums.
        moments: Sums of (1, z) (1, z)^T under `normal_weights`.
        largest: The largest weight.
        nearest_wall: The least |z|^2 of a node whose log density is not finite.
        nearest_nan: That of one where it is NaN or +inf, and then that node's coordinates.
        total: The sum of the weights.
        terms: The log integrals.
        errors: Theirs.
        noise: The rounding of each log density, beyond that of one float.
    """

    size: Array
    tallies: Array
    moments: Array
    largest: Array
    nearest_wall: Array
    nearest_nan: Array
    total: Array
    terms: Array
    errors: Array
    noise: Array

    @property
    def error(self) -> Array:
        """Of the sum of the terms."""
        return jnp.sqrt(jnp.sum(self.errors**2))

    @property
    def rounding(self) -> Array:
        """The same constants round alike in every group, so this adds up in full."""
        return jnp.sum(eps(self.terms) * (2 + jnp.abs(self.terms)) + self.noise)


def _moments(z: Array, weights: Array) -> Array:
    """A rule of many dimensions needs only the first."""
    factors = [1, *jnp.moveaxis(z, -1, 0)] if z.shape[-1] <= 3 else [1]
    # Product by product. JAX 0.10.2 gets a large sum of two broadcast factors wrong on a CPU.
    products = jnp.stack([weights * a * b for a in factors for b in factors])
    return jnp.sum(products, axis=1).reshape(len(factors), len(factors), -1)


def refine(
    groups: Groups,
    rule: Rule,
    nodes: Nodes,
    main: Laplace,
    noise: Array,
    tol: Array,
    worth_it: Array,
) -> Sums:
    """Takes the rule's first level, and further ones if that is `worth_it`.

    The weights of a coarse group are only rounding, so it keeps Laplace's estimate.
    """
    used, zeros = nodes.components.used, jnp.zeros_like(nodes.log_unit)

    def add_block(number: Array, sums: Sums) -> Sums:
        z, log_jacobians, y, offsets = nodes.block(rule, number)
        logs, squares = jax.vmap(groups)(y), jnp.sum(z * z, axis=-1)
        weights = nodes.weights(logs, offsets)
        standard = jnp.exp(log_jacobians - squares / 2 - rule.dim * LOG_SQRT_2PI) / used
        tallies = rule.tally(jax.lax.div(number, used), sums.size, weights, standard)
        moments = _moments(*jax.vmap(normal_weights, (None, 0, 0))(main, y, offsets))
        walls = jnp.min(jnp.where(jnp.isfinite(logs), jnp.inf, squares), axis=0)

        def with_nans(known: Array) -> Array:
            nans = jnp.concatenate([jnp.where(logs < jnp.inf, jnp.inf, squares)[..., None], y], -1)
            nans = jnp.concatenate([known[None], nans])
            return jnp.take_along_axis(nans, jnp.argmin(nans[..., :1], 0, keepdims=True), 0)[0]

        return sums._replace(
            tallies=sums.tallies + tallies,
            moments=sums.moments + moments,
            largest=jnp.maximum(sums.largest, jnp.max(weights, axis=0)),
            nearest_wall=jnp.minimum(sums.nearest_wall, walls),
            nearest_nan=lazy_cond(jnp.min(walls) < jnp.inf, with_nans, sums.nearest_nan),
        )

    def next_level(sums: Sums, _: Array) -> Sums:
        size = jnp.maximum(sums.size * rule.growth, rule.first)
        first, last = (rule.blocks(x) * used for x in (sums.size, size))
        sums = sums._replace(size=size, tallies=rule.refined(sums.tallies))
        sums = jax.lax.fori_loop(first, last, add_block, sums)
        found = rule.estimate(sums.tallies, size)
        laplace = sums.moments[0, 0], zeros, zeros
        total, estimates, errors = select(main.is_coarse, laplace, found)
        terms = nodes.log_peak + (nodes.log_unit + estimates)
        return sums._replace(total=total, terms=terms, errors=errors)

    def going(sums: Sums) -> Array:
        excess = sums.error / jnp.maximum(tol, sums.rounding)
        has_room = (sums.size < rule.most) & ~rule.is_hopeless(sums.size, excess / GROSS)
        return worth_it & has_room & (excess > 1)

    none = jnp.int32(0)
    weights = jnp.broadcast_to(zeros, (rule.block, len(zeros)))
    tallies = blank(jax.eval_shape(rule.tally, none, none, weights, weights))
    moments = blank(jax.eval_shape(_moments, main.centre[None], zeros[None]))
    no_nan = jnp.full((len(zeros), 1 + rule.dim), jnp.inf, zeros.dtype)
    start = Sums(none, tallies, moments, zeros, zeros + jnp.inf, no_nan, zeros, zeros, zeros, noise)
    return iterate(next_level, start, going, at_least_once=True)[0]
