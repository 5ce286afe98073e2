"""Moves a population of particles from a reference to the target, by sequential Monte Carlo."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.effort import UNLIMITED
from jaxmc.adapt.em import fit_mixture
from jaxmc.adapt.mixture import DF, Component, StudentMixture
from jaxmc.adapt.target import Target, as_rows, takes_target
from jaxmc.core.arguments import as_key
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import pytree, select, static, take
from jaxmc.estimation.weights.resampling import draw_indices
from jaxmc.estimation.weights.tempering import temper
from jaxmc.numerics.cholesky import matmul, squared_lengths
from jaxmc.numerics.logspace import log_add, normalize
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.driver import stage

# The fraction of moves that are independent draws, and the acceptance rate that the others aim at.
_INDEPENDENT, _ACCEPTANCE = 0.25, 0.3


class Particles(NamedTuple):
    """Vectors `y`, one a row, with the log densities of the reference and the target at them."""

    y: Array
    log_reference: Array
    log_target: Array

    def log_density(self, beta: Array) -> Array:
        """That of the annealed distribution at `beta`. A NaN counts as no mass."""
        value = (1 - beta) * self.log_reference + beta * self.log_target
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def with_log_target(particles: Any, target: Target) -> tuple[Array, Array]:
    """The vectors of `Particles` or of plain rows, and the target there. Rows are evaluated."""
    if isinstance(particles, Particles):
        return particles.y, particles.log_target
    y = as_rows(particles, target.dim, "particles")
    return y, target.log_densities(y)


class AnnealingState(NamedTuple):
    """Particles of equal weight, which stand for the annealed distribution at `beta`.

    Attributes:
        particles: Their vectors `y`, `log_reference` and `log_target`.
        mixture: Fitted to them.
        beta: The inverse temperature, from 0 to 1.
        step_size: Of the moves, from 0 to 1.
        num_evaluations: Of the target, so far.
        done: Whether `beta` has reached 1, no particle has any density, or evaluations ran out.
    """

    particles: Particles
    mixture: StudentMixture
    beta: Array
    step_size: Array
    num_evaluations: Array
    done: Array


@pytree
class Annealing:
    """Adaptive tempering, to find where a target's mass lies.

        log density at beta = (1 - beta) * reference + beta * target

    A step raises beta as far as the ESS allows, refits a mixture to the weighted particles,
    resamples them, and moves them by Metropolis steps. Those are independent draws of the mixture,
    or Crank-Nicolson steps within one of its components. The moves adapt to the very particles
    that they move, and draw a chi-squared approximately. So the particles are slightly biased: take
    estimates from fresh draws of a proposal, as `Refitting` gives one.

    Attributes:
        target: The log density to reach.
        reference: The one to start from: another `Target`, or a `StudentMixture`.
        ess: A step leaves this fraction of the effective sample size.
        renewal: Moves go on until the particles have been renewed this many times, on average.
        max_moves: But no more than this many are made in a step, or than the dimension plus 2.
        max_evaluations: It stops rather than evaluate the target more often.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> target = mc.adapt.Target.of(lambda x: -((x**2 - 9) ** 2), 0.0)
        >>> wide = mc.adapt.StudentMixture.single([0.0], [[5.0]], capacity=8)
        >>> annealing = mc.adapt.Annealing(target, wide)
        >>> first, second = jax.random.split(jax.random.key(0))
        >>> state = annealing.init(wide.sample(first, 2048), wide)
        >>> state = mc.adapt.run(second, annealing, state, 100)
        >>> print(state.beta, f"{jnp.mean(jnp.abs(state.particles.y)):.1f}")
        1.0 3.0

    References:
        Del Moral, Doucet and Jasra (2006). Sequential Monte Carlo samplers.
        Cotter, Roberts, Stuart and White (2013). MCMC methods for functions.
    """

    target: Target
    reference: Target | StudentMixture
    ess: float = static(default=0.5)
    renewal: float = static(default=0.8)
    max_moves: int = static(default=20)
    max_evaluations: Any = UNLIMITED

    @takes_target
    @stage()
    def init(self, y: Any, mixture: StudentMixture) -> AnnealingState:
        """The state at beta = 0.

        Args:
            y: Draws of the reference, one a row.
            mixture: About as wide as they are, with 6 degrees of freedom and with free places.
        """
        if not 0 < self.ess < 1 or set(mixture.df) != {DF}:
            raise ValueError(f"Annealing needs 0 < ess < 1, and a mixture with df={DF}.")
        y = as_rows(y, self.target.dim)
        zero, particles = jnp.zeros((), y.dtype), self._particles(y)
        empty = jnp.all(particles.log_density(zero) == -jnp.inf)
        return AnnealingState(particles, mixture, zero, zero + 1, jnp.int32(len(y)), empty)

    @stage()
    def step(self, key: Array, state: AnnealingState) -> AnnealingState:
        """Reweights, refits, resamples and moves."""
        stream, old, rest = Stream.from_key(as_key(key)), state.particles, 1 - state.beta
        gains = old.log_target - old.log_reference
        alive = jnp.isfinite(gains)
        gains = jnp.where(
            alive, rest * (gains - jnp.max(jnp.where(alive, gains, -jnp.inf))), -jnp.inf
        )
        fraction = temper(gains, self.ess * jnp.sum(alive))
        beta = jnp.where(fraction == 1, 1, state.beta + rest * fraction)
        log_weights = normalize(fraction * gains)[0]
        mixture = fit_mixture(state.mixture, old.y, jnp.exp(log_weights), old.log_density(beta))
        kept = draw_indices(stream, log_weights, len(gains), "systematic")[0]
        state = state._replace(particles=take(old, kept), mixture=mixture, beta=beta)
        state = self._moved(stream.fork(Fork.ANNEALING), state)
        return state._replace(done=(beta == 1) | ~self._can_move(state))

    def _can_move(self, state: AnnealingState) -> Array:
        affordable: Array = state.num_evaluations + len(state.particles.y) <= self.max_evaluations
        return affordable

    def _particles(self, y: Array) -> Particles:
        return Particles(y, self.reference.log_densities(y), self.target.log_densities(y))

    def _moved(self, stream: Stream, state: AnnealingState) -> AnnealingState:
        """The step size adapts, and at 1 a Crank-Nicolson step is an independent draw."""
        (size, dim), dtype, mixture = state.particles.y.shape, state.beta.dtype, state.mixture

        def move(walk: tuple[AnnealingState, Array], number: Array) -> tuple[AnnealingState, Array]:
            state, renewed = walk
            old, all_independent = state.particles, state.step_size == 1
            levels = TailProbability.random(stream, (dim + 4, size), dtype, number)
            pick, fate, kind = take(levels, slice(3)).cdf
            independent = all_independent | (kind < _INDEPENDENT)
            lengths = jnp.where(independent, 1, state.step_size)
            noise = take(levels, slice(3, None)).normal
            y, log_mixture = _proposed(mixture, old.y, independent, lengths, pick, noise)
            new = self._particles(y)
            gain = new.log_density(state.beta) - old.log_density(state.beta)
            taken = jnp.log(fate) < gain - mixture.log_densities(y) + log_mixture
            rate = jnp.mean(taken, where=all_independent | ~independent, dtype=dtype)
            state = state._replace(
                particles=select(taken, new, old),
                step_size=jnp.clip(state.step_size * jnp.exp(2 * (rate - _ACCEPTANCE)), 1e-3, 1),
                num_evaluations=state.num_evaluations + size,
            )
            return state, renewed + jnp.mean(jnp.where(taken, lengths**2, 0))

        def going(walk: tuple[AnnealingState, Array]) -> Array:
            return (walk[1] < self.renewal) & self._can_move(walk[0])

        first, most = (state, jnp.zeros((), dtype)), min(2 + dim, self.max_moves)
        return iterate(move, first, going, cap=most)[0][0]


def _proposed(
    mixture: StudentMixture, y: Array, independent: Array, lengths: Array, pick: Array, noise: Array
) -> tuple[Array, Array]:
    """A move of each row that all but keeps the mixture invariant, and its log density at the row.

    A t is a normal with a hidden precision. Given a row, its component and that precision are
    drawn, and the normal then moves to mean + sqrt(1 - length^2) (y - mean) + length * noise.
    """
    columns, dim = y.T, y.shape[1]
    # The chi-squared behind the precision, by the cube of Wilson and Hilferty (1931).
    freedom = jnp.where(independent, DF, DF + dim).astype(y.dtype)
    variance = 2 / (9 * freedom)
    squares = freedom * jnp.maximum(1 - variance + jnp.sqrt(variance) * noise[0], 0.1) ** 3

    def offer(_: Array, one: Component, state: Any) -> Any:
        chosen, pick, log_total, weights = state
        distances = squared_lengths(one.whiten(columns))
        part = one.log_density(distances)
        log_total, weights = log_add(log_total, part), weights + one.weight
        # Each component takes a row over with its fraction of the total so far.
        chance = jnp.where(independent, one.weight / weights, jnp.exp(part - log_total))
        takes = pick <= chance
        pick = jnp.where(takes, pick / chance, (pick - chance) / (1 - chance))
        kick = lengths * jnp.sqrt((DF + jnp.where(independent, 0, distances)) / squares)
        kept = jnp.sqrt(1 - lengths**2)[None] * (columns - one.mean[:, None])
        moved = one.mean[:, None] + kept + matmul(one.scale, noise[1:]) * kick[None]
        return jnp.where(takes[None], moved, chosen), pick, log_total, weights

    start = columns, pick, jnp.full_like(pick, -jnp.inf), jnp.zeros((), y.dtype)
    chosen, _, log_total, _ = mixture._fold(offer, start)
    return chosen.T, log_total
