"""A prior and a likelihood as one density of continuous coordinates, which can be searched."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.adapt.effort import Effort
from jaxmc.adapt.search import Fit, fit_to_draws
from jaxmc.adapt.sweep import Sweep, of_a_stream
from jaxmc.adapt.target import Target
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.constraints.periodic import Periodic
from jaxmc.core.pytree import PyTree, is_float, pytree
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.combinators.joint import Joint
from jaxmc.distributions.combinators.truncated import Truncated
from jaxmc.distributions.foreign.adapter import Foreign
from jaxmc.estimation.score import Reweighted, Scored
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.answer import Weighted
from jaxmc.samplers.importance.bounded_target import BoundedTarget
from jaxmc.tracing.cost import nanoseconds
from jaxmc.tracing.functions import Traced, trace, trace_scalar

# Beyond this normal score, quantiles overflow.
_FARTHEST_SCORE = 1e4
# The nanoseconds that the sweep itself adds to an evaluation, for each dimension.
_SCREENING = 6


@pytree
class Model:
    """The coordinates are the prior's own, or else the normal scores behind its draws.

    Scores are smooth and independent even if the prior has parents, atoms or discrete nodes.

    Attributes:
        joint: The prior times the likelihood.
        log_prior: The prior alone, at the same points.
        log_likelihood: The likelihood alone.
        decode: From scores to a draw of the prior; None if the coordinates are its own.
        own_scale: With scores, the prior on its own scale, if it has a density there.
    """

    likelihood: Traced
    prior: Distribution
    joint: Target
    log_prior: Traced
    log_likelihood: Traced
    decode: Traced | None = None
    own_scale: Target | None = None

    @staticmethod
    def of(likelihood: Traced, prior: Distribution) -> "Model":
        """In the coordinates that suit the prior."""
        lumpy = prior._may_have_atoms or not all(map(is_float, jax.tree.leaves(prior._spec)))
        try:
            has_scores = prior._dim > 0
        except TypeError as error:
            if lumpy:
                message = f"A prior with discrete parts needs `from_uniform`. {error}"
                raise TypeError(message) from None
            has_scores = False
        if has_scores and (lumpy or prior._has_conditionals):
            return _in_normal_scores(
                likelihood, prior, None if lumpy else _if_it_has_density(prior)
            )
        return _in_own_support(likelihood, prior)

    def planned(self, n: int, max_evaluations: Any, factor: float) -> tuple[Effort, Sweep]:
        """The sizes of a search that suit the likelihood's cost, and its sweep of the prior."""
        dim, cost = self.joint.dim, nanoseconds(self.likelihood)
        # The loops in a quantile or a sampler end within a few iterations.
        cost += nanoseconds(self.decode, 4) if self.decode else 0
        cost += _SCREENING * dim + (0 if self.decode else nanoseconds(self._draws(256), 2) / 512)
        effort = Effort.of(dim, cost, n, max_evaluations, factor)
        return effort, Sweep(self.log_likelihood, self._draws(effort.block), effort.blocks)

    def _draws(self, count: int) -> Traced:
        if self.decode is None:
            return of_a_stream(lambda stream: self.prior._draw(stream, (count,)))
        shape, dtype = (count, self.joint.dim), self.prior._float
        return of_a_stream(lambda stream: TailProbability.random(stream, shape, dtype).normal)

    def scored(self, fit: Fit, log_normalizer: Array) -> Scored:
        """The posterior as a differentiable density, whose score gives the gradients."""
        if self.decode is None and _ends_at_its_support(self.prior):
            return BoundedTarget.of(self.joint, fit, log_normalizer)
        return Reweighted(self.likelihood, self.prior, log_normalizer, tilted=True)

    def on_own_scale(self, found: Weighted, figures: dict[str, PyTree]) -> dict[str, PyTree]:
        """The figures of `info`, with modes and a proposal that are draws like the prior's."""
        if self.decode is None:
            return figures
        proposal: Distribution = Decoded(found.fit.proposal, self.decode, self.prior._periods())
        if (prior := self.own_scale) is not None:
            # Decoding takes the user's functions, so arrays need a fit of their own.
            log_density = found.draws.log_target - jax.vmap(_standard_normal)(found.draws.y)
            log_density += jax.vmap(prior.log_density)(found.values)
            weights, one_mode = jnp.exp(found.weights.log_weights), figures["shares"][0] > 0.9
            proposal = fit_to_draws(prior.coordinates, found.values, weights, log_density, one_mode)
        return figures | {"modes": jax.vmap(self.decode)(figures["modes"]), "proposal": proposal}


def _as_target(prior: Distribution) -> Target:
    coordinates = Coordinates.like(prior._spec, prior._constraint(), prior._float)
    return Target(trace_scalar(prior._log_density, prior._spec), coordinates)


def _if_it_has_density(prior: Distribution) -> Target | None:
    try:
        return _as_target(prior)
    except TypeError:  # A part of it has no `log_prob`.
        return None


def _in_own_support(likelihood: Traced, prior: Distribution) -> Model:
    def log_joint(x: PyTree) -> Array:
        log_prior = prior._log_density(x)
        possible = log_prior > -jnp.inf
        return log_prior + jnp.where(possible, likelihood(likelihood.sparing(possible, x)), 0)

    def where_possible(x: PyTree) -> Array:
        value: Array = likelihood(likelihood.sparing(prior._log_density(x) > -jnp.inf, x))
        return value

    alone = _as_target(prior)
    spared = trace_scalar(where_possible, prior._spec) if likelihood.is_black_box else likelihood
    joint = Target(trace_scalar(log_joint, prior._spec), alone.coordinates)
    return Model(likelihood, prior, joint, alone.log_density, spared)


def _in_normal_scores(likelihood: Traced, prior: Distribution, own_scale: Target | None) -> Model:
    spec = jax.ShapeDtypeStruct((prior._dim,), prior._float)
    decode = trace(lambda z: prior._from_levels(TailProbability.from_normal(z)), spec, name="prior")

    def log_likelihood(z: Array) -> Array:
        usual = jnp.all(jnp.abs(z) < _FARTHEST_SCORE)
        x = likelihood.sparing(usual, decode(jnp.where(usual, z, 0)))
        return jnp.where(usual, likelihood(x), -jnp.inf)

    alone, log_prior = trace_scalar(log_likelihood, spec), trace_scalar(_standard_normal, spec)
    log_joint = trace_scalar(lambda z: log_prior(z) + alone(z), spec)
    joint = Target(log_joint, Coordinates.like(spec, None, spec.dtype))
    return Model(likelihood, prior, joint, log_prior, alone, decode, own_scale)


def _standard_normal(z: Array) -> Array:
    return -jnp.sum(z**2 + math.log(2 * math.pi)) / 2


def _ends_at_its_support(prior: Distribution) -> bool:
    """Whether the only edges that its parameters can move are those of `support`."""
    plain = isinstance(prior, Joint | Truncated | Foreign) or not prior._parts
    return plain and all(map(_ends_at_its_support, prior._parts))


@pytree
class Decoded(Distribution):
    """A distribution of normal scores, turned into draws like the prior's."""

    base: Distribution
    _decode: Traced
    _circles: dict[int, Periodic]
    _pathwise = False

    def __init__(self, base: Distribution, decode: Traced, circles: dict[int, Periodic]) -> None:
        self._store(base=base, _decode=decode, _circles=circles)

    def _periods(self) -> dict[int, Periodic]:
        return self._circles

    @property
    def _spec(self) -> PyTree:
        return self._decode.output_spec

    @property
    def _dim(self) -> int:
        return self.base._dim

    def _from_level(self, level: TailProbability) -> PyTree:
        return self._decode(self.base._from_levels(level))

    def _log_prob(self, x: PyTree) -> Array:
        raise TypeError(
            "This proposal was fitted to the normal scores behind a prior with atoms or discrete "
            "nodes, and has no density of its draws. Its `base` is that of those scores: use it "
            "with the density of z in `prior.from_normal(z)`."
        )
