"""From a prior and a likelihood to weighted draws of every mode, and the evidence."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.annealing import Annealing, AnnealingState
from jaxmc.adapt.effort import FEW_PROBES, Effort
from jaxmc.adapt.refitting import Refitting
from jaxmc.adapt.search import (
    MOST_TRANSPORTED,
    PROGRESS_STEPS,
    Fit,
    capacity,
    explore,
    reference_of,
    refine,
    with_capacity,
)
from jaxmc.adapt.sweep import Sweep
from jaxmc.adapt.tails import redrawn, with_power_laws
from jaxmc.adapt.target import Target
from jaxmc.backend.batched_loops import batch_in_groups
from jaxmc.core.arguments import as_count, as_key, require_dimension
from jaxmc.core.pytree import PyTree, select, take
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.estimation.sample import Sample
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.importance.answer import (
    FOR_LARGE_MODELS,
    Weighted,
    as_sample_with_evidence,
    modes_of,
    weighted_draws,
    with_tails_check,
)
from jaxmc.samplers.importance.model import Model
from jaxmc.samplers.proposal_checks import with_likelihood_check
from jaxmc.status import Fault, ReliabilityWarning, Status
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import compiled, stage
from jaxmc.tracing.functions import trace_scalar
from jaxmc.tracing.progress import Progress

_MOST_DIMENSIONS = 256
# A likelihood that is NaN on more of the prior than this may hide anything there.
_MOST_NAN = 0.05


def posterior(
    key: Array,
    log_likelihood: Callable[[PyTree], Any],
    prior: Any,
    n: int,
    *,
    max_evaluations: int | None = None,
    effort: float = 1.0,
    progress: bool = False,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Weighted draws of every mode of a posterior, and the log evidence. Nothing needs tuning.

    Particles are annealed from the prior to the posterior. Further draws of the prior are swept for
    the basins of modes that they passed by, until no new one appears and each has been found twice.
    A mixture is fitted, with up to 64 components (8 beyond 32 dimensions), and a transport map for
    a funnel or a banana. The parts of this search are in `jaxmc.adapt`.

    Its effort follows the cost of the likelihood, which is read from the traced program and never
    from a clock. The sweep plans about a second of a CPU, or millions of cheap evaluations. A slow
    likelihood gets fewer particles: a `black_box` of four parameters takes some 30,000 calls.

    The result comes from `n` fresh draws of the fit, best a power of two, in 8 independent Sobol
    sets. So the search does not bias it, and its error bar is the spread of those sets. That cannot
    show a mode whose basin holds no draw of the sweep. It suits up to about 50 parameters, warns
    over 64 and refuses over 256. Estimates and log Z are differentiable in the prior's parameters
    and in whatever the likelihood closes over.

    Args:
        key: A PRNG key.
        log_likelihood: Takes one draw of the prior; -inf where the data are impossible. It need
            not have a derivative, and may be a `black_box`.
        prior: Any distribution, such as a `Joint` or the `prior` of `from_numpyro`.
        n: The number of final draws.
        max_evaluations: The likelihood is evaluated at no more points, the final draws included.
            The search shrinks to fit, and is in doubt if it is cut short.
        effort: Multiplies the evaluations that the search plans. Raise it to look for smaller
            basins, or for a `black_box` that is cheap. Lower it for many problems under `vmap`.
        progress: Whether to show a progress bar, through a host callback.
        batch_size: The most points at which the likelihood is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample whose `log_normalizer` is the log evidence. It is not `.reliable` if the
        search did not settle. Its `info` has:

        - `modes` and `shares`: the centres of the modes and the fraction of the mass in each,
            largest first. Only the first `num_modes` are real, and the rest have a fraction of 0.
        - `proposal`: it serves `importance` and can be pickled, unless the prior has atoms or
            discrete nodes. Under a prior with parents it is fitted anew to the final draws, so
            that it has a density on your own scale.
        - `num_evaluations`: every point of the search, the final draws and their checks. A value
            with its derivatives counts once. A `black_box` is called at no other points, nor at
            those that the prior rules out. A compiled function also runs on the padding of a
            batch, which is not counted.

    Raises:
        SamplingError: The likelihood is zero at every draw of the prior, or +inf at one. Or it is
            NaN on over 5% of the prior, or next to any mass. Elsewhere a NaN counts as no mass.
        ValueError: The model is too large, or `max_evaluations` too small for any search.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def log_likelihood(x):  # Only the square of x is measured.
        ...     return mc.Normal(x**2, 0.1).log_prob(4.0)
        >>> draws = mc.posterior(jax.random.key(0), log_likelihood, mc.Normal(1, 3), 2**12)
        >>> for i in range(draws.info.num_modes):
        ...     print(f"{draws.info.modes[i]:.1f}: {draws.info.shares[i]:.1f}")
        2.0: 0.6
        -2.0: 0.4

    References:
        Del Moral, Doucet and Jasra (2006). Sequential Monte Carlo samplers.
    """
    dist = as_distribution(prior, "prior")
    size = sum(x.size for x in jax.tree.leaves(dist._spec))
    require_dimension(size, _MOST_DIMENSIONS, "posterior", FOR_LARGE_MODELS)
    if size > MOST_TRANSPORTED:
        message = (
            f"With {size} parameters, posterior may search for minutes, and succeeds only if the "
            f"posterior is close to normal. {FOR_LARGE_MODELS}"
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    likelihood = trace_scalar(log_likelihood, dist._spec, "log_likelihood", batch_size=batch_size)
    bar, model = Progress.wanted(progress, "posterior", PROGRESS_STEPS), Model.of(likelihood, dist)
    plan, sweep = model.planned(as_count(n), max_evaluations, effort)
    sample: Sample = _posterior(as_key(key), model, plan, sweep, as_count(n), bar)
    count = FEW_PROBES if plan.is_frugal else None
    sample = with_likelihood_check(sample, likelihood, dist, count=count, counted=True)
    return sample._reported(throw)


@compiled("n", "bar")
def _posterior(
    key: Array, model: Model, effort: Effort, sweep: Sweep, n: int, bar: Progress | None
) -> Sample:
    stream, still = Stream.from_key(key), stop_gradient(model)
    recipe = functools.partial(_fit_and_draw, n=n, bar=bar)
    found = batch_in_groups(recipe, stream, still, effort, stop_gradient(sweep), group=1)
    found = found._replace(
        fault=still.prior._element_fault() | found.fault,
        doubts=found.doubts | still.prior._doubts_at(found.values),
    )
    figures = still.on_own_scale(found, modes_of(found))
    return as_sample_with_evidence(
        stream, found, functools.partial(model.scored, found.fit), **figures
    )


def _fit_and_draw(
    stream: Stream, model: Model, effort: Effort, sweep: Sweep, n: int, bar: Progress | None
) -> Weighted:
    fit, annealing, has_mass, fault = _search(stream, model, effort, sweep, bar)
    found = weighted_draws(stream, fit.in_own_coordinates(annealing.target), fit, n, model.decode)
    fault = select(has_mass, found.fault, fault | Fault.when(True, Status.NO_MASS))
    assert isinstance(annealing.reference, Target)
    return with_tails_check(found._replace(fault=fault), annealing.reference, counted=False)


@stage("bar")
def _search(
    stream: Stream, model: Model, effort: Effort, sweep: Sweep, bar: Progress | None
) -> tuple[Fit, Annealing, Array, Fault]:
    """The recipe: draw the prior, anneal, sweep for other modes, and refit.

    Also whether any mass was found, and the likelihood's failure at the first draws.
    """
    points = take(sweep.draws(stream.fork(Fork.POPULATION)), slice(effort.particles))
    annealing, first, fault, is_fatal = _first_state(stream.fork(Fork.TAILS), model, points)
    sweep = dataclasses.replace(sweep, blocks=sweep.blocks * ~is_fatal)
    explored = explore(stream, annealing, first, sweep, effort, bar=bar)
    refitting = Refitting(
        annealing.target,
        with_capacity(first.mixture, 1),
        n=effort.round_size,
        max_evaluations=effort.max_evaluations,
    )
    fit = refine(stream.fork(Fork.REFITTING).key(), refitting, explored, transport=True, bar=bar)
    return fit, annealing, explored.has_mass, fault


@stage()
def _first_state(
    stream: Stream, model: Model, points: PyTree
) -> tuple[Annealing, AnnealingState, Fault, Array]:
    """The annealing and its first state; the likelihood's failure, if any, and whether it is fatal.

    After a fatal one every particle has density zero, so that the search ends at once.
    """
    coordinates = model.joint.coordinates
    if model.decode is None and model.prior._is_bounded and coordinates.may_have_poles:
        # The prior's power laws serve, since the likelihood is checked to be flat there.
        coordinates = with_power_laws(model.log_prior, coordinates, take(points, 0))
    y = redrawn(stream, coordinates, points)
    target = Target(model.joint.log_density, coordinates)
    annealing = Annealing(target, Target(model.log_prior, coordinates))
    first = annealing.init(y, with_capacity(reference_of(y), capacity(target.dim)))
    # A draw that underflowed onto a bound has no vector.
    values = jnp.where(jnp.all(jnp.isfinite(y), axis=1), first.particles.log_target, -jnp.inf)
    points = target.points(y)
    fault = density_fault(
        values, points if model.decode is None else jax.vmap(model.decode)(points)
    )
    is_fatal = jnp.any(values == jnp.inf) | (jnp.mean(jnp.isnan(values)) > _MOST_NAN)
    values = jnp.where(is_fatal | jnp.isnan(values), -jnp.inf, values)
    # No mixture can be fitted to a few particles, so on a thin support the sweep comes first.
    empty = jnp.sum(values > -jnp.inf) < 4 * target.dim
    particles = first.particles._replace(log_target=values)
    return annealing, first._replace(particles=particles, done=empty), fault, is_fatal
