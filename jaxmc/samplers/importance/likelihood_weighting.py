"""Conditioning a Joint on data, by likelihood weighting."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxmc.core.arguments import as_count, as_key, as_tree
from jaxmc.core.pytree import PyTree
from jaxmc.distributions.combinators.joint import Joint, Values
from jaxmc.estimation.sample import Sample
from jaxmc.samplers.importance.sampler import importance_sample
from jaxmc.samplers.proposal_checks import with_likelihood_check
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import trace_scalar


def likelihood_weighting(
    key: Array,
    joint: Joint,
    observed: Mapping[str, Any],
    n: int,
    *,
    batch_size: int | None = None,
    throw: bool = True,
) -> Sample:
    """The posterior of a Joint's other nodes, given the `observed` ones.

    Unobserved nodes are drawn from their priors, given their parents, and each draw is
    weighted by the likelihood of the data. That is importance sampling, with the same
    diagnostics and gradients; it suits data that are not far more informative than the prior.

    Args:
        key: A PRNG key.
        joint: The model.
        observed: Values by node name. A node without children may be given several
            independent observations, on extra leading axes.
        n: The number of draws.
        batch_size: The most points at which the likelihood is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Returns:
        A weighted Sample of the unobserved nodes, whose `log_normalizer` is the log evidence.

    Raises:
        SamplingError: No draw makes the data possible, or a likelihood is NaN.

    Examples:
        >>> import jax, jaxmc as mc
        >>> model = mc.Joint({"mu": mc.Normal(0, 1), "y": lambda mu: mc.Normal(mu, 1)})
        >>> mc.likelihood_weighting(jax.random.key(0), model, {"y": [1, 2]}, 10_000).expectation()
        {'mu': 0.995 ± 0.008}

    References:
        Fung and Chang (1989). Weighing and integrating evidence for stochastic simulation
        in Bayesian networks.
    """
    if not isinstance(joint, Joint) or not isinstance(observed, Mapping):
        raise TypeError("likelihood_weighting takes a Joint and a dict of observed values.")
    if joint._vmap_shape:
        raise ValueError("This Joint came out of jax.vmap; condition it inside jax.vmap.")
    data = {name: as_tree(value, f"observed[{name!r}]") for name, value in observed.items()}
    prior = _with_data(joint, data)
    likelihood = trace_scalar(
        lambda x: joint._log_terms({**x, **data}, set(data)), prior._spec, batch_size=batch_size
    )
    sample: Sample = importance_sample(as_key(key), likelihood, prior, as_count(n), tilted=True)
    return with_likelihood_check(_with_doubts(sample, joint, data), likelihood, prior)._reported(
        throw
    )


@compiled()
def _with_doubts(sample: Sample, joint: Joint, data: Values) -> Sample:
    """Adds the doubts of every node's distribution, observed or not, at the draws."""

    def at(x: Values) -> Array:
        return stop_gradient(joint)._conditional_doubts(stop_gradient({**x, **data}))

    doubts = sample.doubts | jnp.bitwise_or.reduce(jax.vmap(at)(sample._values))
    assert sample.log_normalizer is not None
    evidence = dataclasses.replace(sample.log_normalizer, doubts=doubts)
    return dataclasses.replace(sample, doubts=doubts, _evidence=evidence)


def _with_data(joint: Joint, data: Values) -> Joint:
    """The unobserved nodes, with the data in place of observed parents."""
    specs = joint._spec
    if unknown := [name for name in data if name not in specs]:
        raise ValueError(f"observed names {unknown}, but the nodes are {list(specs)}.")
    if len(data) == len(specs):
        raise ValueError("Every node is observed, so there is nothing to draw. Use log_prob.")
    parents = {parent for _, own in joint._graph for parent in own}
    for name, value in data.items():
        _check_shape(name, value, specs[name], repeats=name not in parents)

    def dist(index: int, hidden: list[str], *values: Any) -> Any:
        return joint._given(index, {**data, **dict(zip(hidden, values, strict=True))})

    nodes = {}
    for index, (name, own) in enumerate(joint._graph):
        hidden = [parent for parent in own if parent not in data]
        if name not in data:
            nodes[name] = hidden, functools.partial(dist, index, hidden)
    return Joint(nodes)


def _check_shape(name: str, value: PyTree, spec: PyTree, repeats: bool) -> None:
    """Refuses data that would broadcast: a column against a vector counts every pair."""
    given, wanted = (jax.tree.map(lambda x: x.shape, x) for x in (value, spec))
    if not repeats and given != wanted:
        raise ValueError(
            f"observed[{name!r}] has children, so its shape must be {wanted}, not {given}."
        )
    for leaf, like in zip(jax.tree.leaves(value), jax.tree.leaves(spec), strict=False):
        if like.ndim and leaf.shape[-like.ndim :] != like.shape:
            raise ValueError(
                f"observed[{name!r}] must have a shape that ends in {wanted}, not {given}."
            )
