"""What no number of nodes would mend, and the failure that names the worst group."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.integration.latent.groups import GOLDEN, Groups
from jaxmc.integration.latent.newton import Laplace, times
from jaxmc.integration.latent.refinement import GROSS, Sums
from jaxmc.integration.latent.search import Found
from jaxmc.numerics.floats import eps
from jaxmc.status import Fault, Status

# A later cause may explain an earlier one, so it is told first.
_CAUSES = (
    Status.OK,
    Status.NOT_CONVERGED,
    Status.PRECISION_LIMIT,
    Status.NOT_INTEGRABLE,
    Status.NAN_DENSITY,
    Status.NOT_INDEPENDENT,
    Status.BAD_START,
)
# A density at the last float of its range must be below this log fraction of its peak.
_VANISHED = -7


class Flaws(NamedTuple):
    """Each group's place in `_CAUSES`, and the part of its error that a rule cannot see."""

    ranks: Array
    errors: Array

    @staticmethod
    def of(groups: Groups, found: Found) -> "Flaws":
        """From two more points about each group's main mode."""
        main, (count, dim) = found.main, groups.shape
        # Unequal steps, whose effects on another group's term cannot cancel.
        turns = jnp.arange(count * dim, dtype=main.centre.dtype).reshape(count, dim) * GOLDEN
        step = main.exact_step(times(main.scale, (0.5 + turns - jnp.floor(turns)) / dim**0.5))
        sides, coupled = groups.at_two_places(main.centre - step, main.centre + step)
        cut_off = groups.density_at_edges(main.centre) - main.log_density - main.log_det / dim
        causes = {
            Status.NAN_DENSITY: ~(main.log_density < jnp.inf),
            Status.BAD_START: main.log_density == -jnp.inf,
            Status.PRECISION_LIMIT: jnp.isnan(main.log_det),
            Status.NOT_INDEPENDENT: coupled,
            Status.NOT_INTEGRABLE: found.unbounded | ((cut_off > _VANISHED) & ~main.is_coarse),
        }
        ranks = functools.reduce(jnp.maximum, (_rank(*cause) for cause in causes.items()))
        blur = jnp.where(main.is_coarse | _is_normal(main, step, sides), 0, main.grain**2 / 4)
        return Flaws(ranks, blur + jnp.exp(found.log_lost - main.log_mass))

    @property
    def none(self) -> Array:
        """Whether no group has failed."""
        return jnp.max(self.ranks) == 0

    def fault(self, groups: Groups, found: Found, sums: Sums, tol: Array) -> Fault:
        """The latest cause, in the group with the largest error among those that have it."""
        is_nan = sums.extremes.has_nan & ~found.main.is_coarse
        is_gross = ~(sums.error <= GROSS * jnp.maximum(tol, sums.rounding))
        is_worst = ~(sums.errors < jnp.max(sums.errors))
        later = [
            _rank(Status.NAN_DENSITY, is_nan & (self.ranks == 0)),
            _rank(Status.PRECISION_LIMIT, is_gross & is_worst & (found.main.grain > 1e-3)),
            _rank(Status.NOT_CONVERGED, is_gross),
        ]
        ranks = functools.reduce(jnp.maximum, later, self.ranks)
        status = jnp.array(_CAUSES)[jnp.max(ranks).astype(jnp.uint32)]
        group = jnp.argmax(jnp.where(ranks == jnp.max(ranks), sums.errors, -1))
        mode = groups.point(found.main.centre)
        point = mode if groups.single else jax.tree.map(lambda x: x[group], mode)
        return Fault.when(status > 0, status, point, sums.error).in_group(group)


def _rank(cause: Status, holds: Array) -> Array:
    return jnp.where(holds, _CAUSES.index(cause), 0).astype(jnp.float32)


def _is_normal(main: Laplace, step: Array, sides: Array) -> Array:
    """Whether the approximation holds a step to each side. If so, rounded nodes do no harm."""
    squares = main.squared_distance(main.centre + step)
    falls = main.log_density[None] - sides
    slack = 0.06 * jnp.sqrt(squares) + 16 * eps(falls) * jnp.abs(sides[0])
    is_level = jnp.abs(falls[0] - falls[1]) < slack
    return is_level & (jnp.abs(falls[0] + falls[1] - squares) < 0.01 * squares)
