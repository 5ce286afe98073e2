"""Weighted points within a box. Their mean weight is its probability."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.pytree import pytree, select
from jaxmc.distributions.boxes.common_factor import with_common_factor
from jaxmc.distributions.boxes.radius import Radius, guess_log_radius, typical_radius
from jaxmc.distributions.boxes.separation import Separated, Walk, separate, walk
from jaxmc.distributions.boxes.tilt import minimax_tilt
from jaxmc.distributions.families.multivariate import Elliptical, MultivariateStudentT
from jaxmc.distributions.families.student import finite_df
from jaxmc.numerics.cholesky import Factor
from jaxmc.numerics.floats import eps
from jaxmc.numerics.special.cut_normal import WHOLE_LINE, Interval
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Fault, Status
from jaxmc.tracing.driver import stage

# In fewer dimensions a common factor saves less than its own coordinate costs.
_LEAST_FOR_A_FACTOR, _LEAST_FOR_A_FACTOR_OF_T = 4, 10


@pytree
class BoxProposal:
    """Any tilt leaves the mean weight the same, so only `box` and `radius.df` have derivatives.

    Attributes:
        box: For a t, at the typical radius.
        tilts: The mean of each cut normal.
        radius: None for a normal.
        log_bound: At least every log weight of `random`.
        rounding: About the error that rounding leaves in a log weight.
        fault: What is wrong with the distribution or the bounds.
    """

    box: Separated
    tilts: Array
    radius: Radius | None
    log_bound: Array
    rounding: Array
    fault: Fault

    @property
    def dim(self) -> int:
        """How many levels make a point."""
        return len(self.tilts) + (self.radius is not None)

    @property
    def dtype(self) -> Any:
        """The working precision."""
        return self.tilts.dtype

    def log_weights(self, level: TailProbability) -> Array:
        """Less `log_bound`, at levels of shape (points, dim)."""
        levels = _signed(level).T
        if self.radius is None:
            return walk(self.box, self.tilts, levels, None).log_weights - self.log_bound
        stretch, own = self.radius.by_logistic(levels[0])
        return walk(self.box, self.tilts, levels[1:], stretch).log_weights + own - self.log_bound

    def random(self, stream: Stream, n: int) -> tuple[Walk, Array]:
        """Independent points, with their log weights less `log_bound`, and the radius of each."""
        levels = _signed(TailProbability.random(stream, (len(self.tilts), n), self.dtype))
        stretch, own, radii = None, jnp.zeros(n, self.dtype), jnp.ones(n, self.dtype)
        if self.radius is not None:
            stretch, own = self.radius.by_gamma(stream.fork(Fork.CHI_SQUARED), n)
            radii = stretch * jnp.exp(self.radius.log_typical)
        found = walk(self.box, self.tilts, levels, stretch)
        return found._replace(log_weights=found.log_weights + own - self.log_bound), radii


def _signed(level: TailProbability) -> Array:
    return jnp.where(level.upper, -level.tail, level.tail)


def _barely_regular(factor: Factor) -> Factor:
    """Adds a trace of noise to each dependent coordinate, whose bounds then act as a test."""
    sds = jnp.linalg.norm(stop_gradient(factor.lower) * factor.kept[None], axis=1)
    noise = jnp.maximum(eps(sds) ** 0.6 * sds, jnp.finfo(sds.dtype).tiny ** 0.25)
    lower = factor.lower * jnp.where(factor.kept, 1, noise)[None]
    return Factor(lower, factor.order, jnp.ones_like(factor.kept), factor.log_det)


@stage("for_sobol")
def box_proposal(dist: Elliptical, low: Array, high: Array, for_sobol: bool) -> BoxProposal:
    """The proposal for a box that is not empty.

    `for_sobol` points it may start from a common factor, which would lower an acceptance rate.
    They also take a singular covariance.
    """
    rank = jnp.sum(dist._factor.kept)
    fault = (
        dist._element_fault()
        | Fault.when(~jnp.all(low < high), Status.INVALID_PARAMETER)
        | Fault.when((rank < len(low)) & (not for_sobol), Status.SINGULAR_COVARIANCE, amount=rank)
    )
    factor, singular = _barely_regular(dist._factor), rank < len(low)
    root, sides = factor.matrix, Interval(low, high, high - low).less(dist._centre)
    leads, is_t = jnp.array(False), isinstance(dist, MultivariateStudentT)
    if for_sobol and len(low) >= (_LEAST_FOR_A_FACTOR_OF_T if is_t else _LEAST_FOR_A_FACTOR):
        root, leads = with_common_factor(factor, ~singular)
        sides = Interval(*map(jnp.append, WHOLE_LINE, sides))

    def to_tilt(box: Separated) -> tuple[Array, Interval]:
        """No search for tilts settles on a singular box, so it gets those of the whole space."""
        whole = Interval(*(jnp.full_like(box.sd, x) for x in WHOLE_LINE))
        return stop_gradient(select(singular, (0 * box.coupling, whole), (box.coupling, box.sides)))

    if not isinstance(dist, MultivariateStudentT):
        box = separate(root, sides, jnp.ones((), low.dtype), leads)
        tilt = minimax_tilt(*to_tilt(box), jnp.zeros_like(box.sd))
        return BoxProposal(box, tilt.means, None, tilt.log_bound, tilt.rounding, fault)

    df = jnp.minimum(dist.df, finite_df(jnp.full_like(dist.df, jnp.inf)))
    guess = guess_log_radius(*stop_gradient((df, root, sides)))
    box = separate(root, sides, jnp.exp(guess), leads)
    radius, tilt = typical_radius(stop_gradient(df), *to_tilt(box), guess)
    box = box._replace(sides=box.sides.times(jnp.exp(radius.log_typical)))
    log_bound = tilt.log_bound + radius.log_bound
    rounding = tilt.rounding + 2 * jnp.finfo(df.dtype).eps * jnp.abs(radius.log_bound)
    return BoxProposal(box, tilt.means, radius._replace(df=df), log_bound, rounding, fault)
