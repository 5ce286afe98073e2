"""What all ways of fitting a proposal share: tempered weights, the E-step, and gradient steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.modes import default_modes
from jaxmc.core.pytree import PyTree, select
from jaxmc.numerics.logspace import effective_size, finite_max

# If the best proposal found leaves less ESS a draw than this, its diagnostics prove little.
LEAST_EFFICIENCY = 0.02


def _normalized(log_ratios: Array) -> Array:
    weights = jnp.exp(log_ratios - finite_max(log_ratios))
    return weights / jnp.maximum(jnp.sum(weights), 1)


def efficiency_of(log_ratios: Array) -> Array:
    """The ESS a draw of unnormalised log weights; 0 if all are zero."""
    return effective_size(_normalized(log_ratios)) / len(log_ratios)


def responsibilities(log_parts: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The E-step of weighted EM, from each component's (first axis) log share times density.

    Returns:
        Each component's mass, its own normalised weights on the draws, and their ESS.
    """
    owned = jnp.where(weights[None] > 0, jax.nn.softmax(log_parts, axis=0) * weights[None], 0)
    mass = jnp.sum(owned, axis=1)
    owned /= jnp.maximum(mass, 1e-30)[:, None]
    return mass, owned, effective_size(owned, axis=1)


def tempered(log_ratios: Array, least_ess: float) -> Array:
    """Normalised weights, raised to about the largest power up to 1 that leaves this ESS.

    They aim at a density between proposal and target, which a few draws can be trusted to show.
    """
    shifted = log_ratios - finite_max(log_ratios)
    power = jax.lax.while_loop(
        lambda power: (effective_size(_normalized(power * shifted)) < least_ess) & (power > 1e-9),
        lambda power: 0.8 * power,
        jnp.ones((), shifted.dtype),
    )
    return _normalized(power * shifted)


@default_modes()
def step(
    optimizer: Any, loss: Callable[[PyTree], Array], params: PyTree, state: PyTree
) -> tuple[PyTree, PyTree]:
    """One step of any Optax optimiser. A step that is not finite is not taken."""
    import optax  # Here, since it would add much to the time of `import jaxmc`.

    value, slopes = jax.value_and_grad(loss)(params)
    update = optax.with_extra_args_support(optimizer).update
    changes, new_state = update(slopes, state, params, value=value, grad=slopes, value_fn=loss)
    moved = optax.apply_updates(params, changes)
    finite = jnp.all(jnp.array([jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves(moved)]))
    return select(finite, (moved, new_state), (params, state))


def as_optimizer(optimizer: Any, rate: float, steps: int) -> Any:
    """The user's optimiser, or Adam with a rate that falls to 0 over the steps."""
    import optax

    if optimizer is None:
        return optax.adam(optax.cosine_decay_schedule(rate, steps))
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be from Optax, such as optax.adam(0.01), not {optimizer!r}."
        )
    return optimizer
