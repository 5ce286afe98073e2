"""Keister's (1996) and Genz's (1984) test integrands and narrow peaks, with their integrals."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special


class Integrand(NamedTuple):
    """A function whose mean is known.

    Attributes:
        f: Takes `numpy` or `jax.numpy`, and points with their coordinates on the last axis.
        dim: The number of coordinates.
        exact: The mean of `f`.
        normal: Whether the points are standard normal, rather than uniform on the unit cube.
    """

    f: Callable[[Any, Any], Any]
    dim: int
    exact: float
    normal: bool = False


def keister(dim: int) -> Integrand:
    """The integral of cos|x| exp(-|x|^2) over all of space."""
    scale = math.pi ** (dim / 2)
    exact = scale * special.hyp1f1(dim / 2, 0.5, -0.25)
    return Integrand(lambda xp, z: scale * xp.cos(xp.sqrt((z * z).sum(-1) / 2)), dim, exact, True)


def genz(dim: int) -> dict[str, Integrand]:
    """The six families, with fixed and unequal steepness `a` and location `u` along each axis."""
    a, u = np.linspace(2, 0.5, dim), np.linspace(0.3, 0.7, dim)
    ends = np.where(np.arange(dim) < 2, u, 1)
    # A negative power is a gamma mixture of exponentials, each of which is a product.
    corner = integrate.quad(
        lambda t: np.exp(-t) * np.prod(-np.expm1(-t * a / dim) * dim / a), 0, 200, epsrel=1e-13
    )[0] / math.factorial(dim)
    return {
        "oscillatory": Integrand(
            lambda xp, x: xp.cos(2 * np.pi * u[0] + x @ a),
            dim,
            np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a),
        ),
        "product-peak": Integrand(
            lambda xp, x: 1 / (a**-2 + (x - u) ** 2).prod(-1),
            dim,
            np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u))),
        ),
        "corner-peak": Integrand(
            lambda xp, x: (1 + x @ a / dim) ** -(dim + 1),
            dim,
            corner,
        ),
        "gaussian": Integrand(
            lambda xp, x: xp.exp(-((x - u) ** 2) @ a**2),
            dim,
            np.prod(np.sqrt(np.pi) / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u))),
        ),
        "continuous": Integrand(
            lambda xp, x: xp.exp(-abs(x - u) @ a),
            dim,
            np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a),
        ),
        "discontinuous": Integrand(
            lambda xp, x: xp.where((x[..., 0] < u[0]) & (x[..., 1] < u[1]), xp.exp(x @ a), 0),
            dim,
            np.prod(np.expm1(a * ends) / a),
        ),
    }


def peaks(dim: int, width: float, *centres: float) -> Integrand:
    """Normal peaks of height 1, on the diagonal of the cube."""
    sides = special.ndtr((1 - np.array(centres)) / width) - special.ndtr(-np.array(centres) / width)
    return Integrand(
        lambda xp, x: sum(xp.exp(-((x - c) ** 2).sum(-1) / (2 * width**2)) for c in centres),
        dim,
        np.sum((sides * width * np.sqrt(2 * np.pi)) ** dim),
    )


SMOOTH = {
    f"{name}, {dim}-d": integrand
    for dim in (6, 20)
    for name, integrand in {"keister": keister(dim), **genz(dim)}.items()
}
PEAKS = {
    f"{name}, {dim}-d": peaks(dim, width, *centres)
    for dim, width in ((4, 0.05), (8, 0.1))
    for name, centres in (("one peak", [0.5]), ("two peaks", [1 / 3, 2 / 3]))
}
