"""How an estimate settles as draws are added."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.arguments import float_dtype
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, expand_like, spec_of
from jaxmc.estimation.draws import Draws
from jaxmc.estimation.estimate import Estimate, Info
from jaxmc.estimation.weighted_mean import mean_estimate
from jaxmc.numerics.logspace import effective_size, normalize
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace


@compiled("steps")
def running_estimate(sample: Draws, f: Traced, steps: int) -> Estimate:
    """The estimates from the first draws, at about `steps` counts that rise geometrically."""
    sample, f = forbid_gradient((sample, f), "Cannot differentiate a running estimate.")
    n, dtype = sample._size, float_dtype(sample._values, sample.log_weights)
    order, stride = sample._design.arrival(n)
    fewest = min(max(20, 2 * stride), n)
    counts = stride * np.unique(np.ceil(np.geomspace(fewest, n, steps) / stride - 1e-9))
    sizes = jnp.asarray(np.minimum(counts, n), jnp.int32)
    log_weights = jnp.zeros(n, dtype) if sample.log_weights is None else sample.log_weights
    outputs: PyTree = jax.vmap(f)(sample._usable_values())
    own = log_weights
    if sample._log_mass is not None:  # A plain average is an unweighted one of weight times f.
        ratios = n * jnp.exp(log_weights + sample._log_mass)
        outputs, own = (
            jax.tree.map(lambda x: expand_like(ratios, x) * x, outputs),
            jnp.zeros(n, dtype),
        )
    same = trace(lambda x: x, spec_of(outputs, 1), name="f")

    def up_to(size: Array) -> tuple[Estimate, Array]:
        early = [normalize(jnp.where(order < size, x, -jnp.inf))[0] for x in (own, log_weights)]
        part = dataclasses.replace(
            sample, _values=outputs, log_weights=early[0], _log_mass=None, _score_source=None
        )
        return mean_estimate(part, same, "auto"), effective_size(jnp.exp(early[1]))

    path, ess = jax.lax.map(up_to, sizes)
    whole = mean_estimate(sample, f, "auto")
    info = Info(num_draws=sizes, weights_ess=ess)
    run: Estimate = dataclasses.replace(path, info=info, fault=whole.fault, doubts=whole.doubts)
    return run
