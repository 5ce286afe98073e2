"""A mixture as it is fitted: a product and an ellipse for each peak, refitted by EM."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import select, take, tree_map
from jaxmc.integration.adaptive.axis import Axis
from jaxmc.integration.adaptive.ellipse import Ellipse
from jaxmc.integration.adaptive.peaks import Peak
from jaxmc.integration.adaptive.pilot import ROUND, Pilot
from jaxmc.integration.adaptive.proposal import LearntProposal
from jaxmc.integration.adaptive.scales import Range
from jaxmc.integration.adaptive.section import Section, defended
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import log_sum, normalize, safe_log
from jaxmc.status import Fault

PLACES = 8
# Shares are multiples of 1 / _GRAIN, so that Sobol points fill each component exactly.
_GRAIN, _GUARD_GRAINS = 64, 4
# A marginal is corrected by so many smooth terms, and lowered by at most this factor a round.
_HATS, _MOST_CUT = 17, 0.3
# A peak with less of the mass gets no component; and an ellipse, with less of its peak's.
_LEAST_SHARE, _LEAST_ROUND = 1e-8, 0.05


class Component(NamedTuple):
    """What covers one peak; or one a row.

    Attributes:
        centre: The peak; infinite in a free place.
        scales: Its widths.
        log_mass: What it holds of the integral.
        roundness: The ellipse's share of that. The product has the rest.
        ellipse: That ellipse.
        nodes: The product's, for each coordinate, as in a `Section`.
        heights: Likewise, with their defences.
        live: Likewise.
    """

    centre: Array
    scales: Array
    log_mass: Array
    roundness: Array
    ellipse: Ellipse
    nodes: Array
    heights: Array
    live: Array

    @staticmethod
    def of(pilot: Pilot, peak: Peak) -> "Component":
        """Where the peak is tilted, its ellipse starts with most of the points."""
        sections, (scales, root, _, tilt) = peak.sections, peak.shape
        heights = jax.vmap(Section.defended, (0, 0, None))(sections, pilot.spans, len(scales))
        # Sections are narrower than marginals, by the determinant of the correlations.
        lengths = jnp.linalg.norm(Ellipse.of(peak.centre, root).inverse, axis=0)
        log_mass = peak.log_mass + jnp.sum(jnp.log(jnp.diag(root) * lengths))
        roundness = jnp.where(tilt < 0.02, 0, jnp.clip(jnp.nan_to_num(tilt), 0.25, 0.9))
        ellipse = Ellipse.of(peak.centre, 0.85 * scales[:, None] * root)
        return Component(
            peak.centre,
            scales,
            log_mass,
            roundness,
            ellipse,
            sections.nodes,
            heights,
            sections.live,
        )


class Components(NamedTuple):
    """The first rows are `used`. `reach` and `fault` are of the first peak's sections."""

    rows: Component
    used: Array
    reach: Array
    unsure: Array
    fault: Fault

    @staticmethod
    def none(pilot: Pilot) -> "Components":
        """With no component."""
        dim, zero = pilot.low.size, jnp.zeros((), pilot.low.dtype)
        far, table = jnp.full(dim, zero + jnp.inf), jnp.full((dim, ROUND), zero)
        ellipse = Ellipse(table[:, 0], *[jnp.eye(dim, dtype=zero.dtype)] * 2)
        free = Component(
            far, table[:, 0] + 1, -far[0], zero, ellipse, table, table, table[:, 1:] > 0
        )
        rows = tree_map(lambda x: jnp.broadcast_to(x, (PLACES, *x.shape)), free)
        return Components(rows, jnp.int32(0), table[:, :2], zero, Fault.none())

    def grown(self, pilot: Pilot, peak: Peak) -> tuple["Components", Array]:
        """With a component for the peak, and whether it was new and worth one."""
        rows, one, first = self.rows, Component.of(pilot, peak), self.used == 0
        known = jnp.any(jnp.all(jnp.abs(one.centre[None] - rows.centre) < rows.scales, axis=1))
        share = jnp.exp(one.log_mass - jnp.logaddexp(log_sum(rows.log_mass), one.log_mass))
        own = peak.sections.ends.reach, peak.sections.fault.any()
        new = first | ~known & (share > _LEAST_SHARE) & own[1].ok
        reach, fault = select(first, own, (self.reach, self.fault))
        unsure = self.unsure + jnp.nan_to_num(share) * (jnp.sum(peak.sections.unsure) - self.unsure)
        grown = Components(_put(rows, self.used, one), self.used + 1, reach, unsure, fault)
        return select(new, grown, self), new

    def dist(self, pilot: Pilot) -> LearntProposal:
        """With a guard: the uniform distribution if the box is finite, and else the first ellipse."""
        rows = self.rows
        roundness = jnp.where(rows.roundness < _LEAST_ROUND, 0, rows.roundness)
        masses = jnp.tile(jnp.exp(normalize(rows.log_mass)[0]), 2) * jnp.append(
            1 - roundness, roundness
        )
        used = masses > 0
        spare = _GRAIN - _GUARD_GRAINS - jnp.sum(used, dtype=masses.dtype)
        grains = jnp.append(jnp.diff(jnp.round(jnp.cumsum(masses) * spare), prepend=0) + used, 0)
        shares = grains.at[jnp.where(pilot.finite, 2 * PLACES, PLACES)].add(_GUARD_GRAINS) / _GRAIN
        axes = jax.vmap(jax.vmap(Axis.of), (0, 0, 0, None))(
            rows.nodes, rows.heights, rows.live, self.reach
        )
        parts = tree_map(jnp.nan_to_num, (shares, axes, self.reach, rows.ellipse))
        return LearntProposal((pilot.low, pilot.high), *parts, self.fault)

    def refitted(
        self,
        pilot: Pilot,
        dist: LearntProposal,
        x: Array,
        log_dist: Array,
        weights: Array,
        poor: Array,
    ) -> "Components":
        """A step of EM from weighted draws of `distribution`. If that was `poor`, every ellipse is tried."""

        def update(place: Array, rows: Component) -> Component:
            one = take(rows, place)
            parts = (
                jax.vmap(f, (0, None, None))(x, None, place)
                for f in (dist._log_product, dist._log_ellipse)
            )
            square, round_ = (jnp.nan_to_num(jnp.exp(part - log_dist), posinf=0) for part in parts)
            mass = jnp.sum(weights * (square + round_))
            owned = weights * (square + round_) / jnp.maximum(mass, 1e-30)
            tables = pilot.spans, x.T, take(dist._axes, place), one.heights, one.live, self.reach
            wanted, drawn = (y / jnp.maximum(jnp.sum(y), 1e-30) for y in (weights * square, square))
            roundness = jnp.clip(jnp.sum(weights * round_) / jnp.maximum(mass, 1e-30), 0, 0.95)
            one = one._replace(
                # A component that this round's draws passed by may still hold mass.
                log_mass=jnp.maximum(
                    safe_log(mass) + log_sum(self.rows.log_mass), one.log_mass - 1
                ),
                roundness=jnp.where(poor, jnp.maximum(roundness, 0.5), roundness),
                ellipse=one.ellipse.refitted(x, owned),
                heights=jax.lax.map(lambda row: _corrected(wanted, drawn, len(x.T), *row), tables),
            )
            return _put(rows, place, one)

        return self._replace(rows=over_flagged(jnp.arange(PLACES) < self.used, update, self.rows))


def _put(rows: Component, place: Array, one: Component) -> Component:
    return tree_map(lambda table, row: table.at[place].set(row), rows, one)


def _corrected(
    wanted: Array,
    drawn: Array,
    dim: int,
    span: Range,
    x: Array,
    axis: Axis,
    heights: Array,
    live: Array,
    reach: Array,
) -> Array:
    """VEGAS's step towards a marginal, in so far as it stands out of the noise."""
    hats = jnp.linspace(0, ROUND - 1, _HATS, dtype=x.dtype)

    def basis(index: Array) -> Array:
        return jax.nn.relu(1 - jnp.abs(index.astype(x.dtype)[:, None] - hats[None]) / hats[1])

    members = basis(axis.cell_of(x))
    need, have = matmul(jnp.stack([wanted, drawn]), members) + 1 / len(x)
    noise = matmul((wanted - drawn) ** 2, members**2)
    trust = jax.nn.relu(1 - 1.5 * noise / jnp.maximum((need - have) ** 2, 1e-30))
    heights += matmul(
        basis(jnp.arange(ROUND)), trust * jnp.log(jnp.maximum(need / have, _MOST_CUT))
    )
    return defended(span, axis.nodes, heights, live, reach, 4 * dim)
