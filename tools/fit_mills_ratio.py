"""Prints the coefficients of Mills's ratio in `jaxmc/numerics/special/normal.py`.

The denominator is monic and of one degree more, so the fit falls as 1 / z, as the ratio does. Its
nodes are Chebyshev's in z / (4 + z). The method is that of `fit_normal_quantile.py`.
"""

import mpmath as mp

mp.mp.dps = 60
NODES = [4 * mp.tan(mp.pi * (2 * i + 1) / 320) ** 2 for i in range(80)]
RATIOS = {z: mp.ncdf(-z) / mp.npdf(z) for z in NODES}


def fit(degree: int) -> None:
    """Prints both polynomials, highest power first, and the worst relative error."""
    bottom = [mp.binomial(degree + 1, k) * 3**k for k in range(degree + 2)]
    for _ in range(5):
        system = []
        for z, ratio in RATIOS.items():
            lead, *rest = (z**k / mp.polyval(bottom, z) for k in range(degree + 1, -1, -1))
            system.append([*(x / ratio for x in rest), *(-x for x in rest), lead])
        found = list(mp.lu_solve([row[:-1] for row in system], [row[-1] for row in system]))
        top, bottom = found[: degree + 1], [1, *found[degree + 1 :]]
    misses = (mp.polyval(top, z) / mp.polyval(bottom, z) / y - 1 for z, y in RATIOS.items())
    print(*(tuple(map(float, x)) for x in (top, bottom)), float(max(map(abs, misses))), sep="\n")


if __name__ == "__main__":
    fit(4)
    fit(9)
