"""How a computation says that it failed, or that its answer is in doubt.

Compiled code cannot raise, so it records a `Fault` and a set of `Doubt` bits as
arrays. The public wrapper calls `_reported`, which turns them into an
exception or a warning when they are concrete.
"""

from jaxmc.status.codes import Doubt, Status
from jaxmc.status.reporting import (
    NO_DOUBTS,
    Checked,
    Fault,
    ReliabilityWarning,
    Result,
    SamplingError,
    describe_doubts,
    doubt_if,
    is_concrete,
    on_host,
)

__all__ = [
    "NO_DOUBTS",
    "Checked",
    "Doubt",
    "Fault",
    "ReliabilityWarning",
    "Result",
    "SamplingError",
    "Status",
    "describe_doubts",
    "doubt_if",
    "is_concrete",
    "on_host",
]
