"""Refits a mixture to its own weighted draws until they are even, and warps it if that is slow."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.pytree import PyTree, select, take
from jaxmc.numerics.cholesky import triangular_root
from jaxmc.numerics.logspace import effective_size, normalize
from jaxmc.points.stream import Stream
from jaxmc.samplers.importance.blocks import in_blocks, in_one_pass, log_targets, points_of
from jaxmc.samplers.importance.fitting import LEAST_EFFICIENCY
from jaxmc.samplers.importance.population import beside_proposal
from jaxmc.samplers.importance.search.components import Components
from jaxmc.samplers.importance.search.growth import FEW_DIMENSIONS, levelled, regrown
from jaxmc.samplers.importance.search.modes import weigh_modes
from jaxmc.samplers.importance.search.peaks import Peaked, with_peaks
from jaxmc.samplers.importance.search.terrain import Particles, Sizes, Terrain, best_of_groups
from jaxmc.samplers.importance.search.warp import Warp, Warped, fit_warp
from jaxmc.samplers.importance.student_mixture import StudentMixture
from jaxmc.tracing.driver import stage

MOST_DIMENSIONS = 64
# A proposal is good with this ESS a draw, if no weight is this many times the mean.
_GOOD, _UNEVEN = 0.3, 10.0
# It ends after this many rounds without progress; three times as many while a few draws dominate.
_STALLS = 3
# A warp is refitted this many times; three times as many while it is still going down a neck.
_WARPS, _LAST_WARP = 5, 28
# After that the old components keep this share beside one that spans the whole.
_CARRIED, _LEAST_CARRIED = 0.03, 1e-4
# The shares of the components' twins, the reference, a bridge from it, and the wide guard.
_TWINS, _GUARD_SHARES = 0.1, (4 / 64, 1 / 64, 1 / 64)
_DOWN_THE_NECK = 3.5
# How many witnesses there are, their share of the weight in a fit, and how many may be uneven.
_WITNESSES, _HEARD, _MOST_EXPOSED = 2048, 0.25, 4


class Witnesses(NamedTuple):
    """Draws of the target: vectors and log densities, plain and in the warp's coordinates.

    A round's own draws can miss a region, which the next fit would then forget. Each witness
    moves to a fresh draw by Metropolis's rule, and so stays wherever the proposal is thin.
    """

    y: Array
    log_target: Array
    z: Array
    log_slopes: Array


class Fit(NamedTuple):
    """The state between rounds.

    Attributes:
        known: The components, in the warp's coordinates.
        straight: The last that had no warp.
        warps: How often the warp has been fitted.
        perplexity: The best so far, a draw. It shows progress with less noise than the ESS.
        most_log_mass: The highest log Z that any round estimated.
    """

    known: Peaked
    straight: Components
    warp: Warp
    warps: Array
    perplexity: Array
    stalls: Array
    done: Array
    most_log_mass: Array
    evaluations: Array
    witnesses: Witnesses

    @staticmethod
    def of(components: Components, population: Particles, evaluations: Array) -> "Fit":
        """Before the first round."""
        none, zero, like = jnp.int32(0), jnp.zeros_like(evaluations), components.means[0]
        known, lowest = Peaked(components, zero, none, like, zero - jnp.inf), zero - jnp.inf
        y, _, log_target = take(population, slice(None, None, len(population.y) // _WITNESSES))
        warp, seen = Warp.identity(like), Witnesses(y, log_target, y, jnp.zeros_like(log_target))
        return Fit(known, components, warp, none, zero, none, none > 0, lowest, evaluations, seen)

    def proposal(self, terrain: Terrain) -> Warped:
        """What to draw from."""
        return Warped(guarded(self.known.components, *_home(terrain, self.warps)), self.warp)


def weigh(terrain: Terrain, proposal: Warped, z: Array) -> tuple[Array, Array, Array, PyTree]:
    """For draws of the mixture: vectors, the log densities of target and proposal, and points."""
    return in_one_pass(functools.partial(_weigh, terrain, proposal), terrain.target, z)


@stage()
def _weigh(terrain: Terrain, proposal: Warped, z: Array) -> tuple[Array, Array, Array, PyTree]:
    y, log_slopes = in_blocks(functools.partial(_bent, proposal._warp), z)
    found = log_targets(terrain.target, terrain.plain, y)
    found, log_mixture = in_blocks(functools.partial(beside_proposal, proposal.mixture), z, found)
    return y, found, log_mixture - log_slopes, points_of(terrain.plain, y)


@stage()
def guarded(components: Components, centre: Array, scales: Array) -> StudentMixture:
    """The components; a wider twin of each, for tails that too few draws showed; and guards."""
    shares, means, roots = levelled(components)
    return StudentMixture.guarded(
        jnp.append(shares * (1 - _TWINS), shares * _TWINS),
        jnp.vstack([means, means]),
        jnp.concatenate([roots, roots * (1 + 3 / math.sqrt(len(centre)))]),
        (centre, jnp.diag(scales)),
        _GUARD_SHARES,
    )


def refit(stream: Stream, terrain: Terrain, starts: Array, fit: Fit, number: Array) -> Fit:
    """One round. The first also climbs from `starts`, and later ones from draws that dominate."""
    dim, proposal = starts.shape[1], fit.proposal(terrain)
    size = Sizes.of(dim).draws
    z = proposal.mixture._draw(stream.fork(number), (size,))
    y, log_target, log_proposal, _ = weigh(terrain, proposal, z)
    log_ratios = log_target - log_proposal  # A far draw may overflow in either.
    log_ratios = jnp.where(log_ratios < jnp.inf, log_ratios, -jnp.inf)
    log_weights, log_total = normalize(log_ratios)
    raw, weights = jnp.exp(log_weights), _capped(log_weights, size / 16)
    efficiency, heaviest = effective_size(raw) / size, jnp.max(raw) * size
    log_mass, old = log_total - math.log(size), fit.witnesses
    witnessed = old.log_target + old.log_slopes
    witnessed -= beside_proposal(proposal.mixture, old.z, witnessed)[1]
    exposed = jnp.sum(witnessed > log_mass + math.log(_UNEVEN)) > _MOST_EXPOSED
    good = (efficiency > _GOOD) & (heaviest < _UNEVEN) & ~exposed

    fates = stream.fork(number).uniform((_WITNESSES,), y.dtype, 1)
    moves = jnp.log(fates) < log_ratios[:_WITNESSES] - witnessed
    moved = select(moves, take((y, log_target), slice(_WITNESSES)), (old.y, old.log_target))
    pool, logs = (jnp.concatenate(x) for x in zip(moved, (y, log_target), strict=True))
    heard = jnp.append(jnp.full_like(fates, _HEARD / _WITNESSES), (1 - _HEARD) * weights)

    components, warp, warping = fit.known.components, fit.warp, jnp.array(False)
    if 1 < dim <= MOST_DIMENSIONS:
        # In few dimensions more components often do, and they keep the modes apart.
        due = number > (_WARPS if dim <= FEW_DIMENSIONS else 0)
        warping = (efficiency < _GOOD) & due & (fit.warps == 0)
        # One warp seldom suits several modes, so for those it is a last resort.
        desperate = (efficiency < LEAST_EFFICIENCY) & (number > _WARPS)
        warping = lazy_cond(
            warping & ~desperate,
            lambda _: weigh_modes(fit.known.components, z, y, weights)[1][0] > 0.9,
            warping,
        )
        most = _WARPS * jnp.where(warp.has_neck & (heaviest > 2 * _UNEVEN), 3, 1)
        warping |= ~good & (fit.warps > 0) & (fit.warps < most)
        # Where more components have not covered the witnesses, the warp is at fault.
        warping |= exposed & (fit.warps > 0) & (fit.stalls > _STALLS) & (number < _LAST_WARP)
        components, warp = lazy_cond(
            warping, lambda x: _rewarped(*x, pool, heard), (components, warp)
        )
    warps = fit.warps + warping
    white, log_slopes = lazy_cond(
        warps > 0, lambda _: jax.vmap(warp.straighten)(pool), (pool, jnp.zeros_like(logs))
    )
    heard = jnp.where(jnp.isfinite(log_slopes + jnp.sum(white**2, axis=1)), heard, 0)
    components = regrown(components, white, heard, logs + log_slopes, _home(terrain, warps)[1])

    starts = jnp.where(number == 0, starts, best_of_groups(y, log_ratios, len(starts)))
    known, climbed = lazy_cond(
        (number == 0) | (heaviest > size / 20) & (warps == 0),
        lambda x: with_peaks(terrain, x[0], starts, efficiency),
        (fit.known._replace(components=components, log_mass=log_mass), jnp.int32(0)),
    )
    same, perplexity = known.added == fit.known.added, jnp.exp(jnp.sum(entr(raw))) / size
    stalls = jnp.where(same & ~warping & ~(perplexity > 1.04 * fit.perplexity), fit.stalls + 1, 0)
    patience = _STALLS * jnp.where(exposed | (heaviest * efficiency > _UNEVEN), 3, 1)
    return Fit(
        known,
        select(warps == 0, known.components, fit.straight),
        warp,
        warps,
        jnp.where(same, jnp.fmax(perplexity, fit.perplexity), 0),
        stalls,
        same & (good & (number > 0) | (stalls >= patience)),
        jnp.fmax(fit.most_log_mass, log_mass),
        fit.evaluations + size + climbed.astype(y.dtype),
        take(Witnesses(pool, logs, white, log_slopes), slice(_WITNESSES)),
    )


@stage()
def _bent(warp: Warp, z: Array) -> tuple[Array, Array]:
    return jax.vmap(warp.bend)(z)


def _home(terrain: Terrain, warps: Array) -> tuple[Array, Array]:
    """The reference or, in a warp, a distribution that goes far along its leader and so down a neck."""
    far = jnp.ones_like(terrain.scales).at[0].set(_DOWN_THE_NECK)
    return select(warps > 0, (0 * far, far), (terrain.centre, terrain.scales))


def _capped(log_weights: Array, least_ess: float) -> Array:
    """Normalised weights, cut off at about the highest level that leaves this ESS."""

    def weights(cap: Array) -> Array:
        return jnp.exp(normalize(jnp.minimum(log_weights, cap))[0])

    top = jnp.max(log_weights)
    return weights(
        jax.lax.while_loop(
            lambda cap: (effective_size(weights(cap)) < least_ess) & (cap > top - 12),
            lambda cap: cap - 0.5,
            top,
        )
    )


def _rewarped(
    components: Components, old: Warp, y: Array, weights: Array
) -> tuple[Components, Warp]:
    """A warp fitted to these draws, and the components carried over to it."""
    new = fit_warp(y, weights)

    def carried(mean: Array, root: Array) -> tuple[Array, Array]:
        moved, slope = jax.linearize(lambda z: new.straighten(old.bend(z)[0])[0], mean)
        return moved, triangular_root(jax.vmap(slope, 1, 1)(root))

    means, roots = jax.vmap(carried)(components.means, components.roots)
    sound = jnp.all(jnp.isfinite(roots), axis=(1, 2)) & (components.shares > _LEAST_CARRIED)
    whole = Components(jnp.ones((), y.dtype), 0 * y[0], jnp.eye(y.shape[1], dtype=y.dtype))
    shares = jnp.where(sound, components.shares, 0) * _CARRIED
    means, roots = select(sound, (means, roots), (whole.means[None], whole.roots[None]))
    moved = Components(shares, means, roots).put(jnp.argmin(shares), whole)
    return select(jnp.all(jnp.isfinite(new.inverse)), (moved, new), (components, old))
