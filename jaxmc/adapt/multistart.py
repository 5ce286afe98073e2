"""Optimises from fresh starting points, round after round, until no new mode turns up."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.annealing import with_log_target
from jaxmc.adapt.effort import UNLIMITED
from jaxmc.adapt.local_modes import add_modes, best_of_groups
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.adapt.sweep import Sweep
from jaxmc.adapt.target import Target, takes_target
from jaxmc.core.arguments import as_key
from jaxmc.core.pytree import pytree, static, take
from jaxmc.numerics.optimize import Maximum
from jaxmc.points.stream import Stream
from jaxmc.tracing.driver import stage

# Modes that only one start has led to may hold this fraction of the mass.
_UNCONFIRMED = 0.002
# With so many other maxima within so much of its log density, the best may be just one of a crowd.
_RUGGED, _RIVAL = 8, 30.0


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
        y, log_target = with_log_target(particles, self.target)
        log_ratios = log_target - mixture.log_densities(y)
        alive, none = jnp.isfinite(log_ratios), jnp.int32(0)
        known = jnp.mean(alive) > 0.5  # Or they are no draws of the target, but may still be hints.
        log_z = jnp.where(known, jnp.mean(log_ratios, where=alive), -jnp.inf)
        # A poor fit has uneven weights anyway.
        ratio = 3 * jnp.exp(jnp.max(log_ratios - log_z, where=alive & known, initial=0))
        hints = y[best_of_groups(log_target, self.num_starts // 4)]
        hits = jnp.full(len(mixture.weights), 2 * known, jnp.int32)
        state = MultistartState(
            mixture=mixture,
            log_normalizer=log_z,
            ratio=ratio,
            hits=hits,
            hints=hints,
            best=hints[0],
            best_value=jnp.full_like(log_z, -jnp.inf),
            settled=known,
            quiet=none,
            rounds=none,
            num_evaluations=none,
            done=jnp.array(False),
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
