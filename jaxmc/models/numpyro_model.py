"""A NumPyro model as the functions, start and constraints that jaxmc's samplers take."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.constraints.bounds import fixed_bounds, to_bounded
from jaxmc.constraints.coordinates import Coordinates
from jaxmc.core.arguments import as_count, eagerly
from jaxmc.core.hints import optional_library
from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import broadcasting, is_float, take
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.foreign.numpyro_terms import site_terms, validation
from jaxmc.distributions.foreign.supports import constraint_of, has_known_support
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.sample import Sample
from jaxmc.integration.latent.groups import GOLDEN
from jaxmc.integration.latent.marginalize import marginalize
from jaxmc.models.grouping import find_groups, outputs_that_read
from jaxmc.models.sites import (
    Sites,
    completed,
    distribution_of,
    finest_terms,
    is_factor,
    is_proper,
    latent_sites,
    total_of,
)
from jaxmc.numerics.logspace import log_product
from jaxmc.points.tail_probability import TailProbability
from jaxmc.status import is_concrete

Values = Mapping[str, Any]

_START_DRAWS = 15
# On the unbounded scale, a prior that is wider than this says nothing of where to start.
_VAGUE = 20


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "NumPyroModel":
    """Reads a NumPyro model, called with these arguments, under its own site names.

    Raises:
        ValueError: It has no latent site, or a site that cannot be handled, which is named.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc, numpyro, numpyro.distributions as dist
        >>> def model(counts):
        ...     rate = numpyro.sample("rate", dist.Exponential(1.0))
        ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        >>> read = mc.from_numpyro(model, jnp.array([3, 0, 7]))
        >>> fit = mc.laplace(read.log_density, read.init, support=read.support)
        >>> print(f"{fit.mode['rate']:.2f}")
        2.75
    """
    return NumPyroModel(model, *args, **kwargs)


class NumPyroModel:
    """What `from_numpyro` gives. Its functions take a dict with a value for each latent site.

    They work on the natural scale and keep all constants, so log Z is the evidence. That is
    NumPyro's own density, but for the unused entries behind an `obs_mask`, which are made proper.

    Attributes:
        init: A start in the middle of the prior.
        support: The constraint of each site. A bound that other sites move is left infinite,
            and the density is -inf beyond it.
    """

    @default_modes()
    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        self._function, self._model = model, functools.partial(model, *args, **kwargs)
        self._numpyro = optional_library("numpyro", "from_numpyro")
        sites = self._run(jax.random.key(0), substitute_fn=self._start)
        latent = latent_sites(sites)
        if not latent:
            raise ValueError("The model has no latent site: none is sampled without `obs`.")
        self.init = {name: site["value"] for name, site in latent.items()}
        self.support = fixed_bounds(self._constraints, self.init)
        self._improper = [name for name, site in latent.items() if not is_proper(site)]

    def __repr__(self) -> str:
        return f"NumPyroModel({', '.join(self.init)})"

    def log_density(self, values: Values) -> Array:
        """The log of prior times likelihood."""
        return total_of(self._at(values))

    def log_likelihood(self, values: Values) -> Array:
        """The sum over observed sites and factors."""
        return total_of({name: x for name, x in self._at(values).items() if x["is_observed"]})

    def pointwise(self, values: Values) -> Array:
        """The log likelihood of each observation, site after site, as `loo` takes it."""
        terms = [
            site_terms(site).ravel()
            for site in self._at(values).values()
            if site["is_observed"] and not is_factor(site)
        ]
        if not terms:
            raise ValueError("The model has no observed site. A `factor` is not an observation.")
        return jnp.concatenate(terms)

    def deterministic(self, values: Values) -> dict[str, Array]:
        """The value of each `numpyro.deterministic` site. It serves as the `f` of a Sample.

        Examples:
            >>> import jaxmc as mc, numpyro, numpyro.distributions as dist
            >>> def model():
            ...     numpyro.deterministic("variance", numpyro.sample("sd", dist.HalfNormal()) ** 2)
            >>> print(mc.from_numpyro(model).deterministic({"sd": 3.0})["variance"])
            9.0
        """
        sites = self._trace(self._model, jax.random.key(0), data=self._checked(values))
        return {
            k: jnp.asarray(x["value"]) for k, x in sites.items() if x["type"] == "deterministic"
        }

    def predict(self, key: Array, sample: Sample, /, *args: Any, **kwargs: Any) -> Sample:
        """Draws of the observed sites, one for each draw of `sample` and with its weight.

        A site that is given data is drawn in their shape, and the sites after it still see those
        data. Sites that are given none are simulated in turn, new latent ones included. So to
        simulate a time series forwards, give it no data.

        Args:
            key: A PRNG key.
            sample: Of the latent sites, as from `posterior` or `as_sample`.
            *args: If there are any arguments, they replace all that `from_numpyro` was given.
            **kwargs: Likewise.

        Raises:
            ValueError: There is nothing to predict, or new arguments change a latent site's shape.

        Examples:
            >>> import jax, jax.numpy as jnp, jaxmc as mc, numpyro, numpyro.distributions as dist
            >>> def model(x, y=None):
            ...     slope = numpyro.sample("slope", dist.Normal(0, 10))
            ...     numpyro.sample("y", dist.Normal(slope * x, 0.1), obs=y)
            >>> read = mc.from_numpyro(model, jnp.array([1.0, 2.0]), jnp.array([2.1, 3.9]))
            >>> keys = jax.random.split(jax.random.key(0))
            >>> draws = mc.draw(keys[0], mc.Joint({"slope": mc.Normal(2, 0.04)}), 1000)
            >>> print(f"{read.predict(keys[1], draws, x=5.0).expectation().value['y']:.0f}")
            10
        """
        if not isinstance(sample, Sample):
            raise TypeError("predict takes a key and a Sample. Make one with mc.as_sample(draws).")
        model = (
            functools.partial(self._function, *args, **kwargs) if args or kwargs else self._model
        )
        return sample.predict(key, functools.partial(_Predictive, self, model))

    def marginalize(
        self, *sites: str, key: Array | None = None, n: int | None = None, tol: Any = None
    ) -> "MarginalModel":
        """The model of the other latent sites, with these integrated out by `mc.marginalize`.

        It finds the groups itself, from plates or from indices such as `u[group]`. Effects that
        share a term, as nested or crossed ones do, are one group, which may hold up to 64.

        Args:
            *sites: The names of continuous latent sites.
            key: Shifts the nodes. It is the same in every call, so the density is a fixed function.
            n: As for `mc.marginalize`.
            tol: Likewise.

        Raises:
            ValueError: A name is of no such site, or a group is too large.

        Examples:
            >>> import jax.numpy as jnp, jaxmc as mc, numpyro, numpyro.distributions as dist
            >>> def model(y):
            ...     mean = numpyro.sample("mean", dist.Normal(0, 10))
            ...     with numpyro.plate("schools", len(y)):
            ...         u = numpyro.sample("u", dist.Normal(mean, 3))
            ...         numpyro.sample("y", dist.Normal(u, 4), obs=y)
            >>> reduced = mc.from_numpyro(model, jnp.array([2.0, 7.0])).marginalize("u")
            >>> print(reduced, f"{reduced.log_likelihood({'mean': 2.0}):.3f}")
            NumPyroModel(mean) -5.557
        """
        return MarginalModel(
            self, sites, key=jax.random.key(0) if key is None else key, n=n, tol=tol
        )

    @functools.cached_property
    def prior(self) -> Distribution:
        """The joint distribution of the latent sites.

        Raises:
            ValueError: A site is improper, masked or scaled, and so has no normalised density.
        """
        if self._improper:
            raise ValueError(
                f"Site {self._improper[0]!r} is improper, masked or scaled, or depends on a site "
                "that was integrated out, so there is no prior to draw from. Give it a plain "
                "distribution, or use `log_density`."
            )
        discrete = not all(map(is_float, self.init.values()))
        in_scores = discrete or self._has_vague_parent()
        return as_distribution((_PriorOfScores if in_scores else _Prior)(self), "prior")

    @default_modes()
    @broadcasting
    def _has_vague_parent(self) -> bool:
        """Whether other latent sites depend on a bounded one whose prior spans many decades.

        Their own draws then do too, and only the normal scores behind them can be searched.
        """

        def is_vague(dist: Any) -> bool:
            with eagerly():
                draws = dist.sample(jax.random.key(0), (_START_DRAWS,))
                free = self._numpyro.distributions.biject_to(dist.support).inv(draws)
                if not is_concrete(free) or np.array_equal(free, draws):
                    return False
            return not np.all(np.ptp(free, axis=0) < _VAGUE)

        def terms(values: Values) -> dict[str, Array]:
            return {
                k: site_terms(x) for k, x in latent_sites(self._at({**self.init, **values})).items()
            }

        return any(
            is_vague(site["fn"]) and outputs_that_read(terms, {name: self.init[name]}) > {name}
            for name, site in latent_sites(self._at(self.init)).items()
        )

    def _trace(self, model: Callable[[], Any], key: Array, **substitution: Any) -> Sites:
        """The sites of every type."""
        handlers = self._numpyro.handlers
        seeded = handlers.substitute(handlers.seed(model, key), **substitution)
        with validation(False):
            sites: Sites = handlers.trace(seeded).get_trace()
        for name, site in sites.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"Plate {name!r} subsamples, so the density is random. Use all the data."
                )
        return sites

    def _run(self, key: Array, **substitution: Any) -> Sites:
        """The model's sample sites."""
        sites = self._trace(self._model, key, **substitution)
        return {name: completed(site) for name, site in sites.items() if site["type"] == "sample"}

    def _all_latent(self, key: Array, values: Values) -> dict[str, Array]:
        """These values, with a draw of any sites that were integrated out."""
        return self._checked(values)

    def _at(self, values: Values) -> Sites:
        return self._run(jax.random.key(0), data=self._checked(values))

    def _checked(self, values: Values) -> dict[str, Array]:
        shapes = jax.tree.map(jnp.shape, self.init)
        found = {k: jnp.shape(x) for k, x in values.items()} if hasattr(values, "items") else values
        if not isinstance(found, dict) or found != shapes:
            raise ValueError(
                f"The model takes a dict of its latent sites alone, with the shapes {shapes}, "
                f"not {found}. Leave out deterministic sites, and use jax.vmap for many draws."
            )
        return {name: jnp.asarray(x) for name, x in values.items()}

    def _constraints(self, values: Values) -> dict[str, Any]:
        sites = latent_sites(self._at(values))
        return {name: constraint_of(site["fn"]) for name, site in sites.items()}

    def _start(self, site: dict[str, Any]) -> Array | None:
        """The median of some draws of a latent site, on the unbounded scale."""
        if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
            return None
        site = completed(site)
        dist, shape = site["fn"], site["kwargs"].get("sample_shape") or ()
        if not has_known_support(dist):
            raise ValueError(
                f"Site {site['name']!r} has the support {dist.support}, which jaxmc lacks. "
                "It takes intervals, circles, simplices, ordered vectors, correlation and "
                "covariance matrices and their Cholesky factors, and zero sums over one or two "
                "axes."
            )
        key = site["kwargs"]["rng_key"]
        if dist.is_discrete:
            return jnp.asarray(dist.sample(key, shape), int)
        onto = self._numpyro.distributions.biject_to(dist.support)
        start = jnp.zeros(onto.inverse_shape(shape + dist.shape()))
        if is_proper(site):
            free = onto.inv(dist.sample(key, (_START_DRAWS, *shape)))
            middle = jnp.median(free, axis=0)
            start = jnp.where(jnp.ptp(free, axis=0) < _VAGUE, middle, start)
        return jnp.asarray(onto(jax.lax.stop_gradient(start)))


class MarginalModel(NumPyroModel):
    """What `NumPyroModel.marginalize` gives: a `NumPyroModel` of the sites that are left.

    Its `pointwise` has one term for each group, so `loo` leaves out a group at a time. Where the
    integral fails, the densities are NaN, and `estimate` says why. `predict` first draws the
    `effects`, so it predicts new data of the same groups.
    """

    @default_modes()
    def __init__(self, whole: NumPyroModel, sites: tuple[str, ...], **options: Any) -> None:
        self._whole, self._options = whole, options
        self._function, self._model, self._numpyro = whole._function, whole._model, whole._numpyro
        continuous = [name for name, x in whole.init.items() if is_float(x)]
        if not sites or not all(name in continuous for name in sites):
            raise ValueError(
                f"marginalize takes names of continuous latent sites, of {continuous}, not "
                f"{list(sites)}."
            )
        if not is_concrete((whole.init, whole._model.args, whole._model.keywords)):
            raise TypeError(
                "The groups are found from the data, so call `from_numpyro` and `marginalize` "
                "outside jit and vmap. Their result can be used inside."
            )
        self.init, self.support = (
            {name: x for name, x in own.items() if name not in sites}
            for own in (whole.init, whole.support)
        )
        self._start_of = {name: x for name, x in whole.init.items() if name in sites}
        # A simplex or a matrix is integrated in NumPyro's own unconstrained coordinates.
        self._maps = {
            name: self._numpyro.distributions.biject_to(site["fn"].support)
            for name, site in whole._at(whole.init).items()
            if name in sites and isinstance(whole.support[name], str)
        }
        self._grouping = find_groups(self._terms, list(map(self._split, _probes(whole))))
        improper = (*whole._improper, *self._grouping.owners)
        self._improper = [name for name in improper if name in self.init]

    def log_density(self, values: Values) -> Array:
        total: Array = log_product(super().log_density(values), self._value(values))
        return total

    def log_likelihood(self, values: Values) -> Array:
        total: Array = log_product(super().log_likelihood(values), self._value(values))
        return total

    def pointwise(self, values: Values) -> Array:
        """The log likelihood of each group, in the order of their first effects."""
        terms: Array = self._integral(values, throw=False).info.terms[: self._grouping.occupied]
        return terms

    def deterministic(self, values: Values) -> dict[str, Array]:
        """Raises `TypeError`, since such a site may depend on those that were integrated out."""
        raise TypeError(
            f"A deterministic site may depend on {list(self._start_of)}, which were integrated "
            "out. Add a draw from `effects` to the values, and ask the whole model."
        )

    def marginalize(
        self, *sites: str, key: Array | None = None, n: int | None = None, tol: Any = None
    ) -> "MarginalModel":
        return self._whole.marginalize(*self._start_of, *sites, key=key, n=n, tol=tol)

    def estimate(self, values: Values) -> Estimate:
        """The integral over all groups at these values, as `mc.marginalize` gives it."""
        estimate = self._integral(values)
        info = vars(estimate.info) | {"mode": self._effects(estimate.info.mode)}
        return dataclasses.replace(estimate, info=Info(**info))

    def effects(self, key: Array, values: Values, n: int = 1) -> dict[str, Array]:
        """`n` independent draws of the sites that were integrated out, given these values."""
        return jax.vmap(self._effects)(
            self._integral(values, key=key, draws=as_count(n)).info.draws
        )

    def model(self) -> None:
        """The same as a NumPyro model with no arguments, for `NUTS(reduced.model)` or SVI."""
        handlers = self._numpyro.handlers
        inner = handlers.substitute(self._model, data=self._start_of)
        with handlers.mask(mask=False), handlers.block(hide_fn=self._is_hidden):
            sites = handlers.trace(inner).get_trace()
        values = {name: sites[name]["value"] for name in self.init}
        fitted = {name: site["value"] for name, site in sites.items() if site["type"] == "param"}
        # The density runs the model again, which the caller must not see.
        with handlers.block(), handlers.substitute(data=fitted):
            log_density = self.log_density(values)
        self._numpyro.factor("marginal", log_density)

    def _all_latent(self, key: Array, values: Values) -> dict[str, Array]:
        return self._checked(values) | take(self.effects(key, values), 0)

    def _is_hidden(self, site: dict[str, Any]) -> bool:
        return site["type"] in ("sample", "deterministic") and site["name"] not in self.init

    def _at(self, values: Values) -> Sites:
        """The sites that no effect touches."""
        sites = self._whole._at(self._checked(values) | self._start_of)
        return {name: site for name, site in sites.items() if name not in self._grouping.owners}

    def _value(self, values: Values) -> Array:
        value: Array = self._integral(values, throw=False).value
        return value

    def _integral(self, values: Values, **options: Any) -> Estimate:
        values, grouping = self._checked(values), self._grouping

        def terms(matrix: Array) -> Array:
            return grouping.totals(self._terms(values, grouping.effects(matrix)), matrix)

        bounds = fixed_bounds(lambda x: self._whole._constraints(values | x), self._start_of)
        bounds |= dict.fromkeys(self._maps, (-jnp.inf, jnp.inf))
        with eagerly():
            low, high = (
                grouping.matrix({name: bounds[name][side] for name in self._start_of}, padding)
                for side, padding in enumerate((-jnp.inf, jnp.inf))
            )
            start = grouping.matrix(self._split(self._whole.init)[1], 0)
            middle = to_bounded(jnp.zeros(grouping.shape), low, high)[0]
            start = jnp.where((low < start) & (start < high), start, middle)
        options = self._options | options
        return marginalize(options.pop("key"), terms, start, support=(low, high), **options)

    def _split(self, values: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        """The whole model's values, as the arguments of `_terms`."""
        free = {name: own.inv(values[name]) for name, own in self._maps.items()}
        return {k: values[k] for k in self.init}, {k: values[k] for k in self._start_of} | free

    def _constrained(self, free: dict[str, Array]) -> dict[str, Array]:
        return free | {name: own(free[name]) for name, own in self._maps.items()}

    def _effects(self, matrix: Array) -> dict[str, Array]:
        return self._constrained(self._grouping.effects(matrix))

    def _terms(self, values: dict[str, Array], free: dict[str, Array]) -> dict[str, Array]:
        effects = self._constrained(free)
        terms = {name: finest_terms(x) for name, x in self._whole._at(values | effects).items()}
        return terms | {
            f"the map of {name}": own.log_abs_det_jacobian(free[name], effects[name])
            for name, own in self._maps.items()
        }


def _probes(model: NumPyroModel) -> list[dict[str, Array]]:
    """Its start, and a point near the origin, at which no product is zero and no link saturates."""
    floats = {name: x for name, x in model.init.items() if is_float(x)}
    support = {name: model.support[name] for name in floats}
    coordinates = Coordinates.like(floats, support, jnp.result_type(float))
    y = 0.01 * (1 + jnp.arange(len(coordinates.low)) * GOLDEN % 1)
    return [model.init, model.init | jax.jit(Coordinates.constrain)(coordinates, y)[0]]


class _Predictive:
    """The distribution of the other sample sites, given the latent ones. It is only drawn from."""

    def __init__(self, read: NumPyroModel, model: Callable[[], Any], values: Values) -> None:
        self.read, self.model, self.values = read, model, values

    def sample(self, key: Array) -> dict[str, Array]:
        keys, drawn = jax.random.split(key, 3), {}
        latent = self.read._all_latent(keys[0], self.values)
        sites = self.read._trace(self.model, keys[1], data=latent)
        for number, (name, site) in enumerate(sites.items()):
            if site["type"] != "sample" or is_factor(site):
                continue
            dist, shape = site["fn"], jnp.shape(site["value"])
            if name in latent:
                if (
                    wanted := (*(site["kwargs"].get("sample_shape") or ()), *dist.shape())
                ) != shape:
                    raise ValueError(
                        f"With these arguments site {name!r} has shape {wanted}, but its draws "
                        f"have {shape}. Give new effects a site with a name of its own."
                    )
            elif site["is_observed"]:
                batch = jnp.broadcast_shapes(shape[: len(shape) - dist.event_dim], dist.batch_shape)
                with validation(False):
                    drawn[name] = dist.expand(batch).sample(jax.random.fold_in(keys[2], number))
            else:
                drawn[name] = site["value"]
        if not drawn:
            raise ValueError("The model has no site to predict. A `factor` cannot be drawn.")
        return drawn

    def log_prob(self, values: Values) -> float:
        return jnp.nan


class _Prior:
    def __init__(self, model: NumPyroModel) -> None:
        self.model, self._supports = model, model.support

    def sample(self, key: Array) -> dict[str, Array]:
        sites = self.model._run(key, data={})
        return {name: sites[name]["value"].astype(x.dtype) for name, x in self.model.init.items()}

    def log_prob(self, values: Values) -> Array:
        return total_of(latent_sites(self.model._at(values)))


class _PriorOfScores(_Prior):
    """For `posterior` to search through normal scores, if every site has a map from those."""

    def __init__(self, model: NumPyroModel) -> None:
        super().__init__(model)
        self.spans: dict[str, slice] = {}
        self.uniform_dim = 0
        for name, site in latent_sites(model._at(model.init)).items():
            try:
                self.spans[name] = slice(
                    self.uniform_dim, self.uniform_dim + distribution_of(site)._dim
                )
                self.uniform_dim = self.spans[name].stop
            except TypeError:
                self._label, self.uniform_dim = f"The prior of site {name!r}", 0
                break

    def _from_normal(self, z: Array) -> dict[str, Array]:
        def value(site: dict[str, Any]) -> Array | None:
            # A `scan` announces its sites again, once they have their values.
            if site["name"] not in self.spans or site["value"] is not None:
                return None
            dist, like, own = (
                distribution_of(site),
                self.model.init[site["name"]],
                z[self.spans[site["name"]]],
            )
            # In a `scan` this is one step's distribution. NumPyro picks that step's row.
            steps = () if like.ndim == dist._spec.ndim else (-1,)
            drawn = dist._from_levels(TailProbability.from_normal(own.reshape(*steps, dist._dim)))
            return jnp.asarray(drawn, like.dtype)

        sites = self.model._run(jax.random.key(0), substitute_fn=value)
        return {name: sites[name]["value"] for name in self.model.init}
