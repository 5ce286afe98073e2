"""Fits any parametrised proposal to a target."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxmc.adapt.gradient_steps import as_optimizer, step
from jaxmc.adapt.weighting import efficiency_of, tempered
from jaxmc.constraints.bounds import as_start
from jaxmc.core.arguments import as_count, as_key, float_dtype
from jaxmc.core.gradients import forbid_gradient
from jaxmc.core.pytree import PyTree, blank, pytree, spec_of
from jaxmc.distributions.base import Distribution
from jaxmc.distributions.combinators.joint import trace_conditional
from jaxmc.estimation.display.displayed import Displayed, Rows, entry_table
from jaxmc.estimation.display.printing import range_text
from jaxmc.points.stream import Stream
from jaxmc.status import Doubt, Fault, Status, doubt_if
from jaxmc.status.detection import density_fault, draws_fault
from jaxmc.tracing.driver import compiled
from jaxmc.tracing.functions import Traced, trace, trace_scalar

# Below this ESS a draw, the weights are tempered while fitting, and the end result is in doubt.
_LEAST_EFFICIENCY = 0.1


@pytree
class FittedProposal(Displayed):
    """What `fit_proposal` returns.

    Attributes:
        proposal: The fitted distribution.
        params: Its parameters.
        efficiency: The ESS a draw at each step, which shows whether the fit has settled.
    """

    proposal: Distribution
    params: PyTree
    efficiency: Array

    def _facts(self) -> list[str]:
        last = np.where(self.ok, np.asarray(self.efficiency)[..., -1], np.nan)
        return [repr(self.proposal), range_text("ESS a draw", last, ".2f")]

    def _table(self) -> Rows:
        return entry_table({"params": self.params}, lambda x: [f"{x:.4g}"], self.status.ndim)


def fit_proposal(
    key: Array,
    log_density: Callable[[PyTree], Any],
    family: Callable[[PyTree], Any],
    init: PyTree,
    n: int = 512,
    *,
    steps: int = 500,
    optimizer: Any = None,
    batch_size: int | None = None,
    throw: bool = True,
) -> FittedProposal:
    """Fits `family(params)` to a density by stochastic gradient steps. Not differentiable.

    Each step raises the likelihood of the proposal's own draws, weighted towards the target.
    That lowers KL(target || proposal), which favours covering all of the mass, as importance
    sampling needs. It uses no gradient of the density, so that may be discrete.

    Args:
        key: A PRNG key.
        log_density: Takes one draw of the proposal.
        family: Maps unconstrained parameters to a distribution. They must not move its support.
        init: The first parameters: any pytree.
        n: The number of draws a step.
        steps: The number of steps.
        optimizer: From Optax; by default Adam, with a rate that falls from 0.1.
        batch_size: The most points at which the density is evaluated at once, or what fits.
        throw: Whether an eager call raises a failure, or returns it in `.status`.

    Raises:
        SamplingError: The density is NaN or never positive, or a parameter left its range.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> def family(p):
        ...     return mc.Normal(p[0], jnp.exp(p[1]))
        >>> fit = mc.fit_proposal(jax.random.key(0), lambda x: -((x - 5) ** 2) / 8, family, [0, 0])
        >>> print(f"{fit.proposal.loc:.1f} {fit.proposal.scale:.1f}")
        5.0 2.0
    """
    start = as_start(init)
    start = jax.tree.map(lambda x: x.astype(float_dtype(start)), start)
    make = trace_conditional(family, [spec_of(start)], "family")
    target = trace_scalar(log_density, make.output_spec._spec, batch_size=batch_size)
    size, count = as_count(n, least=2), as_count(steps, "steps")
    rule, spec = as_optimizer(optimizer, 0.1, count), make.output_spec._spec

    def descend(params: PyTree, state: PyTree, x: PyTree, weights: Array) -> tuple[PyTree, PyTree]:
        def loss(params: PyTree) -> Array:
            return -jnp.sum(weights * jax.vmap(make(params)._log_density)(x))

        return step(rule, loss, params, state)

    # The optimiser is the user's code too, and its line search may call the loss.
    begin = trace(rule.init, spec_of(start), name="optimizer")
    batch = jax.eval_shape(lambda: blank((spec, target.output_spec), size))
    update = trace(descend, spec_of(start), begin.output_spec, *batch, name="optimizer")
    return _fit(as_key(key), target, make, begin, update, start, size, count)._reported(throw)


@compiled("n", "steps")
def _fit(
    key: Array,
    target: Traced,
    make: Traced,
    begin: Traced,
    update: Traced,
    start: PyTree,
    n: int,
    steps: int,
) -> FittedProposal:
    refusal = "Cannot differentiate fit_proposal. Fit outside jax.grad, or stop the gradient."
    inputs = forbid_gradient((target, make, begin, update, start), refusal)
    stream, (target, make, begin, update, start) = Stream.from_key(key), stop_gradient(inputs)

    def advance(
        carry: tuple[PyTree, PyTree, Fault], number: Array
    ) -> tuple[tuple[PyTree, PyTree, Fault], Array]:
        params, state, fault = carry
        proposal = make(params)
        x = proposal._draw(stream.fork(number), (n,))
        log_target = jax.vmap(target)(x)
        log_ratios = log_target - jax.vmap(proposal._log_density)(x)
        # The proposal's own score has mean zero; taking it off removes most of the noise.
        weights = tempered(log_ratios, _LEAST_EFFICIENCY * n) - 1 / n * jnp.any(
            log_ratios > -jnp.inf
        )
        fault |= proposal._element_fault() | draws_fault(x) | density_fault(log_target, x)
        return (*update(params, state, x, weights), fault), efficiency_of(log_ratios)

    first = start, begin(start), Fault.none()
    (params, _, fault), efficiency = jax.lax.scan(advance, first, jnp.arange(steps))
    fault |= Fault.when(jnp.all(efficiency == 0), Status.NO_MASS)
    poor = jnp.mean(efficiency[-10:]) < _LEAST_EFFICIENCY
    params = fault.nan_if_failed(params)
    return FittedProposal(
        make(params), params, efficiency, fault=fault, doubts=doubt_if(poor, Doubt.LOW_ESS)
    )
