"""An answer with its error bar."""

import dataclasses
import re
import types
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.arguments import as_floats, eagerly, nan_unless
from jaxmc.core.hints import NotAnArray
from jaxmc.core.pytree import PyTree, expand_like, flatten, pytree, static
from jaxmc.estimation.display.displayed import Displayed, Rows, entry_table
from jaxmc.estimation.display.printing import count_text, rounded, tree_text, verdict
from jaxmc.numerics.special import normal
from jaxmc.status import on_host
from jaxmc.tracing.driver import compiled

_PADDING = re.compile(r"(.?[<>^])?\d+")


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

    Attributes:
        value: Shaped like the output of the function that was averaged.
        mcse: The standard error of each entry; for a deterministic rule, its likely error.
            For a complex value it is real, and `interval` gives the corners of a square.
        ess: How many independent draws from the target would be as accurate.
        df: The degrees of freedom of each MCSE, which `interval` allows for.
        info: The method's own figures, such as `num_draws` and `variance_saved`.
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

    _refusal: ClassVar[str] = (
        "An Estimate is not a number or an array: use its `.value`, and `.mcse` or `.interval()` "
        "for the error. For an error bar on a function of the draws, put that function in `f`."
    )
    _instead: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("mean", "estimate", "item"), "`.value`"),
        **dict.fromkeys(("se", "sem", "std", "stderr", "error", "standard_error"), "`.mcse`"),
        **dict.fromkeys(("ci", "conf_int", "confidence_interval"), "`.interval()`"),
    }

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
        def cells(value: float, mcse: float, ess: float) -> list[str]:
            centre, spread, exponent = rounded(value, mcse)
            return [centre + exponent, spread + exponent, count_text(ess)]

        columns = {"value": self.value, "mcse": self.mcse, "ess": self.ess}
        return [] if self._is_one_line else entry_table(columns, cells, self.status.ndim)

    @property
    def _is_one_line(self) -> bool:
        is_complex = any(map(jnp.iscomplexobj, jax.tree.leaves(self.value)))
        return is_complex or getattr(self.value, "shape", None) == ()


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
    parts = map(jax.tree.leaves, (estimate.mcse, estimate.ess, estimate.df))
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
