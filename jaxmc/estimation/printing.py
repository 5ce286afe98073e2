"""Numbers as text, with only the digits that hold."""

import math
from typing import Any

import jax
import numpy as np

from jaxmc.status import Result, describe_doubts


def has_values(tree: Any) -> bool:
    """Whether the leaves are numbers, not tracers or JAX's placeholders."""
    return all(
        isinstance(x, jax.Array | np.ndarray | np.generic) and not isinstance(x, jax.core.Tracer)
        for x in jax.tree.leaves(tree)
    )


def rounded(value: float, error: float) -> tuple[str, str, str]:
    """The value and its error, cut at the error's first digit, and their common exponent."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}", f"{error:.1g}", ""
    last = int(f"{error:.0e}".split("e")[1])
    first = int(f"{max(abs(value), error):e}".split("e")[1])
    power = first if first < -4 or first > 6 or last > 3 else 0

    def digits(x: float) -> str:
        return f"{round(x / 10.0**power, power - last) + 0.0:.{max(power - last, 0)}f}"

    return digits(value), digits(error), f"e{power:+03d}" if power else ""


def plus_minus(value: float, error: float) -> str:
    """For example `2.05 ± 0.02`, or `(1.28 ± 0.03)e-12`."""
    centre, spread, exponent = rounded(value, error)
    return f"({centre} ± {spread}){exponent}" if exponent else f"{centre} ± {spread}"


class _Verbatim(str):
    """Text that a container prints without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def tree_text(values: Any, errors: Any) -> str:
    """A pytree of values with their errors; long arrays are abridged."""

    def leaf_text(value: Any, error: Any) -> _Verbatim:
        pairs = np.empty(np.shape(value), complex)
        pairs.real, pairs.imag = value, error
        text = np.array2string(
            pairs,
            separator=", ",
            threshold=50,
            formatter={"complex_kind": lambda pair: plus_minus(float(pair.real), float(pair.imag))},
        )
        return _Verbatim(text)

    return repr(jax.tree.map(leaf_text, values, errors))


def verdict(result: Result) -> str:
    """Why a result is not to be trusted; empty if it is."""
    if error := result.fault.error():
        return f"failed: {error}"
    return f"unreliable: {describe_doubts(result.doubts)}" if np.any(result.doubts) else ""


def span(values: Any, style: str) -> str:
    """One number, or the range of several."""
    low, high = (format(pick(np.asarray(values)), style) for pick in (np.min, np.max))
    return low if low == high else f"{low} to {high}"
