"""Score-function gradients of averages.

The draws stay where they are and are reweighted by p(x; theta) / p(x; theta0). The
derivative of that self-normalised average is E[df] + Cov(f, score), with the mean as its
baseline, and its higher derivatives are right too. A moving bound adds the flow of
probability across it, to first order.
"""

from collections.abc import Callable
from typing import Protocol

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import first_order_term
from jaxmc.core.pytree import PyTree, pytree, static
from jaxmc.core.tracing import Traced
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.univariate import Univariate
from jaxmc.points.stream import Fork, Stream

_SECOND_ORDER = "Second derivatives of a score-function estimate in a moving bound are not offered."


class Law(Protocol):
    """What the draws stand for. A Distribution is one; its density need not be normalised."""

    @property
    def _pathwise(self) -> bool: ...

    def _log_density(self, x: PyTree) -> Array: ...

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]: ...


@pytree
class Reweighted:
    """A target seen through a proposal, whose bounds cut it off."""

    target: Traced
    proposal: Distribution
    log_normalizer: Array
    # Whether `target` is the ratio to the proposal's density, not a density itself.
    tilted: bool = static(default=False)
    # The distribution whose density `target` is, if it is one. Its bounds may move too.
    bounded: Distribution | None = None
    _pathwise = False

    def _log_density(self, x: PyTree) -> Array:
        value: Array = self.target(x)
        return value + self.proposal._log_density(x) if self.tilted else value

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        def ratio(x: PyTree) -> Array:
            log_ratio = self._log_density(x) - self.proposal._log_density(x)
            return jnp.exp(log_ratio - self.log_normalizer)

        edges = [
            BoundaryTerm(
                points, position, jnp.where(density == 0, 0, density * jax.vmap(ratio)(points))
            )
            for points, position, density in self.proposal._boundary_terms(stream, n)
        ]
        if self.bounded is not None:
            own, scale = (
                self.bounded._boundary_terms(stream.fork(Fork.TARGET_BOUNDS), n),
                jnp.exp(-self.log_normalizer),
            )
            edges += [edge._replace(density=edge.density * scale) for edge in own]
        return edges


@pytree
class ScoreSource:
    """The law behind a Sample, with random bits of its own for points on the law's bounds."""

    law: Law
    stream: Stream

    @staticmethod
    def of(law: Law, stream: Stream) -> "ScoreSource":
        """The origin of draws that were made with `stream`."""
        return ScoreSource(law, stream.fork(Fork.SCORE))

    def totals(
        self, values: PyTree, weights: Array, rows: Callable[[PyTree], Array], scale: float = 1.0
    ) -> tuple[Array, Array]:
        """The weighted sums of `rows(values)` and of 1, as functions of the law's parameters.

        Args:
            values: The draws, all of positive density.
            weights: Their normalised weights.
            rows: Maps a batch of draws to a matrix.
            scale: Multiplies the score.
        """
        chex.assert_tree_shape_prefix(values, weights.shape)
        values, weights = stop_gradient((values, weights))
        log_density = jax.vmap(self.law._log_density)(values).astype(weights.dtype)
        weights = weights * jnp.exp(scale * (log_density - stop_gradient(log_density)))
        total, mass = jnp.sum(weights[:, None] * rows(values), axis=0), jnp.sum(weights)
        for points, position, density in self.law._boundary_terms(self.stream, len(weights)):
            rate = jnp.where(density[:, None] == 0, 0, density[:, None] * rows(points))
            total += first_order_term(position, rate.T.astype(total.dtype), _SECOND_ORDER)
            mass += first_order_term(position, density.astype(mass.dtype), _SECOND_ORDER)
        law = self.law
        if isinstance(law, Univariate) and not law._shape and (lists := law._vanishing_outcomes()):
            # No draw shows an outcome whose probability is 0 and about to rise.
            outcomes = jnp.sort(jnp.concatenate(lists).astype(values.dtype))
            fresh = jnp.append(True, jnp.diff(outcomes) > 0)
            rising = jnp.where(fresh, law._vanished_mass(outcomes), 0).astype(mass.dtype)
            found = jnp.nan_to_num(stop_gradient(rows(outcomes)), posinf=0, neginf=0)
            total += jnp.sum(rising[:, None] * found, axis=0)
            mass += jnp.sum(rising)
        return total, mass
