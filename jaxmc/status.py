"""How a computation says that it failed, or that its answer is in doubt.

Compiled code cannot raise, so it records a `Fault` and a set of `Doubt` bits as
arrays. The public wrapper calls `reported`, which turns them into an
exception or a warning when they are concrete.
"""

import dataclasses
import enum
import os
import sys
import warnings
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")

_SHOWN_COORDINATES = 4


class Status(enum.IntEnum):
    """Why a computation failed. Compare with the `.status` array of any result."""

    OK = 0
    INVALID_PARAMETER = 1
    NAN_DENSITY = 2
    INFINITE_DENSITY = 3
    NO_MASS = 4
    NOT_INTEGRABLE = 5
    NOT_LOG_CONCAVE = 6
    BOUND_EXCEEDED = 7
    SQUEEZE_EXCEEDED = 8
    UNBOUNDED_RATIO = 9
    LOOP_CAP = 10
    PRECISION_LIMIT = 11
    INVALID_WEIGHTS = 12
    NONFINITE_VALUE = 13
    TOO_FEW_WEIGHTS = 14
    BEYOND_REACH = 15
    BAD_START = 16
    NO_MODE = 17
    TOO_FEW_ACCEPTED = 18
    BAD_UPDATE = 19
    NOT_INDEPENDENT = 20
    INVALID_LIKELIHOOD = 21


class Doubt(enum.IntFlag):
    """Why a result is not `.reliable`. Its `.doubts` array holds these bits."""

    TOO_FEW_DRAWS = enum.auto()
    LOW_ESS = enum.auto()
    HEAVY_WEIGHTS = enum.auto()
    HEAVY_TERMS = enum.auto()
    NO_HITS = enum.auto()
    NEEDS_MCMC = enum.auto()
    NOT_QUADRATIC = enum.auto()
    WRONG_MEAN = enum.auto()
    TOLERANCE_MISSED = enum.auto()
    PRECISION_LIMIT = enum.auto()
    DEPLETED_WEIGHTS = enum.auto()
    INFLUENTIAL_OBSERVATION = enum.auto()
    HIGH_R_HAT = enum.auto()
    STUCK_CHAIN = enum.auto()
    UNRESOLVED = enum.auto()
    MASS_AT_EDGE = enum.auto()


# `{at}` becomes " at x = ..." where a point was recorded; `{amount}` is the Fault's figure.
_FAILURES = {
    Status.INVALID_PARAMETER: (
        "a parameter is NaN or out of range (such as scale <= 0 or low >= high). "
        "Make the same call outside jit and vmap to see which. In a Joint, look for a "
        "parent whose draws can put its child's parameter out of range."
    ),
    Status.NAN_DENSITY: (
        "the log density or its slope is NaN{at}. If that point lies outside the "
        "density's domain, declare `support=(low, high)` or return -inf there."
    ),
    Status.INFINITE_DENSITY: (
        "the log density is +inf{at}. Look for an overflow, or put a pole at a bound of `support`."
    ),
    Status.NO_MASS: (
        "no mass found: the density or weight is zero (log -inf) at every point tried. "
        "Give a `support`, start or proposal that covers the mass."
    ),
    Status.NOT_INTEGRABLE: (
        "the density is not integrable: it does not decay{at}. Check the sign of the "
        "log density, or bound it with `support`."
    ),
    Status.NOT_LOG_CONCAVE: (
        "the density is not log-concave{at} (off by {amount:.3g} on the log scale). "
        "Use `from_log_density`, `rejection` or `arms` instead."
    ),
    Status.BOUND_EXCEEDED: (
        "bound exceeded: log_density - proposal.log_prob is {amount:.6g}{at}, above "
        "`log_bound`. Raise `log_bound`, or pass None to have one found."
    ),
    Status.SQUEEZE_EXCEEDED: (
        "the squeeze is above the density: log_squeeze - log_density is "
        "{amount:.6g}{at}. Lower `log_squeeze`, or leave it out."
    ),
    Status.UNBOUNDED_RATIO: (
        "the ratio of density to proposal is unbounded (its log reached "
        "{amount:.6g}{at}): the proposal's tails are too light. Use a proposal with "
        "heavier tails, such as a Cauchy or Student-t."
    ),
    Status.LOOP_CAP: (
        "loop cap reached before enough draws were accepted (acceptance rate "
        "{amount:.3g}). Use a proposal closer to the target, or a tighter bound."
    ),
    Status.PRECISION_LIMIT: (
        "floating point cannot resolve the density{at}: it is too narrow for its "
        "location, or its values are too large for their differences. Use float64 with "
        "jax.config.update('jax_enable_x64', True), or centre and scale the problem."
    ),
    Status.INVALID_WEIGHTS: (
        "a weight is NaN, infinite or negative (log weight NaN or +inf; the first is at "
        "index {amount:.0f}). Mend the code that computes the weights."
    ),
    Status.BEYOND_REACH: (
        "the masses are not summable, or reach beyond {amount:.3g}, where floats skip "
        "integers. Bound them with `support`, or use float64 with "
        "jax.config.update('jax_enable_x64', True)."
    ),
    Status.BAD_START: (
        "the start has zero density (log -inf){at}. Start where the density is positive, "
        "and declare bounds with `support`."
    ),
    Status.NO_MODE: (
        "no mode found: the search ended{at}, where the density still rises or is flat. The "
        "posterior may be improper, which needs a prior, or have a funnel, which needs "
        "another parametrisation or MCMC."
    ),
    Status.BAD_UPDATE: "an update drew a value outside the support{at}. Check its formula.",
    Status.NOT_INDEPENDENT: (
        "the entries of an 'independent' block depend on each other (entry {amount:.0f} "
        "does). Leave it out of `updates`, so that they are drawn in turn."
    ),
    Status.NONFINITE_VALUE: (
        "a draw or the function's value is NaN or infinite{at}. Check the function's "
        "domain; if it overflows, work on the log scale."
    ),
    Status.TOO_FEW_ACCEPTED: (
        "fewer than n of the proposals were accepted (acceptance rate {amount:.3g}). Raise "
        "`max_proposals` well above n over that rate, or use a tighter bound."
    ),
    Status.INVALID_LIKELIHOOD: (
        "the log likelihood of observation {amount:.0f} is NaN or infinite at a draw of "
        "positive weight. Look for missing data or an overflow, and check that the draws "
        "come from the posterior of these observations."
    ),
    Status.TOO_FEW_WEIGHTS: (
        "too few weights are positive ({amount:.0f}) to draw n without replacement. Lower "
        "n, or use another method."
    ),
}

_DOUBTS = {
    Doubt.TOO_FEW_DRAWS: "too few draws to judge the error; use more",
    Doubt.LOW_ESS: ("the effective sample size (ESS) is tiny; use more draws or a better proposal"),
    Doubt.HEAVY_WEIGHTS: (
        "the weights are heavy-tailed (high Pareto k); use a proposal with heavier "
        "tails, closer to the target"
    ),
    Doubt.HEAVY_TERMS: (
        "the averaged terms are heavy-tailed (Pareto k above 0.5), so their variance "
        "may be infinite and the MCSE too small"
    ),
    Doubt.TOLERANCE_MISSED: (
        "the tolerance was not reached; allow more draws or cells, give a table its "
        "`breakpoints`, or if rounding is the cause set jax_enable_x64"
    ),
    Doubt.WRONG_MEAN: (
        "the draws belie a control variate's stated mean, or a conditional expectation; "
        "check its formula"
    ),
    Doubt.NEEDS_MCMC: (
        "no good proposal was found, as happens in a funnel, in many dimensions or with an "
        "improper posterior; reparametrise, or use MCMC (`gibbs`, NumPyro, BlackJAX)"
    ),
    Doubt.NOT_QUADRATIC: (
        "the log density is far from quadratic at its mode; use `adaptive_importance`"
    ),
    Doubt.NO_HITS: (
        "no hit: no draw reached the event, so only an upper bound is known; use more "
        "draws or `rare_event`"
    ),
    Doubt.PRECISION_LIMIT: (
        "rounding is large beside the answer's error; use float64 with "
        "jax.config.update('jax_enable_x64', True)"
    ),
    Doubt.UNRESOLVED: (
        "the points are too far apart for the function (a narrow peak, fast swings or a "
        "strong pole); raise n, or narrow the bounds"
    ),
    Doubt.MASS_AT_EDGE: (
        "mass lies at the edge of the grid; widen the bounds or, if the density ends there, "
        "declare `support=(low, high)`"
    ),
    Doubt.INFLUENTIAL_OBSERVATION: (
        "leaving out an observation moves the posterior too far (high Pareto k); fit again "
        "without each such observation, or use a model that expects outliers"
    ),
    Doubt.HIGH_R_HAT: (
        "the chains, or their halves, disagree (high R-hat); run them for longer, "
        "reparametrise, or look for separated modes"
    ),
    Doubt.STUCK_CHAIN: "a chain never moved; check its start and its updates",
    Doubt.DEPLETED_WEIGHTS: (
        "drawing this many without replacement uses up the heavy draws, which biases "
        "estimates; keep n far below the ESS, or use another method"
    ),
}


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fault:
    """A status, with the leading coordinates of the point and the figure behind it."""

    status: Array
    where: Array
    amount: Array
    # For a method with named variables: which of them it happened in, or -1.
    culprit: Array | None = None
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    @staticmethod
    def when(
        failed: ArrayLike, status: ArrayLike, where: Any = (), amount: ArrayLike = np.nan
    ) -> "Fault":
        """`status` if the scalar `failed` holds, else OK. `where` is any pytree."""
        parts = [jnp.ravel(x)[:_SHOWN_COORDINATES] for x in jax.tree.leaves(where)]
        padding = jnp.full(_SHOWN_COORDINATES, jnp.nan, float)
        point = jnp.concatenate([*parts, padding], dtype=float)[:_SHOWN_COORDINATES]
        code = jnp.where(failed, jnp.asarray(status, jnp.int32), 0)
        return jax.lax.stop_gradient(Fault(code, point, jnp.asarray(amount, float)))

    @staticmethod
    def none() -> "Fault":
        """No failure."""
        return Fault.when(False, Status.OK)

    @staticmethod
    def first(failed: Array, status: ArrayLike, where: Any = (), amount: Any = None) -> "Fault":
        """`when` for a batch: reports the first entry of the vector `failed` that holds."""
        index = jnp.argmax(failed)
        point = jax.tree.map(lambda x: x[index], where)
        return Fault.when(failed[index], status, point, index if amount is None else amount[index])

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
        merged: Fault = jax.tree.map(lambda a, b: jnp.where(self.ok, b, a), ours, theirs)
        return merged

    def any(self) -> "Fault":
        """The first failure in a batch of faults, as one fault."""
        index = jnp.unravel_index(jnp.argmax(~self.ok), self.status.shape)
        picked: Fault = jax.tree.map(lambda x: x[index], self)
        return picked

    def spoil(self, tree: T) -> T:
        """Marks every leaf as failed if this is a failure: NaN, or the lowest integer."""

        def mark(x: Array) -> Array:
            if jnp.issubdtype(x.dtype, jnp.inexact):
                # A product, since selecting NaN would leave a believable zero gradient.
                return x * jnp.where(self.ok, 1, jnp.nan).astype(x.dtype)
            return jnp.where(self.ok, x, False if x.dtype == bool else jnp.iinfo(x.dtype).min)

        spoiled: T = jax.tree.map(mark, tree)
        return spoiled

    def error(self) -> SamplingError | None:
        """The exception for the first failed lane of a concrete fault, if any."""
        codes = np.asarray(self.status)
        if not codes.any():
            return None
        lane = tuple(int(i) for i in np.argwhere(codes)[0])
        status = Status(int(codes[lane]))
        shown = [f"{x:.7g}" for x in np.asarray(self.where)[lane] if not np.isnan(x)]
        shown += ["..."] * (len(shown) == _SHOWN_COORDINATES)
        point = shown[0] if len(shown) == 1 else f"({', '.join(shown)})"
        text = _FAILURES[status].format(
            at=f" at x = {point}" if shown else "", amount=float(np.asarray(self.amount)[lane])
        )
        if self.culprit is not None and (index := int(np.asarray(self.culprit)[lane])) >= 0:
            text = f"in variable {self.names[index]!r}, {text}"
        if lane:
            text += f" ({np.count_nonzero(codes)} of {codes.size} lanes failed, first {list(lane)})"
        return SamplingError(f"{status.name}: {text}", status)


def doubt_if(condition: ArrayLike, doubt: Doubt) -> Array:
    """The bit of `doubt` if any entry of `condition` holds, else 0. Combine with `|`."""
    return jnp.where(jnp.any(condition), jnp.int32(doubt), jnp.int32(0))


def describe_doubts(doubts: ArrayLike) -> str:
    """The doubts of all lanes, in words."""
    found = Doubt(int(np.bitwise_or.reduce(np.ravel(np.asarray(doubts)))))
    return ". Also, ".join(_DOUBTS[doubt] for doubt in found)


class Checked:
    """Anything that can carry a failure or a doubt: a distribution or a result."""

    @property
    def _fault(self) -> Fault:
        raise NotImplementedError

    @property
    def status(self) -> Array:
        """An integer array to compare with `Status`; one entry a lane after `vmap`."""
        return self._fault.status

    @property
    def ok(self) -> Array:
        """True where `status` is `Status.OK`."""
        return self._fault.ok

    def check(self) -> Self:
        """Raises `SamplingError` if any lane failed, and otherwise returns this object."""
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
    """What a verb returns. `doubts` holds the bits of `Doubt`."""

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
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return level
