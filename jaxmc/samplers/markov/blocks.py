"""Redraws many conditionally independent entries of a variable at once, in linear time."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.backend.cpu_fusion import fusion_barrier
from jaxmc.core.pytree import expand_like, select, spec_of
from jaxmc.numerics.floats import eps
from jaxmc.numerics.logspace import jaxmc_log_product
from jaxmc.numerics.quadrature_rules import gauss_rule
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.markov.arms_step import ConditionalDensity
from jaxmc.samplers.markov.scheme import Position, Scheme
from jaxmc.samplers.markov.updates import Conditional, Outcome, enumerated, free_move
from jaxmc.status import Fault, Status
from jaxmc.tracing.functions import trace
from jaxmc.tracing.sparsity import CoupledError, Sparsity
from jaxmc.tracing.terms import FlatDensity, Terms

_NODES = 4
# The terms of a block may differ from the density by this, in log, beyond rounding.
_MOST_ERROR = 0.02
# A block is compiled apart. That pays from so many entries, and so many for each that a term has.
_LEAST_ENTRIES, _ENTRIES_A_DEPENDENCE = 8, 4


class Block(NamedTuple):
    """A variable whose terms are known. It has no `colouring` if other variables change that."""

    terms: Terms
    colouring: tuple[Sparsity, Array | None] | None


def find_blocks(scheme: Scheme, position: Position) -> tuple[dict[str, Block], dict[str, str]]:
    """The variables that can be drawn in few blocks; and why the other large ones cannot."""
    wanted = [
        (name, kind)
        for name, kind, _ in scheme.sweep
        if name not in scheme.serial
        and (
            kind == "independent"
            or (kind in ("default", "enumerate") and position[name].size >= _LEAST_ENTRIES)
        )
    ]
    if not wanted:
        return {}, {}
    flat = FlatDensity(scheme.target, position, jaxmc_log_product.__name__)
    blocks, reasons = {}, {}
    for name, kind in wanted:
        try:
            terms = Terms.of(flat, name)
            sparsity, varies = terms.sparsity(terms.known(position))
            most = 1 if kind == "independent" else position[name].size // _ENTRIES_A_DEPENDENCE
            if sparsity.most > most:
                raise CoupledError(f"one term depends on up to {sparsity.most} of its entries")
            blocks[name] = Block(terms, None if varies else _coloured(sparsity))
        except CoupledError as error:
            reasons[name] = str(error)
    return blocks, reasons


class Updates(dict[str, str]):
    """How each variable is redrawn, in words. To JAX it holds no leaves."""


jax.tree_util.register_pytree_node(
    Updates, lambda x: ((), tuple(x.items())), lambda x, _: Updates(x)
)


def described(
    scheme: Scheme, position: Position, blocks: dict[str, Block], reasons: dict[str, str]
) -> Updates:
    """What `find_blocks` found, for the user."""

    def words(name: str, kind: str) -> str:
        if kind == "draw":
            return "by the given function"
        if name in blocks or kind == "independent":
            return "in blocks, in linear time"
        if name in reasons:
            return f"one entry at a time, in quadratic time, since {reasons[name]}"
        return "alone" if position[name].size == 1 else "one entry at a time"

    return Updates({name: words(name, kind) for name, kind, _ in scheme.sweep})


def terms_disagree(scheme: Scheme, block: Block, old: Position, new: Position) -> Array:
    """Whether the density belies the terms, when entries of one colour take their `new` values.

    Those entries share no term, so the changes in their conditionals add up to the density's.
    """
    name, known = block.terms.name, block.terms.known(old)
    sparsity, colours = block.colouring or _coloured(block.terms.sparsity(known)[0])
    x, other = old[name].ravel(), new[name].ravel()
    moved = x != other
    # The colour of the entry that moved furthest, so that each is checked sooner or later.
    active = (
        moved if colours is None else moved & (colours == colours[jnp.argmax(jnp.abs(other - x))])
    )
    both = jnp.stack([x, jnp.where(active, other, x)])
    parts = jnp.where(active[None], jax.vmap(block.terms.conditionals(known, sparsity))(both), 0)
    whole = jax.vmap(lambda x: scheme.target({**old, name: x.reshape(old[name].shape)}))(both)
    error = jnp.abs(jnp.sum(parts[1] - parts[0]) - (whole[1] - whole[0]))
    rounding = 64 * eps(whole) * (jnp.sum(jnp.abs(whole)) + jnp.sum(jnp.abs(parts)))
    return jnp.isfinite(error) & (error > _MOST_ERROR + rounding)


def _coloured(sparsity: Sparsity) -> tuple[Sparsity, Array | None]:
    return sparsity, sparsity.colours() if sparsity.most > 1 else None


def by_terms(
    block: Block, position: Position, method: str, options: int, stream: Stream, given: Conditional
) -> Outcome:
    """Redraws one colour of entries after another; by enumeration, if there are `options`."""
    known = block.terms.known(position)
    sparsity, colours = block.colouring or _coloured(block.terms.sparsity(known)[0])
    conditionals = block.terms.conditionals(known, sparsity)
    move = functools.partial(_enumerate, options) if options else functools.partial(_step, method)

    def redraw(colour: Array, old: Outcome) -> Outcome:
        now = given._replace(x=old.x, skip=given.skip | ~old.fault.ok)
        active = jnp.asarray(colours == colour)
        new = move(stream.fork(colour), conditionals, now, active)
        return Outcome(*select(active, new[:2], old[:2]), old.fault | new.fault)

    if colours is None:
        found = move(stream, conditionals, given, jnp.ones(given.x.shape, bool))
    else:
        start = Outcome(given.x, jnp.zeros(given.x.shape, bool), Fault.none())
        found = jax.lax.fori_loop(0, jnp.max(colours) + 1, redraw, start)
    if block.terms.guarded:
        failed = Fault.when(jnp.isnan(given.log_density(found.x)), Status.NAN_DENSITY)
        found = found._replace(fault=found.fault | failed)
    return found


def _step(
    method: str,
    stream: Stream,
    conditionals: Callable[[Array], Array],
    given: Conditional,
    active: Array,
) -> Outcome:
    def free(y: Array) -> Array:
        point, log_jacobians = given.to_bounded(y)
        values = conditionals(jnp.where(active, point, given.x)) + log_jacobians
        # The others get a density that is easy, and that ignores where the active ones are.
        idle = -(((y - given.tuning.centre) / given.tuning.spread) ** 2) / 2
        return jnp.where(active, jnp.where(log_jacobians == -jnp.inf, -jnp.inf, values), idle)

    def at(y: Array) -> Array:
        return fusion_barrier(lambda: jax.vmap(free)(y.T)).T

    line = ConditionalDensity(at, lambda y, _: at(y))
    y, accepted, _, fault = free_move(method, stream, line, given, given.by_arms[0])
    return Outcome(jnp.where(accepted, given.to_bounded(y)[0], given.x), accepted, fault)


def _enumerate(
    size: int,
    stream: Stream,
    conditionals: Callable[[Array], Array],
    given: Conditional,
    active: Array,
) -> Outcome:
    def logs(options: Array) -> Array:
        return jnp.where(active, conditionals(jnp.where(active, options, given.x)), 0)

    x, fault = enumerated(size, stream, logs, given)
    return Outcome(x, active, fault)


def by_gradients(method: str, stream: Stream, given: Conditional) -> Outcome:
    """A step for entries that are declared independent, where the program does not show it.

    The joint density gives only the sum of the entries' log densities, but its gradient
    gives each one's derivative. Their values are integrated from those. A last Metropolis test,
    against the joint density itself, takes out the error of that quadrature.
    """
    x = given.x

    def free(y: Array) -> Array:
        point, log_jacobians = given.to_bounded(y)
        return given.log_density(point) + jnp.sum(
            jnp.where(log_jacobians == -jnp.inf, -jnp.abs(y), log_jacobians)
        )

    # Traced again, so that derivative rules get the fast logarithms too.
    gradient = trace(jax.grad(free), spec_of(x), name="log_density")

    def gradient_at(y: Array) -> Array:
        flat: Array = fusion_barrier(lambda: jax.vmap(gradient, 1, 1)(y.reshape(len(y), -1)))
        return flat.reshape(y.shape)

    def on_grid(y: Array) -> Array:
        rises = gradient_at((y[:, 1:] + y[:, :-1]) / 2) * jnp.diff(y)
        # Outwards from the middle, so that an overflow spoils only what lies beyond it.
        half = y.shape[1] // 2
        values = {half: jnp.zeros_like(y[:, 0])}
        for out in range(half):
            values[half + out + 1] = values[half + out] + rises[:, half + out]
            values[half - out - 1] = values[half - out] - rises[:, half - out - 1]
        return jnp.stack([values[index] for index in sorted(values)], axis=1)

    def at(y: Array, centre: Array) -> Array:
        places, weights = gauss_rule(_NODES, y.dtype)
        length = y - centre[:, None]
        nodes = expand_like(centre, y[..., None]) + length[..., None] * places[None, None]
        return length * jnp.sum(gradient_at(nodes) * weights[None, None], axis=-1)

    old, line = given.to_free(x), ConditionalDensity(on_grid, at)
    new, accepted, rise, fault = free_move(
        method, stream.fork(Fork.BLOCK_MOVE), line, given._replace(edges=None), given.by_arms[0]
    )
    u = stream.uniform((len(x) + 1,), x.dtype)
    half = u[1:] < 0.5
    values = jax.vmap(free)(jnp.stack([old, new]))
    gradients = gradient_at(jnp.stack([old, new, jnp.where(half, new, old)], axis=1)).T
    rounding = 16 * eps(x) * (jnp.abs(values[0]) + jnp.sum(jnp.abs(rise)))
    kept = jnp.log(u[0]) < values[1] - values[0] - jnp.sum(rise) + rounding

    # If the entries are independent, no entry's derivative knows where the others are.
    change = jnp.abs(gradients[2] - jnp.where(half, gradients[1], gradients[0])) * jnp.abs(
        new - old
    )
    tied = change > 0.01 + rounding
    fault |= Fault.first(tied, Status.NOT_INDEPENDENT) | Fault.when(
        jnp.isnan(values[1]), Status.NAN_DENSITY
    )
    moved = accepted & kept
    return Outcome(jnp.where(moved, given.to_bounded(new)[0], x), moved, fault)
