"""The Distribution protocol.

Public methods check their arguments and mark failures. A subclass supplies the private
methods, which the samplers call too: they take arrays and assume valid parameters.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.periodic import Periodic, periods_of
from jaxmc.core.arguments import (
    as_floats,
    as_key,
    as_probability,
    as_shape,
    as_tree,
    float_dtype,
    require,
)
from jaxmc.core.gradients import (
    REFUSING,
    derivative_term,
    forbid_gradient,
    nan_gradient_where,
    with_derivatives,
)
from jaxmc.core.hints import AttributeHints
from jaxmc.core.pytree import (
    PyTree,
    broadcasting,
    flatten,
    has_floats,
    is_float,
    tree_map,
    vmap_over,
)
from jaxmc.points.stream import Fork, Stream
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import Checked, Fault, Status, is_concrete
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import is_function

T = TypeVar("T")
BARE_DRAWS = (
    "Cannot differentiate bare draws in this parameter: they are discrete or were picked by a "
    "discrete step, so their gradient would be zero or meaningless. Draw with "
    "`dist.sample_and_score(key, shape)` or `mc.resample_and_score(key, log_weights, n)` and add "
    "the score to your log weights, or ask a Sample for its `.expectation(f)`. For draws with no "
    "gradient, stop it before they are made or read: `jax.lax.stop_gradient(dist).sample(key)`, "
    "`mc.resample(key, jax.lax.stop_gradient(log_weights), n)` or "
    "`jax.lax.stop_gradient(sample).values`."
)
# The methods that give a likelihood's terms. An invalid parameter spoils only its own.
_TERMS = ("_log_probs", "_cdf", "_sf", "_log_cdf", "_log_sf")


class BoundaryTerm(NamedTuple):
    """Points on a bound of the support, for the gradient terms of a bound that moves.

    As it moves, E[f] gains the sum of `density * d position * f(points)`. The density
    is negative on a lower bound.
    """

    points: PyTree
    position: Array
    density: Array


class RareTerm(BoundaryTerm):
    """One whose density is zero for most parameters, so that it need not forbid a second order.

    Its `position` may also be the probability of its points, where that is 0 and about to rise.
    """


class SingularTerm(BoundaryTerm):
    """One whose density is zero, or NaN where no gradient is known. Any point serves for it."""


@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Distribution(Checked, AttributeHints):
    """Says what to draw. An immutable pytree.

    A parameter out of range raises `ValueError`. If it is traced, `status` is
    `Status.INVALID_PARAMETER` and every method returns NaN instead. With arrays of parameters, a
    family's `log_prob` and tails are NaN only in the entries whose own parameters are invalid. A
    distribution returned from `jax.vmap` has a status for each batch element, and the batch axes
    lead those of a draw.
    """

    # The rank of the first array when built. Any axes beyond it were added by vmap.
    _rank: int = dataclasses.field(metadata={"static": True})

    _instead: ClassVar[Mapping[str, str]] = {
        "rvs": "`.sample(key, shape)`",
        **dict.fromkeys(("logpdf", "logpmf"), "`.log_prob(x)`"),
        **dict.fromkeys(("pdf", "pmf", "prob"), "`jnp.exp(dist.log_prob(x))`"),
        **dict.fromkeys(("ppf", "icdf"), "`.quantile(p)`, for a distribution of one variable"),
        "isf": "`.upper_quantile(p)`, for a distribution of one variable",
        **dict.fromkeys(("var", "std", "stddev"), "`.variance`"),
    }

    if not TYPE_CHECKING:  # Type checkers would read this signature in place of each family's.

        def __new__(cls, *arguments: Any, **named: Any) -> Self:
            if named:
                _require_parameters(cls, named)
            return super().__new__(cls)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> PyTree:
        """Independent draws, with `shape` in front of the shape of one draw.

        Continuous draws are differentiable in the parameters. Discrete ones are not, nor are a
        mixture's in its weights, and that raises `TypeError`: use `sample_and_score`.
        """
        return _sample(self._for_drawing(), as_key(key), as_shape(shape))

    def sample_and_score(
        self, key: Array, shape: int | tuple[int, ...] = ()
    ) -> tuple[PyTree, Array]:
        """The draws of `sample`, without derivatives, and the score of each.

            score = log_prob(x) - stop_gradient(log_prob(x))

        A score is 0, with the derivatives of its draw's log probability. Add it to the draw's log
        weight, and `as_sample(values, log_weights)` gives estimates with the right gradient.

        Returns:
            The draws, and scores of shape `shape`. A score holds only for a support that stands
            still, so its derivative in a bound with density on it is NaN.

        Examples:
            >>> import jax, jaxmc as mc
            >>> def mean(rate):
            ...     counts, scores = mc.Poisson(rate).sample_and_score(jax.random.key(0), 10_000)
            ...     return mc.as_sample(counts, scores).expectation().value
            >>> print(f"{jax.grad(mean)(3.0):.1f}")
            1.0

        References:
            Foerster et al. (2018). DiCE: the infinitely differentiable Monte Carlo estimator.
        """
        return _sample_and_score(self._for_drawing(), as_key(key), as_shape(shape))

    def log_prob(self, x: PyTree) -> Array:
        """The normalised log density or log mass at `x`; -inf outside the support.

        Where it is -inf on a closed boundary, such as a rate of 0, its derivative is 0.
        """
        dist = self._unbatched()
        value: Array = dist._call("_log_probs", dist._conform(x))
        return value

    @property
    def mean(self) -> PyTree:
        """Shaped like one draw; infinite or NaN where it is infinite or undefined.

        Like `variance` and `entropy`, it is differentiable. It is a closed form or, for a
        distribution of one variable, a quadrature. Otherwise it raises `TypeError`: use
        `expectation`.

        Quadrature continues each far tail as a power law. It gives infinity if that diverges, or is
        within 0.01% (in float32, 0.2%) of the power at which it would. It gives NaN if both tails
        diverge, or if a tail that matters is no power law as far out as floats reach. For
        `from_cdf` and `from_quantile` it integrates the quantile, and a gap in the support costs up
        to 1e-4 of its length. The entropy of a map that saturates on more than 1e-6 of the mass is
        NaN. A `Joint` has moments if its nodes are independent.
        """
        return self._unbatched()._call("_mean")

    @property
    def variance(self) -> PyTree:
        """Of each entry of a draw."""
        return self._unbatched()._call("_variance")

    def entropy(self) -> Array:
        """The mean of `-log_prob`, in nats."""
        value: Array = self._unbatched()._call("_entropy")
        return value

    @property
    def support(self) -> Any:
        """Where the draws lie, as `support=` takes it: bounds, a name, or a dict of those.

        Bounds that it cannot know, such as those set by a parent in a `Joint`, are infinite.
        """
        return self._unbatched()._constraint()

    @property
    def doubts(self) -> Array:
        """The bits of `Doubt` that keep it from being `reliable`."""
        return self._doubts

    @property
    def uniform_dim(self) -> int:
        """How many uniforms `from_uniform` turns into one draw."""
        return self._unbatched()._dim

    def from_uniform(self, u: Any) -> PyTree:
        """The draw at a point of the open unit cube, of shape `(..., uniform_dim)`."""
        level = TailProbability.from_uniform(as_probability(self._coordinates(u, "u"), "u"))
        return self._for_drawing()._call("_bare_from_levels", level)

    def from_normal(self, z: Any) -> PyTree:
        """`from_uniform` of the normal CDF of `z`, without rounding in either tail."""
        level = TailProbability.from_normal(self._coordinates(z, "z"))
        return self._for_drawing()._call("_bare_from_levels", level)

    def __repr__(self) -> str:
        names = [f.name for f in dataclasses.fields(self) if not f.name.startswith("_")]
        shown = (f"{name}={short_repr(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(shown)})"

    # What a subclass supplies.

    @property
    def _spec(self) -> PyTree:
        """The shapes and dtypes of one draw."""
        raise NotImplementedError

    @property
    def _dim(self) -> int:
        """`uniform_dim`. Raises `TypeError` if there is no map from uniforms."""
        raise NotImplementedError

    def _log_prob(self, x: PyTree) -> Array:
        """The log density of one draw, or terms that sum to it."""
        raise NotImplementedError

    def _from_level(self, level: TailProbability) -> PyTree:
        """One draw from levels of shape `(uniform_dim,)`."""
        raise NotImplementedError

    def _requirements(self) -> list[tuple[Array, str]]:
        """Conditions on the parameters, each with the words for its breach."""
        return []

    # What a subclass may refine.

    @property
    def _float(self) -> Any:
        """The working precision."""
        return float_dtype(self._spec)

    @property
    def _pathwise(self) -> bool:
        """Whether to differentiate an expectation through the draws, not by the score."""
        return True

    def _constraint(self) -> Any:
        return -jnp.inf, jnp.inf

    def _periods(self) -> dict[int, Periodic]:
        """`periods_of` its draws. If there are none, this adds no equation to a program."""

        def periods() -> dict[int, Periodic]:
            return periods_of(self._spec, self._constraint())

        return periods() if jax.eval_shape(periods) else {}

    def _mean(self) -> PyTree:
        self._no_moments()

    def _variance(self) -> PyTree:
        self._no_moments()

    def _entropy(self) -> Array:
        self._no_moments()

    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> PyTree:
        return self._from_levels(TailProbability.random(stream, (*shape, self._dim), self._float))

    def _scored_density(self, x: PyTree) -> Array:
        """`_log_density`, without the derivatives that `_boundary_terms` accounts for."""
        return self._log_density(x)

    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        """The bounds of the support, sampled with about `n` points where they are not points."""
        return []

    def _smooth(self, stream: Stream) -> "Distribution":
        """As a proposal: one that covers as much, and has no steps fitted to an integrand's."""
        return self

    def _stacked(self) -> "Distribution":
        """Itself as `vmap` would return it, with a batch element for each term of `log_prob`."""
        return self

    def _refuse_bare_gradient(self) -> None:
        """Raises if a parameter is being differentiated that its draws cannot follow."""
        if not self._pathwise:
            forbid_gradient(self, BARE_DRAWS)

    def _element_fault(self) -> Fault:
        """The failure of one batch element, including those of any parts."""
        valid = [jnp.all(holds) for holds, _ in broadcasting(self._requirements)()]
        return Fault.when(~jnp.all(jnp.asarray(valid, bool)), Status.INVALID_PARAMETER)

    def _valid(self) -> Array:
        """Which terms of `log_prob` have valid parameters. By default all or none do."""
        return self._element_fault().ok

    def _element_doubts(self) -> Array:
        """The doubts of one batch element; by default those of its parts."""
        doubts = jnp.zeros((), jnp.int32)
        for part in self._parts:
            doubts |= part._element_doubts()
        return doubts

    @property
    def _has_conditionals(self) -> bool:
        """Whether some of its distributions are built only as it is drawn."""
        return any(part._has_conditionals for part in self._parts)

    def _conditional_doubts(self, x: PyTree) -> Array:
        """Their doubts, at one draw. By default its parts draw the same things."""
        doubts = jnp.zeros((), jnp.int32)
        for part in self._parts:
            doubts |= part._doubts_at(x)
        return doubts

    @property
    def _may_have_atoms(self) -> bool:
        """Whether single points may hold mass although the draws are floats."""
        return any(part._may_have_atoms for part in self._parts)

    @property
    def _is_bounded(self) -> bool:
        """False only if it is known to have density everywhere, whatever its parameters."""
        return True

    def _atom_near(self, x: PyTree, radius: PyTree) -> tuple[PyTree, PyTree]:
        """One draw, moved onto any atom within `radius`, and which coordinates are on atoms."""
        return x, jax.tree.map(lambda a, b: jnp.full(a.shape, not is_float(b)), x, self._spec)

    @property
    def _may_separate(self) -> bool:
        """Whether only the numbers can tell if the mass lies in separate pieces."""
        return any(part._may_separate for part in self._parts)

    def _separated(self) -> Array:
        """Whether it does. No draw's gradient shows mass moving between pieces; the score does."""
        return jnp.any(jnp.array([part._separated() for part in self._parts], bool))

    def _nan_if_failed(self, output: PyTree) -> PyTree:
        return self._element_fault().nan_if_failed(output)

    def _conform(self, x: PyTree) -> PyTree:
        """Checks a user's point, or batch of points, against the shape of a draw."""
        x, spec = as_tree(x, "x"), self._spec
        shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
        batch = shapes[0][: self._batch_axes(x)] if shapes else ()
        wanted = [batch + leaf.shape for leaf in jax.tree.leaves(spec)]
        if flatten(x)[1] != flatten(spec)[1] or shapes != wanted:
            raise ValueError(
                f"x must be shaped like draws of {type(self).__name__}, "
                f"{jax.tree.map(jnp.shape, spec)}, not {jax.tree.map(jnp.shape, x)}."
            )
        return x

    def _log_probs(self, x: PyTree) -> Array:
        return vmap_over(self._log_prob, self._batch_axes(x))(x)

    def _from_levels(self, level: TailProbability) -> PyTree:
        chex.assert_axis_dimension(level.value, -1, self._dim)
        return vmap_over(self._from_level, level.value.ndim - 1)(level.astype(self._float))

    # Shared machinery.

    def _store(self, **fields: Any) -> None:
        """Ends `__init__`: sets the fields, and checks them if they are concrete.

        A `_rank` among them makes batch axes of the first array's others, as if from `vmap`.
        """
        vars(self).update(fields, _rank=0)
        vars(self).update(_rank=fields.get("_rank", len(self._vmap_shape)))
        for holds, message in broadcasting(self._requirements)():
            require(holds, f"{type(self).__name__}: {message}.")

    def _bare(self, draws: PyTree) -> PyTree:
        """Draws for the user to compute with. A gradient that they cannot give is loud."""
        if self._pathwise and not self._may_separate:
            return draws
        with jax.named_scope(REFUSING):
            return with_derivatives(draws, _as_bare, (self, draws))

    def _bare_from_levels(self, level: TailProbability) -> PyTree:
        return self._bare(self._from_levels(level))

    def _meets_requirements(self) -> Array:
        """`_valid`, if the requirements are elementwise. No jump is sought in their comparisons."""
        holds = (holds for holds, _ in stop_gradient(self)._requirements())
        return functools.reduce(jnp.logical_and, holds)

    def _no_moments(self) -> NoReturn:
        raise TypeError(
            f"This {type(self).__name__} has no formula for that moment. Estimate it with "
            "mc.expectation(key, f, dist, n)."
        )

    def _log_density(self, x: PyTree) -> Array:
        """The joint log density of one draw."""
        return jnp.sum(self._log_prob(x))

    def _doubts_at(self, x: PyTree) -> Array:
        """All of its doubts, those of conditional distributions at a batch of draws included."""
        if not self._has_conditionals:
            return self._element_doubts()
        each = vmap_over(stop_gradient(self)._conditional_doubts, self._batch_axes(x))(
            stop_gradient(x)
        )
        return self._element_doubts() | jnp.bitwise_or.reduce(jnp.ravel(each))

    @property
    def _parts(self) -> list["Distribution"]:
        nodes = jax.tree.leaves(
            self, lambda node: node is not self and isinstance(node, Distribution)
        )
        return [node for node in nodes if isinstance(node, Distribution)]

    def _batch_axes(self, x: PyTree) -> int:
        leaf, spec = jax.tree.leaves(x)[0], jax.tree.leaves(self._spec)[0]
        return int(max(leaf.ndim - spec.ndim, 0))

    def _coordinates(self, point: Any, name: str) -> Array:
        (point,), dim = as_floats(**{name: point}), self.uniform_dim
        if point.shape[-1:] != (dim,) and (point.ndim, dim) != (0, 1):
            raise ValueError(f"{name} must have shape (..., {dim}), not {point.shape}.")
        return jnp.atleast_1d(point)

    def _call(self, method: str, *arguments: Any) -> Any:
        """A private method, compiled, with its output marked if this distribution failed."""
        return _call(self, method, *arguments)

    @property
    def _vmap_shape(self) -> tuple[int, ...]:
        # Arrays come first: the driver takes what a function captured out of sight.
        nodes = jax.tree.leaves(self, is_function)
        arrays = [np.shape(x) for x in nodes if not is_function(x)]
        shape = arrays[0] if arrays else max((x.batch_shape for x in nodes), default=())
        return shape[: max(len(shape) - self._rank, 0)]

    def _unbatched(self) -> "Distribution":
        """Itself or, if it came out of `vmap`, the product of its batch elements."""
        return product_over_batch(self) if self._vmap_shape else self

    def _for_drawing(self) -> "Distribution":
        """`_unbatched`, after refusing parameters that its density takes but its sampler cannot."""
        return self._unbatched()

    @property
    def _fault(self) -> Fault:
        fault: Fault = _per_element(self, "_element_fault")
        return fault

    @property
    def _doubts(self) -> Array:
        doubts: Array = _per_element(self, "_element_doubts")
        return doubts


@functools.singledispatch
def product_over_batch(stacked: Distribution) -> Distribution:
    """The distribution of the whole batch that `vmap` made. `batched.py` registers each kind."""
    raise NotImplementedError


@compiled("method")
@broadcasting
def _call(dist: Distribution, method: str, *arguments: Any) -> Any:
    output = getattr(dist, method)(*arguments)
    if method not in _TERMS:
        return dist._nan_if_failed(output)
    valid = dist._valid()
    if valid.shape:
        return marked_terms(valid, output)
    return output * jnp.where(valid, 1, jnp.nan).astype(output.dtype)  # As Gibbs looks for it.


@broadcasting
def marked_terms(valid: Array, terms: Array) -> Array:
    """`terms`, which are NaN, and have NaN derivatives, where they are not `valid`.

    Not by a product with a row of ones and NaN. Its transpose multiplies two broadcast arrays,
    which the CPU compiler of JAX 0.10 can get wrong in a long batch.
    """
    return jnp.where(valid, terms, jnp.where(valid, 0, terms) * jnp.nan)


@compiled("shape")
def _sample(dist: Distribution, key: Array, shape: tuple[int, ...]) -> PyTree:
    return dist._nan_if_failed(dist._bare(dist._draw(Stream.from_key(key), shape)))


def _as_bare(params: tuple[Distribution, PyTree]) -> PyTree:
    dist, draws = params
    dist._refuse_bare_gradient()
    if not dist._may_separate:
        return draws
    # The mass that passes between two pieces shows in no draw's gradient.
    separated = stop_gradient(dist)._separated()
    return jax.tree.map(lambda x: nan_gradient_where(separated, x, x) if is_float(x) else x, draws)


@compiled("shape")
def _sample_and_score(
    dist: Distribution, key: Array, shape: tuple[int, ...]
) -> tuple[PyTree, Array]:
    stream = Stream.from_key(key)
    draws = stop_gradient(dist)._draw(stream, shape)
    zeros = jnp.zeros(shape, dist._float)
    scores = derivative_term(zeros, _scores, (dist, draws, stream.fork(Fork.SCORE), zeros))
    both: tuple[PyTree, Array] = dist._nan_if_failed((draws, scores))
    return both


def _scores(params: tuple[Distribution, PyTree, Stream, Array]) -> Array:
    dist, draws, stream, zeros = params
    scores = vmap_over(dist._log_density, zeros.ndim)(draws).astype(zeros.dtype)
    edges = dist._boundary_terms(stream, 1) if has_floats(draws) else []
    return scores + unless_bounds_move(edges).astype(zeros.dtype)


def unless_bounds_move(edges: list[BoundaryTerm]) -> Array:
    """Zero, whose derivative is NaN in any bound that has density on it."""
    flows = (
        nan_gradient_where(~(jnp.abs(x.density) < 1e-10), jnp.zeros_like(x.density), x.position)
        for x in edges
        if not isinstance(x, RareTerm)
    )
    return sum(map(jnp.sum, flows), jnp.zeros(()))


@compiled("method")
def _per_element(dist: Distribution, method: str) -> Any:
    return vmap_over(lambda element: getattr(element, method)(), len(dist._vmap_shape))(dist)


def picked_evenly(stream: Stream, among: Array, n: int, dtype: Any) -> tuple[Array, Array]:
    """`n` places at which a boolean vector holds, and weights that give each a mean total of 1."""
    count, draw = jnp.sum(among, dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)
    cycle = jnp.maximum(count, 1)
    start = (stream.fork(Fork.RARE_OUTCOMES).uniform((), dtype) * count).astype(jnp.int32)
    places = jnp.searchsorted(jnp.cumsum(among), (start + draw) % cycle, side="right")
    repeats = jnp.maximum(n // cycle + (draw % cycle < n % cycle), 1)
    weights = jnp.where(count > 0, jnp.maximum(count / n, 1) / repeats, 0)
    return jnp.minimum(places, len(among) - 1), weights.astype(dtype)


def broadcast_leading(tree: T, axes: int, batch: tuple[int, ...]) -> T:
    """Broadcasts that many leading axes of every leaf to the shape `batch`."""
    return tree_map(lambda x: jnp.broadcast_to(x, batch + jnp.shape(x)[axes:]), tree)


def draw_kind(spec: PyTree) -> PyTree:
    """The shape and type of each leaf of a draw, in words and whatever its precision."""
    return jax.tree.map(lambda x: f"{'float' if is_float(x) else 'int'}{list(x.shape)}", spec)


@functools.cache
def _keywords(init: Callable[..., None]) -> tuple[tuple[str, ...], bool]:
    """The names that a constructor takes, and whether it takes any others."""
    spec = inspect.getfullargspec(init)
    return (*spec.args[1:], *spec.kwonlyargs), spec.varkw is not None


def _require_parameters(family: type[Distribution], named: Mapping[str, Any]) -> None:
    """Raises for an unknown keyword. Python's own error invites passing a scale as the rate."""
    known, open_ended = _keywords(family.__init__)
    unknown = [name for name in named if name not in known]
    if unknown and not open_ended:
        advice = " Pass rate=1 / scale." if "scale" in unknown and "rate" in known else ""
        raise TypeError(
            f"{family.__name__} has no parameter {unknown[0]!r}; it takes "
            f"({', '.join(known)}).{advice}"
        )


def short_repr(value: Any) -> str:
    """A small array on one line, a large one by its shape, and anything else by its repr."""
    if not isinstance(value, jax.Array | np.ndarray) or not is_concrete(value):
        return repr(value)
    if math.prod(value.shape) > 9:
        return f"<array of shape {value.shape}>"
    return " ".join(np.array2string(np.asarray(value), precision=5, separator=", ").split())
