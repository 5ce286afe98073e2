"""The log evidence from draws made elsewhere, by bridge sampling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.nn import log_sigmoid

from jaxmc.adapt.proposal import Proposal
from jaxmc.adapt.tails import changing_tails_fault, redrawn, with_start_tails
from jaxmc.adapt.target import Target
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_key, require_dimension
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, is_float, spec_of, take
from jaxmc.distributions.families.multivariate import MultivariateNormal
from jaxmc.estimation.constructors import as_sample, unweighted_sample
from jaxmc.estimation.derivatives import with_log_mass_gradient
from jaxmc.estimation.designs.chains import Chains, Unlabelled
from jaxmc.estimation.designs.design import Design, Independent
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.probes.missed_mass import beyond_the_draws, round_size
from jaxmc.estimation.probes.verdict import scattered_rows, with_verdict
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, ScoreSource
from jaxmc.numerics.cholesky import matmul
from jaxmc.numerics.floats import DOUBTFUL_GRAIN, eps
from jaxmc.numerics.logspace import effective_size, log_sum, normalize
from jaxmc.numerics.roots import least_where
from jaxmc.points.stream import Fork, Stream
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import density_fault
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled, stage
from jaxmc.tracing.functions import Traced, trace_scalar

_LEAST_OVERLAP, _MOST_DIMENSIONS = 50, 4096
# The two sets of draws may differ about the bridge by this many standard errors.
_MOST_MISMATCH = 5


def bridge(
    key: Array,
    log_density: Callable[[PyTree], Any],
    sample: Sample | PyTree,
    *,
    support: Any = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimates log Z, the log of the density's integral, from draws of that density.

    A normal is fitted to the first half of each chain, on the unbounded scale. Fresh draws from
    it are then bridged to the second half. The MCSE allows for autocorrelation. The gradient in
    whatever the density closes over is the mean of its own over that second half.

    A mode that the draws have missed is missing from the answer too. If a probe of some 1,500
    points finds one, the answer is in doubt. It takes up to 4,096 parameters.

    Args:
        key: A PRNG key.
        log_density: Takes one draw, on the natural scale. For an evidence it needs all the
            constants of prior and likelihood.
        sample: Independent draws or chains, from `as_sample` or a sampler. Bare draws, such as
            NumPyro's `get_samples()`, count as one chain. All must be continuous parameters.
        support: As for `adaptive_importance`.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        An Estimate. It is not `.reliable` if `sample` is not, if the normal overlaps the draws too
        little, or if they are seen not to follow the density.

    Raises:
        SamplingError: The density is NaN, a draw has no density, or the draws span too few
            directions.

    Examples:
        >>> import jax, jaxmc as mc
        >>> key, other = jax.random.split(jax.random.key(0))
        >>> draws = mc.draw(other, mc.Gamma(3.0), 4000)
        >>> log_z = mc.bridge(key, mc.Gamma(3.0).log_prob, draws, support=(0, float("inf")))
        >>> bool(abs(log_z.value) < 4 * log_z.mcse < 0.02)
        True

    References:
        Meng and Wong (1996). Simulating ratios of normalizing constants via a simple identity.
        Statistica Sinica 6.
    """
    if not isinstance(sample, Sample):
        sample = as_sample(sample, chains=1, throw=throw)
    if sample._batch_axes:
        raise ValueError("This Sample is a batch from vmap. Call bridge on each, under jax.vmap.")
    if sample.log_weights is not None or type(sample._design) not in (
        Independent,
        Unlabelled,
        Chains,
    ):
        raise TypeError(
            "bridge needs unweighted draws, independent or from chains. For log Z from "
            "importance sampling, read that Sample's `.log_normalizer`."
        )
    for path, leaf in jax.tree.leaves_with_path(sample._values):
        if not is_float(leaf):
            raise TypeError(
                f"sample{jax.tree_util.keystr(path)} is discrete, and bridge needs continuous "
                "draws. Sum it out of the density."
            )
    coordinates, first = Coordinates.of(take(sample._values, 0), support, "sample")
    require_dimension(
        len(coordinates.low), _MOST_DIMENSIONS, "bridge", "It fits a dense covariance."
    )
    if sample._size < (least := 4 * (len(coordinates.low) + sample._design.runs)):
        raise ValueError(f"bridge needs at least {least:,} draws here, not {sample._size:,}.")
    target = trace_scalar(log_density, spec_of(first), batch_size=batch_size)
    draws = stop_gradient(sample._for_estimates())
    coordinates = with_start_tails(target, coordinates, first)
    estimate: Estimate
    estimate, free = _bridge(as_key(key), target, coordinates, draws)
    rows = scattered_rows(sample._size, round_size(target, sample._size, 256))
    doubts = _far_mass(*stop_gradient((forgiving(target), coordinates, free)), rows)
    return with_verdict(estimate, None, doubts)._reported(throw)


@compiled()
def _far_mass(target: Traced, coordinates: Coordinates, free: Array, rows: Array) -> Array:
    return beyond_the_draws(jax.vmap(Target(target, coordinates)), free, rows, [True])


@compiled()
def _bridge(
    key: Array, target: Traced, coordinates: Coordinates, sample: Sample
) -> tuple[Estimate, Array]:
    """The estimate, and the draws on the unconstrained scale."""
    coordinates = forbid_gradient(
        coordinates, "Cannot differentiate `bridge` in its support. Rescale to fixed bounds."
    )
    chains, dtype = sample._design.runs, coordinates.low.dtype
    half = sample._size // chains // 2

    def second_halves(x: Array) -> Array:
        return x.reshape(chains, -1, *x.shape[1:])[:, -half:].reshape(-1, *x.shape[1:])

    root = Stream.from_key(key)
    free = redrawn(root.fork(Fork.TAILS), coordinates, sample._values)
    proposal = _fitted_normal(free.reshape(chains, -1, free.shape[1])[:, :half])
    stream = root.fork(Fork.FINAL_DRAWS)
    y = jnp.concatenate([second_halves(free), proposal._draw(stream, (chains * half,))])
    points, log_jacobians = jax.vmap(coordinates.constrain)(y)
    values = jax.vmap(stop_gradient(target))(points).astype(dtype)
    values = jnp.where(log_jacobians == -jnp.inf, -jnp.inf, values)
    given, fresh = (values + log_jacobians - jax.vmap(proposal._log_density)(y)).reshape(2, -1)

    outside = ~jnp.all(jnp.isfinite(free), axis=1)
    fault = sample.fault | Fault.first(outside, Status.IMPOSSIBLE_DRAW, sample._values)
    spans = proposal._element_fault().ok & jnp.all(proposal._factor.kept)
    fault |= Fault.when(~spans, Status.DEGENERATE_DRAWS)
    fault |= density_fault(values, points)
    kept = take(points, slice(len(given)))
    fault |= Fault.first(given == -jnp.inf, Status.IMPOSSIBLE_DRAW, kept)
    fault |= Fault.when(jnp.all(fresh == -jnp.inf), Status.NO_MASS)
    if coordinates.tails is not None:
        some = take(sample._values, scattered_rows(sample._size, 256))
        fault |= changing_tails_fault(stop_gradient(target), coordinates, some, jnp.ones(256))[0]

    efficiency = jnp.minimum(sample.ess / sample._size, 1).astype(dtype)
    log_z, mcse, ess, df, doubts = _solve(given, fresh, efficiency, sample._design)
    cover = Reweighted(target, Proposal(proposal, coordinates), log_z)
    source = ScoreSource.of(cover, stream)
    draws = unweighted_sample(kept, Fault.none(), _score_source=source)
    log_z = with_log_mass_gradient(log_z, draws)
    return Estimate(
        *fault.nan_if_failed((log_z, mcse, ess, df)),
        info=Info(num_draws=jnp.asarray(sample._size, dtype)),
        _origins=(*sample._origins, root.key0),
        fault=fault,
        doubts=doubts | sample.doubts,
    ), free


def _fitted_normal(chains: Array) -> MultivariateNormal:
    rows = chains.reshape(-1, chains.shape[-1])
    # Sums of differences keep their digits far from 0, and are exactly 0 for a constant.
    steps = rows - rows[:1]
    shift = jnp.mean(steps, axis=0)
    centred = steps - shift[None]
    return MultivariateNormal(rows[0] + shift, matmul(centred.T, centred) / (len(rows) - 1))


class _Side(NamedTuple):
    """One set of draws, weighted to follow the bridge. Errors are of their mass, then of `mean`."""

    mean: Array
    variances: Array
    df: Array
    overlap: Array

    @staticmethod
    def of(log_weights: Array, h: Array, design: Design) -> "_Side":
        weights, n = jnp.exp(normalize(log_weights)[0]), len(h)
        mean = jnp.sum(weights * h)
        terms = jnp.stack([n * weights - 1, n * weights * (h - mean)], axis=1)
        variances, df = design.error(terms, jnp.full((n, 1), 1 / n, h.dtype), n)
        return _Side(mean, variances / float(n) ** 2, df[0], effective_size(weights))


@stage()
def _solve(given: Array, fresh: Array, efficiency: Array, design: Design) -> tuple[Array, ...]:
    """Log Z and its errors, from the log ratios p / q at draws of p and of q.

    Both sets estimate the mass of p q / (s p + Z q), for an efficiency s of the draws of p, and
    agree at the right Z. They must then agree on the mean of any function under it too.
    """
    centre, log_s = jnp.mean(given), jnp.log(efficiency)

    def log_odds(shift: Array) -> tuple[Array, Array]:
        return given - centre - shift + log_s, fresh - centre - shift + log_s

    def is_above(shift: Array) -> Array:
        of_given, of_fresh = log_odds(shift)
        return log_sum(log_sigmoid(-of_given)) + log_s >= log_sum(log_sigmoid(of_fresh))

    far = jnp.full_like(centre, 1e30)
    shift = least_where(is_above, -far, far)
    of_given, of_fresh = log_odds(shift)
    old = _Side.of(log_sigmoid(-of_given), jax.nn.sigmoid(of_given), design)
    new = _Side.of(log_sigmoid(of_fresh), jax.nn.sigmoid(of_fresh), Independent())

    variance, mismatch_variance = old.variances + new.variances
    fraction = old.variances[0] / jnp.where(variance > 0, variance, 1)
    df = 1 / (fraction**2 / old.df + (1 - fraction) ** 2 / new.df)
    grain = eps(centre) * (1 + jnp.abs(centre))
    overlap = jnp.minimum(efficiency * old.overlap, new.overlap)
    mismatch = jnp.abs(old.mean - new.mean) / jnp.sqrt(mismatch_variance + grain**2)
    doubts = (
        doubt_if(overlap < _LEAST_OVERLAP, Doubt.LOW_ESS)
        | doubt_if((overlap >= _LEAST_OVERLAP) & (mismatch > _MOST_MISMATCH), Doubt.WRONG_DRAWS)
        | doubt_if(grain > DOUBTFUL_GRAIN, Doubt.PRECISION_LIMIT)
    )
    return centre + shift, jnp.sqrt(variance + 4 * grain**2), overlap, df, doubts
