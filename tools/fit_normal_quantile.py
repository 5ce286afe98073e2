"""Prints the coefficients of the normal quantile in `jaxmc/numerics/normal.py`.

With w = -log(2p) and s = sqrt(-log p), the upper quantile over w is a smooth function of s
from p = 1/2 to the smallest float. It is fitted by a ratio of polynomials, with linear least
squares reweighted by the last denominator (Sanathanan and Koerner 1963).
"""

from typing import Any

import mpmath as mp

mp.mp.dps = 90
NODES = 80


def quantile_over_depth(s: Any) -> Any:
    """The function to be fitted."""
    z = mp.findroot(lambda z: mp.log(mp.ncdf(-z)) + s**2, s)
    return z / (s**2 - mp.log(2))


def fit(degree: int, smallest: float) -> None:
    """Prints numerator and denominator, highest power first, and the worst relative error."""
    low, high = mp.log(mp.log(2)) / 2, mp.log(-mp.log(smallest)) / 2
    shares = [(1 - mp.cospi((i + mp.mpf(0.5)) / NODES)) / 2 for i in range(NODES)]
    nodes = [(s, quantile_over_depth(s)) for s in (mp.exp(low + (high - low) * t) for t in shares)]
    top, bottom = [], [1]
    for _ in range(5):
        rows, right = [], []
        for s, y in nodes:
            weight = 1 / mp.polyval(bottom, s)
            powers = [weight * s**k for k in range(degree, -1, -1)]
            rows.append([p / y for p in powers] + [-p for p in powers])
            right.append(weight * s ** (degree + 1))
        solution = list(mp.lu_solve(mp.matrix(rows), mp.matrix(right)))
        top, bottom = solution[: degree + 1], [1, *solution[degree + 1 :]]
    error = max(abs(mp.polyval(top, s) / mp.polyval(bottom, s) / y - 1) for s, y in nodes)
    print(tuple(map(float, top)), tuple(map(float, bottom)), mp.nstr(error, 2), sep="\n")


if __name__ == "__main__":
    fit(4, 1e-38)
    fit(11, 1e-308)
