"""Improves a mixture proposal in rounds, from its own weighted draws.

It follows Cappé, Douc, Guillin, Marin and Robert (2008). One component is fitted first. Only
if the weights stay uneven is it split, and then polished by gradient steps.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.batched_loops import lazy_cond
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import PyTree, select
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.logspace import finite_max, log_sum
from jaxmc.points.stream import Stream
from jaxmc.samplers.importance.blocks import in_blocks, in_one_pass, log_targets, points_of
from jaxmc.samplers.importance.fitting import (
    as_optimizer,
    efficiency_of,
    responsibilities,
    step,
    tempered,
)
from jaxmc.samplers.importance.student_mixture import DF, GUARDS, StudentMixture
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced

_COMPONENTS, _MOST_DIMENSIONS_TO_SPLIT = 3, 40
_ROUNDS, _EM_STEPS, _POLISH_STEPS = 40, 4, 30
# With this ESS a draw, a richer proposal would not pay for its fitting.
_GOOD = 0.7
# But a weight of this many times the mean shows a skewed tail, for which the result is doubted.
_UNEVEN = 4.0
_SINGLE, _SPLIT, _POLISHED, _DONE = range(4)


class Adapted(NamedTuple):
    """The best proposal so far, and the state of the search for a better one."""

    best: StudentMixture
    efficiency: Array
    trial: StudentMixture
    stage: Array
    stalls: Array


def pilot_size(dim: int) -> int:
    """The draws in a round: enough to fit a covariance, and a power of two."""
    return 1 << min(max((30 * dim**2).bit_length(), 11), 15)


def first_proposal(dim: int, dtype: Any) -> StudentMixture:
    """The Laplace approximation, with Student's tails."""
    count = _COMPONENTS if dim <= _MOST_DIMENSIONS_TO_SPLIT else 1
    roots = jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (count, dim, dim))
    return StudentMixture.defended(
        jnp.full(count, 1 / count, dtype), jnp.zeros((count, dim), dtype), roots
    )


def log_densities(
    target: Traced, whitening: Whitening, proposal: StudentMixture, z: Array
) -> tuple[Array, Array, PyTree]:
    """The target and the proposal at each row, and its point."""
    return in_one_pass(functools.partial(_log_densities, target, whitening, proposal), target, z)


@stage()
def _log_densities(
    target: Traced, whitening: Whitening, proposal: StudentMixture, z: Array
) -> tuple[Array, Array, PyTree]:
    found = log_targets(target, whitening, z)
    both = in_blocks(functools.partial(beside_proposal, proposal), z, found)
    return *both, points_of(whitening, z)


@stage()
def beside_proposal(proposal: StudentMixture, z: Array, log_target: Array) -> tuple[Array, Array]:
    """The target's values without far overflows, and the proposal's."""
    return proposal.without_overflows(log_target, z)


def adapt(
    stream: Stream, target: Traced, whitening: Whitening, own_polish: Traced | None, skip: Array
) -> tuple[Adapted, Array]:
    """Runs rounds, and counts them. `own_polish` has the user's optimiser, and is always run."""
    polish = functools.partial(polished, None) if own_polish is None else own_polish
    dim = len(whitening.mode)
    size, start = pilot_size(dim), first_proposal(dim, whitening.mode.dtype)

    def improve(state: Adapted, number: Array) -> Adapted:
        z = state.trial._draw(stream.fork(number), (size,))
        log_target, log_proposal, _ = log_densities(target, whitening, state.trial, z)
        log_target = jnp.where(log_target < jnp.inf, log_target, -jnp.inf)
        log_ratios = log_target - log_proposal
        efficiency = efficiency_of(log_ratios)
        best = select(efficiency > state.efficiency, state.trial, state.best)
        stalls = jnp.where(efficiency > 1.1 * state.efficiency, 0, state.stalls + 1)
        efficiency = jnp.maximum(efficiency, state.efficiency)
        even = finite_max(log_ratios) - log_sum(log_ratios) < math.log(_UNEVEN / size)
        good = (efficiency > _GOOD) & even

        # A tiny ESS is too noisy to show progress, so the search is then more patient.
        stuck = stalls >= jnp.where(
            efficiency < 0.05, 8 if dim <= _MOST_DIMENSIONS_TO_SPLIT else 3, 2
        )
        onwards = stuck | (state.stage == _POLISHED) | good
        stage = state.stage + onwards
        if dim > _MOST_DIMENSIONS_TO_SPLIT:  # There the draws cannot pin a richer proposal down.
            stage = jnp.where(onwards, _DONE, stage)
        last = _DONE if own_polish is None else _POLISHED
        stage = jnp.where(good, jnp.maximum(stage, last), stage)
        weights = tempered(log_ratios, min(max(10.0 * dim, 100.0), size / 8))
        trial = lazy_cond(onwards & (stage == _SPLIT), lambda q: _split(q, z, weights), state.trial)
        trial = jax.lax.fori_loop(
            0,
            jnp.select([stage == _SINGLE, stage == _SPLIT], [1, _EM_STEPS]),
            lambda _, q: _refit(q, z, weights),
            trial,
        )
        trial = lazy_cond(
            stage == _POLISHED, lambda _: polish(best, z, log_target, log_ratios), trial
        )
        trial = select(jnp.all(jnp.isfinite(trial._inverses)), trial, best)
        return Adapted(best, efficiency, trial, stage, jnp.where(onwards, 0, stalls))

    zero = jnp.int32(0)
    first = Adapted(start, jnp.zeros((), whitening.mode.dtype), start, zero, zero)
    return iterate(improve, first, lambda state: (state.stage < _DONE) & ~skip, cap=_ROUNDS)


def _refit(proposal: StudentMixture, z: Array, weights: Array) -> StudentMixture:
    """One weighted EM step, shrunk towards the old components where few draws speak."""
    dim = z.shape[1]
    distances = proposal.squared_distances(z)
    mass, owned, count = responsibilities(proposal.log_parts(distances)[:-GUARDS], weights)
    trust = count / (count + 2 * dim)
    # Far draws count less, as Student's likelihood has it.
    pull = owned * (DF + dim) / (DF + distances[:-GUARDS])
    pull /= jnp.maximum(jnp.sum(pull, axis=1, keepdims=True), 1e-30)
    old_means, old_roots = proposal.means[:-GUARDS], proposal.roots[:-GUARDS]
    means = old_means + trust[:, None] * (matmul(pull, z) - old_means)
    offsets = z[None] - means[:, None]
    seen = matmul(jnp.swapaxes(offsets * pull[..., None], 1, 2), offsets)
    old = matmul(old_roots, jnp.swapaxes(old_roots, 1, 2))
    roots = jnp.linalg.cholesky(old + trust[:, None, None] * (seen - old))
    shares = jnp.maximum(mass, 0.02)
    return StudentMixture.defended(shares / jnp.sum(shares), means, roots)


def _split(proposal: StudentMixture, z: Array, weights: Array) -> StudentMixture:
    """Spreads the components along the direction in which the target is most skewed."""
    mean, root, count = proposal.means[0], proposal.roots[0], len(proposal.means) - GUARDS
    white = matmul(z - mean[None], proposal._inverses[0].T)
    white = jnp.clip(white - matmul(weights, white)[None], -6, 6)
    thirds = jnp.sum(weights[:, None] * white * jnp.sum(white**2, axis=1, keepdims=True), axis=0)
    direction = matmul(root, thirds / jnp.linalg.norm(thirds))
    places = jnp.linspace(-1.2, 1.2, count, dtype=z.dtype) * (count > 1)
    means = mean[None] + places[:, None] * direction[None]
    return StudentMixture.defended(
        jnp.full(count, 1 / count, z.dtype), means, jnp.broadcast_to(root, (count, *root.shape))
    )


def polished(
    optimizer: Any, proposal: StudentMixture, z: Array, log_target: Array, log_ratios: Array
) -> StudentMixture:
    """Gradient steps on the log of the weights' second moment, estimated from given draws."""
    optimizer = as_optimizer(optimizer, 0.3 / (5 + z.shape[1]), _POLISH_STEPS)
    means, roots = proposal.means[:-GUARDS], proposal.roots[:-GUARDS]
    identity = jnp.eye(z.shape[1], dtype=z.dtype)[None]
    heights = log_target - finite_max(log_target) + log_ratios - finite_max(log_ratios)

    def changed(params: tuple[Array, Array, Array], whole: bool = False) -> StudentMixture:
        # Each change is in its component's own units, so that one rate suits them all.
        logits, shifts, shears = params
        factors = jnp.tril(shears, -1) + identity * jnp.exp(shears)
        moved = means + matmul(roots, shifts[..., None])[..., 0]
        return StudentMixture.defended(
            jax.nn.softmax(logits), moved, matmul(roots, factors), whole=whole
        )

    def loss(params: tuple[Array, Array, Array]) -> Array:
        return log_sum(heights - changed(params).log_densities(z))

    params = (
        jnp.log(proposal.weights[:-GUARDS] + 1e-3),
        jnp.zeros_like(means),
        jnp.zeros_like(roots),
    )
    start = params, optimizer.init(params)
    params = jax.lax.fori_loop(
        0, _POLISH_STEPS, lambda _, state: step(optimizer, loss, *state), start
    )[0]
    return changed(params, whole=True)
