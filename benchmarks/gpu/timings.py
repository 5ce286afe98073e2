"""The main rows of the CPU's table, at sizes that fill a GPU.

At full size a peer on the device does the same amount of work. SciPy and NumPy do the work of the
CPU's table, and their time is scaled up.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from benchmarks import ars, counts_and_shares, gibbs, posteriors
from benchmarks.harness import Compiled, Cost, Row, best_times, compiled, cost_of
from benchmarks.report import cost_text, duration, ratio_text
from benchmarks.rows import ROWS

COLUMNS = ("size", "jaxmc", "first call", "memory", "peer on the device", "peer on the host")
_ON_THE_HOST = {"scipy": "SciPy", "numpy": "NumPy"}
Draw = Callable[[Array, int], Array]


def _gamma(key: Array, n: int) -> Array:
    return jax.random.gamma(key, ars.SHAPE, (n,))


def _dirichlet(key: Array, n: int) -> Array:
    return jax.random.dirichlet(key, counts_and_shares.SHAPES, (n,))


def _multinomial(key: Array, n: int) -> Array:
    trials, p = counts_and_shares.TRIALS, counts_and_shares.SHARES
    # XLA would spend minutes folding n copies of constant probabilities.
    hidden = jax.lax.optimization_barrier(jnp.asarray(p))
    return jax.random.multinomial(key, trials, hidden, shape=(n, len(p)))


def _geometric(key: Array, n: int) -> Array:
    return jax.random.geometric(key, counts_and_shares.CHANCE, (n,))


def _choice(key: Array, n: int, entries: int | None = 10**6) -> Array:
    first, second = jax.random.split(key)
    p = jax.nn.softmax(jax.random.normal(first, (entries or n,)))
    return jax.random.choice(second, len(p), (n,), p=p)


def _uniform(key: Array, n: int) -> Array:
    return jax.random.uniform(key, (n, 16))


# For each row: how many times its size fills a GPU, and its counterpart in `jax.random`.
_DRAWS: dict[str, tuple[int, str, Draw | None]] = {
    "gamma": (32, "gamma", _gamma),
    "ars-gamma": (32, "gamma", _gamma),
    "inversion": (32, "gamma", _gamma),
    "ars-many": (40, "", None),
    "rejection": (100, "", None),
    "tables": (10, "", None),
    "dirichlet": (20, "dirichlet", _dirichlet),
    "multinomial": (40, "multinomial", _multinomial),
    "geometric": (64, "geometric", _geometric),
    "categorical": (32, "choice", _choice),
    "systematic": (16, "choice", functools.partial(_choice, entries=None)),
    "sobol": (32, "uniform", _uniform),
}


def _draws(name: str, full: bool) -> list[str]:
    row, (copies, peer_name, peer) = ROWS[name], _DRAWS[name]
    size, repeats = row.size * (copies if full else 1), 5 if full else 1
    job = compiled(*row.ours(size))
    # Inputs repeat with the row's size, so its own check serves for the last stretch of the output.
    last = jax.tree.map(lambda x: x[-row.size :], job.output)
    row.check(job.output if name == "systematic" else last)
    calls, done = {"jaxmc": job.call}, {"jaxmc": size, "host": int(row.size * row.peer_share)}
    if peer is not None:
        done["device"] = size if full else size // 100
        calls["device"] = compiled(lambda key: peer(key, done["device"]), jax.random.key(0)).call
    if row.peer_package in _ON_THE_HOST:
        calls["host"] = row.peer()
    times = zip(calls, best_times(list(calls.values()), repeats), strict=True)
    costs = {side: Cost(seconds * size / done[side]) for side, seconds in times}
    return _cells(row, f"{size:,}", job, costs, f"`jax.random.{peer_name}`")


def _posterior(name: str, full: bool) -> list[str]:
    """NUTS gets many chains, since one would leave the device idle."""
    row, (size, chains, runs) = ROWS[name], (2**22, 256, 8) if full else (2**12, 5, 2)
    model = posteriors.MODELS[name]()
    job, nuts = compiled(*row.ours(size)), posteriors.nuts(model, 1000)

    @jax.jit
    def pooled(key: Array) -> tuple[Array]:
        (means,) = jax.vmap(nuts)(jax.random.split(key, chains))
        # In float32 a chain can run off in its warm-up. Its user would see that, and drop it.
        close = (means - jnp.median(means, axis=0)) ** 2 < model.variance
        return (jnp.mean(means, axis=0, where=jnp.all(close, axis=1, keepdims=True)),)

    row.check(job.output)
    row.check(pooled(jax.random.key(0)))
    costs = {"jaxmc": cost_of(row, job.call, runs), "device": cost_of(row, pooled, runs)}
    assert costs["device"].error < 0.1, "NUTS did not converge, so a ratio would mean nothing"
    return _cells(row, f"{size:,}", job, costs, f"NUTS, {chains} chains")


def _box(full: bool) -> list[str]:
    row, (size, runs) = ROWS["box20-two"], (2**22, 20) if full else (2**12, 2)
    job = compiled(*row.ours(size))
    row.check(job.output)
    costs = {"jaxmc": cost_of(row, job.call, runs), "host": cost_of(row, row.peer(), runs)}
    return _cells(row, f"{size:,}", job, costs)


def _gibbs(full: bool) -> list[str]:
    plates, chains, length = (1000, 256, 500) if full else (21, 4, 500)
    row = gibbs.row_of("gibbs", plates, chains, length, 1, 1)
    job = compiled(*row.ours(length))
    row.check(job.output)
    cost = Cost(*best_times([job.call], 1), 1 / row.effective_size(job.output))
    return _cells(row, f"{chains} chains, {plates:,} groups", job, {"jaxmc": cost})


def _cells(row: Row, size: str, job: Compiled, costs: dict[str, Cost], peer: str = "") -> list[str]:
    def beside(place: str, name: Any) -> str:
        if place not in costs:
            return "-"
        ratio = math.prod(costs[place]) / math.prod(costs["jaxmc"])
        return f"{ratio_text(ratio)} ({name}: {cost_text(costs[place])})"

    return [
        size,
        cost_text(costs["jaxmc"]),
        duration(job.first),
        f"{job.memory / 1e6:,.0f} MB",
        beside("device", peer),
        beside("host", _ON_THE_HOST.get(row.peer_package)),
    ]


DRAWS = {name: functools.partial(_draws, name) for name in _DRAWS}
ESTIMATES = {
    "box": _box,
    "gibbs": _gibbs,
    **{name: functools.partial(_posterior, name) for name in ("bioassay", "schools")},
}
