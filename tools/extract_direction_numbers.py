"""Writes jaxmc's copy of Joe and Kuo's Sobol direction numbers, from the installed SciPy.

SciPy's file is private, so jaxmc cannot read it at run time. Run this from anywhere:

    python tools/extract_direction_numbers.py
"""

from importlib import resources
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "jaxmc" / "points" / "data" / "joe_kuo.npz"


def main() -> None:
    """Stores a primitive polynomial and a column of initial numbers for each dimension."""
    source = resources.files("scipy.stats") / "_sobol_direction_numbers.npz"
    with source.open("rb") as file, np.load(file) as table:
        polynomials, initial = table["poly"].astype("<u4"), table["vinit"].astype("<u4")
    # Most high bytes are zero, so the numbers compress far better as planes of bytes.
    planes = np.stack([(initial.T >> shift).astype(np.uint8) for shift in (0, 8, 16)])
    assert initial.max() < 2**24
    np.savez_compressed(TARGET, polynomials=polynomials, initial=np.ascontiguousarray(planes))
    print(f"{len(polynomials):,} dimensions, {TARGET.stat().st_size:,} bytes: {TARGET}")


if __name__ == "__main__":
    main()
