"""Sweeps wide draws for the basins of modes that a mixture lacks, until no more turn up."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.annealing import Particles
from jaxmc.adapt.effort import UNLIMITED
from jaxmc.adapt.local_modes import add_modes, best_of_groups
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.target import Target, as_rows, takes_target
from jaxmc.backend.cpu_fusion import lookup
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import PyTree, pytree, select, static, take
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.optimize import Maximum
from jaxmc.points.stream import Stream
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced, trace, trace_scalar

# A finite difference takes this fraction of the way to a known mode.
_STEP = 0.01
# Modes that only one start has led to may hold this fraction of the mass.
_UNCONFIRMED = 0.002
# With so many other maxima within so much of its log density, the best may be just one of a crowd.
_RUGGED, _RIVAL = 8, 30.0
# The bulk of a component reaches so many of its scales along the average axis.
_BULK = 3.0


@pytree
class Sweep:
    """Picks starting points from many draws of a wide distribution. Build it with `Sweep.of`.

    A mode whose basin holds a fraction v of the draws needs about 3 / v of them, so they are
    screened on the user's own scale, by two evaluations each. Half of the starts are the highest
    draws of their groups. But the basin of a narrow mode, far from a broad one, lies too low for
    that. So the others are those where the slope is least like that of the nearest known mode:

        surprise = |slope - 1.5 depth| / (depth + dim)

    The depth is measured from the highest value, and the slope is along the whole way to that
    mode. In its basin the slope is twice the depth if it is normal, and once if it is Laplace's.

    Attributes:
        log_likelihood: Of one draw.
        draws: Maps a stream of random bits to a block of draws.
        blocks: How many of those a round takes.
    """

    log_likelihood: Traced
    draws: Callable[[Stream], PyTree]
    blocks: Any

    @staticmethod
    def of(log_likelihood: Callable[[PyTree], Any], prior: Distribution, n: int) -> "Sweep":
        """For rounds of about `n` draws of the `prior`, which are points of the target."""
        size = min(as_count(n, least=256), 2**13)
        draws = of_a_stream(lambda stream: prior._draw(stream, (size,)))
        likelihood = trace_scalar(log_likelihood, prior._spec, "log_likelihood")
        return Sweep(likelihood, draws, round(n / size))

    @property
    def size(self) -> int:
        """The draws in a block."""
        return len(jax.tree.leaves(jax.eval_shape(self.draws, _stream_spec()))[0])

    @stage("count")
    def starts(
        self, stream: Stream, coordinates: Coordinates, mixture: StudentMixture, count: int
    ) -> Array:
        """That many vectors, one a row, given the known modes."""
        goals, dim, size = _Goals.of(coordinates, mixture), mixture._spec.size, self.size
        # With the draws on the last axis, a CPU can vectorise a function of few parameters.
        values, heaviest = jax.vmap(self.log_likelihood, -1), jnp.argmax(mixture.weights)

        def screen(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            # The first draw gives way to the heaviest mode, from whose level depths are measured.
            x = _columns(self.draws(stream.fork(number)))
            x = jnp.where(jnp.arange(size)[None] == 0, goals.centres[heaviest][:, None], x)
            moved = x + _STEP * (goals.nearest(x) - x)
            here, there = (values(_points(columns, coordinates)) for columns in (x, moved))
            depths = jnp.max(here, where=here < jnp.inf, initial=-jnp.inf) - here
            surprises = jnp.abs((there - here) / _STEP - 1.5 * depths) / (depths + dim)
            scores = jnp.stack([here, surprises]).at[:, 0].set(-jnp.inf).ravel()
            places = best_of_groups(scores, count)
            new = x[:, places % size].T, scores[places]
            return select((new[1] > best[1]) & (new[1] < jnp.inf), new, best)

        nothing = jnp.full((count, goals.centres.shape[1]), jnp.nan, goals.centres.dtype)
        first = nothing, jnp.full(count, -jnp.inf, self.log_likelihood.output_spec.dtype)
        rows = jax.lax.fori_loop(0, self.blocks, screen, first)[0]
        return jax.vmap(coordinates.unconstrain, -1)(_points(rows.T, coordinates))


class _Goals(NamedTuple):
    """The known modes on the user's own scale, one a row, with the precision of each number."""

    centres: Array
    precisions: Array
    used: Array

    @staticmethod
    def of(coordinates: Coordinates, mixture: StudentMixture) -> "_Goals":
        """A component stands for a mode unless it lies within the bulk of a heavier one."""
        sds, weights = jnp.linalg.norm(mixture.scales, axis=2), mixture.weights
        vectors = jnp.vstack([mixture.means, mixture.means + sds])
        centres, ends = jnp.split(_columns(jax.vmap(coordinates.constrain)(vectors)[0]).T, 2)
        gaps = jnp.mean(((mixture.means[:, None] - mixture.means[None]) / sds[None]) ** 2, axis=2)
        covered = jnp.any((gaps < _BULK**2) & (weights[None] > weights[:, None]), axis=1)
        precisions = jnp.where(ends != centres, (ends - centres) ** -2, 0)
        return _Goals(centres, precisions, (weights > 0) & ~covered)

    def nearest(self, x: Array) -> Array:
        """The centre that is nearest to each column."""

        def visit(place: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            distances = matmul(self.precisions[place], (x - self.centres[place][:, None]) ** 2)
            return jnp.where(distances < best[1], place, best[0]), jnp.fmin(distances, best[1])

        places = jnp.full(x.shape[1], jnp.argmax(self.used))
        several = self.used & (jnp.sum(self.used) > 1)
        places = over_flagged(several, visit, (places, jnp.full_like(x[0], jnp.inf)))[0]
        return lookup(self.centres.T, np.s_[:, places])


def _columns(points: PyTree) -> Array:
    """All numbers of each point, as one column."""
    return jnp.vstack([x.reshape(len(x), -1).T for x in jax.tree.leaves(points)])


def _points(columns: Array, coordinates: Coordinates) -> PyTree:
    """The points again, with the batch on the last axis of each leaf."""
    parts = jnp.split(columns, np.cumsum(list(map(math.prod, coordinates.shapes)))[:-1])
    shaped = (x.reshape(*s, -1) for x, s in zip(parts, coordinates.shapes, strict=True))
    return coordinates.structure.unflatten(shaped)


def of_a_stream(function: Callable[[Stream], PyTree]) -> Traced:
    """Traces a function of a stream of random bits."""
    return trace(function, _stream_spec(), name="prior")


def _stream_spec() -> Stream:
    word: Any = jax.ShapeDtypeStruct((), jnp.uint32)
    return Stream(word, word)


class MultistartState(NamedTuple):
    """The search between rounds.

    Attributes:
        mixture: With a component for each mode that was added.
        log_normalizer: The log of the mass that it is thought to cover.
        ratio: A mode is lacking if its importance weight would be this many times the mean.
        hits: For each component, how many starts have led to it. The first ones begin with 2.
        hints: Further starts for the next round, one a row; NaN for none.
        best: The highest point so far.
        best_value: The target there.
        settled: Whether the last round added no mode, and two starts have led to each.
        quiet: The rounds since one found anything new.
        rounds: How many have been made.
        num_evaluations: Of the target and the sweep's likelihood, in those.
        done: Whether it is settled after enough quiet rounds, or evaluations ran out.
    """

    mixture: StudentMixture
    log_normalizer: Array
    ratio: Array
    hits: Array
    hints: Array
    best: Array
    best_value: Array
    settled: Array
    quiet: Array
    rounds: Array
    num_evaluations: Array
    done: Array


@pytree
class Multistart:
    """Local optimisation from fresh starting points, for as long as that finds new modes.

    A step takes starts from the `sweep`, and hands them to `add_modes`. The rounds are independent.
    So a mode that only one start has led to shows that others like it may have had none, as a
    species that was seen once does (Good 1953). The search is not settled until it is found again.

    Attributes:
        target: The log density.
        sweep: Where the starts come from.
        num_starts: In a round; a multiple of 4.
        patience: It is done after this many rounds in which nothing new appears. A crowd of
            maxima that are nearly as high as the best counts as new.
        log_volume: As for `add_modes`.
        max_evaluations: It stops rather than evaluate more often.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def log_likelihood(x):  # The second mode's basin is a thousandth of the prior.
        ...     return jnp.logaddexp(mc.Normal(-5, 1).log_prob(x), mc.Normal(5, 1e-3).log_prob(x))
        >>> target = mc.adapt.Target.of(log_likelihood, 0.0)
        >>> sweep = mc.adapt.Sweep.of(log_likelihood, mc.Uniform(-10, 10), 8192)
        >>> search = mc.adapt.Multistart(target, sweep)
        >>> known = mc.adapt.StudentMixture.single([-5.0], [[1.0]], capacity=4)
        >>> first, second = jax.random.split(jax.random.key(0))
        >>> state = mc.adapt.run(second, search, search.init(known, known.sample(first, 256)), 10)
        >>> print(state.settled, state.mixture.means[:2, 0].round(2))
        True [-5.  5.]

    References:
        Good (1953). The population frequencies of species and the estimation of population
        parameters.
        Boender and Rinnooy Kan (1987). Bayesian stopping rules for multistart global optimization
        methods.
    """

    target: Target
    sweep: Sweep
    num_starts: int = static(default=64)
    patience: Any = 1
    log_volume: Any = math.inf
    max_evaluations: Any = UNLIMITED

    @takes_target
    def init(self, mixture: StudentMixture, particles: Any) -> MultistartState:
        """The state before the first round, whose hints are the highest particles.

        Args:
            mixture: What is known, with free places.
            particles: Draws of the target in so far as the mixture covers it, one a row; or the
                `particles` of an `AnnealingState`.
        """
        if isinstance(particles, Particles):
            y, log_target = particles.y, particles.log_target
        else:
            y = as_rows(particles, self.target.dim, "particles")
            log_target = self.target.log_densities(y)
        log_ratios = log_target - mixture.log_densities(y)
        alive, none = jnp.isfinite(log_ratios), jnp.int32(0)
        known = jnp.mean(alive) > 0.5  # Or they are no draws of the target, but may still be hints.
        log_z = jnp.where(known, jnp.mean(log_ratios, where=alive), -jnp.inf)
        # A poor fit has uneven weights anyway.
        ratio = 3 * jnp.exp(jnp.max(log_ratios - log_z, where=alive & known, initial=0))
        hints = y[best_of_groups(log_target, self.num_starts // 4)]
        hits = jnp.full(len(mixture.weights), 2 * known, jnp.int32)
        best, value = hints[0], jnp.full_like(log_z, -jnp.inf)
        state = MultistartState(
            mixture, log_z, ratio, hits, hints, best, value, known, *[none] * 3, none > 0
        )
        return state._replace(done=~self._can_go_on(state))

    @stage()
    def step(self, key: Array, state: MultistartState) -> MultistartState:
        """Sweeps, optimises, adds the modes that are lacking, and counts the starts at each."""
        stream, old = Stream.from_key(as_key(key)), state.mixture
        # The basin of a mode that has to be found again must still come as a surprise.
        confirmed = old._replace(weights=old.weights * (state.hits > 1))
        starts = self.sweep.starts(stream, self.target.coordinates, confirmed, self.num_starts)
        starts, spent = jnp.vstack([state.hints, starts]), state.num_evaluations + self._swept
        mixture, log_z, _, maxima, count = add_modes(
            self.target,
            old,
            state.log_normalizer,
            starts,
            ratio=state.ratio,
            log_volume=self.log_volume,
            max_evaluations=self.max_evaluations - spent,
        )
        added = jnp.any(mixture.means != old.means, axis=1)
        places, distances = mixture._nearest(maxima.point)
        known = (distances < 4 * self.target.dim) & (maxima.value > -jnp.inf)
        # A hint is no chance find, and may lie where no draw would ever lead.
        votes = jnp.where(jnp.arange(len(starts)) < len(state.hints), 2, 1).astype(jnp.int32)
        hits = jnp.where(added, 0, state.hits).at[places].add(known * votes)
        doubtful = jnp.sum(mixture.weights, where=added | (hits < 2))
        settled = (doubtful < _UNCONFIRMED) & (log_z > -jnp.inf)
        top = take(maxima, jnp.argmax(maxima.value))
        rivals = ~known & (maxima.value > jnp.maximum(top.value, state.best_value) - _RIVAL)
        is_quiet = settled & (_count_distinct(maxima, rivals) < _RUGGED)
        state = state._replace(
            mixture=mixture,
            log_normalizer=log_z,
            hits=hits,
            hints=state.hints + jnp.nan,
            best=jnp.where(top.value > state.best_value, top.point, state.best),
            best_value=jnp.maximum(top.value, state.best_value),
            settled=settled,
            quiet=jnp.where(is_quiet, state.quiet + 1, 0),
            rounds=state.rounds + 1,
            num_evaluations=spent + count,
        )
        return state._replace(done=(state.quiet >= self.patience) | ~self._can_go_on(state))

    @property
    def _swept(self) -> Array:
        return jnp.asarray(2 * self.sweep.size * self.sweep.blocks, jnp.int32)

    def _can_go_on(self, state: MultistartState) -> Array:
        affordable: Array = 2 * self._swept <= self.max_evaluations - state.num_evaluations
        return affordable


def _count_distinct(maxima: Maximum, among: Array) -> Array:
    """How many of these maxima have converged to different values."""
    counted, values = among & maxima.converged, maxima.value
    same = jnp.abs(values[:, None] - values[None]) < 0.01 + 1e-5 * jnp.abs(values[None])
    return jnp.sum(counted & ~jnp.any(jnp.tril(same & counted[None], -1), axis=1))
