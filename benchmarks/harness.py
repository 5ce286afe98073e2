"""What a row of the benchmark is, and how it is timed."""

import dataclasses
import importlib.util
import shutil
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

# A mean squared error from this many runs is known to about 30%.
ERROR_RUNS = 20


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
    ours: Callable[[], tuple[Any, ...]]
    peer: Callable[[], Callable[[], Any]]
    peer_name: str
    peer_package: str
    peer_share: float = 1.0
    check: Callable[[Any], None]
    effective_size: Callable[[Any], float] | None = None
    squared_errors: Callable[[Any], Any] | None = None
    must: float
    aim: float


class Timing(NamedTuple):
    """jaxmc's seconds for its best and first call, and its bytes of outputs and scratch."""

    best: float
    first: float
    memory: int
    error: float = 1.0


class Measurement(NamedTuple):
    """The figures of one row. `peer` is in seconds, or None if the peer is not installed."""

    row: Row
    float64: Timing
    float32: Timing
    peer: float | None
    peer_error: float = 1.0


def measure(row: Row, repeats: int) -> Measurement:
    """Checks and times both sides of a row."""
    with jax.enable_x64(False):
        float32 = _time_ours(row, repeats)
    with jax.enable_x64(True):
        return Measurement(row, _time_ours(row, repeats), float32, *_time_peer(row, repeats))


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
    if row.squared_errors is None:
        best, error = best_time(lambda: compiled(*inputs), repeats), _error(row, output)
    else:
        best, error = _time_and_error(lambda key: compiled(key, *inputs[1:]), row.squared_errors)
    return Timing(best, first, memory.temp_size_in_bytes + memory.output_size_in_bytes, error)


def _time_peer(row: Row, repeats: int) -> tuple[float | None, float]:
    if not (importlib.util.find_spec(row.peer_package) or shutil.which(row.peer_package)):
        return None, 1.0
    call = row.peer()
    output = call()
    row.check(output)
    if row.squared_errors is not None:
        return _time_and_error(call, row.squared_errors)
    return best_time(call, repeats) / row.peer_share, _error(row, output)


def _error(row: Row, output: Any) -> float:
    """The mean squared error, in posterior variances, that a chain's ESS implies."""
    return 1.0 if row.effective_size is None else 1 / row.effective_size(output)


def _time_and_error(
    call: Callable[..., Any], squared_errors: Callable[[Any], Any]
) -> tuple[float, float]:
    """The mean time, as the work depends on the key, and the worst mean squared error."""
    keys = list(jax.random.split(jax.random.key(1), ERROR_RUNS))
    start = time.perf_counter()
    outputs = [jax.block_until_ready(call(key)) for key in keys]
    seconds = (time.perf_counter() - start) / ERROR_RUNS
    return seconds, float(np.mean([squared_errors(x) for x in outputs], axis=0).max())


def best_time(call: Callable[[], Any], repeats: int) -> float:
    """The least of several times: other work on the machine only ever adds to one."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times)
