"""How hard XLA should work on a program that the driver runs."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from jaxmc.backend.devices import default_device
from jaxmc.tracing.versions import FAST_CPU_EMITTERS

# A program is optimised if its average step handles this many numbers in one call: the time that
# then saves is about that of compiling it. One that serves every density repays it over many edits.
WORTH_OPTIMISING, WORTH_OPTIMISING_SHARED = 2**20, 2**18


def compiler_options(optimise: bool) -> dict[str, Any]:
    """Without LLVM's optimiser a CPU compiles twice as fast, and runs a few times slower."""
    if not default_device().is_cpu:
        return {}
    options: dict[str, Any] = dict(FAST_CPU_EMITTERS)
    if not optimise:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return options


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects that all live on, and Python would keep searching among them."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
