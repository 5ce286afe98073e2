"""From a prior and a likelihood to weighted draws of every mode, and the evidence."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.batched_loops import batch_in_groups
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_count, as_key, require_dimension
from jaxmc.core.pytree import PyTree, is_float, pytree, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.combinators.joint import Joint
from jaxmc.distributions.combinators.truncated import Truncated
from jaxmc.distributions.foreign.adapter import Foreign, as_distribution
from jaxmc.estimation.sample import Sample
from jaxmc.estimation.score import Reweighted, Scored
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.samplers.importance.answer import Drawn, as_answer, draw_explored
from jaxmc.samplers.importance.blocks import points_of
from jaxmc.samplers.importance.bounded_target import BoundedTarget
from jaxmc.samplers.importance.poles import changing_tails_fault, redrawn, with_tails
from jaxmc.samplers.importance.search.explore import STEPS, explore
from jaxmc.samplers.importance.search.terrain import Particles, Sizes, Terrain
from jaxmc.samplers.importance.search.warp import Warped
from jaxmc.samplers.importance.whitening import Whitening
from jaxmc.samplers.proposal_checks import with_likelihood_check
from jaxmc.status import Fault, Status
from jaxmc.status.detection import density_fault
from jaxmc.tracing.driver import compiled, stage
from jaxmc.tracing.functions import Traced, trace, trace_scalar
from jaxmc.tracing.progress import Progress

# Beyond this normal score, quantiles overflow.
_FARTHEST_SCORE = 1e4
_MOST_DIMENSIONS, _CHECKED = 256, 256


def posterior(
    key: Array,
    log_likelihood: Callable[[PyTree], Any],
    prior: Any,
    n: int,
    *,
    progress: bool = False,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Weighted draws of every mode of a posterior, and the log evidence. Nothing needs tuning.

    A population is annealed from the prior to the posterior, and climbs look for peaks that it
    passed by. A mixture is fitted, with as many components as it needs, and bent to follow a
    funnel or a banana. The result comes from `n` fresh Sobol draws of that, best a power of two,
    so its error bar is that of `importance`, whatever the search did. It suits up to about 50
    parameters, and refuses over 256. A mode whose basin holds no draw of the prior is missed.
    Estimates and log Z are differentiable in the prior's parameters and in whatever the likelihood
    closes over.

    Args:
        key: A PRNG key.
        log_likelihood: Takes one draw of the prior; -inf where the data are impossible. It need
            not have a derivative, and may be a `black_box`.
        prior: Any distribution, such as a `Joint` or the `prior` of `from_numpyro`.
        n: The number of final draws. The search takes some 50,000 to 700,000 evaluations more.
        progress: Whether to show a progress bar, through a host callback.
        batch_size: The most points at which the likelihood is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample whose `log_normalizer` is the log evidence. It is not `.reliable` if the
        search did not settle. `info` has `num_evaluations`; the `proposal`; and the centres of
        the `modes` with their `shares` of the mass, largest first. Only the first `num_modes` of
        these are real; the rest have the share 0. The proposal has no `log_prob` if the prior has
        atoms, discrete nodes or nodes with parents.

    Raises:
        SamplingError: The likelihood is NaN or +inf at a draw of the prior or where the mass is,
            or zero at every draw of the prior.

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
    require_dimension(
        size, _MOST_DIMENSIONS, "posterior", "Use `gibbs`, or NUTS from NumPyro or BlackJAX."
    )
    likelihood = trace_scalar(log_likelihood, dist._spec, "log_likelihood", batch_size=batch_size)
    problem = (_in_normal_scores if _needs_scores(dist) else _in_own_support)(likelihood, dist)
    bar = Progress.wanted(progress, "posterior", STEPS)
    sample: Sample = _posterior(as_key(key), problem, as_count(n), bar)
    return with_likelihood_check(sample, likelihood, dist)._reported(throw)


@pytree
class _Problem:
    """A prior times a likelihood, as a density of continuous coordinates.

    Attributes:
        target: That log density.
        reference: The prior's.
        draws: Maps a Stream to the prior's draws, as `target` takes them.
        coordinates: From vectors to what `target` takes.
        decode: From there to a draw of the prior, if that is something else.
    """

    likelihood: Traced
    prior: Distribution
    target: Traced
    reference: Traced
    draws: Traced
    coordinates: Coordinates
    decode: Traced | None


def _needs_scores(prior: Distribution) -> bool:
    """Whether to work on the normal scores behind the draws, which are smooth and independent."""
    lumpy = prior._may_have_atoms or not all(map(is_float, jax.tree.leaves(prior._spec)))
    try:
        return prior._dim > 0 and (lumpy or prior._has_conditionals)
    except TypeError as error:
        if lumpy:
            raise TypeError(f"A prior with discrete parts needs `from_uniform`. {error}") from None
        return False


def _in_own_support(likelihood: Traced, prior: Distribution) -> _Problem:
    coordinates = Coordinates.like(prior._spec, prior._constraint(), prior._float)
    size = Sizes.of(len(coordinates.low)).particles

    def target(x: PyTree) -> Array:
        log_prior = prior._log_density(x)
        possible = log_prior > -jnp.inf
        return log_prior + jnp.where(possible, likelihood(likelihood.sparing(possible, x)), 0)

    both, alone = (trace_scalar(f, prior._spec) for f in (target, prior._log_density))
    draws = _of_a_stream(lambda stream: prior._draw(stream, (size,)))
    return _Problem(likelihood, prior, both, alone, draws, coordinates, None)


def _in_normal_scores(likelihood: Traced, prior: Distribution) -> _Problem:
    spec = jax.ShapeDtypeStruct((prior._dim,), prior._float)
    shape = Sizes.of(prior._dim).particles, prior._dim
    decode = trace(lambda z: prior._from_levels(TailProbability.from_normal(z)), spec, name="prior")

    def reference(z: Array) -> Array:
        return -jnp.sum(z**2 + math.log(2 * math.pi)) / 2

    def target(z: Array) -> Array:
        usual = jnp.all(jnp.abs(z) < _FARTHEST_SCORE)
        x = likelihood.sparing(usual, decode(jnp.where(usual, z, 0)))
        return jnp.where(usual, reference(z) + likelihood(x), -jnp.inf)

    return _Problem(
        likelihood,
        prior,
        trace_scalar(target, spec),
        trace_scalar(reference, spec),
        _of_a_stream(lambda stream: TailProbability.random(stream, shape, spec.dtype).normal),
        Coordinates.like(spec, None, spec.dtype),
        decode,
    )


def _of_a_stream(function: Callable[[Stream], PyTree]) -> Traced:
    return trace(function, jax.eval_shape(lambda: Stream.from_key(jax.random.key(0))), name="prior")


@compiled("n", "bar")
def _posterior(key: Array, problem: _Problem, n: int, bar: Progress | None) -> Sample:
    stream, still = Stream.from_key(key), stop_gradient(problem)
    drawn = batch_in_groups(functools.partial(_search, n=n, bar=bar), stream, still, group=1)
    figures = {}
    if (decode := still.decode) is not None:
        figures = {
            "modes": jax.vmap(decode)(drawn.modes),
            "proposal": Decoded(drawn.proposal, decode),
        }

    def distribution(log_mean: Array) -> Scored:
        if decode is None and _ends_at_its_support(problem.prior):
            return BoundedTarget(
                problem.target, problem.coordinates, drawn.straight, drawn.whitening, log_mean
            )
        return Reweighted(problem.likelihood, problem.prior, log_mean, tilted=True)

    drawn = drawn._replace(
        fault=still.prior._element_fault() | drawn.fault,
        doubts=drawn.doubts | still.prior._doubts_at(drawn.values),
    )
    return as_answer(stream, drawn, distribution, **figures)


def _search(stream: Stream, problem: _Problem, n: int, bar: Progress | None) -> Drawn:
    terrain, start, fault = _population(stream.fork(Fork.POPULATION), problem)
    found = explore(stream, terrain, start, start.y[:0], bar)
    drawn = draw_explored(stream, terrain, found, n, functools.partial(_decoded, problem))
    checked = take((drawn.values, jnp.exp(drawn.weights.log_weights)), slice(_CHECKED))
    fault |= drawn.fault
    if terrain.plain.coordinates.tails is not None:
        fault |= changing_tails_fault(problem.reference, terrain.plain.coordinates, *checked)
    return drawn._replace(fault=fault)


@stage()
def _population(stream: Stream, problem: _Problem) -> tuple[Terrain, Particles, Fault]:
    """Draws of the prior. If the likelihood fails at one, none has any mass."""
    points, coordinates = problem.draws(stream), problem.coordinates
    if problem.decode is None and problem.prior._is_bounded:
        # The prior's power laws serve, since the likelihood is checked to be flat there.
        coordinates = with_tails(problem.reference, coordinates, take(points, 0))
    y, plain = redrawn(stream.fork(Fork.TAILS), coordinates, points), Whitening.plain(coordinates)
    terrain = Terrain(problem.target, problem.reference, plain, *_centre_and_scales(y))
    start = terrain.particles(y)
    # A draw that underflowed onto a bound has no vector.
    heights = jnp.where(jnp.all(jnp.isfinite(y), axis=1), start.log_target, -jnp.inf)
    fault = density_fault(heights, _decoded(problem, points_of(plain, y)))
    fault |= Fault.when(jnp.max(heights) == -jnp.inf, Status.NO_MASS)
    return terrain, start._replace(log_target=jnp.where(fault.ok, heights, -jnp.inf)), fault


def _decoded(problem: _Problem, points: PyTree) -> PyTree:
    return points if problem.decode is None else jax.vmap(problem.decode)(points)


def _centre_and_scales(y: Array) -> tuple[Array, Array]:
    """The median, and what is the standard deviation of a normal; of the finite entries."""
    levels = jnp.array([0.16, 0.5, 0.84], y.dtype)
    low, middle, high = jnp.nanquantile(jnp.where(jnp.isfinite(y), y, jnp.nan), levels, axis=0)
    return middle, (high - low) / 2


def _ends_at_its_support(prior: Distribution) -> bool:
    """Whether the only edges that its parameters can move are those of `support`."""
    plain = isinstance(prior, Joint | Truncated | Foreign) or not prior._parts
    return plain and all(map(_ends_at_its_support, prior._parts))


@pytree
class Decoded(Distribution):
    """A distribution of normal scores, turned into draws like the prior's."""

    base: Warped
    _decode: Traced
    _pathwise = False

    def __init__(self, base: Warped, decode: Traced) -> None:
        self._store(base=base, _decode=decode)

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
            "This proposal was fitted to the normal scores behind a prior with atoms, discrete "
            "nodes or parents, and has no density of its draws. Its `base` is that of those "
            "scores: use it with the density of z in `prior.from_normal(z)`."
        )
