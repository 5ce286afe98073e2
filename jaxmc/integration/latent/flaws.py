"""What no number of nodes would mend, and the failure that names the worst group."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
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
# The log share of the mass that may lie beyond a NaN.
_HARMLESS = -11


class Flaws(NamedTuple):
    """What is known of each group before its rule runs.

    Attributes:
        ranks: The place of its failure in `_CAUSES`.
        errors: The part of its error that a rule cannot see.
        noise: The rounding of its log density, beyond that of one float.
    """

    ranks: Array
    errors: Array
    noise: Array

    @staticmethod
    def of(groups: Groups, found: Found) -> "Flaws":
        """From five close points on each side of each group's main mode."""
        main, (count, dim) = found.main, groups.shape
        # Unequal steps, whose effects on another group's term cannot cancel.
        turns = jnp.arange(count * dim, dtype=main.centre.dtype).reshape(count, dim) * GOLDEN
        step = main.exact_step(times(main.scale, (0.5 + turns - jnp.floor(turns)) / dim**0.5))
        multiples = np.outer([1, -1], 1 + 0.012 * np.arange(5)).astype(step.dtype).reshape(-1, 1, 1)
        places = main.centre[None] + multiples * step[None]
        logs, coupled = groups.at_places(places)
        squares = jax.vmap(main.squared_distance)(places)
        gaps = (logs - main.log_density[None] + squares / 2).reshape(2, 5, count)

        cut_off = groups.density_at_edges(main.centre) - main.log_density - main.log_det / dim
        is_stuck = jnp.isnan(main.log_det)
        causes = {
            Status.NAN_DENSITY: ~(main.log_density < jnp.inf),
            Status.BAD_START: main.log_density == -jnp.inf,
            Status.PRECISION_LIMIT: is_stuck,
            Status.NOT_INDEPENDENT: coupled,
            Status.NOT_INTEGRABLE: found.unbounded
            | (is_stuck & (main.log_density > 0))
            | ((cut_off > _VANISHED) & ~main.is_coarse),
        }
        ranks = functools.reduce(jnp.maximum, (_rank(*cause) for cause in causes.items()))
        blur = jnp.where(main.is_coarse | _is_normal(gaps[:, 0], squares[0]), 0, main.grain**2 / 4)
        errors = blur + jnp.exp(found.log_lost - main.log_mass)
        return Flaws(ranks, errors, _noise(main, gaps, squares[-1]))

    @property
    def none(self) -> Array:
        """Whether no group has failed."""
        return jnp.max(self.ranks) == 0

    def fault(self, groups: Groups, found: Found, sums: Sums, tol: Array) -> Fault:
        """The latest cause, in the group with the largest error among those that have it."""
        is_nan = _nan_borders_on_mass(groups, found.main, sums)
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


def _is_normal(gaps: Array, squares: Array) -> Array:
    """Whether the approximation holds a step to each side. If so, rounded nodes do no harm."""
    is_level = jnp.abs(gaps[0] - gaps[1]) < 0.06 * jnp.sqrt(squares) + 16 * eps(gaps) * squares
    return is_level & (jnp.abs(gaps[0] + gaps[1]) < 0.01 * squares)


def _noise(main: Laplace, gaps: Array, squares: Array) -> Array:
    """A long sum or a cancellation rounds more than its result shows, and with a bias.

    A fourth difference of noise is 8 times its size. A kink would spoil one side alone.
    """
    sides = jnp.abs(sum(x * gaps[:, i] for i, x in enumerate((1, -4, 6, -4, 1)))) / 4
    grain = eps(gaps) * (1 + jnp.abs(main.log_density))
    noise = jnp.minimum(jnp.minimum(*sides) - 4 * (grain + eps(gaps) * squares), 1e4 * grain)
    # That of a coarse group stands for the error of Laplace's estimate too.
    return jnp.maximum(jnp.where(noise > 0, noise, 0), main.is_coarse)


def _nan_borders_on_mass(groups: Groups, main: Laplace, sums: Sums) -> Array:
    """Whether the density has yet to vanish where it turns NaN, on the way to the nearest NaN.

    Far from the mass a formula may overflow, harmlessly.
    """
    has_nan = (sums.nearest_nan[:, 0] < jnp.inf) & ~main.is_coarse

    def look(_: Array) -> Array:
        way = jnp.where(has_nan[:, None], sums.nearest_nan[:, 1:] - main.centre, 0)
        fractions = (np.arange(32, dtype=way.dtype) / 31)[:, None] ** 2
        places = main.centre[None] + fractions[..., None] * way[None]
        logs = jax.vmap(groups)(places) - main.log_density[None]
        first = jnp.min(jnp.where(logs < jnp.inf, 2, fractions), axis=0, keepdims=True)
        last = jnp.max(jnp.where(fractions < first, fractions, 0), axis=0, keepdims=True)
        level = jnp.max(jnp.where(fractions == last, logs, -jnp.inf), axis=0)
        distance = last[0] * jnp.sqrt(main.squared_distance(main.centre + way))
        return has_nan & ~(level + jnp.log1p(distance) < _HARMLESS)

    return lazy_cond(jnp.any(has_nan), look, has_nan)
