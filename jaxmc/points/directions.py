"""The direction numbers of Joe and Kuo (2008). Their licence is in `data/`, beside them."""

import functools
from importlib import resources

import numpy as np
from numpy.typing import NDArray

DIMENSIONS = 21_201
BITS = 32


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int) -> NDArray[np.uint32]:
    """The direction numbers as 32-bit binary fractions, in an array of shape (32, dim)."""
    source = resources.files("jaxmc.points") / "data" / "joe_kuo.npz"
    with source.open("rb") as file, np.load(file) as table:
        polynomials, planes = table["polynomials"][:dim], table["initial"][..., :dim]
    degrees = np.frexp(polynomials)[1] - 1
    odd = np.zeros((BITS, dim), np.int64)
    for byte, plane in enumerate(planes):
        odd[: len(plane)] |= plane.astype(np.int64) << 8 * byte
    for row in range(1, BITS):
        # Sobol's recurrence, in the dimensions whose initial numbers have run out.
        following = odd[np.maximum(row - degrees, 0), np.arange(dim)]
        for lag in range(1, min(row, degrees.max()) + 1):
            coefficient = (lag <= degrees) * (polynomials >> np.maximum(degrees - lag, 0) & 1)
            following ^= coefficient * (odd[row - lag] << lag)
        odd[row] = np.where(row < degrees, odd[row], following)
    odd[:, 0] = 1  # The first coordinate is van der Corput's sequence, which has no polynomial.
    numbers = (odd << np.arange(BITS - 1, -1, -1)[:, None]).astype(np.uint32)
    numbers.setflags(write=False)
    return numbers
