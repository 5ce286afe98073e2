"""Finds the generating vector in `jaxmc/points/lattice.py`: `python tools/find_lattice.py`.

Each component in turn is the best of some random candidates. A candidate is judged at the power
of two where it does worst beside the others (Cools, Kuo and Nuyens 2006), by the worst-case error
in a Korobov space with equal product weights.
"""

import numpy as np

DIMENSIONS, CANDIDATES, WEIGHT = 66, 128, 0.02
LEAST_POWER, MOST_POWER = 7, 20


def main() -> None:
    """Prints the vector. It takes about a minute."""
    rng, n = np.random.default_rng(0), 2**MOST_POWER
    index = np.arange(n, dtype=np.uint32)
    # Smaller lattices lie first in this order, so that each error is the mean of a prefix.
    index = index[np.argsort(-(index & -index | (index == 0) * n).astype(int), kind="stable")]
    sizes = 2 ** np.arange(LEAST_POWER, MOST_POWER + 1)

    def kernel(component: int) -> np.ndarray:
        x = (index * np.uint32(component) & np.uint32(n - 1)) / n
        return 1 + WEIGHT * 2 * np.pi**2 * (x * (x - 1) + 1 / 6)

    def squared_errors(terms: np.ndarray) -> np.ndarray:
        return np.cumsum(np.add.reduceat(terms - 1, [0, *sizes[:-1]])) / sizes

    vector, product = [1], kernel(1)
    while len(vector) < DIMENSIONS:
        candidates = (2 * rng.integers(0, 2**31, CANDIDATES) + 1).tolist()
        errors = np.array([squared_errors(product * kernel(z)) for z in candidates])
        vector.append(candidates[np.argmin(np.max(errors / errors.min(axis=0), axis=1))])
        product *= kernel(vector[-1])
    print(vector)


if __name__ == "__main__":
    main()
