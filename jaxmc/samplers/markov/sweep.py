"""One sweep of one Gibbs chain."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.pytree import select, take
from jaxmc.points.stream import Stream
from jaxmc.samplers.markov import updates as moves
from jaxmc.samplers.markov.scheme import CONTINUOUS, Position, Scheme
from jaxmc.samplers.markov.tuning import Tuning
from jaxmc.status import Fault, Status


class Chain(NamedTuple):
    """A chain so far. `accepted` counts each entry's moves since the warm-up."""

    position: Position
    tuning: dict[str, Tuning]
    accepted: dict[str, Array]
    fault: Fault
    culprit: Array


class _Group:
    """Variables whose entries are laid end to end, so that one compiled step serves them all."""

    def __init__(self, names: list[str], position: Position) -> None:
        self.names = names
        self._shapes = [position[name].shape for name in names]
        sizes = [position[name].size for name in names]
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._owners = np.repeat(np.arange(len(names), dtype=np.int32), sizes)

    def join(self, by_name: dict[str, Any]) -> Any:
        parts = [jax.tree.map(jnp.ravel, by_name[name]) for name in self.names]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)

    def split(self, flat: Any) -> dict[str, Any]:
        def part(start: int, shape: tuple[int, ...], x: Array) -> Array:
            return x[start : start + np.prod(shape, dtype=int)].reshape(shape)

        return {
            name: jax.tree.map(functools.partial(part, start, shape), flat)
            for name, start, shape in zip(self.names, self._starts, self._shapes, strict=True)
        }

    def owner(self, index: Array) -> Array:
        return jnp.asarray(self._owners)[index]

    def along_entry(
        self, scheme: Scheme, position: Position, flat: Array, index: Array, value: Array
    ) -> Array:
        """The joint log density with one entry changed.

        A branch for each name, so that terms without it are not evaluated afresh at each value.
        """
        now = {**position, **self.split(flat)}

        def changed(name: str, start: int) -> Array:
            places = int(start) + jnp.arange(now[name].size).reshape(now[name].shape)
            total: Array = scheme.target(
                {**now, name: jnp.where(places == index, value, now[name])}
            )
            return total

        branches = map(functools.partial, [changed] * len(self.names), self.names, self._starts)
        total: Array = jax.lax.switch(self.owner(index), list(branches))
        return total


def sweep(
    stream: Stream, scheme: Scheme, chain: Chain, by_arms: Position, number: Array, warmup: int
) -> Chain:
    """Redraws every variable once."""
    names = [name for name, _, _ in scheme.sweep]
    steps: list[tuple[list[str], str, int]] = []
    for name, kind, options in scheme.sweep:
        if steps and steps[-1][1] == kind == "default":
            steps[-1][0].append(name)
        else:
            steps.append(([name], kind, options))
    streams = jax.vmap(stream.fork)(jnp.arange(len(steps)))
    for turn, (members, kind, options) in enumerate(steps):
        group, position = _Group(members, chain.position), chain.position
        given = moves.Conditional(
            functools.partial(_with_group, scheme, group, position),
            functools.partial(group.along_entry, scheme, position),
            group.join(position),
            group.join(scheme.low),
            group.join(scheme.high),
            group.join(chain.tuning),
            group.join(by_arms),
            ~chain.fault.ok,
            any(name in scheme.bounded for name in members),
        )
        if kind == "draw":
            value = scheme.draws[members[0]](take(streams, turn).key(), position)
            new = _drawn(value.astype(given.x.dtype).ravel(), given)
        else:
            new = _redraw(scheme.method, kind, options, take(streams, turn), given)

        suspect = jnp.array([*map(names.index, members)], jnp.int32)[group.owner(new.culprit)]
        fault = chain.fault | new.fault
        x, tuning = jnp.where(fault.ok, new.x, given.x), given.tuning
        if warmup and kind in CONTINUOUS:
            y = given.to_free(x)
            tuned = tuning.updated(y, new.accepted, given.by_arms, number)
            tuning = select(number < warmup, tuned, tuning)
        accepted = group.join(chain.accepted) + (new.accepted & (number >= warmup))
        chain = Chain(
            position | group.split(x),
            chain.tuning | group.split(tuning),
            chain.accepted | group.split(accepted),
            fault,
            jnp.where(chain.fault.ok, suspect, chain.culprit),
        )
    return chain


def _with_group(scheme: Scheme, group: _Group, position: Position, flat: Array) -> Array:
    total: Array = scheme.target({**position, **group.split(flat)})
    return total


def _redraw(
    method: str, kind: str, options: int, stream: Stream, given: moves.Conditional
) -> moves.Outcome:
    if kind == "independent":
        return moves.all_at_once(method, stream, given)
    updates: dict[str, moves.EntryUpdate] = {
        "default": functools.partial(moves.by_metropolis, method),
        "ars": moves.by_ars,
        "enumerate": functools.partial(moves.by_enumeration, options),
    }
    return moves.entry_by_entry(updates[kind], stream, given)


def _drawn(x: Array, given: moves.Conditional) -> moves.Outcome:
    status = jnp.where(jnp.all(jnp.isfinite(x)), Status.BAD_UPDATE, Status.NONFINITE_VALUE)
    wrong = ~(jnp.isfinite(x) & (x >= given.low) & (x <= given.high))
    return moves.Outcome(x, jnp.ones(x.shape, bool), Fault.first(wrong, status, x))
