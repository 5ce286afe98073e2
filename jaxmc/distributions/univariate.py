"""What every distribution on the real line or the integers has."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeGuard, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.constraints.periodic import Periodic
from jaxmc.core.arguments import as_array, as_probability, require
from jaxmc.core.gradients import derivative_term, implicit_root, with_derivatives
from jaxmc.core.pytree import broadcasting, is_float, pytree, tree_map
from jaxmc.distributions import formulas
from jaxmc.distributions.base import BoundaryTerm, Distribution, RareTerm, picked_evenly
from jaxmc.distributions.parameters import Range, as_parameters, is_parameter, signature_of
from jaxmc.distributions.written_jumps import written_jumps
from jaxmc.numerics.floats import clip_inside, interior_point, saturating_cast
from jaxmc.numerics.logspace import tails_of
from jaxmc.numerics.moments import CellRule, mean_by_rule, rule_of_quantiles
from jaxmc.numerics.roots import least_where
from jaxmc.points.stream import Stream
from jaxmc.points.tail_probability import TailProbability, forgiving_level


class Jump(NamedTuple):
    """A place where a density jumps, the density lost on passing it, and the term that it makes."""

    position: Array
    lost: Array
    kind: type[BoundaryTerm] = BoundaryTerm


def rare_jumps(places: Array, falls: Array) -> list[Jump]:
    """Jumps that were found by a search. Most have a fall of zero."""
    return [Jump(place, fall, RareTerm) for place, fall in zip(places, falls, strict=True)]


class Univariate(Distribution):
    """A distribution of one variable, or an array of independent ones if parameters broadcast.

    Every method works elementwise, and is accurate in relative terms in both tails.

    To make a family, subclass this: declare each `parameter`, and write `log_prob` and the
    `support`. Pass `discrete=True` in the class statement for a distribution on the integers. Any
    tails, quantiles and moments that you write under their usual names are used, and the rest is
    derived. Formulas need hold only inside the support. `check_univariate` tests them.
    """

    _ranges: ClassVar[dict[str, Range]] = {}
    _formulas: ClassVar[dict[str, Callable[..., Any]]] = {}
    _counting: ClassVar[bool] = False
    # The subclass that each keyword calls for.
    _forms: ClassVar[dict[str, type["Univariate"]]] = {}

    if not TYPE_CHECKING:  # Type checkers would read this signature in place of each family's.

        def __new__(cls, *arguments: Any, **named: Any) -> Self:
            forms = vars(cls).get("_forms", {})
            asked = (form for name, form in forms.items() if named.get(name) is not None)
            return super().__new__(next(asked, cls), *arguments, **named)

    def __init_subclass__(cls, discrete: bool | None = None, _replacing: str = "") -> None:
        """A subclass `_replacing` a parameter is its parent, made with its own one instead."""
        own = {name: member for name, member in vars(cls).items() if is_parameter(member)}
        # A subclass that has its own private method is only overriding the public one.
        stated = {
            name: formulas.as_function(vars(cls)[name])
            for name, hook in formulas.SERVED.items()
            if name in vars(cls)
            and name not in own
            and getattr(cls, hook) is getattr(Univariate, hook)
        }
        for name in stated:
            delattr(cls, name)
        cls.__annotations__ = {
            k: v for k, v in inspect.get_annotations(cls).items() if k not in stated
        }
        cls.__annotations__ |= dict.fromkeys(own, Array)
        cls._ranges = cls._ranges | {name: x.metadata["range"] for name, x in own.items()}
        cls._formulas = cls._formulas | stated
        cls._counting = cls._counting if discrete is None else discrete
        if _replacing:
            parent = cast(type[Univariate], cls.__bases__[-1])
            parent._forms, cls.__name__ = dict.fromkeys(own, cls), parent.__name__
            cls.__init__ = parent.__init__  # type: ignore[method-assign]
            cls.__annotations__[_replacing] = ClassVar  # It is no longer a field.
            del cls._ranges[_replacing]
        elif taken := [name for name in own if hasattr(Univariate, name)]:
            raise TypeError(
                f"{cls.__name__}: {taken[0]!r} names a member of every family, not a parameter."
            )
        if cls._ranges or "log_prob" in cls._formulas:
            if "__init__" not in vars(cls):
                fields = {f.name: f for f in dataclasses.fields(cls) if f.name in cls._ranges}
                cls.__init__ = _constructor(cls, signature_of(fields | own) if own else None)  # type: ignore[method-assign]
            pytree(cls)
        for name in own if _replacing else ():
            setattr(cls, name, None)  # The parent's property would hide the field.

    def __init__(self, *arguments: Any, **named: Any) -> None:
        given = dict(zip(self._ranges, arguments, strict=False)) | named
        if len(arguments) + len(named) != len(self._ranges) or given.keys() != self._ranges.keys():
            raise TypeError(f"{type(self).__name__} takes ({', '.join(self._ranges)}).")
        self._store(**as_parameters(type(self).__name__, self._ranges, given))

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return self._at("_cdf", x)

    def sf(self, x: Any) -> Array:
        """P(X > x)."""
        return self._at("_sf", x)

    def log_cdf(self, x: Any) -> Array:
        """log P(X <= x)."""
        return self._at("_log_cdf", x)

    def log_sf(self, x: Any) -> Array:
        """log P(X > x)."""
        return self._at("_log_sf", x)

    def quantile(self, p: Any) -> Array:
        """The least x with `cdf(x) >= p`; the support's bounds at 0 and 1."""
        x: Array = self._for_drawing()._call("_lower_quantile", as_probability(p, "p"))
        return x

    def upper_quantile(self, p: Any) -> Array:
        """The least x with `sf(x) <= p`."""
        x: Array = self._for_drawing()._call("_upper_quantile", as_probability(p, "p"))
        return x

    @property
    def support(self) -> tuple[Array, Array]:
        """The lower and upper bound, inclusive."""
        bounds: tuple[Array, Array] = self._unbatched()._call("_support")
        return bounds

    # These come from what a family states; other distributions supply them. Arguments have the
    # shape of a draw behind any leading axes.

    @property
    def _shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return jnp.broadcast_shapes(*(jnp.shape(getattr(self, name)) for name in self._ranges))

    @property
    def _float(self) -> Any:
        return jnp.result_type(*(getattr(self, name) for name in self._ranges), float)

    @property
    def _discrete(self) -> bool:
        return self._counting

    def _requirements(self) -> list[tuple[Array, str]]:
        each = (own.requirements(getattr(self, name), name) for name, own in self._ranges.items())
        found = [requirement for some in each for requirement in some]
        if "support" in self._formulas:
            low, high = self._bounds()
            found.append((low <= high if self._discrete else low < high, "low must be below high"))
        return found

    def _valid(self) -> Array:
        return self._meets_requirements() if self._ranges else super()._valid()

    def _bounds(self) -> tuple[Any, Any]:
        low, high = self._formulas["support"](self) if "support" in self._formulas else (None, None)
        return -jnp.inf if low is None else low, jnp.inf if high is None else high

    def _log_prob(self, x: Array) -> Array:
        return formulas.log_prob(self, x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """`log_cdf` and `log_sf`."""
        return formulas.log_tails(self, x)

    def _invert(self, level: TailProbability) -> Array:
        """The quantile at a level strictly inside (0, 1)."""
        return formulas.invert(self, level)

    def _mean(self) -> Array:
        return self._moment("mean", lambda: self._expect(lambda x: x))

    def _variance(self) -> Array:
        def by_quadrature() -> Array:
            mean = self._mean()
            centre = jnp.where(jnp.isfinite(mean), mean, 0)
            return jnp.where(jnp.isnan(mean), jnp.nan, self._expect(lambda x: (x - centre) ** 2))

        return self._moment("variance", by_quadrature)

    def _entropy(self) -> Array:
        if self._may_have_atoms and self._pathwise:
            self._no_moments()
        return self._moment("entropy", lambda: -self._expect(self._log_prob))

    # What a subclass may refine.

    @property
    def _has_tails(self) -> bool:
        """False if it is known already that its CDF cannot be computed."""
        return True

    def _expect(self, g: Callable[[Array], Array]) -> Array:
        """E[g(X)] by quadrature, for an elementwise `g`."""
        return mean_by_rule(self._rule(), g)

    def _rule(self) -> CellRule:
        if not self._may_have_atoms:
            return cast(CellRule, formulas.table_of(self)._rule())
        if not self._pathwise:
            self._no_moments()

        def quantile(tail: Array, upper: Array) -> Array:
            x = self._invert(TailProbability(tail, upper, "tail").map(self._behind_entries))
            # Mass that moves across a gap shows in no quantile's derivative.
            gaps = stop_gradient(self)._separated()
            return with_derivatives(x, lambda p: p[0] * jnp.where(p[1], jnp.nan, 1), (x, gaps))

        return rule_of_quantiles(quantile, jnp.stack(stop_gradient(self._support())))

    def _behind_entries(self, x: Array) -> Array:
        return jnp.broadcast_to(x.reshape(x.shape + (1,) * len(self._shape)), x.shape + self._shape)

    def _landmarks(self) -> list[Array]:
        """Points at which a table of the density needs an edge: its jumps and narrow modes."""
        return []

    def _entry_log_prob(self, index: Array, x: Array) -> Array:
        """The log density of the entry at a flat index, for a scalar `x`."""
        if self._ranges:
            distribution = tree_map(lambda p: jnp.broadcast_to(p, self._shape).ravel()[index], self)
            return distribution._log_probs(x)
        return self._log_probs(jnp.full(self._shape, x)).ravel()[index]

    def _stacked(self) -> Distribution:
        if not self._shape:
            return self
        if not self._ranges:
            raise TypeError(
                f"A {type(self).__name__} of shape {self._shape} cannot be split into its entries. "
                "Build it with jax.vmap, from a function that makes one."
            )
        return self._split_parameters()

    def _split_parameters(self) -> Distribution:
        """`_stacked`, if every array is an elementwise parameter."""
        stacked = tree_map(lambda p: jnp.broadcast_to(p, self._shape), self)
        vars(stacked).update(_rank=0)
        return stacked

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return tails_of(*self._log_tails(x))

    def _drawable(self) -> tuple[Any, str]:
        """Where its draws and quantiles fit the integers, and the words for where they do not."""
        parts = (x._drawable() for x in self._parts if isinstance(x, Univariate))
        limits = [(jnp.all(fits), words) for fits, words in parts if fits is not True]
        return (jnp.all(jnp.stack([x[0] for x in limits])), limits[0][1]) if limits else (True, "")

    @property
    def _is_bounded(self) -> bool:
        is_family = bool(self._ranges) and type(self).__module__.startswith("jaxmc.")
        return not is_family or self._discrete or "support" in self._formulas

    def _vanished_mass(self, x: Array) -> Array:
        """Zero, with the derivatives of P(X = x) where a parameter on its bound makes that 0."""
        return jnp.zeros(x.shape, self._float)

    def _vanishing_outcomes(self) -> list[Array]:
        """The outcomes at which `_vanished_mass` can move. Each broadcasts with a draw."""
        return []

    def _generate(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        """Draws of the full `shape`, for a distribution with something faster than inversion."""
        return self._invert(TailProbability.random(stream, shape, self._float))

    def _level(self, p: Array, upper: bool) -> TailProbability:
        """The level with a user's probability below it or, if `upper`, above it."""
        if self._counting:
            return forgiving_level(p, upper)
        level = TailProbability.from_uniform(p)
        return level.mirrored() if upper else level

    # Shared machinery.

    def _moment(self, name: str, otherwise: Callable[[], Array]) -> Array:
        value = self._formulas[name](self) if name in self._formulas else otherwise()
        return jnp.broadcast_to(jnp.asarray(value, self._float), self._shape)

    def _constraint(self) -> tuple[Array, Array]:
        return Periodic(*self._support()) if self._periodic else self._support()

    @property
    def _periodic(self) -> bool:
        """Whether the ends of the support are one point."""
        return False

    @property
    def _spec(self) -> jax.ShapeDtypeStruct:
        dtype = jnp.result_type(int) if self._discrete else self._float
        return jax.ShapeDtypeStruct(self._shape, dtype)

    @property
    def _dim(self) -> int:
        return math.prod(self._shape)

    @property
    def _pathwise(self) -> bool:
        return not self._discrete

    def _support(self) -> tuple[Array, Array]:
        def full(bound: Any) -> Array:
            exact = self._discrete and jnp.issubdtype(jnp.result_type(bound), jnp.integer)
            return jnp.full(self._shape, bound, int if exact else self._float)

        low, high = self._bounds()
        return full(low), full(high)

    def _conform(self, x: Any) -> Array:
        point = as_array(x, "x")
        try:
            jnp.broadcast_shapes(point.shape, self._shape)
        except ValueError as error:
            raise ValueError(
                f"x has shape {point.shape}, which does not broadcast with the parameters' "
                f"{self._shape}."
            ) from error
        return point

    def _widen(self, x: Array) -> Array:
        """`x` with the shape of a draw, and the working precision unless it is a count."""
        counts = self._discrete and not jnp.issubdtype(x.dtype, jnp.floating)
        x = x.astype(int if counts else jnp.promote_types(x.dtype, self._float))
        return jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self._shape))

    def _at(self, method: str, x: Any) -> Array:
        dist = self._unbatched()
        value: Array = dist._call(method, dist._conform(x))
        return value

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, upper=False, log=False)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, upper=True, log=False)

    def _log_cdf(self, x: Array) -> Array:
        return self._tail(x, upper=False, log=True)

    def _log_sf(self, x: Array) -> Array:
        return self._tail(x, upper=True, log=True)

    def _tail(self, x: Array, upper: bool, log: bool) -> Array:
        """On an end of the support, its derivatives are those from within."""
        x = self._widen(x)
        value = (self._log_tails if log else self._tails)(x)[upper]
        if self._discrete or self._may_have_atoms:
            return value
        low, high = stop_gradient(self._support())
        on_end = ((x == low) | (x == high)) & jnp.isfinite(x) & (value > -jnp.inf)
        gain = derivative_term(x, _mass_from_end, (self, x, on_end))
        gain = (-gain if upper else gain).astype(value.dtype)
        return jnp.where(on_end, stop_gradient(value) + (jnp.log1p(gain) if log else gain), value)

    @broadcasting
    def _log_probs(self, x: Array) -> Array:
        return self._log_prob(self._widen(x))

    def _log_density(self, x: Array) -> Array:
        return jnp.sum(self._log_probs(x))

    def _lower_quantile(self, p: Array) -> Array:
        return self._closed_quantile(self._widen(p), upper=False)

    def _upper_quantile(self, p: Array) -> Array:
        return self._closed_quantile(self._widen(p), upper=True)

    def _closed_quantile(self, p: Array, upper: bool) -> Array:
        """At 0 and 1, its derivative is that from within."""
        x = self._quantile(self._level(p, upper))
        if self._discrete or self._may_have_atoms:
            return x
        on_end = ((p == 0) | (p == 1)) & jnp.isfinite(x)
        params = *stop_gradient((self, x)), -p if upper else p, on_end
        return x + derivative_term(x, _step_from_end, params)

    def _quantile(self, level: TailProbability) -> Array:
        """`_invert`, closed at 0 and 1."""
        at_end = level.value == {"tail": 0, "log": -jnp.inf, "normal": jnp.inf}[level.form]
        harmless = {"tail": 0.25, "log": -1, "normal": 1}[level.form]
        x = self._invert(
            TailProbability(jnp.where(at_end, harmless, level.value), level.upper, level.form)
        )
        low, high = (saturating_cast(bound, x.dtype) for bound in self._support())
        x = jnp.where(at_end, jnp.where(level.upper, high, low), x)
        missing = jnp.iinfo(x.dtype).min if self._discrete else jnp.nan
        return self._if_drawable(jnp.where(jnp.isnan(level.value), missing, x))

    def _marked_inverse(self, level: TailProbability) -> Array:
        return self._if_drawable(self._invert(level))

    def _if_drawable(self, x: Array) -> Array:
        fits = broadcasting(self._drawable)()[0]
        if fits is True:
            return x
        return broadcasting(jnp.where)(fits, x, jnp.nan if is_float(x) else jnp.iinfo(x.dtype).min)

    def _for_drawing(self) -> Distribution:
        fits, message = broadcasting(self._drawable)()
        require(bool(self._vmap_shape) or fits, f"{type(self).__name__}: {message}.")
        return self._unbatched()

    def _inside(self, x: Array) -> Array:
        may_rest_on_a_bound = self._discrete or self._may_have_atoms
        return x if may_rest_on_a_bound else clip_inside(x, *self._support())

    @broadcasting
    def _draw(self, stream: Stream, shape: tuple[int, ...]) -> Array:
        return self._if_drawable(self._inside(self._generate(stream, shape + self._shape)))

    def _from_level(self, level: TailProbability) -> Array:
        return self._from_levels(level)

    @broadcasting
    def _from_levels(self, level: TailProbability) -> Array:
        level = level.map(lambda x: x.reshape(x.shape[:-1] + self._shape))
        return self._inside(self._quantile(level.astype(self._float)))

    def _solve(self, level: TailProbability) -> Array:
        """`_invert` for a distribution that has only its tails, by bisection."""
        distribution, target = stop_gradient((self, level))

        def reached(x: Array) -> Array:
            # In the level's own form, so that a quantile undoes the rounded CDF exactly.
            if target.form == "tail":
                (below, above), tail = distribution._tails(x), target.tail
            else:
                (below, above), tail = distribution._log_tails(x), target.log_tail
            return jnp.where(target.upper, above <= tail, below >= tail)

        shape, dtype = level.value.shape, self._spec.dtype
        bounds = (jnp.full(shape, saturating_cast(b, dtype)) for b in distribution._support())
        x = least_where(reached, *bounds)
        return x if self._discrete else self._at_level(x, level)

    def _at_level(self, x: Array, level: TailProbability) -> Array:
        """A continuous quantile, however it was found, with its derivatives."""
        return self._root(x, _shortfall, level.upper, level.log_tail)

    def _moving(self, x: Array) -> Array:
        """Continuous draws, however they were made, with the derivatives of inversion."""
        return self._root(x, _own_tail)

    def _root(self, x: Array, residual: Callable[..., Array], *level: Array) -> Array:
        """`x`, moving so that the residual keeps its value; or with its atom, if it is on one."""
        if not self._may_have_atoms:
            return implicit_root(x, residual, (self, *level))

        def moving(params: tuple[Univariate, Array, Any]) -> Array:
            distribution, x, level = params
            place, atom = distribution._atom_near(x, jnp.zeros_like(x))
            root = implicit_root(
                x, lambda p, x: jnp.where(p[0], x, residual(p[1:], x)), (atom, distribution, *level)
            )
            return jnp.where(atom, place, root)

        return with_derivatives(x, broadcasting(moving), (self, stop_gradient(x), level))

    def _jumps(self) -> list[Jump]:
        """Where the density jumps."""
        low, high = self._support()
        rim = [jnp.exp(self._log_prob(clip_inside(bound, low, high))) for bound in (low, high)]
        if self._may_have_atoms:
            # An atom on a bound moves with it, which the score function cannot follow.
            ends = stop_gradient(jnp.stack([low, high]))
            atoms = stop_gradient(self)._atom_near(ends, jnp.zeros_like(ends))[1]
            rim = list(jnp.where(atoms, jnp.nan, jnp.stack(rim)))
        return [Jump(low, -rim[0]), Jump(high, rim[1]), *self._written_jumps()]

    def _written_jumps(self) -> list[Jump]:
        """Those within the support that come from the cases in a user's code."""
        formula = self._formulas.get("log_prob")
        if self._shape or formula is None or formula.__module__.startswith("jaxmc."):
            return []
        return rare_jumps(*written_jumps(self, formulas.stated_density))

    @broadcasting
    def _boundary_terms(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        """Each point is a draw with one of its coordinates moved onto a jump."""
        if self._discrete:
            return self._rising_outcomes(stream, n)
        repeats = 1 if self._dim == 1 else -(-n // self._dim)
        row = jnp.arange(repeats * self._dim)
        column = row % self._dim
        draws = jnp.zeros((1, 1), self._float)
        if self._dim > 1:
            draws = stop_gradient(self)._draw(stream, row.shape).reshape(len(row), self._dim)
        edges = []
        for position, lost, kind in self._jumps():
            at = jnp.ravel(stop_gradient(clip_inside(position, *self._support())))[column]
            points = draws.at[row, column].set(at).reshape(len(row), *self._shape)
            density = jnp.where(jnp.isfinite(position), lost, 0) / repeats
            edges.append(kind(points, jnp.ravel(position)[column], jnp.ravel(density)[column]))
        return edges

    def _rising_outcomes(self, stream: Stream, n: int) -> list[BoundaryTerm]:
        """No draw shows an outcome of probability 0, so each point has one put in its place."""
        if not (lists := self._vanishing_outcomes()):
            return []
        spread = [jnp.broadcast_to(x, (len(x), *self._shape)) for x in lists]
        outcomes = jnp.sort(jnp.concatenate(spread).astype(self._spec.dtype), axis=0)
        fresh = jnp.diff(outcomes, axis=0, prepend=outcomes[:1] - 1) > 0
        absent = fresh & (stop_gradient(self)._log_prob(outcomes) == -jnp.inf)
        rows = n if self._dim > 1 or n == 1 else len(outcomes)
        picked, weights = picked_evenly(stream, absent.ravel(), rows, self._float)
        draws = jnp.zeros((rows, 1), outcomes.dtype)
        if self._dim > 1:
            draws = stop_gradient(self)._draw(stream, (rows,)).reshape(rows, self._dim)
        pinned = (picked % self._dim)[:, None] == jnp.arange(self._dim)
        points = jnp.where(pinned, outcomes.ravel()[picked][:, None], draws)
        mass = self._vanished_mass(outcomes).ravel()[picked]
        return [RareTerm(points.reshape(rows, *self._shape), mass, weights)]


@broadcasting
def _mass_from_end(params: tuple[Univariate, Array, Array]) -> Array:
    """The signed mass between an end of the support and an x on it, by the midpoint rule."""
    distribution, x, on_end = params
    low, high = distribution._support()
    end = jnp.where(on_end, jnp.where(x == low, low, high), 0)
    width = jnp.where(on_end, x, 0) - end
    middle = jnp.where(on_end, end + width / 2, interior_point(low, high))
    log_density = distribution._log_prob(middle)
    # Infinity itself would make NaN of the derivative in a parameter that leaves a pole alone.
    pole = log_density == jnp.inf
    density = jnp.exp(jnp.where(on_end & ~pole, log_density, 0))
    return (jnp.where(pole & on_end, jnp.finfo(x.dtype).max, density) * width).astype(x.dtype)


@broadcasting
def _step_from_end(params: tuple[Univariate, Array, Array, Array]) -> Array:
    distribution, x, p, on_end = params
    derivative = jnp.where(on_end, jnp.exp(-distribution._log_prob(x)), 0)
    return (derivative * (p - stop_gradient(p))).astype(x.dtype)


@broadcasting
def _shortfall(params: tuple[Univariate, Array, Array], x: Array) -> Array:
    distribution, upper, log_tail = params
    log_cdf, log_sf = distribution._log_tails(x)
    # The level may be finer than the distribution, and the root's tangent must have the root's
    # type.
    return (jnp.where(upper, log_sf, log_cdf) - log_tail).astype(x.dtype)


@broadcasting
def _own_tail(params: tuple[Univariate], x: Array) -> Array:
    log_cdf, log_sf = params[0]._log_tails(x)
    return jnp.where(log_sf < log_cdf, log_sf, log_cdf)


def _constructor(family: type[Univariate], signature: inspect.Signature | None) -> Any:
    """An `__init__` with that signature; without one, that of the parent."""
    inherited = family.__init__
    call = inherited if signature is None else Univariate.__init__
    known = signature or inspect.signature(inherited)

    def build(*arguments: Any, **named: Any) -> None:
        try:
            bound = known.bind(*arguments, **named)
        except TypeError as error:
            raise TypeError(f"{family.__name__}: {error}.") from None
        bound.apply_defaults()
        call(*bound.args, **bound.kwargs)

    vars(build)["__signature__"] = known
    return build


def moment_if(shape: Array, least: float, formula: Callable[[Array], Array]) -> Array:
    """`formula(shape)`, for a moment that is infinite unless the shape is above `least`."""
    return jnp.where(shape > least, formula(jnp.where(shape > least, shape, least + 1)), jnp.inf)


def as_univariate(dist: Any, name: str) -> Univariate:
    """One of jaxmc's univariate distributions, with no batch axes."""
    if not (isinstance(dist, Univariate) and dist._has_tails):
        raise TypeError(
            f"{name} must be a univariate distribution, not {type(dist).__name__}. "
            "`from_log_density(dist.log_prob)` makes one from any other."
        )
    return cast(Univariate, dist._unbatched())


def is_scalar_line(dist: Distribution) -> TypeGuard[Univariate]:
    """Whether it draws one real number."""
    return isinstance(dist, Univariate) and not dist._discrete and dist._shape == ()
