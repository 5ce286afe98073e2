"""The averages of a Sample, as integrals in which `numerics.jumps` can seek moving jumps.

The draws themselves show no surface of zero measure, so fresh lines are laid through whatever made
them: a distribution's normal scores, or the cells of a density of one variable.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import float_dtype, num_draws
from jaxmc.core.gradients import IGNORED, zero_of
from jaxmc.core.pytree import PyTree, as_row, has_floats, is_float, pytree, static, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign.adapter import Foreign
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.score import Reweighted, Scored
from jaxmc.numerics.density.cell_quadrature import Quadrature
from jaxmc.numerics.density.walls import DensityMass
from jaxmc.numerics.jumps.crossings import Lines
from jaxmc.numerics.jumps.piecewise import Piecewise
from jaxmc.numerics.jumps.terms import jump_term
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.tracing.functions import Traced
from jaxmc.tracing.switches import has_switches

_LEAST_CHORDS, _MOST_CHORDS = 2**8, 2**12


@pytree
class Columns:
    """The outputs of `f` less a baseline, and then a 1, whose average is the total weight."""

    f: Traced | None
    baseline: Array

    def __call__(self, values: PyTree) -> Array:
        """One row for each of a batch of draws."""
        return jax.vmap(self.row)(values)

    def row(self, x: PyTree) -> Array:
        """For one draw."""
        one = jnp.ones(1, self.baseline.dtype)
        if self.f is None:
            return one
        return jnp.concatenate([as_row(self.f(x), one.dtype) - self.baseline, one])


def moving_jumps_term(
    sample: Draws, columns: Columns, moving: bool, otherwise: Any = None, measured: bool = True
) -> Array:
    """Zeros, with what moving jumps add to the derivatives of the averages of `columns`.

    Args:
        sample: The draws, and the distribution behind them if it is known.
        columns: What is averaged.
        moving: Whether the draws move with the distribution, or are held still for the score
            function.
        otherwise: A `jax.tree_util.Partial` that gives the term where lines cannot.
        measured: If not, the derivative in a jump that moves is NaN.
    """
    like, source = (
        jnp.zeros(len(columns.baseline) + 1, columns.baseline.dtype),
        sample._score_source,
    )
    distribution = None if source is None else source.dist
    if not has_floats(sample._values) or not has_switches((columns, distribution), kinks=True):
        return like
    cover = (
        distribution
        if distribution is None or isinstance(distribution, Distribution)
        else distribution._cover()
    )
    if isinstance(cover, Quadrature):
        return jump_term(_OverCells(cover, columns, moving, otherwise), like)
    stream = None if source is None else source.stream.fork(Fork.JUMPS)
    key = jax.random.key(0) if stream is None else stream.key()
    if isinstance(cover, Reweighted) and stream is not None and not cover.tilted:
        cover = dataclasses.replace(cover, proposal=cover.proposal._smooth(stream.fork(Fork.JUMPS)))
    fields = columns, cover, key, sample._size, moving, otherwise
    maker = cover.proposal if isinstance(cover, Reweighted) else cover
    if maker is not None and _takes_uniforms(maker):
        return jump_term(_OverNormals(*fields, measured), like)
    values = take(sample._usable_values(), slice(_MOST_CHORDS))
    if maker is not None and stream is not None:
        values = maker._draw(stream.fork(Fork.JUMPS), (max(num_draws(values), _LEAST_CHORDS),))
    return jump_term(_OverChords(*fields, False, values if moving else stop_gradient(values)), like)


def unless_foreign_walls_move(distribution: Scored, stream: Stream) -> Array:
    """Zero, whose derivative is NaN in a wall or a jump of a user's own distribution object.

    Such an object does not say where its support ends, so chords run on beyond its draws.
    """
    total = jnp.zeros(())
    for part in jax.tree.leaves(distribution, lambda node: isinstance(node, Foreign)):
        if (
            isinstance(part, Foreign)
            and has_floats(part._spec)
            and has_switches(part._density, False)
        ):
            values = stop_gradient(part)._draw(stream.fork(Fork.JUMPS), (_LEAST_CHORDS,))
            problem = _ForeignDensity(
                Columns(None, jnp.zeros(0)), part, None, _LEAST_CHORDS, False, None, False, values
            )
            total += jump_term(problem, jnp.zeros(1, part._float))[0]
    return total


def _takes_uniforms(dist: Distribution) -> bool:
    try:
        return dist._dim > 0
    except TypeError:
        return False


@pytree
class _Average(Piecewise):
    """The average of `columns` over the draws of `cover`."""

    columns: Columns
    cover: Distribution | Reweighted | None
    key: Array | None = field()
    n: int = static()
    moving: bool = static()
    otherwise: Callable[[], Array] | None = field()
    measured: bool = static()

    def draw(self, z: Array) -> PyTree:
        raise NotImplementedError

    def integrand(self, z: Array) -> tuple[Array, Array]:
        x, distribution, log_weight = self.draw(z), self.cover, jnp.zeros((), z.dtype)
        if isinstance(distribution, Reweighted):
            log_weight = distribution.log_weight(x, self.moving)
        elif distribution is not None and not self.moving:
            with jax.named_scope(IGNORED):
                log_weight = -stop_gradient(distribution)._log_density(x)
            log_weight += distribution._scored_density(x)
        return _weighted(self.columns.row(x), log_weight), as_row(x, z.dtype)


@pytree
class _OverNormals(_Average):
    """Its z is the vector of normal scores behind a draw."""

    @property
    def maker(self) -> Distribution:
        assert self.cover is not None
        return self.cover.proposal if isinstance(self.cover, Reweighted) else self.cover

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.maker._dim,), self.maker._float)

    def draw(self, z: Array) -> PyTree:
        with _ignored_unless(self.moving):
            maker = self.maker if self.moving else stop_gradient(self.maker)
            return maker._from_levels(TailProbability.from_normal(z))


@pytree
class _OverChords(_Average):
    """Its z is a fraction of the way from one draw to the next, and the number of that draw."""

    values: PyTree

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((2,), float_dtype(self.values))

    def lines(self) -> Lines:
        across = jnp.eye(2, dtype=self.point.dtype)
        origins = jnp.arange(num_draws(self.values), dtype=across.dtype)[:, None] * across[1]
        return Lines(origins, across[:1], jnp.linspace(0, 1, 6, dtype=across.dtype), False)

    def draw(self, z: Array) -> PyTree:
        with jax.named_scope(IGNORED):
            row = jnp.round(z[1]).astype(jnp.int32)
            start, end = take(self.values, row), take(self.values, row - 1)
        return jax.tree.map(lambda a, b: a + z[0] * (b - a) if is_float(a) else a, start, end)


@pytree
class _ForeignDensity(_OverChords):
    """The density of `cover`, relative to that at its first draw."""

    def lines(self) -> Lines:
        lines = super().lines()
        return lines._replace(stations=3 * lines.stations - 1)

    def integrand(self, z: Array) -> tuple[Array, Array]:
        assert isinstance(self.cover, Foreign)
        x, first = self.draw(z), stop_gradient(self.cover._log_density(take(self.values, 0)))
        return jnp.exp(self.cover._log_density(x) - first)[None], as_row(x, z.dtype)


@pytree
class _OverCells(DensityMass):
    """The average of `columns` under a density of one variable."""

    columns: Columns
    moving: bool = static()
    otherwise: Callable[[], Array] | None = field()

    def integrand(self, z: Array) -> tuple[Array, Array]:
        x, distribution = self.inside(z), self.quadrature
        # Draws that move already follow the density's own jumps. Relative to them, f's all move.
        with _ignored_unless(not self.moving):
            log_weight = distribution.target(x) - stop_gradient(distribution.log_total)
        if self.moving:
            x += zero_of(distribution).astype(x.dtype)
        return _weighted(self.columns.row(x), log_weight), x[None]

    def drift(self, z: Array) -> Array:
        return self.quadrature.moved(z) - z if self.moving else super().drift(z)

    def total(self, z: Array, masses: Array) -> Array:
        distribution = self.quadrature if self.moving else stop_gradient(self.quadrature)
        scale = jnp.exp(stop_gradient(distribution.log_total) - distribution.log_normalizer())
        return super().total(z, masses) * scale


def _weighted(row: Array, log_weight: Array) -> Array:
    return jnp.where(log_weight == -jnp.inf, 0, row * jnp.exp(log_weight).astype(row.dtype))


def _ignored_unless(watched: bool) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext() if watched else jax.named_scope(IGNORED)
