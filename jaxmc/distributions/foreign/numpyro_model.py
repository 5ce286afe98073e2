"""A NumPyro model as the functions, start and constraints that jaxmc's samplers take."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.constraints.bounds import fixed_bounds
from jaxmc.core.hints import optional_library
from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import is_float
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.shares import Dirichlet
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.foreign.numpyro_terms import site_terms, validation
from jaxmc.distributions.foreign.supports import constraint_of, has_known_support
from jaxmc.numerics.logspace import log_product
from jaxmc.points.tail_probability import TailProbability

Values = Mapping[str, Any]
Sites = dict[str, dict[str, Any]]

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
    return NumPyroModel(functools.partial(model, *args, **kwargs))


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
    def __init__(self, model: Callable[[], Any]) -> None:
        self._model, self._numpyro = model, optional_library("numpyro", "from_numpyro")
        sites = self._run(jax.random.key(0), substitute_fn=self._start)
        latent = _latent(sites)
        if not latent:
            raise ValueError("The model has no latent site: none is sampled without `obs`.")
        self.init = {name: site["value"] for name, site in latent.items()}
        self.support = fixed_bounds(self._constraints, self.init)
        self._improper = [name for name, site in latent.items() if not _is_proper(site)]

    def __repr__(self) -> str:
        return f"NumPyroModel({', '.join(self.init)})"

    def log_density(self, values: Values) -> Array:
        """The log of prior times likelihood."""
        return _total(self._at(values))

    def log_likelihood(self, values: Values) -> Array:
        """The sum over observed sites and factors."""
        return _total({name: x for name, x in self._at(values).items() if x["is_observed"]})

    def pointwise(self, values: Values) -> Array:
        """The log likelihood of each observation, site after site. Map it over draws for `loo`."""
        terms = [
            site_terms(site).ravel()
            for site in self._at(values).values()
            if site["is_observed"] and type(_unwrapped(site)).__name__ != "Unit"
        ]
        if not terms:
            raise ValueError("The model has no observed site. A `factor` is not an observation.")
        return jnp.concatenate(terms)

    @functools.cached_property
    def prior(self) -> Distribution:
        """The joint distribution of the latent sites.

        Raises:
            ValueError: A site is improper, masked or scaled, and so has no normalised density.
        """
        if self._improper:
            raise ValueError(
                f"Site {self._improper[0]!r} is improper, masked or scaled, so there is no prior "
                "to draw from. Give it a plain distribution, or use `log_density`."
            )
        discrete = not all(map(is_float, self.init.values()))
        return as_distribution((_PriorOfUniforms if discrete else _Prior)(self), "prior")

    def _run(self, key: Array, **substitution: Any) -> Sites:
        """The model's sample sites."""
        handlers = self._numpyro.handlers
        model = handlers.substitute(handlers.seed(self._model, key), **substitution)
        with validation(False):
            sites = handlers.trace(model).get_trace()
        for name, site in sites.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"Plate {name!r} subsamples, so the density is random. Use all the data."
                )
        return {name: _completed(site) for name, site in sites.items() if site["type"] == "sample"}

    def _at(self, values: Values) -> Sites:
        shapes = jax.tree.map(jnp.shape, self.init)
        found = {k: jnp.shape(x) for k, x in values.items()} if hasattr(values, "items") else values
        if not isinstance(found, dict) or found != shapes:
            raise ValueError(
                f"The model takes a dict of its latent sites alone, with the shapes {shapes}, "
                f"not {found}. Leave out deterministic sites, and use jax.vmap for many draws."
            )
        return self._run(jax.random.key(0), data={k: jnp.asarray(x) for k, x in values.items()})

    def _constraints(self, values: Values) -> dict[str, Any]:
        sites = _latent(self._at(values))
        return {name: constraint_of(site["fn"]) for name, site in sites.items()}

    def _start(self, site: dict[str, Any]) -> Array | None:
        """The median of some draws of a latent site, on the unbounded scale."""
        if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
            return None
        site = _completed(site)
        dist, shape = site["fn"], site["kwargs"].get("sample_shape") or ()
        if not has_known_support(dist):
            raise ValueError(
                f"Site {site['name']!r} has the support {dist.support}, which jaxmc lacks. "
                "It takes "
                "intervals, simplices, ordered vectors, and correlation and covariance matrices: "
                "for LKJCholesky, write LKJ."
            )
        key = site["kwargs"]["rng_key"]
        if dist.is_discrete:
            return jnp.asarray(dist.sample(key, shape), int)
        onto = self._numpyro.distributions.biject_to(dist.support)
        start = jnp.zeros(onto.inverse_shape(shape + dist.shape()))
        if _is_proper(site):
            free = onto.inv(dist.sample(key, (_START_DRAWS, *shape)))
            middle = jnp.median(free, axis=0)
            start = jnp.where(jnp.ptp(free, axis=0) < _VAGUE, middle, start)
        return jnp.asarray(onto(jax.lax.stop_gradient(start)))


class _Prior:
    def __init__(self, model: NumPyroModel) -> None:
        self.model, self._supports = model, model.support

    def sample(self, key: Array) -> dict[str, Array]:
        sites = self.model._run(key, data={})
        return {name: sites[name]["value"].astype(x.dtype) for name, x in self.model.init.items()}

    def log_prob(self, values: Values) -> Array:
        return _total(_latent(self.model._at(values)))


class _PriorOfUniforms(_Prior):
    """For `posterior`, which reaches discrete sites through uniforms, if every site has a map."""

    def __init__(self, model: NumPyroModel) -> None:
        super().__init__(model)
        self.spans: dict[str, slice] = {}
        self.uniform_dim = 0
        for name, site in _latent(model._at(model.init)).items():
            try:
                self.spans[name] = slice(self.uniform_dim, self.uniform_dim + _dist(site)._dim)
                self.uniform_dim = self.spans[name].stop
            except TypeError:
                self._label, self.uniform_dim = f"The prior of site {name!r}", 0
                break

    def from_uniform(self, u: Array) -> dict[str, Array]:
        def value(site: dict[str, Any]) -> Array | None:
            # A `scan` announces its sites again, once they have their values.
            if site["name"] not in self.spans or site["value"] is not None:
                return None
            dist, like, own = (
                _dist(site),
                self.model.init[site["name"]],
                u[self.spans[site["name"]]],
            )
            # In a `scan` this is one step's distribution. NumPyro picks that step's row.
            steps = () if like.ndim == dist._spec.ndim else (-1,)
            drawn = dist._from_levels(TailProbability.from_uniform(own.reshape(*steps, dist._dim)))
            return jnp.asarray(drawn, like.dtype)

        sites = self.model._run(jax.random.key(0), substitute_fn=value)
        return {name: sites[name]["value"] for name in self.model.init}


def _dist(site: dict[str, Any]) -> Distribution:
    site = _completed(site)
    dist, inner = site["fn"], _unwrapped(site)
    shape = tuple(site["kwargs"].get("sample_shape") or ()) + dist.batch_shape
    # The commonest distributions that are not of one number.
    if (
        type(inner).__name__ == "Dirichlet"
        and dist.shape() == inner.event_shape == shape + dist.event_shape
    ):
        return Dirichlet(inner.concentration)
    return as_distribution(dist.expand(shape), f"site {site['name']!r}")


def _completed(site: dict[str, Any]) -> dict[str, Any]:
    """The latent half of a site with an `obs_mask`, with its own density on all of its entries.

    The model never reads those that are observed. NumPyro leaves them flat, which no sampler of
    ours could integrate. With a density they change neither the evidence nor any other site.
    """
    dist = site["fn"]
    if site["is_observed"] or not site["name"].endswith("_unobserved"):
        return site
    masked = _unwrapped(site)
    if type(masked).__name__ != "MaskedDistribution":
        return site
    return site | {
        "fn": masked.base_dist.expand(dist.batch_shape)
        if masked.event_dim == dist.event_dim
        else dist
    }


def _latent(sites: Sites) -> Sites:
    return {name: site for name, site in sites.items() if not site["is_observed"]}


def _unwrapped(site: dict[str, Any]) -> Any:
    dist = site["fn"]
    while type(dist).__name__ in ("Independent", "ExpandedDistribution"):
        dist = dist.base_dist
    return dist


def _is_proper(site: dict[str, Any]) -> bool:
    kind = type(_unwrapped(site)).__name__
    return site["scale"] is None and kind not in ("ImproperUniform", "MaskedDistribution")


def _total(sites: Sites) -> Array:
    total = jnp.zeros(())
    for site in sites.values():
        total = log_product(total, jnp.sum(site_terms(site)))
    return total
