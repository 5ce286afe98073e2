"""What is read from the sample sites in the trace of a NumPyro model."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc.distributions.base import Distribution
from jaxmc.distributions.families.shares import Dirichlet
from jaxmc.distributions.foreign.adapter import as_distribution
from jaxmc.distributions.foreign.numpyro_terms import site_terms
from jaxmc.numerics.logspace import log_product

Sites = dict[str, dict[str, Any]]


def distribution_of(site: dict[str, Any]) -> Distribution:
    """That of the whole value of a site."""
    site = completed(site)
    dist, inner = site["fn"], unwrapped(site)
    shape = tuple(site["kwargs"].get("sample_shape") or ()) + dist.batch_shape
    # The commonest distributions that are not of one number.
    if (
        type(inner).__name__ == "Dirichlet"
        and dist.shape() == inner.event_shape == shape + dist.event_shape
    ):
        return Dirichlet(inner.concentration)
    return as_distribution(dist.expand(shape), f"site {site['name']!r}")


def completed(site: dict[str, Any]) -> dict[str, Any]:
    """The latent half of a site with an `obs_mask`, with its own density on all of its entries.

    The model never reads those that are observed. NumPyro leaves them flat, which no sampler of
    ours could integrate. With a density they change neither the evidence nor any other site.
    """
    dist = site["fn"]
    if site["is_observed"] or not site["name"].endswith("_unobserved"):
        return site
    masked = unwrapped(site)
    if type(masked).__name__ != "MaskedDistribution":
        return site
    return site | {
        "fn": masked.base_dist.expand(dist.batch_shape)
        if masked.event_dim == dist.event_dim
        else dist
    }


def latent_sites(sites: Sites) -> Sites:
    """Those that are not observed."""
    return {name: site for name, site in sites.items() if not site["is_observed"]}


def unwrapped(site: dict[str, Any]) -> Any:
    """A site's distribution, without its `expand` and `to_event`."""
    dist = site["fn"]
    while type(dist).__name__ in ("Independent", "ExpandedDistribution"):
        dist = dist.base_dist
    return dist


def is_factor(site: dict[str, Any]) -> bool:
    """Whether `numpyro.factor` made it, so that it is a term with no observation."""
    return type(unwrapped(site)).__name__ == "Unit"


def is_proper(site: dict[str, Any]) -> bool:
    """Whether its density is normalised."""
    kind = type(unwrapped(site)).__name__
    return site["scale"] is None and kind not in ("ImproperUniform", "MaskedDistribution")


def total_of(sites: Sites) -> Array:
    """The sum of their log densities."""
    total = jnp.zeros(())
    for site in sites.values():
        total = log_product(total, jnp.sum(site_terms(site)))
    return total


def finest_terms(site: dict[str, Any]) -> Array:
    """`site_terms`, without the sum that `to_event` asks for, which would tie the groups."""
    if jnp.ndim(1 if site["scale"] is None else site["scale"]):
        return site_terms(site)
    shape = jnp.broadcast_shapes(jnp.shape(site["value"]), site["fn"].shape())
    return site_terms(
        site | {"fn": unwrapped(site), "value": jnp.broadcast_to(site["value"], shape)}
    )
