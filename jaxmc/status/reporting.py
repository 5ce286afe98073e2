"""Carries failures and doubts through compiled code, and raises or warns of them outside it."""

import dataclasses
import functools
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, Self, TypeVar, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc.status.codes import Doubt, Status
from jaxmc.status.messages import DOUBTS, FAULTS, GROUP_FAULTS, INTEGRAND_FAULTS, WIDER

P = ParamSpec("P")
T = TypeVar("T")

_SHOWN_COORDINATES = 4
NO_DOUBTS: Any = np.int32(0)


class SamplingError(RuntimeError):
    """A computation failed. The message gives the cause, the place and the remedy.

    Attributes:
        status: The `Status` of the failure.
    """

    def __init__(self, message: str, status: Status | None = None) -> None:
        super().__init__(message)
        self.status = status


class ReliabilityWarning(UserWarning):
    """A result was computed, but its diagnostics say not to trust it."""


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """Runs a function that reads numbers at once, also inside `jit`, if its arguments have them."""

    @functools.wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> T:
        if not is_concrete((arguments, options)):
            return function(*arguments, **options)
        with jax.core.eval_context():
            return function(*arguments, **options)

    return run


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fault:
    """A status, with the leading coordinates of the point and the figure behind it."""

    status: Array
    where: Array
    amount: Array
    # Whether the function that failed is an integrand, and not a log density.
    integrand: Array
    # For a method with named variables: which of them it happened in, or -1.
    culprit: Array | None = None
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    # For `marginalize`: the group that it happened in, or -1.
    group: Array | None = None

    @staticmethod
    def when(
        failed: ArrayLike, status: ArrayLike, where: Any = (), amount: ArrayLike = np.nan
    ) -> "Fault":
        """`status` if the scalar `failed` holds, else OK. `where` is any pytree."""
        inputs = failed, status, jax.tree.leaves(where), amount
        return cast(Fault, _when(*jax.lax.stop_gradient(inputs)))

    @staticmethod
    def none() -> "Fault":
        """No failure."""
        return Fault(jnp.int32(0), jnp.zeros(_SHOWN_COORDINATES), jnp.zeros(()), jnp.bool_(False))

    @staticmethod
    def first(failed: Array, status: ArrayLike, where: Any = (), amount: Any = None) -> "Fault":
        """`when` for a batch: reports the first entry of the vector `failed` that holds."""
        chex.assert_rank(failed, 1)
        index = jnp.min(jnp.where(failed, places(len(failed)), len(failed))).astype(jnp.int32)
        point, figure = jax.tree.map(lambda x: x[index], jax.lax.stop_gradient((where, amount)))
        return Fault.when(index < len(failed), status, point, index if amount is None else figure)

    @property
    def ok(self) -> Array:
        """True where nothing failed."""
        return self.status == 0

    def __or__(self, other: "Fault") -> "Fault":
        """This fault if there is one, else the other."""
        ours, theirs = self, other
        if names := self.names or other.names:
            ours, theirs = (
                f if f.names else dataclasses.replace(f, culprit=jnp.int32(-1), names=names)
                for f in (self, other)
            )
        if self.group is not None or other.group is not None:
            ours, theirs = (f.in_group(-1) if f.group is None else f for f in (ours, theirs))
        return cast(Fault, _first_of(ours, theirs))

    def in_group(self, group: ArrayLike) -> "Fault":
        """The same fault, to be told in the words of `marginalize`."""
        return dataclasses.replace(self, group=jnp.full(self.status.shape, group, jnp.int32))

    def about_an_integrand(self) -> "Fault":
        """The same fault, to be told in the words of `integrate`."""
        return dataclasses.replace(self, integrand=jnp.bool_(True))

    def any(self) -> "Fault":
        """The first failure in a batch of faults, as one fault."""
        index = jnp.unravel_index(jnp.argmax(~self.ok), self.status.shape)
        picked: Fault = jax.tree.map(lambda x: x[index], self)
        return picked

    def nan_if_failed(self, tree: T) -> T:
        """Marks every leaf as failed if this is a failure: NaN, or the lowest integer."""
        # Marked by a product, since selecting NaN would leave a believable zero gradient.
        ok = self.ok
        factor = functools.cache(lambda dtype: jnp.where(ok, 1, jnp.nan).astype(dtype))

        def mark(x: Array) -> Array:
            if jnp.issubdtype(x.dtype, jnp.inexact):
                return x * factor(x.dtype)
            return jnp.where(ok, x, False if x.dtype == bool else jnp.iinfo(x.dtype).min)

        spoiled: T = jax.tree.map(mark, tree)
        return spoiled

    def error(self) -> SamplingError | None:
        """The exception for the first failed batch element of a concrete fault, if any."""
        codes = np.asarray(jax.block_until_ready(self.status))
        if not codes.any():
            return None
        element = tuple(int(i) for i in np.argwhere(codes)[0])
        status = Status(int(codes[element]))
        shown = [f"{x:.7g}" for x in np.asarray(self.where)[element] if not np.isnan(x)]
        shown += ["..."] * (len(shown) == _SHOWN_COORDINATES)
        point = shown[0] if len(shown) == 1 else f"({', '.join(shown)})"
        words = FAULTS | INTEGRAND_FAULTS if np.asarray(self.integrand)[element] else FAULTS
        group = -1 if self.group is None else int(np.asarray(self.group)[element])
        text = (words | GROUP_FAULTS if group >= 0 else words)[status].format(
            at=f" at x = {point}" if shown else "",
            amount=float(np.asarray(self.amount)[element]),
            wider=_wider(),
        )
        if self.culprit is not None and (index := int(np.asarray(self.culprit)[element])) >= 0:
            text = f"in variable {self.names[index]!r}, {text}"
        if group >= 0:
            text = f"in group {group}, {text}"
        if element:
            failed = f"{np.count_nonzero(codes)} of {codes.size} batch elements failed"
            text += f" ({failed}, first {list(element)})"
        return SamplingError(f"{status.name}: {text}", status)


# These two are jitted since a program calls them often, and JAX then transforms each only once.
@jax.jit
def _when(failed: Array, status: Array, where: list[Array], amount: Array) -> Fault:
    parts = [jnp.ravel(x)[:_SHOWN_COORDINATES] for x in where]
    padding = jnp.full(_SHOWN_COORDINATES, jnp.nan, float)
    point = jnp.concatenate([*parts, padding], dtype=float)[:_SHOWN_COORDINATES]
    code = jnp.where(failed, jnp.asarray(status, jnp.int32), 0)
    # A good result holds no NaN, at which `jax_debug_nans` would stop.
    point, amount = (jnp.where(code == 0, 0, jnp.asarray(x, float)) for x in (point, amount))
    return Fault(code, point, amount, jnp.zeros(code.shape, bool))


@jax.jit
def _first_of(ours: Fault, theirs: Fault) -> Fault:
    ok = ours.ok
    merged: Fault = jax.tree.map(lambda a, b: jnp.where(ok, b, a), ours, theirs)
    return merged


def places(count: int) -> Array:
    """0 to `count - 1`, in a type that holds twice that.

    The least of some places vectorises, where an argmax does not. And XLA has a reduction of floats
    ready, where it compiles two kernels for each one of integers or booleans.
    """
    return jnp.arange(count, dtype=jnp.float32 if count <= 2**22 else jnp.uint32)


def doubt_if(condition: ArrayLike, doubt: Doubt) -> Array:
    """The bit of `doubt` if any entry of `condition` holds, else 0. Combine with `|`."""
    return jnp.where(jnp.any(condition), jnp.int32(doubt), jnp.int32(0))


def describe_doubts(doubts: ArrayLike) -> str:
    """The doubts of all batch elements, in words."""
    found = Doubt(int(np.bitwise_or.reduce(np.ravel(np.asarray(doubts)))))
    return ". Also, ".join(DOUBTS[doubt].format(wider=_wider()) for doubt in found)


def _wider() -> str:
    """The remedy for too little precision, other than to rewrite the problem."""
    return WIDER[jnp.result_type(float) == jnp.float64]


class Checked:
    """Anything that can carry a failure or a doubt: a distribution or a result."""

    @property
    def _fault(self) -> Fault:
        raise NotImplementedError

    @property
    def status(self) -> Array:
        """An integer to compare with `Status`; after `vmap`, one for each batch element."""
        return self._fault.status

    @property
    def ok(self) -> Array:
        """True where `status` is `Status.OK`."""
        return self._fault.ok

    @on_host
    def check(self) -> Self:
        """Raises `SamplingError` if any batch element failed, and otherwise returns this object.

        It neither raises nor warns of a doubt: read `reliable` for that.
        """
        fault = self._fault
        if not is_concrete(fault.status):
            raise TypeError(
                "check() cannot raise inside jit or vmap. Return the result and check it outside."
            )
        if error := fault.error():
            raise error
        return self

    @property
    def _doubts(self) -> Array:
        raise NotImplementedError

    @property
    def reliable(self) -> Array:
        """True where nothing failed and no diagnostic raised a `Doubt`."""
        return self.ok & (self._doubts == 0)

    def _reported(self, throw: bool) -> Self:
        """Raises a failure (if `throw`) and warns of doubts, unless they are traced."""
        status, doubts = self._fault.status, self._doubts
        if not is_concrete((status, doubts)):
            return self
        if throw:
            self.check()
        if (standing := np.where(np.asarray(status) == 0, doubts, 0)).any():
            message = f"This {type(self).__name__} is unreliable: {describe_doubts(standing)}."
            warnings.warn(message, ReliabilityWarning, stacklevel=_user_stack_level())
        return self


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result(Checked):
    """What a sampler or an estimator returns. `doubts` holds the bits of `Doubt`."""

    fault: Fault
    doubts: Array

    @property
    def _fault(self) -> Fault:
        return self.fault

    @property
    def _doubts(self) -> Array:
        return self.doubts


def _user_stack_level() -> int:
    """The `stacklevel` at which a warning points at the caller of jaxmc."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
