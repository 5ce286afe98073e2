"""The data of a Sample, which the estimators read. `Sample` adds the public methods."""

import dataclasses
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.constraints.periodic import Periodic
from jaxmc.core.pytree import PyTree, expand_like, pytree, spec_of, static
from jaxmc.estimation.designs.design import Design, Independent
from jaxmc.estimation.display.displayed import Displayed
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.score import ScoreSource
from jaxmc.estimation.weights.diagnostics import weight_doubts
from jaxmc.tracing.driver import is_plain

D = TypeVar("D", bound="Draws")


class Evidence(Protocol):
    """Computes log Z on demand, for a method to which it is extra work."""

    def _log_normalizer(self) -> Estimate: ...


@pytree
class Draws(Displayed):
    """The fields of a Sample."""

    _values: PyTree
    log_weights: Array | None
    ess: Array
    pareto_k: Array | None = None
    info: Info = dataclasses.field(default_factory=Info)
    _design: Design = dataclasses.field(default_factory=Independent)
    _score_source: ScoreSource | None = None
    _evidence: Estimate | Evidence | None = None
    # The log of the mean raw weight, if averages are not to be self-normalised.
    _log_mass: Array | None = None
    # Whether `_evidence` is the log of the mean raw weight.
    _weights_give_evidence: bool = static(default=False)
    # As for an Estimate, beside the word that the score source holds.
    _inherited: tuple[Array, ...] = ()
    # The ends of each leaf that holds angles, by its number.
    _periods: dict[int, Periodic] = dataclasses.field(default_factory=dict)

    @property
    def _batch_axes(self) -> int:
        return 0 if self.fault is None else self.status.ndim

    @property
    def _size(self) -> int:
        return int(jax.tree.leaves(self._values)[0].shape[self._batch_axes])

    @property
    def _spec(self) -> PyTree:
        return spec_of(self._values, self._batch_axes + 1)

    @property
    def _origins(self) -> tuple[Array, ...]:
        """The words that identify these draws; none for a grid, which has no random bits."""
        if self._score_source is None or self._design.deterministic:
            return self._inherited
        return *self._inherited, self._score_source.origin

    def _without_source(self) -> Self:
        return dataclasses.replace(self, _score_source=None, _inherited=self._origins)

    def _for_estimates(self) -> Self:
        """Without what no estimate needs, so that eager samplers all share one program for it."""
        sample = self._without_source() if is_plain(()) else self
        return dataclasses.replace(
            sample, info=Info(), _evidence=None, _weights_give_evidence=False
        )

    def _for_gradients(self) -> Self:
        """Without its diagnostics, which a derivative rule would keep alive as its arguments."""
        unread: Any = dict.fromkeys(("ess", "pareto_k", "info", "_evidence", "fault", "doubts"))
        return dataclasses.replace(self, **unread)

    def _without_draws(self) -> "Draws":
        """All that an estimator needs to know of these draws that does not grow with them."""
        weights = None if self.log_weights is None else self.log_weights[:0]
        return Draws(
            None,
            weights,
            self.ess,
            _design=self._design,
            _log_mass=self._log_mass,
            fault=self.fault,
            doubts=self.doubts,
        )

    def _weights(self, dtype: Any) -> Array:
        if self.log_weights is None:
            return jnp.full(self._size, 1 / self._size, dtype)
        return jnp.exp(self.log_weights).astype(dtype)

    def _self_normalized(self) -> Self:
        """These draws with weights that sum to one, and the doubts a plain average is spared."""
        if self._log_mass is None or self.log_weights is None or self.pareto_k is None:
            return self
        doubts = self.doubts | weight_doubts(self.log_weights, self.ess, self.pareto_k, self._size)
        return dataclasses.replace(self, _log_mass=None, doubts=doubts)

    def _usable_values(self) -> PyTree:
        """The draws, with those of zero weight replaced, since `f` may be NaN at them."""
        if self.log_weights is None:
            return self._values
        void, best = jnp.exp(self.log_weights) == 0, jnp.argmax(self.log_weights)
        return jax.tree.map(
            lambda x: jnp.where(expand_like(void, x), x[best][None], x), self._values
        )
