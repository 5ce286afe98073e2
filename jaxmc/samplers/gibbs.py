"""Gibbs sampling from a joint log density."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.estimation.chains import chained
from jaxmc.estimation.info import Info
from jaxmc.estimation.sample import Sample
from jaxmc.numerics.arguments import as_count, as_key
from jaxmc.numerics.floats import eps
from jaxmc.numerics.gradients import frozen, refusing
from jaxmc.numerics.progress import Progress
from jaxmc.numerics.pytree import pytree, select, take
from jaxmc.points.stream import Stream
from jaxmc.samplers.arms import NO_CHAIN_GRADIENT, start_fault
from jaxmc.samplers.markov import updates as moves
from jaxmc.samplers.markov.scheme import Position, Scheme, as_scheme
from jaxmc.samplers.supports import to_bounded, to_free
from jaxmc.status import Fault, Status

# Starts are scattered this far on the unbounded scale, or less if they have no density there.
_SCATTER, _SCATTER_TRIES = 2.0, 12
_CONTINUOUS = ("default", "ars", "independent")


@pytree
class GibbsState:
    """Where the chains of a run ended. Pass it, or the Sample, as `init` to go on from there.

    Attributes:
        position: Each variable's last value, with one row a chain.
    """

    position: Position
    # Where each variable's mass has been, on the unbounded scale: its first grid goes there.
    _centre: Position
    _spread: Position


def gibbs(
    key: Array,
    log_density: Callable[[Position], Any],
    init: Mapping[str, Any] | Sample | GibbsState,
    n: int,
    *,
    chains: int = 4,
    warmup: int = 500,
    support: Mapping[str, tuple[Any, Any]] | None = None,
    updates: Mapping[str, Any] | None = None,
    method: str = "arms",
    progress: bool = False,
    throw: bool = True,
) -> Sample:
    """Markov chains that redraw each variable in turn, given all the others.

    By default each coordinate takes a step of ARMS on its full conditional, which needs no
    tuning and no log-concavity. A sweep goes through the names in alphabetical order. The
    first chain starts at `init`, and the others are scattered about it. It is not differentiable.

    Args:
        key: A PRNG key.
        log_density: Takes a dict like `init`, on the natural scale.
        init: A dict of scalars and arrays, of positive density. Or an earlier run's Sample or
            `info.state`, to continue its chains without scattering them; use `warmup=0`.
        n: The number of draws kept from each chain.
        chains: The number of chains. A continued run keeps its own.
        warmup: The number of sweeps dropped from each, during which the grids are placed.
        support: Bounds `(low, high)` by name.
        updates: By name, one of: `fn(key, state) -> value`, an exact draw from the
            conditional; "ars", exact if it is log-concave; "enumerate", for integers within a
            finite `support`; or "independent", for a smooth, continuous block whose entries are
            independent given the rest, which are then all drawn at once, in linear time.
        method: "student" replaces ARMS by an overrelaxed Metropolis step on a Student-t fit to
            each conditional. It is several times faster where those are roughly normal on the
            log or logit scale, and needs its warm-up; watch `acceptance_rate`.
        progress: Whether to show a progress bar, through a host callback.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample of `chains * n` draws, one chain after another. It is not `.reliable` if the
        chains disagree. `info` has `r_hat`, `ess_bulk` and `ess_tail` for each coordinate, the
        `acceptance_rate` of each variable, and the last `state`.

    Raises:
        SamplingError: The start has no density, or an update failed. It names the variable.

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
        chains = len(jax.tree.leaves(state)[0])
    else:
        scheme, state = as_scheme(log_density, state, support, updates, method)
    n, warmup, chains = as_count(n), as_count(warmup, "warmup", least=0), as_count(chains, "chains")
    as_count(chains * (n + warmup), "chains * (n + warmup)")
    bar = Progress.wanted(progress, "gibbs", n + warmup)
    sample: Sample = _gibbs(as_key(key), scheme, state, n, chains, warmup, bar)
    return sample._reported(throw)


class _Chain(NamedTuple):
    state: GibbsState
    accepted: dict[str, Array]
    fault: Fault
    culprit: Array


@functools.partial(jax.jit, static_argnames=("n", "chains", "warmup", "bar"))
def _gibbs(
    key: Array,
    scheme: Scheme,
    start: Position | GibbsState,
    n: int,
    chains: int,
    warmup: int,
    bar: Progress | None,
) -> Sample:
    scheme, start = frozen(refusing((scheme, start), NO_CHAIN_GRADIENT))
    streams, dtype = (
        jax.vmap(Stream.from_key(key).fork)(jnp.arange(chains)),
        scheme.target.output_spec.dtype,
    )
    state = (
        start
        if isinstance(start, GibbsState)
        else jax.vmap(functools.partial(_scattered, scheme, start))(streams, jnp.arange(chains))
    )
    given = state.position if isinstance(start, GibbsState) else take(start, None)
    faults, culprits = jax.vmap(functools.partial(_check_start, scheme))(given)
    fault, culprit = faults.any(), culprits[jnp.argmax(~faults.ok)]
    first = jax.vmap(
        lambda own: _Chain(own, dict.fromkeys(own.position, jnp.zeros((), dtype)), fault, culprit)
    )(state)

    def advance(now: _Chain, number: Array) -> tuple[_Chain, Position]:
        now = jax.vmap(
            lambda stream, chain: _sweep(stream.fork(number), scheme, chain, number, warmup)
        )(streams, now)
        if bar is not None:
            bar.tick(number + 1)
        return now, now.state.position

    last, path = jax.lax.scan(advance, first, jnp.arange(warmup + n, dtype=jnp.int32))
    values = jax.tree.map(lambda x: jnp.swapaxes(x[warmup:], 0, 1).reshape(-1, *x.shape[2:]), path)
    names = tuple(name for name, _, _ in scheme.sweep)
    fault = dataclasses.replace(
        last.fault.any(), names=names, culprit=last.culprit[jnp.argmax(~last.fault.ok)]
    )
    rates = jax.tree.map(lambda count: jnp.mean(count) / n, last.accepted)
    return chained(
        values,
        chains,
        fault,
        info=Info(acceptance_rate=fault.spoil(rates), state=fault.spoil(last.state)),
    )


def _sweep(stream: Stream, scheme: Scheme, chain: _Chain, number: Array, warmup: int) -> _Chain:
    position, centre, spread = (
        dict(x) for x in (chain.state.position, chain.state._centre, chain.state._spread)
    )
    accepted, fault, culprit = dict(chain.accepted), chain.fault, chain.culprit
    streams = jax.vmap(stream.fork)(jnp.arange(len(scheme.sweep)))
    for index, (name, kind, options) in enumerate(scheme.sweep):
        x, low, high = position[name], scheme.low[name], scheme.high[name]

        def log_density(flat: Array, name: str = name) -> Array:
            value: Array = scheme.target({**position, name: flat.reshape(position[name].shape)})
            return value

        bounds, seen = (low.ravel(), high.ravel()), (centre[name].ravel(), spread[name].ravel())
        given = moves.Conditional(log_density, x.ravel(), *bounds, *seen, ~fault.ok)
        if kind == "draw":
            new = _drawn(
                scheme.draws[name](take(streams, index).key(), position).astype(x.dtype), low, high
            )
        elif kind == "independent":
            new = moves.all_at_once(scheme.method, take(streams, index), given)
        else:
            entries: dict[str, moves.EntryUpdate] = {
                "default": functools.partial(moves.by_metropolis, scheme.method),
                "ars": moves.by_ars,
                "enumerate": functools.partial(moves.by_enumeration, options),
            }
            new = moves.entry_by_entry(entries[kind], take(streams, index), given)
        culprit, fault = jnp.where(fault.ok, index, culprit), fault | new.fault
        position[name] = jnp.where(fault.ok, new.x.reshape(x.shape), x)
        accepted[name] += jnp.where(number >= warmup, new.accepted, 0)
        if warmup and kind in _CONTINUOUS:
            tuned = _tuned(centre[name], spread[name], to_free(position[name], low, high), number)
            centre[name], spread[name] = select(
                number < warmup, tuned, (centre[name], spread[name])
            )
    return _Chain(GibbsState(position, centre, spread), accepted, fault, culprit)


def _drawn(x: Array, low: Array, high: Array) -> moves.Outcome:
    status = jnp.where(jnp.all(jnp.isfinite(x)), Status.BAD_UPDATE, Status.NONFINITE_VALUE)
    wrong = ~(jnp.isfinite(x) & (x >= low) & (x <= high))
    return moves.Outcome(x, jnp.ones((), low.dtype), Fault.first(wrong.ravel(), status, x.ravel()))


def _tuned(centre: Array, spread: Array, y: Array, number: Array) -> tuple[Array, Array]:
    """A running mean and sd that soon forget the start. They stand still after the warm-up."""
    rate = jnp.minimum(8 / (number + 8), 0.7).astype(y.dtype)
    variance = (1 - rate) * (spread**2 + rate * (y - centre) ** 2)
    return centre + rate * (y - centre), jnp.maximum(
        jnp.sqrt(variance), 16 * eps(y) * jnp.abs(y) + 1e-15
    )


def _scattered(scheme: Scheme, start: Position, stream: Stream, chain: Array) -> GibbsState:
    """A chain's first state. Its grids ignore the start, as a run without warm-up needs."""
    stream = stream.fork(2**31 - 1)

    def at(size: Array) -> Position:
        position = dict(start)
        for index, (name, kind, _) in enumerate(scheme.sweep):
            if kind in _CONTINUOUS:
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
    return GibbsState(
        position, *(jax.tree.map(lambda x, v=v: jnp.full(x.shape, v, dtype), start) for v in (0, 2))
    )


def _check_start(scheme: Scheme, start: Position) -> tuple[Fault, Array]:
    """The start's failure, and a variable whose change would mend it; -1 if none is found."""
    outside, mends = [], []
    for name, _, _ in scheme.sweep:
        x = start[name]
        outside.append(~jnp.all((x >= scheme.low[name]) & (x <= scheme.high[name])))
        trials = jnp.stack(
            [*(jnp.full_like(x, v) for v in (0, 0.5, 1)), x + 1, x - 1, -x, 100 * x, x // 100]
        ).astype(x.dtype)
        mends.append(
            jnp.any(
                jnp.isfinite(
                    jax.vmap(lambda x, name=name: scheme.target({**start, name: x}))(trials)
                )
            )
        )
    stray = jnp.any(jnp.stack(outside))
    suspects = jnp.where(stray, jnp.stack(outside), jnp.stack(mends))
    culprit = jnp.where(jnp.any(suspects), jnp.argmax(suspects), -1).astype(jnp.int32)
    return start_fault(jnp.where(stray, -jnp.inf, scheme.target(start)), ()), culprit
