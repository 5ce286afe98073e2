"""The derivatives of a Sample's averages: through the draws or by the score, and across jumps."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import forbid_gradient, moving_only_if, with_derivatives
from jaxmc.core.pytree import has_floats, is_float, take
from jaxmc.distributions.base import Distribution, unless_bounds_move
from jaxmc.estimation.designs.design import Independent
from jaxmc.estimation.draws import D, Draws
from jaxmc.estimation.jump_terms import Columns, moving_jumps_term, unless_foreign_walls_move
from jaxmc.estimation.score import Reweighted, ScoreSource
from jaxmc.numerics.density.cell_quadrature import Quadrature
from jaxmc.numerics.logspace import normalize
from jaxmc.points.stream import Fork
from jaxmc.tracing.functions import Traced

# So many fresh draws stand in for the mean score, where one draw alone cannot.
_FRESH_DRAWS = 64

MOVING_JUMP = (
    "Cannot differentiate in what this event, or boolean or integer f, closes over: its jump "
    "moves, and these draws cannot show how. Move the parameter into the distribution, or smooth "
    "the jump."
)
_NO_DISTRIBUTION = (
    "The score function is needed here, but the density behind these draws is not known. "
    "Make them with `draw`, `importance` or another of jaxmc's samplers."
)


def is_discontinuous(f: Traced) -> bool:
    """Whether any output is boolean or integer."""
    return not all(map(is_float, jax.tree.leaves(f.output_spec)))


def refuse_hidden_jump(f: Traced, located: bool = True) -> None:
    """Raises if a boolean or integer `f` is differentiated, and its jump cannot be `located`."""
    continuous = has_floats(f.input_specs)
    if is_discontinuous(f) and not (located and continuous and not f.is_black_box):
        forbid_gradient(f, MOVING_JUMP)


def needs_score(sample: Draws, f: Traced, gradient: str) -> bool:
    """Whether the draws are to be reweighted, since moving them would be wrong or useless."""
    refuse_hidden_jump(f, located=sample._score_source is not None)
    if gradient != "score" and not is_discontinuous(f):
        return sample._score_source is not None and not sample._score_source.dist._pathwise
    if sample._score_source is None:
        forbid_gradient(sample._values, _NO_DISTRIBUTION)
    return sample._score_source is not None


def with_mean_gradient(value: Array, mean: Array, sample: Draws, f: Traced, gradient: str) -> Array:
    """The average of `f`, with every derivative.

    Args:
        value: The average. Unless it `needs_score`, it has its derivatives through the draws.
        mean: The same, self-normalised.
        sample: The draws.
        f: The function.
        gradient: "auto" or "score".
    """
    sample, columns = sample._for_gradients(), Columns(f, stop_gradient(mean))
    if needs_score(sample, f, gradient):
        still = gradient == "score" or is_discontinuous(f)
        return with_derivatives(value, functools.partial(_by_score, still=still), (sample, columns))
    return with_derivatives(value, _through_draws, (sample, columns, value))


def _through_draws(params: tuple[Draws, Columns, Array]) -> Array:
    sample, columns, value = params
    source = sample._score_source
    rescue = (
        None if source is None else jax.tree_util.Partial(_score_less_pathwise, sample, columns)
    )
    value += moving_jumps_term(sample, columns, True, rescue)[:-1] * _mass(sample, value)
    if source is None:
        return value + _for_few_scores(sample, columns)
    if isinstance(source.dist, Distribution) and source.dist._may_separate:
        separated = stop_gradient(source.dist)._separated()
        return jnp.where(separated, _by_score(moving_only_if(separated, params[:2])), value)
    return value


def _score_less_pathwise(sample: Draws, columns: Columns) -> Array:
    """Both rules have the same mean, but for the terms of the jumps that the draws cross."""
    weights = stop_gradient(sample._weights(columns.baseline.dtype))
    pathwise = jnp.sum(weights[:, None] * columns(sample._usable_values()), axis=0)
    difference = jnp.append(_by_score((sample, columns)), 0) - pathwise
    return difference - stop_gradient(difference)


def _for_few_scores(sample: Draws, columns: Columns) -> Array:
    """Equal weights that move are scores, and their self-normalised gradient is short by 1 / n."""
    if sample.log_weights is None or not isinstance(sample._design, Independent):
        return jnp.zeros_like(columns.baseline)
    n, weights = sample._size, sample._weights(columns.baseline.dtype)
    rows = stop_gradient(columns)(stop_gradient(sample._usable_values()))[:, :-1] / max(n - 1, 1)
    rows = rows if n > 1 else columns.baseline[None]
    change = jnp.sum((weights - stop_gradient(weights))[:, None] * rows, axis=0)
    return jnp.where(jnp.all(weights == weights[0]), change, 0)


def _by_score(params: tuple[Draws, Columns], still: bool = True) -> Array:
    """Each draw's baseline is the mean of the draws that are independent of it, if there are any.

    A baseline that included the draw would shrink the gradient by about 1 / n.
    """
    sample, columns = params
    source = sample._score_source
    assert source is not None
    if sample._log_mass is not None:
        columns = Columns(columns.f, jnp.zeros_like(columns.baseline))
        return reweighted_totals(sample, columns, still)[:-1] * _mass(sample, columns.baseline)
    weights = stop_gradient(sample._weights(columns.baseline.dtype))[:, None]
    normalised = isinstance(source.dist, Distribution)
    if not (sample._design.has_sets and (normalised or sample.log_weights is None)):
        totals = reweighted_totals(sample, columns, still)
        return totals[:-1] / totals[-1]
    own, used = sample._design.set_sums(weights), (weights > 0).astype(jnp.int32)
    alone = jnp.max(sample._design.set_sums(used)) == jnp.sum(used)
    columns = Columns(columns.f, jnp.where(alone, 0, columns.baseline))
    rows = stop_gradient(columns)(stop_gradient(sample._usable_values()))[:, :-1]
    # Leaving its own set out moves a draw's baseline away from that set's mean.
    shifts = sample._design.set_sums(weights * rows) / jnp.where(alone, jnp.inf, 1 - own)
    totals = reweighted_totals(sample, columns, still, jnp.pad(shifts, ((0, 0), (0, 1))))
    if normalised:
        return totals[:-1]
    mass = totals[-1]
    if sample._size == 1:
        mass += _fresh_mass(source) - source.likelihood_ratios(sample._values, False)[0]
    return totals[:-1] / mass.astype(totals.dtype)


def reweighted_totals(
    sample: Draws, columns: Columns, still: bool = True, shifts: Array | float = 0
) -> Array:
    """The weighted sums of `columns` plus `shifts`, as functions of the parameters too.

    Unless they are to be `still`, the draws of a reparameterised proposal move with it.
    """
    source = sample._score_source
    assert source is not None
    # Under a sharp likelihood, a prior's score varies far less than the derivative along its draws.
    moving = not still and source.is_reparameterised and not cast(Reweighted, source.dist).tilted
    values = sample._usable_values() if moving else stop_gradient(sample._usable_values())
    weights = stop_gradient(sample._weights(columns.baseline.dtype))
    weights *= source.likelihood_ratios(values, moving).astype(weights.dtype)
    totals = jnp.sum(weights[:, None] * (columns(values) + shifts), axis=0)
    if not moving:
        totals += source.flows(columns, sample._size).astype(totals.dtype)
    if isinstance(source.dist, Distribution):
        totals += unless_foreign_walls_move(source.dist, source.stream).astype(totals.dtype)
    return totals + moving_jumps_term(sample, columns, moving)


def _fresh_mass(source: ScoreSource) -> Array:
    """One, with the derivative of the normaliser, from points that are independent of the draw."""
    assert not isinstance(source.dist, Distribution)
    cover = stop_gradient(source.dist._cover())
    if isinstance(cover, Quadrature):
        points, weights = (x.ravel() for x in cover.rule()[:2])
    else:
        assert cover is not None
        points = cover.proposal._draw(source.stream.fork(Fork.FRESH_MASS), (_FRESH_DRAWS,))
        weights = jnp.exp(jax.vmap(lambda x: cover.log_weight(x, False))(points)) / _FRESH_DRAWS
    points = take(points, jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights)))
    change = jnp.sum(weights * (source.likelihood_ratios(points, False) - 1))
    return 1 + jnp.where(jnp.any(weights > 0), change, 0)


def _mass(sample: Draws, like: Array) -> Array:
    """What a self-normalised mean is multiplied by."""
    log_mass = 0.0 if sample._log_mass is None else stop_gradient(sample._log_mass)
    return jnp.exp(log_mass).astype(like.dtype)


def with_scored_weights(sample: D, alone: bool = False) -> D:
    """Weighted draws with every derivative of their weights.

    If the weights must serve `alone`, without the distribution, they cannot show the flow across a
    bound or a wall. Their derivative in one that moves is then NaN.
    """
    assert sample._score_source is not None
    surrogate = functools.partial(_scored_weights, alone=alone)
    own = sample.log_weights, sample._log_mass
    weights: Any = with_derivatives(own, surrogate, sample._for_gradients())
    values = (
        sample._values if sample._score_source.is_reparameterised else stop_gradient(sample._values)
    )
    return dataclasses.replace(sample, _values=values, log_weights=weights[0], _log_mass=weights[1])


def _scored_weights(sample: Draws, alone: bool) -> tuple[Array, Array | None]:
    source, log_weights = sample._score_source, stop_gradient(sample.log_weights)
    assert source is not None
    assert log_weights is not None
    moving = source.is_reparameterised
    scores = jnp.log(source.likelihood_ratios(sample._usable_values(), moving))
    if alone:
        mass = Columns(None, jnp.zeros(0, log_weights.dtype))
        scores += moving_jumps_term(sample, mass, moving, measured=False)[0]
        scores += unless_bounds_move(
            [] if moving else source.dist._boundary_terms(source.stream, 1)
        )
    log_weights, log_total = normalize(log_weights + scores.astype(log_weights.dtype))
    return log_weights, None if sample._log_mass is None else log_total


def with_log_mass_gradient(log_normalizer: Array, sample: Draws) -> Array:
    """`log_normalizer`, with the gradient E[score] and the terms of moving bounds and walls."""
    columns = Columns(None, jnp.zeros(0, log_normalizer.dtype))
    return with_derivatives(log_normalizer, _log_mass, (sample._for_gradients(), columns))


def _log_mass(params: tuple[Draws, Columns]) -> Array:
    return jnp.log(reweighted_totals(*params, still=False)[0])
