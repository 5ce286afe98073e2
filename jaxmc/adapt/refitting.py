"""Draws from a mixture, weights the draws and refits it to them, until the weights are even."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import entr, ndtri

from jaxmc.adapt.annealing import with_log_target
from jaxmc.adapt.defensive import defend
from jaxmc.adapt.effort import UNLIMITED, round_size
from jaxmc.adapt.em import fit_mixture, normalized, weighted_rows
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.modes import weigh_modes
from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.target import Target, takes_target
from jaxmc.adapt.transport import TriangularMap, fit_transport, ranks_of
from jaxmc.adapt.weighting import tempered
from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.arguments import as_key
from jaxmc.core.pytree import pytree, select, static, take
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import effective_size, normalize
from jaxmc.points.stream import Stream
from jaxmc.tracing.driver import stage

# If the best proposal found leaves less ESS a draw than this, its diagnostics prove little.
LEAST_EFFICIENCY = 0.02
# A weight of this many times the mean shows a region that the proposal covers badly.
UNEVEN = 10.0
# One of this many times the mean has found a region that the fit knew nothing of. Late in the
# fit, when a funnel has been followed to its end, it takes five times as much.
_DISCOVERY = 80.0
# The transport map is fitted so many times while the weights are uneven. While some are very uneven
# it is fitted again up to this round, since each fit reaches only a little further down a funnel.
_TRANSPORT_FITS, _LAST_TRANSPORT_ROUND = 5, 30
# A target this many nats from any normal distribution gets a map, even if its weights look even.
_CURVED = 0.3
# After a refit of the map the old components keep this weight, beside one that spans the whole.
_CARRIED, _LEAST_CARRIED = 0.03, 1e-4
# Under a map, the reference reaches this many standard deviations along the first leader.
_DOWN_THE_FUNNEL = 3.5
# So many particles are kept, and so many of them may have uneven weights.
KEPT_PARTICLES, _MOST_UNCOVERED = 2048, 4


class Draws(NamedTuple):
    """Vectors `z` of a mixture, their images `y` under the transport map, and the target there."""

    z: Array
    y: Array
    log_det: Array
    log_target: Array


class _Round(NamedTuple):
    """What the draws of one round show.

    Attributes:
        log_ratios: Of the fresh `draws`.
        pool: The particles, and then those draws.
        weights: Of the pool, for fitting.
        uncovered: Whether the proposal covers the particles badly.
        good: Whether the weights are as even as was asked for.
    """

    draws: Draws
    log_ratios: Array
    pool: Draws
    weights: Array
    perplexity: Array
    uncovered: Array
    good: Array


class RefittingState(NamedTuple):
    """The fit between rounds.

    Attributes:
        mixture: Without its defensive components, in the z of the transport map.
        transport: That map, or None if none may be fitted.
        done: Whether the weights were even or stopped improving, or evaluations ran out.
        efficiency: The ESS a draw in the last round.
        max_weight: Its greatest weight, as a multiple of the mean.
        log_normalizer: The last round's estimate of log Z. It has no error bar.
        highest_log_normalizer: The highest of any round whose heaviest draw the fit has not come to
            cover since. If it is far above, mass has been lost. It is infinite if the fit was
            stopped on its way to infinity.
        rounds: How many have been made.
        num_evaluations: Of the target, in those.
        plain_mixture: The last one that had no transport map.
        particles: Draws of the target that are carried from round to round, or None.
        transport_fits: How often the map has been fitted.
        perplexity: The best so far, a draw. It shows progress with less noise than the ESS.
        stalls: The rounds since that last rose.
    """

    mixture: StudentMixture
    transport: TriangularMap | None
    done: Array
    efficiency: Array
    max_weight: Array
    log_normalizer: Array
    highest_log_normalizer: Array
    rounds: Array
    num_evaluations: Array
    plain_mixture: StudentMixture
    particles: Draws | None
    transport_fits: Array
    perplexity: Array
    stalls: Array


@pytree
class Refitting:
    """Adaptive importance sampling, in so far as it fits a proposal.

    A step draws from the defended mixture, weights the draws, and hands them to `fit_mixture`.
    If the weights stay uneven or the target is far from normal, it also fits a transport map, and
    the mixture then lives in the z of that. `proposal(state)` is the result.

    Attributes:
        target: The log density.
        reference: A defensive component, as for `defend`. Under a transport map, a t about z = 0
            takes its place.
        efficiency: It is done at this ESS a draw, if no weight is 3 / efficiency times the mean.
        memory: The weight of the particles in each fit, beside the fresh draws.
        widened: As for `defend`.
        explore: While false, one even round is enough. A target then gets a map only if it is very
            far from normal, or fairly far and a refit leaves its weights uneven. It may be traced.
        patience: It is also done after this many rounds without progress, or three times as many
            while a few draws dominate.
        n: The draws in a round; by default 4,096 to 16,384, by the dimension.
        max_evaluations: It stops rather than evaluate the target more often.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def log_density(rate):
        ...     return 2 * jnp.log(rate) - rate
        >>> target = mc.adapt.Target.of(log_density, 1.0, support=(0, jnp.inf))
        >>> start = mc.adapt.StudentMixture.single([0.0], [[2.0]], capacity=4)
        >>> refitting = mc.adapt.Refitting(target, start, efficiency=0.7)
        >>> fitting, drawing = jax.random.split(jax.random.key(0))
        >>> state = mc.adapt.run(fitting, refitting, refitting.init(start), 40)
        >>> mc.importance(drawing, log_density, refitting.proposal(state), 10_000).log_normalizer
        0.6... ± 0.00...

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008). Adaptive importance sampling in
        general mixture classes.
    """

    target: Target
    reference: StudentMixture
    efficiency: Any = 0.3
    memory: Any = 0.25
    widened: Any = 0.1
    explore: Any = True
    patience: Any = 3
    n: int | None = static(default=None)
    max_evaluations: Any = UNLIMITED

    @takes_target
    def init(
        self, mixture: StudentMixture, particles: Any = None, *, transport: bool = False
    ) -> RefittingState:
        """The state before the first round.

        Args:
            mixture: Where to start, with free places.
            particles: Draws of the target, one a row, or the `particles` of an `AnnealingState`.
                A round's own draws can miss a region, which the next fit would forget. Each
                particle moves to a fresh draw by Metropolis's rule, and so stays wherever the
                proposal is thin.
            transport: Whether a transport map may be fitted. It suits 2 to about 64 dimensions.
        """
        like, none, kept = mixture.means[0], jnp.int32(0), None
        zero = jnp.zeros((), like.dtype)
        if particles is not None:
            y, log_target = with_log_target(particles, self.target)
            stride = -(-len(y) // min(KEPT_PARTICLES, self._size))
            kept = take(Draws(y, y, jnp.zeros_like(log_target), log_target), np.s_[::stride])
        return RefittingState(
            mixture=mixture,
            transport=TriangularMap.identity(like) if transport else None,
            done=jnp.array(False),
            efficiency=zero,
            max_weight=zero,
            log_normalizer=zero - jnp.inf,
            highest_log_normalizer=zero - jnp.inf,
            rounds=none,
            num_evaluations=none,
            plain_mixture=mixture,
            particles=kept,
            transport_fits=none,
            perplexity=zero,
            stalls=none,
        )

    def proposal(self, state: RefittingState) -> Proposal:
        """The defended mixture under its transport map, on the user's own scale."""
        reference = self.reference
        if state.transport is not None:
            zero = jnp.zeros_like(reference.means[0])
            mapped = reference._put(0, 1, zero, jnp.diag((zero + 1).at[0].set(_DOWN_THE_FUNNEL)))
            reference = select(state.transport.is_identity, reference, mapped)
        defended = defend(state.mixture, reference, widened=self.widened)
        return Proposal(defended, self.target.coordinates, state.transport)

    @stage()
    def step(self, key: Array, state: RefittingState) -> RefittingState:
        """Draws and weights; refits the map and the mixture; and judges the progress."""
        new, found = self._draw_and_weigh(Stream.from_key(as_key(key)), state)
        pool = found.pool
        if state.transport is not None:
            tilt = functools.partial(_towards_the_ends, pool.z[:, 0])
            found = found._replace(
                weights=lazy_cond(~state.transport.is_identity, tilt, found.weights)
            )
            due = _transport_is_due(new, found, self.explore)
            new = lazy_cond(due, lambda x: _with_new_transport(x, pool.y, found.weights), new)
            assert new.transport is not None
            z, log_dets = jax.vmap(new.transport.inverse)(pool.y)
            pool = pool._replace(z=z, log_det=log_dets)

        finite = jnp.isfinite(pool.log_det + jnp.sum(pool.z**2, axis=1))
        weights, log_target = jnp.where(finite, found.weights, 0), pool.log_target + pool.log_det
        new = new._replace(mixture=fit_mixture(new.mixture, pool.z, weights, log_target))
        new = self._judged(state, new, found)._replace(
            plain_mixture=select(new.transport_fits == 0, new.mixture, state.plain_mixture),
            particles=state.particles and take(pool, slice(len(state.particles.y))),
        )
        # On an improper density the fit would spread until its draws overflow.
        unbounded = jnp.full_like(new.log_normalizer, jnp.inf)
        ended = state._replace(
            done=jnp.array(True),
            highest_log_normalizer=unbounded,
            rounds=new.rounds,
            num_evaluations=new.num_evaluations,
        )
        return select(self._has_escaped(found) | ~(jnp.sum(new.mixture.weights) > 0), ended, new)

    def _has_escaped(self, found: _Round) -> Array:
        """Whether most of the mass is both huge and a million of the reference's scales away."""
        y, scales = found.pool.y, jnp.linalg.norm(self.reference.scales[0], axis=1)
        limit = jnp.maximum(float(jnp.finfo(y.dtype).max) ** 0.3, 1e6 * scales)
        far = jnp.any(jnp.abs(y - self.reference.means[:1]) > limit[None], axis=1)
        return jnp.sum(found.weights, where=far) > 0.5

    @property
    def _size(self) -> int:
        return self.n or round_size(self.target.dim)

    def _draw_and_weigh(
        self, stream: Stream, state: RefittingState
    ) -> tuple[RefittingState, _Round]:
        size, proposal = self._size, self.proposal(state)
        draws, log_ratios = weigh(self.target, proposal, proposal.base._draw(stream, (size,)))
        log_ratios = jnp.where(log_ratios < jnp.inf, log_ratios, -jnp.inf)  # Far draws overflow.
        log_weights, log_total = normalize(log_ratios)
        raw, log_z = jnp.exp(log_weights), log_total - math.log(size)
        efficiency, max_weight = effective_size(raw) / size, jnp.max(raw) * size

        pool, weights, uncovered = draws, tempered(log_ratios, size / 16), jnp.array(False)
        highest = state.highest_log_normalizer
        if state.particles is not None:
            moved, old_ratios = _moved(stream, state.particles, proposal, draws, log_ratios)
            uncovered = jnp.sum(old_ratios > log_z + math.log(UNEVEN)) > _MOST_UNCOVERED
            # The first particle marks the heaviest draw of the highest round. That round counts for
            # as long as the draw would still outweigh all others.
            highest = jnp.where(old_ratios[0] > log_total, highest, -jnp.inf)
            mark = select(log_z > highest, take(draws, jnp.argmax(raw)), take(moved, 0))
            moved = jax.tree.map(lambda rows, row: rows.at[0].set(row), moved, mark)
            pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), moved, draws)
            own = jnp.full_like(moved.log_target, self.memory / len(moved.y))
            own = jnp.where(moved.log_target > -jnp.inf, own, 0)
            weights = jnp.append(own, (1 - self.memory) * weights)
            uncovered &= self.memory > 0
        good = (efficiency > self.efficiency) & (max_weight * self.efficiency < 3) & ~uncovered
        perplexity = jnp.exp(jnp.sum(entr(raw))) / size
        return state._replace(
            efficiency=efficiency,
            max_weight=max_weight,
            log_normalizer=log_z,
            highest_log_normalizer=jnp.fmax(highest, log_z),
            num_evaluations=state.num_evaluations + size,
        ), _Round(draws, log_ratios, pool, weights, perplexity, uncovered, good)

    def _judged(self, old: RefittingState, new: RefittingState, found: _Round) -> RefittingState:
        """Progress is a new map, a perplexity that is 4% higher, or a draw in a new region."""
        remapped = new.transport_fits > old.transport_fits
        rose = (found.perplexity > 1.04 * old.perplexity) | remapped
        least = _DISCOVERY * jnp.where(old.rounds < _LAST_TRANSPORT_ROUND, 1, 5)
        rose |= (new.max_weight > least) & (old.perplexity > LEAST_EFFICIENCY)
        stalls = jnp.where(rose, 0, old.stalls + 1)
        dominated = found.uncovered | (new.max_weight * new.efficiency > UNEVEN)
        # One even round may be luck, as on a banana whose ends it did not reach.
        enough = found.good & ~remapped & ((old.rounds > 0) | ~jnp.asarray(self.explore))
        enough &= (new.transport_fits == 0) | (old.max_weight * self.efficiency < 3)
        stalled = stalls >= self.patience * jnp.where(dominated, 3, 1)
        spent = new.num_evaluations > self.max_evaluations - self._size
        return new._replace(
            done=enough | stalled | spent,
            rounds=old.rounds + 1,
            perplexity=jnp.fmax(found.perplexity, old.perplexity),
            stalls=stalls,
        )


def weigh(target: Target, proposal: Proposal, z: Array) -> tuple[Draws, Array]:
    """For draws of a proposal's base: what becomes of them, and their log importance ratios."""
    y, log_dets, log_target, log_ratios = target._in_blocks(
        functools.partial(_weigh, target, proposal), z
    )
    return Draws(z, y, log_dets, log_target), log_ratios


@stage()
def _weigh(target: Target, proposal: Proposal, z: Array) -> tuple[Array, Array, Array, Array]:
    y, log_dets = z, jnp.zeros_like(z[:, 0])
    if proposal._transport is not None:
        y = jax.vmap(proposal._transport.forward)(z)[0]
        # Deep in a funnel y is rounded by many of its scales, and both densities must see that.
        z, log_dets = jax.vmap(proposal._transport.inverse)(y)
    log_target = target.log_densities(y)
    log_ratios = log_target + log_dets - _log_densities(proposal.base, z)
    return y, log_dets, log_target, jnp.where(log_target == -jnp.inf, -jnp.inf, log_ratios)


@stage()
def _log_densities(mixture: Distribution, z: Array) -> Array:
    assert isinstance(mixture, StudentMixture)
    return mixture.log_densities(z)


def _moved(
    stream: Stream, old: Draws, proposal: Proposal, fresh: Draws, log_ratios: Array
) -> tuple[Draws, Array]:
    """A step of the independence sampler, and the log ratios of the particles before it."""
    count = len(old.y)
    old_ratios = old.log_target + old.log_det - _log_densities(proposal.base, old.z)
    moves = jnp.log(stream.uniform((count,), old.y.dtype, 1)) < log_ratios[:count] - old_ratios
    return select(moves, take(fresh, slice(count)), old), old_ratios


def _transport_is_due(state: RefittingState, found: _Round, explore: Any) -> Array:
    """Whether to fit the transport map, for the first time or again."""
    assert state.transport is not None
    fits, late, pool = state.transport_fits, state.rounds > _TRANSPORT_FITS, found.pool
    # The ends of a banana may hold no draw of a round, and then no weight shows them.
    negentropy = _negentropy(pool, found.weights, state.log_normalizer)
    refitted_in_vain = ~found.good & (state.rounds > 0)
    curved = negentropy > jnp.where(explore | refitted_in_vain, _CURVED, 2 * _CURVED)
    curved &= negentropy < jnp.inf
    uneven: Array = explore & refitted_in_vain
    first, least = (fits == 0) & (curved | uneven), jnp.where(uneven, 0.9, 0.999)
    # One map seldom suits several modes, so for those it is a last resort.
    first = lazy_cond(
        first & ~(late & (state.efficiency < LEAST_EFFICIENCY)),
        lambda _: weigh_modes(state.mixture, pool.z, pool.y, found.weights)[1][0] > least,
        first,
    )
    last = _LAST_TRANSPORT_ROUND // jnp.where(state.perplexity > LEAST_EFFICIENCY, 1, 2)
    descending = (state.max_weight > 2 * UNEVEN) & (state.rounds < last)
    return first | (fits > 0) & ~found.good & ((fits < _TRANSPORT_FITS) | descending)


def _towards_the_ends(z: Array, weights: Array) -> Array:
    """The weights for fitting, times 1 + z^2 in the first leader of a map.

    As in umbrella sampling (Torrie and Valleau 1977), the fit then attends to the neck of a funnel,
    and draws there more often than its mass would warrant. At the steep end of a skewed leader, its
    normal score stands in for z.
    """
    scores = ndtri(jnp.clip(ranks_of(z, weights), 1e-4, 1 - 1e-4))
    weights *= 1 + jnp.fmin(jnp.fmax(z**2, scores**2), 36)
    return weights / jnp.sum(weights)


def _negentropy(pool: Draws, weights: Array, log_z: Array) -> Array:
    """The divergence of the target from the normal distribution that has its moments."""
    y, weights = weighted_rows(pool.y, weights)
    y -= matmul(weights, y)[None]
    scales = jnp.diag(jnp.linalg.cholesky(matmul(y.T * weights[None], y)))
    entropy = jnp.sum(jnp.log(scales * math.sqrt(2 * math.pi * math.e)))
    return jnp.sum(weights * pool.log_target, where=weights > 0) - log_z + entropy


def _with_new_transport(state: RefittingState, y: Array, weights: Array) -> RefittingState:
    """A map fitted to these draws, and the components carried over to it by linearising."""
    old, new, mixture = state.transport, fit_transport(y, weights), state.mixture
    assert old is not None

    whole = jnp.zeros_like(y[0]), jnp.eye(y.shape[1], dtype=y.dtype)
    means, scales = mixture._carried(lambda z: new.inverse(old.forward(z)[0])[0])
    sound = jnp.all(jnp.isfinite(scales), axis=(1, 2)) & (mixture.weights > _LEAST_CARRIED)
    means, scales = select(sound, (means, scales), take(whole, None))
    kept = jnp.where(sound, mixture.weights, 0) * _CARRIED
    moved = mixture._replace(weights=kept, means=means, scales=scales)
    moved = moved._put(jnp.argmin(kept), 1, *whole)
    mixture, new = select(new.is_identity, (mixture, old), (normalized(moved), new))
    fits = state.transport_fits + ~new.is_identity
    return state._replace(mixture=mixture, transport=new, transport_fits=fits)
