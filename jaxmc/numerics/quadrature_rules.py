"""Nodes and weights of one-dimensional quadrature rules, and of their products.

Rules depend on their size alone, so NumPy makes them, in float64 whatever JAX's precision.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.numerics.floats import clip_inside

# The fewest points that each rule can have.
LEAST_POINTS = {"gauss": 1, "midpoint": 1, "trapezoid": 2, "simpson": 3}

# Past this many roots from an end, this many terms of Stieltjes' series reach rounding.
_END_ROOTS, _SERIES_TERMS = 12, 16
_NEWTON_STEPS = 4


class Rule(NamedTuple):
    """A rule for the mean over an interval.

    A node is measured from the nearer bound, since 1 - 1e-9 is not a float32.
    """

    distances: Any  # As fractions of the width.
    upper: Any  # Whether from the upper bound.
    weights: Any

    def place(self, low: Array, high: Array) -> Array:
        """The nodes between two bounds. Only those of distance 0 can lie on one."""
        bound = jnp.where(self.upper, high, low)
        x = bound + jnp.where(self.upper, -self.distances, self.distances) * (high - low)
        return jnp.where(self.distances == 0, bound, clip_inside(x, low, high))

    def product(self, digits: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The points of a box that have these node numbers, and each coordinate's weight."""
        picked = Rule(*(jnp.asarray(part)[digits] for part in self))
        return picked.place(low[None], high[None]), picked.weights


def digits_of(index: Array, n: int, places: int) -> Array:
    """The node numbers of the points of a product rule. The last axis runs fastest."""
    strides = np.array([n**power for power in reversed(range(places))], np.int32)
    return index[:, None] // strides[None] % n


def require_size(n: int, dimensions: int, most: int, way_out: str) -> None:
    """Refuses a product of more than `most` points."""
    if dimensions * math.log(n) > 100 or n**dimensions > most:
        fits = math.floor(most ** (1 / dimensions) + 1e-9)
        raise ValueError(
            f"{n}^{dimensions} points are above the limit of {most:,}. Lower n to {fits:,} or "
            f"less, or {way_out}."
        )


@functools.lru_cache(maxsize=16)
def make_rule(name: str, n: int, dtype: Any) -> Rule:
    """One of `LEAST_POINTS`, or "fejer", with `n` nodes in rising order."""
    distances, weights = _MAKERS[name](n)
    index = np.arange(n)
    distances = distances[np.minimum(index, n - 1 - index)]
    return Rule(distances.astype(dtype), 2 * index >= n, (weights / weights.sum()).astype(dtype))


def _midpoint(n: int) -> tuple[np.ndarray, np.ndarray]:
    return (np.arange(n) + 0.5) / n, np.ones(n)


def _trapezoid(n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(0, 1, n), np.concatenate([[0.5], np.ones(n - 2), [0.5]])


def _simpson(n: int) -> tuple[np.ndarray, np.ndarray]:
    """An even count ends in one panel of the three-eighths rule, which has the same order."""
    weights, last = np.zeros(n), n - 1 if n % 2 else n - 4
    for start, weight in enumerate((1 / 3, 4 / 3, 1 / 3)):
        weights[start : start + last : 2] += weight
    if n % 2 == 0:
        weights[last:] += np.array([3, 9, 9, 3]) / 8
    return np.linspace(0, 1, n), weights


def _fejer(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Fejer's first rule: Chebyshev nodes, with weights from the polynomials' integrals."""
    even = np.arange(0, n, 2)
    moments = np.zeros(2 * n, complex)
    moments[even] = np.where(even > 0, 2, 1) / (1 - even**2.0) * np.exp(0.5j * np.pi * even / n)
    return np.sin(np.pi * (np.arange(n) + 0.5) / (2 * n)) ** 2, np.fft.ifft(moments).real[:n]


def _gauss(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on P_n(cos t), in time linear in n (Hale and Townsend 2013)."""
    angles = np.pi * (np.arange((n + 1) // 2) + 0.75) / (n + 0.5)
    angles += 1 / (8 * (n + 0.5) ** 2 * np.tan(angles))
    central = np.cumprod(np.append(1, 1 - 0.5 / np.arange(1, n + 1)))  # C(2k, k) / 4^k
    for _ in range(_NEWTON_STEPS):
        ends = _cosine_series(angles[:_END_ROOTS], central)
        value, derivative = np.hstack([ends, _stieltjes_series(angles[_END_ROOTS:], central)])
        angles -= value / derivative
    return np.sin(angles / 2) ** 2, np.append(derivative, derivative[: n // 2][::-1]) ** -2.0


def _cosine_series(angles: np.ndarray, central: np.ndarray) -> np.ndarray:
    """P_n(cos t) and its derivative in t, exactly but at a cost of n for each angle."""
    n = len(central) - 1
    orders = np.arange(n, -1, -2)
    sizes = (central * central[::-1])[: len(orders)] * np.where(orders > 0, 2, 1)
    pairs = [
        (np.sum(sizes * np.cos(orders * t)), -np.sum(sizes * orders * np.sin(orders * t)))
        for t in angles
    ]
    return np.transpose(pairs)


def _stieltjes_series(angles: np.ndarray, central: np.ndarray) -> np.ndarray:
    """The same away from the ends, at a fixed cost."""
    n, cotangent = len(central) - 1, 1 / np.tan(angles)
    term = np.exp(1j * ((n + 0.5) * angles - np.pi / 4)) / np.sqrt(2 * np.sin(angles))
    value, derivative = np.zeros((2, len(angles)))
    for m in range(_SERIES_TERMS):
        value += term.real
        derivative -= (n + m + 0.5) * term.imag + (m + 0.5) * cotangent * term.real
        term *= (m + 0.5) ** 2 / ((m + 1) * (n + m + 1.5)) * (1 - 1j * cotangent) / 2
    found: np.ndarray = np.stack([value, derivative]) * 4 / (np.pi * (2 * n + 1) * central[-1])
    return found


_MAKERS = {
    "gauss": _gauss,
    "midpoint": _midpoint,
    "trapezoid": _trapezoid,
    "simpson": _simpson,
    "fejer": _fejer,
}


def gauss_rule(count: int, dtype: Any) -> tuple[Array, Array]:
    """The nodes and weights of Gauss-Legendre quadrature on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return jnp.asarray((nodes + 1) / 2, dtype), jnp.asarray(weights / 2, dtype)
