"""The parameters of a family: their ranges, and the constructor that they make."""

import dataclasses
import inspect
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import as_array, as_floats, eagerly
from jaxmc.core.gradients import forbid_gradient
from jaxmc.status import is_concrete

_INTERVAL = re.compile(r"([(\[])([^,]+),([^,]+)([)\]])")
_IN_WORDS = {
    "(-inf, inf)": "be finite",
    "[-inf, inf]": "not be NaN",
    "(0, inf)": "be positive and finite",
    "(0, inf]": "be positive",
    "[0, inf)": "be finite and not negative",
}


class Range(NamedTuple):
    """An interval, and whether only its whole numbers count."""

    text: str
    low: float
    high: float
    whole: bool

    def requirements(self, value: Array, name: str) -> list[tuple[Array, str]]:
        """That `value` lie in it."""
        above = value >= self.low if self.text[0] == "[" else value > self.low
        below = value <= self.high if self.text[-1] == "]" else value < self.high
        words = _IN_WORDS.get(self.text, f"lie in {self.text}")
        if not self.whole:
            return [(above & below, f"{name} must {words}")]
        limits = jnp.iinfo(value.dtype)
        too_large = (
            f"{name} must be below {limits.max:.4g} for counts to fit {value.dtype}; "
            "jax.config.update('jax_enable_x64', True) gives int64"
        )
        whole = above & below & (value > limits.min)
        return [
            (whole, f"{name} must be a whole number, and {words}"),
            (value < limits.max, too_large),
        ]


def parameter(within: str = "(-inf, inf)", *, integer: bool = False, default: Any = None) -> Any:
    """Declares a parameter in the body of a `Univariate` family.

    Args:
        within: Its range, such as "(0, inf)" or "[0, 1]". A square bracket includes its end.
        integer: It is a whole number, is kept as an integer, and has no derivative.
        default: Its value if none is given.
    """
    if not (match := _INTERVAL.fullmatch(within) if isinstance(within, str) else None):
        raise ValueError(f'within must be an interval such as "(0, 1]", not {within!r}.')
    own = Range(within, float(match[2]), float(match[3]), bool(integer))
    if not own.low < own.high:
        raise ValueError(f"The range {within} is empty.")
    return dataclasses.field(metadata={"range": own, "default": default})


def is_parameter(member: Any) -> bool:
    """Whether `parameter` made it."""
    return isinstance(member, dataclasses.Field) and "range" in member.metadata


def signature_of(parameters: Mapping[str, dataclasses.Field[Any]]) -> inspect.Signature:
    """Of a constructor that takes them in order."""
    either, required = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    defaults = {"self": None} | {name: x.metadata["default"] for name, x in parameters.items()}
    return inspect.Signature(
        [
            inspect.Parameter(k, either, default=required if x is None else x)
            for k, x in defaults.items()
        ]
    )


def given_form(family: str, **forms: Any) -> dict[str, Any]:
    """The one of these arguments that was given."""
    given = {name: value for name, value in forms.items() if value is not None}
    if len(given) != 1:
        raise TypeError(f"{family}: give exactly one of {' and '.join(forms)}.")
    return given


def as_parameters(
    family: str, ranges: Mapping[str, Range], given: Mapping[str, Any]
) -> dict[str, Array]:
    """The arguments as integers, or floats of one precision, whose shapes broadcast."""
    real = {name: given[name] for name, own in ranges.items() if not own.whole}
    floats = dict(zip(real, as_floats(**real), strict=True))
    arrays = {k: floats[k] if k in floats else as_whole(given[k], k, family) for k in ranges}
    try:
        jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError as error:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"{family}: the parameters' shapes do not broadcast: {shapes}.") from error
    return arrays


def as_whole(value: Any, name: str, family: str) -> Array:
    """Integers: the lowest where it is not whole, and the largest where it does not fit."""
    array, dtype = as_array(value, name), jnp.result_type(int)
    limits = jnp.iinfo(dtype)
    if is_concrete(value):
        # On the host, since JAX would round 123456789.0 to float32, and wrap a large int64.
        host = np.asarray(value)
        host = host if host.dtype.kind in "iu" else host.astype(float)
        whole = np.isfinite(host) & (host == np.floor(host))
        fits = whole & (np.abs(host) < limits.max)
        exact = np.where(fits, host, 0).astype(dtype)
        marked = np.where(fits, exact, np.where(whole, limits.max, limits.min))
        with eagerly():  # So that under `jit` too it can set the length of an enumeration.
            return jnp.asarray(marked, dtype)
    array = forbid_gradient(array, f"{family}: {name} is a count, and has no derivative.")
    return jnp.where(array == jnp.floor(array), array.astype(int), limits.min)


def finite(value: Array, name: str) -> tuple[Array, str]:
    """The requirement that a parameter be finite."""
    return jnp.isfinite(value), f"{name} must be finite"


def positive(value: Array, name: str) -> tuple[Array, str]:
    """The requirement that a parameter be positive and finite."""
    return (value > 0) & (value < jnp.inf), f"{name} must be positive and finite"
