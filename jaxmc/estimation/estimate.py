"""A value with its error bar."""

import dataclasses
import re
import types
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import (
    as_array,
    as_floats,
    as_tree,
    eagerly,
    float_dtype,
    nan_unless,
    require,
)
from jaxmc.core.hints import NotAnArray
from jaxmc.core.pytree import PyTree, as_row, expand_like, flatten, pytree, static
from jaxmc.estimation.display.displayed import Displayed, Rows, entry_table
from jaxmc.estimation.display.printing import count_text, rounded, tree_text, verdict
from jaxmc.numerics.special import normal
from jaxmc.status import Fault, Status, is_concrete, on_host
from jaxmc.tracing.driver import compiled

_PADDING = re.compile(r"(.?[<>^])?\d+")
_HASHED = 2**16


class Info(types.SimpleNamespace):
    """A method's own figures, as attributes. Each method's docstring lists them."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(f"cannot assign to field {name!r}")

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"This info has no {name!r}; it has: {', '.join(vars(self))}.")


def _flatten(info: Info) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
    return [(jax.tree_util.GetAttrKey(k), v) for k, v in vars(info).items()], tuple(vars(info))


jax.tree_util.register_pytree_with_keys(
    Info, _flatten, lambda names, values: Info(**dict(zip(names, values, strict=True)))
)


@pytree
class Estimate(Displayed, NotAnArray):
    """A value with its Monte Carlo standard error. An immutable pytree.

    It prints only the digits that its MCSE supports, and says when it is unreliable.
    A format, as in `f"{estimate:.3f}"`, applies to the value and to the MCSE. Compute with `value`.
    Only `value` has a gradient; the other fields are diagnostics and count as constants.

    `Estimate(value, mcse)` makes one from a method of your own. `mcse` and, if you have them, `ess`
    and `df` are shaped like `value` or broadcast to it; `info` is a dict of numbers, and `doubts` a
    `Doubt`. A negative `mcse` is a `ValueError`, or under `jit` a failure. So is an `ess` or a `df`
    that is not positive. A value that is not finite, or an `mcse` that is NaN, is a failure in
    `.status`.

    Attributes:
        value: Shaped like the output of the function that was averaged.
        mcse: The standard error of each entry; for a deterministic rule, its likely error.
            For a complex value it is real, and `interval` gives the corners of a square.
        ess: How many independent draws from the target would be as accurate; None if that is
            not known.
        df: The degrees of freedom of each MCSE, which `interval` allows for. By default infinite.
        info: The method's own figures, such as `num_draws` and `variance_saved`.

    Examples:
        >>> import jaxmc as mc
        >>> mc.Estimate(3.14159, 0.002)
        3.142 ± 0.002
    """

    value: PyTree
    mcse: PyTree
    ess: PyTree
    df: PyTree
    # Which leaves are probabilities.
    _proportions: tuple[bool, ...] = static(default=())
    info: Info = dataclasses.field(default_factory=Info)
    # The MCSE before its allowance for an unseen tail, if it has one. Checks that can fail the
    # value measure a bias against this, so that a loss need not compile the fit of that tail.
    _bulk_mcse: PyTree = None
    # Words that identify the draws behind it. Estimates with one in common may be correlated.
    _origins: tuple[Array, ...] = ()

    _refusal: ClassVar[str] = (
        "An Estimate is not a number or an array: use its `.value`, and `.mcse` or `.interval()` "
        "for the error. For an error bar on a function of estimates, pass `transform=` to "
        "`expectation`, or use `mc.combine`."
    )
    _instead: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("mean", "estimate", "item"), "`.value`"),
        **dict.fromkeys(("se", "sem", "std", "stderr", "error", "standard_error"), "`.mcse`"),
        **dict.fromkeys(("ci", "conf_int", "confidence_interval"), "`.interval()`"),
    }

    def __init__(
        self,
        value: PyTree,
        mcse: PyTree,
        ess: PyTree = None,
        df: PyTree = None,
        _proportions: tuple[bool, ...] = (),
        info: Info | Mapping[str, Any] | None = None,
        _bulk_mcse: PyTree = None,
        _origins: tuple[Array, ...] = (),
        *,
        fault: Fault | None = None,
        doubts: Any = 0,
    ) -> None:
        if fault is None:  # The library's estimators have judged their own.
            fields = _checked(value, mcse=mcse, ess=ess, df=np.inf if df is None else df)
            (value, mcse, ess, df), fault, doubts, _origins = _judged(fields, _as_doubts(doubts))
            info = info if isinstance(info, Info) else as_tree(dict(info or {}), "info")
        vars(self).update(
            value=value,
            mcse=mcse,
            ess=ess,
            df=df,
            _proportions=_proportions,
            info=info if isinstance(info, Info) else Info(**(info or {})),
            _bulk_mcse=_bulk_mcse,
            _origins=_origins,
            fault=fault,
            doubts=doubts,
        )

    def interval(self, level: Any = 0.95) -> tuple[PyTree, PyTree]:
        """A confidence interval `(low, high)`: Student's, or Wilson's for a probability."""
        with eagerly():
            (level,) = as_floats(level=level)
            within = (level > 0) & (level < 1)
            level = nan_unless(level, within, "level must lie strictly between 0 and 1.")
        return _interval(self, level)

    def draws_needed(self, mcse: Any) -> PyTree:
        """About how many draws, made in the same way, would bring each MCSE down to `mcse`.

        It assumes the Monte Carlo rate, so Sobol points will need fewer.
        """
        count = self.info.num_draws
        return jax.tree.map(
            lambda error: draws_needed(mcse, sd=error * jnp.sqrt(expand_like(count, error))),
            self.mcse,
        )

    @property
    def _bias_scale(self) -> PyTree:
        return self.mcse if self._bulk_mcse is None else self._bulk_mcse

    def __float__(self) -> float:
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)

    @on_host
    def __format__(self, style: str) -> str:
        if not style or not self._has_numbers():
            return repr(self)
        # A width alone is for the whole text, as in a column of a table.
        return format(repr(self), style) if _PADDING.fullmatch(style) else self._text(style)

    def _text(self, style: str = "") -> str:
        note = verdict(self)
        return tree_text(self.value, self.mcse, style) + (f" ({note})" if note else "")

    def _caption(self) -> str:
        return tree_text(self.value, self.mcse) if self._is_one_line else self._vmap_shape()

    def _table(self) -> Rows:
        def cells(value: float, mcse: float, *ess: float) -> list[str]:
            centre, spread, exponent = rounded(value, mcse)
            return [centre + exponent, spread + exponent, *map(count_text, ess)]

        columns = {"value": self.value, "mcse": self.mcse}
        columns |= {} if self.ess is None else {"ess": self.ess}
        return [] if self._is_one_line else entry_table(columns, cells, self.status.ndim)

    @property
    def _is_one_line(self) -> bool:
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(self.value)))
        return is_complex or getattr(self.value, "shape", None) == ()


def _checked(value: Any, **figures: Any) -> list[PyTree]:
    """A user's value, and each figure with its structure, as arrays that broadcast to it."""
    with eagerly():
        fields = [value := as_tree(value, "value")]
        leaves, structure = flatten(value)
        if not sum(x.size for x in leaves):
            raise ValueError("value holds no numbers.")
        for name, given in figures.items():
            if name == "ess" and given is None:
                fields.append(None)
                continue
            parts, own = flatten(as_tree(given, name))
            if isinstance(own.unflatten(parts), Array):
                parts, own = parts * len(leaves), structure
            if own != structure or not all(map(_broadcasts_to, parts, leaves)):
                raise ValueError(
                    f"{name} must be a number or have the shape of value, "
                    f"{jax.tree.map(jnp.shape, value)}."
                )
            for x in map(np.asarray, filter(is_concrete, parts)):
                require(~(x < 0), f"{name} must not be negative.")
                require((x != 0) | (name == "mcse"), f"{name} must be positive.")
            fields.append(structure.unflatten(parts))
    return fields


def _broadcasts_to(x: Array, like: Array) -> bool:
    pairs = zip(x.shape[::-1], like.shape[::-1], strict=False)
    return x.ndim <= like.ndim and all(own in (1, size) for own, size in pairs)


def _as_doubts(doubts: Any) -> Array:
    bits = as_array(doubts, "doubts")
    if bits.ndim or bits.dtype.kind not in "iu":
        raise TypeError("doubts must be a Doubt, or one integer that holds the bits of some.")
    return bits


@compiled()
def _judged(fields: list[PyTree], doubts: Array) -> tuple[PyTree, Fault, Array, tuple[Array, ...]]:
    """The fields at full size, marked if they are invalid; the failure, doubts and origins."""
    value, mcse, ess, df = fields
    dtype = float_dtype(value, mcse)
    value = jax.tree.map(lambda x: x.astype(dtype), value)

    def filled(figure: PyTree) -> PyTree:
        if figure is None:
            return None
        return jax.tree.map(lambda x, y: jnp.full_like(y, x), stop_gradient(figure), value)

    mcse, ess, df = map(filled, (mcse, ess, df))
    values, errors = (as_row(stop_gradient(x), dtype) for x in (value, mcse))
    invalid = jnp.any(errors < 0) | ~jnp.all(as_row((ess, df), dtype) > 0)
    fault = Fault.when(invalid, Status.INVALID_PARAMETER)
    fault |= Fault.when(jnp.any(~jnp.isfinite(values) | jnp.isnan(errors)), Status.NONFINITE_VALUE)
    marked = fault.nan_if_failed((value, mcse, ess, df))
    return marked, fault, doubts.astype(jnp.int32), (fingerprint((values, errors)),)


def fingerprint(tree: PyTree) -> Array:
    """A word that is all but sure to differ between arrays that do, within their first numbers."""
    heads = [x.ravel()[:_HASHED] for x in jax.tree.leaves(stop_gradient(tree))]
    words = jnp.concatenate(
        [
            jax.lax.bitcast_convert_type(x, jnp.uint32).ravel()
            if x.dtype.itemsize >= 4
            else x.astype(jnp.float32).view(jnp.uint32)
            for x in heads
        ]
    )
    # Each word with its place, through the finaliser of MurmurHash3.
    words += np.uint32(0x9E3779B9) * jnp.arange(1, len(words) + 1, dtype=jnp.uint32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        words = (words ^ (words >> shift)) * np.uint32(factor)
    return jnp.sum(words, dtype=jnp.uint32)


def draws_needed(mcse: Any, *, sd: Any = 0.5) -> Array:
    """How many independent draws give a mean this MCSE, as a float.

    Args:
        mcse: The wanted standard error.
        sd: The standard deviation of one draw. The default is the worst for a probability.

    Examples:
        >>> import jaxmc as mc
        >>> int(mc.draws_needed(0.01))
        2500
    """
    error, spread = as_floats(mcse=mcse, sd=sd)
    error = nan_unless(error, error > 0, "mcse must be positive.")
    spread = nan_unless(spread, ~(spread < 0), "sd must not be negative.")
    return jnp.ceil(jnp.square(spread / error) * (1 - 4 * jnp.finfo(error.dtype).eps))


@compiled()
def _interval(estimate: Estimate, level: Array) -> tuple[PyTree, PyTree]:
    values, structure = flatten(estimate.value)
    proportions = estimate._proportions or (False,) * len(values)
    parts = [
        jax.tree.leaves(x) or [None] * len(values)
        for x in (estimate.mcse, estimate.ess, estimate.df)
    ]
    bounds = []
    for value, mcse, ess, df, proportion in zip(values, *parts, proportions, strict=True):
        t = _student_multiplier(level.astype(mcse.dtype), df)
        t = t * (1 + 1j) if jnp.iscomplexobj(value) else t
        bounds.append(
            _wilson(value, ess, t) if proportion else (value - t * mcse, value + t * mcse)
        )
    return structure.unflatten(b[0] for b in bounds), structure.unflatten(b[1] for b in bounds)


def _student_multiplier(level: Array, df: Array) -> Array:
    """Student's quantile by its series in 1 / df; within 1% from df = 2 at the 95% level."""
    z = normal.upper_quantile((1 - level) / 2)
    s = z * z
    terms = (
        (s + 1) / 4,
        ((5 * s + 16) * s + 3) / 96,
        (((3 * s + 19) * s + 17) * s - 15) / 384,
        ((((79 * s + 776) * s + 1482) * s - 1920) * s - 945) / 92160,
    )
    return z * (1 + sum(term / df ** (power + 1) for power, term in enumerate(terms)))


def _wilson(p: Array, ess: Array, t: Array) -> tuple[Array, Array]:
    pull = t**2 / ess
    half = jnp.sqrt(pull) * jnp.sqrt(p * (1 - p) + pull / 4)
    low, high = (p + pull / 2 - half) / (1 + pull), (p + pull / 2 + half) / (1 + pull)
    return jnp.clip(low, 0, p), jnp.clip(high, p, 1)
