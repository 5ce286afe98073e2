"""What a row of the benchmark is, and how it is timed."""

import dataclasses
import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row:
    """One job, done by jaxmc and by a peer.

    Attributes:
        name: What selects the row on the command line.
        job: The work, in words.
        ours: Makes the inputs in JAX's current precision, and returns `(function, *inputs)`.
            The function is timed under `jit`.
        peer: Makes the inputs, and returns the call to time. It imports the peer itself.
        peer_name: The peer and how it was tuned, in words.
        peer_package: The package without which the peer is skipped.
        peer_share: The fraction of the work that the peer does; its time is scaled up.
        check: Raises unless an output, of either side, is right.
        must: The least acceptable ratio of the peer's time to jaxmc's, in float64.
        aim: The ratio to work towards.
    """

    name: str
    job: str
    ours: Callable[[], tuple[Any, ...]]
    peer: Callable[[], Callable[[], Any]]
    peer_name: str
    peer_package: str
    peer_share: float = 1.0
    check: Callable[[Any], None]
    must: float
    aim: float


class Timing(NamedTuple):
    """jaxmc's seconds for its best and first call, and its bytes of outputs and scratch."""

    best: float
    first: float
    memory: int


class Measurement(NamedTuple):
    """The figures of one row. `peer` is in seconds, or None if the peer is not installed."""

    row: Row
    float64: Timing
    float32: Timing
    peer: float | None


def measure(row: Row, repeats: int) -> Measurement:
    """Checks and times both sides of a row."""
    with jax.enable_x64(False):
        float32 = _time_ours(row, repeats)
    with jax.enable_x64(True):
        return Measurement(row, _time_ours(row, repeats), float32, _time_peer(row, repeats))


def _time_ours(row: Row, repeats: int) -> Timing:
    function, *inputs = jax.block_until_ready(row.ours())
    # Or an earlier row's tracing would shorten this one's first call.
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*inputs).compile()
    output = jax.block_until_ready(compiled(*inputs))
    first = time.perf_counter() - start
    row.check(output)
    memory = compiled.memory_analysis()
    best = _best_time(lambda: compiled(*inputs), repeats)
    return Timing(best, first, memory.temp_size_in_bytes + memory.output_size_in_bytes)


def _time_peer(row: Row, repeats: int) -> float | None:
    if importlib.util.find_spec(row.peer_package) is None:
        return None
    call = row.peer()
    row.check(call())
    return _best_time(call, repeats) / row.peer_share


def _best_time(call: Callable[[], Any], repeats: int) -> float:
    """The least of several times: other work on the machine only ever adds to one."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)
