"""Finite mixtures of any distributions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.bounds import enclosing
from jaxmc.core.arguments import as_floats
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, broadcasting, expand_like, pytree, select, spec_of, tree_map
from jaxmc.distributions.base import (
    BARE_DRAWS,
    BoundaryTerm,
    Distribution,
    RareTerm,
    broadcast_leading,
    draw_kind,
    picked_evenly,
)
from jaxmc.distributions.families.even import PointMass
from jaxmc.distributions.foreign.adapter import as_distribution, own_kind
from jaxmc.distributions.univariate import Jump, Univariate
from jaxmc.numerics.logspace import finite_max, from_smaller, safe_log, vanished
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault


@pytree
class Mixture(Distribution):
    """Each draw comes from one of `components`, picked in proportion to `weights`.

    The components may be of different families, but their draws must have the same shape,
    and be all continuous or all discrete; a `PointMass` goes with either.
    A mixture of scalar distributions is `Univariate`.
    Expectations are differentiated by the score function, which sees across separated modes.

    With weights of shape `(K,)`, one choice is made for the whole of a draw, even if that is an
    array. Weights with leading axes, even of size 1, broadcast with the components' parameters and
    make a batch, as `jax.vmap` would: each batch element has its own choice, term of `log_prob`
    and status, and its own copy of the components.

    Examples:
        >>> import jaxmc as mc
        >>> blend = mc.Mixture([3, 1], [mc.Uniform(0, 1), mc.Normal(30, 1)])
        >>> print(f"{blend.cdf(10):.2f}")
        0.75
        >>> rows = mc.Mixture([[0.2, 0.8]], [mc.PointMass(0), mc.Poisson([1, 2, 3])])
        >>> rows.log_prob([0, 0, 4]).shape
        (3,)
    """

    weights: Array
    components: tuple[Distribution, ...]
    _pathwise = False

    def __new__(cls, weights: Any = None, components: Any = None) -> Self:
        """Picks the univariate kind for scalar components."""
        if not isinstance(components, Sequence):
            return object.__new__(cls)
        batched = as_floats(weights=weights)[0].ndim > 1
        scalar = all(
            isinstance(part, Univariate)
            and part._has_tails
            and (batched or part._unbatched()._spec.shape == ())
            for part in (map(own_kind, components) if batched else components)
        )
        return cast(Self, object.__new__(UnivariateMixture if scalar else cls))

    def __init__(self, weights: Any, components: Sequence[Any]) -> None:
        if not isinstance(components, Sequence) or not components:
            raise TypeError("Mixture: components must be a list of one or more distributions.")
        (weights,) = as_floats(weights=weights)
        if weights.shape[-1:] != (len(components),):
            raise ValueError(
                f"Mixture: weights must have shape ({len(components)},), one a component, behind "
                f"any batch axes, not {weights.shape}."
            )
        given = map(own_kind, components) if weights.ndim > 1 else components
        parts = tuple(as_distribution(part, "Mixture: a component") for part in given)
        parts = singles = _with_points_like_the_rest(parts)
        weights = weights.astype(jnp.result_type(*(part._float for part in parts)))
        if weights.ndim > 1:
            weights, parts = _as_one_batch(weights, parts)
            singles = spec_of(parts, drop=weights.ndim - 1)
        kinds = [draw_kind(part._spec) for part in singles]
        if any(kind != kinds[0] for kind in kinds):
            raise ValueError(
                f"Mixture: the components' draws must have one shape and type, not {kinds}."
                + " For a choice in each entry, give weights a leading axis: weights[None]."
                * (weights.ndim == 1)
            )
        self._store(weights=weights, components=parts, _rank=1)

    def _requirements(self) -> list[tuple[Array, str]]:
        return [
            (
                (self.weights >= 0) & (self.weights < jnp.inf),
                "weights must be finite, not negative",
            ),
            (jnp.sum(self.weights, axis=-1) > 0, "some weight must be positive"),
        ]

    def _element_fault(self) -> Fault:
        faults = [super()._element_fault(), *(part._element_fault() for part in self.components)]
        return functools.reduce(Fault.__or__, faults)

    @property
    def _spec(self) -> PyTree:
        def widest(*leaves: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaves[0].shape, jnp.result_type(*leaves))

        return jax.tree.map(widest, *(part._spec for part in self.components))

    @property
    def _float(self) -> Any:
        return self.weights.dtype

    @property
    def _dim(self) -> int:
        return 1 + max(part._dim for part in self.components)

    @property
    def _probabilities(self) -> Array:
        return self.weights / jnp.sum(self.weights)

    def _average(self, *moments: Array) -> Array:
        """A component without weight does not count, even if its moment is infinite."""
        stacked = jnp.stack(moments)
        probs = expand_like(self._probabilities, stacked)
        usual = jnp.isfinite(stacked)
        rest = jnp.where(~usual & (probs > 0), stop_gradient(stacked), 0)
        return jnp.sum(probs * jnp.where(usual, stacked, 0) + rest, axis=0)

    def _mean(self) -> PyTree:
        return jax.tree.map(self._average, *(part._mean() for part in self.components))

    def _variance(self) -> PyTree:
        def about(centre: Array, mean: Array, variance: Array) -> Array:
            gap = jnp.where(jnp.isfinite(centre) & jnp.isfinite(mean), mean - centre, 0)
            return jnp.where(jnp.isnan(centre), jnp.nan, variance + gap**2)

        centre = self._mean()
        spreads = (jax.tree.map(about, centre, p._mean(), p._variance()) for p in self.components)
        return jax.tree.map(self._average, *spreads)

    def _constraint(self) -> Any:
        return enclosing([part._constraint() for part in self.components])

    def _blend(self, logs: Sequence[Array], vanished: Sequence[Array] = ()) -> Array:
        """The log of the weighted sum. Zero weights and `vanished` terms keep their derivatives."""
        parts = jnp.stack(logs)
        probs = expand_like(self._probabilities, parts)
        terms = jnp.where(probs > 0, parts + safe_log(probs), -jnp.inf)
        top, most = finite_max(terms, 0), 0.45 * math.log(jnp.finfo(terms.dtype).max)
        idle = probs * jnp.exp(jnp.minimum(jnp.where(probs > 0, -jnp.inf, parts - top), most))
        if vanished:
            idle += probs * jnp.stack(vanished) * jnp.exp(jnp.minimum(-top, most))
        return top[0] + safe_log(jnp.sum(jnp.exp(terms - top) + idle, axis=0))

    def _log_prob(self, x: PyTree) -> Array:
        return self._blend(self._masses_first(x, [p._log_density(x) for p in self.components]))

    def _masses_first(self, x: PyTree, logs: list[Array]) -> list[Array]:
        """The components' log densities, without those that another's atom at `x` outweighs."""
        if not self._may_have_atoms:
            return logs
        dist, x = stop_gradient((self, x))
        exact = jax.tree.map(jnp.zeros_like, x)
        ranks = dist._ranks([part._atom_near(x, exact)[1] for part in dist.components], logs)
        top = jnp.max(ranks, axis=0)
        return [jnp.where(rank < top, -jnp.inf, log) for rank, log in zip(ranks, logs, strict=True)]

    def _ranks(self, atoms: list[PyTree], logs: list[Array]) -> Array:
        """How many coordinates each component has on atoms; -1 if it has no density there."""
        shape = logs[0].shape
        counts = [sum(x.reshape(*shape, -1).sum(-1) for x in jax.tree.leaves(a)) for a in atoms]
        terms = jnp.stack(logs)
        absent = (terms == -jnp.inf) | expand_like(self.weights == 0, terms)
        return jnp.where(absent, -1, jnp.stack(counts))

    def _atom_near(self, x: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        found = [part._atom_near(x, radius) for part in self.components]
        density = "_log_prob" if isinstance(self, Univariate) else "_log_density"
        logs = [getattr(p, density)(at) for p, (at, _) in zip(self.components, found, strict=True)]
        best, picked = jnp.argmax(self._ranks([atoms for _, atoms in found], logs), 0), found[0]
        for index in range(1, len(found)):
            picked = select(best == index, found[index], picked)
        return picked

    @broadcasting
    def _pick(self, level: TailProbability, draws: Sequence[PyTree]) -> PyTree:
        probs, picked = stop_gradient(self._probabilities), draws[0]
        # Each weight is summed from its nearer end, so that a tiny one is hit at its true rate.
        below, above = jnp.cumsum(probs), jnp.cumsum(probs[::-1])[::-1]
        for index in range(1, len(draws)):
            beyond = jnp.where(
                level.upper, level.tail < above[index], level.tail > below[index - 1]
            )
            reached = (beyond | (below[index - 1] == 0)) & (probs[index] > 0)
            picked = select(reached, draws[index], picked)
        return picked

    def _from_level(self, level: TailProbability) -> PyTree:
        def draw_from(part: Distribution) -> PyTree:
            return part._from_levels(level.map(lambda x: x[1 : 1 + part._dim]))

        draws = [draw_from(part) for part in self.components]
        return self._pick(level.map(lambda x: x[0]), draws)

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        draws = [part._draw(stream.fork(i), shape) for i, part in enumerate(self.components)]
        return self._pick(TailProbability.random(stream, shape, self._float), draws)

    @property
    def _is_bounded(self) -> bool:
        return any(part._is_bounded for part in self.components)

    def _refuse_bare_gradient(self) -> None:
        forbid_gradient(self.weights, BARE_DRAWS)
        for part in self.components:
            part._refuse_bare_gradient()

    def _scored_density(self, x: PyTree) -> Array:
        """A weight of 0 is held still, since the draws may come nowhere near its component."""
        held = tree_map(lambda x: x, self)
        vars(held).update(weights=jnp.where(self.weights > 0, self.weights, 0))
        return held._blend(self._masses_first(x, [p._scored_density(x) for p in self.components]))

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        edges = [
            edge._replace(density=self._probabilities[i] * edge.density)
            for i, part in enumerate(self.components)
            for edge in part._boundary_terms(stream.fork(i), n)
        ]
        # As a weight of 0 rises, draws of its component replace draws of the whole mixture.
        dist, stream = stop_gradient(self), stream.fork(len(self.components))
        idle, weights = picked_evenly(stream, dist.weights == 0, n, self._float)
        draws = [part._draw(stream.fork(i), (n,)) for i, part in enumerate(dist.components)]
        gained = lost = dist._pick(TailProbability.random(stream, (n,), self._float), draws)
        for index, own in enumerate(draws):
            gained = select(idle == index, own, gained)
        points = jax.tree.map(lambda *x: jnp.concatenate(x), gained, lost)
        probs = jnp.tile(self._probabilities[idle], 2)
        return [*edges, RareTerm(points, probs, jnp.concatenate([weights, -weights]))]


@pytree
class UnivariateMixture(Mixture, Univariate):
    """A mixture of scalar distributions. Its quantiles are found by bisection."""

    components: tuple[Univariate, ...]

    __init__ = Mixture.__init__
    _dim = Univariate._dim
    _from_level = Univariate._from_level
    _constraint = Univariate._constraint

    @property
    def _discrete(self) -> bool:
        return self.components[0]._discrete

    def _level(self, p: Array, upper: bool) -> TailProbability:
        return self.components[0]._level(p, upper)

    def _bounds(self) -> tuple[Array, Array]:
        lows, highs = map(jnp.stack, zip(*(p._support() for p in self.components), strict=True))
        used = self.weights > 0
        lowest = jnp.argmin(jnp.where(used, lows, jnp.inf))
        highest = jnp.argmax(jnp.where(used, highs, -jnp.inf))
        return lows[lowest], highs[highest]

    def _log_prob(self, x: Array) -> Array:
        logs = self._masses_first(x, [part._log_prob(x) for part in self.components])
        return self._blend(logs, [part._vanished_mass(x) for part in self.components])

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        tails = [part._log_tails(x) for part in self.components]
        log_cdfs, log_sfs = zip(*tails, strict=True)
        return from_smaller(
            self._blend(log_cdfs, [vanished(cdf, sf) for cdf, sf in tails]),
            self._blend(log_sfs, [vanished(sf, cdf) for cdf, sf in tails]),
        )

    def _expect(self, g: Callable[[Array], Array]) -> Array:
        if self._may_have_atoms:
            return self._average(*(part._expect(g) for part in self.components))
        return super()._expect(g)

    def _landmarks(self) -> list[Array]:
        if self._discrete:
            return []
        half = TailProbability.from_uniform(jnp.full((), 0.5, self._float))
        medians = [stop_gradient(part)._invert(half) for part in self.components]
        return medians + [x for p in self.components for x in (*p._support(), *p._landmarks())]

    def _vanished_mass(self, x: Array) -> Array:
        if not self._discrete:
            return super()._vanished_mass(x)
        masses = [jnp.exp(part._log_prob(x)) + part._vanished_mass(x) for part in self.components]
        total = sum(self._probabilities[i] * mass for i, mass in enumerate(masses))
        return jnp.where(stop_gradient(self)._log_prob(x) == -jnp.inf, total, 0)

    def _vanishing_outcomes(self) -> list[Array]:
        return [x for part in self.components for x in part._vanishing_outcomes()]

    def _invert(self, level: TailProbability) -> Array:
        return self._solve(level)

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        draws: Array = Mixture._draw(stop_gradient(self), stream, shape)
        return draws if self._discrete else self._moving(draws)

    def _jumps(self) -> list[Jump]:
        return [
            jump._replace(lost=self._probabilities[i] * jump.lost)
            for i, part in enumerate(self.components)
            for jump in part._jumps()
        ]


def _as_one_batch(
    weights: Array, parts: tuple[Distribution, ...]
) -> tuple[Array, tuple[Distribution, ...]]:
    """The weights and components, with the same batch axes on all of their arrays."""
    parts = tuple(part._stacked() for part in parts)
    shapes = [weights.shape[:-1], *(part._vmap_shape for part in parts)]
    try:
        batch = jnp.broadcast_shapes(*shapes)
    except ValueError as error:
        raise ValueError(
            f"Mixture: the batch shapes of the weights and components do not broadcast: {shapes}."
        ) from error
    parts = tuple(broadcast_leading(part, len(part._vmap_shape), batch) for part in parts)
    return broadcast_leading(weights, weights.ndim - 1, batch), parts


def _with_points_like_the_rest(parts: tuple[Distribution, ...]) -> tuple[Distribution, ...]:
    others = [part for part in parts if not isinstance(part, PointMass)] or parts
    dtype = jnp.result_type(*(x for part in others for x in jax.tree.leaves(part._spec)))
    return tuple(part._like(dtype) if isinstance(part, PointMass) else part for part in parts)
