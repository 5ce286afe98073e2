"""Measurements as Markdown, with the machine and the versions that gave them."""

import math
import os
import platform
import subprocess
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

import jax

from benchmarks.harness import ERROR_RUNS, Cost, Measurement

_COLUMNS = (
    "job", "peer", "peer's time", "jaxmc's time", "floor", "ratio", "ratio, float32", "must",
    "aim", "verdict", "first call", "peak memory",
)  # fmt: skip
_LEGEND = (
    "A ratio is the peer's best time over jaxmc's. All is in float64 but the float32 ratio, "
    "which changes jaxmc's side alone. The floor is the time to make the random uniforms that "
    "the method needs and to fill an output of the same size. The first call includes tracing "
    "and compiling. Peak memory is XLA's count of outputs and scratch space. In a row of error x "
    f"time, each side's mean time over {ERROR_RUNS} runs is multiplied by its worst parameter's "
    "mean squared error (MSE), against exact values and in posterior variances; such a ratio is "
    "good to about 50%. A chain's MSE is one over its worst ESS."
)


def report(measurements: Sequence[Measurement]) -> str:
    """The table, its legend and the set-up."""
    peers = sorted({m.row.peer_package for m in measurements if m.peer is not None})
    return f"{table(_COLUMNS, map(_cells, measurements))}\n\n{_LEGEND}\n\n{set_up(peers)}"


def table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table."""
    return "\n".join(
        f"| {' | '.join(cells)} |" for cells in (columns, ["---"] * len(columns), *rows)
    )


def set_up(peers: Sequence[str] = ()) -> str:
    """The device, and the versions of all that was timed."""
    packages = dict.fromkeys(["jax", "jaxlib", "numpy", *peers])
    versions = ", ".join(f"{name} {_version(name)}" for name in packages)
    return f"{_device()}; Python {platform.python_version()}, {versions}."


def _version(name: str) -> str:
    if name != "jags":
        return metadata.version(name)
    banner = subprocess.run(["jags"], input="", capture_output=True, text=True, check=False).stdout
    return banner.partition("JAGS ")[2].split()[0]


def _cells(measurement: Measurement) -> list[str]:
    row, float64, float32, peer, floor, first, memory = measurement
    peer_name = row.peer_name
    if row.peer_share != 1:
        peer_name += f"; timed on {row.peer_share:.0%} of the work and scaled"
    if peer is None:
        peer_time, ratios, verdict = "-", ["-", "-"], f"skipped: no {row.peer_package}"
    else:
        ratio, single = (math.prod(peer) / math.prod(ours) for ours in (float64, float32))
        peer_time = cost_text(peer)
        ratios = [ratio_text(ratio), ratio_text(single)]
        verdict = "aim met" if ratio >= row.aim else "must met" if ratio >= row.must else "TOO SLOW"
    return [
        row.job,
        peer_name,
        peer_time,
        cost_text(float64),
        duration(floor),
        *ratios,
        f"{row.must:g}x",
        f"{row.aim:g}x",
        verdict,
        duration(first),
        f"{memory / 1e6:.1f} MB",
    ]


def ratio_text(ratio: float) -> str:
    """A peer's cost over jaxmc's."""
    return f"{ratio:,.{2 if ratio < 10 else 0}f}x"


def cost_text(cost: Cost) -> str:
    """The time, and any mean squared error."""
    return duration(cost.seconds) + (f", MSE {cost.error:.1e}" if cost.error != 1 else "")


def duration(seconds: float) -> str:
    """In seconds or milliseconds."""
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.1f} ms"


def _device() -> str:
    device = jax.devices()[0]
    host = f"{_processor()}, {os.cpu_count()} cores"
    return f"CPU: {host}" if device.platform == "cpu" else f"{device.device_kind}; host: {host}"


def _processor() -> str:
    # On Linux, platform.processor() gives only the architecture.
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
