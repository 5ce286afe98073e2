"""Adds what a probe found to a finished result."""

import dataclasses
import math
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate
from jaxmc.status import Fault, is_concrete
from jaxmc.tracing.driver import compiled

R = TypeVar("R", bound=Draws | Estimate)

# A bias of this many MCSE takes a 95% interval's coverage to 92%.
TOLERABLE_BIAS = 0.5


def scattered_rows(n: int, count: int) -> Any:
    """That many of `n` rows, in no order, so that sorted draws and chains are covered evenly."""
    if n <= count:  # Each once, and then again.
        return np.resize(np.random.default_rng(0).permutation(n), count).astype(np.int32)
    step = next(k for k in range(int(0.618 * n), 2 * n + 2) if math.gcd(k, n) == 1)
    return (np.random.default_rng(0).permutation(count) * step % n).astype(np.int32)


def with_verdict(result: R, fault: Fault | None, doubts: Array | int = 0) -> R:
    """The result with these doubts too, and marked as failed if `fault` is a failure."""
    if is_concrete((fault, doubts)):
        if fault is not None and not np.asarray(fault.status).any():
            fault = None
        if fault is None and not np.asarray(doubts).any():
            return result
    judged: R = _with_verdict(result, fault, doubts)
    return judged


@compiled()
def _with_verdict(result: Any, fault: Fault | None, doubts: Array | int) -> Any:
    changes = {"doubts": result.doubts | doubts}
    if isinstance(getattr(result, "_evidence", None), Estimate):
        changes["_evidence"] = _with_verdict(result._evidence, fault, doubts)
    if fault is not None:
        names = ("_values", "log_weights") if isinstance(result, Draws) else ("value", "mcse")
        changes |= fault.nan_if_failed({name: getattr(result, name) for name in (*names, "ess")})
        changes["fault"] = result.fault | fault
    return dataclasses.replace(result, **changes)
