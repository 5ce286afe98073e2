"""Adaptive rejection Metropolis sampling (Gilks, Best and Tan 1995)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.backend.devices import Device
from jaxmc.backend.prefix_sums import pack
from jaxmc.core.arguments import as_count, as_floats, as_key, as_support, require
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.loops import iterate
from jaxmc.core.pytree import pytree, take
from jaxmc.estimation.constructors import chain_sample
from jaxmc.estimation.estimate import Info
from jaxmc.estimation.sample import Sample
from jaxmc.numerics.density.mass_search import default_start
from jaxmc.numerics.density.tabulate import default_capacity, tabulate
from jaxmc.numerics.floats import eps
from jaxmc.points.stream import Stream
from jaxmc.samplers.markov.arms_hull import ArmsHull, Knots, shortfall
from jaxmc.samplers.markov.arms_step import ConditionalDensity, arms_move
from jaxmc.status import Fault, Result, Status
from jaxmc.status.detection import start_fault
from jaxmc.tracing.driver import compiled, padded_size, size_bucket, sized_for_device, stage
from jaxmc.tracing.functions import Traced, scalar_spec, trace_scalar

NO_CHAIN_GRADIENT = (
    "Cannot differentiate a Markov chain. Use `from_log_density` or `adaptive_importance`."
)

_TOLERANCE, _KNOTS_A_CELL = 1e-5, 4
_BLOCK_NUMBERS, _PATIENCE = 2**17, 100


def arms(
    key: Array,
    log_density: Callable[[Array], Any],
    init: Any,
    n: int,
    *,
    chains: int = 1,
    support: tuple[Any, Any] = (-np.inf, np.inf),
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """Markov chains on any density of one variable.

    Candidates are drawn by rejection under a hull of secants. Where the density is not
    log-concave the hull may fail to cover it, and a Metropolis test makes up for that. The
    hull is refined beforehand wherever it is off, too low as well as too high, and the mass is
    searched for as in `from_log_density`. On a log-concave density every candidate is accepted.
    It is not differentiable.

    Args:
        key: A PRNG key.
        log_density: Takes one scalar.
        init: The start, of positive density. The search for mass looks closely there.
        n: The length of each chain, without the start.
        chains: How many there are. They share the hull and step together, so an accelerator
            wants many short ones. The first starts at `init`, and the others at candidates.
        support: The bounds `(low, high)`, either of which may be infinite.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A Sample of `chains * n` draws, one chain after another, whose errors allow for the
        chains. `info` has the Metropolis test's `acceptance_rate`, `num_evaluations` after the
        search, `r_hat`, `ess_bulk` and `ess_tail`.

    Raises:
        SamplingError: The start has no density, or the density is NaN or not integrable.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> draws = mc.arms(jax.random.key(0), lambda x: -(x**2 - 9) ** 2, 3.0, 10_000)
        >>> print(f"{draws.probability(lambda x: x < 0).value:.1f}")
        0.5

    References:
        Gilks, Best and Tan (1995). Adaptive rejection Metropolis sampling within Gibbs sampling.
    """
    n, chains = as_count(n), as_count(chains, "chains")
    as_count(chains * (n + 1) - 1, "chains * n")
    problem = _checked(log_density, init, support, "init", batch_size)
    return _arms(as_key(key), *problem, n, chains)._reported(throw)


@pytree
class ArmsStep(Result):
    """What `arms_step` returns: the new `value`, and whether the candidate was `accepted`."""

    value: Array
    accepted: Array

    def __repr__(self) -> str:
        return f"ArmsStep(value={self.value}, accepted={self.accepted}, status={self.status})"


def arms_step(
    key: Array,
    log_density: Callable[[Array], Any],
    x: Any,
    *,
    support: tuple[Any, Any] = (-np.inf, np.inf),
    window: tuple[Any, Any] | None = None,
    throw: bool = True,
) -> ArmsStep:
    """One step of ARMS from `x`, as a kernel for `lax.scan` or a BlackJAX loop.

    It builds a small hull afresh, so the density may change from step to step. Points that
    are rejected join the hull, and so do trial points at which it lies too low. The step
    leaves the density's distribution unchanged, and is an exact draw if that is log-concave.

    Args:
        key: A PRNG key.
        log_density: Takes one scalar.
        x: The current value.
        support: The bounds `(low, high)`.
        window: Where the search for the mass starts; it should span all modes. It must not
            depend on `x`, or the chain has the wrong distribution.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Examples:
        >>> import jax, jaxmc as mc
        >>> def kernel(x, key):
        ...     x = mc.arms_step(key, lambda x: -abs(x - 5), x).value
        ...     return x, x
        >>> chain = jax.lax.scan(kernel, 0.0, jax.random.split(jax.random.key(0), 2000))[1]
        >>> print(f"{chain.mean():.0f}")
        5
    """
    target, x, low, high = _checked(log_density, x, support, "x")
    start = None if window is None else jnp.stack(as_support(window, "window")).astype(low.dtype)
    return _arms_step(as_key(key), target, x, low, high, start)._reported(throw)


def _checked(
    log_density: Any, x: Any, support: Any, name: str, batch_size: int | None = None
) -> tuple[Traced, Array, Array, Array]:
    low, high = as_support(support)
    (point,) = as_floats(**{name: x})
    if point.ndim:
        raise ValueError(
            f"{name} must be a scalar. Use `gibbs` for several variables, or jax.vmap for chains."
        )
    require(
        jnp.isfinite(point) & (point >= low) & (point <= high),
        f"{name} must be a finite point of the support.",
    )
    target = trace_scalar(
        log_density, scalar_spec(low.dtype), dtype=low.dtype, batch_size=batch_size
    )
    return target, point.astype(low.dtype), low, high


@compiled()
def _arms_step(
    key: Array, target: Traced, x: Array, low: Array, high: Array, start: Array | None
) -> ArmsStep:
    target, x, low, high, start = stop_gradient(
        forbid_gradient((target, x, low, high, start), NO_CHAIN_GRADIENT)
    )
    left, right = default_start(low, high) if start is None else start
    fault = start_fault(jnp.where((x < low) | (x > high), -jnp.inf, target(x)), x)
    fault |= Fault.when(
        ~(jnp.maximum(left, low) < jnp.minimum(right, high)) | jnp.isinf(right - left),
        Status.INVALID_PARAMETER,
    )
    move = arms_move(
        Stream.from_key(key),
        ConditionalDensity.of(target),
        x,
        (low, high),
        (left, right),
        warmup=4,
        spare=15,
        skip=~fault.ok,
    )
    fault |= move.fault
    return ArmsStep(fault.nan_if_failed(move.x), move.accepted, fault=fault, doubts=jnp.int32(0))


class _Candidates(NamedTuple):
    points: tuple[Array, Array]
    filled: Array
    fault: Fault


@compiled("n", "chains")
def _arms(
    key: Array, target: Traced, init: Array, low: Array, high: Array, n: int, chains: int
) -> Sample:
    target, init, low, high = stop_gradient(
        forbid_gradient((target, init, low, high), NO_CHAIN_GRADIENT)
    )
    hull, fault = _fine_hull(target, init, low, high)

    def size_on(device: Device) -> int:
        return min(size_bucket(chains * n) // 16, device.numbers(_BLOCK_NUMBERS) // 4)

    inputs = key, target, hull, fault, init, low, high, n, (padded_size(n, chains), chains)
    path, info, fault = sized_for_device(size_on, functools.partial(_chains, *inputs))
    return chain_sample(path[:n].T.ravel(), chains, fault, info=info)


@stage("shape", "size")
def _chains(
    key: Array,
    target: Traced,
    hull: ArmsHull,
    fault: Fault,
    init: Array,
    low: Array,
    high: Array,
    n: Any,
    shape: tuple[int, int],
    size: int,
) -> tuple[Array, Info, Fault]:
    """`n` rows of that `shape`, with a column a chain. Candidates come `size` at a time."""
    stream, dtype, value = Stream.from_key(key), init.dtype, target(init)
    starts = shape[1] - 1
    wanted, capacity = starts + n * shape[1], starts + shape[0] * shape[1]

    def add_block(found: _Candidates, blocks: Array) -> _Candidates:
        u = stream.uniform((3, size), dtype, blocks + 1)
        x = jax.vmap(hull.draw)(u[0], u[1])
        values, hull_values = jax.vmap(target)(x), jax.vmap(hull.log_density)(x)
        # The search has seen to it that no NaN lies near the mass.
        under = (x > low) & (x < high) & (values < jnp.inf) & (u[2] < jnp.exp(values - hull_values))
        points, count = pack(found.points, found.filled, (x, shortfall(values, hull_values)), under)
        count = found.filled + jnp.minimum(count, wanted - found.filled)
        rate = count / ((blocks + 1.0) * size)
        stuck = Fault.when(
            (rate < 1 / _PATIENCE) & (blocks > _PATIENCE), Status.LOOP_CAP, amount=rate
        )
        return _Candidates(points, count, stuck)

    empty = _Candidates(
        (jnp.zeros(capacity, dtype),) * 2, jnp.int32(0), start_fault(value, init) | fault
    )
    found, blocks = iterate(add_block, empty, lambda found: found.filled < wanted)

    def test(
        state: tuple[Array, Array], trial: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        x, gap, log_u = trial
        accepted = log_u < gap - state[1]
        state = jnp.where(accepted, x, state[0]), jnp.where(accepted, gap, state[1])
        return state, (state[0], accepted)

    # A start far in a tail, beyond what the hull resolves, must not hold the chain.
    first = init, jnp.minimum(shortfall(value, hull.log_density(init)), 1)
    start = jax.tree.map(jnp.append, first, take(found.points, slice(starts)))
    candidates = (x[starts:].reshape(shape) for x in found.points)
    path, accepted = jax.lax.scan(
        test, start, (*candidates, jnp.log(stream.uniform(shape, dtype)))
    )[1]
    rate = jnp.mean(accepted, dtype=dtype, where=jnp.arange(shape[0])[:, None] < n)
    info = Info(
        acceptance_rate=found.fault.nan_if_failed(rate),
        num_evaluations=blocks * float(size),
    )
    return path, info, found.fault


@stage()
def _fine_hull(target: Traced, init: Array, low: Array, high: Array) -> tuple[ArmsHull, Fault]:
    """A hull whose knots resolve the density. It stays fixed, so it may depend on the start."""
    made = tabulate(
        target,
        jnp.stack([low, init, high]),
        jnp.asarray(_TOLERANCE, low.dtype),
        default_capacity(1),
    )
    cells = made.table.partition.cells
    fractions = jnp.arange(_KNOTS_A_CELL, dtype=low.dtype)[:, None] / _KNOTS_A_CELL
    x = jax.vmap(cells.place)(fractions * cells.span[None]).T
    # Knots that all but coincide, as next to an anchor, would give secants of pure rounding.
    mass = jnp.sum(made.probabilities, axis=0)
    wanted = jnp.repeat(~cells.cap & (mass > eps(low) ** 0.75), _KNOTS_A_CELL)
    knots, count = pack(jnp.zeros(x.size, low.dtype), jnp.int32(0), x.ravel(), wanted)
    knots = jax.lax.cummax(jnp.where(jnp.arange(x.size) < count, knots, -jnp.inf))
    values = jax.vmap(target)(knots)
    return ArmsHull.of(
        Knots(knots, jnp.where(jnp.isnan(values), -jnp.inf, values)), low, high
    ), made.fault
