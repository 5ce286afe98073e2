"""What a row of the benchmark is, and how it is timed."""

import dataclasses
import importlib.util
import shutil
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc.tracing.versions import enable_x64

# A mean squared error from this many runs is known to about 20%.
ERROR_RUNS = 50
_FLOOR_BLOCK = 2**16


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """One job, done by jaxmc and by a peer.

    Attributes:
        name: What selects the row on the command line.
        job: The work, in words.
        ours: Makes the inputs for a size in JAX's current precision, and returns
            `(function, *inputs)`. The function is timed under `jit`.
        size: The number of draws, densities or tables.
        uniforms: The random numbers that the method cannot do without.
        peer: Makes the inputs, and returns the call to time. It imports the peer itself.
        peer_name: The peer and how it was tuned, in words.
        peer_package: The package or program without which the peer is skipped.
        peer_share: The fraction of the work that the peer does; its time is scaled up.
        check: Raises unless an output, of either side, is right.
        effective_size: For a Markov chain: an output's ESS, by which its time is divided.
        squared_errors: For a job whose accuracy counts: an output's squared error in each
            parameter. Both sides then take a key first, and are run with many keys.
        must: The least acceptable ratio of the peer's time to jaxmc's, in float64.
        aim: The ratio to work towards.
    """

    name: str
    job: str
    ours: Callable[[int], tuple[Any, ...]]
    size: int
    uniforms: int
    peer: Callable[[], Callable[[], Any]]
    peer_name: str
    peer_package: str
    peer_share: float = 1.0
    check: Callable[[Any], None]
    effective_size: Callable[[Any], float] | None = None
    squared_errors: Callable[[Any], Any] | None = None
    must: float
    aim: float


class Compiled(NamedTuple):
    """A job that has run once: its output, that call's seconds, and its bytes."""

    call: Callable[..., Any]
    output: Any
    first: float
    memory: int


class Cost(NamedTuple):
    """Seconds, and where accuracy counts the mean squared error that they bought."""

    seconds: float
    error: float = 1.0


class Measurement(NamedTuple):
    """The figures of one row. `peer` is None if the peer is not installed."""

    row: Row
    float64: Cost
    float32: Cost
    peer: Cost | None
    floor: float
    first: float
    memory: int


def compiled(function: Callable[..., Any], *inputs: Any) -> Compiled:
    """Compiles and runs a job. Its `call` may be given another first input."""
    jax.block_until_ready(inputs)
    # Or an earlier job's tracing would shorten this one's first call.
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*inputs).compile()
    output = jax.block_until_ready(program(*inputs))
    first, memory = time.perf_counter() - start, program.memory_analysis()
    return Compiled(
        lambda head=inputs[0]: program(head, *inputs[1:]),
        output,
        first,
        memory.temp_size_in_bytes + memory.output_size_in_bytes,
    )


def measure(row: Row, repeats: int) -> Measurement:
    """Checks and times both sides of a row."""
    with enable_x64(False):
        single = compiled(*row.ours(row.size))
    with enable_x64(True):
        double = compiled(*row.ours(row.size))
        floor = compiled(_floor(row.uniforms, double.output), jax.random.key(0))
        sides = [(double.call, double.output), (single.call, single.output)]
        if importlib.util.find_spec(row.peer_package) or shutil.which(row.peer_package):
            call = row.peer()
            sides.append((call, call()))
        for _, output in sides:
            row.check(output)
        *times, least = best_times([*(call for call, _ in sides), floor.call], repeats)
        costs = [_cost(row, *side, seconds) for side, seconds in zip(sides, times, strict=True)]
    peer = Cost(costs[2].seconds / row.peer_share, costs[2].error) if costs[2:] else None
    return Measurement(row, costs[0], costs[1], peer, least, double.first, double.memory)


def _floor(uniforms: int, output: Any) -> Callable[[jax.Array], Any]:
    """Makes that many uniforms in the cache, and fills arrays like `output` with one of them."""
    blocks = max(-(-uniforms // _FLOOR_BLOCK), 1)
    size = max(uniforms // blocks, 1)

    def job(key: jax.Array) -> Any:
        def add(total: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            return total + mc.Uniform(0, 1).sample(key, size), None

        total = jax.lax.scan(add, jnp.zeros(size), jax.random.split(key, blocks))[0]
        # Each leaf gets a value of its own, or XLA would fill one and copy it.
        leaves = enumerate(jax.tree.leaves(output))
        return total, [jnp.full(x.shape, total[0] + i).astype(x.dtype) for i, x in leaves]

    return job


def _cost(row: Row, call: Callable[..., Any], output: Any, best: float) -> Cost:
    if row.effective_size is not None:  # An ESS implies an error, in posterior variances.
        return Cost(best, 1 / row.effective_size(output))
    return Cost(best) if row.squared_errors is None else cost_of(row, call, ERROR_RUNS)


def cost_of(row: Row, call: Callable[[jax.Array], Any], runs: int) -> Cost:
    """The mean time over keys, on which the work depends, and the worst mean squared error."""
    keys = list(jax.random.split(jax.random.key(1), runs))
    start = time.perf_counter()
    outputs = [jax.block_until_ready(call(key)) for key in keys]
    seconds = (time.perf_counter() - start) / runs
    return Cost(seconds, float(np.mean([row.squared_errors(x) for x in outputs], axis=0).max()))


def best_times(calls: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """Each call's least time: other work on the machine only ever adds to one.

    The calls take turns, so that a drift in the machine's speed falls on all alike.
    """
    times = np.empty((repeats, len(calls)))
    for turn, index in np.ndindex(times.shape):
        start = time.perf_counter()
        jax.block_until_ready(calls[index]())
        times[turn, index] = time.perf_counter() - start
    return times.min(axis=0).tolist()
