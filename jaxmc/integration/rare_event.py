"""Probabilities too small for plain Monte Carlo."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.cross_entropy import MOST_LEVELS, CrossEntropy, CrossEntropyState, level_size
from jaxmc.adapt.loop import run
from jaxmc.core.arguments import as_array, as_count, as_key, require_dimension
from jaxmc.core.pytree import PyTree, pytree, spec_of, take
from jaxmc.distributions.base import BoundaryTerm, Distribution
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.constructors import weighted_sample
from jaxmc.estimation.derivatives import refuse_hidden_jump
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import ScoreSource
from jaxmc.estimation.weighted_mean import mean_estimate
from jaxmc.numerics.logspace import normalize
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import draws_fault
from jaxmc.tracing.driver import compiled, is_eager, stage
from jaxmc.tracing.functions import Traced, require_callable, trace, trace_scalar

_MOST_DIMENSIONS = 1024


def rare_event(
    key: Array,
    margin: Callable[[PyTree], Any],
    dist: Any,
    n: int,
    *,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimates P(margin(X) < 0) for X from `dist`, down to 1e-12 and below.

        value = mean(t)      mcse = sd(t) / sqrt(n)      t = [margin(x) < 0] dist(x) / mixture(x)

    A mixture proposal is moved towards the event through falling levels of the margin, so
    that it covers several regions of failure. The estimate comes from `n` fresh draws of
    that, and is unbiased. A region that no falling margin leads to can be missed. The value
    is differentiable in the parameters of `dist`, but not in those of `margin`.

    Args:
        key: A PRNG key.
        margin: Takes one draw and returns a number that falls as the event comes nearer.
        dist: Any distribution with `from_normal`, as all of jaxmc's have, in up to 1,024
            dimensions.
        n: The number of final draws. Each level takes 16,384 more, or 512 a dimension.
        batch_size: The most points at which `margin` is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate, which is not `.reliable` if the event was never reached. `info` has
        `levels`, the `threshold` that they reached, `hits`, `num_evaluations` and `sample`.
        That is a Sample of `n` weighted draws of X given the event, with diagnostics of its own.
        A draw that missed is replaced by a hit of weight zero. With no hit, its status is
        `NO_MASS` and its values are NaN.

    Raises:
        SamplingError: The margin is NaN at a draw.

    Examples:
        >>> import jax, jaxmc as mc
        >>> found = mc.rare_event(jax.random.key(0), lambda x: 7 - x, mc.Normal(0, 1), 100_000)
        >>> found
        (1.2... ± 0.0...)e-12
        >>> found.info.sample.expectation()
        7.13... ± 0.000...

    References:
        Kurtz and Song (2013). Cross-entropy-based adaptive importance sampling using
        Gaussian mixture.
    """
    distribution = as_distribution(dist, "dist")
    require_dimension(
        distribution._dim, _MOST_DIMENSIONS, "rare_event", "Use `expectation` with a proposal."
    )
    require_callable(margin, "margin")

    def number(x: PyTree) -> Array:
        value = as_array(margin(x), "the value of margin")
        if value.dtype == bool:
            raise TypeError(
                "margin must return a number, negative in the event as in `7 - x`, not a boolean."
            )
        return value

    traced = trace_scalar(number, distribution._spec, "margin", batch_size=batch_size)
    return _rare_event(as_key(key), traced, distribution, as_count(n))._reported(throw)


@pytree
class _FarFromBulk:
    """A distribution that was drawn far from its bulk, where points on its bounds are not."""

    dist: Distribution
    _pathwise = False

    def _cover(self) -> None:
        return None

    def _scored_density(self, x: PyTree) -> Array:
        return self.dist._scored_density(x)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        edges = self.dist._boundary_terms(stream, 1)
        return [e._replace(density=jnp.where(e.density == 0, 0, jnp.nan)) for e in edges]


@compiled("n")
def _rare_event(key: Array, margin: Traced, dist: Distribution, n: int) -> Estimate:
    stream, dtype = Stream.from_key(key), dist._float
    found = _descend(stream.fork(Fork.ADAPTATION), *stop_gradient((margin, dist)))
    mixture = found.mixture.defended()
    z = jnp.vstack([found.suspect, mixture.draw(stream.fork(Fork.FINAL_DRAWS), n)])
    values = _inputs(stop_gradient(dist), z)
    margins = jax.vmap(stop_gradient(margin))(values)
    broken = jnp.isnan(margins).at[0].set(found.broken)
    fault = (
        dist._element_fault()
        | draws_fault(values)
        | Fault.first(broken, Status.NONFINITE_VALUE, values)
    )

    # Draws outside the event add nothing, and their weights would swamp the others.
    hit = margins[1:] < 0
    hits = jnp.sum(hit)
    values, log_ratios = take(values, slice(1, None)), mixture.log_ratios(z[1:])
    log_weights, log_total = normalize(jnp.where(hit | (hits == 0), log_ratios, -jnp.inf))
    sample = Sample(
        values,
        log_weights,
        jnp.asarray(n, dtype),
        _score_source=ScoreSource.of(_FarFromBulk(dist), stream),
        _log_mass=log_total - jnp.log(float(n)),
        fault=fault,
        doubts=dist._doubts_at(values)
        | doubt_if((hits > 0) & (found.arrivals == 0), Doubt.LOW_ESS),
    )
    given = _given_event(sample, hit, log_ratios)
    event = trace(lambda x: margin(x) < 0, dist._spec, name="margin")
    if is_eager():  # Only a gradient needs the margin again, and XLA cannot merge two evaluations.
        sample = dataclasses.replace(sample, _values=hit, _score_source=None)
        event = trace(lambda x: x, spec_of(hit, 1), name="margin")
    refuse_hidden_jump(event, located=False)
    estimate = mean_estimate(sample, event, "score")
    underflow = (hits > 0) & (estimate.value < 1e3 * jnp.finfo(dtype).tiny)
    info = Info(
        num_draws=estimate.info.num_draws,
        levels=found.levels,
        threshold=found.threshold,
        hits=hits,
        num_evaluations=found.levels * float(level_size(dist._dim)) + n + 1,
        sample=given,
    )
    # As many plain draws as would give this relative error.
    ess = jnp.where(
        hits > 0, estimate.value / estimate.mcse * ((1 - estimate.value) / estimate.mcse), n
    )
    return dataclasses.replace(
        estimate,
        ess=stop_gradient(ess),
        info=info,
        doubts=estimate.doubts | doubt_if(underflow, Doubt.PRECISION_LIMIT),
    )


def _given_event(draws: Sample, hit: Array, log_ratios: Array) -> Sample:
    """The hits, self-normalised. Every value lies in the event, even where it has no weight."""
    rows = jnp.where(hit, jnp.arange(len(hit)), jnp.argmax(hit))
    given, _ = weighted_sample(
        take(draws._values, rows),
        jnp.where(hit, log_ratios, -jnp.inf),
        draws.fault,
        _score_source=draws._score_source,
    )
    return dataclasses.replace(given, doubts=given.doubts | draws.doubts)


@stage()
def _descend(stream: Stream, margin: Traced, dist: Distribution) -> CrossEntropyState:
    method = CrossEntropy(lambda z: jax.vmap(margin)(_inputs(dist, z)))
    return run(stream.key(), method, method.init(dist._dim, dist._float), MOST_LEVELS)


def _inputs(dist: Distribution, z: Array) -> PyTree:
    return dist._nan_if_failed(dist._from_levels(TailProbability.from_normal(z)))
