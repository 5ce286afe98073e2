"""A mixture as it is fitted: a product and a multivariate t for each peak, refitted by EM."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxmc.adapt.axes.axis import AxisMap
from jaxmc.adapt.axes.peaks import Peak
from jaxmc.adapt.axes.pilot import ROUND, Pilot
from jaxmc.adapt.axes.proposal import AxisMixture
from jaxmc.adapt.axes.scales import Range
from jaxmc.adapt.axes.section import Section, defended
from jaxmc.adapt.em import m_step
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import select, take, tree_map
from jaxmc.numerics.cholesky import matmul, squared_lengths
from jaxmc.numerics.logspace import log_sum, normalize, safe_log
from jaxmc.status import Fault

PLACES = 8
# Weights are multiples of 1 / _GRAIN, so that Sobol points fill each component exactly.
_GRAIN, _DEFENSIVE_GRAINS = 64, 4
# A marginal is corrected by so many smooth terms, and lowered by at most this factor a round.
_HATS, _MOST_CUT = 17, 0.3
# A peak with less of the mass gets no component; and a t, with less of its peak's.
_LEAST_MASS, _LEAST_TILTED = 1e-8, 0.05
# The degrees of freedom of each t, which is for peaks that are tilted or have heavy tails.
_DF = 2


class PeakFit(NamedTuple):
    """What covers one peak; or one a row.

    Attributes:
        centre: The peak; infinite in a free place.
        scales: Its widths.
        log_mass: What it holds of the integral.
        tilted_fraction: The fraction of that in its t. The product has the rest.
        mean: Of that t.
        cholesky: Likewise.
        nodes: The product's, for each coordinate, as in a `Section`.
        log_densities: Likewise, with their defences.
        live: Likewise.
    """

    centre: Array
    scales: Array
    log_mass: Array
    tilted_fraction: Array
    mean: Array
    cholesky: Array
    nodes: Array
    log_densities: Array
    live: Array

    @staticmethod
    def of(pilot: Pilot, peak: Peak) -> "PeakFit":
        """Where the peak is tilted, its t starts with most of the points."""
        sections, (scales, correlations, _, tilt) = peak.sections, peak.shape
        log_densities = jax.vmap(Section.defended, (0, 0, None))(sections, pilot.spans, len(scales))
        # Sections are narrower than marginals, by the determinant of the correlations.
        lengths = jnp.linalg.norm(
            solve_triangular(
                correlations, jnp.eye(len(correlations), dtype=correlations.dtype), lower=True
            ),
            axis=0,
        )
        log_mass = peak.log_mass + jnp.sum(jnp.log(jnp.diag(correlations) * lengths))
        tilted_fraction = jnp.where(tilt < 0.02, 0, jnp.clip(jnp.nan_to_num(tilt), 0.25, 0.9))
        return PeakFit(
            peak.centre,
            scales,
            log_mass,
            tilted_fraction,
            peak.centre,
            0.85 * scales[:, None] * correlations,
            sections.nodes,
            log_densities,
            sections.live,
        )


class PeakFits(NamedTuple):
    """The first rows are `used`. `reach` and `fault` are of the first peak's sections."""

    rows: PeakFit
    used: Array
    reach: Array
    unsure: Array
    fault: Fault

    @staticmethod
    def none(pilot: Pilot) -> "PeakFits":
        """With no component."""
        dim, zero = pilot.low.size, jnp.zeros((), pilot.low.dtype)
        far, table = jnp.full(dim, zero + jnp.inf), jnp.full((dim, ROUND), zero)
        standard = table[:, 0], jnp.eye(dim, dtype=zero.dtype)
        free = PeakFit(
            far, table[:, 0] + 1, -far[0], zero, *standard, table, table, table[:, 1:] > 0
        )
        rows = tree_map(lambda x: jnp.broadcast_to(x, (PLACES, *x.shape)), free)
        return PeakFits(rows, jnp.int32(0), table[:, :2], zero, Fault.none())

    def grown(self, pilot: Pilot, peak: Peak) -> tuple["PeakFits", Array]:
        """With a component for the peak, and whether it was new and worth one."""
        rows, one, first = self.rows, PeakFit.of(pilot, peak), self.used == 0
        known = jnp.any(jnp.all(jnp.abs(one.centre[None] - rows.centre) < rows.scales, axis=1))
        fraction = jnp.exp(one.log_mass - jnp.logaddexp(log_sum(rows.log_mass), one.log_mass))
        own = peak.sections.ends.reach, peak.sections.fault.any()
        new = first | ~known & (fraction > _LEAST_MASS) & own[1].ok
        reach, fault = select(first, own, (self.reach, self.fault))
        unsure = self.unsure + jnp.nan_to_num(fraction) * (
            jnp.sum(peak.sections.unsure) - self.unsure
        )
        grown = PeakFits(_put(rows, self.used, one), self.used + 1, reach, unsure, fault)
        return select(new, grown, self), new

    def dist(self, pilot: Pilot) -> AxisMixture:
        """With a defensive weight: uniform if the box is finite, and else in the first t."""
        rows = self.rows
        tilted_fraction = jnp.where(rows.tilted_fraction < _LEAST_TILTED, 0, rows.tilted_fraction)
        masses = jnp.tile(jnp.exp(normalize(rows.log_mass)[0]), 2) * jnp.append(
            1 - tilted_fraction, tilted_fraction
        )
        used = masses > 0
        spare = _GRAIN - _DEFENSIVE_GRAINS - jnp.sum(used, dtype=masses.dtype)
        grains = jnp.append(jnp.diff(jnp.round(jnp.cumsum(masses) * spare), prepend=0) + used, 0)
        weights = (
            grains.at[jnp.where(pilot.finite, 2 * PLACES, PLACES)].add(_DEFENSIVE_GRAINS) / _GRAIN
        )
        axes = jax.vmap(jax.vmap(AxisMap.of), (0, 0, 0, None))(
            rows.nodes, rows.log_densities, rows.live, self.reach
        )
        tilted = StudentMixture(jnp.ones_like(rows.log_mass), rows.mean, rows.cholesky, _DF)
        parts = tree_map(
            jnp.nan_to_num, (weights, axes, self.reach, tilted._replace(weights=weights[PLACES:-1]))
        )
        return AxisMixture((pilot.low, pilot.high), *parts, self.fault)

    def refitted(
        self,
        pilot: Pilot,
        dist: AxisMixture,
        x: Array,
        log_dist: Array,
        weights: Array,
        poor: Array,
    ) -> "PeakFits":
        """A step of EM from weighted draws of `dist`. If that was `poor`, every t is tried."""

        def update(place: Array, rows: PeakFit) -> PeakFit:
            one = take(rows, place)
            assert dist._tilted is not None
            old = take(dist._tilted._components(), place)
            z = old.whiten(x.T)
            parts = (
                jax.vmap(dist._log_product, (0, None, None))(x, None, place),
                old.log_density(squared_lengths(z)),
            )
            product, tilted = (jnp.nan_to_num(jnp.exp(part - log_dist), posinf=0) for part in parts)
            mass = jnp.sum(weights * (product + tilted))
            own_weights = weights * (product + tilted) / jnp.maximum(mass, 1e-30)
            tables = (
                pilot.spans,
                x.T,
                take(dist._axes, place),
                one.log_densities,
                one.live,
                self.reach,
            )
            wanted, drawn = (
                y / jnp.maximum(jnp.sum(y), 1e-30) for y in (weights * product, product)
            )
            tilted_fraction = jnp.clip(
                jnp.sum(weights * tilted) / jnp.maximum(mass, 1e-30), 0, 0.95
            )
            z = jnp.where(own_weights[None] > 0, z, 0)
            mean, cholesky, _ = m_step(old, z, own_weights, robustness=_DF, prior_count=len(z) ** 2)
            one = one._replace(
                # A component that this round's draws passed by may still hold mass.
                log_mass=jnp.maximum(
                    safe_log(mass) + log_sum(self.rows.log_mass), one.log_mass - 1
                ),
                tilted_fraction=jnp.where(poor, jnp.maximum(tilted_fraction, 0.5), tilted_fraction),
                mean=mean,
                cholesky=cholesky,
                log_densities=jax.lax.map(
                    lambda row: _corrected(wanted, drawn, len(x.T), *row), tables
                ),
            )
            return _put(rows, place, one)

        return self._replace(rows=over_flagged(jnp.arange(PLACES) < self.used, update, self.rows))


def _put(rows: PeakFit, place: Array, one: PeakFit) -> PeakFit:
    return tree_map(lambda table, row: table.at[place].set(row), rows, one)


def _corrected(
    wanted: Array,
    drawn: Array,
    dim: int,
    span: Range,
    x: Array,
    axis: AxisMap,
    log_densities: Array,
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
    log_densities += matmul(
        basis(jnp.arange(ROUND)), trust * jnp.log(jnp.maximum(need / have, _MOST_CUT))
    )
    return defended(span, axis.nodes, log_densities, live, reach, 4 * dim)
