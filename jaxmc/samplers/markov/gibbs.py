"""Gibbs sampling from a joint log density."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.bounds import to_bounded, to_free
from jaxmc.constraints.poles import Edges
from jaxmc.core.arguments import as_count, as_key, require_dimension
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, blank, pytree, select, take
from jaxmc.distributions.base import short_repr
from jaxmc.estimation.constructors import chain_sample
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.probes.missed_mass import round_size
from jaxmc.estimation.probes.verdict import scattered_rows, with_verdict
from jaxmc.estimation.sample import Sample
from jaxmc.numerics.floats import eps
from jaxmc.points.stream import Fork, Stream
from jaxmc.samplers.markov import updates as moves
from jaxmc.samplers.markov.arms import NO_CHAIN_GRADIENT
from jaxmc.samplers.markov.blocks import (
    Block,
    Updates,
    by_gradients,
    by_terms,
    described,
    find_blocks,
    terms_disagree,
)
from jaxmc.samplers.markov.chain_checks import chain_checks
from jaxmc.samplers.markov.scheme import CONTINUOUS, Position, Scheme, as_scheme, by_name
from jaxmc.samplers.markov.updates import Tuning, takes_arms
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import start_fault
from jaxmc.tracing.black_box import forgiving
from jaxmc.tracing.driver import compiled, stage
from jaxmc.tracing.progress import Progress

# Starts are scattered this far on the unbounded scale, or less if they have no density there.
_SCATTER, _SCATTER_TRIES = 2.0, 12
# Sweeps are run this many at a time, by one program that serves every `n`.
_SWEEPS = 128
_MOST_DIMENSIONS = 2**19
_MOST_PROBES, _MOST_PROBED_NUMBERS = 512, 2**17


@pytree
class GibbsState:
    """Where the chains of a run ended. Pass it, or the Sample, as `init` to go on from there.

    Attributes:
        position: Each variable's last value, with one row a chain.
    """

    position: PyTree
    _tuning: dict[str, Tuning]

    def __repr__(self) -> str:
        shown = (f"{name!r}: {short_repr(x)}" for name, x in by_name(self.position).items())
        return f"GibbsState(position={{{', '.join(shown)}}})"


class Chain(NamedTuple):
    """A chain so far. `accepted` counts each entry's moves since the warm-up."""

    position: Position
    tuning: dict[str, Tuning]
    accepted: dict[str, Array]
    fault: Fault
    culprit: Array


def gibbs(
    key: Array,
    log_density: Callable[[PyTree], Any],
    init: PyTree,
    n: int,
    *,
    chains: int = 4,
    warmup: int = 500,
    support: Any = None,
    updates: Mapping[str, Any] | str | Callable[..., Any] | None = None,
    method: str = "auto",
    progress: bool = False,
    throw: bool = True,
) -> Sample:
    """Markov chains that redraw each variable in turn, given all the others.

    By default each coordinate is redrawn from its full conditional by a step that needs no
    tuning and no log-concavity. A sweep takes the largest arrays first, and goes alphabetically
    among equals. The first chain starts at `init`, and the others are scattered about it.
    It is not differentiable.

    Where the traced density shows that entries of an array share no term, as a model's group
    effects do, they are redrawn together, and a sweep takes time linear in their number. Those
    terms are checked against the density itself every 128 sweeps.

    Args:
        key: A PRNG key.
        log_density: Takes a point like `init`, on the natural scale.
        init: An array, a dict or any pytree, of positive density and at most 2^19 numbers. Or
            an earlier run's Sample or
            `info.state`, to continue its chains without scattering them; use `warmup=0`.
        n: The number of draws kept from each chain.
        chains: The number of chains. A continued run keeps its own.
        warmup: The number of sweeps dropped from each, during which the steps are tuned.
        support: Bounds `(low, high)`, by name or for all. A nested entry is named like "a.b".
        updates: By name or for all: `fn(key, state) -> value`, an exact draw from the
            conditional; "ars", exact if it is log-concave; "enumerate", for integers within a
            finite `support`; "independent", for a smooth, continuous block whose entries are
            independent given the rest though its program does not show that; or "serial", for
            the default step on one entry at a time.
        method: The step for continuous variables. "arms" suits any shape. "student" is an
            overrelaxed Metropolis step on a Student-t fit to the conditional: ten times faster and
            quicker to compile, but only for single peaks that are roughly normal on the log or
            logit scale. "auto" takes it where the warm-up found that it fits, with ARMS in
            every 64th sweep, and ARMS elsewhere.
        progress: Whether to show a progress bar, through a host callback.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample of `chains * n` draws, one chain after another. It is not `.reliable` if the
        chains disagree, or if a probe of up to 3,072 points finds mass that they missed.
        `info` has `r_hat`, `ess_bulk` and `ess_tail` for each coordinate, the `acceptance_rate` of
        each variable, the last `state`, and `updates`, which says how each variable is redrawn
        and why, if that takes quadratic time.

    Raises:
        SamplingError: The start has no density, a discrete variable has no update, or an update
            failed. It names the variable.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def log_density(p):
        ...     return 2 * jnp.log(p["rate"]) - p["rate"] - (p["mu"] - p["rate"]) ** 2 / 2
        >>> start, support = {"mu": 0, "rate": 1}, {"rate": (0, jnp.inf)}
        >>> draws = mc.gibbs(jax.random.key(0), log_density, start, 2000, support=support)
        >>> print(f"{draws.expectation().value['mu']:.0f} {draws.info.r_hat['mu']:.1f}")
        3 1.0

    References:
        Gelfand and Smith (1990). Sampling-based approaches to calculating marginal densities.
    """
    state = vars(init.info).get("state") if isinstance(init, Sample) else init
    if isinstance(state, GibbsState):
        scheme, _ = as_scheme(log_density, take(state.position, 0), support, updates, method)
        state = GibbsState(by_name(state.position), state._tuning)
        chains = len(jax.tree.leaves(state)[0])
    else:
        scheme, state = as_scheme(log_density, state, support, updates, method)
    size = sum(x.size for x in scheme.low.values())
    require_dimension(size, _MOST_DIMENSIONS, "gibbs", "Use NUTS from NumPyro or BlackJAX.")
    n, warmup, chains = as_count(n), as_count(warmup, "warmup", least=0), as_count(chains, "chains")
    as_count(chains * (n + warmup), "chains * (n + warmup)")
    bar = Progress.wanted(progress, "gibbs", n + warmup)
    sample: Sample = _gibbs(as_key(key), scheme, state, n, chains, warmup, bar)
    most = max(min(_MOST_PROBES, chains * (n + warmup) // 4, _MOST_PROBED_NUMBERS // size), 16)
    rows = scattered_rows(chains * n, round_size(scheme.target, chains * n, most))
    probed = dataclasses.replace(scheme, target=forgiving(scheme.target), draws={})
    verdict = chain_checks(*stop_gradient((probed, by_name(sample._values))), rows)
    return with_verdict(sample, *verdict)._reported(throw)


@compiled("n", "chains", "warmup", "bar", inline=True)
def _gibbs(
    key: Array,
    scheme: Scheme,
    start: Position | GibbsState,
    n: int,
    chains: int,
    warmup: int,
    bar: Progress | None,
) -> Sample:
    scheme, start = stop_gradient(forbid_gradient((scheme, start), NO_CHAIN_GRADIENT))
    streams, first = _first_chains(key, scheme, start, chains)

    def advance(now: Chain, number: Array) -> tuple[Chain, Any]:
        return _sweeps(streams, scheme, now, number, warmup + n, warmup, warmup > 0, bar)

    last, (path, updates) = jax.lax.scan(
        advance, first, jnp.arange(0, warmup + n, _SWEEPS, dtype=jnp.int32)
    )
    path = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[warmup : warmup + n], path)
    values = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1).reshape(-1, *x.shape[2:]), path)
    names = tuple(name for name, _, _ in scheme.sweep)
    fault = dataclasses.replace(
        last.fault.any(), names=names, culprit=last.culprit[jnp.argmax(~last.fault.ok)]
    )
    dtype, accepted = scheme.target.output_spec.dtype, scheme.layout.tree(last.accepted)
    rates = jax.tree.map(lambda count: jnp.mean(count, dtype=dtype) / n, accepted)
    # `chain_sample` excuses a constant coordinate, as that of a discrete variable may well be.
    continuous = [path[name] for name, kind, _ in scheme.sweep if kind in CONTINUOUS and n > 1]
    stuck = jnp.array([jnp.any(jnp.all(x == x[:1], axis=(0, 1))) for x in continuous], bool)
    end = GibbsState(scheme.layout.tree(last.position), last.tuning)
    return chain_sample(
        scheme.layout.tree(values),
        chains,
        fault,
        may_rest=all(kind == "enumerate" for _, kind, _ in scheme.sweep),
        doubts=doubt_if(stuck, Doubt.STUCK_CHAIN),
        info=Info(
            acceptance_rate=fault.nan_if_failed(rates),
            state=fault.nan_if_failed(end),
            updates=updates,
        ),
    )


@stage("chains")
def _first_chains(
    key: Array, scheme: Scheme, start: Position | GibbsState, chains: int
) -> tuple[Stream, Chain]:
    streams = jax.vmap(Stream.from_key(key).fork)(jnp.arange(chains))
    if isinstance(start, GibbsState):
        state, given = start, start.position
    else:
        state = jax.vmap(functools.partial(_scattered, scheme, start))(streams, jnp.arange(chains))
        given = take(start, None)
    faults, culprits = jax.vmap(functools.partial(_check_start, scheme))(given)
    fault, culprit = faults.any(), culprits[jnp.argmax(~faults.ok)]
    counts = jax.tree.map(lambda x: jnp.zeros(x.shape, jnp.int32), state.position)
    parts = state.position, state._tuning, counts, fault, culprit
    return streams, jax.vmap(Chain, (0, 0, 0, None, None))(*parts)


@stage("tunes", "bar")
def _sweeps(
    streams: Stream,
    scheme: Scheme,
    chains: Chain,
    first: Array,
    total: Any,
    warmup: Any,
    tunes: bool,
    bar: Progress | None,
) -> tuple[Chain, tuple[Position, Updates]]:
    """Up to `_SWEEPS` sweeps from number `first` on, and the position after each."""
    blocks, reasons = find_blocks(scheme, take(chains.position, 0))
    dtype = scheme.target.output_spec.dtype
    edges = {
        name: Edges.of(*(x[name].ravel().astype(dtype) for x in (scheme.low, scheme.high)))
        for name in (scheme.low if scheme.bounded else ())
    }

    def advance(step_number: Array, state: tuple[Chain, Position]) -> tuple[Chain, Position]:
        number = first + step_number
        by_arms = _by_arms(scheme, blocks, state[0], number, warmup)

        def one(stream: Stream, chain: Chain) -> Chain:
            return sweep(
                stream.fork(number), scheme, blocks, edges, chain, by_arms, number, warmup, tunes
            )

        now = jax.vmap(one)(streams, state[0])
        if bar is not None:
            bar.tick(number + 1)
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=step_number, axis=0)
        return now, jax.tree.map(write, state[1], now.position)

    sweeps, path = jnp.minimum(_SWEEPS, total - first), blank(chains.position, _SWEEPS)
    last, path = jax.lax.fori_loop(0, sweeps, advance, (chains, path))
    names, old, new = [x[0] for x in scheme.sweep], take(chains.position, 0), take(last.position, 0)
    for name, block in blocks.items():
        wrong = Fault.when(terms_disagree(scheme, block, old, new), Status.WRONG_TERMS)
        culprit = jnp.where(last.fault.ok, jnp.int32(names.index(name)), last.culprit)
        fault = jax.vmap(Fault.__or__, (0, None))(last.fault, wrong)
        last = last._replace(fault=fault, culprit=culprit)
    return last, (path, described(scheme, old, blocks, reasons))


def _by_arms(
    scheme: Scheme, blocks: dict[str, Block], chains: Chain, number: Array, warmup: Array
) -> Position:
    """Which entries take a step of ARMS in this sweep. A block does so as a whole."""
    choice = {}
    for name, kind, _ in scheme.sweep:
        if scheme.method == "auto":
            together = kind == "independent" or name in blocks
            choice[name] = takes_arms(chains.tuning[name].fit, number, warmup, together)
        else:
            choice[name] = jnp.full(scheme.low[name].shape, scheme.method == "arms")
    return choice


def _scattered(scheme: Scheme, start: Position, stream: Stream, chain: Array) -> GibbsState:
    """A chain's first state."""
    stream = stream.fork(Fork.CHAIN_START)

    def at(size: Array) -> Position:
        position = dict(start)
        for index, (name, kind, _) in enumerate(scheme.sweep):
            if kind in CONTINUOUS:
                x, bounds = start[name], (scheme.low[name], scheme.high[name])
                jump = size * (2 * stream.uniform(x.shape, x.dtype, index) - 1)
                position[name] = jnp.where(
                    size > 0, to_bounded(to_free(x, *bounds) + jump, *bounds)[0], x
                )
        return position

    dtype = scheme.target.output_spec.dtype
    sizes = jnp.where(chain > 0, _SCATTER, 0) * jnp.append(
        0.25 ** jnp.arange(_SCATTER_TRIES, dtype=dtype), 0
    )
    options = jax.vmap(at)(sizes)
    position = take(options, jnp.argmax(jnp.isfinite(jax.vmap(scheme.target)(options))))
    tuning = {name: Tuning.blank(jnp.zeros(x.shape, dtype)) for name, x in start.items()}
    return GibbsState(position, tuning)


def _check_start(scheme: Scheme, start: Position) -> tuple[Fault, Array]:
    """The start's failure, and the variable that is to blame; -1 if none is found."""
    outside, mends, isolated = [], [], []
    for name, kind, _ in scheme.sweep:
        x = start[name]
        outside.append(~jnp.all((x >= scheme.low[name]) & (x <= scheme.high[name])))
        trials = [*(jnp.full_like(x, v) for v in (0, 0.5, 1)), x + 1, x - 1, -x, 100 * x, x // 100]
        beside = _beside(x) if kind in CONTINUOUS else [x, x]
        values = jax.vmap(lambda x, name=name: scheme.target({**start, name: x}))(
            jnp.stack(beside + trials).astype(x.dtype)
        )
        isolated.append(jnp.all(values[:2] == -jnp.inf))
        mends.append(jnp.any(jnp.isfinite(values)))
    stray, atoms = jnp.any(jnp.stack(outside)), jnp.stack(isolated)
    fault = start_fault(jnp.where(stray, -jnp.inf, scheme.target(start)), ())
    suspects = jnp.where(fault.ok, atoms, jnp.where(stray, jnp.stack(outside), jnp.stack(mends)))
    culprit = jnp.where(jnp.any(suspects), jnp.argmax(suspects), -1).astype(jnp.int32)
    return fault | Fault.when(jnp.any(atoms), Status.DISCRETE_VARIABLE), culprit


def _beside(x: Array) -> list[Array]:
    """With its first entry a float or two lower, and higher."""
    step = jnp.maximum(2 * eps(x) * jnp.abs(x), 1e-30) * (jnp.arange(x.size) == 0).reshape(x.shape)
    return [x - step, x + step]


class _Group:
    """Variables whose entries are laid end to end, so that one compiled step serves them all."""

    def __init__(self, names: list[str], position: Position) -> None:
        self.names = names
        self._shapes = [position[name].shape for name in names]
        sizes = [position[name].size for name in names]
        self._starts = np.cumsum([0, *sizes[:-1]])
        self._variables = np.repeat(np.arange(len(names), dtype=np.int32), sizes)

    def join(self, named: dict[str, Any]) -> Any:
        parts = [jax.tree.map(jnp.ravel, named[name]) for name in self.names]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)

    def split(self, flat: Any) -> dict[str, Any]:
        def part(start: int, shape: tuple[int, ...], x: Array) -> Array:
            return x[start : start + np.prod(shape, dtype=int)].reshape(shape)

        return {
            name: jax.tree.map(functools.partial(part, start, shape), flat)
            for name, start, shape in zip(self.names, self._starts, self._shapes, strict=True)
        }

    def variable_of(self, index: Array) -> Array:
        return jnp.asarray(self._variables)[index]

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
        total: Array = jax.lax.switch(self.variable_of(index), list(branches))
        return total


def sweep(
    stream: Stream,
    scheme: Scheme,
    blocks: dict[str, Block],
    edges: dict[str, Edges],
    chain: Chain,
    by_arms: Position,
    number: Array,
    warmup: Array,
    tunes: bool,
) -> Chain:
    """Redraws every variable once."""
    names = [name for name, _, _ in scheme.sweep]
    steps: list[tuple[list[str], str, int]] = []
    for name, kind, options in scheme.sweep:
        if steps and steps[-1][1] == kind == "default" and not {name, *steps[-1][0]} & {*blocks}:
            steps[-1][0].append(name)
        else:
            steps.append(([name], kind, options))
    streams = jax.vmap(stream.fork)(jnp.arange(len(steps)))
    for step_number, (members, kind, options) in enumerate(steps):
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
        if given.bounded and kind in CONTINUOUS:
            own_edges = jax.tree.map(lambda *x: jnp.concatenate(x), *(edges[x] for x in members))
            given = given._replace(edges=own_edges)
        if kind == "draw":
            value = scheme.draws[members[0]](take(streams, step_number).key(), position)
            new = _drawn(value.astype(given.x.dtype).ravel(), given)
        elif members[0] in blocks:
            own = take(streams, step_number)
            new = by_terms(blocks[members[0]], position, scheme.method, options, own, given)
        else:
            new = _redraw(scheme.method, kind, options, take(streams, step_number), given)

        suspect = jnp.array([*map(names.index, members)], jnp.int32)[group.variable_of(new.culprit)]
        fault = chain.fault | new.fault
        x, tuning = jnp.where(fault.ok, new.x, given.x), given.tuning
        if tunes and kind in CONTINUOUS:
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
        return by_gradients(method, stream, given)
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
