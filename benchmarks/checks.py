"""Checks that a timed job did its work."""

import math

import numpy as np
from numpy.typing import ArrayLike

_FALSE_ALARM_RATE = 1e-6


def check_uniform(levels: ArrayLike) -> None:
    """Raises unless the true CDF at the draws is uniform, by the DKW inequality."""
    levels = np.sort(np.ravel(levels))
    distance = np.max(np.abs(levels - (np.arange(levels.size) + 0.5) / levels.size))
    limit = math.sqrt(math.log(2 / _FALSE_ALARM_RATE) / (2 * levels.size))
    if not distance <= limit:
        raise AssertionError(f"wrong law: the CDF is off by {distance:.3g}, above {limit:.3g}")
