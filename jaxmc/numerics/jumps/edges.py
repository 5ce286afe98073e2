"""Samples the surfaces of an integrand's moving switches, and measures it on their two sides."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.pytree import blank, select, take, tree_map
from jaxmc.numerics.floats import eps
from jaxmc.numerics.jumps.crossings import Crossing, Lines, find_crossings
from jaxmc.tracing.integrand import Integrand
from jaxmc.tracing.switches import Run, Trait

_DIRECTIONS = _ROUNDS = 16
# The function is compared at these multiples of a small step from a crossing.
_WINDOW = (-2.0, -1.0, 1.0, 2.0)
# Jumps whose term is not known are let pass up to this fraction of the function's total variation.
# A solver's result, say, jumps by its tolerance wherever its number of iterations does.
_NEGLIGIBLE = 1e-2


class Edge(NamedTuple):
    """A point on a switch's surface, and the function on its two sides.

    Attributes:
        z: The point.
        switch: Its number.
        normal: A unit vector across the surface.
        derivative: Of the margin, along that.
        weight: The measure of the surface for which the point stands.
        offsets: Where along the normal each side is evaluated.
        forced: The states of the switches on each side; NaN for those that are free.
        values: Of the integrand on each side.
        real: Which of them jump by more than their derivatives and rounding explain.
        unknown: Whether its term cannot be had, and matters.
    """

    z: Array
    switch: Array
    normal: Array
    derivative: Array
    weight: Array
    offsets: Array
    forced: Array
    values: Array
    real: Array
    unknown: Array

    @property
    def used(self) -> Array:
        """Whether it adds to the term."""
        return (self.weight > 0) | self.unknown


def find_edges(f: Integrand) -> Edge:
    """A sample of edges, one for every eighth point of the integral's own estimate."""
    key = jax.random.key(0) if f.problem.key is None else f.problem.key
    is_line = f.problem.point.size == 1
    searches = int(np.clip(f.problem.n // 8, 32, 2**9 if is_line else 2**16))
    rounds = min(searches // 64, _ROUNDS) if f.problem.measured and not is_line else 1
    if rounds > 2:
        edges = _in_rounds(f, key, rounds, searches // rounds)
    else:
        edges = _round(f, key, searches)
    # Derivatives may be NaN at the other points, so those become copies of one that is used.
    first = take(edges, jnp.argmax(edges.used))
    spare = first._replace(weight=0 * first.weight, unknown=jnp.bool_(False))
    edges = jax.vmap(lambda edge: select(edge.used, edge, spare))(edges)
    return stop_gradient(edges)


def _in_rounds(f: Integrand, key: Array, rounds: int, searches: int) -> Edge:
    """If the first round finds no jump, the second stands for all the rest, which is unbiased."""
    search = jax.jit(lambda number: _round(f, jax.random.fold_in(key, number), searches))

    def going(state: tuple[Array, Edge]) -> Array:
        return state[0] < jnp.where(jnp.any(state[1].used[0]), rounds, 2)

    def add(state: tuple[Array, Edge]) -> tuple[Array, Edge]:
        number, edges = state
        return number + 1, tree_map(lambda x, y: x.at[number].set(y), edges, search(number))

    none: Edge = blank(jax.eval_shape(search, jnp.int32(0)), rounds)
    done, edges = jax.lax.while_loop(going, add, (jnp.int32(0), none))
    factors = jnp.where(jnp.arange(rounds) == 0, 1, (rounds - 1) / (done - 1)) / rounds
    edges = edges._replace(weight=edges.weight * factors[:, None].astype(edges.weight.dtype))
    return Edge(*(x.reshape(rounds * searches, *x.shape[2:]) for x in edges))


def _round(f: Integrand, key: Array, searches: int) -> Edge:
    keys = jax.random.split(key)
    lines = f.problem.lines() or _normal_lines(f, keys[0], searches // 8 * _DIRECTIONS)
    offset = jax.random.uniform(keys[1], (), lines.stations.dtype)
    crossings, variation = find_crossings(f.run, f.traits, lines, searches, offset, f.mapped)
    edges, unexplained, poles = f.mapped(functools.partial(_edge, f, lines), crossings, 12)
    matters = jnp.sum(unexplained, axis=0) > _NEGLIGIBLE * variation
    unknown = (unexplained > 0) & matters | (poles > _NEGLIGIBLE * variation)
    judged: Edge = edges._replace(unknown=jnp.any(unknown, axis=1))
    return judged


def _normal_lines(f: Integrand, key: Array, count: int) -> Lines:
    """Half of the directions are normals of the switches, which cross them most evenly."""
    dim, dtype = f.problem.point.size, f.problem.point.dtype
    if dim == 1:
        stations = jnp.linspace(-8, 8, int(np.clip(f.problem.n, 512, 2**14)), dtype=dtype)
        return Lines(jnp.zeros((1, 1), dtype), jnp.ones((1, 1), dtype), stations, True)
    directions, z = jnp.split(
        jax.random.normal(key, (_DIRECTIONS + count, dim), dtype), [_DIRECTIONS]
    )
    movers, half = np.flatnonzero(f.traits & Trait.MOVES), _DIRECTIONS // 2
    chosen = movers[(np.linspace(1, 0, half) * (len(movers) - 1)).astype(int)]
    normals = jax.vmap(jax.grad(functools.partial(f.margin, f.still), 1))(chosen, directions[:half])
    usable = jnp.all(jnp.isfinite(_unit(normals)), axis=1, keepdims=True)
    directions = _unit(directions.at[:half].set(jnp.where(usable, normals, directions[:half])))
    each = jnp.tile(directions, (count // _DIRECTIONS, 1))
    origins = z - each * jnp.sum(z * each, axis=1, keepdims=True)
    return Lines(origins, directions, jnp.linspace(-6, 6, 14, dtype=dtype), True)


class _Surface(NamedTuple):
    """A crossing as its margin shows it. One that is `opaque` has no derivative to go by.

    `grain` is the rounding of z, and `blur` how far along the normal the margin's own reaches.
    """

    z: Array
    normal: Array
    derivative: Array
    grain: Array
    blur: Array
    opaque: Array

    @property
    def step(self) -> Array:
        """A distance that clears both."""
        return 8 * jnp.maximum(self.grain, self.blur)


def _edge(f: Integrand, lines: Lines, crossing: Crossing) -> tuple[Edge, Array, Array]:
    """Also how much the function jumps there with no known term, and its size at a pole."""
    switch, at = crossing.switch, _surface(f, lines, crossing)
    # This code may round otherwise than the search did, so the ends move apart to keep their sides.
    ends = lines.points(crossing.line, crossing.ends + at.grain * jnp.array([-4, 4], at.z.dtype))
    window = at.z + at.step * jnp.asarray(_WINDOW, at.z.dtype)[:, None] * at.normal
    run = jax.vmap(f.run)(jnp.vstack([window, ends]))
    offsets, forced, sides, is_cause = _own_part(f, at, ends[0], switch, run)
    values, traits = run.outputs[0][:4], jnp.asarray(f.traits)[switch]
    counts = is_cause & ~_is_spurious(at, run.outputs[1]) & jnp.all(jnp.isfinite(values))

    real = (jnp.abs(sides[0] - sides[1]) > _noise(values)) & (traits & Trait.RULED == 0)
    if lines.are_random:  # The parts of a continuous whole would cancel only on average.
        real &= jnp.abs(values[1] - values[2]) > _noise(values)
    unmeasured = at.opaque | (not f.problem.measured)
    area = crossing.weight / jnp.mean(jnp.abs(jnp.sum(lines.directions * at.normal, axis=1)))
    area = jnp.where(counts & ~unmeasured & (jnp.any(real) | (f.order > 1)), area, 0)
    forced = forced if f.order > 1 else forced[:, :0]
    edge = Edge(at.z, switch, at.normal, at.derivative, area, offsets, forced, sides, real, counts)

    # Steps closer together than floats resolve cannot be told apart.
    blurred = (traits & Trait.COUNTS > 0) & (jnp.abs(run.states[2] - run.states[1])[switch] > 1)
    unexplained = jnp.where(blurred, jnp.inf, 0) + _unexplained(f, at, window, values, traits)
    magnitudes = jnp.abs(values)
    poles = jnp.max(jnp.where(magnitudes[1:3] > 1.1 * magnitudes[::3], magnitudes[1:3], 0), axis=0)
    sizes = jnp.where(counts & (crossing.weight > 0), jnp.stack([unexplained, poles]), 0)
    return edge, crossing.weight * sizes[0], crossing.weight * sizes[1]


def _surface(f: Integrand, lines: Lines, crossing: Crossing) -> _Surface:
    ends = lines.points(crossing.line, crossing.ends)
    margin = functools.partial(f.margin, f.still, crossing.switch)
    margins, gradients = jax.vmap(jax.value_and_grad(margin))(ends)
    # A margin such as relu(x) has a derivative on one side only.
    derivatives = jnp.nan_to_num(jnp.sum(gradients * _unit(gradients), axis=1), posinf=0)
    side = jnp.argmax(derivatives)
    z, blur = ends[side], jnp.sum(jnp.abs(margins)) / derivatives[side]
    opaque = (jnp.asarray(f.traits)[crossing.switch] & Trait.OPAQUE > 0) | ~jnp.isfinite(blur)
    return _Surface(
        z,
        jnp.where(opaque, lines.direction(crossing.line), _unit(gradients)[side]),
        jnp.where(opaque, 1, derivatives[side]),
        jnp.maximum(crossing.ends[1] - crossing.ends[0], eps(z) * jnp.linalg.norm(z)),
        jnp.minimum(jnp.where(opaque, 0, blur), 1 / 16 if lines.normal else jnp.inf),
        opaque,
    )


def _is_spurious(at: _Surface, x: Array) -> Array:
    """A margin also passes zero where a discrete draw changes, and on a bound by rounding.

    `x` holds the points of the window and of the crossing's two ends.
    """
    below, _, above, _, across = jnp.max(jnp.abs(jnp.diff(x, axis=0)), axis=1)
    leaps = across > 256 * eps(x) * jnp.max(jnp.abs(x)) + 64 * at.grain / at.step * below
    on_bound = ~at.opaque & (jnp.minimum(below, above) == 0)
    return jnp.logical_or(leaps & (at.opaque | (at.blur > 1e3 * at.grain)), on_bound)


def _own_part(
    f: Integrand, at: _Surface, end: Array, switch: Array, run: Run
) -> tuple[Array, Array, Array, Array]:
    """The `offsets`, `forced` states and `values` of an Edge, and whether its switch is a cause.

    Several switches may change at one place. They are then changed one by one, in the order of the
    program, and each gets the change that it makes. The last gets all that is left. One whose state
    or margin changes before its turn is an effect of an earlier one, and no cause.
    """
    _, below, above, _, first, last = run.states
    index, noise = jnp.arange(len(f.traits)), _noise(run.margins[:4])
    near = (below != above) & (jnp.abs(run.margins[1]) + jnp.abs(run.margins[2]) <= noise)
    # Its effects change with it, up to the next switch whose own margin passes zero here.
    following = jnp.min(index, where=near & (index > switch), initial=len(index))
    earlier = index < jnp.stack([switch, following])[:, None]
    forced, free = jnp.where((below != above) & earlier, above, jnp.nan), jnp.nan * first
    causes, step = (first != last) & earlier[0], at.step * at.normal
    (values, _), states, margins = jax.vmap(f.run)(
        jnp.stack([at.z - step, at.z - step, at.z + step, end, end]),
        jnp.vstack([forced, free, jnp.where(causes, last, jnp.nan), free]),
    )
    pending = ~earlier & near & (states[:2] != above)
    pending &= jnp.abs(margins[:2] - run.margins[1]) <= noise
    # A branch may be NaN on the far side of its threshold.
    between = jnp.any(pending, axis=1).at[0].set(True) & jnp.all(jnp.isfinite(values[:2]), axis=1)
    sides = jnp.where(between[:, None], values[:2], values[2])
    altered = jnp.abs(margins[3] - margins[4])[switch] > 64 * at.grain * at.derivative
    # A margin with no derivative at all can only have been pushed over by an earlier switch.
    altered |= at.opaque & (jnp.asarray(f.traits)[switch] & Trait.OPAQUE == 0)
    is_effect = jnp.any(causes) & (altered | (states[3] != states[4])[switch])
    return (
        jnp.where(between, -at.step, at.step),
        forced,
        sides,
        (below != above)[switch] & ~is_effect,
    )


def _unexplained(f: Integrand, at: _Surface, window: Array, values: Array, traits: Array) -> Array:
    """The jumps, of the function and its derivatives, whose terms at this order are not known."""
    unmeasured = at.opaque | (not f.problem.measured)
    first_only = f.problem.is_first_order(values[1], values[2])
    function = functools.partial(f.values, f.still, jnp.full(len(f.traits), jnp.nan, window.dtype))
    total = jnp.zeros_like(values[0])
    for order in range(f.order):
        found = jax.vmap(function)(window) if order else values
        size, lacking = (
            jnp.abs(found[2] - found[1]),
            unmeasured | first_only & (order < f.order - 1),
        )
        lacking &= (traits & Trait.RULED == 0) | (order > 0)
        total += jnp.where(lacking & (size > _noise(found)), size, 0)
        function = functools.partial(_along, function, at.normal)
    return total


def _noise(values: Array) -> Array:
    """How far a continuous function may differ across the middle of the window."""
    derivatives = jnp.abs(values[1] - values[0]) + jnp.abs(values[3] - values[2])
    return 4 * derivatives + 16 * eps(values) * jnp.max(jnp.abs(values), axis=0)


def _along(function: Callable[[Array], Array], direction: Array, z: Array) -> Array:
    derivative: Array = jax.jvp(function, (z,), (direction,))[1]
    return derivative


def _unit(rows: Array) -> Array:
    rows /= jnp.max(jnp.abs(rows), axis=1, keepdims=True)  # Or the squares could overflow.
    return jnp.divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
