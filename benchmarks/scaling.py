"""How each row's time and memory grow with its size, and with the lanes of `vmap`."""

import argparse
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Row, best_times, compiled
from benchmarks.report import duration, set_up, table
from benchmarks.rows import chosen_rows

# Each lane does a hundredth of the row's size.
LANES = (4, 40)


class Point(NamedTuple):
    """A size or a number of lanes, and what it cost."""

    count: int
    seconds: float
    memory: int


def _in_lanes(row: Row, lanes: int) -> tuple[Any, ...]:
    function, head, *rest = row.ours(row.size // 100)
    if jnp.issubdtype(head.dtype, jax.dtypes.prng_key):
        heads = jax.random.split(jax.random.key(0), (lanes, *head.shape))
    else:
        heads = jnp.stack([head + lane / lanes for lane in range(lanes)])
    return jax.vmap(function, (0, *(None for _ in rest))), heads, *rest


def _points(jobs: dict[int, tuple[Any, ...]], repeats: int) -> list[Point]:
    ready = [compiled(*job) for job in jobs.values()]
    for job in ready:
        # A job that fails early would look fast.
        first = np.asarray(jax.tree.leaves(getattr(job.output, "log_weights", job.output))[0])
        if not np.all(first >= 0 if first.dtype.kind == "i" else np.isfinite(first)):
            raise AssertionError("a job failed")
    times = best_times([job.call for job in ready], repeats)
    return list(map(Point, jobs, times, (job.memory for job in ready)))


def _growth(small: Point, large: Point) -> list[str]:
    return [
        f"{duration(large.seconds)} ({large.seconds / small.seconds:.1f}x)",
        f"{large.memory / 1e6:,.0f} MB ({large.memory / small.memory:.1f}x)",
    ]


def _plot(curves: dict[str, list[Point]], path: str) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure((7.5, 4.2), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", ylabel="seconds")
    ax.set(xlabel="n: draws, points, densities or tables", title="Time against n, in float64")
    for number, (name, points) in enumerate(curves.items()):
        sizes, seconds, _ = zip(*points, strict=True)
        colour, marker = colormaps["tab10"](number % 10), "os"[number // 10]
        ax.plot(sizes, seconds, color=colour, marker=marker, markersize=4, label=name)
    ax.axline((1e4, 1e-4), (1e5, 1e-3), color="grey", linestyle=":", label="10 ns each")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Prints a Markdown table, in float64."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="where to save a plot of time against n")
    rows, options = chosen_rows(parser)
    jax.config.update("jax_enable_x64", True)
    curves, lines = {}, []
    for row in rows:
        print(f"measuring {row.name}", file=sys.stderr)
        sizes = (row.size // 10, row.size, 10 * row.size)
        curves[row.name] = _points({n: row.ours(n) for n in sizes}, options.repeats)
        lanes = _points({count: _in_lanes(row, count) for count in LANES}, options.repeats)
        lines.append([row.name, f"{sizes[2]:,}", *_growth(*curves[row.name][1:]), *_growth(*lanes)])
    columns = ("row", "10 times its size", "time", "memory", f"{LANES[1]} lanes: time", "memory")
    print(f"{table(columns, lines)}\n\n{set_up()}")
    if options.plot:
        _plot(curves, options.plot)


if __name__ == "__main__":
    main()
