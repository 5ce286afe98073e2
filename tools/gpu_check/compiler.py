"""XLA's GPU compiler, told of an H100, and what its output shows."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

# NVIDIA's figures for the H100 SXM, under the names of XLA's GpuDeviceInfoProto.
_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{major: 9}",
}
_TARGET = {
    "platform_name": '"CUDA"',
    "device_description_str": '"NVIDIA H100 80GB HBM3"',
    "dnn_version_info": "{major: 9 minor: 7}",
    "runtime_version": "{major: 12 minor: 9}",
}
_COMPUTATION = re.compile(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_PRODUCT = re.compile(r' dot\(|custom_call_target="__cublas\$(?:gemm|lt\$matmul)"')


class Figures(NamedTuple):
    """Of a compiled program.

    Attributes:
        scratch: Its bytes beyond inputs and outputs.
        counted_turns: The turns of its loops of fixed length, with nested ones multiplied out. A
            loop of unknown length counts as one turn.
        blocks: For each outermost loop of unknown length, how many random numbers one turn makes at
            once.
        products: How many matrix products it has.
        rounded: How many of those are not at full precision.
    """

    scratch: int
    counted_turns: int
    blocks: list[int]
    products: int
    rounded: int


def h100() -> Any:
    """A device that can be compiled for, but not run on."""

    def fields(values: dict[str, Any]) -> str:
        return " ".join(f"{name}: {value}" for name, value in values.items())

    jax.devices()  # The plugin is loaded with the first backend.
    target = fields({"gpu_device_info": f"{{{fields(_LIMITS)}}}", **_TARGET})
    options = {"platform": "cuda", "target_config": target, "topology": "1x1x1"}
    return topologies.get_topology_desc("h100", **options).devices[0]


def figures_of(device: Any, function: Callable[..., Any], *specs: Any) -> Figures:
    """Compiles a function of arrays of these shapes and dtypes."""
    place = jax.sharding.SingleDeviceSharding(device)
    specs = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in specs)
    compiled = jax.jit(function).lower(*specs).compile()
    text = compiled.as_text()
    bodies = dict(_COMPUTATION.findall(text))
    entry = re.findall(r"^ENTRY (%\S+)", text, re.MULTILINE)[0]
    products = [line for line in text.splitlines() if _PRODUCT.search(line)]
    return Figures(
        compiled.memory_analysis().temp_size_in_bytes,
        _counted_turns(bodies, entry),
        _blocks(bodies, entry),
        len(products),
        sum("highest" not in line.lower() and "f32[" in line for line in products),
    )


def _steps(body: str) -> list[tuple[str, int | None, list[str]]]:
    """Each instruction, its turns if it is a loop (None if unknown; else 0), and what it runs."""
    steps = []
    for line in body.splitlines():
        count = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
        turns = int(count[1]) if count else None if " while(" in line else 0
        called = re.findall(r"(?:body|_computation|_computations)=(\{[^}]*\}|%[^\s,]+)", line)
        if " call(" in line:
            called += re.findall(r"to_apply=(%[^\s,]+)", line)
        steps.append((line, turns, re.findall(r"%[^\s,}]+", " ".join(called))))
    return steps


def _counted_turns(bodies: dict[str, str], name: str) -> int:
    total = 0
    for _, turns, called in _steps(bodies[name]):
        inner = max((_counted_turns(bodies, x) for x in called), default=0)
        total += turns * max(inner, 1) if turns else inner
    return total


def _blocks(bodies: dict[str, str], name: str) -> list[int]:
    found = []
    for _, turns, called in _steps(bodies[name]):
        for body in called:
            found += [_widest(bodies, body)] if turns is None else _blocks(bodies, body)
    return found


def _widest(bodies: dict[str, str], name: str) -> int:
    """Of the arrays of random bits, which tell a block from the buffer that it is written to."""
    sizes = [0]
    for line, _, called in _steps(bodies[name]):
        sizes += [_widest(bodies, x) for x in called + re.findall(r"calls=(%[^\s,]+)", line)]
        if shape := re.search(r"= u32\[([\d,]+)\]\S* xor\(", line):
            sizes.append(math.prod(map(int, shape[1].split(","))))
    return max(sizes)
