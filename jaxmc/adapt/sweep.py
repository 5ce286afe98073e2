"""Screens many wide draws for points that lead to modes which a mixture lacks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.local_modes import best_of_groups
from jaxmc.adapt.mixture import StudentMixture
from jaxmc.backend.cpu_fusion import lookup
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_count
from jaxmc.core.loops import over_flagged
from jaxmc.core.pytree import PyTree, as_columns, pytree, select
from jaxmc.distributions.base import Distribution
from jaxmc.numerics.cholesky import matmul
from jaxmc.points.stream import Stream
from jaxmc.tracing.driver import stage
from jaxmc.tracing.functions import Traced, trace, trace_scalar

# A finite difference takes this fraction of the way to a known mode.
_STEP = 0.01
# The bulk of a component reaches so many of its scales along the average axis.
_BULK = 3.0


@pytree
class Sweep:
    """Picks starting points from many draws of a wide distribution. Build it with `Sweep.of`.

    A mode whose basin holds a fraction v of the draws needs about 3 / v of them, so they are
    screened on the user's own scale, by two evaluations each. Half of the starts are the highest
    draws of their groups. But the basin of a narrow mode, far from a broad one, lies too low for
    that. So the others are those where the slope is least like that of the nearest known mode:

        surprise = |slope - 1.5 depth| / (depth + dim)

    The depth is measured from the highest value, and the slope is along the whole way to that
    mode. In its basin the slope is twice the depth if it is normal, and once if it is Laplace's.

    Attributes:
        log_likelihood: Of one draw.
        draws: Maps a stream of random bits to a block of draws.
        blocks: How many of those a round takes.
    """

    log_likelihood: Traced
    draws: Callable[[Stream], PyTree]
    blocks: Any

    @staticmethod
    def of(log_likelihood: Callable[[PyTree], Any], prior: Distribution, n: int) -> "Sweep":
        """For rounds of about `n` draws of the `prior`, which are points of the target."""
        size = min(as_count(n, least=256), 2**13)
        draws = of_a_stream(lambda stream: prior._draw(stream, (size,)))
        likelihood = trace_scalar(log_likelihood, prior._spec, "log_likelihood")
        return Sweep(likelihood, draws, round(n / size))

    @property
    def size(self) -> int:
        """The draws in a block."""
        return len(jax.tree.leaves(jax.eval_shape(self.draws, _stream_spec()))[0])

    @stage("count")
    def starts(
        self, stream: Stream, coordinates: Coordinates, mixture: StudentMixture, count: int
    ) -> Array:
        """That many vectors, one a row, given the known modes."""
        goals, dim, size = _Goals.of(coordinates, mixture), mixture._spec.size, self.size
        # With the draws on the last axis, a CPU can vectorise a function of few parameters.
        values, heaviest = jax.vmap(self.log_likelihood, -1), jnp.argmax(mixture.weights)

        def screen(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            # The first draw gives way to the heaviest mode, from whose level depths are measured.
            x = as_columns(self.draws(stream.fork(number)), goals.centres.dtype)[0].T
            x = jnp.where(jnp.arange(size)[None] == 0, goals.centres[heaviest][:, None], x)
            moved = x + _STEP * (goals.nearest(x) - x)
            here, there = (values(_points(columns, coordinates)) for columns in (x, moved))
            depths = jnp.max(here, where=here < jnp.inf, initial=-jnp.inf) - here
            surprises = jnp.abs((there - here) / _STEP - 1.5 * depths) / (depths + dim)
            scores = jnp.stack([here, surprises]).at[:, 0].set(-jnp.inf).ravel()
            places = best_of_groups(scores, count)
            new = x[:, places % size].T, scores[places]
            return select((new[1] > best[1]) & (new[1] < jnp.inf), new, best)

        nothing = jnp.full((count, goals.centres.shape[1]), jnp.nan, goals.centres.dtype)
        first = nothing, jnp.full(count, -jnp.inf, self.log_likelihood.output_spec.dtype)
        rows = jax.lax.fori_loop(0, self.blocks, screen, first)[0]
        return jax.vmap(coordinates.unconstrain, -1)(_points(rows.T, coordinates))


class _Goals(NamedTuple):
    """The known modes on the user's own scale, one a row, with the precision of each number."""

    centres: Array
    precisions: Array
    used: Array

    @staticmethod
    def of(coordinates: Coordinates, mixture: StudentMixture) -> "_Goals":
        """A component stands for a mode unless it lies within the bulk of a heavier one."""
        sds, weights = jnp.linalg.norm(mixture.scales, axis=2), mixture.weights
        vectors = jnp.vstack([mixture.means, mixture.means + sds])
        points = jax.vmap(coordinates.constrain)(vectors)[0]
        centres, ends = jnp.split(as_columns(points, vectors.dtype)[0], 2)
        gaps = jnp.mean(((mixture.means[:, None] - mixture.means[None]) / sds[None]) ** 2, axis=2)
        covered = jnp.any((gaps < _BULK**2) & (weights[None] > weights[:, None]), axis=1)
        precisions = jnp.where(ends != centres, (ends - centres) ** -2, 0)
        return _Goals(centres, precisions, (weights > 0) & ~covered)

    def nearest(self, x: Array) -> Array:
        """The centre that is nearest to each column."""

        def visit(place: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            distances = matmul(self.precisions[place], (x - self.centres[place][:, None]) ** 2)
            return jnp.where(distances < best[1], place, best[0]), jnp.fmin(distances, best[1])

        places = jnp.full(x.shape[1], jnp.argmax(self.used))
        several = self.used & (jnp.sum(self.used) > 1)
        places = over_flagged(several, visit, (places, jnp.full_like(x[0], jnp.inf)))[0]
        return lookup(self.centres.T, np.s_[:, places])


def _points(columns: Array, coordinates: Coordinates) -> PyTree:
    """The point in each column, with the batch on the last axis of each leaf."""
    parts = jnp.split(columns, np.cumsum(list(map(math.prod, coordinates.shapes)))[:-1])
    shaped = (x.reshape(*s, -1) for x, s in zip(parts, coordinates.shapes, strict=True))
    return coordinates.structure.unflatten(shaped)


def of_a_stream(function: Callable[[Stream], PyTree]) -> Traced:
    """Traces a function of a stream of random bits."""
    return trace(function, _stream_spec(), name="prior")


def _stream_spec() -> Stream:
    word: Any = jax.ShapeDtypeStruct((), jnp.uint32)
    return Stream(word, word)
