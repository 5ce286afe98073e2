"""Score-function gradients of averages.

The draws stay where they are and are reweighted by p(x; theta) / p(x; theta0). The
derivative of that self-normalised average is E[df] + Cov(f, score), and its higher derivatives are
right too. A moving bound adds the flow of probability across it, to first order.
"""

from collections.abc import Callable
from typing import Protocol

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.gradients import IGNORED, first_order_term
from jaxmc.core.pytree import PyTree, pytree, static
from jaxmc.distributions.base import BoundaryTerm, Distribution, RareTerm
from jaxmc.numerics.density.cell_quadrature import Quadrature
from jaxmc.points.stream import Fork, Stream

_SECOND_ORDER = "Second derivatives of a score-function estimate in a moving bound are not offered."


class Target(Protocol):
    """A density that draws stand for. It need not be normalised."""

    @property
    def _pathwise(self) -> bool: ...

    def _scored_density(self, x: PyTree) -> Array: ...

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]: ...

    def _cover(self) -> "Reweighted | Quadrature | None":
        """A way to integrate over it afresh, also where it has no mass; None if there is none."""


Scored = Target | Distribution


@pytree
class Reweighted:
    """A target seen through a proposal, whose bounds cut it off."""

    target: Callable[[PyTree], Array]
    proposal: Distribution
    log_normalizer: Array
    # Whether `target` is the ratio to the proposal's density, not a density itself.
    tilted: bool = static(default=False)
    # The distribution whose density `target` is, if it is one. Its bounds may move too.
    bounded: Distribution | None = None
    # Whether the draws can move with the proposal, and their weights with them.
    reparameterised: bool = static(default=False)
    _pathwise = False

    def _cover(self) -> "Reweighted":
        return self

    def _scored_density(self, x: PyTree) -> Array:
        value: Array = self.target(x)
        return value + self.proposal._scored_density(x) if self.tilted else value

    def log_weight(self, x: PyTree, moving: bool) -> Array:
        """The log ratio of the normalised target to a proposal that is `moving` or held still."""
        if moving:
            log_ratio = self.target(x) - (0 if self.tilted else self.proposal._log_density(x))
        else:
            with jax.named_scope(IGNORED):
                below = stop_gradient(self.proposal)._log_density(x)
                # The boundary terms of a distribution already follow its jumps.
                above = None if self.bounded is None else self._scored_density(x)
            log_ratio = (self._scored_density(x) if above is None else above) - below
        value: Array = log_ratio - stop_gradient(self.log_normalizer)
        return value

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        def ratio(x: PyTree) -> Array:
            below = 0 if self.tilted else self.proposal._log_density(x)
            return jnp.exp(self.target(x) - below - self.log_normalizer)

        edges = [
            edge._replace(
                density=jnp.where(edge.density == 0, 0, edge.density * jax.vmap(ratio)(edge.points))
            )
            for edge in self.proposal._boundary_terms(stream, n)
            if self.tilted or not isinstance(edge, RareTerm)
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
    """The distribution behind a Sample, with random bits of its own for points on its bounds."""

    dist: Scored
    stream: Stream
    # A word of the stream that made the draws, which is the same for the same key.
    origin: Array

    @staticmethod
    def of(dist: Scored, stream: Stream) -> "ScoreSource":
        """The origin of draws that were made with `stream`."""
        return ScoreSource(dist, stream.fork(Fork.SCORE), stream.key0)

    @property
    def is_reparameterised(self) -> bool:
        """Whether the draws are weighted, and can move with their proposal."""
        return isinstance(self.dist, Reweighted) and self.dist.reparameterised

    def likelihood_ratios(self, values: PyTree, moving: bool) -> Array:
        """Ones, with the derivatives of each draw's weight. The draws have positive density."""
        if moving:
            dist = self.dist
            assert isinstance(dist, Reweighted)
            logs = jax.vmap(lambda x: dist.log_weight(x, True))(values)
        else:
            logs = jax.vmap(self.dist._scored_density)(stop_gradient(values))
        return jnp.exp(logs - stop_gradient(logs))

    def flows(self, rows: Callable[[PyTree], Array], n: int) -> Array:
        """Zeros, with what the moving bounds add to the mean of each column of `rows`."""
        total = jnp.zeros((), float)
        for edge in self.dist._boundary_terms(self.stream, n):
            found, is_rare = rows(edge.points), isinstance(edge, RareTerm)
            chex.assert_shape(found, (len(edge.density), None))
            if is_rare:  # The function may be undefined at an outcome that cannot occur.
                found = jnp.nan_to_num(found, posinf=0, neginf=0)
            rate = jnp.where(edge.density[:, None] == 0, 0, edge.density[:, None] * found)
            rate = rate.T.astype(found.dtype)
            total = total.astype(found.dtype) + first_order_term(
                edge.position, rate, None if is_rare else _SECOND_ORDER
            )
        return total
