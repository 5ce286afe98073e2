"""Importance sampling that finds its own proposal."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.lane_loops import lanes_in_groups
from jaxmc.constraints.bounds import to_bounded
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_count, as_key
from jaxmc.core.driver import compiled, padded_size, stage
from jaxmc.core.pytree import PyTree, pytree, spec_of, take
from jaxmc.core.tracing import Traced, trace, trace_scalar
from jaxmc.distributions.base import BoundaryTerm
from jaxmc.estimation.constructors import weighted_sample, with_mean_weight_as_evidence
from jaxmc.estimation.designs.design import Design
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import ScoreSource
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import clip_inside
from jaxmc.numerics.logspace import log_sum
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.direct import REPLICATES, draw_at
from jaxmc.samplers.importance.population import (
    Adapted,
    adapt,
    first_proposal,
    log_densities,
    pilot_size,
    polished,
)
from jaxmc.samplers.importance.student_mixture import DEFENSIVE_DF, DF, StudentMixture, Unwhitened
from jaxmc.samplers.importance.whitening import Whitening, find_whitening
from jaxmc.status import Doubt, Fault, doubt_if
from jaxmc.status.detection import density_fault

# If the best proposal found leaves less ESS a draw than this, its diagnostics prove little.
_LEAST_EFFICIENCY = 0.02
# A density that falls by this factor over so many floats from a bound has a pole there.
_POLE_FALL, _POLE_FLOATS = 1.1, 16


def adaptive_importance(
    key: Array,
    log_density: Callable[[PyTree], Any],
    init: PyTree,
    n: int,
    *,
    support: Any = None,
    optimizer: Any = None,
    throw: bool = True,
) -> Sample:
    """Weighted draws and log Z from a log posterior of up to a few dozen parameters.

    It finds the mode, starts from a Student-t there, and refits that to its own weighted
    draws. If the weights stay uneven it moves to a mixture, and polishes that by gradient
    steps. A defensive component with very heavy tails is always kept. The result comes from
    `n` fresh Sobol draws, best a power of two, by the formulas of `importance`.

    Where no good proposal is found, as in a funnel or in hundreds of dimensions, the result
    is not `.reliable`: use MCMC. No diagnostic sees a mode that was never visited. Estimates
    and log Z are differentiable in whatever the density closes over, and in `support`.

    Args:
        key: A PRNG key.
        log_density: Takes one point shaped like `init`, on the natural scale. It must be
            twice differentiable by JAX.
        init: A rough start, of positive density: a scalar, an array or a pytree.
        n: The number of final draws.
        support: A pair `(low, high)` or, where `init` is a dict, pairs by name. In place of a
            pair, "simplex", "ordered", "positive_ordered", "correlation" or "covariance"
            constrains an entry's last axes. A distribution's own `.support` serves too.
        optimizer: An Optax optimiser for the gradient steps, which are then always tried.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample with a `log_normalizer`. `info` has the fitted `proposal`, for use
        with `importance`; the `mode`; the `rounds` of fitting; and `num_evaluations`, without
        those of the search for the mode.

    Raises:
        SamplingError: The start has no density, the density is NaN, or it has no mode, as
            when the posterior is improper.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def log_density(p):
        ...     log_rate = jnp.log(p["rate"])
        ...     return 2 * log_rate - p["rate"] - (p["mu"] - log_rate) ** 2 / 2
        >>> start, support = {"mu": 0, "rate": 1}, {"rate": (0, jnp.inf)}
        >>> key = jax.random.key(0)
        >>> draws = mc.adaptive_importance(key, log_density, start, 2**14, support=support)
        >>> print(f"{draws.expectation().value['rate']:.1f} {draws.log_normalizer.value:.2f}")
        3.0 1.61

    References:
        Cappé, Douc, Guillin, Marin and Robert (2008). Adaptive importance sampling in
        general mixture classes.
    """
    coordinates, start = Coordinates.of(init, support)
    target = trace_scalar(log_density, spec_of(start))
    polish = None if optimizer is None else _trace_polish(optimizer, coordinates.low)
    return _adaptive_importance(
        as_key(key), target, coordinates, start, polish, as_count(n)
    )._reported(throw)


def _trace_polish(optimizer: Any, vector: Array) -> Traced:
    dim, dtype = len(vector), vector.dtype
    proposal = jax.eval_shape(lambda: first_proposal(dim, dtype))
    z, logs = (jax.ShapeDtypeStruct((pilot_size(dim), *rest), dtype) for rest in ((dim,), ()))
    return trace(functools.partial(polished, optimizer), proposal, z, logs, logs, name="optimizer")


@compiled("n")
def _adaptive_importance(
    key: Array,
    target: Traced,
    coordinates: Coordinates,
    start: PyTree,
    polish: Traced | None,
    n: int,
) -> Sample:
    stream, still = Stream.from_key(key), stop_gradient(target)
    whitening, _, fault = find_whitening(still, *stop_gradient((coordinates, start)))
    adapted, rounds = _adapt(stream, still, whitening, stop_gradient(polish), fault)
    # A longer run of Sobol points starts with the shorter one.
    size = padded_size(n, len(whitening.mode)) if n >= REPLICATES else n
    z, values, design = _final_draws(stream, adapted.best, whitening, size)
    z, values = take((z, values), slice(n))
    log_target, log_proposal = log_densities(still, whitening, adapted.best, z)
    log_ratios = log_target - log_proposal

    proposal = Unwhitened(adapted.best, whitening)
    info = Info(
        proposal=proposal,
        mode=fault.nan_if_failed(whitening.point(jnp.zeros_like(whitening.mode))[0]),
        rounds=rounds,
        num_evaluations=rounds * float(pilot_size(z.shape[1])) + n,
    )
    sample, log_mean = weighted_sample(
        values, log_ratios, fault | density_fault(log_target, values), design, info=info
    )
    uneven = sample.doubts & int(Doubt.HEAVY_WEIGHTS) != 0
    poor = uneven | (jnp.minimum(sample.ess / n, adapted.efficiency) < _LEAST_EFFICIENCY)
    sample = dataclasses.replace(
        sample,
        doubts=sample.doubts | doubt_if(poor, Doubt.NEEDS_MCMC),
        _score_source=ScoreSource.of(
            BoundedTarget(target, coordinates, adapted.best, whitening, log_mean), stream
        ),
    )
    return with_mean_weight_as_evidence(sample, log_mean)


@stage()
def _adapt(
    stream: Stream, target: Traced, whitening: Whitening, polish: Traced | None, fault: Fault
) -> tuple[Adapted, Array]:
    # Lanes reach the costly stages in different rounds; in step, each would pay for all.
    inputs = stream.fork(Fork.ADAPTATION), target, whitening, polish, ~fault.ok
    return lanes_in_groups(adapt, *inputs, group=1)


@stage("n")
def _final_draws(
    stream: Stream, proposal: StudentMixture, whitening: Whitening, n: int
) -> tuple[Array, PyTree, Design]:
    z, design = draw_at(stream.fork(Fork.FINAL_DRAWS), proposal, n, "sobol")
    return z, jax.vmap(whitening.point)(z)[0], design


@pytree
class BoundedTarget:
    """The law that adaptive importance draws stand for. Only `target` and `bounds` may move."""

    target: Traced
    bounds: Coordinates
    proposal: StudentMixture
    whitening: Whitening
    log_normalizer: Array
    _pathwise = False

    def _log_density(self, x: PyTree) -> Array:
        value: Array = self.target(x)
        return value

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        still, rows = stop_gradient(self), max(n, len(self.bounds.low))
        z = still.proposal._draw(stream, (rows,))
        edges = []
        for sign, bound in ((-1, self.bounds.low), (1, self.bounds.high)):
            points, column, density = still._face(stop_gradient(bound), z)
            edges.append(BoundaryTerm(points, bound[column], sign * density))
        return edges

    def _face(self, bound: Array, z: Array) -> tuple[PyTree, Array, Array]:
        """Each draw with one coordinate put on its bound, which one, and the draw's weight.

        The weights of a coordinate's draws estimate its marginal density on the bound.
        """
        low, high, finite = self.bounds.low, self.bounds.high, jnp.isfinite(bound)
        turn = jnp.arange(len(z)) % jnp.maximum(jnp.sum(finite), 1)
        column = jnp.argsort(~finite)[turn]
        pinned = column[:, None] == jnp.arange(len(bound))[None]
        y = self.whitening.mode[None] + matmul(z, self.whitening.root.T)
        x, log_slopes = jax.vmap(to_bounded, (0, None, None))(y, low, high)
        log_scale = jnp.sum(jnp.where(pinned, 0, log_slopes), axis=1) - self.log_normalizer
        log_scale -= jax.vmap(self._log_marginal)(z, column)
        log_scale -= jnp.log(jnp.sum(pinned, axis=0, dtype=z.dtype))[column]
        used = finite[column] & (log_scale > -jnp.inf)

        def weigh(place: Array) -> tuple[PyTree, Array]:
            moved = jnp.where(pinned & finite[None], place[None], x)
            points, log_jacobian = jax.vmap(self.bounds.assemble)(moved)
            log_target = self.proposal.without_overflows(jax.vmap(self.target)(points), z)
            alive = used & (log_jacobian > -jnp.inf)
            return points, jnp.where(alive, jnp.exp(log_target + log_jacobian + log_scale), 0)

        rim = clip_inside(bound, low, high)
        points, density = weigh(rim)
        further = weigh(bound + _POLE_FLOATS * (rim - bound))[1]
        on, near = (jnp.sum(jnp.where(pinned, w[:, None], 0), axis=0) for w in (density, further))
        # Across a pole the flow is infinite, and no sample of scores can cancel it.
        return points, column, jnp.where((on > _POLE_FALL * near)[column], jnp.nan, density)

    def _log_marginal(self, z: Array, column: Array) -> Array:
        """The proposal's log density of the unconstrained coordinates other than `column`."""
        mixture, dim = self.proposal, len(z)
        axes = matmul(mixture._inverses, self.whitening.inverse[:, column])
        lengths = jnp.linalg.norm(axes, axis=1)
        axes /= lengths[:, None]
        offsets = jnp.sum(mixture._inverses * (z[None] - mixture.means)[:, None], axis=2)
        across = offsets - axes * jnp.sum(axes * offsets, axis=1, keepdims=True)
        distances = jnp.sum(across**2, axis=1)
        # Along a line a Student-t integrates to its peak times sqrt(df + distance) B(1/2, power).
        freedom = [DF] * (len(distances) - 1) + [DEFENSIVE_DF]
        log_betas = [
            math.lgamma(0.5) + math.lgamma((v + dim - 1) / 2) - math.lgamma((v + dim) / 2)
            for v in freedom
        ]
        widths = jnp.sqrt(jnp.asarray(freedom, z.dtype) + distances) / lengths
        peaks = mixture.log_parts(distances[:, None])[:, 0]
        return (
            log_sum(peaks + jnp.log(widths) + jnp.asarray(log_betas, z.dtype))
            - self.whitening.log_det
        )
