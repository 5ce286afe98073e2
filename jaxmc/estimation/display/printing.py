"""Numbers as text, with only the digits that hold."""

import math
from typing import Any

import jax
import numpy as np

from jaxmc.status import Result, describe_doubts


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


def count_text(count: float) -> str:
    """A count such as an ESS, which for Sobol points can have too many digits to read."""
    return f"{count:,.0f}" if count < 1e9 else f"{count:.1e}"


class _Verbatim(str):
    """Text that a container prints without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def significant_digits(value: float, error: float) -> str:
    """The value alone, cut at its error's first digit."""
    centre, _, exponent = rounded(value, error)
    return centre + exponent


def tree_text(values: Any, errors: Any, style: str = "", *, bare: bool = False) -> str:
    """A pytree of values with their errors; long arrays are abridged.

    Each is cut at its error's first digit, or formatted by `style`. `bare` hides the errors.
    """

    def entry_text(value: Any, error: float) -> str:
        if style:
            return f"{value:{style}} ± {format(error, style).strip().removeprefix('+')}"
        if isinstance(value, complex):
            real, imag = (significant_digits(x, error) for x in (value.real, abs(value.imag)))
            return f"({real}{'-' if value.imag < 0 else '+'}{imag}j) ± {error:.1g}"
        return significant_digits(value, error) if bare else plus_minus(value, error)

    def leaf_text(value: Any, error: Any) -> _Verbatim:
        value = np.asarray(value, complex if np.iscomplexobj(value) else float)
        error = np.broadcast_to(np.asarray(error, float), value.shape)
        text = np.array2string(
            np.arange(value.size).reshape(value.shape),
            separator=", ",
            threshold=50,
            formatter={"int": lambda i: entry_text(value.item(i), error.item(i))},
        )
        return _Verbatim(text)

    return repr(jax.tree.map(leaf_text, values, errors))


def verdict(result: Result) -> str:
    """Why a result is not to be trusted; empty if it is."""
    parts = [f"failed: {error}"] if (error := result.fault.error()) else []
    doubts = np.where(np.asarray(result.status) == 0, result.doubts, 0)
    if doubts.any():
        among = (
            f" in {np.count_nonzero(doubts):,} of {doubts.size:,} batch elements"
            if doubts.ndim
            else ""
        )
        parts.append(f"unreliable{among}: {describe_doubts(doubts)}")
    return "; ".join(parts)


def range_text(label: str, values: Any, style: str) -> str:
    """A label with one number, or the range of several. Empty if all are NaN, as on failure."""
    numbers = np.asarray(values, float)
    numbers = numbers[~np.isnan(numbers)]
    if not numbers.size:
        return ""
    low, high = format(numbers.min(), style), format(numbers.max(), style)
    return f"{label} {low}" if low == high else f"{label} {low} to {high}"
